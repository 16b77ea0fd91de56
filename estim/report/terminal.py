"""What the command prints."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from estim.data.histories import Histories
from estim.display import Shown
from estim.messages import counted, inert, listed
from estim.notes import Caution, worded
from estim.report.section import OTHER_GROWTH
from estim.report.tables import readable, with_stage_names

if TYPE_CHECKING:
    from estim.report.results import Results

_MOST_LEVELS, _MOST_ROWS, _MOST_COLUMNS = 20, 70, 9
_WIDEST_LABEL = 22


def print_summary(results: "Results") -> None:
    console, words = Console(), results.stage_words
    console.print(_text(results.title, "bold"), end="\n\n")
    _print_pairs(console, results.headlines(), "bold")
    if results.cautions:
        console.print()
        cautions = [("Caution", worded(caution, words)) for caution in results.cautions]
        _print_pairs(console, cautions, "yellow")
    if others := results.other_growth_lines():
        console.print("", _text(OTHER_GROWTH, "bold"), sep="\n")
        _print_pairs(console, others, "")
    for section in results.sections:
        for caption, table in section.terminal_tables():
            console.print("", _text(caption, "bold"), sep="\n")
            _print_table(console, with_stage_names(table, words))
    if written := results.written:
        tables = counted(sum(name.endswith(".csv") for name in written.files), "table")
        again = ", replacing the earlier run" if written.replaced else ""
        page = written.folder / "report.html"
        console.print()
        console.print(_text(f"Wrote {page}, results.json and {tables}{again}."), soft_wrap=True)
        if written.kept:
            kept = listed(written.kept.values(), 5)
            console.print(_text(f"Kept these earlier outputs, which may have been edited: {kept}."))


def print_reading(name: str, data: Shown, notes: Sequence[str]) -> None:
    console, table = Console(), data.summary()
    console.print(_text(name, "bold"))
    console.print(_text(data.headline()))
    if isinstance(data, Histories):
        for group, levels in data.groups.items():
            if len(levels) <= _MOST_LEVELS:
                totals = ", ".join(f"{level} {total:,}" for level, total in levels.items())
                console.print(_text(f"Animals by {group}: {totals}"))
    console.print()
    _print_table(console, table.iloc[:_MOST_ROWS, :_MOST_COLUMNS])
    if len(table) > _MOST_ROWS or table.shape[1] > _MOST_COLUMNS:
        console.print(f"This is the start of {len(table):,} rows and {table.shape[1]} columns.")
    console.print()
    labelled = [("Caution" if isinstance(note, Caution) else "Note", note) for note in notes]
    _print_pairs(console, labelled, "yellow")


def _text(text: str, style: str = "") -> Text:
    return Text(inert(text), style=style)


def _print_pairs(console: Console, rows: Iterable[tuple[str, str]], style: str) -> None:
    grid = Table.grid(padding=(0, 2))
    grid.add_column(max_width=_WIDEST_LABEL)
    grid.add_column(overflow="fold")
    for label, text in rows:
        grid.add_row(_text(label, style), _text(text))
    console.print(grid)


def _print_table(console: Console, frame: pd.DataFrame) -> None:
    header, numeric, rows = readable(frame)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name, is_number in zip(header, numeric, strict=True):
        table.add_column(_text(name), justify="right" if is_number else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(_text, row))
    console.print(table)
