"""The designs of the rates, bound to the counts: the deviance as a function of coefficients."""

from collections.abc import Iterable, Sequence
from copy import copy
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints
from estim.data.histories import Histories
from estim.messages import InputError
from estim.recapture.compiled.descent import ProfilePenalty, Share, descend
from estim.recapture.compiled.likelihood import Layout, deviances
from estim.recapture.compiled.links import join_links, make_link
from estim.recapture.kinds.base import KindData
from estim.recapture.model.design import Design, MixedDesign, places_in_link
from estim.recapture.model.edge_chances import FittedRates

# The steps of numerical derivatives, in logits.
_CENTRAL_STEP, _FORWARD_STEP = 1e-4, 1e-7
# As a share of the complete-data information.
_LEAST_CURVATURE = 1e-3
UNCOUPLED = np.zeros((0, 0))
_NOTHING = np.zeros(0)
_NO_LINK = make_link(np.zeros((0, 0)), _NOTHING, np.zeros(1, dtype=np.int64))
_NO_PENALTY = ProfilePenalty.of([Share(_NO_LINK, _NOTHING, _NOTHING)], [], 0.0)


class Descents(NamedTuple):
    """Where some descents ended, and the evaluations of the deviance that they took in all."""

    deviances: Floats
    points: Floats
    evaluations: int


