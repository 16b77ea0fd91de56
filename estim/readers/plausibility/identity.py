"""Names that stand for several animals: codes for the unmarked, and marks shared or used again."""

import re

import numpy as np
import pandas as pd

from estim.arrays import Bools, Ints, one_value_each
from estim.data.traits import SEX
from estim.messages import counted
from estim.readers.plausibility import words
from estim.readers.plausibility.evidence import CONVINCING, Sightings, upper_outliers
from estim.readers.tables.findings import quoted, toml
from estim.readers.tables.numbers import (
    MISSING,
    distinct_texts,
    is_missing,
    is_number,
    is_spreadsheet_error,
)
from estim.readers.tables.table import Table, folded, simplify, with_word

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
_NO_MARK = re.compile(
    r"(?i)(un|not[ _-]?|no[ _-]?)(mark|tag|band|ring|collar|identifi|read|id)(g?ed|able)?"
    r"([ _-]\D*)?"
    r"|unk(nown)?|unk?n|un[bmr]|inconnue?|desconocid[oa]|desconhecid[oa]|non[ _-](bagu|marqu)[eé]e?"
    r"|(sin|sem)[ _-](marca|anillo|anilha)|escaped?|missing|illegible|n/a|-[19]+(\.0)?"
    r"|[-?.*/ ]+|[x?]{2,}([-./_ ][x?]+)+|x{3,}"
)
# These can also be names, so they are doubted only on the evidence of their rows.
_PERHAPS_NO_MARK = re.compile(r"(?i)0+(\.0)?|9{2,}|na|nan|null|none|new|no|x{1,2}|u|um|nd|nt")
_HAS_A_NUMBER = re.compile(r"[2-8]")
_FEWEST_ANIMALS = 10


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
                "where_drops_blanks",
                f'where left out {counted(count, "row")} with no value for "{column}", although '
                "other rows of those animals were kept. If the value is written only once for each "
                "animal, fill it in, or those resightings are lost.",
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


def check_names(table: Table, column: str, sightings: Sightings) -> None:
    """Doubt the names that are codes by their words, or that are seen too often or too long."""
    names, spans = sightings.names, sightings.spans
    # In a name made of several columns, it is the mark that can be missing.
    marks = [name.rpartition(" / ")[2] for name in names] if table.name_parts else names
    coded, perhaps = np.zeros((2, len(marks)), dtype=bool)
    for at, mark in enumerate(marks):
        if not _HAS_A_NUMBER.search(mark):
            coded[at] = bool(_NO_MARK.fullmatch(mark)) or is_spreadsheet_error(mark)
            perhaps[at] = bool(_PERHAPS_NO_MARK.fullmatch(mark))
    ordinary = ~coded & ~perhaps
    if ordinary.sum() >= _FEWEST_ANIMALS and perhaps.any():
        unlike = _is_unlike_the_rest(marks, perhaps, ordinary)
        coded |= perhaps & _exceeds_all(sightings, ordinary, np.where(unlike, 1, 2))
        perhaps &= ~coded & unlike
        coded |= perhaps & (spans > max(np.quantile(spans[ordinary], 0.9), 2))
        perhaps &= ~coded & (spans > 1)
    else:
        perhaps[:] = False
    often, long = _outliers(sightings, ~coded)
    longest = spans >= spans[~coded & ~often].max(initial=0)
    findings = [
        (coded | (often & long), "look like codes for unmarked animals", True),
        (perhaps & ~often & ~long, "may be codes for unmarked animals", False),
        (often & ~long & longest, "are seen far more often than any other", True),
        (often & ~longest & ~long, "are seen far more often than any other", False),
        (long & ~often, "are seen for far longer than any other", False),
    ]
    for animals, fault, serious in findings:
        if animals.any():
            _report(table, column, sightings, animals, fault, serious)
    _check_gaps(table, column, sightings, coded | often | long)


