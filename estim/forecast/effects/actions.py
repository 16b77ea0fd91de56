"""Effects by which people take animals or add them: hunting, harvest, releases and removals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from estim.arrays import Floats, Ints, positions
from estim.forecast.effects.bad_years import Variation
from estim.forecast.effects.effect import Effect, Scope, Step, find, numbered_rows
from estim.forecast.environment.conditions import Conditions
from estim.inference.inputs import exact, lognormal
from estim.lifecycle import masked_stages, stage_mask
from estim.messages import InputError, check_keys, whole_number
from estim.vital_rates import RateSeries

Rows = Sequence[Mapping[str, Any]]


@dataclass(frozen=True, eq=False)
class HuntingEffort(Effect):
    """Constant effort (Dobson 1988): the `shares` of each substage that are taken in a step, on
    top of other deaths. `pattern` is the shares for an effort of 1, and so says which stages are
    hunted even while no animal is taken."""

    keys = ("hunting",)

    shares: Floats
    pattern: Floats

    @classmethod
    def checked(cls, keys: Mapping[str, Any], scope: Scope) -> Self | None:
        """Hunting is a share by stage, or one share of the stages that are usually hunted."""
        given, cycle, survival = keys["hunting"], scope.cycle, scope.survival
        declared, usual = cycle.declared, list(scope.hunted)
        if before := find(HuntingEffort, scope.baseline):
            usual = masked_stages(cycle, before.pattern)
        if given is None or given == {}:
            if not usual:
                return None
            given = 0
        if not isinstance(given, Mapping):
            exact(given, "hunting", "probability")
            if not usual:
                example = f'{{ "{declared.stages[-1]}" = {given} }}'
                raise InputError(
                    f"hunting does not say which stages are taken. Write, say, {example}."
                )
            given = dict.fromkeys(usual, given)
        shares, pattern = np.zeros(len(declared.stages)), stage_mask(declared, given, "hunting")
        for stage, share in given.items():
            at = int(stage_mask(declared, [stage], "hunting").argmax())
            shares[at] = exact(share, f'hunting of stage "{stage}"', "probability")
            if shares[at] > survival[at]:
                raise InputError(
                    f'hunting takes {share} of stage "{stage}", but only {survival[at]:.4g} of it '
                    "would survive. Give a smaller share."
                )
        if shares.any():
            pattern = shares / shares.max()
        return cls(shares[cycle.stage_of], pattern[cycle.stage_of])

    def on_rates(
        self, series: RateSeries, draws: Ints | None, conditions: Conditions
    ) -> RateSeries:
        if not self.shares.any():
            return series
        return series._replace(survival=(series.survival - self.shares).clip(min=0))

    def described(self, per: str) -> str:
        return "the hunting" if self.shares.any() else "no hunting"


@dataclass(frozen=True, eq=False)
class Harvest(Effect):
    """A constant quota (Crockett et al. 1996), taken at the end of each step from `first` on.

    Attributes
    ----------
    quota, step
        The animals for a year, and the years in a step.
    shares
        The share of the quota that each substage gives. One that is short gives what it has.
    cv
        The CV of the quota between steps.
    """

    keys = ("harvest",)

    quota: float
    step: float
    shares: Floats
    first: int = 0
    cv: float = 0.0

    @classmethod
    def checked(cls, given: Mapping[str, Any], scope: Scope) -> Self:
        harvest = given["harvest"]
        check_keys(harvest, ("stage", "age", "quota", "start"), "harvest")
        taken = _named_stages(scope, harvest, "harvest")
        if taken is not None:
            shares = taken * scope.stable
        elif before := find(Harvest, scope.baseline):
            shares = before.shares
        elif hunting := find(HuntingEffort, scope.baseline):
            shares = hunting.pattern * scope.stable
        else:
            raise InputError("harvest does not say which animals are taken. Add stage or age.")
        first = 0
        if "start" in harvest:
            first = max(scope.calendar.occasion(harvest["start"], "harvest.start") - 1, 0)
        quota = exact(harvest.get("quota", 0), "harvest.quota", "amount")
        variation = find(Variation, scope.baseline)
        cv = variation.harvest if variation else 0.0
        return cls(quota, scope.calendar.step, shares / shares.sum(), first, cv)

    def after_step(self, animals: Floats, step: Step) -> Floats:
        quota: Any = self.quota * self.step if step.number >= self.first else 0.0
        if self.cv and step.shocks is not None:
            scores = step.shocks.variation_scores("harvest")[:, step.number]
            quota = quota * lognormal(self.cv, scores)
        for stage in positions(self.shares):
            wanted = quota * self.shares[stage]
            if step.rng is not None:  # Rounding at random keeps the mean of whole animals.
                wanted = np.floor(wanted + step.rng.random(len(animals)))
            animals[:, stage] = np.maximum(animals[:, stage] - wanted, 0)
        return animals

    def described(self, per: str) -> str:
        return f"{self.quota:,.4g} taken a {per}" if self.quota else "no harvest"

    @property
    def needs_numbers(self) -> bool:
        return self.quota > 0


@dataclass(frozen=True, eq=False)
class Transfers(Effect):
    """Animals that are `added` at the end of a step, by step and substage. Negative numbers leave,
    as far as the stage holds them."""

    sign: ClassVar[int]

    added: Floats

    @classmethod
    def checked(cls, given: Mapping[str, Any], scope: Scope) -> Self | None:
        (name,), calendar = cls.keys, scope.calendar
        animals = np.zeros((calendar.steps, len(scope.cycle.stages)))
        for place, row in numbered_rows(given[name], name):
            check_keys(row, ("year", "until", "stage", "age", "animals"), place)
            named = _named_stages(scope, row, place)
            stage = None if named is None else np.bincount(scope.cycle.stage_of, named).clip(max=1)
            if stage is None or stage.sum() > 1 or not {"year", "animals"} <= set(row):
                raise InputError(f"{place} needs a year, one stage or age, and the animals.")
            count = whole_number(row["animals"], f"{place}.animals", 0, 10**12)
            first, last = row["year"], row.get("until", row["year"])
            if calendar.occasion(first, place) == 0:
                raise InputError(f"{place} is in the first year. Count those animals in initial.")
            if calendar.occasion(last, f"{place}.until") == 0 or float(last) < float(first):
                raise InputError(f"{place}: until is before year. Correct it.")
            each_year = scope.spread(count * stage)
            for year in np.arange(float(first), float(last) + 1e-9):
                animals[calendar.occasion(year, place) - 1] += each_year
        return cls(cls.sign * animals) if animals.any() else None

    def after_step(self, animals: Floats, step: Step) -> Floats:
        added = self.added[step.number]
        return (animals + added).clip(min=0) if added.any() else animals

    @property
    def needs_numbers(self) -> bool:
        return True


class Releases(Transfers):
    keys, sign = ("releases",), 1

    def described(self, per: str) -> str:
        return f"{self.added.sum():,.0f} more released"


class Removals(Transfers):
    keys, sign = ("removals",), -1

    def described(self, per: str) -> str:
        return f"{-self.added.sum():,.0f} removed"


def _named_stages(scope: Scope, row: Mapping[str, Any], place: str) -> Floats | None:
    """The mask of the `stage` or `age` of a row. A life cycle's only stage needs no name."""
    named = [row[key] for key in ("stage", "age") if key in row]
    if len(named) > 1:
        raise InputError(f"{place} has both stage and age, which mean the same. Keep one.")
    if len(stages := scope.cycle.declared.stages) == 1:
        named.append(stages)
    return scope.mask(named[0], place) if named else None
