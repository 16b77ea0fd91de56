"""Rates under chosen conditions: covariates held at given values, and the years averaged."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints, distinct
from estim.messages import InputError, choices, plain_number
from estim.recapture.estimates.cases import LABELS, Cases, shown_outcomes
from estim.recapture.estimates.prediction import Prediction, Solution, table_of
from estim.recapture.estimates.rate_table import NUMBERS, Weighted, average, estimates
from estim.recapture.model.design import Design
from estim.recapture.model.model_data import ModelData

MOST_COMBINATIONS = 10_000
_TAKEN = (
    *LABELS,
    *NUMBERS,
    "status",
    "interval",
    "reason",
    "weight_used",
    "extrapolated",
    "last_age",
)


def study_values(setting: ModelData, name: str) -> pd.Series[float]:
    """A yearly covariate, in those years from the first occasion to the last that have it."""
    years = np.unique(setting.histories.year_of(setting.histories.times))
    return pd.Series(setting.series[name].at(years), years).dropna()


def usual_values(design: Design) -> dict[str, float]:
    """The mean over the study years of each yearly covariate that a design can hold there.

    A class has no mean, nor has a covariate that only says yes or no, such as a flood. And beside a
    free effect of time, a yearly covariate means something only at the values that it really had.
    Those are left to be averaged over the intervals.
    """
    formula, means = design.formula, {}
    for lag in formula.lags:
        two_values = design.contexts.frame[lag.column].nunique() == 2
        yes_or_no = two_values and lag.name != "rain" and design.setting.histories.occasions > 3
        if not (formula.free_by_year or lag.column in formula.classes or yes_or_no):
            means[lag.column] = float(study_values(design.setting, lag.name).mean())
    return means


def over_years(
    fit: Solution, design: Design, frame: pd.DataFrame, case: Ints
) -> tuple[Prediction, Bools]:
    """Each outcome's mean over the contexts of each case, leaving out those with no estimate.
    Also returns whether there is an estimate, by context and state."""
    outcomes = design.outcomes
    usable = Prediction(fit, design, frame).usable_states
    members = table_of(np.ones(len(case)), case)
    # Where no context has an estimate, the mean of them all says why.
    counted = usable | (members @ usable == 0)[case]
    shares = (counted / (members @ counted)[case])[:, outcomes.state]
    rows = case[:, None] * shares.shape[1] + np.arange(shares.shape[1])
    weights = table_of(shares.ravel(), rows.ravel())
    return Prediction(fit, design, frame, weights), usable


class PredictionGrid:
    """One rate under some weighted models, at each row of a grid of covariate values."""

    def __init__(self, models: Weighted, designs: Sequence[Design], grid: pd.DataFrame) -> None:
        cases, setting, rate = Cases(designs), designs[0].setting, designs[0].rate
        frame = cases.frame
        if rate.at_sighting and "time" in frame:
            frame = frame[~frame["time"].isin(setting.unsampled_times)]
        last_ages: dict[float, float] = {}
        if "age" in frame:
            frame, last_ages = _by_class_of_age(frame, designs)
        combination, context = np.divmod(np.arange(len(grid) * len(frame)), len(frame))
        frame = frame.iloc[context].reset_index(drop=True)
        kept = [
            name
            for name in (*cases.groups, *cases.hidden, "occasion", "cohort", "age")
            if name in frame
        ]
        keys = [*(frame[name].to_numpy() for name in kept), combination]
        case, firsts = distinct(keys, len(frame))
        labels, shown, self._rows = cases.labels(frame.iloc[firsts][kept])

        self._weights, self._predictions = [weight for _, weight in models], []
        self.profiles_due, outside = 0, np.zeros(len(grid), dtype=bool)
        for (fit, _), design in zip(models, designs, strict=True):
            given = _columns(design, grid)
            held = usual_values(design) | {name: at[combination] for name, at in given.items()}
            prediction = over_years(fit, design, frame.assign(**held), case)[0]
            self._predictions.append(prediction)
            # Without the covariate, every row of the grid has the same profiles.
            profiles = prediction.profiled[self._rows].sum()
            self.profiles_due += profiles if given else profiles // len(grid)
            if design.size:
                for name, at in given.items():
                    least, most = design.range_of(name)
                    outside |= (at < least) | (at > most)
        chosen = combination[firsts][shown]
        values = grid.rename(columns={name: f"{name}_value" for name in _TAKEN}).iloc[chosen]
        self._labels = values.reset_index(drop=True).join(labels.drop(columns="time"))
        if any(first != last for first, last in last_ages.items()):
            lasts = [plain_number(last_ages[age]) for age in labels["age"]]
            place = self._labels.columns.tolist().index("age") + 1
            self._labels.insert(place, "last_age", pd.Series(lasts, dtype=object))
        self._outside = outside[chosen]

    def table(self) -> pd.DataFrame:
        tables = [estimates(prediction, self._rows) for prediction in self._predictions]
        return self._labels.join(average(tables, self._weights)).assign(extrapolated=self._outside)


def _by_class_of_age(
    frame: pd.DataFrame, designs: Sequence[Design]
) -> tuple[pd.DataFrame, dict[float, float]]:
    """Some contexts with one age for each run of ages that no design tells apart, and the last age
    of each run by its first. Every class gets all the years, so that their means compare."""
    others = frame.drop(columns="age").assign(age=0.0).drop_duplicates()
    last_ages: dict[float, float] = {}
    before: list[Any] = []
    for age in np.unique(frame["age"]).tolist():
        links = [design.link_at(others.assign(age=age)) for design in designs]
        rows = [part for link, known in links for part in (link.matrix, known)]
        if not (before and all(map(np.allclose, rows, before))):
            first = age
        last_ages[first], before = age, rows
    if "cohort" in frame:  # A cohort has each age in one year only.
        firsts = np.array(list(last_ages))
        pooled = firsts[np.searchsorted(firsts, frame["age"], side="right") - 1]
        return frame.assign(age=pooled).drop_duplicates(), last_ages
    return pd.concat([others.assign(age=first) for first in last_ages]), last_ages


def responses(models: Weighted, values: Mapping[str, Any], *, flat: bool) -> list[PredictionGrid]:
    """Each rate's response to some covariates. `flat` keeps the rates that use none of them."""
    every = [list(fit.model.designs.values()) for fit, _ in models]
    grid = _grid(every[0][0].setting, [design for of_fit in every for design in of_fit], values)
    return [
        PredictionGrid(models, designs, grid)
        for designs in zip(*every, strict=True)
        if shown_outcomes(designs[0]).any() and (flat or any(_columns(d, grid) for d in designs))
    ]


