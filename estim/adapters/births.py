"""The adapter of fitted births, which give daughters under the same rain as the other rates."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from estim.adapters.birth_rate import BirthPredictor, Daughters, Young, year_draws
from estim.adapters.fitted.year_table import run_cautions, with_year_columns
from estim.adapters.listing import ListedModel, averaged_estimates, model_table, winner_notes
from estim.adapters.rain import rain_models
from estim.adapters.request import Request
from estim.arrays import Floats, Ints
from estim.births.fit import BirthFit
from estim.births.model_set import BirthModels
from estim.births.posterior import BirthDraws, BirthSampler, GridSampler, year_posteriors
from estim.data.births import COUNTED_LATER
from estim.data.encounters import SHORT_UNITS
from estim.data.yearly import is_count
from estim.forecast.environment.conditions import MeanConditions
from estim.forecast.growth.analysis import rate_labels
from estim.forecast.population import PopulationModel, Replacement
from estim.forecast.provenance import Chains, Derivation, Step
from estim.forecast.sources import Average, Mixture
from estim.glmm.posterior import YearEvidence
from estim.glmm.years import FEWEST_YEARS
from estim.inference.criteria import DEFAULT_CUT_OFF
from estim.inference.estimates import wide
from estim.inference.parallel import one_thread
from estim.lifecycle import LifeCycle
from estim.messages import InputError, counted, in_prose, listed
from estim.notes import Caution, Note, Stages

_BASIS = "a mean over all the mothers, counted in daughters a year"


@runtime_checkable
class BirthPosterior(BirthSampler, Protocol):
    """The posterior of births, whose own class would load the sampler's libraries."""

    models: BirthModels
    notes: tuple[str, ...]
    shape: tuple[int, int]

    def in_order(self, order: Ints) -> "BirthPosterior": ...


@one_thread()
def evidence_on_years(request: Request, cycle: LifeCycle) -> YearEvidence | None:
    """What the best model of fitted births tells of the good and bad steps of a life cycle, for
    other rates to be sampled beside."""
    births = request.births
    if not (isinstance(births, BirthModels) and any(birth.is_fitted for birth in cycle.births)):
        return None
    evidence = year_posteriors(births, True, request.rainfall is not None)[0][0].evidence
    return evidence._replace(years=evidence.years - birth_delay(cycle))


def birth_delay(cycle: LifeCycle) -> int:
    """The years from the start of a step to its births. If births differ, the first decides."""
    return next(int(birth.on_entering) for birth in cycle.births if birth.is_fitted)


