"""Capture histories: checked once, then immutable."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from estim.arguments import checked
from estim.arrays import Bools, Floats, Ints, frozen, last_true, positions
from estim.data.encounters import (
    BUILT_IN,
    NEVER,
    NOT_RECORDED,
    Segments,
    Sessions,
    check_size,
    cut_segments,
)
from estim.data.kaplan_meier import kaplan_meier
from estim.data.kinds import KINDS, Kind
from estim.data.traits import Trait
from estim.display import Plotted, Shown
from estim.messages import InputError, choices, counted, listed, plain_number

if TYPE_CHECKING:
    from estim.data.biographies import Biographies
    from estim.data.births import Births


@dataclass(frozen=True, eq=False, repr=False)
class Histories(Shown, Plotted):
    """Encounter histories, as returned by `estim.read_histories`.

    Each row of `codes` stands for `counts` animals and holds, for every occasion, NOT_SEEN,
    NOT_SAMPLED or the position of a state counted from 1. `released` is False for animals lost on
    their last capture. `labels` name the rows in messages. If the times count months from 1,
    `first_month` is the first, counted from January of year 0. If they count days, `first_day` is
    the first, counted from 1 January 1970.

    A `kind` with deaths gives the interval in which each row `died`, or NEVER. Its last occasion
    may only end the last interval. Where animals are followed, a state means "at risk in the
    interval that starts here", and the rows of `biographies` are the pieces of their spells.
    `births` are any that the same table records. The occasions of a robust design are its sessions,
    and `secondary` holds those within them.
    """

    drawn_by = "recapture.histories"
    codes: NDArray[np.int8]
    counts: Ints
    released: Bools
    states: tuple[str, ...]
    times: Floats
    labels: Sequence[str]
    source: str
    traits: tuple[Trait, ...] = ()
    notes: tuple[str, ...] = ()
    first_month: int | None = None
    first_day: int | None = None
    kind: str = "recaptures"
    died: Ints | None = None
    biographies: "Biographies | None" = None
    births: "Births | None" = None
    secondary: Sessions | None = None

    def __post_init__(self) -> None:
        check_size(self.source, len(self.times), len(self.states))
        kinds = {"codes": np.int8, "counts": np.int64, "released": bool, "times": float}
        if self.died is not None:
            kinds["died"] = np.int64
        for name, kind in kinds.items():
            object.__setattr__(self, name, frozen(getattr(self, name), kind))
        object.__setattr__(self, "traits", tuple(map(self._checked, self.traits)))
        object.__setattr__(self, "labels", tuple(self.labels))
        if unseen := positions(self.codes.max(axis=1) <= 0):
            raise InputError(
                f"{self.source}, {listed(self.labels[row] for row in unseen)}: the history has no "
                "sighting. Histories start at first capture, so remove animals never seen."
            )

    def _checked(self, trait: Trait) -> Trait:
        clash = (
            f'"{trait.name}" has a meaning of its own in formulas, and {self.source} has a group '
            "or column of that name. Rename the latter."
        )
        fault = clash if trait.name in BUILT_IN else trait.fault
        return Trait(trait.name, frozen(trait.values), fault)

    @property
    def about(self) -> Kind:
        return KINDS[self.kind]

    @cached_property
    def sessions(self) -> Sessions:
        """For a `kind` that has sessions."""
        occasion = np.arange(self.occasions)
        return self.secondary or Sessions(self.codes.clip(max=1), occasion, 0 * occasion)

    @property
    def animals(self) -> int:
        return int(self._new_animals.sum())

    @property
    def is_dated(self) -> bool:
        """False for biographies that give only ages, whose one interval stands for all years."""
        return not self.biographies or self.biographies.born is not None

    @property
    def occasions(self) -> int:
        return len(self.times)

    @cached_property
    def releases(self) -> int:
        """Releases before the last occasion: the sample size of AICc, as in MARK. Those of known
        fates are the animal-intervals at risk, and those of biographies the years at risk. A closed
        study counts animals times occasions, and a robust design its captures."""
        if self.about.has_sessions:
            counted_records = self.sessions.records >= (self.kind == "robust")
            return int(self.counts @ counted_records.sum(axis=1))
        if self.biographies:
            return round(float(self.biographies.pieces.exposure.sum()))
        seen = self.codes[:, :-1] > 0
        lost_early = ~self.released & (self.codes[:, -1] <= 0)
        return int(self.counts @ (seen.sum(axis=1) - lost_early))

    @property
    def time_unit(self) -> str:
        """What survival is given for: a year if the times are calendar years."""
        if self.first_month is not None:
            return "month"
        if self.first_day is not None:
            return "day"
        return "year" if self.times[0] >= 1000 or self.biographies else "time step"

    def year_of(self, times: Floats) -> Floats:
        """The year whose covariates a time sees."""
        if self.first_day is not None:
            days = np.floor(self.first_day + times - 1).astype(np.int64).astype("datetime64[D]")
            return (days.astype("datetime64[Y]").astype(np.int64) + 1970).astype(float)
        return np.floor(times if self.first_month is None else (self.first_month + times - 1) / 12)

    @cached_property
    def first(self) -> Ints:
        """The occasion of each history's first capture."""
        return frozen((self.codes > 0).argmax(axis=1))

    @cached_property
    def segments(self) -> Segments:
        return cut_segments(self.codes, self.released, self.codes > 0)

    @property
    def groups(self) -> Mapping[str, Mapping[str, int]]:
        """The number of animals at each level of each group."""
        groups = {}
        for trait in self.traits:
            if trait.is_group and not trait.fault:
                totals = pd.Series(self._new_animals).groupby(trait.values).sum()
                groups[trait.name] = {str(level): int(total) for level, total in totals.items()}
        return groups

    def time(self, occasion: int) -> int | float:
        return plain_number(self.times[occasion])

    def summary(self) -> pd.DataFrame:
        """Animals seen, newly marked, resighted and not released, by occasion; and any deaths."""
        if self.about.followed:
            return self._at_risk()
        seen = self.codes > 0
        marked = np.bincount(self.first, self.counts, self.occasions).astype(int)
        lost = np.bincount(last_true(seen), self.counts * ~self.released, self.occasions)
        table = pd.DataFrame({"time": [self.time(t) for t in range(self.occasions)]})
        table["seen"] = self.counts @ seen
        table["newly_marked"] = marked
        table["resighted"] = table["seen"] - marked
        table["not_released"] = lost.astype(int)
        if len(self.states) > 1:
            for code, state in enumerate(self.states, 1):
                table[f"in state {state}"] = self.counts @ (self.codes == code)
        if self.died is None:
            return table
        table["found_dead"] = np.append(self._deaths(), 0)
        return table if seen[:, -1].any() else table[:-1]

    def kaplan_meier(self, *, by: str | None = None) -> pd.DataFrame:
        """The share still alive, with 95% limits: by time for known fates, and by age for
        biographies. `by` names a group to split the curve by."""
        if not self.about.followed:
            raise InputError(
                f"{self.source} holds {self.about.words}, not known fates or biographies."
            )
        if by is None:
            return kaplan_meier(self, np.ones(len(self.counts), dtype=bool))
        values = self._levels_of(by)
        curves = {level: kaplan_meier(self, values == level) for level in self.groups[by]}
        return pd.concat(curves, names=["group"]).reset_index(level=0).reset_index(drop=True)

    def life_table(self) -> pd.DataFrame:
        """For biographies, by year of age: the time at risk, the deaths, the survival that a
        constant hazard gives, the survivorship from the first age, and any births."""
        if not (self.biographies and self.biographies.knows_ages):
            raise InputError(
                f"A life table needs biographies with ages, which {self.source} lacks."
            )
        return self.biographies.life_table()

    @checked
    def m_array(self, *, by: str | None = None) -> pd.DataFrame:
        """Releases by occasion and state, and when and in which state they were next seen.

        Columns are named by time, or as "time:state" when there are several states. Animals lost
        on capture count as seen but not as released. `by` names a group to split the rows by.
        """
        if not self.about.has_resightings:
            raise InputError(f"{self.source} holds {self.about.words}, which have no m-array.")
        cut = self.segments
        size = len(self.states)
        keys = {"time": self.times[cut.start], "state": cut.origin}
        if by is not None:
            keys = {"group": self._levels_of(by)[cut.row]} | keys
        outcome = np.where(cut.end == NEVER, NEVER, cut.end * size + cut.destination)
        # Columns for every occasion and state in which an animal was seen, recaptured or not.
        row, occasion = np.nonzero(self.codes[:, 1:] > 0)
        columns = np.unique((occasion + 1) * size + self.codes[row, occasion + 1] - 1).tolist()
        rows = pd.DataFrame(keys | {"outcome": outcome, "animals": self.counts[cut.row]})
        table = rows.pivot_table("animals", list(keys), "outcome", "sum", fill_value=0)
        table = table.reindex(columns=[*columns, NEVER], fill_value=0)
        names = [str(self.time(column // size)) for column in columns]
        if size > 1:
            names = [f"{self.time(n // size)}:{self.states[n % size]}" for n in columns]
        table.columns = pd.Index([*names, "never"])
        table.insert(0, "released", table.sum(axis=1))
        table = table.reset_index()
        table["time"] = [plain_number(time) for time in table["time"]]
        table["state"] = [self.states[state] for state in table["state"]]
        return table

    def headline(self) -> str:
        named = [state for state in self.states if state != NOT_RECORDED]
        states = f"states {listed(named)}" if len(named) > 1 else "one state"
        if len(named) < len(self.states):
            states += " at marking"
        span = f"{counted(self.occasions, 'occasion')} ({self.time(0)} to {self.time(-1)})"
        animals = counted(self.animals, "animal")
        if self.secondary:
            span = (
                f"{span.replace('occasion', 'session')} of {len(self.secondary.session)} occasions"
            )
        if self.died is None:
            return f"{animals}, {span}, {states}"
        span = f"{counted(self.occasions - 1, 'interval')} ({self.time(0)} to {self.time(-1)})"
        if self.biographies:
            years = f" ({self.time(0)} to {self.time(-2)})" if self.is_dated else ""
            span = f"{self.releases:,} years at risk{years}"
        deaths = counted(int(self._deaths().sum()), "death")
        return f"{self.about.words.capitalize()} of {animals}, with {deaths}, {span}, {states}"

    @cached_property
    def _new_animals(self) -> Ints:
        """The animals in each row that no earlier row holds."""
        if not self.biographies:
            return self.counts
        animal = self.biographies.animal[self.biographies.pieces.spell]
        return 1 * (np.diff(animal, prepend=-1) != 0)

    def _levels_of(self, group: str) -> NDArray[Any]:
        if group not in self.groups:
            raise InputError(f'"{group}" is not a group. {choices(group, self.groups)}')
        return next(trait for trait in self.traits if trait.name == group).values

    def _deaths(self) -> Ints:
        """By interval."""
        assert self.died is not None
        return np.bincount(self.died + 1, self.counts, self.occasions)[1:].astype(np.int64)

    def _at_risk(self) -> pd.DataFrame:
        table = pd.DataFrame({"time": [self.time(t) for t in range(self.occasions - 1)]})
        table["entered"] = np.bincount(self.first, self._new_animals, self.occasions)[:-1].astype(
            int
        )
        if self.biographies:
            table["years_at_risk"] = self.biographies.pieces.exposure @ (self.codes[:, :-1] > 0)
        else:
            table["at_risk"] = self.counts @ (self.codes[:, :-1] > 0)
        return table.assign(deaths=self._deaths()).drop(columns=[] if self.is_dated else "time")
