"""Marked animals that are met again by chance: alive, dead, or both.

All three kinds condition on first capture, and follow the same hidden Markov chain.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from estim.arrays import Bools, Floats, Ints, choose, distinct, last_true
from estim.data.encounters import NEVER, NOT_RECORDED, NOT_SAMPLED, NOT_SEEN
from estim.data.histories import Histories
from estim.lifecycle import LifeCycle
from estim.messages import InputError
from estim.notes import Note
from estim.recapture.compiled.tables import FEWEST_EXPECTED
from estim.recapture.goodness.components import Statistic
from estim.recapture.goodness.result import ModelTest
from estim.recapture.kinds.base import FitToCheck, KindData, ResightedData
from estim.recapture.kinds.deaths import DeathData, DeathTable, deaths_by_interval, group_columns
from estim.recapture.model.chain import FIRST_SIGHTING, FOUND_DEAD, NOT_LOOKED_FOR
from estim.recapture.model.contexts import Needs
from estim.recapture.model.design import Design
from estim.recapture.model.edge_chances import FittedRates
from estim.recapture.model.rates import Rate
from estim.recapture.model.tallies import SegmentCounts, Tally

_NEED_HISTORIES = "need the histories themselves, and these are m-arrays."
_WITHOUT_HISTORIES = Note(
    "needs_histories",
    "M-arrays do not show an animal's past. The tests for transients and memory (3.SR, 3.SM, "
    "3G.SR, 3G.SM and WBWA) need the histories themselves. So do formulas with age, cohort or "
    "individual covariates, and transients, hidden classes and abundance.",
)
_BY_COHORT = (
    "deaths by cohort",
    "animals were found dead at other times after marking than the most general model expects. "
    "This suggests that survival or recovery changes with age, or with the years",
)


class _EncounterData(KindData):
    """Simulation along the chain. A recaptured animal is lost as often as on that real occasion."""

    def _simulated(self, rates: FittedRates, rows: Ints, rng: np.random.Generator) -> Histories:
        data, outcomes = self.histories, self.records.outcomes
        first = (self.records.codes > 0).argmax(axis=1)[rows]
        codes, died = self._encounters(rates, rows, rng)

        # Up to its first sighting that counts, each history stays as it was.
        occasion, original = np.arange(data.occasions), data.codes[rows]
        positions = [outcomes.index(state) + 1 for state in data.states]
        as_outcome = np.array([NOT_SEEN, *positions, NOT_SAMPLED])
        codes = np.where(occasion <= first[:, None], as_outcome[original], codes)
        lost_at = self._losses(rows, first, codes, rng)
        released = lost_at == data.occasions
        codes[occasion > lost_at[:, None]] = NOT_SEEN
        codes[original == NOT_SAMPLED] = NOT_SAMPLED

        # The states are those of the data, and any others that turned up.
        states, recoded = [], np.zeros(len(outcomes) + 2, dtype=np.int8)
        recoded[NOT_SAMPLED] = NOT_SAMPLED
        for code, name in enumerate(outcomes, 1):
            if name in data.states or code in codes:
                states.append(name)
                recoded[code] = len(states)
        return self._copies(
            rows,
            codes=recoded[codes],
            released=released,
            states=tuple(states),
            died=None if data.died is None else np.where(released, died, NEVER),
        )

    def _encounters(
        self, rates: FittedRates, rows: Ints, rng: np.random.Generator
    ) -> tuple[Ints, Ints]:
        """The outcome from 1 of each resighting, as (animals, occasions); and the interval in which
        each animal was found dead."""
        data, records, size = self.histories, self.records, len(self.cycle.stages)
        chances = self.edge_chances(rates, data)
        chain = chances.chain
        # No animal is lost yet, and codes whose probabilities were given are handed out afterwards.
        every_animal = replace(data, released=np.ones_like(data.released), died=None)
        pattern = chain.events_of(every_animal, records.codes)[rows]
        events = np.ones(chain.event_count, dtype=bool)
        events[FIRST_SIGHTING + size : chain.first_marking] = records.estimated[size:]
        taken = chances.walk(rows, pattern, events, rng)
        shown = chances.events(taken, pattern)
        codes, died = shown - FIRST_SIGHTING + 1, (shown == FOUND_DEAD).argmax(axis=1) - 1
        codes[(codes < 0) | (codes > len(records.outcomes))] = NOT_SEEN
        seen = codes > 0
        if NOT_RECORDED in records.outcomes:
            codes[seen] = len(records.outcomes)
        elif not records.estimated[size:].all():
            of_records = self._chances_of_given_codes()[chain.stage[chain.to[taken[seen]]]]
            of_records[:, 0] = 1 - of_records.sum(axis=1)
            record = choose(of_records, rng.random(len(of_records)))
            codes[seen] = np.where(record > 0, size + record, codes[seen])
        return codes, died

    def _chances_of_given_codes(self) -> Floats:
        """The chance that a resighting gets a code whose probabilities were given, as (stages,
        1 + codes), with 0 in the first column.

        The model does not say how often that happens. So it happens as often as in the data, and to
        each state in proportion to its assignment probability. The true numbers in each state are
        found by a fixed-point iteration.
        """
        records, size = self.records, len(self.cycle.stages)
        seen = records.codes > 0
        row, occasion = np.nonzero(seen & (seen.cumsum(axis=1) > 1))
        sightings = np.bincount(
            records.codes[row, occasion] - 1, self.histories.counts[row], len(records.outcomes)
        )
        weights, known, coded = records.weights[size:], sightings[:size], sightings[size:]
        chances = np.zeros(weights.shape)
        by_state = known + coded @ (weights / weights.sum(axis=1, keepdims=True))
        for _ in range(50):
            chances = weights * (coded / np.maximum(weights @ by_state, 1e-300))[:, None]
            by_state = known + by_state * chances.sum(axis=0)
        chances[records.estimated[size:]] = 0
        return np.pad((chances / np.maximum(chances.sum(axis=0), 1)).T, [(0, 0), (1, 0)])

    def _losses(self, rows: Ints, first: Ints, codes: Ints, rng: np.random.Generator) -> Ints:
        """The occasion on which each animal is lost, or the number of occasions if it never is."""
        data, seen = self.histories, self.records.codes > 0
        occasion = np.arange(data.occasions)
        again = seen & (seen.cumsum(axis=1) > 1)
        removed = (occasion == last_true(seen)[:, None]) & ~data.released[:, None]
        chance = data.counts @ (removed & again) / np.maximum(data.counts @ again, 1)
        lost = (codes > 0) & (occasion > first[:, None]) & (rng.random(codes.shape) < chance)
        lost |= (removed & ~again)[rows]
        return np.where(lost.any(axis=1), lost.argmax(axis=1), data.occasions)


class RecaptureData(_EncounterData, ResightedData):
    """The Arnason–Schwarz model, which with one state is the Cormack–Jolly–Seber model."""

    def tally(self, designs: Mapping[str, Design]) -> Tally:
        """If only the stage is hidden, an m-array is sufficient. Models that tell the same animals
        apart share it."""
        if any(design.contexts.hidden or design.rate.needs_chain for design in designs.values()):
            return super().tally(designs)
        needs = Needs.of_all(design.needs for design in designs.values())
        traits = needs.traits(self)
        key = ("tally", *traits, needs.by_cohort)
        if key not in self.shared:
            self.shared[key] = SegmentCounts(self, traits, needs.by_cohort)
        return self.shared[key]


class MArrayData(RecaptureData):
    """The same model, without whatever depends on an animal's past before its last release."""

    def __init__(self, histories: Histories, life_cycle: LifeCycle | None = None, **options: Any):
        stages = [state for state in histories.states if state != NOT_RECORDED]
        if len(stages) == 1 and not histories.age_classes:  # Its animals stay as they are.
            life_cycle = (life_cycle or LifeCycle()).with_default_moves({stages[0]: stages})
        super().__init__(histories, life_cycle, **options)

    @property
    def notes(self) -> list[str]:
        return [*super().notes, _WITHOUT_HISTORIES]

    def _check_options(self) -> None:
        super()._check_options()
        if self.given["classes"] > 1 or self.given["uncertain"]:
            raise InputError(f"classes and uncertain {_NEED_HISTORIES} Remove them.")

    def _remembered(self, rate: Rate) -> dict[str, list[Any]]:
        return super()._remembered(rate) if rate.at_sighting else {}

    def _unavailable(self, rate: Rate) -> dict[str, str]:
        names = ["age", "cohort", "class", *([] if rate.at_sighting else ["previous"])]
        advice = "Give each age class an m-array or a stage of its own, and write state."
        return {name: f'Formulas with "{name}" {_NEED_HISTORIES} {advice}' for name in names}

    def _losses(self, rows: Ints, first: Ints, codes: Ints, rng: np.random.Generator) -> Ints:
        """A history ends at its first recapture."""
        again = (codes > 0) & (np.arange(codes.shape[1]) > first[:, None])
        return np.where(again.any(axis=1), again.argmax(axis=1), codes.shape[1])


