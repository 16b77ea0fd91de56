"""Live recaptures whose first captures are modelled too (Jolly 1965; Seber 1965).

`compiled/jolly_seber.py` states the likelihood, and `estimates/jolly_seber.py` gives what follows
from it. Resighting has a column for every occasion, since it is also the chance of a first capture.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from estim.arrays import Bools, Floats, Ints, choose, distinct, last_true
from estim.data.encounters import MARKED_AT_AGE, NOT_SAMPLED, NOT_SEEN
from estim.data.histories import Histories
from estim.messages import InputError
from estim.recapture.compiled.jolly_seber import FEWEST_DEATHS, FirstCaptures, JollySeber
from estim.recapture.kinds.encounters import RecaptureData
from estim.recapture.model.contexts import Contexts
from estim.recapture.model.design import Design
from estim.recapture.model.edge_chances import FittedRates
from estim.recapture.model.model_data import ContextIndex, Steps
from estim.recapture.model.rates import Rate
from estim.recapture.model.tallies import SegmentCounts, Tally

_OR_NO_ENTRY = "or remove entry, to condition on first capture"


class JollySeberData(RecaptureData):
    """Nothing may be hidden but the stage, and no rate may depend on an animal's marking."""

    def __init__(self, histories: Histories, *arguments: Any, **options: Any) -> None:
        super().__init__(replace(histories, kind="jolly_seber"), *arguments, **options)
        for rule in self.fixed:
            if rule.rate.relative and rule.value:
                raise InputError(f"{rule.place}: {rule.rate} can be fixed only at 0.")
        self.sought = self._sought()

    def tally(self, designs: Mapping[str, Design]) -> Tally:
        recaptures = super().tally(designs)
        assert isinstance(recaptures, SegmentCounts)
        return JollySeberCounts(self, recaptures, *self.profiles(designs))

    def profiles(self, designs: Mapping[str, Design], *keys: Ints) -> tuple[Ints, Ints]:
        """Number the histories that share their rates, their field work and any further `keys`, and
        give one history of each number."""
        of_rates = [design.contexts.profile for design in designs.values()]
        uneven = self.sought.T[(self.sought != self.sought[0]).any(axis=0)]
        return distinct([*of_rates, *uneven, *keys], len(self.sought))

    def times(self, rate: Rate) -> Floats:
        if rate.timing == "marking":
            return self.histories.times[:1]
        return self.histories.times if rate.at_sighting else super().times(rate)

    def exposed(self, rate: Rate, rows: Ints) -> Bools:
        """Every rate acts before the first capture too."""
        return np.ones((len(rows), len(self.times(rate))), dtype=bool)

    def informed_states(self, rate: Rate, contexts: ContextIndex) -> Bools:
        """Unmarked animals can be anywhere. The first stage is the reference of `initial_stage`."""
        informed = np.ones((len(contexts), len(self.allowed)), dtype=bool)
        informed[:, 0] = rate.timing != "marking"
        return informed

    def trials(self, row: Ints, census: Ints, contexts: Contexts) -> tuple[Ints, Bools]:
        return contexts.of(row, census)[:, None, None], np.ones((len(row), 1), dtype=bool)

    @cached_property
    def first_stage(self) -> Ints:
        """By history, the position of the stage in which it was first caught."""
        first = self.histories.first
        return self.records.codes[np.arange(len(first)), first].astype(np.int64) - 1

    def _check_options(self) -> None:
        given, source = self.given, self.histories.source
        for key in ("transients", "uncertain"):
            if given[key]:
                raise InputError(f"Models with entry cannot have {key}. Remove it, {_OR_NO_ENTRY}.")
        if given["classes"] != 1:
            raise InputError(f"Models with entry cannot have classes. Remove it, {_OR_NO_ENTRY}.")
        if self.histories.mark_loss:
            raise InputError(
                "Models with entry cannot have mark_loss, since an animal that is marked again "
                f"would count as a new one. Remove it, {_OR_NO_ENTRY}."
            )
        if (np.diff(list((self.histories.age_classes or {}).values())) > 1).any():
            raise InputError(
                "Models with entry cannot have age_classes of several years, since the ages of "
                f"unmarked animals are not known. Give each year a class, {_OR_NO_ENTRY}."
            )
        if self.histories.occasions < 3:
            raise InputError(
                f"{source}: models with entry need at least 3 occasions. Remove entry."
            )
        self._require_stages()

    def _sought(self) -> Bools:
        """Whether field work could have found an animal, as (histories, occasions). That must be
        known of those never caught too, so it has to follow from an animal's groups."""
        data = self.histories
        sought = (data.codes != NOT_SAMPLED) & ~np.append(False, self.unsampled)
        groups = [self.traits[name].values for name in data.groups if name in self.traits]
        group, firsts = distinct(groups, len(sought))
        if len(differing := np.argwhere(sought != sought[firsts][group])):
            row, occasion = differing[0]
            rows = data.labels[firsts[group[row]]], data.labels[row]
            raise InputError(
                f"{data.source}: occasion {data.time(occasion)} is not sampled for only one of "
                f"{rows[0]} and {rows[1]}. Models with entry need the same field work for all the "
                f"animals of a group. Add a group that tells them apart, {_OR_NO_ENTRY}."
            )
        return np.asarray(sought)

    def _steps(self) -> Steps:
        each = np.arange(len(self.intervals))
        return Steps(np.zeros_like(each), each, each + 1, self.intervals)

    def _remembered(self, rate: Rate) -> dict[str, list[Any]]:
        return {}

    def _unavailable(self, rate: Rate) -> dict[str, str]:
        why = 'Models with entry need the rates of unmarked animals, which have no "{}". Remove it,'
        names = [name for name in ("seen_before", "previous") if not self._names_a_column(name)]
        names += ["age", "cohort", MARKED_AT_AGE]
        return {name: f"{why.format(name)} {_OR_NO_ENTRY}." for name in names}

    def _simulated(self, rates: FittedRates, rows: Ints, rng: np.random.Generator) -> Histories:
        """As many animals are caught, but each has its first capture drawn afresh. A capture is a
        loss as often as on that real occasion."""
        data, occasions = self.histories, self.histories.occasions
        profile, members = self.profiles(rates.designs)
        values = {name: rates.at(name, data)[1][None] for name in rates.designs}
        flows = Flows.of(self, rates.designs, values, members).at(0)
        profile, animals = profile[rows], np.arange(len(rows))
        chances = flows.first_captures().reshape(len(members), -1)[profile]
        first, stage = np.divmod(choose(chances, rng.random(len(rows))), len(self.allowed))

        seen = data.codes > 0
        is_lost = (np.arange(occasions) == last_true(seen)[:, None]) & ~data.released[:, None]
        loss = data.counts @ is_lost / np.maximum(data.counts @ seen, 1)
        codes = np.where(self.sought[rows], NOT_SEEN, NOT_SAMPLED).astype(data.codes.dtype)
        present, released = np.zeros(len(rows), dtype=bool), np.ones(len(rows), dtype=bool)
        for t in range(occasions):
            shows, is_kept, lives, moves = rng.random((4, len(rows)))
            found = (first == t) | (present & (shows < flows.capture[profile, t, stage]))
            codes[animals[found], t] = stage[found] + 1
            released &= ~found | (is_kept >= loss[t])
            present = (present | found) & released
            if t < occasions - 1:
                present &= lives < flows.survival[profile, t, stage]
                stage = np.where(present, choose(flows.moves[profile, t, stage], moves), stage)
        return self._copies(rows, codes=codes, released=released, kind="recaptures")


