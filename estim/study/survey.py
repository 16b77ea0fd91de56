"""What a file is and how it reads, without fitting anything."""

import re
import tomllib
import warnings
from collections.abc import Callable
from inspect import signature
from pathlib import Path
from typing import Any, NamedTuple

from estim.display import Shown
from estim.messages import Caution, EstimWarning, InputError, choices
from estim.readers import life_table, troops
from estim.readers.histories.history_tables import occasion_columns, unnamed_history
from estim.readers.histories.inp import guess_columns
from estim.readers.histories.read import HISTORY_ROLES, read_histories, text_layout
from estim.readers.matrix import read_matrix
from estim.readers.tables.dates import month_number
from estim.readers.tables.grid import Sheet, on_sheet
from estim.readers.tables.table import Role, Table
from estim.readers.weather import gauge
from estim.readers.weather.rainfall import read_rainfall
from estim.readers.weather.yearly import read_yearly

READERS: dict[str, Callable[..., Shown]] = {
    "histories": read_histories,
    "rainfall": read_rainfall,
    "troops": troops.read_troops,
    "life_table": life_table.read_life_table,
    "matrix": read_matrix,
    "yearly": read_yearly,
}
_ROLES = {
    **HISTORY_ROLES,
    "date": Role(HISTORY_ROLES["date"].usual + "|" + gauge.ROLES["date"].usual),
    "rain": Role(gauge.ROLES["rain"].usual, "mm"),
    "size": troops.ROLES["size"],
    **{name: life_table.ROLES[name] for name in ("age", "births")},
}


class Survey(NamedTuple):
    """`guessed` holds the options that were needed to read the file, for the user to check."""

    kind: str
    data: Shown
    guessed: dict[str, Any]

    @property
    def notes(self) -> list[str]:
        guess = Caution(
            f"The file does not say what its columns are. They were taken as {self.guessed}; a "
            "study file must declare them."
        )
        return [*self.data.notes, *[guess] * bool(self.guessed)]


def parse_options(texts: list[str]) -> dict[str, Any]:
    """Keys as in a study file. A bare word needs no quotes."""
    options: dict[str, Any] = {}
    for text in texts:
        try:
            options |= tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            if not (pair := re.fullmatch(r"\s*(\w+)\s*=\s*([^{}\[\]]+)", text)):
                raise InputError(
                    f'--set {text} is not a key and a value. Write, say, "unit = in".'
                ) from None
            options[pair[1]] = pair[2].strip()
    return options


def survey(path: Path, kind: str | None = None, options: dict[str, Any] | None = None) -> Survey:
    options = options or {}
    kind = kind or kind_of(path, options)
    if kind not in READERS:
        raise InputError(f'There is no kind of file "{kind}". {choices(kind, READERS)}')
    keys = list(signature(READERS[kind]).parameters)[1:]
    for key in options:
        if key not in keys:
            raise InputError(f'"{key}" is not a key for {kind}. {choices(key, keys)}')
    undeclared = kind == "histories" and not options.keys() & {"groups", "covariates"}
    guessed = guess_columns(path) if undeclared and text_layout(path) == "MARK" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimWarning)
        return Survey(kind, READERS[kind](path, **guessed, **options), guessed)


def kind_of(path: Path, options: dict[str, Any]) -> str:
    if text_layout(path) or options.get("columns", {}).keys() & {"animal", "history"}:
        return "histories"
    if path.suffix.lower() == ".dly" or "rain" in options.get("columns", {}):
        return "rainfall"
    source: Path | Sheet = on_sheet(path, options.get("sheet"))
    table = Table(source, _ROLES)
    has, (rows, columns) = table.has, table.frame.shape
    dated, named = has("year") or has("date"), set(table.frame.columns)
    if (has("rain") and dated and not table.matching(HISTORY_ROLES["animal"].usual)) or sum(
        bool(month_number(name)) for name in named
    ) >= 12:
        return "rainfall"
    if has("history") or (
        has("animal") and dated and not table.matching(troops.ROLES["size"].usual)
    ):
        return "histories"
    if has("age") and (has("births") or table.matching(r"(survival|births)_\w+")):
        return "life_table"
    if has("size") or (columns == 1 and not unnamed_history(table)):
        return "troops"
    if 0 <= columns - rows <= 1 and not (dated or has("animal")):
        return "matrix"
    if not dated and (occasion_columns(table) or (not table.has_header and unnamed_history(table))):
        return "histories"
    if has("year") and not has("date") and table.frame[table.require("year")].is_unique:
        return "yearly"
    raise InputError(
        f"{path.name}: its columns ({', '.join(list(table.frame.columns)[:12])}) do not show what "
        f"it holds. Say which with estim check --as, from: {', '.join(READERS)}."
    )
