"""Lists of effects: the order in which they act, how they are read, and how they are applied."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from estim.arrays import Floats, Ints
from estim.forecast.effects.actions import Harvest, HuntingEffort, Releases, Removals
from estim.forecast.effects.bad_years import Catastrophe, RainChange, Variation
from estim.forecast.effects.density import Crowding, Habitat, MateShortage
from estim.forecast.effects.effect import Effect, Kind, Scope, Step, find
from estim.forecast.environment.conditions import RainOutlook
from estim.forecast.environment.shocks import Shocks
from estim.matrix.animals import MOST_ANIMALS, animals_after_step
from estim.messages import check_keys
from estim.vital_rates import RateSeries

# Effects act in this order, however their lists were put together. So a catastrophe strikes the
# animals that hunters have left, and a quota can be taken from those just released.
ORDER: tuple[type[Effect], ...] = (
    RainChange,
    Variation,
    HuntingEffort,
    Catastrophe,
    Habitat,
    MateShortage,
    Crowding,
    Releases,
    Removals,
    Harvest,
)
# Those that are arguments of any future, in the order of a headline; and those of a scenario.
ACTIONS: tuple[type[Effect], ...] = (Harvest, Releases, Removals, Habitat)
CHANGES: tuple[type[Effect], ...] = (RainChange, Catastrophe)


class Effects(tuple[Effect, ...]):
    """Effects in the `ORDER` in which they act. Those of one class keep the order given."""

    def __new__(cls, effects: Iterable[Effect | None] = ()) -> Self:
        present = (effect for effect in effects if effect is not None)
        return super().__new__(cls, sorted(present, key=lambda each: ORDER.index(type(each))))

    def plus(self, others: Iterable[Effect | None]) -> "Effects":
        return Effects((*self, *others))

    def without(self, kind: type[Effect]) -> "Effects":
        return Effects(effect for effect in self if not isinstance(effect, kind))

    def find(self, kind: type[Kind]) -> Kind | None:
        return find(kind, self)

    @property
    def density_dependent(self) -> bool:
        return any(effect.is_density_dependent for effect in self)

    @property
    def need_numbers(self) -> bool:
        return any(effect.needs_numbers for effect in self)

    @property
    def uncertain(self) -> bool:
        return any(effect.is_uncertain for effect in self)

    @property
    def vary(self) -> bool:
        return any(effect.varies for effect in self)

    @property
    def stationary(self) -> bool:
        return all(effect.is_stationary for effect in self)

    def on_rain(self, outlook: RainOutlook, shocks: Shocks) -> RainOutlook:
        for effect in self:
            outlook = effect.on_rain(outlook, shocks)
        return outlook

    def on_rates(self, series: RateSeries, draws: Ints | None, shocks: Shocks | None) -> RateSeries:
        for effect in self:
            series = effect.on_rates(series, draws, shocks)
        return series


NO_EFFECTS = Effects()


def checked_effects(
    given: Mapping[str, Any], kinds: Sequence[type[Effect]], scope: Scope
) -> tuple[Effect, ...]:
    """The effects that a user gave by their keys, in the order of `kinds`."""
    check_keys(given, [key for kind in kinds for key in kind.keys], scope.place or "A future")
    effects = []
    for kind in kinds:
        own = {key: value for key, value in given.items() if key in kind.keys}
        if own and (effect := kind.checked(own, scope)):
            effects.append(effect)
    return tuple(effects)


def follow_animals(
    series: RateSeries,
    initial: Floats,
    offspring: str,
    rng: np.random.Generator,
    effects: Effects = NO_EFFECTS,
    draws: Ints | None = None,
    shocks: Shocks | None = None,
) -> Floats:
    """Project the `initial` animals through a series of rates, with the effects of each step.

    `initial` is by stage, or by run and stage. `offspring` is as in `animals_after_step`, and
    `draws` and `shocks` as in `Effect.on_rates`, which the series has already been through. The
    result is shaped (run, occasion, stage), and its first occasion is the initial one.
    """
    runs, steps, stages = series.survival.shape
    counts = np.empty((steps + 1, stages, runs)).swapaxes(1, 2)  # Runs lie side by side in memory.
    counts[0] = initial
    chance = None if offspring == "expected" else rng
    for number in range(steps):
        rates = series.survival[:, number], series.moves[:, number], series.daughters[:, number]
        step = Step(number, counts[number], *rates, draws, shocks, chance)
        for effect in effects:
            step = effect.before_step(step)
        rates = step.survival, step.moves, step.daughters
        animals = animals_after_step(series.life_cycle, step.animals, *rates, offspring, rng)
        for effect in effects:
            animals = effect.after_step(animals, step)
        np.minimum(animals, MOST_ANIMALS, out=counts[number + 1])
    return counts.swapaxes(0, 1)
