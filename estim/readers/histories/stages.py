"""Stages that no column gives: from birth years and breeding, or from a trait at marking."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Ints
from estim.data.encounters import NOT_RECORDED
from estim.data.histories import Histories
from estim.lifecycle import natural_order
from estim.messages import InputError, choices, counted, listed, plain_number
from estim.readers.tables.table import Table
from estim.readers.young import read_young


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
        f"stages were derived. 1 to {immature} are ages; {immature + 1} has not "
        f"bred, {immature + 2} bred this year, and {immature + 3} has bred but not this year."
    )
    rows = pd.DataFrame({"animal": animals, "year": years, "age": age})
    rows = rows[stages == immature + 1].drop_duplicates()
    watched = rows.sort_values("year").groupby("animal").cumcount() + 1
    if unseen := rows["animal"][~(rows["age"] - immature <= watched.reindex(rows.index))].nunique():
        table.caution(
            f"{counted(unseen, 'animal')} counted as not having bred went "
            "unrecorded in some adult years, and may have bred then."
        )
    return stages


def with_first_states(histories: Histories, name: str) -> Histories:
    """Take each animal's first state from the trait with this name, and hide its later ones."""
    traits = {trait.name: trait for trait in histories.traits}
    if name not in traits:
        advice = choices(name, traits) if traits else "Declare it in groups or covariates."
        raise InputError(
            f'{histories.source}: first_state names "{name}", which is not there. {advice}'
        )
    if len(histories.states) > 1:
        raise InputError(
            f"{histories.source} already records a state at every sighting "
            f"({listed(histories.states)}). Remove first_state."
        )
    trait = traits.pop(name)
    values, rows = np.unique(trait.values, return_inverse=True)
    names = [str(value if trait.is_group else plain_number(value)) for value in values]
    states = (*natural_order(names), NOT_RECORDED)
    codes = np.where(histories.codes > 0, len(states), histories.codes)
    first_codes = np.array([states.index(name) + 1 for name in names])
    codes[np.arange(len(codes)), histories.first] = first_codes[rows]
    return replace(histories, codes=codes, states=states, traits=tuple(traits.values()))
