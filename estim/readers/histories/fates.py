"""Deaths: the words for them, and the histories that live records and deaths make.

Histories that are written out hold deaths as MARK's live-dead pairs, or as a code of their own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from estim.arrays import Bools, Ints, last_true, positions
from estim.data.encounters import NEVER, NOT_RECORDED, NOT_SAMPLED, NOT_SEEN
from estim.data.histories import Histories
from estim.data.kinds import KINDS, InSessions
from estim.messages import InputError, check_keys, counted, listed
from estim.notes import Caution, Note
from estim.readers.histories.history_strings import spaced_times
from estim.readers.plausibility import words
from estim.readers.plausibility.words import ALIVE, DEAD, FATES, NOT_FOUND, REMOVED, UNKNOWN
from estim.readers.tables.findings import Finding, about_file, quoted, refusal, toml
from estim.readers.tables.numbers import MISSING, distinct_texts
from estim.readers.tables.roles import simplify
from estim.readers.tables.table import Table, as_texts, folded

# For each of the FATES, a value or a list of values.
Fates = Mapping[str, Any]

# The types of departure in the Primate Life History Database (Strier et al. 2010) and BaSTA.
_DEPARTURES = {"d": DEAD, "e": REMOVED, "p": NOT_FOUND, "o": ALIVE, "c": ALIVE}
_MIDWAY = "died between checks that are several occasions apart. Each death was put in the middle"
UNTIMED = (
    "died after a failed search or after the last occasion, when the fates of the living are not "
    "known either. Each is censored at its last live check"
)


def declared(fates: Fates | None) -> dict[str, int]:
    """The user's words, folded, with the fate of each."""
    check_keys(fates or {}, FATES, "fates")
    known: dict[str, int] = {}
    for name, values in (fates or {}).items():
        for text in as_texts(values):
            if known.setdefault(folded(text), FATES.index(name)) != FATES.index(name):
                raise InputError(f'fates gives "{text}" two meanings. Give it one.')
    return known


def read_fates(table: Table, column: str, fates: Fates | None, lost: Bools | None = None) -> Ints:
    """The fate of each row. An empty cell means alive, unless other cells say so in words. The rows
    that are `lost` on capture are removals, whatever they say."""
    codes, texts = distinct_texts(table.frame[column])
    known = declared(fates)
    if simplify(column) == "depart_type":
        known = _DEPARTURES | known
    meanings = np.array([known.get(folded(text), words.meaning(text)) for text in texts])
    lost = np.zeros(len(codes), dtype=bool) if lost is None else lost
    # The rows of a file without the column are live ones, provided that another has the deaths.
    unsaid = np.isin(table.part_of_rows, table.parts_without(column)) & (DEAD in meanings)
    meanings[np.bincount(codes, ~unsaid) == 0] = ALIVE
    meanings[np.bincount(codes, ~lost) == 0] = REMOVED
    blank = np.array([text.lower() in MISSING for text in texts]) & (meanings == UNKNOWN)
    if table.parts_without(column) and not unsaid.any():
        table.set_aside_missing(column)
    if ALIVE not in meanings[codes[~unsaid]]:
        meanings[blank] = ALIVE
    if (unknown := meanings == UNKNOWN).any():
        values = [text for text, is_unknown in zip(texts, unknown, strict=True) if is_unknown]
        place = table.place(int(unknown[codes].argmax()), column)
        text = f"{place}: the meaning of {quoted(values)} is not known."
        remedy = "List each in fates, under whichever it is of alive, dead, removed and not_found."
        raise refusal(Finding("", [], text, [remedy], rest=toml(values) if values[4:] else ""))
    if blank.all():
        table.caution("empty_fates", f'"{column}" is empty, so no animal dies. Is the file whole?')
    table.note("fates_read", f'in "{column}", {described(texts, meanings)}.')
    return np.select([lost, unsaid], [REMOVED, ALIVE], meanings[codes])


def described(texts: Sequence[str], meanings: Ints) -> str:
    """As in: "shot" is dead; "ok" is alive."""
    phrases = [
        f"{quoted(values)} was read as {name.replace('_', ' ')}"
        for fate, name in enumerate(FATES)
        if (values := sorted(text for text, m in zip(texts, meanings, strict=True) if m == fate))
    ]
    return "; ".join(phrases)


def choose_a_kind(place: str) -> InputError:
    advice = f'{words.KINDS_WITH_DEATHS} To leave them out, write kind = "recaptures".'
    return InputError(f"{place}: the animal is dead. {advice}")


