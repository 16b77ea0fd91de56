"""Histories from a table with one row for each sighting."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Bools, Ints, positions
from estim.data.encounters import NOT_SAMPLED, check_size
from estim.data.histories import Histories
from estim.lifecycle import natural_order
from estim.messages import InputError, counted, listed, one_of, whole_number
from estim.notes import Stages
from estim.readers.histories import closed, fate_column
from estim.readers.histories.ages import Ages
from estim.readers.histories.fates import Fates
from estim.readers.histories.occasions import (
    Occasions,
    RowDates,
    calendar_occasions,
    has_named_sessions,
    read_dates,
    session_occasions,
)
from estim.readers.histories.stages import derive_stages, with_births
from estim.readers.histories.traits import note_similar_names, read_traits
from estim.readers.plausibility.deaths import check_live_sightings
from estim.readers.plausibility.evidence import Sightings
from estim.readers.plausibility.identity import check_dropped_rows, check_identity, check_names
from estim.readers.plausibility.words import DEAD, REMOVED
from estim.readers.tables import dates, roles
from estim.readers.tables.findings import quoted
from estim.readers.tables.grid import categorical
from estim.readers.tables.numbers import (
    distinct_texts,
    is_missing,
    is_spreadsheet_error,
    state_names,
)
from estim.readers.tables.stacking import whole_names
from estim.readers.tables.table import Selection, Table

OCCASIONS = ("year", "month", "day", "session")
# These marks go from one animal to the next, so a column of any header can contest them.
_PASSED_ON = roles.with_word("collar|radio|transmitter")
CONFLICTS = ("last", "first", "commonest", "refuse")


def from_sightings(
    table: Table,
    occasion: str | Sequence[Any] | None = None,
    season: Sequence[Any] | None = None,
    day_first: bool | None = None,
    conflicts: str = "last",
    immature_ages: int | None = None,
    not_released: Selection | None = None,
    kind: str | None = None,
    fates: Fates | None = None,
    ages: Ages | None = None,
    **timing: Any,
) -> Histories:
    one_of(conflicts, "conflicts", CONFLICTS)
    animal = _animal_column(table)
    occasion = closed.settle_occasions(table, kind, occasion, timing, day_first)
    period = _kind_of_occasion(table, occasion, timing)
    derived = _stages_are_derived(table, period, immature_ages)
    state = None if derived else table.find("state")
    fate = fate_column.fates_of_rows(table, kind, fates, not_released)
    no_sighting = fate.index[~fate_column.is_live(fate_column.of_rows(table, fate))]
    # "NA" can be an animal's name, so only an empty cell is a missing one.
    table.set_aside(table.frame[animal] == "", f'with no value for "{animal}"')
    if state:
        stateless = is_missing(table.frame[state]) & ~table.frame.index.isin(no_sighting)
        table.set_aside(stateless, f'with no value for "{state}"')
        errors = list(filter(is_spreadsheet_error, table.texts(state, slice(None))))
        fault = "is a spreadsheet error. Correct it, or leave the cell empty."
        table.refuse_cells(table.frame[state].isin(errors).to_numpy(), state, fault)
    stages = None
    if period == "session":
        order = None if occasion is None or isinstance(occasion, str) else occasion
        occasions = session_occasions(table, order, season, day_first, **timing)
    else:
        when = read_dates(table, period, season, day_first, fate.index[fate == DEAD].tolist())
        if derived:
            stages, when = _with_stages(table, animal, when, immature_ages, no_sighting)
        if kind == "known_fate" and period == "year" and when.order is not None and not derived:
            checks = _sightings(table, animal, when.bins - when.bins.min(), when.order)
            if fate_column.are_frequent(checks):
                return fate_column.from_dated_checks(table, checks, when.order, fate, state)
        occasions = calendar_occasions(table, when, period)
    if occasions.order is None:
        occasions = occasions._replace(order=_order_of_dates(table, day_first))
    fate_column.note_dropped(table, fate)
    sightings, others = _sightings(table, animal, occasions.of_rows, occasions.order), None
    if "fate" in table.given:
        occasions, others = fate_column.take_out(table, occasions, sightings, fate)
        sightings = _sightings(table, animal, occasions.of_rows, occasions.order)
    lost = fate_column.of_rows(table, fate) == REMOVED
    if table.joined & table.selected.get("not_released", {}).keys():
        lost &= ~sightings.is_followed  # A trait is in all of an animal's rows, and means its last.
    _check(table, animal, sightings, lost, kind)
    within = None
    if kind == "robust" and 0 not in timing.get("intervals", ()):
        within = closed.secondary_of_rows(table, occasions)
    if stages is not None:
        code, states = _coded(*distinct_texts(stages[table.frame.index].astype(str)))
    elif state:
        code, states = _read_states(table, state, lost)
    else:
        code, states = np.ones(len(table.frame), dtype=np.int64), ("1",)
        table.note("one_state", "there is no state column, so all sightings are one state.")
    labels = [f'animal "{name}"' for name in sightings.names]
    check_size(table.source, len(occasions.times), len(states), len(labels))
    codes = _fill_in(table, sightings, code, occasions, conflicts)
    _note_effort(table, codes, occasions, kind)
    released = _released(table, animal, sightings, lost)
    if ages:
        ages.keep_first_ages(table, sightings.animals, occasions.of_rows)
    traits = read_traits(table, sightings.animals, labels, len(states))
    ones, times, notes = np.ones(len(labels), dtype=np.int64), occasions.times, tuple(table.notes)
    histories = Histories(
        codes, ones, released, states, times, labels, table.source, traits, notes, **occasions.start
    )
    if period == "year":
        staged = ages.applied(histories) if ages and table.has("bred") else histories
        births = with_births(staged, table, sightings.animals, occasions.of_rows).births
        histories = replace(histories, births=births)
    if within is not None:
        histories = closed.with_secondary(histories, sightings.animals, occasions.of_rows, within)
    if others is None:
        return histories
    return fate_column.add_fates(histories, sightings.names, others, kind or "recaptures")


def _animal_column(table: Table) -> str:
    """Among sightings a name repeats. The best header is contested by a column that repeats where
    it does not, or that tells as many animals apart in another way."""
    is_named, animal = "animal" in table.given, table.require("animal")
    cells, role = table.frame[animal], table.roles["animal"]
    others = [] if is_named else table.possible("animal")
    is_usual = bool(roles.fitting(role.usual, [animal]))
    if not is_named and roles.fitting(_PASSED_ON, [animal]):
        unknown = [name for name in table.matching(roles.ANY_NAME) if name not in others]
        others += [name for name in unknown if _tells_animals_apart(table.frame[name], cells)]
    rivals = [name for name in others if roles.repeat(table.frame[name])]
    if rivals and not is_usual and not roles.repeat(cells):
        text = f'no name in "{animal}" occurs twice, so it may only number the rows.'
        raise table.question("animal", text, [*rivals, animal], is_likely=len(rivals) == 1)
    for rival in roles.fitting(f"{role.usual}|{role.fallback}", rivals) if is_usual else rivals:
        more = roles.filled(table.frame[rival]) - roles.filled(cells)
        ratio = table.frame[rival].nunique() / cells.nunique()
        if more >= 0 and ratio > 0.5 and (ratio < 2 or not is_usual):
            text = f'"{rival}" and "{animal}" could both name the animal, and they disagree.'
            raise table.question("animal", text, [rival, animal], is_likely=more > 0.05)
    return animal


def _tells_animals_apart(cells: "pd.Series[str]", marks: "pd.Series[str]") -> bool:
    """Whether rows that share a value mostly share a mark, although the two do not agree."""
    shared = pd.DataFrame({"cell": cells, "mark": marks}).duplicated().sum()
    is_name = roles.names(cells) and not roles.ANIMAL.agree(cells, marks)
    return bool(is_name and shared >= max(5, cells.duplicated().sum() / 2))


def _stages_are_derived(table: Table, period: str, immature_ages: int | None) -> bool:
    """Beside a column of states, or without birth years, `bred` only gives births."""
    asked = immature_ages is not None or "birth_year" in table.given
    is_yearly = period == "year" or not (asked or "bred" in table.given)
    if (asked and "state" in table.given) or not is_yearly:
        raise InputError("Stages are derived for years, in place of a state column. Remove one.")
    has_state = "state" in table.given if "bred" in table.given else table.has("state")
    can_derive = period == "year" and table.has("birth_year") and table.has("bred")
    return asked or (can_derive and not has_state)


def _kind_of_occasion(table: Table, occasion: Any, timing: dict[str, Any]) -> str:
    if occasion is None:
        kind = "session" if "session" in table.given or has_named_sessions(table) else "year"
    else:
        is_list = isinstance(occasion, Sequence) and not isinstance(occasion, str)
        kind = "session" if is_list else one_of(occasion, "occasion", OCCASIONS)
    if kind != "session" and (keys := [*timing, *({"session"} & table.given.keys())]):
        text = f'"{keys[0]}" does not apply to {table.source}, whose sightings are dated by {kind}.'
        raise InputError(f'{text} Remove it, or write occasion = "session".')
    return kind


def _with_stages(
    table: Table, animal: str, when: RowDates, immature_ages: int | None, no_sighting: pd.Index
) -> tuple["pd.Series[int]", RowDates]:
    """The stages by the index of their rows. The rows that are `no_sighting` need none."""
    immature = whole_number(2 if immature_ages is None else immature_ages, "immature_ages", 1, 40)
    stages = derive_stages(table, distinct_texts(table.frame[animal])[0], when.bins, immature)
    kept = (stages > 0) | table.frame.index.isin(no_sighting)
    table.set_aside(~kept, "of newborns, or whose stage the records do not show")
    order = None if when.order is None else when.order[kept]
    return pd.Series(stages[kept], table.frame.index), RowDates(when.bins[kept], order, when.column)


def _order_of_dates(table: Table, day_first: bool | None) -> Ints | None:
    """Beside a column of years, a column of dates can still order the rows within a year."""
    found = [] if "date" in table.given else table.candidates("date")
    if len(found) != 1 or is_missing(table.frame[found[0]]).any():
        return None
    notes = len(table.notes)
    try:
        readings = dates.possible_dates(table, found[0], day_first)
    except InputError:
        return None
    del table.notes[notes:]
    return readings[0].sort_key if len(readings) == 1 else None


def _sightings(table: Table, column: str, occasions: Ints, dated: Ints | None) -> Sightings:
    """Number the animals by name, so that the order of the rows changes nothing."""
    animals, names = distinct_texts(table.frame[column])
    if (whole := whole_names(names)) is not names:
        animals, names = distinct_texts(pd.Series(categorical(animals, whole)))
    order = sorted(range(len(names)), key=names.__getitem__)
    sampled = (np.bincount(occasions) > 0).cumsum()[occasions] - 1
    times = sampled if dated is None else sampled * 10**8 + dated
    return Sightings(np.argsort(order)[animals], [names[n] for n in order], sampled, times)


def _check(table: Table, animal: str, sightings: Sightings, lost: Bools, kind: str | None) -> None:
    # Between files, a spreadsheet may have dropped the zeros of a name in one of them.
    zeros, names = "0" if len(table.parts) > 1 else "", sightings.names
    note_similar_names(table, "animal", names, [name.casefold().lstrip(zeros) for name in names])
    check_names(table, animal, sightings)
    check_identity(table, animal, sightings)
    if kind not in ("known_fate", "recoveries"):
        check_live_sightings(table, sightings, lost)
    check_dropped_rows(table, animal, sightings)


def _fill_in(
    table: Table, sightings: Sightings, code: Ints, occasions: Occasions, rule: str
) -> np.ndarray:
    """The state of each animal on each occasion. The `rule` chooses among several."""
    size, order = len(occasions.times), occasions.order
    cell = sightings.animals * size + occasions.of_rows
    codes = np.zeros((len(sightings.names), size), dtype=np.int8)
    codes.ravel()[cell] = code
    codes[:, ~codes.any(axis=0)] = NOT_SAMPLED
    if not len(cells := np.unique(cell[codes.ravel()[cell] != code])):
        return codes
    cases = [f'animal "{sightings.names[n // size]}" in {occasions.names[n % size]}' for n in cells]
    text = f"{counted(len(cases), 'time')} an animal was in different states within an occasion"
    if rule == "refuse":
        advice = "Correct them, or choose a rule with conflicts."
        raise InputError(f"{table.source}: {text}: {listed(cases, 5)}. {advice}")
    deciders = ("first row", "last row") if order is None else ("earliest date", "latest date")
    decider = deciders[rule != "first"]
    rows = pd.DataFrame({"cell": cell, "code": code, "order": 0 if order is None else order})
    rows = rows[np.isin(cell, cells)].assign(votes=0)
    if rule == "commonest":
        rows["votes"] = rows.groupby(["cell", "code"])["order"].transform("size")
        decider = f"commonest, or in a tie the {decider}"
    chosen = rows.sort_values(["votes", "order"], kind="stable").groupby("cell")["code"]
    codes.ravel()[cells] = chosen.first() if rule == "first" else chosen.last()
    text += f", and the {decider} gave its state: {listed(cases, 5)}."
    table.caution("conflicting_states", text)
    return codes


def _note_effort(table: Table, codes: np.ndarray, occasions: Occasions, kind: str | None) -> None:
    period, missed = occasions.kind, positions(codes[0] == NOT_SAMPLED)
    if kind != "robust" and (repeats := len(table.frame) - int((codes > 0).sum())):
        text = f"merged {counted(repeats, 'repeated sighting')} within a {period}."
        table.note("repeats_merged", text)
    table.note_columns()
    if missed and kind not in ("known_fate", "recoveries"):
        text = f"there is no sighting in {listed(occasions.names[n] for n in missed)}."
        reading = f"Such a {period} stays as an occasion without field work, when resighting is 0."
        table.caution("occasions_not_sampled", f"{text} {reading}")


def _released(table: Table, animal: str, sightings: Sightings, lost: Bools) -> Bools:
    if (later := lost & sightings.is_followed).any():
        names = table.texts(animal, later)
        text = f"{quoted(names)} ({table.name_rows(later)}): not released, but seen again."
        remedy = "Correct the rows; or if a mark was used again, rename the second animal."
        table.doubt(animal, names, text, remedy, serious=True)
        lost = lost & ~later
    released = np.bincount(sightings.animals[lost], minlength=len(sightings.names)) == 0
    table.tell("losses_on_capture", ~released, "animal", "were not released at their last capture.")
    return released


def _read_states(table: Table, column: str, lost: Bools) -> tuple[Ints, tuple[str, ...]]:
    """The state of each row. A slip would become a state of its own, so odd ones are named."""
    rows, texts = distinct_texts(table.frame[column])
    check_size(table.source, 2, len(texts) if len(texts) > 200 else 1)
    if column in table.selected.get("not_released", {}):
        if len(texts := table.texts(column, ~lost)) != 1:
            fault = "marks a loss, so the state is not known. Give losses their own column."
            table.refuse_cells(lost, column, fault)
        rows = np.zeros_like(rows)
    code, states = _coded(rows, state_names(texts))
    note_similar_names(table, "state", states, [roles.simplify(name) for name in states])
    if len(code) >= 20 and (rare := [states[n - 1] for n in positions(np.bincount(code) == 1)]):
        advice = 'A slip? If the column holds no stages, write columns = { state = "" }.'
        table.caution("rare_state", Stages(rare, "state") + f" occurs in one row only. {advice}")
    if "0" in states:
        table.caution("zero_as_state", '"0" is a state. If it means "not seen", remove its rows.')
    return code, states


def _coded(rows: Ints, texts: Sequence[str]) -> tuple[Ints, tuple[str, ...]]:
    states = tuple(natural_order(texts))
    return np.array([states.index(text) + 1 for text in texts])[rows], states
