"""The distinct cases that a formula tells apart.

A *context* is one combination of the things a rate depends on other than the state: groups,
covariates, time, age, cohort and the hidden variables. Links are evaluated once a context, not once
an animal.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints, distinct
from estim.data.histories import Histories
from estim.glmm.formulas import Lag
from estim.messages import InputError
from estim.recapture.model.model_data import ModelData
from estim.recapture.model.rates import Rate

MOST_DESIGN_CELLS, MOST_COEFFICIENTS = 100_000_000, 3000


def check_design(rate: Rate, numbers: float, columns: float = 0) -> None:
    """Refuse, before it is built, a design that would exhaust the memory."""
    if numbers > MOST_DESIGN_CELLS or columns > MOST_COEFFICIENTS:
        raise InputError(
            f"The {rate} formula is too large: it needs about {numbers:,.0f} design cells"
            + (f" and {columns:,.0f} coefficients" if columns else "")
            + f", and the limits are {MOST_DESIGN_CELLS:,} and {MOST_COEFFICIENTS:,}. Drop an "
            "interaction, pool some levels, or round an individual covariate."
        )


class Needs(NamedTuple):
    """What a rate depends on: `names` of traits, time, trend, age, cohort and hidden variables,
    and yearly `lags`."""

    names: frozenset[str]
    lags: frozenset[Lag]

    @classmethod
    def of_all(cls, needs: Iterable["Needs"]) -> "Needs":
        names, lags = zip(*needs, strict=True)
        return cls(frozenset().union(*names), frozenset().union(*lags))

    def traits(self, setting: ModelData) -> list[str]:
        return [name for name in setting.traits if name in self.names]

    @property
    def by_cohort(self) -> bool:
        return bool(self.names & {"age", "cohort"})


class Contexts:
    """The contexts that some histories meet, one in each row of `frame`.

    Histories with one `profile` have the same rates in every interval, and `index` gives the
    context by profile and interval. That context is the first of its `variants`, which follow
    each other, one for each of the `combinations` of the `hidden` variables' levels. `examples`
    holds one history, interval and combination in each context.
    """

    def __init__(self, setting: ModelData, rate: Rate, needs: Needs, histories: Histories) -> None:
        self.needs, times, names = needs, setting.times(rate), needs.names
        self.hidden = {n: levels for n, levels in setting.hidden(rate).items() if n in names}
        self.combinations = [
            dict(zip(self.hidden, positions, strict=True))
            for positions in np.ndindex(*map(len, self.hidden.values()))
        ]
        self.variants = len(self.combinations)

        # A profile is a combination of traits, and of the first capture if a rate depends on that.
        values = {trait.name: trait.values for trait in histories.traits}
        traits = {name: values[name] for name in needs.traits(setting)}
        of_rows = histories.about.row_variables()
        traits |= {name: column for name, column in of_rows.items() if name in names}
        keys, by_cohort = list(traits.values()), needs.by_cohort and not of_rows
        if by_cohort:
            keys += histories.cohort_keys
        self.profile, members = distinct(keys, len(histories.counts))
        width = len(setting.outcomes(rate).state)
        check_design(rate, len(members) * len(times) * self.variants * max(width // 4, 1))

        # The variables of each (profile, interval) pair that exists.
        begin = histories.first[members] if by_cohort else np.zeros_like(members)
        exists = np.arange(len(times)) >= begin[:, None]
        profile, interval = np.nonzero(exists)
        member = members[profile]
        cohort = histories.times[histories.first[member]]
        dates: dict[str, np.ndarray] = {}
        if by_cohort and "cohort" in names:
            dates["cohort"] = cohort
        for name, by_interval in ({"time": times} | setting.column_variables(rate)).items():
            if name in names:
                dates[name] = by_interval[interval]
        if by_cohort and "age" in names and histories.age_classes:
            elapsed = interval + rate.at_sighting - histories.first[member]
            dates["age"] = (histories.ages_at_marking[member] + elapsed).astype(float)
        elif by_cohort and "age" in names:
            dates["age"] = np.round(times[interval] - cohort, 9)
        columns = {name: column[member] for name, column in traits.items()} | dates

        # Pairs with the same variables are one context.
        if by_cohort:
            context, firsts = distinct(list(columns.values()), len(member))
        elif dates.keys() - traits.keys():  # A profile stands for its traits, and sorts faster.
            keys = [column for name, column in dates.items() if name not in traits]
            context, firsts = distinct([profile, *keys], len(member))
        else:
            context, firsts = profile, np.arange(0, len(member), len(times))
        self.index: Ints = np.zeros(exists.shape, dtype=np.int64)
        self.index[exists] = context * self.variants

        # Each context is repeated for every combination of the hidden variables.
        hidden = {
            name: np.tile([each[name] for each in self.combinations], len(firsts))
            for name in self.hidden
        }
        firsts = firsts.repeat(self.variants)
        self.examples = member[firsts], interval[firsts], hidden
        columns = {name: column[firsts] for name, column in columns.items()}
        columns |= {name: np.array(levels)[hidden[name]] for name, levels in self.hidden.items()}
        if "trend" in names:
            columns["trend"] = columns["time"] - times[0]
        for lag in sorted(needs.lags):
            years = setting.histories.year_of(columns["time"]) - lag.years
            columns[lag.column] = setting.series[lag.name].at(years)
        self.frame = pd.DataFrame(columns, index=range(len(firsts)))

    def __len__(self) -> int:
        return len(self.frame)

    def of(
        self,
        rows: Ints | slice,
        intervals: Ints | int | slice = slice(None),
        hidden: Mapping[str, Any] | None = None,
    ) -> Ints:
        """The context of some histories in some intervals, for one combination or one each."""
        return self.index[self.profile[rows], intervals] + self.variant(hidden or {})

    def variant(self, hidden: Mapping[str, Any]) -> Any:
        """The number of a combination. A variable that it lacks is at its first level."""
        number = 0
        for name, levels in self.hidden.items():
            number = number * len(levels) + hidden.get(name, 0)
        return number

    def matched(self, values: Floats, other: "Contexts") -> Floats:
        """Values by (context, outcome), looked up for the example of each of `other`'s contexts."""
        return values.reshape(len(self), -1)[self.of(*other.examples)].ravel()
