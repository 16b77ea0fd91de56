"""Reading life tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from estim.arguments import checked
from estim.arrays import Floats
from estim.inference.inputs import with_error
from estim.life_history.ages import AgeSchedule
from estim.messages import InputError
from estim.notes import announce
from estim.readers.tables.grid import Sheets
from estim.readers.tables.numbers import is_missing
from estim.readers.tables.roles import Role, mostly
from estim.readers.tables.sources import Sources, TableOptions, open_table
from estim.readers.tables.table import Columns, Selection, Table
from estim.readers.tables.totals import roughly

_BIRTHS = r"births?|fecundity|fertility|natality|daughters|fecondite|fecundidad(e)?|[mfb]_?x"
# S(x) is a chance of survival in some books, and the number still alive in others.
_are_chances = mostly(lambda text: roughly(text) <= 1)
ROLES = {
    "age": Role(r"(x_)?age(_(class|years?|yr|x))?|edad|idade", r"x"),
    "survival": Role(r"survival|survie|supervivencia|sobrevivencia", "[ps]_?x", holds=_are_chances),
    "survivorship": Role(r"survivorship|l_?x", r"[ns]_?x"),
    "births": Role(_BIRTHS),
    "survival_se": Role(r"survival_se|se_survival"),
    "births_se": Role(r"births_se|se_births"),
}
_MOST_CLASSES = 200
_AGE_CLASS = r"^([0-9.,]+) *(\+|[-–] *[0-9.,]+)$"  # "5+" and "5-9" both start at 5.


@checked
def read_life_table(
    source: Sources,
    *,
    columns: Columns | None = None,
    where: Selection | None = None,
    leave_out: Selection | None = None,
    sheet: Sheets = None,
    separator: str | None = None,
    encoding: str | None = None,
    accept: Sequence[str] | None = None,
    census: str = "as_given",
    errors: Mapping[str, float] | None = None,
) -> AgeSchedule:
    """Read survival and births by age class, as rates for `project`.

    Ages are in years and evenly spaced; their spacing is the length of a step. Survival is from one
    class to the next, and births are daughters in one step.

    Parameters
    ----------
    source, where, leave_out, sheet, separator, encoding, accept
        As for `read_histories`.
    columns
        The headers of `age`, `survival` or `survivorship`, `births`, and of the optional standard
        errors `survival_se` and `births_se`, which are taken as independent between ages.
    census
        "as_given" puts the births in the first row of the matrix. "pre_breeding" multiplies them by
        the survival of newborns, and "post_breeding" by that of the mother to the age.
    errors
        How uncertain `births`, `infant_survival` and `survival` are, as CVs shared by all ages.

    Examples
    --------
    >>> import pandas as pd
    >>> import estim
    >>> table = pd.DataFrame({"age": [0, 1, 2], "survival": [0.5, 0.8, 0], "births": [0, 1, 2]})
    >>> round(estim.project(estim.read_life_table(table)).net_reproductive_rate, 3)
    1.3
    """
    options = TableOptions(columns, where, leave_out, sheet, separator, encoding, accept)
    table = open_table(source, ROLES, options)
    age = table.require("age")
    cumulative = "survivorship" in table.given or not table.find("survival")
    alive = (cumulative and table.find("survivorship")) or table.require("survival")
    born = table.require("births")
    survival_se, births_se = table.find("survival_se"), table.find("births_se")
    table.note_columns()
    table.frame[age] = table.frame[age].str.replace(_AGE_CLASS, r"\1", regex=True)
    advice = "A schedule can have no holes: fill it in, with 0 for none."
    for column in (age, alive, born):
        holes = is_missing(table.frame[column])
        at_age = "" if column == age else f" at age {table.frame[age].iloc[holes.argmax()]}"
        table.refuse_rows(holes, f"the value{at_age} is missing. {advice}", column)
    table.frame = table.frame.iloc[np.argsort(table.amounts(age), kind="stable")]
    ages = table.amounts(age)
    _check_spacing(table, age, ages)
    survival = _from_survivorship(table, alive) if cumulative else table.amounts(alive, most=1)

    def inputs(values: Floats, column: str | None, kind: str) -> list[Any]:
        if column is None:
            return values.tolist()
        pairs = list(zip(values.tolist(), table.amounts(column).tolist(), strict=True))
        for row, (value, se) in enumerate(pairs):
            with_error(value, se, table.place(row, column), kind)  # This refuses by the row.
        return [{"estimate": value, "se": se} for value, se in pairs]

    survivals = inputs(survival, survival_se, "probability")
    births = inputs(table.amounts(born), births_se, "amount")
    schedule = AgeSchedule(ages, survivals, births, census, errors, table.source, table.notes)
    announce(schedule.notes)
    return schedule


def _check_spacing(table: Table, column: str, ages: Floats) -> None:
    if not 2 <= len(ages) <= _MOST_CLASSES:
        raise InputError(f"{table.source} needs from 2 to {_MOST_CLASSES} age classes. Check it.")
    steps = np.diff(ages, prepend=np.nan)
    advice = "Give one row for each age, or pick one population with where."
    table.refuse_cells(steps == 0, column, f"appears again. {advice}")
    uneven = steps > np.nanmin(steps) * 1.02
    fault = f"there is no row for age {ages[uneven.argmax() - 1] + np.nanmin(steps):g}."
    table.refuse_rows(uneven, f"{fault} Give classes of one width, with no holes.")


def _from_survivorship(table: Table, column: str) -> Floats:
    survivorship = table.amounts(column)
    advice = f'If it is survival by class, add columns = {{ survival = "{column}" }}.'
    rises = np.diff(survivorship, prepend=np.inf) > 0
    table.refuse_rows(rises, f"survivorship rises with age. Correct it. {advice}", column)
    table.note("last_age_ends_life", "no animal outlives the last age of the survivorship column.")
    return np.append(survivorship[1:] / np.where(survivorship[:-1] > 0, survivorship[:-1], 1), 0)
