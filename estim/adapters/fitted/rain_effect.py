"""How simulated rain changes a rate's design rows, exactly and for any number of lags.

Building the whole design for millions of simulated years would be slow. But a design row is linear
in its *features*: for each term, the product of those of its factors that use rain. So only the
features are computed for simulated rain, and the linear map is solved for once, on a few amounts.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints
from estim.forecast.environment.conditions import Weather
from estim.glmm.formulas import Formula, Lag
from estim.notes import Caution
from estim.recapture.model.design import Design

# The formula must give an estimate this far from the typical log rain, which is a factor of 148.
_FURTHEST = 5.0
_EXTREME_TRIALS, _ORDINARY_TRIALS = 40, 60


class RainEffect:
    """In the year y of `contexts`, the change in the rows is `intercepts[y]`, plus each feature
    times `directions[y, feature]`.

    `changes_of` gives the true changes by trial and year, and whether the fit has an estimate
    there. If it lacks one for some rain, `limits` holds the range of each lag that was fitted.
    """

    def __init__(
        self,
        design: Design,
        lags: Sequence[Lag],
        contexts: pd.DataFrame,
        typical_log_rain: float,
        changes_of: Callable[[pd.DataFrame], tuple[Floats, Bools]],
    ) -> None:
        self._design, self._lags, self._contexts = design, lags, contexts
        self._terms = _rain_factors(design.formula, lags)
        self.limits: Floats | None = None
        self.notes: list[str] = []

        def at(mm: Floats) -> tuple[Floats, Bools]:
            frame = contexts.iloc[np.tile(np.arange(len(contexts)), len(mm))]
            rain = {lag.column: mm[:, n].repeat(len(contexts)) for n, lag in enumerate(lags)}
            return changes_of(frame.assign(**rain))

        fitted = np.array([design.range_of(lag.column) for lag in lags])
        trials, extremes = self._trials(fitted, typical_log_rain)
        changes, known = at(np.vstack([trials, extremes]))
        if not known.all():
            self.limits, trials = fitted, trials.clip(*fitted.T)
            changes, known = at(trials)
            text = (
                "{place} has no estimate for some amounts of rain, so simulated rain is held "
                "within the range that was fitted."
            )
            self.notes.append(Caution("rain_held_in_range", text, place=design.formula.place))
        intercepts, directions = [], []
        for year in range(len(contexts)):
            kept = np.flatnonzero(known[: len(trials), year])
            rain = {lag.column: trials[kept, n] for n, lag in enumerate(lags)}
            features = np.column_stack(self._features(rain, np.full(len(kept), year)))
            intercept, slopes = _linear_map(features, changes[kept, year])
            intercepts.append(intercept)
            directions.append(slopes)
        self.intercepts, self.directions = np.array(intercepts), np.array(directions)

    def features(self, weather: Weather, years: Ints) -> list[Floats]:
        """Each feature by run and step. `years` are the positions of the contexts replayed."""
        rain = {lag.column: weather.rain_before(lag.years) for lag in self._lags}
        if self.limits is not None:
            rain = {
                name: rain[name].clip(*ends) for name, ends in zip(rain, self.limits, strict=True)
            }
        return self._features(rain, years)

    def _trials(self, fitted: Floats, typical_log_rain: float) -> tuple[Floats, Floats]:
        """Amounts by trial and lag: those of the study with others near them, and extreme ones."""
        rng, count = np.random.default_rng(0), len(self._lags)
        study = self._design.contexts.frame[[lag.column for lag in self._lags]].dropna()
        ordinary = rng.uniform(
            fitted[:, 0] / 2, fitted[:, 1] * 2, (_ORDINARY_TRIALS + 4 * count, count)
        )
        extremes = rng.uniform(-_FURTHEST, _FURTHEST, (_EXTREME_TRIALS, count))
        extremes[:2] = [[-_FURTHEST], [_FURTHEST]]
        return np.vstack([study.drop_duplicates(), ordinary]), np.exp(typical_log_rain + extremes)

    def _features(self, rain: Mapping[str, Floats], years: Ints) -> list[Floats]:
        features = []
        for factors in self._terms:
            columns = [list(self._columns(factor, rain, years)) for factor in factors]
            features += [reduce(np.multiply, combination) for combination in product(*columns)]
        return features

    def _columns(self, factor: str, rain: Mapping[str, Floats], years: Ints) -> Iterator[Floats]:
        """The columns of one factor. One that also uses the state, the move or a hidden
        variable has them for each."""
        if factor in rain:
            yield rain[factor]
            return
        design, names = self._design, self._design.formula.uses[factor]
        of_outcome = sorted(names & {"state", "move", "class", "previous"} - set(self._contexts))
        values: dict[str, Any] = {
            name: rain[name] if name in rain else self._contexts[name].to_numpy()[years]
            for name in names.difference(of_outcome)
        }
        arrays = np.broadcast_arrays(*values.values())
        flat = {name: array.ravel() for name, array in zip(values, arrays, strict=True)}
        for levels in product(*(design.setting.levels(design.rate)[name] for name in of_outcome)):
            variables = flat | dict(zip(of_outcome, levels, strict=True))
            for column in design.basis.factor_columns(factor, variables):
                yield column.reshape(arrays[0].shape)


def _rain_factors(formula: Formula, lags: Sequence[Lag]) -> list[tuple[str, ...]]:
    """For each term that uses rain, those of its factors that do. No such tuple comes twice."""
    columns = {lag.column for lag in lags}
    with_rain = {factor for factor, names in formula.uses.items() if columns & names}
    terms = []
    for term in formula.terms:
        factors = tuple(factor.expr for factor in term.factors if factor.expr in with_rain)
        if factors and factors not in terms:
            terms.append(factors)
    return terms


def _linear_map(features: Floats, changes: Floats) -> tuple[Floats, Floats]:
    """The intercept and the slopes with which the features give the changes, by least squares.

    `features` are shaped (trial, feature) and `changes` (trial, outcome, coefficient). The fit is
    exact. A feature that does not vary gets the slope 0.
    """
    centre, scale = features.mean(axis=0), np.maximum(features.std(axis=0), 1e-300)
    varies = scale > 1e-12 * np.abs(centre)
    flat = changes.reshape(len(changes), -1)
    standardised = (features - centre) / scale * varies
    slopes = np.linalg.lstsq(standardised, flat - flat.mean(axis=0), rcond=1e-11)[0]
    slopes = slopes * (varies / scale)[:, None]
    intercept = flat.mean(axis=0) - centre @ slopes
    return intercept.reshape(changes.shape[1:]), slopes.reshape(len(slopes), *changes.shape[1:])
