"""Rows that are not live sightings: deaths, removals, and searches that found nothing."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from estim.arrays import Bools, Ints
from estim.messages import counted
from estim.readers.plausibility import words
from estim.readers.plausibility.evidence import CONVINCING, SUGGESTIVE, Sightings, chance_of_so_few
from estim.readers.plausibility.words import KINDS_WITH_DEATHS
from estim.readers.tables.findings import Finding, quoted, toml
from estim.readers.tables.numbers import MISSING, NO, YES, distinct_texts, is_number
from estim.readers.tables.table import Table, fitting, folded, simplify

_QUESTION = r"(is_|was_|animal_|found_)?({})(_(y_n|yn|yes_no|1_0|0_1|flag|alive))?"
_ASKS_DEAD = _QUESTION.format("dead|died|death|mortality|killed|removed|mort|muerto|morto")
_ASKS_ALIVE = _QUESTION.format("alive|released|vivant|vivo")
_ASKS_SEEN = _QUESTION.format(
    r"seen|sighted|resighted|detected|detections?|observed|captured|caught|present|presence|found"
    r"|located|vu|visto|presente|times_seen|(n|no|number)_(of_)?(sightings|detections|captures)"
)
_OF_SIGHTING = r"status|fate|signal|outcome|result|obs|observation|count|n"
_AGE = r"(\w+_)?age(_\w+)?"
_END_OF_PERIOD = r"(end|exit|stop)_(age|date)|(age|date)_(end|exit)"
_MOST_CLASSES = 12
# This share of dead animals can seem to come back, through marks that were misread.
_MISREAD = 0.05
# The chance of being seen again is taken from at least this many other rows near in time.
_COMPARED = 20


class _Column(NamedTuple):
    name: str
    codes: Ints
    texts: list[str]

    def rows_with(self, values: Sequence[str]) -> Bools:
        wanted = set(values)
        return np.array([text in wanted for text in self.texts], dtype=bool)[self.codes]


def check_live_sightings(table: Table, sightings: Sightings, lost: Bools) -> None:
    """`lost` marks the rows that the user has declared to be losses on capture."""
    free = [name for name in table.unused() if name not in (*table.joined, *table.name_parts)]
    names = [*filter(None, [table.given.get("state")]), *free]
    columns = [_Column(name, *distinct_texts(table.frame[name])) for name in names]
    columns = [column for column in columns if len(column.texts) > 1]
    doubted = np.array(lost)
    for column in columns:
        for rows, finding in _by_words(table, column, sightings, lost):
            table.review.report(finding)
            doubted |= rows
    for finding in _last_records(table, columns, sightings, doubted):
        table.review.report(finding)
    if not doubted.any() and (panel := next(_unbroken_records(table, columns, sightings), None)):
        table.review.report(panel)
        doubted |= table.frame[panel.subject].isin(panel.values).to_numpy()
    for column in columns:
        values = [] if words.is_about_others(column.name) else words.other_than_alive(column.texts)
        rows = column.rows_with(values) & ~doubted
        if rows.any() and not _describes_animals(column.rows_with(values), sightings):
            values = table.texts(column.name, rows)
            text = (
                f'"{column.name}" says that some animals were alive, but has {quoted(values)} in '
                f"{counted(rows.sum(), 'row')} ({table.name_rows(rows)}), which count as live too."
            )
            remedy = _absence_remedy(table, column.name, values)
            table.doubt(column.name, values, text, remedy, serious=False)


def _death_remedy(table: Table, column: str, values: Sequence[str]) -> str:
    """The ways to read rows of dead animals."""
    return (
        f"{_as_data(column, values)} To leave out the animals found dead, write "
        f"{table.line('leave_out', column, values)}. For animals that died or were removed when "
        f"they were caught, write {table.line('not_released', column, values)}."
    )


def _as_data(column: str, deaths: Sequence[str]) -> str:
    return (
        f"{KINDS_WITH_DEATHS} With it, write columns = {toml({'fate': column})} and fates = "
        f"{toml({'dead': list(deaths[:40])})}."
    )


def _absence_remedy(table: Table, column: str, values: Sequence[str]) -> str:
    line = table.line("leave_out", column, values)
    return f"If the animal was not seen, write {line}, or keep the other rows with where."


def _by_words(
    table: Table, column: _Column, sightings: Sightings, lost: Bools
) -> Iterator[tuple[Bools, Finding]]:
    """The rows whose words, or whose answer to their header, say that the animal was not there."""
    deaths, remarks, absences, certain = _telling_values(column)
    declared = set(map(folded, table.selected.get("not_released", {}).get(column.name, ())))
    deaths, remarks = ([v for v in some if folded(v) not in declared] for some in (deaths, remarks))
    if deaths or remarks:
        any_death = column.rows_with([*deaths, *remarks])
        # An animal that is seen again did not die, so there the word is about something else.
        seen_again = sightings.is_followed_outside(any_death)
        share = np.bincount(column.codes, seen_again) / np.bincount(column.codes)
        again = dict(zip(column.texts, share, strict=True))
        if remarks and seen_again[column.rows_with(remarks)].mean() > 0.3:
            remarks = []
        deaths, remarks = ([v for v in some if again[v] <= 0.3] for some in (deaths, remarks))
    dead = column.rows_with([*deaths, *remarks]) & ~lost
    if dead.any() and _describes_animals(dead, sightings):
        table.note(
            "later_fate",
            f'"{column.name}" is {quoted([*deaths, *remarks])} in every row of some animals, and '
            "was read as their later fate. All their rows count as live sightings.",
        )
        dead, deaths, remarks = np.zeros_like(dead), [], []
    absent = column.rows_with(absences) & ~lost
    if not (rows := dead | absent).any():
        return
    values = [*([*deaths, *remarks] if dead.any() else ()), *(absences if absent.any() else ())]
    adds_sightings = not np.isin(sightings.cells[rows], sightings.cells[~rows]).all()
    is_sure = bool(deaths) or (certain and absent.any()) or dead.sum() >= 0.01 * len(rows)
    remedy = (_death_remedy if dead.any() else _absence_remedy)(table, column.name, values)
    if dead.any() and absent.any():
        remedy = (
            f"{_absence_remedy(table, column.name, values)} Deaths at capture belong in "
            f"not_released instead. {_as_data(column.name, [*deaths, *remarks])}"
        )
    text = (
        f'{counted(rows.sum(), "row")} with {quoted(values)} in "{column.name}" '
        f"({table.name_rows(rows)}) would count as live sightings."
    )
    yield rows, Finding(column.name, values, text, remedy, bool(adds_sightings and is_sure))


def _telling_values(column: _Column) -> tuple[list[str], list[str], list[str], bool]:
    """Return the values that mean death, those that mention it, those that mean absence, and
    whether the column is surely about the animal's presence."""
    header, texts = simplify(column.name), column.texts
    if len(texts) <= 50:
        given = [text for text in texts if text.lower() not in MISSING]
        noes = [text for text in given if folded(text) == "0" or simplify(text) in NO]
        yeses = [text for text in given if folded(text).isdecimal() or simplify(text) in YES]
        if {*noes, *yeses} == {*given}:
            blanks = [text for text in texts if text not in given]
            if re.fullmatch(_ASKS_DEAD, header):
                return [text for text in yeses if text not in noes], [], [], True
            if re.fullmatch(_ASKS_ALIVE, header) and noes:
                return noes, [], [], True
            if re.fullmatch(f"{_ASKS_SEEN}|{_ASKS_ALIVE}", header):
                return [], [], noes or blanks, True
    if words.is_about_others(column.name):
        return [], [], [], False
    if len(texts) <= _MOST_CLASSES and any(initials := words.initials_of_fates(column.name, texts)):
        return initials[0], [], initials[1], True
    if not words.ANY_WORD.search("\n".join(texts)):
        return [], [], [], False
    of_fate = words.tells_of_fate(column.name, texts)
    worded = [text for text in texts if words.ANY_WORD.search(text)]
    deaths = [text for text in worded if words.means_death(text, of_fate)]
    remarks = [text for text in worded if text not in deaths and words.mentions_death(text)]
    absences = [text for text in worded if words.means_absence(text, of_fate)]
    is_remark = bool(re.search("note|comment|remark|observa", header))
    return deaths, remarks, absences, of_fate or is_remark


