"""Age classes for marked animals, from a year of birth, or from the age or the class at marking."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints, one_value_each, positions
from estim.data.encounters import MARKED_AT_AGE, MOST_STATES, NOT_RECORDED
from estim.data.histories import Histories
from estim.data.traits import Trait
from estim.messages import InputError, choices, counted, listed, whole_number
from estim.notes import Caution, Note, Stages
from estim.readers.tables.findings import about_file
from estim.readers.tables.grid import as_text
from estim.readers.tables.numbers import MISSING, distinct_texts, is_number
from estim.readers.tables.roles import NO_HEADER, Role, simplify
from estim.readers.tables.table import Table, folded

# The role of the birth years that give age classes. Those of "birth_year" give stages of breeding.
BIRTH_YEAR = "year_of_birth"
_UNKNOWN = {*MISSING, "unknown", "adult"}
_CODES = 'the codes of a column, as in { age = { J = 0, A = "adult" } }'
_EXAMPLE = f"a number, a column, or {_CODES}"
_UNIT = re.compile(r"(?:^|_)(days?|weeks?|wks|months?|mos?|years?|yrs?)(?:_|$)")
IN_A_YEAR = {"days": 365.25, "weeks": 365.25 / 7, "months": 12, "years": 1}


def unit_in_header(header: str) -> str | None:
    """The key of `IN_A_YEAR` that a header such as "Age (wks)" names."""
    word = _UNIT.search(simplify(header))
    return next(name for name in IN_A_YEAR if name[0] == word[1][0]) if word else None


def read_age_classes(given: Mapping[str, int], oldest: int) -> dict[str, int]:
    """The first age of each class, from the youngest on."""
    ages = {str(k): whole_number(age, f"age_classes.{k}", 0, oldest) for k, age in given.items()}
    if len(set(ages.values())) < len(ages):
        raise InputError(f"age_classes has two stages that start at one age: {dict(given)}.")
    return dict(sorted(ages.items(), key=lambda item: item[1]))


def age_traits(table: Table, animals: Ints, labels: Sequence[str]) -> list[Trait]:
    """The text of each animal in the columns of ages and of birth years, or "" if it has none."""
    traits = []
    for role in (MARKED_AT_AGE, BIRTH_YEAR):
        if column := table.given.get(role):
            codes, texts = distinct_texts(table.frame[column])
            known = np.array([text.lower() not in MISSING for text in texts])[codes]
            chosen, several = one_value_each(animals, np.where(known, codes, -1), len(labels))
            table.refuse_rows(several[animals], "this animal has several values. Keep one.", column)
            traits.append(Trait(role, np.array([*texts, ""])[chosen]))
    return traits


class Ages:
    """The keys `age_classes` and `marked_at_age`, and any column named as the `birth_year`.

    An age is a range from its least to its most. Both are one number if the age is known, a class
    gives its own range, and an empty cell gives NaN.
    """

    def __init__(self, classes: Mapping[str, int], marked_at_age: Any, birth_year: Any) -> None:
        if not classes:
            raise InputError("marked_at_age needs age_classes, as in { young = 0, adult = 1 }.")
        self.classes = read_age_classes(classes, MOST_STATES - 1)
        self._firsts = np.array(list(self.classes.values()))
        self._age_of_all: int | None = None
        self._codes: dict[str, str] = {}
        # By role, the name of the trait that plays it.
        self._columns = {} if birth_year is None else {BIRTH_YEAR: str(birth_year)}
        if isinstance(marked_at_age, str):
            self._columns[MARKED_AT_AGE] = marked_at_age
        elif isinstance(marked_at_age, Mapping):
            column, codes = next(iter(marked_at_age.items()), (None, None))
            if len(marked_at_age) != 1 or not isinstance(codes, Mapping):
                raise InputError(f"marked_at_age is {marked_at_age!r}. Give {_EXAMPLE}.")
            self._columns[MARKED_AT_AGE] = str(column)
            self._codes = {folded(as_text(code)): as_text(age) for code, age in codes.items()}
        elif marked_at_age is not None:
            self._age_of_all = whole_number(marked_at_age, MARKED_AT_AGE, 0, 150)
        self._header_of_ages = self._columns.get(MARKED_AT_AGE, "")

    def claim_columns(self, table: Table) -> None:
        """Give the columns of ages and of birth years their roles, after which `age_traits` names
        its traits. A column with the usual header of birth years is used without being named."""
        table.roles = {
            **table.roles,
            BIRTH_YEAR: table.roles["birth_year"],
            MARKED_AT_AGE: Role(NO_HEADER),
        }
        table.given |= {role: table.column_named(name) for role, name in self._columns.items()}
        table.find(BIRTH_YEAR)
        if column := table.given.get(MARKED_AT_AGE):
            self._header_of_ages = table.headers[0].get(column, column)
        self._columns = {role: role for role in (MARKED_AT_AGE, BIRTH_YEAR) if role in table.given}

    def keep_first_ages(self, table: Table, animals: Ints, occasions: Ints) -> None:
        """Sightings may give the age in each row. Check those against each other, and leave only
        the age at marking in the table."""
        if (column := table.given.get(MARKED_AT_AGE)) is None:
            return
        codes, texts = distinct_texts(table.frame[column])
        least, most = self._ranges(texts, f'{table.source}, column "{column}"')[:, codes]
        rows = pd.DataFrame({"least": least, "most": most, "occasion": occasions})
        by_animal = rows.groupby(animals)
        if by_animal["least"].nunique().max() <= 1:  # It is the age at marking, in any of the rows.
            return
        elapsed = occasions - by_animal["occasion"].transform("min").to_numpy()
        # An age within the last class may stand for "this old or older".
        most = np.where(least >= self._firsts[-1], np.inf, most)
        # Each row bounds the animal's age at marking from both sides.
        youngest = pd.Series(least - elapsed).groupby(animals).transform("max").to_numpy()
        oldest = pd.Series(most - elapsed).groupby(animals).transform("min").to_numpy()
        fault = "contradicts the age of this animal in another row. Correct one."
        table.refuse_cells((youngest.clip(min=0) > most - elapsed), column, fault)
        cells = np.where(elapsed == 0, np.array(texts)[codes], "")
        if not self._codes:  # A number written here would be read as one of the codes.
            exact = np.nan_to_num(youngest).astype(int).astype(str)
            cells = np.where(youngest == oldest, exact, cells)
        table.frame = table.frame.assign(**{column: pd.Categorical(cells)})

    def applied(self, histories: Histories) -> Histories:
        """The histories with the class of each sighting, and with each animal's age at marking."""
        self._check_design(histories)
        ages, is_known, is_missing = self._at_marking(histories)
        elapsed = np.arange(histories.occasions) - histories.first[:, None]
        classes = np.searchsorted(self._firsts, ages[:, None] + elapsed, side="right")
        seen, names = histories.codes > 0, np.array(["", *self.classes])
        if self._has_stages(histories):
            recorded = np.array(["", *histories.states, ""])[histories.codes]
            wrong = seen & (recorded != NOT_RECORDED) & (recorded != names[classes])
            row, occasion = np.unravel_index(wrong.argmax(), wrong.shape)
            fault = (
                f'in {histories.time(int(occasion))} its stage is "{recorded[row, occasion]}", but '
                f'its age makes it "{names[classes[row, occasion]]}". Correct one.'
            )
            _refuse(histories, wrong.any(axis=1), fault)
        present = np.unique(classes[seen])
        replaced = {*self._columns.values(), MARKED_AT_AGE}
        traits = [each for each in histories.traits if each.name not in replaced]
        return replace(
            histories,
            codes=np.where(seen, np.searchsorted(present, classes) + 1, histories.codes),
            states=tuple(names[present].tolist()),
            traits=(*traits, Trait(MARKED_AT_AGE, ages.astype(float))),
            notes=(*histories.notes, *self._notes(histories, is_known, is_missing)),
            age_classes=self.classes,
        )

    def _check_design(self, histories: Histories) -> None:
        """Animals age by one from each occasion to the next, so the times and ages must too."""
        histories.about.require("age_classes")
        source, unit = histories.source, histories.time_unit
        if self._columns or self._age_of_all is not None:
            histories.about.require(MARKED_AT_AGE)
        if np.ptp(histories.times - np.arange(histories.occasions)) >= 0.5:
            raise InputError(
                f"{source}: age_classes needs one occasion in each {unit}, at about the same point "
                "in it. Give any that had no field work as dots."
            )
        counts = unit_in_header(self._header_of_ages)
        expected = "years" if unit == "time step" else f"{unit}s"
        if counts not in (None, expected) and not self._codes:
            raise InputError(
                f'{source}: "{self._header_of_ages}" counts {counts}, but the occasions count '
                f"{unit}s. Give ages in whole {unit}s, or if all were newborn, marked_at_age = 0."
            )

    def _has_stages(self, histories: Histories) -> bool:
        """Whether the histories record stages, which must then be the classes."""
        states = [state for state in histories.states if state != NOT_RECORDED]
        others = [state for state in states if state not in self.classes]
        if histories.states == ("1",):  # This is the state of histories without any.
            return False
        if others:
            raise InputError(
                f'{histories.source}: the state "{others[0]}" is none of the age_classes, which '
                "are the only stages. Rename it; or keep the states, remove age_classes, and write "
                f"age in the formulas. {choices(others[0], self.classes)}"
            )
        return True

    def _at_marking(self, histories: Histories) -> tuple[Ints, Bools, Bools]:
        """Each history's least age at marking, whether that is its exact age, and whether it has
        neither an age nor a class."""
        source, rows = histories.source, np.arange(len(histories.counts))
        of_all = self._age_of_all
        least, most = np.full((2, len(rows)), np.nan if of_all is None else of_all)
        if MARKED_AT_AGE in self._columns:
            codes, texts = self._texts(histories, MARKED_AT_AGE)
            least, most = self._ranges(texts, f"{source}, marked_at_age")[:, codes]
        elif of_all is None and self._has_stages(histories):
            ranges = np.array([self._range_of(state) for state in histories.states]).T
            least, most = ranges[:, histories.codes[rows, histories.first] - 1]
        elif of_all is None and BIRTH_YEAR not in self._columns:
            raise InputError(
                f"{source}: age_classes needs the age of each animal. Give marked_at_age, which is "
                f"{_EXAMPLE}; or name a column as birth_year in columns."
            )
        if BIRTH_YEAR in self._columns:
            by_birth = self._by_birth_year(histories)
            open_ended = np.where(least >= self._firsts[-1], np.inf, most)
            wrong = (by_birth < least) | (by_birth > open_ended)
            row = wrong.argmax()
            fault = (
                f"its year of birth makes it {by_birth[row]:g} at marking, which contradicts its "
                f"age of {least[row]:g} then. Correct one."
            )
            _refuse(histories, wrong, fault)
            least, most = np.where(np.isnan(by_birth), [least, most], by_birth)
        is_missing = np.isnan(least)
        least, most = np.where(is_missing, [[self._firsts[-1]], [np.inf]], [least, most])
        fault = "its class at marking lasts several years, so its later classes are not known."
        _refuse(histories, (least < most) & np.isfinite(most), f"{fault} Give its age instead.")
        fault = f"it was marked below the age of {self._firsts[0]}. Add a class that starts at 0."
        _refuse(histories, least < self._firsts[0], fault)
        return least.astype(np.int64), least == most, is_missing

    def _by_birth_year(self, histories: Histories) -> Floats:
        if histories.time_unit != "year":
            raise InputError(
                f"{histories.source}: a year of birth needs occasions that are calendar years. "
                "Give first_occasion, or use marked_at_age."
            )
        codes, texts = self._texts(histories, BIRTH_YEAR)
        is_year = np.array([_is_whole(text) and float(text) >= 1000 for text in texts])
        is_wrong = ~is_year & ~np.isin(np.char.lower(texts), list(_UNKNOWN))
        wrong = is_wrong[codes]
        fault = (
            f'"{texts[codes[wrong.argmax()]]}" is no year of birth. Correct it, or leave it out.'
        )
        _refuse(histories, wrong, fault)
        born = np.where(is_year, texts, "nan").astype(float)[codes]
        # Sessions may fall on either side of New Year, and yet each is a year after the last.
        first_year = np.floor(np.median(histories.times - np.arange(histories.occasions)))
        ages = first_year + histories.first - born
        fault = f"it was seen before its year of birth, {born[(ages < 0).argmax()]:g}. Correct one."
        _refuse(histories, ages < 0, fault)
        return ages

    def _texts(self, histories: Histories, role: str) -> tuple[Ints, list[str]]:
        """The distinct texts of the trait that plays a role, and the position of each history's."""
        traits, name = {trait.name: trait for trait in histories.traits}, self._columns[role]
        if name not in traits:
            advice = choices(name, traits) if traits else "Declare it in groups or covariates."
            raise InputError(f'{histories.source}: {role} "{name}" is not there. {advice}')
        if (fault := traits[name].fault) and not any(traits[name].values):  # It could not be read.
            raise InputError(fault)
        values, codes = np.unique(traits[name].values, return_inverse=True)
        return codes, [as_text(value) for value in values.tolist()]

    def _ranges(self, texts: Sequence[str], place: str) -> Floats:
        """The least and the most age that each text stands for, shaped (2, text)."""
        ranges, names = [], {folded(name): name for name in self.classes}
        for text in texts:
            meaning = self._codes.get(folded(text), text)
            if self._codes and folded(text) not in {*self._codes, *MISSING}:
                raise InputError(
                    f'{place}: "{text}" is none of the codes in marked_at_age. Add it.'
                )
            if _is_whole(meaning):
                ranges.append((float(meaning),) * 2)
            elif folded(meaning) in names:
                ranges.append(self._range_of(names[folded(meaning)]))
            elif meaning.lower() in _UNKNOWN:
                ranges.append((np.nan, np.nan))
            else:
                raise InputError(
                    f'{place}: "{meaning}" is neither a whole age nor one of the age_classes. '
                    f"Correct it, or write marked_at_age as {_CODES}."
                )
        return np.array(ranges).T

    def _range_of(self, name: str) -> tuple[float, float]:
        first = self.classes.get(name, np.nan)
        return first, min(self._firsts[self._firsts > first], default=np.inf) - 1

    def _notes(self, histories: Histories, is_known: Bools, is_missing: Bools) -> list[Note]:
        starts = listed((f"{age} ({name})" for name, age in self.classes.items()), 20)
        text = f"the stages follow from age in {histories.time_unit}s, and start at {starts}."
        notes = [about_file(Note, "stages_from_age", histories.source, text)]
        if unknown := int(histories.counts @ ~is_known):
            name, age = list(self.classes.items())[-1]
            # An adult of unknown age may well be younger than a class of the old.
            is_adult = age <= 2 or name.lower().startswith("ad")
            is_doubtful = is_missing.all() or (is_missing.any() and not is_adult)
            text = f"the age of {counted(unknown, histories.about.marked_unit)} is not known, and "
            text += f"is taken as {age} or more at marking (" + Stages(name, "stage") + ")."
            severity = Caution if is_doubtful else Note
            notes.append(about_file(severity, "unknown_ages", histories.source, text))
        return notes


def _is_whole(text: str) -> bool:
    return is_number(text) and text.removesuffix(".0").isdecimal()


def _refuse(histories: Histories, wrong: Bools, fault: str) -> None:
    """`fault` is that of the first of the wrong histories."""
    if wrong.any():
        first, *others = dict.fromkeys(histories.labels[row] for row in positions(wrong))
        also = f" The same kind of fault is at {listed(others, 4)}." if others else ""
        raise InputError(f"{histories.source}, {first}: {fault}{also}")
