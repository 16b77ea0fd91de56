"""What a run reports about one population: its tables, and its part of results.json."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from estim.forecast.forecast import Forecast
from estim.forecast.growth.ltre import LifeTableResponse
from estim.forecast.growth.mean import BY_STAGE, HEADLINES
from estim.forecast.growth.stochastic import STOCHASTIC
from estim.forecast.management.census import Census
from estim.forecast.management.hunting import UNDER_QUOTA, YIELDS
from estim.forecast.management.persistence import LIMITS, Persistence
from estim.forecast.management.quota import QUOTAS, Quota
from estim.forecast.management.risk import RISKS, Risk
from estim.life_history.delayed import DelayedRecruitment
from estim.matrix.growth import asymptotics
from estim.messages import Caution

_HEADED = {
    "persistence": "Persistence",
    "hunting": "Hunting",
    "quota": "Harvest",
    "risk": "Risk",
    "census": "Later census",
}
_QUANTITIES = {"persistence": LIMITS, "hunting": YIELDS + UNDER_QUOTA, "quota": QUOTAS}
_NO_DERIVATIVE = "λ is 0 or a repeated root, and has no derivative."


@dataclass(repr=False)
class Projection:
    """`parts` holds the results of the forecast's methods, by their names. `skipped` says why any
    that a run gives unasked is missing. `field_rates` are other populations to set beside it."""

    forecast: Forecast
    parts: dict[str, Any] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    field_rates: Mapping[str, DelayedRecruitment] = field(default_factory=dict)

    @property
    def notes(self) -> list[str]:
        """The notes of the forecast itself, and the cautions of its parts."""
        cautions = (note for note in self.part_notes if isinstance(note, Caution))
        return list(dict.fromkeys([*self.forecast.notes, *self.skipped, *cautions]))

    @property
    def part_notes(self) -> list[str]:
        parts = filter(None, [self.forecast.stochastic, *self.parts.values()])
        return [note for part in parts for note in part.notes]

    @property
    def managed(self) -> bool:
        return bool(self.parts.keys() & {*_QUANTITIES, "census"})

    def headlines(self) -> list[tuple[str, str]]:
        growth = self.forecast
        lines = [("Growth", f"λ = {growth.lambda_} per {growth.time_unit}. {growth.verdict()}")]
        if growth.stochastic:
            lines.append(("Varying years", growth.stochastic.headline()))
        return lines + [
            (own, self.parts[n].headline()) for n, own in _HEADED.items() if n in self.parts
        ]

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        growth = self.forecast
        tables = {
            "population": growth.summary(),
            "stages": growth.stages,
            "sensitivities": growth.sensitivities,
            "cell_sensitivities": growth.cells,
            "projection_matrix": growth.matrix.reset_index(names="to \\ from"),
            "fundamental_matrix": growth.fundamental_matrix.reset_index(names="in \\ from"),
        }
        if (varying := growth.stochastic) and varying.defined:
            tables["stochastic_sensitivities"] = varying.sensitivities
            tables["stochastic_cell_sensitivities"] = varying.cells
            tables |= {"stochastic_models": varying.by_model} if len(varying.by_model) else {}
        if "risk" in self.parts:
            tables["transient"] = self.parts["risk"].transient
        if self.field_rates:
            tables["field_populations"] = pd.DataFrame(
                {"population": name, **own.summary().set_index("quantity")["estimate"]}
                | {"lambda": asymptotics(own.stack.projections()).growth[0]}
                for name, own in self.field_rates.items()
            )
        for name, part in self.parts.items():
            tables[name] = part.table
            tables |= {f"{name}_summary": part.summary()} if name in _QUANTITIES else {}
        return tables

    def document(self) -> dict[str, Any]:
        growth = self.forecast
        document = {
            "rates_used": growth.rates_used,
            "time_unit": growth.time_unit,
            "draws": len(growth.draws),
            "uncertainty": growth.basis.options.uncertainty if len(growth.draws) else None,
            **{name: growth.quantity(name) for name in HEADLINES},
            "step_years": growth.basis.step_years,
            "intrinsic_rate": growth.intrinsic_rate,
            "chance_of_decline": growth.chance_of_decline,
            "period": growth.period,
            "stages": [
                {"stage": stage, "lambda_from_stage": growth.lambda_from({stage: 1})}
                | {name: growth.quantity(name, index) for name in BY_STAGE}
                for index, stage in enumerate(growth.matrix.columns)
            ],
            **self._derivatives(growth, _NO_DERIVATIVE),
            "matrix": growth.matrix.to_numpy().tolist(),
            "fundamental_matrix": growth.fundamental_matrix.to_numpy().tolist(),
        }
        if varying := growth.stochastic:
            document |= {name: getattr(varying, name) for name in STOCHASTIC}
            document["stochastic"] = {
                "monte_carlo_error": varying.monte_carlo_error,
                "heyde_cohen": varying.heyde_cohen,
                "tuljapurkar": varying.tuljapurkar,
                "draws": len(varying.draws),
                "models": varying.by_model,
                **self._derivatives(varying, varying.log_stochastic_lambda.reason),
                "notes": varying.notes,
            }
        if part := self.parts.get("persistence"):
            document |= {name: getattr(part, name) for name in (*LIMITS, "dynamics")}
        if part := self.parts.get("quota"):
            document |= {name: getattr(part, name) for name in QUOTAS[:2]}
        if self.field_rates:
            document["field_populations"] = self.tables["field_populations"]
        return document | {name: _part(name, part) for name, part in self.parts.items()}

    def _derivatives(self, result: Any, reason: str | None) -> dict[str, Any]:
        rows = {}
        for name in ("sensitivities", "cells"):
            table = getattr(result, name)
            if not len(self.forecast.draws):
                table = table.filter(regex=r"^(?!.*_(se|low|high)$)")
            rows[name] = explained(table, "sensitivity", reason)
        return rows


def explained(table: pd.DataFrame, key: str, reason: str | None) -> list[dict[Any, Any]]:
    """The rows of a table, with a reason in those whose `key` is undefined."""
    rows = table.to_dict("records")
    return [row | {"reason": reason} if math.isnan(row[key]) else row for row in rows]


def _part(key: str, part: Any) -> dict[str, Any]:
    extra: dict[str, Any] = {name: getattr(part, name) for name in _QUANTITIES.get(key, ())}
    if isinstance(part, Persistence):
        root = part.largest_root
        extra |= {"dynamics": part.dynamics, "chances": part.chances}
        extra |= {
            "largest_root": {"real": root.real, "imaginary": abs(root.imag)}
            if root == root
            else None
        }
    elif isinstance(part, Quota):
        extra |= part.outlook.settings() | {"risk": part.risk}
    elif isinstance(part, Census):
        extra = {"confusion": part.confusion.to_numpy().tolist()}
    elif isinstance(part, Risk):
        extra = part.outlook.settings() | {"transient": part.transient}
        extra |= {name: getattr(part, name) for name in (*RISKS, "inertia")}
    elif isinstance(part, LifeTableResponse):
        extra = {"difference": part.difference}
    return {"headline": part.headline(), **extra, "rows": part.table, "notes": part.notes}
