"""A trend in fitted survival: whether the years support one, and a population in which it goes on.

The forecast itself never carries a trend on. It replays the study's years, or takes their drift for
good and bad years, so this future stands beside it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, expit, logit

from estim.adapters.fitted.fitted_rate import FittedRate
from estim.adapters.request import Request
from estim.arrays import Floats, Ints
from estim.data.encounters import SHORT_UNITS
from estim.forecast.environment.conditions import Conditions, Weather
from estim.forecast.population import Member, PopulationModel, SurvivalTrend
from estim.forecast.sources import RateSource, RateSources
from estim.glmm.covariate_tests import LEVEL, judge, nested_formulas
from estim.glmm.formulas import Formula, formula_text
from estim.inference.estimates import long
from estim.messages import InputError, p_value
from estim.notes import Caution, Note
from estim.recapture.fit import Fit
from estim.recapture.model.design import Design
from estim.recapture.selection.candidates import fit_variants

# Makes the whole population model of some evidence, with its births and its effects.
Builder = Callable[[Fit, Request], PopulationModel]

_FOUND = (
    "Survival {changed} during the study, by more than independent good and bad years explain "
    "(p {p}). That trend is not carried on into the future by this forecast, whose intervals do "
    "not hold if it lasts. {advice}"
)
_SHOWN = 'See the future "if the trend in survival goes on" (continued_trend).'
_NOT_SAMPLED = (
    "This posterior has no straight trend, so it cannot give the future in which that goes on. "
    'Project the fits, or sample a model with "+ trend" in its survival.'
)
# These cautions only suspect what the test has found.
_SUPERSEDED = ("trend_not_projected", "years_in_runs")


def with_survival_trend(
    population: PopulationModel, request: Request, build: Builder
) -> PopulationModel:
    """The same population, with its `survival_trend` and a caution if the years support one.

    The heaviest model is tested, whether or not its formula has `trend`. But it is taken as it
    stands without year effects, and where steps are shorter than the seasons.
    """
    heaviest = max(population.ensemble.members, key=lambda member: member.weight)
    if (source := _fitted_survival(heaviest.estimates)) is None:
        return population
    fit = source.rate.fit
    formula = fit.model.designs["survival"].formula
    by_default = request.with_years and fit.model.setting.histories.time_unit not in SHORT_UNITS
    if not (by_default or "trend" in formula.variables):
        return population
    if (supported := supported_trend(fit)) is None:
        return population

    with_trend, p = supported
    trend = None
    if population.provenance.uncertainty != "posterior":
        normal = replace(request, uncertainty="normal", checkpoint=None)
        trend = SurvivalTrend(p, partial(_of_refit, build, with_trend, normal))
    elif _is_straight(formula):
        trend = SurvivalTrend(p, partial(_continued, population, heaviest))
    advice, changed = _SHOWN if trend else _NOT_SAMPLED, _in_words(with_trend)
    caution = Caution("survival_trend", _FOUND, changed=changed, p=p_value(p), advice=advice)

    def kept(notes: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(note for note in notes if getattr(note, "code", None) not in _SUPERSEDED)

    notes, of_weather = population.provenance.notes, population.provenance.weather_notes
    noted = population.with_provenance(
        notes=(*kept(notes), caution), weather_notes=kept(of_weather)
    )
    return replace(noted, survival_trend=trend)


@lru_cache(maxsize=1)  # The forecasts of several groups ask about the same fit.
def supported_trend(fit: Fit) -> tuple[Fit, float] | None:
    """The fit with a straight trend in survival, and the p value of that trend judged against the
    number of years (Skalski, Hoffmann and Smith 1993). None if the trend is within chance, or if
    the data cannot be fitted by year."""
    design = fit.model.designs["survival"]
    if not (design.size and design.setting.histories.is_dated):
        return None
    known = [fit]

    def variants(*formulas: str) -> list[Fit]:
        fits = fit_variants([(fit, {"survival": text}) for text in formulas], known, 1)
        known.extend(fits)
        return fits

    try:
        (with_trend,) = variants(_with_straight_trend(design.formula))
        formulas = nested_formulas(with_trend.model.designs["survival"].formula, "trend")
        # The F test is stricter than the likelihood ratio, which needs no slow fit of every year.
        (without,) = variants(formulas[0])
        fall = max(without.neg2loglik - with_trend.neg2loglik, 0) / fit.c_hat
        if chdtrc(1, fall) >= LEVEL:
            return None
        chain = variants(*formulas)
    except InputError:
        return None
    if not all(each.converged for each in (with_trend, *chain)):
        return None
    p = judge(chain, fit.c_hat).get("p", 1.0)
    return (with_trend, p) if p < LEVEL else None


def _is_straight(formula: Formula) -> bool:
    """Whether the formula has a trend, which is a line on the logit scale in every stage."""
    factors = {factor for factor, used in formula.uses.items() if "trend" in used}
    return factors == {"trend"} and not formula.free_by_year


def _with_straight_trend(formula: Formula) -> str:
    """The formula with one line for all stages in place of any curve, or of an effect of time."""
    if _is_straight(formula):
        return formula.text_without_years()
    terms = []
    for factors in formula.terms_without_years():
        terms.append([name for name in factors if "trend" not in formula.uses.get(name, ())])
    return formula_text([*terms, ["trend"]])


def _rows_per_step(design: Design, contexts: pd.DataFrame) -> Floats:
    """How one more unit of time changes the design row of the logit of survival, shaped (context,
    state, coefficient). It is 0 where survival is fixed."""
    now, later = (design.link_at(contexts.assign(trend=float(time)))[0] for time in (0, 1))
    change = (later.matrix - now.matrix) * np.isnan(now.fixed)[:, None]
    by_outcome = change.reshape(len(contexts), -1, design.size)
    return by_outcome[:, design.outcomes.named]


def _in_words(fit: Fit) -> str:
    design = fit.model.designs["survival"]
    slopes = _rows_per_step(design, design.contexts.frame) @ fit.estimates_of(design)
    if (slopes < 1e-9).all():
        return "fell"
    return "rose" if (slopes > -1e-9).all() else "fell in some animals and rose in others"


def _fitted_survival(sources: RateSources) -> FittedRate | None:
    """One model's own source of survival, beneath any typed values. None if all are typed."""
    source: RateSource | None = sources.by_rate["survival"]
    while source is not None and not isinstance(source, FittedRate):
        source = getattr(source, "source", None)
    if source is None or len(source.rate.typed_states) == len(source.rate.cycle.stages):
        return None
    return source


