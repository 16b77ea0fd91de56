"""Lists of effects: the order in which they act, how they are read, and how they are applied."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from estim.arrays import Floats, Ints
from estim.forecast.effects.actions import Harvest, HuntingEffort, Releases, Removals
from estim.forecast.effects.bad_years import Catastrophes, Variation
from estim.forecast.effects.changes import Changes
from estim.forecast.effects.density import Crowding, Habitat, MateShortage
from estim.forecast.effects.effect import Effect, Kind, Scope, Step, find
from estim.forecast.effects.rain import FutureRain, RainChange
from estim.forecast.environment.conditions import Conditions, RainOutlook
from estim.forecast.environment.shocks import Shocks
from estim.matrix.animals import MOST_ANIMALS, animals_after_step
from estim.vital_rates import RateSeries

# Effects act in this order, however their lists were put together. So a catastrophe strikes the
# animals that hunters have left, and a quota can be taken from those just released.
ORDER: tuple[type[Effect], ...] = (
    FutureRain,
    RainChange,
    Variation,
    Changes,
    HuntingEffort,
    Catastrophes,
    Habitat,
    MateShortage,
    Crowding,
    Releases,
    Removals,
    Harvest,
)


def effect_keys() -> list[str]:
    """The keys that can be given to any future, and to any scenario."""
    return [key for kind in ORDER for key in kind.keys]


class Effects(tuple[Effect, ...]):
    """Effects in the `ORDER` in which they act. Those of one class keep the order given."""

    def __new__(cls, effects: Iterable[Effect | None] = ()) -> Self:
        present = (effect for effect in effects if effect is not None)
        return super().__new__(cls, sorted(present, key=lambda each: ORDER.index(type(each))))

    def plus(self, others: Iterable[Effect | None]) -> "Effects":
        return Effects((*self, *others))

    def without(self, *kinds: type[Effect]) -> "Effects":
        return Effects(effect for effect in self if not isinstance(effect, kinds))

    def only(self, *kinds: type[Effect]) -> "Effects":
        return Effects(effect for effect in self if isinstance(effect, kinds))

    def with_keys(self, given: Mapping[str, Any], scope: Scope) -> "Effects":
        """These effects, with those that a user `given` in place of any of the same class."""
        effects = self
        for kind in ORDER:
            if own := {key: value for key, value in given.items() if key in kind.keys}:
                effect = kind.checked(own, scope._replace(baseline=effects))
                effects = effects.without(kind).plus([effect])
        return effects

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

    def on_rates(
        self, series: RateSeries, draws: Ints | None, conditions: Conditions
    ) -> RateSeries:
        for effect in self:
            series = effect.on_rates(series, draws, conditions)
        return series

    @property
    def of_rain(self) -> "Effects":
        """Lists that agree in these have the same rates from their sources."""
        return self.only(FutureRain, RainChange)

    @property
    def of_long_run(self) -> "Effects":
        """Those that bear on log λs."""
        return self.only(*ORDER[: ORDER.index(Habitat)])


NO_EFFECTS = Effects()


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
    `draws` and `shocks` as in `Step`. The series has already been through `on_rates`. The
    result is shaped (run, occasion, stage), and its first occasion is the initial one.
    """
    runs, steps, stages = series.survival.shape
    counts = np.empty((steps + 1, stages, runs)).swapaxes(1, 2)  # Runs lie side by side in memory.
    counts[0] = initial
    # Effects have a stream of their own, so that they leave the animals' luck as it is.
    chance = None if offspring == "expected" else np.random.default_rng(rng.integers(1 << 62))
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
