"""Fits as plain values, and back. Optima are kept; what follows from them is worked out again."""

import json
import sys
from dataclasses import asdict, replace
from functools import cache
from typing import Any

import numpy as np

from estim.arrays import Floats
from estim.births.design import BirthDesign, Covariates
from estim.births.fit import BirthFit
from estim.births.likelihood import Distribution
from estim.births.model_set import BirthModels, fit_birth_models
from estim.data.encounters import NOT_RECORDED
from estim.data.yearly import DENSITY, is_count
from estim.inference.parallel import one_thread
from estim.jsonable import plain
from estim.life_history.regulation import DensitySeries, RegulationFit
from estim.messages import InputError
from estim.rainfall.arma import ArmaSet
from estim.rainfall.likelihood import ArmaLikelihood
from estim.rainfall.model import Arma
from estim.recapture.checks import Bootstrap
from estim.recapture.fit import Fit
from estim.recapture.fitting.estimability import assess
from estim.recapture.fitting.mixed import optimum_at, year_process
from estim.recapture.fitting.optimise import Optimum
from estim.recapture.likelihood import Model
from estim.recapture.model.design import Design, with_random_term, without_effects
from estim.recapture.model.model_data import ModelData
from estim.recapture.model.rates import USUAL_RATES
from estim.recapture.selection.model_set import Dispersion, ModelSet, SelectionOptions, tests_of
from estim.recording import call_of
from estim.saving import inputs
from estim.saving.inputs import Packed, pack_notes, unpack_notes
from estim.troops.bide import Bide, TroopRecord, fit_record
from estim.troops.result import TroopFits
from estim.version import __version__

# Format 2 adds random years, hidden states, deaths and births. Format 3 is that of `parts`, and
# adds density, m-arrays, age classes, durations, lost marks, entry, and sliced or joined sets of
# births.
NEWEST_FORMAT = 3


def as_json(document: Packed) -> str:
    # A document names its format only if releases that read format 1 could not open it.
    whole = {"estim_format": 1, "estim_version": __version__} | document
    return json.dumps(plain(whole), ensure_ascii=False, allow_nan=False, separators=(",", ":"))


def is_posterior(result: Any) -> bool:
    # No posterior can exist before its module is loaded, and loading it for a fit would be slow.
    bayes = sys.modules.get("estim.bayes.base")
    return bayes is not None and isinstance(result, bayes.BasePosterior)


def can_pack(result: Any) -> bool:
    """Whether a result was fitted to data. Typed models are saved as the calls that made them."""
    if isinstance(result, Arma | Bide):
        return bool(result.record) if isinstance(result, Bide) else not call_of(result)
    kinds = Fit, ModelSet, BirthFit, BirthModels, ArmaSet, TroopFits, RegulationFit
    return isinstance(result, kinds)


def pack(result: Any) -> Packed:
    if isinstance(result, Fit):
        return {"kind": "fit"} | _pack_fits([result])
    if isinstance(result, ModelSet):
        c_hat, source, simulated, notes = result.dispersion
        bootstrap = asdict(simulated) if simulated else None
        return {
            "kind": "models",
            **_pack_fits(list(result)),
            "selection": asdict(result.selection) | {"workers": None},
            "tests_by": result.goodness_of_fit.by if result.goodness_of_fit else None,
            "dispersion": [c_hat, source, bootstrap, pack_notes(notes)],
        }
    if isinstance(result, BirthFit):
        return _pack_births([result]) | {"kind": "birth_model"}
    if isinstance(result, BirthModels):
        packed = _pack_births(list(result))
        if result.given is None:
            return packed | {"share": result.typed_share, "remarks": pack_notes(result.remarks)}
        del packed["models"]
        with_counts = is_count(DENSITY, result.best.birth_design.covariates.yearly)
        return packed | {"estim_format": 3 if with_counts else 2, "options": result.given}
    if isinstance(result, ArmaSet):
        packed = {"kind": "rainfall", "rainfall": inputs.pack_rainfall(result.rainfall)}
        return packed | {"models": [*map(_pack_arma, result)], "criterion": result.criterion}
    if isinstance(result, Arma) and result.observed:
        rainfall = inputs.pack_rainfall(result.observed)
        return {"kind": "arma", "rainfall": rainfall, "models": [_pack_arma(result)]}
    if isinstance(result, TroopFits):
        return {"kind": "troops", "troops": inputs.pack_troops(result.troops), "seed": result.seed}
    if isinstance(result, RegulationFit):
        series = result.series._asdict() | {"notes": pack_notes(result.series.notes)}
        return {"kind": "regulation", "series": series, "options": result.options}
    if isinstance(result, Bide) and result.record:
        record = result.record._asdict() | {"notes": pack_notes(result.record.notes)}
        return {"kind": "bide", "record": record, "seed": result.seed}
    raise InputError("This rainfall model was not fitted, so there is nothing to save.")


