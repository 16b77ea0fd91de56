"""Growth in a varying environment: the labelled layer over the simulations."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.display import Plotted, Shown
from estim.forecast.basis import Basis, Member, Runs
from estim.forecast.environment.conditions import Shocks
from estim.forecast.growth.analysis import cell_labels, quantity, rate_labels, wide
from estim.forecast.growth.long_run import RUNS, SETTLING, LongRun, long_run
from estim.forecast.rates.sources import usual_rates
from estim.inference.estimates import quantity_table
from estim.matrix import stochastic
from estim.matrix.perturbation import rate_names, rate_sensitivities
from estim.messages import Caution

STOCHASTIC = ("log_stochastic_lambda", "variance_growth_rate")
NO_LONG_RUN = "A differenced rainfall model drifts without limit, so there is no long-run growth."
_DIES = "Some sequence of years leaves no animal, so the population dies out for certain."
# The size of the runs behind sensitivities: for the estimates, and for the draws.
_STEPS, _RUNS, _DRAW_STEPS, _DRAWS = 500, 100, 100, 400
_OFTEN_OUTSIDE = 0.3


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

    def __init__(self, basis: Basis) -> None:
        self._basis, self.time_unit = basis, basis.time_unit
        self._run = run = _simulate(basis, RUNS, basis.options.run_length, basis.simulated)
        self.defined = math.isfinite(run.growth)
        reason = None if self.defined else _DIES if basis.environment.stationary else NO_LONG_RUN
        self.log_stochastic_lambda = quantity(run.growth, run.growth_draws, reason)
        self.variance_growth_rate = quantity(run.variance, run.variance_draws, reason)
        self.monte_carlo_error = run.error
        self.heyde_cohen = stochastic.heyde_cohen(run.one_run) if self.defined else math.nan
        self.notes = (*basis.weather_notes, *self._notes(reason))

    @cached_property
    def tuljapurkar(self) -> float:
        """Tuljapurkar's (1982) small-noise approximation to log λs, with autocorrelation."""
        if not self.defined:
            return math.nan
        basis, size = self._basis, len(self._basis.cycle.stages)

        def work(block: Ints, rng: np.random.Generator) -> float:
            course = basis.course(basis.at_estimates(Shocks.drawn(len(block), _STEPS, rng)))
            matrices = course.stack().projections().reshape(len(block), _STEPS, size, size)
            return len(block) * stochastic.small_noise(mean, matrices)

        def mean_matrix(block: Ints, rng: np.random.Generator) -> Floats:
            runs = basis.at_estimates(Shocks.drawn(len(block), _STEPS, rng))
            return len(block) * basis.course(runs).mean_matrix()

        # Given matrices have an exact mean. For the others it comes from the weather of log λs.
        mean = usual_rates(basis.point).projections()[0]
        if basis.members:
            mean = np.sum(basis.in_blocks(mean_matrix, RUNS, _STEPS, "Mean matrix"), axis=0) / RUNS
        return sum(basis.in_blocks(work, _RUNS, _STEPS, "Small noise", by_cell=True)) / _RUNS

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

    @cached_property
    def by_model(self) -> pd.DataFrame:
        """log λs and the variance growth rate of each model that is averaged, from shorter runs."""
        return pd.DataFrame([self._row(member) for member in self._basis.members])

    def summary(self) -> pd.DataFrame:
        """log λs and the variance growth rate."""
        return quantity_table({name: getattr(self, name) for name in STOCHASTIC})

    def headline(self) -> str:
        return f"log λs = {self.log_stochastic_lambda} per {self.time_unit}"

    def _row(self, member: Member) -> dict[str, object]:
        basis, run = self._basis, self._run
        if len(basis.members) > 1:
            draws = min(len(member.draws), _DRAWS) * (basis.options.uncertainty == "normal")
            run = _simulate(basis.of_member(member), RUNS // 4, 10 * _DRAW_STEPS, draws)
        growth = quantity(run.growth, run.growth_draws).fields()
        return (
            {"model": member.name, "weight": member.weight} | growth | {STOCHASTIC[1]: run.variance}
        )

    @cached_property
    def _perturbations(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        basis, size = self._basis, len(self._basis.cycle.stages)
        labels = rate_names(basis.cycle)
        means, draws = np.full((3, len(labels) + size**2), np.nan), None
        if self.defined:
            means, draws = _mean_sensitivities(basis)
        growth = math.exp(self._run.growth)
        value, slope, elasticity = means
        if draws is not None and self._run.growth_draws is not None:
            draws[:, 1] *= np.exp(self._run.growth_draws[: len(draws), None])
        columns = pd.DataFrame(
            {
                "value": value,
                **wide("sensitivity", growth * slope, None if draws is None else draws[:, 1]),
                **wide("elasticity", elasticity, None if draws is None else draws[:, 2]),
                "elasticity_to_mean": value * slope,
                "elasticity_to_spread": elasticity - value * slope,
            }
        )
        by_cell = columns[len(labels) :].reset_index(drop=True)
        return rate_labels(labels).join(columns), cell_labels(basis.cycle.stages).join(by_cell)

    def _notes(self, reason: str | None) -> Iterator[str]:
        run, limits = self._run, self._basis.fitted_rain
        if reason:
            yield Caution(reason)
        if run.outside and limits:
            yield (Caution if run.outside > _OFTEN_OUTSIDE else str)(
                f"{run.outside:.0%} of simulated years have rain outside the {limits[0]:,.0f} to "
                f"{limits[1]:,.0f} mm that the fit saw. Their rates are extrapolated."
            )
        if run.growth_draws is not None and (lost := (~np.isfinite(run.growth_draws)).sum()):
            yield Caution(
                f"In {lost:,} of {len(run.growth_draws):,} draws some year leaves no animal. They "
                "count as the lowest growth."
            )


def _simulate(basis: Basis, runs: int, length: int, draws: int) -> LongRun:
    if not basis.environment.stationary:
        return LongRun(math.nan, math.nan, math.nan, None, None, np.zeros(0), 0.0)
    return long_run(basis, runs, length, draws)


def _mean_sensitivities(basis: Basis) -> tuple[Floats, Floats | None]:
    """The mean over time of each rate and cell, of the derivative of log λs by it, and of their
    product, for the estimates and by draw. The draws are corrected as in `long_run`."""

    def means(runs: Runs) -> Floats:
        course, kept = basis.course(runs), slice(SETTLING, -SETTLING)
        cells = stochastic.cell_sensitivities(course, basis.frame)[:, kept]
        stack = course.steps(kept).stack()
        rates = rate_sensitivities(stack, cells.reshape(stack.transition.shape))
        matrices = stack.projections().reshape(len(stack), -1)
        value = np.hstack([rates.value, matrices]).reshape(*cells.shape[:2], -1)
        slope = np.hstack([rates.sensitivity, cells.reshape(len(stack), -1)]).reshape(value.shape)
        return np.stack([own.mean(axis=1) for own in (value, slope, value * slope)], axis=1)

    def of_estimates(block: Ints, rng: np.random.Generator) -> Floats:
        return means(basis.at_estimates(Shocks.drawn(len(block), _STEPS + 2 * SETTLING, rng)))

    label = "Stochastic sensitivities"
    estimate = np.vstack(basis.in_blocks(of_estimates, _RUNS, _STEPS, label, by_cell=True)).mean(
        axis=0
    )
    if not (count := min(basis.simulated, _DRAWS)):
        return estimate, None
    common = Shocks.drawn(1, _DRAW_STEPS + 2 * SETTLING, basis.rng("sensitivities of draws"))
    draws = basis.in_blocks(
        lambda block, _: means(basis.at_draws(block, common)),
        count,
        _DRAW_STEPS,
        label,
        by_cell=True,
    )
    return estimate, np.vstack(draws) + (estimate - means(basis.at_estimates(common)))
