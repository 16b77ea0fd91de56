"""Names that stand for several animals: codes for the unmarked, and marks shared or used again."""

import re
from itertools import chain

import numpy as np
import pandas as pd

from estim.arrays import Bools, Ints, one_value_each
from estim.data.traits import SEX
from estim.messages import counted
from estim.readers.plausibility.evidence import Sightings
from estim.readers.plausibility.words import not_alive
from estim.readers.tables import roles
from estim.readers.tables.findings import Choice, quoted
from estim.readers.tables.numbers import MISSING, distinct_texts, is_missing, is_spreadsheet_error
from estim.readers.tables.roles import ANY_NAME, fitting, with_word
from estim.readers.tables.table import Table, folded

SPECIES = (
    r"(species|spp?|taxon|espece|especie|art)(_(code|id|name))?|(scientific|common|latin)_name"
)
_BIRTH = r"(birth|hatch)_?(year|date)|(year|date)_of_birth|year_born|yob|dob"
_PLACE = with_word(
    "plot|site|grid|colony|area|population|island|region|study|transect|locality|parcelle|sitio"
)
_UNKNOWN = r"u|unk\w*|ind\w*|x+|z|j|juv\w*|"
# The share of resighted animals whose trait can change through errors in the field.
_FIELD_ERRORS = {SPECIES: 0.05, SEX: 0.15, _BIRTH: 0.15}
_MOST_PLACES, _MOST_CLASSES = 200, 12
_NO_MARK = re.compile(
    r"(?i)(un|not[ _-]?|no[ _-]?)(mark|tag|band|ring|collar|identifi|read|id|known)(g?ed|able)?"
    r"([ _-]\D*)?"
    r"|unk|unk?n|un[bmr]|inconnue?|desconocid[oa]|desconhecid[oa]|non[ _-](bagu|marqu)[eé]e?"
    r"|(sin|sem)[ _-](marca|anillo|anilha)|escaped?|missing|illegible|n/a|-[19]+(\.0)?"
    r"|[-?.*/ ]+|[x?]{2,}([-./_ ][x?]+)+|x{3,}"
)
# These can also be names, so they are doubted only on the evidence of their rows.
_PERHAPS_NO_MARK = re.compile(r"(?i)0+(\.0)?|9{2,}|na|nan|null|none|new|no|x{1,2}|u|um|nd|nt")
_HAS_A_NUMBER = re.compile(r"[2-8]")
_FEWEST_ANIMALS = 10
# Unlike a ring, these are often taken from a dead animal and put on another.
_REUSABLE = with_word("(pit|ear)?tag|pit|transponder|(micro)?chip|mark")
# One animal has several of these in turn, so they are no names.
_REPLACED = with_word(
    "collar|radio|transmitter|logger|device|gps|vhf|serial|deployment|colou?rs?|burrow|den|roost"
)


def check_identity(table: Table, animal: str, sightings: Sightings) -> None:
    """One finding at most is about shared marks, since the line that settles it changes them."""
    traits = [(name, kind) for kind in _FIELD_ERRORS for name in fitting(kind, table.about_rows())]
    may_be_reused = "animal" not in table.named and fitting(_REUSABLE, [animal])
    others = fitting(f"(?!{_REPLACED}$){ANY_NAME}", table.about_rows()) if may_be_reused else []
    # Each check says whether it has settled the matter, so the first that has ends the search.
    any(
        chain(
            (_check_reused_marks(table, animal, name, sightings) for name in others),
            (_check_fixed_trait(table, name, kind, sightings) for name, kind in traits),
            (_check_two_lives(table, name, sightings) for name in table.about_rows()),
        )
    )
    if len(table.parts) > 1:
        _check_marking_file(table, animal, sightings)


def check_dropped_rows(table: Table, animal: str, sightings: Sightings) -> None:
    """A choice of animals by a column that not all their rows have keeps parts of their lives."""
    for key, column, rows in table.dropped:
        if animal not in rows or column not in rows:
            continue
        blank, unknown = is_missing(rows[column]), is_missing(table.frame[column])
        advice = "If the value is written once for each animal, fill it in or give it in traits"
        if key == "where" and (count := int(rows[animal][blank].isin(sightings.names).sum())):
            text = f'where left out {counted(count, "row")} of kept animals that lack "{column}".'
            table.caution("where_drops_blanks", f"{text} {advice}, or those resightings are lost.")
        is_known = np.bincount(sightings.animals, ~unknown)[sightings.animals] > 0
        left = table.frame[animal].isin(rows[animal][~blank]).to_numpy() & ~is_known
        is_fate = not_alive(column, distinct_texts(rows[column])[1])
        if left.any() and not unknown.all() and not is_fate:
            text = f'{key} dropped some animals by "{column}", but kept their rows with no value'
            text += f" for it ({table.name_rows(left)})."
            table.doubt(column, [], text, f"{advice}.", serious=False)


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


