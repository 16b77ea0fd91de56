"""The data of animals that are followed: time at risk, deaths and moves, by outcome of the link."""

from collections.abc import Mapping

import numpy as np

from estim.arrays import Floats, Ints, distinct
from estim.recapture.compiled.exposure import DIES_AT, DIES_WITHIN, LASTS, Exposures
from estim.recapture.model.design import Design


class ExposureCounts:
    """Each part of the data is an interval of one of the histories in `rows`. It adds its `amounts`
    to one `cell` of the `counts`."""

    members: Ints = np.zeros(0, dtype=np.int64)

    def __init__(self, designs: Mapping[str, Design]) -> None:
        self._designs, survival = designs, designs["survival"]
        self._setting = setting = survival.setting
        histories, codes = setting.histories, setting.records.codes.astype(np.int64)
        assert histories.died is not None
        row, t = np.nonzero(codes[:, :-1] > 0)
        state, died, ones = codes[row, t] - 1, histories.died[row] == t, np.ones(len(row))
        living = survival.contexts.of(row, t) * len(survival.outcomes.state) + 2 * state
        # Each part has its history, outcome, form, length and amount.
        if histories.biographies:
            exposure = histories.biographies.pieces.exposure[row]
            parts = [
                np.array([row, living, LASTS * ones, ones, exposure])[:, exposure > 0],
                np.array([row, living, DIES_AT * ones, ones, ones])[:, died],
            ]
        else:
            form, moves = np.where(died, DIES_WITHIN, LASTS), designs["transition"]
            to, numbers = codes[row, t + 1] - 1, setting.allowed.cumsum() - 1
            moved = moves.contexts.of(row, t) * len(moves.outcomes.state) + len(survival.link.fixed)
            moved += numbers[state * len(setting.allowed) + to]
            parts = [
                np.array([row, living, form, setting.intervals[t], ones]),
                np.array([row, moved, LASTS * ones, ones, ones])[:, to >= 0],
            ]
        *whole, length, self.amounts = np.hstack(parts)
        self.rows, outcome, forms = (column.astype(np.int64) for column in whole)
        self.cell, firsts = distinct([outcome, forms, length], len(length))
        self._cells = Exposures(outcome[firsts], forms[firsts], length[firsts])
        weights = self.amounts * histories.counts[self.rows]
        self.counts: Floats = np.bincount(self.cell, weights).astype(float)
        self.work = len(self.counts)

    def lay_out(self, blocks: Mapping[str, Ints]) -> Exposures:
        return self._cells

    def with_possible(
        self, laid_out: Exposures, coefficients: Floats, rng: np.random.Generator
    ) -> tuple[Exposures, int]:
        """A cell for each outcome that the data inform, and the number of those."""
        informed = np.concatenate([design.informed for design in self._designs.values()])
        outcome = np.flatnonzero(informed)
        return Exposures(outcome, np.full(len(outcome), LASTS), np.ones(len(outcome))), len(outcome)

    def impossible(self, part: int) -> str:
        histories = self._setting.histories
        return (
            f"{histories.source}, {histories.labels[self.rows[part]]}: this is a fate which the "
            "fixed rates make impossible."
        )
