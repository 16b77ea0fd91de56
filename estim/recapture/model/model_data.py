"""What all the models of one analysis share: histories, life cycle, covariates and fixed rates."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.data.encounters import BUILT_IN, NEVER, NOT_SAMPLED, cut_segments
from estim.data.histories import Histories
from estim.data.yearly import Rainfall, Series, Yearly
from estim.glmm.formulas import Vocabulary
from estim.lifecycle import LifeCycle, natural_order
from estim.messages import InputError, listed, plain_number
from estim.recapture.model.constraints import read_fixed
from estim.recapture.model.rates import RATES, Outcomes, Rate
from estim.recapture.model.records import Records, Uncertain, with_later_states
from estim.recapture.model.steps import Steps

# The level of `previous` in the step after marking.
JUST_MARKED = "just marked"
_MISPLACED = {
    "class": '"class" needs hidden classes. Add classes = 2.',
    "seen_before": '"seen_before" is a response to being seen, and belongs in resighting formulas.',
    "previous": '"previous" has no meaning at marking, in sessions, or for followed animals.',
    "caught_before": '"caught_before" belongs in the resighting formulas of closed sessions.',
    "occasion": '"occasion" belongs in the resighting formulas of a robust design. Use "time".',
    "away": '"away" belongs in the emigration formulas of a robust design.',
}


class ModelData:
    """Checks the histories against the life cycle, and knows what formulas may refer to.

    `rates` are the rows of `RATES` that these data have. `segments` are cut at sightings in known
    states, and `blurred` marks those that hold others.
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
        # These arguments are kept for `around` and for saving.
        self.given: dict[str, Any] = {"rainfall": rainfall, "yearly": yearly, "fixed": fixed}
        self.given |= {"uncertain": uncertain, "unobservable": unobservable}
        self.given |= {"transients": transients, "classes": classes}
        self.records = Records(histories, life_cycle, uncertain, unobservable, transients, classes)
        self.rates = {
            name: rate
            for name, rate in RATES.items()
            if not (rate.refusal and rate.refusal(self.records))
        }
        self.intervals: Floats = np.round(np.diff(histories.times), 9)
        self.steps = Steps.of(histories)
        self.cycle, codes = self.records.cycle, self.records.codes
        self.allowed, size = self.cycle.allowed(), len(self.cycle.stages)
        cuts = (codes > 0) & ((codes <= size) | ((codes > 0).cumsum(axis=1, dtype=np.int16) == 1))
        self.segments = cut = cut_segments(codes, histories.released, cuts)
        hidden = (codes > size).cumsum(axis=1, dtype=np.int16)
        self.blurred = (hidden[cut.row, cut.last] > hidden[cut.row, cut.start]) | (
            cut.origin >= size
        )
        if histories.died is not None and not histories.about.followed:
            if (histories.died == NEVER).all():
                raise InputError(
                    f"{histories.source}: no animal was found dead, so there are no recoveries to "
                    "fit. Check the deaths, or remove kind."
                )
        elif (cut.last == cut.start).all() and not histories.about.followed:
            raise InputError(
                f"{histories.source}: no animal was seen twice, so survival cannot be estimated. "
                "Check that the column read as the animal holds its mark, not a row number."
            )
        self._check_moves()
        # A sheet of sightings may repeat a yearly covariate on every row. It is no trait then.
        repeated = (yearly.series.keys() if yearly else set()) - set(BUILT_IN)
        self.traits = {t.name: t for t in histories.traits if not (t.fault and t.name in repeated)}
        self.series: dict[str, Series | Rainfall] = {
            name: series
            for name, series in (yearly.series if yearly else {}).items()
            if name not in (*BUILT_IN, *self.traits)
        }
        if rainfall:
            self.series["rain"] = rainfall
        for name, season in (rainfall.seasons if rainfall else {}).items():
            if name in self.series or name in self.traits:
                raise InputError(
                    f'The season "{name}" has the name of a column in the data. Rename it.'
                )
            self.series[name] = season
        self.fixed = read_fixed(fixed, self.records, histories)
        if classes > 1 and self._names_a_column("class"):
            raise InputError(
                'The data have a column named "class", which is also the name of the hidden '
                "classes in formulas. Rename the column."
            )
        # The counts, chains, levels and cases that several models share.
        self.shared: dict[tuple[Any, ...], Any] = {}
        # Whether each history's animals could be seen at the end of each interval.
        after_marking = np.arange(1, histories.occasions) > histories.first[:, None]
        self.watched = (histories.codes[:, 1:] != NOT_SAMPLED) | ~after_marking
        self.unsampled = ~(self.watched & after_marking).any(axis=0) & after_marking.any(axis=0)

    def around(self, histories: Histories, **changes: Any) -> "ModelData":
        """The same analysis of other histories, such as simulated ones."""
        return ModelData(histories, self.cycle, **(self.given | changes))

    def times(self, rate: Rate) -> Floats:
        """The time that labels a rate in each interval: its end for a sighting, else its start.
        With sessions, a sighting has a time for each secondary occasion, and marking for all."""
        histories = self.histories
        if histories.about.has_sessions and rate.timing != "interval":
            return histories.times[histories.sessions.occasion if rate.at_sighting else slice(None)]
        return histories.times[1:] if rate.at_sighting else histories.times[:-1]

    @property
    def unsampled_times(self) -> Floats:
        """The occasions without field work."""
        return self.histories.times[1:][self.unsampled]

    def has_occasions(self, rate: Rate) -> bool:
        """Whether the variable `occasion` numbers the secondary occasions for this rate."""
        is_robust = self.histories.secondary is not None
        return is_robust and rate.at_sighting and not self._names_a_column("occasion")

    def outcomes(self, rate: Rate) -> Outcomes:
        return rate.outcomes(self.records)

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
        if self.records.kind.has_sessions:
            names = {"resighting": ("seen_before", "caught_before"), "emigration": ("away",)}
            levels |= {name: [0, 1] for name in names.get(rate.name, ())}
        elif rate.at_sighting:
            levels |= {"seen_before": [0, 1], "previous": list(self.cycle.stages)}
        elif rate.timing == "interval" and not self.records.kind.followed:
            levels["previous"] = [*self.cycle.stages, JUST_MARKED]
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

    def _levels(self, rate: Rate) -> dict[str, list[Any]]:
        levels: dict[str, list[Any]] = {
            name: natural_order(groups) for name, groups in self.histories.groups.items()
        }
        levels["state"] = list(self.cycle.stages)
        levels["time"] = [plain_number(time) for time in np.unique(self.times(rate))]
        if self.has_occasions(rate):
            levels["occasion"] = np.unique(self.histories.sessions.number).tolist()
        levels["cohort"] = [plain_number(time) for time in self.histories.times[:-1]]
        if self.histories.biographies:
            levels["cohort"] = np.unique(ages_and_cohorts(self.histories)["cohort"]).tolist()
        if rate.outcome_variable:
            levels[rate.outcome_variable] = list(dict.fromkeys(self.outcome_levels(rate)))
        levels |= {name: each for name, each in self.hidden(rate).items() if each != [0, 1]}
        return levels

    def vocabulary(self, rate: Rate) -> Vocabulary:
        refusals = {"Time": '"Time" is not known. Use "time" by occasion or "trend" for a line.'}
        if not rate.has_moves:
            refusals["move"] = '"move" belongs in transition formulas. Use "state" here.'
        if self.rainfall is None:
            refusals["rain"] = '"rain" needs a rainfall series. Give one beside the histories.'
        if lives := self.histories.biographies:
            undated = ("time", "trend", "cohort", *self.series) if lives.born is None else ()
            refusals |= {name: f'"{name}" needs biographies with dates.' for name in undated}
            ageless = () if lives.knows_ages else ("age", "cohort")
            refusals |= {name: f'"{name}" needs biographies with ages.' for name in ageless}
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
        if self.records.kind.has_sessions and rate.timing != "interval":
            why = "An animal that has not been caught has no {}, and its chance is needed too."
            refusals |= {name: why.format(name) for name in ("age", "cohort")}
        hidden = [*self.hidden(rate), *filter(None, [rate.outcome_variable])]
        hidden += ["occasion"] if self.has_occasions(rate) else []
        names = dict.fromkeys((*BUILT_IN, *hidden, *self.traits, *self.series))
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
        return (
            f'{histories.source}, {histories.labels[row]}: in state "{names[origin]}" in '
            f"{histories.time(start)} and "
            + (f"next seen {', then '.join(later)}" if later else "never seen again")
        )

    def _names_a_column(self, name: str) -> bool:
        return name in self.series or name in self.traits

    def _check_moves(self) -> None:
        cut = self.segments
        gap, origin = (np.where(self.blurred, 0, column) for column in (cut.gap, cut.origin))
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


def ages_and_cohorts(histories: Histories) -> dict[str, Ints]:
    """The whole age and the year of birth of each row, if they are those of biographies."""
    if not (lives := histories.biographies):
        return {}
    born = np.zeros(len(lives.end)) if lives.born is None else lives.born
    return {"age": lives.pieces.age, "cohort": np.floor(born[lives.pieces.spell]).astype(np.int64)}