class Model:
    """The likelihood of one formula for each rate.

    `designs` holds the formulas by the names of their rates, and `parts` says where the
    coefficients of each are among the model's. `hidden` holds the hidden variables that they use.
    """

    def __init__(self, designs: Iterable[Design]) -> None:
        self.designs = {design.rate.name: design for design in designs}
        designs = list(self.designs.values())
        assert isinstance(designs[0].setting, KindData)
        self.setting: KindData = designs[0].setting
        edges = np.cumsum([0, *(design.size for design in designs)]).tolist()
        self.parts = dict(zip(self.designs, starmap(slice, pairwise(edges)), strict=True))
        self.size: int = edges[-1]
        self.hidden = {name for design in designs for name in design.contexts.hidden}
        self.tally = self.setting.tally(self.designs)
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
        return self.tally.work + len(self.layout.link.fixed)

    def descend(
        self, start: Floats, tolerance: float = 1e-7, coupling: Floats = UNCOUPLED
    ) -> tuple[float, Floats]:
        """The deviance and the coefficients at the optimum nearest to `start`."""
        ends = self.descend_all([start], tolerance, coupling=coupling)
        return float(ends.deviances[0]), ends.points[0]

    def descend_all(
        self,
        starts: Sequence[Floats] | Floats,
        tolerance: float,
        penalty: ProfilePenalty = _NO_PENALTY,
        coupling: Floats = UNCOUPLED,
    ) -> Descents:
        """`descend` for each start, in less time than one after another."""
        points, scale = np.array(starts, dtype=float), self.column_scale
        values, evaluations = descend(
            self.layout, self.counts[0], scale, coupling, penalty, points, tolerance
        )
        return Descents(values, points, evaluations)

    def coupling(self, point: Floats) -> Floats:
        """A preconditioner for L-BFGS: the inverse of H / √(d d'), shaped (K, K). H is the Hessian
        at the point, and d the diagonal of the complete-data information there.

        With it, a descent that stays near the point takes nearly Newton's steps. An eigenvalue near
        or below 0 is replaced by 1, which leaves that direction scaled by d alone.
        """
        sizes = np.sqrt(np.maximum(self._information(point), 1e-9 * self.column_scale**2))
        hessian = self.to_second_order(point)[2] / np.outer(sizes, sizes)
        if not np.isfinite(hessian).all():
            return UNCOUPLED
        curvatures, vectors = np.linalg.eigh(hessian)
        return (vectors / np.where(curvatures > _LEAST_CURVATURE, curvatures, 1)) @ vectors.T

    @property
    def projected(self) -> list[Design]:
        """The designs of the vital rates, and of the classes' shares if those rates need them."""
        vital = [design for design in self.designs.values() if design.rate.projected]
        vital = [design for design in vital if not self.setting.follows_age(design.rate)]
        by_class = any("class" in design.contexts.hidden for design in vital)
        return [*vital, self.designs["class_share"]] if by_class else vital

    @property
    def random(self) -> list[MixedDesign]:
        """The designs with random years."""
        return [design for design in self.designs.values() if isinstance(design, MixedDesign)]

    def penalised(self, precision: Floats) -> "Model":
        """The same model, with `precision @ coefficients**2` added to its deviance."""
        model = copy(self)
        model.layout = self.layout._replace(precision=precision)
        return model

    def rates_at(self, coefficients: Floats) -> FittedRates:
        return FittedRates(self.designs, coefficients)

    def simulate(
        self, coefficients: Floats, rng: np.random.Generator, scale: float = 1
    ) -> Histories:
        """Repeat the study under some coefficients, with `scale` times the animals."""
        return self.setting.simulate(self.rates_at(coefficients), rng, scale)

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

    def gradients(self, points: Floats) -> Floats:
        return self._evaluate(self.layout, points, self.counts)[1]

    def to_second_order(self, point: Floats) -> tuple[float, Floats, Floats]:
        """The deviance, its gradient, and a rough Hessian by forward differences."""
        lengths = _FORWARD_STEP / self.column_scale
        points = point + np.vstack([np.zeros(self.size), np.diag(lengths)])
        values, gradients = self._evaluate(self.layout, points, self.counts)
        rows = (gradients[1:] - gradients[0]) / lengths[:, None]
        return float(values[0]), gradients[0], (rows + rows.T) / 2

    def hessian(self, coefficients: Floats) -> Floats:
        rows = self.hessian_rows(coefficients, np.arange(self.size))
        return (rows + rows.T) / 2

    def hessian_rows(self, point: Floats, rows: Ints, gradient: Floats | None = None) -> Floats:
        """Some rows of the deviance's Hessian, by central differences of the exact gradient. Given
        the `gradient` there, forward differences give rougher ones in half the time."""
        step = _CENTRAL_STEP if gradient is None else _FORWARD_STEP
        lengths = step / self.column_scale[rows, None]
        steps = lengths * (rows[:, None] == np.arange(self.size))
        if gradient is not None:
            return (self.gradients(point + steps) - gradient) / lengths
        both = self.gradients(point + np.vstack([steps, -steps]))
        return (both[: len(rows)] - both[len(rows) :]) / (2 * lengths)

    def fewest_events(self, coefficients: Floats) -> float:
        """Roughly, the number of deaths, moves or misses behind the least informed coefficient."""
        return float((self._information(coefficients) / self.column_scale**2).min() / 2)

    def logit_change(self, directions: Floats) -> Floats:
        """For each column, the most that a unit step along it changes any informed logit."""
        changes = [
            design.link.matrix[design.informed] @ directions[self.part(design)]
            for design in self.designs.values()
        ]
        return np.abs(np.vstack(changes)).max(axis=0, initial=0)

    def outcome_gradients(
        self, coefficients: Floats, rng: np.random.Generator, every: bool
    ) -> Floats:
        """Random mixtures of the gradients of every outcome that the releases could have had.

        Their span is that of the Jacobian of the expected m-array, so it depends on the model
        and on when animals were released, but not on what became of them. Without `every`, the
        outcomes are only those that are laid out for the data, which is quicker.
        """
        outcomes = self.tally.with_possible if every else self.tally.with_observed
        structure, cells = outcomes(self.layout.structure, coefficients, rng)
        layout, rows = self.layout._replace(structure=structure), self.size + 8
        batches = min(1 + rows * cells // 10**6, rows)
        gradients = []
        for points in np.array_split(np.tile(coefficients, (rows, 1)), batches):
            counts = self.tally.random_counts(rng, len(points), cells)
            gradients.append(self._evaluate(layout, points, counts)[1])
        return np.vstack(gradients)

    def _information(self, point: Floats) -> Floats:
        """The diagonal of the complete-data information, on the scale of the deviance."""
        return deviances(self.layout, point[None], self.counts, _NOTHING)[0, 1 + self.size :]

    def _evaluate(self, layout: Layout, points: Floats, counts: Floats) -> tuple[Floats, Floats]:
        results = deviances(layout, np.array(points), counts, _NOTHING)
        return results[:, 0], results[:, 1 : 1 + self.size]

    def _lay_out(self) -> Layout:
        links, blocks, places = [], {}, places_in_link(self.designs)
        for name, design in self.designs.items():
            links.append(design.distinct_link[0].within(self.part(design), self.size))
            contexts = design.contexts.of(self.tally.members)
            blocks[name] = places[name][contexts * len(design.outcomes.state)]
        return Layout(join_links(links), self.tally.lay_out(blocks), _NOTHING)

    def _check_possible(self) -> None:
        cells = np.zeros(self.counts.shape[1])
        deviance = deviances(self.layout, np.zeros((1, self.size)), self.counts, cells)[0, 0]
        if not np.isfinite(deviance):
            fault = self.tally.impossible(int(np.isinf(cells[self.tally.cell]).argmax()))
            raise InputError(f"{fault} Correct the record or the model.")
