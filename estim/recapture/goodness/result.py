"""The goodness-of-fit tests of one data set, by group and occasion, and what they suggest."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from estim.arrays import distinct
from estim.data.encounters import NOT_SAMPLED, NOT_SEEN
from estim.data.histories import Histories
from estim.data.traits import group_label
from estim.display import Plotted, Shown
from estim.messages import InputError, choices, listed
from estim.notes import Caution, Note
from estim.recapture.goodness.components import (
    MULTISTATE,
    ONE_STATE,
    Statistic,
    combined,
    components,
)
from estim.recapture.goodness.remedies import (
    Failure,
    Remedy,
    remedies_for,
)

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
_SPARSE = Note(
    "sparse_tests",
    "Many of the tests' tables are sparse. The tests then have little power, and their ĉ is too "
    "low; the bootstrap corrects for that.",
)
_UNCERTAIN_LEFT_OUT = Note(
    "tests_omit_uncertain", "The tests take a sighting in an uncertain state as no sighting."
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
}


class ModelTest(NamedTuple):
    """A test that needs a fit, such as that of its deaths, and the `meaning` of its failure."""

    name: str
    meaning: str
    statistic: Statistic


class ContingencyTests:
    """The tests that need only the histories. A kind of data without resightings has none.

    `parts` holds the statistics by test, group, occasion and state.
    """

    def __init__(self, histories: Histories, by: Sequence[str], uncertain: Collection[str]) -> None:
        histories = _by_year_of_age(histories)
        self.histories, self.by, self.uncertain = histories, tuple(by), uncertain
        self.names: tuple[str, ...] = ()
        self.groups: list[str | None] = [None]
        self.parts: dict[tuple[str, str | None, int, int], list[Statistic]] = defaultdict(list)
        if histories.about.refusal("contingency_tests"):
            return
        # Leaving out a sighting for its state alone is the same as a lower resighting rate.
        hidden = [code for code, state in enumerate(histories.states, 1) if state in uncertain]
        codes = np.where(np.isin(histories.codes, hidden), NOT_SEEN, histories.codes)
        marked = np.maximum.accumulate(codes > 0, axis=1)
        occasions = np.flatnonzero((marked & (codes != NOT_SAMPLED)).any(axis=0))
        multistate = len(histories.states) - len(hidden) > 1
        names = MULTISTATE if multistate else ONE_STATE
        self.names = tuple(name for name in names if name not in histories.about.omitted_tests)
        values = {trait.name: trait.values for trait in histories.traits}
        group, firsts = distinct([values[name] for name in by], len(codes))
        self.groups = [group_label({n: values[n][row] for n in by}) or None for row in firsts]
        for number, label in enumerate(self.groups):
            rows = (group == number) & marked[:, -1]
            if not rows.any():
                continue
            data = (codes[rows][:, occasions], histories.counts[rows], histories.released[rows])
            for test, now, state, statistic in components(*data, multistate):
                if test in self.names:
                    self.parts[test, label, occasions[now], state].append(statistic)


def _by_year_of_age(histories: Histories) -> Histories:
    """With a state for each age below the last class. Within a class of several years an animal's
    past shows when it will leave, which the tests would take for memory."""
    firsts = list((histories.age_classes or {}).values())
    if not (np.diff(firsts) > 1).any():
        return histories
    elapsed = np.arange(histories.occasions) - histories.first[:, None]
    ages = np.minimum(histories.ages_at_marking[:, None] + elapsed, firsts[-1])
    present = np.unique(ages[histories.codes > 0])
    codes = np.where(histories.codes > 0, np.searchsorted(present, ages) + 1, histories.codes)
    return replace(histories, codes=codes, states=tuple(f"age {age}" for age in present))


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
        tables: ContingencyTests,
        remedies: Sequence[Remedy] = (),
        of_fit: Iterable[ModelTest] = (),
    ) -> None:
        """`remedies` are those that the models have."""
        self._tables, self.by, self.remedies = tables, tables.by, remedies
        self._of_fit = {test.name: test for test in of_fit}
        self._tests = (*tables.names, *self._of_fit)
        self.explained = {
            test: remedy.cause
            for remedy in remedies
            for test in tables.names
            if test in remedy.explains
        }
        self._overall = overall = self._row(self.total(None, None))
        self.chi2, self.df, self.p = overall["chi2"], overall["df"], overall["p"]
        self.effective_df, self.effective_p = overall["effective_df"], overall["effective_p"]
        self.c_hat = overall["c_hat"]

    @property
    def tests_of_fit(self) -> list[ModelTest]:
        return list(self._of_fit.values())

    def with_tests_of_fit(self, tests: Iterable[ModelTest]) -> "GoodnessOfFit":
        return GoodnessOfFit(self._tables, self.remedies, tests)

    def allowing_for(self, remedies: Sequence[Remedy]) -> "GoodnessOfFit":
        return GoodnessOfFit(self._tables, remedies, self._of_fit.values())

    def repeated_on(self, histories: Histories) -> "GoodnessOfFit":
        """The contingency tests of other histories."""
        tables = ContingencyTests(histories, self.by, self._tables.uncertain)
        return GoodnessOfFit(tables, self.remedies)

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
            for group in dict.fromkeys([*self._tables.groups, None])
            for test in (*self._tests, None)
            if not (group and test in self._of_fit)
        )

    @property
    def by_occasion(self) -> pd.DataFrame:
        """Each test on each occasion, and in each state for those of the 3G family."""
        histories, rows = self._tables.histories, []
        for key in sorted(self._tables.parts, key=lambda key: self._tests.index(key[0])):
            test, group, occasion, state = key
            total = combined(self._tables.parts[key])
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
        notes = [
            Note(
                "test_explained",
                "The models allow for {cause}, so test {test} is left out of the overall test and "
                "of ĉ.",
                cause=cause,
                test=test,
            )
            for test, cause in self.explained.items()
        ]
        if not self.testable:
            why = self._why_untestable()
            return (*notes, Note("not_testable", "Goodness of fit is not testable: {why}", why=why))
        notes += map(self._failure_note, self.failures)
        totals = [self.total(test, None) for test in self._tests if test not in self.explained]
        if any(total.df != total.effective_df for total in totals):
            notes.append(
                Note(
                    "effective_df",
                    "U-CARE's rules give {df} df and a ĉ of {c_hat:.2f}. They count too many for "
                    "tables with an empty margin, and too few for mixtures that lack some states, "
                    "so the verdicts and ĉ here use the effective df.",
                    df=self.df,
                    c_hat=self.chi2 / self.df,
                )
            )
        tables = [part for part in chain(*self._tables.parts.values()) if part.effective_df]
        if 3 * sum(part.exact for part in tables) > len(tables):
            notes.append(_SPARSE)
        if self._tables.uncertain:
            notes.append(_UNCERTAIN_LEFT_OUT)
        return tuple(notes)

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
        wanted = [test] if test else [name for name in self._tests if name not in self.explained]
        parts = []
        for (name, of_group, _, _), statistics in self._tables.parts.items():
            if name in wanted and group in (None, of_group):
                parts += statistics
        if group is None:
            parts += [each.statistic for each in self._of_fit.values() if each.name in wanted]
        total = combined(parts)
        return total if test else total._replace(z=math.nan)

    def _row(self, statistic: Statistic, test: str | None = None) -> dict[str, Any]:
        df = statistic.effective_df
        reason = None if df else f"This is not testable: {self._why_untestable()}"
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

    def _why_untestable(self) -> str:
        if self._of_fit and not self._tables.names:
            return "the records are too few, or the most general model fits any."
        if self._tests and len(self.explained) == len(self._tests):
            return "the models explain every test."
        if self._tables.histories.occasions < 3:
            return "the tests need at least three occasions."
        return "no occasion has enough animals of the kinds to be compared."

    def _failure(self, test: str) -> Failure | None:
        for group in dict.fromkeys([None, *self._tables.groups]):
            row = self._row(self.total(test, group))
            level = LEVEL / (len(self._tables.groups) if group else 1)
            if row["effective_p"] < level:
                is_clear = self.fails or row["effective_p"] < level / len(self._tests)
                return Failure(test, group, row["z"], is_clear)
        return None

    def _meaning(self, test: str, z: float) -> str:
        if test in self._of_fit:
            return self._of_fit[test].meaning
        if abs(z) < 1.645:  # A failure in no clear direction gets the neutral wording.
            return _MEANINGS["M.ITEC"][0] if test == "2.CT" else _RESIDENTS
        return _MEANINGS[test][-1 if z < 0 else 0]

    def _failure_note(self, failure: Failure) -> Note:
        """What a failure suggests, and what would allow for it."""
        test, group, z, is_clear = failure
        text = "Fit test {test} fails" + (" for {group}" if group else "")
        text += " ({result}): {meaning}."
        fields = {"test": test, "group": group, "meaning": self._meaning(test, z)}
        fields["result"] = _quoted(self._row(self.total(test, group)))
        if not is_clear:
            text += " One mild failure among several tests can be chance."
            return Note("test_fails_mildly", text, **fields)
        for remedy in remedies_for([failure], self._tables.histories.about):
            if remedy not in self.remedies:
                advice = f"To allow for it, {remedy.advice}."
                return Caution("test_fails", text + " {advice}", advice=advice, **fields)
        return Caution("test_fails", text, **fields)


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
