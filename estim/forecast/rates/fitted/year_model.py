"""Fits with random years added, as a forecast needs them whatever formulas were listed."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from estim.adapters.fitted.ages import projectable
from estim.adapters.fitted.fitted_rate import YearEffects
from estim.arrays import Floats, Ints
from estim.forecast.environment.year_effects import (
    FEWEST_YEARS,
    SeriesPrior,
    YearDraws,
    YearLikelihood,
)
from estim.inference.criteria import aic, aicc, weights_within
from estim.inference.parallel import Workers, local, one_thread, parallel_map
from estim.messages import InputError, counted, listed
from estim.notes import Caution
from estim.recapture.draws import RateDraws, normal_draws
from estim.recapture.estimates.prediction import Prediction
from estim.recapture.fit import Fit
from estim.recapture.fitting.penalised import penalised_optimum
from estim.recapture.likelihood import Model
from estim.recapture.model.design import Design
from estim.recapture.model.random_years import RandomYearDesign
from estim.recapture.selection.candidates import fit_variants
from estim.recapture.selection.model_set import ModelSet

# The prior chance that a series does not vary: that of a rate's states together, that of one state
# apart from the others, and that of one move. docs/checks.md gives the coverage that they lead to.
_NONE_SHARED, _NONE_OF_STATE, _NONE_OF_MOVE = 0.27, 0.9, 0.7
_FIRM_SE, _LEAST_INFORMATION, _HOLDING_PRECISION = 1.5, 0.25, 1e6
# A model with more year effects than this, or a larger design, gets one series for each rate.
_MOST_EFFECTS, _MOST_CELLS = 1000, 20_000_000


class _Approximation(NamedTuple):
    """The likelihood of the effects, with the coefficients integrated out. Given the effects, the
    errors of the coefficients have the mean `centre + effects @ slopes` and the covariance
    `root @ root.T`, in units of the fit's own `covariance_root`."""

    of_effects: YearLikelihood
    centre: Floats
    slopes: Floats
    root: Floats


