"""Growth in a varying environment: log λs, the variance of growth, and their sensitivities."""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property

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
from estim.notes import Caution

STOCHASTIC = ("log_stochastic_lambda", "variance_growth_rate")
NO_LONG_RUN = "A differenced rainfall model drifts without limit, so there is no long-run growth."
_DIES = "Some sequence of years leaves no animal, so the population dies out for certain."
# The size of the runs behind sensitivities: for the estimates, and for the draws.
_STEPS, _RUNS, _DRAW_STEPS, _DRAWS = 500, 100, 100, 400
OFTEN_OUTSIDE = 0.3
# Each model of an average gets this many short runs of its own.
_RUNS_OF_A_MODEL = 500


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
        self._simulator, self.time_unit = simulator, population.time_unit
        self._run = run = forecast_long_run(simulator)
        self.defined = math.isfinite(run.growth)
        reason = None
        if not self.defined:
            reason = _DIES if population.environment.stationary else NO_LONG_RUN
        self.log_stochastic_lambda = quantity(run.growth, run.growth_draws, reason)
        self.variance_growth_rate = quantity(run.variance, run.variance_draws, reason)
        self.monte_carlo_error = run.error
        self.heyde_cohen = stochastic.heyde_cohen(run.one_run) if self.defined else math.nan
        self.notes = (*population.weather_notes, *self._notes(reason))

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
        if population.members or _varies_beyond_matrices(population):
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
        values = (self._run.growth_draws, self._run.variance_draws)
        return pd.DataFrame(
            {n: [] if v is None else v for n, v in zip(STOCHASTIC, values, strict=True)}
        )

    @property
    def chance_of_decline(self) -> float:
        """The share of the draws with log λs below 0; NaN for exact rates."""
        draws = self._run.growth_draws
        return math.nan if draws is None else float((draws < 0).mean())

    @cached_property
    def by_model(self) -> pd.DataFrame:
        """log λs and the variance growth rate of each model that is averaged, from shorter runs."""
        return pd.DataFrame([self._row(member) for member in self._simulator.population.members])

    def summary(self) -> pd.DataFrame:
        """log λs and the variance growth rate."""
        return quantity_table({name: getattr(self, name) for name in STOCHASTIC})

    def headline(self) -> str:
        return f"log λs = {self.log_stochastic_lambda} per {self.time_unit}"

    def _row(self, member: Member) -> dict[str, object]:
        simulator, run = self._simulator, self._run
        if len(simulator.population.members) > 1:
            alone = Simulator(simulator.population.of_member(member), simulator.options)
            normal = simulator.population.uncertainty == "normal"
            draws = min(member.draws.count, _DRAWS) if normal else 0
            run = long_run(alone, _RUNS_OF_A_MODEL, 10 * _DRAW_STEPS, draws)
        growth = quantity(run.growth, run.growth_draws).fields()
        return (
            {"model": member.name, "weight": member.weight} | growth | {STOCHASTIC[1]: run.variance}
        )

    @cached_property
    def _perturbations(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        simulator, cycle = self._simulator, self._simulator.population.cycle.declared
        labels, size = rate_names(cycle), len(cycle.stages)
        means, draws = np.full((4, len(labels) + size**2), np.nan), None
        if self.defined:
            estimate, draws = _mean_sensitivities(simulator)
            means = _by_declared_stage(simulator.population, estimate[None])[0]
            draws = None if draws is None else _by_declared_stage(simulator.population, draws)
        growth = math.exp(self._run.growth)
        value, slope, elasticity, to_mean = means
        if draws is not None and self._run.growth_draws is not None:
            draws[:, 1] *= np.exp(self._run.growth_draws[: len(draws), None])
        slopes, elasticities = (None, None) if draws is None else (draws[:, 1], draws[:, 2])
        columns = pd.DataFrame({"value": value, **wide("sensitivity", growth * slope, slopes)})
        columns = columns.assign(**wide("elasticity", elasticity, elasticities))
        columns["elasticity_to_mean"] = to_mean
        columns["elasticity_to_spread"] = elasticity - to_mean
        by_cell = columns[len(labels) :].reset_index(drop=True)
        return rate_labels(labels).join(columns), cell_labels(cycle.stages).join(by_cell)

    def _notes(self, reason: str | None) -> Iterator[str]:
        run, limits = self._run, self._simulator.population.fitted_rain
        if reason:
            yield Caution(reason)
        if run.outside and limits:
            yield (Caution if run.outside > OFTEN_OUTSIDE else str)(
                f"{run.outside:.0%} of simulated years have rain outside the {limits[0]:,.0f} to "
                f"{limits[1]:,.0f} mm that the fit saw. Their rates are extrapolated."
            )
        if run.growth_draws is not None and (lost := (~np.isfinite(run.growth_draws)).sum()):
            yield Caution(
                f"In {lost:,} of {len(run.growth_draws):,} draws some year leaves no animal. They "
                "count as the lowest growth."
            )


def _varies_beyond_matrices(population: PopulationModel) -> bool:
    return replace(population.environment, chances=np.ones(1)).varies or population.effects.vary


def finished(growth: StochasticGrowth) -> StochasticGrowth:
    """A copy with every figure worked out. It has no simulator, and so can leave its process."""
    _ = growth.by_model, growth._perturbations, growth.tuljapurkar
    done = copy(growth)
    del done._simulator
    return done


def _by_declared_stage(population: PopulationModel, means: Floats) -> Floats:
    """The three figures of `_mean_sensitivities` and the elasticity to the mean, by draw."""
    value, slope, elasticity = means.swapaxes(0, 1)
    figures = [value, slope, elasticity, value * slope]
    if population.cycle.is_expanded:
        summing, size = Summing(population.mean_rates()), len(population.cycle.stages)
        rates, cells = zip(*(np.hsplit(each, [-(size**2)]) for each in figures), strict=True)
        matrices = summing.matrices(cells[0].reshape(-1, size, size)).reshape(len(value), -1)
        parts = [
            (summing.rate_means(rates[0]), matrices),
            (summing.rate_slopes(rates[1]), summing.cell_slopes(cells[1])),
            *((summing.rate_totals(rates[n]), summing.cell_totals(cells[n])) for n in (2, 3)),
        ]
        figures = [np.hstack(part) for part in parts]
    return np.stack(figures, axis=1)


def _mean_sensitivities(simulator: Simulator) -> tuple[Floats, Floats | None]:
    """The mean over time of each rate and cell, of the derivative of log λs by it, and of their
    product, for the estimates and by draw. The draws are corrected as in `long_run`."""

    def means(runs: Runs) -> Floats:
        series, kept = simulator.series(runs), slice(SETTLING, -SETTLING)
        cells = stochastic.cell_sensitivities(series, simulator.population.stage_vectors)[:, kept]
        stack = series.steps(kept).stack()
        rates = rate_sensitivities(stack, cells.reshape(stack.transition.shape))
        pairs = (rates.value, rates.sensitivity), (stack.projections(), cells)
        by_step = ([part.reshape(*cells.shape[:2], -1) for part in pair] for pair in pairs)
        return np.concatenate([_means_over_time(*pair) for pair in by_step], axis=2)

    def of_estimates(block: Ints, rng: np.random.Generator) -> Floats:
        return means(simulator.at_estimates(Shocks.drawn(len(block), _STEPS + 2 * SETTLING, rng)))

    label = "Stochastic sensitivities"
    estimate = np.vstack(
        simulator.in_blocks(of_estimates, _RUNS, _STEPS, label, by_cell=True)
    ).mean(axis=0)
    if not (count := min(simulator.simulated_draws, _DRAWS)):
        return estimate, None
    common = Shocks.drawn(
        1, _DRAW_STEPS + 2 * SETTLING, simulator.options.rng("sensitivities of draws")
    )
    draws = simulator.in_blocks(
        lambda block, _: means(simulator.at_draws(block, common)),
        count,
        _DRAW_STEPS,
        label,
        by_cell=True,
    )
    return estimate, np.vstack(draws) + (estimate - means(simulator.at_estimates(common)))


def _means_over_time(value: Floats, slope: Floats) -> Floats:
    """By run, the mean of each and that of their product, from values by run and step."""
    shares = np.full(value.shape[1], 1 / value.shape[1])
    return np.stack([shares @ part for part in (value, slope, value * slope)], axis=1)
