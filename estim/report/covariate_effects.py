"""How far each supported covariate moves each rate.

An effect is the change in a rate between two values that the covariate really had, with an
interval by the delta method. A yearly covariate has only the years for replicates. So its variance
is multiplied by the dispersion between years that it leaves, and its limits are Student's, as in
the analysis of deviance that tests it (Skalski, Hoffmann and Smith 1993).
"""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from estim.arrays import Floats, distinct
from estim.births.design import BirthDesign
from estim.births.fit import BirthFit
from estim.births.likelihood import Distribution
from estim.births.model_set import BirthModels
from estim.data.yearly import Rainfall
from estim.inference.estimates import Z95
from estim.recapture.estimates.cases import Cases
from estim.recapture.estimates.conditions import over_years, usual_values
from estim.recapture.estimates.rate_table import retention_of
from estim.recapture.fit import Fit
from estim.recapture.model.design import Design
from estim.recapture.selection.model_set import ModelSet

_MOST_VALUES = 11
# This share of the animals is left out at each end of an individual covariate.
_TAIL = 0.025
# A covariate is a function of another if a cubic in that explains this share of its variance.
_FOLLOWS = 0.98
_LABELS = ["rate", "state", "to", "group"]
_FIGURES = ["from_value", "to_value", "from_rate", "to_rate", "change", "low", "high"]


class _Curves(NamedTuple):
    """One rate along some `values` of a covariate, for each of the cases that `labels` names.

    `rates` is shaped (value, case). `errors` is shaped (value, case, coefficient), and is how far
    each rate moves with each of some independent standard normal errors of the fit.
    """

    labels: pd.DataFrame
    values: Floats
    rates: Floats
    errors: Floats
    unit: str


def effects_table(models: ModelSet | BirthModels) -> pd.DataFrame:
    """The effects of the yearly covariates that pass their test, each in the best model that has
    it, and of the best model's individual covariates where some interval leaves out 0."""
    rows: list[dict[str, Any]] = []
    curves_of: Any = _of_histories if isinstance(models, ModelSet) else _of_births
    for test in models.covariate_tests.query("supported").to_dict("records"):
        fit, rate, name = models[test["model"] - 1], test["rate"], test["covariate"]
        design = fit.model.designs[rate] if isinstance(fit, Fit) else fit.birth_design
        margin = stdtrit(max(min(test["residual_df"], test["years"] - 2), 1), 0.975)
        if not design.formula.random:  # Random years have put that dispersion in the errors.
            margin *= math.sqrt(test["dispersion"] / getattr(fit, "c_hat", 1))
            if isinstance(fit, BirthFit):  # So would a negative binomial, in part.
                fit = BirthFit(
                    fit.birth_design, Distribution(fit.distribution).without_dispersion()
                )
        rows += _effects(curves_of(fit, rate, name, 0), name, margin)
    for rate, name in _individual_covariates(models.best):
        effects = list(_effects(curves_of(models.best, rate, name, _TAIL), name, Z95))
        if any(map(is_clear, effects)):
            rows += effects
    return pd.DataFrame(rows, columns=pd.Index([*_LABELS, "covariate", "unit", *_FIGURES]))


def _individual_covariates(fit: Fit | BirthFit) -> Iterator[tuple[str, str]]:
    """Each rate with each of its individual covariates. One that is a function of another, as
    mass_squared is of mass, is left out."""
    designs: Mapping[str, Any] = (
        fit.model.designs if isinstance(fit, Fit) else {"births": fit.birth_design}
    )
    for rate, design in designs.items():
        observed = _observed(design)
        yearly, followers = {lag.column for lag in design.formula.lags}, set()
        for name in sorted(observed.columns.difference(list(yearly)), key=len):
            if name not in followers:
                followers |= set(_path(observed, name, 0))
                yield rate, name


def _observed(design: Design | BirthDesign) -> pd.DataFrame:
    """The yearly covariates and the individual ones, in the rows that the data inform."""
    formula = design.formula
    if isinstance(design, BirthDesign):
        frame, covariates = design.frame, design.covariates
        traits = formula.variables & covariates.births.traits.keys()
        traits -= {*formula.classes, *covariates.vocabulary.levels, *covariates.series, "trend"}
    elif design.size:
        frame, traits = design.contexts.frame, frozenset(Cases.of(design).means)
        frame = frame.iloc[np.flatnonzero(design.informed.reshape(len(frame), -1).any(axis=1))]
    else:
        return pd.DataFrame()
    return frame[sorted(traits | {lag.column for lag in formula.lags})].astype(float)


