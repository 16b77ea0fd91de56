"""Vital rates on a life cycle: the stack that every source of rates hands to the matrix code."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arguments import checked
from estim.arrays import Floats, Ints, frozen, positions
from estim.display import Plotted, Shown
from estim.inference.inputs import TypedRate
from estim.lifecycle import LifeCycle
from estim.messages import InputError, listed
from estim.recording import recorded
from estim.substages import with_exact_durations

SUM_TOLERANCE = 1e-9
# Typed moves may sum to over 1 in this share of their draws, which are then scaled down.
_MOST_OVERFLOWING = 0.05

_CELLS_IN_A_BLOCK = 1_000_000


@dataclass(frozen=True, eq=False)
class RateStack:
    """Draws of the vital rates. Point values are a stack of one.

    `survival` is shaped (draws, stage), `transition` (draws, from, to) and `daughters`
    (draws, birth). An animal survives by the stage it is in, and then moves.
    """

    life_cycle: LifeCycle
    survival: Floats
    transition: Floats
    daughters: Floats

    @classmethod
    def with_set_births(cls, cycle: LifeCycle, survival: Floats, transition: Floats) -> "RateStack":
        """Rates whose births are those that the life cycle declares."""
        daughters = np.tile([birth.daughters for birth in cycle.births], (len(survival), 1))
        return cls(cycle, survival, transition, daughters)

    def __len__(self) -> int:
        return len(self.survival)

    @classmethod
    def joined(cls, stacks: Sequence["RateStack"]) -> "RateStack":
        parts = [(stack.survival, stack.transition, stack.daughters) for stack in stacks]
        return cls(stacks[0].life_cycle, *map(np.concatenate, zip(*parts, strict=True)))

    def take(self, draws: Ints | slice) -> "RateStack":
        parts = (self.survival, self.transition, self.daughters)
        return RateStack(self.life_cycle, *(part[draws] for part in parts))

    @classmethod
    def of_matrices(
        cls, stages: Sequence[str], survivors: Floats, fertility: Floats
    ) -> "RateStack":
        """Split U and F, shaped (draw, to, from), into the rates that rebuild them. The life cycle
        has each move and birth that any of them has."""
        survival = survivors.sum(axis=1)
        # A stage that nobody outlives moves as in the mean, or else stays, with survival 0.
        usual = np.where(survival.any(axis=0), survivors.mean(axis=0), np.eye(len(stages)))
        moved = np.where(survival[:, None] > 0, survivors, usual).swapaxes(1, 2)
        into, parent = np.nonzero(fertility.any(axis=0))
        moves = {s: [stages[to] for to in positions(usual[:, n])] for n, s in enumerate(stages)}
        births = [
            {"by": stages[by], "into": stages[to], "daughters": fertility[:, to, by].mean()}
            for to, by in zip(into.tolist(), parent.tolist(), strict=True)
        ]
        cycle = LifeCycle(moves=moves, births=births)
        transition = moved / moved.sum(axis=2, keepdims=True)
        return cls(cycle, *map(frozen, (survival, transition, fertility[:, into, parent])))

    def matrices(self) -> tuple[Floats, Floats]:
        """The survival and fertility matrices U and F, shaped (draws, to, from)."""
        survivors = (self.survival[:, :, None] * self.transition).swapaxes(1, 2)
        fertility = np.zeros(survivors.shape)
        for number, (into, parent, on_entering) in enumerate(self.life_cycle.birth_table):
            if on_entering:
                fertility[:, into] += self.daughters[:, number, None] * survivors[:, parent]
            else:
                fertility[:, into, parent] += self.daughters[:, number]
        return survivors, fertility

    def projections(self) -> Floats:
        """The projection matrices, U + F."""
        return np.add(*self.matrices())

    def by_rate(self) -> dict[str, Floats]:
        """Each vital rate by draw, as one step of a `RateSeries` holds it."""
        moves = self.transition[:, self.life_cycle.allowed()]
        return {"survival": self.survival, "transition": moves, "births": self.daughters}

    def series(self) -> "RateSeries":
        """Each draw as a run of one step."""
        return RateSeries(self.life_cycle, *(rate[:, None] for rate in self.by_rate().values()))


class RateSeries(NamedTuple):
    """Vital rates through time, shaped (run, step, ...). `moves` holds the allowed moves only."""

    life_cycle: LifeCycle
    survival: Floats
    moves: Floats
    daughters: Floats

    def steps(self, kept: slice) -> "RateSeries":
        return RateSeries(self.life_cycle, *(rate[:, kept] for rate in self[1:]))

    def take(self, runs: Ints | slice) -> "RateSeries":
        return RateSeries(self.life_cycle, *(rate[runs] for rate in self[1:]))

    def then(self, other: "RateSeries") -> "RateSeries":
        """These runs, followed by those of another series."""
        pairs = zip(self[1:], other[1:], strict=True)
        return RateSeries(self.life_cycle, *map(np.concatenate, pairs))

    def with_immigration_of(self, given: "RateSeries") -> "RateSeries":
        """These rates, but with the immigrants of `given`, since what acts on births does not act
        on arrivals. Their first daughters follow the births of these rates."""
        table, own = self.life_cycle.birth_table, self.life_cycle.own_births
        if own.all() or self.daughters is given.daughters:
            return self
        first = int(own.sum())
        on_arrival = own & (table[:, 1] == table[first, 0]) & (table[:, 2] == 1)
        daughters, width = np.array(self.daughters), 1 + int(on_arrival.sum())
        for column in range(first, len(own), width):
            arrivals = daughters[..., [column]] = given.daughters[..., [column]]
            daughters[..., column + 1 : column + width] = arrivals * daughters[..., on_arrival]
        return self._replace(daughters=daughters)

    def blocks(self) -> list["RateSeries"]:
        """The runs in blocks whose matrices are small enough to hold. A series itself grows with
        the number of stages, but its `stack` grows with the square of that number."""
        runs, steps, stages = self.survival.shape
        size = max(_CELLS_IN_A_BLOCK // (steps * stages**2), 1)
        return [self.take(slice(first, first + size)) for first in range(0, runs, size)]

    def stack(self) -> RateStack:
        """Every step of every run as one draw."""
        count, size = self.survival[..., 0].size, self.survival.shape[2]
        survival, moves, daughters = (rate.reshape(count, -1) for rate in self[1:])
        transition = np.zeros((count, size, size))
        transition[:, self.life_cycle.allowed()] = moves
        return RateStack(self.life_cycle, survival, transition, daughters)

    def mean_matrix(self) -> Floats:
        """The mean of the matrices, which is not quite the matrix of the mean rates."""
        cycle, size = self.life_cycle, self.survival.shape[2]
        survival, moves, daughters = map(by_step, self[1:])
        matrix = np.zeros((size, size))
        for move, (origin, to) in enumerate(cycle.move_table):
            flow = survival[..., origin] * moves[..., move]
            matrix[to, origin] += flow.mean()
            for birth, (into, parent, on_entering) in enumerate(cycle.birth_table):
                if on_entering and parent == to:
                    matrix[into, origin] += (flow * daughters[..., birth]).mean()
        for birth, (into, parent, on_entering) in enumerate(cycle.birth_table):
            if not on_entering:
                matrix[into, parent] += daughters[..., birth].mean()
        return matrix


def by_step(rate: Floats) -> Floats:
    """A rate of a series, with just one step if it is that step broadcast over all."""
    return rate if rate.strides[1] else rate[:, :1]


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
            typed = {*self.by_rate["transition"], *positions(self.cycle.timed_stays)}
            left_out = [stages[to] for n, (at, to) in moves if at == number and n not in typed]
            return (
                f'Typed transition from stage "{stages[number]}": the moves to {listed(left_out)} '
                "have no value. Give all but one of them."
            )
        return None

    def moves_with_remainders(self) -> Floats:
        """The estimate of every allowed move, once each stage is settled. Staying in a stage of
        known length is certain while it lasts, and the other moves are those of its last step."""
        remainders = 1 - self._taken_and_left_out()[0]
        moves = np.where(remainders > SUM_TOLERANCE, remainders, 0.0)[self._origins]
        for column, rate in self.by_rate["transition"].items():
            moves[column] = rate.value.estimate
        moves[self.cycle.timed_stays] = 1
        return moves

    def _taken_and_left_out(self) -> tuple[Floats, Ints]:
        """By stage, the sum of the typed moves and the number of the others."""
        taken = np.zeros(len(self.cycle.stages))
        left_out = np.bincount(self._origins[~self.cycle.timed_stays])
        for column, rate in self.by_rate["transition"].items():
            taken[self._origins[column]] += rate.value.estimate
            left_out[self._origins[column]] -= 1
        return taken, left_out

    def _checked_moves(self, stage: str, row: Any) -> dict[int, TypedRate]:
        cycle, place = self.cycle, f'Typed transition from stage "{stage}"'
        cycle.index(stage, "Typed transition")
        allowed, moves = cycle.moves[stage], {}
        if stage in cycle.lengths:
            allowed.remove(stage)
            place += f" (for the animals that leave it after its {cycle.lengths[stage]} steps)"
        for to, value in _by_stage(row, place).items():
            if to not in allowed:
                raise InputError(
                    f'{place}: the life cycle has no move to "{to}", only to {listed(allowed)}. '
                    "Correct the rate or add the move."
                )
            rate = TypedRate.checked(value, f'{place} to "{to}"', "probability")
            moves[cycle.move_index(stage, to)] = rate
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


class VitalRates(Shown, Plotted):
    """Survival and transition probabilities typed in, for instance from a paper.

    Parameters
    ----------
    life_cycle
        If it declares no moves, each stage can stay or make the moves given in `transition`.
    survival
        The probability of surviving one time step, for every stage.
    transition
        For each stage with a choice, the probabilities of its moves given survival. One move,
        usually staying, may be left out: it takes the remainder.

    Notes
    -----
    Any rate may be an `estimate` with its `se` or its 95% limits `low` and `high`, and may have an
    `sd_between_years`, as in `{"estimate": 0.8, "se": 0.05, "sd_between_years": 0.1}`.

    Examples
    --------
    >>> import estim
    >>> rates = estim.VitalRates(
    ...     {"births": [{"by": "adult", "into": "young", "daughters": 0.4}]},
    ...     survival={"young": 0.6, "adult": {"estimate": 0.9, "se": 0.02}},
    ...     transition={"young": {"adult": 0.5}},
    ... )
    >>> round(estim.project(rates).lambda_, 3)
    1.058
    """

    drawn_by = "growth.of_rates"
    # The years in one step, if known; the stages that crowd and seek mates, and those that are
    # hunted, if not all.
    step_years: float | None = None
    counted: tuple[str, ...] = ()
    hunted: tuple[str, ...] = ()
    typed_rates: TypedRates | None = None
    # By stage, the CV of survival between steps, if it was taken from a fit whose years differ.
    survival_cvs: tuple[float, ...] = ()

    @checked
    @recorded
    def __init__(
        self,
        life_cycle: LifeCycle,
        *,
        survival: Mapping[Any, Any],
        transition: Mapping[Any, Mapping[Any, Any]] | None = None,
    ) -> None:
        destinations = {str(stage): map(str, row) for stage, row in (transition or {}).items()}
        cycle = life_cycle.with_default_moves(
            {
                stage: list(dict.fromkeys([stage, *destinations.get(stage, ())]))
                for stage in map(str, survival)
            }
        )
        self.typed_rates = typed = TypedRates(cycle, survival, transition)
        if lacking := typed.lacking():
            raise InputError(lacking)
        cycle = with_exact_durations(cycle)
        values = [typed.by_rate["survival"][stage].value.estimate for stage in cycle.stage_of]
        moves = np.zeros((len(cycle.stages),) * 2)
        moves[cycle.allowed()] = typed.moves_with_remainders()[cycle.move_of]
        self.hold(
            RateStack.with_set_births(cycle, frozen([values]), frozen([moves])), "Typed rates"
        )

    @classmethod
    @recorded
    def from_matrices(
        cls,
        stages: list[str],
        survivors: Floats,
        fertility: Floats,
        *,
        years: Sequence[str],
        origin: str,
        notes: Sequence[str] = (),
    ) -> "VitalRates":
        """The rates of each year's U and F, shaped (year, to, from)."""
        survivors = np.vstack([survivors.mean(axis=0)[None], survivors])
        fertility = np.vstack([fertility.mean(axis=0)[None], fertility])
        stack = RateStack.of_matrices(stages, survivors, fertility)
        rates = cls.__new__(cls)
        rates.hold(stack.take(slice(1)), origin, notes)
        # The rates of each given matrix, of which `stack` is the mean, and their names.
        rates.yearly = stack.take(slice(1, None))
        rates.years = tuple(years) if len(years) > 1 else ()
        return rates

    def draws(self, count: int, rng: np.random.Generator) -> RateStack | None:
        """Draws of the rates, if any is uncertain."""
        return None

    def hold(self, stack: RateStack, origin: str, notes: Sequence[str] = ()) -> None:
        """Make these the constant rates."""
        self.stack = self.yearly = stack
        self.years: tuple[str, ...] = ()
        self.origin, self.notes = origin, tuple(notes)

    def summary(self) -> pd.DataFrame:
        """Survival, and the probability of moving to each stage, by stage."""
        stages = self.stack.life_cycle.stages
        moves = pd.DataFrame(self.stack.transition[0], columns=[f"to {s}" for s in stages])
        return pd.DataFrame({"stage": stages, "survival": self.stack.survival[0]}).join(moves)

    def headline(self) -> str:
        return self.origin
