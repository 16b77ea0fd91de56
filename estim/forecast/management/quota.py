"""What can be taken each year: directly, and at a chosen risk (Crockett et al. 1996)."""

import math

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.display import Plotted, Shown
from estim.forecast.environment.weather import Shocks
from estim.forecast.management.futures import FutureSettings
from estim.forecast.simulator import Simulator
from estim.inference.estimates import Quantity, first_and_rest, quantity_table
from estim.inference.inputs import exact
from estim.matrix.animals import follow_animals
from estim.matrix.harvest import Yields, first_harvest, sustainable_harvest
from estim.messages import InputError, percentage
from estim.notes import Caution
from estim.vital_rates import RateSeries

DEFAULT_RISK = 0.1
QUOTAS = ("sustainable_harvest", "safe_quota", "safe_quota_males", "safe_quota_total")
_COARSE, _FINE, _WIDENINGS = 9, 6, 8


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
        population = simulator.population
        self._simulator, self.settings, plan = simulator, settings, settings.management
        self.risk = exact(risk, "risk", "probability")
        if not 10 / settings.runs <= risk < 1:
            raise InputError(
                f"risk is {risk}. Give one below 1 and above 10 in {settings.runs:,} runs."
            )
        males = exact(males, "males_per_female", "amount")
        self.per = population.calendar_unit
        rates, feedback = simulator.mean_sample()
        matrices = rates.projections()
        first = first_harvest(matrices[0], settings.initial, plan.added, plan.shares, plan.first)
        changed = np.flatnonzero(plan.added.any(axis=1))
        self._baseline = max(first, changed[-1] + 1 if len(changed) else 0)
        if self._baseline >= settings.steps:
            raise InputError(
                "The forecast ends before the harvest has begun, or before the last release or "
                "removal has had any effect. Give more years."
            )
        animals = settings.initial
        if settings.starts is not None:  # The harvest is in proportion to the animals.
            starts = settings.starts.take(np.arange(len(matrices) - 1), axis=0, mode="wrap")
            animals = np.vstack([animals, starts])
        direct = sustainable_harvest(matrices, animals, plan.added, plan.shares, first)
        direct, notes = direct / population.step, [*settings.notes]
        self.sustainable_harvest = first_and_rest(direct, _LIMITS.get(direct[0]))
        self._enough, guess = math.inf, direct[0]
        if population.pressures.density_dependent:
            reason = "Births depend on numbers, so only the simulated quota holds."
            self.sustainable_harvest = Quantity(math.nan, reason=reason)
        if feedback.regulated:
            point = feedback.take(np.zeros(1, int))
            point = point._replace(capacity=point.capacity * plan.habitat[-1])
            yields = Yields(rates.take(slice(1)), point, np.sign(plan.shares))
            _, size, most = (column[0] for column in yields.at(yields.best_effort()))
            self._enough, guess = size or math.inf, most / population.step
            self.meaning_of_decline = (
                "A future declines if it ends with fewer animals than at the start of the harvest, "
                f"and fewer than the {size:,.1f} that give the maximum yield."
            )
        else:
            self.meaning_of_decline = (
                "A future declines if it ends with less reproductive value than at the start of "
                "the harvest. That weighs each animal by the daughters to come, so a passing bulge "
                "of young cannot hide a decline."
            )
        notes.append(self.meaning_of_decline)
        self._tried: dict[float, tuple[float, Floats]] = {}
        self.safe_quota = self._search(
            guess if 0 < guess < math.inf else settings.initial.sum() / 20
        )
        self.safe_quota_males, self.safe_quota_total = (
            Quantity(self.safe_quota.estimate * factor, reason=self.safe_quota.reason)
            for factor in (males, 1 + males)
        )
        self.planned_risk = float(self._try(np.array([plan.quota]))[0]) if plan.quota else math.nan
        self.notes = (*notes, *self._cautions(matrices[0], males))

    @property
    def table(self) -> pd.DataFrame:
        rows = [
            (quota, risk, *sizes[:, -1]) for quota, (risk, sizes) in sorted(self._tried.items())
        ]
        return pd.DataFrame(rows, columns=["quota", "decline", "size_low", "size", "size_high"])[
            ["quota", "decline", "size", "size_low", "size_high"]
        ]

    @property
    def futures(self) -> pd.DataFrame:
        """The median simulated size, with a row for each year and a column for each quota."""
        medians = {quota: sizes[1] for quota, (_, sizes) in sorted(self._tried.items())}
        return pd.DataFrame(medians, pd.Index(self.settings.calendar.times, name="year"))

    def summary(self) -> pd.DataFrame:
        """The direct quota, and the safe ones."""
        return quantity_table({name: getattr(self, name) for name in QUOTAS})

    def headline(self) -> str:
        safe, direct = self.safe_quota, self.sustainable_harvest
        text = (safe.reason or "").rstrip(".") or (
            f"{safe.estimate:,.1f} females a {self.per} keep the risk of decline over "
            f"{self.settings.span(self._simulator.population)} at {100 * self.risk:g}%"
        )
        if planned := self.settings.management.quota:
            text += f". The planned {planned:,.4g} a {self.per} give a risk of "
            text += percentage(self.planned_risk)
        if direct.estimate > 0:
            text += f". If every year were average, {direct.text(1)} could be taken for ever"
        return text

    def _search(self, guess: float) -> Quantity:
        """A coarse grid that is widened until the risk is passed, and then a fine one."""
        quotas = np.linspace(0, 1.6 * guess, _COARSE)
        for _ in range(_WIDENINGS):
            if (risks := self._try(quotas)).max() > self.risk:
                break
            quotas = quotas[-1] * np.array([1.5, 2.25, 4])
        else:
            return Quantity(math.nan, reason="Even taking the whole class keeps the risk that low.")
        if (unharvested := self._tried[0][0]) > self.risk:
            reason = f"No quota is safe: without any, {percentage(unharvested)} of futures decline."
            return Quantity(0.0, reason=reason)
        for last in (False, True):
            quotas, risks = self.table[["quota", "decline"]].to_numpy().T
            over = int((risks > self.risk).argmax())
            if not last:
                self._try(np.linspace(quotas[over - 1], quotas[over], _FINE + 2)[1:-1])
        ends = slice(over - 1, over + 1)
        # Without any variation the risk jumps from 0 to 1, and only the lower end is known safe.
        if np.ptp(risks[ends]) == 1:
            return Quantity(float(quotas[over - 1]))
        return Quantity(float(np.interp(self.risk, risks[ends], quotas[ends])))

    def _try(self, quotas: Floats) -> Floats:
        """The risk under each quota, with the same draws and weather for all."""
        simulator, settings = self._simulator, self.settings
        unit = settings._replace(management=settings.management._replace(quota=1.0))
        weights = simulator.population.stage_vectors.weights
        if self._enough < math.inf:
            weights = simulator.population.pressures.counted

        def work(block: Ints, rng: np.random.Generator) -> Floats:
            runs = simulator.at_draws(block, Shocks.drawn(len(block), settings.steps, rng))
            series = simulator.series(runs, start=settings.start)
            controls = unit.controls(simulator, runs)
            assert controls is not None
            # Every quota reads the rates again, and does so fastest if the runs lie side by side.
            rates = (rate.transpose(1, 2, 0).copy().transpose(2, 0, 1) for rate in series[1:])
            series = RateSeries(series.life_cycle, *rates)
            seed, outcomes = rng.integers(1 << 62), []
            for quota in quotas:
                harvested = controls._replace(quota=controls.quota * quota)
                same_rng = np.random.default_rng(seed)
                counts = follow_animals(
                    series, settings.start_of(runs), settings.offspring, same_rng, harvested
                )
                before, after = counts[:, self._baseline] @ weights, counts[:, -1] @ weights
                fell = (after < np.minimum(before, self._enough) * (1 - 1e-12)) | (after == 0)
                outcomes.append(np.column_stack([fell, counts.sum(axis=2)]))
            return np.array(outcomes, dtype=np.float32)

        outcomes = np.hstack(simulator.in_blocks(work, settings.runs, settings.steps, "Quotas"))
        for quota, futures in zip(quotas.tolist(), outcomes, strict=True):
            ranks = np.rint(np.array([0.025, 0.5, 0.975]) * (len(futures) - 1)).astype(int)
            sizes = np.sort(futures[:, 1:].T)[:, ranks].T
            self._tried[quota] = (float(futures[:, 0].mean(dtype=float)), sizes.astype(float))
        return np.array([self._tried[quota][0] for quota in quotas.tolist()])

    def _cautions(self, matrix: Floats, males: float) -> list[str]:
        simulator, plan, quota = self._simulator, self.settings.management, self.safe_quota.estimate
        notes: list[str] = [
            f"The quota of males is {males:g} for each female. Males are not projected."
        ]
        if simulator.population.draws is None:
            notes.append(
                Caution(
                    "The quotas take the rates as exact. Any error in those rates adds to the risk."
                )
            )
        if quota > self.sustainable_harvest.estimate * 1.02:
            notes.append(
                Caution("The quota at this risk is more than mean rates can bear for ever.")
            )
        if quota > 0 and self.sustainable_harvest.estimate > 0:
            # At equilibrium the class holds what is left, and what is taken.
            left = np.linalg.solve(matrix - np.eye(len(matrix)), plan.shares) @ (plan.shares > 0)
            if males > 1 + left:
                notes.append(
                    Caution(
                        f"With as many males born as females, the class holds only {1 + left:.2f} "
                        "males for each female taken in the long run. Lower males_per_female."
                    )
                )
        return notes


_LIMITS = {
    0: "The population does not grow even without a harvest.",
    math.inf: "The population grows even if the whole class is taken.",
}