class YearModel:
    """A fit whose vital rates and resighting have a normal effect of each year on their logits.

    The likelihood is expanded to second order about its penalised optimum, so every figure rests on
    Laplace's approximation. `deviance` has the effects integrated out, and is divided by ĉ. If no
    vital rate can take year effects, resighting gets them only `for_abundance`.
    """

    def __init__(self, fit: Fit, *, for_abundance: bool = False) -> None:
        self.fit, self.years = fit, fit.model.setting.histories.occasions - 1
        self.designs, priors = _with_random_years(fit.model, for_abundance)
        self.model = Model((fit.model.designs | self.designs).values())
        self._priors = [prior for name in self.designs for prior in priors[name]]
        fixed, effects = [], [np.zeros(0, dtype=np.int64)]
        for name, part in self.model.parts.items():
            columns, size = np.arange(part.start, part.stop), fit.model.designs[name].size
            fixed.append(columns[:size])
            effects.append(columns[size:].reshape(self.years, -1).T.ravel())
        self._fixed, self._effects = np.concatenate(fixed), np.concatenate(effects)
        self.deviance, self.coefficients = fit.neg2loglik / fit.c_hat, fit.estimates
        # The likelihood is far from quadratic along a direction that the fit barely determines, so
        # such a one keeps its estimate and its own draws.
        self._firm = fit.model.logit_change(fit.covariance_root) < _FIRM_SE
        if self.designs:
            self._find_optimum()

    def score(self, criterion: str) -> float:
        """The information criterion. The SDs are not counted, since every model has the same."""
        if criterion.endswith("c"):
            return aicc(self.deviance, self.fit.parameters, self.model.setting.histories.releases)
        return aic(self.deviance, self.fit.parameters)

    @cached_property
    def posterior(self) -> tuple[YearDraws, YearDraws]:
        """The draws, and the point estimate."""
        with one_thread():
            return self._approximation.of_effects.sample()

    def estimate(self) -> tuple[Floats, dict[str, YearEffects]]:
        """How far the fit's coefficients move when years are allowed for, and the year effects."""
        point = self.posterior[1]
        return self.fit.covariance_root @ self._mean_errors(point)[0], self.effects(point)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, dict[str, YearEffects]]:
        """Errors of the coefficients along the fit's `covariance_root`, with their year effects."""
        errors, rows = self._errors(count, rng)
        return errors, self.effects(self.posterior[0], rows)

    def rate_draws(self, count: int, rng: np.random.Generator) -> dict[str, RateDraws]:
        """The same draws, as the coefficients of every rate with the effects of the study years."""
        if not self.designs:
            return normal_draws(self.fit, count, rng)
        errors, rows = self._errors(count, rng)
        points = np.zeros((count, self.model.size))
        points[:, self._fixed] = self.fit.estimates + errors @ self.fit.covariance_root.T
        points[:, self._effects] = self.posterior[0].effects[rows].reshape(count, -1)
        return RateDraws.by_rate(self.model, points)

    def effects(self, draws: YearDraws, rows: Ints | None = None) -> dict[str, YearEffects]:
        """The draws in some `rows`, as the year effects of each vital rate."""
        by_rate, first = {}, 0
        for name, design in self.designs.items():
            if design.rate.projected:
                series = slice(first, first + len(design.series))
                sds, loadings = draws.sds[:, series], draws.loadings[:, series]
                by_rate[name] = YearEffects(
                    design.loadings,
                    sds * loadings,
                    sds * np.sqrt(1 - loadings**2),
                    draws.effects[:, series].swapaxes(1, 2),
                    np.zeros(1, dtype=np.int64) if rows is None else rows,
                    1 + first,
                )
            first += len(design.series)
        return by_rate

    def rows(self, draws: Ints) -> Ints:
        """The rows of the posterior that some draws of a bootstrap use."""
        return draws % len(self.posterior[0].sds)

    def with_new_years(self, draw: int, rng: np.random.Generator) -> Floats:
        """Coefficients of `model` to simulate from: the estimates, and new effects for the study
        years with the SDs and correlations of one posterior draw."""
        sds, loadings = (part[self.rows(np.array(draw)), :, None] for part in self.posterior[0][:2])
        shared, separate = rng.normal(size=self.years), rng.normal(size=(len(sds), self.years))
        effects = sds * (loadings * shared + np.sqrt(1 - loadings**2) * separate)
        return self._point(self.fit.estimates + self.estimate()[0], effects.ravel())

    def _errors(self, count: int, rng: np.random.Generator) -> tuple[Floats, Ints]:
        draws, root = self.posterior[0], self._approximation.root
        rows = np.resize(rng.permutation(len(draws.sds)), count)
        errors = self._mean_errors(draws)[rows] + rng.standard_normal((count, len(root))) @ root.T
        return errors, rows

    def _point(self, coefficients: Floats, effects: Floats | float) -> Floats:
        point = np.zeros(self.model.size)
        point[self._fixed], point[self._effects] = coefficients, effects
        return point

    def _mean_errors(self, draws: YearDraws) -> Floats:
        effects = draws.effects.reshape(len(draws.effects), -1)
        return self._approximation.centre + effects @ self._approximation.slopes

    def _find_optimum(self) -> None:
        """Expand about the fit for a first idea of the variances, and then about their optimum."""
        c_hat, effects, start = self.fit.c_hat, self._effects, self._point(self.fit.estimates, 0.0)
        first = self._expand(start, *self.model.to_second_order(start)[1:])
        variances = first.of_effects.rough_variances().repeat(self.years)
        precision = np.diag(self._point(0 * self.fit.estimates, c_hat / variances))
        held = np.hstack([self.fit.covariance_root[:, ~self._firm], self.fit.estimability.flat])
        held = held / np.linalg.norm(held, axis=0)
        precision[np.ix_(self._fixed, self._fixed)] = _HOLDING_PRECISION * held @ held.T
        point, deviance, _, hessian = self._mode = penalised_optimum(self.model, precision, start)
        self.coefficients = point[self._fixed]
        scaled = hessian[np.ix_(effects, effects)] * np.sqrt(np.outer(variances, variances))
        log_determinant = np.log1p(np.linalg.eigvalsh(scaled / (2 * c_hat)).clip(min=0)).sum()
        self.deviance = deviance / c_hat + (point[effects] ** 2 / variances).sum() + log_determinant

    @cached_property
    def _approximation(self) -> _Approximation:
        """Only the models that keep some weight need this."""
        with one_thread():
            return self._expand(self._mode.point, self._mode.gradient, self._mode.hessian)

    def _expand(self, point: Floats, gradient: Floats, hessian: Floats) -> _Approximation:
        fit, root = self.fit, self.fit.covariance_root[:, self._firm]
        size = root.shape[1]
        basis = np.zeros((self.model.size, size + len(self._effects)))
        basis[self._fixed, :size] = root
        basis[self._effects, size + np.arange(len(self._effects))] = 1
        moved = np.linalg.lstsq(root, point[self._fixed] - fit.estimates)[0]
        # Away from the unpenalised optimum the likelihood need not be concave.
        roots, vectors = np.linalg.eigh(basis.T @ hessian @ basis / (2 * fit.c_hat))
        information = vectors * roots.clip(min=0) @ vectors.T
        information[:size, :size] += 1e-3 * np.eye(size)
        score = information @ np.append(moved, point[self._effects])
        score -= basis.T @ gradient / (2 * fit.c_hat)
        # The information is 1 at the fit. Where years send a rate towards 0 or 1, little of it is
        # left, and the fit's own estimate makes up the shortfall.
        roots, vectors = np.linalg.eigh(information[:size, :size])
        information[:size, :size] += vectors * (_LEAST_INFORMATION - roots).clip(min=0) @ vectors.T
        covariance, crossed = np.linalg.inv(information[:size, :size]), information[size:, :size]
        slopes = -crossed @ covariance
        of_effects = YearLikelihood(
            information[size:, size:] + slopes @ crossed.T,
            score[size:] + slopes @ score[:size],
            self._priors,
        )
        firm, whole_root = np.eye(len(self._firm))[self._firm], np.diag(~self._firm).astype(float)
        whole_root += firm.T @ np.linalg.cholesky(covariance) @ firm
        return _Approximation(
            of_effects, covariance @ score[:size] @ firm, slopes @ firm, whole_root
        )


