"""Whether a population persists, above what size, at what size, and how it gets there."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.display import Plotted, Shown
from estim.forecast.effects.actions import HuntingEffort
from estim.forecast.effects.density import MateShortage, feedback
from estim.forecast.effects.ordered import NO_EFFECTS
from estim.forecast.effects.stepping import Course, follow_animals
from estim.forecast.environment.conditions import MeanConditions
from estim.forecast.simulator import Simulator
from estim.inference.estimates import Quantity, first_and_rest, quantity_table, wide
from estim.life_history.delayed import DelayedRecruitment
from estim.lifecycle import masked_stages
from estim.matrix import density
from estim.matrix.density import DYNAMICS, IN_WORDS, Feedback, hunted
from estim.messages import InputError, percentage
from estim.notes import Caution, Note, Stages
from estim.vital_rates import RateStack

LIMITS = ("threshold", "equilibrium", "critical_survival", "critical_hunting")
_COLLAPSE = "The population cannot persist at any size."
_YOUNG_ARE_HUNTED = "The critical survival allows for the hunting of adults only."
_MAP_POINTS, _RUN_STEPS = 48, 60


class Persistence(Shown, Plotted):
    """The result of `persistence`, at mean rates and without chance.

    `plot` takes the `kind`s "recruitment", "runs", "phase", "thresholds", "dynamics" and
    "isoclines". The last also takes `populations`, a dict of `DelayedRecruitment` by name.

    Attributes
    ----------
    threshold, equilibrium
        The numbers below which too few females mate, and at which crowding stops growth.
    critical_survival, critical_hunting
        The values at which λ is 1, with every female mated and none crowded.
    dynamics, chances
        collapse, growth, stable, damped_oscillation or cycles; and the share of draws with each.
    """

    drawn_by = "pressures.persistence"

    def __init__(self, simulator: Simulator) -> None:
        self.population = population = simulator.population
        if population.effects.need_iteration:
            raise InputError(
                "persistence is for females whose births alone depend on numbers. Use equilibrium."
            )
        self._unhunted, self._feedback = mean_sample(simulator, hunted=False)
        self.regulated, self.mate_limited = self._feedback.regulated, self._feedback.mate_limited
        hunting = population.effects.find(HuntingEffort)
        self._shares = hunting.shares if hunting else np.zeros(len(population.cycle.stages))
        self._rates = hunted(self._unhunted, self._shares)
        self._balance = balance = density.balance(self._rates, self._feedback)
        kinds, roots = density.dynamics(self._rates, self._feedback)
        self.dynamics, self.largest_root = DYNAMICS[kinds[0]], complex(roots[0])
        self.chances = density.chances_of(kinds[1:])
        self.threshold = self._size(balance.threshold, self.mate_limited, "no mating function")
        self.equilibrium = self._size(balance.equilibrium, self.regulated, "no regulation")
        evidence = population.provenance.evidence
        self.model = evidence if isinstance(evidence, DelayedRecruitment) else None
        self.critical_survival = self._critical_survival()
        self.critical_hunting = Quantity(math.nan, reason="No stage is named as hunted.")
        if hunting:
            self.critical_hunting = effort(
                density.critical_hunting(self._unhunted, hunting.pattern)
            )
        self.notes = tuple(self._notes(hunting))

    def summary(self) -> pd.DataFrame:
        """The threshold, the equilibrium and the critical values, where they exist."""
        return quantity_table({name: getattr(self, name) for name in LIMITS}).dropna(
            subset="estimate"
        )

    def headline(self) -> str:
        text = f"At mean rates the population {IN_WORDS[self.dynamics]}"
        if not math.isnan(self.equilibrium.estimate):
            text += f" {'about' if self.dynamics == 'cycles' else 'at'} {self.equilibrium.text(1)}"
            text += " animals"
        if not math.isnan(self.threshold.estimate):
            text += f", if it starts above {self.threshold.text(1)}"
        if self.chances:
            chance = percentage(self.chances["collapse"])
            text += f". The chance that it cannot persist at any size is {chance}"
        return text

    @cached_property
    def table(self) -> pd.DataFrame:
        """By size: the shares of births that mating and room allow, and the daughters with which
        each female then replaces herself."""
        sizes = np.linspace(0, 2 * self._scale, 101)[:, None]
        net_rate = density.replacement(self._rates)[0]
        daughters = (self._feedback.factor(sizes) * np.minimum(net_rate, 1e300)).T
        table = pd.DataFrame({"size": sizes[:, 0], "mated": self._feedback.mated(sizes)[:, 0]})
        table["uncrowded"] = self._feedback.uncrowded(sizes)[:, 0]
        draws = daughters[1:] if self.chances else None
        return table.assign(**wide("replacement", daughters[0], draws))

    @cached_property
    def runs(self) -> pd.DataFrame:
        """Sizes by step from several starts, with a column for each."""
        low = self.threshold.estimate
        starts = self._scale * np.array([0.25, 1.6])
        if not math.isnan(low):
            above = starts[1:] if self.regulated else []
            starts = np.array([0.9 * low, 1.1 * low, *above])
        rates = self.population.series(None, MeanConditions(), NO_EFFECTS)
        course = Course(rates.take(np.zeros(len(starts), int)), None, MeanConditions())
        initial = starts[:, None] * self._balance.structure[0]
        counts = follow_animals(course, initial, _RUN_STEPS, self.population.effects)
        counts = counts[..., : initial.shape[1]]
        sizes = counts @ self.population.counted
        return pd.DataFrame(sizes.T, columns=starts).rename_axis("step")

    @cached_property
    def thresholds(self) -> pd.DataFrame:
        """The threshold by sex ratio, and by consort (Dobson and Lyles, Figure 8)."""
        if not (mating := self.population.effects.find(MateShortage)):
            raise InputError("There are no thresholds without a mating function. Add mating.")
        consorts = sorted({1.0, 2.0, 4.0, mating.consort.estimate})
        ratios = np.geomspace(0.1, 4, 30)
        consort, ratio = (grid.ravel() for grid in np.meshgrid(consorts, ratios))
        first = np.zeros(len(ratio), dtype=np.int64)
        males = density.males_in_reach(
            ratio, mating.mates_per_male.at(None), mating.troops.at(None)
        )
        by_system = self._feedback.take(first)._replace(males=males, consort=consort)
        sizes = density.balance(self._rates.take(first), by_system).threshold
        return pd.DataFrame({"males_per_female": ratio, "consort": consort, "threshold": sizes})

    @cached_property
    def dynamics_map(self) -> pd.DataFrame:
        """The dynamics by `strength` and by `survival`, that of the stage that survives best. The
        other stages' survival is scaled with it (Dobson and Lyles, Figure 10)."""
        if not self.regulated:
            raise InputError("There is no map of dynamics without regulation. Add it.")
        strengths = np.linspace(0.25, max(20, 1.3 * self._feedback.strength[0]), _MAP_POINTS)
        levels = np.linspace(min(0.5, self.position[0] - 0.05), 0.995, _MAP_POINTS)
        survival, strength = (grid.ravel() for grid in np.meshgrid(levels, strengths))
        first = np.zeros(len(strength), dtype=np.int64)
        rates: RateStack = self._unhunted.take(first)
        scaled = (rates.survival * (survival / self.position[0])[:, None]).clip(0, 1)
        rates = hunted(replace(rates, survival=scaled), self._shares)
        kinds = density.dynamics(rates, self._feedback.take(first)._replace(strength=strength))[0]
        names = np.array(DYNAMICS)[kinds]
        return pd.DataFrame({"survival": survival, "strength": strength, "dynamics": names})

    @property
    def position(self) -> tuple[float, float]:
        """Where this population lies on the map of dynamics."""
        survival = self._unhunted.survival[0]
        return float(survival[-1] if self.model else survival.max()), self._feedback.strength[0]

    @property
    def has_isoclines(self) -> bool:
        return self.model is not None and not self._young_are_hunted

    @property
    def _young_are_hunted(self) -> bool:
        """In delayed recruitment, the adults are the last stage."""
        return bool(self._shares[:-1].any())

    @cached_property
    def isoclines(self) -> pd.DataFrame:
        """The survival at which λ is 1, by maturity and relative infant survival, at this fecundity
        and hunting (Dobson and Lyles, Figure 4)."""
        if self.model is None:
            raise InputError("Isoclines need the rates of DelayedRecruitment.")
        if not self.has_isoclines:
            raise InputError(f"{_YOUNG_ARE_HUNTED} Use critical_hunting.")
        infants, frames = np.linspace(0.02, 1.2, 60), []
        fecundity = self._unhunted.daughters[0, 0]
        hunting = self._shares[-1]
        for age in sorted({2, 3, 4, self.model.maturity}):
            model = DelayedRecruitment(
                survival=1, relative_infant_survival=1, fecundity=1, maturity=age
            )
            needed = model.critical_survival(infants, fecundity, hunting)
            row = {"maturity": age, "relative_infant_survival": infants, "survival": needed}
            frames.append(pd.DataFrame(row))
        return pd.concat(frames, ignore_index=True)

    @property
    def _scale(self) -> float:
        """A size about which the feedback does its work."""
        balance, capacity, males = self._balance, self._feedback.capacity, self._feedback.males
        sizes = [
            draws[0] for draws in (balance.equilibrium, capacity, balance.threshold, 1 / males)
        ]
        return max((size for size in sizes if 0 < size < math.inf), default=100.0)

    def _size(self, sizes: Floats, exists: bool, lack: str) -> Quantity:
        if not exists:
            return Quantity(math.nan, reason=f"There is {lack}.")
        if not self._balance.persists[0]:
            return Quantity(math.nan, reason=_COLLAPSE)
        reason = "In some draws no size persists." if np.isinf(sizes).any() else None
        return first_and_rest(sizes, reason)

    def _critical_survival(self) -> Quantity:
        if self.model is None:
            return Quantity(math.nan, reason="Survival is not one number here.")
        if self._young_are_hunted:
            return Quantity(math.nan, reason=_YOUNG_ARE_HUNTED)
        _, infant, fecundity = self.model.parameters(self._unhunted)
        needed = self.model.critical_survival(infant, fecundity, self._shares[-1])
        reason = "Even a survival of 1 is not enough." if np.isinf(needed[0]) else None
        return first_and_rest(needed, reason)

    def _notes(self, hunting: HuntingEffort | None) -> Iterator[Note]:
        population = self.population
        if hunting and self.mate_limited and self.regulated and self._balance.persists[0]:
            best_births = self._feedback.factor(np.exp(self._feedback.peak()))
            real = density.critical_hunting(self._unhunted, hunting.pattern, best_births)[0]
            if real < 0.99 * self.critical_hunting.estimate:
                kind = Caution if hunting.shares.any() else Note
                yield kind(
                    "mates_or_room_are_short",
                    "At every size either mates or room are short. So the population needs more "
                    "than the critical survival, and collapses already at a hunting of {real:.3g}.",
                    real=real,
                )
        if population.effects.density_dependent:
            stages = Stages(masked_stages(population.cycle, population.counted), "stages")
            words = "The threshold and the equilibrium count the {stages}."
            yield Note("counted_stages", words, stages=stages)
            if population.varies:
                words = "They hold at mean rates. Only the simulated futures vary by year."
                yield Note("sizes_at_mean_rates", words)
        if self.dynamics == "cycles":
            words = "The equilibrium is unstable: the population cycles about it."
            yield Note("unstable_equilibrium", words)


def mean_sample(simulator: Simulator, hunted: bool = True) -> tuple[RateStack, Feedback]:
    """Mean rates and feedback: the estimates first, and then draws if anything is uncertain."""
    population = simulator.population if hunted else simulator.population.without(HuntingEffort)
    count = simulator.draws_under(population.effects)
    draws, rates = np.arange(count), population.mean_rates()
    if count:
        rates = RateStack.joined([rates, population.mean_rates(draws)])
    return rates, feedback(population.effects, population.counted, draws)


def effort(values: Floats) -> Quantity:
    """A critical hunting, with the reason for a limit."""
    reasons = {
        0: "The population does not grow even without hunting.",
        math.inf: "It grows even if every animal of the hunted stages is taken.",
    }
    return first_and_rest(values, reasons.get(values[0]))