class _FoundDeadData(_EncounterData, DeathData):
    """Dead animals are reported by chance, and the check of fit is that of the recovery matrix."""

    def observed_stages(self) -> Bools:
        """Also those in which a recovered animal can have died, given where it was last seen."""
        died, codes = self.histories.died, self.records.codes
        assert died is not None
        dead = np.flatnonzero(died != NEVER)
        last = last_true(codes[dead] > 0)
        stages, steps = self.records.weights[codes[dead, last] - 1] > 0, died[dead] - last
        for step in range(steps.max(initial=0)):
            stages[steps > step] = stages[steps > step] @ self.allowed
        return super().observed_stages() | (stages.any(axis=0) & ~self.records.unobservable)

    def _check_evidence(self) -> None:
        if np.all(self.histories.died == NEVER):
            raise InputError(
                f"{self.histories.source}: no animal was found dead, so there are no recoveries to "
                "fit. Check the deaths, or remove kind."
            )

    def _last_informed(self, rate: Rate) -> int:
        """A death shows what happened before it, but not where the animal was."""
        by_sightings, last = super()._last_informed(rate), len(self.intervals) - 1
        if rate.name == "fidelity":
            return by_sightings
        return max(by_sightings, last - 1) if rate.has_moves else last

    def _death_tables(
        self, rates: FittedRates, data: Histories, by: Sequence[str]
    ) -> list[DeathTable]:
        """The recovery matrix, as (cohorts, intervals)."""
        codes = self.records.translate(data)[0].astype(np.int64)
        cohort, firsts = _cohorts(data, codes, by)
        due = data.counts[:, None] * self._chances_of_recovery(rates, data, codes)
        observed, expected = np.zeros((2, len(firsts), data.occasions - 1))
        np.add.at(observed, cohort, deaths_by_interval(data))
        np.add.at(expected, cohort, due)
        return [DeathTable(*_BY_COHORT, observed, expected)]

    def _chances_of_recovery(self, rates: FittedRates, data: Histories, codes: Ints) -> Floats:
        """The chance of being found dead given only the marking, as (histories, intervals)."""
        edges = self.edge_chances(rates, data)
        chain = edges.chain
        marking = chain.events_of(data, codes).max(axis=1)
        release, firsts = distinct([edges.profile, data.first, marking], len(codes))
        leads_to = np.eye(len(chain.states))[chain.to]
        # The forward recursion, in which no one looks for the living.
        present = np.zeros((len(firsts), len(chain.states)))
        found = np.zeros((len(firsts), data.occasions - 1))
        for t in range(data.occasions - 1):
            chances = edges.chances(t)[edges.profile[firsts]]
            marked = (data.first[firsts] == t)[:, None] & (chain.event == marking[firsts, None])
            present += np.where(marked, chances, 0) @ leads_to
            flows = present[:, chain.origin] * chances
            found[:, t] = flows @ (chain.event == FOUND_DEAD)
            present = np.where(chain.event == NOT_LOOKED_FOR, flows, 0) @ leads_to
        return found[release]


