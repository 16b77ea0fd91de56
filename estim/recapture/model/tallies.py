"""The data as a likelihood reads them: counted segments, or whole histories along a chain."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from estim.arrays import Floats, Ints, distinct, last_true
from estim.data.encounters import NEVER
from estim.data.histories import Histories
from estim.recapture.compiled.arnason_schwarz import (
    FIRST_CODE,
    MISSED,
    RECOGNISED,
    ArnasonSchwarz,
    Blocks,
    Codes,
    Moves,
    Releases,
    UncertainSegments,
)
from estim.recapture.compiled.hidden_markov import HiddenMarkov, Sequences
from estim.recapture.model.chain import FOUND_DEAD, NO_EVENT, Chain
from estim.recapture.model.design import Design, setting_of
from estim.recapture.model.edge_chances import EdgeChances, FittedRates
from estim.recapture.model.model_data import ModelData
from estim.recapture.model.rates import RATES

# Outcomes further off than this and than any observed gap tell nothing new about what can be
# identified, and leaving them out keeps the cost linear in the number of occasions.
_SHORTEST_HORIZON = 12
# To show what a model can identify, this many histories are made up for each coefficient.
WALKS = 30


class Tally(ABC):
    """The sufficient counts of a model, whose log-likelihood is `counts @ log(cell's chance)`.

    Attributes
    ----------
    rows, cell, amounts
        For each part of the data: its history, its place in `counts`, and what each of its animals
        adds there.
    members
        One history from each set of animals that share their rates.
    work
        A measure of the cost of one evaluation.
    """

    rows: Ints
    cell: Ints
    amounts: Floats | float
    counts: Floats
    members: Ints
    work: int

    @abstractmethod
    def lay_out(self, blocks: Mapping[str, Ints]) -> Any:
        """The structure that a compiled likelihood reads. `blocks` gives each rate's first outcome
        in the model's link, as (members, columns)."""

    @abstractmethod
    def with_possible(
        self, laid_out: Any, coefficients: Floats, rng: np.random.Generator
    ) -> tuple[Any, int]:
        """The structure with the outcomes that the animals could have had, and its number of
        cells. Those outcomes show what a model can identify."""

    @abstractmethod
    def impossible(self, part: int) -> str:
        """Describe a part of the data that has no chance."""

    def with_observed(
        self, laid_out: Any, coefficients: Floats, rng: np.random.Generator
    ) -> tuple[Any, int]:
        """A quicker `with_possible`, which may have only the outcomes that were observed."""
        return laid_out, len(self.counts)

    def random_counts(self, rng: np.random.Generator, points: int, cells: int) -> Floats:
        """Rows of weights for those cells, each of which mixes their gradients at random."""
        return rng.uniform(-1, 1, (points, cells))


class _Paths(NamedTuple):
    """Runs in any order. `records` has a column for each interval, and is −1 past the last."""

    group: Ints
    time: Ints
    origin: Ints
    records: Ints
    destination: Ints
    vanishes: Ints


