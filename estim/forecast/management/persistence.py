"""Whether a population persists, above what size, at what size, and how it gets there."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.display import Plotted, Shown
from estim.forecast.environment.conditions import StudyYears
from estim.forecast.management.pressures import masked_stages
from estim.forecast.simulator import Simulator
from estim.forecast.sources import RateSources
from estim.inference.estimates import Quantity, first_and_rest, quantity_table, wide
from estim.life_history.delayed import DelayedRecruitment
from estim.matrix import density
from estim.matrix.animals import Controls, follow_animals
from estim.matrix.density import DYNAMICS, hunted
from estim.messages import InputError, listed, percentage
from estim.notes import Caution
from estim.vital_rates import RateStack

LIMITS = ("threshold", "equilibrium", "critical_survival", "critical_hunting")
_COLLAPSE = "The population cannot persist at any size."
_YOUNG_ARE_HUNTED = "The critical survival allows for the hunting of adults only."
_WORDS = {
    "collapse": "collapses at any size",
    "growth": "grows without limit",
    "stable": "settles smoothly",
    "damped_oscillation": "settles through damped oscillations",
    "cycles": "keeps cycling",
}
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
        population = simulator.population
        self.population, pressures = population, population.pressures
        self._unhunted, self._feedback = unhunted, feedback = simulator.mean_sample(hunted=False)
        self._rates = hunted(unhunted, pressures.hunting)
        self._balance = balance = density.balance(self._rates, feedback)
        kinds, roots = density.dynamics(self._rates, feedback)
        self.dynamics, self.largest_root = DYNAMICS[kinds[0]], complex(roots[0])
        shares = np.bincount(kinds[1:], minlength=len(DYNAMICS)) / max(len(kinds) - 1, 1)
        self.chances = dict(zip(DYNAMICS, shares.tolist(), strict=True)) if shares.any() else {}
        self.threshold = self._size(balance.threshold, pressures.mating, "no mating function")
        self.equilibrium = self._size(balance.equilibrium, pressures.regulation, "no regulation")
        self.model = population.typed if isinstance(population.typed, DelayedRecruitment) else None
        self.critical_survival = Quantity(math.nan, reason="Survival is not one number here.")
        if self.model and self._young_are_hunted:
            self.critical_survival = Quantity(math.nan, reason=_YOUNG_ARE_HUNTED)
        elif self.model:
            _, infant, fecundity = self.model.parameters(unhunted)
            needed = self.model.critical_survival(infant, fecundity, pressures.hunting[-1])
            too_few = "Even a survival of 1 is not enough." if np.isinf(needed[0]) else None
            self.critical_survival = first_and_rest(needed, too_few)
        self.critical_hunting = Quantity(math.nan, reason="No stage is named as hunted.")
        notes: list[str] = []
        if pressures.pattern is not None:
            self.critical_hunting = effort(density.critical_hunting(unhunted, pressures.pattern))
            if pressures.mating and pressures.regulation and balance.persists[0]:
                best = feedback.factor(np.exp(feedback.peak()))
                real = density.critical_hunting(unhunted, pressures.pattern, best)[0]
                if real < 0.99 * self.critical_hunting.estimate:
                    notes.append(
                        (Caution if pressures.hunting.any() else str)(
                            "At every size either mates or room are short. So the population needs "
                            "more than the critical survival, and collapses already at a "
                            f"hunting of {real:.3g}."
                        )
                    )
        if pressures.density_dependent:
            stages = masked_stages(population.cycle, pressures.counted)
            notes.append(f"The threshold and the equilibrium count the stages {listed(stages)}.")
            if population.environment.varies:
                notes.append("They hold at mean rates. Only the simulated futures vary by year.")
        if self.dynamics == "cycles":
            notes.append("The equilibrium is unstable: the population cycles about it.")
        self.notes = tuple(notes)

    def summary(self) -> pd.DataFrame:
        """The threshold, the equilibrium and the critical values, where they exist."""
        return quantity_table({name: getattr(self, name) for name in LIMITS}).dropna(
            subset="estimate"
        )

    def headline(self) -> str:
        text = f"At mean rates the population {_WORDS[self.dynamics]}"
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
        feedback, net_rate = self._feedback, density.replacement(self._rates)[0]
        daughters = (feedback.factor(sizes) * np.minimum(net_rate, 1e300)).T
        table = pd.DataFrame({"size": sizes[:, 0], "mated": feedback.mated(sizes)[:, 0]})
        table["uncrowded"] = feedback.uncrowded(sizes)[:, 0]
        draws = daughters[1:] if self.chances else None
        return table.assign(**wide("replacement", daughters[0], draws))

    @cached_property
    def runs(self) -> pd.DataFrame:
        """Sizes by step from several starts, with a column for each."""
        low = self.threshold.estimate
        starts = self._scale * np.array([0.25, 1.6])
        if not math.isnan(low):
            above = starts[1:] if self._feedback.regulated else []
            starts = np.array([0.9 * low, 1.1 * low, *above])
        point, feedback = self._rates.take(slice(1)), self._feedback.take(np.zeros(1, int))
        series = RateSources.typed(point).series(np.zeros(len(starts), int), StudyYears(_RUN_STEPS))
        nothing = np.zeros((_RUN_STEPS, len(feedback.counted)))
        controls = Controls(feedback, np.ones(_RUN_STEPS), nothing, nothing.T, nothing[0])
        initial = starts[:, None] * self._balance.structure[0]
        counts = follow_animals(series, initial, "expected", np.random.default_rng(0), controls)
        return pd.DataFrame((counts @ feedback.counted).T, columns=starts).rename_axis("step")

    @cached_property
    def thresholds(self) -> pd.DataFrame:
        """The threshold by sex ratio, and by consort (Dobson and Lyles, Figure 8)."""
        if not (mating := self.population.pressures.mating):
            raise InputError("There are no thresholds without a mating function. Add mating.")
        consorts = sorted({1.0, 2.0, 4.0, mating["consort"].estimate})
        ratios = np.geomspace(0.1, 4, 30)
        consort, ratio = (grid.ravel() for grid in np.meshgrid(consorts, ratios))
        first = np.zeros(len(ratio), dtype=np.int64)
        males = mating["mates_per_male"].estimate / mating["troops"].estimate * ratio / (1 + ratio)
        feedback = self._feedback.take(first)._replace(males=males, consort=consort)
        sizes = density.balance(self._rates.take(first), feedback).threshold
        return pd.DataFrame({"males_per_female": ratio, "consort": consort, "threshold": sizes})

    @cached_property
    def dynamics_map(self) -> pd.DataFrame:
        """The dynamics by `strength` and by `survival`, that of the stage that survives best. The
        other stages' survival is scaled with it (Dobson and Lyles, Figure 10)."""
        if not self._feedback.regulated:
            raise InputError("There is no map of dynamics without regulation. Add it.")
        strengths = np.linspace(0.25, max(20, 1.3 * self._feedback.strength[0]), _MAP_POINTS)
        levels = np.linspace(min(0.5, self.position[0] - 0.05), 0.995, _MAP_POINTS)
        survival, strength = (grid.ravel() for grid in np.meshgrid(levels, strengths))
        first = np.zeros(len(strength), dtype=np.int64)
        rates: RateStack = self._unhunted.take(first)
        scaled = (rates.survival * (survival / self.position[0])[:, None]).clip(0, 1)
        rates = hunted(replace(rates, survival=scaled), self.population.pressures.hunting)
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
        return bool(self.population.pressures.hunting[:-1].any())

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
        hunting = self.population.pressures.hunting[-1]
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
        feedback, balance = self._feedback, self._balance
        candidates = balance.equilibrium, feedback.capacity, balance.threshold, 1 / feedback.males
        sizes = [draws[0] for draws in candidates]
        return max((size for size in sizes if 0 < size < math.inf), default=100.0)

    def _size(self, sizes: Floats, needed: object, lack: str) -> Quantity:
        if not needed or not self._balance.persists[0]:
            return Quantity(math.nan, reason=_COLLAPSE if needed else f"There is {lack}.")
        broken = np.isinf(sizes).any()
        return first_and_rest(sizes, "In some draws no size persists." if broken else None)


def effort(values: Floats) -> Quantity:
    """A critical hunting, with the reason for a limit."""
    reasons = {
        0: "The population does not grow even without hunting.",
        math.inf: "It grows even if every animal of the hunted stages is taken.",
    }
    return first_and_rest(values, reasons.get(values[0]))