class RecoveryData(_FoundDeadData):
    """Dead recoveries alone, in the form of Seber (1970)."""

    def tests_of_fit(self, fit: FitToCheck, by: Sequence[str]) -> list[ModelTest]:
        """Pearson's χ² on the recovery matrix (Brownie et al. 1985). The animals of a cohort that
        were never recovered make a further cell."""
        data = self.histories
        (table,) = self._death_tables(fit.rates, data, by)
        cohort = _cohorts(data, self.records.codes.astype(np.int64), by)[0]
        never = np.bincount(cohort, np.where(data.died == NEVER, data.counts, 0))
        chi2, df = 0.0, -fit.parameters
        for found, due, missing in zip(table.observed, table.expected, never, strict=True):
            if cells := _pooled_from_the_right(found, due):
                unrecovered = missing, missing + found.sum() - due.sum()
                observed, expected = np.array([*cells, unrecovered]).T
                chi2 += float(((observed - expected) ** 2 / np.maximum(expected, 1e-9)).sum())
                df += len(cells)
        statistic = Statistic(chi2, df, df) if df > 0 else Statistic()
        return [ModelTest(table.test, table.meaning, statistic)]


class LiveDeadData(_FoundDeadData, ResightedData):
    """Resightings and recoveries together, which tell death from emigration (Burnham 1993)."""


def _cohorts(data: Histories, codes: Ints, by: Sequence[str]) -> tuple[Ints, Ints]:
    """Number the histories by their occasion and stage at marking, and their groups."""
    stage = codes[np.arange(len(codes)), data.first]
    return distinct([data.first, stage, *group_columns(data, by)], len(codes))


def _pooled_from_the_right(observed: Floats, expected: Floats) -> list[Floats]:
    """Pairs of observed and expected numbers, pooled until each expects FEWEST_EXPECTED."""
    cells, pooled = [], np.zeros(2)
    for cell in np.column_stack([observed, expected])[::-1]:
        pooled = pooled + cell
        if pooled[1] >= FEWEST_EXPECTED:
            cells.append(pooled)
            pooled = np.zeros(2)
    if cells:
        cells[-1] = cells[-1] + pooled
    return cells
