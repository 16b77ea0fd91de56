"""The formula of one rate, applied to the contexts and outcomes of one data set.

A design has a row for each (context, outcome) pair, context by context. The columns come from
`glmm.design`. This module finds the rows that the data inform, and makes the link.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints
from estim.glmm.design import Basis, Rows
from estim.glmm.formulas import Formula, fingerprint, parse_formula
from estim.messages import InputError, listed, plain_number
from estim.recapture.compiled.links import Link, make_link
from estim.recapture.model.contexts import Contexts, Needs, check_design
from estim.recapture.model.model_data import ModelData
from estim.recapture.model.rates import Rate

_RANK_TOLERANCE = 1e-9
_REMEMBERED_LINKS = 8


class Design:
    """The design of one rate.

    Attributes
    ----------
    basis
        The formula's columns, made orthonormal over the informed rows.
    informed
        By row, whether any data bear on it. A rate that no data can inform is not a parameter.
    link
        What turns the `size` coefficients into the probability of each row.
    column_scale
        For each coefficient, the most that a change of 1 moves an informed logit.
    """

    formula: Formula
    basis: Basis
    link: Link
    column_scale: Floats
    _known: Bools
    _links: dict[str | None, tuple[Link, Bools]]

    def __init__(
        self, setting: ModelData, rate: Rate, text: str, like: "Design | None" = None
    ) -> None:
        """`like` is this formula on histories simulated from the same study. If it has the same
        rows, its columns are taken over."""
        self.setting, self.rate, self.outcomes = setting, rate, setting.outcomes(rate)
        if like:
            self.formula = like.formula
        else:
            self.formula = parse_formula(text, rate.name, setting.vocabulary(rate))
        rules = [rule for rule in setting.fixed if rule.rate == rate]
        self._fixed_by_year = any(rule.time is not None for rule in rules)
        names = self.formula.variables | {rule.group[0] for rule in rules if rule.group}
        if "trend" in names or self.formula.lags or self._fixed_by_year:
            names |= {"time"}
        if setting.follows_age(rate) and setting.cycle.lengths:
            names |= {"age"}
        self.needs = Needs(names - {"state", "move", rate.outcome_variable}, self.formula.lags)
        self.contexts: Contexts = Contexts(setting, rate, self.needs, setting.histories)

        frame = self.contexts.frame
        fixed, needs_row = setting.fixed_values(rate, frame)
        informed = needs_row & self._informed_outcomes()
        self.informed: Bools = informed.ravel()
        if (
            like
            and np.array_equal(like.informed, self.informed)
            and np.array_equal(like.link.fixed, fixed.ravel(), equal_nan=True)
            and like.contexts.frame.equals(frame)
        ):
            self.basis, self.column_scale = like.basis, like.column_scale
            self.link, self._known, self._links = like.link, like._known, like._links
            self.distinct_link = like.distinct_link
            return
        informed_rows = self._learn_basis(informed)
        self.column_scale = np.abs(informed_rows).max(axis=0, initial=0)
        matrix, known = self._evaluate(frame, needs_row & ~informed)
        matrix[self.informed] = informed_rows
        self.link, self._known = self._assemble(matrix, fixed, known)
        self._links = {fingerprint(frame): (self.link, self._known)}

    @property
    def size(self) -> int:
        return len(self.column_scale)

    @property
    def dated(self) -> bool:
        """Whether years would differ even if every yearly covariate were the same in each."""
        formula = self.formula
        by_class = any(lag.column in formula.classes for lag in formula.lags)
        return bool(formula.variables & {"time", "trend"}) or by_class or self._fixed_by_year

    @property
    def informed_outcomes(self) -> Bools:
        """By outcome, whether the data inform it in any context."""
        return np.any(self.informed.reshape(len(self.contexts), -1), axis=0)

    @cached_property
    def distinct_link(self) -> tuple[Link, Ints]:
        """The link without the contexts that repeat another's rows, and the place of each row in
        it. In `I(age == 0):mass`, say, all masses are alike from age 1 on."""
        # The variants of a context stay together, as one block of rows.
        link, block = self.link, self.contexts.variants * len(self.outcomes.state)
        count = len(link.fixed) // block
        rows = np.column_stack([link.matrix, link.fixed]).reshape(count, -1)
        numbers: dict[bytes, int] = {}
        number = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows])
        places = (number[:, None] * block + np.arange(block)).ravel()
        kept = np.zeros(count, dtype=bool)
        kept[np.unique(number, return_index=True)[1]] = True
        kept = kept.repeat(block)
        starts = link.starts[link.starts <= kept.sum()]
        return Link(link.matrix[kept], link.fixed[kept], starts, link.filled[kept]), places

    def closest(self, logits: Floats) -> Floats:
        """The least-squares coefficients for some logits, since the columns are orthonormal."""
        return (logits * self.informed) @ self.link.matrix

    def own_columns(self) -> Floats:
        """The formula's own columns in the informed rows."""
        informed = self.informed.reshape(len(self.contexts), -1)
        return self.basis.own_columns(self._rows(self.contexts.frame, informed))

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
            fixed, needs_row = self.setting.fixed_values(self.rate, contexts)
            matrix, known = self._evaluate(contexts, needs_row)
            link = self._assemble(matrix, fixed, known)
            if key is None or len(self._links) > _REMEMBERED_LINKS:
                return link
            self._links[key] = link
        return self._links[key]

    def _evaluate(self, contexts: pd.DataFrame, wanted: Bools) -> tuple[Floats, Bools]:
        """The design rows of the wanted (context, outcome) pairs, and False where there is none."""
        matrix, known = np.zeros((wanted.size, self.size)), ~wanted.ravel()
        if self.size and wanted.any():
            estimable, rows = self.basis.where_estimable(self._rows(contexts, wanted))
            positions = np.flatnonzero(wanted)[estimable]
            matrix[positions], known[positions] = rows, True
        return matrix, known

    def _assemble(self, matrix: Floats, fixed: Floats, known: Bools) -> tuple[Link, Bools]:
        contexts, width = fixed.shape
        firsts = (np.arange(contexts)[:, None] * width + self.outcomes.starts[:-1]).ravel()
        starts = np.append(firsts, fixed.size)
        # The free outcomes of a set depend on one another, so one unknown row leaves all unknown.
        known = np.repeat(np.logical_and.reduceat(known, firsts), np.diff(starts))
        return make_link(matrix, fixed.ravel(), starts), known | ~np.isnan(fixed.ravel())

    def _informed_outcomes(self) -> Bools:
        informed = self.setting.informed_states(self.rate, self.contexts)
        return (informed & self.setting.of_that_age(self.contexts.frame))[:, self.outcomes.state]

    def _rows(self, contexts: pd.DataFrame, wanted: Bools) -> Rows:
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
        return Rows(len(context), columns)

    def _learn_basis(self, informed: Bools) -> Floats:
        """Set the basis from the informed (context, outcome) pairs, and return their rows on it."""
        self._check_years(np.any(informed, axis=1))
        rows = self._rows(self.contexts.frame, informed)
        self.basis = Basis(self.formula, rows, self.setting.levels(self.rate))
        if not rows.length:
            return np.zeros((0, 0))
        columns = self.basis.expected_columns()
        check_design(self.rate, columns * informed.size, columns)
        matrix = self.basis.learn(rows, sparse=True, rank_tolerance=_RANK_TOLERANCE)
        matrix[np.abs(matrix) < 1e-13] = 0
        return matrix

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


