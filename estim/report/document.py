"""results.json. Programs read it, so keys may be added but never changed or removed."""

import json
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd
from pydantic_core import PydanticSerializationError, to_json

from estim.data.histories import Histories
from estim.forecast.growth.mean import HEADLINES
from estim.inference.estimates import Quantity
from estim.jsonable import plain
from estim.life_history.regulation import PARAMETERS
from estim.notes import Caution
from estim.report.methods import methods, versions
from estim.report.projection import Projection, attributes, explained
from estim.report.results import Results
from estim.report.selection import SelectionTables
from estim.version import __version__

if TYPE_CHECKING:
    from estim.births.model_set import BirthModels
    from estim.recapture.fit import Fit
    from estim.troops.result import TroopFits

FORMAT = 1
_OF_FATES = ("kaplan_meier", "life_table")


def results_json(document: dict[str, Any], checksums: dict[str, str]) -> bytes:
    """The text of a `results_document`, with the files of the run filled in."""
    document = document | {"files": list(checksums), "checksums": checksums}
    try:
        return to_json(document, indent=1) + b"\n"
    except PydanticSerializationError:  # The name of a file can hold bytes that are not text.
        return json.dumps(document, indent=1, ensure_ascii=False).encode(errors="replace") + b"\n"


def results_document(results: Results) -> dict[str, Any]:
    document: dict[str, Any] = {
        "format": FORMAT,
        "estim_version": __version__,
        "title": results.title,
        "description": results.description,
        "seed": results.seed,
        "files": [],
        "checksums": {},
        "inputs": results.inputs,
        "versions": versions(results),
        "methods": methods(results),
        "assumptions": [assumption._asdict() for assumption in results.assumptions],
        "stage_names": results.stage_names,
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
    if results.remedy:
        document["remedy"] = results.remedy.document()
    if results.disappearances:
        document["disappearances"] = results.disappearances.table
    document |= {name: results.tables[name] for name in _OF_FATES if name in results.tables}
    if results.births:
        document["births"] = _births(results.births)
    document |= results.numbers.document() if results.numbers else {}
    if results.rainfall:
        annual = results.rainfall.rainfall.summary()
        document["rainfall"] = {"annual": annual, "models": results.rainfall.table}
    if results.troops:
        document["troops"] = _troops(results.troops)
    if bide := results.bide:
        document["bide"] = attributes(bide, bide.summary()["quantity"])
        if results.troop_risk:
            document["bide"]["chance_below"] = results.troop_risk.table
    if results.regulation:
        document["regulation"] = attributes(results.regulation, (*PARAMETERS, "p"))
    document |= _population(results.projections, results.not_projected)
    if bayes := results.bayes:
        document["bayes"] = bayes.document(results.projections) | _population(bayes.projections, {})
    return plain(document)


def _population(
    projections: Mapping[str | None, Projection], refused: Mapping[str | None, str]
) -> dict[str, Any]:
    populations = {group: projection.document() for group, projection in projections.items()}
    for group, reason in refused.items():
        populations[group] = {name: Quantity(math.nan, reason=reason) for name in HEADLINES}
    rows = [{"group": group} | population for group, population in populations.items()]
    if not rows:
        return {}
    alone = rows[0] if len(rows) == 1 else {}
    return {"population": alone if None in populations else alone | {"groups": rows}}


def _histories(histories: Histories) -> dict[str, Any]:
    keys = ("animals", "occasions", "states", "releases", "time_unit", "groups", "kind")
    times = [histories.time(occasion) for occasion in range(histories.occasions)]
    return {"file": histories.source, **attributes(histories, keys), "times": times}


def _selection(selection: SelectionTables) -> dict[str, Any]:
    models = selection.models
    document = attributes(models, ("criterion", "sample_size", "cut_off", "c_hat"))
    document["c_hat_source"] = models.dispersion.source
    if bootstrap := models.dispersion.bootstrap:
        document["c_hat_bootstrap"] = bootstrap.summary().to_dict("records")[0]
    rows = zip(models, models.table.to_dict("records"), selection.rates, strict=True)
    document["models"] = [row | _model(fit, rates) for fit, row, rates in rows]
    return document | selection.summaries


def _model(fit: "Fit", rates: pd.DataFrame | None) -> dict[str, Any]:
    if not fit.converged:
        reason = "The fit did not converge."
        return {
            "reason": reason,
            "notes": fit.notes,
            "rates": [],
            "coefficients": [],
            "year_effects": [],
        }
    not_estimable = "The data do not pin this coefficient down."
    return {
        "reason": "There are too few releases for AICc." if math.isnan(fit.aicc) else None,
        "notes": fit.notes,
        "rates": rates,
        "coefficients": explained(fit.coefficients, "estimate", not_estimable),
        "year_effects": _year_effects(fit.year_effects) if fit.optimum.years else [],
    } | ({"brownie_f": fit.brownie_f} if fit.model.setting.histories.kind == "recoveries" else {})


def _births(models: "BirthModels") -> dict[str, Any]:
    rows: list[Any] = models.table.drop(columns="c_hat").to_dict("records")
    no_error = "The rate is at its least or greatest possible value."
    for row, fit in zip(rows, models, strict=True):
        row |= attributes(fit, ("dispersion", "notes", "coefficients"))
        row["rates"] = explained(fit.rates, "se", no_error)
        row["year_effects"] = _year_effects(fit.year_effects)
        if not math.isnan(fit.fit_test["chi2"]):
            row["fit_test"] = fit.fit_test
    return {
        "file": models.births.source,
        "models": rows,
        "rates": explained(models.rates, "se", no_error),
        "share_of_daughters": models.share_of_daughters,
        "covariate_tests": models.covariate_tests,
    }


def _year_effects(table: pd.DataFrame) -> list[dict[str, Any]]:
    return [
        {"rate": rate, "series": series, "sd": _year_sd(*numbers)}
        for rate, series, *numbers in table.itertuples(index=False)
    ]


def _year_sd(estimate: float, se: float, low: float, high: float) -> Quantity:
    reason = None
    if math.isnan(high):
        reason = "The data set no upper limit."
    elif estimate == 0:
        reason = "Estimated at 0, so it has no standard error."
    return Quantity(estimate, se, low, high, reason)


def _troops(fits: "TroopFits") -> dict[str, Any]:
    keys = ("distribution", "method", "loglik", "aic", "status", "reason")
    document = {
        **attributes(fits.troops, ("groups", "minimum", "maximum", "mean_size")),
        "sizes": fits.troops.summary(),
        "fits": [
            attributes(fit, keys) | {"weight": fits.weight(fit), **fit.parameters}
            for fit in fits.fits
        ],
        **attributes(fits, ("expected", "tests", "ratios")),
    }
    if fits.by:
        document["by"] = [{"group": name} | _troops(group) for name, group in fits.by.items()]
    return document
