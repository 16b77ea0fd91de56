"""The adapter of what the user types: single rates, matrices, life tables and life histories."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from estim.adapters.matrices import with_yearly_matrices
from estim.adapters.request import Request
from estim.arrays import Floats, Ints
from estim.forecast.environment.conditions import Conditions, Weather
from estim.forecast.environment.weather import Environment
from estim.forecast.population import PopulationModel, Replacement, Timeline
from estim.forecast.provenance import Provenance
from estim.forecast.simulator import SimulationOptions
from estim.forecast.sources import RateKey, RateSource, RateSources
from estim.inference.inputs import TypedRate, probability_in_years
from estim.notes import Caution, Note, Stages
from estim.substages import ExpandedCycle
from estim.vital_rates import RateStack, TypedRates, VitalRates

_NEWBORN = re.compile(
    r"(?i)(0|age.?0|newborn|neonate|egg|hatchling|nestling|chick|fledgling|pup|cub|calf|lamb|fawn)s?"
)
_OLDER = re.compile(r"(?i)(yearling|sub.?adult|adult)s?")
# A first stage that survives this much worse than its mothers looks like the first year of life.
_FIRST_YEAR_RATIO = 0.6
_AFTER_BREEDING = (
    'Births with "on_entering" imply a census just after breeding. A mother must survive the step '
    "to breed, and daughters is the number alive on joining {stage}."
)
_BEFORE_BREEDING = (
    'Births with "by" imply a census just before breeding. Daughters must then include their '
    "survival through the first step, and {stage} holds animals one step old."
)
_COUNTED_TWICE = (
    'Stage "{into}" looks like the first year of life, but births with "by" take a step to reach '
    "it. The first year is then counted twice, which delays breeding by a step. If daughters "
    'counts newborns, write on_entering = "{parent}" in place of "by".'
)
_NOT_COUNTED = (
    'Births with "on_entering" put newborns straight into {stage}, so their first year\'s survival '
    "may not be counted at all. Unless daughters includes it, add a stage for the first year."
)


def population(rates: VitalRates, request: Request) -> PopulationModel:
    """The population model of `VitalRates`, or of any of its subclasses."""
    allowed = ["environment"] if rates.years else []
    if request.births is not None:
        allowed.append("rainfall")
    request.allow_only(*allowed)
    options, estimates = request.options, RateSources.typed(rates.stack)
    draws = rates.draws(options.draws, np.random.default_rng(options.seed))
    lineage = (options.seed, options.draws, rates)
    model = PopulationModel(
        estimates=estimates,
        draws=RateSources.typed(draws) if draws else None,
        environment=Environment.constant(),
        time=_timeline(rates),
        provenance=Provenance(rates.origin, rates, lineage=lineage, notes=rates.notes),
    )
    if isinstance(model.cycle, ExpandedCycle):
        model = model.with_notes(model.cycle.note())
    if rates.years:
        model = with_yearly_matrices(model, rates, request)
    if rates.typed_rates:
        model = with_typed_rates(model, rates.typed_rates, options)
    if rates.survival_cvs:
        model = _with_varying_survival(model, rates.survival_cvs)
    return model


def _timeline(rates: VitalRates) -> Timeline:
    timeline = Timeline(years=dict.fromkeys(rates.years, ()))
    return timeline if rates.step_years is None else timeline.in_steps_of(rates.step_years)


class TypedSource(NamedTuple):
    """The source of one typed rate, with its `means` by draw. Draws beyond the last go round again.
    If the `rate` varies between years, `score` is the position of its independent year scores."""

    means: Floats
    rate: TypedRate | None = None
    score: int = 0

    @classmethod
    def of(cls, typed: TypedRates, key: RateKey, means: Floats) -> "TypedSource":
        """The rate `key` at these means, with any variation between years that was typed for it."""
        if key not in typed.varying:
            return cls(means)
        name, column = key
        return cls(means, typed.by_rate[name][column], typed.varying.index(key))

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        values = self.means.take(draws, mode="wrap")[:, None]
        if self.rate and isinstance(conditions, Weather) and conditions.independent_scores:
            values = self.rate.in_years(values, conditions.independent_scores(self.score))
        return values[..., None]


def typed_replacements(typed: TypedRates, options: SimulationOptions) -> dict[RateKey, Replacement]:
    replacements = {}
    for name, rates in typed.by_rate.items():
        for column, rate in rates.items():
            # Another typed value has an independent error, and so other draws.
            rng = options.rng(f"{name} {rate.declared}", column)
            replacements[name, column] = Replacement(
                TypedSource.of(typed, (name, column), np.array([rate.value.estimate])),
                TypedSource.of(typed, (name, column), rate.value.draws(options.draws, rng)),
                _origin(rate),
            )
    return replacements


def with_typed_rates(
    model: PopulationModel, typed: TypedRates, options: SimulationOptions
) -> PopulationModel:
    """The model with typed rates, their errors and their years, in place of those that it had."""
    if typed.have_errors:
        text = "The errors of typed rates are taken as independent of all others."
        model = model.with_draws(options.draws).with_notes(Note("typed_errors_independent", text))
    if typed.varying:
        text = (
            "Each typed rate with an SD between years varies by itself. If such rates have their "
            "bad years together, the risk is greater than is shown."
        )
        model = model.with_notes(weather=[Note("typed_years_independent", text)])
    model = model.with_environment(independent_series=len(typed.varying))
    model = model.with_rows(_implied_rows(typed, model.provenance.rows))
    return model.with_rates(typed_replacements(typed, options))


def _implied_rows(typed: TypedRates, before: Mapping[RateKey, str]) -> dict[RateKey, str]:
    """The rows of the life cycle's own births, and of the moves that typed ones constrain."""
    rows = {("births", n): _origin(b.rate) for n, b in enumerate(typed.cycle.births) if b.rate}
    origins, settled = typed.cycle.move_table[:, 0], typed.settled("transition")
    partly_typed = origins[list(typed.by_rate["transition"])]
    for move, stage in enumerate(origins):
        key = ("transition", move)
        if stage in settled:
            rows[key] = "what the typed moves leave"
        elif stage in partly_typed:
            rows[key] = f"{before[key]}, and scaled to what the typed moves leave"
    return rows


