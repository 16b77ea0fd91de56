"""What the other columns of a table say of each animal: its groups, covariates, young and loss."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints, one_value_each, positions
from estim.data.traits import Trait
from estim.messages import InputError, listed
from estim.readers.histories.ages import age_traits
from estim.readers.tables.numbers import MISSING, distinct_texts, is_number, state_names, yes_or_no
from estim.readers.tables.roles import simplify
from estim.readers.tables.table import Selection, Table

_MOST_YOUNG = 10**9


def read_traits(
    table: Table, animals: Ints, labels: Sequence[str], states: int = 1
) -> tuple[Trait, ...]:
    """Text makes a group, and numbers a covariate. `animals` holds the history of each row."""
    traits = age_traits(table, animals, labels)
    if column := table.given.get("first_state"):
        traits.append(Trait("first_state", _one_value_an_animal(table, column, animals, labels)))
    for name, header in table.formula_names().items():
        try:
            trait = Trait(name, _one_value_an_animal(table, header, animals, labels))
        except InputError as fault:
            trait = Trait(name, np.zeros(len(labels)), str(fault))
        if name not in ("time", "state"):
            traits.append(trait)
        elif trait.fault:
            continue
        elif re.search(":[0-9]{2}", str(trait.values[0])) or (name == "state" and states > 1):
            # Beside a time of day or a US state, these names keep their meaning in formulas.
            table.note("column_shadowed", f'in formulas "{name}" is not its column of that name.')
        else:
            traits.append(trait)
    return tuple(traits)


def losses_on_capture(table: Table, not_released: Selection | None) -> Bools:
    """The rows after which an animal was not released."""
    lost = np.zeros(len(table.frame), dtype=bool)
    for column, values in (not_released or {}).items():
        lost |= table.select("not_released", str(column), values)
    return lost


def note_similar_names(table: Table, role: str, names: Sequence[str], keys: Sequence[str]) -> None:
    """Name the spellings that differ but have one key."""
    if len(set(keys)) < len(keys):
        forms = pd.Series([f'"{name}"' for name in names], list(keys))
        similar = forms[forms.index.duplicated(keep=False)].groupby(level=0).agg(" and ".join)
        text = f"some {role} names are nearly the same, and are kept apart: {listed(similar, 3)}."
        table.caution("similar_names", f"{text} If they mean one {role}, correct them.")


def read_stages(table: Table, column: str, noun: str = "state") -> np.ndarray:
    """The stage of each row. A slip would become a stage of its own, so near ones are named."""
    codes, texts = distinct_texts(table.frame[column])
    names = list(dict.fromkeys(texts := state_names(texts)))
    note_similar_names(table, noun, names, [simplify(name) for name in names])
    return np.array(texts)[codes]


def _one_value_an_animal(
    table: Table, column: str, animals: Ints, labels: Sequence[str]
) -> np.ndarray:
    codes, texts = distinct_texts(table.frame[column])
    known = np.array([text.lower() not in MISSING for text in texts])
    # A few slips among numbers are reported, instead of turning the column into a group.
    sample = [text for text in texts[:1000] if text.lower() not in MISSING]
    numeric = 2 * sum(map(is_number, sample)) > len(sample)
    given = known[codes]
    if numeric and known.sum() <= 3 * len(labels):  # With more, some animal has several.
        codes, numbers = pd.factorize(table.numbers(column))
    chosen, several = one_value_each(animals, np.where(given, codes, -1), len(labels))
    for wrong, fault in ((several, "has several values"), (chosen < 0, "has no value")):
        if wrong.any():
            names = listed([labels[n] for n in positions(wrong)], 3)
            text = f'in {table.source}, "{column}" {fault} for {names}. A group or covariate needs'
            raise InputError(f"{text} one value for each animal: correct it, or drop the term.")
    if numeric:
        return numbers[chosen]
    if len(texts) <= 50:
        note_similar_names(table, column, texts, [text.casefold() for text in texts])
    return np.array([text[:200] for text in texts])[chosen]


def read_young(table: Table, column: str) -> Floats:
    """The number of young in each row: 1 for yes, 0 for no, and NaN where it is missing."""
    codes, texts = distinct_texts(table.frame[column])
    texts = [{True: "1", False: "0", None: text}[yes_or_no(text)] for text in texts]
    unread = np.array([not (is_number(text) or text.lower() in MISSING) for text in texts])
    table.refuse_cells(unread[codes], column, "is not yes, no or a number of young. Correct it.")
    young = table.numbers(column, pd.Series(np.array(texts, dtype=object)[codes]))
    fault = f"is not a whole number from 0 to {_MOST_YOUNG:,}. Correct it."
    table.refuse_cells((young < 0) | (young > _MOST_YOUNG) | (young % 1 > 0), column, fault)
    return young
