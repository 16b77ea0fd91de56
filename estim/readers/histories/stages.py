"""What sightings imply: births, and stages from birth years, breeding or a trait at marking."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.data.births import Births
from estim.data.encounters import NOT_RECORDED
from estim.data.histories import Histories
from estim.data.traits import SEX, are_female, are_male
from estim.lifecycle import natural_order
from estim.messages import InputError, choices, counted, listed, plain_number
from estim.notes import Caution, Note
from estim.readers.histories.traits import read_young
from estim.readers.tables.findings import about_file
from estim.readers.tables.numbers import distinct_texts
from estim.readers.tables.roles import fitting
from estim.readers.tables.table import Table


def derive_stages(table: Table, animals: Ints, years: Ints, immature: int) -> Ints:
    """Return the stage of each row, or 0 where the records do not show it.

    The stages are the ages up to `immature`, and then "has not bred", "bred this year" and "has
    bred, but not this year" (Lawler et al. 2009).
    """
    column = table.require("birth_year")
    births = pd.Series(table.numbers(column)).groupby(animals)
    several = births.transform("nunique").to_numpy() > 1
    table.refuse_rows(several, "this animal has several birth years. Correct them.", column)
    age = years - births.transform("first").to_numpy()
    answers = pd.Series(read_young(table, table.require("bred"))).clip(upper=1)
    bred = answers.groupby([animals, years]).transform("max").to_numpy()
    fault = "the animal was seen before its birth year, or that is not a whole year."
    table.refuse_rows((age < 0) | (age % 1 > 0), f"{fault} Check the row.")
    fault = f"the animal bred at an age of {immature} or less. Lower immature_ages if it can."
    table.refuse_rows((bred == 1) & (age <= immature), f"{fault} Check the row.")

    def earliest(values: np.ndarray) -> np.ndarray:
        return pd.Series(values).groupby(animals).transform("min").to_numpy()

    first_bred = earliest(np.where(bred == 1, years, np.inf))
    least_age = np.where(np.isnan(age), years - earliest(years), age)
    grown = (least_age > immature) & (bred == 0)
    young = (age >= 1) & (age <= immature)
    cases = [bred == 1, (bred == 0) & (years > first_bred), grown, young]
    numbers: list[Any] = [immature + 2, immature + 3, immature + 1, np.nan_to_num(age)]
    stages = np.select(cases, numbers, 0).astype(np.int64)
    table.note(
        "stages_derived",
        f"stages were derived. 1 to {immature} are ages; {immature + 1} has not "
        f"bred, {immature + 2} bred this year, and {immature + 3} has bred but not this year.",
    )
    rows = pd.DataFrame({"animal": animals, "year": years, "age": age})
    rows = rows[stages == immature + 1].drop_duplicates()
    watched = rows.sort_values("year").groupby("animal").cumcount() + 1
    unseen = rows["animal"][~(rows["age"] - immature <= watched.reindex(rows.index))].nunique()
    text = "counted as not having bred went unrecorded in some adult years, and may have bred then."
    table.tell("breeding_unrecorded", unseen, "animal", text, Caution)
    return stages


def with_first_states(histories: Histories, name: str) -> Histories:
    """Take each animal's first state from the trait with this name, and hide its later ones."""
    traits = {trait.name: trait for trait in histories.traits}
    if name not in traits:
        advice = choices(name, traits) if traits else "Declare it in groups or covariates."
        raise InputError(f'{histories.source}: first_state "{name}" is not there. {advice}')
    if len(histories.states) > 1:
        text = f"{histories.source} already records a state at every sighting"
        raise InputError(f"{text} ({listed(histories.states)}). Remove first_state.")
    trait = traits.pop(name)
    values, rows = np.unique(trait.values, return_inverse=True)
    names = [str(value if trait.is_group else plain_number(value)) for value in values]
    states = (*natural_order(names), NOT_RECORDED)
    codes = np.where(histories.codes > 0, len(states), histories.codes)
    first_codes = np.array([states.index(name) + 1 for name in names])
    codes[np.arange(len(codes)), histories.first] = first_codes[rows]
    return replace(histories, codes=codes, states=states, traits=tuple(traits.values()))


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
    votes, notes = _votes_for_male(table, animals), []
    if votes is not None and (unsexed := int((votes == 0).sum())):
        text = f"the table does not show the sex of {counted(unsexed, 'animal')}, which count as"
        text += " females in the births. Any males among them lower the rate: write F or M."
        notes.append(about_file(Caution, "unsexed_as_females", table.source, text))
    young = young if votes is None else np.where(votes[animals] > 0, np.nan, young)
    births = _births(histories, young, animals, occasions)
    return replace(histories, births=births and replace(births, notes=(*births.notes, *notes)))


def _votes_for_male(table: Table, animals: Ints) -> np.ndarray | None:
    """For each animal, the rows that call it a male less those that call it a female."""
    if not (headers := fitting(SEX, table.unused())):
        return None
    codes, texts = distinct_texts(table.frame[headers[0]])
    return np.bincount(animals, np.select([are_male(texts), are_female(texts)], [1, -1])[codes])


def _births(histories: Histories, young: Floats, animals: Ints, occasions: Ints) -> Births | None:
    """A row for each female and year with a record, in the stages that have any young. Of several
    records in a year, the largest counts."""
    rows = pd.Series(young).groupby([animals, occasions]).max().dropna()
    animal, occasion = (rows.index.get_level_values(level).to_numpy() for level in (0, 1))
    stage, counts = histories.codes[animal, occasion] - 1, np.array(rows, dtype=np.int64)
    kept = np.isin(stage, stage[counts > 0])
    if not kept.any():
        return None
    traits = {t.name: t.take(animal[kept]) for t in histories.traits}
    text = "births are those of the females seen, in the stages that have any young."
    return Births(
        years=histories.times[occasion[kept]].astype(np.int64),
        young=counts[kept],
        mothers=np.ones(kept.sum(), dtype=np.int64),
        daughters=np.full(kept.sum(), np.nan),
        states=np.array(histories.states)[stage[kept]] if len(histories.states) > 1 else None,
        traits=traits,
        source=histories.source,
        notes=(about_file(Note, "births_of_females_seen", histories.source, text),),
    )
