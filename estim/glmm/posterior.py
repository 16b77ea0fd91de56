"""The posterior of year effects and their SDs, with each SD on a grid.

`GridPosterior` has one SD and independent years, and makes Laplace's approximation afresh in each
cell. `GibbsSampler` has the whole process, with correlated series and years in runs, and so rests
on normal approximations to the likelihoods. The symbols are those of `years`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp, softmax

from estim.arrays import Floats, Ints, choose
from estim.glmm.conditional import Conditional
from estim.glmm.laplace import JointNormal, Laplace, Mode
from estim.glmm.runs import put_in_runs
from estim.glmm.years import (
    AUTOCORRELATION,
    SD_RATIO,
    SDS,
    SHARED,
    CommonYears,
    HalfT,
    SpikeAndSlab,
    YearDraws,
    correlations_of_years,
    weights_of_mean,
)

_CHAINS, _BURN_IN, _SWEEPS = 96, 16, 16
_AUTOCORRELATIONS, _CHANCES_OF_AUTOCORRELATION = AUTOCORRELATION.grid()


class GridPosterior:
    """The posterior of the first series' SD on the grid of its `HalfT` prior, or with that SD at 0
    if it does not `vary`. Given the SD, the point is normal about its joint mode (Rue et al. 2009).

    Attributes
    ----------
    deviance
        −2 log-likelihood, with the effects and their SD integrated out.
    sds, modes, normals, chances
        By cell: the SD of each series, the mode, the distribution of the point, and the chance.
    """

    def __init__(self, laplace: Laplace, start: Mode, vary: bool) -> None:
        prior, fixed = laplace.process.priors[0], laplace.process.fixed
        assert isinstance(prior, HalfT)
        sds, prior_chances = prior.grid() if vary else (np.zeros(1), np.ones(1))
        modes, mode = [], start
        for sd in sds:
            mode = laplace.with_sd(mode, 0, float(sd))
            modes.append(mode)
        self.modes = modes
        self.sds: Floats = np.sqrt([mode.variances for mode in modes])
        self.normals: list[JointNormal] = [laplace.normal(mode) for mode in modes]
        log_joint = np.log(prior_chances) - np.array([mode.deviance for mode in modes]) / 2
        self.deviance = -2 * float(logsumexp(log_joint))
        # Integrating over the fixed coefficients too keeps few years from understating the SD.
        covariances = np.array([each.covariance[np.ix_(fixed, fixed)] for each in self.normals])
        self.chances: Floats = softmax(log_joint + np.linalg.slogdet(covariances)[1] / 2)

    @property
    def median(self) -> int:
        """The cell with the median SD."""
        return int(np.searchsorted(self.chances.cumsum(), 0.5))

    def draws(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """By draw: the point, and the SD of each series."""
        cells = rng.choice(len(self.normals), count, p=self.chances)
        points = rng.standard_normal((count, len(self.normals[0].mean)))
        for cell in np.unique(cells):
            points[cells == cell] = self.normals[cell].at(points[cells == cell])
        return points, self.sds[cells]


class YearEvidence(NamedTuple):
    """What some data tell of the effects u of their series, whose SDs have the `priors`. The
    log-likelihood is `score @ u − u @ information @ u / 2`, with the coefficients integrated out.
    Every series has each of the `years`, and u is ordered series by series."""

    information: Floats
    score: Floats
    priors: Sequence[HalfT | SpikeAndSlab]
    years: Ints

    def over(self, years: Ints) -> "YearEvidence":
        """The same evidence on more years, of which it tells nothing."""
        firsts = len(years) * np.arange(len(self.priors))
        known = (firsts[:, None] + np.searchsorted(years, self.years)).ravel()
        score = np.zeros(len(self.priors) * len(years))
        information = np.zeros((len(score), len(score)))
        score[known], information[np.ix_(known, known)] = self.score, self.information
        return YearEvidence(information, score, self.priors, years)


class Expansion(NamedTuple):
    """A normal approximation to a likelihood of coefficients and year effects. The `evidence` is
    that on the effects. Given those, the coefficients have the mean `centre + effects @ slopes` and
    the covariance `root @ root.T`."""

    evidence: YearEvidence
    centre: Floats
    slopes: Floats
    root: Floats

    @classmethod
    def of(cls, joint: YearEvidence) -> "Expansion":
        """From an information and a score that have the coefficients first. Integrating those out
        leaves the Schur complement of their block as the information of the effects."""
        information, score = joint.information, joint.score
        size = len(score) - len(joint.priors) * len(joint.years)
        covariance, crossed = np.linalg.inv(information[:size, :size]), information[size:, :size]
        slopes = -crossed @ covariance
        evidence = joint._replace(
            information=information[size:, size:] + slopes @ crossed.T,
            score=score[size:] + slopes @ score[:size],
        )
        return cls(evidence, covariance @ score[:size], slopes, np.linalg.cholesky(covariance))

    def means(self, years: YearDraws) -> Floats:
        """Those of the coefficients, for each draw of the effects."""
        by_row = self.centre + by_effect(years.effects[:, years.studied]) @ self.slopes
        return by_row[years.rows]

    def draws(self, years: YearDraws, rng: np.random.Generator) -> Floats:
        """The coefficients that go with each draw of the effects."""
        noise = rng.standard_normal((len(years.rows), len(self.root))) @ self.root.T
        return self.means(years) + noise


def by_effect(effects: Floats) -> Floats:
    """Effects by draw, year and series, as rows that are ordered series by series."""
    return effects.swapaxes(1, 2).reshape(len(effects), -1)


class GibbsSampler:
    """The posterior of the series of some `evidence`, and of any `others` from independent data.

    Given the other series, the common factor z and φ, the effects of one series can be integrated
    out exactly, and so can z given the effects. That makes a collapsed Gibbs sampler (Liu 1994),
    which mixes in some ten sweeps, so many short chains run side by side.

    The draws have all the series, and every year from the first of any evidence to the last.
    """

    def __init__(self, evidence: YearEvidence, *others: YearEvidence) -> None:
        known = np.concatenate([each.years for each in (evidence, *others)])
        self.years = np.arange(known.min(), known.max() + 1)
        self._studied = evidence.years - self.years[0]
        parts = [each.over(self.years) for each in (evidence, *others)]
        self.information = block_diag(*(part.information for part in parts))
        self.score = np.concatenate([part.score for part in parts])
        self._priors = [prior for part in parts for prior in part.priors]
        self._follows = np.array([prior.follows_environment for prior in self._priors])

    def rough_variances(self) -> Floats:
        """The posterior mean of each series' variance, with the others held at their means, and
        with neither runs nor a common factor."""
        conditionals = self._conditionals(np.zeros(1), np.zeros(1))
        effects, variances = np.zeros((1, len(self.score))), np.zeros(len(conditionals))
        for _ in range(4):
            for k, series in enumerate(conditionals):
                variances[k] = series.update_to_mean(effects)
        return variances

    def sample(self) -> tuple[YearDraws, YearDraws]:
        """Draws from the posterior, and a point estimate as a single draw. The random numbers are
        always the same, so that it needs no seed."""
        rng, count, follows = np.random.default_rng(0), len(self._priors), self._follows
        conditionals = self._conditionals(
            _AUTOCORRELATIONS, SHARED if follows.sum() > 1 else np.zeros(1)
        )
        effects = np.zeros((_CHAINS, len(self.score)))
        by_series = effects.reshape(_CHAINS, count, -1)  # a view
        sds, shared = np.zeros((2, _CHAINS, count))
        chances_of_sd, kept = np.zeros((count, len(SDS))), []
        for sweep in range(_BURN_IN + _SWEEPS):
            states = by_series[:, follows], sds[:, follows], shared[:, follows]
            run_cell, factor = _autocorrelation_and_factor(*states, rng)
            order = np.argsort(run_cell, kind="stable")
            effects[:], run_cell, factor = effects[order], run_cell[order], factor[order]
            for k, series in enumerate(conditionals):
                cell, chances = series.update(effects, factor, run_cell, rng)
                sds[:, k], shared[:, k] = series.sds[cell], series.shared[cell]
                if sweep >= _BURN_IN:
                    chances_of_sd[k] += np.bincount(series.sd_of_cell, chances.sum(axis=0))
            self._shift_level(by_series, factor, sds * shared, _AUTOCORRELATIONS[run_cell], rng)
            if sweep >= _BURN_IN:
                kept.append((sds.copy(), shared.copy(), by_series.copy(), run_cell, factor))
        sds, shared, by_series, run_cell, factor = map(np.concatenate, zip(*kept, strict=True))

        median_sds = _median_sds(chances_of_sd)
        signs = _signs(shared, median_sds)
        shared, factor = shared * signs, factor * signs
        # Each point of the grid stands for the cell around it.
        within_cell = AUTOCORRELATION.cell_width * rng.uniform(-0.5, 0.5, len(run_cell))
        autocorrelation = _AUTOCORRELATIONS[run_cell] + within_cell
        by_year = by_series.swapaxes(1, 2)
        draws = YearDraws.of(_spread(sds, rng), shared, by_year, None, autocorrelation, factor)
        # A row has the same rank in φ in every model, so that models can be averaged row by row.
        order = np.argsort(autocorrelation)[np.random.default_rng(0).permutation(len(sds))]
        mean_shared = shared.sum(axis=0) / np.maximum((sds > 0).sum(axis=0), 1)
        estimate = self._estimate(median_sds, mean_shared, autocorrelation.mean())
        return self._dated(draws.take(order)), self._dated(estimate)

    def _shift_level(
        self,
        effects: Floats,
        factor: Floats,
        slopes: Floats,
        autocorrelation: Floats,
        rng: np.random.Generator,
    ) -> None:
        """Draw, in place, a shift of z in all years at once, which the effects follow with their
        `slopes` (Liu and Sabatti 2000). Data say little of that level, which is the error of the
        mean rates, and updates of one series at a time move it too slowly."""
        direction = slopes.repeat(len(self.years), axis=1)
        pulled, weights = (
            direction @ self.information,
            weights_of_mean(autocorrelation, len(self.years)),
        )
        precision = weights.sum(axis=1) + (pulled * direction).sum(axis=1)
        score = direction @ self.score - (pulled * effects.reshape(pulled.shape)).sum(axis=1)
        score -= (weights * factor).sum(axis=1)
        shift = score / precision + rng.normal(size=len(score)) / np.sqrt(precision)
        factor += shift[:, None]
        effects += (slopes * shift[:, None])[..., None]

    def _dated(self, draws: YearDraws) -> YearDraws:
        return replace(draws, first_year=int(self.years[0]), studied=self._studied)

    def _estimate(self, sds: Floats, shared: Floats, autocorrelation: float) -> YearDraws:
        """The mean effects and the mean factor, given the rest."""
        follows, years = self._follows, len(self.years)
        within_year = (np.outer(shared, shared) + np.diag(1 - shared**2)) * np.outer(sds, sds)
        among_years = correlations_of_years(autocorrelation, years)
        prior = np.kron(within_year * follows, among_years)
        prior += np.kron(within_year * ~follows, np.eye(years))
        residuals = np.linalg.solve(np.eye(len(prior)) + self.information @ prior, self.score)
        effects = (prior @ residuals).reshape(1, -1, years).swapaxes(1, 2)
        factor = (sds * shared) @ residuals.reshape(-1, years) @ among_years
        return YearDraws.of(
            sds[None], shared[None], effects, None, np.array([autocorrelation]), factor[None]
        )

    def _conditionals(self, autocorrelations: Floats, shared: Floats) -> list[Conditional]:
        years, conditionals = len(self.years), []
        for k, prior in enumerate(self._priors):
            grids = (autocorrelations, shared) if self._follows[k] else (np.zeros(1), np.zeros(1))
            part = slice(k * years, (k + 1) * years)
            conditionals.append(
                Conditional(self.information, self.score, part, prior.chances(), *grids)
            )
        return conditionals


def sample_joined(
    evidence: YearEvidence, common: CommonYears, rng: np.random.Generator
) -> tuple[YearDraws, YearDraws]:
    """What `GibbsSampler.sample` gives, for evidence on one series that has `joined` some common
    years. It gets a draw for each of theirs, since given φ and z it is independent of the others.
    """
    assert common.first_year is not None
    assert common.joined is not None
    years = common.first_year + np.arange(common.factor.shape[1])
    information, score, (prior,), _ = evidence.over(years)
    chances = prior.chances()
    series = Conditional(information, score, slice(None), chances, _AUTOCORRELATIONS, SHARED)
    run_cell = np.abs(common.autocorrelation[:, None] - _AUTOCORRELATIONS).argmin(axis=1)
    order, effects = np.argsort(run_cell, kind="stable"), np.zeros(common.factor.shape)
    cell = series.update(effects, common.factor[order], run_cell[order], rng)[0]
    cell, effects = cell[np.argsort(order)], effects[np.argsort(order)]
    sds, shared = _spread(series.sds[cell], rng), series.shared[cell]

    # The point estimate takes the first row: the series' own median SD, and its mean effects.
    alone = Conditional(information, score, slice(None), chances, _AUTOCORRELATIONS, np.zeros(1))
    logs = alone.log_evidence(score) + np.log(_CHANCES_OF_AUTOCORRELATION)[:, None]
    sds[0], shared[0] = _median_sds(softmax(logs).sum(axis=0)[None])[0], common.joined
    mean = sds[0] * shared[0] * common.factor[0]
    among_years = correlations_of_years(common.autocorrelation[0], len(years))
    own = sds[0] ** 2 * (1 - shared[0] ** 2) * among_years
    widened = np.eye(len(years)) + information @ own
    effects[0] = mean + own @ np.linalg.solve(widened, score - information @ mean)

    rows = YearDraws.of(sds[:, None], shared[:, None], effects[..., None], None, *common[:2])
    rows = replace(rows, first_year=common.first_year, studied=evidence.years - years[0])
    return rows.take(np.arange(1, len(sds))), rows.take(np.arange(1))


def _autocorrelation_and_factor(
    effects: Floats, sds: Floats, shared: Floats, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """By chain, a draw of the cell of φ with z integrated out, and then of z by year. The `effects`
    are by chain, series and year.

    Divided by their SDs, the effects x of a year have the correlations C. The innovations
    x[t] − φ x[t−1] have the covariance (1 − φ²) C, so their likelihood needs only the products
    x[t]' C⁻¹ x[t] and x[t]' C⁻¹ x[t−1]. C⁻¹ is a diagonal less one rank (Sherman and Morrison).
    """
    scaled, years = effects / np.maximum(sds, SDS[1])[..., None], effects.shape[2]
    own_precision = 1 / (1 - shared**2)
    precision = 1 + (own_precision * shared**2).sum(axis=1, keepdims=True)
    total = np.einsum("ck,ckt->ct", own_precision * shared, scaled)

    def products(first: slice, second: slice) -> Floats:
        apart = np.einsum("ck,ckt,ckt->c", own_precision, scaled[..., first], scaled[..., second])
        return (apart - (total[:, first] * total[:, second] / precision).sum(axis=1))[:, None]

    earlier, later, phi = slice(-1), slice(1, None), _AUTOCORRELATIONS
    squares = products(later, later) - 2 * phi * products(earlier, later)
    squares += phi**2 * products(earlier, earlier)
    innovations = (years - 1) * (sds > 0).sum(axis=1, keepdims=True)
    deviance = squares / (1 - phi**2) + innovations * np.log(1 - phi**2)
    chances = softmax(np.log(_CHANCES_OF_AUTOCORRELATION) - deviance / 2, axis=1)
    cell = choose(chances, rng.random(len(chances)))
    noise = rng.normal(size=total.shape)
    put_in_runs(noise[..., None], phi[cell])
    return cell, total / precision + noise / np.sqrt(precision)


def _spread(sds: Floats, rng: np.random.Generator) -> Floats:
    """SDs from the grid, each moved to anywhere in the cell that it stands for."""
    return sds * SD_RATIO ** rng.uniform(-0.5, 0.5, sds.shape)


def _median_sds(chances: Floats) -> Floats:
    """From chances by series and by each of `SDS`."""
    cumulative = chances.cumsum(axis=1) / chances.sum(axis=1, keepdims=True)
    return np.array([np.interp(0.5, row, SDS * SD_RATIO**0.5) for row in cumulative])


def _signs(shared: Floats, sds: Floats) -> Floats:
    """By draw, in a column: the sign that brings its common factor into line with the others'.

    That sign is arbitrary. In each draw it is set by the series with the largest of the `sds` that
    follows the factor. All are then turned so that the first series goes with it on average, as it
    will in other models too.
    """
    ranked = shared[:, np.argsort(-sds, kind="stable")]
    leading = np.take_along_axis(ranked, (ranked != 0).argmax(axis=1)[:, None], axis=1)
    signs = np.where(leading < 0, -1.0, 1.0)
    return -signs if shared[:, 0] @ signs[:, 0] < 0 else signs