@one_thread()
def with_fitted_births(
    population: PopulationModel, births: BirthModels | BirthPosterior, request: Request
) -> PopulationModel:
    """The population model with these births wherever the life cycle has `daughters = "fitted"`."""
    cycle, options, with_years = population.cycle.declared, request.options, request.with_years
    models = births.models if isinstance(births, BirthPosterior) else births
    check_births(cycle, models, population.time.unit)
    if isinstance(births, BirthPosterior):
        posteriors: Sequence[BirthSampler] = [births]
        weights: Sequence[float] = [1.0]
        notes = list(_posterior_notes(births, with_years))
        with_years = bool(births.fit.birth_design.formula.random)
    else:
        weighted = year_posteriors(models, with_years, request.rainfall is not None)
        posteriors, weights = zip(*weighted, strict=True)
        notes = [_refit_note(posteriors, with_years)]
    # By fitted birth, the predictor of each model.
    predictors = {
        column: [BirthPredictor(posterior, birth) for posterior in posteriors]
        for column, birth in enumerate(cycle.births)
        if birth.is_fitted
    }

    # Forecasts from other records of births have independent errors, and so other draws.
    rng = options.rng(f"births {models.births.young.tolist()}")
    chosen = rng.choice(len(posteriors), options.draws, p=weights)
    if isinstance(births, BirthPosterior) and population.provenance.chains is None:
        order = np.resize(rng.permutation(np.prod(births.shape)), options.draws)
        posteriors = [births.in_order(order)]
        population = population.with_provenance(chains=Chains(births.shape, order))
    common = population.environment.common_years
    joined = None
    if common and common.first_year is not None and common.joined is not None:
        joined = common._replace(first_year=common.first_year + birth_delay(cycle))
    points, draws = [], []
    for number, posterior in enumerate(posteriors):
        own = np.flatnonzero(chosen == number)
        if with_years and isinstance(posterior, GridSampler):
            point, drawn = posterior.with_years(joined and joined.with_draws(own), len(own), rng)
        else:
            point, drawn = posterior.estimate(), posterior.draws(len(own), rng)
        points.append(point)
        draws.append(drawn)
    factor = models.births.rows_a_year * np.array([models.share.estimate])
    factors = models.births.rows_a_year * models.share.draws(options.draws, rng)

    score = population.environment.independent_series if with_years else None
    # The names of given matrices are no years.
    years = list(population.time.years) if population.ensemble.members else []
    starts = np.floor(np.array(years)).astype(np.int64)
    young = partial(Young, score=score, study_years=starts)
    rates = {}
    for column, by_model in predictors.items():
        rates["births", column] = Replacement(
            Daughters(Average(list(map(young, by_model, points)), np.array([weights])), factor),
            Daughters(Mixture(list(map(young, by_model, draws)), chosen), factors),
            "fitted to the births",
        )
    by_model_and_birth = list(chain(*zip(*predictors.values(), strict=True)))
    notes += dict.fromkeys(n for each in by_model_and_birth for n in each.rain_cautions(starts))
    population = population.with_draws(options.draws).with_rates(rates)
    population = population.with_notes(*notes, *_cautions(cycle, models, with_years))

    if with_years:
        estimates = np.vstack([_year_figures(point) for point in points])
        by_draw = np.zeros((options.draws, *estimates.shape[1:]))
        by_draw[np.argsort(chosen, kind="stable")] = np.vstack([*map(_year_figures, draws)])
        estimate = np.average(estimates, axis=0, weights=weights)[None]
        figures = np.vstack([estimate, by_draw]).swapaxes(0, 1)
        population = _with_year_effects(population, posteriors[0].fit.birth_design.series, *figures)
    population = _with_derivation(population, models, posteriors, weights, with_years)
    environment = population.environment
    for predictor in by_model_and_birth:
        for lag, steps in predictor.density_lags.items():
            seen = predictor.counts_seen[lag.column]
            environment = environment.with_density((seen.min(), seen.max()), steps)
    population = replace(population, environment=environment)
    ranges = [predictor.rain_range for predictor in by_model_and_birth if predictor.lags]
    return _with_rain(population, ranges[0], request.rainfall) if ranges else population


def _year_figures(draws: BirthDraws) -> Floats:
    """Shaped (draw, 3, series): the variance between years, the correlation with the common factor,
    and the autocorrelation."""
    years = year_draws(draws)
    figures = np.broadcast_arrays(years.sds**2, years.shared, years.autocorrelation[:, None])
    return np.stack(figures, axis=1)[years.rows]


def _with_year_effects(
    population: PopulationModel,
    names: Sequence[str],
    variances: Floats,
    shared: Floats,
    autocorrelation: Floats,
) -> PopulationModel:
    """With the rows of the births in the table of year effects, and the other rates' correlations
    with them. The arrays are by series, for the estimate and then for each draw."""
    labels = [("births", name if len(names) > 1 else "all", None) for name in names]
    sds, others = np.sqrt(variances), population.provenance.year_sds
    rows = with_year_columns(rate_labels(labels), sds[0], sds[1:], autocorrelation[:, 0])
    common = population.environment.common_years
    if common and others is not None and shared.any():
        of_others = common.with_draws(np.arange(len(shared) - 1)).shared
        correlations = of_others * shared.mean(axis=1, keepdims=True)
        others = others.assign(**wide("correlation_with_births", correlations[0], correlations[1:]))
        note = Note(
            "birth_years_shared",
            "Births can share their good and bad years with the other fitted rates. Each draw has "
            "its own correlation between them, as far as the data tell it.",
        )
    else:
        population = population.with_notes(*run_cautions(autocorrelation[:, 0]))
        note = Note(
            "birth_years_independent",
            "Births have good and bad years of their own. Apart from rain, these are independent "
            "of those of survival. If the two go together, the risk is greater than is shown.",
        )
    table = pd.concat([others, rows], ignore_index=True)
    series = population.environment.independent_series + 1
    population = population.with_environment(independent_series=series)
    return population.with_provenance(year_sds=table).with_notes(weather=[note])