def unpack(packed: Packed) -> Any:
    match kind := packed["kind"]:
        case "fit" | "models":
            setting = inputs.unpack_setting(packed["setting"])
            fits = _unpack_fits(setting, packed["fits"])
            return fits[0] if kind == "fit" else _unpack_set(setting, fits, packed)
        case "births" | "birth_model":
            return _unpack_births(packed)
        case "rainfall" | "arma":
            rainfall = inputs.unpack_rainfall(packed["rainfall"])
            models = [_unpack_arma(model, rainfall) for model in packed["models"]]
            return models[0] if kind == "arma" else ArmaSet(rainfall, models, packed["criterion"])
        case "troops":
            return TroopFits(inputs.unpack_troops(packed["troops"]), packed["seed"])
        case "regulation":
            return RegulationFit(DensitySeries(**_arrays(packed["series"])), *packed["options"])
        case "bide":
            return fit_record(TroopRecord(**_arrays(packed["record"])), packed["seed"])
    raise KeyError(kind)


def _pack_births(fits: list[BirthFit]) -> Packed:
    """Fits of births are quick, so they are made again."""
    covariates = fits[0].birth_design.covariates
    return {
        "estim_format": 3,
        "kind": "births",
        "births": inputs.pack_births(covariates.births),
        **inputs.pack_covariates(covariates.rainfall, covariates.yearly),
        "models": [(fit.formula, fit.distribution) for fit in fits],
    }


@one_thread()
def _unpack_births(packed: Packed) -> BirthModels | BirthFit:
    births = inputs.unpack_births(packed["births"])
    covariates = Covariates(births, *inputs.unpack_covariates(packed))
    if "options" in packed:
        return fit_birth_models(covariates, **packed["options"])
    fits = [
        BirthFit(BirthDesign(covariates, formula), Distribution(distribution))
        for formula, distribution in packed["models"]
    ]
    if packed["kind"] == "birth_model":
        return fits[0]
    return BirthModels(fits, packed["share"], unpack_notes(packed["remarks"]))


def _arrays(packed: Packed) -> Packed:
    fields = {
        name: np.array(value) if isinstance(value, list) else value
        for name, value in packed.items()
    }
    return fields | {"notes": unpack_notes(packed["notes"])}


def _pack_fits(fits: list[Fit]) -> Packed:
    packed: Packed = {"setting": inputs.pack_setting(fits[0].model.setting)}
    if any(map(_needs_format_2, fits)) or fits[0].model.setting.histories.time_unit == "day":
        packed["estim_format"] = 2
    if _needs_format_3(fits[0].model.setting):
        packed["estim_format"] = 3
    return packed | {"fits": [_pack_fit(fit) for fit in fits]}


def _needs_format_3(setting: ModelData) -> bool:
    histories = setting.histories
    of_design = setting.cycle.durations or histories.age_classes or histories.mark_loss
    is_new_kind = histories.kind in ("m_arrays", "jolly_seber")
    return is_count(DENSITY, setting.yearly) or bool(of_design) or is_new_kind


def _needs_format_2(fit: Fit) -> bool:
    setting = fit.model.setting
    exact_births = all(isinstance(b.declared()["daughters"], float) for b in setting.cycle.births)
    new_rates = setting.rates.keys() - set(USUAL_RATES)
    new_terms = (
        fit.model.random
        or fit.model.hidden
        or new_rates
        or setting.histories.kind != "recaptures"
        or setting.histories.births
    )
    return bool(new_terms) or NOT_RECORDED in setting.histories.states or not exact_births