def draws_for_abundance(fit: Fit, count: int, rng: np.random.Generator) -> dict[str, RateDraws]:
    """Resighting that is taken as constant is often not, and in an open population that moves each
    year's abundance by more than its error. So it gets random years."""
    if fit.model.setting.histories.about.has_sessions:
        return normal_draws(fit, count, rng)
    return YearModel(fit, for_abundance=True).rate_draws(count, rng)


def _with_random_years(
    model: Model, for_abundance: bool
) -> tuple[dict[str, RandomYearDesign], dict[str, list[SeriesPrior]]]:
    """The designs that get random years, and the prior of each of their series."""
    varied = [
        design
        for design in model.designs.values()
        if design.size
        and not design.formula.free_by_year
        and (design.rate.projected or design.rate.of_finding)
    ]
    needed = any(d.rate.name == "resighting" if for_abundance else d.rate.projected for d in varied)
    if not (needed and model.setting.histories.is_dated):
        return {}, {}
    years = model.setting.histories.occasions - 1
    effects = years * sum(len(_series(design, detailed=True)) for design in varied)
    cells = effects * sum(
        design.contexts.index.size * len(design.outcomes.state) for design in varied
    )
    designs, priors = {}, {}
    for design in varied:
        series = _series(design, detailed=effects <= _MOST_EFFECTS and cells <= _MOST_CELLS)
        name, loadings = design.rate.name, np.array([loadings for loadings, _ in series])
        designs[name] = RandomYearDesign(
            design, [f"{name} {n}" for n in range(len(series))], loadings, years
        )
        priors[name] = [SeriesPrior(chance, design.rate.projected) for _, chance in series]
    return designs, priors


def _series(design: Design, detailed: bool) -> list[tuple[Floats, float]]:
    """By series, the outcomes that it moves and the prior chance that it does not vary."""
    free: Floats = np.sign(
        design.informed.reshape(len(design.contexts), -1).sum(axis=0), dtype=float
    )
    apart = list(np.diag(free)[free > 0]) if detailed and design.rate.projected else []
    if design.rate.has_moves:
        return [(move, _NONE_OF_MOVE) for move in apart or [free]]
    # A stage that borrows its rate from the others borrows their years too.
    rows = design.link.matrix.reshape(-1, len(free), design.size)
    shared = np.array(rows.any(axis=(0, 2)), dtype=float)
    return [(shared, _NONE_SHARED), *((state, _NONE_OF_STATE) for state in apart if len(apart) > 1)]


WeightedYearModels = Sequence[tuple[YearModel, float]]
_WEIGHTED: WeakKeyDictionary[ModelSet, WeightedYearModels] = WeakKeyDictionary()


