"""Reading births: a row for each female and year, for each brood, or for each year's totals."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from estim.arguments import checked
from estim.arrays import Floats, Ints
from estim.data.births import Births
from estim.data.traits import Trait
from estim.messages import InputError
from estim.notes import Caution, Note, announce
from estim.readers.histories.read import HISTORY_ROLES
from estim.readers.histories.traits import read_stages, read_traits, read_young
from estim.readers.plausibility.counts import check_births
from estim.readers.plausibility.identity import is_no_mark
from estim.readers.plausibility.years import check_years
from estim.readers.tables import roles
from estim.readers.tables.dates import name_seasons
from estim.readers.tables.findings import quoted
from estim.readers.tables.grid import Sheets
from estim.readers.tables.numbers import distinct_texts, is_missing, is_number, yes_or_no
from estim.readers.tables.roles import YEAR, Role, fitting, with_word
from estim.readers.tables.sources import Sources, TableOptions, open_table
from estim.readers.tables.table import Columns, Selection, Table

_NUMBER_OF = r"((n|no|nr|num|number|total)_(of_)?)?"
_YOUNG = (
    r"young|offspring|births|fledglings|fledged|fledge|chicks|calves|pups|cubs|lambs|infants|fawns"
    r"|kids|foals|kits|kittens"
)
_FEMALES = r"females|mothers|pairs|nests|broods|litters|hens|cows|ewes|does|sows|dams|mares|hinds"
_NO_COUNT = r"id|year|month|day|date|age|mass|weight|per|rate|ratio|percent|mean|100"
ROLES = {
    "year": YEAR,
    "young": Role(
        rf"{_NUMBER_OF}({_YOUNG})|(litter|brood)_size",
        r"bred|success|gave_birth|reproduced",
        with_word(_YOUNG, unless=f"{_NO_COUNT}|sex|dead|died|female|male"),
        roles.mostly(lambda text: roles.is_whole(text) or yes_or_no(text) is not None),
        r"reproduc\w+|breed(s|er|ing)?|calved|parturition",
    ),
    "mothers": Role(
        rf"{_NUMBER_OF}(mothers|broods)",
        r"(n|no|nr|number)_\w+_(mothers|broods?)",
        with_word(_FEMALES, unless=_NO_COUNT),
        roles.numbers,
        with_word(r"\w+", unless=rf"{_NO_COUNT}|{_YOUNG}|eggs?|clutch|brood|hatch\w*|nestlings"),
    ),
    "state": HISTORY_ROLES["state"],
    "animal": roles.ANIMAL._replace(usual=roles.ANIMAL.usual + "|(mother|mom|dam)(_?id)?"),
    "daughters": Role(rf"{_NUMBER_OF}daughters"),
}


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

    Examples
    --------
    >>> import pandas as pd
    >>> import estim
    >>> table = pd.DataFrame({"year": [2001, 2002], "mothers": [20, 24], "young": [11, 15]})
    >>> estim.read_births(table).young.tolist()
    [11, 15]
    """
    options = TableOptions(columns, where, leave_out, sheet, separator, encoding, accept)
    table = open_table(source, ROLES, options)
    year, young = table.require("year"), table.require("young")
    state, daughters = table.find("state"), table.find("daughters")
    table.set_aside_missing(year, young, state)
    name_seasons(table, year)
    with table.review:
        mothers = _column_of_mothers(table, young)
        animal = table.find("animal")
        table.note_columns()
        table.set_aside_missing(mothers)
        if mothers:
            _set_aside_motherless(table, mothers, _young(table, young))
        years, counts = table.whole_numbers(year, least=0, most=9999), _young(table, young)
        if not counts.any():
            raise InputError(f'{table.source}: "{young}" has no young at all. Check the column.')
        check_years(table, year, years, serious=True)
        females = table.whole_numbers(mothers, least=1) if mothers else np.ones_like(counts)
        check_births(table, years, counts, females)
    births = Births(
        years=years,
        young=counts,
        mothers=females,
        daughters=_daughters(table, daughters, counts),
        states=read_stages(table, state) if state else None,
        traits=_traits(table),
        source=table.source,
        rows_a_year=_rows_a_year(table, animal, years),
        notes=tuple(table.notes),
    )
    announce(births.notes)
    return births.accepting(accept)


