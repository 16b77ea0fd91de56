"""Histories in MARK's live-dead pairs (LDLD), which would be read as twice as many occasions."""

import numpy as np

from estim.arrays import last_true
from estim.data.histories import Histories
from estim.readers.tables.findings import Finding, Review


def check_live_dead_pairs(histories: Histories, review: Review) -> None:
    """In such pairs, marking is in the first of a pair, and nothing follows a death in the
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
