"""The state-space models behind a forecast from counts, and their average.

In year t, x is the log of the size, d its departure from the log equilibrium, g the trend, and y
the log of the count:

    x[t + 1] = x[t] + g[t] − b d[t] + w[t] + u[t]
    d[t + 1] = (1 − b) d[t] + w[t]
    g[t + 1] = ρ g[t] + v[t]
    y[t]     = x[t] + e[t]

With b = 0 this is a random walk. Otherwise it is the Gompertz model (Dennis et al. 2006), about an
equilibrium that moves with the trend and by steps u of its own. A trend is absent, or passes
(ρ < 1), or lasts (ρ = 1). That makes six models. All the errors are normal, but w and u are larger
in rare extreme years.

The priors were chosen for their forecasts of real birds and mammals. docs/checks.md gives the
record on other series.
"""

from itertools import product
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri, softmax

from estim.arrays import Floats, Ints, for_kernel
from estim.kernels import kernel

# The prior chance of each kind of model.
_DENSITY_DEPENDENCE = {False: 0.3, True: 0.7}
_TRENDS = {"no": 0.1, "passing": 0.8, "lasting": 0.1}
# The mean and the SD of the normal prior of each parameter, on the log or the logit scale.
_PRIORS = {
    "log process_sd": (np.log(0.15), 1.0),
    "log counting_sd / process_sd": (np.log(0.4), 0.7),
    "logit return_rate": (0.0, 0.7),
    "log equilibrium_sd": (np.log(0.11), 0.5),
    "log trend_sd": (np.log(0.037), 0.35),
    "logit trend_persistence": (1.8, 0.6),
}
EXTREME_CHANCE = 0.02
# The variance of w and u in an extreme year, over that in an ordinary one.
EXTREME_VARIANCE = 9.0
# The points in each round of importance sampling, for each model. The last round is the sample.
_ROUNDS = (500, 500, 2000)
# How many series of standard normal scores `log_growth` needs.
SCORE_SERIES = 4


class Parameters(NamedTuple):
    """Each has a value for each draw. The SDs are those of w, e, u and g, in that order. The
    `return_rate` is b, and the `trend_persistence` is ρ."""

    process_sd: Floats
    counting_sd: Floats
    equilibrium_sd: Floats
    trend_sd: Floats
    return_rate: Floats
    trend_persistence: Floats
    extreme_chance: Floats

    def take(self, draws: Ints) -> "Parameters":
        return Parameters(*(values[draws] for values in self))

    @property
    def trend_step_sd(self) -> Floats:
        """The SD of v, which keeps that of g constant."""
        return self.trend_sd * np.sqrt(1 - self.trend_persistence**2)


class Filtered(NamedTuple):
    """For each set of parameters, the log likelihood of the counts after the first, and the normal
    distribution of (x, d, g) in the last year. The shapes are (set,), (3, set) and (3, 3, set)."""

    log_likelihood: Floats
    mean: Floats
    covariance: Floats


class Draws(NamedTuple):
    """Joint draws of the parameters, and of x, d and g in the year of the last count."""

    parameters: Parameters
    log_size: Floats
    departure: Floats
    trend: Floats

    @classmethod
    def of(cls, parameters: Parameters, filtered: Filtered, rng: np.random.Generator) -> Self:
        """Draw the last state under each set of parameters."""
        # A state that its model lacks has no variance, which Cholesky's method would refuse.
        covariance = filtered.covariance.T + 1e-12 * np.eye(3)
        scores = rng.standard_normal((len(covariance), 3))
        errors = np.einsum("sij,sj->is", np.linalg.cholesky(covariance), scores)
        has_variance = np.einsum("iis->is", filtered.covariance) > 0
        return cls(parameters, *(filtered.mean + errors * has_variance))

    def take(self, draws: Ints) -> "Draws":
        return Draws(self.parameters.take(draws), *(state[draws] for state in self[1:]))

    def typical(self) -> "Draws":
        """One draw, which has the mean of each parameter and state."""
        parameters = Parameters(*np.mean(self.parameters, axis=1, keepdims=True))
        return Draws(parameters, *np.mean(self[1:], axis=1, keepdims=True))

    def log_growth(self, scores: Floats) -> Floats:
        """x[t + 1] − x[t] in the years after the last count, shaped (draw, year).

        `scores` are standard normal and shaped (`SCORE_SERIES`, draw, year). One row can serve all
        the draws.
        """
        each = self.parameters
        is_extreme = scores[0] < ndtri(each.extreme_chance)[:, None]
        stretch = np.where(is_extreme, np.sqrt(EXTREME_VARIANCE), 1)
        w = stretch * each.process_sd[:, None] * scores[1]
        u = stretch * each.equilibrium_sd[:, None] * scores[2]
        v = each.trend_step_sd[:, None] * scores[3]
        parts = self.departure, self.trend, each.return_rate, each.trend_persistence, w, u, v
        return _log_growth(*map(for_kernel, parts))

    def log_counts(self, years: int, rng: np.random.Generator) -> Floats:
        """y in the years after the last count, shaped (draw, year). The first years are the same
        however many follow."""
        shape = years, SCORE_SERIES + 1, len(self.log_size)
        scores = rng.standard_normal(shape).transpose(1, 2, 0)
        sizes = self.log_size[:, None] + self.log_growth(scores[:-1]).cumsum(axis=1)
        return sizes + self.parameters.counting_sd[:, None] * scores[-1]


