"""A formula for births, as a design matrix on the rows of the data or on any others."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.data.births import Births
from estim.data.yearly import Rainfall, Series, Yearly
from estim.glmm.formulas import Vocabulary, parse_formula
from estim.lifecycle import natural_order
from estim.messages import InputError, listed

_MOST_COLUMNS = 500


class Covariates:
    """What the formulas of some births may name. `frame` has its value in each row."""

    def __init__(self, births: Births, rainfall: Rainfall | None, yearly: Yearly | None) -> None:
        self.births, self.rainfall, self.yearly = births, rainfall, yearly
        self.series: dict[str, Series | Rainfall] = dict(yearly.series if yearly else {})
        if rainfall:
            self.series |= {"rain": rainfall, **rainfall.seasons}
        columns: dict[str, Any] = {
            name: trait.values for name, trait in births.traits.items() if name not in self.series
        }
        refusals = {name: fault for name in columns if (fault := births.traits[name].fault)}
        columns |= {"time": births.years, "trend": births.years - births.years.min()}
        if births.states is None:
            refusals["state"] = (
                f"{births.source} has no column of stages. Name it in columns.state."
            )
        else:
            columns["state"] = births.states
        if "rain" not in (*self.series, *columns):
            refusals["rain"] = '"rain" needs a rainfall series. Give one beside the births.'
        refusals["move"] = '"move" belongs in transition formulas.'
        levels: dict[str, list[Any]] = {
            name: natural_order(values.tolist())
            for name, values in columns.items()
            if values.dtype.kind == "U"
        }
        levels["time"] = np.unique(births.years).tolist()
        self.frame = pd.DataFrame(columns)
        for name, known in levels.items():
            self.frame[name] = pd.Categorical(columns[name], known, ordered=True)
        usable = [name for name in (*columns, *self.series) if name not in refusals]
        self.vocabulary = Vocabulary(usable, self.series, levels, refusals)


class BirthDesign:
    """`matrix` has orthogonal columns, each with a mean square of 1. `to_user` turns coefficients
    on them into those of the formula's own `columns`. `series` names the series of year effects."""

    def __init__(self, covariates: Covariates, text: str, drop_aliased: bool = False) -> None:
        """Terms that the data cannot tell apart are refused, unless `drop_aliased` is set."""
        self.covariates, births = covariates, covariates.births
        self.formula = formula = parse_formula(text, "births", covariates.vocabulary)
        self.series = ["all states"]
        self.series_of_row: Ints = np.zeros(len(births.years), np.int64)
        if formula.random == "state":
            states = covariates.frame["state"].cat
            self.series, self.series_of_row = (
                list(states.categories),
                np.array(states.codes, np.int64),
            )
        if formula.random and formula.free_by_year:
            raise InputError(f"{formula.place} has both fixed and random years. Remove one.")
        lagged = {}
        for lag in sorted(formula.lags):
            series, years = covariates.series[lag.name], births.years - lag.years
            lagged[lag.column] = values = series.at(years)
            if np.isnan(values).any():
                raise InputError(
                    f"{formula.place} needs the {lag.name} of "
                    f"{listed(np.unique(years[np.isnan(values)]))}, which {series.source} does not "
                    f"have. Add the {lag.name}, or drop the term."
                )
        self.frame = covariates.frame.assign(**lagged)
        rows, self._spec = formula.build(self.frame)
        self.columns = list(self._spec.column_names)
        self.to_user = self._orthogonalising(rows, drop_aliased)
        self.matrix: Floats = rows @ self.to_user

    @property
    def varies_by_year(self) -> bool:
        formula = self.formula
        return bool(formula.random or formula.lags or formula.variables & {"time", "trend"})

    @property
    def varies_by_state(self) -> bool:
        return "state" in (*self.formula.variables, self.formula.random)

    def at(self, frame: pd.DataFrame, changes: Mapping[str, Any]) -> Floats:
        """The design matrix of some rows of `frame`, with other values of some covariates."""
        return self.formula.build(frame.assign(**changes), self._spec)[0] @ self.to_user

    def _orthogonalising(self, rows: Floats, drop_aliased: bool) -> Floats:
        place = self.formula.place
        if (broken := np.argwhere(~np.isfinite(rows))).size:
            raise InputError(
                f"{place}: {self.columns[broken[0, 1]]} is not a finite number in "
                f"{self.covariates.births.years[broken[0, 0]]}. Change the term, or correct the "
                "value."
            )
        if len(self.columns) > _MOST_COLUMNS:
            raise InputError(f"{place} has over {_MOST_COLUMNS} coefficients. Simplify it.")
        norms = np.maximum(np.linalg.norm(rows, axis=0), 1e-300)
        _, singular, right = np.linalg.svd(rows / norms, full_matrices=False)
        kept = singular > 1e-8 * singular.max()
        if kept.sum() < len(self.columns) and not drop_aliased:
            raise InputError(
                f"{place} has terms that the data cannot tell apart, or a class without rows. "
                "Remove a term, or pool the classes."
            )
        return right[kept].T / singular[kept] / norms[:, None] * np.sqrt(len(rows))
