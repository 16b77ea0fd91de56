"""The source of a fitted birth rate: one model's young for each mother, under any conditions."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from estim.arrays import Floats, Ints
from estim.births.fit import BOUNDARY_SE
from estim.births.posterior import BirthDraws, BirthSampler
from estim.data.yearly import is_count
from estim.forecast.environment.conditions import (
    Conditions,
    SteadyDensity,
    SteadyRain,
    StudyYears,
    Weather,
)
from estim.forecast.sources import RateSource
from estim.glmm.runs import put_in_runs
from estim.glmm.years import YearDraws
from estim.lifecycle import Birth
from estim.messages import InputError, listed
from estim.notes import Caution
from estim.rainfall.simulation import BURN_IN

_NODES, _WEIGHTS = hermegauss(9)
_MOST_CLASSES, _MOST_ROWS_FOR_RAIN = 8, 100
# Rain is interpolated on this grid, whose unit is the mean rain of the data. It ends at 7.4 times
# that mean, and any wetter year counts as that.
_RAIN_GRID = np.linspace(np.exp(-2), np.exp(1), 201) ** 2


class BirthPredictor:
    """One model's linear predictor for the mothers of one birth of the life cycle.

    Mothers that differ in age or any other covariate but rain are pooled into a few classes of
    like predictors. The effect of rain is tabulated once, and then interpolated.

    Attributes
    ----------
    delay
        The births of a step are those of its first year, or with `on_entering` of the next.
    lags, rain_range
        The lags of rain in the formula, and the least and the most rain that the fit saw in them.
    density_lags
        For each lag of the counts, the steps after which it acts in a future. The count of the year
        of birth is not yet known at the start of a step with `delay`, so that of the start stands
        in.
    series
        The series of year effects that these mothers have.
    """

    def __init__(self, posterior: BirthSampler, birth: Birth) -> None:
        design = posterior.fit.birth_design
        self._births, self._series = design.covariates.births, design.covariates.series
        self._mean, self.delay = posterior.distribution.mean, int(birth.on_entering)
        self.lags = sorted(lag for lag in design.formula.lags if lag.name == "rain")
        of_counts = [
            lag for lag in design.formula.lags if is_count(lag.name, design.covariates.yearly)
        ]
        self.density_lags = {lag: max(lag.years - self.delay, 0) for lag in sorted(of_counts)}
        self._check(posterior, birth)
        by_year = design.frame.drop_duplicates("time")
        self._usual = {lag.column: float(by_year[lag.column].mean()) for lag in self.lags}
        amounts = by_year[list(self._usual)].to_numpy()
        self.rain_range = (float(amounts.min()), float(amounts.max())) if self.lags else (0.0, 0.0)

        self.counts_seen = by_year[[lag.column for lag in self.density_lags]]
        held = self._usual | {str(name): seen.mean() for name, seen in self.counts_seen.items()}

        mothers = self._births.mothers
        if design.varies_by_state or birth.parent in set(design.frame.get("state", ())):
            mothers = np.where(self._births.states == birth.parent, mothers, 0)
        self.series = int(design.series_of_row[mothers.argmax()])
        in_series = design.series_of_row == self.series
        years, effects = self._births.years[in_series], posterior.fit.likelihood.effect[in_series]
        self._effect_of_year = dict(zip(years, effects, strict=True))

        frame, mothers = design.frame[mothers > 0].assign(**held), mothers[mothers > 0]
        rows = design.at(frame, {})
        predictors = rows @ posterior.estimate().coefficients[0]
        self._rows, self._shares = _classes(rows, predictors, mothers)
        variances = np.einsum("ci,ij,cj->c", self._rows, posterior.covariance, self._rows)
        if variances.max() > BOUNDARY_SE**2:
            raise InputError(
                f'In the model ({posterior.fit.name}), the births of stage "{birth.parent}" are at '
                "their least or greatest possible value, and have no error. Type the daughters."
            )

        some = np.unique(np.linspace(0, len(frame) - 1, _MOST_ROWS_FOR_RAIN).astype(int))
        self._design, self._some = design, (frame.iloc[some], rows[some], mothers[some])
        self._changes = [
            self._mean_change(name, mm * _RAIN_GRID) for name, mm in self._usual.items()
        ]

    def _mean_change(self, column: str, values: Floats) -> Floats:
        """The mean change of the mothers' design rows at some values of a covariate, shaped (value,
        coefficient). For NaN it keeps its usual value."""
        frame, rows, mothers = self._some
        repeated = frame.iloc[np.tile(np.arange(len(frame)), len(values))]
        values = np.nan_to_num(values, nan=frame[column].iloc[0])
        changed = self._design.at(repeated, {column: values.repeat(len(frame))})
        return np.average(changed.reshape(len(values), *rows.shape) - rows, axis=1, weights=mothers)

    def rows_of_density(self, conditions: Conditions, starts: Ints) -> Floats:
        """By step, how the counts change the design rows. A future's own numbers act later."""
        changes = np.zeros((1, self._rows.shape[1]))
        for lag, steps in self.density_lags.items():
            if isinstance(conditions, SteadyDensity) and conditions.lag == steps:
                changes = changes + self._mean_change(lag.column, conditions.animals)
            elif isinstance(conditions, StudyYears) and len(starts):
                counted = self._series[lag.name].at(starts + self.delay - lag.years)
                changes = changes + self._mean_change(lag.column, counted)
        return changes

    def young(self, coefficients: Floats, shift: Floats) -> Floats:
        """The young for each mother, with the predictor moved by `shift`. Both are shaped (draw,
        step), and `coefficients` (draw, coefficient)."""
        levels = self._rows @ coefficients.T
        classes = zip(self._shares, levels, strict=True)
        by_class = [share * self._mean(level[:, None] + shift) for share, level in classes]
        return np.sum(by_class, axis=0)

    def effect_of_rain(self, coefficients: Floats, rain: list[Floats]) -> Floats | float:
        """The shift of the predictor, by draw and step. `rain` has the mm of each lag, by draw and
        step, or is empty for the usual amounts."""
        total: Floats | float = 0.0
        for mm, usual, changes in zip(rain, self._usual.values(), self._changes, strict=False):
            place = np.interp(mm / usual, _RAIN_GRID, np.arange(len(_RAIN_GRID)))
            below = np.minimum(place.astype(np.int64), len(_RAIN_GRID) - 2)
            on_grid, runs = coefficients @ changes.T, np.arange(len(coefficients))[:, None]
            low, high = on_grid[runs, below], on_grid[runs, below + 1]
            total = total + low + (place - below) * (high - low)
        return total

    def rain_in(self, weather: Weather) -> list[Floats]:
        """Rain after the last step is not simulated, so that of the last step stands in for it."""
        if not self.lags:
            return []
        assert weather.rain is not None
        steps = BURN_IN + self.delay + np.arange(weather.steps)
        return [weather.rain.take(steps - lag.years, axis=1, mode="clip") for lag in self.lags]

    def in_years(self, starts: Ints) -> tuple[list[Floats], Ints]:
        """For steps that start in these years: the rain of each lag, and the position of the year's
        effect, or −1 if the data lack that year."""
        years = starts + self.delay
        rain = []
        for lag in self.lags:
            recorded = self._series["rain"].at(years - lag.years)
            rain.append(np.nan_to_num(recorded, nan=self._usual[lag.column])[None])
        return rain, np.array([self._effect_of_year.get(year, -1) for year in years])

    def rain_cautions(self, starts: Ints) -> list[str]:
        """Name the years whose rain `in_years` lacks."""
        if not self.lags:
            return []
        years = np.unique([starts + self.delay - lag.years for lag in self.lags]).astype(np.int64)
        lacking = years[np.isnan(self._series["rain"].at(years))]
        if not lacking.size:
            return []
        text = (
            "The births follow rain, and that of {years} is missing. Its mean stands in for it in "
            "those years of the study."
        )
        return [Caution("rain_of_births_missing", text, years=listed(lacking))]

    def linear(self, starts: Ints) -> tuple[Floats, Floats, Ints]:
        """For steps that start in these years: the design rows by step and class of mothers, the
        share of each class, and the position of each year's effect."""
        rain, positions = self.in_years(starts)
        of_rain = np.zeros((self._rows.shape[1], len(starts)))
        of_rain += self.effect_of_rain(np.eye(len(of_rain)), rain)
        of_counts = self.rows_of_density(StudyYears(len(starts)), starts)
        return self._rows + (of_rain.T + of_counts)[:, None], self._shares, positions

    def _check(self, posterior: BirthSampler, birth: Birth) -> None:
        design, states = posterior.fit.birth_design, self._births.states
        formula = design.formula
        if design.varies_by_state and states is not None and birth.parent not in states:
            raise InputError(
                f'{self._births.source} has no mother in stage "{birth.parent}", whose daughters '
                'are "fitted". Add her rows, or type the daughters.'
            )
        columns = {lag.column for lag in self.lags}
        if any(len(columns & used) > 1 for used in formula.uses_by_term()):
            raise InputError(
                f"{formula.place} has a term with the rain of two years, which a forecast of "
                "births cannot use. Give each year a term of its own."
            )


