"""Marks that several animals share, shown by a trait that changes or by two places at one time."""

import re

import numpy as np
import pandas as pd

from estim.arrays import Bools, Ints, one_value_each
from estim.data.traits import SEX
from estim.messages import counted
from estim.readers.plausibility import words
from estim.readers.plausibility.evidence import Sightings
from estim.readers.tables.findings import quoted, toml
from estim.readers.tables.numbers import MISSING, distinct_texts, is_missing, is_number
from estim.readers.tables.roles import simplify, with_word
from estim.readers.tables.table import Table, folded

_SPECIES = (
    r"(species|spp?|taxon|espece|especie|art)(_(code|id|name))?|(scientific|common|latin)_name"
)
_BIRTH = r"(birth|hatch)_?(year|date)|(year|date)_of_birth|year_born|yob|dob"
_PLACE = with_word(
    "plot|site|grid|colony|area|population|island|region|study|transect|locality|parcelle|sitio"
)
_UNKNOWN = r"u|unk\w*|ind\w*|x+|z|j|juv\w*|"
_ASKS_RECAPTURE = r"(is_)?(recap\w*|retrap\w*)"
# The share of resighted animals whose trait can change through errors in the field.
_FIELD_ERRORS = {_SPECIES: 0.05, SEX: 0.15, _BIRTH: 0.15}
_MOST_LEVELS = 200


def check_identity(table: Table, animal: str, sightings: Sightings) -> None:
    if not (sightings.counts > 1).any():
        return
    columns = [name for name in table.unused() if name not in (*table.joined, *table.name_parts)]
    explained = False
    for pattern, tolerated in _FIELD_ERRORS.items():
        for column in (name for name in columns if re.fullmatch(pattern, simplify(name))):
            explained |= _check_fixed_trait(table, animal, column, sightings, pattern, tolerated)
    for column in columns:
        codes, texts = distinct_texts(table.frame[column])
        if 1 < len(texts) <= _MOST_LEVELS and not explained:
            explained = _check_two_lives(table, animal, column, _levels(texts)[codes], sightings)
            _check_marked_twice(table, animal, column, codes, texts, sightings)
    if len(table.parts) > 1:
        _check_marking_file(table, animal, sightings)


def check_dropped_rows(table: Table, animal: str, sightings: Sightings) -> None:
    """A choice of animals by a column that not all their rows have keeps parts of their lives."""
    for key, column, rows in table.dropped:
        if animal not in rows or column not in rows:
            continue
        blank = is_missing(rows[column])
        if key == "where" and (count := int(rows[animal][blank].isin(sightings.names).sum())):
            table.caution(
                f'where left out {counted(count, "row")} with no value for "{column}", although '
                "other rows of those animals were kept. If the value is written only once for each "
                "animal, fill it in, or those resightings are lost."
            )
        values = distinct_texts(rows[column][~blank])[1]
        if words.tells_of_fate(column, values) or any(map(words.mentions_death, values[:50])):
            continue
        unknown = is_missing(table.frame[column])
        if unknown.all():  # The column only flags the rows that were dropped.
            continue
        is_known = np.bincount(sightings.animals[~unknown], minlength=len(sightings.names)) > 0
        left = table.frame[animal].isin(rows[animal][~blank]).to_numpy()
        left = left & ~is_known[sightings.animals]
        if left.any() and not any(words.means_absence(text, True) for text in values[:50]):
            names = table.texts(animal, left)
            table.doubt(
                column,
                [],
                f'{key} dropped rows of {counted(len(names), "animal")} by "{column}", but kept '
                f"their rows with no value for it ({table.name_rows(left)}).",
                "If those animals are to be left out whole, name a table that gives the column for "
                "each animal as traits, or fill it in.",
                serious=False,
            )


