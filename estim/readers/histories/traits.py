"""The other columns of a table of histories, as groups and individual covariates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from estim.arrays import Ints, positions
from estim.data.histories import Trait
from estim.messages import InputError, listed
from estim.readers.tables.numbers import MISSING, distinct_texts, is_number
from estim.readers.tables.table import Table


def read_traits(table: Table, animals: Ints, labels: Sequence[str]) -> tuple[Trait, ...]:
    """Text makes a group, and numbers a covariate. `animals` holds the history of each row."""
    traits = []
    for name, header in table.formula_names().items():
        # Beside a time of day or a US state, "time" and "state" keep their meaning in formulas.
        if name not in ("time", "state"):
            try:
                traits.append(Trait(name, _one_value_an_animal(table, header, animals, labels)))
            except InputError as fault:
                traits.append(Trait(name, np.zeros(len(labels)), str(fault)))
    return tuple(traits)


def note_similar_names(table: Table, role: str, names: Sequence[str], keys: Sequence[str]) -> None:
    """Name the spellings that differ but have one key."""
    if len(set(keys)) < len(keys):
        forms = pd.Series([f'"{name}"' for name in names], list(keys))
        similar = forms[forms.index.duplicated(keep=False)].groupby(level=0).agg(" and ".join)
        table.caution(
            f"some {role} names are nearly the same, and are kept apart: "
            f"{listed(similar, 3)}. If they mean one {role}, correct them."
        )


def _one_value_an_animal(
    table: Table, column: str, animals: Ints, labels: Sequence[str]
) -> np.ndarray:
    codes, texts = distinct_texts(table.frame[column])
    known = np.array([text.lower() not in MISSING for text in texts])
    # A few slips among numbers are reported, instead of turning the column into a group.
    sample = [text for text in texts[:1000] if text.lower() not in MISSING]
    numeric = 2 * sum(map(is_number, sample)) > len(sample)
    given = known[codes]
    if numeric:
        codes, numbers = pd.factorize(table.numbers(column))
    chosen = np.full(len(labels), -1)
    chosen[animals[given]] = codes[given]
    several = np.bincount(animals[given & (chosen[animals] != codes)], minlength=len(labels)) > 0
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
        note_similar_names(table, column, texts, [text.casefold() for text in texts])
    return np.array([text[:200] for text in texts])[chosen]
