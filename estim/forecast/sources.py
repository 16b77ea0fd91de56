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

from estim.arrays import Bools, Floats, Ints
from estim.forecast.environment.conditions import Conditions, Weather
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
    lost."""

    cycle: LifeCycle
    by_rate: Mapping[str, RateSource]
    count: int = 1

    @classmethod
    def typed(cls, stack: RateStack) -> "RateSources":
        by_rate = {name: Typed(values) for name, values in stack.by_rate().items()}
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
            if not columns:
                continue
            declared = self._declared_columns(name)
            by_rate[name] = new = Replaced(source, columns, declared)
            if name == "transition":
                is_replaced = np.isin(declared, list(columns))
                by_rate[name] = _SummingToOne(new, self.cycle.move_table[:, 0], is_replaced)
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
        cycle, declared = self.cycle, self.cycle.declared
        if rate == "births":
            return np.arange(len(declared.births))
        if rate != "transition":
            return cycle.stage_of
        move_numbers = declared.allowed().cumsum().reshape(len(declared.stages), -1) - 1
        origins, destinations = cycle.stage_of[cycle.move_table.T]
        return move_numbers[origins, destinations]


class Typed:
    """Values that are the same in every year: one row if they are exact, or one for each draw."""

    def __init__(self, values: Floats) -> None:
        self._values = values

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        return (self._values if len(self._values) == 1 else self._values[draws])[:, None]


class Replaced:
    """A source in which some columns come from other sources.

    `others` has a source of one column for each declared column that is replaced. `declared` gives
    the declared column behind each column of `source`, which has copies if the cycle is expanded.
    """

    def __init__(
        self, source: RateSource, others: Mapping[int, RateSource], declared: Ints
    ) -> None:
        self._source, self._others, self._declared = source, others, declared

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        old = self._source.values(draws, conditions)
        new = {column: other.values(draws, conditions) for column, other in self._others.items()}
        steps = max(part.shape[1] for part in (old, *new.values()))
        values = np.array(np.broadcast_to(old, (len(draws), steps, old.shape[2])))
        for column, part in new.items():
            values[..., self._declared == column] = part
        return values


class _SummingToOne(NamedTuple):
    """Moves of which some were replaced. The others of their stage share what is left, in the
    proportions that they had. `origins` and `is_replaced` are by move."""

    source: Replaced
    origins: Ints
    is_replaced: Bools

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        moves = self.source.values(draws, conditions)
        for stage in np.unique(self.origins[self.is_replaced]):
            replaced = (self.origins == stage) & self.is_replaced
            rest = (self.origins == stage) & ~self.is_replaced
            taken = moves[..., replaced].sum(axis=-1, keepdims=True)
            shares = np.nan_to_num(moves[..., rest]) + 1e-300
            shares /= shares.sum(axis=-1, keepdims=True)
            moves[..., replaced] /= np.maximum(taken, 1)
            moves[..., rest] = (1 - taken).clip(min=0) * shares
        return moves


class Mixture:
    """Each draw comes from one of several sources: the one that `chosen` gives. The n-th draw that
    chooses a source is the n-th draw of that source."""

    def __init__(self, sources: Sequence[RateSource], chosen: Ints) -> None:
        self._sources, self._chosen = sources, chosen
        self._draw_in_source = np.zeros(len(chosen), dtype=np.int64)
        for number in range(len(sources)):
            self._draw_in_source[chosen == number] = np.arange((chosen == number).sum())

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        chosen = self._chosen[draws]
        order, parts = np.argsort(chosen, kind="stable"), []
        for runs in np.split(order, 1 + np.flatnonzero(np.diff(chosen[order]))):
            source, within = self._sources[chosen[runs[0]]], self._draw_in_source[draws[runs]]
            values = source.values(within, _of_runs(conditions, runs))
            if len(runs) == len(draws):
                return values
            parts.append((len(runs), values))
        # Like those of a fitted rate, the runs lie side by side in memory.
        shape = max(values.shape[1:] for _, values in parts)
        by_run = [
            np.broadcast_to(part, (count, *shape)).transpose(1, 2, 0) for count, part in parts
        ]
        joined = np.concatenate(by_run, axis=2, out=np.empty((*shape, len(draws))))
        if (np.diff(order) < 0).any():
            joined = joined.take(np.argsort(order), axis=2)
        return joined.transpose(2, 0, 1)


class Average:
    """Each draw is a weighted mean of several sources. `weights` are by draw and source."""

    def __init__(self, sources: Sequence[RateSource], weights: Floats) -> None:
        self._sources, self._weights = sources, weights

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        if len(self._sources) == 1:
            return self._sources[0].values(draws, conditions)
        # The runs lie side by side in memory. Sources of each shape are summed apart, so that those
        # which never change are spread over the steps only once.
        totals: dict[tuple[int, ...], Floats] = {}
        for source, weights in zip(self._sources, self._weights[draws].T, strict=True):
            if not (runs := np.flatnonzero(weights)).size:
                continue
            values = source.values(draws[runs], _of_runs(conditions, runs)).transpose(1, 2, 0)
            part, shape = np.multiply(values, weights[runs], order="C"), values.shape[:2]
            if len(runs) < len(draws):
                totals.setdefault(shape, np.zeros((*shape, len(draws))))[..., runs] += part
            else:
                totals[shape] = np.add(part, totals[shape], out=part) if shape in totals else part
        return reduce(np.add, totals.values()).transpose(2, 0, 1)


def _of_runs(conditions: Conditions, runs: Ints) -> Conditions:
    return conditions.take(runs) if isinstance(conditions, Weather) else conditions