def _doubt_shared(table: Table, column: str, text: str, *, serious: bool) -> None:
    names = {**table.named, "animal": [column, *(table.name_parts or [table.given["animal"]])]}
    choice = Choice(f'If marks are numbered within each "{column}"', {"columns": names})
    table.doubt(column, [], f"{text} Each name counts as one animal.", choice, serious=serious)


def _check_fixed_trait(table: Table, column: str, kind: str, sightings: Sightings) -> bool:
    """Return whether so many animals change that the marks must be shared."""
    codes, texts = distinct_texts(table.frame[column])
    levels = _levels(texts, kind)[codes]
    _, changed = one_value_each(sightings.animals, levels, len(sightings.names))
    if not changed.any() or (kind == _BIRTH and _is_of_young(levels, changed, sightings)):
        return False
    first, resighted = sightings.animals == changed.argmax(), int((sightings.counts > 1).sum())
    serious = bool(changed.sum() >= 3 and changed.sum() > _FIELD_ERRORS[kind] * resighted)
    text = (
        f'"{column}" changes within {changed.sum():,} of the {counted(resighted, "animal")} with '
        f'several rows: "{sightings.names[changed.argmax()]}" is '
        f"{quoted(table.texts(column, first))} ({table.name_rows(first)})."
    )
    if serious:
        _doubt_shared(table, column, text, serious=True)
    else:
        table.doubt(column, [], text, "Correct it, or the mark that was misread.", serious=False)
    return serious


def _is_of_young(births: Ints, changed: Bools, sightings: Sightings) -> bool:
    """A birth that changes in nearly every animal that has it twice is that of their young."""
    occasions = np.bincount(sightings.animals[sightings.one_a_cell(births >= 0)])
    return bool(changed.sum() > 0.8 * (occasions > 1).sum())


def _check_two_lives(table: Table, column: str, sightings: Sightings) -> bool:
    """Doubt a column under whose two commonest values the same names lead separate lives: when a
    name is seen under one says nothing of when it is under the other."""
    codes, texts = distinct_texts(table.frame[column])
    is_place = bool(fitting(_PLACE, [column]))
    if not 1 < len(texts) <= (_MOST_PLACES if is_place else _MOST_CLASSES):
        return False
    levels = _levels(texts)[codes]
    if one_value_each(sightings.animals, levels, len(sightings.names))[1].sum() < _FEWEST_ANIMALS:
        return False
    rows = pd.DataFrame({"level": levels, "animal": sightings.animals, "time": sightings.times})
    rows = rows[levels >= 0].assign(occasion=sightings.occasions[levels >= 0])
    lives = rows.groupby(["level", "animal"])["occasion"].agg(["mean", "nunique"])
    first, second = (lives.loc[n] for n in lives.groupby("level").size().nlargest(2).index)
    both = pd.concat([first["mean"], second["mean"]], axis=1, join="inner")
    if len(both) < max(_FEWEST_ANIMALS, 0.8 * len(second)) or (second["nunique"] > 1).mean() < 0.1:
        return False
    # Under shared marks, the column also explains why a name has two rows at one time.
    twice = rows.duplicated(["animal", "time"]).sum()
    explains = rows.duplicated().sum() < 0.1 * twice and twice >= 0.3 * len(both)
    # Only if lives are short beside the study would one animal's two times agree.
    is_short = 2 * second["nunique"].mean() < sightings.occasions.max() + 1
    is_unrelated = is_short and both.std().all() and both.corr().to_numpy()[0, 1] < 0.25
    if not ((explains or is_unrelated) if is_place else (explains and is_unrelated)):
        return False
    example = sightings.animals == both.index[0]
    text = f'{counted(len(both), "name")} lead separate lives under several values of "{column}",'
    text += f" as in {table.name_rows(example)}."
    _doubt_shared(table, column, text, serious=is_place)
    return True


def _check_reused_marks(table: Table, marks: str, column: str, sightings: Sightings) -> bool:
    """Doubt the marks if another column, whatever its header, names their successive wearers: its
    values last for several occasions, keep to one mark, and follow each other under that mark."""
    cells = table.frame[column]
    if cells.nunique() <= len(sightings.names) or not roles.names(cells):
        return False
    rows = pd.DataFrame({"mark": sightings.animals, "occasion": sightings.occasions})
    rows = rows.assign(wearer=cells.to_numpy())[~is_missing(cells)]
    if rows["wearer"].nunique() > 0.9 * len(rows):  # It numbers samples or rows.
        return False
    spells = rows.groupby(["mark", "wearer"])["occasion"].agg(["min", "max"])
    spells = spells.reset_index().sort_values("min")
    previous_end = spells.groupby("mark")["max"].shift()
    reused = spells["mark"][spells["min"] > previous_end]
    share, overlaps = len(reused) / len(spells), (spells["min"] <= previous_end).sum()
    if len(reused) < 3 or share < 0.02 or overlaps > 0.2 * len(reused):
        return False
    lasting = (spells["max"] > spells["min"]).mean()
    if lasting < 0.1 or spells["wearer"].duplicated().mean() > 0.1:
        return False
    example = sightings.animals == reused.iloc[0]
    text = (
        f'{counted(reused.nunique(), "mark")} in "{marks}" may have passed to other animals, since '
        f'"{column}" changes for good under them, as in {table.name_rows(example)}.'
    )
    serious = share >= 0.1
    table.doubt(column, [], text, table.naming("animal", column), serious=serious)
    return serious


