"""The outcomes of a rate that are not free: those that the user fixes, those that the sampling
rules out, and those that are then all that is left."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats
from estim.data.histories import Histories
from estim.inference.inputs import exact
from estim.messages import InputError, check_keys, choices, listed, one_of
from estim.recapture.model.rates import RATES, Rate
from estim.recapture.model.records import Records
from estim.vital_rates import SUM_TOLERANCE

if TYPE_CHECKING:
    from estim.recapture.model.model_data import ModelData

_KEYS = ("rate", "value", "state", "to", "time", "group")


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
    rows: Iterable[Mapping[str, Any]], records: Records, histories: Histories
) -> tuple[Fixed, ...]:
    return tuple(
        _read_rule(row, f"fixed[{number}]", records, histories)
        for number, row in enumerate(rows, 1)
    )


def _read_rule(row: Mapping[str, Any], place: str, records: Records, histories: Histories) -> Fixed:
    check_keys(row, _KEYS, place)
    rate = RATES[one_of(row.get("rate"), f"{place}: rate", RATES)]
    if rate.refusal and rate.name != "assignment" and (refusal := rate.refusal(records)):
        raise InputError(f"{place}: {refusal}")
    if rate.outcome_variable == "class":
        raise InputError(f"{place}: the shares of the classes cannot be fixed. Remove the row.")
    state = None if row.get("state") is None else records.cycle.index(row["state"], place)
    if (row.get("to") is None) == rate.has_moves:
        raise InputError(f'{place}: give "to" for a transition or assignment, and no other rate.')
    to = None if row.get("to") is None else _find_outcome(row, state, place, records)
    if rate.zero_in and state is not None and rate.zero_in(records)[state] and row.get("value"):
        why = "is unobservable" if rate.detection else "is entered only by birth"
        raise InputError(f"{place}: this state {why}, so its {rate} is 0. Remove it.")
    time = row.get("time")
    times = [histories.time(t + rate.at_sighting) for t in range(histories.occasions - 1)]
    if histories.about.has_sessions and rate.at_sighting:
        times.insert(0, histories.time(0))
    if time is not None and (not isinstance(time, Real) or time not in times):
        raise InputError(f"{place}: {rate} has no time {time!r}. Choose from: {listed(times, 20)}.")
    group = None if row.get("group") is None else _find_group(str(row["group"]), place, histories)
    value = exact(row.get("value"), f"{place}: value", "probability")
    return Fixed(place, rate, value, state, to, None if time is None else float(time), group)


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


def fixed_values(setting: "ModelData", rate: Rate, contexts: pd.DataFrame) -> tuple[Floats, Bools]:
    """By context and outcome: the fixed value or NaN, and whether it takes a design row."""
    outcomes = setting.outcomes(rate)
    fixed = np.full((len(contexts), len(outcomes.state)), np.nan)
    for rule in (rule for rule in setting.fixed if rule.rate == rate):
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
    if rate.zero_in:
        fixed[:, rate.zero_in(setting.records)[outcomes.state] & ~outcomes.reference] = 0.0
    if rate.detection and "time" in contexts:
        missed = contexts["time"].isin(setting.unsampled_times)
        fixed[np.ix_(missed.to_numpy(), ~outcomes.reference)] = 0.0

    def by_state(operation: np.ufunc, values: Any) -> Any:
        return operation.reduceat(values, outcomes.starts[:-1], axis=1)[:, outcomes.state]

    free = np.isnan(fixed)
    remainder = 1 - by_state(np.add, np.nan_to_num(fixed))
    free_count = by_state(np.add, 1 * free)
    spent = np.abs(remainder) <= SUM_TOLERANCE
    if (wrong_sum := ~spent & ((remainder < 0) | (free_count == 0))).any():
        outcome, row = np.argwhere(wrong_sum.T)[0]
        raise InputError(
            f'The fixed {rate}s of state "{setting.cycle.stages[outcomes.state[outcome]]}" sum to '
            f"{1 - remainder[row, outcome]:.6g}, but all must sum to 1. Correct the values."
        )
    settled = free & (spent | (free_count == 1))
    fixed[settled] = np.where(spent, 0.0, remainder)[settled]
    free &= ~settled
    # When the reference is fixed, the first free outcome stands in for it.
    rank = free * np.where(outcomes.reference, free.shape[1] + 1, np.arange(free.shape[1], 0, -1))
    return fixed, free & (rank < by_state(np.maximum, rank))
