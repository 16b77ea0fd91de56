"""Names that stand for more than one animal: codes for the unmarked, and marks used again."""

import re

import numpy as np

from estim.arrays import Bools, Ints
from estim.messages import counted
from estim.readers.plausibility.evidence import CONVINCING, Sightings, upper_outliers
from estim.readers.tables.findings import quoted
from estim.readers.tables.numbers import is_spreadsheet_error
from estim.readers.tables.table import Table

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
