"""Whether a fitted law describes the troop sizes."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from estim.arrays import Floats, Ints
from estim.data.troop_sizes import TroopSizes
from estim.troops.fits import TroopFit, fitted_law, negative_binomial_ml, poisson_ml
from estim.troops.laws import Law

_LEAST_EXPECTED = 5
# The bootstrap stops once this many simulated samples fit worse (Besag and Clifford 1991).
_ENOUGH_WORSE, _REPLICATES = 20, 199


class FitTest(NamedTuple):
    distribution: str
    test: str
    statistic: float
    df: float
    p: float
    reason: str | None = None


def frequencies(troops: TroopSizes, law: Law) -> tuple[Ints, Floats, Floats]:
    """Every size that matters, with the observed and the expected number of troops."""
    sizes, chances = law.support(int(troops.sizes.max()))
    observed = np.bincount(troops.sizes - troops.minimum, troops.frequencies, len(sizes))
    return sizes, observed.astype(float), troops.groups * chances


def fit_tests(troops: TroopSizes, fit: TroopFit, rng: np.random.Generator) -> list[FitTest]:
    if fit.law is None:
        return []
    tests = [_chi_square(troops, fit, fit.law), _bootstrap(troops, fit, fit.law, rng)]
    if fit.distribution == "poisson":
        tests.append(_dispersion(troops, fit.law))
    return tests


def _chi_square(troops: TroopSizes, fit: TroopFit, law: Law) -> FitTest:
    """Neighbouring sizes are pooled from the smallest up, until each class expects five troops.
    What is left over joins the last class."""
    _, observed, expected = frequencies(troops, law)
    running = np.append(0, expected.cumsum())
    starts = [0]
    while True:
        following = int(np.searchsorted(running, running[starts[-1]] + _LEAST_EXPECTED))
        if following >= len(expected) or running[-1] - running[following] < _LEAST_EXPECTED:
            break
        starts.append(following)
    if (df := len(starts) - 1 - len(fit.parameters)) < 1:
        reason = "Too few classes expect five troops."
        return FitTest(fit.distribution, "chi_square", math.nan, math.nan, math.nan, reason)
    observed, expected = np.add.reduceat(observed, starts), np.add.reduceat(expected, starts)
    chi2 = float(((observed - expected) ** 2 / expected).sum())
    return FitTest(fit.distribution, "chi_square", chi2, df, float(chdtrc(df, chi2)))


def _bootstrap(troops: TroopSizes, fit: TroopFit, law: Law, rng: np.random.Generator) -> FitTest:
    """The Cramér–von Mises distance, which needs no pooling, among those of refitted samples."""

    def distance(sample: TroopSizes, fitted: Law | None) -> float:
        if fitted is None:  # all troops have one size, which the limit of the law fits exactly
            return 0.0
        _, observed, expected = frequencies(sample, fitted)
        return float(np.cumsum(observed - expected) ** 2 @ expected / sample.groups**2)

    estimator = poisson_ml if fit.distribution == "poisson" else negative_binomial_ml
    sizes, chances = law.support()
    statistic = distance(troops, law)
    worse = done = 0
    while worse < _ENOUGH_WORSE and done < _REPLICATES:
        counts = rng.multinomial(troops.groups, chances / chances.sum())
        seen = counts > 0
        sample = TroopSizes(sizes[seen], counts[seen], troops.minimum, "", maximum=troops.maximum)
        worse += distance(sample, fitted_law(sample, estimator(sample))) >= statistic - 1e-12
        done += 1
    p = worse / done if worse == _ENOUGH_WORSE else (worse + 1) / (done + 1)
    return FitTest(fit.distribution, "bootstrap", statistic, math.nan, p)


def _dispersion(troops: TroopSizes, law: Law) -> FitTest:
    """Fisher's index, against more variance than the Poisson's. Truncation changes the variance of
    the index, so both it and its df are scaled; without truncation they are Σ(x − x̄)²/x̄, N − 1."""
    sizes, chances = law.support()
    second, third, fourth = (chances @ (sizes - troops.mean_size) ** k for k in (2, 3, 4))
    if not (left := fourth - second**2 - third**2 / second) > 1e-9 * second**2:
        reason = "Two possible sizes leave no room for dispersion."
        return FitTest("poisson", "dispersion", math.nan, math.nan, math.nan, reason)
    scale = 2 * second**2 / left
    chi2 = scale * troops.frequencies @ (troops.sizes - troops.mean_size) ** 2 / second
    df = scale * (troops.groups - 1)
    return FitTest("poisson", "dispersion", float(chi2), float(df), float(chdtrc(df, chi2)))
