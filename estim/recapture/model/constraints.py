"""The outcomes of a rate that are not free: those that the user fixes, those that the sampling
rules out, and those that are then all that is left."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from estim.arrays import Bools, Floats
from estim.data.histories import Histories
from estim.inference.inputs import exact
from estim.messages import InputError, check_keys, choices, listed, one_of, plain_number
from estim.recapture.model.rates import RATES, Rate
from estim.recapture.model.records import Records
from estim.vital_rates import SUM_TOLERANCE

_NARROWING = ("state", "to", "time", "group")


@dataclass(frozen=True)
class Fixed:
    """One checked rule. `state` and `to` are positions; `group` is (variable, level)."""

    place: str
    rate: Rate
    value: float
    state: int | None
    to: int | None
    time: float | None
    group: tuple[str, str] | None


def read_fixed(
    rows: Iterable[Mapping[str, Any]], records: Records, times_of: Callable[[Rate], Floats]
) -> tuple[Fixed, ...]:
    """Check the rows of `fixed`. `times_of` gives the times that label a rate. A row with lists
    gives a rule for each combination of their items."""
    rules = []
    for number, row in enumerate(rows, 1):
        place = f"fixed[{number}]"
        check_keys(row, ("rate", "value", *_NARROWING), place)
        lists = {key: list(row[key]) for key in _NARROWING if is_list_like(row.get(key))}
        if empty := [key for key, items in lists.items() if not items]:
            raise InputError(f"{place}: {empty[0]} is an empty list. Fill it, or remove it.")
        for items in product(*lists.values()):
            single = {**row, **dict(zip(lists, items, strict=True))}
            rules.append(_read_rule(single, place, records, times_of))
    return tuple(rules)


def _read_rule(
    row: Mapping[str, Any], place: str, records: Records, times_of: Callable[[Rate], Floats]
) -> Fixed:
    rate = RATES[one_of(row.get("rate"), f"{place}: rate", RATES)]
    # An assignment that is not estimated gets a more precise refusal from `_find_outcome`.
    if rate.name != "assignment" and (refusal := rate.why_not(records)):
        raise InputError(f"{place}: {refusal}")
    if rate.outcome_variable == "class":
        raise InputError(f"{place}: the shares of the classes cannot be fixed. Remove the row.")
    state = to = time = group = None
    if row.get("state") is not None:
        state = records.cycle.index(row["state"], place)
    if (row.get("to") is None) == rate.has_moves:
        raise InputError(f'{place}: give "to" for a transition or assignment, and no other rate.')
    if rate.has_moves:
        to = _find_outcome(row, state, place, records)
    if rate.zero_in and state is not None and rate.zero_in(records)[state] and row.get("value"):
        why = "is unobservable" if rate.detection else "is entered only by birth"
        raise InputError(f"{place}: this state {why}, so its {rate} is 0. Remove it.")
    if (given := row.get("time")) is not None:
        times = [plain_number(each) for each in np.unique(times_of(rate))]
        if not isinstance(given, Real) or given not in times:
            raise InputError(
                f"{place}: {rate} has no time {given!r}. Choose from: {listed(times, 20)}."
            )
        time = float(given)
    if row.get("group") is not None:
        group = _find_group(str(row["group"]), place, records.histories)
    value = exact(row.get("value"), f"{place}: value", "probability")
    return Fixed(place, rate, value, state, to, time, group)


def _find_outcome(row: Mapping[str, Any], state: int | None, place: str, records: Records) -> int:
    origins = slice(None) if state is None else state
    if row["rate"] == "transition":
        to = records.cycle.index(row["to"], place)
        if not records.cycle.allowed()[origins, to].any():
            raise InputError(
                f"{place}: the life cycle has no such move. Add it, or remove this row."
            )
        return to
    codes = {
        code: to
        for to, code in enumerate(records.outcomes)
        if records.estimated[to] and records.weights[to, origins].any()
    }
    if str(row["to"]) not in codes:
        advice = choices(row["to"], codes) if codes else "List its states in uncertain."
        raise InputError(f'{place}: no assignment to "{row["to"]}" is estimated there. {advice}')
    return codes[str(row["to"])]


def _find_group(level: str, place: str, histories: Histories) -> tuple[str, str]:
    groups = histories.groups
    owners = [name for name, levels in groups.items() if level in levels]
    if not owners:
        known = [level for levels in groups.values() for level in levels]
        advice = choices(level, known) if known else "The histories have no groups."
        raise InputError(f'{place}: there is no group "{level}". {advice}')
    if len(owners) > 1:
        raise InputError(
            f'{place}: "{level}" is a level of {listed(owners)}. Give the levels distinct names.'
        )
    return owners[0], level


def fixed_values(
    rules: Iterable[Fixed],
    records: Records,
    unsampled_times: Floats,
    rate: Rate,
    contexts: pd.DataFrame,
) -> tuple[Floats, Bools]:
    """As (contexts, outcomes): the fixed value or NaN, and whether it takes a design row."""
    outcomes = rate.outcomes(records)
    fixed = np.full((len(contexts), len(outcomes.state)), np.nan)
    for rule in rules:
        if rule.rate != rate:
            continue
        rows = np.ones(len(contexts), dtype=bool)
        if rule.time is not None:
            rows &= contexts["time"].to_numpy() == rule.time
        if rule.group:
            rows &= contexts[rule.group[0]].to_numpy() == rule.group[1]
        wanted = ~outcomes.reference if rule.to is None else outcomes.to == rule.to
        if rule.state is not None:
            wanted = wanted & (outcomes.state == rule.state)
        cells = np.ix_(rows, wanted)
        if (np.abs(fixed[cells] - rule.value) > 0).any():
            raise InputError(
                f"{rule.place}: an earlier row fixes the same {rate} at another value. "
                "Narrow the rows by state, time or group so that they do not overlap."
            )
        fixed[cells] = rule.value
    if rate.name == "transition" and records.cycle.first_ages and "age" in contexts:
        grows_out = records.cycle.stage_at(contexts["age"].to_numpy() + 1)[:, None] > outcomes.state
        stays = records.cycle.timed_stays
        fixed[:, stays] = ~grows_out[:, stays]
    if rate.zero_in:
        fixed[:, rate.zero_in(records)[outcomes.state] & ~outcomes.reference] = 0.0
    if rate.detection and "time" in contexts:
        missed = contexts["time"].isin(unsampled_times)
        fixed[np.ix_(missed.to_numpy(), ~outcomes.reference)] = 0.0

    def by_state(operation: np.ufunc, values: Any) -> Any:
        """For each outcome, the sum or the maximum over the outcomes of its state."""
        return operation.reduceat(values, outcomes.starts[:-1], axis=1)[:, outcomes.state]

    free = np.isnan(fixed)
    remainder = 1 - by_state(np.add, np.nan_to_num(fixed))
    free_count = by_state(np.add, free.astype(int))
    spent = np.abs(remainder) <= SUM_TOLERANCE
    if (wrong_sum := ~spent & ((remainder < 0) | (free_count == 0))).any():
        outcome, row = np.argwhere(wrong_sum.T)[0]
        raise InputError(
            f'The fixed {rate}s of state "{records.cycle.stages[outcomes.state[outcome]]}" sum to '
            f"{1 - remainder[row, outcome]:.6g}, but all must sum to 1. Correct the values."
        )
    # A free outcome is settled if nothing is left for it, or if it takes all that is left.
    settled = free & (spent | (free_count == 1))
    fixed[settled] = np.where(spent, 0.0, remainder)[settled]
    free &= ~settled
    # When the reference is fixed, the first free outcome stands in for it.
    width = free.shape[1]
    priority = np.where(outcomes.reference, width + 1, np.arange(width, 0, -1))
    priority = np.where(free, priority, 0)
    return fixed, free & (priority < by_state(np.maximum, priority))