class _Continued(NamedTuple):
    """A fitted `source` of survival that has a trend and replays the study's years. Each replayed
    year is moved along the line, from its own time to that of the future step.

    Attributes
    ----------
    slopes
        The change of the logit in one step, by draw, study year and stage.
    steps_to_end
        By study year and stage, the steps from its start to the last occasion.
    last_year
        The calendar year of that occasion, if there is one.
    """

    source: RateSource
    slopes: Floats
    steps_to_end: Floats
    last_year: int | None

    @classmethod
    def of(cls, fitted: FittedRate, last_year: int | None) -> "_Continued":
        rate, link, named = fitted.rate, fitted.draws, fitted.rate.design.outcomes.named
        rows = _rows_per_step(rate.design, rate.mean_contexts)
        rows[:, rate.typed_states] = 0
        errors = np.tensordot(link.errors, rows, axes=(1, 2))
        slopes = rows @ link.estimate + link.shrinkage[named] * errors
        # A year without an estimate has the mean of the others, and so their mean time.
        times, usable = rate.mean_contexts["time"].to_numpy(float)[:, None], rate.usable[:, named]
        times = np.where(usable, times, (times * usable).sum(axis=0) / usable.sum(axis=0))
        end = rate.design.setting.histories.times[-1]
        return cls(fitted, slopes, end - times, last_year)

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        values = self.source.values(draws, conditions)
        if not isinstance(conditions, Weather):
            return values
        beyond_end = np.arange(conditions.steps)
        if conditions.start is not None and self.last_year is not None:
            beyond_end += conditions.start - self.last_year
        ahead = self.steps_to_end[conditions.years] + beyond_end[:, None]
        shift = self.slopes[draws[:, None], conditions.years] * ahead
        return np.where(shift == 0, values, expit(logit(values.clip(0, 1)) + shift))


def _with_trend(sources: RateSources, last_year: int | None) -> RateSources:
    """The line is that of the fit, so it goes beneath any typed values and any loss of marks."""

    def beneath(source: Any) -> RateSource:
        if isinstance(source, FittedRate):
            return _Continued.of(source, last_year)
        return source._replace(source=beneath(source.source))

    return sources.with_source("survival", beneath(sources.by_rate["survival"]))


def _of_refit(build: Builder, fit: Fit, request: Request) -> tuple[PopulationModel, pd.DataFrame]:
    population = build(fit, request)
    return _continued(population, population.ensemble.members[0])


def _continued(population: PopulationModel, member: Member) -> tuple[PopulationModel, pd.DataFrame]:
    """The population under one model whose trend goes on, and the table of its slopes. The only
    notes that it keeps are on how this differs from the forecast."""
    go_on = partial(_with_trend, last_year=population.time.last_year)
    continued = member._replace(estimates=go_on(member.estimates), draws=go_on(member.draws))
    if member.males:
        continued = continued._replace(males=(go_on(member.males[0]), go_on(member.males[1])))
    fitted = filter(None, map(_fitted_survival, (member.estimates, member.draws)))
    estimates, draws = (_Continued.of(each, None) for each in fitted)
    # A declared stage is shown with the mean slope of its substages, in the last year.
    cycle = population.cycle
    to_stages = np.eye(len(cycle.declared.stages))[cycle.stage_of]
    to_stages /= to_stages.sum(axis=0)
    columns = long(estimates.slopes[0, -1] @ to_stages, draws.slopes[:, -1] @ to_stages)
    slopes = pd.DataFrame({"state": cycle.declared.stages, **columns})
    is_sampled = population.provenance.uncertainty == "posterior"
    note = Note(
        "trend_continued",
        "The logit of survival goes on along a straight line, as in the model ({model}). Each "
        "future has its own slope, drawn with that model's other rates from {draws}. Typed and "
        "fixed survival, births and moves have no trend.",
        model=member.name,
        draws="its posterior" if is_sampled else "the normal approximation",
    )
    return population.of_member(continued).with_provenance(notes=(note,)), slopes
