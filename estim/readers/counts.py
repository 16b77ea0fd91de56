"""Reading counts of a population: yearly totals, or the size of each troop in each year."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from estim.arguments import checked
from estim.arrays import Floats, Ints
from estim.data.counts import Counts, troop_totals
from estim.messages import InputError, counted, listed
from estim.notes import Caution, Note, announce
from estim.readers.plausibility.counts import check_points
from estim.readers.plausibility.years import check_years
from estim.readers.tables import dates, roles
from estim.readers.tables.findings import Choice, Finding, quoted, refusal
from estim.readers.tables.grid import Sheets
from estim.readers.tables.numbers import is_missing
from estim.readers.tables.roles import YEAR, Role, numbers, with_word
from estim.readers.tables.sources import Sources, TableOptions, open_table
from estim.readers.tables.stacking import melt
from estim.readers.tables.table import Columns, Selection, Table, as_texts

ROLES = {
    "year": YEAR,
    "date": Role(dates.DATE_WORDS, loose=dates.LOOSE_DATE, holds=roles.dates),
    "count": Role(
        r"counts?|counted|census|((breeding|no|number)_(of_)?)?pairs|population(_size)?|abundance",
        r"total|n|number|animals|((group|troop)_)?size|effectif|column_1",
        with_word("count|pairs|total|size"),
        numbers,
    ),
    "troop": Role(r"(troop|group|pack|herd|colony|site|unit)(_(id|name))?"),
}
FEWEST_COUNTS = 4
# A count this many times above or below both of its neighbours is doubted. It is refused only if
# the series is otherwise calm, and never changes by the second factor from one count to the next.
_JUMP, _CALM = 6, 1.5
_LONGEST_GAP = 50
_NO_TROOP = "month|week|season|visit|survey|species"


@checked
def read_counts(
    source: Sources,
    *,
    columns: Columns | None = None,
    where: Selection | None = None,
    leave_out: Selection | None = None,
    sheet: Sheets = None,
    separator: str | None = None,
    encoding: str | None = None,
    accept: Sequence[str] | None = None,
    first_year: int | None = None,
) -> Counts:
    """Read a table with a row for each year, or for each troop and year; or with a row for each
    troop and a column for each year. Years may be missing.

    Parameters
    ----------
    source, where, leave_out, sheet, separator, encoding, accept
        As for `read_histories`.
    columns
        The headers of `year` or `date`, `count` and `troop`, where they are not the usual ones.
        `count` can be a list, with a column for each troop.
    first_year
        The year of the first row, for a series that has no column of years.

    Examples
    --------
    >>> import pandas as pd
    >>> import estim
    >>> table = pd.DataFrame({"year": range(2001, 2007), "count": [84, 96, 91, 105, 99, 118]})
    >>> estim.read_counts(table).totals.tolist()
    [84.0, 96.0, 91.0, 105.0, 99.0, 118.0]
    """
    options = TableOptions(columns, where, leave_out, sheet, separator, encoding, accept)
    others = dict(columns or {})
    of_troops = as_texts(others.pop("count")) if np.ndim(others.get("count", "")) else []
    table = open_table(source, ROLES, options._replace(columns=others))
    if not (of_troops or "count" in table.given or table.has("year")) and dates.year_columns(table):
        _melt_years(table, dates.year_columns(table))
    if first_year is not None:
        if table.has("year"):
            raise InputError(f"{table.source} has a column of years. Remove first_year.")
        offsets = table.frame.index - table.frame.index[0]
        table.frame = table.frame.assign(year=(first_year + offsets).astype(str))
    is_dated = not table.has("year", loosely=True) and table.has("date", loosely=True)
    year = table.require("date" if is_dated or "date" in table.given else "year")
    if of_troops:
        melt(table, {name: name for name in map(table.column_named, of_troops)}, "troop", "count")
    count, troop = _column_of_counts(table), table.find("troop")
    table.note_columns()
    table.set_aside_missing(year, troop)
    table.set_aside(is_missing(table.frame[count]), "without a count, which stay as gaps", Note)
    if "date" in table.given:
        readings = dates.possible_dates(table, year, None)
        years = dates.unambiguous(table, year, readings, lambda when: when.year).year
    else:
        years = dates.from_columns(table, year, None, None).year
    with table.review:
        check_points(table, count)
        # A series often starts with a few early counts. A mistyped year is out of order or far off.
        steps = np.diff(years)
        is_slip = (steps < 0).any() and (steps > 0).any() and not troop
        is_far = np.abs(steps).max(initial=0) > _LONGEST_GAP
        check_years(table, year, years, serious=is_slip or is_far)
        by_troop = _by_troop(table, years, table.amounts(count), troop)
        totals = pd.Series(troop_totals(by_troop.to_numpy()), by_troop.index)
        _check_jumps(table, count, totals.dropna())
    if totals.count() < FEWEST_COUNTS:
        raise InputError(f"{table.source} needs counts of {FEWEST_COUNTS} years or more. Add some.")
    if len(gaps := totals.index[totals.isna()]):
        table.note("years_without_count", f"there is no count for {listed(gaps, 10)}.")
    years, troops = totals.index.to_numpy(), by_troop.to_numpy() if troop else None
    counts = Counts(years, np.array(totals, float), table.source, tuple(table.notes), troops)
    announce(counts.notes)
    return counts


def _column_of_counts(table: Table) -> str:
    """Several columns of numbers without a known header may each be a troop."""
    found = [name for name in table.unused() if numbers(table.frame[name])]
    if len(table.unused()) == 1:
        table.given.setdefault("count", table.unused()[0])
    if len(found) < 2 or table.has("count", loosely=True):
        return table.require("count")
    every = Choice("If each is a troop or a colony", {"columns": {**table.named, "count": found}})
    text = f"{table.source}: the count could be in any of {quoted(found)}."
    first, *others = (table.naming("count", name) for name in found)
    raise refusal(Finding("", [], text, [first, every, *others]))


def _melt_years(table: Table, years: dict[str, int]) -> None:
    """Each row is a troop, which is named by its first cell if that tells the rows apart."""
    names = [*table.candidates("troop"), *(name for name in table.unused() if name not in years)]
    if len(table.frame) > 1 and not table.has("troop"):
        table.caution("rows_added", "its rows were added up as troops. To pick one, use where.")
    if not names or not ("troop" in table.given or table.frame[names[0]].is_unique):
        table.frame, names = table.frame.assign(row=table.row_labels()), ["row"]
    table.given["troop"] = names[0]
    melt(table, years, "year", "count")


def _by_troop(table: Table, years: Ints, sizes: Floats, troop: str | None) -> pd.DataFrame:
    """The sizes, with a row for every year from the first to the last and a column for a troop."""
    rows = pd.DataFrame({"year": years, "troop": table.frame[troop].to_numpy() if troop else ""})
    if (again := rows.duplicated().to_numpy()).any():
        series = table.series_among(pd.factorize(pd.MultiIndex.from_frame(rows))[0])
        parts = [] if troop else roles.fitting(with_word(r"\w+", unless=_NO_TROOP), series)
        added = [table.naming("troop", name) for name in parts]
        fault = "this year has a count already. Keep one."
        table.hold_rows(again, fault, None, *series.values(), *added)
    by_troop = rows.assign(size=sizes).pivot_table("size", "year", "troop", observed=True)
    filled = by_troop.interpolate("index", limit_area="inside")
    if (missed := filled.notna() & by_troop.isna()).any(axis=None):
        text = f"of troops that were missed in {listed(filled.index[missed.any(axis=1)])} were"
        text += " interpolated. A year in which those make up over half of the total is a gap."
        table.tell("troop_sizes_filled", missed.to_numpy(), "size", text, Caution)
    if len(partial := filled.columns[filled.isna().any()]):
        text = (
            f"{counted(len(partial), 'troop')} start late or end early ({listed(partial, 5)}), and "
            "count as 0 outside their years. That is right if they formed or dissolved then."
        )
        remedy = "If they were only not followed, the trend is wrong: leave them out."
        # Where troops are often missed, those absent from most of a total were hardly all gone.
        is_patchy = missed[partial].sum().sum() > by_troop[partial].count().sum() / 2
        absent = (filled.isna() * by_troop.mean()).sum(axis=1)
        if (absent > filled.sum(axis=1)).any() and is_patchy:
            table.doubt(str(troop), [], text, remedy, serious=True)
        else:
            table.caution("partial_troops", f"{text} {remedy}")
    return by_troop.reindex(range(years.min(), years.max() + 1)).astype(float)


def _check_jumps(table: Table, column: str, totals: "pd.Series[float]") -> None:
    logs = (totals + 5).map(np.log)
    rises, falls = logs.diff(), logs.diff(-1)
    odd = (rises * falls > 0) & (np.minimum(rises.abs(), falls.abs()) > np.log(_JUMP))
    if odd.any():
        years = [str(year) for year in totals.index[odd]]
        text = f"the count of {listed(years)} is over {_JUMP} times from those on both sides of it."
        remedy = "If it is a slip, correct it; if there was no count, leave the cell empty."
        is_calm = logs[~odd].diff().abs().max() < np.log(_CALM)
        table.doubt(column, years, text, remedy, serious=bool(is_calm and odd.sum() == 1))