@kernel
def _log_growth(
    departure: Floats, trend: Floats, b: Floats, rho: Floats, w: Floats, u: Floats, v: Floats
) -> Floats:
    """The recursion of this module's docstring. The errors are shaped (draw, year)."""
    draws, years = w.shape
    growth = np.empty((draws, years))
    for draw in range(draws):
        d, g = departure[draw], trend[draw]
        for year in range(years):
            growth[draw, year] = g - b[draw] * d + w[draw, year] + u[draw, year]
            d = (1 - b[draw]) * d + w[draw, year]
            g = rho[draw] * g + v[draw, year]
    return growth


def kalman_filter(logs: Floats, parameters: Parameters) -> Filtered:
    """Filter the log counts of consecutive years, with NaN for a gap, under each set of parameters.

    The first size has a flat prior, and d and g start from their stationary distributions. A year
    can be ordinary or extreme, so each count turns the state into a mixture of two normals. That is
    replaced by one normal with the same mean and covariance (Harrison and Stevens 1976).
    """
    b, rho, chance = parameters.return_rate, parameters.trend_persistence, parameters.extreme_chance
    counting_variance, sets = parameters.counting_sd**2, len(b)
    # The covariance that w and u add to (x, d, g) in an ordinary year.
    ordinary = np.zeros((3, 3, sets))
    ordinary[:2, :2] = parameters.process_sd**2
    ordinary[0, 0] += parameters.equilibrium_sd**2
    extreme = EXTREME_VARIANCE * ordinary
    average = (1 - chance) * ordinary + chance * extreme
    trend_step_variance = parameters.trend_step_sd**2

    def advanced(state: Floats) -> Floats:
        """The transition matrix times a vector, or times each column of a matrix."""
        x, d, g = state
        return np.array([x + g - b * d, (1 - b) * d, rho * g])

    mean, covariance = np.zeros((3, sets)), np.zeros((3, 3, sets))
    mean[0] = logs[0]
    covariance[0, 0] = counting_variance
    np.divide(average[1, 1], 1 - (1 - b) ** 2, out=covariance[1, 1], where=b > 0)
    covariance[2, 2] = parameters.trend_sd**2
    log_likelihood = np.zeros(sets)
    for log_count in logs[1:]:
        mean = advanced(mean)
        covariance = advanced(advanced(covariance).swapaxes(0, 1))
        covariance[2, 2] += trend_step_variance
        if np.isnan(log_count):
            covariance += average
            continue
        if_ordinary = _updated(mean, covariance + ordinary, log_count, counting_variance)
        if_extreme = _updated(mean, covariance + extreme, log_count, counting_variance)
        log_density, mean, covariance = _collapsed(if_ordinary, if_extreme, chance)
        log_likelihood += log_density
    return Filtered(log_likelihood, mean, covariance)


def _updated(
    mean: Floats, covariance: Floats, log_count: float, counting_variance: Floats
) -> Filtered:
    """The state given one more count, and the log density of that count."""
    error, variance = log_count - mean[0], covariance[0, 0] + counting_variance
    gain = covariance[0] / variance
    log_density = -(np.log(2 * np.pi * variance) + error**2 / variance) / 2
    return Filtered(log_density, mean + gain * error, covariance - gain[:, None] * covariance[0])