def _classes(rows: Floats, predictors: Floats, mothers: Ints | Floats) -> tuple[Floats, Floats]:
    """The mean design row of each class of like predictors, and its share of the mothers."""
    values, group = np.unique(predictors.round(9), return_inverse=True)
    if len(values) > _MOST_CLASSES:
        inner_edges = np.linspace(values[0], values[-1], _MOST_CLASSES + 1)[1:-1]
        group = np.unique(np.digitize(predictors, inner_edges), return_inverse=True)[1]
    totals = np.bincount(group, mothers)
    sums = np.array([np.bincount(group, mothers * column) for column in rows.T]).T
    return sums / totals[:, None], totals / totals.sum()


class Young(NamedTuple):
    """The young for each mother of one birth, under one model. `score` is the position of its
    independent year scores, or None without random years."""

    predictor: BirthPredictor
    draws: BirthDraws
    score: int | None
    study_years: Ints

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        """Year effects that the conditions do not give are integrated out, by Gauss–Hermite
        quadrature."""
        predictor, coefficients = self.predictor, self.draws.coefficients[draws]
        sds = self.draws.sds[draws][:, [predictor.series]]
        rain: list[Floats] = []
        known = np.zeros((len(sds), 1))  # By draw and step, the year effects that are given.
        if isinstance(conditions, Weather):
            rain = predictor.rain_in(conditions)
            if self.score is not None and conditions.independent_scores is not None:
                years = year_draws(self.draws).of_series(predictor.series, np.eye(1))
                known = future_effects(years, draws, conditions, self.score, predictor.delay)
                sds = np.zeros_like(sds)
        elif isinstance(conditions, SteadyRain):
            rain = [conditions.mm[None]] * len(predictor.lags)
        elif isinstance(conditions, StudyYears) and len(self.study_years):
            rain, position = predictor.in_years(self.study_years)
            known = np.where(position >= 0, self.draws.effects[draws][:, position], 0)
            sds = np.where(position >= 0, 0, sds)
        shift = known + predictor.effect_of_rain(coefficients, rain)
        if predictor.density_lags:
            shift = shift + coefficients @ predictor.rows_of_density(conditions, self.study_years).T
        if not sds.any():
            return predictor.young(coefficients, shift)[..., None]
        by_node = [predictor.young(coefficients, shift + node * sds) for node in _NODES]
        return np.average(by_node, axis=0, weights=_WEIGHTS)[..., None]


