"""Reading troop sizes."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from estim.arguments import checked
from estim.data.troop_sizes import TroopSizes
from estim.lifecycle import natural_order
from estim.messages import InputError, listed, whole_number
from estim.notes import Caution, Note, announce
from estim.readers.plausibility.counts import check_troops
from estim.readers.tables.grid import Sheets
from estim.readers.tables.numbers import is_number
from estim.readers.tables.roles import NO_HEADER, Role, whole_numbers, with_word
from estim.readers.tables.sources import Sources, TableOptions, open_table
from estim.readers.tables.table import Columns, Selection

_COUNT = r"count|counts|n|number|nombre|numero|individuals|animals"
ROLES = {
    "size": Role(
        r"((group|troop|herd|flock|pack|party|cluster)_?)?sizes?|(taille|tamano|tamanho)(_(du|de|del|do)_(groupe|grupo))?|effectif",
        _COUNT + "|var1",
        with_word("size", unless="body|litter|brood|clutch|sample|range|plot|area|tag|ring"),
        whole_numbers,
    ),
    "frequency": Role(
        r"freq|frequency|frequence|frecuencia|frequencia|(n|number_of)_(groups|troops)",
        holds=whole_numbers,
        perhaps=rf"{_COUNT}|f|groups|troops",
    ),
    "block": Role(NO_HEADER),
}
LARGEST_TROOP = 10**7
# The tables of a fit have a row for each size up to the largest.
LARGEST_FITTED = 100_000

TroopSource = Sources | Sequence[int] | np.ndarray | pd.Series


@checked
def read_troops(
    source: TroopSource,
    *,
    columns: Columns | None = None,
    where: Selection | None = None,
    leave_out: Selection | None = None,
    sheet: Sheets = None,
    separator: str | None = None,
    encoding: str | None = None,
    accept: Sequence[str] | None = None,
    by: str | Sequence[str] | None = None,
    minimum: int = 1,
    maximum: int | None = None,
) -> TroopSizes:
    """Read troop sizes from a list, a table with one row for each troop, or a frequency table.

    Parameters
    ----------
    source, where, leave_out, sheet, separator, encoding, accept
        As for `read_histories`.
    columns
        The headers of `size` and `frequency`, where they are not the usual ones. `block` names a
        column whose rows the jackknife leaves out together, such as repeated counts of one troop.
    by
        The columns, such as site, species or year, whose levels are also fitted one by one.
    minimum, maximum
        The smallest and largest size that could be recorded, and so where the distributions are
        truncated. Other groups are set aside and counted.

    Examples
    --------
    >>> import estim
    >>> estim.read_troops([2, 3, 3, 5, 7], minimum=2).mean_size
    4.0
    """
    minimum = whole_number(minimum, "Troops: minimum", 0, LARGEST_TROOP)
    if maximum is not None:
        maximum = whole_number(maximum, "Troops: maximum", minimum + 2, minimum + 10_000)
    is_list = isinstance(source, Sequence | np.ndarray | pd.Series) and not isinstance(source, str)
    items = list(cast(Any, source)) if is_list else []
    if is_list and not (items and all(map(_names_a_table, items))):
        source = pd.DataFrame({"row": range(1, len(items) + 1), "size": items})
    options = TableOptions(columns, where, leave_out, sheet, separator, encoding, accept)
    table = open_table(cast(Sources, source), ROLES, options)
    if len(table.frame.columns) == 1 + (len(table.parts) > 1):
        table.given.setdefault("size", table.frame.columns[0])
    size, frequency, block = table.require("size"), table.find("frequency"), table.find("block")
    splits = [table.column_named(name) for name in ([by] if isinstance(by, str) else by or ())]
    table.note_columns()
    table.set_aside_missing(size, frequency, block, *splits)
    sizes = table.whole_numbers(size, least=0, most=LARGEST_TROOP)
    troops = table.whole_numbers(frequency, least=0) if frequency else np.ones_like(sizes)
    with table.review:
        if frequency is None and len(set(sizes)) == len(sizes):
            reading = "No size occurs twice, and each row counts as one troop."
            table.doubt_unused("frequency", table.possible("frequency"), reading, serious=True)
        check_troops(table, size, sizes, troops, maximum)
    small, large = sizes < minimum, sizes > (maximum or LARGEST_TROOP)
    fault = f"is over the limit of {LARGEST_FITTED:,}. Correct it, or count in hundreds."
    table.refuse_cells((sizes > LARGEST_FITTED) & ~large & (troops > 0), size, fault)
    text = f"smaller than the minimum of {minimum} were set aside."
    severity = Caution if minimum == 1 else Note
    table.tell("troops_under_minimum", troops[small], "group", text, severity)
    text = f"larger than the maximum of {maximum} were set aside."
    table.tell("troops_over_maximum", troops[large], "group", text)
    rows = pd.DataFrame({"size": sizes, "troops": troops}, table.frame.index)
    rows["block"] = table.frame[block].astype(object) if block else ""
    rows = rows[~small & ~large & (troops > 0)]
    if rows["troops"].sum() < 2:
        fault = f"{table.source} has fewer than two troops of {minimum} or more animals."
        raise InputError(f"{fault} Check the size column, the minimum and the maximum.")

    def tabulated(subset: pd.DataFrame) -> TroopSizes:
        counts = subset.groupby(["block", "size"])["troops"].sum().unstack(fill_value=0)
        sizes, totals = counts.columns.to_numpy(), counts.sum().to_numpy()
        blocks = counts.to_numpy() if block else None
        return TroopSizes(sizes, totals, minimum, table.source, maximum=maximum, blocks=blocks)

    parts = {}
    if splits:
        labels = table.frame[splits].astype(object).agg(", ".join, axis=1)
        for label in natural_order(labels):
            if (subset := rows[labels[rows.index] == label])["troops"].sum() >= 2:
                parts[label] = tabulated(subset)
        if few := [label for label in natural_order(labels) if label not in parts]:
            text = f"{listed(few)} have fewer than two troops, and count only in the pooled fit."
            table.caution("parts_too_small", text)
    read = replace(tabulated(rows), parts=parts, notes=tuple(table.notes))
    announce(read.notes)
    return read


def _names_a_table(item: object) -> bool:
    is_path = isinstance(item, str) and not is_number(item)
    return is_path or isinstance(item, os.PathLike | Mapping | pd.DataFrame)
