"""Sources of vital rates.

A source answers one question: its values, for these draws, under these conditions. Typed values,
normal draws, bootstraps and posteriors are all sources, and the forecast does not know which it
has.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np

from estim.arrays import Floats, Ints
from estim.forecast.environment.conditions import Conditions, Weather, shocks_of
from estim.lifecycle import LifeCycle
from estim.vital_rates import RateSeries, RateStack

# One rate: its name, and its column in the declared life cycle. That is the position of a stage, of
# a move in `move_table`, or of a birth.
RateKey = tuple[str, int]


class RateSource(Protocol):
    """The source of one vital rate. Point estimates are a source with one draw."""

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        """The rate by run, step and stage (or move, or birth), with a run for each of `draws`.
        An axis along which the rate does not change may have length 1."""


@dataclass(frozen=True)
class RateSources:
    """The source of each vital rate of a life cycle, by its name, with `count` joint draws. If the
    cycle is expanded, the births are still the declared ones. With `fidelity`, emigrants are
    lost. `retention` is that of marks, by draw and stage, if survival has been divided by it."""

    cycle: LifeCycle
    by_rate: Mapping[str, RateSource]
    count: int = 1
    retention: Floats | None = None

    @classmethod
    def typed(cls, stack: RateStack) -> "RateSources":
        rates = stack.by_rate()
        first_copies = np.unique(stack.life_cycle.birth_of, return_index=True)[1]
        rates["births"] = rates["births"][:, first_copies]
        by_rate = {name: Typed(values) for name, values in rates.items()}
        return cls(stack.life_cycle, by_rate, len(stack))

    @classmethod
    def fitted(
        cls, cycle: LifeCycle, fitted: Mapping[str, RateSource], count: int = 1
    ) -> "RateSources":
        """Fitted rates, beside the births that the life cycle declares."""
        births = Typed(np.array([[birth.daughters for birth in cycle.declared.births]]))
        return cls(cycle, {"births": births, **fitted}, count)

    def with_source(self, rate: str, source: RateSource) -> "RateSources":
        return replace(self, by_rate={**self.by_rate, rate: source})

    def replaced(self, others: Mapping[RateKey, RateSource]) -> "RateSources":
        """These sources with some single rates from `others`, which have one column each."""
        by_rate = dict(self.by_rate)
        for name, source in self.by_rate.items():
            columns = {column: other for (rate, column), other in others.items() if rate == name}
            if columns:
                origins = self.cycle.move_table[:, 0] if name == "transition" else None
                by_rate[name] = _Replaced(source, columns, self._declared_columns(name), origins)
        return replace(self, by_rate=by_rate)

    def series(self, draws: Ints, conditions: Conditions) -> RateSeries:
        """Every rate through time, with a run for each of `draws`."""
        rates = {name: source.values(draws, conditions) for name, source in self.by_rate.items()}
        if self.cycle.is_expanded:
            rates["births"] = rates["births"][..., self.cycle.birth_of] * self.cycle.birth_weights
        if self.cycle.share_of is not None:
            rates["births"] = rates["births"] * rates.pop("class_share")[..., self.cycle.share_of]
        if "fidelity" in rates:
            rates["survival"] = rates["survival"] * rates.pop("fidelity")
        for name, values in rates.items():
            shape = (len(draws), conditions.steps, values.shape[2])
            rates[name] = values if values.shape == shape else np.broadcast_to(values, shape)
        return RateSeries(self.cycle, rates["survival"], rates["transition"], rates["births"])

    def _declared_columns(self, rate: str) -> Ints:
        """For each column of a rate's source, its column in the declared life cycle."""
        if rate == "births":
            return np.arange(len(self.cycle.declared.births))
        return self.cycle.move_of if rate == "transition" else self.cycle.stage_of


def series_of(
    estimates: RateSources, drawn: RateSources | None, draws: Ints | None, conditions: Conditions
) -> RateSeries:
    """There is a run for each of the `draws`. Numbers beyond the last draw go round again, and
    exact rates are their own draws. For None, the estimates meet each run of the conditions."""
    if draws is None:
        shocks = shocks_of(conditions)
        return estimates.series(np.zeros(shocks.runs if shocks else 1, dtype=np.int64), conditions)
    sources = drawn or estimates
    return sources.series(draws % sources.count, conditions)


