"""From live records and the occasion of each death to histories of a kind that has deaths."""

from dataclasses import replace

import numpy as np

from estim.arrays import Bools, Ints, last_true, positions
from estim.data.encounters import NEVER, NOT_SAMPLED, NOT_SEEN
from estim.data.histories import Histories
from estim.messages import InputError, counted, listed
from estim.notes import Caution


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
    if kind == "recoveries" and (again := seen.sum(axis=1) > 1).any():
        raise InputError(
            f"{live.source}, {live.labels[again.argmax()]}: the animal is seen alive after its "
            'marking. Write kind = "live_dead".'
        )
    released = np.ones_like(live.released) if kind == "known_fate" else live.released
    return replace(live, kind=kind, died=died, released=released)


def from_checks(checks: Histories, found_dead: Ints, not_found: Bools) -> Histories:
    """Known fates from checks. The codes of `checks` hold the live ones, `found_dead` is the
    occasion on which each animal was, or NEVER, and `not_found` marks the failed searches.

    An animal is at risk from one check to the next, if neither failed.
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
    codes = np.where(at_risk, checks.codes[rows, before], NOT_SEEN)

    notes = list(checks.notes)
    untimed = (found_dead != NEVER) & ~dead
    for which, text in (
        (dead & (found_dead > last + 1), "died between checks that are several occasions apart. "
         "Each death was put in the middle"),
        (untimed, "died after a failed search or after the last occasion, when the fates of "
         "the living are not known either. Each is censored at its last live check"),
    ):  # fmt: skip
        if which.any():
            names = listed((checks.labels[row] for row in positions(which)), 5)
            animals = counted(int(checks.counts @ which), "animal")
            notes.append(Caution(f"{checks.source}: {animals} {text}: {names}."))
    if failed.any():
        notes.append(
            f"{checks.source}: an animal is not at risk just before or after a failed search."
        )
    if not (kept := codes[:, :-1].any(axis=1)).any():
        raise InputError(
            f"{checks.source}: no animal was checked twice in a row, so no fate is known. Check "
            "the columns being read."
        )
    if not kept.all():
        animals = counted(int(checks.counts @ ~kept), "animal")
        notes.append(f"{checks.source}: set aside {animals} without an interval of known fate.")
    at_risk_histories = replace(
        checks,
        codes=codes[kept],
        counts=checks.counts[kept],
        released=np.ones(kept.sum(), dtype=bool),
        labels=[checks.labels[row] for row in positions(kept)],
        traits=tuple(trait._replace(values=trait.values[kept]) for trait in checks.traits),
        notes=tuple(notes),
    )
    return with_deaths(at_risk_histories, "known_fate", died[kept])


def with_closing_occasion(live: Histories) -> Histories:
    """One more occasion, without field work, which ends the last interval."""
    codes = np.pad(live.codes, [(0, 0), (0, 1)], constant_values=NOT_SAMPLED)
    end = live.times[-1] + np.median(np.diff(live.times))
    return replace(live, codes=codes, times=np.append(live.times, end))


def _refuse(live: Histories, wrong: Bools, fault: str) -> None:
    if wrong.any():
        places = listed((live.labels[row] for row in positions(wrong)), 5)
        raise InputError(f"{live.source}, {places}: {fault}. Correct the history.")
