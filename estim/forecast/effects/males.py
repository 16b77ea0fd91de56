"""The males, whom births need. They live beside the females, with rates and actions of their own.

Every other key and result still counts the females. What acts on a rate by stage, as a catastrophe,
a change or crowding does, acts on both sexes. Hunting, harvest, releases and removals do not.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from estim.arrays import Floats, Ints
from estim.forecast.effects.actions import Harvest, HuntingEffort, Releases, Removals, Transfers
from estim.forecast.effects.bad_years import Variation
from estim.forecast.effects.changes import Changes
from estim.forecast.effects.effect import Effect, Scope, Step, find, with_keys
from estim.forecast.environment.conditions import Calendar, Conditions, Weather
from estim.forecast.sources import RateSources, series_of
from estim.lifecycle import masked_stages
from estim.matrix.two_sexes import Pairing
from estim.messages import InputError, check_keys, in_prose
from estim.vital_rates import RateSeries

_OWN: tuple[type[Effect], ...] = (Changes, HuntingEffort, Releases, Removals, Harvest)
OWN_KEYS = tuple(key for kind in _OWN for key in kind.keys)
# These need the years of a future.
_DATED = ("releases", "removals", "harvest")


@dataclass(frozen=True, eq=False)
class Males(Effect):
    """The males of a population.

    Attributes
    ----------
    estimates, drawn, survival
        The sources of their rates, whose draws go with those of the females; and their mean
        survival by declared stage.
    own, pending
        The effects that act on males alone, with any `FittedDensity` of theirs; and the keys of
        those that wait for a future's years.
    at_start, per_female
        Their initial number by substage, if it was given; or else their stable ratio to the
        females.
    """

    keys = ("males",)

    estimates: RateSources
    drawn: RateSources | None
    survival: Floats
    pairing: Pairing
    own: tuple[Effect, ...] = ()
    pending: Mapping[str, Any] = field(default_factory=dict)
    at_start: Floats | None = None
    per_female: Floats | float = 1.0

    @classmethod
    def checked(cls, given: Mapping[str, Any], scope: Scope) -> "Males":
        """The males of the baseline, with other actions."""
        if (males := find(Males, scope.baseline)) is None:
            raise InputError("males: the population has none. Add [population.males], with rates.")
        check_keys(given["males"], OWN_KEYS, "males")
        keys = {**males.pending, **given["males"]}
        pending = {key: keys.pop(key) for key in _DATED if key in keys and not scope.calendar.steps}
        if not (keys or pending):
            return males
        breeders = masked_stages(scope.cycle, males.pairing.breeders.sum(axis=0))
        variation = find(Variation, scope.baseline)
        scope = scope._replace(
            survival=males.survival, hunted=tuple(breeders), rates=("survival", "transition")
        )
        harvest = keys.get("harvest")
        is_unnamed = isinstance(harvest, Mapping) and harvest.keys().isdisjoint({"stage", "age"})
        if is_unnamed and not find(Harvest, males.own):
            keys["harvest"] = {"stage": breeders, **keys["harvest"]}
        try:
            own = list(with_keys(males.own, _OWN, keys, scope))
        except InputError as error:
            raise InputError(f"males.{error}") from None
        if variation and (taken := find(Harvest, own)):
            own[own.index(taken)] = replace(taken, cv=variation.harvest)
        return replace(males, own=tuple(own), pending=pending)

    def check_years(self, calendar: Calendar) -> None:
        for effect in self.own:
            effect.check_years(calendar)

    def before_its_years(self) -> "Males":
        own = (effect.before_its_years() for effect in self.own)
        return replace(self, own=tuple(filter(None, own)))

    @property
    def transfers_and_quota(self) -> list[Effect]:
        """Their actions that count animals, and so have no part in the long run."""
        return [effect for effect in self.own if isinstance(effect, Harvest | Transfers)]

    def series(self, draws: Ints | None, conditions: Conditions) -> RateSeries:
        """Their rates before any effect. The births are not theirs, and are not used."""
        return series_of(self.estimates, self.drawn, draws, conditions)

    def paired(self, females: RateSeries, males: RateSeries, conditions: Conditions) -> RateSeries:
        """The females' rates, with births at the sex ratio that expected numbers would have."""
        factors = self.pairing.through(females, males, isinstance(conditions, Weather))[0]
        return females._replace(daughters=females.daughters * factors)

    def initial(self, females: Floats, whole: bool) -> Floats:
        """The males that start beside some females, by run and substage."""
        males = females * self.per_female if self.at_start is None else self.at_start
        males = np.broadcast_to(males, females.shape)
        return np.diff(males.cumsum(axis=1).round(), prepend=0) if whole else males

    def after_step(self, animals: Floats, step: Step) -> Floats:
        """A population that has lost one sex is extinct. The males follow the females' columns."""
        if step.rng is not None:
            by_sex = animals.reshape(len(animals), 2, -1)
            animals[by_sex.sum(axis=2).min(axis=1) == 0] = 0
        return animals

    def described(self, per: str) -> str | None:
        parts = [words for effect in self.own if (words := effect.described(per))]
        return f"{in_prose(parts)} among the males" if parts else None

    @property
    def needs_numbers(self) -> bool:
        return self.at_start is not None or any(effect.needs_numbers for effect in self.own)

    @property
    def is_uncertain(self) -> bool:
        return any(effect.is_uncertain for effect in self.own)
