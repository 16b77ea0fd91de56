"""Deaths that only the pattern of the histories shows: live-dead pairs, a state that nothing
follows, and second sightings that are all last ones."""

from collections.abc import Iterator

import numpy as np

from estim.arrays import last_true
from estim.data.histories import Histories
from estim.data.kinds import KINDS
from estim.messages import counted
from estim.notes import Stages
from estim.readers.plausibility.evidence import CONVINCING, chance_of_so_few
from estim.readers.tables.findings import Choice, Finding


def kind_of_pairs(histories: Histories) -> str | None:
    """The kind of data that some histories would be as MARK's pairs (LDLD), if they look so.
    Marking is in the first of a pair, and nothing follows a death in the second."""
    if histories.died is not None or histories.occasions % 2 or histories.occasions < 4:
        return None
    seen = histories.codes > 0
    live, dead = seen[:, ::2], seen[:, 1::2]
    if not dead.any() or (histories.first % 2).any():
        return None
    last = last_true(seen)
    if (dead.sum(axis=1) != last % 2).any():
        return None
    # A few histories of live recaptures can have this pattern by chance.
    distinct, intervals = len(np.unique(seen, axis=0)), dead.any(axis=0).sum()
    passed = histories.counts @ live[:, 1:].any(axis=1)
    if intervals < 2 or not (distinct >= 6 or (distinct >= 4 and histories.animals >= 30)):
        return None
    if histories.occasions == 4 and not (passed >= 10 and histories.counts @ dead[:, 0] >= 10):
        return None
    if (live.sum(axis=1) == 1).all():
        return "recoveries"
    return "live_dead" if (dead & ~live).any() else "known_fate"


def _are_barkers_pairs(histories: Histories) -> bool:
    """Only the second of a pair is ever 2, and nothing follows a 1 there."""
    codes = histories.codes
    if histories.states[-1:] != ("2",) or histories.occasions % 2 or len(codes) < 8:
        return False
    is_two, is_last = codes == len(histories.states), last_true(codes > 0)[:, None]
    after_death = (codes == 1)[:, 1::2] & (np.arange(1, codes.shape[1], 2) < is_last)
    is_paired = not (is_two[:, ::2].any() or after_death.any() or (histories.first % 2).any())
    return is_paired and is_two.any(axis=0).sum() > 1 and len(histories.states) == 2


def doubt_pairs(histories: Histories) -> Iterator[Finding]:
    if _are_barkers_pairs(histories):
        text = (
            "the histories look like the pairs of Barker's model, whose second character is 1 for "
            "a death and 2 for a sighting between occasions. estim does not fit that model."
        )
        remedy = 'To leave out those sightings, replace each 2 by 0 and write kind = "live_dead".'
        yield Finding("pairs", [], text, [remedy])
    elif kind := kind_of_pairs(histories):
        text = (
            f"the histories look like live-dead pairs (LDLD) of {KINDS[kind].words}, since no "
            "animal is first seen in an even column, or seen again after one."
        )
        yield Finding("pairs", [], text, [Choice("To read them so", {"kind": kind})])


def doubt_states(histories: Histories, can_leave_out: bool) -> Iterator[Finding]:
    """In histories that are written out, a state that is no live sighting: one after which no
    animal is seen again, or the commonest where nothing stands for "not seen"."""
    codes, counts = histories.codes, histories.counts
    if (codes > 0).all() and len(codes) >= 20 and histories.states[1:] and histories.occasions > 3:
        state = histories.states[np.bincount(codes.ravel()).argmax() - 1]
        text = f'every animal would be seen on every occasion, so "{state}" may mean "not seen".'
        choice = Choice("If so", {"leave_out": {"state": state}})
        yield Finding("state", [state], text, [choice if can_leave_out else "If so, write 0."])
    so_far = (codes > 0).cumsum(axis=1, dtype=np.int16)
    followed = so_far < so_far[:, -1:]
    compared = (codes > 0) & (so_far > 1) & (followed | histories.released[:, None])
    everyone, all_again = counts @ compared, counts @ (compared & followed)
    for code, state in enumerate(histories.states, 1):
        cells = compared & (codes == code)
        trials, again = counts @ cells, counts @ (cells & followed)
        expected = trials @ ((all_again - again) / np.maximum(everyone - trials, 1))
        chance = len(histories.states) * chance_of_so_few(again.sum(), trials.sum(), expected)
        if chance < CONVINCING and again.sum() <= 0.02 * trials.sum():
            first = histories.labels[int(cells.any(axis=1).argmax())]
            text = "an animal is hardly ever seen again after the "
            text += Stages(state, "state", quoted=True) + f" (first in {first})."
            remedies = [Choice("To use deaths", {"kind": "live_dead", "fates": {"dead": state}})]
            if can_leave_out:
                remedies.insert(0, Choice("If it means dead", {"leave_out": {"state": state}}))
            yield Finding("state", [state], text, remedies, serious=False)


def doubt_second_records(histories: Histories) -> Iterator[Finding]:
    """Recoveries of dead animals end a history, so no animal has three records."""
    seen, first, counts = histories.codes > 0, histories.first, histories.counts
    again = (seen.sum(axis=1) == 2) & histories.released
    if seen.sum(axis=1).max() != 2 or not again.any():
        return
    marked = np.bincount(first, counts, histories.occasions)
    returned = np.bincount(first, counts * again, histories.occasions) / np.maximum(marked, 1)
    expected = counts[again] @ returned[last_true(seen[again])]
    if chance_of_so_few(0, counts[again].sum(), expected) < CONVINCING:
        text = (
            f"{counted(counts[again].sum(), 'animal')} were seen a second time, but none a third, "
            f"where about {expected:.0f} would be expected. They may have been found dead."
        )
        remedy = 'If so, write kind = "recoveries", and mark the deaths: see fates.'
        yield Finding("recoveries", [], text, [remedy], serious=False)
