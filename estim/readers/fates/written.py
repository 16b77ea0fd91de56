"""Deaths in histories that are written out: as MARK's live-dead pairs, or as a code of their
own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from estim.arrays import Bools, Ints, last_true
from estim.data.encounters import NEVER, NOT_SAMPLED, NOT_SEEN
from estim.data.histories import Histories
from estim.data.kinds import KINDS, InSessions
from estim.messages import InputError
from estim.readers.fates import vocabulary
from estim.readers.fates.deaths import from_checks, with_deaths
from estim.readers.fates.vocabulary import ALIVE, DEAD, NOT_FOUND, REMOVED, Fates
from estim.readers.histories.history_strings import spaced_times
from estim.readers.tables.table import folded


def from_pairs(
    written: Histories,
    kind: str,
    first_occasion: float | None = None,
    intervals: Sequence[float] | None = None,
) -> Histories:
    """`written` has a column for each character. The first of a pair is the live record, and the
    second is 1 for a death in the interval that follows."""
    if written.occasions % 2:
        raise InputError(
            f"{written.source}: the histories have {written.occasions} characters, and pairs of a "
            "live and a dead record (LDLD) need an even number. If deaths have a code of their "
            'own, name it, as in fates = { dead = "2" }.'
        )
    live, second = written.codes[:, ::2], written.codes[:, 1::2]
    dead = second > 0
    one = written.states.index("1") + 1 if "1" in written.states else 0
    _refuse(written, dead & (second != one), "the second of a pair must be 0, or 1 for a death")
    if kind != "known_fate":
        advice = "Write 0, and fix recovery at 0 for a time in which no death could be reported"
        _refuse(written, second == NOT_SAMPLED, f"the second of a pair is a dot. {advice}")
    _refuse(written, dead.cumsum(axis=1) > 1, "the animal dies twice")
    _refuse(written, live.max(axis=1)[:, None] <= 0, "the animal is dead but never marked")
    end = NOT_SAMPLED if kind == "live_dead" else NOT_SEEN
    codes = np.pad(live, [(0, 0), (0, 1)], constant_values=end)
    times = spaced_times(codes.shape[1], written.source, first_occasion, intervals)
    return with_deaths(_recoded(written, codes, times=times), kind, _occasion_of(dead))


def from_codes(written: Histories, kind: str | None, fates: Fates | None) -> Histories:
    """Some of the states of `written` are fates. A death is shown on the occasion after it."""
    known = vocabulary.declared(fates)
    kind = "recaptures" if kind and issubclass(KINDS[kind], InSessions) else kind
    meanings = np.array([known.get(folded(s), vocabulary.meaning(s)) for s in written.states])
    meanings[meanings == vocabulary.UNKNOWN] = ALIVE
    fate = np.array([ALIVE, *meanings, ALIVE])[written.codes]
    dead, removed, codes = fate == DEAD, fate == REMOVED, np.array(written.codes)
    if kind is None and dead.any():
        raise vocabulary.choose_a_kind(f"{written.source}, {written.labels[dead.any(1).argmax()]}")
    if kind not in (None, "recaptures") and DEAD not in meanings and kind != "known_fate":
        raise InputError(
            f'{written.source}: no code means dead. Name it, as in fates = {{ dead = "2" }}.'
        )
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
    note = f"{written.source}: {vocabulary.described(written.states, meanings)}."
    changes = {"released": written.released & ~removed.any(axis=1), "notes": (*written.notes, note)}
    histories, found = _recoded(written, codes, **changes), _occasion_of(dead)
    if kind == "known_fate":
        return from_checks(histories, found, not_found & (live.cumsum(axis=1) > 0))
    if kind in (None, "recaptures"):
        return histories
    return with_deaths(histories, str(kind), np.where(found == NEVER, NEVER, found - 1))


def _occasion_of(cells: Bools) -> Ints:
    return np.where(cells.any(axis=1), last_true(cells), NEVER)


def _recoded(written: Histories, codes: np.ndarray, **changes: object) -> Histories:
    """With these codes, and only the states that they hold."""
    present = np.unique(codes[codes > 0])
    codes = np.where(codes > 0, np.searchsorted(present, codes) + 1, codes)
    states = tuple(written.states[code - 1] for code in present)
    return replace(written, codes=codes, states=states, **changes)  # type: ignore[arg-type]


def _refuse(written: Histories, cells: Bools, fault: str) -> None:
    if cells.any():
        label = written.labels[int(cells.any(axis=1).argmax())]
        raise InputError(f"{written.source}, {label}: {fault}. Correct the history.")