class SegmentCounts(Tally):
    """A multistate m-array for each group of animals, where nothing but the stage is hidden.

    A part is a segment. The cells are those of the `releases`, one for each gap and destination,
    and then the distinct `runs`: segments that hold sightings in uncertain states.
    """

    amounts = 1.0

    def __init__(self, setting: ModelData, traits: list[str], by_cohort: bool) -> None:
        self._setting = setting
        histories, cut, states = setting.histories, setting.segments, len(setting.cycle.stages)
        # Animals in one group have the same rates and were looked for on the same occasions.
        watched = setting.watched & ~setting.unsampled
        keys = [setting.traits[name].values for name in traits]
        if by_cohort:
            keys += histories.cohort_keys
        keys += [*watched.T[(watched != watched[0]).any(axis=0)]]
        group, firsts = distinct([key[cut.row] for key in keys], len(cut.row))
        self.members, self.rows = cut.row[firsts], cut.row
        self.watched = watched[self.members]
        self.begin = np.full(len(firsts), histories.occasions)
        np.minimum.at(self.begin, group, cut.start)

        certain = ~setting.blurred
        key = (group * histories.occasions + cut.start) * states + cut.origin
        release, firsts = distinct([key[certain]], certain.sum())
        gap = cut.gap[certain]
        destination = np.where(gap > 0, cut.destination[certain], 0)
        cell, of_cell = distinct([release, gap, destination], len(release))
        self.releases = Releases(
            by_group=self._by_group(group[certain][firsts]),
            time=cut.start[certain][firsts],
            state=cut.origin[certain][firsts],
            cells=np.searchsorted(release[of_cell], np.arange(len(firsts) + 1)),
            gaps=gap[of_cell],
            destinations=destination[of_cell],
        )
        self.cell = np.zeros(len(group), dtype=np.int64)
        self.cell[certain] = cell

        paths = self._observed_paths(group)
        run, firsts = distinct([*paths[:3], *paths.records.T, *paths[4:]], len(paths.group))
        self._paths = _Paths(*(column[firsts] for column in paths))
        self.runs = self._pack(self._paths)
        self.cell[~certain] = self.releases.cells[-1] + run
        size = self.releases.cells[-1] + len(firsts)
        self.counts = np.bincount(self.cell, histories.counts[cut.row], size).astype(float)
        spans = self.releases.gaps[self.releases.cells[1:] - 1]
        self.work = int((1 + spans * states).sum()) + len(firsts)

    def lay_out(self, blocks: Mapping[str, Ints]) -> ArnasonSchwarz:
        setting = self._setting
        origin, to = setting.cycle.move_table.T
        firsts = setting.outcomes(RATES["transition"]).starts
        arrivals = np.argsort(to, kind="stable")
        moves = origin, to, firsts, arrivals, np.searchsorted(to[arrivals], np.arange(len(firsts)))
        weights, assignments = setting.sighting_chances()
        # The block of a rate that the data lack is never read.
        return ArnasonSchwarz(
            blocks=Blocks(*(blocks.get(name, blocks["survival"]) for name in Blocks._fields)),
            begin=self.begin,
            watched=np.ascontiguousarray(self.watched),
            intervals=setting.intervals,
            moves=Moves(*(column.astype(np.uint64) for column in moves)),
            records=weights.shape[1],
            codes=Codes(weights, assignments) if weights.shape[1] > 1 else None,
            releases=self.releases,
            runs=self.runs,
        )

    def impossible(self, part: int) -> str:
        causes = "the fixed rates"
        if self._setting.blurred[part]:
            causes = "the life cycle and the fixed rates"
        return f"{self._setting.describe(part)}, which {causes} make impossible."

    def with_possible(
        self, laid_out: ArnasonSchwarz, coefficients: Floats, rng: np.random.Generator
    ) -> tuple[ArnasonSchwarz, int]:
        """With the outcomes that the releases could have had, and the number of cells.

        Runs are too many to list. The observed ones are joined by the shortest, which show the
        state behind a code most directly: each code, at once in_study by each state or by nothing.
        """
        setting, releases = self._setting, self.releases
        states, steps = len(setting.cycle.stages), self.watched.shape[1]
        spans = np.minimum(steps - releases.time, releases.gaps.max(initial=_SHORTEST_HORIZON))
        sizes = 1 + spans * states
        cells = np.append(0, np.cumsum(sizes))
        # Each release has "never seen again", and then each state after each gap.
        gaps, ends = np.divmod(np.arange(cells[-1]) - cells[:-1].repeat(sizes) + states - 1, states)
        releases = releases._replace(cells=cells, gaps=gaps, destinations=ends)

        codes = len(setting.records.outcomes) - states
        release, code, end = np.indices((len(spans), codes, states + 1)).reshape(3, -1)
        kept = (end == states) | (spans[release] > 1)
        release, code, end = release[kept], code[kept], np.where(end == states, NEVER, end)[kept]
        records = np.full((len(release), self._paths.records.shape[1]), -1)
        records[:, 0], records[:, 1] = FIRST_CODE + code, np.where(end == NEVER, -1, RECOGNISED)
        group = np.searchsorted(releases.by_group, release, side="right") - 1
        short = (group, releases.time[release], releases.state[release], records, end, end == NEVER)
        paths = _Paths._make(np.concatenate(both) for both in zip(self._paths, short, strict=True))
        order = np.argsort(paths.group, kind="stable")
        runs = self._pack(_Paths(*(column[order] for column in paths)))
        return laid_out._replace(releases=releases, runs=runs), releases.cells[-1] + len(order)

    def _observed_paths(self, group: Ints) -> _Paths:
        setting, states = self._setting, len(self._setting.cycle.stages)
        row, start, origin, _, destination, last = (c[setting.blurred] for c in setting.segments)
        occasion = start[:, None] + 1 + np.arange((last - start).max(initial=2))
        codes = setting.records.codes[row[:, None], np.minimum(occasion, last[:, None])]
        coded = FIRST_CODE + codes.astype(np.int64) - states - 1
        cases = [occasion > last[:, None], codes <= 0, codes <= states]
        records = np.select(cases, [-1, MISSED, RECOGNISED], coded)
        vanishes = ((destination == NEVER) & setting.histories.released[row]).astype(np.int64)
        return _Paths(group[setting.blurred], start, origin, records, destination, vanishes)

    def _pack(self, paths: _Paths) -> UncertainSegments | None:
        if not len(paths.time):
            return None
        weights, met = self._setting.records.weights, paths.records >= 0
        return UncertainSegments(
            by_group=self._by_group(paths.group),
            time=paths.time,
            head=weights[paths.origin],
            offsets=np.append(0, np.cumsum(met.sum(axis=1))),
            records=paths.records[met],
            tail=np.where(paths.destination[:, None] == NEVER, 1.0, weights[paths.destination]),
            vanishes=paths.vanishes,
        )

    def _by_group(self, groups: Ints) -> Ints:
        return np.searchsorted(groups, np.arange(len(self.members) + 1))


