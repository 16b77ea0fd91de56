"""Effects on the luck of the years: lognormal variation, and catastrophes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from estim.arrays import Floats, Ints
from estim.forecast.effects.effect import Effect, Parameter, Scope, find, numbered_rows
from estim.forecast.environment.conditions import Conditions, shocks_of, window_of
from estim.forecast.environment.shocks import VARIED
from estim.inference.inputs import checked_cvs, lognormal
from estim.messages import InputError, check_keys
from estim.vital_rates import RateSeries

_NUMBERS = ("chance", "survival", "births")
# These keys add one catastrophe that strikes every stage.
_ONE_MORE = "catastrophe_"


@dataclass(frozen=True)
class Variation(Effect):
    """Lognormal factors with mean 1, drawn afresh in each step and shared by the stages (Crockett
    et al. 1996). The fields are their CVs. That of `harvest` is applied by any `Harvest`."""

    births: float
    infant_survival: float
    survival: float
    harvest: float

    @classmethod
    def of(cls, given: Mapping[str, Any] | None) -> Self | None:
        cvs = checked_cvs(given, "variation", VARIED).tolist()
        return cls(**dict(zip(VARIED, cvs, strict=True))) if any(cvs) else None

    def on_rates(
        self, series: RateSeries, draws: Ints | None, conditions: Conditions
    ) -> RateSeries:
        shocks = shocks_of(conditions)
        if shocks is None or not self.varies:
            return series

        def factors(kind: str) -> Floats:
            scores = shocks.variation_scores(kind)[:, window_of(conditions)]
            return lognormal(getattr(self, kind), scores)[..., None]

        cycle = series.life_cycle
        is_infant = np.isin(cycle.stage_of, cycle.declared.birth_table[:, 0])
        of_survival = np.where(is_infant, factors("infant_survival"), factors("survival"))
        # Survival is held at 1, unless a published matrix already has it above that.
        survival = np.minimum(series.survival * of_survival, np.maximum(series.survival, 1))
        return series._replace(survival=survival, daughters=series.daughters * factors("births"))

    @property
    def varies(self) -> bool:
        return any((self.births, self.infant_survival, self.survival))


class Catastrophe(NamedTuple):
    """In each step, with this `chance`, the `survival` and the `births` of the substages that are
    `struck` are multiplied by their factors. `luck` numbers the random stream that decides when."""

    chance: Parameter
    survival: Parameter
    births: Parameter
    struck: Floats
    luck: int

    @classmethod
    def checked(cls, row: Any, prefix: str, scope: Scope, luck: int) -> Self:
        """`prefix` stands before each key in an error."""
        if "chance" not in row or not ("survival" in row or "births" in row):
            raise InputError(
                f"A catastrophe needs both {prefix}chance and {prefix}survival or {prefix}births."
            )
        if "births" in row and "births" not in scope.rates:
            raise InputError(
                f"{prefix}births: a forecast from counts has none. Give the share of the animals "
                f"that is left as {prefix}survival."
            )
        stages = row.get("stage", scope.cycle.declared.stages)
        struck = scope.mask(stages, f"{prefix}stage")
        numbers = {}
        for key in _NUMBERS:
            subject = f"catastrophe {key} {struck}"
            numbers[key] = scope.parameter(row.get(key, 1), prefix + key, "probability", subject)
        return cls(**numbers, struck=struck, luck=luck)

    def likeness(self, other: "Catastrophe") -> int:
        """In how many of their numbers and their stages the two agree."""
        agree = [getattr(self, key).estimate == getattr(other, key).estimate for key in _NUMBERS]
        return sum(agree) + np.array_equal(self.struck, other.struck)


@dataclass(frozen=True, eq=False)
class Catastrophes(Effect):
    """Several `kinds`, which strike independently. In a step with two, both factors apply."""

    keys = ("catastrophes", *(_ONE_MORE + key for key in _NUMBERS))

    kinds: tuple[Catastrophe, ...]

    @classmethod
    def checked(cls, given: Mapping[str, Any], scope: Scope) -> Self | None:
        kinds: list[Catastrophe] = []
        if "catastrophes" in given:
            for place, row in numbered_rows(given["catastrophes"], "catastrophes"):
                check_keys(row, ("stage", *_NUMBERS), place)
                kinds.append(Catastrophe.checked(row, f"{place}.", scope, len(kinds)))
        elif before := find(Catastrophes, scope.baseline):
            kinds += before.kinds
        if one_more := {
            key: given[_ONE_MORE + key] for key in _NUMBERS if _ONE_MORE + key in given
        }:
            kinds.append(Catastrophe.checked(one_more, _ONE_MORE, scope, len(kinds)))
        return cls(tuple(kinds)) if any(kind.chance.draws.any() for kind in kinds) else None

    def in_step_with(self, known: Sequence[Catastrophe]) -> "Catastrophes":
        """The same, but each kind strikes in the same years as the `known` kind that is most like
        it, wherever the two stand in their lists. Those left over get new luck."""
        likeness = np.array([[kind.likeness(other) for other in known] for kind in self.kinds])
        luck = np.full(len(self.kinds), -1)
        own, matched = scipy.optimize.linear_sum_assignment(likeness, maximize=True)
        luck[own] = [known[number].luck for number in matched]
        luck[luck < 0] = len(known) + np.arange((luck < 0).sum())
        pairs = zip(self.kinds, luck.tolist(), strict=True)
        return replace(self, kinds=tuple(kind._replace(luck=number) for kind, number in pairs))

    def on_rates(
        self, series: RateSeries, draws: Ints | None, conditions: Conditions
    ) -> RateSeries:
        if (shocks := shocks_of(conditions)) is None:
            return series
        survival, daughters = series.survival, series.daughters
        parents = series.life_cycle.birth_table[:, 1]
        for kind in self.kinds:
            luck = shocks.of_catastrophe(kind.luck, window_of(conditions))
            strikes = luck < kind.chance.at(draws)[:, None]
            deaths = strikes * (1 - kind.survival.at(draws)[:, None])
            failures = strikes * (1 - kind.births.at(draws)[:, None])
            survival = survival * (1 - deaths[..., None] * kind.struck)
            daughters = daughters * (1 - failures[..., None] * kind.struck[parents])
        return series._replace(survival=survival, daughters=daughters)

    def described(self, per: str) -> str:
        return "the catastrophes"

    @property
    def is_uncertain(self) -> bool:
        return any(getattr(kind, key).is_uncertain for kind in self.kinds for key in _NUMBERS)

    @property
    def varies(self) -> bool:
        return True
