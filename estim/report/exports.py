"""Tables for other programs: CSV in full, and Markdown and LaTeX as they read."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from estim.report.formatting import readable

_MOST_ROWS, _MOST_COLUMNS = 200, 30
_IN_LATEX = {
    **{own: f"\\{own}" for own in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"$\sim$", "^": r"\^{}", "<": "$<$", ">": "$>$", "|": "$|$"},
    **{"λ": r"$\lambda$", "χ": r"$\chi$", "Δ": r"$\Delta$", "ĉ": r"$\hat c$", "²": "$^2$"},
    **{
        "−": "$-$",
        "∞": r"$\infty$",
        "→": r"$\to$",
        "≥": r"$\ge$",
        "≤": r"$\le$",
        "[": "{[}",
        "*": "{*}",
    },
}


def as_csv(table: pd.DataFrame) -> str:
    # Built from objects, so that whole years beside empty cells stay whole.
    cells = [[_as_cell(value) for value in row] for row in table.to_numpy(dtype=object)]
    safe = pd.DataFrame(cells, columns=table.columns.map(_as_cell), dtype=object)
    return safe.to_csv(index=False, lineterminator="\n")


def as_documents(tables: Mapping[str, pd.DataFrame]) -> tuple[str, str]:
    """Markdown and LaTeX with every table that could be printed. The others are named."""
    markdown, latex = [], ["% These tables need \\usepackage{booktabs}."]
    for name, table in tables.items():
        if len(table) > _MOST_ROWS or table.shape[1] > _MOST_COLUMNS or table.empty:
            markdown.append(f"## {name}\n\nSee {name}.csv.")
            latex.append(f"% {name}: see {name}.csv")
            continue
        header, numeric, rows = readable(table, rename=not name.endswith("_matrix"))
        lines = [[_one_line(cell) for cell in row] for row in (header, *rows)]
        top, *body = (
            "| " + " | ".join(re.sub(r"([\\`*_\[\]<>|~&$])", r"\\\1", c) for c in row) + " |"
            for row in lines
        )
        rule = "|" + "".join("---:|" if own else "---|" for own in numeric)
        markdown.append("\n".join([f"## {name}\n", top, rule, *body]))
        top, *body = (
            " & ".join(c.translate(str.maketrans(_IN_LATEX)) for c in row) + r" \\" for row in lines
        )
        begin = r"\begin{tabular}{" + "".join("lr"[own] for own in numeric) + "}"
        latex.append(
            "\n".join(
                [
                    f"% {name}",
                    begin,
                    r"\toprule",
                    top,
                    r"\midrule",
                    *body,
                    r"\bottomrule",
                    r"\end{tabular}",
                ]
            )
        )
    return "\n\n".join(markdown) + "\n", "\n\n".join(latex) + "\n"


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _as_cell(value: Any) -> Any:
    if isinstance(value, tuple):
        return " ".join(map(repr, value))
    # A spreadsheet would run a name that starts like a formula.
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"
    return value
