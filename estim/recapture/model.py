"""Three designs bound to the sufficient counts: the deviance as a function of coefficients."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from estim.arrays import Floats, Ints
from estim.messages import InputError
from estim.recapture.design import Design, distinct
from estim.recapture.likelihood import Layout, Links, deviance

# Outcomes further off than this and than any observed gap tell nothing new about what can be
# identified, and leaving them out keeps the cost linear in the number of occasions.
_SHORTEST_HORIZON = 12


class Model:
    """The likelihood of one combination of survival, transition and resighting formulas."""

    def __init__(self, survival: Design, transition: Design, resighting: Design) -> None:
        self.designs = (survival, transition, resighting)
        self.setting = survival.setting
        self.links = Links(survival.link, transition.link, resighting.link)
        edges = np.cumsum([0, *(design.size for design in self.designs)]).tolist()
        self.parts = [slice(first, stop) for first, stop in pairwise(edges)]
        self.size: int = edges[-1]
        self._count()
        self._cells = np.zeros(len(self.counts))
        self._check_possible()

    def __call__(self, coefficients: Floats) -> tuple[float, Floats]:
        """−2 log-likelihood, without the multinomial constant, and its gradient."""
        return deviance(coefficients, self.links, self.layout, self.counts, self._cells)

    def logits(self, coefficients: Floats) -> list[Floats]:
        """The linear predictor of every option, for each of the three rates."""
        parts = zip(self.links, self.parts, strict=True)
        return [link.matrix @ coefficients[part] for link, part in parts]

    def hessian(self, coefficients: Floats) -> Floats:
        """The Hessian of the deviance, by central differences of the exact gradient."""
        rows = np.zeros((self.size, self.size))
        for column, reach in enumerate(self._column_reach):
            step = np.zeros(self.size)
            step[column] = 1e-4 / reach
            rows[column] = self(coefficients + step)[1] - self(coefficients - step)[1]
            rows[column] /= 2 * step[column]
        return (rows + rows.T) / 2

    def reach(self, directions: Floats) -> Floats:
        """For each column, the most that a unit step along it changes any informed logit."""
        changes = [
            np.abs(design.link.matrix[design.informed] @ directions[part]).max(axis=0, initial=0)
            for design, part in zip(self.designs, self.parts, strict=True)
        ]
        return np.max(changes, axis=0)

    def outcome_gradients(self, coefficients: Floats, rng: np.random.Generator) -> Floats:
        """Random mixtures of the gradients of every outcome that the releases could have had.

        Their span is that of the Jacobian of the expected m-array, so it depends on the model
        and on when animals were released, but not on what became of them.
        """
        layout = self.layout
        spans = (np.diff(layout.cell_starts) - 1) // layout.states
        horizon = max(int(spans.max()), _SHORTEST_HORIZON)
        spans = np.minimum(len(layout.intervals) - layout.release_time, horizon)
        layout = layout._replace(cell_starts=_cell_starts(spans, layout.states))
        cells = np.zeros(layout.cell_starts[-1])
        mixtures = (rng.standard_normal(len(cells)) for _ in range(self.size + 8))
        return np.array([deviance(coefficients, self.links, layout, w, cells)[1] for w in mixtures])

    @cached_property
    def _column_reach(self) -> Floats:
        return self.reach(np.eye(self.size))

    def _count(self) -> None:
        setting = self.setting
        histories, cut, states = setting.histories, setting.segments, len(setting.cycle.stages)
        # Animals in one class have the same rates and were looked for on the same occasions.
        watched = setting.watched & ~setting.unsampled
        differs = (watched != watched[0]).any(axis=0)
        keys = [*(design.profile for design in self.designs), *watched.T[differs]]
        group, firsts = distinct([key[cut.row] for key in keys if key.any()], len(cut.row))
        members = cut.row[firsts]
        release, firsts = distinct(
            [(group * histories.occasions + cut.start) * states + cut.origin], len(group)
        )
        gap = cut.gap
        spans = np.zeros(len(firsts), dtype=np.int64)
        np.maximum.at(spans, release, gap)
        starts = _cell_starts(spans, states)
        offset = np.where(gap > 0, 1 + (gap - 1) * states + cut.destination, 0)
        self._cell_of_segment = starts[release] + offset
        self.counts = np.bincount(self._cell_of_segment, histories.counts[cut.row], starts[-1])
        moves = self.designs[1].options
        self.layout = Layout(
            contexts=np.array([design.context[design.profile[members]] for design in self.designs]),
            watched=watched[members],
            intervals=np.round(np.diff(histories.times), 9),
            move_from=moves.state,
            move_to=moves.to,
            states=states,
            release_starts=np.searchsorted(group[firsts], np.arange(len(members) + 1)),
            release_time=cut.start[firsts],
            release_state=cut.origin[firsts],
            cell_starts=starts,
        )

    def _check_possible(self) -> None:
        if not np.isfinite(self(np.zeros(self.size))[0]):
            segment = int(np.isinf(self._cells[self._cell_of_segment]).argmax())
            raise InputError(
                f"{self.setting.describe(segment)}, which the fixed rates make impossible. "
                "Correct the record or the fixed values."
            )


def _cell_starts(spans: Ints, states: int) -> Ints:
    return np.append(0, np.cumsum(1 + spans * states))
