"""The life cycle: stages, the moves between them and births, declared once for fit and matrix."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise, product
from typing import Any

import numpy as np

from estim.arguments import checked
from estim.arrays import Bools, Floats, Ints
from estim.display import Plotted
from estim.inference.inputs import TypedRate
from estim.messages import InputError, choices, listed, plain_number, whole_number

FITTED = "fitted"
MOST_STAGES = 500


@dataclass(frozen=True)
class Birth:
    """Daughters added to `into`, for each animal in `parent` or for each survival into it.

    The `rate` is None if it is to come from fitted births. Immigrants and their first daughters
    are projected as births `of_immigrants`.
    """

    into: str
    parent: str
    rate: TypedRate | None
    on_entering: bool
    of_immigrants: bool = False

    @cached_property
    def daughters(self) -> float:
        """The estimate of the `rate`, or NaN if it is fitted."""
        return self.rate.value.estimate if self.rate else np.nan

    @property
    def is_fitted(self) -> bool:
        return self.rate is None

    def declared(self) -> dict[str, Any]:
        """The row as a user writes it."""
        paid = "on_entering" if self.on_entering else "by"
        daughters = self.rate.declared if self.rate else FITTED
        return {paid: self.parent, "into": self.into, "daughters": daughters}


@dataclass(frozen=True, init=False)
class LifeCycle(Plotted):
    """The stages of a population, the moves allowed between them, and births.

    Parameters
    ----------
    moves
        For each stage, the stages that a survivor can be in one time step later, itself included
        if it can stay. The keys give the order of the stages. By default the stages are those of
        the data and every move is allowed.
    births
        Rows with `into`, `daughters`, and either `on_entering` (paid on every survival into that
        stage, staying in it included) or `by` (paid for every animal that starts a step in it).
        `daughters` is a number, or an `estimate` with its `se` or its 95% limits `low` and `high`,
        and perhaps an `sd_between_years`; or it is "fitted", to come from `fit_births`.
    durations
        The exact number of steps that some stages last, as in `{"young": 4}`. A forecast gives each
        step a substage, and sums its results back. If such a stage leads to several others, its
        moves are the shares of the animals that leave it.

    Examples
    --------
    >>> import estim
    >>> cycle = estim.LifeCycle(
    ...     moves={"young": ["adult"], "adult": ["adult"]},
    ...     births=[{"by": "adult", "into": "young", "daughters": 0.4}],
    ... )
    >>> cycle.stages
    ('young', 'adult')
    """

    drawn_by = "growth.of_cycle"
    stages: tuple[str, ...]
    _destinations: tuple[tuple[str, ...], ...]
    births: tuple[Birth, ...]
    # If the stages are classes of age, the first age of each. The moves then follow from age, and
    # are no vital rates.
    first_ages: tuple[int, ...] = field(default=(), compare=False)
    durations: Mapping[str, int] = field(default_factory=dict, hash=False)

    @checked
    def __init__(
        self,
        *,
        moves: Mapping[Any, Sequence[Any]] | None = None,
        births: Iterable[Mapping[str, Any]] = (),
        durations: Mapping[Any, int] | None = None,
    ) -> None:
        if isinstance(births, Mapping):
            births = [births]
        declared = {} if moves is None else _read_moves(moves)
        if len(declared) > MOST_STAGES:
            raise InputError(f"The life cycle has more than {MOST_STAGES} stages. Pool some.")
        rows = tuple(_read_birth(row, n) for n, row in enumerate(births, 1))
        steps = {
            str(stage): whole_number(length, f"Life cycle, durations.{stage}", 1, MOST_STAGES)
            for stage, length in (durations or {}).items()
        }
        self._fill(declared, rows, durations=steps)

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> "LifeCycle":
        """The cycle of a dict of its arguments, or of a dict of the moves alone."""
        return cls(**keys) if keys.keys() <= {"moves", "births", "durations"} else cls(moves=keys)

    def _with(self, **changes: Any) -> "LifeCycle":
        """A copy with other arguments of `_fill`."""
        parts = {name: getattr(self, name) for name in ("births", "first_ages", "durations")}
        moves = _read_moves(changes.pop("moves", self.moves))
        cycle = LifeCycle()
        cycle._fill(moves, **parts | changes)
        return cycle

    def _fill(
        self,
        moves: Mapping[str, tuple[str, ...]],
        births: tuple[Birth, ...],
        first_ages: tuple[int, ...] = (),
        durations: Mapping[str, int] | None = None,
    ) -> None:
        if moves and durations:
            moves = _with_stays(moves, durations)
        object.__setattr__(self, "durations", dict(durations or {}))
        object.__setattr__(self, "stages", tuple(moves))
        object.__setattr__(self, "_destinations", tuple(moves.values()))
        object.__setattr__(self, "births", births)
        object.__setattr__(self, "first_ages", first_ages)
        if moves:
            for number, birth in enumerate(births, 1):
                for stage in (birth.into, birth.parent):
                    self.index(stage, f"Life cycle, births[{number}]")

    def __repr__(self) -> str:
        births = [birth.declared() for birth in self.births]
        durations = f", durations={self.durations}" if self.durations else ""
        return f"LifeCycle(moves={self.moves or None}, births={births}{durations})"

    @property
    def moves(self) -> dict[str, list[str]]:
        """The allowed destinations of each stage."""
        return {s: list(to) for s, to in zip(self.stages, self._destinations, strict=True)}

    @cached_property
    def lengths(self) -> dict[str, int]:
        """The steps in each stage that lasts a known number above 1, by duration or by age."""
        widths = dict(zip(self.stages, np.diff(self.first_ages).tolist(), strict=False))
        return {stage: steps for stage, steps in (self.durations or widths).items() if steps > 1}

    @cached_property
    def timed_stays(self) -> Bools:
        """For each move of `move_table`, whether it is staying in a stage of known length. That is
        no rate: it follows from the time spent there."""
        origin, to = self.move_table.T
        return np.isin(self.stages, list(self.lengths))[origin] & (origin == to)

    @cached_property
    def declared(self) -> "LifeCycle":
        """The cycle that the user wrote. A forecast may expand its stages by hidden variables."""
        return self

    @property
    def is_expanded(self) -> bool:
        return self.declared is not self

    @cached_property
    def stage_of(self) -> Ints:
        """The position of each stage in the `declared` cycle."""
        return np.arange(len(self.stages))

    @cached_property
    def birth_of(self) -> Ints:
        """The same for each birth."""
        return np.arange(len(self.births))

    @cached_property
    def share_of(self) -> Ints | None:
        """If births are shared among hidden classes, each one's column in those shares."""
        return None

    @cached_property
    def birth_weights(self) -> Floats:
        """The multiple of its declared daughters that each birth pays."""
        return np.ones(len(self.births))

    @cached_property
    def own_births(self) -> Bools:
        """For each birth, whether it is not one of immigrants. Those come after all the others."""
        return np.array([not birth.of_immigrants for birth in self.births], dtype=bool)

    def by_age(self, classes: Mapping[str, int]) -> "LifeCycle":
        """These births, on stages that begin at the given ages."""
        names, ages = list(classes), list(classes.values())
        moves = {name: [name] for name in names}
        for (name, older), width in zip(pairwise(names), np.diff(ages), strict=True):
            moves[name] = [name, older] if width > 1 else [older]
        if self.stages and self.moves != moves:
            raise InputError("The moves between the stages follow from age_classes. Remove moves.")
        if self.durations:
            raise InputError("The lengths of the stages follow from age_classes. Remove durations.")
        return self._with(moves=moves, first_ages=tuple(ages))

    def stage_at(self, ages: Floats | Ints) -> Ints:
        """The position of the class of each age, if the stages are classes of age."""
        return np.searchsorted(self.first_ages, ages, side="right") - 1

    def with_default_moves(self, moves: Mapping[str, Sequence[str]]) -> "LifeCycle":
        """This cycle if it declares its moves, or else its births with the moves given."""
        return self if self.stages else self._with(moves=moves)

    def with_births_of(self, other: "LifeCycle | None") -> "LifeCycle":
        """These moves with the births of any other cycle, which has the same moves or none. Any
        durations that it has are taken too."""
        if other is None:
            return self
        if other.durations and self.first_ages:
            raise InputError("The lengths of the stages follow from age_classes. Remove durations.")
        births = self.births if other.durations and not other.births else other.births
        cycle = self._with(births=births, durations=other.durations or self.durations)
        fitted, *others = (
            {stage: set(to) for stage, to in each.moves.items()} for each in (self, other, cycle)
        )
        if any(allowed and allowed != fitted for allowed in others):
            raise InputError(
                f"life_cycle has other stages or moves than were fitted, which are {self.moves}. "
                "Give only its births, or fit the models again."
            )
        return cycle

    def with_births_between(self, parents: Ints, targets: Ints) -> "LifeCycle":
        """This cycle with a birth of immigrants by each parent into each target, parent after
        parent. Both are positions of stages. The first target is the stage that immigrants join,
        and the others are those of the births that are paid on entering it."""
        nothing = TypedRate(0.0, "amount")
        added = [
            Birth(self.stages[target], self.stages[parent], nothing, False, of_immigrants=True)
            for parent, target in product(parents, targets)
        ]
        return self._with(births=(*self.births, *added))

    def index(self, stage: object, place: str) -> int:
        """The position of a stage; `place` says where an unknown name came from."""
        if str(stage) not in self.stages:
            advice = choices(stage, self.stages)
            raise InputError(f'{place}: "{stage}" is not a stage of the life cycle. {advice}')
        return self.stages.index(str(stage))

    def move_index(self, origin: str, to: str | None) -> int:
        """The position of an allowed move in `move_table`."""
        return self.move_table.tolist().index([self.stages.index(origin), self.stages.index(to)])

    @cached_property
    def move_of(self) -> Ints:
        """The position of each move in the `move_table` of the `declared` cycle."""
        declared = self.declared
        numbers = declared.allowed().cumsum().reshape(len(declared.stages), -1) - 1
        origins, destinations = self.stage_of[self.move_table.T]
        return numbers[origins, destinations]

    def allowed(self) -> Bools:
        """Which moves can happen, shaped (from, to)."""
        return np.array([[to in row for to in self.stages] for row in self._destinations])

    def references(self) -> list[int]:
        """For each stage the move that takes the remainder: staying, or else the first listed."""
        return [
            self.stages.index(stage if stage in row else row[0])
            for stage, row in zip(self.stages, self._destinations, strict=True)
        ]

    @cached_property
    def move_table(self) -> Ints:
        """The positions (from, to) of each allowed move, by origin and then destination."""
        return np.ascontiguousarray(np.argwhere(self.allowed()))

    @cached_property
    def birth_table(self) -> Ints:
        """For each birth, the positions (into, parent), and 1 if it is paid on entering."""
        place = self.stages.index
        rows = [(place(b.into), place(b.parent), b.on_entering) for b in self.births]
        return np.array(rows, dtype=np.int64).reshape(-1, 3)


