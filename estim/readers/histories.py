"""Reading capture histories."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from estim.messages import InputError, announce
from estim.readers.grid import Source
from estim.readers.inp import read_inp
from estim.readers.sightings import ROLES, from_history_column, from_sightings
from estim.readers.table import Table
from estim.recapture.histories import Histories


def read_histories(
    source: Source,
    *,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    groups: Mapping[str, Sequence[Any]] | None = None,
    covariates: Sequence[str] | None = None,
    first_occasion: float | None = None,
    intervals: Sequence[float] | None = None,
) -> Histories:
    """Read capture histories from a MARK `.inp` file or a table.

    A table (text, workbook or DataFrame) has one row for each sighting, or a column of history
    strings. Its other columns can serve in formulas as groups and individual covariates.

    Parameters
    ----------
    columns
        The headers of `animal`, `year`, `date`, `state`, `history` and `frequency`, where they
        are not the usual ones.
    where
        Keep the rows of a table with this value, or one of these values, in each named column.
    groups
        For `.inp`: each grouping variable, with its level in each frequency column.
    covariates
        For `.inp`: the names of the columns after the frequencies.
    first_occasion, intervals
        For history strings: the time of the first occasion (default 1) and the times between
        occasions (default 1). Survival is reported for one unit of this time.
    """

    def refuse(kind: str, **options: object) -> None:
        for name, value in options.items():
            if value is not None:
                raise InputError(f'"{name}" does not apply to {kind}. Remove it.')

    if isinstance(source, str | Path) and Path(source).suffix.lower() == ".inp":
        refuse(f"{Path(source).name}, a MARK file", columns=columns, where=where)
        names = [covariates] if isinstance(covariates, str) else covariates or ()
        histories = read_inp(Path(source), groups or {}, names, first_occasion, intervals)
    else:
        table = Table(source, ROLES, columns, where)
        kind = f"{table.source}, a table whose own columns serve as groups and covariates"
        refuse(kind, groups=groups, covariates=covariates)
        dated = table.given.keys() & {"year", "date", "state"}
        if "history" in table.given or (not dated and table.find("history")):
            named = {f"columns.{role}": table.given[role] for role in sorted(dated)}
            refuse(f"{table.source}, a table of history strings", **named)
            histories = from_history_column(table, first_occasion, intervals)
        else:
            kind = f"{table.source}, whose sightings carry their own years"
            refuse(kind, first_occasion=first_occasion, intervals=intervals)
            kind = f"{table.source}, in which each row is one sighting of one animal"
            refuse(kind, **{"columns.frequency": table.given.get("frequency")})
            histories = from_sightings(table)
    announce(histories.notes)
    return histories
