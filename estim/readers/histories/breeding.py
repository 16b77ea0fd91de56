"""The births that a table of sightings records beside them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints
from estim.data.births import Births
from estim.data.histories import Histories
from estim.data.traits import are_female, are_male, names_the_sex
from estim.messages import InputError, counted
from estim.notes import Caution
from estim.readers.tables.numbers import distinct_texts
from estim.readers.tables.table import Table
from estim.readers.young import read_young


def with_births(histories: Histories, table: Table, animals: Ints, occasions: Ints) -> Histories:
    """A column that only has a usual header may hold something else, and then gives none."""
    if len(columns := table.candidates("bred")) != 1:
        return histories
    try:
        young = read_young(table, columns[0])
    except InputError:
        if "bred" in table.given:
            raise
        return histories
    of_males, notes = _rows_of_males(table, animals)
    births = _births(histories, np.where(of_males, np.nan, young), animals, occasions)
    return replace(histories, births=births and replace(births, notes=(*births.notes, *notes)))


def _rows_of_males(table: Table, animals: Ints) -> tuple[Bools, list[str]]:
    """A male is an animal that is called one more often than it is called a female. If some animals
    have no known sex, there is also a caution."""
    headers = [header for name, header in table.formula_names().items() if names_the_sex(name)]
    if not headers:
        return np.zeros(len(animals), dtype=bool), []
    codes, texts = distinct_texts(table.frame[headers[0]])
    votes = np.bincount(animals, (1 * are_male(texts) - are_female(texts))[codes])
    caution = Caution(
        f'{table.source}: "{headers[0]}" does not show the sex of '
        f"{counted(int((votes == 0).sum()), 'animal')}, which count as females in the births. "
        "Any males among them lower the rate: write F or M."
    )
    return votes[animals] > 0, [caution] if (votes == 0).any() else []


def _births(histories: Histories, young: Floats, animals: Ints, occasions: Ints) -> Births | None:
    """A row for each female and year with a record, in the stages that have any young. Of several
    records in a year, the largest counts."""
    rows = pd.Series(young).groupby([animals, occasions]).max().dropna()
    animal, occasion = (rows.index.get_level_values(level).to_numpy() for level in (0, 1))
    stage, counts = histories.codes[animal, occasion] - 1, np.array(rows, dtype=np.int64)
    kept = np.isin(stage, stage[counts > 0])
    if not kept.any():
        return None
    traits = {t.name: t._replace(values=t.values[animal[kept]]) for t in histories.traits}
    return Births(
        years=histories.times[occasion[kept]].astype(np.int64),
        young=counts[kept],
        mothers=np.ones(kept.sum(), dtype=np.int64),
        daughters=np.full(kept.sum(), np.nan),
        states=np.array(histories.states)[stage[kept]] if len(histories.states) > 1 else None,
        traits=traits,
        source=histories.source,
        notes=(
            f"{histories.source}: births are those of the females seen, in the stages that have "
            "any young.",
        ),
    )
