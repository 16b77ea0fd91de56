"""Rows that are not live sightings: deaths, removals, and searches that found nothing."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Bools, Ints
from estim.messages import counted
from estim.readers.plausibility import words
from estim.readers.plausibility.evidence import CONVINCING, SUGGESTIVE, Sightings, chance_of_so_few
from estim.readers.tables import roles
from estim.readers.tables.findings import Choice, quoted
from estim.readers.tables.numbers import MISSING, distinct_texts, yes_or_no
from estim.readers.tables.table import Table

_AGE = roles.with_word("age")
_END_OF_PERIOD = r"(end|exit|stop)_(age|date)|(age|date)_(end|exit)"
_MOST_CLASSES = 12
# This share of dead animals can seem to come back, through marks that were misread.
_MISREAD = 0.05


class _Column(NamedTuple):
    name: str
    codes: Ints
    texts: list[str]

    def rows_with(self, values: Sequence[str]) -> Bools:
        return np.asarray(pd.Index(self.texts).isin(values))[self.codes]


class _Suspect(NamedTuple):
    """Some `values` of a column, the `sign` that they are no live sightings, and its strength."""

    column: _Column
    values: list[str]
    sign: str
    is_death: bool
    is_strong: bool
    # Other values that count towards whether its rows matter.
    along_with: Sequence[str] = ()


def check_live_sightings(table: Table, sightings: Sightings, lost: Bools) -> None:
    """`lost` marks the rows that the user has declared to be losses on capture. A row is doubted
    once, for the first sign that it shows."""
    if not sightings.is_resighting.any() and len(lost) > 20:
        return
    names = [*filter(None, [table.given.get("state")]), *table.about_rows()]
    columns = [_Column(name, *distinct_texts(table.frame[name])) for name in names]
    columns = [column for column in columns if len(column.texts) > 1]
    worded = [suspect for column in columns for suspect in _by_words(table, column, sightings)]
    doubted = np.array(lost)
    for suspect in (suspect for suspect in worded if suspect.is_strong):
        doubted |= _report(table, suspect, sightings, doubted)
    weak = [suspect for suspect in worded if not suspect.is_strong]
    for suspect in [*_last_records(table, columns, sightings, doubted), *weak]:
        doubted |= _report(table, suspect, sightings, doubted)
    if not doubted.any() and (panel := next(_unbroken_records(table, columns, sightings), None)):
        _report(table, panel, sightings, doubted)


def _report(table: Table, suspect: _Suspect, sightings: Sightings, doubted: Bools) -> Bools:
    name, rows = suspect.column.name, suspect.column.rows_with(suspect.values) & ~doubted
    if not rows.any():
        return rows
    values = table.texts(name, rows)
    text = f'{counted(rows.sum(), "row")} with {quoted(values)} in "{name}"'
    text += f" ({table.name_rows(rows)}) would count as live sightings{suspect.sign}."
    condition = "If the animal was dead" if suspect.is_death else "If the animal was not seen"
    is_likely = not suspect.sign and len(values) <= 5
    remedies = [table.selecting(condition, "leave_out", name, values, is_likely)]
    if suspect.is_death:
        remedies.append(table.selecting("If it died at capture", "not_released", name, values))
        others = [text for text in suspect.column.texts if text not in values]
        alive = [text for text in others if words.meaning(text) == words.UNKNOWN]
        fates = {"dead": values} | ({"alive": alive} if alive else {})
        keys = {"columns": {**table.named, "fate": name}, "fates": fates}
        for kind, found in {"live_dead": "some", "known_fate": "all"}.items():
            if len(alive) <= _MOST_CLASSES:
                remedies.append(Choice(f"If {found} deaths are found", {"kind": kind, **keys}))
    weighed = rows | (suspect.column.rows_with(suspect.along_with) & ~doubted)
    serious = suspect.is_strong and sightings.matter(weighed)
    table.doubt(name, values, text, *remedies, serious=serious)
    return rows


def _by_words(table: Table, column: _Column, sightings: Sightings) -> Iterator[_Suspect]:
    """The values whose words, or answers to their header, say that the animal was not there."""
    if not (fates := words.not_alive(column.name, column.texts)):
        return
    absent, dead, remarks, unclear = (
        [text for text in fates if fates[text] == fate]
        for fate in (words.NOT_FOUND, words.DEAD, words.REMARKED, words.UNKNOWN)
    )
    # "Resighted: no" can stand in every first row, or in all the rows of an animal.
    gone = column.rows_with(absent)
    is_mixed = np.bincount(sightings.animals, ~gone)[sightings.animals] > 0
    if (gone & is_mixed & sightings.is_resighting).sum() <= 0.02 * gone.sum():
        absent = []
    rows = column.rows_with([*dead, *remarks])
    if sightings.describe_animals(rows):
        text = f'{quoted([*dead, *remarks])} in "{column.name}" was read as a later fate.'
        table.note("later_fate", f"{text} Those rows count as live sightings.")
        dead, remarks = [], []
    # An animal that is seen again did not die, so there the word is about something else.
    seen_again = sightings.is_followed_outside(rows)
    shares = np.bincount(column.codes, seen_again) / np.bincount(column.codes)
    again = dict(zip(column.texts, shares, strict=True))
    if remarks and seen_again[column.rows_with(remarks)].mean() > 0.3:
        remarks = []
    dead, remarks = ([text for text in some if again[text] <= 0.3] for some in (dead, remarks))
    remarked = column.rows_with(remarks)
    later, others = sightings.is_resighting & remarked, sightings.is_resighting & ~remarked
    is_common = remarked.mean() >= 0.01 and _chance_of_ending(later, others, sightings) < SUGGESTIVE
    sure = [*dead, *(remarks if is_common else ()), *absent]
    yield _Suspect(column, sure, "", bool(dead or is_common), True, remarks)
    yield _Suspect(column, remarks, ", despite a word for death", True, False)
    if not sightings.describe_animals(column.rows_with(unclear)):
        yield _Suspect(column, unclear, ', though others say "alive"', False, False)


def _last_records(
    table: Table, columns: list[_Column], sightings: Sightings, doubted: Bools
) -> list[_Suspect]:
    """Values after which an animal is hardly ever seen again, whatever they are called.

    Only resightings are compared, since many animals are seen once, and only where the value is new
    to the animal. A value that every record ends with was worked out from the sightings.
    """
    compared, last = sightings.is_resighting & ~doubted, ~sightings.is_followed
    is_final = sightings.occasions == sightings.occasions.max()
    endings = [last & is_final, last & ~is_final & ~sightings.is_resighting]
    tests = sum(min(len(column.texts), _MOST_CLASSES) for column in columns)
    ranked = []
    for column in columns:
        chances: dict[str, float] = {}
        for some in _value_sets(column, last, compared):
            rows = column.rows_with(some)
            if not any(end.sum() >= 3 and rows[end].mean() >= 0.9 for end in endings):
                new = rows & compared & ~sightings.start_with(rows)[sightings.animals]
                chance = tests * _chance_of_ending(new, compared & ~rows, sightings)
                chances |= dict.fromkeys(some if chance < SUGGESTIVE else (), chance)
        if chances and (rows := column.rows_with([*chances]))[doubted].sum() <= 0.3 * rows.sum():
            # A last stage or age can be one that nobody survives, and a model can show that.
            is_stage = column.name in (table.given.get("state"), *table.matching(_AGE))
            # A row that has an end is a period, at whose start the animal was alive.
            could_be_alive = is_stage or table.matching(_END_OF_PERIOD)
            chance = min(chances.values())
            sign = ", but an animal is hardly ever seen after one"
            is_strong = chance < CONVINCING and not could_be_alive
            ranked.append((chance, _Suspect(column, [*chances], sign, True, is_strong)))
    return [suspect for _, suspect in sorted(ranked, key=lambda pair: pair[0])]


def _value_sets(column: _Column, last: Bools, compared: Bools) -> list[list[str]]:
    """The values, alone or together, that hardly any row follows."""
    size, texts = len(column.texts), np.array(column.texts, dtype=object)
    totals = np.bincount(column.codes[compared], minlength=size)
    again = np.bincount(column.codes[compared & ~last], minlength=size)
    given = ~np.asarray(pd.Index(texts).str.lower().isin(MISSING))
    # A cause of death is filled in only in a last row, and may differ in each.
    if not given.all() and given.sum() > 1 and again[given].sum() <= _MISREAD * totals[given].sum():
        return [texts[given].tolist()]
    is_class = ~given | (size <= _MOST_CLASSES)
    return [[text] for text in texts[is_class & (totals >= 3) & (again <= _MISREAD * totals)]]


def _chance_of_ending(rows: Bools, others: Bools, sightings: Sightings) -> float:
    """The chance that so few animals return after some rows, given how many do after the other rows
    of the same occasions. The rows of one animal on one occasion are one trial."""
    occasions = sightings.occasions
    returns = occasions < sightings.greatest(occasions)[sightings.animals]
    ours, theirs = sightings.one_a_cell(rows), sightings.one_a_cell(others)
    if len(np.unique(occasions[ours])) < 2:  # One group that was dropped is one event.
        return 1.0
    size = occasions.max() + 1
    rates = np.bincount(occasions[theirs], returns[theirs], size)
    rates = rates / np.bincount(occasions[theirs], minlength=size).clip(min=1)
    return chance_of_so_few(returns[ours].sum(), len(ours), rates[occasions[ours]].sum())


def _unbroken_records(
    table: Table, columns: list[_Column], sightings: Sightings
) -> Iterator[_Suspect]:
    """Rows that go on whether or not the animal is there. Only if that is so for every animal to
    the end of the study is there no other reading."""
    if len(sightings.names) < 10 or sightings.spans.mean() < 2:
        return
    reaches_end = sightings.greatest(sightings.occasions) == sightings.occasions.max()
    has_no_gaps = sightings.records >= 0.99 * sightings.spans.sum()
    is_panel = has_no_gaps and reaches_end.mean() >= 0.99 and sightings.spans.mean() >= 3
    for column in columns:
        if len(column.texts) > 4 or column.name == table.given.get("state"):
            continue
        at_first = np.bincount(column.codes[~sightings.is_resighting], minlength=len(column.texts))
        noes = [text for text in column.texts if not text or yes_or_no(text) is False]
        rows = column.rows_with(values := noes or [column.texts[at_first.argmin()]])
        having = np.bincount(sightings.animals[rows], minlength=len(sightings.names))
        is_later = (having > 0).sum() >= 8 and not sightings.start_with(rows).any()
        is_left = sightings.is_followed_outside(rows)[rows].any()
        is_status = has_no_gaps and roles.fitting("status|fate|signal|obs|n", [column.name])
        is_kept_up = reaches_end[having > 0].all() and rows.sum() - (having > 0).sum() >= 40
        if is_panel and ((having > 0) & (having < sightings.counts)).mean() > 0.2:
            yield _Suspect(column, values, ", but every animal has a row each time", False, True)
        elif is_later and (is_status if is_left else is_kept_up and not reaches_end.all()):
            yield _Suspect(column, values, ", but their animals are never missed", False, False)