def future_effects(
    years: YearDraws, draws: Ints, weather: Weather, score: int, delay: int = 0
) -> Floats:
    """By draw and step, the effects of one series whose own scores are the independent ones
    numbered `score`. Its years lie `delay` after those in which the steps start."""
    assert weather.independent_scores is not None
    slopes = years.slopes(draws)[..., 0]
    new = slopes[:, 1:] * weather.independent_scores(score)
    if weather.year_scores is not None and slopes[:, 0].any():
        new += slopes[:, :1] * weather.year_scores(0)
    start = None if weather.start is None else weather.start + delay
    autocorrelation, spread, means = years.memory(draws, start)
    new[:, 0] = (slopes * means).sum(axis=1) + spread * new[:, 0]
    put_in_runs(new[..., None], autocorrelation)
    return new


def year_draws(draws: BirthDraws) -> YearDraws:
    """Draws that do not say otherwise have independent years."""
    unknown = np.zeros((len(draws.sds), 0, draws.sds.shape[1]))
    return draws.years or YearDraws.of(draws.sds, np.zeros_like(draws.sds), unknown)


class Daughters(NamedTuple):
    """`factors` turn the `young` into daughters, by draw. Draws beyond the last go round again."""

    young: RateSource
    factors: Floats

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        numbers = draws % len(self.factors)
        return self.young.values(numbers, conditions) * self.factors[numbers, None, None]