def predict(models: Weighted, values: Mapping[str, Any]) -> pd.DataFrame:
    """The models' weighted rates at every combination of some covariates' values."""
    tables = [response.table() for response in responses(models, values, flat=True)]
    table = pd.concat(tables, ignore_index=True)
    if "last_age" in table:  # Rates without classes of age have none.
        table["last_age"] = table["last_age"].where(table["last_age"].notna(), table["age"])
    return table


def fitted_ranges(models: Weighted) -> dict[str, tuple[float, float]]:
    """For each covariate that the models treat as a number, the range that all of them saw."""
    ranges: dict[str, list[tuple[float, float]]] = {}
    for design in (design for fit, _ in models for design in fit.model.designs.values()):
        formula = design.formula
        names = {lag.column: lag.name for lag in sorted(formula.lags)}
        for column, name in (names | {name: name for name in Cases.of(design).means}).items():
            if column not in formula.classes and design.size:
                ranges.setdefault(name, []).append(design.range_of(column))
    return {name: (max(ends)[0], min(most for _, most in ends)) for name, ends in ranges.items()}


def _columns(design: Design, grid: pd.DataFrame) -> dict[str, Floats]:
    """The values of a design's covariates. One given for a covariate also holds for its lags."""
    sources = {name: name for name in design.needs.traits(design.setting)}
    sources |= {
        lag.column: lag.column if lag.column in grid else lag.name for lag in design.formula.lags
    }
    return {column: grid[name].to_numpy() for column, name in sources.items() if name in grid}


def _grid(setting: ModelData, designs: Sequence[Design], values: Mapping[str, Any]) -> pd.DataFrame:
    classes = {name for design in designs for name in design.formula.classes}
    known = [*setting.series, *(lag.column for design in designs for lag in design.formula.lags)]
    for name, trait in setting.traits.items():
        if not (trait.is_group or trait.fault or name in classes):
            known.append(name)
    lists = []
    for name, given in values.items():
        if name not in known:
            advice = choices(name, dict.fromkeys(known)) if known else "These data have none."
            raise InputError(
                f'Cannot predict over "{name}", which is no numeric covariate. Groups, ages and '
                f"cohorts get rows of their own. {advice}"
            )
        try:
            numbers = np.array(given, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            numbers = np.zeros(0)
        if numbers.ndim > 1 or not numbers.size or not np.isfinite(numbers).all():
            raise InputError(f"Cannot predict at {name} = {given!r}. Give one or more numbers.")
        if numbers.min() < 0 and name.removeprefix("lag(").split(",")[0].rstrip(")") == "rain":
            raise InputError(f"Cannot predict at {name} = {numbers.min():g}. Give 0 mm or more.")
        lists.append(numbers)
    if (total := math.prod(map(len, lists))) > MOST_COMBINATIONS:
        raise InputError(
            f"The values to predict at make {total:,.0f} combinations, and the limit is "
            f"{MOST_COMBINATIONS:,}. Give fewer."
        )
    return pd.DataFrame(list(product(*lists)), columns=pd.Index(list(values)))
