"""Histories from a table with one row for each sighting."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Bools, Ints, positions
from estim.data.histories import MOST_OCCASIONS, NOT_SAMPLED, Histories, check_size
from estim.lifecycle import natural_order
from estim.messages import Caution, InputError, counted, listed, one_of, whole_number
from estim.readers.histories.breeding import NO, YES, derive_stages
from estim.readers.histories.occasions import Binned, bin_sightings
from estim.readers.histories.traits import note_twins, read_traits
from estim.readers.tables import dates
from estim.readers.tables.numbers import MISSING, distinct_texts, is_missing
from estim.readers.tables.table import Table, simplify

CONFLICTS = ("last", "first", "commonest", "refuse")
_DETECTION = (
    r"seen|sighted|resighted|detected|detection|observed|captured|caught|present|alive|dead"
    r"|vu|visto|mort|muerto|morto|presente"
)


def from_sightings(
    table: Table,
    occasion: str = "year",
    season: Sequence[Any] | None = None,
    day_first: bool | None = None,
    conflicts: str = "last",
    immature_ages: int | None = None,
) -> Histories:
    one_of(conflicts, "conflicts", CONFLICTS)
    animal = table.require("animal")
    derived = immature_ages is not None or bool(table.given.keys() & {"birth_year", "bred"})
    if derived and ("state" in table.given or occasion != "year"):
        raise InputError(
            "Stages are derived for years, in place of a state column. Remove one or the other."
        )
    state = None if derived else table.find("state")
    derived |= not state and occasion == "year" and table.has("birth_year") and table.has("bred")
    _refuse_absences(table)
    # "NA" can be an animal's name, so only an empty cell is a missing one.
    table.set_aside(table.frame[animal] == "", f'with no value for "{animal}"')
    if state:
        table.set_aside_missing(state)
    binned = bin_sightings(table, occasion, season, day_first)
    if derived:
        immature = whole_number(
            2 if immature_ages is None else immature_ages, "immature_ages", 1, 40
        )
        stages = derive_stages(table, distinct_texts(table.frame[animal])[0], binned.bins, immature)
        table.set_aside(stages == 0, "of newborns, or whose stage the records do not show")
        binned = Binned(binned.bins[stages > 0], None, binned.column)
        code, states = _coded(*distinct_texts(pd.Series(stages[stages > 0].astype(str))))
    elif state:
        code, states = read_states(table, state)
    else:
        code, states = np.ones(len(table.frame), dtype=np.int64), ("1",)
        table.notes.append(f"{table.source} has no state column, so all sightings are one state.")
    who, names = _animals(table, animal)
    labels = [f'animal "{name}"' for name in names]
    bins = np.arange(binned.bins.min(), binned.bins.max() + 1)

    def name(own: int) -> str:
        return str(own) if occasion == "year" else f"{own // 12}-{own % 12 + 1:02d}"

    if len(bins) > MOST_OCCASIONS:
        at = int(np.abs(binned.bins - np.median(binned.bins)).argmax())
        raise InputError(
            f"{table.place(at, binned.column)}: with the {occasion} "
            f"{name(binned.bins[at])} the study "
            f"spans {len(bins):,} {occasion}s, and the limit is {MOST_OCCASIONS}. Correct the year."
        )
    check_size(table.source, len(bins), len(states), len(names))
    cell = who * len(bins) + binned.bins - bins[0]
    codes = np.zeros((len(names), len(bins)), dtype=np.int8)
    codes.ravel()[cell] = code
    if (clash := codes.ravel()[cell] != code).any():
        cells = np.unique(cell[clash])
        cases = [f"{labels[own // len(bins)]} in {name(bins[own % len(bins)])}" for own in cells]
        rows = np.isin(cell, cells)
        codes.ravel()[cells] = _resolve(
            table, rows, cell, code, binned, conflicts, day_first, cases
        )
    if repeats := len(cell) - int(np.count_nonzero(codes)):
        table.notes.append(
            f"{table.source}: merged {counted(repeats, 'repeated sighting')} within a {occasion}."
        )
    missed = ~codes.any(axis=0)
    codes[:, missed] = NOT_SAMPLED
    table.note_columns()
    if missed.any():
        table.notes.append(
            Caution(
                f"{table.source} has no sighting in {listed(map(name, bins[missed]))}. Such a "
                f"{occasion} stays as an occasion without field work, on which resighting is 0."
            )
        )
    if occasion == "month":
        table.notes.append(
            f"{table.source}: times count months from 1, which is {name(bins[0])}. Survival "
            "is per month."
        )
    traits = read_traits(table, who, labels)
    return Histories(
        codes=codes,
        counts=np.ones(len(names), dtype=np.int64),
        released=np.ones(len(names), dtype=bool),
        states=states,
        times=(bins if occasion == "year" else bins - bins[0] + 1).astype(float),
        labels=labels,
        source=table.source,
        traits=traits,
        notes=tuple(table.notes),
        first_month=None if occasion == "year" else int(bins[0]),
    )


def read_states(table: Table, column: str) -> tuple[Ints, tuple[str, ...]]:
    """The state of each row. A slip would become a state of its own, so odd ones are named."""
    rows, texts = distinct_texts(table.frame[column])
    check_size(table.source, 2, len(texts) if len(texts) > 200 else 1)
    for at in (n for n, text in enumerate(texts) if re.fullmatch(r"#[A-Z/0]+[!?]", text)):
        raise InputError(
            f'{table.place(int((rows == at).argmax()), column)}: "{texts[at]}" is a spreadsheet '
            "error. Correct it, or leave the cell empty."
        )
    code, states = _coded(rows, [re.sub(r"^([0-9]+)[.,]0+$", r"\1", text) for text in texts])
    note_twins(table, "state", states, [simplify(name) for name in states])
    if len(code) >= 20 and (rare := [states[n - 1] for n in positions(np.bincount(code) == 1)]):
        table.notes.append(
            Caution(f"{table.source}: state {listed(rare)} occurs in one row only. Is it a slip?")
        )
    if "0" in states:
        table.notes.append(
            Caution(
                f'{table.source}: "0" is read as a state. If it means "not seen", remove its rows.'
            )
        )
    if dead := [
        name for name in states if simplify(name) in ("dead", "died", "mort", "muerto", "morto")
    ]:
        raise InputError(
            f'{table.source}: "{dead[0]}" in "{column}" would count as a live sighting, and dead '
            "recoveries are not modelled. Keep the live states with where."
        )
    return code, states


def _coded(rows: Ints, texts: Sequence[str]) -> tuple[Ints, tuple[str, ...]]:
    states = tuple(natural_order(texts))
    return np.array([states.index(text) + 1 for text in texts])[rows], states


def _animals(table: Table, column: str) -> tuple[Ints, list[str]]:
    """In the order of their names, so that the order of the rows changes nothing."""
    who, names = distinct_texts(table.frame[column])
    order = sorted(range(len(names)), key=names.__getitem__)
    note_twins(table, "animal", names, [name.casefold() for name in names])
    return np.argsort(order)[who], [names[n] for n in order]


def _refuse_absences(table: Table) -> None:
    """A table that also lists absences or deaths would have them counted as live sightings."""
    for name in table.matching(_DETECTION):
        values = {value.lower() for value in table.frame[name].unique()}
        answers = {simplify(value) for value in values - MISSING}
        if name not in table.filtered and len(values) > 1 and answers <= {"0", "1", *YES, *NO}:
            raise InputError(
                f'{table.source}: every row counts as a live sighting, but the column "{name}" '
                f'suggests that some are not. Keep the sightings with where = {{ {name} = "..." }}'
                ", or rename the column if it means something else."
            )


def _resolve(
    table: Table,
    rows: Bools,
    cell: Ints,
    code: Ints,
    binned: Binned,
    rule: str,
    day_first: bool | None,
    cases: list[str],
) -> Ints:
    """The state of each cell in which an animal was seen in several."""
    text = (
        f"{counted(len(cases), 'time')} an animal was seen in different states within an occasion"
    )
    if rule == "refuse":
        raise InputError(
            f"{table.source}: {text}: {listed(cases, 5)}. Correct them, or choose a rule "
            "with conflicts."
        )
    rising = binned.rising
    if (
        rising is None
        and (date := table.find("date"))
        and date != binned.column
        and not is_missing(table.frame[date]).any()
    ):
        found = dates.readings(table, date, day_first)
        rising = found[0].rising if len(found) == 1 else None
    order = np.arange(len(cell)) if rising is None else rising
    frame = pd.DataFrame({"cell": cell[rows], "code": code[rows], "order": order[rows]})
    frame["votes"] = frame.groupby(["cell", "code"])["order"].transform("size") * (
        rule == "commonest"
    )
    chosen = frame.sort_values(["votes", "order"], kind="stable").groupby("cell")["code"]
    how = {"first": ("first row", "earliest date"), "last": ("last row", "latest date")}
    how["commonest"] = (
        "commonest, or in a tie the last row",
        "commonest, or in a tie the latest date",
    )
    table.notes.append(
        Caution(
            f"{table.source}: {text}, and the {how[rule][rising is not None]} gave its state: "
            f"{listed(cases, 5)}."
        )
    )
    return (chosen.first() if rule == "first" else chosen.last()).to_numpy()