def _levels(texts: list[str], pattern: str | None = None) -> Ints:
    """A number for each meaning among some texts, and −1 for those that mean "not known"."""
    keys = ["" if text.lower() in MISSING else folded(text) for text in texts]
    if pattern:
        keys = ["" if "?" in key or re.fullmatch(_UNKNOWN, key) else key for key in keys]
    if pattern == SEX:
        keys = [key[:1] for key in keys]
        if len(set(keys) - {""}) > 2:  # A third code is for an animal that was not sexed.
            keys = [key if key in ("m", "f", "h", "1", "2") else "" for key in keys]
    return np.where(np.array(keys) == "", -1, pd.factorize(np.array(keys))[0])


def _has_several(owners: Ints, levels: Ints, size: int) -> Bools:
    """For each owner, whether its rows have more than one known level."""
    return one_value_each(owners, levels, size)[1]


def _shared_remedy(table: Table, animal: str, column: str) -> str:
    names = {"animal": [column, *(table.name_parts or [animal])]}
    return f'If marks are numbered within each "{column}", write columns = {toml(names)}.'


def _check_fixed_trait(
    table: Table, animal: str, column: str, sightings: Sightings, pattern: str, tolerated: float
) -> bool:
    """Return whether so many animals change that the marks must be shared."""
    codes, texts = distinct_texts(table.frame[column])
    changed = _has_several(sightings.animals, _levels(texts, pattern)[codes], len(sightings.names))
    if not changed.any():
        return False
    first = sightings.animals == changed.argmax()
    resighted = int((sightings.counts > 1).sum())
    serious = bool(changed.sum() >= 3 and changed.sum() > tolerated * resighted)
    text = (
        f'"{column}" changes within {changed.sum():,} of the {counted(resighted, "animal")} with '
        f'several rows: "{sightings.names[changed.argmax()]}" is '
        f"{quoted(table.texts(column, first))} "
        f"({table.name_rows(first)}). Each name counts as one animal."
    )
    remedy = f"{_shared_remedy(table, animal, column)} If they are slips, correct them."
    table.doubt(column, [], text, remedy, serious=serious)
    return serious


def _check_two_lives(
    table: Table, animal: str, column: str, levels: Ints, sightings: Sightings
) -> bool:
    """Doubt a column under whose values the same names lead separate lives."""
    size = len(sightings.names)
    split = _has_several(sightings.animals, levels, size)
    enough = max(4, 0.1 * (sightings.counts > 1).sum())
    if split.sum() < enough:
        return False
    is_place = bool(re.fullmatch(_PLACE, simplify(column)))
    if not is_place and sum(map(is_number, table.texts(column, slice(200)))) > 12:
        return False
    known = levels >= 0
    rows = pd.DataFrame({"animal": sightings.animals, "time": sightings.times, "level": levels})
    rows = rows[known]
    moments = sightings.moments[known]
    at_once = _has_several(moments, levels[known], len(levels))[moments]
    together = len(pd.unique(sightings.animals[known][at_once])) >= enough
    if not (together or is_place):
        return False
    # Under shared marks the column explains the repeated rows, and each value has lives of its own.
    explains = together and rows.duplicated().sum() < 0.1 * at_once.sum()
    lives = rows.drop_duplicates().groupby(["level", "animal"]).size()
    if ((lives > 1).groupby("level").mean() >= 0.1).sum() < 2:
        return False
    overlaps = is_place and _names_overlap(lives)
    if explains and not is_place:
        explains = _is_persistent(rows[~at_once], split) or _are_unrelated(rows, lives)
    if not (overlaps or explains):
        return False
    example = rows["animal"][at_once].iloc[0] if together else split.argmax()
    first = sightings.animals == example
    text = (
        f'{counted(split.sum(), "name")} occur under several values of "{column}"'
        f'{", many of them at the same time" if together else ""}: "{sightings.names[example]}" '
        "has "
        f"{quoted(table.texts(column, first))} ({table.name_rows(first)}). Each name counts as one "
        "animal."
    )
    serious = bool(is_place and (explains or _are_unrelated(rows, lives)))
    table.doubt(column, [], text, _shared_remedy(table, animal, column), serious=serious)
    return True


