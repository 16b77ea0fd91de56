"""Biographies: a row for each animal, or for each spell in which it was watched."""

import datetime
import re
from collections.abc import Mapping
from copy import copy
from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints
from estim.data.biographies import (
    CENSORED,
    DIED,
    DISAPPEARANCES,
    DISAPPEARED,
    TOUCHING,
    Biographies,
    Offspring,
    default_age_classes,
)
from estim.data.histories import Histories, histories_of
from estim.data.traits import SEX, are_female, are_male
from estim.messages import InputError, counted, one_of
from estim.notes import Caution
from estim.readers.histories.ages import IN_A_YEAR, read_age_classes, unit_in_header
from estim.readers.histories.fates import Fates, read_fates
from estim.readers.histories.traits import note_similar_names, read_stages, read_traits
from estim.readers.plausibility.counts import check_points
from estim.readers.plausibility.words import DEAD, NOT_FOUND
from estim.readers.plausibility.years import check_years
from estim.readers.tables import dates
from estim.readers.tables.findings import Choice
from estim.readers.tables.numbers import (
    by_text,
    distinct_texts,
    is_missing,
    is_number,
    state_names,
    yes_or_no,
)
from estim.readers.tables.roles import Role, is_date, mostly, with_word
from estim.readers.tables.table import Table

_ENTRY = r"entry|start|first|enter|entered|begin"
_EXIT = r"exit|end|stop|last|depart|departure"
_SPAN = r"time|days|weeks|months|years"
_WATCHED = r"tracked|monitored|watched|followed|observed|collared|survived"
_COLLARED = r"capture|captured|collar|collared|deploy|deployed|deployment|release|released|tagged"
_times = mostly(lambda text: is_date(text) or re.fullmatch(r"[12][0-9]{3}([.,][0-9]+)?", text))
# These are the roles of biographies alone. They also have an animal, a fate, a state and a year.
ROLES = {
    "birth_date": Role(r"birth_?date|date_(of_)?birth|dob|birth", r"born|birth_year"),
    "entry_date": Role(
        rf"({_ENTRY})_?date|date_(of_)?({_ENTRY})|date_in",
        rf"entry|start|first_seen|({_COLLARED})_?date|date_(of_)?({_COLLARED})",
        with_word(f"{_ENTRY}|{_COLLARED}|on", unless=f"{_EXIT}|off"),
        _times,
    ),
    "exit_date": Role(
        rf"({_EXIT})_?date|date_(of_)?({_EXIT})|date_out",
        r"exit|end|stop|departure|(date_)?last_(seen|observed|alive)(_date)?|(censor|fate)_?date",
        with_word(f"{_EXIT}|off|fate|censor(ed)?"),
        _times,
    ),
    "death_date": Role(
        r"death_?date|date_(of_)?death|dod|date_died", r"mort\w*date|date_mort\w*", holds=_times
    ),
    "entry_age": Role(rf"(({_ENTRY})_?age|age_(at_)?({_ENTRY})|age_in)(_(in_)?({_SPAN}))?"),
    "exit_age": Role(rf"(({_EXIT})_?age|age_(at_)?({_EXIT})|age_out)(_(in_)?({_SPAN}))?"),
    "duration": Role(
        rf"duration(_\w+)?|({_SPAN})_(at_risk|{_WATCHED})|({_WATCHED}|surv(ival)?|follow_?up)_({_SPAN})"
    ),
    "died": Role(r"died|dead|death"),
    "mother": Role(r"(mother|mom|mum|dam)(_?(id|name))?|mere|madre|mae"),
    "sex": Role(SEX),
}
_IN_PLACE_OF = {"entry_date": ("birth_date", "entry_age"), "exit_date": ("exit_age", "duration")}
_FEW_REPEATS = 0.02
# Above the first, an age in years is doubted. Above the second, it is refused.
_OLD_AGE, _OLDEST_AGE = 60, 150
# Few studies last this many years with many animals left, but young are often watched for as
# many days.
_LONG_WATCH = 14