class MixedDesign(Design):
    """The columns of the design `fixed`, and then one year effect for each of the `times` and each
    of the named `series`.

    The effect of series `s` in interval `year` is the coefficient at
    `fixed.size + year * len(series) + s`. It moves the logit of each outcome by `loadings[s]`.
    These columns are not orthonormal, and only a penalty on the effects identifies them.
    """

    def __init__(
        self, fixed: Design, series: Sequence[str], loadings: Floats, years: int | None = None
    ) -> None:
        """If a number of `years` is given, only the last so many have effects."""
        self.fixed, self.series, self.loadings = fixed, list(series), loadings
        self.setting, self.rate, self.outcomes = fixed.setting, fixed.rate, fixed.outcomes
        self.formula, self.basis = fixed.formula, fixed.basis
        times = self.setting.times(self.rate)
        self.times = np.unique(times)
        if years:
            self.times = self.times[-years:]
        self.needs = fixed.needs._replace(names=fixed.needs.names | {"time"})
        self.contexts = Contexts(self.setting, self.rate, self.needs, self.setting.histories)
        self.column_scale = np.append(fixed.column_scale, np.ones(len(self.times) * len(series)))

        width = len(self.outcomes.state)
        context = fixed.contexts.of(*self.contexts.examples)
        rows = (context[:, None] * width + np.arange(width)).ravel()
        values, self._needs_row = self.setting.fixed_values(self.rate, self.contexts.frame)
        matrix = self._with_effects(fixed.link.matrix[rows], times[self.contexts.examples[1]])
        self.link, self._known = self._assemble(matrix, values, fixed._known[rows])

    @classmethod
    def usual(cls, fixed: Design, by_state: bool = False) -> "MixedDesign":
        """One series for each move in a rate with moves, and otherwise one for all states; or one
        for each state, if they vary `by_state`."""
        free, state_of_outcome = fixed.informed_outcomes, fixed.outcomes.state
        if by_state:
            states = np.unique(state_of_outcome[free])
            names = [fixed.setting.cycle.stages[state] for state in states]
            loadings = free & (states[:, None] == state_of_outcome)
        elif fixed.rate.has_moves:
            names = np.array(fixed.setting.outcome_levels(fixed.rate))[free].tolist()
            loadings = np.eye(len(free))[free]
        else:
            names, loadings = ["all states"], free[None]
        return cls(fixed, names, loadings.astype(float))

    @property
    def dated(self) -> bool:
        return True

    @cached_property
    def informed(self) -> Bools:  # type: ignore[override]
        return (self._needs_row & self._informed_outcomes()).ravel()

    def link_at(self, contexts: pd.DataFrame) -> tuple[Link, Bools]:
        """A time outside the study has an effect of 0, as do contexts without a time."""
        if contexts is self.contexts.frame:
            return self.link, self._known
        link, known = self.fixed.link_at(contexts)
        times = np.asarray(contexts.get("time", np.full(len(contexts), np.nan)))
        values = link.fixed.reshape(len(contexts), len(self.outcomes.state))
        return self._assemble(self._with_effects(link.matrix, times), values, known)

    def _with_effects(self, matrix: Floats, times: Floats) -> Floats:
        """Append the columns of the effects to the fixed design's rows for some contexts."""
        in_year = times[:, None] == self.times
        effects = in_year[:, None, :, None] * self.loadings.T[:, None]
        return np.hstack([matrix, effects.reshape(len(matrix), self.size - self.fixed.size)])