def natural_order(names: Iterable[str]) -> list[str]:
    """Sort distinct names with their digits read as numbers, so that 2 comes before 10."""

    def key(name: str) -> tuple[list[str | int], str]:
        parts = re.split(r"([0-9]+)", name)
        return [int(part) if n % 2 else part.lower() for n, part in enumerate(parts)], name

    return sorted(set(names), key=key)


def _read_moves(moves: Mapping[Any, Sequence[Any]]) -> dict[str, tuple[str, ...]]:
    example = 'Write, for example, { young = ["adult"], adult = ["adult"] }.'
    if not isinstance(moves, Mapping) or not moves:
        raise InputError(f"Life cycle: moves must list the destinations of each stage. {example}")
    stages = [str(stage) for stage in moves]
    read = {}
    for stage, targets in zip(stages, moves.values(), strict=True):
        row = [targets] if isinstance(targets, str | int) else targets
        names = tuple(str(to) for to in row)
        place = f'Life cycle, moves of stage "{stage}"'
        if not names:
            raise InputError(
                f"{place}: the list is empty. If no animal outlives this stage, let it move to "
                "itself and set its survival to 0."
            )
        if stage in read or len(set(names)) < len(names):
            raise InputError(f"{place}: a stage is listed twice. List each once.")
        for to in names:
            if to not in stages:
                raise InputError(
                    f'{place}: "{to}" has no moves of its own. Add them, or correct the name. '
                    + choices(to, stages)
                )
        read[stage] = names
    return read


