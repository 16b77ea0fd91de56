"""Population growth under constant rates: the labelled layer over the matrix module."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arguments import checked
from estim.arrays import Floats
from estim.display import Plotted, Shown, TableResult
from estim.forecast.environment.conditions import Conditions, MeanConditions
from estim.forecast.growth.analysis import (
    CellRow,
    cell_labels,
    figures_in_blocks,
    figures_of,
    possible_cells,
    rate_labels,
)
from estim.forecast.growth.life_table_response import Side, life_table_response
from estim.forecast.population import PopulationModel
from estim.forecast.simulator import Simulator
from estim.inference.estimates import Quantity, finite, long, quantity_table, wide
from estim.inference.parallel import local
from estim.matrix import lifetime, structure
from estim.matrix.growth import TIE, asymptotics
from estim.matrix.perturbation import rate_names
from estim.matrix.summing import Summing
from estim.messages import InputError, listed
from estim.notes import Caution, Note, Stages
from estim.recording import recorded
from estim.vital_rates import RateSeries

HEADLINES = ("lambda", "net_reproductive_rate", "generation_time", "damping_ratio")
BY_STAGE = ("stable_share", "reproductive_value", "life_expectancy")
_UNDEFINED = {
    "generation_time": "It needs a finite R0 above 0, and a λ that belongs to breeding stages.",
    "damping_ratio": "There is no second eigenvalue above 0, so no transient to damp.",
}


class ConstantRates(NamedTuple):
    """A `series` of one step, with the estimates in its first run and a draw in each other. Its
    `origin` says where the rates came from."""

    series: RateSeries
    origin: str
    notes: tuple[str, ...]

    @classmethod
    def under(
        cls,
        population: PopulationModel,
        conditions: Conditions,
        step: int,
        origin: str,
        notes: tuple[str, ...],
    ) -> "ConstantRates":
        """Those of one step of some conditions."""
        kept = slice(step, step + 1)
        series = population.series(None, conditions).steps(kept)
        if count := population.draws_under(conditions):
            draws = population.series(np.arange(count), conditions)
            series = series.then(draws.steps(kept))
        return cls(series, origin, notes)


def mean_rates(population: PopulationModel) -> ConstantRates:
    return ConstantRates.under(
        population, MeanConditions(), 0, population.provenance.origin, population.provenance.notes
    )


class Growth(Shown, Plotted):
    """Growth under constant rates. Estimates are the values at the point estimates of the rates;
    errors and intervals come from the draws, and are NaN if the rates are exact.
    `plot` takes the `kind`s "draws", "elasticities" and "life_cycle".

    Attributes
    ----------
    lambda_, net_reproductive_rate, generation_time, damping_ratio
        Each has `estimate`, `se`, `low`, `high`, and a `reason` where it is undefined.
    chance_of_decline
        The share of the draws with λ below 1.
    period
        1, unless the life cycle makes the stage structure repeat every so many steps.
    rates_used, time_unit
        Where the rates came from, and the length of one step.
    """

    drawn_by = "growth.constant"

    def __init__(self, simulator: Simulator, rates: ConstantRates) -> None:
        population = simulator.population
        self.rates_used, self.time_unit = rates.origin, population.time.unit
        self._lineage, self._series = population.provenance.lineage, rates.series
        self._point = rates.series.take(slice(1)).stack()
        self._cycle, self._stages = population.cycle, population.cycle.declared.stages
        self._long_run = asymptotics(self._point.projections())
        self._estimates, self._sample = figures_of(self._point), None
        if len(rates.series.survival) > 1:
            draws = rates.series.take(slice(1, None))
            self._sample = figures_in_blocks(draws, local(simulator.options.workers))
        # Reproductive value is 1 in the first stage that has any.
        self._unit_stage = int((self._estimates["reproductive_value"][0] > 0).argmax())
        for figures in filter(None, (self._estimates, self._sample)):
            unit = figures["reproductive_value"][:, [self._unit_stage]]
            figures["reproductive_value"] = figures["reproductive_value"] / np.where(
                unit > 0, unit, np.nan
            )
        self._draws = pd.DataFrame({name: self._of_draws(name) for name in HEADLINES}, dtype=float)
        self.lambda_, self.net_reproductive_rate, self.generation_time, self.damping_ratio = (
            self.quantity(name) for name in HEADLINES
        )
        pattern = structure.pattern_of(self._point.projections())
        classes = structure.classes(pattern)
        self._leading = [stages for stages in classes if self._long_run.leading[0, stages[0]]]
        periods = [structure.period(pattern[np.ix_(each, each)]) or 1 for each in self._leading]
        self.period = int(np.lcm.reduce(periods))
        own_notes = (*self._structure_notes(), *self._draw_notes())
        self.notes = (*rates.notes, *population.time.notes, *own_notes)

    def quantity(self, name: str, index: int | tuple[()] = ()) -> Quantity:
        """One of the figures, of one stage or rate if it has an `index`."""
        raw = self._estimates[name][0][index]
        draws = self._sample[name].T[index] if self._sample else None
        estimate, se, low, high = map(float, long(np.array(raw), draws).values())
        reason = None
        if np.isinf(raw):
            reason = "Some animals never die."
        elif np.isnan(raw):
            reason = _UNDEFINED.get(name, "The long-run structure depends on the starting stages.")
        elif np.isnan(se) and self._sample:
            reason = "In some draws animals never die, so there is no standard error."
        return Quantity(estimate, se, low, high, reason)

    @property
    def stages(self) -> pd.DataFrame:
        """By stage: its stable share, reproductive value and life expectancy, with intervals."""
        return self._tables["stages"].copy()

    @property
    def sensitivities(self) -> pd.DataFrame:
        """By vital rate: its `value`, and the sensitivity and elasticity of λ to it.

        The reference move takes up any change in another move. The `_fertility_held` columns
        leave out the effect of a rate on births paid on entering a stage.
        """
        return self._tables["sensitivities"].copy()

    @property
    def cells(self) -> pd.DataFrame:
        """By matrix cell, from `state` to `to`: its value, and λ's sensitivity and elasticity."""
        return self._cells.copy()

    @property
    def matrix(self) -> pd.DataFrame:
        """The projection matrix. Columns are the stages at t, and rows the stages at t + 1."""
        return self._square(self._point.projections())

    @property
    def fundamental_matrix(self) -> pd.DataFrame:
        """The steps that an animal now in a column's stage will spend in each row's stage."""
        return self._square(lifetime.fundamental_matrix(self._point.matrices()[0]))

    @property
    def draws(self) -> pd.DataFrame:
        """The draws of λ, R0, generation time and damping ratio. Empty unless rates were fitted."""
        return self._draws.copy()

    @property
    def chance_of_decline(self) -> float:
        """The share of the draws with λ below 1; NaN for exact rates."""
        return float((self._draws["lambda"] < 1).mean())

    def survivors_and_births(self) -> tuple[Floats, Floats]:
        fertility = self._square(self._point.matrices()[1]).to_numpy()
        return self.matrix.to_numpy() - fertility, fertility

    @checked
    def lambda_from(self, initial: Mapping[Any, float]) -> float:
        """The long-run growth rate of a population that starts with these animals by stage.

        It is below λ only in a reducible cycle, when the start cannot reach the leading stages.

        Examples
        --------
        >>> import estim
        >>> forecast = estim.project(estim.datasets.load("tinjil").rates, draws=100)
        >>> round(forecast.lambda_from({4: 10}), 3)
        1.178
        """
        if not all(n >= 0 for n in initial.values()) or not any(initial.values()):
            raise InputError("initial needs some animals, and no negative number. Correct it.")
        cycle = self._cycle
        named = [cycle.declared.index(stage, "initial") for stage, n in initial.items() if n > 0]
        present = np.isin(cycle.stage_of, named)
        return float(self._long_run.growth_from[0, present].max())

    def summary(self) -> pd.DataFrame:
        """λ, the net reproductive rate, generation time and damping ratio."""
        return quantity_table({name: self.quantity(name) for name in HEADLINES})

    @recorded
    def life_table_response(self, other: "Growth") -> TableResult:
        """Which vital rates explain the difference between the λ of `other` and this one.

        A rate's `contribution` is its difference times the sensitivity midway (Caswell 1989).

        Examples
        --------
        >>> import estim
        >>> rates = estim.datasets.load("tinjil").rates
        >>> free = estim.project(rates, draws=100)
        >>> hunted = estim.project(rates, hunting={2: 0.2}, draws=100)
        >>> round(free.life_table_response(hunted).table["contribution"].sum().item(), 2)
        -0.05
        """
        if not isinstance(other, Growth):
            raise InputError(f"Cannot compare with a {type(other).__name__}. Give a projection.")
        paired = bool(self._lineage) and self._lineage == other._lineage
        return life_table_response(self._side(), other._side(), paired)

    def change(self, growth: float | None = None) -> str:
        """As in "shrinks by 2.1% in a year", for λ or for another factor of growth."""
        percent = 100 * ((self.lambda_.estimate if growth is None else growth) - 1)
        if abs(percent) < 0.05:
            return "is steady"
        direction = "grows" if percent > 0 else "shrinks"
        return f"{direction} by {abs(percent):.1f}% in a {self.time_unit}"

    def headline(self) -> str:
        return f"λ = {self.lambda_} per {self.time_unit}. {self.rates_used}."

    def _of_draws(self, name: str) -> Floats:
        return self._sample[name] if self._sample else np.zeros(0)

    def _side(self) -> Side:
        growth = np.append(self._estimates["lambda"], self._of_draws("lambda"))
        return Side(self.rates_used, self._series, growth)

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        def columns(label: str, name: str) -> Mapping[str, Floats]:
            draws = self._sample[name] if self._sample else None
            return wide(label, self._estimates[name][0], draws)

        by_stage: dict[str, Any] = {"stage": self._stages}
        for name in BY_STAGE:
            by_stage |= columns(name, name)
        by_rate = dict(columns("value", "rate"))
        for name in ("sensitivity", "elasticity"):
            by_rate |= columns(name, name)
        for name in ("sensitivity_fertility_held", "elasticity_fertility_held"):
            by_rate[name] = finite(self._estimates[name][0])
        rates = rate_labels(rate_names(self._cycle.declared)).join(pd.DataFrame(by_rate))
        return {"stages": pd.DataFrame(by_stage), "sensitivities": rates}

    @cached_property
    def _cells(self) -> pd.DataFrame:
        """Worked out row by row, since all the cells of all the draws may not fit in memory."""
        possible, rows = possible_cells(self._cycle), []
        for row in range(len(self._stages)):
            point = CellRow.of(self._estimates, possible, row)
            draws = CellRow.of(self._sample, possible, row) if self._sample else (None, None)
            sensitivity = wide("sensitivity", point.sensitivity[0], draws[0])
            elasticity = wide("elasticity", point.elasticity[0], draws[1])
            rows.append(pd.DataFrame({**sensitivity, **elasticity}))
        table = cell_labels(self._stages).assign(value=self.matrix.to_numpy().ravel())
        return table.join(pd.concat(rows, ignore_index=True))

    def _square(self, matrices: Floats) -> pd.DataFrame:
        """A matrix of the estimates, by declared stage."""
        if self._cycle.is_expanded:
            matrices = Summing(self._point, self._long_run.stable).matrices(matrices)
        stages = pd.Index(self._stages)
        return pd.DataFrame(matrices[0], stages.rename("to"), stages.rename("from"), copy=True)

    def _structure_notes(self) -> Iterator[Note]:
        stages, leading = np.array(self._cycle.stages), self._leading[0]
        if self._long_run.growth[0] == 0:
            words = "No path of the life cycle returns to its start: the population dies out."
            yield Caution("no_loop", words)
            return
        if self.period > 1:
            words = (
                "The life cycle has period {period}: the stage structure keeps cycling. λ is the "
                "mean growth per step, and the stable shares are its eigenvector, not a limit."
            )
            yield Caution("periodic", words, period=self.period)
        if len(leading) < len(stages):
            yield self._reducible_note()
        if len(self._leading) > 1:
            words = "Separate parts of the life cycle share λ, so it has no sensitivities."
            yield Caution("shared_lambda", words)
        elif not self._point.matrices()[1][0][np.ix_(leading, leading)].any():
            words = (
                "λ is the survival of {stages}, which no births renew. The rest of the population "
                "shrinks faster than that."
            )
            yield Caution("lambda_is_survival", words, stages=Stages(stages[leading], "stage"))
        if self._unit_stage:
            words = 'The first stage has no reproductive value, so "{stage}" is given the value 1.'
            yield Note("unit_of_value", words, stage=self._stages[self._unit_stage])
        if (undying := np.isinf(self._estimates["life_expectancy"][0])).any():
            words = (
                "Some animals in {stages} never die at these rates, so life expectancy there is "
                "undefined and λ is optimistic."
            )
            named = Stages(np.array(self._stages)[undying], "stage")
            yield Caution("undying_stage", words, stages=named)

    def _reducible_note(self) -> Note:
        words = "The life cycle is reducible: some stages never lead back to the others."
        slower = []
        for stage, rate in zip(self._cycle.stages, self._long_run.growth_from[0], strict=True):
            if rate < (1 - TIE) * self._long_run.growth[0]:
                slower.append(f'only in "{stage}" changes by {rate:.4g}')
        if slower:
            words += " A population that starts {slower} a step, not by λ."
        return Note("reducible", words, slower=listed(slower, 4))

    def _draw_notes(self) -> Iterator[Note]:
        if self._sample is None:
            return
        words = (
            "The {figure} is undefined in {count:,} of {draws:,} draws, which its interval leaves "
            "out."
        )
        for name in (*HEADLINES[1:], *BY_STAGE, "sensitivity"):
            lost = np.isnan(self._sample[name]) & np.isfinite(self._estimates[name])
            if count := int(lost.reshape(len(lost), -1).any(axis=1).sum()):
                figure = name.replace("_", " ")
                yield Note("undefined_draws", words, figure=figure, count=count, draws=len(lost))
