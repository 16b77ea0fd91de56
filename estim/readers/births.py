"""Reading births: a row for each female and year, for each brood, or for each year's totals."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from estim.arguments import checked
from estim.arrays import Floats, Ints
from estim.data.births import Births
from estim.data.traits import Trait
from estim.messages import InputError
from estim.notes import Note, announce
from estim.readers.histories.read import HISTORY_ROLES
from estim.readers.histories.traits import read_traits, read_young, says_yes
from estim.readers.plausibility.counts import check_births
from estim.readers.plausibility.years import check_years
from estim.readers.tables.dates import name_seasons
from estim.readers.tables.grid import Sheets
from estim.readers.tables.numbers import distinct_texts, is_missing, state_names
from estim.readers.tables.sources import Sources, TableOptions, open_table
from estim.readers.tables.table import YEAR, Columns, Role, Selection, Table, with_word

_NUMBER_OF = r"((n|no|nr|number)_(of_)?)?"
_YOUNG = r"young|offspring|births|fledglings|fledged|chicks|calves|pups|cubs|lambs|infants"
ROLES = {
    "year": YEAR,
    "young": Role(
        rf"{_NUMBER_OF}({_YOUNG})|(litter|brood)_size",
        r"bred|success|gave_birth|reproduced",
        with_word(_YOUNG, unless="year|date|age|mass|weight|sex|id|dead|died|female|male|rate"),
    ),
    "mothers": Role(rf"{_NUMBER_OF}(mothers|broods)", r"(n|no|nr|number)_\w+_(mothers|broods?)"),
    "state": HISTORY_ROLES["state"],
    "animal": Role(
        HISTORY_ROLES["animal"].usual + "|mother(_id)?", HISTORY_ROLES["animal"].fallback
    ),
    "daughters": Role(rf"{_NUMBER_OF}daughters"),
}
# Not read, but looked for: in a table of yearly totals, one of these may count the mothers.
MAYBE_MOTHERS = rf"{_NUMBER_OF}(breeding_|adult_)?(females|pairs|nests|hens)"


@checked
def read_births(
    source: Sources,
    *,
    columns: Columns | None = None,
    where: Selection | None = None,
    leave_out: Selection | None = None,
    sheet: Sheets = None,
    separator: str | None = None,
    encoding: str | None = None,
    accept: Sequence[str] | None = None,
) -> Births:
    """Read a table with a row for each female and year, each brood, or each year's totals.

    Parameters
    ----------
    source, where, leave_out, sheet, separator, encoding, accept
        As for `read_histories`.
    columns
        The headers of these, where they are not the usual ones: `year`; `young`, of both sexes, or
        yes and no; `mothers`, if a row is for several; their `state`; the `animal`; and the
        `daughters` among the young. Other columns can serve in formulas.
    """
    options = TableOptions(columns, where, leave_out, sheet, separator, encoding, accept)
    table = open_table(source, ROLES, options)
    year, young = table.require("year"), table.require("young")
    mothers, state, animal, daughters = map(table.find, ("mothers", "state", "animal", "daughters"))
    table.note_columns()
    table.set_aside_missing(year, young, mothers, state)
    name_seasons(table, year)
    if mothers:
        none = table.whole_numbers(mothers, least=0) == 0
        fault = "there are young but no mothers. Correct the row."
        table.refuse_rows(none & (_young(table, young) > 0), fault, mothers)
        table.set_aside(none, "without mothers", Note)
    elif table.frame[year].is_unique:
        advice = (table.matching(MAYBE_MOTHERS) or ["..."])[0]
        raise InputError(
            f"{table.source} has one row for each year, so the rows look like totals. Name the "
            f'column that counts the mothers, as in columns = {{ mothers = "{advice}" }}.'
        )
    years, counts = table.whole_numbers(year, least=0, most=9999), _young(table, young)
    if not counts.any():
        raise InputError(f'{table.source}: "{young}" has no young at all. Check the column.')
    check_years(table, year, years, serious=True)
    females = table.whole_numbers(mothers, least=1) if mothers else np.ones_like(counts)
    check_births(table, years, counts, females)
    states = None
    if state:
        codes, texts = distinct_texts(table.frame[state])
        states = np.array(state_names(texts))[codes]
    births = Births(
        years=years,
        young=counts,
        mothers=females,
        daughters=_daughters(table, daughters, counts),
        states=states,
        traits=_traits(table),
        source=table.source,
        rows_a_year=_rows_a_year(table, animal, years),
        notes=tuple(table.notes),
    )
    announce(births.notes)
    return births.accepting(accept)


def _young(table: Table, column: str) -> Ints:
    young = read_young(table, column)
    fault = "is not a number of young, which other rows give. Write the number."
    table.refuse_cells(says_yes(table, column) & (young > 1).any(), column, fault)
    return young.astype(np.int64)


def _daughters(table: Table, column: str | None, young: Ints) -> Floats:
    if column is None:
        return np.full(len(young), np.nan)
    daughters = table.numbers(column)
    wrong = (daughters < 0) | (daughters % 1 > 0) | (daughters > young)
    table.refuse_cells(
        wrong, column, "is not a whole number from 0 to the row's young. Correct it."
    )
    return daughters


def _traits(table: Table) -> dict[str, Trait]:
    """The other columns. A column headed "Age" is also the `age` of formulas."""
    labels = table.row_labels()
    traits = {trait.name: trait for trait in read_traits(table, np.arange(len(labels)), labels)}
    for name in traits.keys() & {"Age", "AGE"}:
        traits.setdefault("age", traits[name])
    for name in traits.keys() & {"time", "trend", "state"}:
        clash = (
            f'"{name}" has a meaning of its own in formulas. Rename the column of {table.source}.'
        )
        traits[name] = traits[name]._replace(fault=clash)
    return traits


def _rows_a_year(table: Table, animal: str | None, years: Ints) -> float:
    if animal is None:
        return 1.0
    named = ~np.asarray(is_missing(table.frame[animal]))
    pairs = pd.DataFrame({"animal": table.frame[animal].to_numpy(), "year": years})[named]
    rows = len(pairs) / max(len(pairs.drop_duplicates()), 1)
    if rows > 1:
        table.caution(
            "several_rows_a_year",
            f"a female has {rows:.3g} rows in a year, on average. Births are fitted for each row, "
            "and a forecast multiplies them by that number. If rows are repeated by mistake, "
            "remove the repeats.",
        )
    return max(rows, 1.0)
