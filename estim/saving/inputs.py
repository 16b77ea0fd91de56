"""Checked data as plain values, and back."""

from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import numpy as np

from estim.data.biographies import Biographies, Offspring
from estim.data.births import Births
from estim.data.counts import Counts
from estim.data.encounters import Sessions
from estim.data.histories import Histories, histories_of
from estim.data.mark_loss import checked_loss
from estim.data.traits import Trait
from estim.data.troop_sizes import TroopSizes
from estim.data.yearly import Rainfall, Series, Yearly
from estim.lifecycle import LifeCycle
from estim.notes import Caution, Note
from estim.recapture.kinds.table import model_data
from estim.recapture.model.model_data import ModelData

Packed = dict[str, Any]
_SETTING_OPTIONS = ("fixed", "uncertain", "unobservable", "transients", "classes")


def pack_notes(notes: Iterable[str]) -> list[Packed]:
    return [
        {"text": str(note), "caution": isinstance(note, Caution), "code": getattr(note, "code", "")}
        for note in notes
    ]


def unpack_notes(notes: Iterable[Packed]) -> tuple[str, ...]:
    """A note keeps its words and its code, which older files lack, but not its fields."""
    unpacked = []
    for note in notes:
        severity = Caution if note["caution"] else Note
        unpacked.append(severity(note.get("code") or "saved", "{text}", text=note["text"]))
    return tuple(unpacked)


def _pack(data: Any, *names: str) -> Packed:
    values = {name: getattr(data, name) for name in (*names, "source")}
    return values | {"notes": pack_notes(data.notes)}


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


def pack_counts(counts: Counts) -> Packed:
    return _pack(counts, "years", "totals", *([] if counts.by_troop is None else ["by_troop"]))


def unpack_counts(packed: Packed) -> Counts:
    numbers = {name: np.array(packed[name], float) for name in {"totals", "by_troop"} & {*packed}}
    return Counts(**_unpack(packed, years=np.array(packed["years"]), **numbers))


def pack_yearly(yearly: Yearly) -> Packed:
    series = {name: column.values for name, column in yearly.series.items()}
    names = ["years", "faults", *(["has_counts"] if yearly.has_counts else [])]
    return _pack(yearly, *names) | {"series": series}


def unpack_yearly(packed: Packed) -> Yearly:
    years = np.array(packed["years"])
    series = {
        name: Series(years, np.array(values, dtype=float), packed["source"])
        for name, values in packed["series"].items()
    }
    return Yearly(**_unpack(packed, years=years, series=series))


def pack_covariates(rainfall: Rainfall | None, yearly: Yearly | None) -> Packed:
    return {"rainfall": pack_rainfall(rainfall), "yearly": yearly and pack_yearly(yearly)}


def unpack_covariates(packed: Packed) -> tuple[Rainfall | None, Yearly | None]:
    rainfall, yearly = packed["rainfall"], packed["yearly"]
    return rainfall and unpack_rainfall(rainfall), yearly and unpack_yearly(yearly)


def pack_births(births: Births) -> Packed:
    traits = {name: trait._asdict() for name, trait in births.traits.items()}
    names = ("years", "young", "mothers", "daughters", "states", "rows_a_year")
    return _pack(births, *names) | {"traits": traits}


def unpack_births(packed: Packed) -> Births:
    parts: Packed = {name: np.array(packed[name]) for name in ("years", "young", "mothers")}
    parts["daughters"] = np.array(packed["daughters"], dtype=float)
    parts["states"] = packed["states"] and np.array(packed["states"])
    parts["traits"] = {name: _unpack_trait(trait) for name, trait in packed["traits"].items()}
    return Births(**_unpack(packed, **parts))


def pack_histories(histories: Histories) -> Packed:
    """Biographies are kept as their spells. What format 1 lacks is written only if it is there."""
    if lives := histories.biographies:
        # Only a study's hindcast needs the sexes, and to know that the classes are the default.
        left_out = "source", "notes", "sex", "has_default_classes"
        names = [field.name for field in fields(lives) if field.name not in left_out]
        traits = {"traits": [trait._asdict() for trait in lives.traits]}
        offspring = {"offspring": lives.offspring and lives.offspring._asdict()}
        return {"biographies": _pack(lives, *names) | traits | offspring}
    names = ["codes", "counts", "released", "states", "times", "labels", "first_month"]
    names += [name for name in ("first_day", "died") if getattr(histories, name) is not None]
    packed = _pack(histories, *names, *([] if histories.kind == "recaptures" else ["kind"]))
    if histories.age_classes:
        packed["age_classes"] = histories.age_classes
    if histories.mark_loss:
        packed["mark_loss"] = histories.mark_loss.declared
    if histories.secondary:
        packed["secondary"] = histories.secondary._asdict()
    if histories.births:
        packed["births"] = pack_births(histories.births)
    return packed | {"traits": [trait._asdict() for trait in histories.traits]}


def unpack_histories(packed: Packed) -> Histories:
    data = packed.get("biographies", packed)
    parts: Packed = {"traits": tuple(_unpack_trait(trait) for trait in data["traits"])}
    if data is packed:
        parts["births"] = data.get("births") and unpack_births(data["births"])
        if "mark_loss" in data:
            parts["mark_loss"] = checked_loss(data["mark_loss"])
        if secondary := data.get("secondary"):
            records, session = (
                np.array(secondary["records"], np.int8),
                np.array(secondary["session"]),
            )
            parts["secondary"] = Sessions(records, session, session)
        return Histories(**_unpack(data, states=tuple(data["states"]), **parts))
    arrays = ("animal", "entry_age", "exit_age", "end", "born", "states")
    parts |= {name: np.array(data[name]) for name in arrays if data[name] is not None}
    if young := data["offspring"]:
        kinds = zip(Offspring._fields, (np.int64, float, float, bool), strict=True)
        parts["offspring"] = Offspring._make(np.array(young[name], kind) for name, kind in kinds)
    return histories_of(Biographies(**_unpack(data, **parts)))


def _unpack_trait(packed: Packed) -> Trait:
    return Trait(packed["name"], np.array(packed["values"]), packed["fault"])


def pack_cycle(cycle: LifeCycle) -> Packed:
    packed = {"moves": cycle.moves or None, "births": [birth.declared() for birth in cycle.births]}
    return packed | {"durations": cycle.durations} if cycle.durations else packed


def pack_setting(setting: ModelData) -> Packed:
    packed = setting.given | pack_covariates(setting.rainfall, setting.yearly)
    return packed | {
        "histories": pack_histories(setting.histories),
        "life_cycle": pack_cycle(setting.cycle),
    }


def unpack_setting(packed: Packed) -> ModelData:
    histories = unpack_histories(packed["histories"])
    rainfall, yearly = unpack_covariates(packed)
    options = {name: packed[name] for name in _SETTING_OPTIONS if name in packed}
    cycle = LifeCycle(**packed["life_cycle"])
    return model_data(histories, cycle, rainfall=rainfall, yearly=yearly, **options)
