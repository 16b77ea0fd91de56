"""The process of good and bad years of `glmm.years`, as part of a PyMC model. The symbols are those
of that module, and `BasePosterior.years_of` reads the draws back."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import logit

from estim.arrays import Floats, Ints
from estim.glmm.years import AUTOCORRELATION, SHARED, HalfNormal, HalfT, SdPrior
from estim.messages import InputError

_MOST_YEARS_WITHOUT_DATA = 500


class Cells(NamedTuple):
    """For each effect that some data inform, its year and the number of its series."""

    year: Ints
    series: Ints

    @classmethod
    def of_every(cls, years: Ints, series: int = 1) -> "Cells":
        """Each of so many series in each of the `years`, year by year."""
        return cls(years.repeat(series), np.tile(np.arange(series), len(years)))


class PymcYears:
    """Gives each series of one model its effects, in every year from the first of `years` to the
    last. All have one autocorrelation, and if they `share` years, the common factor z.

    z is integrated out, since no data tell it apart from the series. Each series is drawn given
    those added before it, under which z has a mean m in each year and a variance v. Its score is
    then `shared * m + sqrt(1 − shared² (1 − v)) * own`, where `own` is a new AR(1) series.
    """

    def __init__(self, model: pm.Model, years: Ints, share: bool) -> None:
        if np.ptp(years) - len(np.unique(years)) >= _MOST_YEARS_WITHOUT_DATA:
            raise InputError(
                f"The years of the data run from {years.min()} to {years.max()}. Check that they "
                "are all of one calendar, and check first_occasion."
            )
        self._years, self._share = np.arange(years.min(), years.max() + 1), share
        model.add_coord("process_year", self._years)
        prior = AUTOCORRELATION
        self._autocorrelation = pm.TruncatedNormal(
            "year_autocorrelation", prior.mean, prior.sd, lower=-prior.limit, upper=prior.limit
        )
        self._powers = self._autocorrelation ** np.arange(float(len(self._years)))
        self._factor_mean: Any = pt.zeros(len(self._years))
        self._factor_variance: Any = 1.0

    def add(self, rate: str, sds: Any, cells: Cells, dims: Any = None) -> Any:
        """The effects of one rate in its `cells`, from standard normal scores with any `dims`."""
        count = len(cells.year)
        normals = pm.Normal(f"{rate}_year_score", dims=dims, shape=None if dims else count).ravel()
        index = np.full((cells.series.max() + 1, len(self._years)), -1)
        index[cells.series, cells.year - self._years[0]] = np.arange(count)
        if lacking := int((index < 0).sum()):
            index[index < 0] = count + np.arange(lacking)
            normals = pt.concatenate([normals, pm.Normal(f"{rate}_new_year_score", shape=lacking)])
        return self._add(rate, sds, cells, lambda series, *_: self._in_runs(normals[index[series]]))

    def add_centred(self, rate: str, sds: Any, cells: Cells, levels: Any) -> Any:
        """The same, by sampling each cell's linear predictor, which is its effect plus its one of
        the `levels`. That mixes better where the data pin those down (Gelfand, Sahu and Carlin
        1995)."""

        def own_scores(series: int, mean: Any, sd: Any) -> Any:
            mine = np.flatnonzero(cells.series == series)
            mine = mine[cells.year[mine].argsort()]
            known = cells.year[mine] - self._years[0]
            name = f"{rate}_series_{series + 1}"
            return self._centred(name, known, levels[mine] + mean[known], sd)

        return self._add(rate, sds, cells, own_scores)

    def at(self, effects: Any, cells: Cells) -> Any:
        """Some cells of a `<rate>_process_effect`, which is shaped (year, series)."""
        return effects.ravel()[(cells.year - self._years[0]) * effects.shape[1] + cells.series]

    def _add(self, rate: str, sds: Any, cells: Cells, own_scores: Callable[..., Any]) -> Any:
        """`own_scores` gives those of a series, from its number and from the mean and the SD that
        its effects have, given the series before it."""
        count = int(cells.series.max()) + 1
        shared: Any = np.zeros(count)
        if self._share:
            widest = float(np.arcsin(SHARED.max()))
            angles = pm.Uniform(f"{rate}_year_angle", -widest, widest, shape=count)
            shared = pm.Deterministic(f"{rate}_year_shared", pt.sin(angles))
        columns = []
        for series in range(count):
            mean = sds[series] * shared[series] * self._factor_mean
            spread = pt.sqrt(1 - shared[series] ** 2 * (1 - self._factor_variance))
            own = own_scores(series, mean, sds[series] * spread)
            columns.append(mean + sds[series] * spread * own)
            if self._share:
                gain = shared[series] * self._factor_variance / spread
                self._factor_mean = self._factor_mean + gain * own
                self._factor_variance = self._factor_variance - gain**2
        effects, dims = pt.stack(columns, axis=1), ("process_year", f"{rate}_series")
        return self.at(pm.Deterministic(f"{rate}_process_effect", effects, dims=dims), cells)

    def _correlations(self, known: Ints) -> Any:
        """Those of a score in every year with the scores in the `known` positions."""
        apart = np.abs(np.arange(len(self._years))[:, None] - known)
        return self._powers[apart.ravel()].reshape(apart.shape)

    @cached_property
    def _root(self) -> Any:
        """The lower Cholesky factor of the correlations of a score among all years."""
        every = np.arange(len(self._years))
        renewed = pt.where(every > 0, pt.sqrt(1 - self._autocorrelation**2), 1.0)
        return self._correlations(every) * np.tri(len(every)) * renewed

    def _in_runs(self, normals: Any) -> Any:
        """Without a BLAS, a sum is quicker than a product of matrices."""
        return (self._root * normals).sum(axis=1)

    def _centred(self, name: str, known: Ints, mean: Any, sd: Any) -> Any:
        """A series' own scores in every year, from its predictors in the `known` positions. The
        others follow from a free series that is moved to pass through those (Hoffman and Ribak
        1991)."""
        kept = self._powers[np.diff(known, prepend=known[0])] * (known > known[0])
        predictors = pm.CustomDist(
            f"{name}_predictor",
            *(mean, sd, kept),
            logp=_markov_log_density,
            random=_markov_draw,
            support_point=_markov_mean,
            signature="(n),(),(n)->(n)",
            shape=len(known),
        )
        own = (predictors - mean) / sd
        if len(known) == len(self._years):
            return own
        free = self._in_runs(pm.Normal(f"{name}_score", shape=len(self._years)))
        # The inverse of the correlations among the known years has only three diagonals.
        weights = _innovations(own - free[known], kept) / (1 - kept**2)
        weights -= pt.concatenate([(kept * weights)[1:], np.zeros(1)])
        return free + (self._correlations(known) * weights).sum(axis=1)


def year_sds(rate: str, prior: SdPrior) -> Any:
    """The SD of each series of one rate's year effects."""
    name, dims = f"{rate}_year_sd", f"{rate}_series"
    if isinstance(prior, HalfT):
        sigma = prior.scale / prior.DEGREES**0.5
        return pm.HalfStudentT(name, nu=prior.DEGREES, sigma=sigma, dims=dims)
    assert isinstance(prior, HalfNormal)  # NUTS cannot sample a spike at 0.
    return pm.HalfNormal(name, prior.scale, dims=dims)


