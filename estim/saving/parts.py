"""Format 3: any result, or a dict or list of them, as numbered parts.

A part is data, a fit or a posterior, which are stored; or it is a call, which is made again from
the parts before it. The file thus holds public names only. Beside each call are some figures of its
result, which show whether the release that opens it still gives the same answer.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import estim
from estim.data.births import Births
from estim.data.counts import Counts
from estim.data.histories import Histories
from estim.data.troop_sizes import TroopSizes
from estim.data.yearly import Rainfall, Yearly
from estim.display import Shown
from estim.forecast.forecast import Forecast
from estim.forecast.growth.mean import Growth
from estim.inference.jackknife import Jackknife
from estim.inference.propagation import Propagated
from estim.life_history.ages import AgeSchedule
from estim.lifecycle import LifeCycle
from estim.messages import EstimWarning, InputError
from estim.notes import Caution, Note
from estim.recapture.checks import Bootstrap
from estim.recapture.comparison import RatioTest
from estim.recording import Call, call_of, repeat
from estim.saving import fits, inputs
from estim.saving.inputs import Packed
from estim.saving.values import decode, encode
from estim.version import __version__
from estim.vital_rates import VitalRates

# The rates that readers make from a file are saved as these calls, under names that never change.
_OF_READERS: dict[str, Callable[..., Any]] = {
    "matrices": VitalRates.from_matrices,
    "life_table": AgeSchedule,
}
_NAMES_IN_FILES = {function.__qualname__: name for name, function in _OF_READERS.items()}
# Figures that differ by less than this share are the same, but for another machine's rounding.
_ROUNDING = 1e-6


class SavedStudy(Shown):
    """The result of `run_study`, as `load` opens it: its parts and tables, without the report."""

    def __init__(self, headline: str, notes: tuple[str, ...], **parts: Any) -> None:
        self._headline, self.notes = headline, notes
        self.histories, self.models = parts["histories"], parts["models"]
        self.births, self.rainfall = parts["births"], parts["rainfall"]
        self.troops = parts["troops"]
        self.population, self.populations = parts["population"], parts["populations"]
        self.tables = parts["tables"]

    def summary(self) -> pd.DataFrame:
        """The names of the `tables`, with their sizes."""
        sizes = [(name, len(table)) for name, table in self.tables.items()]
        return pd.DataFrame(sizes, columns=pd.Index(["table", "rows"]))

    def headline(self) -> str:
        return self._headline


class _Kind(NamedTuple):
    """How to store one type: as a value that `encode` takes, from which `unpack` makes it."""

    of_type: type
    pack: Callable[[Any], Any]
    unpack: Callable[[Any], Any]


def _pack_study(study: Any) -> Packed:
    names = "histories models births rainfall troops population populations tables"
    parts = {name: getattr(study, name) for name in names.split()}
    if isinstance(study, SavedStudy):
        return parts | {"headline": study.headline(), "notes": study.notes}
    return parts | {"headline": repr(study), "notes": tuple(study.cautions)}


_KINDS = {
    "histories": _Kind(Histories, inputs.pack_histories, inputs.unpack_histories),
    "birth_records": _Kind(Births, inputs.pack_births, inputs.unpack_births),
    "counts": _Kind(Counts, inputs.pack_counts, inputs.unpack_counts),
    "rain_record": _Kind(Rainfall, inputs.pack_rainfall, inputs.unpack_rainfall),
    "yearly": _Kind(Yearly, inputs.pack_yearly, inputs.unpack_yearly),
    "troop_sizes": _Kind(TroopSizes, inputs.pack_troops, inputs.unpack_troops),
    "life_cycle": _Kind(LifeCycle, inputs.pack_cycle, LifeCycle.from_keys),
}
# These hold other values, and so go through `encode`.
_ENCODED_KINDS = {
    "bootstrap": _Kind(Bootstrap, asdict, lambda fields: Bootstrap(**fields)),
    "ratio_test": _Kind(RatioTest, tuple, RatioTest._make),
    # A user's function cannot be stored, so what came of it is.
    "propagated": _Kind(
        Propagated,
        lambda result: (result.table, result.draws, result.notes),
        lambda fields: Propagated(*fields),
    ),
    "jackknife": _Kind(
        Jackknife,
        lambda result: (result.table, result.pseudo_values, result.notes),
        lambda fields: Jackknife(*fields),
    ),
    "study": _Kind(SavedStudy, _pack_study, lambda fields: SavedStudy(**fields)),
}


def pack(result: Any) -> Packed:
    """Each part is stored once, however many results rest on it."""
    parts: list[Packed] = []
    # By id. Holding each part here keeps its id from passing to a later one.
    stored: dict[int, tuple[int, Any]] = {}

    def number_of(part: Any) -> int:
        if id(part) not in stored:
            packed = _pack_part(part, lambda value: encode(value, number_of))
            stored[id(part)] = len(parts), part
            parts.append(packed)
        return stored[id(part)][0]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimWarning)
        value = encode(result, number_of)
    return {"estim_format": 3, "kind": "parts", "parts": parts, "value": value}


def unpack(document: Packed) -> tuple[Any, list[str]]:
    """The result, and a caution for each of its parts whose figures are not those saved."""
    parts: list[Any] = []
    cautions: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimWarning)  # They were raised when the work was done.
        for packed in document["parts"]:
            parts.append(_unpack_part(packed, parts))
        # The notes come last, or a forecast would take over those of its rates.
        for part, packed in zip(parts, document["parts"], strict=True):
            if "figures" in packed:
                notes = _changes(part, decode(packed["figures"], parts), document["estim_version"])
                vars(part)["notes"] = (*notes, *part.notes)
                cautions += [note for note in notes if isinstance(note, Caution)]
    return decode(document["value"], parts), cautions


def _pack_part(part: Any, encoded: Callable[[Any], Any]) -> Packed:
    if fits.can_pack(part):
        return {"kind": "fit", "fit": fits.pack(part)}
    if fits.is_posterior(part):
        from estim.saving.posteriors import as_text

        return {"kind": "posterior", "netcdf": as_text(part)}
    if type(part).__name__ == "PosteriorSet":
        return {"kind": "posteriors", "posteriors": encoded(list(part))}
    if call := call_of(part):
        packed = {"kind": "call", "name": _NAMES_IN_FILES.get(call.name, call.name)}
        packed |= {name: encoded(getattr(call, name)) for name in ("of", "arguments", "work")}
        if isinstance(part, VitalRates):  # A study adds these to rates that it takes from a fit.
            packed["added"] = encoded({"notes": part.notes, "survival_cvs": part.survival_cvs})
        return packed | {"figures": encoded(_figures(part))}
    for name, kind in _KINDS.items():
        if isinstance(part, kind.of_type):
            return {"kind": name, "data": kind.pack(part)}
    for name, kind in _ENCODED_KINDS.items():
        if isinstance(part, kind.of_type):
            return {"kind": name, "data": encoded(kind.pack(part))}
    if isinstance(part, estim.Results):
        return {"kind": "study", "data": encoded(_pack_study(part))}
    raise InputError(
        f"Cannot save a {type(part).__name__}. Give a result of estim that was made from numbers, "
        "text, lists, dicts, tables and other results; or a dict or list of such results."
    )


def _unpack_part(packed: Packed, parts: list[Any]) -> Any:
    match kind := packed["kind"]:
        case "fit":
            return fits.unpack(packed["fit"])
        case "posterior":
            from estim.saving.posteriors import from_text

            return from_text(packed["netcdf"])
        case "posteriors":
            return estim.compare_posteriors(decode(packed["posteriors"], parts))
        case "call":
            fields = (decode(packed[name], parts) for name in ("of", "arguments", "work"))
            result = repeat(Call(packed["name"], *fields), _OF_READERS)
            if "added" in packed:
                added = decode(packed["added"], parts)
                result.notes, result.survival_cvs = added["notes"], added["survival_cvs"]
            return result
    if kind in _KINDS:
        return _KINDS[kind].unpack(packed["data"])
    return _ENCODED_KINDS[kind].unpack(decode(packed["data"], parts))


def _figures(result: Shown) -> dict[str, float]:
    """The numbers of a result's summary, by name. A forecast gives those of mean conditions, and a
    small risk, which passes through all of its simulation."""
    if not isinstance(result, Forecast):
        return _numbers(result.summary())
    figures = _numbers(Growth.summary(result))
    with suppress(InputError):
        trial = result.risk(100, years=5, runs=100).table.iloc[-1]
        figures["mean size in a trial risk"] = float(trial["mean"])
    return figures


def _numbers(table: pd.DataFrame) -> dict[str, float]:
    """Each number is named by its column, and by the first text in its row or else its position."""
    numbers = {}
    for position, row in enumerate(table.to_dict("records"), 1):
        texts = [value for value in row.values() if isinstance(value, str)]
        name = ", ".join(texts[:3]) or f"row {position}"
        for column, value in row.items():
            if isinstance(value, float):
                numbers[f"{column} of {name}"] = value
    return numbers


def _changes(result: Any, saved: dict[str, float], version: str) -> list[Note]:
    """What to say of a result that was worked out again: a later release may correct a method."""
    now = _figures(result)
    for name in (name for name in saved if name in now):
        if not np.isclose(now[name], saved[name], rtol=_ROUNDING, atol=1e-12, equal_nan=True):
            words = (
                "This result is not the one that estim {then} saved: the {figure} was {saved:.6g}, "
                "and is {now:.6g} by estim {version}. A method has been corrected, or this "
                "machine's libraries draw other random numbers. For the saved figures, open the "
                "file with that release."
            )
            fields = {"then": version, "version": __version__, "figure": name}
            return [
                Caution("saved_result_differs", words, saved=saved[name], now=now[name], **fields)
            ]
    if version == __version__:
        return []
    words = "Saved by estim {then}, and worked out again by {version} with the same main figures."
    return [Note("worked_out_again", words, then=version, version=__version__)]
