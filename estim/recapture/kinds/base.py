"""What a kind of histories must say about its models, and the defaults of an open population."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from estim.arrays import Bools, Floats, Ints
from estim.data.encounters import NOT_RECORDED
from estim.data.histories import Histories
from estim.inference.parallel import Workers, parallel_map
from estim.messages import InputError
from estim.notes import Caution, Note, Stages
from estim.recapture.goodness.result import GoodnessOfFit, ModelTest
from estim.recapture.model.chain import Chain
from estim.recapture.model.contexts import Contexts
from estim.recapture.model.design import Design
from estim.recapture.model.edge_chances import EdgeChances, FittedRates
from estim.recapture.model.model_data import ContextIndex, ModelData
from estim.recapture.model.rates import Rate
from estim.recapture.model.tallies import SequenceCounts, Tally

# Where a rate acts, as (profiles, stages), in one column and at one level of each hidden variable.
Acts = Callable[[int, Mapping[str, int]], Bools]
SIMULATED = Note("simulated", "These histories are simulated.")
# Simulated animals times occasions: this many take a few gigabytes.
_MOST_SIMULATED = 50_000_000


class FitToCheck(NamedTuple):
    """What a check needs of a fit. `refit` gives the estimates of the same model for simulated
    histories, with those histories as that model reads them."""

    rates: FittedRates
    parameters: int
    refit: Callable[[Histories], tuple[FittedRates, Histories]]
    seed: int
    workers: Workers


class Censuses(NamedTuple):
    """The counts from which abundance is estimated: of occasions, sessions, or a whole study.

    Attributes
    ----------
    codes, resighted
        As (histories, censuses): the stage from 1 of an animal that counts, or else 0; and whether
        it is an animal marked earlier, and so is evidence for its own chance of being seen.
    times
        The time of each census that has an estimate, or None for a whole study.
    unknown
        The variables that an animal has only once it is marked.
    """

    codes: Ints
    resighted: Bools
    times: Mapping[int, float | None]
    unknown: frozenset[str]
    notes: Sequence[Note]


class KindData(ModelData):
    """The data of one kind of histories, which give its likelihood, simulation and check of fit."""

    chain_type: ClassVar[type[Chain]] = Chain

    def chain(self, designs: Mapping[str, Design]) -> Chain:
        """Models whose rates use the same hidden variables share one chain."""
        key = ("chain", *(tuple(design.contexts.hidden) for design in designs.values()))
        if key not in self.shared:
            self.shared[key] = self.chain_type(designs)
        return self.shared[key]

    def edge_chances(self, rates: FittedRates, histories: Histories) -> EdgeChances:
        return EdgeChances(self.chain(rates.designs), rates, histories)

    def tally(self, designs: Mapping[str, Design]) -> Tally:
        """The counts of a model. Their type decides which compiled likelihood reads them."""
        return SequenceCounts(designs, self.chain(designs))

    def informed_states(self, rate: Rate, contexts: ContextIndex) -> Bools:
        informed = np.zeros((len(contexts), len(self.allowed)), dtype=bool)
        acts = self._presence(rate, contexts)
        for variant, hidden in enumerate(contexts.combinations):
            for column in range(contexts.index.shape[1]):
                profile, state = np.nonzero(acts(column, hidden))
                informed[contexts.index[profile, column] + variant, state] = True
        return informed

    def observed_stages(self) -> Bools:
        """The stages whose own fates are in the data: those in which animals began an interval."""
        seen = np.unique(self.records.codes[:, :-1])
        return np.asarray((self.records.weights[seen[seen > 0] - 1] > 0).any(axis=0))

    def simulate(self, rates: FittedRates, rng: np.random.Generator, scale: float = 1) -> Histories:
        """Repeat the study under some rates, with `scale` times the animals.

        The same animals are marked, with the same groups, covariates and occasions not sampled.
        """
        data, wanted = self.histories, self._marked() * float(scale)
        if scale % 1:  # Round up or down at random.
            wanted += rng.random(len(wanted))
        copies = wanted.astype(np.int64)
        if copies.sum() * len(self.steps.lengths) > _MOST_SIMULATED:
            raise InputError(
                f"{data.source}: {copies.sum():,} animals are too many to simulate one by one. "
                "If that was for a fit test, write goodness_of_fit = false."
            )
        study = self._simulated(rates, np.repeat(np.arange(len(copies)), copies), rng)
        source = f"simulated from a fit to {data.source}"
        return replace(study, source=source, notes=(SIMULATED,), births=None)

    def tests_of_fit(self, fit: FitToCheck, by: Sequence[str]) -> list[ModelTest]:
        """The tests that need the most general fit, with cells for the groups in `by`."""
        return []

    def bootstrap(
        self, fit: FitToCheck, tests: GoodnessOfFit, replicates: int
    ) -> tuple[float, Floats]:
        """The misfit of the data, and of each of some studies simulated from a fit.

        By default it is the χ² of the contingency tests. Those that the models explain are left
        out, unless there are no others.
        """
        observed = tests.with_tests_of_fit([])
        if not observed.testable:
            observed = observed.allowing_for([])
        if not observed.testable:
            return observed.chi2, np.zeros(0)

        def simulated_chi2(stream: np.random.SeedSequence) -> float:
            return observed.repeated_on(
                self.simulate(fit.rates, np.random.default_rng(stream))
            ).chi2

        streams = np.random.SeedSequence(fit.seed).spawn(replicates)
        simulated = parallel_map(
            simulated_chi2, streams, workers=fit.workers, label="Bootstrapping ĉ", resumable=True
        )
        return observed.chi2, np.array(simulated)

    @cached_property
    def censuses(self) -> Censuses:
        """Every occasion but the first, since nothing shows how many the first search missed."""
        data, codes = self.histories, self.records.codes.astype(np.int64)
        codes[:, 0] = 0
        resighted = np.arange(data.occasions) > data.first[:, None]
        sampled = np.flatnonzero((data.codes > 0).any(axis=0)).tolist()
        times = {occasion: data.time(occasion) for occasion in sampled if occasion > 0}
        note = Note(
            "no_first_abundance",
            "The first occasion has no estimate, since no animal was marked before it.",
        )
        unknown = frozenset({"age", "cohort", "previous", "class"})
        return Censuses(codes, resighted, times, unknown, [note])

    def trials(self, row: Ints, census: Ints, contexts: Contexts) -> tuple[Ints, Bools]:
        """The chances that some counted animals had of being seen: their contexts of resighting as
        (animals, classes, trials), and whether each trial was made, as (animals, trials)."""
        seen_before = (self.records.codes[row, census - 1] > 0).astype(np.int64)
        context = contexts.of(row, census - 1, {"seen_before": seen_before})
        return context[:, None, None], np.ones((len(row), 1), dtype=bool)

    @abstractmethod
    def _simulated(self, rates: FittedRates, rows: Ints, rng: np.random.Generator) -> Histories:
        """An animal for each of some `rows`, which are positions in `_marked`."""

    def _marked(self) -> Ints:
        """How many animals a simulation follows for each row: those seen in a known state."""
        return np.where((self.records.codes > 0).any(axis=1), self.histories.counts, 0)

    def _copies(self, rows: Ints, **simulated: Any) -> Histories:
        """Histories of one animal each, with the traits of some rows and `simulated` fields."""
        fields: dict[str, Any] = {
            "counts": np.ones(len(rows), dtype=np.int64),
            "released": np.ones(len(rows), dtype=bool),
            "states": self.cycle.stages,
            "labels": [f"animal {number}" for number in range(1, len(rows) + 1)],
            "traits": tuple(trait.take(rows) for trait in self.histories.traits),
        }
        return replace(self.histories, **fields | simulated)

    def _presence(self, rate: Rate, contexts: ContextIndex) -> Acts:
        return _Presence(self, rate, contexts, self._last_informed(rate))

    def _last_informed(self, rate: Rate) -> int:
        """The last interval of a rate that later records can show, or −1."""
        return int(np.flatnonzero(~self.unsampled).max(initial=-1))

    def _require_stages(self) -> None:
        histories = self.histories
        if NOT_RECORDED in histories.states:
            raise InputError(
                f"{histories.source}: the life cycle leaves a choice of later stages, and models "
                f"of {histories.about.words} need them all. Record the stage at every sighting."
            )


class ResightedData(KindData):
    """Marked animals are looked for again, so every stage that can be seen should turn up."""

    @property
    def notes(self) -> list[str]:
        stages, states = np.array(self.cycle.stages), self.histories.states
        unseen = stages[~np.isin(stages, states) & ~self.records.unobservable]
        if not unseen.size or NOT_RECORDED in states:
            return super().notes
        caution = Caution(
            "stage_never_seen",
            "No animal was ever seen in {stages} of the life cycle. If none could have been, list "
            "the stage as unobservable.",
            stages=Stages(unseen, "stage"),
        )
        return [*super().notes, caution]


class _Presence:
    """Where the marked animals of an open population can be, which decides what data can inform.

    As (profiles, occasions, stages): whether animals were `marked` there, were `released` there
    after any sighting, and can have `arrived` there from the occasion before.
    """

    def __init__(self, setting: ModelData, rate: Rate, contexts: ContextIndex, last: int) -> None:
        self._setting, self._rate, self._last = setting, rate, last
        cut, (profiles, steps) = setting.segments, contexts.index.shape
        # The first axis tells markings from resightings.
        events = np.zeros((2, profiles, steps + 1, len(setting.records.outcomes)), dtype=bool)
        is_resighting = (np.diff(cut.row, prepend=-1) == 0).astype(np.int64)
        events[is_resighting, contexts.profile[cut.row], cut.start, cut.origin] = True
        self.marked, resighted = events @ (setting.records.weights > 0)
        self.released: Bools = self.marked | resighted
        self.arrived = np.zeros(self.released.shape, dtype=bool)
        for t in range(steps):
            self.arrived[:, t + 1] = self._present(t) @ setting.allowed
        if setting.blurred.any():  # A sighting in an uncertain state cuts no segment.
            self.released = self.released | self.arrived

    def __call__(self, t: int, hidden: Mapping[str, int]) -> Bools:
        setting, previous = self._setting, hidden.get("previous")
        stages, here = np.arange(len(setting.allowed)), self._present(t)
        if self._rate.at_sighting:
            if "seen_before" in hidden:
                here = self.released[:, t] if hidden["seen_before"] else self.arrived[:, t]
            if previous is not None:
                here = here & (stages == previous)
            return here @ setting.allowed & ~setting.unsampled[t]
        if self._rate.timing == "marking" or previous == len(stages):
            here = self.marked[:, t]
        elif hidden.get("away"):
            here = self.arrived[:, t]
        elif previous is not None:
            here = self._present(t - 1)[:, [previous]] & setting.allowed[previous] & (t > 0)
        return here & (t <= self._last)

    def _present(self, t: int) -> Bools:
        return self.released[:, t] | self.arrived[:, t]