class Flows(NamedTuple):
    """The rates of some profiles, with any leading axes, in the symbols of the likelihood.

    `initial` is u[0], as (profiles, stages). `capture` is p, as (profiles, occasions, stages).
    `survival` and `entries` are φ and b, as (profiles, intervals, stages), and `moves` is ψ, with
    the stage moved to as a further axis.
    """

    initial: Floats
    capture: Floats
    survival: Floats
    entries: Floats
    moves: Floats

    @classmethod
    def of(
        cls,
        setting: JollySeberData,
        designs: Mapping[str, Design],
        values: Mapping[str, Floats],
        members: Ints,
    ) -> "Flows":
        """From each rate's `values`, as (points, contexts, outcomes), for some histories."""
        met = {name: values[name][:, each.contexts.of(members)] for name, each in designs.items()}

        def odds(name: str) -> Floats:
            return met[name][..., ::2] / met[name][..., 1::2]

        lengths, deaths = setting.intervals[:, None], met["survival"][..., 1::2]
        survival = met["survival"][..., ::2] ** lengths
        some_die = deaths > FEWEST_DEATHS
        log_survival = np.log1p(-deaths.clip(max=1 - 1e-16))
        inflow = -np.expm1(lengths * log_survival) / np.where(some_die, deaths, 1)
        entries = odds("entry") * np.where(some_die, inflow, lengths)
        initial = np.ones(entries[..., 0, :].shape)
        if "initial_stage" in met:
            initial = odds("initial_stage")[..., 0, :]
        moves = np.zeros((*survival.shape, len(setting.allowed)))
        origin, to = setting.cycle.move_table.T
        moves[..., origin, to] = met["transition"]
        capture = met["resighting"][..., ::2] * setting.sought[members, :, None]
        return cls(initial / initial.sum(axis=-1, keepdims=True), capture, survival, entries, moves)

    def at(self, point: int) -> "Flows":
        return Flows(*(rate[point] for rate in self))

    def arrivals(self) -> Floats:
        """u[0] and then b, in the shape of `capture`."""
        return np.concatenate([self.initial[..., None, :], self.entries], axis=-2)

    def first_captures(self) -> Floats:
        """u p, in the shape of `capture`."""
        return self.numbers(staying=1 - self.capture) * self.capture

    def numbers(self, staying: Floats | float = 1.0, removed: Floats | float = 0.0) -> Floats:
        """The animals on each occasion, for each that was there on the first, in the shape of
        `capture`. After an occasion only a share is `staying`, and then some are `removed`."""
        numbers = np.zeros(self.capture.shape)
        staying, removed = (np.broadcast_to(each, numbers.shape) for each in (staying, removed))
        numbers[..., 0, :] = self.initial
        for t in range(self.survival.shape[-2]):
            left = numbers[..., t, :] * staying[..., t, :] - removed[..., t, :]
            survivors = left * self.survival[..., t, :]
            arrived = np.einsum("...r,...rs->...s", survivors, self.moves[..., t, :, :])
            numbers[..., t + 1, :] = arrived + self.entries[..., t, :]
        return numbers


