"""Histories from a table: one row for each sighting, or a column of history strings."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from estim.arrays import Ints, positions
from estim.lifecycle import natural_order
from estim.messages import Caution, InputError, counted, listed
from estim.readers.dates import read_dates
from estim.readers.numbers import MISSING, is_missing, is_number
from estim.readers.strings import decode, occasion_times
from estim.readers.table import YEAR, Role, Table, simplify
from estim.recapture.histories import MOST_OCCASIONS, NOT_SAMPLED, Histories, Trait, check_size

ROLES = {
    "animal": Role(
        r"(animal|individual|indiv|ind|bird|female|tag|ring|band|collar)(_?(id|no|number|code))?"
        r"|individu|individuo",
        r"id|name|mark",
    ),
    "year": YEAR._replace(
        fallback=r"(study|census|survey|sighting|capture|obs)_year|year_seen|occasion|session|time"
    ),
    "date": Role(r"date|fecha|data|datum", r"(study|census|survey|sighting|capture|obs)_date"),
    "state": Role(r"(life_)?(state|stage)|stratum|strata|stade|etat|estado|estadio"),
    "history": Role(r"ch|((capture|encounter)_)?histor(y|ies)"),
    "frequency": Role(r"freq|frequency"),
}
_DETECTION = (
    r"seen|sighted|resighted|detected|detection|observed|captured|caught|present|alive|dead"
)
_ANSWERS = {"0", "1", "y", "n", "yes", "no", "t", "f", "true", "false"}


def from_history_column(
    table: Table, first_occasion: float | None, intervals: Sequence[float] | None
) -> Histories:
    """Read a table with one row for each history, as RMark and marked keep them."""
    column = table.require("history")
    table.set_aside_missing(column)
    frequencies = np.ones(len(table.frame), dtype=np.int64)
    if frequency := table.find("frequency"):
        table.set_aside_missing(frequency)
        table.set_aside(table.numbers(frequency) == 0, "with a frequency of 0", str)
        frequencies = table.whole_numbers(frequency, least=-(10**9))
    else:
        for name in table.matching(r"count|n|number|animals"):
            advice = f'If it counts animals, add columns = {{ frequency = "{name}" }}.'
            table.notes.append(Caution(f'{table.source}: "{name}" was not used. {advice}'))
    labels = [f"row {number}" for number in table.frame.index]
    if animal := table.find("animal"):
        labels = [f"{row} ({name})" for row, name in zip(labels, table.frame[animal], strict=True)]
    codes, states = decode(table.frame[column].tolist(), labels, table.source)
    table.note_columns()
    times = occasion_times(codes, first_occasion, intervals, table.source, table.notes)
    return Histories(
        codes=codes,
        counts=np.abs(frequencies),
        released=frequencies > 0,
        states=states,
        times=times,
        labels=labels,
        source=table.source,
        traits=_traits(table, np.arange(len(labels)), labels),
        notes=tuple(table.notes),
    )


def from_sightings(table: Table) -> Histories:
    """Read a table with one row for each sighting. Each calendar year is an occasion."""
    animal = table.require("animal")
    # A date is better than a column that is only perhaps the year, such as "time" of day.
    by_date = "year" not in table.given and (
        "date" in table.given or (not table.matching(YEAR.usual) and table.find("date"))
    )
    year = None if by_date else table.find("year")
    when = year or table.find("date") or table.require("year")
    state = table.find("state")
    _refuse_absences(table)
    # "NA" can be an animal's name, so only an empty cell is a missing one.
    table.set_aside(table.frame[animal] == "", f'with no value for "{animal}"')
    for column in filter(None, (when, state)):
        table.set_aside_missing(column)
    years = table.whole_numbers(year, least=0, most=9999) if year else read_dates(table, when)[0]

    who, names = pd.factorize(table.frame[animal], sort=True)
    labels = [f'animal "{name}"' for name in names]
    found = _state_names(table, state) if state else pd.Series("1", index=table.frame.index)
    states = tuple(natural_order(found.unique()))
    _check_spelling(table, "animal", names.tolist(), str.casefold)
    times = np.arange(years.min(), years.max() + 1)
    if len(times) > MOST_OCCASIONS:
        position = int(np.abs(years - np.median(years)).argmax())
        raise InputError(
            f"{table.place(position, when)}: with the year {years[position]} the study spans "
            f"{len(times):,} years, and the limit is {MOST_OCCASIONS}. Correct the year."
        )
    check_size(table.source, len(times), len(states))

    cell = who * len(times) + years - times[0]
    code = pd.Index(states).get_indexer(pd.Index(found)) + 1
    kept = _one_sighting_a_year(table, cell, code, who, labels, years)
    codes = np.zeros((len(names), len(times)), dtype=np.int8)
    codes.ravel()[cell[kept]] = code[kept]
    missed = ~np.isin(times, years)
    codes[:, missed] = NOT_SAMPLED

    table.note_columns()
    if missed.any():
        table.notes.append(
            Caution(
                f"{table.source} has no sighting in {listed(times[missed])}. Such a year stays as "
                "an occasion without field work, on which resighting is 0."
            )
        )
    if state is None:
        table.notes.append(f"{table.source} has no state column, so all sightings are one state.")
    return Histories(
        codes=codes,
        counts=np.ones(len(names), dtype=np.int64),
        released=np.ones(len(names), dtype=bool),
        states=states,
        times=times.astype(float),
        labels=labels,
        source=table.source,
        traits=_traits(table, who, labels),
        notes=tuple(table.notes),
    )


def _refuse_absences(table: Table) -> None:
    """A table that also lists absences or deaths would have them counted as live sightings."""
    for name in table.matching(_DETECTION):
        values = {value.lower() for value in table.frame[table.column_named(name)].unique()}
        if name not in table.filtered and len(values) > 1 and values - MISSING <= _ANSWERS:
            raise InputError(
                f'{table.source}: every row counts as a live sighting, but the column "{name}" '
                f'suggests that some are not. Keep the sightings with where = {{ {name} = "..." }}'
                ", or rename the column if it means something else."
            )


def _state_names(table: Table, column: str) -> "pd.Series[str]":
    """The state of each row. A slip would become a state of its own, so odd ones are named."""
    texts = table.frame[column]
    for position in positions(texts.str.fullmatch(r"#[A-Z/0]+[!?]"))[:1]:
        raise InputError(
            f'{table.place(position, column)}: "{texts.iloc[position]}" is a spreadsheet error. '
            "Correct it, or leave the cell empty."
        )
    found = texts.str.replace(r"^([0-9]+)[.,]0+$", r"\1", regex=True)
    rows = found.value_counts()
    _check_spelling(table, "state", natural_order(rows.index), simplify)
    if len(found) >= 20 and (rare := natural_order(rows.index[rows == 1])):
        table.notes.append(
            Caution(f"{table.source}: state {listed(rare)} occurs in one row only. Is it a slip?")
        )
    if "0" in rows:
        table.notes.append(
            Caution(
                f'{table.source}: "0" is read as a state. If it means "not seen", remove its rows.'
            )
        )
    return found


def _check_spelling(
    table: Table, role: str, names: Sequence[str], key: Callable[[str], str]
) -> None:
    spellings: dict[str, list[str]] = {}
    for name in names:
        spellings.setdefault(key(name), []).append(f'"{name}"')
    if twins := [" and ".join(forms) for forms in spellings.values() if len(forms) > 1]:
        table.notes.append(
            Caution(
                f"{table.source}: some {role} names are nearly the same, and are kept apart: "
                f"{listed(twins, 3)}. If they mean one {role}, correct them."
            )
        )


def _one_sighting_a_year(
    table: Table, cell: Ints, code: Ints, who: Ints, labels: Sequence[str], years: Ints
) -> Ints:
    """The rows to use. Of an animal's sightings in one year, the last gives its state."""
    order = np.arange(len(cell))
    clash = pd.Series(code).groupby(cell).transform("nunique").to_numpy() > 1
    if clash.any():
        rule = "the last row"
        if (date := table.find("date")) and not is_missing(table.frame[date]).any():
            days = read_dates(table, date)[1]
            if days is not None:
                order, rule = np.argsort(days, kind="stable"), "the latest date"
        cases = list(dict.fromkeys(f"{labels[who[n]]} in {years[n]}" for n in positions(clash)))
        table.notes.append(
            Caution(
                f"{table.source}: {counted(len(cases), 'time')} an animal was seen in different "
                f"states within a year, and {rule} gave its state: {listed(cases, 5)}."
            )
        )
    kept = order[~pd.Series(cell[order]).duplicated(keep="last").to_numpy()]
    if repeats := len(cell) - len(kept):
        table.notes.append(
            f"{table.source}: merged {counted(repeats, 'repeated sighting')} within a year."
        )
    return kept


