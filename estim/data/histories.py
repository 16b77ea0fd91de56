"""Capture histories: checked once, then immutable."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from estim.arguments import checked
from estim.data.biographies import Biographies
from estim.data.encounters import NEVER, Encounters, check_size
from estim.data.kaplan_meier import curve_notes
from estim.data.kinds import KINDS, Kind
from estim.display import Plotted, Shown
from estim.messages import InputError, choices
from estim.notes import Caution, announce


@dataclass(frozen=True, eq=False, repr=False)
class Histories(Encounters, Shown, Plotted):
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
    and `secondary` holds those within them. `age_classes` gives the first age of each state, if the
    states follow from age, and `mark_loss` is any yearly chance of losing a mark.
    """

    @property
    def drawn_by(self) -> str:  # type: ignore[override]
        return self.about.drawn_by

    @property
    def about(self) -> Kind:
        """The kind of these histories, which answers whatever differs between kinds."""
        return KINDS[self.kind](self)

    @property
    def animals(self) -> int:
        return self.about.animals

    @cached_property
    def releases(self) -> int:
        """Releases before the last occasion: the sample size of AICc, as in MARK. Those of known
        fates are the animal-intervals at risk, and those of biographies the years at risk. A closed
        study counts animals times occasions, and a robust design its captures."""
        return self.about.sample_size()

    @cached_property
    def groups(self) -> Mapping[str, Mapping[str, int]]:
        """The number of animals at each level of each group."""
        groups = {}
        for trait in self.traits:
            if trait.is_group and not trait.fault:
                level, names = pd.factorize(trait.values, sort=True)
                totals = np.bincount(level, self.about.new_animals()).astype(np.int64)
                groups[trait.name] = dict(zip(names.tolist(), totals.tolist(), strict=True))
        return groups

    def summary(self) -> pd.DataFrame:
        """Animals seen, newly marked, resighted and not released, by occasion; and any deaths."""
        return self.about.summary()

    def headline(self) -> str:
        return self.about.headline()

    def kaplan_meier(self, *, by: str | None = None) -> pd.DataFrame:
        """The share still alive, with 95% limits: by time for known fates, and by age for
        biographies. `by` names a group to split the curve by.

        Examples
        --------
        >>> import estim
        >>> histories = estim.datasets.load("biographies").histories
        >>> curves = histories.kaplan_meier(by="sex")
        >>> sorted(set(curves["group"]))
        ['F', 'M']
        """
        table = survivorship(self, by)
        announce(curve_notes(table, self.about.curve_axis()[0]))
        return table

    def life_table(self) -> pd.DataFrame:
        """For biographies, by year of age: the time at risk, the deaths, the survival that a
        constant hazard gives, the survivorship from the first age, and any births.

        Examples
        --------
        >>> import estim
        >>> histories = estim.datasets.load("biographies").histories
        >>> histories.life_table()["survivorship"].is_monotonic_decreasing
        True
        """
        return self.about.life_table()

    @checked
    def m_array(self, *, by: str | None = None) -> pd.DataFrame:
        """Releases by occasion and state, and when and in which state they were next seen.

        Columns are named by time, or as "time:state" when there are several states. Animals lost
        on capture count as seen but not as released. `by` names a group to split the rows by.

        Examples
        --------
        >>> import pandas as pd
        >>> import estim
        >>> histories = pd.DataFrame({"ch": ["111", "110", "101", "100"], "freq": [16, 24, 16, 44]})
        >>> estim.read_histories(histories).m_array().shape
        (2, 6)
        """
        return self.about.m_array(None if by is None else self._levels_of(by))

    def _levels_of(self, group: str) -> NDArray[Any]:
        if group not in self.groups:
            raise InputError(f'"{group}" is not a group. {choices(group, self.groups)}')
        return next(trait for trait in self.traits if trait.name == group).values


def survivorship(data: Histories, by: str | None) -> pd.DataFrame:
    """The table of `Histories.kaplan_meier`, without its warnings."""
    if by is None:
        return data.about.kaplan_meier()
    values = data._levels_of(by)
    curves = {level: data.about.kaplan_meier(values == level) for level in data.groups[by]}
    return pd.concat(curves, names=["group"]).reset_index(level=0).reset_index(drop=True)


def charted_group(data: Histories) -> str | None:
    """The first group that has few enough levels for a curve of each."""
    return next((name for name, levels in data.groups.items() if 1 < len(levels) <= 4), None)


def survivorship_notes(data: Histories) -> list[Caution]:
    """The cautions on the curve of all the animals, or else on those of the `charted_group`."""
    axis = data.about.curve_axis()[0]
    return curve_notes(survivorship(data, None), axis) or curve_notes(
        survivorship(data, charted_group(data)), axis
    )


def histories_of(lives: Biographies) -> Histories:
    """Biographies as histories: a row for each piece, at risk in the interval of its year."""
    pieces, (names, stage) = lives.pieces, lives.stages
    times = np.arange(pieces.year.min(), pieces.year.max() + 2)
    check_size(lives.source, len(times), len(names), len(stage))
    interval = pieces.year - times[0]
    codes = np.zeros((len(stage), len(times)), dtype=np.int8)
    codes[np.arange(len(stage)), interval] = stage + 1
    labels = np.array([f'animal "{name}"' for name in lives.names])
    return Histories(
        codes=codes,
        counts=np.ones(len(stage), dtype=np.int64),
        released=np.ones(len(stage), dtype=bool),
        states=names,
        times=times.astype(float),
        labels=labels[lives.animal[pieces.spell]].tolist(),
        source=lives.source,
        traits=tuple(trait.take(pieces.spell) for trait in lives.traits),
        notes=lives.notes,
        kind="biographies",
        died=np.where(pieces.is_last & lives.died[pieces.spell], interval, NEVER),
        biographies=lives,
        births=lives.births(),
    )