def _describes_animals(rows: Bools, sightings: Sightings) -> bool:
    """Whether some rows are all the rows of their animals, some of which were seen repeatedly."""
    marked = np.bincount(sightings.animals[rows], minlength=len(sightings.names))
    whole = marked[marked > 0] == sightings.counts[marked > 0]
    return bool(whole.all() and (sightings.spans[marked > 0] > 1).any())


def _last_records(
    table: Table, columns: list[_Column], sightings: Sightings, doubted: Bools
) -> Iterator[Finding]:
    """Values after which an animal is never seen again, whatever they are called.

    Only resightings are compared, since many animals are seen once, and those marked young or in
    passing may well never return.
    """
    compared = sightings.is_resighting & ~doubted
    candidates = [_value_sets(column, sightings.is_followed, compared) for column in columns]
    tests = sum(count for _, count in candidates)
    suspects = []
    for column, (sets, _) in zip(columns, candidates, strict=True):
        chances = [
            tests * _chance_of_ending(column.rows_with(values) & compared, compared, sightings)
            for values in sets
        ]
        values = [v for some, p in zip(sets, chances, strict=True) if p < SUGGESTIVE for v in some]
        if values:
            suspects.append((min(chances), column, values))
    followed = sightings.is_followed
    for chance, column, values in sorted(suspects, key=lambda suspect: suspect[0]):
        rows = column.rows_with(values)
        if doubted[rows].mean() > 0.3:
            continue
        doubted = doubted | rows
        how_often = "hardly ever" if followed[rows].any() else "never"
        text = (
            f"an animal is {how_often} seen again after a row with {quoted(values)} in "
            f'"{column.name}" ({counted(rows.sum(), "row")}: {table.name_rows(rows)}), against '
            f"{followed[~rows].mean():.0%} of the other rows. Such rows count as live sightings."
        )
        # A last stage or age can be one that nobody survives, and a model can show that.
        is_stage = column.name == table.given.get("state") or fitting(_AGE, [column.name])
        # A row that has an end is a period, at whose start the animal was alive.
        could_be_alive = is_stage or table.matching(_END_OF_PERIOD)
        is_sure = chance < CONVINCING and followed[rows].mean() <= _MISREAD
        remedy = _death_remedy(table, column.name, values)
        yield Finding(column.name, values, text, remedy, bool(is_sure and not could_be_alive))


