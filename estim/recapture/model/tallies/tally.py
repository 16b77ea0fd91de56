"""The sufficient counts: segments, sorted into groups of animals that share their rates."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from estim.arrays import Floats, Ints, distinct
from estim.data.encounters import NEVER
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
from estim.recapture.model.contexts import Needs
from estim.recapture.model.model_data import ModelData
from estim.recapture.model.rates import RATES

# Outcomes further off than this and than any observed gap tell nothing new about what can be
# identified, and leaving them out keeps the cost linear in the number of occasions.
_SHORTEST_HORIZON = 12


class _Paths(NamedTuple):
    """Runs in any order. `records` has a column for each interval, and is −1 past the last."""

    group: Ints
    time: Ints
    origin: Ints
    records: Ints
    destination: Ints
    vanishes: Ints


class Tally:
    """`members` holds one history of each group. For each segment, `rows` gives its history
    and `cell` its place in `counts`, to which each animal adds the `amounts` of 1."""

    amounts = 1.0

    def __init__(self, setting: ModelData, traits: list[str], by_cohort: bool) -> None:
        self._setting = setting
        histories, cut, states = setting.histories, setting.segments, len(setting.cycle.stages)
        # Animals in one group have the same rates and were looked for on the same occasions.
        watched = setting.watched & ~setting.unsampled
        keys = [setting.traits[name].values for name in traits]
        if by_cohort:
            keys.append(histories.first)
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
        firsts, arrivals = (
            setting.outcomes(RATES["transition"]).starts,
            np.argsort(to, kind="stable"),
        )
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
        state behind a code most directly: each code, at once followed by each state or by nothing.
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
        vanishes = 1 * (destination == NEVER) * setting.histories.released[row]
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


def tally(setting: ModelData, needs: Needs) -> Tally:
    """The counts for a model. Models that tell the same animals apart share them."""
    traits = needs.traits(setting)
    key = ("tally", *traits, needs.by_cohort)
    if key not in setting.shared:
        setting.shared[key] = Tally(setting, traits, needs.by_cohort)
    return setting.shared[key]
