"""Where each vital rate of a forecast came from."""

import numpy as np
import pandas as pd

from estim.forecast.growth.analysis import rate_labels
from estim.forecast.population import PopulationModel
from estim.inference.estimates import long
from estim.inference.inputs import TypedRate
from estim.matrix.perturbation import rate_names, rate_values


def source_table(population: PopulationModel) -> pd.DataFrame:
    """Each vital rate under mean conditions and before hunting, with its source."""
    cycle, draws = population.cycle.declared, None
    if population.draws:
        draws = rate_values(
            population.declared_rates(np.arange(population.draws.count), hunted=False)
        )
    estimates = rate_values(population.declared_rates(hunted=False))[0]
    names = rate_names(cycle)
    table = rate_labels(names).assign(**long(estimates, draws))
    births = iter(range(len(cycle.births)))
    sources = [
        _of_birth(population, next(births))
        if rate == "births"
        else _of(population, rate, state, to)
        for rate, state, to in names
    ]
    joint = population.joint_sources
    return table.assign(source=[joint.get(*pair) for pair in zip(names, sources, strict=True)])


def _of_birth(population: PopulationModel, number: int) -> str:
    if population.typed_rates is None:
        return population.origin
    rate = population.cycle.declared.births[number].rate
    return _of_typed(rate) if rate else "fitted to the births"


def _of(population: PopulationModel, rate: str, state: str, to: str | None) -> str:
    typed, cycle = population.typed_rates, population.cycle.declared
    if typed is None:
        return population.origin
    stage = column = cycle.stages.index(state)
    if to is not None:
        column = cycle.move_table.tolist().index([stage, cycle.stages.index(to)])
    stays = rate == "survival" and "fidelity" in population.estimates.by_rate
    factor = ", times fidelity" if stays else ""
    if column in typed.by_rate[rate]:
        return _of_typed(typed.by_rate[rate][column]) + factor
    if stage in typed.settled(rate):
        return "what the typed moves leave"
    source = population.fitted_sources.get((rate, state, to), "fitted to the histories") + factor
    beside_typed = to is not None and stage in cycle.move_table[list(typed.by_rate[rate]), 0]
    return f"{source}, and scaled to what the typed moves leave" if beside_typed else source


def _of_typed(rate: TypedRate) -> str:
    error = "typed with an error" if rate.has_error else "typed, and taken as exact"
    spread = rate.sd_between_years
    return f"{error}; SD between years {spread:g}" if spread else error