def _pack_fit(fit: Fit) -> Packed:
    """The coefficients are in the units of the data, since a design's own basis is arbitrary."""
    # Format 1 has an assignment whether or not the data do.
    packed: Packed = {"assignment": {"formula": "~ move", "shown": False, "coefficients": {}}}
    model, optimum = fit.model, fit.unadjusted
    if optimum.years:
        packed["year_variances"] = optimum.years.variances
        packed["year_effects"] = optimum.coefficients[year_process(model).effects]
    for name in model.designs:
        design = without_effects(model.designs[name])
        values = design.basis.to_user @ optimum.coefficients[model.part(design)][: design.size]
        packed[name] = {
            "formula": design.formula.text,
            "shown": name in fit.formulas,
            "coefficients": dict(zip(design.basis.columns, values, strict=True)),
        }
    return packed | {
        "on_bases": optimum.coefficients,
        "neg2loglik": optimum.deviance,
        "converged": optimum.converged,
        "starts": optimum.start_deviances,
        "c_hat": fit.c_hat,
        "profile": fit.profile,
    }


def _unpack_fits(setting: ModelData, packed_fits: list[Packed]) -> list[Fit]:
    design_of = cache(lambda rate, text: with_random_term(Design(setting, rate, text)))
    fits = []
    for packed in packed_fits:
        model = Model(
            design_of(rate, packed[name]["formula"]) for name, rate in setting.rates.items()
        )
        point = np.zeros(model.size)
        for design in map(without_effects, model.designs.values()):
            values = [
                packed[design.rate.name]["coefficients"][term] for term in design.basis.columns
            ]
            point[model.part(design)][: design.size] = design.basis.from_user @ np.array(
                values, float
            )
        optimum = _unpack_optimum(model, point, packed)
        listed_rates = [name for name in setting.rates if packed[name]["shown"]]
        fits.append(Fit(model, optimum, listed_rates, packed["c_hat"], packed["profile"]))
    return fits


def _unpack_optimum(model: Model, point: Floats, packed: Packed) -> Optimum:
    deviance = np.inf if packed["neg2loglik"] is None else float(packed["neg2loglik"])
    ends = tuple(np.inf if end is None else end for end in packed["starts"])
    if not packed["converged"]:
        return Optimum(point, deviance, ends)
    if model.random:
        point[year_process(model).effects] = packed["year_effects"]
    # A profile with several peaks can turn on the last digits, which the change of units rounds.
    # So the coefficients are taken as they were, if the bases are still the same.
    exact = np.array(packed.get("on_bases", point), float)
    if exact.shape == point.shape and np.allclose(exact, point, rtol=0, atol=1e-8):
        point = exact
    if model.random:
        optimum = optimum_at(model, point, np.array(packed["year_variances"], float), ends)
    else:
        optimum = Optimum(point, model(point)[0], ends, assess(model, point))
    if not abs(optimum.deviance - deviance) < 1e-4:
        raise ValueError("its coefficients do not give its likelihood")
    return replace(optimum, deviance=deviance)


def _unpack_set(setting: ModelData, fits: list[Fit], packed: Packed) -> ModelSet:
    c_hat, source, simulated, notes = packed["dispersion"]
    if simulated:
        simulated = Bootstrap(**simulated | {"simulated": np.array(simulated["simulated"])})
    dispersion = Dispersion(c_hat, source, simulated, list(unpack_notes(notes)))
    selection = SelectionOptions(**packed["selection"] | {"workers": None})
    tests = None if packed["tests_by"] is None else tests_of(fits, packed["tests_by"], selection)
    return ModelSet(setting, fits, selection, tests, dispersion)


def _pack_arma(model: Arma) -> Packed:
    names = ("order", "parameters", "status", "reason", "position")
    return {name: getattr(model, name) for name in names}


def _unpack_arma(packed: Packed, rainfall: Any) -> Arma:
    if packed["status"] == "failed":
        return Arma(packed["order"], packed["parameters"], reason=packed["reason"])
    likelihood = ArmaLikelihood.of(rainfall, packed["order"])
    model = likelihood.diagnosed(likelihood.model_at(np.array(packed["position"], dtype=float)))
    return replace(model, reason=packed["reason"])
