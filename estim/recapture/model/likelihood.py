"""The designs of the rates, bound to the counts: the deviance as a function of coefficients."""

from collections.abc import Iterable, Sequence
from itertools import pairwise, starmap

import numpy as np

from estim.arrays import Floats
from estim.messages import InputError
from estim.recapture.compiled.descent import ProfilePenalty, Share, descend
from estim.recapture.compiled.likelihood import Layout, deviances
from estim.recapture.compiled.links import join_links, make_link
from estim.recapture.compiled.segments import Moves
from estim.recapture.model.contexts import Needs
from estim.recapture.model.design import Design
from estim.recapture.model.tally import tally

_NOTHING = np.zeros(0)
_NO_LINK = make_link(np.zeros((0, 0)), _NOTHING, np.zeros(1, dtype=np.int64))
_LOOSE = ProfilePenalty.of([Share(_NO_LINK, _NOTHING, _NOTHING)], [], 0.0)


class Model:
    """The likelihood of one formula for each rate.

    `designs` holds the formulas by the names of their rates, and `parts` says where the
    coefficients of each are among the model's.
    """

    def __init__(self, designs: Iterable[Design]) -> None:
        self.designs = {design.rate.name: design for design in designs}
        designs = list(self.designs.values())
        self.setting = designs[0].setting
        edges = np.cumsum([0, *(design.size for design in designs)]).tolist()
        self.parts = dict(zip(self.designs, starmap(slice, pairwise(edges)), strict=True))
        self.size: int = edges[-1]
        self.tally = tally(self.setting, Needs.of_all(design.needs for design in designs))
        self.counts = self.tally.counts[None]
        self.layout = self._lay_out()
        self.column_scale = np.concatenate([design.column_scale for design in designs])
        self._check_possible()

    def __call__(self, coefficients: Floats) -> tuple[float, Floats]:
        """−2 log-likelihood, without the multinomial constant, and its gradient."""
        values, gradients = self._evaluate(self.layout, coefficients[None], self.counts)
        return float(values[0]), gradients[0]

    @property
    def work(self) -> int:
        """A measure of the cost of one evaluation."""
        return self.counts.size + len(self.layout.link.fixed)

    def descend(self, start: Floats, tolerance: float = 1e-7) -> tuple[float, Floats]:
        """The deviance and the coefficients at the optimum nearest to `start`."""
        values, points = self.descend_all([start], tolerance)
        return float(values[0]), points[0]

    def descend_all(
        self, starts: Sequence[Floats], tolerance: float, penalty: ProfilePenalty = _LOOSE
    ) -> tuple[Floats, Floats]:
        """`descend` for each start, in less time than one after another."""
        points, reach = np.array(starts, dtype=float), self.column_scale
        return descend(self.layout, self.counts[0], reach, penalty, points, tolerance), points

    @property
    def projected(self) -> list[Design]:
        """The designs of the vital rates."""
        return [design for design in self.designs.values() if design.rate.projected]

    def part(self, design: Design) -> slice:
        return self.parts[design.rate.name]

    def logits(self, coefficients: Floats) -> dict[str, Floats]:
        """The linear predictor of every outcome, for each rate."""
        return {
            name: design.link.matrix @ coefficients[self.parts[name]]
            for name, design in self.designs.items()
        }

    def random_points(self, rng: np.random.Generator, spreads: Floats) -> Floats:
        """Rows of coefficients whose logits scatter around 0 with about these SDs."""
        sizes = [design.size for design in self.designs.values()]
        informed = [design.informed.sum() for design in self.designs.values()]
        scales = np.sqrt(informed / np.maximum(sizes, 1)).repeat(sizes)
        return rng.standard_normal((len(spreads), self.size)) * np.outer(spreads, scales)

    def hessian(self, coefficients: Floats, gradient: Floats | None = None) -> Floats:
        """The Hessian of the deviance, by central differences of the exact gradient. Given the
        `gradient` there, forward differences give a rougher one in half the time."""
        if gradient is not None:
            steps = 1e-7 / self.column_scale
            above = self._evaluate(self.layout, coefficients + np.diag(steps), self.counts)[1]
            rows = (above - gradient) / steps[:, None]
            return (rows + rows.T) / 2
        steps = 1e-4 / self.column_scale
        points = coefficients + np.vstack([np.diag(steps), -np.diag(steps)])
        above, below = np.split(self._evaluate(self.layout, points, self.counts)[1], 2)
        rows = (above - below) / (2 * steps[:, None])
        return (rows + rows.T) / 2

    def fewest_events(self, coefficients: Floats) -> float:
        """Roughly, the number of deaths, moves or misses behind the least informed coefficient."""
        bends = deviances(self.layout, coefficients[None], self.counts, _NOTHING)[
            0, 1 + self.size :
        ]
        return float((bends / self.column_scale**2).min() / 2)

    def reach(self, directions: Floats) -> Floats:
        """For each column, the most that a unit step along it changes any informed logit."""
        changes = [
            np.abs(design.link.matrix[design.informed] @ directions[part]).max(axis=0, initial=0)
            for design, part in zip(self.designs.values(), self.parts.values(), strict=True)
        ]
        return np.max(changes, axis=0)

    def outcome_gradients(
        self, coefficients: Floats, rng: np.random.Generator, every: bool
    ) -> Floats:
        """Random mixtures of the gradients of every outcome that the releases could have had.

        Their span is that of the Jacobian of the expected m-array, so it depends on the model
        and on when animals were released, but not on what became of them. Without `every`, the
        outcomes go only as far ahead as the longest gap after each release, which is quicker.
        """
        releases, runs = self.tally.possible() if every else (self.tally.releases, self.tally.runs)
        layout = self.layout._replace(releases=releases, runs=runs)
        cells, rows = releases.cells[-1] + len(runs.time), self.size + 8
        batches = np.array_split(
            np.tile(coefficients, (rows, 1)), min(1 + rows * cells // 10**6, rows)
        )
        return np.vstack(
            [self._evaluate(layout, p, rng.uniform(-1, 1, (len(p), cells)))[1] for p in batches]
        )

    def _evaluate(self, layout: Layout, points: Floats, counts: Floats) -> tuple[Floats, Floats]:
        results = deviances(layout, np.array(points), counts, _NOTHING)
        return results[:, 0], results[:, 1 : 1 + self.size]

    def _lay_out(self) -> Layout:
        setting, counted, links = (
            self.setting,
            self.tally,
            [design.link for design in self.designs.values()],
        )
        firsts = np.cumsum([0, *(len(link.fixed) for link in links)])
        link = join_links(
            [k.within(p, self.size) for k, p in zip(links, self.parts.values(), strict=True)]
        )
        origin, to = setting.cycle.move_table.T
        moves = origin, to, self.designs["transition"].outcomes.starts
        blocks = [
            first + design.contexts.of(counted.members) * len(design.outcomes.state)
            for design, first in zip(self.designs.values(), firsts, strict=False)
        ]
        weights, options = setting.sighting_chances()
        return Layout(
            link=link,
            blocks=np.array(blocks),
            begin=counted.begin,
            watched=np.ascontiguousarray(counted.watched),
            intervals=np.round(np.diff(setting.histories.times), 9),
            moves=Moves(*(own.astype(np.uint64) for own in moves)),
            weights=weights,
            options=options,
            releases=counted.releases,
            runs=counted.runs,
        )

    def _check_possible(self) -> None:
        cells = np.zeros(self.counts.shape[1])
        if not np.isfinite(
            deviances(self.layout, np.zeros((1, self.size)), self.counts, cells)[0, 0]
        ):
            segment = int(np.isinf(cells[self.tally.cell]).argmax())
            causes = "the life cycle and " * bool(self.setting.blurred[segment]) + "the fixed rates"
            raise InputError(
                f"{self.setting.describe(segment)}, which {causes} make impossible. "
                "Correct the record or the model."
            )