def year_models(
    supported: Sequence[Fit], fitted: ModelSet | Fit, workers: Workers
) -> WeightedYearModels:
    """The `supported` models with random years in place of `time`, weighted afresh, best first.

    Models far down the table are tried too: a covariate that loses to `time` there may win once the
    rest of the variation is allowed for. Those that then lie within the cut-off are kept.
    """
    if isinstance(fitted, Fit):
        _ = fitted.estimability  # refuses a fit that did not converge
        return [(YearModel(*fit_variants([_without_years(*supported)], supported, 1)), 1.0)]
    if fitted not in _WEIGHTED:
        known = [fit for fit in fitted if fit.converged]
        # A model from further down must not bring in groups or ages that the forecast lacks.
        allowed = {"time", "trend"}.union(*map(_needs, supported))
        others = [fit for fit in known if fit not in supported and _needs(fit) <= allowed]
        wanted = [_without_years(fit) for fit in (*supported, *others)]
        variants = fit_variants(wanted, [*known, *supported], workers)
        variants[len(supported) :] = filter(
            _has_every_rate, dict.fromkeys(variants[len(supported) :])
        )
        fits = [fit for fit in dict.fromkeys(variants) if fit.converged] or variants[:1]
        models = parallel_map(YearModel, fits, workers=local(workers), label="Allowing for years")
        _WEIGHTED[fitted] = weighted(models, fitted.criterion, fitted.cut_off)
    return _WEIGHTED[fitted]


def prepare_years(models: ModelSet, workers: Workers) -> None:
    """Work out now the random years that any forecast of these models will ask for."""
    with suppress(InputError):  # The forecast will say why it cannot be made.
        for years, _ in year_models([fit for fit, _ in projectable(models, [])], models, workers):
            if years.designs:
                _ = years.posterior


def weighted(models: Sequence[YearModel], criterion: str, cut_off: float) -> WeightedYearModels:
    weights = weights_within([model.score(criterion) for model in models], cut_off)
    order = np.argsort(-weights, kind="stable")
    return [(models[number], float(weights[number])) for number in order if weights[number]]


def year_notes(listed_fits: Sequence[Fit]) -> list[str]:
    """What to know of a forecast that adds random years to these fits."""
    histories = listed_fits[0].model.setting.histories
    years = histories.occasions - 1
    notes = [
        "The forecast allows for good and bad years. Each listed model is refitted with random "
        "year effects, in place of any effect of time, and the models are weighted afresh. The "
        "intervals carry the uncertainty of those effects, and that of a mean over "
        f"{counted(years, 'interval')}."
    ]
    if years < FEWEST_YEARS:
        notes.append(
            Caution(
                f"With only {counted(years, 'interval')} between occasions, the study is too short "
                "to tell how much years differ. The intervals rest largely on the assumption that "
                "the SD of a logit between years is either 0 or near 0.8."
            )
        )
    formulas = (design.formula for fit in listed_fits for design in fit.model.projected)
    return notes + [
        f"{formula.place} cannot tell {listed(lag.column for lag in sorted(formula.lags))} from "
        "time, with which it is confounded. The forecast estimates its effect beside random years."
        for formula in formulas
        if formula.lags and formula.free_by_year
    ]


def run_cautions(best: YearModel) -> list[str]:
    """A caution if the effects on survival are autocorrelated, by a one-sided test at 5% (Anderson
    1942). A trend that the formulas leave out shows in the same way."""
    if "survival" not in best.designs or best.years < FEWEST_YEARS:
        return []
    effects = best.effects(best.posterior[1])["survival"]
    by_year = (effects.past[0] @ effects.loadings).mean(axis=1)
    by_year -= by_year.mean()
    if not by_year.any():
        return []
    correlation = by_year[1:] @ by_year[:-1] / (by_year @ by_year)
    if correlation <= (1.645 * np.sqrt(best.years - 2) - 1) / (best.years - 1):
        return []
    return [
        Caution(
            "Good and bad years for survival came in runs, or followed a trend: one year's effect "
            f"has a correlation of {correlation:.2f} with the next. The forecast takes years as "
            "independent, so its intervals are probably too narrow. Add a covariate that explains "
            'the runs, or compare a formula with "trend".'
        )
    ]


def _without_years(fit: Fit) -> tuple[Fit, dict[str, str]]:
    """A rate that is not projected keeps a free effect of time, since no future needs it."""
    return fit, {
        name: design.formula.text_without_years()
        for name, design in fit.model.designs.items()
        if design.rate.projected or not design.formula.free_by_year
    }


def _needs(fit: Fit) -> set[str]:
    return {name for design in fit.model.projected for name in design.needs.names}


def _has_every_rate(fit: Fit) -> bool:
    return fit.converged and all(
        Prediction(fit, design, design.contexts.frame).usable_states.any(axis=0).all()
        for design in fit.model.projected
    )