def _collapsed(first: Filtered, second: Filtered, chance: Floats) -> Filtered:
    """The mixture of two updates, of which the second had the prior `chance`."""
    with np.errstate(divide="ignore"):
        of_second = np.log(chance) + second.log_likelihood
    log_density = np.logaddexp(np.log1p(-chance) + first.log_likelihood, of_second)
    share, apart = np.exp(of_second - log_density), second.mean - first.mean
    covariance = first.covariance + share * (second.covariance - first.covariance)
    covariance += share * (1 - share) * apart * apart[:, None]
    return Filtered(log_density, first.mean + share * apart, covariance)


class Model(NamedTuple):
    """One of the six models. `trend` is "no", "passing" or "lasting"."""

    density_dependent: bool
    trend: str

    @property
    def name(self) -> str:
        kind = "density dependence" if self.density_dependent else "random walk"
        return f"{kind}, {self.trend} trend"

    @property
    def prior_chance(self) -> float:
        return _DENSITY_DEPENDENCE[self.density_dependent] * _TRENDS[self.trend]

    def parameters(self, scores: Floats) -> Parameters:
        """The parameters at some standard normal scores of their priors, shaped (set, prior)."""
        means, sds = np.transpose(list(_PRIORS.values()))
        values = dict(zip(_PRIORS, (means + sds * scores).T, strict=True))
        process_sd = np.exp(values["log process_sd"])
        persistence = expit(values["logit trend_persistence"])
        return Parameters(
            process_sd=process_sd,
            counting_sd=process_sd * np.exp(values["log counting_sd / process_sd"]),
            equilibrium_sd=np.exp(values["log equilibrium_sd"]) * self.density_dependent,
            trend_sd=np.exp(values["log trend_sd"]) * (self.trend != "no"),
            return_rate=expit(values["logit return_rate"]) * self.density_dependent,
            trend_persistence=np.where(self.trend == "lasting", 1.0, persistence),
            extreme_chance=np.full(len(scores), EXTREME_CHANCE),
        )


MODELS = [Model(*kinds) for kinds in product(_DENSITY_DEPENDENCE, _TRENDS)]


class ModelAverage:
    """The posterior of the six models and their parameters, given the log counts.

    The priors of each model are sampled by adaptive importance sampling (Oh and Berger 1992). The
    weights of one round give the normal distribution from which the next is drawn. The mean weight
    of the last round is the model's marginal likelihood.
    """

    def __init__(self, logs: Floats, rng: np.random.Generator) -> None:
        samples = [_importance_sample(logs, model, rng) for model in MODELS]
        parameters, filtered, log_weights = zip(*samples, strict=True)
        self._parameters = Parameters(*np.concatenate(parameters, axis=-1))
        self._filtered = [np.concatenate(part, axis=-1) for part in zip(*filtered, strict=True)]
        log_priors = np.log([model.prior_chance for model in MODELS])
        self._weights = softmax(np.array(log_weights) + log_priors[:, None])  # (model, point)

    @property
    def table(self) -> pd.DataFrame:
        """Each model with its chance before the counts and its `weight` after, heaviest first."""
        table = pd.DataFrame([{"model": each.name, "prior": each.prior_chance} for each in MODELS])
        table["weight"] = self._weights.sum(axis=1)
        return table.sort_values("weight", ascending=False, ignore_index=True)

    def draws(self, count: int, rng: np.random.Generator) -> Draws:
        chosen = rng.choice(self._weights.size, count, p=self._weights.ravel())
        filtered = Filtered(*(part[..., chosen] for part in self._filtered))
        return Draws.of(self._parameters.take(chosen), filtered, rng)


def _importance_sample(
    logs: Floats, model: Model, rng: np.random.Generator
) -> tuple[Parameters, Filtered, Floats]:
    """Sets of parameters, the filter's results under each, and their log weights."""
    centre, spread = np.zeros(len(_PRIORS)), np.full(len(_PRIORS), 1.3)
    for points in _ROUNDS:
        normals = rng.standard_normal((points, len(_PRIORS)))
        scores = centre + spread * normals
        parameters = model.parameters(scores)
        filtered = kalman_filter(logs, parameters)
        log_prior_over_proposal = ((normals**2 - scores**2) / 2 + np.log(spread)).sum(axis=1)
        log_weights = filtered.log_likelihood + log_prior_over_proposal
        weights = softmax(log_weights)
        centre = weights @ scores
        # The last spread counts as three points, so that a few heavy ones cannot shrink it to 0.
        effective = 1 / (weights @ weights)
        variance = 1.2 * weights @ (scores - centre) ** 2
        spread = np.sqrt((effective * variance + 3 * spread**2) / (effective + 3))
    return parameters, filtered, log_weights
