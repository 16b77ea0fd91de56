"""A formula for births, as a design matrix on the rows of the data or on any others."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.data.births import Births
from estim.data.yearly import Rainfall, Series, Yearly
from estim.glmm.design import Basis, Rows
from estim.glmm.formulas import Lag, Vocabulary, parse_formula
from estim.lifecycle import natural_order
from estim.messages import InputError, listed

_MOST_COLUMNS, _RANK_TOLERANCE = 500, 1e-8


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
    """One formula on the rows of some births.

    Attributes
    ----------
    frame, matrix
        The variables of each row, and its design row. The columns are those of the `basis`:
        orthogonal, and each with a mean square of 1.
    series, series_of_row
        The names of the series of year effects, and the number of each row's series.
    """

    def __init__(self, covariates: Covariates, text: str, drop_aliased: bool = False) -> None:
        """Terms that the data cannot tell apart are refused, unless `drop_aliased` is set."""
        self.covariates, years = covariates, covariates.births.years
        self.formula = formula = parse_formula(text, "births", covariates.vocabulary)
        if formula.random and formula.free_by_year:
            raise InputError(f"{formula.place} has both fixed and random years. Remove one.")
        self.series = ["all states"]
        self.series_of_row: Ints = np.zeros(len(years), np.int64)
        if formula.random == "state":
            states = covariates.frame["state"].cat
            self.series = list(states.categories)
            self.series_of_row = np.array(states.codes, np.int64)
        lagged = {lag.column: self._lagged(lag) for lag in sorted(formula.lags)}
        self.frame = covariates.frame.assign(**lagged)
        rows = self._rows(self.frame)
        self.basis = Basis(formula, rows, covariates.vocabulary.levels)
        self.matrix = self.basis.learn(
            rows,
            sparse=False,
            rank_tolerance=_RANK_TOLERANCE,
            most_columns=_MOST_COLUMNS,
            describe_row=lambda row: f"in {years[row]}",
        )
        if self.basis.size < len(self.basis.columns) and not drop_aliased:
            raise InputError(
                f"{formula.place} has terms that the data cannot tell apart, or a class without "
                "rows. Remove a term, or pool the classes."
            )

    @property
    def varies_by_year(self) -> bool:
        formula = self.formula
        return bool(formula.random or formula.lags or formula.variables & {"time", "trend"})

    @property
    def varies_by_state(self) -> bool:
        return "state" in (*self.formula.variables, self.formula.random)

    def at(self, frame: pd.DataFrame, changes: Mapping[str, Any]) -> Floats:
        """The design matrix of some rows of `frame`, with other values of some covariates."""
        return self.basis.at(self._rows(frame.assign(**changes)))

    def own_columns(self) -> Floats:
        """The formula's own columns in the rows of the data."""
        return self.basis.own_columns(self._rows(self.frame))

    def _rows(self, frame: pd.DataFrame) -> Rows:
        needed = self.formula.variables | {lag.column for lag in self.formula.lags}
        return Rows(len(frame), {name: frame[name].to_numpy() for name in needed})

    def _lagged(self, lag: Lag) -> Floats:
        """A yearly covariate in each row."""
        series, years = self.covariates.series[lag.name], self.covariates.births.years - lag.years
        values = series.at(years)
        if np.isnan(values).any():
            raise InputError(
                f"{self.formula.place} needs the {lag.name} of "
                f"{listed(np.unique(years[np.isnan(values)]))}, which {series.source} does not "
                f"have. Add the {lag.name}, or drop the term."
            )
        return values
