"""The design matrix of a formula, on an orthogonal basis.

A fitter never sees the formula's own columns X. It works on X T, whose columns are orthogonal over
the rows that the data inform. So the units of a covariate and the order of the terms do not matter,
and columns that the data cannot tell apart are not parameters. T comes from the singular value
decomposition of X, after each column has been scaled to a length of 1.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval
from scipy.linalg import qr

from estim.arrays import Bools, Floats, Ints
from estim.glmm.formulas import Formula, formula_functions
from estim.inference.coefficients import Column
from estim.messages import InputError


class Rows(NamedTuple):
    """Some rows of data, with the values of a formula's variables by name. This is much quicker
    to make than a DataFrame, which only formulaic gets."""

    length: int
    variables: dict[str, np.ndarray]

    def take(self, kept: Bools) -> "Rows":
        variables = {name: values[kept] for name, values in self.variables.items()}
        return Rows(int(kept.sum()), variables)

    def describe(self, row: int) -> str:
        values = ", ".join(f"{name} = {column[row]}" for name, column in self.variables.items())
        return f"where {values}"


class Basis:
    """The columns of one formula, as they were learnt from the rows of one data set.

    `levels` gives the order of each categorical variable's values. Call `learn` once, and then
    `at` or `where_estimable` for any other rows.

    Attributes
    ----------
    columns
        The names of the formula's own columns.
    to_user, from_user
        T, of shape (columns, size), turns coefficients on the basis into those of the formula's
        columns. `from_user`, of shape (size, columns), turns them back.
    column_is_known
        For each of the formula's columns, whether the rows determine its coefficient.
    """

    def __init__(self, formula: Formula, rows: Rows, levels: Mapping[str, Iterable[Any]]) -> None:
        self._formula = formula
        self._classes: dict[str, list[Any]] = {}
        self._categories: dict[str, pd.CategoricalDtype] = {}
        for name in formula.classes & rows.variables.keys():
            present = set(pd.unique(rows.variables[name]).tolist())
            if name in levels:
                self._classes[name] = [level for level in levels[name] if level in present]
                self._categories[name] = pd.CategoricalDtype(self._classes[name], ordered=True)
            else:
                self._classes[name] = sorted(present)
        self.columns: list[str] = []
        self.to_user: Floats = np.zeros((0, 0))
        self.from_user: Floats = np.zeros((0, 0))
        self.column_is_known: Bools = np.zeros(0, dtype=bool)

    @property
    def size(self) -> int:
        """The number of coefficients, which is the rank of the formula's columns."""
        return self.to_user.shape[1]

    @property
    def terms(self) -> dict[str, slice]:
        """The formula's columns, term by term."""
        if not self.size:
            return {}
        return {str(term): part for term, part in self._spec.term_slices.items()}

    def expected_columns(self) -> int:
        """Roughly how many columns `learn` would build, from the numbers of classes."""
        contrasts = {name: max(len(classes) - 1, 1) for name, classes in self._classes.items()}
        total = 0
        for names in self._formula.uses_by_term():
            total += math.prod(contrasts.get(name, 1) for name in names)
        return total

    def learn(
        self,
        rows: Rows,
        *,
        sparse: bool,
        rank_tolerance: float,
        most_columns: float = math.inf,
        describe_row: Callable[[int], str] | None = None,
    ) -> Floats:
        """Find the basis, and return the design matrix on it, of shape (rows, size).

        A `sparse` basis is orthonormal, and zero wherever it can be. Otherwise the columns are the
        principal axes, each with a mean square of 1. A direction is dropped if its singular value
        is below `rank_tolerance` times the largest. `describe_row` names a row in a refusal.
        """
        place = self._formula.place
        own, self._spec = self._formula.build(self._table(rows))
        self.columns = list(self._spec.column_names)
        if not np.isfinite(own).all():
            row, column = np.argwhere(~np.isfinite(own))[0]
            raise InputError(
                f"{place}: {self.columns[column]} is not a finite number "
                f"{(describe_row or rows.describe)(row)}. Change the term, or correct the value."
            )
        if len(self.columns) > most_columns:
            raise InputError(f"{place} has over {most_columns} coefficients. Simplify it.")

        self._norms = np.where(own.any(axis=0), np.linalg.norm(own, axis=0), 1.0)
        left, singular, right = np.linalg.svd(own / self._norms, full_matrices=False)
        kept = singular > rank_tolerance * singular.max(initial=0)
        if not kept.any():
            raise InputError(f'{place} is zero everywhere. Add an intercept: "~ 1".')
        self._span = right[kept].T
        self.column_is_known = np.linalg.norm(self._span, axis=1) > 1 - 1e-9
        to_orthonormal = self._span / singular[kept] / self._norms[:, None]
        if sparse:
            self.to_user = to_orthonormal @ _sparse_rotation(left[:, kept])
            squared_length = 1
        else:
            self.to_user = to_orthonormal * np.sqrt(rows.length)
            squared_length = rows.length
        matrix = own @ self.to_user
        self.from_user = matrix.T @ own / squared_length
        return matrix

    def at(self, rows: Rows) -> Floats:
        """The design matrix of other rows, of shape (rows, size)."""
        return self.own_columns(rows) @ self.to_user

    def own_columns(self, rows: Rows) -> Floats:
        """The formula's own columns for some rows, of shape (rows, columns)."""
        return self._formula.build(self._table(rows), self._spec)[0]

    def described(self, rate: str | None = None) -> list[Column]:
        """Each of the formula's columns, with its term."""
        described = []
        for term, part in self._spec.term_slices.items() if self.columns else ():
            uses = [self._formula.uses.get(factor.expr, ()) for factor in term.factors]
            variables, text = frozenset().union(*uses), ":".join(sorted(map(str, term.factors)))
            described += [Column(rate, name, text, variables) for name in self.columns[part]]
        return described

    def where_estimable(self, rows: Rows) -> tuple[Ints, Floats]:
        """The positions of the rows that a fit can give a value, and their design matrix.

        A row has none if it lacks a variable, has a class that the data lack, or lies outside the
        span of the rows that the basis was learnt from (Searle 1971).
        """
        complete = np.ones(rows.length, dtype=bool)
        for name, values in rows.variables.items():
            if name in self._classes:
                complete &= self._codes(name, values) >= 0
            else:
                complete &= pd.notna(values)
        if not complete.any():
            return np.zeros(0, dtype=np.int64), np.zeros((0, self.size))
        scaled = self._formula.build(self._table(rows.take(complete)), self._spec)[0] / self._norms
        with np.errstate(invalid="ignore"):
            distance = np.linalg.norm(scaled - scaled @ self._span @ self._span.T, axis=1)
            inside = distance <= 1e-7 * np.linalg.norm(scaled, axis=1)
        return np.flatnonzero(complete)[inside], (scaled[inside] * self._norms) @ self.to_user

    def factor_columns(self, factor: str, variables: Mapping[str, Any]) -> list[Floats]:
        """The columns of one factor of the formula, for any values of its variables, with the
        centring, knots and classes that were learnt."""
        spec, frame = self._spec, pd.DataFrame(variables, copy=False)
        names: dict[Any, Any] = {lag.name: pd.Series(name=lag.name) for lag in self._formula.lags}
        names |= dict(frame) | formula_functions(frame)
        with np.errstate(all="ignore"):
            values = stateful_eval(factor, TRANSFORMS | names, {}, spec.transform_state, spec)
        if isinstance(values, dict):  # the basis of a spline
            return [np.asarray(column, dtype=float) for column in values.values()]
        values = np.asarray(values)
        classes = spec.encoder_state.get(factor, (None, {}))[1].get("categories")
        if classes is None:
            return [values.astype(float)]
        return [(values == level).astype(float) for level in classes]

    def _codes(self, name: str, values: np.ndarray) -> Ints:
        """The position of each value among the classes that the data have, or −1."""
        position = {level: number for number, level in enumerate(self._classes[name])}
        codes, levels = pd.factorize(values)
        positions = [position.get(level, -1) for level in levels.tolist()]
        return np.array([*positions, -1])[codes]  # A missing value has the code −1.

    def _table(self, rows: Rows) -> pd.DataFrame:
        columns: dict[str, Any] = dict(rows.variables)
        for name, dtype in self._categories.items():
            columns[name] = pd.Categorical.from_codes(self._codes(name, columns[name]), dtype=dtype)
        return pd.DataFrame(columns, index=pd.RangeIndex(rows.length), copy=False)


def _sparse_rotation(basis: Floats) -> Floats:
    """A rotation after which orthonormal columns are zero wherever they can be.

    A pivoted QR decomposition ties each column to one row, so a formula with a free value for every
    state and year gets a column for each. That makes the link cheap, and the coefficients nearly
    independent.
    """
    pivots = np.sort(qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]])
    return np.linalg.qr(np.linalg.inv(basis[pivots]))[0]
