"""Deaths that only the pattern of the histories shows: live-dead pairs, a state that nothing
follows, and second sightings that are all last ones."""

import numpy as np

from estim.arrays import last_true
from estim.data.histories import Histories
from estim.messages import counted
from estim.readers.plausibility.evidence import CONVINCING, chance_of_so_few
from estim.readers.tables.findings import Finding, Review


def check_live_dead_pairs(histories: Histories, review: Review) -> None:
    """In MARK's pairs (LDLD), marking is in the first of a pair, and nothing follows a death in the
    second."""
    if histories.occasions % 2 or histories.occasions < 4:
        return
    seen = histories.codes > 0
    live, dead = seen[:, ::2], seen[:, 1::2]
    if not dead.any() or (histories.first % 2).any():
        return
    last = last_true(seen)
    if (dead.sum(axis=1) != last % 2).any():
        return
    # A few histories of live recaptures can have this pattern by chance.
    distinct, intervals = len(np.unique(seen, axis=0)), dead.any(axis=0).sum()
    passed = histories.counts @ live[:, 1:].any(axis=1)
    if intervals < 2 or not (distinct >= 6 or (distinct >= 4 and histories.animals >= 30)):
        return
    if histories.occasions == 4 and not (passed >= 10 and histories.counts @ dead[:, 0] >= 10):
        return
    if not (dead & ~live).any() and (live.sum(axis=1) > 1).any():
        kind = "known fates, in which every death is found"
        advice = (
            "Fit them in MARK's known-fate model. Keeping the first character of each pair would "
            "turn censored animals into deaths."
        )
    elif (live.sum(axis=1) > 1).any():
        kind = "live recaptures together with dead recoveries"
        advice = (
            "Fit them in MARK's joint model; or keep the first character of each pair, which gives "
            "apparent survival from the live recaptures alone."
        )
    else:
        kind = "dead recoveries"
        advice = "Fit them in MARK's recovery models: they hold no live recaptures."
    example = histories.labels[int(dead.any(axis=1).argmax())]
    text = (
        f"the histories look like live-dead pairs (LDLD) of {kind}. No animal is first seen in an "
        f"even column, or seen again after one (as in {example}). estim fits live recaptures, and "
        f"cannot yet fit this kind; it would read {histories.occasions} live occasions."
    )
    review.report(Finding("pairs", [], text, advice, serious=True))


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
            text = (
                f'an animal is hardly ever seen again after the state "{state}" '
                f"({counted(trials.sum(), 'time')}, first in {first}), which counts as a live one."
            )
            way = (
                f'write leave_out = {{ state = "{state}" }}' if can_leave_out else "replace it by 0"
            )
            remedy = f"If it means that the animal was found dead, {way}."
            review.report(Finding("state", [state], text, remedy, serious=False))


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
            "estim cannot yet fit dead recoveries. If they are such, use MARK's models for them."
        )
        review.report(Finding("recoveries", [], text, remedy, serious=False))