def _exceeds_all(sightings: Sightings, ordinary: Bools, factors: Ints) -> Bools:
    """The names with some times more rows than any ordinary one, or with far more repeats."""
    counts, spans = sightings.counts, sightings.spans
    repeats = counts - sightings.occasions_seen
    most = counts[ordinary].max()
    return (spans > 1) & ((counts > factors * most) | (repeats > 2 * repeats[ordinary].max() + 1))


def _is_unlike_the_rest(marks: list[str], perhaps: Bools, ordinary: Bools) -> Bools:
    """0 is a name if there is a 1, 999 if there is a 998, and NA among other pairs of letters."""
    others = {mark for mark, kept in zip(marks, ordinary, strict=True) if kept}
    numbers = {int(mark) for mark in others if mark.isascii() and mark.isdigit() and len(mark) < 18}
    lengths = {len(mark) for mark in others if mark.isalpha()}
    unlike = np.zeros(len(marks), dtype=bool)
    for at in np.flatnonzero(perhaps):
        if marks[at][0].isdigit():
            number = int(marks[at].partition(".")[0])
            unlike[at] = not numbers & {number + 1, *range(number - 5, number)}
        else:
            unlike[at] = len(marks[at]) not in lengths
    return unlike


def _outliers(sightings: Sightings, considered: Bools) -> tuple[Bools, Bools]:
    """The names seen far more often than the rest, and those seen for far longer."""
    often, long = np.zeros((2, len(considered)), dtype=bool)
    if len(at := np.flatnonzero(considered)) >= _FEWEST_ANIMALS:
        for flagged, values in ((often, sightings.counts[at]), (long, sightings.spans[at])):
            top, chance = upper_outliers(values, resolution=1)
            if chance < CONVINCING and values[top].min() >= 2 * np.delete(values, top).max():
                flagged[at[top]] = True
    return often, long


def _report(
    table: Table, column: str, sightings: Sightings, animals: Bools, fault: str, serious: bool
) -> None:
    rows = animals[sightings.animals]
    values = table.texts(column, rows)
    counts, spans = sightings.counts, sightings.spans
    if len(values) == 1:
        fault = fault.replace("are ", "is ").replace("look ", "looks ")
        fault = fault.replace("codes", "a code")
    text = (
        f'{quoted(values)} in "{column}" {fault}: {counted(rows.sum(), "row")} '
        f"({table.name_rows(rows)}) over up to {counted(spans[animals].max(), 'occasion')}"
    )
    if not animals.all():
        text += (
            f", where no other name has more than {counted(counts[~animals].max(), 'row')} or "
            f"{counted(spans[~animals].max(), 'occasion')}"
        )
    remedy = (
        "Each name counts as one animal. If it stands for unmarked animals or for several, write "
        f"{table.line('leave_out', column, values)}."
    )
    table.doubt(column, values, f"{text}.", remedy, serious=serious and spans[animals].max() > 1)


def _check_gaps(table: Table, column: str, sightings: Sightings, doubted: Bools) -> None:
    """A mark that was given out again shows as an animal that returns after a very long gap."""
    order = sightings.in_order
    gaps = np.diff(sightings.occasions[order]) * (np.diff(sightings.animals[order]) == 0)
    if (gaps > 0).sum() < 30:
        return
    usual = np.quantile(gaps[gaps > 0], 0.75)
    # The longest of n geometric gaps grows with log n.
    limit = max(8.0, usual * 1.5 * np.log(20 * (gaps > 0).sum()))
    rows = order[1:][(gaps > limit) & ~doubted[sightings.animals[order[1:]]]]
    if len(rows):
        values = table.texts(column, rows)
        text = (
            f"{counted(len(values), 'animal')} came back after more than {int(limit)} occasions "
            f"unseen, where three gaps in four are of {usual:.0f} or less: {quoted(values)} "
            f"({table.name_rows(np.sort(rows))})."
        )
        remedy = "If a mark was misread or was given to a second animal, correct its name."
        table.doubt(column, values, text, remedy, serious=False)
