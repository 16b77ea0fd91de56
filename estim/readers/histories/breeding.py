"""Stages from birth years and yearly breeding records (Lawler et al. 2009)."""

import numpy as np
import pandas as pd

from estim.arrays import Ints
from estim.messages import Caution, InputError, counted
from estim.readers.tables.numbers import MISSING, distinct_texts
from estim.readers.tables.table import Table, simplify

YES = ("y", "yes", "t", "true", "x", "oui", "si", "sim", "vrai", "verdadero", "verdadeiro")
NO = ("n", "no", "f", "false", "non", "nao", "faux", "falso")


def derive_stages(table: Table, who: Ints, years: Ints, immature: int) -> Ints:
    """By row: the age up to `immature`, and then in turn "has not bred", "bred this year" and "has
    bred, but not this year". It is 0 where the records do not show which."""
    column = table.require("birth_year")
    births = pd.Series(table.numbers(column)).groupby(who)
    if (several := births.transform("nunique").to_numpy() > 1).any():
        raise InputError(
            f"{table.place(int(several.argmax()), column)}: this animal has several birth "
            "years. Correct them."
        )
    age = years - births.transform("first").to_numpy()
    bred = (
        pd.Series(_answers(table, table.require("bred")))
        .groupby([who, years])
        .transform("max")
        .to_numpy()
    )
    for wrong, fault in (
        ((age < 0) | (age % 1 > 0), "was seen before its birth year, or that is not a whole year"),
        (
            (bred == 1) & (age <= immature),
            f"bred at an age of {immature} or less. Lower immature_ages if it can",
        ),
    ):
        if wrong.any():
            raise InputError(
                f"{table.place(int(wrong.argmax()))}: the animal {fault}. Check the row."
            )
    first_bred = (
        pd.Series(np.where(bred == 1, years, np.inf)).groupby(who).transform("min").to_numpy()
    )
    least_age = np.where(
        np.isnan(age), years - pd.Series(years).groupby(who).transform("min").to_numpy(), age
    )
    grown = (least_age > immature) & (bred == 0)
    stages = np.select(
        [bred == 1, (bred == 0) & (years > first_bred), grown, (age >= 1) & (age <= immature)],
        [immature + 2, immature + 3, immature + 1, np.nan_to_num(age)],
        0,
    ).astype(np.int64)
    table.notes.append(
        f"{table.source}: stages were derived. 1 to {immature} are ages; {immature + 1} has not "
        f"bred, {immature + 2} bred this year, and {immature + 3} has bred but not this year."
    )
    rows = pd.DataFrame({"who": who, "year": years, "age": age})[
        stages == immature + 1
    ].drop_duplicates()
    watched = rows.sort_values("year").groupby("who").cumcount() + 1
    if unseen := rows["who"][~(rows["age"] - immature <= watched.reindex(rows.index))].nunique():
        table.notes.append(
            Caution(
                f"{table.source}: {counted(unseen, 'animal')} counted as not having bred went "
                "unrecorded in some adult years, and may have bred then."
            )
        )
    return stages


def _answers(table: Table, column: str) -> np.ndarray:
    """1, 0 or NaN. A count of young is a yes."""
    codes, texts = distinct_texts(table.frame[column])
    values = []
    for code, text in enumerate(texts):
        if text.lower() in MISSING:
            values.append(np.nan)
        elif text.isdecimal() or simplify(text) in (*YES, *NO):
            values.append(float(int(text) > 0 if text.isdecimal() else simplify(text) in YES))
        else:
            raise InputError(
                f'{table.place(int((codes == code).argmax()), column)}: "{text}" is not yes, '
                "no or a number of young. Correct it."
            )
    return np.array(values)[codes]
