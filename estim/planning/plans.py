"""How far more years, more animals or better resighting would narrow λ.

The expected information of a planned study is that of one very large simulated study, scaled back
to its size. So each plan needs one fit, and not hundreds.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from estim.adapters.fitted.mark_loss import corrected_draws
from estim.adapters.fitted.models import ProjectedModel, ProjectedSet
from estim.adapters.typed import typed_replacements
from estim.arrays import Floats
from estim.data.encounters import MOST_OCCASIONS
from estim.data.yearly import Rainfall, Series
from estim.display import TableResult
from estim.forecast.environment.conditions import MeanConditions
from estim.forecast.environment.shocks import Shocks
from estim.forecast.simulator import Simulator
from estim.forecast.sources import RateSources
from estim.glmm.years import weights_of_mean
from estim.inference.estimates import spread
from estim.inference.parallel import parallel_map
from estim.matrix.growth import growth_rates
from estim.messages import InputError, check_keys, whole_number
from estim.notes import Caution, Note
from estim.recapture.fit import Fit
from estim.recapture.fitting.optimise import Optimum, polish
from estim.recapture.likelihood import Model
from estim.recapture.model.design import Design
from estim.recapture.model.model_data import ModelData

_DRAWS = 4000
# A study of this many animals shows the expected information to about 1%.
_ANIMALS = 20_000


@dataclass(frozen=True)
class Plan:
    """`resighting` raises every lower rate to it, and `animals` multiplies the number marked."""

    more_years: int = 0
    resighting: float | None = None
    animals: float = 1.0

    @classmethod
    def checked(cls, changes: Mapping[str, Any]) -> "Plan":
        check_keys(changes, cls.__annotations__, "A plan")
        for key, value in changes.items():
            most = 1 if key == "resighting" else 1000
            if key == "more_years":
                whole_number(value, "Plans: more_years", 0, MOST_OCCASIONS // 5)
            elif not isinstance(value, Real) or not 0 < float(value) <= most:
                raise InputError(f"Plans: {key} is {value!r}. Give a number above 0, up to {most}.")
        return cls(**changes)


def study_plans(simulator: Simulator, changes: Sequence[Mapping[str, Any]] | None) -> TableResult:
    projected = simulator.population.provenance.evidence
    if not isinstance(projected, ProjectedSet):
        raise InputError("Study plans need fitted rates. Project the result of fit_models.")
    model = projected.models[0]
    fit = model.fit
    fit.model.setting.histories.about.require("plans")
    if isinstance(changes, Mapping):
        changes = [changes]
    wanted = _default_plans(fit) if changes is None else [Plan.checked(plan) for plan in changes]
    plans = list(dict.fromkeys([Plan(), *wanted]))
    precision = partial(_precision, simulator, model)
    rows = parallel_map(precision, plans, workers=simulator.options.workers, label="Plans")
    table = pd.DataFrame(rows).astype({"resighting": float})
    table["relative_width"] = table["width"] / (table["width"][0] or np.nan)
    text = (
        "Plans take the model ({model}) as true. Added years repeat the marking and the covariates "
        "of earlier ones; resighting and animals change for the whole study."
    )
    notes = [Note("plans_assume_model", text, model=fit.name)]
    if model.years:
        text = (
            "The variation between years stays as it was estimated, and only more years narrow its "
            "part."
        )
        notes.append(Note("plans_keep_years", text))
    if table["se"].isna().any():
        text = "A plan with no figures gave a study that could not be projected."
        notes.append(Caution("plan_not_projected", text))
    return TableResult(
        table, "The expected precision of λ under other study plans", "forecast.plans", notes
    )


def _precision(simulator: Simulator, model: ProjectedModel, plan: Plan) -> dict[str, Any]:
    """A row of the table: the standard error of λ, and the width of its interval."""
    row = {"plan": _name(plan), **asdict(plan), "se": math.nan, "width": math.nan}
    try:
        sources = _planned_sources(simulator, model, plan)
        draws = sources.series(np.arange(_DRAWS), MeanConditions()).stack()
    except InputError:
        return row
    years = model.fit.model.setting.histories.occasions - 1 + plan.more_years
    growth = growth_rates(draws.projections()) + _error_of_few_years(simulator, years)
    se, low, high = spread(growth)
    return row | {"se": float(se), "width": float(high - low)}


def _planned_sources(simulator: Simulator, model: ProjectedModel, plan: Plan) -> RateSources:
    """Draws of the rates with the errors that the planned study is expected to leave."""
    options = simulator.options
    # More animals only scale the information, so such plans share a simulated study.
    design = replace(plan, animals=1)
    simulate = partial(expected_fit, model.fit, design, options.rng("plans"))
    large = simulator.once(("planned study", design), simulate)
    planned = large.like(large.model, large.optimum, large.c_hat / plan.animals)
    target = model.target._replace(typical_log_rain=None)
    seed = np.random.SeedSequence(options.seed)
    sources = ProjectedModel(planned, target).normal_draws(_DRAWS, seed)
    evidence = simulator.population.provenance.evidence
    assert isinstance(evidence, ProjectedSet)
    sources = corrected_draws(evidence, sources)
    typed = typed_replacements(target.typed, options)
    sources = sources.replaced({key: rate.draws for key, rate in typed.items()})
    # A plan for the marking changes nothing that is known of the births.
    births = (simulator.population.draws or sources).by_rate["births"]
    return sources.with_source("births", births)


def _error_of_few_years(simulator: Simulator, years: int) -> Floats | float:
    """By draw, how far λ is moved by the mean of so many years' random effects. That mean is one
    year's effect over the root of their effective number, and more animals do nothing to reduce it.
    """
    population = simulator.population
    if not (common := population.environment.common_years):
        return 0.0
    numbers = np.arange(_DRAWS)
    shocks = Shocks.drawn(_DRAWS, 1, simulator.options.rng("years of plans"))
    weather = simulator.weather(simulator.at_draws(numbers, shocks))
    scores, autocorrelation = weather.year_scores, common.with_draws(numbers).autocorrelation[1:]
    assert scores is not None

    def growth(share: Floats | float, of_births: bool = False) -> Floats:
        own_scores = (lambda _: np.zeros((1, 1))) if of_births else None
        scaled = weather._replace(
            year_scores=lambda n: share * scores(n), independent_scores=own_scores
        )
        return growth_rates(population.undisturbed().series(numbers, scaled).stack().projections())

    def error() -> Floats:
        share = weights_of_mean(autocorrelation, years).sum(axis=1, keepdims=True) ** -0.5
        alone = growth(share) - growth(0)
        if common.joined is None:
            return alone
        # The draws of births hold their own error already, but not its covariance with this one.
        of_births = growth(share, True) - growth(0, True) - alone
        variance = alone.var() + 2 * np.cov(alone, of_births)[0, 1]
        return alone * math.sqrt(max(variance, 0) / (alone.var() or 1))

    return simulator.once(("years of plans", years), error)


def _default_plans(fit: Fit) -> list[Plan]:
    rates = fit.quick_rates().query("rate == 'resighting' and status == 'estimated'")
    plans = [Plan(more_years=5), Plan(more_years=10), Plan(animals=2)]
    if len(rates):
        plans.append(Plan(resighting=round((1 + float(rates["estimate"].mean())) / 2, 2)))
    return plans


def _name(plan: Plan) -> str:
    parts = []
    if plan.more_years:
        parts.append(f"{plan.more_years} more occasions")
    if plan.resighting is not None:
        parts.append(f"resighting {plan.resighting:g}")
    if plan.animals != 1:
        parts.append(f"{plan.animals:g} times the animals")
    return ", ".join(parts) or "as it was"


def expected_fit(fit: Fit, plan: Plan, rng: np.random.Generator) -> Fit:
    """The same model fitted to many copies of the planned study, simulated from the estimates,
    with the ĉ that scales its information back to one copy. The plan's `animals` are left out."""
    setting = _longer_study(fit.model.setting, plan.more_years)
    planned = _model(setting, fit.model)
    truth = _matching_coefficients(fit.model, fit.estimates, planned, plan)
    copies = max(1, round(_ANIMALS / setting.histories.animals))
    large = _model(setting.around(planned.simulate(truth, rng, copies)), planned)
    deviance, start = large.descend(_matching_coefficients(planned, truth, large, Plan()))
    optimum = polish(large, Optimum(start, deviance, (deviance,)))
    return fit.like(large, optimum, fit.c_hat * copies)


