"""Where numbers settle at mean rates, under any limits: found by following expected numbers.

`persistence.py` has the algebra for the case in which numbers only scale the births.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.display import Plotted, Shown
from estim.forecast.effects.actions import HuntingEffort
from estim.forecast.effects.density import Ceiling, Crowding, MateShortage
from estim.forecast.effects.effect import Limit
from estim.forecast.effects.fitted_density import FittedDensity
from estim.forecast.effects.males import Males
from estim.forecast.effects.ordered import NO_EFFECTS, Effects
from estim.forecast.effects.stepping import Course, follow_animals, rates_among
from estim.forecast.environment.conditions import MeanConditions
from estim.forecast.population import PopulationModel
from estim.forecast.simulator import Simulator
from estim.inference.estimates import Quantity, first_and_rest, quantity_table, wide
from estim.lifecycle import masked_stages
from estim.matrix.density import DYNAMICS, IN_WORDS, Dynamics, Feedback, chances_of, hunted
from estim.matrix.growth import growth_of_runs
from estim.matrix.harvest import SteadyYield, Yields
from estim.messages import InputError, percentage
from estim.notes import Caution, Note, Phrase, Stages
from estim.vital_rates import RateSeries, RateStack

# Numbers are followed for up to so many rounds of so many steps.
_ROUNDS, _STEPS = 12, 100
# They have collapsed, or have no limit, beyond this factor of the size at which the limits act.
_FAR = 1e4
_POINTS, _MOST_NUMBERS = 25, 20_000_000
MIMICS = Note(
    "density_can_be_mimicked",
    "Error in the counts, or a trend that numbers and rates merely share, can mimic an effect of "
    "density. The futures take the counts to be the animals of the counted stages.",
)


class Settled(NamedTuple):
    """By run: the `Dynamics`, and the mean females by substage, which are 0 after a collapse and
    infinite without a limit."""

    dynamics: Ints
    animals: Floats


def settle(population: PopulationModel, effects: Effects, draws: Ints | None, runs: int) -> Settled:
    """Follow expected numbers at mean rates, from the size at which the limits act."""
    stages, scale = len(population.cycle.stages), typical_size(population)
    course = _mean_course(population, draws, runs)
    animals = scale * _for_each_counted(population)
    for _ in range(_ROUNDS):
        path = follow_animals(course, animals, _STEPS, effects)
        animals, sizes = path[:, -1], path[..., :stages].sum(axis=2)
        is_far = (sizes[:, -1] < scale / _FAR) | (sizes[:, -1] > scale * _FAR)
        swing = np.ptp(sizes[:, _STEPS // 2 :], axis=1) / sizes[:, -1].clip(min=1e-300)
        if (is_far | (swing < 1e-6)).all():
            break
    steps = np.diff(sizes[:, _STEPS // 2 :], axis=1)
    rises, falls = (steps > 0).all(axis=1), (steps < 0).all(axis=1)
    dynamics = np.full(runs, Dynamics.STABLE.value)
    dynamics[(swing > 0.01) & ~rises & ~falls] = Dynamics.CYCLES
    dynamics[(sizes[:, -1] < scale / _FAR) | (falls & (swing > 0.01))] = Dynamics.COLLAPSE
    dynamics[(sizes[:, -1] > scale * _FAR) | (rises & (swing > 0.01))] = Dynamics.GROWTH
    mean = np.where((dynamics == Dynamics.CYCLES)[:, None], path.mean(axis=1), animals)[:, :stages]
    mean[dynamics == Dynamics.COLLAPSE], mean[dynamics == Dynamics.GROWTH] = 0, np.inf
    return Settled(dynamics, mean)


def typical_size(population: PopulationModel) -> float:
    """A number of counted animals about which the limits do their work."""
    effects, sizes = population.effects, []
    if crowding := effects.find(Crowding):
        sizes.append(crowding.capacity.estimate)
    if ceiling := effects.find(Ceiling):
        sizes.append(sum(limit.estimate for limit in ceiling.limits))
    if density := effects.find(FittedDensity):
        sizes.append(density.fitted[1])
    if mating := effects.find(MateShortage):
        sizes = sizes or [100 / mating.males.estimate]
    return min(sizes)


def growth_when_rare(simulator: Simulator) -> tuple[Quantity, float]:
    """λ with next to no animals but with mates for all, and the chance that it is below 1."""
    effects = simulator.population.effects.without(MateShortage)
    draws = np.arange(simulator.draws_under(effects.of_long_run))
    growth = simulator.once(
        "when rare", lambda: growth_of_runs(rates_at_size(simulator.population, effects, 0, draws))
    )
    return first_and_rest(growth), float((growth[1:] < 1).mean()) if len(draws) else math.nan


def rates_at_size(
    population: PopulationModel, effects: Effects, size: float, draws: Ints
) -> RateSeries:
    """The mean rates with so many counted animals in the stable mix: at the estimates in the first
    run, and then for each of the `draws`."""
    animals, parts = size * _for_each_counted(population), []
    for numbers in (None, draws) if len(draws) else (None,):
        runs = 1 if numbers is None else len(numbers)
        course = _mean_course(population, numbers, runs)
        parts.append(rates_among(course, np.tile(animals, (runs, 1)), effects))
    return parts[0].then(parts[1]) if len(draws) else parts[0]


def _mean_course(population: PopulationModel, draws: Ints | None, runs: int) -> Course:
    rates = population.series(draws, MeanConditions(), NO_EFFECTS)
    return Course(rates.take(np.arange(runs) % len(rates.survival)), draws, MeanConditions())


def _for_each_counted(population: PopulationModel) -> Floats:
    """The stable structure, scaled to one counted animal. No stage is quite empty."""
    structure = population.stage_vectors.structure
    structure = structure + 1e-3 * structure.mean()
    return structure / (structure @ population.counted)


def _sum(animals: Floats, mask: Floats) -> Floats:
    return animals[:, mask > 0].sum(axis=1)


class Equilibrium(Shown, Plotted):
    """The result of `equilibrium`, at mean rates and without chance. `table` and `plot` give λ
    along the number of counted animals, before any ceiling.

    Attributes
    ----------
    growth_when_rare
        λ with next to no crowding, and every female mated.
    size, totals
        The counted animals at which numbers settle, or about which they cycle; and a table of the
        same for all the animals and for each named total.
    dynamics, chances
        collapse, growth, stable or cycles; and the share of the draws with each.
    """

    drawn_by = "structure.equilibrium"

    def __init__(self, simulator: Simulator) -> None:
        self.population = population = simulator.population
        effects = population.effects
        if not effects.density_dependent:
            raise InputError(
                "Nothing limits these numbers. Add a ceiling, regulation, or density in a formula."
            )
        self._draws = draws = np.arange(simulator.draws_under(effects))
        self.growth_when_rare = growth_when_rare(simulator)[0]
        parts = [settle(population, effects, None, 1)]
        if len(draws):
            parts.append(settle(population, effects, draws, len(draws)))
        kinds, self._animals = (np.concatenate(part) for part in zip(*parts, strict=True))
        self.dynamics, self.chances = DYNAMICS[kinds[0]], chances_of(kinds[1:])
        self.size = self._of(population.counted)
        self.notes = tuple(self._notes())

    @property
    def totals(self) -> pd.DataFrame:
        masks = {"all": np.ones(self._animals.shape[1]), **self.population.totals}
        table = quantity_table({name: self._of(mask) for name, mask in masks.items()})
        return table.rename(columns={"quantity": "total"})

    @cached_property
    def table(self) -> pd.DataFrame:
        population = self.population
        top = 1.5 * max(typical_size(population), np.nan_to_num(self.size.estimate))
        sizes = np.linspace(top / 200, top, _POINTS)
        rates = (rates_at_size(population, population.effects, n, self._draws[:400]) for n in sizes)
        growth = np.array([growth_of_runs(each) for each in rates]).T
        draws = growth[1:] if len(growth) > 1 else None
        return pd.DataFrame({"size": sizes, **wide("lambda", growth[0], draws)})

    def summary(self) -> pd.DataFrame:
        """The growth when rare, and the equilibrium."""
        return quantity_table({"growth_when_rare": self.growth_when_rare, "equilibrium": self.size})

    def headline(self) -> str:
        population = self.population
        words = "settles" if self.dynamics == "stable" else IN_WORDS[self.dynamics]
        text: str = f"At mean rates the population {words}"
        if not self.size.reason:
            text += f" {'about' if self.dynamics == 'cycles' else 'at'} {self.size.text(0)} animals"
            if not population.counted.all():
                stages = Stages(masked_stages(population.cycle, population.counted), "stage")
                everyone = self._of(np.ones(len(population.counted))).estimate
                text += Phrase(" in {stages}, and {all:,.0f} in all", stages=stages, all=everyone)
        for kind, fate in (
            ("collapse", "it cannot persist"),
            ("growth", "nothing stops its growth"),
        ):
            if self.chances.get(kind, 0) >= 0.005:
                text += f". The chance that {fate} is {percentage(self.chances[kind])}"
        return text

    def _of(self, mask: Floats) -> Quantity:
        if self.dynamics in ("collapse", "growth"):
            return Quantity(math.nan, reason=f"The population {IN_WORDS[self.dynamics]}.")
        sizes = _sum(self._animals, mask)
        is_exact = np.allclose(sizes, sizes[0], rtol=1e-5)  # as under an exact ceiling
        return first_and_rest(sizes[:1] if is_exact else sizes)

    def _notes(self) -> Iterator[Note]:
        population = self.population
        if population.varies:
            words = "These figures hold at mean rates. Only the simulated futures vary by year."
            yield Note("sizes_at_mean_rates", words)
        if density := population.effects.find(FittedDensity):
            least, most = density.fitted
            words = (
                "The fits saw counts from {least:,.0f} to {most:,.0f}, so {what} is extrapolated."
            )
            kind, what = Note, "the growth when rare"
            if not (self.size.reason or least / 1.2 <= self.size.estimate <= 1.2 * most):
                kind, what = Caution, "the equilibrium"
            yield kind("extrapolated_density", words, least=least, most=most, what=what)
            yield MIMICS


class SettledYields(Yields):
    """`Yields` under any limits. The equilibria are settled at some efforts, and interpolated.

    The first row is at the estimates, and up to so many `draws` follow. `rates` are those when
    rare, before the effort. `elsewhere` is hunting that goes on beside it, by default the
    population's.
    """

    def __init__(
        self, simulator: Simulator, pattern: Floats, draws: int, elsewhere: Floats | None = None
    ) -> None:
        population = simulator.population
        if elsewhere is None:
            hunting = population.effects.find(HuntingEffort)
            elsewhere = hunting.shares if hunting else 0 * pattern
        if males := population.effects.find(Males):
            lasting = tuple(each for each in males.own if each not in males.transfers_and_quota)
            population = population.with_effect(replace(males, own=lasting))
        unhunted = population.effects.without(HuntingEffort)
        effects = unhunted.of_long_run.plus(unhunted.only(Limit))
        affordable = _MOST_NUMBERS // (_POINTS * _STEPS * len(pattern))
        numbers = np.arange(min(simulator.draws_under(effects), draws, max(affordable, 20)))
        rare = rates_at_size(population, effects.without(MateShortage), 0, numbers).stack()
        self.rates: RateStack = hunted(rare, elsewhere)
        self.feedback = Feedback.absent(population.counted, len(rare))
        super().__init__(self.rates, self.feedback, pattern)

        # By row and effort: the equilibrium, and the animals that an effort of 1 would take.
        efforts = self.limit[:, None] * np.linspace(0, 1 - 1e-3, _POINTS)
        parts = []
        for rows, of_rows in ((slice(1), None), (slice(1, None), numbers.repeat(_POINTS))):
            if (own := efforts[rows].reshape(-1, 1, 1)).size:
                hunting = HuntingEffort(elsewhere + own * pattern, pattern)
                parts.append(settle(population, effects.plus([hunting]), of_rows, len(own)).animals)
        animals = np.vstack(parts).clip(max=1e100)
        self._sizes = _sum(animals, population.counted).reshape(efforts.shape)
        self._exposed = (animals @ pattern).reshape(efforts.shape)
        self.is_regulated = bool(self._sizes[0, 0] < 1e100)

    def at(self, effort: Floats) -> SteadyYield:
        place = effort / self.limit.clip(min=1e-300) / (1 - 1e-3) * (_POINTS - 1)
        below, rows = place.clip(0, _POINTS - 2).astype(int), np.arange(len(effort))
        beyond = (effort > self.critical) & (effort > 0)

        def between(table: Floats) -> Floats:
            low, high = table[rows, below], table[rows, below + 1]
            values = low + (place - below).clip(max=1) * (high - low)
            return np.where(beyond, 0, np.where(np.maximum(low, high) > 1e90, np.inf, values))

        with np.errstate(invalid="ignore"):
            taken = np.where(effort > 0, np.minimum(effort, self.limit) * between(self._exposed), 0)
        return SteadyYield(np.zeros(len(effort)), between(self._sizes), taken)
