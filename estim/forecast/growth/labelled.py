"""The draws of a forecast with their labels, for xarray and ArviZ."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from estim.arrays import Ints
from estim.forecast.effects.males import Males
from estim.forecast.environment.conditions import MeanConditions
from estim.forecast.population import PopulationModel
from estim.inference.arviz_containers import bundle
from estim.lifecycle import LifeCycle
from estim.matrix.summing import Summing
from estim.messages import InputError
from estim.vital_rates import RateStack

_MOST_CELLS = 100_000_000


def draws_dataset(population: PopulationModel, figures: pd.DataFrame) -> xr.Dataset:
    """`figures` has a row for each draw, or the estimates in one row if the rates are exact."""
    cycle, chains = population.cycle.declared, population.provenance.chains
    draws = chains.in_their_order() if chains else np.arange(len(figures))
    if len(draws) * len(cycle.stages) ** 2 > _MOST_CELLS:
        raise InputError(
            f"The matrices of {len(draws):,} draws of {len(cycle.stages)} stages are too large to "
            f"hold. Project with draws={_MOST_CELLS // len(cycle.stages) ** 2} or fewer."
        )
    matrices, rates = _declared_rates(population, draws)
    variables: dict[str, Any] = {
        str(name): ("draw", column.to_numpy()[draws]) for name, column in figures.items()
    }
    variables["survival"] = ("draw", "stage"), rates.survival
    variables["transition"] = ("draw", "stage", "to"), rates.transition
    variables["births"] = ("draw", "birth"), rates.daughters
    variables["matrix"] = ("draw", "to", "stage"), matrices
    if population.effects.find(Males):
        variables["adult_sex_ratio"] = "draw", population.adult_sex_ratio(draws)
    labels: dict[str, Any] = {"draw": np.arange(len(draws)), "birth": _birth_labels(cycle)}
    labels |= {"stage": list(cycle.stages), "to": list(cycle.stages)}
    if chains:
        labels["chain"] = "draw", np.arange(chains.shape[0]).repeat(chains.shape[1])
    members = population.ensemble.members
    if len(members) > 1 and population.ensemble.chosen is not None:
        names = np.array([member.name for member in members])
        labels["model"] = "draw", names[population.ensemble.member_of(draws)]
    about = {"rates_used": str(population.provenance.origin), "time_unit": population.time.unit}
    return xr.Dataset(variables, labels, about)


def as_posterior(draws: xr.Dataset) -> Any:
    """Some draws as the posterior group of ArviZ. Independent ones make a single chain."""
    chains = len(np.unique(draws["chain"])) if "chain" in draws.coords else 1
    variables = {
        name: (("chain", *values.dims), values.to_numpy().reshape(chains, -1, *values.shape[1:]))
        for name, values in draws.data_vars.items()
        if np.isfinite(values).all()  # ArviZ can neither sum up nor plot the others.
    }
    labels = {name: draws[name].to_numpy() for name in draws.dims}
    labels |= {"chain": np.arange(chains), "draw": np.arange(draws.sizes["draw"] // chains)}
    return bundle({"posterior": xr.Dataset(variables, labels, draws.attrs)})


def _declared_rates(population: PopulationModel, draws: Ints) -> tuple[np.ndarray, RateStack]:
    """The matrices (draw, to, from) and the rates under mean conditions, by declared stage."""
    matrices, rates = [], []
    for block in population.series(draws, MeanConditions()).blocks():
        stack = block.stack()
        projections = stack.projections()
        if population.cycle.is_expanded:
            summing = Summing(stack)
            projections, stack = summing.matrices(projections), summing.rates()
        matrices.append(projections)
        rates.append(stack)
    return np.concatenate(matrices), RateStack.joined(rates)


def _birth_labels(cycle: LifeCycle) -> list[str]:
    """As in "adult->young". Any further birth between the same stages has a number."""
    names = [f"{birth.parent}->{birth.into}" for birth in cycle.births]
    repeats = [names[:number].count(name) for number, name in enumerate(names)]
    return [f"{name} {n + 1}" if n else name for name, n in zip(names, repeats, strict=True)]