def _value_sets(column: _Column, followed: Bools, compared: Bools) -> tuple[list[list[str]], int]:
    """Return the sets of values that hardly any row follows, and how many sets were looked at."""
    size = len(column.texts)
    totals = np.bincount(column.codes[compared], minlength=size)
    again = np.bincount(column.codes[compared & followed], minlength=size)
    seldom = max(_MISREAD, followed[compared].sum() / max(compared.sum(), 1) / 5)
    given = np.array([text.lower() not in MISSING for text in column.texts])
    is_measure = size > _MOST_CLASSES and sum(map(is_number, column.texts[:50])) > min(size, 50) / 2
    single = (totals >= 3) & ~(given & is_measure)
    ending = np.flatnonzero(single & (again <= seldom * totals))
    sets = [[code] for code in ending[np.argsort(-totals[ending], kind="stable")][:20]]
    # A cause of death is filled in only in a last row, and may differ in each.
    if not given.all() and given.sum() > 1 and again[given].sum() <= seldom * totals[given].sum():
        sets = [[*np.flatnonzero(given)]]
    return [[column.texts[code] for code in codes] for codes in sets], int(single.sum()) + 1


def _chance_of_ending(rows: Bools, compared: Bools, sightings: Sightings) -> float:
    """The chance that so few of some rows are followed by another. Each is given the lower of the
    rates among the other rows just before it and just after it."""
    others = compared & ~rows
    times, when = sightings.times[others], sightings.times[rows]
    if not rows.any() or ((times >= when.min()) & (times <= when.max())).sum() < 3:
        return 1.0
    order = np.argsort(times, kind="stable")
    times, running = times[order], np.append(0, sightings.is_followed[others][order].cumsum())
    start, stop = np.searchsorted(times, when), np.searchsorted(times, when, side="right")
    # The windows take in whole dates, so that the order of the rows changes nothing.
    late = np.searchsorted(times, times[np.minimum(start + _COMPARED, len(times)) - 1], "right")
    early = np.searchsorted(times, times[np.maximum(stop - _COMPARED, 0)])
    after = (running[late] - running[start]) / np.maximum(late - start, 1)
    before = (running[stop] - running[early]) / np.maximum(stop - early, 1)
    expected = np.minimum(after, np.where(stop > 0, before, 1)).sum()
    if sightings.is_followed[rows].sum() > expected / 4:
        return 1.0
    # The rows of one animal at one time share their fate, and so are one trial.
    trials = len(np.unique(np.column_stack([sightings.animals[rows], when]), axis=0))
    if np.ptp(when) == 0 and trials < _COMPARED:  # One group that was dropped is one event.
        return 1.0
    weight = trials / rows.sum()
    return chance_of_so_few(weight * sightings.is_followed[rows].sum(), trials, weight * expected)


