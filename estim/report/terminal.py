"""What the command prints."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from estim.display import Shown
from estim.messages import Caution, counted, inert
from estim.report.formatting import readable

if TYPE_CHECKING:
    from estim.report.results import Results

_MOST_RATES, _MOST_ROWS, _MOST_COLUMNS = 20, 70, 9


def print_summary(results: "Results") -> None:
    console = Console()
    console.print(_plain(results.title, "bold"), end="\n\n")
    _pairs(console, results.headlines(), "bold")
    if results.models:
        rates = results.models.best.summary()
        if 0 < len(rates := rates[rates["status"] != "fixed"]) <= _MOST_RATES:
            _table(console, rates)
        if len(results.models) > 1:
            _table(console, results.models.summary().head(5))
    if results.troops:
        columns = ["distribution", "method", "parameter", "estimate", "jackknife_se", "aic"]
        _table(console, results.troops.table[columns].dropna(subset="estimate"))
    if results.cautions:
        console.print()
        _pairs(console, [("Caution", caution) for caution in results.cautions], "yellow")
    if written := results.written:
        tables = counted(sum(name.endswith(".csv") for name in written.files), "table")
        again = ", replacing the earlier run" if written.replaced else ""
        page = written.folder / "report.html"
        console.print()
        console.print(_plain(f"Wrote {page}, results.json and {tables}{again}."), soft_wrap=True)


def print_reading(name: str, data: Shown, notes: Sequence[str]) -> None:
    console, table = Console(), data.summary()
    console.print(_plain(name, "bold"))
    console.print(_plain(data.headline()))
    for group, levels in getattr(data, "groups", {}).items() if hasattr(data, "traits") else ():
        if len(levels) <= _MOST_RATES:
            totals = ", ".join(f"{level} {total:,}" for level, total in levels.items())
            console.print(_plain(f"Animals by {group}: {totals}"))
    _table(console, table.iloc[:_MOST_ROWS, :_MOST_COLUMNS])
    if len(table) > _MOST_ROWS or table.shape[1] > _MOST_COLUMNS:
        console.print(f"This is the start of {len(table):,} rows and {table.shape[1]} columns.")
    console.print()
    _pairs(
        console,
        [("Caution" if isinstance(own, Caution) else "Note", own) for own in notes],
        "yellow",
    )


def _plain(text: str, style: str = "") -> Text:
    return Text(inert(text), style=style)


def _pairs(console: Console, rows: Iterable[tuple[str, str]], style: str) -> None:
    grid = Table.grid(padding=(0, 2))
    grid.add_column(no_wrap=True)
    grid.add_column(overflow="fold")
    for label, text in rows:
        grid.add_row(_plain(label, style), _plain(text))
    console.print(grid)


def _table(console: Console, frame: pd.DataFrame) -> None:
    header, numeric, rows = readable(frame)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name, is_number in zip(header, numeric, strict=True):
        table.add_column(_plain(name), justify="right" if is_number else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(_plain, row))
    console.print("", table)
