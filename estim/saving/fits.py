"""Fits as plain values, and back. Optima are kept; what follows from them is worked out again."""

from dataclasses import asdict, replace
from functools import cache
from typing import Any

import numpy as np

from estim.life_history.regulation import DensitySeries, RegulationFit
from estim.messages import InputError
from estim.rainfall.arma import ArmaSet
from estim.rainfall.likelihood import Surface
from estim.rainfall.model import Arma
from estim.recapture.fit import Fit
from estim.recapture.fitting.estimability import assess
from estim.recapture.fitting.optimise import Optimum
from estim.recapture.goodness.bootstrap import Bootstrap
from estim.recapture.goodness.result import goodness_for
from estim.recapture.model.design import Design
from estim.recapture.model.likelihood import Model
from estim.recapture.model.rates import RATES
from estim.recapture.model.setting import Setting
from estim.recapture.selection.dispersion import Dispersion
from estim.recapture.selection.model_set import ModelSet
from estim.recapture.selection.options import Selection
from estim.saving import inputs
from estim.saving.inputs import Plain, pack_notes, unpack_notes
from estim.troops.bide import Bide
from estim.troops.record import TroopRecord, fit_record
from estim.troops.result import TroopFits


def pack(result: Any) -> Plain:
    if isinstance(result, Fit):
        setting = inputs.pack_setting(result.model.setting)
        return {"kind": "fit", "setting": setting, "fits": [_pack_fit(result)]}
    if isinstance(result, ModelSet):
        c_hat, source, simulated, notes = result.dispersion
        return {
            "kind": "models",
            "setting": inputs.pack_setting(result.setting),
            "fits": [_pack_fit(fit) for fit in result],
            "selection": asdict(result.selection) | {"workers": None},
            "tests_by": result.goodness_of_fit.by if result.goodness_of_fit else None,
            "dispersion": [
                c_hat,
                source,
                asdict(simulated) if simulated else None,
                pack_notes(notes),
            ],
        }
    if isinstance(result, ArmaSet):
        rainfall, models = inputs.pack_rainfall(result.rainfall), [*map(_pack_arma, result)]
        return {
            "kind": "rainfall",
            "rainfall": rainfall,
            "models": models,
            "criterion": result.criterion,
        }
    if isinstance(result, Arma) and result.observed and result.sampler:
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
    raise InputError(f"Cannot save a {type(result).__name__}. Give the result of a fit_ function.")


def unpack(plain: Plain) -> Any:
    match kind := plain["kind"]:
        case "fit" | "models":
            setting = inputs.unpack_setting(plain["setting"])
            fits = _unpack_fits(setting, plain["fits"])
            return fits[0] if kind == "fit" else _unpack_set(setting, fits, plain)
        case "rainfall" | "arma":
            rainfall = inputs.unpack_rainfall(plain["rainfall"])
            models = [_unpack_arma(own, rainfall) for own in plain["models"]]
            return models[0] if kind == "arma" else ArmaSet(rainfall, models, plain["criterion"])
        case "troops":
            return TroopFits(inputs.unpack_troops(plain["troops"]), plain["seed"])
        case "regulation":
            return RegulationFit(DensitySeries(**_arrays(plain["series"])), *plain["options"])
        case "bide":
            return fit_record(TroopRecord(**_arrays(plain["record"])), plain["seed"])
    raise KeyError(kind)


def _arrays(plain: Plain) -> Plain:
    found = {name: np.array(own) if isinstance(own, list) else own for name, own in plain.items()}
    return found | {"notes": unpack_notes(plain["notes"])}


def _pack_fit(fit: Fit) -> Plain:
    """The coefficients are in the units of the data, since a design's own basis is arbitrary."""
    model, optimum = fit.model, fit.optimum
    rates = {
        name: {
            "formula": design.formula.text,
            "shown": name in fit.formulas,
            "coefficients": dict(
                zip(
                    design.columns,
                    design.to_user @ optimum.coefficients[model.parts[name]],
                    strict=True,
                )
            ),
        }
        for name, design in model.designs.items()
    }
    found = {
        "neg2loglik": optimum.deviance,
        "converged": fit.converged,
        "starts": optimum.start_deviances,
    }
    return rates | found | {"c_hat": fit.c_hat, "profile": fit.profile}


def _unpack_fits(setting: Setting, plains: list[Plain]) -> list[Fit]:
    design_of, fits = cache(lambda rate, text: Design(setting, rate, text)), []
    for plain in plains:
        # A file has no entry for a rate that is newer than it is, and which its data cannot have.
        saved = {
            name: plain.get(name, {"formula": setting.default_formula(rate), "shown": False})
            for name, rate in RATES.items()
        }
        model = Model(design_of(rate, saved[name]["formula"]) for name, rate in RATES.items())
        point = np.concatenate(
            [
                design.from_user
                @ np.array([saved[name]["coefficients"][term] for term in design.columns], float)
                for name, design in model.designs.items()
            ]
        )
        deviance, converged = float(plain["neg2loglik"] or 0), plain["converged"]
        if converged and not abs(model(point)[0] - deviance) < 1e-4:
            raise ValueError("its coefficients do not give its likelihood")
        ends = tuple(np.inf if end is None else end for end in plain["starts"])
        optimum = Optimum(point, deviance, ends, assess(model, point) if converged else None)
        listed_rates = [name for name in RATES if saved[name]["shown"]]
        fits.append(Fit(model, optimum, listed_rates, plain["c_hat"], plain["profile"]))
    return fits


def _unpack_set(setting: Setting, fits: list[Fit], plain: Plain) -> ModelSet:
    c_hat, source, simulated, notes = plain["dispersion"]
    if simulated:
        simulated = Bootstrap(**simulated | {"simulated": np.array(simulated["simulated"])})
    dispersion = Dispersion(c_hat, source, simulated, list(unpack_notes(notes)))
    tests = None if plain["tests_by"] is None else goodness_for(setting, [], plain["tests_by"])
    return ModelSet(setting, fits, Selection(**plain["selection"]), tests, dispersion)


def _pack_arma(model: Arma) -> Plain:
    return {
        name: getattr(model, name)
        for name in ("order", "parameters", "status", "reason", "position")
    }


def _unpack_arma(plain: Plain, rainfall: Any) -> Arma:
    if plain["status"] == "failed":
        return Arma(plain["order"], plain["parameters"], reason=plain["reason"])
    surface = Surface.of(rainfall, plain["order"])
    model = surface.diagnosed(surface.model_at(np.array(plain["position"], dtype=float)))
    return replace(model, reason=plain["reason"])
