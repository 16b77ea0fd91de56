"""What can be taken each year: directly, and at a chosen risk (Crockett et al. 1996)."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.display import Plotted, Shown
from estim.forecast.effects.actions import Harvest, Transfers
from estim.forecast.effects.density import Habitat
from estim.forecast.effects.males import Males
from estim.forecast.management.equilibrium import SettledYields
from estim.forecast.management.futures import FutureSettings
from estim.forecast.management.persistence import mean_sample
from estim.forecast.simulator import Simulator
from estim.inference.estimates import Quantity, first_and_rest, quantity_table
from estim.inference.inputs import exact
from estim.matrix.density import Feedback
from estim.matrix.harvest import Yields, first_harvest, sustainable_harvest
from estim.messages import InputError, percentage
from estim.notes import Caution, Note
from estim.vital_rates import RateSeries, RateStack

DEFAULT_RISK = 0.1
QUOTAS = ("sustainable_harvest", "safe_quota", "safe_quota_males", "safe_quota_total")
# The quotas in the first grid and in the last, and how often the first may be widened.
_COARSE, _FINE, _WIDENINGS = 9, 6, 8
_LIMITS = {
    0: "The population does not grow even without a harvest.",
    math.inf: "The population grows even if the whole class is taken.",
}
_DECLINE_IN_NUMBERS = (
    "A future declines if it ends with fewer animals than at the start of the harvest, and fewer "
    "than the {size:,.1f} that give the maximum yield."
)
_DECLINE_IF_SETTLED = (
    "A future declines if it ends with fewer animals than at the start of the harvest, and fewer "
    "than {size:,.1f}. That is the size of the maximum yield, or half the equilibrium if less."
)
_DECLINE_IN_VALUE = (
    "A future declines if it ends with less reproductive value than at the start of the harvest. "
    "That weighs each animal by the daughters to come, so a passing bulge of young cannot hide a "
    "decline."
)


class _Trial(NamedTuple):
    """The futures under one quota: their risk of decline, and the `low`, `median` and `high` of
    their size at each occasion."""

    risk: float
    low: Floats
    median: Floats
    high: Floats


class Quota(Shown, Plotted):
    """The result of `quota`. All quotas are for one year. `table` gives the risk and the final size
    under each quota tried. `plot` takes the `kind`s "risk" and "futures".

    Attributes
    ----------
    sustainable_harvest
        The most that mean rates can bear for ever, with the uncertainty of those rates.
    safe_quota, safe_quota_males, safe_quota_total
        The most that keeps the risk of decline at `risk`: of females, of males and of both.
    planned_risk
        The risk of decline under the `quota` of the harvest, or NaN if it has none.
    """

    drawn_by = "pressures.quota"

    def __init__(
        self, simulator: Simulator, settings: FutureSettings, risk: float, males: float
    ) -> None:
        population, harvest = simulator.population, settings.effects.find(Harvest)
        assert harvest is not None
        self._simulator, self.settings, self._harvest = simulator, settings, harvest
        self.risk = exact(risk, "risk", "probability")
        settings.check_risk(risk)
        males = exact(males, "males_per_female", "amount")
        self.per = population.time.calendar_unit
        planned = Simulator(replace(population, effects=settings.effects), simulator.options)
        rates, feedback = mean_sample(planned)
        matrices = rates.projections()
        # Decline is measured from the `_baseline` occasion, and there is none above `_enough`.
        direct, self._baseline = self._direct_quotas(matrices)
        self._enough, guess = math.inf, direct[0]
        self.sustainable_harvest = first_and_rest(direct, _LIMITS.get(direct[0]))
        if settings.effects.density_dependent:
            reason = "Births depend on numbers, so only the simulated quota holds."
            self.sustainable_harvest = Quantity(math.nan, reason=reason)
        self.meaning_of_decline = Note("decline_in_value", _DECLINE_IN_VALUE)
        if settings.effects.need_iteration:
            size, guess = self._settled_yield(planned)
            if size < math.inf:
                self._enough = size or math.inf
                self.meaning_of_decline = Note("decline_in_numbers", _DECLINE_IF_SETTLED, size=size)
        elif feedback.regulated:
            size, guess = self._maximum_yield(rates, feedback)
            self._enough = size or math.inf
            self.meaning_of_decline = Note("decline_in_numbers", _DECLINE_IN_NUMBERS, size=size)
        if not 0 < guess < math.inf:
            guess = settings.initial.sum() / 20
        self._tried: dict[float, _Trial] = {}
        self.safe_quota = safe = self._search(guess)
        self.safe_quota_males = Quantity(safe.estimate * males, reason=safe.reason)
        self.safe_quota_total = Quantity(safe.estimate * (1 + males), reason=safe.reason)
        self.planned_risk = math.nan
        if harvest.quota:
            self.planned_risk = float(self._try(np.array([harvest.quota]))[0])
        self.notes = (*settings.notes, self.meaning_of_decline, *self._notes(matrices[0], males))

    @property
    def table(self) -> pd.DataFrame:
        rows = [
            (quota, trial.risk, trial.median[-1], trial.low[-1], trial.high[-1])
            for quota, trial in sorted(self._tried.items())
        ]
        return pd.DataFrame(rows, columns=["quota", "decline", "size", "size_low", "size_high"])

    @property
    def futures(self) -> pd.DataFrame:
        """The median simulated size, with a row for each year and a column for each quota."""
        medians = {quota: trial.median for quota, trial in sorted(self._tried.items())}
        return pd.DataFrame(medians, pd.Index(self.settings.calendar.times, name="year"))

    def summary(self) -> pd.DataFrame:
        """The direct quota, and the safe ones."""
        return quantity_table({name: getattr(self, name) for name in QUOTAS})

    def headline(self) -> str:
        safe, direct = self.safe_quota, self.sustainable_harvest
        if safe.reason:
            text = safe.reason.rstrip(".")
        else:
            text = (
                f"{safe.estimate:,.1f} females a {self.per} keep the risk of decline over "
                f"{self.settings.span(self._simulator.population)} at {100 * self.risk:g}%"
            )
        if planned := self._harvest.quota:
            text += f". The planned {planned:,.4g} a {self.per} give a risk of "
            text += percentage(self.planned_risk)
        if direct.estimate > 0:
            text += f". If every year were average, {direct.text(1)} could be taken for ever"
        return text

    def _direct_quotas(self, matrices: Floats) -> tuple[Floats, int]:
        """The sustainable yearly harvest of each matrix; and the first step by which the harvest
        has begun, and the last release or removal is over."""
        settings, shares = self.settings, self._harvest.shares
        added = np.zeros((settings.steps, len(shares)))
        for action in settings.effects:
            if isinstance(action, Transfers):
                added += action.added
        first = first_harvest(matrices[0], settings.initial, added, shares, self._harvest.first)
        after_transfers = np.flatnonzero(added.any(axis=1)).max(initial=-1) + 1
        baseline = max(first, after_transfers)
        if baseline >= settings.steps:
            raise InputError(
                "The forecast ends before the harvest has begun, or before the last release or "
                "removal has had any effect. Give more years."
            )
        animals = settings.initial
        if settings.starts is not None:  # The harvest is in proportion to the animals.
            starts = settings.starts.take(np.arange(len(matrices) - 1), axis=0, mode="wrap")
            animals = np.vstack([animals, starts])
        per_step = sustainable_harvest(matrices, animals, added, shares, first)
        return per_step / settings.calendar.step, baseline

    def _maximum_yield(self, rates: RateStack, feedback: Feedback) -> tuple[float, float]:
        """At the estimates and in the last habitat: the size that yields most, and that yield."""
        feedback = feedback.take(np.zeros(1, int))
        if habitat := self.settings.effects.find(Habitat):
            feedback = feedback._replace(capacity=feedback.capacity * habitat.factors[-1])
        yields = Yields(rates.take(slice(1)), feedback, np.sign(self._harvest.shares))
        best = yields.at(yields.best_effort())
        return best.equilibrium[0], best.taken[0] / self.settings.calendar.step

    def _settled_yield(self, simulator: Simulator) -> tuple[float, float]:
        """The same by iteration. Under a ceiling the yield is greatest at the ceiling itself, which
        would make every bad year a decline, so the size is at most half the equilibrium."""
        pattern = np.sign(self._harvest.shares)
        yields = SettledYields(simulator, pattern, draws=0)
        unharvested, best = (yields.at(effort) for effort in (np.zeros(1), yields.best_effort()))
        size = min(best.equilibrium[0], unharvested.equilibrium[0] / 2)
        if habitat := self.settings.effects.find(Habitat):
            size *= habitat.factors[-1]
        return size, best.taken[0] / self.settings.calendar.step

    def _search(self, guess: float) -> Quantity:
        """The quota at the chosen risk. A coarse grid is widened until that risk is passed, a fine
        one is laid between the two quotas about it, and the nearest two are interpolated."""
        quotas = np.linspace(0, 1.6 * guess, _COARSE)
        for _ in range(_WIDENINGS):
            if self._try(quotas).max() > self.risk:
                break
            quotas = quotas[-1] * np.array([1.5, 2.25, 4])
        else:
            return Quantity(math.nan, reason="Even taking the whole class keeps the risk that low.")
        if (unharvested := self._tried[0].risk) > self.risk:
            reason = f"No quota is safe: without any, {percentage(unharvested)} of futures decline."
            return Quantity(0.0, reason=reason)
        (safe, unsafe), _ = self._bracket()
        self._try(np.linspace(safe, unsafe, _FINE + 2)[1:-1])
        quotas, risks = self._bracket()
        # Without any variation the risk jumps from 0 to 1, and only the lower end is known safe.
        if np.ptp(risks) == 1:
            return Quantity(float(quotas[0]))
        return Quantity(float(np.interp(self.risk, risks, quotas)))

    def _bracket(self) -> tuple[Floats, Floats]:
        """The least quota tried that is too risky, after the one before it; and their risks."""
        quotas, risks = self.table[["quota", "decline"]].to_numpy().T
        unsafe = int((risks > self.risk).argmax())
        return quotas[unsafe - 1 : unsafe + 1], risks[unsafe - 1 : unsafe + 1]

    def _try(self, quotas: Floats) -> Floats:
        """The risk under each quota, on common random numbers."""
        simulator, settings, population = self._simulator, self.settings, self._simulator.population
        others = settings.effects.without(Harvest)
        options = [others.plus([replace(self._harvest, quota=quota)]) for quota in quotas]
        weights = population.stage_vectors.weights
        if self._enough < math.inf:
            weights = population.counted
        baseline, enough = self._baseline, self._enough

        def work(block: Ints, rng: np.random.Generator) -> Floats:
            """By quota and run: whether it declined, and then its size at each occasion."""
            course = settings.course(simulator, settings.runs_of(simulator, block, rng))
            # Every quota reads the rates again, and does so fastest if the runs lie side by side.
            rates = (rate.transpose(1, 2, 0).copy().transpose(2, 0, 1) for rate in course.rates[1:])
            course = course._replace(rates=RateSeries(course.rates.life_cycle, *rates))
            seed, outcomes = rng.integers(1 << 62), []
            for effects in options:
                counts = settings.follow(course, effects, np.random.default_rng(seed))
                before, after = counts[:, baseline] @ weights, counts[:, -1] @ weights
                fell = (after < np.minimum(before, enough) * (1 - 1e-12)) | (after == 0)
                outcomes.append(np.column_stack([fell, counts.sum(axis=2)]))
            return np.array(outcomes, dtype=np.float32)

        outcomes = np.hstack(simulator.in_blocks(work, settings.runs, settings.steps, "Quotas"))
        ranks = np.rint(np.array([0.025, 0.5, 0.975]) * (settings.runs - 1)).astype(int)
        for quota, futures in zip(quotas.tolist(), outcomes, strict=True):
            sizes = np.sort(futures[:, 1:].T)[:, ranks].T.astype(float)
            self._tried[quota] = _Trial(float(futures[:, 0].mean(dtype=float)), *sizes)
        return np.array([self._tried[quota].risk for quota in quotas.tolist()])

    def _notes(self, matrix: Floats, males: float) -> list[Note]:
        quota, direct = self.safe_quota.estimate, self.sustainable_harvest.estimate
        words = "The quota of males is {males:g} for each female. Males are not projected."
        if self.settings.effects.find(Males):
            words = (
                "The futures take males only as their own keys say, and not {males:g} for each "
                "female."
            )
        notes = [Note("quota_of_males", words, males=males)]
        if self._simulator.population.draws is None or not self.settings.per_draw:
            words = "The quotas take the rates as exact. Any error in those rates adds to the risk."
            notes.append(Caution("quota_of_exact_rates", words))
        if quota > direct * 1.02:
            words = "The quota at this risk is more than mean rates can bear for ever."
            notes.append(Caution("unsustainable_quota", words))
        if quota > 0 and direct > 0:
            # At equilibrium the class holds what is left, (A − I)⁻¹·shares, and what is taken.
            shares = self._harvest.shares
            held = 1 + np.linalg.solve(matrix - np.eye(len(matrix)), shares) @ (shares > 0)
            if males > held:
                words = (
                    "With as many males born as females, the class holds only {held:.2f} males for "
                    "each female taken in the long run. Lower males_per_female."
                )
                notes.append(Caution("too_few_males", words, held=held))
        return notes
