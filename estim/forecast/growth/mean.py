"""Population growth under constant rates: the labelled layer over the matrix module."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from estim.arguments import checked
from estim.arrays import Floats
from estim.display import Plotted, Shown, TableResult
from estim.forecast.growth.analysis import (
    Estimated,
    MatrixAnalysis,
    cell_labels,
    life_table_response,
    rate_labels,
)
from estim.inference.estimates import Quantity, quantity_table, with_intervals
from estim.matrix import structure
from estim.matrix.growth import TIE
from estim.messages import InputError, listed
from estim.notes import Caution
from estim.vital_rates import RateStack

HEADLINES = ("lambda", "net_reproductive_rate", "generation_time", "damping_ratio")
BY_STAGE = ("stable_share", "reproductive_value", "life_expectancy")


class Growth(Shown, Plotted):
    """Growth under constant rates. Estimates are the values at the point estimates of the rates;
    errors and intervals come from the draws, and are NaN for typed rates and given matrices.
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

    def __init__(
        self,
        point: RateStack,
        draws: RateStack | None,
        rates_used: str,
        time_unit: str,
        notes: tuple[str, ...],
        lineage: tuple[Any, ...] = (),
    ) -> None:
        self._lineage = lineage
        self.rates_used, self.time_unit = rates_used, time_unit
        self._cycle, self._stages = point.life_cycle, point.life_cycle.declared.stages
        self._point = MatrixAnalysis(point)
        sample = None if draws is None else MatrixAnalysis(draws)
        self._unit_stage = int((self._point.reproductive[0] > 0).argmax())
        for analysis in filter(None, (self._point, sample)):
            analysis.scale_reproductive_value(self._unit_stage)
        self._draws = pd.DataFrame({n: sample.values[n] if sample else [] for n in HEADLINES})
        growth = np.append(self._point.values["lambda"], self._draws["lambda"])
        self._rates = Estimated(point, draws, growth)
        self._columns = {
            name: with_intervals(values[0], sample.values[name] if sample else None)
            for name, values in self._point.values.items()
        }
        self.lambda_, self.net_reproductive_rate, self.generation_time, self.damping_ratio = (
            self.quantity(name) for name in HEADLINES
        )
        pattern, long_run = structure.pattern_of(self._point.matrices), self._point.long_run
        self._leading = [c for c in structure.classes(pattern) if long_run.leading[0, c[0]]]
        periods = [structure.period(pattern[np.ix_(c, c)]) or 1 for c in self._leading]
        self.period = int(np.lcm.reduce(periods))
        self.notes = (*notes, *self._structure_notes(), *self._draw_notes(sample))

    def quantity(self, name: str, index: int | tuple[()] = ()) -> Quantity:
        estimate, se, low, high = (float(column[index]) for column in self._columns[name].values())
        raw = self._point.values[name][0][index]
        reason = None
        if np.isinf(raw):
            reason = "Some animals never die."
        elif np.isnan(raw):
            reason = _UNDEFINED.get(name, "The long-run structure depends on the starting stages.")
        elif np.isnan(se) and len(self._draws):
            reason = "In some draws animals never die, so there is no standard error."
        return Quantity(estimate, se, low, high, reason)

    @property
    def stages(self) -> pd.DataFrame:
        """By stage: its stable share, reproductive value and life expectancy, with intervals."""
        return pd.DataFrame({"stage": self._stages} | self._wide({n: n for n in BY_STAGE}))

    @property
    def sensitivities(self) -> pd.DataFrame:
        """By vital rate: its `value`, and the sensitivity and elasticity of λ to it.

        The reference move takes up any change in another move. The `_fertility_held` columns
        leave out the effect of a rate on births paid on entering a stage.
        """
        held = ("sensitivity_fertility_held", "elasticity_fertility_held")
        names = {"value": "rate", "sensitivity": "sensitivity", "elasticity": "elasticity"}
        columns = self._wide(names) | {name: self._columns[name][""] for name in held}
        return pd.concat([rate_labels(self._point.rate_labels), pd.DataFrame(columns)], axis=1)

    @property
    def cells(self) -> pd.DataFrame:
        """By matrix cell, from `state` to `to`: its value, and λ's sensitivity and elasticity."""
        names = {name: f"cell_{name}" for name in ("sensitivity", "elasticity")}
        columns = {"value": self.matrix.to_numpy().ravel(), **self._wide(names)}
        return pd.concat([cell_labels(self._stages), pd.DataFrame(columns)], axis=1)

    @property
    def matrix(self) -> pd.DataFrame:
        """The projection matrix. Columns are the stages at t, and rows the stages at t + 1."""
        return self._square(self._point.matrices)

    @property
    def fundamental_matrix(self) -> pd.DataFrame:
        """The steps that an animal now in a column's stage will spend in each row's stage."""
        return self._square(self._point.visits)

    @property
    def draws(self) -> pd.DataFrame:
        """The draws of λ, R0, generation time and damping ratio. Empty unless rates were fitted."""
        return self._draws.copy()

    @property
    def chance_of_decline(self) -> float:
        """The share of the draws with λ below 1; NaN for exact rates."""
        return float((self._draws["lambda"] < 1).mean())

    def survivors_and_births(self) -> tuple[Floats, Floats]:
        fertility = self._point.by_declared_stage(self._point.fertility)[0]
        return self.matrix.to_numpy() - fertility, fertility

    @checked
    def lambda_from(self, initial: Mapping[Any, float]) -> float:
        """The long-run growth rate of a population that starts with these animals by stage.

        It is below λ only in a reducible cycle, when the start cannot reach the leading stages.
        """
        if not all(n >= 0 for n in initial.values()) or not any(initial.values()):
            raise InputError("initial needs some animals, and no negative number. Correct it.")
        cycle = self._cycle
        named = [cycle.declared.index(stage, "initial") for stage, n in initial.items() if n > 0]
        present = np.isin(cycle.stage_of, named)
        return float(self._point.long_run.growth_from[0, present].max())

    def summary(self) -> pd.DataFrame:
        """λ, the net reproductive rate, generation time and damping ratio."""
        return quantity_table({name: self.quantity(name) for name in HEADLINES})

    def life_table_response(self, other: "Growth") -> TableResult:
        """Which vital rates explain the difference between the λ of `other` and this one.

        A rate's `contribution` is its difference times the sensitivity midway (Caswell 1989).
        """
        if not isinstance(other, Growth):
            raise InputError(f"Cannot compare with a {type(other).__name__}. Give a projection.")
        paired = bool(self._lineage) and self._lineage == other._lineage
        names = (self.rates_used, other.rates_used)
        return life_table_response(self._rates, other._rates, paired, names)

    def change(self, growth: float | None = None) -> str:
        """As in "shrinks by 2.1% in a year", for λ or for another factor of growth."""
        percent = 100 * ((self.lambda_.estimate if growth is None else growth) - 1)
        if abs(percent) < 0.05:
            return "is steady"
        direction = "grows" if percent > 0 else "shrinks"
        return f"{direction} by {abs(percent):.1f}% in a {self.time_unit}"

    def headline(self) -> str:
        return f"λ = {self.lambda_} per {self.time_unit}. {self.rates_used}."

    def _wide(self, names: Mapping[str, str]) -> dict[str, Floats]:
        return {
            label + suffix: column
            for label, name in names.items()
            for suffix, column in self._columns[name].items()
        }

    def _square(self, matrices: Floats) -> pd.DataFrame:
        stages, values = pd.Index(self._stages), self._point.by_declared_stage(matrices)[0]
        return pd.DataFrame(values, stages.rename("to"), stages.rename("from"), copy=True)

    def _structure_notes(self) -> Iterator[str]:
        point, stages = self._point, np.array(self._cycle.stages)
        growth, leading = point.long_run.growth[0], self._leading[0]
        if growth == 0:
            yield Caution(
                "No path of the life cycle returns to its start: the population dies out."
            )
            return
        if self.period > 1:
            yield Caution(
                f"The life cycle has period {self.period}: the stage structure keeps cycling. λ is "
                "the mean growth per step, and the stable shares are its eigenvector, not a limit."
            )
        if len(leading) < len(stages):
            slower = [
                f'only in "{stage}" changes by {rate:.4g}'
                for stage, rate in zip(stages, point.long_run.growth_from[0], strict=True)
                if rate < (1 - TIE) * growth
            ]
            yield "The life cycle is reducible: some stages never lead back to the others." + (
                f" A population that starts {listed(slower, 4)} a step, not by λ." if slower else ""
            )
        if len(self._leading) > 1:
            yield Caution("Separate parts of the life cycle share λ, so it has no sensitivities.")
        elif not point.fertility[0][np.ix_(leading, leading)].any():
            yield Caution(
                f"λ is the survival of stage {listed(stages[leading])}, which no births renew. "
                "The rest of the population shrinks faster than that."
            )
        if self._unit_stage:
            yield (
                "The first stage has no reproductive value, so "
                f'"{self._stages[self._unit_stage]}" is given the value 1.'
            )
        if (undying := np.isinf(point.values["life_expectancy"][0])).any():
            yield Caution(
                f"Some animals in stage {listed(np.array(self._stages)[undying])} never die at "
                "these rates, so life expectancy there is undefined and λ is optimistic."
            )

    def _draw_notes(self, sample: MatrixAnalysis | None) -> Iterator[str]:
        if sample is None:
            return
        for name in (*HEADLINES[1:], *BY_STAGE, "sensitivity"):
            lost = np.isnan(sample.values[name]) & np.isfinite(self._point.values[name])
            if count := int(lost.reshape(len(lost), -1).any(axis=1).sum()):
                yield (
                    f"The {name.replace('_', ' ')} is undefined in {count:,} of {len(lost):,} "
                    "draws, which its interval leaves out."
                )


_UNDEFINED = {
    "generation_time": "It needs a finite R0 above 0, and a λ that belongs to breeding stages.",
    "damping_ratio": "There is no second eigenvalue above 0, so no transient to damp.",
}
