"""What a run reports about one population: its tables, and its part of results.json."""

import cmath
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from estim.forecast.forecast import Forecast
from estim.forecast.growth.life_table_response import LifeTableResponse
from estim.forecast.growth.mean import BY_STAGE, HEADLINES, Growth
from estim.forecast.growth.stochastic import STOCHASTIC, StochasticGrowth
from estim.forecast.management.hunting import UNDER_QUOTA, YIELDS
from estim.forecast.management.persistence import LIMITS, Persistence
from estim.forecast.management.quota import QUOTAS, Quota
from estim.forecast.management.risk import RISKS, Risk
from estim.forecast.management.scenarios import Census
from estim.jsonable import records
from estim.life_history.delayed import DelayedRecruitment
from estim.matrix.growth import growth_rates
from estim.notes import Caution

_PARTS = (
    *("persistence", "hunting", "quota", "census", "risk", "scenarios", "response", "by_year"),
    *("life_table_response", "variance_response", "variance_split", "study_plans"),
)
_HEADLINE_LABELS = {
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
    """A forecast, with the analyses that a run made of it.

    `parts` holds the results of the forecast's methods, by their names. `skipped` says why a
    default part is missing. `field_rates` are other populations to compare with this one.
    """

    forecast: Forecast
    parts: dict[str, Any] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    field_rates: Mapping[str, DelayedRecruitment] = field(default_factory=dict)

    def add(self, parts: Mapping[str, Any], skipped: Iterable[str]) -> None:
        """The parts are kept in the order of the report, whichever was found first."""
        every = self.parts | dict(parts)
        self.parts = {name: every[name] for name in sorted(every, key=_PARTS.index)}
        self.skipped += skipped

    @property
    def notes(self) -> list[str]:
        """The notes of the forecast itself, and the cautions of its parts."""
        parts = filter(None, [self.forecast.stochastic, *self.parts.values()])
        cautions = [note for part in parts for note in part.notes if isinstance(note, Caution)]
        return list(dict.fromkeys([*self.forecast.notes, *self.skipped, *cautions]))

    @property
    def managed(self) -> bool:
        return bool(self.parts.keys() & {*_QUANTITIES, "census"})

    @property
    def is_hunted(self) -> bool:
        """Whether the study has any hunting or harvest."""
        return "quota" in self.parts or self.forecast.population.is_hunted

    @property
    def growth_line(self) -> str:
        return f"λ = {self.forecast.lambda_} per {self.forecast.time_unit}"

    def headlines(self) -> list[tuple[str, str]]:
        growth = self.forecast
        lines = [("Growing?", growth.verdict()), ("Growth", self.growth_line)]
        if growth.stochastic:
            lines.append(("Varying years", growth.stochastic.headline()))
        for name, label in _HEADLINE_LABELS.items():
            if name in self.parts and (name != "hunting" or self.is_hunted):
                lines.append((label, self.parts[name].headline()))
        return lines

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
        if (stochastic := growth.stochastic) and stochastic.defined:
            tables["stochastic_sensitivities"] = stochastic.sensitivities
            tables["stochastic_cell_sensitivities"] = stochastic.cells
            if len(stochastic.by_model):
                tables["stochastic_models"] = stochastic.by_model
        if growth.population.typed_rates:
            tables["rate_sources"] = growth.sources
        if len(growth.year_effects):
            tables["forecast_year_effects"] = growth.year_effects
        if "risk" in self.parts:
            tables["transient"] = self.parts["risk"].transient
        if self.field_rates:
            tables["field_populations"] = pd.DataFrame(
                {"population": name, **rates.summary().set_index("quantity")["estimate"]}
                | {"lambda": growth_rates(rates.stack.projections())[0]}
                for name, rates in self.field_rates.items()
            )
        for name, part in self.parts.items():
            tables[name] = part.table
            if name in _QUANTITIES:
                tables[f"{name}_summary"] = part.summary()
        return tables

    def document(self) -> dict[str, Any]:
        growth = self.forecast
        document = {
            **attributes(growth, ("rates_used", "time_unit")),
            "draws": len(growth.draws),
            "uncertainty": growth.population.uncertainty if len(growth.draws) else None,
            **{name: growth.quantity(name) for name in HEADLINES},
            "step_years": growth.population.step_years,
            **attributes(growth, ("intrinsic_rate", "chance_of_decline", "period")),
            "stages": [
                {"stage": stage, "lambda_from_stage": growth.lambda_from({stage: 1})}
                | {name: growth.quantity(name, index) for name in BY_STAGE}
                for index, stage in enumerate(growth.matrix.columns)
            ],
            **self._derivatives(growth, _NO_DERIVATIVE),
            "matrix": growth.matrix.to_numpy().tolist(),
            "fundamental_matrix": growth.fundamental_matrix.to_numpy().tolist(),
        }
        if growth.population.typed_rates:
            document["sources"] = growth.sources
        if growth.population.members:
            document |= attributes(growth, ("year_effects", "lambda_in_study_years"))
        if stochastic := growth.stochastic:
            document |= attributes(stochastic, STOCHASTIC)
            document["stochastic"] = {
                **attributes(
                    stochastic,
                    ("monte_carlo_error", "heyde_cohen", "tuljapurkar", "chance_of_decline"),
                ),
                "draws": len(stochastic.draws),
                "models": stochastic.by_model,
                **self._derivatives(stochastic, stochastic.log_stochastic_lambda.reason),
                "notes": stochastic.notes,
            }
        if part := self.parts.get("persistence"):
            document |= attributes(part, (*LIMITS, "dynamics"))
        if part := self.parts.get("quota"):
            document |= attributes(part, ("sustainable_harvest", "safe_quota"))
        if self.field_rates:
            document["field_populations"] = self.tables["field_populations"]
        return document | {name: _part(name, part) for name, part in self.parts.items()}

    def _derivatives(self, growth: Growth | StochasticGrowth, reason: str | None) -> dict[str, Any]:
        tables = {"sensitivities": growth.sensitivities, "cells": growth.cells}
        if not len(self.forecast.draws):
            no_errors = r"^(?!.*_(se|low|high)$)"
            tables = {name: table.filter(regex=no_errors) for name, table in tables.items()}
        return {name: explained(table, "sensitivity", reason) for name, table in tables.items()}


def attributes(result: object, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names}


def explained(table: pd.DataFrame, key: str, reason: str | None) -> list[dict[Any, Any]]:
    """The rows of a table, with a reason in those whose `key` is undefined."""
    rows = records(table)
    return [row | {"reason": reason} if math.isnan(row[key]) else row for row in rows]


def _part(key: str, part: Any) -> dict[str, Any]:
    extra = attributes(part, _QUANTITIES.get(key, ()))
    if isinstance(part, Persistence):
        extra |= {"dynamics": part.dynamics, "chances": part.chances, "largest_root": None}
        if not cmath.isnan(root := part.largest_root):
            extra["largest_root"] = {"real": root.real, "imaginary": abs(root.imag)}
    elif isinstance(part, Quota):
        extra |= part.settings.summary() | attributes(part, ("risk", "planned_risk"))
    elif isinstance(part, Census):
        extra = {"confusion": part.confusion.to_numpy().tolist()}
    elif isinstance(part, Risk):
        extra = part.settings.summary() | {"transient": part.transient}
        extra |= attributes(part, (*RISKS, "inertia"))
    elif isinstance(part, LifeTableResponse):
        extra = {"difference": part.difference}
    return {"headline": part.headline(), **extra, "rows": part.table, "notes": part.notes}