def _path(observed: pd.DataFrame, covariate: str, tail: float) -> pd.DataFrame:
    """A few observed values of a covariate in order, without the share `tail` at each end.

    Any covariate that is a function of it cannot be held constant, and gets a column beside it.
    """
    x = observed[covariate].to_numpy()
    powers = np.vander((x - x.mean()) / (x.std() or 1), 4)
    residuals = observed - powers @ np.linalg.lstsq(powers, observed.to_numpy())[0]
    follows = residuals.var() < (1 - _FOLLOWS) * observed.var()
    follows &= len(np.unique(x)) > powers.shape[1] + 1  # A cubic fits fewer values by chance.
    follows[covariate] = True
    least, most = np.quantile(x, tail, method="lower"), np.quantile(x, 1 - tail, method="higher")
    inside = observed[(least <= x) & (x <= most)][list(observed.columns[follows])]
    path = inside.groupby(covariate).mean().reset_index()
    return path.iloc[np.unique(np.linspace(0, len(path) - 1, _MOST_VALUES).round().astype(int))]


def _of_histories(fit: Fit, rate: str, covariate: str, tail: float) -> _Curves:
    """By stage and group, with other covariates at their means, and averaged over all else."""
    design = fit.model.designs[rate]
    cases, path = Cases.of(design), _path(_observed(design), covariate, tail)
    frame = cases.frame.assign(**usual_values(design))
    kept = [*cases.groups, *cases.hidden]
    case, firsts = distinct([frame[name].to_numpy() for name in kept], len(frame))
    labels, _, shown = cases.labels(frame.iloc[firsts][kept])
    rates, errors = [], []
    for _, values in path.iterrows():
        at = over_years(fit, design, frame.assign(**values), case)[0]
        slopes = at.span * at.share * (1 - at.share)
        rates.append(np.where(at.usable, at.value(at.share), np.nan)[shown])
        errors.append((slopes[:, None] * (at.gradient @ fit.covariance_root[at.part]))[shown])
    unit = _unit(covariate, design.formula.lags, design.setting.series)
    divisor = retention.estimate if (retention := retention_of(design)) else 1.0
    corrected = (np.array(rates) / divisor).clip(max=1)
    return _Curves(labels, path[covariate].to_numpy(), corrected, np.array(errors) / divisor, unit)


def _of_births(fit: BirthFit, rate: str, covariate: str, tail: float) -> _Curves:
    """The young for each mother in a typical year, averaged over the records of each stage."""
    design, likelihood, size = fit.birth_design, fit.likelihood, fit.likelihood.size
    labels, cells = fit.cells(["state"] if design.varies_by_state else [])
    shares = np.zeros((len(cells), len(design.frame)))
    for cell, rows in enumerate(cells):
        shares[cell, rows] = likelihood.mothers[rows] / likelihood.mothers[rows].sum()
    variances, axes = np.linalg.eigh(fit.normal.covariance[:size, :size])
    root = axes * np.sqrt(variances.clip(min=0))
    path, rates, errors = _path(_observed(design), covariate, tail), [], []
    for _, values in path.iterrows():
        matrix = design.at(design.frame, dict(values))
        predictor = matrix @ fit.mode.point[:size]
        rates.append(shares @ likelihood.distribution.mean(predictor))
        errors.append((shares * likelihood.distribution.slope_of_mean(predictor)) @ matrix @ root)
    unit = _unit(covariate, design.formula.lags, design.covariates.series)
    return _Curves(labels, path[covariate].to_numpy(), np.array(rates), np.array(errors), unit)


def _unit(covariate: str, lags: Any, series: Mapping[str, Any]) -> str:
    """Only the unit of rain is known."""
    sources = [series[lag.name] for lag in lags if lag.column == covariate]
    return "mm" if any(isinstance(source, Rainfall) for source in sources) else ""


def _effects(curves: _Curves, covariate: str, margin: float) -> Iterator[dict[str, Any]]:
    """For each case, the change from one end of its curve to the other. A curve with a peak or a
    trough has a change on each side of it. The limits are `margin` standard errors away."""
    values = curves.values
    for case, labels in enumerate(curves.labels.to_dict("records")):
        rates, errors = curves.rates[:, case], curves.errors[:, case]
        if not np.ptp(rates) > 1e-9:  # It has no estimate, or does not depend on the covariate.
            continue
        stops, ends = {0, len(values) - 1}, rates[[0, -1]]
        if rates.max() > ends.max() + 1e-9:
            stops.add(int(rates.argmax()))
        if rates.min() < ends.min() - 1e-9:
            stops.add(int(rates.argmin()))
        for first, last in pairwise(sorted(stops)):
            change = rates[last] - rates[first]
            half_width = margin * np.linalg.norm(errors[last] - errors[first])
            bound = math.inf if labels["rate"] == "births" else 1
            yield {
                **{name: labels.get(name) for name in _LABELS},
                "covariate": covariate,
                "unit": curves.unit,
                "from_value": values[first],
                "to_value": values[last],
                "from_rate": rates[first],
                "to_rate": rates[last],
                "change": change,
                "low": max(change - half_width, -bound),
                "high": min(change + half_width, bound),
            }


def is_clear(effect: Mapping[Any, Any]) -> bool:
    """Whether its interval leaves out 0."""
    return effect["low"] > 0 or effect["high"] < 0
