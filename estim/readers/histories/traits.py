"""The other columns of a table of histories, as groups and individual covariates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from estim.arrays import Ints, positions
from estim.data.histories import Trait
from estim.messages import Caution, InputError, listed
from estim.readers.tables.numbers import MISSING, distinct_texts, is_number
from estim.readers.tables.table import Table


def read_traits(table: Table, who: Ints, labels: Sequence[str]) -> tuple[Trait, ...]:
    """Text makes a group, and numbers a covariate. `who` is the history of each row."""
    traits = []
    for name, header in table.formula_names().items():
        # Beside a time of day or a US state, "time" and "state" keep their meaning in formulas.
        if name not in ("time", "state"):
            try:
                traits.append(Trait(name, _one_value_an_animal(table, header, who, labels)))
            except InputError as fault:
                traits.append(Trait(name, np.zeros(len(labels)), str(fault)))
    return tuple(traits)


def note_twins(table: Table, role: str, names: Sequence[str], keys: Sequence[str]) -> None:
    """Name the spellings that differ but have one key."""
    if len(set(keys)) < len(keys):
        forms = pd.Series([f'"{name}"' for name in names], list(keys))
        twins = forms[forms.index.duplicated(keep=False)].groupby(level=0).agg(" and ".join)
        table.notes.append(
            Caution(
                f"{table.source}: some {role} names are nearly the same, and are kept apart: "
                f"{listed(twins, 3)}. If they mean one {role}, correct them."
            )
        )


def _one_value_an_animal(table: Table, column: str, who: Ints, labels: Sequence[str]) -> np.ndarray:
    codes, texts = distinct_texts(table.frame[column])
    known = np.array([text.lower() not in MISSING for text in texts])
    # A few slips among numbers are reported, instead of turning the column into a group.
    sample = [text for text in texts[:1000] if text.lower() not in MISSING]
    numeric, given = 2 * sum(map(is_number, sample)) > len(sample), known[codes]
    if numeric:
        codes, numbers = pd.factorize(table.numbers(column))
    chosen = np.full(len(labels), -1)
    chosen[who[given]] = codes[given]
    several = np.bincount(who[given & (chosen[who] != codes)], minlength=len(labels)) > 0
    for wrong, fault in ((several, "has several values"), (chosen < 0, "has no value")):
        if wrong.any():
            raise InputError(
                f'in {table.source}, "{column}" {fault} for '
                f"{listed([labels[n] for n in positions(wrong)], 3)}. A group or covariate "
                "needs one value for each animal: correct the column, or drop the term."
            )
    if numeric:
        return numbers[chosen]
    if len(texts) <= 50:
        note_twins(table, column, texts, [text.casefold() for text in texts])
    return np.array([text[:200] for text in texts])[chosen]