def from_biographies(
    table: Table,
    age_classes: Mapping[str, int] | None = None,
    fates: Fates | None = None,
    disappeared: str | None = None,
    day_first: bool | None = None,
    time_unit: str | None = None,
) -> Histories:
    animal, names = _animals(table)
    deaths = read_times(table, "death_date", day_first)
    spells = read_spells(table, animal, deaths, day_first, time_unit)
    end = _ends(table, deaths, fates, disappeared)
    order = np.lexsort((end != CENSORED, spells.exit_age, spells.entry_age, animal))
    with table.review:
        _check(table, animal, spells, end, order)
    states = None
    if not age_classes and (column := table.find("state")):
        table.refuse_rows(is_missing(table.frame[column]), "the stage is missing. Give it.", column)
        states = read_stages(table, column)
    sex = _sexes(table)
    offspring = _offspring(table, animal, names, spells, sex, order)
    table.note_columns()
    if sex is not None:
        del table.given["sex"]  # It stays a group for the formulas.
    traits = read_traits(table, np.arange(len(animal)), table.row_labels())
    if not spells.knows_ages and age_classes:
        raise InputError(f"{table.source}: age_classes needs ages. Name birth_date or entry_age.")
    classes = _classes(table, age_classes, spells, offspring) if states is None else {}
    lives = Biographies(
        animal=animal[order],
        names=names,
        entry_age=spells.entry_age[order].clip(min=0),
        exit_age=spells.exit_age[order].clip(min=0),
        end=end[order],
        born=None if spells.born is None else spells.born[order],
        age_classes=classes,
        source=table.source,
        states=None if states is None else states[order],
        knows_ages=spells.knows_ages,
        disappeared=disappeared,
        traits=tuple(trait.take(order) for trait in traits),
        offspring=offspring,
        notes=tuple(table.notes),
        has_default_classes=states is None and not age_classes,
        sex=None if sex is None else sex[order],
    )
    return histories_of(lives)


def _animals(table: Table) -> tuple[Ints, list[str]]:
    """Numbered by name, so that the order of the rows changes nothing."""
    if (column := table.find("animal", loosely=True)) is None:
        table.note("unnamed_animals", "no column names the animals, so each row is one.")
        return np.arange(len(table.frame)), table.row_labels()
    texts = by_text(table.frame[column], lambda text: state_names([text])[0], object)
    table.refuse_rows(texts == "", "the name is missing. Add it.", column)
    animal, names = pd.factorize(texts, sort=True)
    note_similar_names(table, "animal", list(names), [name.casefold() for name in names])
    return animal, list(names)


class Spells(NamedTuple):
    """For each row, in years. `born` is None without dates. Without `knows_ages`, it is the time
    of the animal's first entry."""

    entry_age: Floats
    exit_age: Floats
    born: Floats | None
    knows_ages: bool = True


def calendar_years(when: dates.Dates) -> Floats:
    """Dates as years with a fraction. A year or a month alone stands for its middle."""
    month = np.where(when.month == 0, 7, when.month)
    day = np.where(when.day > 0, when.day, np.where(when.month == 0, 2, 15))
    starts = [dates.day_numbers(dates.Dates(when.year + n, 0 * day, 0 * day)) for n in (0, 1)]
    days = dates.day_numbers(dates.Dates(when.year, month, day))
    return when.year + np.divide(days - starts[0], starts[1] - starts[0])


def read_times(table: Table, role: str, day_first: bool | None) -> Floats | None:
    """The dates of a column in calendar years, and NaN in its empty cells."""
    is_needed = not any(map(table.has, _IN_PLACE_OF.get(role, ())))
    if (column := table.find(role, loosely=is_needed)) is None:
        return None
    given, filled = ~is_missing(table.frame[column]), copy(table)
    filled.frame, times = table.frame[given], np.full(len(given), np.nan)
    if not given.any():
        return times
    texts = filled.texts(column, slice(None))
    if all(map(is_number, texts)) and not all(text.isdecimal() for text in texts):
        times[given] = filled.numbers(column)
        wrong = (times < 1000) | (times > 3000)
        table.refuse_cells(wrong, column, "is not a date, or a year with a fraction. Correct it.")
    else:
        readings = dates.possible_dates(filled, column, day_first)
        when = dates.unambiguous(filled, column, readings, lambda each: each.sort_key)
        times[given] = calendar_years(when)
        text = f'alone in "{column}" were taken as 2 July.'
        table.tell("dates_without_day", when.month == 0, "year", text, Caution)
    if role != "birth_date":  # The founders of a study can be far older than the rest.
        check_years(filled, column, np.floor(times[given]).astype(np.int64), serious=True)
    return times


