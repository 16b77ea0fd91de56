"""How the models and daughters of a forecast follow from the table of fitted births."""

from collections.abc import Sequence

import numpy as np

from estim.adapters.listing import ListedModel, averaged_estimates, model_table, winner_notes
from estim.arrays import Floats
from estim.births.fit import BirthFit
from estim.births.model_set import BirthModels
from estim.births.posterior import BirthSampler, GridSampler
from estim.forecast.environment.conditions import MeanConditions
from estim.forecast.population import PopulationModel
from estim.forecast.provenance import Derivation, Step
from estim.inference.criteria import DEFAULT_CUT_OFF
from estim.lifecycle import LifeCycle
from estim.messages import in_prose

_BASIS = "a mean over all the mothers, counted in daughters a year"


def with_birth_derivation(
    population: PopulationModel,
    models: BirthModels,
    samplers: Sequence[BirthSampler],
    weights: Sequence[float],
    with_years: bool,
) -> PopulationModel:
    """With the models of the births that `population` uses, and the derivation of its daughters. A
    posterior has one model, and no table of models to be reconciled with."""
    labels = []
    for fit in (sampler.fit for sampler in samplers):
        labels.append({"model": fit.name, "formula": fit.formula, "distribution": fit.distribution})
    refits = [sampler for sampler in samplers if isinstance(sampler, GridSampler)]
    if not refits:
        alone = [[ListedModel(1, samplers[0].fit.name, 1.0)]]
        return population.with_provenance(birth_models=model_table(labels, weights, alone))

    table, cycle = models.table, population.cycle.declared
    rows = enumerate(zip(models, table["weight"], strict=True), 1)
    listed = {fit: ListedModel(rank, fit.name, weight) for rank, (fit, weight) in rows}
    origins = [[listed[fit] for fit in refit.listed] for refit in refits]
    birth_models = model_table(labels, weights, origins)
    supported = list(models)[: np.count_nonzero(table["delta"] < DEFAULT_CUT_OFF)]

    def in_table(fits: Sequence[BirthFit]) -> tuple[Floats, Floats]:
        values = [_daughters(fit, models, cycle) for fit in fits]
        return averaged_estimates(values, [listed[fit].weight + 1e-300 for fit in fits])

    estimate, se = in_table(supported)
    by_model = []
    for refit in refits:
        by_model.append(in_table([f for f in refit.listed if f in supported] or refit.listed[:1]))
    source = population.estimates.by_rate["births"]
    final = source.values(np.zeros(1, dtype=np.int64), MeanConditions())[0, 0]
    steps = [
        Step("other weights", averaged_estimates(by_model, weights)[0]),
        Step(_refit_words(refits, with_years), final),
    ]
    births = Derivation(estimate, se, _BASIS, steps, np.zeros(len(estimate), dtype=bool))
    derivations = {**population.provenance.derivations, "births": births}
    population = population.with_provenance(birth_models=birth_models, derivations=derivations)
    notes = winner_notes(birth_models, origins, listed[models.best], "births")
    return population.with_notes(*notes)


def _daughters(fit: BirthFit, models: BirthModels, cycle: LifeCycle) -> tuple[Floats, Floats]:
    """By birth of the life cycle, a fit's daughters in a year and their error; NaN if typed."""
    values = np.full((2, len(cycle.births)), np.nan)
    rates = fit.rates_by([] if models.births.states is None else ["state"])
    for column, birth in enumerate(cycle.births):
        if not birth.is_fitted:
            continue
        rows = rates[rates["state"] == birth.parent] if "state" in rates else rates
        rows = rows if len(rows) else fit.rates_by([])  # Its mothers are like all the others.
        values[:, column] = rows[["estimate", "se"]].iloc[0]
    estimate, se = values * models.births.rows_a_year * models.share.estimate
    return estimate, se


def _refit_words(refits: Sequence[GridSampler], with_years: bool) -> str:
    causes = []
    if with_years:
        causes.append("random years, and so a mean over years and not over mothers")
    if held := {lag.name for refit in refits for lag in refit.fit.birth_design.formula.lags}:
        causes.append(f"{in_prose(sorted(held))} held at the mean")
    return in_prose(causes) if causes else "the models refitted without their yearly terms"