def with_deaths(live: Histories, kind: str, died: Ints) -> Histories:
    """`died` is the interval of each row's death, or NEVER. For known fates, the codes of `live`
    say when an animal was at risk."""
    seen, dead = live.codes > 0, died != NEVER
    _refuse(live, dead & (died < live.first), "the animal is dead before it is marked")
    _refuse(live, dead & (died < last_true(seen)), "the animal is seen alive after its death")
    _refuse(live, dead & ~live.released, "the animal was not released, but is found dead later")
    if kind == "known_fate":
        unwatched = dead & ~seen[np.arange(len(died)), died]
        _refuse(live, unwatched, "the animal dies in an interval in which it is not at risk")
    if kind == "recoveries":
        fault = "the animal is seen alive after its marking"
        _refuse(live, seen.sum(axis=1) > 1, fault, 'Write kind = "live_dead"')
    released = np.ones_like(live.released) if kind == "known_fate" else live.released
    return replace(live, kind=kind, died=died, released=released)


def from_checks(checks: Histories, found_dead: Ints, not_found: Bools) -> Histories:
    """Known fates from checks. The codes of `checks` hold the live ones, `found_dead` is the
    occasion on which each animal was, or NEVER, and `not_found` marks the failed searches.

    An animal is at risk from one check to the next, if neither failed. On the occasions between
    them it was alive, and if there are several stages, its own is NOT_RECORDED.
    """
    alive, occasion = checks.codes > 0, np.arange(checks.occasions)
    dead_here = (occasion == found_dead[:, None]) & ~alive
    failed = not_found & ~alive & ~dead_here
    checked = alive | dead_here | failed
    before = np.maximum.accumulate(np.where(checked, occasion, 0), axis=1)
    after = np.minimum.accumulate(np.where(checked, occasion, len(occasion))[:, ::-1], axis=1)
    after = np.column_stack([after[:, -2::-1], np.full(len(alive), len(occasion))])
    rows, last = np.arange(len(alive))[:, None], last_true(alive)
    ends_known = np.pad(alive | dead_here, [(0, 0), (0, 1)])[rows, after]
    at_risk = alive[rows, before] & ends_known

    # A death between two checks that are further apart goes in the middle (Mayfield 1975).
    middles = (checks.times[last] + checks.times[found_dead]) / 2
    died = np.searchsorted(checks.times, middles).clip(min=last + 1) - 1
    is_timed = (found_dead == last) | at_risk[rows[:, 0], last]
    died = np.where((found_dead != NEVER) & is_timed & (last < occasion[-1]), died, NEVER)
    dead = died != NEVER
    at_risk[dead, died[dead]] = True
    at_risk &= ~(dead[:, None] & (occasion > died[:, None]))
    at_risk[:, -1] = alive[:, -1] & at_risk[:, -2]
    codes, states = np.where(at_risk, checks.codes[rows, before], NOT_SEEN), checks.states
    if len(states) > 1 and (skipped := at_risk & ~alive).any():
        states = tuple(dict.fromkeys((*states, NOT_RECORDED)))
        codes[skipped] = states.index(NOT_RECORDED) + 1

    kept = np.asarray(codes[:, :-1].any(axis=1))
    if not kept.any():
        raise InputError(f"{checks.source}: no animal was checked twice in a row. Check the fates.")
    for severity, code, which, what in (
        (Caution, "deaths_put_midway", dead & (found_dead > last + 1), _MIDWAY),
        (Caution, "untimed_deaths", (found_dead != NEVER) & ~dead, UNTIMED),
        (Note, "failed_searches", failed.any(axis=1), "are not at risk around a failed search"),
        (Note, "never_at_risk", ~kept, "without an interval of known fate were set aside"),
    ):
        if which.any():
            names = listed((checks.labels[row] for row in positions(which)), 5)
            text = f"{counted(int(checks.counts @ which), 'animal')} {what}: {names}."
            checks = noted(checks, severity, code, text)
    at_risk_histories = replace(
        checks,
        codes=codes[kept],
        states=states,
        counts=checks.counts[kept],
        released=np.ones(kept.sum(), dtype=bool),
        labels=[checks.labels[row] for row in positions(kept)],
        traits=tuple(trait.take(kept) for trait in checks.traits),
    )
    return with_deaths(at_risk_histories, "known_fate", died[kept])


def _refuse(live: Histories, wrong: Bools, fault: str, advice: str = "Correct it") -> None:
    """`wrong` marks histories, or their cells."""
    if wrong.any():
        places = [live.labels[row] for row in np.unique(wrong.nonzero()[0])]
        text = f"{live.source}, {listed(places, 5)}: {fault}. {advice}."
        raise refusal(Finding("", [], text, rest=", ".join(places) if len(places) > 6 else ""))


