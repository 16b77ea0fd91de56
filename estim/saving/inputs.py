"""Checked data as plain values, and back."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from estim.data.histories import Histories, Trait
from estim.data.rainfall import Rainfall
from estim.data.troop_sizes import TroopSizes
from estim.data.yearly import Series, Yearly
from estim.lifecycle import LifeCycle
from estim.messages import Caution
from estim.recapture.model.setting import Setting

Plain = dict[str, Any]


def pack_notes(notes: Iterable[str]) -> list[Plain]:
    return [{"text": str(note), "caution": isinstance(note, Caution)} for note in notes]


def unpack_notes(notes: Iterable[Plain]) -> tuple[str, ...]:
    return tuple((Caution if note["caution"] else str)(note["text"]) for note in notes)


def _pack(data: Any, *names: str) -> Plain:
    return {name: getattr(data, name) for name in (*names, "source")} | {
        "notes": pack_notes(data.notes)
    }


def _unpack(plain: Plain, **parts: Any) -> Plain:
    return plain | {"notes": unpack_notes(plain["notes"])} | parts


def pack_rainfall(rainfall: Rainfall | None) -> Plain | None:
    if rainfall is None:
        return None
    seasons = {name: pack_rainfall(own) for name, own in rainfall.seasons.items()}
    return _pack(rainfall, "years", "mm") | {"seasons": seasons}


def unpack_rainfall(plain: Plain) -> Rainfall:
    seasons = {name: unpack_rainfall(own) for name, own in plain["seasons"].items()}
    return Rainfall(**_unpack(plain, seasons=seasons))


def pack_troops(troops: TroopSizes) -> Plain:
    parts = {name: pack_troops(part) for name, part in troops.parts.items()}
    return _pack(troops, "sizes", "frequencies", "minimum", "maximum", "blocks") | {"parts": parts}


def unpack_troops(plain: Plain) -> TroopSizes:
    parts = {name: unpack_troops(part) for name, part in plain["parts"].items()}
    return TroopSizes(
        **_unpack(plain, parts=parts, blocks=plain["blocks"] and np.array(plain["blocks"]))
    )


def pack_setting(setting: Setting) -> Plain:
    histories, yearly = setting.histories, setting.yearly
    traits = [trait._asdict() for trait in histories.traits]
    names = ("codes", "counts", "released", "states", "times", "labels", "first_month")
    births = [birth.declared() for birth in setting.cycle.births]
    plain = setting.given | {"rainfall": pack_rainfall(setting.rainfall)}
    if yearly:
        series = {name: own.values for name, own in yearly.series.items()}
        plain["yearly"] = _pack(yearly, "years", "faults") | {"series": series}
    return plain | {
        "histories": _pack(histories, *names) | {"traits": traits},
        "life_cycle": {"moves": setting.cycle.moves, "births": births},
    }


def unpack_setting(plain: Plain) -> Setting:
    data, yearly = plain["histories"], plain["yearly"]
    traits = tuple(Trait(**own) for own in data["traits"])
    if yearly:
        years, values = np.array(yearly["years"]), yearly["series"].items()
        series = {
            n: Series(years, np.array(own, dtype=float), yearly["source"]) for n, own in values
        }
        yearly = Yearly(**_unpack(yearly, years=years, series=series))
    return Setting(
        Histories(**_unpack(data, traits=traits, states=tuple(data["states"]))),
        LifeCycle(**plain["life_cycle"]),
        rainfall=plain["rainfall"] and unpack_rainfall(plain["rainfall"]),
        yearly=yearly,
        **{name: plain[name] for name in ("fixed", "uncertain", "unobservable")},
    )