class SequenceCounts(Tally):
    """The distinct histories, as sequences of events along a hidden Markov chain. A part is a
    history that lasts at least one step."""

    def __init__(self, designs: Mapping[str, Design], chain: Chain) -> None:
        self._designs, self._chain = designs, chain
        self._setting = setting = setting_of(designs)
        self.rows, events, self.amounts = self._parts(setting.histories, setting.records.codes)
        profiles = [design.contexts.profile[self.rows] for design in designs.values()]
        profile, members = distinct(profiles, len(self.rows))
        self.members = self.rows[members]
        self.cell, firsts = distinct([profile, *events.T], len(self.rows))
        animals = self.amounts * setting.histories.counts[self.rows]
        self.counts = np.bincount(self.cell, animals).astype(float)
        self._profile, self._events = profile[firsts], events[firsts]
        self.work = int((self._events != NO_EVENT).sum()) * len(self._chain.event) // 8

    def lay_out(self, blocks: Mapping[str, Ints]) -> HiddenMarkov:
        chain, sequences = self._chain, self._sequences(self._profile, self._events)
        steps, rates = self._setting.steps, self._setting.rates
        return HiddenMarkov(
            edges=chain.edges,
            states=len(chain.states),
            term_starts=chain.term_starts,
            blocks=np.array([each[:, steps.columns(rates[name])] for name, each in blocks.items()]),
            begin=np.minimum.reduceat(sequences.time, sequences.by_profile[:-1]),
            intervals=steps.lengths,
            sequences=sequences,
        )

    def with_possible(
        self, laid_out: HiddenMarkov, coefficients: Floats, rng: np.random.Generator
    ) -> tuple[HiddenMarkov, int]:
        """With other histories that the marked animals could have had, and the number of cells.
        All of them are too many to list, so these are random walks with lives of every length."""
        repeats = 1 + math.ceil(WALKS * len(coefficients) / len(self._events))
        profile, pattern = self._profile.repeat(repeats), self._events.repeat(repeats, axis=0)
        chances = self._chances(coefficients)
        lives = rng.integers((pattern != NO_EVENT).argmax(axis=1), pattern.shape[1]) + 1
        every_event = np.ones(self._chain.event_count, dtype=bool)
        taken = chances.walk(self.members[profile], pattern, every_event, rng, lives)
        events = chances.events(taken, pattern)
        events[::repeats] = self._events
        return laid_out._replace(sequences=self._sequences(profile, events)), len(events)

    def impossible(self, part: int) -> str:
        histories = self._setting.histories
        return (
            f"{histories.source}, {histories.labels[self.rows[part]]}: this is a history which the "
            "life cycle and the fixed rates make impossible."
        )

    def _chances(self, coefficients: Floats) -> EdgeChances:
        rates = FittedRates(self._designs, coefficients)
        return EdgeChances(self._chain, rates, self._setting.histories)

    def _parts(self, histories: Histories, codes: Ints) -> tuple[Ints, Ints, Floats]:
        """The row of each sequence, its events, and how often it counts for each animal."""
        events = self._chain.events_of(histories, codes)
        rows = np.flatnonzero((events != NO_EVENT).sum(axis=1) > 1)
        return rows, events[rows], np.ones(len(rows))

    def _sequences(self, profile: Ints, events: Ints) -> Sequences:
        in_study = events != NO_EVENT
        return Sequences(
            by_profile=np.searchsorted(profile, np.arange(len(self.members) + 1)),
            time=in_study.argmax(axis=1),
            offsets=np.append(0, in_study.sum(axis=1).cumsum()),
            events=events[in_study],
            last_record=last_true(events >= FOUND_DEAD) - in_study.argmax(axis=1),
        )
