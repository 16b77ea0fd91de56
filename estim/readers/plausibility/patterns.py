"""Deaths that only the pattern of the histories shows: live-dead pairs, a state that nothing
follows, and second sightings that are all last ones."""

import numpy as np

from estim.arrays import last_true
from estim.data.histories import Histories
from estim.data.kinds import KINDS
from estim.messages import counted
from estim.notes import Phrase, Stages
from estim.readers.plausibility.evidence import CONVINCING, chance_of_so_few
from estim.readers.tables.findings import Choice, Finding, Review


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


def check_live_dead_pairs(histories: Histories, review: Review) -> None:
    if _are_barkers_pairs(histories):
        text = (
            "the histories look like the pairs of Barker's model, whose second character is 1 for "
            "a death and 2 for a sighting between occasions. estim does not fit that model."
        )
        remedy = 'To leave out those sightings, replace each 2 by 0 and write kind = "live_dead".'
        review.report(Finding("pairs", [], text, [remedy]))
    if (kind := kind_of_pairs(histories)) is None:
        return
    example = histories.labels[int((histories.codes[:, 1::2] > 0).any(axis=1).argmax())]
    text = (
        f"the histories look like live-dead pairs (LDLD) of {KINDS[kind].words}. No animal is "
        f"first seen in an even column, or seen again after one (as in {example}). They would be "
        f"read as {histories.occasions} live occasions."
    )
    review.report(
        Finding("pairs", [], text, [Choice("To read them so", {"kind": kind})], serious=True)
    )


def check_last_states(histories: Histories, review: Review, can_leave_out: bool) -> None:
    """In histories that are written out, doubt a state after which no animal is seen again."""
    if len(histories.states) < 2:
        return
    codes, counts = histories.codes, histories.counts
    seen = codes > 0
    so_far = seen.cumsum(axis=1, dtype=np.int16)
    followed = so_far < so_far[:, -1:]
    compared = seen & (so_far > 1) & (followed | histories.released[:, None])
    everyone, all_again = counts @ compared, counts @ (compared & followed)
    for code, state in enumerate(histories.states, 1):
        cells = compared & (codes == code)
        trials, again = counts @ cells, counts @ (cells & followed)
        if not trials.any() or again.sum() > 0.02 * trials.sum():
            continue
        expected = trials @ ((all_again - again) / np.maximum(everyone - trials, 1))
        chance = chance_of_so_few(again.sum(), trials.sum(), expected)
        if chance * len(histories.states) < CONVINCING:
            first = histories.labels[int(cells.any(axis=1).argmax())]
            text = Phrase(
                "an animal is hardly ever seen again after the {state} ({times}, first in "
                "{first}), which counts as a live one.",
                state=Stages(state, "state", quoted=True),
                times=counted(trials.sum(), "time"),
                first=first,
            )
            way = (
                f'write leave_out = {{ state = "{state}" }}' if can_leave_out else "replace it by 0"
            )
            remedy = (
                f'If it means that the animal was found dead, write kind = "live_dead" and fates = '
                f'{{ dead = "{state}" }}; or to leave the deaths out, {way}.'
            )
            review.report(Finding("state", [state], text, [remedy], serious=False))


def check_third_sightings(histories: Histories, review: Review) -> None:
    """Recoveries of dead animals end a history, so no animal has three records."""
    seen = histories.codes > 0
    sightings = seen.sum(axis=1)
    if sightings.max() != 2:
        return
    first, counts = histories.first, histories.counts
    size = histories.occasions
    marked = np.bincount(first, counts, size)
    returned = np.bincount(first, counts * (sightings == 2), size) / np.maximum(marked, 1)
    again = (sightings == 2) & histories.released
    expected = counts[again] @ returned[last_true(seen[again])] if again.any() else 0
    if chance_of_so_few(0, counts[again].sum(), expected) < CONVINCING:
        text = (
            f"{counted(counts[again].sum(), 'animal')} were seen a second time, but none a third, "
            f"where about {expected:.0f} would be expected. The second records may be of dead "
            "animals, and would count as live ones."
        )
        remedy = (
            'If they are, write kind = "recoveries", and mark the deaths: in a column named as '
            "fate, with a code listed in fates, or as live-dead pairs."
        )
        review.report(Finding("recoveries", [], text, [remedy], serious=False))
