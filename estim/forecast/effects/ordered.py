"""Lists of effects: the order in which they act, how they are read, and what they do to rates."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

from estim.arrays import Ints
from estim.forecast.effects.actions import Harvest, HuntingEffort, Releases, Removals
from estim.forecast.effects.bad_years import Catastrophes, Variation
from estim.forecast.effects.changes import Changes
from estim.forecast.effects.density import Ceiling, Crowding, Habitat, MateShortage
from estim.forecast.effects.effect import Effect, Kind, Limit, Scope, find, with_keys
from estim.forecast.effects.fitted_density import FittedDensity
from estim.forecast.effects.males import Males
from estim.forecast.effects.rain import FutureRain, RainChange
from estim.forecast.environment.conditions import Conditions, RainOutlook
from estim.forecast.environment.shocks import Shocks
from estim.vital_rates import RateSeries

# Effects act in this order, however their lists were put together. So a catastrophe strikes the
# animals that hunters have left, and a quota can be taken from those just released. Those from
# `Males` to `Ceiling` have places of their own in a step: see `stepping.py`.
ORDER: tuple[type[Effect], ...] = (
    FutureRain,
    RainChange,
    Variation,
    Changes,
    HuntingEffort,
    Catastrophes,
    Males,
    FittedDensity,
    Ceiling,
    Habitat,
    MateShortage,
    Crowding,
    Releases,
    Removals,
    Harvest,
)


def effect_keys() -> list[str]:
    """The keys that can be given to any future, and to any scenario."""
    return list(dict.fromkeys(key for kind in ORDER for key in kind.keys))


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
        return Effects(with_keys(self, ORDER, given, scope))

    def find(self, kind: type[Kind]) -> Kind | None:
        return find(kind, self)

    @property
    def density_dependent(self) -> bool:
        return self.find(Limit) is not None

    @property
    def need_iteration(self) -> bool:
        """Whether numbers act in a way that the algebra of equilibria does not cover."""
        limits = [effect for effect in self if isinstance(effect, Limit)]
        return bool(limits and (self.find(Males) or not all(each.scales_births for each in limits)))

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
        given = series
        for effect in self:
            series = effect.on_rates(series, draws, conditions)
        series = series.with_immigration_of(given)
        if males := self.find(Males):
            return males.paired(series, self.rates_of_males(draws, conditions), conditions)
        return series

    def rates_of_males(self, draws: Ints | None, conditions: Conditions) -> RateSeries:
        """Those of the `Males` among these effects, under the ones that reach them."""
        males = self.find(Males)
        assert males is not None
        return self.of_males.on_rates(males.series(draws, conditions), draws, conditions)

    @property
    def of_males(self) -> "Effects":
        """Those that act on the rates or the number of any males."""
        shared = self.only(Variation, Changes, Catastrophes, Habitat, Crowding)
        males = self.find(Males)
        return shared.plus(males.own if males else ())

    @property
    def of_rain(self) -> "Effects":
        """Lists that agree in these have the same rates from their sources."""
        return self.only(FutureRain, RainChange)

    @property
    def of_long_run(self) -> "Effects":
        """Those that bear on log λs."""
        return self.only(*ORDER[: ORDER.index(FittedDensity)])


NO_EFFECTS = Effects()