def _check_marking_file(table: Table, animal: str, sightings: Sightings) -> None:
    """If one file lists the marking of nearly all animals, the rest are likely misread."""
    for part, name in enumerate(table.parts):
        in_part = table.part_of_rows == part
        is_listed = np.isin(sightings.animals, sightings.animals[in_part])
        marked = sightings.greatest(sightings.times, in_part)[sightings.animals]
        odd = ~is_listed | (sightings.times < marked)
        is_once = pd.Index(sightings.animals[in_part]).is_unique
        is_one_census = len(set(sightings.occasions[in_part])) < 2
        if is_once and not is_one_census and 0 < odd.sum() < 0.2 * (~in_part).sum():
            names = table.texts(animal, odd)
            text = f"some animals are not in {name}, which seems to list the marking, or were"
            text += f" seen before their row in it: {quoted(names)} ({table.name_rows(odd)})."
            remedy = "They count as marked when first seen. Correct any that was misread."
            table.doubt(animal, names, text, remedy, serious=False)
            return


def check_names(table: Table, column: str, sightings: Sightings) -> None:
    """Doubt the names that are codes by their words, or that are seen too often or too long."""
    names, counts, spans = sightings.names, sightings.counts, sightings.spans
    # In a name made of several columns, it is the mark that can be missing.
    marks = [name.rpartition(" / ")[2] for name in names] if table.name_parts else names
    ordinary, coded = ~is_no_mark(marks, or_perhaps=True), np.zeros(len(marks), dtype=bool)
    coded[~ordinary] = is_no_mark([marks[at] for at in np.flatnonzero(~ordinary)])
    if ordinary.sum() >= _FEWEST_ANIMALS:
        for at in np.flatnonzero(~ordinary & ~coded):
            if _is_unlike_the_rest(marks[at], marks):
                coded[at] = spans[at] > 1
            else:
                coded[at] = counts[at] > 2 * counts[ordinary].max()
    often, long = _outliers(counts, ~coded), _outliers(spans, ~coded)
    longest = spans >= spans[~coded & ~often].max(initial=0)
    for animals, fault in (
        (coded, "may stand for unmarked animals"),
        (often & longest, "is seen far more often than any other name"),
        (long & ~often, "is seen for far longer than any other name"),
    ):
        if (rows := animals[sightings.animals]).any():
            values, is_code = table.texts(column, rows), animals is coded
            text = f'{quoted(values)} in "{column}" {fault}, in {table.name_rows(rows)}.'
            choice = table.selecting("If it means unmarked", "leave_out", column, values, is_code)
            is_strong = is_code or (often & long)[animals].any() or rows.mean() > 0.1
            serious = is_strong and spans[animals].max() > 1 and sightings.matter(rows)
            table.doubt(column, values, text, choice, serious=serious)


def is_no_mark(marks: list[str], or_perhaps: bool = False) -> Bools:
    """The names that say that there is none, such as "unringed"; `or_perhaps` such as "0"."""
    coded = np.zeros(len(marks), dtype=bool)
    for at, mark in enumerate(marks):
        if not _HAS_A_NUMBER.search(mark):
            is_code = _NO_MARK.fullmatch(mark) or (or_perhaps and _PERHAPS_NO_MARK.fullmatch(mark))
            coded[at] = is_code or is_spreadsheet_error(mark)
    return coded


def _is_unlike_the_rest(mark: str, marks: list[str]) -> bool:
    """0 is a name if there is a 1, 999 if there is a 998, and NA among other pairs of letters."""
    if mark[0].isdigit():
        number = int(mark.partition(".")[0])
        near = {str(n) for n in (number + 1, *range(number - 5, number))}
        return not any(other.removesuffix(".0").lstrip("0") in near for other in marks)
    return sum(other.isalpha() and len(other) == len(mark) for other in marks) < 3


def _outliers(values: Ints, considered: Bools) -> Bools:
    """Up to five animals whose value is well over twice that of any other."""
    top = np.sort(values[considered])[::-1][:6]
    jumps = np.flatnonzero(top[:-1] >= 2 * top[1:] + 8)
    if considered.sum() < _FEWEST_ANIMALS or not len(jumps):
        return np.zeros_like(considered)
    return considered & (values >= top[jumps[-1]])