def _traits(table: Table, who: Ints, labels: Sequence[str]) -> tuple[Trait, ...]:
    """The other columns, as groups (text) or individual covariates (numbers)."""
    traits = []
    for name, header in table.formula_names().items():
        # Beside a time of day or a US state, "time" and "state" keep their meaning in formulas.
        if name not in ("time", "state"):
            try:
                traits.append(Trait(name, _one_value_an_animal(table, header, who, labels)))
            except InputError as fault:
                traits.append(Trait(name, np.zeros(len(labels)), str(fault)))
    return tuple(traits)


def _one_value_an_animal(table: Table, column: str, who: Ints, labels: Sequence[str]) -> np.ndarray:
    texts = table.frame[column]
    given = ~is_missing(texts).to_numpy()
    distinct = texts[given].unique()
    # A few slips among numbers are reported, instead of turning the column into a group.
    numeric = 2 * sum(map(is_number, distinct)) > len(distinct)
    values = pd.Series(table.numbers(column) if numeric else texts.to_numpy())[given]
    by_animal = values.groupby(who[given])
    kinds = by_animal.nunique().reindex(range(len(labels)), fill_value=0).to_numpy()
    for wrong, fault in ((kinds > 1, "has several values"), (kinds == 0, "has no value")):
        if wrong.any():
            raise InputError(
                f'in {table.source}, "{column}" {fault} for '
                f"{listed((labels[n] for n in positions(wrong)), 3)}. A group or covariate "
                "needs one value for each animal: correct the column, or drop the term."
            )
    return np.array(by_animal.first().tolist())