def read_spells(
    table: Table, animal: Ints, deaths: Floats | None, day_first: bool | None, unit: str | None
) -> Spells:
    """`deaths` are the dates of death, if they have a column of their own."""
    born, entry, exit_ = (
        read_times(table, role, day_first) for role in ("birth_date", "entry_date", "exit_date")
    )
    if deaths is not None:
        exit_ = deaths if exit_ is None else np.where(np.isnan(deaths), exit_, deaths)
    entry_age = exit_age = None
    if born is None or entry is None or exit_ is None:
        entry_age = _ages(table, "entry_age", unit)
    if born is None or exit_ is None:
        exit_age = _ages(table, "exit_age", unit)
    knows_ages = any(column is not None for column in (born, entry_age, exit_age))
    has_exit = exit_age is not None or "exit_date" in table.given
    column = None if exit_age is None else table.given["exit_age"]
    if not has_exit and (span := _ages(table, "duration", unit)) is not None:
        column = table.given["duration"]
        if entry is None:
            exit_age = span if entry_age is None else entry_age + span
        else:
            exit_ = entry + span
    if exit_age is None and (exit_ is None or (born is None and entry is None)):
        raise InputError(
            f"{table.source}: biographies need an exit_age, a duration, or an exit_date with a "
            'birth_date or an entry_date. Name them, as in columns = { exit_date = "..." }.'
        )
    if entry_age is None:
        entry_age = _ages_at_entry(table, animal, born, entry, knows_ages)
    if born is None and entry is not None:
        born = entry - entry_age
    is_yearly = knows_ages and exit_age is not None and np.max(exit_age - entry_age) < 1.5
    if born is None and is_yearly and (year := table.find("year")):
        years = table.whole_numbers(year, least=1000, most=9999)
        check_years(table, year, years, serious=True)
        born = years - entry_age
        table.note("rows_start_with_year", f'each row is taken to start with the year in "{year}".')
    if born is not None:
        event = "birth" if "birth_date" in table.given else "entry"
        fault = f"the date of {event} is missing. Give an estimate, or leave the animal out."
        table.refuse_rows(np.isnan(born), fault, table.given.get(f"{event}_date"))
    if exit_age is None:
        assert born is not None and exit_ is not None
        end, is_open = np.nanmax([*(born + entry_age), *exit_]), np.isnan(exit_)
        text = f"without an exit ({table.name_rows(is_open)}) run to the last date, {end:.2f}."
        table.tell("open_ended_spells", is_open, "row", text, Caution)
        exit_age = np.where(is_open, end, exit_) - born
    spells = Spells(entry_age, exit_age, born, knows_ages)
    if column and not _unit_of(table, column, unit) and table.amounts(column).max() <= _OLD_AGE:
        _check_years_are_meant(table, column, spells, exit_ if has_exit else None)
    return spells


def _ages_at_entry(
    table: Table, animal: Ints, born: Floats | None, entry: Floats | None, knows_ages: bool
) -> Floats:
    """An animal without an entry was watched from birth, which is doubtful if it was born before
    every entry that is given. Without ages, they count from the animal's first entry."""
    advice = "If some were first watched later, survival is too high: give their entries."
    if entry is not None and not knows_ages:
        return entry - pd.Series(entry).groupby(animal).transform("min").to_numpy()
    if born is None or entry is None:
        if knows_ages:
            text = f"there is no column of entries, so every animal counts from its birth. {advice}"
            table.caution("no_entries", text)
        return np.zeros(len(animal))
    founders = np.isnan(entry) & (born < pd.Series(entry).min())
    text = f"without an entry ({table.name_rows(founders)}) count from a birth before every entry."
    table.tell("founders_without_entry", founders, "row", f"{text} {advice}", Caution)
    return np.nan_to_num(entry - born)


def _ages(table: Table, role: str, unit: str | None) -> Floats | None:
    """A column of ages or durations, in years. Its unit is the user's, or else in a header."""
    if (column := table.find(role)) is None:
        return None
    ages = table.amounts(column)
    unit = _unit_of(table, column, unit)
    is_oldest = role != "entry_age" or not table.has("exit_age")
    if unit is None and is_oldest and ages.max() > _OLD_AGE:
        text = f"reaches {ages.max():,.0f}, which is long if it counts years."
        _doubt_unit(table, column, text, serious=bool(np.median(ages) > _OLD_AGE / 2))
    if unit not in (None, "years"):
        check_points(table, column)
        ages = ages / IN_A_YEAR[one_of(unit, "time_unit", IN_A_YEAR)]
        table.note("time_unit", f'"{column}" was converted from {unit} to years.')
    fault = 'is not an age in years. Correct it, or write, say, time_unit = "days".'
    table.refuse_cells(ages > _OLDEST_AGE, column, fault)
    return ages


def _unit_of(table: Table, column: str, unit: str | None) -> str | None:
    headers = [table.headers[0].get(name, name) for name in (column, *table.candidates("exit_age"))]
    return unit_in_header(" ".join(headers)) if unit is None else unit


