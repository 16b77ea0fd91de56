"""Histories from a table with one row for each: a column of strings, or one for each occasion.

The other columns of any table of histories become groups and individual covariates.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Ints, positions
from estim.data.histories import NOT_SAMPLED, NOT_SEEN, Histories, Trait, check_size
from estim.lifecycle import natural_order
from estim.messages import Caution, InputError, counted, listed
from estim.readers.histories.history_strings import decode, occasion_times
from estim.readers.tables.dates import season_start
from estim.readers.tables.numbers import MISSING, NO, YES, distinct_texts, is_number, state_names
from estim.readers.tables.table import Table, simplify

_NUMBERED = re.compile(r"([^\W\d]*?)[ ._]?([0-9]{1,4})")
_NOT_SEEN = ("0", "", "-", "--")


def unnamed_history(table: Table) -> str | None:
    """Find the first column of history strings in a table that has no header."""
    for name in table.unused():
        texts = distinct_texts(table.frame[name])[1]
        characters = "".join(texts)
        one_length = len({*map(len, texts)}) == 1 and len(texts[0]) > 1
        if one_length and re.fullmatch(r"[0-9A-Za-z.]+", characters):
            return name if "0" in characters and len(set(characters)) <= 8 else None
    return None


def occasion_columns(table: Table) -> dict[str, int]:
    """The longest run of columns named by years, or by one word and a number."""
    if not table.has_header:
        binary = [name for name in table.unused() if set(table.frame[name].unique()) <= {"0", "1"}]
        sure = len(binary) > 2 and (table.frame[binary[-1]] == "0").any()
        return {name: number for number, name in enumerate(binary, 1)} if sure else {}
    runs: dict[str, dict[str, int]] = {}
    for name in table.unused():
        if year := season_start(name):
            runs.setdefault("/", {})[name] = year
        elif match := _NUMBERED.fullmatch(name):
            runs.setdefault(match[1].lower(), {})[name] = int(match[2])
    runs.pop("column", None)
    longest = sorted(runs.values(), key=len, reverse=True)
    if len(longest) > 1 and len(longest[1]) == len(longest[0]) > 1:
        raise InputError(
            f"{table.source}: the occasions could be {listed(longest[0], 2)}, or "
            f"{listed(longest[1], 2)}. Keep one set of columns."
        )
    return longest[0] if longest and len(longest[0]) > 1 else {}


def from_history_column(table: Table, occasions: int | None = None, **timing: Any) -> Histories:
    """Read a column of history strings, the layout of the R packages RMark and marked."""
    column = table.require("history")
    table.set_aside_missing(column)
    frequencies, labels = _frequencies_and_labels(table)
    texts = table.frame[column].tolist()
    codes, states = decode(texts, labels, table.source, occasions, table.notes)
    table.note_columns()
    times = occasion_times(codes, table.source, table.notes, **timing)
    return _histories(table, codes, states, times, frequencies, labels)


def from_occasion_columns(table: Table, columns: dict[str, int], **timing: Any) -> Histories:
    names = sorted(columns, key=columns.__getitem__)
    numbers = np.array([columns[name] for name in names])
    if not np.diff(numbers).all():
        twice = numbers[np.diff(numbers).argmin()]
        raise InputError(f"{table.source} has two columns for {twice}. Merge them.")
    cells, texts = table.distinct_cells(names)
    texts = state_names(texts)
    meanings, states = _cell_codes(table, texts)
    check_size(table.source, np.ptp(numbers) + 1, len(states), len(table.frame))
    cells = cells.reshape(-1, len(names))
    records = np.array(meanings)[cells]
    blank = np.array([not text for text in texts])[cells]
    records[:, blank.all(axis=0)] = NOT_SAMPLED
    table.frame = table.frame.drop(columns=names).assign(**{" row": np.arange(len(records))})
    table.set_aside(records.max(axis=1) <= 0, "without any sighting")
    frequencies, labels = _frequencies_and_labels(table)
    codes = np.full((len(labels), np.ptp(numbers) + 1), NOT_SAMPLED, dtype=np.int8)
    codes[:, numbers - numbers[0]] = records[table.frame.pop(" row").to_numpy()]
    table.note(f'read one column for each occasion, from "{names[0]}" to "{names[-1]}".')
    if (missed := (codes == NOT_SAMPLED).all(axis=0)).any():
        absent = listed(numbers[0] + np.flatnonzero(missed))
        table.caution(
            f"{absent} has no column, or an empty one, and stays as an occasion without field work."
        )
    if numbers[0] >= 1000 and timing:
        raise InputError(
            f'"{next(iter(timing))}" does not apply to {table.source}, whose columns carry '
            "their years. Remove it."
        )
    timing.setdefault("first_occasion", int(numbers[0]))
    times = occasion_times(codes, table.source, table.notes, **timing)
    return _histories(table, codes, states, times, frequencies, labels)


def _cell_codes(table: Table, texts: Sequence[str]) -> tuple[list[int], tuple[str, ...]]:
    """The code of each distinct cell, and the states."""
    marks = [text for text in texts if text.lower() not in MISSING and text != "0"]
    words = {simplify(text) for text in marks}
    if words <= {*YES, *NO} and words & {*YES}:
        table.note(f"{listed(marks)} were read as seen or not seen, in one state.")
        digits = {text: "1" if simplify(text) in YES else "0" for text in marks}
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
        table.caution(f"{listed(vague)} was read as {meaning}. {advice}")
    if "0" in texts and "" in texts:
        text = f"{table.source} has both zeros and empty cells. Both were read as not seen."
        table.notes.append(Caution(text))
    codes = dict.fromkeys(_NOT_SEEN, NOT_SEEN) | dict.fromkeys(vague, unsure) | {".": NOT_SAMPLED}
    return [codes[text] if text in codes else states.index(text) + 1 for text in texts], states


def _frequencies_and_labels(table: Table) -> tuple[np.ndarray, list[str]]:
    """A negative frequency counts animals that were not released after their last capture."""
    if frequency := table.find("frequency"):
        table.set_aside_missing(frequency)
        table.set_aside(table.numbers(frequency) == 0, "with a frequency of 0", str)
        frequencies = table.whole_numbers(frequency, least=-(10**9))
    else:
        frequencies = np.ones(len(table.frame), dtype=np.int64)
        for name in table.matching(r"count|n|number|animals|effectif|column_[0-9]+"):
            advice = f'If it counts animals, add columns = {{ frequency = "{name}" }}.'
            texts = table.frame[name].unique()
            whole = all(is_number(text) and text.lstrip("-").isdigit() for text in texts)
            if whole and not table.has_header and "animal" not in table.given:
                raise InputError(
                    f'{table.source} has no header, and "{name}" holds whole numbers. '
                    f"{advice} If not, add a header."
                )
            if whole and not name.startswith("column"):
                table.caution(f'"{name}" was not used. {advice}')
    labels = [f"row {number}" for number in table.frame.index]
    if animal := table.find("animal"):
        names = table.frame[animal]
        labels = [f"{row} ({name})" for row, name in zip(labels, names, strict=True)]
        if len(twice := names[names.duplicated() & (names != "")].unique()):
            table.caution(
                f"{counted(len(twice), 'name')} occur in several rows, which count as separate "
                f"animals: {listed(twice, 5)}."
            )
    return frequencies, labels


def _histories(
    table: Table, codes: Any, states: tuple[str, ...], times: Any, counts: Any, labels: list[str]
) -> Histories:
    traits = read_traits(table, np.arange(len(labels)), labels)
    if traits and not table.has_header:
        table.notes.append(
            f"{table.source} has no header. In formulas its other columns are "
            f"{listed(trait.name for trait in traits)}."
        )
    counts, released = np.abs(counts), counts > 0
    notes = tuple(table.notes)
    return Histories(codes, counts, released, states, times, labels, table.source, traits, notes)


def read_traits(table: Table, animals: Ints, labels: Sequence[str]) -> tuple[Trait, ...]:
    """Text makes a group, and numbers a covariate. `animals` holds the history of each row."""
    traits = []
    if column := table.given.get("first_state"):
        traits.append(Trait("first_state", _one_value_an_animal(table, column, animals, labels)))
    for name, header in table.formula_names().items():
        # Beside a time of day or a US state, "time" and "state" keep their meaning in formulas.
        if name not in ("time", "state"):
            try:
                traits.append(Trait(name, _one_value_an_animal(table, header, animals, labels)))
            except InputError as fault:
                traits.append(Trait(name, np.zeros(len(labels)), str(fault)))
    return tuple(traits)


def note_similar_names(table: Table, role: str, names: Sequence[str], keys: Sequence[str]) -> None:
    """Name the spellings that differ but have one key."""
    if len(set(keys)) < len(keys):
        forms = pd.Series([f'"{name}"' for name in names], list(keys))
        similar = forms[forms.index.duplicated(keep=False)].groupby(level=0).agg(" and ".join)
        table.caution(
            f"some {role} names are nearly the same, and are kept apart: "
            f"{listed(similar, 3)}. If they mean one {role}, correct them."
        )


def _one_value_an_animal(
    table: Table, column: str, animals: Ints, labels: Sequence[str]
) -> np.ndarray:
    codes, texts = distinct_texts(table.frame[column])
    known = np.array([text.lower() not in MISSING for text in texts])
    # A few slips among numbers are reported, instead of turning the column into a group.
    sample = [text for text in texts[:1000] if text.lower() not in MISSING]
    numeric = 2 * sum(map(is_number, sample)) > len(sample)
    given = known[codes]
    if numeric:
        codes, numbers = pd.factorize(table.numbers(column))
    chosen = np.full(len(labels), -1)
    chosen[animals[given]] = codes[given]
    several = np.bincount(animals[given & (chosen[animals] != codes)], minlength=len(labels)) > 0
    for wrong, fault in ((several, "has several values"), (chosen < 0, "has no value")):
        if wrong.any():
            raise InputError(
                f'in {table.source}, "{column}" {fault} for '
                f"{listed([labels[n] for n in positions(wrong)], 3)}. A group or covariate "
                "needs one value for each animal: correct the column, or drop the term."
            )
    if numeric:
        return numbers[chosen]
    if len(texts) <= 50:
        note_similar_names(table, column, texts, [text.casefold() for text in texts])
    return np.array([text[:200] for text in texts])[chosen]
