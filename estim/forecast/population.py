"""What is being forecast: the sources of the vital rates, their environment, and what acts on them.

A population model holds no random numbers of a simulation. The `Simulator` runs it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints, rounded_keeping_total
from estim.forecast.environment.conditions import Conditions, MeanConditions, Weather
from estim.forecast.environment.weather import Environment
from estim.forecast.management.pressures import Pressures
from estim.forecast.sources import RateSources
from estim.lifecycle import LifeCycle
from estim.matrix.stochastic import StageVectors
from estim.matrix.summing import Summing, by_declared_stage
from estim.messages import InputError
from estim.vital_rates import RateSeries, RateStack, TypedRates, VitalRates

if TYPE_CHECKING:
    from estim.adapters.fitted.models import ProjectedModel


class Member(NamedTuple):
    """One of the models that are averaged."""

    name: str
    weight: float
    estimates: RateSources
    draws: RateSources


class StartingNumbers(NamedTuple):
    """The estimated `animals` in a `year`, by draw of the rates and declared stage."""

    animals: Floats
    year: int | None
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class PopulationModel:
    """The vital rates at their `estimates`, and as `draws` unless they are exact.

    Attributes
    ----------
    origin, notes, weather_notes
        Where the rates came from, what to know of them, and what to know of the simulated years.
    members, member_of_draw
        The models that are averaged, and the one that each draw comes from. The latter is None if
        each draw is itself an average, as in a bootstrap.
    years
        The study years or given matrices, each with the names of the rates that it lacks.
    year_effects
        The SD between years of each logit that has random years.
    fitted_rain, rain_is_limited
        The range of rain that the models saw, if any uses it, and whether simulated rain is held
        within it.
    lineage
        Population models with the same lineage have the same draws of the coefficients.
    typed, best_model
        The rates as they were given, or the best of the fits, if the rates are of those kinds.
    typed_rates
        The single rates that were typed by stage, alone or beside fits.
    fitted_sources, joint_sources
        By rate, state and destination, the source of any that is neither typed nor plainly fitted;
        and of any that an integrated model gives in place of another.
    starting
        Estimates the animals at the end of the study, if the rates are fitted.
    """

    estimates: RateSources
    draws: RateSources | None
    environment: Environment
    pressures: Pressures
    origin: str
    notes: tuple[str, ...]
    weather_notes: tuple[str, ...] = ()
    time_unit: str = "time step"
    uncertainty: str = "normal"
    members: tuple[Member, ...] = ()
    member_of_draw: Ints | None = None
    years: Mapping[Any, Sequence[str]] = field(default_factory=dict)
    year_effects: pd.DataFrame | None = None
    last_year: int | None = None
    fitted_rain: tuple[float, float] | None = None
    rain_is_limited: bool = False
    lineage: tuple[Any, ...] = ()
    typed: VitalRates | None = None
    typed_rates: TypedRates | None = None
    fitted_sources: Mapping[tuple[str, str, str | None], str] = field(default_factory=dict)
    joint_sources: Mapping[tuple[str, str, str | None], str] = field(default_factory=dict)
    best_model: "ProjectedModel | None" = None
    starting: Callable[[], StartingNumbers] | None = None

    @property
    def cycle(self) -> LifeCycle:
        return self.estimates.cycle

    @property
    def step_years(self) -> float | None:
        if self.typed:
            return self.typed.step_years
        return {"year": 1.0, "month": 1 / 12}.get(self.time_unit)

    @property
    def step(self) -> float:
        """The length of a step in years, or 1 if that is not known."""
        return self.step_years or 1.0

    @property
    def calendar_unit(self) -> str:
        """What spans and quotas are counted in: years, if the length of a step is known."""
        return "year" if self.step_years else self.time_unit

    @property
    def step_notes(self) -> tuple[str, ...]:
        """A reminder of the unit of some figures, if a typed step is not one year long."""
        if not self.typed or self.step == 1:
            return ()
        return (f"Generation time and life expectancy are in {self.time_unit}s, not in years.",)

    @property
    def rain_never_varied(self) -> bool:
        """Whether the study saw one amount of rain only, so that its effect has no estimate."""
        return self.fitted_rain is not None and self.fitted_rain[0] == self.fitted_rain[1]

    def is_extrapolated(self, mm: Floats) -> Bools:
        """Whether each amount of rain lies beyond those that the models saw."""
        least, most = self.fitted_rain or (0, np.inf)
        return (mm < least) | (mm > most)

    @cached_property
    def starting_numbers(self) -> StartingNumbers:
        if self.starting is None:
            raise InputError('initial = "estimated" needs fitted histories. Give it as numbers.')
        return self.starting()

    @cached_property
    def stage_vectors(self) -> StageVectors:
        return StageVectors.of(self.mean_rates().projections()[0])

    def series(
        self, sources: RateSources, draws: Ints, conditions: Conditions, hunted: bool = True
    ) -> RateSeries:
        """The rates through time, with each year's lognormal variation and then hunting."""
        series = sources.series(draws, conditions)
        survival, daughters = series.survival, series.daughters
        if isinstance(conditions, Weather) and conditions.factors is not None:
            of_births, of_infants, of_others = np.split(conditions.factors, 3, axis=-1)
            is_infant = np.isin(self.cycle.stage_of, self.cycle.declared.birth_table[:, 0])
            varied = survival * np.where(is_infant, of_infants, of_others)
            survival, daughters = np.minimum(varied, np.maximum(survival, 1)), daughters * of_births
        if hunted and self.pressures.hunting.any():
            survival = (survival - self.pressures.hunting).clip(min=0)
        return series._replace(survival=survival, daughters=daughters)

    def mean_rates(self, draws: Ints | None = None, hunted: bool = True) -> RateStack:
        """The rates under mean conditions, at the estimates or for some `draws`. Numbers beyond the
        last draw go round again, and exact rates are their own draws."""
        if draws is None:
            sources, draws = self.estimates, np.zeros(1, dtype=np.int64)
        else:
            sources = self.draws or self.estimates
        return self.series(sources, draws % sources.count, MeanConditions(), hunted).stack()

    def declared_rates(self, draws: Ints | None = None, hunted: bool = True) -> RateStack:
        """`mean_rates`, summed back to the declared stages if the life cycle is expanded."""
        return by_declared_stage(self.mean_rates(draws, hunted))

    def spread(self, animals: Floats, whole: bool) -> Floats:
        """Animals by declared stage, shared among the substages of each in their stable mix."""
        if not self.cycle.is_expanded:
            return animals
        stage_of = self.cycle.stage_of
        shared = animals[stage_of] * Summing(self.mean_rates()).within[0]
        if whole:
            parts = (shared[stage_of == stage] for stage in range(len(animals)))
            return np.concatenate([rounded_keeping_total(part) for part in parts])
        return shared

    def mean_draws(self) -> RateStack | None:
        """Every draw of the rates under mean conditions."""
        return self.mean_rates(np.arange(self.draws.count)) if self.draws else None

    def member_of(self, draws: Ints) -> Ints:
        if self.member_of_draw is None:
            return np.zeros_like(draws)
        return self.member_of_draw[draws % len(self.member_of_draw)]

    def with_sources(self, change: Callable[[RateSources, bool], RateSources]) -> "PopulationModel":
        """The same with other sources, for the whole and for each member. `change` takes some
        sources, and whether they are draws."""
        members = tuple(
            each._replace(estimates=change(each.estimates, False), draws=change(each.draws, True))
            for each in self.members
        )
        estimates, draws = change(self.estimates, False), self.draws and change(self.draws, True)
        return replace(self, estimates=estimates, draws=draws, members=members)

    def with_draws(self, count: int) -> "PopulationModel":
        """Exact rates become `count` equal draws, so that an uncertain one can join them."""
        return self if self.draws else replace(self, draws=replace(self.estimates, count=count))

    def of_member(self, member: Member) -> "PopulationModel":
        alone = replace(self, members=(member,), member_of_draw=None)
        return replace(alone, estimates=member.estimates, draws=member.draws)