def _origin(rate: TypedRate) -> str:
    text = "typed with an error" if rate.has_error else "typed, and taken as exact"
    if rate.sd_between_years:
        text += f"; SD between years {rate.sd_between_years:g}"
    return text


class _VaryingSurvival(NamedTuple):
    """A source whose stages have their good and bad steps together. At the survival `means`, each
    has one of the `sds` between steps."""

    source: RateSource
    means: Floats
    sds: Floats

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        values = self.source.values(draws, conditions)
        if not isinstance(conditions, Weather) or conditions.independent_scores is None:
            return values
        scores = conditions.independent_scores(0)
        stages = zip(np.moveaxis(values, 2, 0), self.means, self.sds, strict=True)
        return np.stack([probability_in_years(*stage, scores) for stage in stages], axis=2)


def _with_varying_survival(model: PopulationModel, cvs: Sequence[float]) -> PopulationModel:
    means = model.mean_rates().survival[0]
    # A probability with the mean m has an SD below sqrt(m (1 − m)).
    sds = np.minimum(means * cvs, 0.95 * np.sqrt(means * (1 - means)))

    def varying(sources: RateSources) -> RateSources:
        survival = _VaryingSurvival(sources.by_rate["survival"], means, sds)
        return sources.with_source("survival", survival)

    return model.with_sources(varying, varying).with_environment(independent_series=1)


def timing_notes(rates: RateStack) -> list[str]:
    """For each declared birth the time of census that it implies, and any usual error about it."""
    cycle, notes = rates.life_cycle, list[str]()
    survival = dict(zip(cycle.stages, rates.survival[0].tolist(), strict=True))
    parents = {birth.parent for birth in cycle.births}
    for birth in cycle.births:
        into, parent, stage = birth.into, birth.parent, Stages(birth.into, "stage", quoted=True)
        if birth.on_entering:
            notes.append(Note("census_after_breeding", _AFTER_BREEDING, stage=stage))
            if _OLDER.fullmatch(into) or into == parent:
                notes.append(Caution("first_year_not_counted", _NOT_COUNTED, stage=stage))
        else:
            notes.append(Note("census_before_breeding", _BEFORE_BREEDING, stage=stage))
            dies_young = survival[into] < _FIRST_YEAR_RATIO * survival[parent]
            if _NEWBORN.fullmatch(into) or (dies_young and into not in parents):
                notes.append(Caution("first_year_twice", _COUNTED_TWICE, into=into, parent=parent))
    return list(dict.fromkeys(notes))