def _with_rain(
    population: PopulationModel, fitted: tuple[float, float], rainfall: Any
) -> PopulationModel:
    """Simulate rain, if no other rate asked for it, and narrow the range of it that was fitted."""
    rain = population.environment.rain
    if rainfall and not rain:
        rain, notes = rain_models(rainfall)
        others = population.provenance.weather_notes
        population = population.with_provenance(weather_notes=(*notes, *others))
    if not rain:
        raise InputError(
            "The births follow rain, so the forecast needs a rainfall model. Give the result of "
            "fit_arma as rainfall."
        )
    least, most = population.environment.fitted_rain or fitted
    shared = max(least, fitted[0]), min(most, fitted[1])
    return population.with_environment(rain=rain, fitted_rain=shared)


def check_births(cycle: LifeCycle, models: BirthModels, time_unit: str) -> None:
    if not isinstance(models, BirthModels):
        raise InputError(f"births is a {type(models).__name__}. Give the result of fit_births.")
    if not any(birth.is_fitted for birth in cycle.births):
        raise InputError(
            'The fitted births are not used. Write daughters = "fitted" in the life cycle.'
        )
    if time_unit in SHORT_UNITS:
        raise InputError(
            f"Births are fitted by year, but the steps are {time_unit}s. Type the daughters."
        )
    if (states := models.births.states) is not None:
        for state in np.unique(states):
            cycle.index(state, f"{models.births.source}, the stage of a mother")


def _refit_note(posteriors: Sequence[BirthSampler], with_years: bool) -> str:
    return Note(
        "births_refitted",
        "Births are refitted {how} any effect of time, of a trend or of a yearly covariate other "
        "than rain or density. The forecast uses {models}.",
        how="with random years in place of" if with_years else "without",
        models=listed(f"({each.fit.name})" for each in posteriors),
    )


def _posterior_notes(posterior: BirthPosterior, years_wanted: bool) -> Iterator[str]:
    formula = posterior.fit.birth_design.formula
    yield from (note for note in posterior.notes if isinstance(note, Caution))
    text = "Births are drawn from the posterior of the model ({model})."
    yield Note("births_from_posterior", text, model=posterior.fit.name)
    if years_wanted and not formula.random:
        yield Caution(
            "birth_posterior_without_years",
            "The posterior of the births has no random years, so its intervals hold only if rain "
            'explains all the variation between years. Sample it with random_years = ["births"].',
        )
    yearly = posterior.fit.birth_design.covariates.yearly
    covariates = {lag.name for lag in formula.lags if not is_count(lag.name, yearly)} - {"rain"}
    if averaged_over := covariates | (formula.variables & {"time", "trend"}):
        yield Caution(
            "births_averaged_over_years",
            "Births are averaged over the {variables} that the study had, so the forecast leaves "
            "out the variation between years that this explains.",
            variables=listed(sorted(averaged_over)),
        )


def _cautions(cycle: LifeCycle, models: BirthModels, with_years: bool) -> Iterator[str]:
    if with_years and (count := len(np.unique(models.births.years))) < FEWEST_YEARS:
        yield Caution(
            "few_birth_years",
            "With only {years} of births, the data are too few to tell how much years differ. The "
            "intervals rest largely on the prior of that SD.",
            years=counted(count, "year"),
        )
    fitted = [birth for birth in cycle.births if birth.is_fitted]
    if models.best.likelihood.distribution.is_truncated:
        yield Caution(
            "brood_for_every_animal",
            "The births are for each brood, so the forecast gives a brood to every animal in "
            "{stages}. If some have none, it is too high.",
            stages=Stages([birth.parent for birth in fitted], "stage"),
        )
    if not (models.births.are_counted_later or all(birth.on_entering for birth in fitted)):
        yield Caution(
            "fitted_births_with_by",
            'Fitted births with "by" must count the young that are alive one step later. If they '
            "were counted soon after birth, their first year's survival is left out: write "
            "on_entering, into a stage for the first year. If they were counted a step later, add "
            'accept = ["{entry}"] where the births are read, as under [births].',
            entry=COUNTED_LATER,
        )
    if (states := models.births.states) is not None:
        breeding = set(states[models.births.young > 0].tolist())
        if unused := sorted(breeding - {birth.parent for birth in cycle.births}):
            yield Caution(
                "mothers_without_births",
                "Mothers in {stages} had young, but the life cycle gives that stage no births. "
                "Add them.",
                stages=Stages(unused, "stage"),
            )


def _with_derivation(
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
