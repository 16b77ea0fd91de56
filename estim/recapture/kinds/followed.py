"""Animals that are followed, so that their fates are not hidden: known fates and biographies.

In a simulated study the same animals enter at the same times, and are censored when they were. One
that really died is watched to the end of the study.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from estim.arrays import Bools, Floats, Ints, choose, distinct
from estim.data.biographies import CENSORED, DIED, Biographies
from estim.data.encounters import NEVER, NOT_RECORDED
from estim.data.histories import Histories, histories_of
from estim.lifecycle import FITTED, LifeCycle
from estim.messages import InputError
from estim.recapture.compiled.exposure import DIES_AT, DIES_WITHIN, LASTS, Exposures
from estim.recapture.kinds.deaths import DeathData, DeathTable, group_columns
from estim.recapture.model.chain import (
    FIRST_SIGHTING,
    FOUND_DEAD,
    GONE,
    NO_EVENT,
    NOT_LOOKED_FOR,
    Chain,
    Edge,
    HiddenState,
)
from estim.recapture.model.design import Design, places_in_link, setting_of
from estim.recapture.model.edge_chances import FittedRates
from estim.recapture.model.model_data import ContextIndex
from estim.recapture.model.rates import Rate
from estim.recapture.model.tallies import SequenceCounts, Tally

# Without dates, an animal that died is watched until this many years past the oldest age seen.
_YEARS_BEYOND = 10
_BY_TIME = (
    "deaths by time",
    "deaths differed between intervals, stages or groups more than the most general model expects. "
    "This suggests a missing term, such as (1 | time)",
)
_BY_AGE = (
    "deaths by age",
    "deaths differed between ages or groups more than the most general model expects. This "
    "suggests that the hazard changes within a stage, and that more age classes are needed",
)


class _Terms(NamedTuple):
    """Terms of the log-likelihood: the history of each, its `outcome` among the designs' rows, its
    `form` and `length` as in `Exposures`, and the `amount` by which each animal multiplies it."""

    row: Ints
    outcome: Ints
    form: Ints | int
    length: Floats | float = 1.0
    amount: Floats | float = 1.0


class ExposureCounts(Tally):
    """Time at risk, deaths and moves, summed by outcome of the link."""

    members: Ints = np.zeros(0, dtype=np.int64)

    def __init__(self, designs: Mapping[str, Design], terms: Sequence[_Terms]) -> None:
        self._designs, self._histories = designs, setting_of(designs).histories
        columns = zip(*(np.broadcast_arrays(*each) for each in terms), strict=True)
        self.rows, outcome, form, length, self.amounts = map(np.concatenate, columns)
        self.cell, firsts = distinct([outcome, form, length], len(length))
        self._places = np.concatenate(list(places_in_link(designs).values()))
        self._cells = Exposures(self._places[outcome[firsts]], form[firsts], length[firsts])
        weights = self.amounts * self._histories.counts[self.rows]
        self.counts = np.bincount(self.cell, weights).astype(float)
        self.work = len(self.counts)

    def lay_out(self, blocks: Mapping[str, Ints]) -> Exposures:
        return self._cells

    def with_possible(
        self, laid_out: Exposures, coefficients: Floats, rng: np.random.Generator
    ) -> tuple[Exposures, int]:
        """A cell for each outcome that the data inform."""
        informed = np.concatenate([design.informed for design in self._designs.values()])
        outcome = self._places[informed]
        return Exposures(outcome, np.full(len(outcome), LASTS), np.ones(len(outcome))), len(outcome)

    def impossible(self, part: int) -> str:
        return (
            f"{self._histories.source}, {self._histories.labels[self.rows[part]]}: this is a fate "
            "which the fixed rates make impossible."
        )


class _FateChain(Chain):
    """Every death is found. A survivor shows its stage, unless it is NOT_LOOKED_FOR."""

    def _interval(self, state: HiddenState) -> Iterator[Edge]:
        lives, dies = (self._terms("survival", state, outcome) for outcome in (0, 1))
        yield Edge(FOUND_DEAD, state, GONE, dies)
        for to, moves in self._moves(state):
            for event in (FIRST_SIGHTING + to, NOT_LOOKED_FOR):
                yield Edge(event, state, HiddenState(to), lives + moves)


class _SpellCounts(SequenceCounts):
    """Known fates along a `_FateChain`. A part is a spell: a run of intervals at risk, with the
    occasion that ends it."""

    def _parts(self, histories: Histories, codes: Ints) -> tuple[Ints, Ints, Floats]:
        assert histories.died is not None
        occasion, stage = np.arange(histories.occasions), codes.astype(np.int64) - 1
        is_staged = (stage >= 0) & (stage < len(self._setting.allowed))
        events = np.where(is_staged, FIRST_SIGHTING + stage, NOT_LOOKED_FOR)
        dead = np.flatnonzero(histories.died != NEVER)
        events[dead, histories.died[dead] + 1] = FOUND_DEAD

        changes = np.diff((stage[:, :-1] >= 0).astype(np.int8), prepend=0, append=0)
        (rows, starts), ends = np.nonzero(changes > 0), np.nonzero(changes < 0)[1]
        within = (occasion >= starts[:, None]) & (occasion <= ends[:, None])
        events = np.where(within, events[rows], NO_EVENT)
        events[np.arange(len(rows)), starts] = self._chain.first_marking + stage[rows, starts]
        return rows, events, np.ones(len(rows))


class _AtRisk(NamedTuple):
    """Each interval `t` in which a `row` of some histories is at risk, its `deaths`, and the
    `stage` in which it was last checked."""

    row: Ints
    t: Ints
    stage: Ints
    deaths: Ints

    def living(self, survival: Design) -> Ints:
        """The outcome of the link that each has if it survives."""
        context = survival.contexts.of(self.row, self.t)
        return context * len(survival.outcomes.state) + 2 * self.stage

    def survival(self, rates: FittedRates, data: Histories) -> Floats:
        """For one unit of time; NaN where there is no estimate."""
        return rates.by_history("survival", data)[self.row, self.t, 2 * self.stage]


class _FollowedData(DeathData):
    def informed_states(self, rate: Rate, contexts: ContextIndex) -> Bools:
        codes = self.records.codes
        at_risk = codes[:, :-1] > 0
        if rate.has_moves:
            at_risk &= codes[:, 1:] > 0
        row, t = np.nonzero(at_risk)
        # The stages that each may be in. One that was not recorded follows from the entry before.
        possible = self.records.weights[codes[row, t] - 1] > 0
        for unknown in np.flatnonzero(codes[row, t] > len(self.allowed)):
            possible[unknown] = possible[unknown - 1] @ self.allowed
        entry, stage = np.nonzero(possible)
        informed = np.zeros((len(contexts), len(self.allowed)), dtype=bool)
        informed[contexts.index[contexts.profile[row], t][entry], stage] = True
        return informed

    def _check_options(self) -> None:
        given, histories = self.given, self.histories
        hides = given["uncertain"] or given["unobservable"] or given["transients"]
        if hides or given["classes"] > 1:
            raise InputError(
                f"{histories.source} holds {histories.about.words}, in which nothing is hidden. "
                "Remove uncertain, unobservable, transients and classes."
            )
        self._require_stages()

    def _check_evidence(self) -> None:
        """Any time at risk says something of survival."""

    def _remembered(self, rate: Rate) -> dict[str, list[Any]]:
        return {}

    def _at_risk(self, data: Histories) -> _AtRisk:
        assert data.died is not None
        codes = self.records.codes if data is self.histories else self.records.translate(data)[0]
        row, t = np.nonzero(codes[:, :-1] > 0)
        deaths = np.where(data.died[row] == t, data.counts[row], 0)
        stage = codes[row, t].astype(np.int64) - 1
        checked = np.maximum.accumulate(np.where(stage < len(self.allowed), np.arange(len(t)), 0))
        return _AtRisk(row, t, stage[checked], deaths)


class KnownFateData(_FollowedData):
    """Each interval at risk is a binomial trial, and so is each move (Pollock et al. 1989).
    Where skipped checks hide a stage, the likelihood sums over the paths between the checks."""

    chain_type = _FateChain

    def tally(self, designs: Mapping[str, Design]) -> Tally:
        if NOT_RECORDED in self.histories.states:
            return _SpellCounts(designs, self.chain(designs))
        survival, moves = designs["survival"], designs["transition"]
        row, t, stage, deaths = at_risk = self._at_risk(self.histories)
        form = np.where(deaths > 0, DIES_WITHIN, LASTS)
        fates = _Terms(row, at_risk.living(survival), form, self.intervals[t])

        to = self.records.codes[row, t + 1].astype(np.int64) - 1
        row, t, stage, to = row[to >= 0], t[to >= 0], stage[to >= 0], to[to >= 0]
        number_of_move = (self.allowed.cumsum() - 1).reshape(self.allowed.shape)
        first = len(survival.link.fixed) + moves.contexts.of(row, t) * len(moves.outcomes.state)
        moved = _Terms(row, first + number_of_move[stage, to], LASTS)
        return ExposureCounts(designs, [fates, moved])

    def _require_stages(self) -> None:
        """Checks may be skipped, but each spell at risk must start in a known stage."""
        data = self.histories
        starts = np.diff((data.codes > 0).astype(np.int8), prepend=0) > 0
        starting = {data.states[code - 1] for code in np.unique(data.codes[starts])}
        if data.staged_only_at_marking or NOT_RECORDED in starting:
            super()._require_stages()

    def _simulated(self, rates: FittedRates, rows: Ints, rng: np.random.Generator) -> Histories:
        data, known = self.histories, self.records.codes
        assert data.died is not None
        # As (histories, intervals, stages), and for moves then the stages moved to.
        survival = rates.by_history("survival", data)[..., ::2]
        moves = np.zeros((*survival.shape, survival.shape[2]))
        moves[..., self.allowed] = np.nan_to_num(rates.by_history("transition", data))
        at_risk, occasion = known > 0, np.arange(data.occasions)
        after_death = (data.died[:, None] != NEVER) & (occasion > data.died[:, None])
        at_risk = (at_risk | (after_death & at_risk.any(axis=0)))[rows]

        state = known[rows, data.first[rows]].astype(np.int64) - 1
        codes, died = np.zeros(at_risk.shape, dtype=np.int8), np.full(len(rows), NEVER)
        for t, length in enumerate(self.intervals):
            alive = survival[rows, t, state] ** length
            watched = at_risk[:, t] & (died == NEVER) & ~np.isnan(alive)
            codes[watched, t] = state[watched] + 1
            died[watched & (rng.random(len(rows)) > alive)] = t
            chances = moves[rows, t, state] + 1e-12 * self.allowed[state]
            state = np.where(data.first[rows] <= t, choose(chances, rng.random(len(rows))), state)
        codes[:, -1] = np.where(at_risk[:, -1] & (died == NEVER), state + 1, 0)
        skipped = (codes > 0) & (known[rows] > len(self.allowed))
        codes[skipped] = len(self.allowed) + 1
        states = self.records.outcomes if skipped.any() else self.cycle.stages
        return self._copies(rows, codes=codes, died=died, states=states)

    def _death_tables(
        self, rates: FittedRates, data: Histories, by: Sequence[str]
    ) -> list[DeathTable]:
        at_risk = self._at_risk(data)
        survival = np.nan_to_num(at_risk.survival(rates, data), nan=1)
        expected = data.counts[at_risk.row] * (1 - survival ** np.diff(data.times)[at_risk.t])
        groups = [values[at_risk.row] for values in group_columns(data, by)]
        return [_table(_BY_TIME, [at_risk.t, at_risk.stage, *groups], at_risk.deaths, expected)]


class BiographyData(_FollowedData):
    """The hazard −log(survival) is constant within each piece of a life (Friedman 1982)."""

    def tally(self, designs: Mapping[str, Design]) -> Tally:
        at_risk = self._at_risk(self.histories)
        row, living, died = at_risk.row, at_risk.living(designs["survival"]), at_risk.deaths > 0
        exposure = _lives(self.histories).pieces.exposure[row]
        lasts = exposure > 0
        lived = _Terms(row[lasts], living[lasts], LASTS, amount=exposure[lasts])
        return ExposureCounts(designs, [lived, _Terms(row[died], living[died], DIES_AT)])

    def _completed(self, cycle: LifeCycle) -> LifeCycle:
        """Ages give the moves, and named mothers the births."""
        lives, births = _lives(self.histories), self.histories.births
        if lives.states is not None or not lives.knows_ages:
            return cycle
        first, age = next(iter(lives.age_classes.items()))
        if births and births.states is not None and not cycle.births and age == 0:
            mothers = [stage for stage in lives.age_classes if stage in births.states]
            rows = [{"on_entering": stage, "into": first, "daughters": FITTED} for stage in mothers]
            cycle = LifeCycle(moves=cycle.moves or None, births=rows)
        return cycle.by_age(lives.age_classes)

    def _unavailable(self, rate: Rate) -> dict[str, str]:
        lives = _lives(self.histories)
        lacking: dict[str, str] = {}
        if lives.born is None:
            lacking |= dict.fromkeys(("time", "trend", "cohort", *self.series), "dates")
        if not lives.knows_ages:
            lacking |= dict.fromkeys(("age", "cohort"), "ages")
        return {name: f'"{name}" needs biographies with {what}.' for name, what in lacking.items()}

    def _marked(self) -> Ints:
        return self.histories.about.distinct_animals().counts

    def _simulated(self, rates: FittedRates, rows: Ints, rng: np.random.Generator) -> Histories:
        """Each piece has an exponential waiting time, and the first that falls within its piece
        ends the life: in a death, or in censoring where the fit has no hazard."""
        lives = _watched_to_the_end(_lives(self.histories), rows)
        pieces, histories = lives.pieces, histories_of(lives)
        hazard = -np.log(self._at_risk(histories).survival(rates, histories))
        with np.errstate(divide="ignore"):
            waiting = rng.exponential(size=len(hazard)) / np.abs(hazard)
        waiting[np.isnan(hazard)] = 0
        ends = np.flatnonzero(waiting < pieces.exposure)
        ends = ends[np.unique(lives.animal[pieces.spell[ends]], return_index=True)[1]]
        exit_age, end, last = lives.exit_age.copy(), lives.end.copy(), pieces.spell[ends]
        exit_age[last] = pieces.start[ends] + waiting[ends]
        end[last] = np.where(np.isnan(hazard[ends]), CENSORED, DIED)
        # Drop an animal's spells after the one in which it ended.
        final = np.full(len(rows), len(end))
        final[lives.animal[last]] = last
        kept = np.flatnonzero(np.arange(len(end)) <= final[lives.animal])
        return histories_of(lives.take(kept, exit_age=exit_age[kept], end=end[kept]))

    def _death_tables(
        self, rates: FittedRates, data: Histories, by: Sequence[str]
    ) -> list[DeathTable]:
        row, t, stage, deaths = at_risk = self._at_risk(data)
        pieces = _lives(data).pieces
        hazard = -np.log(np.nan_to_num(at_risk.survival(rates, data), nan=1))
        expected = hazard * pieces.exposure[row]
        groups = [values[row] for values in group_columns(data, by)]
        by_age = _table(_BY_AGE, [pieces.age[row], *groups], deaths, expected)
        if not data.is_dated:
            return [by_age]
        return [_table(_BY_TIME, [t, stage, *groups], deaths, expected), by_age]


def _table(test: tuple[str, str], keys: list[Any], deaths: Ints, expected: Floats) -> DeathTable:
    """A cell for each combination of some keys."""
    cell = distinct(keys, len(deaths))[0]
    sums = [np.bincount(cell, values).astype(float) for values in (deaths, expected)]
    return DeathTable(*test, *sums)


def _lives(data: Histories) -> Biographies:
    assert data.biographies is not None
    return data.biographies


def _watched_to_the_end(real: Biographies, animals: Ints) -> Biographies:
    """Copies of the spells of some animals, all censored, and as long as they could have been."""
    if real.born is None:
        horizon = np.full(len(real.end), real.exit_age.max() + _YEARS_BEYOND)
    else:
        horizon = (real.born + real.exit_age).max() - real.born
    # The spells are in the order of the animals.
    firsts = np.searchsorted(real.animal, np.arange(len(real.names) + 1))
    copy = np.arange(len(animals)).repeat(np.diff(firsts)[animals])
    place_in_life = np.arange(len(copy)) - np.searchsorted(copy, copy)
    spells = firsts[animals][copy] + place_in_life
    return real.take(
        spells,
        animal=copy,
        names=[str(number + 1) for number in range(len(animals))],
        exit_age=np.where(real.died, horizon, real.exit_age)[spells],
        end=np.full(len(spells), CENSORED),
        disappeared=None,
    )
