"""The rates that the user types, checked against the life cycle."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from estim.arrays import Floats, Ints, positions
from estim.inference.typed_rate import TypedRate
from estim.lifecycle import LifeCycle
from estim.messages import InputError, listed

SUM_TOLERANCE = 1e-9
# Typed moves may sum to over 1 in this share of their draws, which are then scaled down.
_MOST_OVERFLOWING = 0.05


class TypedRates:
    """`by_rate` holds the typed survival, moves and births, each by its position in the stages, the
    `move_table` or the births of the life cycle. Exact births are left to the life cycle."""

    def __init__(
        self,
        cycle: LifeCycle,
        survival: Mapping[Any, Any] | None = None,
        transition: Mapping[Any, Mapping[Any, Any]] | None = None,
    ) -> None:
        self.cycle, self._origins = cycle, cycle.move_table[:, 0]
        births = {
            number: birth.rate
            for number, birth in enumerate(cycle.births)
            if birth.rate and (birth.rate.has_error or birth.rate.sd_between_years)
        }
        self.by_rate = {"survival": {}, "transition": {}, "births": births}
        for stage, value in _by_stage(survival, "Typed survival").items():
            self.by_rate["survival"][cycle.index(stage, "Typed survival")] = TypedRate.checked(
                value, f'Survival of stage "{stage}"', "probability"
            )
        for stage, row in _by_stage(transition, "Typed transition").items():
            self.by_rate["transition"] |= self._checked_moves(stage, row)

    @property
    def have_errors(self) -> bool:
        return any(rate.has_error for rates in self.by_rate.values() for rate in rates.values())

    @property
    def varying(self) -> list[tuple[str, int]]:
        """The name and the position of each rate with an SD between years."""
        return [
            (name, column)
            for name, rates in self.by_rate.items()
            for column in sorted(rates)
            if rates[column].sd_between_years
        ]

    def settled(self, name: str) -> list[int]:
        """The stages whose survival, or whose moves, need no other source."""
        if name == "survival":
            return sorted(self.by_rate[name])
        taken, left_out = self._taken_and_left_out()
        return positions((left_out <= 1) | (taken >= 1 - SUM_TOLERANCE))

    def lacking(self) -> str | None:
        """What is missing, if these rates are to be projected alone."""
        stages = dict(enumerate(self.cycle.stages))
        if missing := [stages[n] for n in stages if n not in self.settled("survival")]:
            return f"Typed survival: stage {listed(missing)} has no value. Add it."
        for number in sorted(stages.keys() - self.settled("transition")):
            moves = enumerate(self.cycle.move_table.tolist())
            typed = self.by_rate["transition"]
            left_out = [stages[to] for n, (at, to) in moves if at == number and n not in typed]
            return (
                f'Typed transition from stage "{stages[number]}": the moves to {listed(left_out)} '
                "have no value. Give all but one of them."
            )
        return None

    def moves_with_remainders(self) -> Floats:
        """The estimate of every allowed move, once each stage is settled."""
        remainders = 1 - self._taken_and_left_out()[0]
        moves = np.where(remainders > SUM_TOLERANCE, remainders, 0.0)[self._origins]
        for column, rate in self.by_rate["transition"].items():
            moves[column] = rate.value.estimate
        return moves

    def _taken_and_left_out(self) -> tuple[Floats, Ints]:
        """By stage, the sum of the typed moves and the number of the others."""
        taken, left_out = np.zeros(len(self.cycle.stages)), np.bincount(self._origins)
        for column, rate in self.by_rate["transition"].items():
            taken[self._origins[column]] += rate.value.estimate
            left_out[self._origins[column]] -= 1
        return taken, left_out

    def _checked_moves(self, stage: str, row: Any) -> dict[int, TypedRate]:
        cycle, place = self.cycle, f'Typed transition from stage "{stage}"'
        origin, allowed, moves = cycle.index(stage, "Typed transition"), cycle.moves[stage], {}
        for to, value in _by_stage(row, place).items():
            if to not in allowed:
                raise InputError(
                    f'{place}: the life cycle has no move to "{to}", only to {listed(allowed)}. '
                    "Correct the rate or add the move."
                )
            column = cycle.move_table.tolist().index([origin, cycle.stages.index(to)])
            moves[column] = TypedRate.checked(value, f'{place} to "{to}"', "probability")
        total, all_named = sum(m.value.estimate for m in moves.values()), len(moves) == len(allowed)
        if total > 1 + SUM_TOLERANCE or (all_named and total < 1 - SUM_TOLERANCE):
            raise InputError(
                f"{place}: the probabilities sum to {total:.6g}. They are conditional on survival "
                "and must sum to 1; leave one move out and it takes the remainder."
            )
        uncertain = any(move.has_error or move.sd_between_years for move in moves.values())
        if uncertain and (all_named or _share_above_one(moves) > _MOST_OVERFLOWING):
            raise InputError(
                f"{place}: with their errors, the probabilities would not sum to 1. Leave out the "
                "likeliest move, so that it takes the remainder, or give smaller errors."
            )
        return moves


def _share_above_one(moves: Mapping[int, TypedRate]) -> float:
    rng, total = np.random.default_rng(0), np.zeros(2000)
    for move in moves.values():
        means = move.value.draws(len(total), rng)
        total += (
            move.in_years(means, rng.normal(size=len(total))) if move.sd_between_years else means
        )
    return float(np.mean(total > 1 + SUM_TOLERANCE))


def _by_stage(table: Any, place: str) -> dict[str, Any]:
    if not isinstance(table, Mapping | None):
        raise InputError(f"{place} is {table!r}. Give a table by stage, as in {{ adult = 0.8 }}.")
    return {str(stage): value for stage, value in (table or {}).items()}
