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
from estim.messages import InputError, choices, listed, plain_number

FITTED = "fitted"
MOST_STAGES = 500


@dataclass(frozen=True)
class Birth:
    """Daughters added to `into`, for each animal in `parent` or for each survival into it.

    The `rate` is None if it is to come from fitted births.
    """

    into: str
    parent: str
    rate: TypedRate | None
    on_entering: bool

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

    @checked
    def __init__(
        self,
        *,
        moves: Mapping[Any, Sequence[Any]] | None = None,
        births: Iterable[Mapping[str, Any]] = (),
    ) -> None:
        if isinstance(births, Mapping):
            births = [births]
        declared = {} if moves is None else _read_moves(moves)
        if len(declared) > MOST_STAGES:
            raise InputError(f"The life cycle has more than {MOST_STAGES} stages. Pool some.")
        rows = tuple(_read_birth(row, n) for n, row in enumerate(births, 1))
        self._fill(declared, rows)

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> "LifeCycle":
        """The cycle of a dict of `moves` and `births`, or of a dict of the moves alone."""
        return cls(**keys) if keys.keys() <= {"moves", "births"} else cls(moves=keys)

    @staticmethod
    def _of(
        moves: Mapping[str, Sequence[str]], births: tuple[Birth, ...], ages: tuple[int, ...] = ()
    ) -> "LifeCycle":
        cycle = LifeCycle()
        cycle._fill(_read_moves(moves), births, ages)
        return cycle

    def _fill(
        self,
        moves: Mapping[str, tuple[str, ...]],
        births: tuple[Birth, ...],
        first_ages: tuple[int, ...] = (),
    ) -> None:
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
        return f"LifeCycle(moves={self.moves or None}, births={births})"

    @property
    def moves(self) -> dict[str, list[str]]:
        """The allowed destinations of each stage."""
        return {s: list(to) for s, to in zip(self.stages, self._destinations, strict=True)}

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

    def by_age(self, classes: Mapping[str, int]) -> "LifeCycle":
        """These births, on stages that begin at the given ages."""
        names, ages = list(classes), list(classes.values())
        moves = {name: [name] for name in names}
        for (name, older), width in zip(pairwise(names), np.diff(ages), strict=True):
            moves[name] = [name, older] if width > 1 else [older]
        if self.stages and self.moves != moves:
            raise InputError("The moves of biographies follow from age_classes. Remove moves.")
        return LifeCycle._of(moves, self.births, tuple(ages))

    def with_default_moves(self, moves: Mapping[str, Sequence[str]]) -> "LifeCycle":
        """This cycle if it declares its moves, or else its births with the moves given."""
        return self if self.stages else LifeCycle._of(moves, self.births)

    def with_births_of(self, other: "LifeCycle | None") -> "LifeCycle":
        """These moves with the births of any other cycle, which has the same moves or none."""
        if other is None:
            return self
        allowed = [{stage: set(to) for stage, to in each.moves.items()} for each in (self, other)]
        if other.stages and allowed[0] != allowed[1]:
            raise InputError(
                f"life_cycle has other stages or moves than were fitted, which are {self.moves}. "
                "Give only its births, or fit the models again."
            )
        return LifeCycle._of(self.moves, other.births, self.first_ages)

    def with_births_between(self, parents: Ints, targets: Ints) -> "LifeCycle":
        """This cycle with one more birth by each parent into each target, parent after parent.
        Both are positions of stages. The new births have no daughters until a source gives some."""
        nothing = TypedRate(0.0, "amount")
        added = [
            Birth(self.stages[target], self.stages[parent], nothing, on_entering=False)
            for parent, target in product(parents, targets)
        ]
        return LifeCycle._of(self.moves, (*self.births, *added), self.first_ages)

    def index(self, stage: object, place: str) -> int:
        """The position of a stage; `place` says where an unknown name came from."""
        if str(stage) not in self.stages:
            advice = choices(stage, self.stages)
            raise InputError(f'{place}: "{stage}" is not a stage of the life cycle. {advice}')
        return self.stages.index(str(stage))

    def move_index(self, origin: str, to: str | None) -> int:
        """The position of an allowed move in `move_table`."""
        return self.move_table.tolist().index([self.stages.index(origin), self.stages.index(to)])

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