def _model(setting: ModelData, like: Model) -> Model:
    return Model(Design(setting, old.rate, old.formula.text, old) for old in like.designs.values())


def _matching_coefficients(old: Model, coefficients: Floats, new: Model, plan: Plan) -> Floats:
    """The coefficients that give a new model the rates of an old one."""
    parts = [
        _matching_rate(old.designs[name], coefficients[part], new.designs[name], plan)
        for name, part in old.parts.items()
    ]
    return np.concatenate(parts)


def _repeated_occasions(occasions: int, more: int) -> np.ndarray:
    """The occasion that each added one repeats. The ends of a study are unlike the rest."""
    return 1 + np.arange(more) % max(occasions - 2, 1)


def _longer_study(setting: ModelData, more: int) -> ModelData:
    """The study with more occasions, on which marking and covariates repeat earlier ones."""
    if not more:
        return setting
    data, like = setting.histories, _repeated_occasions(setting.histories.occasions, more)
    added = data.times[-1] + np.median(np.diff(data.times)) * np.arange(1, more + 1)
    copied = [np.flatnonzero(data.first == occasion) for occasion in like]
    rows = np.concatenate([np.arange(len(data.counts)), *copied])
    codes = np.zeros((len(rows), data.occasions + more), dtype=np.int8)
    codes[: len(data.counts), : data.occasions] = data.codes
    new = np.arange(len(data.counts), len(rows))
    first = data.occasions + np.repeat(np.arange(more), [len(cohort) for cohort in copied])
    codes[new, first] = data.codes[rows[new], data.first[rows[new]]]
    histories = replace(
        data,
        codes=codes,
        counts=data.counts[rows],
        released=np.append(data.released, np.ones(len(new), dtype=bool)),
        times=np.append(data.times, added),
        labels=[data.labels[row] for row in rows],
        traits=tuple(trait._replace(values=trait.values[rows]) for trait in data.traits),
    )
    begin, end, last = map(int, data.year_of(np.append(data.times[[0, -1]], added[-1])))
    wanted = np.arange(end, last + 1)

    def extended(covariate: Series | Rainfall) -> tuple[np.ndarray, np.ndarray]:
        """Its years and values, with those of the study repeated in the years that it lacks."""
        known = pd.Series(covariate.at(covariate.years), covariate.years).dropna()
        seen = known.loc[begin:end]
        filler = np.resize((seen if len(seen) else known).to_numpy(), len(wanted))
        both = known.combine_first(pd.Series(filler, wanted))
        return both.index.to_numpy(), both.to_numpy(dtype=float)

    changes: dict[str, Any] = {}
    if rain := setting.rainfall:
        seasons = {name: Rainfall(*extended(mm), mm.source) for name, mm in rain.seasons.items()}
        changes["rainfall"] = Rainfall(*extended(rain), rain.source, seasons=seasons)
    if yearly := setting.yearly:
        series = {name: Series(*extended(old), old.source) for name, old in yearly.series.items()}
        changes["yearly"] = replace(yearly, series=series)
    return setting.around(histories, **changes)


def _matching_rate(old: Design, coefficients: Floats, new: Design, plan: Plan) -> Floats:
    """The same for one rate. A context without an estimate gets the mean logit of the others."""
    frame, times = new.contexts.frame.copy(), old.setting.histories.times
    later = new.setting.histories.times[len(times) - 1 :]
    # The last occasion starts an interval only in the longer study, so it too needs a stand-in.
    stand_ins = dict(zip(later, times[_repeated_occasions(len(times), len(later))], strict=True))
    for name, known in (("time", old.setting.times(old.rate)), ("cohort", times[:-1])):
        if name in frame:
            frame[name] = [t if t in known else stand_ins.get(t, t) for t in frame[name]]
    link, estimated = old.link_at(frame)
    logits = link.matrix @ coefficients
    table = pd.DataFrame(np.where(estimated, logits, np.nan).reshape(len(frame), -1))
    logits = table.fillna(table.mean()).fillna(0).to_numpy().ravel()
    if old.rate.detection and plan.resighting is not None:
        logits = np.maximum(logits, logit(min(plan.resighting, 1 - 1e-6)))
    return new.closest(logits)
