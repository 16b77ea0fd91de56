"""One formula applied to one data set: its rows in each context, and the basis that is fitted."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import qr

from estim.arrays import Bools, Floats, Ints
from estim.glmm.formulas import Formula, fingerprint, parse_formula
from estim.messages import InputError, listed, plain_number
from estim.recapture.compiled.links import Link, make_link
from estim.recapture.model.constraints import fixed_values
from estim.recapture.model.contexts import Contexts, Needs, check_design
from estim.recapture.model.model_data import ModelData
from estim.recapture.model.presence import informed_states
from estim.recapture.model.rates import Rate

_RANK_TOLERANCE = 1e-9
_REMEMBERED = 8
# By name, the value of a variable in each row. Tables are slow to make, so only formulaic gets one.
_Variables = dict[str, np.ndarray]


class Design:
    """The design of one rate.

    The fitter works with `size` coefficients on columns that are orthonormal over the rates that
    data can inform. So the units of a covariate and the order of terms do not matter, and a rate
    that no data can inform is not a parameter. `to_user` maps them to the formula's own columns,
    and `from_user` back.
    """

    def __init__(
        self, setting: ModelData, rate: Rate, text: str, like: "Design | None" = None
    ) -> None:
        """`like` is this formula on histories simulated from the same study. If it has the same
        rows, its columns are taken over."""
        self.setting, self.rate = setting, rate
        self.formula: Formula = (
            like.formula if like else parse_formula(text, rate.name, setting.vocabulary(rate))
        )
        self.outcomes = setting.outcomes(rate)
        self._rules = [rule for rule in setting.fixed if rule.rate == rate]
        names = self.formula.variables | {rule.group[0] for rule in self._rules if rule.group}
        if "trend" in names or self.formula.lags or any(r.time is not None for r in self._rules):
            names |= {"time"}
        self.needs = Needs(names - {"state", "move", rate.outcome_variable}, self.formula.lags)
        self.contexts: Contexts = Contexts(setting, rate, self.needs, setting.histories)

        frame = self.contexts.frame
        fixed, needs_row = fixed_values(self.setting, self.rate, frame)
        informed = needs_row & self._informed_outcomes()
        self.informed: Bools = informed.ravel()
        if (
            like
            and np.array_equal(like.informed, self.informed)
            and np.array_equal(like.link.fixed, fixed.ravel(), equal_nan=True)
            and like.contexts.frame.equals(frame)
        ):
            # Every attribute that is not yet set follows from the rows, and is copied.
            vars(self).update(vars(like) | vars(self))
            return
        rows = self._learn_columns(informed)
        basis = rows @ self.to_user
        self.from_user: Floats = basis.T @ rows
        basis[np.abs(basis) < 1e-13] = 0
        # The most that each coefficient moves an informed logit.
        self.column_scale = np.abs(basis).max(axis=0, initial=0)
        matrix, known = self._evaluate(frame, needs_row & ~informed)
        matrix[self.informed] = basis
        self.link: Link
        self.link, self._known = self._assemble(matrix, fixed, known)
        self._links = {fingerprint(frame): (self.link, self._known)}

    @property
    def size(self) -> int:
        return self.to_user.shape[1]

    @property
    def dated(self) -> bool:
        """Whether years would differ even if every yearly covariate were the same in each."""
        formula = self.formula
        by_class = any(lag.column in formula.classes for lag in formula.lags)
        fixed_by_year = any(rule.time is not None for rule in self._rules)
        return bool(formula.variables & {"time", "trend"}) or by_class or fixed_by_year

    @property
    def terms(self) -> dict[str, slice]:
        """The formula's columns, term by term."""
        return (
            {str(term): part for term, part in self._spec.term_slices.items()} if self.size else {}
        )

    def closest(self, logits: Floats) -> Floats:
        """The least-squares coefficients for some logits, since the columns are orthonormal."""
        return (logits * self.informed) @ self.link.matrix

    def range_of(self, column: str) -> tuple[float, float]:
        """The least and the greatest value of a covariate that the data inform."""
        used = self.informed.reshape(len(self.contexts), -1).any(axis=1)
        values = self.contexts.frame[column].to_numpy()[used]
        return float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))

    def link_at(self, contexts: pd.DataFrame) -> tuple[Link, Bools]:
        """The link for any contexts, and whether the design has an estimate of each outcome."""
        if contexts is self.contexts.frame:
            return self.link, self._known
        key = fingerprint(contexts)
        if key is None or key not in self._links:
            fixed, needs_row = fixed_values(self.setting, self.rate, contexts)
            matrix, known = self._evaluate(contexts, needs_row)
            link = self._assemble(matrix, fixed, known)
            if key is None or len(self._links) > _REMEMBERED:
                return link
            self._links[key] = link
        return self._links[key]

    def _evaluate(self, contexts: pd.DataFrame, wanted: Bools) -> tuple[Floats, Bools]:
        """The design rows of the wanted (context, outcome) pairs, and False where there is none."""
        matrix, known = np.zeros((wanted.size, self.size)), ~wanted.ravel()
        if not (self.size and wanted.any()):
            return matrix, known
        variables = self._variables(contexts, wanted)
        usable = np.ones(wanted.sum(), dtype=bool)
        for name, values in variables.items():
            usable &= self._codes(name, values) >= 0 if name in self._seen else pd.notna(values)
        if usable.any():
            kept = {name: values[usable] for name, values in variables.items()}
            rows, _ = self.formula.build(self._table(kept, usable.sum()), self._spec)
            rows = rows / self._norms
            # A row outside the span of the informed ones has no estimate, whatever the fit.
            with np.errstate(invalid="ignore"):
                outside = np.linalg.norm(rows - rows @ self._span @ self._span.T, axis=1)
                inside = outside <= 1e-7 * np.linalg.norm(rows, axis=1)
            where = np.flatnonzero(wanted)[usable][inside]
            matrix[where] = (rows[inside] * self._norms) @ self.to_user
            known[where] = True
        return matrix, known

    def _assemble(self, matrix: Floats, fixed: Floats, known: Bools) -> tuple[Link, Bools]:
        contexts, width = fixed.shape
        firsts = (np.arange(contexts)[:, None] * width + self.outcomes.starts[:-1]).ravel()
        starts = np.append(firsts, fixed.size)
        # The free outcomes of a set depend on one another, so one unknown row leaves all unknown.
        known = np.repeat(np.logical_and.reduceat(known, firsts), np.diff(starts))
        return make_link(matrix, fixed.ravel(), starts), known | ~np.isnan(fixed.ravel())

    def _informed_outcomes(self) -> Bools:
        return informed_states(self.setting, self.rate, self.contexts)[:, self.outcomes.state]

    def _variables(self, contexts: pd.DataFrame, wanted: Bools) -> _Variables:
        """The formula's variables for the wanted (context, outcome) pairs."""
        context, outcome = np.nonzero(wanted)
        variables = self.formula.variables
        needed = variables | {lag.column for lag in self.formula.lags}
        columns = {name: contexts[name].to_numpy()[context] for name in contexts if name in needed}
        if "state" in variables:
            stages = np.array(self.setting.cycle.stages, dtype=object)
            columns["state"] = stages[self.outcomes.state[outcome]]
        if (name := self.rate.outcome_variable) in variables:
            columns[name] = np.array(self.setting.outcome_levels(self.rate), dtype=object)[outcome]
        return columns

    def _codes(self, name: str, values: np.ndarray) -> Ints:
        """The position of each value among the classes that the data inform, or −1."""
        position = {level: number for number, level in enumerate(self._seen[name])}
        codes, levels = pd.factorize(values)
        return np.array([*(position.get(level, -1) for level in levels.tolist()), -1])[codes]

    def _table(self, variables: _Variables, rows: int) -> pd.DataFrame:
        categories = {
            name: pd.Categorical.from_codes(self._codes(name, variables[name]), dtype=dtype)
            for name, dtype in self._categories.items()
        }
        return pd.DataFrame(variables | categories, index=pd.RangeIndex(rows), copy=False)

    def _learn_columns(self, informed: Bools) -> Floats:
        """Build the formula on the informed rows and return them, finding an orthonormal basis."""
        self._check_years(np.any(informed, axis=1))
        variables = self._variables(self.contexts.frame, informed)
        levels = self.setting.levels(self.rate)
        self._seen: dict[str, list[Any]] = {}
        for name in self.formula.classes & variables.keys():
            present = set(pd.unique(variables[name]).tolist())
            self._seen[name] = [v for v in levels.get(name, sorted(present)) if v in present]
        self._categories = {
            name: pd.CategoricalDtype(seen, ordered=True)
            for name, seen in self._seen.items()
            if name in levels
        }
        self.columns: list[str] = []
        self.to_user, self.column_is_known = np.zeros((0, 0)), np.zeros(0, dtype=bool)
        if not informed.any():
            return np.zeros((0, 0))
        counts = {name: max(len(seen) - 1, 1) for name, seen in self._seen.items()}
        terms = self.formula.uses_by_term()
        columns = sum(math.prod(counts.get(name, 1) for name in term) for term in terms)
        check_design(self.rate, columns * len(self.informed), columns)
        rows, self._spec = self.formula.build(self._table(variables, informed.sum()))
        self.columns = list(self._spec.column_names)
        if (broken := np.argwhere(~np.isfinite(rows))).size:
            row, column = broken[0]
            values = ", ".join(f"{name} = {value[row]}" for name, value in variables.items())
            raise InputError(
                f"{self.formula.place}: {self.columns[column]} is not a finite number where "
                f"{values}. Change the term, or correct the value."
            )
        self._norms = np.where(rows.any(axis=0), np.linalg.norm(rows, axis=0), 1.0)
        left, singular, right = np.linalg.svd(rows / self._norms, full_matrices=False)
        kept = singular > _RANK_TOLERANCE * singular.max(initial=0)
        if not kept.any():
            raise InputError(f'{self.formula.place} is zero everywhere. Add an intercept: "~ 1".')
        self._span = right[kept].T
        self.to_user = self._span / singular[kept] / self._norms[:, None] @ _sparse(left[:, kept])
        self.column_is_known = np.linalg.norm(self._span, axis=1) > 1 - 1e-9
        return rows

    def _check_years(self, informed: Bools) -> None:
        """Refuse a yearly covariate that lacks a year which the informed contexts need."""
        histories, frame = self.setting.histories, self.contexts.frame
        for name, series in self.setting.series.items():
            missing: set[float] = set()
            for lag in self.formula.lags:
                if lag.name == name:
                    lacking = informed & np.isnan(frame[lag.column].to_numpy())
                    years = histories.year_of(frame["time"].to_numpy()[lacking])
                    missing.update(map(plain_number, years - lag.years))
            if not missing:
                continue
            gap = "a dry year" if name == "rain" else "0"
            advice = f"A gap is never taken for {gap}: add the {name}, or drop the term."
            if histories.year_of(histories.times)[0] == 1 and series.years[0] > 1:
                advice = "The occasions are numbered from 1: give the first year as first_occasion."
            raise InputError(
                f"{self.formula.place} needs the {name} of {listed(sorted(missing))}, which "
                f"{series.source} does not have. {advice}"
            )


def setting_of(designs: Mapping[str, Design]) -> ModelData:
    return next(iter(designs.values())).setting


def _sparse(basis: Floats) -> Floats:
    """A rotation after which orthonormal columns are zero wherever they can be.

    Each column is tied to one row, so a formula with a free value for every state and year gets a
    column for each. That makes the link cheap and the coefficients nearly independent.
    """
    pivots = np.sort(qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]])
    return np.linalg.qr(np.linalg.inv(basis[pivots]))[0]
