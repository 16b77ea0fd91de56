"""Histories from a table with one row for each: a column of strings, or one for each occasion."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from estim.arrays import Ints
from estim.data.encounters import NOT_SAMPLED, NOT_SEEN, check_size
from estim.data.histories import Histories
from estim.lifecycle import natural_order
from estim.messages import InputError, listed
from estim.notes import Caution, Note, Stages
from estim.readers.histories.fates import from_pairs
from estim.readers.histories.history_strings import decode, occasion_times
from estim.readers.histories.occasion_columns import column_times
from estim.readers.histories.traits import losses_on_capture, note_similar_names, read_traits
from estim.readers.plausibility import words
from estim.readers.tables.findings import Choice, quoted
from estim.readers.tables.numbers import (
    MISSING,
    is_number,
    is_spreadsheet_error,
    state_names,
    yes_or_no,
)
from estim.readers.tables.roles import simplify
from estim.readers.tables.table import Selection, Table, folded
from estim.readers.tables.totals import check_last_row, check_total_column

_NOT_SEEN = ("0", "", "-", "--")


def unnamed_history(table: Table) -> str | None:
    """Find the first column of history strings in a table that has no header."""
    for name in table.unused():
        texts = table.texts(name, slice(None))
        characters = "".join(texts)
        one_length = len({*map(len, texts)}) == 1 and len(texts[0]) > 1
        if one_length and re.fullmatch(r"[0-9A-Za-z.]+", characters):
            return name if "0" in characters and len(set(characters)) <= 8 else None
    return None


def from_history_column(
    table: Table,
    occasions: int | None = None,
    not_released: Selection | None = None,
    pairs_of: str | None = None,
    **timing: Any,
) -> Histories:
    """Read a column of history strings, the layout of the R packages RMark and marked. They may be
    the live-dead `pairs_of` a kind of data."""
    occasions = 2 * occasions if pairs_of and occasions else occasions
    column = table.require("history")
    table.set_aside_missing(column)
    frequencies, labels = _frequencies_and_labels(table, not_released)
    texts = table.frame[column].tolist()
    codes, states = decode(texts, labels, table.source, occasions, table.notes)
    table.note_columns()
    times = occasion_times(codes, table.source, table.notes, paired=bool(pairs_of), **timing)
    histories = _histories(table, codes, states, times, frequencies, labels)
    return from_pairs(histories, pairs_of, **timing) if pairs_of else histories


def from_occasion_columns(
    table: Table,
    columns: dict[str, int],
    unseen: Sequence[str] = (),
    not_released: Selection | None = None,
    has_fates: bool = False,
    kind: str | None = None,
    **timing: Any,
) -> Histories:
    """`unseen` are the cells, such as "dead", that the user wants read as not seen. If the table
    `has_fates`, they stay as states, for the caller to read."""
    names = list(columns)
    numbers, timing, start = column_times(table, columns, kind, timing)
    cells, texts = table.distinct_cells(names)
    texts = _checked_cells(table, names, cells, state_names(texts), [*unseen], has_fates)
    meanings, states = _cell_codes(table, texts)
    check_size(table.source, np.ptp(numbers) + 1, len(states), len(table.frame))
    cells = cells.reshape(-1, len(names))
    records = np.array(meanings)[cells]
    blank = np.array([not text for text in texts])[cells]
    records[:, blank.all(axis=0)] = NOT_SAMPLED
    uses = np.bincount(records[records > 0])
    if uses.sum() >= 20 and (rare := [states[code - 1] for code in np.flatnonzero(uses == 1)]):
        table.caution("rare_state", Stages(rare, "state") + " occurs in one cell only. A slip?")
    if len(states) == 1:
        check_total_column(table, (records > 0).astype(float), table.row_labels())
    table.frame = table.frame.drop(columns=names).assign(**{" row": np.arange(len(records))})
    table.set_aside(records.max(axis=1) <= 0, "without any sighting")
    frequencies, labels = _frequencies_and_labels(table, not_released)
    codes = np.full((len(labels), np.ptp(numbers) + 1), NOT_SAMPLED, dtype=np.int8)
    codes[:, numbers - numbers[0]] = records[table.frame.pop(" row").to_numpy()]
    text = f'read one column for each occasion, from "{names[0]}" to "{names[-1]}".'
    table.note("occasion_columns", text)
    if absent := listed(numbers[0] + np.flatnonzero((codes == NOT_SAMPLED).all(axis=0))):
        text = "has no column, or an empty one, and stays as an occasion without field work."
        table.caution("occasions_not_sampled", f"{absent} {text}")
    times = occasion_times(codes, table.source, table.notes, **timing)
    return replace(_histories(table, codes, states, times, frequencies, labels), **start)


def _checked_cells(
    table: Table,
    names: list[str],
    cells: Ints,
    texts: list[str],
    unseen: list[str],
    has_fates: bool,
) -> list[str]:
    """Doubt the cells that would count as sightings and are none. Those in `unseen` become 0."""

    def first_place(values: Sequence[str]) -> str:
        at = np.isin(cells, [n for n, text in enumerate(texts) if text in values]).argmax()
        return table.place(int(at) // len(names), names[int(at) % len(names)])

    if errors := [text for text in texts if is_spreadsheet_error(text)]:
        fault = f'{first_place(errors[:1])}: "{errors[0]}" is a spreadsheet error.'
        raise InputError(f"{fault} Write 0 for not seen, a dot for not looked for, or the state.")
    said = {yes_or_no(text) for text in texts if len(text) > 1}
    odd = [t for t in texts if t not in unseen and t.lower() not in MISSING and not _is_answer(t)]
    unsure = [text for text in odd if "?" in text and _is_answer(text.strip("?() "))]
    if {True, False} <= said and not has_fates:
        unsure = [text for text in odd if not words.mentions_death(text)]
    if unsure:
        raise InputError(f"{first_place(unsure)}: {quoted(unsure)} is not sure. Write yes or no.")
    if absent := [value for value in unseen if folded(value) not in map(folded, texts)]:
        raise InputError(f"{table.source}: no cell has {quoted(absent)}. Correct leave_out.")
    if unseen:
        table.note("cells_not_seen", f"{quoted(unseen)} was read as not seen.")
    texts = ["0" if folded(text) in map(folded, unseen) else text for text in texts]
    if all(is_number(text) or not text for text in texts) and len(texts) > 2:
        numbers = np.array([float(text) if text.isdecimal() else np.nan for text in texts])
        check_last_row(table, names, np.nan_to_num(numbers)[cells].reshape(-1, len(names)))
    marks = [text for text in dict.fromkeys(texts) if text.lower() not in MISSING and text != "0"]
    _check_counts(table, marks, np.bincount(cells), texts)
    dead = [text for text in marks if words.means_death(text, True) or words.mentions_death(text)]
    gone = [text for text in marks if words.means_absence(text, True) or simplify(text) == "no"]
    if (values := [*dead, *gone]) and not (has_fates or _are_answers(marks)):
        text = f"{quoted(values)} would count as a live state (first in {first_place(values)})."
        choice = Choice("To read it as not seen", {"leave_out": {"state": [*unseen, *values]}})
        others = [words.KINDS_WITH_DEATHS] if dead else []
        table.doubt("state", values, text, choice, *others, serious=True)
    return texts


def _check_counts(table: Table, marks: list[str], uses: Ints, texts: list[str]) -> None:
    """States are few, and numbered without gaps. Counts and measurements are not."""
    if len(marks) < 5 or not all(map(is_number, marks)):
        return
    numbered = set(marks) == {str(n + 1) for n in range(len(marks))}
    rare = sum(uses[n] <= 2 for n, text in enumerate(texts) if text in marks)
    if rare >= 2 or (rare and not numbered):
        text = f"the cells hold {len(marks)} different numbers, some rare. Each would be a state."
        remedy = "If they are counts or measurements, write 1 wherever the animal was seen."
        table.doubt("state", [], text, remedy, serious=len(marks) > 9 and not numbered)


def _is_yes(text: str) -> bool:
    return bool(yes_or_no(text)) or words.means_alive(text)


def _is_answer(text: str) -> bool:
    return _is_yes(text) or yes_or_no(text) is False or words.means_absence(text, True)


def _are_answers(marks: Sequence[str]) -> bool:
    """Whether the cells only say seen or not seen, in words."""
    return marks != ["1"] and any(map(_is_yes, marks)) and all(map(_is_answer, marks))


def _cell_codes(table: Table, texts: Sequence[str]) -> tuple[list[int], tuple[str, ...]]:
    """The code of each distinct cell, and the states."""
    marks = [text for text in texts if text.lower() not in MISSING and text != "0"]
    if _are_answers(marks):
        table.note("cells_as_answers", f"{listed(marks)} were read as seen or not seen.")
        digits = {text: "1" if _is_yes(text) else "0" for text in marks}
        texts = [digits.get(text, text) for text in texts]
        marks = ["1"]
    check_size(table.source, 2, len(marks))
    states = tuple(natural_order(marks))
    note_similar_names(table, "state", states, [simplify(name) for name in states])
    vague = [text for text in texts if text.lower() in MISSING and text not in (*_NOT_SEEN, ".")]
    unsure = NOT_SAMPLED if "0" in texts or "" in texts else NOT_SEEN
    if vague:
        meaning = "not looked for" if unsure == NOT_SAMPLED else "not seen"
        advice = "Write 0 for not seen, and a dot for not looked for."
        table.caution("vague_cells", f"{listed(vague)} was read as {meaning}. {advice}")
    if "0" in texts and "" in texts:
        table.caution("zeros_and_blanks", "both zeros and empty cells were read as not seen.")
    codes = dict.fromkeys(_NOT_SEEN, NOT_SEEN) | dict.fromkeys(vague, unsure) | {".": NOT_SAMPLED}
    return [codes[text] if text in codes else states.index(text) + 1 for text in texts], states


def _frequencies_and_labels(
    table: Table, not_released: Selection | None
) -> tuple[np.ndarray, list[str]]:
    """A negative frequency counts animals that were not released after their last capture."""
    if frequency := table.find("frequency"):
        table.set_aside_missing(frequency)
        table.set_aside(table.numbers(frequency) == 0, "with a frequency of 0", Note)
        frequencies = table.whole_numbers(frequency, least=-(10**9))
    else:
        frequencies = np.ones(len(table.frame), dtype=np.int64)
        # Without a header or names, nothing else would tell the user what the numbers are.
        is_bare = not table.has_header and "animal" not in table.given
        found = [n for n in table.possible("frequency") if is_bare or not n.startswith("column")]
        is_likely = len(found) == 1 and table.frame[found[0]].mode()[0] == "1"
        reading = "Each row counts as one animal."
        table.doubt_unused("frequency", found, reading, serious=is_bare, is_likely=is_likely)
    lost = losses_on_capture(table, not_released)
    frequencies = np.where(lost, -np.abs(frequencies), frequencies)
    labels = table.row_labels()
    if animal := table.find("animal"):
        names = table.frame[animal]
        labels = [f"{row} ({name})" for row, name in zip(labels, names, strict=True)]
        twice = names[names.duplicated() & (names != "")].unique()
        text = f"occur in several rows, which count as separate animals: {listed(twice, 5)}."
        table.tell("repeated_names", len(twice), "name", text, Caution)
    return frequencies, labels


def _histories(
    table: Table, codes: Any, states: tuple[str, ...], times: Any, counts: Any, labels: list[str]
) -> Histories:
    traits = read_traits(table, np.arange(len(labels)), labels, len(states))
    if traits and not table.has_header:
        names = listed(trait.name for trait in traits)
        table.note("no_header", f"it has no header. In formulas its other columns are {names}.")
    counts, released = np.abs(counts), counts > 0
    notes = tuple(table.notes)
    return Histories(codes, counts, released, states, times, labels, table.source, traits, notes)