def _with_stays(
    moves: Mapping[str, tuple[str, ...]], durations: Mapping[str, int]
) -> dict[str, tuple[str, ...]]:
    """The moves, with staying added to a stage of known length, or taken from one of a step."""
    if len(moves) + sum(durations.values()) - len(durations) > MOST_STAGES:
        raise InputError(f"Life cycle: durations make over {MOST_STAGES} substages. Pool steps.")
    moves = dict(moves)
    for stage, steps in durations.items():
        place = f'Life cycle, durations: "{stage}"'
        if stage not in moves:
            raise InputError(f"{place} is not a stage of the life cycle. {choices(stage, moves)}")
        exits = tuple(to for to in moves[stage] if to != stage)
        if not exits:
            raise InputError(
                f"{place} leads to no other stage. Add the stage that follows it to its moves. If "
                "no animal outlives it, let that be a stage whose survival is 0."
            )
        if steps == 1:
            moves[stage] = exits
        elif stage not in moves[stage]:
            moves[stage] = (stage, *exits)
    return moves


def _read_birth(row: Mapping[str, Any], number: int) -> Birth:
    place = f"Life cycle, births[{number}]"
    keys = set(row) if isinstance(row, Mapping) else set()
    if keys not in ({"into", "daughters", "by"}, {"into", "daughters", "on_entering"}):
        raise InputError(
            f"{place}: give into, daughters, and one of on_entering or by, "
            f"and nothing else. Found {row!r}."
        )
    given = row["daughters"]
    is_fitted = isinstance(given, str) and given == FITTED
    daughters = None if is_fitted else TypedRate.checked(given, f"{place}: daughters", "amount")
    parent = row["by"] if "by" in row else row["on_entering"]
    return Birth(str(row["into"]), str(parent), daughters, "on_entering" in row)


def stage_mask(cycle: LifeCycle, stages: Any, place: str) -> Floats:
    """1 for each of the stages, or ages, named, and for every substage of those."""
    declared = cycle.declared
    mask = np.zeros(len(declared.stages))
    is_list = np.iterable(stages) and not isinstance(stages, str)
    for stage in stages if is_list else [stages]:
        name = plain_number(stage) if isinstance(stage, float) else stage
        mask[declared.index(name, place)] = 1
    if not mask.any():
        raise InputError(f"{place} names no stage. Choose from: {listed(declared.stages, 20)}.")
    return mask[cycle.stage_of]


def masked_stages(cycle: LifeCycle, mask: Floats) -> list[str]:
    """The declared stages that a mask of the substages holds."""
    return [cycle.declared.stages[stage] for stage in np.unique(cycle.stage_of[mask > 0])]