def _unbroken_records(
    table: Table, columns: list[_Column], sightings: Sightings
) -> Iterator[Finding]:
    """Rows that go on whether or not the animal is there. Only if that is so for every animal to
    the end of the study is there no other reading."""
    if len(sightings.names) < 10 or sightings.spans.mean() < 2:
        return
    is_panel = sightings.has_no_gaps and sightings.reaches_end.mean() >= 0.99
    for column in columns:
        if len(column.texts) > _MOST_CLASSES or fitting(_AGE, [column.name]):
            continue
        at_first = np.bincount(column.codes[~sightings.is_resighting], minlength=len(column.texts))
        noes = [text for text in column.texts if folded(text) == "0" or simplify(text) in ("", *NO)]
        values = noes or [column.texts[int(at_first.argmin())]]
        rows = column.rows_with(values)
        having = np.bincount(sightings.animals[rows], minlength=len(sightings.names))
        changing = ((having > 0) & (having < sightings.counts)).mean()
        is_state = column.name == table.given.get("state")
        could_say = len(column.texts) <= 4 and changing > 0.2 and not is_state
        if serious := bool(is_panel and could_say and sightings.spans.mean() >= 3):
            sign = "every animal has a row on every occasion from its first to the end"
        elif (having > 0).sum() < 8 or rows[~sightings.is_resighting].any():
            continue
        elif _goes_on_to_the_end(rows, having > 0, sightings):
            sign = "every animal that gets this value has rows to the end of the study"
        elif sightings.has_no_gaps and not is_state and _comes_and_goes(column, rows, sightings):
            sign = "no animal lacks a row between its first and its last"
        else:
            continue
        text = (
            f'{quoted(values)} in "{column.name}" may mean that the animal was dead or not seen '
            f"({table.name_rows(rows)}), since {sign}. Such rows count as live sightings."
        )
        remedy = _absence_remedy(table, column.name, values)
        yield Finding(column.name, values, text, remedy, serious)


def _goes_on_to_the_end(rows: Bools, animals: Bools, sightings: Sightings) -> bool:
    """Whether a value is never left, and its animals, unlike the others, never drop out."""
    reaches_end = sightings.reaches_end
    if not reaches_end[animals].all() or sightings.is_followed_outside(rows)[rows].any():
        return False
    at_risk = (rows & (sightings.occasions < sightings.occasions.max())).sum()
    return bool(at_risk >= 40 and (~reaches_end[~animals]).sum() > 0.1 * (~animals).sum())


def _comes_and_goes(column: _Column, rows: Bools, sightings: Sightings) -> bool:
    return bool(
        fitting(_OF_SIGHTING, [column.name]) and sightings.is_followed_outside(rows)[rows].any()
    )
