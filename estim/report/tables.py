"""Tables as text: in full for CSV, and rounded for the page, the terminal, Markdown and LaTeX."""

import math
import re
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import pandas as pd

from estim.arrays import positions
from estim.messages import rounded_number
from estim.notes import StageWords, worded

_HEADERS = {
    "se": "SE",
    "low": "95% low",
    "high": "95% high",
    "aic": "AIC",
    "aicc": "AICc",
    "qaic": "QAIC",
    "qaicc": "QAICc",
    "chi2": "χ²",
    "expected_chi2": "expected χ²",
    "c_hat": "ĉ",
    "f": "F",
    "mean_se": "SE",
    "alone_se": "SE",
    "lambda": "λ",
    "process_sd": "process SD",
    "boundaries": "at 0 or 1",
    "delta": "Δ",
    "neg2loglik": "−2 log L",
    "jackknife_se": "jackknife SE",
    "r_hat": "R-hat",
    "max_r_hat": "R-hat",
    "elpd": "LOO log density",
    "gap_se": "SE",
    "ar": "AR",
    "ma": "MA",
    "log_stochastic_lambda": "log λs",
    "autocorrelation_p": "autocorrelation p",
    "quasi_extinction": "quasi-extinction",
    "fewer_animals": "fewer than at the start",
    "sensitivity_fertility_held": "sensitivity, births held",
}
_P_VALUES = ("p", "effective_p", "adjusted_p", "autocorrelation_p", "normality_p")
# The decimals of a column, by its name. In any other they depend on the size of the number.
_DECIMALS = {
    "parameters": 0,
    **dict.fromkeys(("aic", "aicc", "qaic", "qaicc", "delta", "neg2loglik"), 2),
    **dict.fromkeys(("chi2", "expected_chi2", "c_hat", "z", "f", "explained"), 2),
    **dict.fromkeys(("prior_share", "elpd", "gap", "gap_se", "effective_parameters"), 2),
    **dict.fromkeys(("weight", "table_weight", "weight_used", "prior", "share"), 3),
    **dict.fromkeys((*_P_VALUES, "extrapolated", "relative_width"), 3),
    **dict.fromkeys(("expected_minimum", "median", "lower_quartile", "upper_quartile"), 1),
    **dict.fromkeys(("size", "size_low", "size_high", "count_low", "count_high"), 1),
    **dict.fromkeys(("mm", "rain", "quota", "df", "years_at_risk", "female_years"), 1),
}
_WORDS = {
    "lambda": "growth rate λ",
    "net_reproductive_rate": "net reproductive rate R0",
    "log_stochastic_lambda": "stochastic growth log λs",
    "quasi_extinction": "quasi-extinction",
    "fewer_animals": "fewer than at the start",
    "intrinsic_rate": "intrinsic rate r, per year",
    "process_sd": "process SD",
    "counting_sd": "counting SD",
    "chi_square": "pooled χ²",
    "poisson": "Poisson",
    "ml": "maximum likelihood",
    "brownie_f": "f",
    "brass": "Brass",
    "subrahmaniam": "Subrahmaniam",
}
# These columns hold estim's keywords and never a user's names, so their cells may be reworded.
_KEYWORD_COLUMNS = ("quantity", "distribution", "method", "status", "test", "rate")
_LABEL_COLUMNS = ("time", "age", "cohort", "year", "factor", "threshold")
_STAGE_COLUMNS = ("state", "to", "stage", "site", "total", "to \\ from", "in \\ from")
_LATEX_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"$\sim$", "^": r"\^{}", "[": "{[}", "*": "{*}"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "≥": r"$\ge$", "≤": r"$\le$"}
    | {"λ": r"$\lambda$", "χ": r"$\chi$", "Δ": r"$\Delta$", "ĉ": r"$\hat c$"}
    | {"²": "$^2$", "−": "$-$", "∞": r"$\infty$", "→": r"$\to$"}
)
_MOST_ROWS, _MOST_COLUMNS = 200, 30


class TextTable(NamedTuple):
    """A table as people read it. `numeric` says which columns hold numbers."""

    header: list[str]
    numeric: list[bool]
    rows: list[list[str]]


def readable(frame: pd.DataFrame, rename: bool = True) -> TextTable:
    """Round and reword a table, and leave out its empty columns.

    `rename` is False when the headers are the user's stage names.
    """
    header, numeric, columns = [], [], []
    for label, column in frame.items():
        key = str(label) if rename else ""
        texts = [_cell(key, value) for value in column.tolist()]
        if any(texts):
            header.append(_header(key) if rename else str(label))
            numeric.append(pd.api.types.is_numeric_dtype(column))
            columns.append(texts)
    return TextTable(header, numeric, [list(row) for row in zip(*columns, strict=True)])


def with_stage_names(table: pd.DataFrame, words: StageWords, rename: bool = True) -> pd.DataFrame:
    """A table whose stages are called as the report calls them. `rename` is as in `readable`."""
    if not table.columns.is_unique:
        return table
    if labels := dict(words.labels):
        table = table.replace({name: labels for name in _STAGE_COLUMNS if name in table})
    if "" in table:  # A column without a header names its rows in phrases.
        table = table.assign(**{"": [worded(name, words) for name in table[""]]})
    if not rename:
        return table.rename(columns=labels)
    return table if words.noun in table else table.rename(columns={"state": words.noun})


