"""The short summary that the command prints."""

import re

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from estim.messages import counted
from estim.report.formatting import readable
from estim.report.results import Results

_MOST_RATES = 20


def inert(text: str) -> str:
    """Text from a user's file, without the control characters that could drive a terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def print_summary(results: Results, console: Console) -> None:
    def plain(text: str, style: str = "") -> Text:
        return Text(inert(text), style=style)

    def pairs(rows: list[tuple[str, str]], style: str) -> None:
        grid = Table.grid(padding=(0, 2))
        grid.add_column(no_wrap=True)
        grid.add_column(overflow="fold")
        for label, text in rows:
            grid.add_row(plain(label, style), plain(text))
        console.print(grid)

    console.print(plain(results.title, "bold"), end="\n\n")
    pairs(results.headlines(), "bold")

    frames = []
    if results.models:
        rates = results.models.best.summary()
        rates = rates[rates["status"] != "fixed"]
        frames += [rates] if 0 < len(rates) <= _MOST_RATES else []
        frames += [results.models.summary().head(5)] if len(results.models) > 1 else []
    if results.troops:
        columns = ["distribution", "method", "parameter", "estimate", "jackknife_se", "aic"]
        frames.append(results.troops.table[columns].dropna(subset="estimate"))
    for frame in frames:
        header, numeric, rows = readable(frame)
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for name, is_number in zip(header, numeric, strict=True):
            table.add_column(name, justify="right" if is_number else "left", overflow="fold")
        for row in rows:
            table.add_row(*map(plain, row))
        console.print("", table)

    if results.cautions:
        console.print()
        pairs([("Caution", caution) for caution in results.cautions], "yellow")
    if written := results.written:
        tables = counted(len(written.files) - 2, "table")
        again = ", replacing the earlier run" if written.replaced else ""
        page = written.folder / "report.html"
        console.print()
        console.print(plain(f"Wrote {page}, results.json and {tables}{again}."), soft_wrap=True)
