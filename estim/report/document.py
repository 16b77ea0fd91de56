"""results.json. Programs read it, so keys may be added but never changed or removed."""

import json
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from estim import __version__
from estim.data.histories import Histories
from estim.forecast.growth.mean import HEADLINES
from estim.inference.estimates import Quantity
from estim.life_history.regulation import PARAMETERS
from estim.messages import Caution
from estim.plain import plain
from estim.report.methods import methods, versions
from estim.report.projection import Projection, explained
from estim.report.results import Results
from estim.report.selection import SelectionTables

if TYPE_CHECKING:
    from estim.recapture.selection.model_set import ModelSet
    from estim.troops.result import TroopFits

FORMAT = 1


def results_json(results: Results, files: list[str]) -> str:
    document: dict[str, Any] = {
        "format": FORMAT,
        "estim_version": __version__,
        "title": results.title,
        "description": results.description,
        "seed": results.seed,
        "files": files,
        "inputs": results.inputs,
        "versions": versions(results),
        "methods": methods(results),
        "notes": [
            {"section": section, "caution": isinstance(note, Caution), "text": note}
            for section, notes in results.notes.items()
            for note in notes
        ],
    }
    if results.histories:
        document["histories"] = _histories(results.histories)
    if results.selection:
        document |= _selection(results.selection)
    if results.rainfall:
        annual = results.rainfall.rainfall.summary()
        document["rainfall"] = {"annual": annual, "models": results.rainfall.table}
    if results.troops:
        document["troops"] = _troops(results.troops)
    if bide := results.bide:
        document["bide"] = {name: getattr(bide, name) for name in bide.summary()["quantity"]}
        document["bide"] |= {"chance_below": results.troop_risk.table} if results.troop_risk else {}
    if fit := results.regulation:
        document["regulation"] = {name: getattr(fit, name) for name in (*PARAMETERS, "p")}
    document |= _population(results.projections, results.not_projected)
    if bayes := results.bayes:
        document["bayes"] = bayes.document(results.projections) | _population(bayes.projections, {})
    return json.dumps(plain(document), indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def _population(
    projections: Mapping[str | None, Projection], refused: Mapping[str | None, str]
) -> dict[str, Any]:
    populations = {group: own.document() for group, own in projections.items()}
    for group, reason in refused.items():
        populations[group] = {name: Quantity(math.nan, reason=reason) for name in HEADLINES}
    rows = [{"group": group} | population for group, population in populations.items()]
    return {"population": rows[0] if len(rows) == 1 else {"groups": rows}} if rows else {}


def _histories(histories: Histories) -> dict[str, Any]:
    return {
        "file": histories.source,
        "animals": histories.animals,
        "occasions": histories.occasions,
        "states": histories.states,
        "releases": histories.releases,
        "time_unit": histories.time_unit,
        "groups": histories.groups,
        "times": [histories.time(occasion) for occasion in range(histories.occasions)],
    }


def _selection(selection: SelectionTables) -> dict[str, Any]:
    models = selection.models
    simulated = models.dispersion.bootstrap
    return {
        "criterion": models.criterion,
        "sample_size": models.sample_size,
        "cut_off": models.cut_off,
        "c_hat": models.c_hat,
        "c_hat_source": models.dispersion.source,
        **({"c_hat_bootstrap": _records(simulated.summary())[0]} if simulated else {}),
        "models": _models(models, selection.rates),
        **selection.summaries,
    }


def _models(models: "ModelSet", rates: list[pd.DataFrame | None]) -> list[dict[str, Any]]:
    rows = []
    for fit, row, table in zip(models, _records(models.table), rates, strict=True):
        reason = None
        if not fit.converged:
            reason = "The fit did not converge."
        elif math.isnan(fit.aicc):
            reason = "There are too few releases for AICc."
        loose = "The data do not pin this coefficient down."
        coefficients = explained(fit.coefficients, "estimate", loose) if fit.converged else []
        tables = {"rates": [] if table is None else table, "coefficients": coefficients}
        rows.append(row | {"reason": reason, "notes": fit.notes} | tables)
    return rows


def _troops(fits: "TroopFits") -> dict[str, Any]:
    troops = fits.troops
    keys = ("distribution", "method", "loglik", "aic", "status", "reason")
    return {
        "groups": troops.groups,
        "minimum": troops.minimum,
        "maximum": troops.maximum,
        "mean_size": troops.mean_size,
        "sizes": troops.summary(),
        "fits": [
            {key: getattr(fit, key) for key in keys}
            | {"weight": fits.weight(fit), **fit.parameters}
            for fit in fits.fits
        ],
        "expected": fits.expected,
        "tests": fits.tests,
        "ratios": fits.ratios,
        **(
            {"by": [{"group": name} | _troops(own) for name, own in fits.by.items()]}
            if fits.by
            else {}
        ),
    }


def _records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    return table.to_dict("records")