class Typed(NamedTuple):
    """Values that are the same in every year: one row if they are exact, or one for each draw."""

    rows: Floats

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        return (self.rows if len(self.rows) == 1 else self.rows[draws])[:, None]


class _Replaced(NamedTuple):
    """A source in which some columns come from other sources.

    `others` has a source of one column for each declared column that is replaced. `declared` gives
    the declared column behind each column of `source`, which has copies if the cycle is expanded.
    For moves, `origins` gives the stage that each column leaves. The other moves of that stage then
    share what is left, in the proportions that they had.
    """

    source: RateSource
    others: Mapping[int, RateSource]
    declared: Ints
    origins: Ints | None

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        old = self.source.values(draws, conditions)
        new = {column: other.values(draws, conditions) for column, other in self.others.items()}
        steps = max(part.shape[1] for part in (old, *new.values()))
        values = np.array(np.broadcast_to(old, (len(draws), steps, old.shape[2])))
        for column, part in new.items():
            values[..., self.declared == column] = part
        if self.origins is None:
            return values
        is_replaced = np.isin(self.declared, list(self.others))
        for stage in np.unique(self.origins[is_replaced]):
            replaced = (self.origins == stage) & is_replaced
            rest = (self.origins == stage) & ~is_replaced
            taken = values[..., replaced].sum(axis=-1, keepdims=True)
            shares = np.nan_to_num(values[..., rest]) + 1e-300
            shares /= shares.sum(axis=-1, keepdims=True)
            values[..., replaced] /= np.maximum(taken, 1)
            values[..., rest] = (1 - taken).clip(min=0) * shares
        return values


class Mixture:
    """Each draw comes from one of several sources: the one that `chosen` gives. The n-th draw that
    chooses a source is the n-th draw of that source."""

    def __init__(self, sources: Sequence[RateSource], chosen: Ints) -> None:
        self._sources, self._chosen = sources, chosen
        self._draw_in_source = np.zeros(len(chosen), dtype=np.int64)
        for number in range(len(sources)):
            self._draw_in_source[chosen == number] = np.arange((chosen == number).sum())

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        chosen, parts = self._chosen[draws], []
        for number in np.unique(chosen):
            runs = np.flatnonzero(chosen == number)
            within = self._draw_in_source[draws[runs]]
            parts.append((runs, self._sources[number].values(within, _of_runs(conditions, runs))))
        if len(parts) == 1:
            return parts[0][1]
        values = _runs_last(len(draws), max(part.shape[1:] for _, part in parts))
        for runs, part in parts:
            values[_as_slice(runs)] = part
        return values


class Average(NamedTuple):
    """Each draw is a weighted mean of several sources. `weights` are by draw and source."""

    sources: Sequence[RateSource]
    weights: Floats

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        if len(self.sources) == 1:
            return self.sources[0].values(draws, conditions)
        # Sources of each shape are summed apart, so that constant ones meet the steps only once.
        totals: dict[tuple[int, ...], Floats] = {}
        for source, weights in zip(self.sources, self.weights[draws].T, strict=True):
            if not (runs := np.flatnonzero(weights)).size:
                continue
            values = source.values(draws[runs], _of_runs(conditions, runs))
            if (shape := values.shape[1:]) not in totals:
                totals[shape] = _runs_last(len(draws), shape)
            totals[shape][_as_slice(runs)] += weights[runs, None, None] * values
        return reduce(np.add, totals.values())


def _runs_last(runs: int, shape: tuple[int, ...]) -> Floats:
    """Zeros by run, step and column. As in a fitted rate, the runs lie side by side in memory."""
    return np.zeros((*shape, runs)).transpose(2, 0, 1)


def _as_slice(runs: Ints) -> Ints | slice:
    """Rising run numbers as a slice if they have no gap, since NumPy copies that much faster."""
    return slice(runs[0], runs[-1] + 1) if runs[-1] - runs[0] < len(runs) else runs


def _of_runs(conditions: Conditions, runs: Ints) -> Conditions:
    return conditions.take(runs) if isinstance(conditions, Weather) else conditions