def from_pairs(
    written: Histories,
    kind: str,
    first_occasion: float | None = None,
    intervals: Sequence[float] | None = None,
    *,
    ends_live: bool = False,
) -> Histories:
    """`written` has a column for each character. The first of a pair is the live record, and the
    second is 1 for a death in the interval that follows. If it `ends_live`, one more live record
    ends the last interval."""
    if written.occasions % 2 and not ends_live:
        text = f"{written.source}: the histories have {written.occasions} characters, but live-dead"
        advice = 'If deaths have a code of their own, name it, as in fates = { dead = "2" }.'
        raise InputError(f"{text} pairs (LDLD) need an even number. {advice}")
    live, second = written.codes[:, ::2], written.codes[:, 1::2]
    dead = second > 0
    rule = "must be 0, or 1 for a death. A 2 is of Barker's model, which estim does not fit"
    one = written.states.index("1") + 1 if "1" in written.states else 0
    _refuse(written, dead & (second != one), f"the second of a pair {rule}")
    if kind != "known_fate":
        advice = "Write 0, and fix recovery at 0 for a time in which no death could be reported"
        _refuse(written, second == NOT_SAMPLED, f"the second of a pair is a dot. {advice}")
    _refuse(written, dead.cumsum(axis=1) > 1, "the animal dies twice")
    _refuse(written, live.max(axis=1)[:, None] <= 0, "the animal is dead but never marked")
    end = NOT_SAMPLED if kind == "live_dead" else NOT_SEEN
    codes = live if ends_live else np.pad(live, [(0, 0), (0, 1)], constant_values=end)
    times = spaced_times(codes.shape[1], written.source, first_occasion, intervals)
    return with_deaths(recoded(written, codes, times=times), kind, _occasion_of(dead))


def from_codes(written: Histories, kind: str | None, fates: Fates | None) -> Histories:
    """Some of the states of `written` are fates. A death is shown on the occasion after it."""
    known = declared(fates)
    kind = "recaptures" if kind and issubclass(KINDS[kind], InSessions) else kind
    meanings = np.array([known.get(folded(s), words.meaning(s)) for s in written.states])
    meanings[meanings == UNKNOWN] = ALIVE
    fate = np.array([ALIVE, *meanings, ALIVE])[written.codes]
    dead, removed, codes = fate == DEAD, fate == REMOVED, np.array(written.codes)
    if kind is None and dead.any():
        raise choose_a_kind(f"{written.source}, {written.labels[dead.any(1).argmax()]}")
    if kind not in (None, "recaptures") and DEAD not in meanings and kind != "known_fate":
        raise InputError(f'{written.source}: no code means dead. Write fates = {{ dead = "..." }}.')
    live = (codes > 0) & (fate == ALIVE)
    _refuse(written, dead.cumsum(axis=1) > 1, "the animal dies twice")
    _refuse(written, live & (dead.cumsum(axis=1) > 0), "the animal is seen alive after its death")
    _refuse(written, live & (removed.cumsum(axis=1) > 0), "the animal is seen after its removal")
    _refuse(written, live.sum(axis=1)[:, None] == 0, "the animal is never seen alive")
    if removed.any() and (meanings == ALIVE).sum() > 1:
        _refuse(written, removed, "the state at removal is not known. Use not_released")
    not_found = (fate == NOT_FOUND) | (codes == NOT_SEEN)
    codes[dead | not_found] = NOT_SEEN
    codes[removed] = (meanings == ALIVE).argmax() + 1
    histories = recoded(written, codes, released=written.released & ~removed.any(axis=1))
    histories = noted(histories, Note, "fates_read", f"{described(written.states, meanings)}.")
    found = _occasion_of(dead)
    if kind == "known_fate":
        return from_checks(histories, found, not_found & (live.cumsum(axis=1) > 0))
    if kind in (None, "recaptures"):
        return histories
    return with_deaths(histories, str(kind), np.where(found == NEVER, NEVER, found - 1))


def noted(histories: Histories, severity: type[Note], code: str, text: str) -> Histories:
    note = about_file(severity, code, histories.source, text)
    return replace(histories, notes=(*histories.notes, note))


def _occasion_of(cells: Bools) -> Ints:
    return np.where(cells.any(axis=1), last_true(cells), NEVER)


def recoded(written: Histories, codes: np.ndarray, **changes: object) -> Histories:
    """With these codes, and only the states that they hold."""
    present = np.unique(codes[codes > 0])
    codes = np.where(codes > 0, np.searchsorted(present, codes) + 1, codes)
    states = tuple(written.states[code - 1] for code in present)
    return replace(written, codes=codes, states=states, **changes)  # type: ignore[arg-type]