class JollySeberCounts(Tally):
    """The m-array of the `recaptures`, and then the first captures by profile, occasion and stage.
    A part is a segment of a history, or its first capture."""

    amounts = 1.0

    def __init__(
        self, setting: JollySeberData, recaptures: SegmentCounts, profile: Ints, members: Ints
    ) -> None:
        self._setting, self._recaptures, self._members = setting, recaptures, members
        data = setting.histories
        shape = (len(members), data.occasions, len(setting.allowed))
        self._first_cells = int(np.prod(shape))
        cell = np.ravel_multi_index((profile, data.first, setting.first_stage), shape)
        self.rows = np.append(recaptures.rows, np.arange(len(cell)))
        self.cell = np.append(recaptures.cell, len(recaptures.counts) + cell)
        first_captures = np.bincount(cell, data.counts, self._first_cells)
        self.counts = np.append(recaptures.counts, first_captures)
        self.members = np.append(recaptures.members, members)
        self.work = recaptures.work + self._first_cells

    def lay_out(self, blocks: Mapping[str, Ints]) -> JollySeber:
        groups = len(self._recaptures.members)
        of_groups = {name: block[:groups] for name, block in blocks.items()}
        of_groups["resighting"] = np.ascontiguousarray(of_groups["resighting"][:, 1:])
        # With one stage, the block of initial_stage is never read.
        of_profiles = {"initial_stage": blocks["entry"]} | dict(blocks)
        first = {name: block[groups:] for name, block in of_profiles.items()}
        watched = self._setting.sought[self._members]
        return JollySeber(
            self._recaptures.lay_out(of_groups), FirstCaptures(**first, watched=watched)
        )

    def with_possible(
        self, laid_out: JollySeber, coefficients: Floats, rng: np.random.Generator
    ) -> tuple[JollySeber, int]:
        """Every first capture that could have been has a cell already."""
        recaptures, cells = self._recaptures.with_possible(laid_out.recaptures, coefficients, rng)
        return laid_out._replace(recaptures=recaptures), cells + self._first_cells

    def impossible(self, part: int) -> str:
        if part < len(self._recaptures.rows):
            return self._recaptures.impossible(part)
        data, row = self._setting.histories, self.rows[part]
        return (
            f"{data.source}, {data.labels[row]}: first caught in {data.time(data.first[row])}, "
            "which the fixed rates make impossible."
        )
