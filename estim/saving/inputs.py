"""Checked data as plain values, and back."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from estim.data.births import Births
from estim.data.histories import Histories, Trait
from estim.data.troop_sizes import TroopSizes
from estim.data.yearly import Rainfall, Series, Yearly
from estim.lifecycle import LifeCycle
from estim.messages import Caution
from estim.recapture.model.setting import Setting

Packed = dict[str, Any]
_SETTING_OPTIONS = ("fixed", "uncertain", "unobservable", "transients", "classes")


def pack_notes(notes: Iterable[str]) -> list[Packed]:
    return [{"text": str(note), "caution": isinstance(note, Caution)} for note in notes]


def unpack_notes(notes: Iterable[Packed]) -> tuple[str, ...]:
    return tuple((Caution if note["caution"] else str)(note["text"]) for note in notes)


def _pack(data: Any, *names: str) -> Packed:
    fields = {name: getattr(data, name) for name in (*names, "source")}
    return fields | {"notes": pack_notes(data.notes)}


def _unpack(packed: Packed, **parts: Any) -> Packed:
    return packed | {"notes": unpack_notes(packed["notes"])} | parts


def pack_rainfall(rainfall: Rainfall | None) -> Packed | None:
    if rainfall is None:
        return None
    seasons = {name: pack_rainfall(season) for name, season in rainfall.seasons.items()}
    return _pack(rainfall, "years", "mm") | {"seasons": seasons}


def unpack_rainfall(packed: Packed) -> Rainfall:
    seasons = {name: unpack_rainfall(season) for name, season in packed["seasons"].items()}
    return Rainfall(**_unpack(packed, seasons=seasons))


def pack_troops(troops: TroopSizes) -> Packed:
    parts = {name: pack_troops(part) for name, part in troops.parts.items()}
    return _pack(troops, "sizes", "frequencies", "minimum", "maximum", "blocks") | {"parts": parts}


def unpack_troops(packed: Packed) -> TroopSizes:
    parts = {name: unpack_troops(part) for name, part in packed["parts"].items()}
    return TroopSizes(
        **_unpack(packed, parts=parts, blocks=packed["blocks"] and np.array(packed["blocks"]))
    )


def pack_covariates(rainfall: Rainfall | None, yearly: Yearly | None) -> Packed:
    packed: Packed = {"rainfall": pack_rainfall(rainfall), "yearly": None}
    if yearly:
        series = {name: column.values for name, column in yearly.series.items()}
        packed["yearly"] = _pack(yearly, "years", "faults") | {"series": series}
    return packed


def unpack_covariates(packed: Packed) -> tuple[Rainfall | None, Yearly | None]:
    if yearly := packed["yearly"]:
        years = np.array(yearly["years"])
        series = {
            name: Series(years, np.array(values, dtype=float), yearly["source"])
            for name, values in yearly["series"].items()
        }
        yearly = Yearly(**_unpack(yearly, years=years, series=series))
    return packed["rainfall"] and unpack_rainfall(packed["rainfall"]), yearly


def pack_births(births: Births) -> Packed:
    traits = {name: trait._asdict() for name, trait in births.traits.items()}
    names = ("years", "young", "mothers", "daughters", "states", "rows_a_year")
    return _pack(births, *names) | {"traits": traits}


def unpack_births(packed: Packed) -> Births:
    parts: Packed = {name: np.array(packed[name]) for name in ("years", "young", "mothers")}
    parts["daughters"] = np.array(packed["daughters"], dtype=float)
    parts["states"] = packed["states"] and np.array(packed["states"])
    parts["traits"] = {
        name: Trait(**trait | {"values": np.array(trait["values"])})
        for name, trait in packed["traits"].items()
    }
    return Births(**_unpack(packed, **parts))


def pack_setting(setting: Setting) -> Packed:
    histories = setting.histories
    traits = [trait._asdict() for trait in histories.traits]
    names = ("codes", "counts", "released", "states", "times", "labels", "first_month")
    days = () if histories.first_day is None else ("first_day",)
    births = [birth.declared() for birth in setting.cycle.births]
    packed = setting.given | pack_covariates(setting.rainfall, setting.yearly)
    cycle = {"moves": setting.cycle.moves, "births": births}
    return packed | {
        "histories": _pack(histories, *names, *days) | {"traits": traits},
        "life_cycle": cycle,
    }


def unpack_setting(packed: Packed) -> Setting:
    data = packed["histories"]
    traits = tuple(Trait(**trait) for trait in data["traits"])
    histories = Histories(**_unpack(data, traits=traits, states=tuple(data["states"])))
    rainfall, yearly = unpack_covariates(packed)
    options = {name: packed[name] for name in _SETTING_OPTIONS if name in packed}
    cycle = LifeCycle(**packed["life_cycle"])
    return Setting(histories, cycle, rainfall=rainfall, yearly=yearly, **options)
