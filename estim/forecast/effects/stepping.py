"""Following animals from step to step, under a list of effects.

In each step:

1. any `FittedDensity` moves the rates that the sources gave, and `on_rates` follows;
2. `before_step` acts on those rates, and with `Males` the births are scaled by the sex ratio;
3. the animals survive, move and breed;
4. `after_step` acts on each sex, and then the `Ceiling` and `Males` on both.
"""

from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints
from estim.forecast.effects.density import Ceiling
from estim.forecast.effects.effect import Step
from estim.forecast.effects.fitted_density import FittedDensity
from estim.forecast.effects.males import Males
from estim.forecast.effects.ordered import Effects
from estim.forecast.environment.conditions import Conditions, MeanConditions, Weather, shocks_of
from estim.matrix.animals import MOST_ANIMALS, Routes, animals_after_step
from estim.vital_rates import RateSeries


class Course(NamedTuple):
    """What some runs meet: the `rates` as the sources give them, for some `draws` or None for the
    estimates, under some `conditions`."""

    rates: RateSeries
    draws: Ints | None
    conditions: Conditions


class _Sex:
    """The rates of the females, or of the males, step by step under their effects."""

    def __init__(self, course: Course, effects: Effects) -> None:
        self._rates, self._draws, self._conditions = course
        self.effects = effects.without(Males, Ceiling)
        density = effects.find(FittedDensity)
        self._response = density.response(self._draws) if density else None
        if self._response is None:  # Then the effects can act on all the steps at once.
            self._rates = self.effects.on_rates(*course)

    def step(self, so_far: Floats, chance: np.random.Generator | None) -> Step:
        """The step that follows the females `so_far`, which are by occasion, run and stage."""
        number, conditions = len(so_far) - 1, self._conditions
        window = slice(number, number + 1) if self._rates.survival.shape[1] > 1 else slice(1)
        rates = self._rates.steps(window)
        if self._response:
            if isinstance(conditions, Weather):
                conditions = conditions._replace(window=window)
            rates = self._response.applied(rates, so_far)
            rates = self.effects.on_rates(rates, self._draws, conditions)
        animals, shocks = so_far[-1], shocks_of(conditions)
        survival, moves, daughters = (rate[:, 0] for rate in rates[1:])
        step = Step(number, animals, survival, moves, daughters, self._draws, shocks, chance)
        for effect in self.effects:
            step = effect.before_step(step)
        return step


def _sexes(course: Course, effects: Effects) -> list[_Sex]:
    sexes = [_Sex(course, effects)]
    if males := effects.find(Males):
        rates = males.series(course.draws, course.conditions)
        if len(rates.survival) < len(course.rates.survival):
            rates = rates.take(np.zeros(len(course.rates.survival), dtype=np.int64))
        sexes.append(_Sex(course._replace(rates=rates), effects.of_males))
    return sexes


def follow_animals(
    course: Course,
    initial: Floats,
    steps: int,
    effects: Effects,
    offspring: str = "expected",
    rng: np.random.Generator | None = None,
) -> Floats:
    """Project the `initial` animals, which are by stage, or by run and stage.

    `offspring` is as in `animals_after_step`. The result is shaped (run, occasion, stage), and its
    first occasion is the initial one. With males it has twice the stages: theirs follow those of
    the females, and may do so in `initial` too. Rates of one step serve for every step.
    """
    runs, _, stages = course.rates.survival.shape
    sexes, males = _sexes(course, effects), effects.find(Males)
    of_both = effects.only(Males, Ceiling)
    routes = Routes.of(course.rates.life_cycle, with_males=males is not None)
    # Effects have a stream of their own, so that they leave the animals' luck as it is.
    chance = None
    if rng is not None and offspring != "expected":
        chance = np.random.default_rng(rng.integers(1 << 62))
    counts = np.empty((steps + 1, len(sexes) * stages, runs)).swapaxes(1, 2)  # Runs lie together.
    counts[0, :, : initial.shape[-1]] = initial
    if males and initial.shape[-1] == stages:
        counts[0, :, stages:] = males.initial(counts[0, :, :stages], whole=chance is not None)
    for number in range(steps):
        now = counts[number]
        each = [sex.step(counts[: number + 1, :, :stages], chance) for sex in sexes]
        survival, moves, daughters = each[0].survival, each[0].moves, each[0].daughters
        if males:
            survival = np.concatenate([survival.T, each[1].survival.T]).T
            moves = np.concatenate([moves.T, each[1].moves.T]).T
            daughters = daughters * males.pairing.factors(now[:, :stages], now[:, stages:])
            daughters = np.concatenate([daughters.T, daughters.T]).T
        animals = animals_after_step(routes, now, survival, moves, daughters, offspring, rng)
        for first, sex, step in zip((0, stages), sexes, each, strict=False):
            own = animals[:, first : first + stages]
            for effect in sex.effects:
                own[:] = effect.after_step(own, step)
        for effect in reversed(of_both):
            animals = effect.after_step(animals, each[0])
        np.minimum(animals, MOST_ANIMALS, out=counts[number + 1])
    return counts.swapaxes(0, 1)


def rates_among(course: Course, animals: Floats, effects: Effects) -> RateSeries:
    """The mean rates of one step among some females, which are by run and stage. Any males are at
    the sex ratio that those rates lead to."""
    cycle, by_sex = course.rates.life_cycle, []
    for sex in _sexes(course, effects):
        step = sex.step(animals[None], None)
        rates = step.survival, step.moves, step.daughters
        by_sex.append(RateSeries(cycle, *(rate[:, None] for rate in rates)))
    males = effects.find(Males)
    return males.paired(by_sex[0], by_sex[1], MeanConditions()) if males else by_sex[0]