def _doubt_unit(table: Table, column: str, text: str, *, serious: bool) -> None:
    choices = [Choice(f"If it counts {name}", {"time_unit": name}) for name in IN_A_YEAR]
    table.doubt(column, [], f'"{column}" {text}', *choices, serious=serious)


def _check_years_are_meant(
    table: Table, column: str, spells: Spells, exit_dates: Floats | None
) -> None:
    """Doubt ages or durations that are small enough to be years, if the table shows otherwise."""
    values, next_year = table.amounts(column), datetime.date.today().year + 1
    at_end = int((values == values.max()).sum())
    born = np.full(len(values), np.nan) if spells.born is None else spells.born
    exits = born + spells.exit_age
    if exit_dates is not None and 2 * np.sum(exits > exit_dates + 2) > np.sum(exit_dates > 0):
        text = "was read as years, which puts most exits long after their dates."
        _doubt_unit(table, column, text, serious=True)
    elif born.max() < next_year and (in_future := exits > next_year + 1).any():
        text = f"was read as years, which puts an exit in {int(exits.max())}."
        _doubt_unit(table, column, text, serious=bool(in_future.mean() > 0.1))
    elif values.max() >= _LONG_WATCH and at_end >= max(10, 0.2 * len(values)):
        text = f"was read as years, but {at_end:,} rows end at just {values.max():g}, as a watch of"
        _doubt_unit(table, column, f"{text} so many days would.", serious=False)


def _ends(
    table: Table, deaths: Floats | None, fates: Fates | None, disappeared: str | None
) -> Ints:
    if "fate" not in table.given and (column := table.find("died")):
        codes, texts = distinct_texts(table.frame[column])
        ends = {True: DIED, False: CENSORED, None: -1}
        end = np.array([ends[yes_or_no(text)] for text in texts])[codes]
        fault = "is not 1 for a death or 0. For other words, name the column as fate."
        table.refuse_cells(end < 0, column, fault)
    elif deaths is not None and not table.has("fate"):
        end = np.where(np.isnan(deaths), CENSORED, DIED)
    else:
        fate = read_fates(table, table.require("fate"), fates)
        end = np.select([fate == DEAD, fate == NOT_FOUND], [DIED, DISAPPEARED], CENSORED)
    if deaths is not None:
        fault = "there is a date of death, but the animal is not said to have died. Correct it."
        table.refuse_rows(~np.isnan(deaths) & (end != DIED), fault)
    if ending := table.given.get("exit_date"):
        undated = is_missing(table.frame[ending]) & (deaths is None or np.isnan(deaths))
        table.refuse_rows(undated & (end != CENSORED), "the exit has no date. Give it.", ending)
    if disappeared is not None:
        one_of(disappeared, "disappeared", DISAPPEARANCES)
    elif (gone := end == DISAPPEARED).any():
        text = f"{table.source}: {counted(gone.sum(), 'animal')} disappeared for no known cause"
        advice = 'Write disappeared = "dead" or disappeared = "censored". The report shows both.'
        raise InputError(f"{text} ({table.name_rows(gone)}). {advice}")
    return end


def _check(table: Table, animal: Ints, spells: Spells, end: Ints, order: Ints) -> None:
    refuse = table.refuse_animals
    refuse(spells.entry_age < -TOUCHING, "enters before its birth. Correct the dates")
    refuse(spells.exit_age < spells.entry_age, "has an exit before its entry. Correct them")
    before = np.full(len(animal), -1)
    before[order[1:]] = np.where(np.diff(animal[order]) == 0, order[:-1], -1)
    later = before >= 0
    after_death = later & (end[before] == DIED)
    refuse(after_death & (end == DIED), "dies a second time. Correct one of its rows")
    refuse(after_death & (end != DIED), "is watched after its death. Correct one of its rows")
    refuse(later & (end[before] == DISAPPEARED), "is back, so censor the spell before this one")
    overlap = later & (spells.entry_age < spells.exit_age[before] - TOUCHING)
    if (overlap := overlap & ~_few_repeats(table, spells, overlap, before)).any():
        other = table.row_labels([before[overlap.argmax()]])[0]
        refuse(overlap, f"has a spell that overlaps the one in {other}. Correct them")
    if spells.born is not None and "birth_date" in table.given:
        refuse(later & (spells.born != spells.born[before]), "has two dates of birth. Keep one")


