"""Reading troop sizes."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from estim.messages import Caution, InputError, announce, counted
from estim.readers.grid import Source
from estim.readers.table import Role, Table
from estim.troops.sizes import TroopSizes

_COUNT = r"count|counts|n|number|nombre|numero|individuals|animals"
ROLES = {
    "size": Role(r"((group|troop|herd|flock|pack|party|cluster)_?)?sizes?|taille|tamano", _COUNT),
    "frequency": Role(r"freq|frequency|frequence|frecuencia|(n|number_of)_(groups|troops)"),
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
    minimum: int = 1,
) -> TroopSizes:
    """Read troop sizes from a list, a table with one row for each troop, or a frequency table.

    Parameters
    ----------
    columns
        The headers of `size` and `frequency`, where they are not the usual ones.
    where
        Keep the rows with this value in each named column, such as one site's.
    minimum
        The smallest size that could be recorded, and so where the distributions are truncated.
        Smaller groups are set aside and counted.
    """
    if not isinstance(minimum, Integral) or minimum < 0:
        raise InputError(f"Troops: minimum is {minimum!r}. Give a whole number, 0 or more.")
    if isinstance(source, Sequence | np.ndarray | pd.Series) and not isinstance(source, str):
        source = pd.DataFrame({"row": range(1, len(source) + 1), "size": list(source)})
    table = Table(source, ROLES, columns, where)
    if len(table.frame.columns) == 1:
        table.given.setdefault("size", table.frame.columns[0])
    size, frequency = table.require("size"), table.find("frequency")
    table.note_columns()
    for column in filter(None, (size, frequency)):
        table.set_aside_missing(column)
    sizes = table.whole_numbers(size, least=0, most=LARGEST_TROOP)
    troops = table.whole_numbers(frequency, least=0) if frequency else np.ones_like(sizes)
    if frequency is None and len(set(sizes)) == len(sizes):
        for name in table.matching(_MAYBE_FREQUENCY):
            raise InputError(
                f'{table.source}: no size occurs twice, so "{name}" may be the number of troops of '
                f'each size. If so add columns = {{ frequency = "{name}" }}; if not, rename it.'
            )

    if small := int(troops[sizes < minimum].sum()):
        kind = Caution if minimum == 1 else str
        text = f"set aside {counted(small, 'group')} smaller than the minimum of {minimum}."
        table.notes.append(kind(f"{table.source}: {text}"))
    kept = (sizes >= minimum) & (troops > 0)
    if troops[kept].sum() < 2:
        raise InputError(
            f"{table.source} has fewer than two troops of {minimum} or more animals. "
            "Check the size column and the minimum."
        )
    totals = pd.Series(troops[kept]).groupby(sizes[kept]).sum()
    read = TroopSizes(
        totals.index.to_numpy(), totals.to_numpy(), int(minimum), table.source, tuple(table.notes)
    )
    announce(read.notes)
    return read
