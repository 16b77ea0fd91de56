"""One formula applied to one data set: the distinct cases that it tells apart, and their rows.

A *context* is one combination of the things a rate depends on other than the state: groups,
covariates, time, age, cohort and rain. Links are evaluated once a context, not once an animal.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from estim.arrays import Bools, Floats, Ints
from estim.messages import InputError, listed, plain_number
from estim.recapture.formulas import parse_formula, rain_column
from estim.recapture.links import Link
from estim.recapture.setting import Setting
from estim.vital_rates import SUM_TOLERANCE

_RANK_TOLERANCE = 1e-9


def distinct(columns: Sequence[NDArray[Any]], rows: int) -> tuple[Ints, Ints]:
    """Number the distinct rows of some columns, in sorted order. Returns each row's number, and
    the first row with each number."""
    number = np.zeros(rows, dtype=np.int64)
    for column in columns:
        values, code = np.unique(column, return_inverse=True)
        number = np.unique(number * len(values) + code, return_inverse=True)[1]
    return number, np.unique(number, return_index=True)[1]


class Design:
    """The design of one rate.

    The fitter works with `size` coefficients on columns that are orthonormal over the rates that
    data can inform. So the units of a covariate and the order of terms do not matter, and a rate
    that no data can inform is not a parameter. `to_user` maps them to the formula's own columns.
    """

    def __init__(self, setting: Setting, rate: str, text: str) -> None:
        self.setting, self.rate = setting, rate
        self.formula = parse_formula(text, rate, setting.vocabulary(rate))
        self.options = setting.options(rate)
        self._rules = [rule for rule in setting.fixed if rule.rate == rate]
        variables = self.formula.variables
        named = variables | {rule.group[0] for rule in self._rules if rule.group}
        self.traits = [name for name in setting.traits if name in named]
        self.by_time = bool(variables & {"time", "trend", "rain"}) or any(
            rule.time is not None for rule in self._rules
        )
        self._find_contexts()

        fixed, needs_row = self._fixed_values(self.contexts)
        informed = needs_row & self._informed_states()[:, self.options.state]
        self.informed = informed.ravel()
        learnt = self._learn_columns(self._rows(self.contexts, informed))
        matrix, known = self._evaluate(self.contexts, needs_row & ~informed)
        matrix[self.informed] = learnt @ self.to_user
        self.link, self._known = self._assemble(matrix, fixed, known)

    @property
    def size(self) -> int:
        return self.to_user.shape[1]

    def link_at(self, contexts: pd.DataFrame) -> tuple[Link, Bools]:
        """The link for any contexts, and whether the design can speak for each option."""
        if contexts is self.contexts:
            return self.link, self._known
        fixed, needs_row = self._fixed_values(contexts)
        matrix, known = self._evaluate(contexts, needs_row)
        return self._assemble(matrix, fixed, known)

    def _evaluate(self, contexts: pd.DataFrame, wanted: Bools) -> tuple[Floats, Bools]:
        """The design rows of the wanted (context, option) pairs, and False where there is none."""
        matrix, known = np.zeros((wanted.size, self.size)), ~wanted.ravel()
        if not (self.size and wanted.any()):
            return matrix, known
        frame = self._rows(contexts, wanted)
        usable = frame.notna().all(axis=1).to_numpy()
        for name, levels in self._seen.items():
            usable = usable & frame[name].isin(levels).to_numpy()
        if usable.any():
            rows, _ = self.formula.build(self._with_levels(frame[usable]), self._spec)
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
        firsts = (np.arange(contexts)[:, None] * width + self.options.starts[:-1]).ravel()
        starts = np.append(firsts, fixed.size)
        # The free options of a set depend on one another, so one unknown row leaves all unknown.
        known = np.repeat(np.logical_and.reduceat(known, firsts), np.diff(starts))
        return Link(matrix, fixed.ravel(), starts), known | ~np.isnan(fixed.ravel())

    def _find_contexts(self) -> None:
        setting, variables = self.setting, self.formula.variables
        histories, times = setting.histories, setting.times(self.rate)
        by_cohort = bool(variables & {"age", "cohort"})
        traits = {name: setting.traits[name].values for name in self.traits}
        # Histories with one profile have the same rates in every interval.
        self.profile, members = distinct(
            [*traits.values(), *[histories.first] * by_cohort], len(histories.counts)
        )
        exists = np.arange(len(times)) >= histories.first[members, None] * by_cohort
        profile, interval = np.nonzero(exists)
        member = members[profile]
        cohort = histories.times[histories.first[member]]
        columns = {name: values[member] for name, values in traits.items()}
        if "cohort" in variables:
            columns["cohort"] = cohort
        if self.by_time:
            columns["time"] = times[interval]
        if "age" in variables:
            columns["age"] = np.round(times[interval] - cohort, 9)
        context, firsts = distinct(list(columns.values()), len(member))
        self.context: Ints = np.zeros(exists.shape, dtype=np.int64)
        self.context[exists] = context
        # One history and interval in each context.
        self.examples = member[firsts], interval[firsts]
        frame = pd.DataFrame({k: v[firsts] for k, v in columns.items()}, index=range(len(firsts)))
        if "trend" in variables:
            frame["trend"] = frame["time"] - times[0]
        if setting.rainfall is not None:
            for lag in self.formula.lags:
                years = np.floor(frame["time"].to_numpy()) - lag
                frame[rain_column(lag)] = setting.rainfall.at(years)
        self.contexts = frame

    def _informed_states(self) -> Bools:
        """For each context and state, whether a marked animal can be there for the rate to act."""
        setting, cut = self.setting, self.setting.segments
        profiles, steps = self.context.shape
        present: Bools = np.zeros((profiles, steps + 1, len(setting.allowed)), dtype=bool)
        present[self.profile[cut.row], cut.start, cut.origin] = True
        informed = np.zeros((len(self.contexts), len(setting.allowed)), dtype=bool)
        for t in range(steps):
            arrived: Bools = present[:, t] @ setting.allowed
            present[:, t + 1] |= arrived
            if self.rate == "resighting":
                acts = arrived & ~setting.unsampled[t]
            else:
                acts = present[:, t] & ~setting.unsampled[t:].all()
            np.logical_or.at(informed, self.context[:, t], acts)
        return informed

    def _fixed_values(self, contexts: pd.DataFrame) -> tuple[Floats, Bools]:
        """By context and option: the fixed value or NaN, and whether it takes a design row."""
        options, setting = self.options, self.setting
        fixed = np.full((len(contexts), len(options.state)), np.nan)
        for rule in self._rules:
            rows = np.ones(len(contexts), dtype=bool)
            if rule.time is not None:
                rows &= contexts["time"].to_numpy() == rule.time
            if rule.group:
                rows &= contexts[rule.group[0]].to_numpy() == rule.group[1]
            wanted = ~options.reference if rule.to is None else options.to == rule.to
            if rule.state is not None:
                wanted = wanted & (options.state == rule.state)
            cells = np.ix_(rows, wanted)
            if (np.abs(fixed[cells] - rule.value) > 0).any():
                raise InputError(
                    f"{rule.place}: an earlier row fixes the same {self.rate} at another value. "
                    "Narrow the rows by state, time or group so that they do not overlap."
                )
            fixed[cells] = rule.value
        if self.rate == "resighting" and self.by_time:
            missed = contexts["time"].isin(setting.times(self.rate)[setting.unsampled])
            fixed[np.ix_(missed.to_numpy(), ~options.reference)] = 0.0

        needs_row = np.zeros(fixed.shape, dtype=bool)
        for state, stage in enumerate(setting.cycle.stages):
            part = slice(options.starts[state], options.starts[state + 1])
            values = fixed[:, part]
            free = np.isnan(values)
            remainder = 1 - np.nansum(values, axis=1)
            spent = np.abs(remainder) <= SUM_TOLERANCE
            if (wrong := ~spent & ((remainder < 0) | ~free.any(axis=1))).any():
                raise InputError(
                    f'The fixed moves out of state "{stage}" sum to {1 - remainder[wrong][0]:.6g}, '
                    "but all its moves must sum to 1. Correct the fixed values."
                )
            settled = spent | (free.sum(axis=1) == 1)
            rest = np.where(spent, 0, remainder)[:, None]
            values[:] = np.where(free & settled[:, None], rest, values)
            free = np.isnan(values)
            # When the reference is fixed, the first free option stands in for it.
            reference = (free * (1 + options.reference[part])).argmax(axis=1)
            needs_row[:, part] = free & (np.arange(free.shape[1]) != reference[:, None])
        return fixed, needs_row

    def _rows(self, contexts: pd.DataFrame, wanted: Bools) -> pd.DataFrame:
        """The formula's variables for the wanted (context, option) pairs."""
        context, option = np.nonzero(wanted)
        variables = self.formula.variables
        rain = {rain_column(lag) for lag in self.formula.lags}
        needed = (variables - {"rain"}) | rain
        columns = {name: contexts[name].to_numpy()[context] for name in contexts if name in needed}
        if "state" in variables:
            columns["state"] = np.array(self.setting.cycle.stages)[self.options.state[option]]
        if "move" in variables:
            columns["move"] = np.array(self.setting.move_names())[option]
        return pd.DataFrame(columns, index=context)

    def _with_levels(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame.reset_index(drop=True)
        for name in self._categories:
            values = pd.Index(self._seen[name]).get_indexer(pd.Index(frame[name]))
            frame[name] = pd.Categorical.from_codes(
                values, pd.Index(self._seen[name]), ordered=True
            )
        if self.formula.lags and "rain" not in frame:
            frame["rain"] = np.nan  # lag() is handed it, but looks up its own column
        return frame

    def _learn_columns(self, frame: pd.DataFrame) -> Floats:
        """Build the formula on the informed rows and return them, finding an orthonormal basis."""
        self._check_rain(frame)
        levels = self.setting.levels(self.rate)
        self._categories = [name for name in self.formula.classes if name in levels]
        self._seen: dict[str, list[Any]] = {}
        for name in self.formula.classes & set(map(str, frame.columns)):
            present = set(frame[name].unique())
            self._seen[name] = [v for v in levels.get(name, sorted(present)) if v in present]
        self.columns: list[str] = []
        self.to_user, self.column_is_known = np.zeros((0, 0)), np.zeros(0, dtype=bool)
        if not len(frame):
            return np.zeros((0, 0))
        rows, self._spec = self.formula.build(self._with_levels(frame))
        self.columns = list(self._spec.column_names)
        if (broken := np.argwhere(~np.isfinite(rows))).size:
            row, column = broken[0]
            values = ", ".join(f"{name} = {value}" for name, value in frame.iloc[row].items())
            raise InputError(
                f"{self.formula.place}: {self.columns[column]} is not a finite number where "
                f"{values}. Change the term, or correct the value."
            )
        self._norms = np.where(rows.any(axis=0), np.linalg.norm(rows, axis=0), 1.0)
        _, singular, right = np.linalg.svd(rows / self._norms, full_matrices=False)
        kept = singular > _RANK_TOLERANCE * singular.max(initial=0)
        if not kept.any():
            raise InputError(f'{self.formula.place} is zero everywhere. Add an intercept: "~ 1".')
        self._span = right[kept].T
        self.to_user = self._span / singular[kept] / self._norms[:, None]
        self.column_is_known = np.linalg.norm(self._span, axis=1) > 1 - 1e-9
        return rows

    def _check_rain(self, frame: pd.DataFrame) -> None:
        rainfall = self.setting.rainfall
        missing = {
            plain_number(np.floor(time) - lag)
            for lag in self.formula.lags
            for time in self.contexts["time"][frame.index[frame[rain_column(lag)].isna()]]
        }
        if missing and rainfall is not None:
            numbered = self.setting.histories.times[0] == 1
            raise InputError(
                f"{self.formula.place} needs the rain of {listed(sorted(missing))}, which "
                f"{rainfall.source} does not have. "
                + (
                    "The occasions are numbered from 1: give the first year as first_occasion."
                    if numbered
                    else "A gap is never taken for a dry year: add the rain, or drop the term."
                )
            )
