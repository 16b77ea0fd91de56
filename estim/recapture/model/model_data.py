"""What all the models of one analysis share: histories, life cycle, covariates and fixed rates."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints
from estim.data.encounters import BUILT_IN, NOT_SAMPLED, cut_segments
from estim.data.histories import Histories
from estim.data.yearly import Rainfall, Series, Yearly
from estim.glmm.formulas import Vocabulary
from estim.lifecycle import LifeCycle, natural_order
from estim.messages import InputError, listed, plain_number, whole_number
from estim.notes import Note
from estim.recapture.model.constraints import Fixed, fixed_values, read_fixed
from estim.recapture.model.rates import RATES, Outcomes, Rate
from estim.recapture.model.records import Records, Uncertain, with_later_states

MOST_CLASSES = 5
# The level of `previous` in the step after marking.
JUST_MARKED = "just marked"
_APPARENT = Note(
    "coefficients_with_loss",
    "The coefficients of survival, and its SDs on the logit scale, are those of surviving and "
    "keeping the mark. Any recovery rate is that of animals that die or lose their marks.",
)
_MISPLACED = {
    "class": '"class" needs hidden classes. Add classes = 2.',
    "seen_before": '"seen_before" is a response to being seen, and belongs in resighting formulas.',
    "previous": '"previous" has no meaning at marking, in sessions, or for followed animals.',
    "caught_before": '"caught_before" belongs in the resighting formulas of closed sessions.',
    "occasion": '"occasion" belongs in the resighting formulas of a robust design. Use "time".',
    "away": '"away" belongs in the emigration formulas of a robust design.',
}


class Steps(NamedTuple):
    """The steps of a model's chain. Usually a step is an interval with the sighting that ends it.

    `marking`, `interval` and `sighting` give each step's position among the `times` of the rates
    with that timing. Survival is raised to the power of a step's length.
    """

    marking: Ints
    interval: Ints
    sighting: Ints
    lengths: Floats

    def columns(self, rate: Rate) -> Ints:
        return getattr(self, rate.timing)


class ContextIndex(Protocol):
    """Where histories meet the contexts of a formula. `Contexts` describes these."""

    profile: Ints
    index: Ints
    combinations: list[dict[str, int]]

    def __len__(self) -> int: ...


class ModelData(ABC):
    """Histories checked against the life cycle, with all that their formulas may refer to.

    Each kind of histories has a subclass in `recapture/kinds`, and `model_data` there chooses it.
    The defaults here suit animals that are marked and then looked for once on each occasion.

    Attributes
    ----------
    records
        The histories in terms of the life `cycle`, whose `allowed` moves are (stages, stages).
    rates
        The rows of `RATES` that these data have.
    segments, blurred
        The histories cut at sightings in known states, and which of the segments hold others.
    traits, series
        By name, the groups and individual covariates, and the yearly covariates.
    watched, unsampled
        Whether animals could be seen at the end of each interval, as (histories, intervals); and
        the intervals at whose end none could.
    given
        The arguments, which are kept for `around` and for saving.
    shared
        The counts, chains, levels and cases that several models share.
    """

    def __init__(
        self,
        histories: Histories,
        life_cycle: LifeCycle | None = None,
        *,
        rainfall: Rainfall | None = None,
        yearly: Yearly | None = None,
        fixed: Iterable[Mapping[str, Any]] = (),
        uncertain: Uncertain | None = None,
        unobservable: Sequence[Any] = (),
        transients: bool = False,
        classes: int = 1,
    ) -> None:
        histories = with_later_states(histories, life_cycle)
        self.histories, self.rainfall, self.yearly = histories, rainfall, yearly
        fixed = [fixed] if isinstance(fixed, Mapping) else list(fixed)
        self.given: dict[str, Any] = {"rainfall": rainfall, "yearly": yearly, "fixed": fixed}
        self.given |= {"uncertain": uncertain, "unobservable": unobservable}
        self.given |= {"transients": transients, "classes": classes}
        self.shared: dict[tuple[Any, ...], Any] = {}

        classes = whole_number(classes, "classes", 1, MOST_CLASSES)
        self._check_options()
        life_cycle = self._completed(life_cycle or LifeCycle())
        self.records = Records(histories, life_cycle, uncertain, unobservable, transients, classes)
        self.cycle = self.records.cycle
        self.allowed = self.cycle.allowed()
        self.rates = {name: rate for name, rate in RATES.items() if not rate.why_not(self.records)}
        self.intervals: Floats = np.round(np.diff(histories.times), 9)
        self.steps = self._steps()
        self._cut_segments()
        self._check_evidence()
        self._check_moves()
        self._collect_covariates()
        self.fixed = tuple(map(self._as_fitted, read_fixed(fixed, self.records, self.times)))
        if classes > 1 and self._names_a_column("class"):
            raise InputError(
                'The data have a column named "class", which is also the name of the hidden '
                "classes in formulas. Rename the column."
            )
        after_marking = np.arange(1, histories.occasions) > histories.first[:, None]
        self.watched = (histories.codes[:, 1:] != NOT_SAMPLED) | ~after_marking
        self.unsampled = ~(self.watched & after_marking).any(axis=0) & after_marking.any(axis=0)

    def around(self, histories: Histories, **changes: Any) -> Self:
        """The same analysis of other histories of this kind, such as simulated ones."""
        return type(self)(histories, self.cycle, **(self.given | changes))

    @property
    def notes(self) -> list[str]:
        retention = self.histories.retention
        return [*self.records.notes, *([retention.note(), _APPARENT] if retention else [])]

    @abstractmethod
    def informed_states(self, rate: Rate, contexts: ContextIndex) -> Bools:
        """Whether a marked animal can be there for a rate to act, as (contexts, stages)."""

    def times(self, rate: Rate) -> Floats:
        """The time of each of a rate's columns, which by default are the intervals. An interval is
        labelled by its end for a sighting, and otherwise by its start."""
        times = self.histories.times
        return times[1:] if rate.at_sighting else times[:-1]

    def column_variables(self, rate: Rate) -> dict[str, Ints]:
        """The variables besides `time` that have a value for each of a rate's columns."""
        return {}

    def exposed(self, rate: Rate, rows: Ints) -> Bools:
        """Whether a rate can act on some histories, as (rows, columns)."""
        marked = self.histories.times[self.histories.first[rows], None]
        return self.times(rate) > marked if rate.at_sighting else self.times(rate) >= marked

    @property
    def unsampled_times(self) -> Floats:
        """The occasions without field work."""
        return self.histories.times[1:][self.unsampled]

    def outcomes(self, rate: Rate) -> Outcomes:
        return rate.outcomes(self.records)

    def follows_age(self, rate: Rate) -> bool:
        """Whether a rate is the moves between age classes, which are no rates to estimate."""
        return rate.name == "transition" and bool(self.cycle.first_ages)

    def of_that_age(self, contexts: pd.DataFrame) -> Bools:
        """As (contexts, stages), False where a marked animal's age rules the stage out."""
        stages = np.arange(len(self.cycle.stages))
        if not (self.histories.age_classes and "age" in contexts):
            return np.ones((len(contexts), len(stages)), dtype=bool)
        return stages == self.cycle.stage_at(contexts["age"].to_numpy())[:, None]

    def fixed_values(self, rate: Rate, contexts: pd.DataFrame) -> tuple[Floats, Bools]:
        """As (contexts, outcomes): the fixed value or NaN, and whether it takes a design row."""
        return fixed_values(self.fixed, self.records, self.unsampled_times, rate, contexts)

    def sighting_chances(self) -> tuple[Floats, Ints]:
        """By state and record (recognised, then each code): the weight given to that record, and
        the outcome of the assignment that multiplies it, or −1."""
        size, (state, to, _, _) = len(self.cycle.stages), self.outcomes(RATES["assignment"])
        weights = np.column_stack([np.ones(size), self.records.weights[size:].T])
        outcomes = np.full(weights.shape, -1)
        if self.records.estimated.any():
            outcomes[state, np.maximum(to - size + 1, 0)] = np.arange(len(state))
        return np.ascontiguousarray(weights), outcomes

    def hidden(self, rate: Rate) -> dict[str, list[Any]]:
        """The hidden variables that a rate can depend on, with their levels. A column of the data
        that has one of their names keeps it."""
        levels: dict[str, list[Any]] = {}
        if self.records.classes > 1 and rate.outcome_variable != "class":
            levels["class"] = [str(number + 1) for number in range(self.records.classes)]
        levels |= self._remembered(rate)
        return {name: levels[name] for name in levels if not self._names_a_column(name)}

    def outcome_levels(self, rate: Rate) -> list[str]:
        """For each outcome of a rate, the value of its `outcome_variable`."""
        names, outcomes = self.records.outcomes, self.outcomes(rate)
        if rate.outcome_variable == "class":
            return [str(number + 1) for number in outcomes.to]
        return [f"{names[a]}->{names[b]}" for a, b in zip(outcomes.state, outcomes.to, strict=True)]

    def levels(self, rate: Rate) -> dict[str, list[Any]]:
        """The values of each categorical variable, in order."""
        if ("levels", rate.name) not in self.shared:
            self.shared["levels", rate.name] = self._levels(rate)
        return self.shared["levels", rate.name]

    def vocabulary(self, rate: Rate) -> Vocabulary:
        """The variables that a rate's formulas may use, and why they may not use others."""
        refusals = {"Time": '"Time" is not known. Use "time" by occasion or "trend" for a line.'}
        if not rate.has_moves:
            refusals["move"] = '"move" belongs in transition formulas. Use "state" here.'
        if self.rainfall is None:
            refusals["rain"] = '"rain" needs a rainfall series. Give one beside the histories.'
        if yearly := self.yearly:
            taken = (*BUILT_IN, *self.traits)
            refusals |= {name: why for name, why in yearly.faults.items() if name not in taken}
            # The same table often serves as the rainfall, so its rain is no clash.
            refusals |= {
                name: f'"{name}" could also mean the column of {yearly.source}. Rename that column.'
                for name in yearly.series
                if name in taken and name != "rain"
            }
        refusals |= {name: trait.fault for name, trait in self.traits.items() if trait.fault}
        refusals |= self._unavailable(rate)
        of_rate = list(self.hidden(rate))
        if rate.outcome_variable:
            of_rate.append(rate.outcome_variable)
        of_rate += self.column_variables(rate)
        names = dict.fromkeys((*BUILT_IN, *of_rate, *self.traits, *self.series))
        refusals = {name: why for name, why in _MISPLACED.items() if name not in names} | refusals
        usable = [name for name in names if name not in refusals]
        return Vocabulary(usable, self.series, self.levels(rate), refusals)

    def default_formula(self, rate: Rate) -> str:
        if rate.default_formula == "~ state" and len(self.cycle.stages) == 1:
            return "~ 1"
        return rate.default_formula

    def describe(self, segment: int) -> str:
        """Say which animal made a segment and what it did, for an error message."""
        histories, names = self.histories, self.records.outcomes
        row, start, origin, _, _, last = (int(column[segment]) for column in self.segments)
        codes = self.records.codes[row]
        later = [
            f'in state "{names[codes[occasion] - 1]}" in {histories.time(occasion)}'
            for occasion in range(start + 1, last + 1)
            if codes[occasion] > 0
        ]
        fate = f"next seen {', then '.join(later)}" if later else "never seen again"
        return (
            f'{histories.source}, {histories.labels[row]}: in state "{names[origin]}" in '
            f"{histories.time(start)} and {fate}"
        )

    def _check_options(self) -> None:
        """Refuse those of the `given` options that this kind cannot take."""
        if self.given["transients"]:
            self.histories.about.require("transients")

    def _completed(self, cycle: LifeCycle) -> LifeCycle:
        """The life cycle, with whatever the data themselves say of it."""
        classes = self.histories.age_classes
        return cycle.by_age(classes) if classes else cycle

    def _as_fitted(self, rule: Fixed) -> Fixed:
        """A survival is fixed at its true value, and the likelihood needs it with lost marks."""
        if self.follows_age(rule.rate):
            raise InputError(f"{rule.place}: the moves follow from age_classes. Remove the row.")
        retention = self.histories.retention
        if retention and rule.rate.name == "survival":
            return replace(rule, value=rule.value * retention.estimate)
        return rule

    def _check_evidence(self) -> None:
        """Refuse data that say nothing of the rates."""
        if (self.segments.last == self.segments.start).all():
            raise InputError(
                f"{self.histories.source}: no animal was seen twice, so survival cannot be "
                "estimated. Check that the column read as the animal holds its mark, not a row "
                "number."
            )

    def _steps(self) -> Steps:
        each = np.arange(len(self.intervals))
        return Steps(each, each, each, self.intervals)

    def _remembered(self, rate: Rate) -> dict[str, list[Any]]:
        """The hidden variables by which a rate depends on an animal's past, with their levels."""
        if rate.at_sighting:
            return {"seen_before": [0, 1], "previous": list(self.cycle.stages)}
        if rate.timing == "interval":
            return {"previous": [*self.cycle.stages, JUST_MARKED]}
        return {}

    def _unavailable(self, rate: Rate) -> dict[str, str]:
        """The usual variables that a rate of this kind lacks, each with the reason."""
        return {}

    def _levels(self, rate: Rate) -> dict[str, list[Any]]:
        histories = self.histories
        levels: dict[str, list[Any]] = {
            name: natural_order(groups) for name, groups in histories.groups.items()
        }
        levels["state"] = list(self.cycle.stages)
        levels["time"] = [plain_number(time) for time in np.unique(self.times(rate))]
        for name, values in self.column_variables(rate).items():
            levels[name] = np.unique(values).tolist()
        cohorts = histories.about.row_variables().get("cohort", histories.times[:-1])
        levels["cohort"] = [plain_number(time) for time in np.unique(cohorts)]
        if rate.outcome_variable:
            levels[rate.outcome_variable] = list(dict.fromkeys(self.outcome_levels(rate)))
        # A hidden variable that is only 0 or 1 enters formulas as a number.
        levels |= {name: each for name, each in self.hidden(rate).items() if each != [0, 1]}
        return levels

    def _names_a_column(self, name: str) -> bool:
        return name in self.series or name in self.traits

    def _cut_segments(self) -> None:
        codes, stages = self.records.codes, len(self.cycle.stages)
        seen, uncertain = codes > 0, codes > stages
        is_first = seen.cumsum(axis=1, dtype=np.int16) == 1
        cuts = seen & (~uncertain | is_first)
        self.segments = cut = cut_segments(codes, self.histories.released, cuts)
        so_far = uncertain.cumsum(axis=1, dtype=np.int16)
        holds_uncertain = so_far[cut.row, cut.last] > so_far[cut.row, cut.start]
        self.blurred: Bools = holds_uncertain | (cut.origin >= stages)

    def _collect_covariates(self) -> None:
        yearly = self.yearly.series if self.yearly else {}
        # A sheet of sightings may repeat a yearly covariate on every row. It is no trait then.
        repeated = yearly.keys() - set(BUILT_IN)
        self.traits = {
            trait.name: trait
            for trait in self.histories.traits
            if not (trait.fault and trait.name in repeated)
        }
        self.series: dict[str, Series | Rainfall] = {
            name: series for name, series in yearly.items() if name not in (*BUILT_IN, *self.traits)
        }
        if not self.rainfall:
            return
        self.series["rain"] = self.rainfall
        for name, season in self.rainfall.seasons.items():
            if self._names_a_column(name):
                raise InputError(
                    f'The season "{name}" has the name of a column in the data. Rename it.'
                )
            self.series[name] = season

    def _check_moves(self) -> None:
        """Refuse a history that no path through the life cycle can give."""
        cut = self.segments
        gap, origin = np.where(self.blurred, 0, [cut.gap, cut.origin])
        # By gap, origin and destination.
        reachable = [np.eye(len(self.allowed), dtype=bool)]
        for _ in range(gap.max()):
            reachable.append(reachable[-1] @ self.allowed)
        forbidden = np.flatnonzero((gap > 0) & ~np.array(reachable)[gap, origin, cut.destination])
        if forbidden.size:
            others = pd.unique(cut.row[forbidden])[1:]
            also = listed(self.histories.labels[row] for row in others)
            raise InputError(
                f"{self.describe(forbidden[0])}, which the life cycle does not allow. "
                "Correct the record, or add the move to the life cycle."
                + (f" Forbidden moves also occur at {also}." if also else "")
            )
