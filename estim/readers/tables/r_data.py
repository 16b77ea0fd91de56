"""The tables in R's .rda and .rds files, laid out as `write.csv` would write them.

The format is that of R Internals, section 1.8. Only vectors, matrices, data frames and lists of
them are kept, so the functions and fitted models of a saved workspace do no harm. Nothing is run.
"""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.messages import InputError
from estim.readers.tables.text import decode

MOST_UNPACKED = 1_000_000_000
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_OPENING = re.compile(rb"RD[XAB][23]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n[0-9]{6}\r?\n")
# R's codes for the types of object.
_SYMBOL, _ENVIRONMENT, _CHARACTERS, _LOGICAL, _STRINGS = 1, 4, 9, 10, 16
_BYTECODE, _POINTER, _WEAK, _S4 = 21, 22, 23, 25
_COMPACT, _CALL_AGAIN, _SHARED_CALL, _REFERENCE = 238, 243, 244, 255
_NUMBERS = {_LOGICAL: "i4", 13: "i4", 14: "f8", 15: "c16", 24: "u1"}  # as NumPy's types
_PAIRS = (2, 3, 5, 6, 17)  # pairlists, functions, promises, calls and dots
_CONSTANTS = (241, 242, 250, 251, 252, 253, 254)  # NULL, the global environment and the like
_BUILT_IN, _LISTS, _CALLS_WITH_ATTRIBUTES, _PACKAGES = (7, 8), (19, 20), (239, 240), (247, 248, 249)
_PARTS = {_ENVIRONMENT: 4, _POINTER: 2}  # the number of objects within one
# The flags beside the code of a type.
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN_1 = 1 << 9, 1 << 10, 1 << 14
_MISSING_INTEGER, _DAY = -(2**31), 86_400


class _Object(NamedTuple):
    """The `values` are an array for a vector, a list of objects for a list, and otherwise None.
    The members of a pairlist, such as a workspace, are its `attributes`."""

    values: Any
    attributes: dict[Any, "_Object"]

    def attribute(self, name: str) -> list[Any]:
        found = self.attributes.get(name)
        return [] if found is None or found.values is None else list(found.values)

    @property
    def is_vector(self) -> bool:
        return isinstance(self.values, np.ndarray) and len(self.attribute("dim")) < 2