def _few_repeats(table: Table, spells: Spells, overlap: Bools, before: Ints) -> Bools:
    """A table by group can list a spell under two groups, as in the year in which one split. A few
    such rows are only doubted, since they hardly change the answer."""
    entry, exit_, cells = spells.entry_age, spells.exit_age, table.frame.to_numpy()
    repeats = overlap & (entry == entry[before]) & (exit_ == exit_[before])
    repeats &= (cells != cells[before]).any(axis=1)
    years, total = (exit_ - entry)[repeats].sum(), (exit_ - entry).sum()
    if not 0 < years < _FEW_REPEATS * total:
        return np.zeros_like(repeats)
    text = f"({table.name_rows(repeats)}) repeat a spell, so {years:.1f} years at risk"
    text += f" count twice, and the death rate is {years / total:.1%} too low. Keep one of each."
    table.tell("repeated_spells", repeats, "row", text, Caution)
    return repeats


def _sexes(table: Table) -> Floats | None:
    """1 for a female, 0 for a male, and otherwise NaN."""
    if (column := table.find("sex")) is None:
        return None
    texts = table.frame[column].to_numpy(dtype=object)
    return np.select([are_female(texts), are_male(texts)], [1, 0], np.nan)


def _offspring(
    table: Table, animal: Ints, names: list[str], spells: Spells, sex: Floats | None, order: Ints
) -> Offspring | None:
    """The births that fall within a spell of the mother, by the position of that spell in
    `order`."""
    if (column := table.find("mother")) is None:
        return None
    if spells.born is None or not spells.knows_ages or sex is None or not (sex == 1).any():
        text = f'"{column}" gives no births without dates of birth and a column sex, with "F".'
        table.caution("mothers_unused", text)
        return None
    texts = np.array(state_names(list(table.frame[column])), dtype=object)
    mother = pd.Index(names).get_indexer(pd.Index(texts))
    is_first = np.isin(np.arange(len(animal)), order[np.diff(animal[order], prepend=-1) != 0])
    is_male = np.bincount(animal, sex == 0) > 0
    wrong = (mother >= 0) & (is_male[mother] | (mother == animal))
    table.refuse_cells(wrong, column, "is a male, or the animal itself. Correct the mother.")

    young = pd.DataFrame({"row": np.arange(len(animal)), "animal": mother, "time": spells.born})
    born = spells.born[order]
    watched = pd.DataFrame({"spell": np.arange(len(order)), "animal": animal[order], "born": born})
    watched = watched.assign(time=born + spells.entry_age[order], end=born + spells.exit_age[order])
    births = pd.merge_asof(
        young[is_first & (mother >= 0)].sort_values("time"),
        watched.sort_values("time"),
        on="time",
        by="animal",
    )
    births = births[births["time"] <= births["end"] + TOUCHING].sort_values(["spell", "time"])
    if births.empty:
        text = f'no birth falls in a time when the mother in "{column}" was watched.'
        table.caution("no_watched_births", text)
        return None
    table.tell("watched_births", len(births), "birth", "fell while the mother was watched.")
    unclaimed = is_first & (spells.entry_age < TOUCHING) & ~np.isin(young["row"], births["row"])
    blank = is_missing(table.frame[column])
    for rows, why in ((unclaimed & blank, "no mother"), (unclaimed & ~blank, "no watched mother")):
        text = (
            f"watched from birth had {why} ({table.name_rows(rows)}), and count as no one's young. "
            "If the mothers are in the table, name them, or births are too low."
        )
        table.tell("young_without_mother", rows, "animal", text, Caution)
    female = (np.bincount(animal, sex == 1) > 0) | np.isin(np.arange(len(names)), mother)
    age = np.minimum(births["time"], births["end"]) - births["born"]
    spell = births["spell"].to_numpy(dtype=np.int64)
    return Offspring(spell, age.to_numpy(), sex[births["row"]], female[animal[order]])


def _classes(
    table: Table, given: Mapping[str, int] | None, spells: Spells, offspring: Offspring | None
) -> dict[str, int]:
    if given:
        ages = read_age_classes(given, 150)
        youngest = min(ages.values())
        fault = f"the animal enters below the age of {youngest}. Add a class that starts at 0."
        table.refuse_rows(spells.entry_age < youngest - TOUCHING, fault)
        return ages
    ages = default_age_classes(offspring)
    if len(ages) > 1:
        starts = ", ".join(f"{age} ({name})" for name, age in ages.items())
        text = f"the youngest mother was {ages['adult']}, so the stages start at the ages {starts}."
        table.note("default_age_classes", f"{text} age_classes gives others.")
    return ages