def _column_of_mothers(table: Table, column: str) -> str | None:
    """Mothers are a count that bounds the young and rises with them, or that is headed as females
    are. They are taken only without doubt, since a row can also be a mother and her daughters."""
    if (found := table.find("mothers")) or "animal" in table.given:
        return found
    young = pd.Series(_young(table, column), table.frame.index, dtype=float)
    cells = table.frame[table.possible("mothers")].astype(object)
    counts = {name: pd.to_numeric(cells[name], errors="coerce") for name in map(str, cells)}
    headed = fitting(ROLES["mothers"].loose, counts)
    sure = [name for name in headed if "female" not in name.lower() or (counts[name] > young).any()]
    rivals = headed or [name for name in counts if _bounds(counts[name], young)]
    # A row that names a mother is hers alone, but "Female" can head a count too.
    if named := table.matching(ROLES["animal"].usual):
        rivals = fitting("female", [name for name in named if name in rivals])
    elif len(sure) == len(headed) == 1 and not table.has("animal"):
        return table.given.setdefault("mothers", sure[0])
    if table.frame[table.given["year"]].is_unique:
        text = "it has one row for each year, so the rows look like totals."
        raise table.question("mothers", text, rivals)
    # A date can rise with the young too, but it is far larger than they are.
    serious = bool(headed) or any(counts[name].mean() < 20 * young.mean() for name in rivals)
    table.doubt_unused("mothers", rivals, "Each row counts as one mother.", serious=serious)
    return None


def _bounds(counts: "pd.Series[float]", young: "pd.Series[float]") -> bool:
    is_above = (counts < young).mean() <= 0.05 and young.std() > 0 and counts.std() > 0
    is_above = is_above and not (counts % 1).any()
    return bool(is_above and counts.corr(young) > max(0.3, 2.5 / np.sqrt(len(young))))


def _set_aside_motherless(table: Table, mothers: str, young: Ints) -> None:
    """Among many herds, a few calves are seen without their mothers."""
    none = table.whole_numbers(mothers, least=0) == 0
    if young[none].sum() > 0.02 * young.sum():
        fault = "there are young but no mothers. Correct the row."
        table.refuse_rows(none & (young > 0), fault, mothers)
    table.set_aside(none, "without mothers", Caution if young[none].any() else Note)


def _young(table: Table, column: str) -> Ints:
    young = read_young(table, column)
    yeses = [text for text in table.texts(column, young == 1) if not is_number(text)]
    wrong = table.frame[column].isin(yeses).to_numpy() & (young > 1).any()
    table.refuse_cells(wrong, column, "stands among numbers of young. Write the number.")
    return young.astype(np.int64)


def _daughters(table: Table, column: str | None, young: Ints) -> Floats:
    if column is None:
        return np.full(len(young), np.nan)
    daughters = table.numbers(column)
    wrong = (daughters < 0) | (daughters % 1 > 0) | (daughters > young)
    table.refuse_cells(wrong, column, "is not a whole number from 0 to the row's young. Mend it.")
    return daughters


def _traits(table: Table) -> dict[str, Trait]:
    """The other columns. A column headed "Age" is also the `age` of formulas."""
    labels = table.row_labels()
    traits = {trait.name: trait for trait in read_traits(table, np.arange(len(labels)), labels)}
    for name in traits.keys() & {"Age", "AGE"}:
        traits.setdefault("age", traits[name])
    for name in traits.keys() & {"time", "trend", "state"}:
        clash = f'"{name}" has its own meaning in formulas. Rename the column of {table.source}.'
        traits[name] = traits[name]._replace(fault=clash)
    return traits


def _rows_a_year(table: Table, animal: str | None, years: Ints) -> float:
    if animal is None:
        return 1.0
    codes, names = distinct_texts(table.frame[animal])
    missing = is_missing(table.frame[animal])
    named = ~missing & ~is_no_mark(names, or_perhaps=True)[codes]
    if (coded := is_no_mark(names)[codes] & ~missing).any():
        text = f'{quoted(table.texts(animal, coded))} in "{animal}" was read as no name.'
        table.caution("unnamed_mothers", f"{text} Each such row counts as a female of its own.")
    pairs = pd.DataFrame({"animal": table.frame[animal].to_numpy(), "year": years})[named]
    rows = len(pairs) / max(len(pairs.drop_duplicates()), 1)
    if rows > 1:
        text = f"a female has {rows:.3g} rows in a year, on average, and a forecast multiplies the"
        text += " births of a row by that. If rows are repeated by mistake, remove them."
        table.caution("several_rows_a_year", text)
    return max(rows, 1.0)