class _Stream:
    """Reads the objects of a file in turn, whether it was saved as binary or as ASCII."""

    def __init__(self, data: bytes, source: str, encoding: str | None) -> None:
        self.file = io.BytesIO(data)
        if data.startswith(b"RD"):
            self.file.readline()
        form = self.file.readline()[:1]
        self.is_text = form == b"A"
        self.order: Any = "little" if form == b"B" else "big"
        self.known: list[_Object] = []
        self.decoded = cache(lambda raw, known: decode(raw, source, known or encoding)[0])
        if self.numbers("i4", 3)[0] == 3:  # This version names the encoding of its computer.
            self.string()

    def integer(self) -> int:
        if self.is_text:
            return int(self.file.readline())
        if not (raw := self.file.read(4)):
            raise EOFError
        return int.from_bytes(raw, self.order, signed=True)

    def numbers(self, kind: str, count: int) -> np.ndarray:
        dtype = np.dtype(kind).newbyteorder(self.order)
        if not self.is_text:
            return np.frombuffer(self.file.read(count * dtype.itemsize), dtype, count).astype(kind)
        lines = [next(self.file).strip() for _ in range(count * (2 if kind == "c16" else 1))]
        missing = _MISSING_INTEGER if kind == "i4" else np.nan
        read = (lambda line: int(line, 16)) if kind == "u1" else float
        return np.array([missing if line == b"NA" else read(line) for line in lines], kind)

    def string(self, flags: int = 0) -> Any:
        if (length := self.integer()) < 0:
            return None
        if self.is_text:
            line = self.file.readline().rstrip(b"\r\n").replace(b"\\?", b"?")
            raw = line.decode("unicode_escape").encode("latin-1")
        else:
            raw = self.file.read(length)
        return self.decoded(raw, "latin-1" if flags & _LATIN_1 else None)

    def item(self, flags: int | None = None) -> _Object:
        flags = self.integer() if flags is None else flags
        kind = flags & 255
        values: Any = None
        if kind == _REFERENCE:
            return self.known[(flags >> 8 or self.integer()) - 1]
        if kind in _PAIRS:
            return self.pairs(flags)
        if kind == _COMPACT:
            return self.expanded()
        if kind in _NUMBERS:
            values = self.numbers(_NUMBERS[kind], self.integer())
            missing = values == _MISSING_INTEGER if values.dtype == np.int32 else np.False_
            values = values.astype(bool) if kind == _LOGICAL else values
            if missing.any():
                values = np.where(missing, None, values.astype(object))
        elif kind == _STRINGS:
            values = np.array([self.string(self.integer()) for _ in range(self.integer())], object)
        elif kind in _LISTS:
            values = [self.item() for _ in range(self.integer())]
        elif kind == _SYMBOL:
            self.known.append(_Object(self.string(self.integer()), {}))
            return self.known[-1]
        else:
            self.skip(kind)
        return _Object(values, self.item().attributes if flags & _HAS_ATTRIBUTES else {})

    def pairs(self, flags: int) -> _Object:
        """The members by their tags, or else by their positions."""
        members: dict[Any, _Object] = {}
        while flags & 255 in _PAIRS:
            if flags & _HAS_ATTRIBUTES:
                self.item()
            tag = self.item().values if flags & _HAS_TAG else None
            members[tag if isinstance(tag, str) else len(members)] = self.item()
            flags = self.integer()
        self.item(flags)
        return _Object(None, members)

    def expanded(self) -> _Object:
        """R saves a sequence as its length, start and step, and wraps a vector that it sorted."""
        about, state, attributes = self.item(), self.item(), self.item().attributes
        if about.attributes[0].values.startswith("compact"):
            length, start, step = state.values.astype(np.int64)
            return _Object(start + step * np.arange(min(length, MOST_UNPACKED // 8)), attributes)
        wrapped = state.attributes.get(0)
        return _Object(wrapped and wrapped.values, attributes)

    def skip(self, kind: int) -> None:
        """Pass over an object that cannot hold a table."""
        if kind in (_ENVIRONMENT, _POINTER, _WEAK, *_PACKAGES):
            self.known.append(_Object(None, {}))
        if kind in (_ENVIRONMENT, _BYTECODE, *_PACKAGES):
            self.integer()
        if kind in _BUILT_IN or kind == _CHARACTERS:
            self.string()
        elif kind == _BYTECODE:
            self.skip_code(kind)
        elif kind not in (_WEAK, _S4, *_CONSTANTS):
            for _ in range(self.integer() if kind in _PACKAGES else _PARTS[kind]):
                self.item()

    def skip_code(self, kind: int) -> None:
        """Compiled code is an item and a list of constants. A call in it is a tag and two parts."""
        if kind in (_SHARED_CALL, _CALL_AGAIN):
            self.integer()
            if kind == _SHARED_CALL:
                self.skip_code(self.integer())
            return
        self.item()
        if kind in _CALLS_WITH_ATTRIBUTES:
            self.item()
        if kind in (_BYTECODE, *_PAIRS, *_CALLS_WITH_ATTRIBUTES):
            for _ in range(self.integer() if kind == _BYTECODE else 2):
                self.skip_code(self.integer())


def is_r_data(data: bytes) -> bool:
    try:
        return bool(_OPENING.match(_unpacked(data, 20)))
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        return False


def r_tables(data: bytes, source: str, encoding: str | None) -> dict[str, pd.DataFrame]:
    """Each table by its name in R. One within a list is named as in `study$ch`."""
    try:
        if len(data := _unpacked(data, MOST_UNPACKED + 1)) > MOST_UNPACKED:
            raise InputError(f"{source} unpacks to more than 1 GB. Save only the table needed.")
        root = _Stream(data, source, encoding).item()
        objects = root.attributes if data.startswith(b"RD") else {"x": root}
        with np.errstate(invalid="ignore"):  # R's NA is a NaN that signals.
            tables = dict(pair for name, one in objects.items() for pair in _tables(name, one))
    except InputError:
        raise
    except Exception as error:  # Damage can raise any kind of exception.
        fault = f"{source} is an R file that cannot be read ({type(error).__name__})."
        raise InputError(f"{fault} In R, save the table alone with saveRDS or write.csv.") from None
    # A name that starts with a dot is R's own, such as that of the random seed.
    if not (tables := {name: one for name, one in tables.items() if one.size and name[0] != "."}):
        raise InputError(f"{source} holds no data frame, matrix or vector. Save one in it.")
    return tables


def _unpacked(data: bytes, most: int) -> bytes:
    for signature, opener in _OPENERS.items():
        if data.startswith(signature):
            with opener(io.BytesIO(data)) as stream:
                return bytes(stream.read(most))
    return data[:most]


def _tables(name: str, one: _Object) -> Iterator[tuple[str, pd.DataFrame]]:
    if isinstance(one.values, np.ndarray) and len(one.attribute("dim")) <= 2:
        yield name, _from_array(name.rpartition("$")[2], one)
    is_model = "call" in one.attribute("names") and one.attribute("class")
    if not isinstance(one.values, list) or (is_model and "row.names" not in one.attributes):
        return
    names = one.attribute("names") or range(1, len(one.values) + 1)
    members = list(zip(map(str, names), one.values, strict=True))
    lengths = {len(member.values) if member.is_vector else None for _, member in members}
    if "data.frame" in one.attribute("class") or (len(lengths) == 1 and None not in lengths):
        yield name, _from_columns(members, one.attribute("row.names"))
        return
    vectors = {key: member for key, member in members if member.is_vector}
    for key, member in members:
        for title, table in _tables(f"{name}${key}", member):
            if len(shape := member.attribute("dim")) == 2 and shape[0] > shape[1] + 1:
                # Beside a matrix of histories, a vector with a value for each row is a trait.
                fitting = {k: _column(v) for k, v in vectors.items() if len(v.values) == shape[0]}
                table = table.assign(**fitting)
            yield title, table


def _from_columns(members: list[tuple[str, _Object]], row_names: list[Any]) -> pd.DataFrame:
    columns: list[tuple[str, Any]] = []
    if row_names and isinstance(row_names[0], str):
        columns.append(("", row_names))
    for name, member in members:
        if member.is_vector or "POSIXlt" in member.attribute("class"):
            columns.append((name, _column(member)))
        elif len(member.attribute("dim")) == 2:
            columns += [(f"{name}.{n}", cells) for n, cells in enumerate(_matrix(member).T, 1)]
    table = pd.DataFrame({number: cells for number, (_, cells) in enumerate(columns)})
    return table.set_axis([name for name, _ in columns], axis=1)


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
    row_names = {} if labels[0] is None else {"": labels[0]}
    return pd.concat([pd.DataFrame(_times_of_series(one, len(table)) or row_names), table], axis=1)


def _times_of_series(one: _Object, rows: int) -> dict[str, Any]:
    """The columns that date the rows of a series of the class ts, zoo or xts."""
    index = one.attributes.get("index") if "zoo" in one.attribute("class") else None
    if index is None and "tsp" in one.attributes:
        start, _, frequency = one.attribute("tsp")
        times = start + np.arange(rows) / frequency
    elif index is None:
        return {}
    elif "xts" in one.attribute("class"):
        zones = index.attribute("tzone") or one.attribute("tzone") or one.attribute(".indexTZ")
        return {"date": _clock_times(index.values, zones)}
    elif index.attribute("class") in ([], ["yearmon"], ["yearqtr"]) and index.values.dtype != "O":
        times = index.values
        frequency = 12 if index.attribute("class") == ["yearmon"] else 1
    else:
        return {"date": _column(index)}
    years, parts = np.divmod(times + 1e-6, 1)
    within = {12: "month", 365: "day_of_year"}.get(int(frequency))
    return {"year": years} | ({within: np.floor(parts * frequency) + 1} if within else {})


def _matrix(one: _Object) -> np.ndarray:
    return np.asarray(_column(one)).reshape(one.attribute("dim"), order="F")


def _column(one: _Object) -> Any:
    classes = one.attribute("class")
    if "factor" in classes:
        levels = np.array([None, *one.attribute("levels")], dtype=object)
        return levels[np.nan_to_num(one.values.astype(float)).astype(int)]
    if "integer64" in classes:
        numbers = one.values.view(np.int64)
        return np.where(numbers == np.iinfo(np.int64).min, None, numbers.astype(str))
    if "Date" in classes:
        return _clock_times(np.floor(one.values.astype(float)) * _DAY, ["UTC"])
    if "POSIXct" in classes:
        return _clock_times(one.values, one.attribute("tzone"))
    if "POSIXlt" in classes:
        day, month, year = (pd.to_numeric(part.values) for part in one.values[3:6])
        parts = pd.DataFrame({"year": year + 1900, "month": month + 1, "day": day})
        return pd.to_datetime(parts, errors="coerce")
    missing = pd.isna(one.values)
    if missing.any() and np.isin(one.values[~missing], np.arange(10)).all():
        # Among the codes of a history, an empty cell would be "not seen", which NA is not.
        return np.where(missing, "NA", one.values.astype(object))
    return one.values


def _clock_times(seconds: np.ndarray, zones: list[str]) -> Any:
    """The times on the clock of their zone. Without one, R shows those of the computer's own zone,
    which the file does not hold. They are then left in UTC, for `with_local_dates`."""
    seconds = seconds.astype(float)
    known = np.abs(seconds) < 1e11
    times = np.where(known, seconds, 0).astype(np.int64).astype("datetime64[s]")
    in_utc: Any = pd.DatetimeIndex(times, tz="UTC").where(known)
    return in_utc.tz_convert(zones[0]).tz_localize(None) if any(zones) else in_utc


def with_local_dates(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Times without a zone that share an hour of the day are taken as midnights, in a zone from
    UTC−10 to UTC+13. Also returns the words for what was done to each column."""
    said = []
    for number, (name, column) in enumerate(table.items()):
        if not isinstance(column.dtype, pd.DatetimeTZDtype):
            continue
        times = pd.DatetimeIndex(column) + pd.Timedelta(hours=13)
        hours = (times.hour + times.minute / 60).dropna().unique()
        are_dates = 0 < len(hours) <= 3 and np.ptp(hours) <= 1
        if are_dates:
            table.isetitem(number, times.normalize().to_numpy("datetime64[s]"))
        meaning = "local midnights" if are_dates else "times in UTC"
        said.append(f'"{name}" has no time zone, and was read as {meaning}.')
    return table, said
