"""What a model and its data can tell apart.

Two questions are kept separate. What the model and the releases could ever identify is settled
at a random interior point, where no rate sits at 0 or 1; that gives the parameter count. What these
data happen to leave flat, at a boundary for instance, is read from the Hessian at the optimum.
"""

from dataclasses import dataclass

import numpy as np

from estim.arrays import Floats, signed_eigh
from estim.recapture.likelihood import Model

_RANK_TOLERANCE, _CLEAR_RANK = 1e-10, 1e-6
# Information for one logit: below this a standard error would exceed 100 on the logit scale.
_FLAT = 1e-4
# Far more information, outright and as a share of the most, than rounding could give a ridge.
_SHARP, _SHARP_SHARE = 0.5, 1e-4


@dataclass(frozen=True, eq=False)
class Estimability:
    """`unidentified` spans the directions that change no outcome's probability at `interior`.
    `flat` spans those without curvature at the optimum, each scaled to move a logit by 1.
    The covariance of the other directions is `root @ root.T`."""

    parameters: int
    interior: Floats
    unidentified: Floats
    flat: Floats
    root: Floats


def assess(model: Model, optimum: Floats, marginal_hessian: Floats | None = None) -> Estimability:
    """Give the `marginal_hessian` if `optimum` is that of the model with random years added."""
    if not model.size:
        nothing = np.zeros((0, 0))
        return Estimability(0, np.zeros(0), nothing, nothing, nothing)
    # The rank is the same at almost every point, so it need not follow the user's seed.
    rng = np.random.default_rng(0)
    interior = model.random_points(rng, np.array([0.5]))[0]
    hessian = model.hessian(optimum) if marginal_hessian is None else marginal_hessian
    information, vectors = signed_eigh(hessian / 2)
    scale = model.logit_change(vectors)
    per_logit = information / scale**2
    # A ridge would be flat at the optimum too, so a sharp peak settles the first question as well.
    unidentified = np.zeros((model.size, 0))
    sharp = per_logit.min() > max(_SHARP, _SHARP_SHARE * per_logit.max())
    if not sharp or marginal_hessian is not None:
        unidentified = _unidentified(model, interior, rng)
    flat = per_logit < _FLAT
    flat[np.argsort(per_logit)[: unidentified.shape[1]]] = True
    ridges, root = vectors[:, flat] / scale[flat], vectors[:, ~flat] / np.sqrt(information[~flat])
    return Estimability(model.size - unidentified.shape[1], interior, unidentified, ridges, root)


def _unidentified(model: Model, interior: Floats, rng: np.random.Generator) -> Floats:
    # If some of the outcomes tell every direction apart, so do all of them.
    singular = np.linalg.svd(model.outcome_gradients(interior, rng, False), compute_uv=False)
    if singular[-1] > _CLEAR_RANK * singular[0]:
        return np.zeros((model.size, 0))
    gradients = model.outcome_gradients(interior, rng, True)
    _, singular, right = np.linalg.svd(gradients, full_matrices=False)
    return right[~(singular > _RANK_TOLERANCE * singular[0])].T