def _names_overlap(lives: "pd.Series[int]") -> bool:
    """Whether nearly all the names of the second commonest place are also those of the first."""
    sizes = lives.groupby("level").size().nlargest(2)
    first, second = (lives.loc[level].index for level in sizes.index)
    return len(second) >= 10 and second.isin(first).mean() >= 0.8


def _are_unrelated(rows: pd.DataFrame, lives: "pd.Series[int]") -> bool:
    """Whether the time of a name under one value says nothing of its time under the next."""
    middles = rows.groupby(["level", "animal"])["time"].mean()
    first, second = (
        middles.loc[level] for level in lives.groupby("level").size().nlargest(2).index
    )
    both = pd.concat([first, second], axis=1, join="inner").to_numpy()
    if len(both) < 20 or not np.ptp(both, axis=0).all():
        return False
    return _names_overlap(lives) and bool(np.corrcoef(both.T)[0, 1] < 0.25)


def _is_persistent(rows: pd.DataFrame, split: Bools) -> bool:
    """Whether an animal keeps its value from one row to the next far more often than by chance, as
    it does not keep its observer or the number of a visit."""
    rows = rows[split[rows["animal"]]].drop_duplicates().sort_values(["animal", "time"])
    same_animal = np.diff(rows["animal"]) == 0
    if same_animal.sum() < 10:
        return False
    by_chance = (rows["level"].value_counts(normalize=True) ** 2).sum()
    error = np.sqrt(by_chance * (1 - by_chance) / same_animal.sum())
    kept = (np.diff(rows["level"]) == 0)[same_animal].mean()
    return bool(kept > by_chance + max(0.1, 3 * error))


def _check_marked_twice(
    table: Table, animal: str, column: str, codes: Ints, texts: list[str], sightings: Sightings
) -> None:
    """A column that tells new animals from recaptures shows a mark that was given out again."""
    asks = re.fullmatch(_ASKS_RECAPTURE, simplify(column))
    meanings = ("new", "n", "no", "0", "false") if asks else ("new", "nouveau", "nuevo", "novo")
    is_new = np.array([folded(text) in meanings for text in texts])[codes]
    later = sightings.is_resighting
    if not (is_new & later).any() or is_new[~later].mean() < 0.8 or is_new[later].mean() > 0.5:
        return
    rows = is_new & later
    names = table.texts(animal, rows)
    text = (
        f'"{column}" says that {counted(len(names), "animal")} seen before were new: '
        f"{quoted(names)} ({table.name_rows(rows)})."
    )
    remedy = "If a mark was given to a second animal, give that animal a name of its own."
    table.doubt(column, [], text, remedy, serious=False)


def _check_marking_file(table: Table, animal: str, sightings: Sightings) -> None:
    """If one file lists the marking of nearly all animals, the rest are likely misread."""
    parts, size = table.part_of_rows, len(sightings.names)
    for part in np.unique(parts):
        in_part = parts == part
        rows_there = np.bincount(sightings.animals[in_part], minlength=size)
        others = np.unique(sightings.animals[~in_part])
        overlaps = sightings.times[in_part].max() >= sightings.times[~in_part].min(initial=2**62)
        if rows_there.max() > 1 or not overlaps or rows_there[others].mean() < 0.8:
            continue
        marked = sightings.greatest(sightings.times, in_part)[sightings.animals]
        early = sightings.times < marked
        if early[~in_part].mean() > 0.2:
            continue
        faults = (
            (rows_there[sightings.animals] == 0, "are not in", "count as marked when first seen"),
            (early, "were seen before their row in", "count as marked at the earlier date"),
        )
        for rows, fault, reading in faults:
            if rows.any():
                names = table.texts(animal, rows)
                text = (
                    f"some animals {fault} {table.parts[part]}, which seems to list the marking: "
                    f"{quoted(names)} ({table.name_rows(rows)}). They {reading}."
                )
                remedy = "If a mark or a date was misread, correct it."
                table.doubt(animal, names, text, remedy, serious=False)
        return