def with_random_term(fixed: Design) -> Design:
    """The design with the random years that its formula asks for, if any."""
    formula = fixed.formula
    if not formula.random:
        return fixed
    if not fixed.setting.histories.is_dated:
        raise InputError(f"{formula.place}: random years need biographies with dates.")
    if not fixed.size:
        raise InputError(f"{formula.place} has nothing to estimate. Remove its random term.")
    design = MixedDesign.usual(fixed, by_state=formula.random == "state")
    columns, effects = np.hsplit(design.link.matrix[design.informed], [fixed.size])
    residuals = effects - columns @ np.linalg.lstsq(columns, effects)[0]
    left = np.abs(residuals).reshape(-1, len(design.series)).max(axis=0, initial=0)
    if (left < 1e-7).any():
        raise InputError(
            f"{formula.place}: the fixed terms already give every year its own value "
            f"({design.series[left.argmin()]}), which leaves nothing for random years. Remove the "
            "random term, or the terms that change with time."
        )
    return design


def without_effects(design: Design) -> Design:
    return design.fixed if isinstance(design, MixedDesign) else design


def places_in_link(designs: Mapping[str, Design]) -> dict[str, Ints]:
    """Where the rows of each design are in a model's link, which joins their `distinct_link`s."""
    places, first = {}, 0
    for name, design in designs.items():
        link, own_places = design.distinct_link
        places[name] = first + own_places
        first += len(link.fixed)
    return places


def setting_of(designs: Mapping[str, Design]) -> ModelData:
    return next(iter(designs.values())).setting
