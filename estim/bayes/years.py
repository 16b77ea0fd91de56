"""The process of good and bad years of `glmm.years`, as part of a PyMC model. The symbols are those
of that module, and `BasePosterior.years_of` reads the draws back."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import logit

from estim.arrays import Floats, Ints
from estim.bayes.whitening import Whitening, YearCurvature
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
        self._factor_mean: Any = pt.zeros(len(self._years))
        self._factor_variance: Any = 1.0

    def add(self, rate: str, sds: Any, cells: Cells, evidence: YearCurvature | None = None) -> Any:
        """The effects of one rate in its `cells`. Any `evidence` on those changes only the
        coordinates in which they are sampled."""
        count, size = int(cells.series.max()) + 1, len(cells.year)
        if evidence is None:
            evidence = YearCurvature(np.zeros((size, size)), np.zeros(size), np.zeros((0, size)))
        shared: Any = np.zeros(count)
        if self._share:
            widest = float(np.arcsin(SHARED.max()))
            angles = pm.Uniform(f"{rate}_year_angle", -widest, widest, shape=count)
            shared = pm.Deterministic(f"{rate}_year_shared", pt.sin(angles))
        columns = []
        for series in range(count):
            mean = sds[series] * shared[series] * self._factor_mean
            spread = pt.sqrt(1 - shared[series] ** 2 * (1 - self._factor_variance))
            placing = (self._years[:, None] == cells.year) & (cells.series == series)
            name, sd = f"{rate}_series_{series + 1}_whitened", sds[series] * spread
            own = self._own_scores(name, mean, sd, Whitening(evidence.on(placing)))
            columns.append(mean + sd * own)
            if self._share:
                gain = shared[series] * self._factor_variance / spread
                self._factor_mean = self._factor_mean + gain * own
                self._factor_variance = self._factor_variance - gain**2
        effects, dims = pt.stack(columns, axis=1), ("process_year", f"{rate}_series")
        return self.at(pm.Deterministic(f"{rate}_process_effect", effects, dims=dims), cells)

    def at(self, effects: Any, cells: Cells) -> Any:
        """Some cells of a `<rate>_process_effect`, which is shaped (year, series)."""
        return effects.ravel()[(cells.year - self._years[0]) * effects.shape[1] + cells.series]

    def _own_scores(self, name: str, mean: Any, sd: Any, whitening: Whitening) -> Any:
        """Those of a series whose effects have this `mean` and `sd`, given the series before it."""
        parameters = mean, sd, self._autocorrelation
        whitened = pm.CustomDist(
            name,
            *parameters,
            logp=whitening.log_density,
            random=whitening.draw,
            support_point=_zeros,
            signature="(n),(),()->(n)",
            dims="process_year",
        )
        return whitening(whitened, *parameters)[:-1]


def _zeros(variable: Any, size: Any, mean: Any, *_: Any) -> Any:
    return pt.zeros_like(mean)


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
