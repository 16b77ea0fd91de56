"""The goodness-of-fit tests of one data set, by group and occasion, and what they suggest."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from estim.arrays import distinct
from estim.data.encounters import NOT_SAMPLED, NOT_SEEN
from estim.data.histories import Histories
from estim.display import Plotted, Shown
from estim.messages import InputError, choices, listed
from estim.notes import Caution
from estim.recapture.estimates.cases import Cases, group_label
from estim.recapture.goodness.components import (
    MULTISTATE,
    ONE_STATE,
    Statistic,
    combined,
    components,
)
from estim.recapture.goodness.deaths import BY_AGE, BY_COHORT, BY_TIME
from estim.recapture.goodness.remedies import (
    BY_FREQUENCY,
    CLASSES,
    Failure,
    Remedy,
    remedies_for,
    remedies_in,
)
from estim.recapture.model.design import Design
from estim.recapture.model.model_data import ModelData

LEVEL = 0.05
# Columns of text that no model uses split the tests only if they make no more groups than this.
MOST_GROUPS = 12
_TRANSIENTS = (
    "newly marked animals were seen again less often than others. This suggests transients, or "
    "deaths soon after marking, and biases survival low"
)
_RESIDENTS = (
    "whether an animal was seen again depended on whether it was newly marked. This suggests that "
    "survival changes with age or with time since marking"
)
_MIXED = (
    "when and where an animal was next seen depended on its past. This suggests that animals "
    "differ in resighting or survival in a way that their states and groups do not show"
)
_LASTING = (
    "being seen changed when an animal was next seen, beyond the next occasion. This suggests "
    "lasting differences in resighting, or long absences from the site"
)
# What a failure means, with z above 0 or unsigned, and with z below 0.
_MEANINGS = {
    "3.SR": (_TRANSIENTS, _RESIDENTS),
    "3G.SR": (_TRANSIENTS, _RESIDENTS),
    "3.SM": (_MIXED,),
    "3G.SM": (_MIXED,),
    "WBWA": (
        "where an animal was next seen depended on where it was seen before. This suggests memory, "
        "such as a return to earlier sites",
    ),
    "2.CT": (
        "animals seen on one occasion were less likely to be seen on the next. This suggests a "
        "trap response (trap-shyness)",
        "animals seen on one occasion were more likely to be seen on the next. This suggests a "
        "trap response (trap-happiness), temporary emigration, or animals that are easier to find",
    ),
    "M.ITEC": (
        "being seen on one occasion changed the chance of being seen on the next. This suggests a "
        "trap response, temporary emigration, or animals that are easier to find",
    ),
    "2.CL": (_LASTING,),
    "M.LTEC": (_LASTING,),
    BY_FREQUENCY: (
        "within sessions, animals were caught more unequally than the most general model expects. "
        "This suggests that some are easier to catch, which makes abundance too low",
    ),
    BY_COHORT: (
        "animals were found dead at other times after marking than the most general model expects. "
        "This suggests that survival or recovery changes with age, or with the years",
    ),
    BY_TIME: (
        "deaths differed between intervals, stages or groups more than the most general model "
        "expects. This suggests a missing term, such as (1 | time)",
    ),
    BY_AGE: (
        "deaths differed between ages or groups more than the most general model expects. This "
        "suggests that the hazard changes within a stage, and that more age classes are needed",
    ),
}


class GoodnessOfFit(Shown, Plotted):
    """The tests of U-CARE, as returned by `estim.goodness_of_fit`.

    They test the most general model, in which every rate varies by state, occasion and group.

    Attributes
    ----------
    chi2, df, p
        The overall test by U-CARE's rules.
    effective_df, effective_p
        The same, with the degrees of freedom corrected for empty tables and for mixtures that lack
        some states. The verdicts follow these. `effective_p` is NaN if nothing can be tested.
    c_hat
        `chi2` over `effective_df`: about 1 if the model fits.
    explained
        The tests that some fitted model allows for, each with its cause. They are left out of the
        overall test and of ĉ.
    """

    drawn_by = "recapture.fit_tests"

    def __init__(
        self,
        histories: Histories,
        by: Sequence[str],
        uncertain: Collection[str],
        remedies: Sequence[Remedy] = (),
    ) -> None:
        """`remedies` are those that the models have."""
        self._histories, self.by, self._uncertain = histories, tuple(by), uncertain
        self.remedies = remedies
        # Leaving out a sighting for its state alone is the same as a lower resighting rate.
        hidden = [code for code, state in enumerate(histories.states, 1) if state in uncertain]
        codes = np.where(np.isin(histories.codes, hidden), NOT_SEEN, histories.codes)
        marked = np.maximum.accumulate(codes > 0, axis=1)
        occasions = np.flatnonzero((marked & (codes != NOT_SAMPLED)).any(axis=0))
        multistate = len(histories.states) - len(hidden) > 1
        self._tests: tuple[str, ...] = MULTISTATE if multistate else ONE_STATE
        self._of_fit: Mapping[str, Statistic] = {}
        if not histories.about.has_resightings:
            self._tests, by = (), ()
        self.explained = {
            test: remedy.cause
            for remedy in remedies
            for test in self._tests
            if test in remedy.explains
        }
        values = {trait.name: trait.values for trait in histories.traits}
        group, firsts = distinct([values[name] for name in by], len(codes))
        self._groups = [group_label({n: values[n][row] for n in by}) or None for row in firsts]
        self._parts: dict[tuple[str, str | None, int, int], list[Statistic]] = defaultdict(list)
        for number, label in enumerate(self._groups):
            rows = (group == number) & marked[:, -1]
            if not (rows.any() and self._tests):
                continue
            data = (codes[rows][:, occasions], histories.counts[rows], histories.released[rows])
            for test, now, state, statistic in components(*data, multistate):
                self._parts[test, label, occasions[now], state].append(statistic)
        self._sum_up()

    def with_tests_of_fit(self, statistics: Mapping[str, Statistic]) -> "GoodnessOfFit":
        """The same tests, and some that need a fit, such as those of its deaths."""
        tests = copy(self)
        for name in ("failures", "notes"):
            vars(tests).pop(name, None)
        tests._tests, tests._of_fit = (*self._tests, *statistics), statistics
        tests._sum_up()
        return tests

    def _sum_up(self) -> None:
        self._overall = overall = self._row(self.total(None, None))
        self.chi2, self.df, self.p, self.c_hat = (overall[k] for k in ("chi2", "df", "p", "c_hat"))
        self.effective_df, self.effective_p = overall["effective_df"], overall["effective_p"]

    @property
    def testable(self) -> bool:
        return self.effective_df > 0

    @property
    def fails(self) -> bool:
        return self.effective_p < LEVEL

    @property
    def table(self) -> pd.DataFrame:
        """Each test and their sum, over all occasions: for each group, and for all together."""
        return _frame(
            {"test": test or "overall", "group": group} | self._row(self.total(test, group), test)
            for group in dict.fromkeys([*self._groups, None])
            for test in (*self._tests, None)
            if not (group and test in self._of_fit)
        )

    @property
    def by_occasion(self) -> pd.DataFrame:
        """Each test on each occasion, and in each state for those of the 3G family."""
        histories, rows = self._histories, []
        for key in sorted(self._parts, key=lambda key: self._tests.index(key[0])):
            test, group, occasion, state = key
            total = combined(self._parts[key])
            row = self._row(total) | {"test": test, "group": group, "state": None, "method": None}
            if state:
                row["state"] = histories.states[state - 1]
            if total.effective_df:
                row["method"] = "Fisher" if total.exact else "Pearson"
            rows.append(row | {"time": histories.time(occasion)})
        numbers = ["chi2", "df", "p", "effective_df", "effective_p", "z"]
        return _frame(rows, ["test", "group", "time", "state", *numbers, "method"])

    @cached_property
    def failures(self) -> list[Failure]:
        """The tests that are not explained, and that fail overall or clearly in one group."""
        found = (self._failure(test) for test in self._tests if test not in self.explained)
        return [failure for failure in found if failure]

    @cached_property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        explained = [
            f"The models allow for {cause}, so test {test} is left out of the overall test and of "
            "ĉ."
            for test, cause in self.explained.items()
        ]
        if not self.testable:
            return (*explained, f"Goodness of fit is {self._untestable()}")
        notes: list[str] = [*explained, *map(self._failure_note, self.failures)]
        totals = [self.total(test, None) for test in self._tests if test not in self.explained]
        if any(total.df != total.effective_df for total in totals):
            notes.append(
                f"U-CARE's rules give {self.df} df and a ĉ of {self.chi2 / self.df:.2f}. They "
                "count too many for tables with an empty margin, and too few for mixtures that "
                "lack some states, so the verdicts and ĉ here use the effective df."
            )
        tables = [part for parts in self._parts.values() for part in parts if part.effective_df]
        if 3 * sum(part.exact for part in tables) > len(tables):
            notes.append(
                "Many of the tests' tables are sparse. The tests then have little power, and their "
                "ĉ is too low; the bootstrap corrects for that."
            )
        if self._uncertain:
            notes.append("The tests take a sighting in an uncertain state as no sighting.")
        return tuple(notes)

    def allowing_for(self, remedies: Sequence[Remedy]) -> "GoodnessOfFit":
        if list(remedies) == list(self.remedies):
            return self
        return GoodnessOfFit(self._histories, self.by, self._uncertain, remedies)

    def repeated_on(self, histories: Histories) -> "GoodnessOfFit":
        return GoodnessOfFit(histories, self.by, self._uncertain, self.remedies)

    def summary(self) -> pd.DataFrame:
        """`table`, without the columns that say nothing here."""
        table = self.table.drop(columns="reason")
        if self.explained:
            table["explained_by"] = table["test"].map(self.explained)
        if (table["df"] == table["effective_df"]).all():
            table = table.drop(columns=["effective_df", "effective_p"])
        return table.dropna(axis=1, how="all").fillna({"group": "all"})

    def headline(self) -> str:
        if not self.testable:
            return "Not testable with these data"
        verdict = "The general model does not fit" if self.fails else "No overall lack of fit"
        by = f" (by {listed(self.by)})" if self.by else ""
        return f"{verdict}{by}: {_quoted(self._overall)}, ĉ = {self.c_hat:.2f}"

    def total(self, test: str | None, group: str | None) -> Statistic:
        """One test over all occasions. None stands for the overall test, or for all groups."""
        keys = [key for key in self._parts if test in (None, key[0]) and group in (None, key[1])]
        keys = [key for key in keys if test or key[0] not in self.explained]
        parts = [part for key in keys for part in self._parts[key]]
        if group is None:
            parts += [part for name, part in self._of_fit.items() if test in (None, name)]
        total = combined(parts)
        return total if test else total._replace(z=math.nan)

    def _row(self, statistic: Statistic, test: str | None = None) -> dict[str, Any]:
        df = statistic.effective_df
        reason = None if df else f"This is {self._untestable()}"
        if test in self.explained:
            reason = f"The models allow for {self.explained[test]}, so the overall test omits this."
        return {
            "chi2": statistic.chi2,
            "df": statistic.df,
            "p": float(chdtrc(statistic.df, statistic.chi2)) if statistic.df else math.nan,
            "effective_df": df,
            "effective_p": float(chdtrc(df, statistic.chi2)) if df else math.nan,
            "z": statistic.z,
            "c_hat": statistic.chi2 / df if df else math.nan,
            "reason": reason,
        }

    def _untestable(self) -> str:
        if self._of_fit and not self._histories.about.has_resightings:
            return "not testable: the records are too few, or the most general model fits any."
        if self._tests and len(self.explained) == len(self._tests):
            return "not testable: the models explain every test."
        if self._histories.occasions < 3:
            return "not testable: the tests need at least three occasions."
        return "not testable: no occasion has enough animals of the kinds to be compared."

    def _failure(self, test: str) -> Failure | None:
        for group in dict.fromkeys([None, *self._groups]):
            row = self._row(self.total(test, group))
            level = LEVEL / (len(self._groups) if group else 1)
            if row["effective_p"] < level:
                is_clear = self.fails or row["effective_p"] < level / len(self._tests)
                return Failure(test, group, row["z"], is_clear)
        return None

    def _failure_note(self, failure: Failure) -> str:
        """What a failure suggests, and what would allow for it."""
        test, group, z, is_clear = failure
        meaning = _MEANINGS[test][-1 if z < 0 else 0]
        # A clear failure in no clear direction gets the neutral wording.
        if abs(z) < 1.645:
            meaning = _MEANINGS["M.ITEC"][0] if test == "2.CT" else _RESIDENTS
        within, row = f" for {group}" if group else "", self._row(self.total(test, group))
        note = f"Fit test {test} fails{within} ({_quoted(row)}): {meaning}."
        if not is_clear:
            return f"{note} One mild failure among several tests can be chance."
        untried = [remedy for remedy in remedies_for([failure]) if remedy not in self.remedies]
        if self._histories.about.has_sessions:
            untried = [remedy for remedy in untried if remedy is CLASSES]
        return Caution(f"{note} To allow for it, {untried[0].advice}." if untried else note)


def goodness_for(setting: ModelData, designs: Sequence[Design], by: Any = None) -> GoodnessOfFit:
    """The tests that go with some models."""
    used = {name for design in designs for name in Cases.of(design).groups}
    codes = setting.records.outcomes[len(setting.cycle.stages) :]
    groups = choose_groups(setting.histories, by, used)
    return GoodnessOfFit(setting.histories, groups, codes, remedies_in(designs))


def choose_groups(histories: Histories, by: Any, used: Collection[str] = ()) -> list[str]:
    """The traits that split the tests: those named in `by`, or if it is None all the groups."""
    values = {trait.name: trait.values for trait in histories.traits if not trait.fault}
    if by is None:
        every = [name for name in values if name in histories.groups or name in used]
        firsts = distinct([values[name] for name in every], len(histories.counts))[1]
        return every if len(firsts) <= MOST_GROUPS else [name for name in every if name in used]
    if not isinstance(by, Sequence):
        raise InputError(f'The fit tests cannot be split by {by!r}. Give a list, such as ["sex"].')
    names = [by] if isinstance(by, str) else [str(name) for name in by]
    for name in names:
        if name not in values:
            advice = choices(name, values) if values else "The histories have no groups."
            raise InputError(f'The fit tests cannot be split by "{name}". {advice}')
    return names


def _quoted(row: dict[str, Any]) -> str:
    p = "p < 0.001" if row["effective_p"] < 0.001 else f"p = {row['effective_p']:.3f}"
    return f"χ² = {row['chi2']:.1f} on {row['effective_df']} df, {p}"


def _frame(rows: Iterable[dict[str, Any]], columns: list[str] | None = None) -> pd.DataFrame:
    table = pd.DataFrame(list(rows), columns=columns, dtype=object)
    kinds: dict[str, type] = {"df": int, "effective_df": int}
    kinds |= dict.fromkeys(("chi2", "p", "effective_p", "z", "c_hat"), float)
    return table.astype({name: kind for name, kind in kinds.items() if name in table})