def independent_years(rate: str, sds: Any, dims: tuple[str, str]) -> Any:
    """By year and series, the effects of a rate that does not follow the environment."""
    return pm.Normal(f"{rate}_year_score", dims=dims) * sds


def logits_of_levels(rate: str, weights: Floats, shifts: Any, dims: str) -> Any:
    """The logits of levels whose beta priors have the two rows of `weights`.

    Data pin down each logit plus its `shift`, which is the mean effect of the study's years, far
    better than either. In long runs that ridge is too narrow for NUTS, so the sum is sampled.
    """
    in_study = pm.CustomDist(
        f"{rate}_logit_in_study",
        *(*weights, shifts),
        logp=_shifted_logit_log_density,
        random=_shifted_logit_draw,
        support_point=_shifted_logit_mode,
        dims=dims,
    )
    pm.Deterministic(f"{rate}_level", pt.sigmoid(in_study - shifts), dims=dims)
    return in_study - shifts


def _shifted_logit_log_density(value: Any, alpha: Any, beta: Any, shift: Any) -> Any:
    kernel = alpha * pt.softplus(shift - value) + beta * pt.softplus(value - shift)
    return pt.gammaln(alpha + beta) - pt.gammaln(alpha) - pt.gammaln(beta) - kernel


def _shifted_logit_draw(alpha: Floats, beta: Floats, shift: Floats, rng: Any, size: Any) -> Floats:
    return logit(rng.beta(alpha, beta, size).clip(1e-15, 1 - 1e-15)) + shift


def _shifted_logit_mode(variable: Any, size: Any, alpha: Any, beta: Any, shift: Any) -> Any:
    return pt.log(alpha / beta) + shift


def _innovations(scores: Any, kept: Any) -> Any:
    """What is new in each score, of which the share `kept` came from the one before."""
    return scores - kept * pt.concatenate([np.zeros(1), scores[:-1]])


def _markov_log_density(value: Any, mean: Any, sd: Any, kept: Any) -> Any:
    """That of an AR(1) series. `pm.MvNormal` would factorise a matrix at every step."""
    variances = sd**2 * (1 - kept**2)
    squares = _innovations(value - mean, kept) ** 2
    return -(pt.log(2 * np.pi * variances) + squares / variances).sum() / 2


def _markov_draw(mean: Floats, sd: Floats, kept: Floats, rng: Any, size: Any) -> Floats:
    years = mean.shape[-1]
    innovations = np.sqrt(1 - kept**2) * rng.standard_normal(years)
    to_innovations = np.eye(years) - np.diag(kept[1:], -1)
    return mean + sd * np.linalg.solve(to_innovations, innovations)


def _markov_mean(variable: Any, size: Any, mean: Any, sd: Any, kept: Any) -> Any:
    return mean
