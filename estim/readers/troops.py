"""Reading troop sizes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from estim.data.troop_sizes import TroopSizes
from estim.lifecycle import natural_order
from estim.messages import InputError, announce, counted, listed, whole_number
from estim.readers.tables.grid import Sheet, Source, on_sheet
from estim.readers.tables.table import Role, Table

_COUNT = r"count|counts|n|number|nombre|numero|individuals|animals"
ROLES = {
    "size": Role(
        r"((group|troop|herd|flock|pack|party|cluster)_?)?sizes?|(taille|tamano|tamanho)(_(du|de|del|do)_(groupe|grupo))?|effectif",
        _COUNT,
    ),
    "frequency": Role(
        r"freq|frequency|frequence|frecuencia|frequencia|(n|number_of)_(groups|troops)"
    ),
    "block": Role("(?!)"),
}
# Not read, but looked for: beside a size column, one of these may be its frequency.
_MAYBE_FREQUENCY = rf"{_COUNT}|f|groups|troops"
LARGEST_TROOP = 10**7

TroopSource = Source | Sequence[int] | np.ndarray | pd.Series


def read_troops(
    source: TroopSource,
    *,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    by: str | Sequence[str] | None = None,
    minimum: int = 1,
    maximum: int | None = None,
) -> TroopSizes:
    """Read troop sizes from a list, a table with one row for each troop, or a frequency table.

    Parameters
    ----------
    columns
        The headers of `size` and `frequency`, where they are not the usual ones. `block` names a
        column whose rows the jackknife leaves out together, such as repeated counts of one troop.
    where
        Keep the rows with this value in each named column, such as one site's.
    by
        The columns, such as site, species or year, whose levels are also fitted one by one.
    minimum, maximum
        The smallest and largest size that could be recorded, and so where the distributions are
        truncated. Other groups are set aside and counted.
    """
    minimum = whole_number(minimum, "Troops: minimum", 0, LARGEST_TROOP)
    if maximum is not None:
        maximum = whole_number(maximum, "Troops: maximum", minimum + 2, minimum + 10_000)
    is_file = isinstance(source, str | Sheet)
    if not is_file and isinstance(source, Sequence | np.ndarray | pd.Series):
        source = pd.DataFrame({"row": range(1, len(source) + 1), "size": list(source)})
    table = Table(on_sheet(source, sheet), ROLES, columns, where)
    if len(table.frame.columns) == 1:
        table.given.setdefault("size", table.frame.columns[0])
    size, frequency, block = table.require("size"), table.find("frequency"), table.find("block")
    splits = [table.column_named(name) for name in ([by] if isinstance(by, str) else by or ())]
    table.note_columns()
    table.set_aside_missing(size, frequency, block, *splits)
    sizes = table.whole_numbers(size, least=0, most=LARGEST_TROOP)
    troops = table.whole_numbers(frequency, least=0) if frequency else np.ones_like(sizes)
    candidates = table.matching(_MAYBE_FREQUENCY)
    if frequency is None and candidates and len(set(sizes)) == len(sizes):
        name = candidates[0]
        raise InputError(
            f'{table.source}: no size occurs twice, so "{name}" may be the number of troops of '
            f'each size. If so add columns = {{ frequency = "{name}" }}; if not, rename it.'
        )
    small, large = sizes < minimum, sizes > (maximum or LARGEST_TROOP)
    if count := int(troops[small].sum()):
        report = table.caution if minimum == 1 else table.note
        report(f"set aside {counted(count, 'group')} smaller than the minimum of {minimum}.")
    if count := int(troops[large].sum()):
        table.note(f"set aside {counted(count, 'group')} larger than the maximum of {maximum}.")
    rows = pd.DataFrame({"size": sizes, "troops": troops}, table.frame.index)
    rows["block"] = table.frame[block].astype(object) if block else ""
    rows = rows[~small & ~large & (troops > 0)]
    if rows["troops"].sum() < 2:
        raise InputError(
            f"{table.source} has fewer than two troops of {minimum} or more animals. "
            "Check the size column, the minimum and the maximum."
        )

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
            table.caution(
                f"{listed(few)} have fewer than two troops, and count only in the pooled fit."
            )
    read = replace(tabulated(rows), parts=parts, notes=tuple(table.notes))
    announce(read.notes)
    return read
