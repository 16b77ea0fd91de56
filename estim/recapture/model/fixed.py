"""Rates that the user fixes instead of estimating."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from estim.data.histories import Histories
from estim.inference.inputs import exact
from estim.messages import InputError, check_keys, choices, listed, one_of
from estim.recapture.model.rates import RATES, Rate
from estim.recapture.model.records import Records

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
        for number, row in enumerate([rows] if isinstance(rows, Mapping) else rows, 1)
    )


def _read_rule(row: Mapping[str, Any], place: str, records: Records, histories: Histories) -> Fixed:
    check_keys(row, _KEYS, place)
    rate = RATES[one_of(row.get("rate"), f"{place}: rate", RATES)]
    state = None if row.get("state") is None else records.cycle.index(row["state"], place)
    if (row.get("to") is None) == rate.has_moves:
        raise InputError(f'{place}: give "to" for a transition or assignment, and no other rate.')
    to = None if row.get("to") is None else _find_outcome(row, state, place, records)
    if rate.detection and state is not None and records.unobservable[state] and row.get("value"):
        raise InputError(f"{place}: this state is unobservable, so its {rate} is 0. Remove it.")
    time = row.get("time")
    times = [histories.time(t + (rate.at_sighting)) for t in range(histories.occasions - 1)]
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
