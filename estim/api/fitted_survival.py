"""The fitted survival of one stage, for a life history that is not built on the stages."""

from typing import Any, NamedTuple

import numpy as np

from estim.api.forecast import fitted_population
from estim.forecast.environment.weather import Shocks
from estim.forecast.simulator import SimulationOptions, Simulator
from estim.inference.inputs import Sampled
from estim.matrix.summing import Summing
from estim.notes import Caution

_DRAWS, _RUNS, _YEARS = 10_000, 1000, 20


class FittedSurvival(NamedTuple):
    """The `mean` with its draws, the CV between years, and the cautions of the projection."""

    mean: Sampled
    cv: float
    cautions: tuple[str, ...]


def fitted_survival(
    models: Any, state: Any, group: str | None, year_effects: str, seed: int
) -> FittedSurvival:
    """The same seed gives every stage the same draws of the coefficients."""
    options = SimulationOptions(_DRAWS, 1000, seed, None)
    population = fitted_population(models, options, group, year_effects=year_effects)
    stage = population.cycle.declared.index(state, "population")
    draws = population.declared_rates(np.arange(_DRAWS)).survival[:, stage]
    mean = Sampled.of(population.declared_rates().survival[0, stage], draws)
    cautions = tuple(note for note in population.notes if isinstance(note, Caution))
    if not population.environment.varies:
        return FittedSurvival(mean, 0.0, cautions)
    simulator = Simulator(population, options)
    runs = simulator.at_draws(np.arange(_RUNS), Shocks.drawn(_RUNS, _YEARS, options.rng("CV")))
    yearly = Summing(population.mean_rates()).means(simulator.series(runs).survival)[..., stage]
    cv = float(np.sqrt(yearly.var(axis=1, ddof=1).mean()) / max(mean.estimate, 1e-300))
    return FittedSurvival(mean, cv, cautions)
