"""Coordinates in which a series of year effects is nearly standard normal after seeing the data.

NUTS mixes slowly among the SD and the autocorrelation of years if it samples effects that the data
hardly know, or the innovations of effects that they know well (Papaspiliopoulos, Roberts and Sköld
2007). Whitening by an approximation to the effects' conditional posterior suits both, and all
between (Kleppe 2019). It is an exact change of variables, however poor that approximation.

The effects in n years are e = m + s x, where the scores x are a standard AR(1) series with the
autocorrelation φ and the precision Q. The data's log-likelihood is about h'e − e'Λe / 2. Then

    x has the precision P = Q + s²Λ, and K is the inverse of P's lower Cholesky factor;
    b = s (h − Λm) and v = Kb, so that x has the mean K'v;
    the sampled coordinates u give x = K'(v + u), and their prior density is that of x times det K.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from estim.arrays import Floats
from estim.glmm.laplace import Laplace
from estim.glmm.years import correlations_of_years
from estim.kernels import inner, kernel

# The likelihood is expanded about the effects' mode under this SD. This much precision keeps a
# coefficient that its data leave flat within reach.
_TYPICAL_SD, _RIDGE = 0.5, 0.1


class YearCurvature(NamedTuple):
    """What some data say of year effects, if the fixed coefficients follow those freely.

    Attributes
    ----------
    information, estimates
        Λ, by effect and effect; and the point of the expansion, at which the slope is that of a
        normal prior with the typical SD.
    absorbed
        By fixed coefficient and effect, how far the first falls when the second rises by 1.
    """

    information: Floats
    estimates: Floats
    absorbed: Floats

    @classmethod
    def of(cls, laplace: Laplace, start: Floats) -> "YearCurvature":
        fixed, effects, c_hat = laplace.process.fixed, laplace.process.effects, laplace.c_hat
        ridge = np.diag(_RIDGE * laplace.likelihood.column_scale[fixed] ** 2)
        variances = np.full(laplace.process.series_count, _TYPICAL_SD**2 / c_hat)
        mode = laplace.joint_mode(start, variances, c_hat * ridge)
        values, vectors = np.linalg.eigh((mode.hessian_rows + mode.hessian_rows.T) / (4 * c_hat))
        whole = vectors * values.clip(min=0) @ vectors.T
        crossed = whole[np.ix_(fixed, effects)]
        absorbed = np.linalg.solve(whole[np.ix_(fixed, fixed)] + ridge, crossed)
        information = whole[np.ix_(effects, effects)] - crossed.T @ absorbed
        return cls(information, mode.point[effects], absorbed)

    def on(self, placing: Floats) -> "YearCurvature":
        """The same for other effects: each row of `placing` picks one of these, or none."""
        information = placing @ self.information @ placing.T
        return YearCurvature(information, placing @ self.estimates, self.absorbed @ placing.T)


class Whitening(Op):
    """From u, m, s and φ, the scores x and then the log of the prior density of u."""

    def __init__(self, evidence: YearCurvature) -> None:
        information, estimates, _ = evidence
        self.data = information, information @ estimates + estimates / _TYPICAL_SD**2

    def make_node(self, *inputs: Any) -> Apply:
        variables = [pt.cast(each, "float64") for each in inputs]
        return Apply(self, variables, [pt.vector(dtype="float64", shape=(len(self.data[1]) + 1,))])

    def perform(self, node: Apply, inputs: list[Floats], outputs: list[list[Any]]) -> None:
        outputs[0][0] = _scores(*_for_kernel(*inputs), *self.data)

    def pullback(self, inputs: list[Any], outputs: list[Any], slopes: list[Any]) -> list[Any]:
        return _Slopes(self.data)(slopes[0], *inputs)

    L_op = pullback  # its name in PyTensor 2

    def log_density(self, *inputs: Any) -> Any:
        return self(*inputs)[-1]

    def draw(self, mean: Floats, sd: Floats, phi: Floats, rng: Any, size: Any) -> Floats:
        """One u from its prior."""
        scores = np.linalg.cholesky(correlations_of_years(phi, len(mean))) @ rng.normal(
            size=len(mean)
        )
        _, root, centre = _conditional(np.array(mean), float(sd), float(phi), *self.data)
        return np.linalg.solve(root.T, scores) - centre


class _Slopes(Op):
    """From the derivatives by the result of a `Whitening` to those by its inputs."""

    def __init__(self, data: tuple[Floats, Floats]) -> None:
        self.data = data

    def make_node(self, slopes: Any, *inputs: Any) -> Apply:
        return Apply(self, [slopes, *inputs], [each.type() for each in inputs])

    def perform(self, node: Apply, inputs: list[Floats], outputs: list[list[Any]]) -> None:
        slopes = _slopes(inputs[0].copy(), *_for_kernel(*inputs[1:]), *self.data)
        for output, slope in zip(outputs, slopes, strict=True):
            output[0] = np.asarray(slope)


def _for_kernel(u: Floats, mean: Floats, sd: Floats, phi: Floats) -> tuple[Any, ...]:
    """Copies are contiguous and writable, so that each kernel is compiled only once."""
    return u.copy(), mean.copy(), float(sd), float(phi)


@kernel
def _conditional(
    mean: Floats, sd: float, phi: float, information: Floats, pull: Floats
) -> tuple[Floats, Floats, Floats]:
    """Q, K and v, for Λ as the `information` and h as the `pull`."""
    years = len(mean)
    prior, root, linear = np.zeros((years, years)), np.zeros((years, years)), information @ mean
    for i in range(years):
        prior[i, i] = (1 + phi**2 * _extra_neighbours(i, years)) / (1 - phi**2)
        if i > 0:
            prior[i, i - 1] = prior[i - 1, i] = -phi / (1 - phi**2)
        linear[i] = sd * (pull[i] - linear[i])
        # Row i of K follows from the rows above it, by way of row i of the Cholesky factor.
        pivot, root[i, i] = prior[i, i] + sd**2 * information[i, i], 1.0
        for j in range(i):
            factor = 0.0
            for k in range(j + 1):
                factor += root[j, k] * (prior[i, k] + sd**2 * information[i, k])
            pivot -= factor**2
            for k in range(j + 1):
                root[i, k] -= factor * root[j, k]
        for k in range(i + 1):
            root[i, k] /= np.sqrt(pivot)
    return prior, root, root @ linear


@inner
def _extra_neighbours(year: int, years: int) -> int:
    """The number of years beside this one, less 1."""
    return 1 - (year == 0) - (year == years - 1)


@kernel
def _scores(
    u: Floats, mean: Floats, sd: float, phi: float, information: Floats, pull: Floats
) -> Floats:
    prior, root, centre = _conditional(mean, sd, phi, information, pull)
    years, scores = len(u), (centre + u) @ root
    result, precise = np.zeros(years + 1), prior @ scores
    result[-1] = -(years - 1) * np.log(1 - phi**2) / 2
    for i in range(years):
        result[i] = scores[i]
        result[-1] += np.log(root[i, i] / np.sqrt(2 * np.pi)) - scores[i] * precise[i] / 2
    return result


@kernel
def _slopes(
    slopes: Floats,
    u: Floats,
    mean: Floats,
    sd: float,
    phi: float,
    information: Floats,
    pull: Floats,
) -> tuple[Floats, Floats, float, float]:
    """The derivatives by u, m, s and φ, from the `slopes` by the result of `_scores`. A name that
    begins with d_ is such a derivative. That through the Cholesky factor follows Murray (2016)."""
    prior, root, centre = _conditional(mean, sd, phi, information, pull)
    years, weight, scores = len(u), slopes[-1], (centre + u) @ root
    d_u = root @ (slopes[:-1] - weight * (prior @ scores))
    d_linear, lower = d_u @ root, np.zeros((years, years))
    for i in range(years):
        for j in range(i + 1):
            lower[i, j] = -(centre[i] + u[i]) * d_u[j] - d_u[i] * centre[j]
        lower[i, i] = (lower[i, i] - weight) / 2
    d_precision, d_mean = root.T @ (lower @ root), np.zeros(years)
    d_sd, d_phi = 0.0, weight * (years - 1) * phi
    for i in range(years):
        d_sd += d_linear[i] * pull[i]
        for j in range(years):
            d_mean[j] -= sd * d_linear[i] * information[i, j]
            d_sd += (2 * sd * d_precision[i, j] - d_linear[i] * mean[j]) * information[i, j]
            rise = 2 * phi * prior[i, j] - (abs(i - j) == 1)  # that of Q with φ, times 1 − φ²
            if i == j:
                rise += 2 * phi * _extra_neighbours(i, years)
            d_phi += (d_precision[i, j] - weight * scores[i] * scores[j] / 2) * rise
    return d_u, d_mean, d_sd, d_phi / (1 - phi**2)
