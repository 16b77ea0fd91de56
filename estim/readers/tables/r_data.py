"""The tables in R's .rda and .rds files, laid out as `write.csv` would write them.

The `rdata` library parses the file. Only vectors, matrices, data frames and lists of them are taken
from it, so the functions and fitted models of a saved workspace do no harm, and nothing is run.
"""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.messages import InputError
from estim.readers.tables.text import decode

MOST_UNPACKED = 1_000_000_000
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_OPENING = re.compile(rb"RD[XAB][23]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n[0-9]{6}\r?\n")
_VECTORS = ("LGL", "INT", "REAL", "STR")
_LATIN_1 = 1 << 2
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError)


class _Object(NamedTuple):
    """The `values` are an array for a vector, a list of objects for a list, and otherwise None."""

    values: Any
    attributes: dict[str, "_Object"]

    def attribute(self, name: str) -> list[Any]:
        found = self.attributes.get(name)
        return [] if found is None or found.values is None else list(found.values)

    @property
    def is_vector(self) -> bool:
        return isinstance(self.values, np.ndarray) and len(self.attribute("dim")) < 2


def is_r_data(data: bytes) -> bool:
    try:
        return bool(_OPENING.match(_unpacked(data, 20)))
    except _DAMAGE:
        return False


def r_tables(data: bytes, source: str, encoding: str | None) -> dict[str, pd.DataFrame]:
    """Each table by its name in R. One within a list is named as in `study$ch`."""
    import rdata

    try:
        if len(data := _unpacked(data, MOST_UNPACKED + 1)) > MOST_UNPACKED:
            raise InputError(f"{source} unpacks to more than 1 GB. Save only the table needed.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            root = rdata.parser.parse_data(data).object
        if data.startswith(b"RD"):
            objects = _pairs(root, source, encoding)
        else:
            objects = {"x": _convert(root, source, encoding)}
        tables = dict(pair for name, one in objects.items() for pair in _tables(name, one))
    except InputError:
        raise
    except Exception as error:  # The parser meets damage with any kind of exception.
        raise InputError(
            f"{source} is an R file that cannot be read ({type(error).__name__}). In R, save the "
            "table alone with saveRDS or write.csv."
        ) from None
    if not (tables := {name: table for name, table in tables.items() if table.size}):
        raise InputError(f"{source} holds no data frame, matrix or vector. Save one in it.")
    return tables


def _unpacked(data: bytes, most: int) -> bytes:
    for signature, opener in _OPENERS.items():
        if data.startswith(signature):
            with opener(io.BytesIO(data)) as stream:
                return bytes(stream.read(most))
    return data[:most]


def _convert(node: Any, source: str, encoding: str | None) -> _Object:
    node = node.referenced_object or node
    kind = node.info.type.name
    values: Any
    if kind == "STR":
        values = np.array([_text(one, source, encoding) for one in node.value], dtype=object)
    elif kind in _VECTORS:
        values = np.ma.getdata(node.value)
        if (missing := np.ma.getmaskarray(node.value)).any():
            values = np.where(missing, None, values.astype(object))
    elif kind == "VEC":
        values = [_convert(one, source, encoding) for one in node.value]
    else:
        return _Object(None, {})
    return _Object(values, _pairs(node.attributes, source, encoding))


def _pairs(node: Any, source: str, encoding: str | None) -> dict[str, _Object]:
    """A pairlist, in which R keeps both a workspace and the attributes of an object."""
    pairs = {}
    while node is not None and node.info.type.name == "LIST":
        name = _text((node.tag.referenced_object or node.tag).value, source, encoding) or ""
        if not name.startswith("."):  # R's own, such as the random seed
            pairs[name] = _convert(node.value[0], source, encoding)
        node = node.value[1]
    return pairs


def _text(node: Any, source: str, encoding: str | None) -> str | None:
    if node.value is None:
        return None
    if node.value.isascii():
        return str(node.value.decode())
    return decode(node.value, source, "latin-1" if node.info.gp & _LATIN_1 else encoding)[0]


def _tables(name: str, one: _Object) -> Iterator[tuple[str, pd.DataFrame]]:
    if isinstance(one.values, np.ndarray):
        if len(one.attribute("dim")) <= 2:
            yield name, _from_array(name.rpartition("$")[2], one)
        return
    if one.values is None:
        return
    names = one.attribute("names") or range(1, len(one.values) + 1)
    members = dict(zip(map(str, names), one.values, strict=True))
    vectors = {key: member for key, member in members.items() if member.is_vector}
    lengths = {len(vector.values) for vector in vectors.values()}
    if "data.frame" in one.attribute("class") or (
        len(vectors) == len(members) and len(lengths) == 1
    ):
        yield name, _from_columns(members, one.attribute("row.names"))
        return
    for key, member in members.items():
        for title, table in _tables(f"{name}${key}", member):
            if len(shape := member.attribute("dim")) == 2 and shape[0] > shape[1] + 1:
                # Beside a matrix of histories, a vector with a value for each row is a trait.
                fitting = {k: _column(v) for k, v in vectors.items() if len(v.values) == shape[0]}
                table = table.assign(**fitting)
            yield title, table


def _from_columns(members: dict[str, _Object], row_names: list[Any]) -> pd.DataFrame:
    columns = {}
    if row_names and isinstance(row_names[0], str):
        columns[""] = row_names
    for name, member in members.items():
        if member.is_vector:
            columns[name] = _column(member)
        elif "POSIXlt" in member.attribute("class"):
            day, month, year = (pd.to_numeric(part.values) for part in member.values[3:6])
            parts = pd.DataFrame({"year": year + 1900, "month": month + 1, "day": day})
            columns[name] = list(pd.to_datetime(parts, errors="coerce"))
        elif len(member.attribute("dim")) == 2:
            columns |= {f"{name}.{n + 1}": c for n, c in enumerate(_matrix(member).T)}
    return pd.DataFrame(columns)


def _from_array(name: str, one: _Object) -> pd.DataFrame:
    labels = [part.values for part in one.attribute("dimnames")] or [None, None]
    if not one.is_vector:
        cells = _matrix(one)
        numbered = [f"V{n + 1}" for n in range(cells.shape[1])]
        table = pd.DataFrame(cells, columns=numbered if labels[1] is None else labels[1])
    elif "table" in one.attribute("class"):
        return pd.DataFrame({"Var1": labels[0], "Freq": one.values})
    else:
        table = pd.DataFrame({name: _column(one)})
        labels[0] = one.attribute("names") or labels[0]
    if labels[0] is not None:
        table.insert(0, "", labels[0], allow_duplicates=True)
    if (series := one.attribute("tsp")) and series[2] in (1, 12):
        steps = round(series[0] * series[2]) + np.arange(len(table))
        if series[2] == 12:
            table.insert(0, "month", steps % 12 + 1)
        table.insert(0, "year", steps // int(series[2]))
    return table


def _matrix(one: _Object) -> np.ndarray:
    return np.asarray(_column(one)).reshape(one.attribute("dim"), order="F")


def _column(one: _Object) -> Any:
    classes = one.attribute("class")
    if "factor" in classes:
        levels = np.array([None, *one.attribute("levels")], dtype=object)
        return levels[np.nan_to_num(one.values.astype(float)).astype(int)]
    if "Date" in classes:
        return pd.to_datetime(np.floor(one.values.astype(float)), unit="D", errors="coerce")
    if "POSIXct" in classes:
        # Without a zone, R shows the time of the computer's own, which the file does not hold.
        zone = next(iter(one.attribute("tzone")), None) or "UTC"
        times = pd.to_datetime(one.values.astype(float), unit="s", utc=True, errors="coerce")
        return times.tz_convert(zone).tz_localize(None)
    missing = pd.isna(one.values)
    if missing.any() and np.isin(one.values[~missing], np.arange(10)).all():
        # Among the codes of a history, an empty cell would be "not seen", which NA is not.
        return np.where(missing, "NA", one.values.astype(object))
    return one.values
