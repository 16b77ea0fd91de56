"""What is being forecast: the sources of the vital rates, their environment, and what acts on them.

A population model holds no random numbers of a simulation. The `Simulator` runs it.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints, rounded_keeping_total
from estim.data.counts import Counts
from estim.forecast.effects.actions import HuntingEffort
from estim.forecast.effects.changes import Changes
from estim.forecast.effects.effect import Effect
from estim.forecast.effects.males import Males
from estim.forecast.effects.ordered import NO_EFFECTS, Effects
from estim.forecast.environment.conditions import Conditions, MeanConditions, StudyYears
from estim.forecast.environment.weather import Environment
from estim.forecast.provenance import Provenance
from estim.forecast.sources import RateKey, RateSource, RateSources, series_of
from estim.lifecycle import LifeCycle, stage_mask
from estim.matrix.stochastic import StageVectors
from estim.matrix.summing import Summing, declared_draws
from estim.messages import InputError
from estim.notes import Caution, Note
from estim.vital_rates import RateSeries, RateStack

MATURE, MATURE_MALES = "mature", "mature_males"
SourceChange = Callable[[RateSources], RateSources]


@dataclass(frozen=True, eq=False)
class Timeline:
    """The time in which the rates were measured.

    Attributes
    ----------
    unit, step_years
        The name of one step, and its length in years if that is known.
    years
        The study years or given matrices, each with the names of the rates that it lacks. It is
        empty if the rates are the same in all.
    years_are_exact
        Whether the rates of those years are known, although their mean is not.
    last_year
        The year of the last occasion, in which futures start by default.
    notes
        Any reminder that the figures of growth are not in years.
    """

    unit: str = "time step"
    step_years: float | None = None
    years: Mapping[Any, Sequence[str]] = field(default_factory=dict)
    last_year: int | None = None
    notes: tuple[str, ...] = ()
    years_are_exact: bool = False

    def in_steps_of(self, years: float) -> "Timeline":
        """The same, with the length of a step known."""
        if years == 1:
            return replace(self, unit="year", step_years=years)
        unit = f"{years:.3g}-year step"
        text = "Generation time and life expectancy are in {unit}s, not in years."
        note = Note("figures_in_steps", text, unit=unit)
        return replace(self, unit=unit, step_years=years, notes=(note,))

    @property
    def step(self) -> float:
        """The length of a step in years, or 1 if that is not known."""
        return self.step_years or 1.0

    @property
    def calendar_unit(self) -> str:
        """What spans and quotas are counted in: years, if the length of a step is known."""
        return "year" if self.step_years else self.unit


class Member(NamedTuple):
    """One of the models that are averaged. `males` are the same two sources for any males."""

    name: str
    weight: float
    estimates: RateSources
    draws: RateSources
    males: tuple[RateSources, RateSources] | None = None


class Ensemble(NamedTuple):
    """The fitted models that are averaged, and the one that is `chosen` for each draw. That is None
    if each draw is itself an average, as in a bootstrap. Typed rates have no members."""

    members: tuple[Member, ...] = ()
    chosen: Ints | None = None

    def member_of(self, draws: Ints) -> Ints:
        if self.chosen is None:
            return np.zeros_like(draws)
        return self.chosen[draws % len(self.chosen)]


class Replacement(NamedTuple):
    """One rate from other evidence: its sources, which have one column, and the words that say
    where it came from."""

    estimate: RateSource
    draws: RateSource
    origin: str


class StartingNumbers(NamedTuple):
    """The estimated `animals` in a `year`, by draw of the rates and declared stage."""

    animals: Floats
    year: int | None
    notes: tuple[str, ...]


class SurvivalTrend(NamedTuple):
    """A trend in the `subject` that the years support, with its `p` value.

    `continued` makes the population in which it goes on, and the table of its slopes. It is called
    on demand.
    """

    p: float
    continued: Callable[[], tuple["PopulationModel", pd.DataFrame]]
    subject: str = "survival"


@dataclass(frozen=True, eq=False)
class PopulationModel:
    """Everything that a forecast is computed from. An adapter makes it from some evidence.

    Attributes
    ----------
    estimates, draws
        The sources of the vital rates: at their point estimates, and as draws unless all are exact.
    environment
        What makes one simulated year differ from the next.
    time
        The length of a step, and the years of the study.
    provenance
        Where the rates came from, and the notes on them.
    ensemble
        The models behind the rates, each with sources of its own.
    starting, of_males
        Estimate the animals at the end of the study, and make the model of the males, if the
        evidence can. They are called on demand.
    effects, counted_stages
        What always acts on the population, and the stages that crowd and seek mates, if not all.
    totals, females_only
        The mask of the substages in each named total, with "mature" among them; and whether the
        animals of the life cycle are females, and not both sexes.
    survival_trend
        Any trend that the evidence supports. The sources do not carry it on.
    counts
        The yearly counts, if the population is known from them alone.
    """

    # Counts alone give a `CountedPopulation`, which differs in these and in a few methods.
    has_vital_rates: ClassVar[bool] = True
    changeable_rates: ClassVar[tuple[str, ...]] = ("survival", "transition", "births")

    estimates: RateSources
    draws: RateSources | None
    environment: Environment
    time: Timeline
    provenance: Provenance
    ensemble: Ensemble = field(default_factory=Ensemble)
    starting: Callable[[], StartingNumbers] | None = None
    of_males: Callable[[], "PopulationModel"] | None = None
    effects: Effects = NO_EFFECTS
    counted_stages: Sequence[Any] = ()
    totals: Mapping[str, Floats] = field(default_factory=dict)
    females_only: bool = True
    survival_trend: SurvivalTrend | None = None
    counts: Counts | None = None

    @property
    def cycle(self) -> LifeCycle:
        return self.estimates.cycle

    @property
    def usually_hunted(self) -> tuple[str, ...]:
        """The stages that are hunted unless others are named."""
        return self.provenance.typed.hunted if self.provenance.typed else ()

    def settings_of_futures(
        self, initial: Any, offspring: str, parameter_draws: bool
    ) -> tuple[Any, str]:
        """The `initial` and the `offspring` that futures have, when a user gives these."""
        return initial, offspring

    def start_below_threshold(self, caution: Caution, is_estimated: bool) -> Caution:
        """The caution, if such a start makes sense. Otherwise it is raised as an error."""
        raise InputError(caution)

    @cached_property
    def starting_numbers(self) -> StartingNumbers:
        if self.starting is None:
            raise InputError('initial = "estimated" needs fitted histories. Give it as numbers.')
        return self.starting()

    @cached_property
    def stage_vectors(self) -> StageVectors:
        return StageVectors.of(self.mean_rates().projections()[0])

    @cached_property
    def before_changes(self) -> "PopulationModel":
        """The population before any change that starts in a given year. Its stable mix is the one
        that futures start from."""
        return replace(self, effects=Effects(each.before_its_years() for each in self.effects))

    @property
    def varies(self) -> bool:
        """Whether the rates differ between simulated years."""
        return self.environment.varies or self.effects.vary

    def series(
        self, draws: Ints | None, conditions: Conditions, effects: Effects | None = None
    ) -> RateSeries:
        """The rates through time, under the population's own effects or the `effects` given.
        `draws` are as in `series_of`."""
        series = series_of(self.estimates, self.draws, draws, conditions)
        return (self.effects if effects is None else effects).on_rates(series, draws, conditions)

    def notes_on_changes(
        self, draws: Ints | None, conditions: Conditions, effects: Effects
    ) -> list[Note]:
        """How often the changes among some effects have to be held at a limit."""
        if (changes := effects.find(Changes)) is None:
            return []
        series = self.series(draws, conditions, Effects(effects[: effects.index(changes)]))
        return list(changes.notes(series, draws, conditions))

    def draws_under(self, conditions: Conditions) -> int:
        """How many draws the rates have under some conditions, which is 0 if they are exact."""
        if isinstance(conditions, StudyYears) and self.time.years_are_exact:
            return 0
        return self.draws.count if self.draws else 0

    def mean_rates(self, draws: Ints | None = None) -> RateStack:
        """The rates under mean conditions, at the estimates or for some `draws`."""
        return self.series(draws, MeanConditions()).stack()

    def declared_rates(self, draws: Ints | None = None) -> RateStack:
        """`mean_rates`, summed back to the declared stages if the life cycle is expanded."""
        return declared_draws(self.series(draws, MeanConditions()))

    @property
    def counted(self) -> Floats:
        """The mask of the substages that make up N."""
        return stage_mask(self.cycle, self.counted_stages or self.cycle.declared.stages, "counted")

    @property
    def is_hunted(self) -> bool:
        hunting = self.effects.find(HuntingEffort)
        return hunting is not None and bool(hunting.shares.any())

    @property
    def is_changed(self) -> bool:
        """Whether lasting changes are part of the mean rates."""
        changes = self.effects.find(Changes)
        return changes is not None and changes.any_lasts

    @property
    def disturbances(self) -> list[str]:
        """What makes the mean rates differ from those that the sources give."""
        causes = {
            "your changes": self.is_changed,
            "hunting": self.is_hunted,
            "the supply of mates": self.effects.find(Males),
        }
        return [name for name, is_present in causes.items() if is_present]

    def rates_of_males(self, draws: Ints | None) -> RateSeries:
        """Their mean rates under their effects."""
        return self.effects.rates_of_males(draws, MeanConditions())

    def stable_sexes(self, draws: Ints | None) -> Floats:
        """The stable shares at mean rates, by draw, sex and substage. The females come first."""
        males = self.effects.find(Males)
        assert males is not None
        females = self.series(draws, MeanConditions(), self.effects.without(Males))
        return males.pairing.through(females, self.rates_of_males(draws), in_sequence=False)[1]

    def adult_sex_ratio(self, draws: Ints | None) -> Floats:
        """By draw, the males' share of the mature animals."""
        mature = self.stable_sexes(draws) @ self.totals[MATURE]
        return mature[:, 1] / mature.sum(axis=1)

    @property
    def totals_of_both_sexes(self) -> dict[str, Floats]:
        """`totals`; and if there are males, theirs too, with their substages after the females'."""
        if not self.effects.find(Males):
            return dict(self.totals)
        nobody = np.zeros(len(self.cycle.stages))
        totals = {name: np.append(mask, nobody) for name, mask in self.totals.items()}
        totals["males"] = np.append(nobody, nobody + 1)
        return totals | {MATURE_MALES: np.append(nobody, self.totals[MATURE])}

    @cached_property
    def sites(self) -> dict[str, Floats]:
        """The totals that are places, if there are several. A place has young from mothers of its
        own, holds no other place, and shares no stage with one."""
        into, parents = self.cycle.birth_table[self.cycle.own_births, :2].T
        breeding = {}
        for name, mask in self.totals.items():
            if name != MATURE and (mask[into] * mask[parents]).any():
                breeding[name] = mask
        smallest = {}
        for name, mask in breeding.items():
            if not any(
                (other <= mask).all() and other.sum() < mask.sum() for other in breeding.values()
            ):
                smallest[name] = mask
        are_apart = len(smallest) > 1 and np.sum(list(smallest.values()), axis=0).max() == 1
        return smallest if are_apart else {}

    def without(self, *kinds: type[Effect]) -> "PopulationModel":
        return replace(self, effects=self.effects.without(*kinds))

    def with_effect(self, effect: Effect) -> "PopulationModel":
        """The same with this effect in place of any of its class."""
        return replace(self, effects=self.effects.without(type(effect)).plus([effect]))

    def undisturbed(self) -> "PopulationModel":
        """The population at the rates that its sources give."""
        return replace(self, effects=NO_EFFECTS)

    def spread(self, animals: Floats, whole: bool) -> Floats:
        """Animals by declared stage, shared among the substages of each in their stable mix."""
        if not self.cycle.is_expanded:
            return animals
        stage_of = self.cycle.stage_of
        shared = animals[stage_of] * Summing(self.before_changes.mean_rates()).within[0]
        if whole:
            parts = (shared[stage_of == stage] for stage in range(len(animals)))
            return np.concatenate([rounded_keeping_total(part) for part in parts])
        return shared

    def of_member(self, member: Member) -> "PopulationModel":
        """The population under one of the models that are averaged."""
        ensemble = Ensemble((member,))
        alone = replace(self, estimates=member.estimates, draws=member.draws, ensemble=ensemble)
        if member.males and (males := self.effects.find(Males)):
            estimates, drawn = member.males
            return alone.with_effect(replace(males, estimates=estimates, drawn=drawn))
        return alone

    def with_trend(self) -> tuple["PopulationModel", pd.DataFrame]:
        """The population in which the `survival_trend` goes on, and the table of its slopes."""
        assert self.survival_trend is not None
        return self.survival_trend.continued()

    def with_draws(self, count: int) -> "PopulationModel":
        """Exact rates become `count` equal draws, so that an uncertain one can join them."""
        return self if self.draws else replace(self, draws=replace(self.estimates, count=count))

    def with_rates(self, rates: Mapping[RateKey, Replacement]) -> "PopulationModel":
        """The same with some single rates from other evidence, and with their rows."""
        estimates = {key: rate.estimate for key, rate in rates.items()}
        draws = {key: rate.draws for key, rate in rates.items()}
        changed = self.with_sources(
            partial(RateSources.replaced, others=estimates),
            partial(RateSources.replaced, others=draws),
        )
        return changed.with_rows({key: rate.origin for key, rate in rates.items()})

    def with_sources(self, of_estimates: SourceChange, of_draws: SourceChange) -> "PopulationModel":
        """The same with changed sources, for the whole and for each member."""
        members = tuple(
            member._replace(estimates=of_estimates(member.estimates), draws=of_draws(member.draws))
            for member in self.ensemble.members
        )
        return replace(
            self,
            estimates=of_estimates(self.estimates),
            draws=of_draws(self.draws) if self.draws else None,
            ensemble=self.ensemble._replace(members=members),
        )

    def with_environment(self, **changes: Any) -> "PopulationModel":
        return replace(self, environment=replace(self.environment, **changes))

    def with_provenance(self, **changes: Any) -> "PopulationModel":
        return replace(self, provenance=replace(self.provenance, **changes))

    def with_rows(self, rows: Mapping[RateKey, str]) -> "PopulationModel":
        """The same with other words on where some rates came from."""
        return self.with_provenance(rows={**self.provenance.rows, **rows})

    def with_notes(
        self, *notes: str, weather: Iterable[str] = (), first: Iterable[str] = ()
    ) -> "PopulationModel":
        """The same with more notes: after the others, on the `weather`, or `first` of all."""
        return self.with_provenance(
            notes=(*first, *self.provenance.notes, *notes),
            weather_notes=(*self.provenance.weather_notes, *weather),
        )