def with_limits(estimate: float, low: float, high: float, *, form: str = "z.3f") -> str:
    """An estimate and any interval in one cell, which is empty if there is no estimate."""
    if pd.isna(estimate):
        return ""
    text = format(estimate, form)
    if not (pd.isna(low) or abs(high - low) < 1e-12):
        upper = "∞" if pd.isna(high) else format(high, form)
        text += f" ({low:{form}} to {upper})"
    return text.replace("-", "−")


def in_animals(numbers: Iterable[float], signed: bool = False) -> str:
    """A number of animals and its limits, in one cell."""
    text, low, high = (rounded_number(number, signed) for number in numbers)
    return text if low == high else f"{text} ({low} to {high})"


def in_whole_animals(table: pd.DataFrame) -> pd.DataFrame:
    numbers = table.columns.intersection(["estimate", "se", "low", "high"])
    return table.round(dict.fromkeys(numbers, 0)).astype(dict.fromkeys(numbers, "Int64"))


def _header(key: str) -> str:
    last = key.rpartition("_")[2]
    return _HEADERS.get(last if last in ("low", "high") else key, key.replace("_", " "))


def _cell(key: str, value: Any) -> str:
    is_float = isinstance(value, float)  # Most cells are, and the other tests of type are slow.
    if math.isnan(value) if is_float else pd.isna(value):
        return ""
    if key in _KEYWORD_COLUMNS:
        return _WORDS.get(value, value.replace("_", " "))
    if key in _LABEL_COLUMNS and isinstance(value, Real):
        return f"{float(value):.10g}"
    if isinstance(value, bool):
        return "yes" if value else ""
    if not is_float and isinstance(value, Integral):
        return f"{int(value):,}"
    if not is_float:
        return str(value)
    if key in _P_VALUES and value < 0.001:
        return "< 0.001"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    form = f"z.{_DECIMALS[key]}f" if key in _DECIMALS else _form_by_size(abs(value))
    return format(value, form).replace("-", "−")


def _form_by_size(size: float) -> str:
    """Four decimals, with fewer for a large number and three digits for a small one."""
    if size >= 1e7 or 1e-12 < size < 1e-6:
        return ".2e"
    if size >= 100:
        return ",.1f"
    if size >= 10:
        return ".2f"
    if 1e-6 <= size < 1e-3:
        return f".{2 - math.floor(math.log10(size))}f"
    return "z.4f"


def as_documents(tables: Mapping[str, pd.DataFrame]) -> tuple[str, str]:
    """Write every table that could be printed as Markdown and as LaTeX, and name the others."""
    markdown, latex = [], ["% These tables need \\usepackage{booktabs}."]
    for name, frame in tables.items():
        if len(frame) > _MOST_ROWS or frame.shape[1] > _MOST_COLUMNS or frame.empty:
            markdown.append(f"## {name}\n\nSee {name}.csv.")
            latex.append(f"% {name}: see {name}.csv")
            continue
        header, numeric, rows = readable(frame, rename=not name.endswith("_matrix"))
        cells = [[" ".join(cell.split()) for cell in row] for row in (header, *rows)]
        markdown.append(f"## {name}\n\n{_markdown(cells, numeric)}")
        latex.append(f"% {name}\n{_latex(cells, numeric)}")
    return "\n\n".join(markdown) + "\n", "\n\n".join(latex) + "\n"


def _markdown(cells: list[list[str]], numeric: list[bool]) -> str:
    escaped = ([re.sub(r"([\\`*_\[\]<>|~&$])", r"\\\1", cell) for cell in row] for row in cells)
    header, *body = (f"| {' | '.join(row)} |" for row in escaped)
    rule = "|" + "".join("---:|" if is_number else "---|" for is_number in numeric)
    return "\n".join([header, rule, *body])


def _latex(cells: list[list[str]], numeric: list[bool]) -> str:
    escaped = ([cell.translate(_LATEX_ESCAPES) for cell in row] for row in cells)
    header, *body = (" & ".join(row) + r" \\" for row in escaped)
    alignment = "".join("r" if is_number else "l" for is_number in numeric)
    lines = [r"\toprule", header, r"\midrule", *body, r"\bottomrule"]
    return "\n".join([rf"\begin{{tabular}}{{{alignment}}}", *lines, r"\end{tabular}"])


def as_csv(table: pd.DataFrame) -> str:
    # The frame holds objects, so that whole years beside empty cells stay whole.
    cells = table.to_numpy(dtype=object, copy=True)
    for column in positions([not pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes]):
        cells[:, column] = [_csv_cell(value) for value in cells[:, column]]
    safe = pd.DataFrame(cells, columns=table.columns.map(_csv_cell), dtype=object)
    return safe.to_csv(index=False, lineterminator="\n")


def _csv_cell(value: Any) -> Any:
    if isinstance(value, tuple):
        return " ".join(map(repr, value))
    # A spreadsheet would run a name that starts like a formula.
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"
    return value
