"""Growth in a varying environment: log λs, the variance of growth, and their sensitivities."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.display import Plotted, Shown
from estim.forecast.environment.shocks import Shocks
from estim.forecast.growth.analysis import cell_labels, rate_labels
from estim.forecast.growth.long_run import SETTLING, forecast_long_run, long_run, mean_matrix
from estim.forecast.population import Member, PopulationModel
from estim.forecast.simulator import Runs, Simulator
from estim.inference.estimates import quantity, quantity_table, wide
from estim.matrix import stochastic
from estim.matrix.perturbation import rate_names, rate_sensitivities
from estim.matrix.summing import Summing
from estim.notes import Caution, Note

STOCHASTIC = ("log_stochastic_lambda", "variance_growth_rate")
NO_LONG_RUN = "A differenced rainfall model drifts without limit, so there is no long-run growth."
_DIES = "Some sequence of years leaves no animal, so the population dies out for certain."
# The size of the runs behind sensitivities: for the estimates, and for the draws.
_STEPS, _RUNS, _DRAW_STEPS, _DRAWS = 500, 100, 100, 400
OFTEN_OUTSIDE = 0.3
# Each model of an average gets this many short runs of its own.
_RUNS_OF_A_MODEL = 500
# A way to sum the figures of substages back to the declared stages.
Way = Callable[[Floats], Floats]


class StochasticGrowth(Shown, Plotted):
    """Long-run growth when rates vary from year to year. `plot` takes the `kind`s "draws",
    "sensitivities" and "elasticities".

    Attributes
    ----------
    log_stochastic_lambda, variance_growth_rate
        The mean and the variance of log N(T), each divided by T, with intervals from the draws.
    monte_carlo_error
        The standard error that simulation leaves in the estimate of log λs.
    heyde_cohen
        The variance growth rate from one long run (Heyde and Cohen 1985). It is very noisy.
    """

    drawn_by = "growth.stochastic"

    def __init__(self, simulator: Simulator) -> None:
        population = simulator.population
        self._simulator, self.time_unit = simulator, population.time.unit
        self._run = run = forecast_long_run(simulator)
        self.defined = math.isfinite(run.growth)
        reason = None
        if not self.defined:
            reason = _DIES if population.environment.stationary else NO_LONG_RUN
        self.log_stochastic_lambda = quantity(run.growth, run.growth_draws, reason)
        self.variance_growth_rate = quantity(run.variance, run.variance_draws, reason)
        self.monte_carlo_error = run.error
        self.heyde_cohen = stochastic.heyde_cohen(run.one_run) if self.defined else math.nan
        self.notes = (*population.provenance.weather_notes, *self._notes(reason))

    @cached_property
    def tuljapurkar(self) -> float:
        """Tuljapurkar's (1982) small-noise approximation to log λs, with autocorrelation."""
        if not self.defined:
            return math.nan
        simulator, size = self._simulator, len(self._simulator.population.cycle.stages)

        def work(block: Ints, rng: np.random.Generator) -> float:
            series = simulator.series(simulator.at_estimates(Shocks.drawn(len(block), _STEPS, rng)))
            matrices = series.stack().projections().reshape(len(block), _STEPS, size, size)
            return len(block) * stochastic.small_noise(mean, matrices)

        # Given matrices have an exact mean. For the others it comes from the weather of log λs.
        population = simulator.population
        mean = population.mean_rates().projections()[0]
        if population.ensemble.members or _varies_beyond_matrices(population):
            mean = mean_matrix(simulator)
        return sum(simulator.in_blocks(work, _RUNS, _STEPS, "Small noise", by_cell=True)) / _RUNS

    @property
    def sensitivities(self) -> pd.DataFrame:
        """By vital rate: its mean `value`, and the sensitivity and elasticity of λs to it
        (Caswell 2005). The elasticity is the sum of those to the rate's mean and to its spread."""
        return self._perturbations[0].copy()

    @property
    def cells(self) -> pd.DataFrame:
        """The same for each matrix cell, from `state` to `to`."""
        return self._perturbations[1].copy()

    @property
    def draws(self) -> pd.DataFrame:
        """The draws of log λs and of the variance growth rate."""
        run = self._run
        if run.growth_draws is None:
            return pd.DataFrame({name: [] for name in STOCHASTIC})
        return pd.DataFrame({STOCHASTIC[0]: run.growth_draws, STOCHASTIC[1]: run.variance_draws})

    @property
    def chance_of_decline(self) -> float:
        """The share of the draws with log λs below 0; NaN for exact rates."""
        draws = self._run.growth_draws
        return math.nan if draws is None else float((draws < 0).mean())

    @cached_property
    def by_model(self) -> pd.DataFrame:
        """log λs and the variance growth rate of each model that is averaged, from shorter runs."""
        return pd.DataFrame(
            [self._row(member) for member in self._simulator.population.ensemble.members]
        )

    def summary(self) -> pd.DataFrame:
        """log λs and the variance growth rate."""
        return quantity_table({name: getattr(self, name) for name in STOCHASTIC})

    def headline(self) -> str:
        return f"log λs = {self.log_stochastic_lambda} per {self.time_unit}"

    def _row(self, member: Member) -> dict[str, object]:
        simulator, run = self._simulator, self._run
        if len(simulator.population.ensemble.members) > 1:
            alone = Simulator(simulator.population.of_member(member), simulator.options)
            normal = simulator.population.provenance.uncertainty == "normal"
            draws = min(member.draws.count, _DRAWS) if normal else 0
            run = long_run(alone, _RUNS_OF_A_MODEL, 10 * _DRAW_STEPS, draws)
        growth = quantity(run.growth, run.growth_draws).fields()
        row = {"model": member.name, "weight": member.weight, **growth}
        return row | {"variance_growth_rate": run.variance}

    @cached_property
    def _perturbations(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The tables by vital rate and by cell."""
        population, run = self._simulator.population, self._run
        names, stages = rate_names(population.cycle.declared), population.cycle.declared.stages
        point = _Perturbations(*np.full((4, 1, len(names) + len(stages) ** 2), np.nan))
        slopes = elasticities = None
        if self.defined:
            estimate, draws = _time_averages(self._simulator)
            point = _Perturbations.of(population, estimate[None])
            if draws is not None and run.growth_draws is not None:
                sample = _Perturbations.of(population, draws)
                slopes = sample.slope * np.exp(run.growth_draws[: len(draws), None])
                elasticities = sample.elasticity
        columns = {
            "value": point.value[0],
            **wide("sensitivity", point.slope[0] * math.exp(run.growth), slopes),
            **wide("elasticity", point.elasticity[0], elasticities),
            "elasticity_to_mean": point.elasticity_to_mean[0],
            "elasticity_to_spread": point.elasticity[0] - point.elasticity_to_mean[0],
        }
        table = pd.DataFrame(columns)
        by_cell = table[len(names) :].reset_index(drop=True)
        return rate_labels(names).join(table), cell_labels(stages).join(by_cell)

    def _notes(self, reason: str | None) -> Iterator[Note]:
        run, limits = self._run, self._simulator.population.environment.fitted_rain
        if reason:
            yield Caution("no_stochastic_growth", "{reason}", reason=reason)
        if run.outside and limits:
            kind = Caution if run.outside > OFTEN_OUTSIDE else Note
            words = (
                "{share:.0%} of simulated years have rain outside the {least:,.0f} to {most:,.0f} "
                "mm that the fit saw. Their rates are extrapolated."
            )
            least, most = limits
            yield kind("extrapolated_years", words, share=run.outside, least=least, most=most)
        if run.growth_draws is not None and (lost := int((~np.isfinite(run.growth_draws)).sum())):
            words = (
                "In {lost:,} of {draws:,} draws some year leaves no animal. They count as the "
                "lowest growth."
            )
            yield Caution("draws_die_out", words, lost=lost, draws=len(run.growth_draws))


def _varies_beyond_matrices(population: PopulationModel) -> bool:
    return replace(population.environment, chances=np.ones(1)).varies or population.effects.vary


class _Perturbations(NamedTuple):
    """By draw, and by declared vital rate and then cell: its mean `value`, the `slope` of log λs by
    it, and the elasticities of λs."""

    value: Floats
    slope: Floats
    elasticity: Floats
    elasticity_to_mean: Floats

    @classmethod
    def of(cls, population: PopulationModel, averages: Floats) -> "_Perturbations":
        """From the `_time_averages`, which are by substage."""
        value, slope, elasticity = averages.swapaxes(0, 1)
        if not population.cycle.is_expanded:
            return cls(value, slope, elasticity, value * slope)
        summing, size = Summing(population.mean_rates()), len(population.cycle.stages)

        def summed(figure: Floats, of_rates: Way, of_cells: Way) -> Floats:
            rates, cells = np.hsplit(figure, [-(size**2)])
            return np.hstack([of_rates(rates), of_cells(cells)])

        def cell_values(cells: Floats) -> Floats:
            return summing.matrices(cells.reshape(-1, size, size)).reshape(len(cells), -1)

        return cls(
            summed(value, summing.rate_means, cell_values),
            summed(slope, summing.rate_slopes, summing.cell_slopes),
            summed(elasticity, summing.rate_totals, summing.cell_totals),
            summed(value * slope, summing.rate_totals, summing.cell_totals),
        )


def _time_averages(simulator: Simulator) -> tuple[Floats, Floats | None]:
    """The means over time of x, of ∂log λs/∂x and of their product, for each rate and cell x
    (Caswell 2005). They are shaped (3, x) at the estimates, and (draw, 3, x) for some draws.

    The draws all meet one short run of weather. That run at the estimates is a control variate.
    """

    def averages(runs: Runs) -> Floats:
        series, kept = simulator.series(runs), slice(SETTLING, -SETTLING)
        cells = stochastic.cell_sensitivities(series, simulator.population.stage_vectors)[:, kept]
        stack = series.steps(kept).stack()
        rates = rate_sensitivities(stack, cells.reshape(stack.transition.shape))
        of_rates = _means_over_time(rates.value, rates.sensitivity, *cells.shape[:2])
        of_cells = _means_over_time(stack.projections(), cells, *cells.shape[:2])
        return np.concatenate([of_rates, of_cells], axis=2)

    def of_estimates(block: Ints, rng: np.random.Generator) -> Floats:
        shocks = Shocks.drawn(len(block), _STEPS + 2 * SETTLING, rng)
        return averages(simulator.at_estimates(shocks))

    label = "Stochastic sensitivities"
    blocks = simulator.in_blocks(of_estimates, _RUNS, _STEPS, label, by_cell=True)
    estimate = np.vstack(blocks).mean(axis=0)
    count = min(simulator.simulated_draws, _DRAWS)
    if not count:
        return estimate, None
    rng = simulator.options.rng("sensitivities of draws")
    common = Shocks.drawn(1, _DRAW_STEPS + 2 * SETTLING, rng)

    def of_draws(block: Ints, _: np.random.Generator) -> Floats:
        return averages(simulator.at_draws(block, common))

    blocks = simulator.in_blocks(of_draws, count, _DRAW_STEPS, label, by_cell=True)
    return estimate, np.vstack(blocks) + (estimate - averages(simulator.at_estimates(common)))


def _means_over_time(value: Floats, slope: Floats, runs: int, steps: int) -> Floats:
    """The means of each and of their product over the steps of a run, shaped (run, 3, x)."""
    value, slope = value.reshape(runs, steps, -1), slope.reshape(runs, steps, -1)
    shares = np.full(steps, 1 / steps)
    return np.stack([shares @ part for part in (value, slope, value * slope)], axis=1)
