"""The animals that futures start from: typed, typed with errors, or estimated."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Floats, rounded_keeping_total
from estim.forecast.population import PopulationModel
from estim.forecast.simulator import Simulator
from estim.inference.estimates import Quantity
from estim.inference.inputs import Input, as_input
from estim.messages import InputError
from estim.notes import Note

ESTIMATED = "estimated"
Initial = Mapping[Any, Any] | float | str | Quantity | np.ndarray | list[float] | pd.DataFrame
_MOST = 1e12


class Start(NamedTuple):
    """The `animals` by substage. If they are uncertain, they are the estimates, and `draws` has a
    row of them for each draw of the rates. Estimated animals are those of a `year`."""

    animals: Floats
    draws: Floats | None = None
    year: int | None = None
    notes: tuple[str, ...] = ()


def checked_start(simulator: Simulator, initial: Initial | None, whole: bool) -> Start:
    """The start that a user gave, in `whole` animals or not. For None it is the stable shares."""
    population = simulator.population
    structure = population.before_changes.stage_vectors.structure
    if initial is None:
        return Start(structure / structure.sum())
    notes: list[str] = []
    year = draws = None
    if isinstance(initial, str) and initial == ESTIMATED:
        draws, year, cautions = population.starting_numbers
        animals = np.median(draws, axis=0)
        animals = animals.round() if whole else animals
        notes += cautions
    else:
        stable = np.bincount(population.cycle.stage_of, structure / structure.sum())
        animals, draws = _typed(simulator, initial, stable.astype(float), whole, notes)
    if draws is not None:
        low, high = np.quantile(draws.sum(axis=1), [0.025, 0.975])
        words = (
            "Each future starts from its own estimate of the animals, 95% of them from {low:,.0f} "
            "to {high:,.0f}."
        )
        notes.insert(0, Note("estimated_start", words, low=low, high=high))
        draws = _by_substage(population, draws, whole)
    animals = rounded_keeping_total(animals) if whole else animals
    return Start(population.spread(animals, whole), draws, year, tuple(notes))


def _typed(
    simulator: Simulator, initial: Any, stable: Floats, whole: bool, notes: list[str]
) -> tuple[Floats, Floats | None]:
    """The animals by declared stage, and their draws if any number has an error."""
    population, declared = simulator.population, simulator.population.cycle.declared
    if isinstance(initial, pd.DataFrame):
        initial = {stage: column.to_numpy() for stage, column in initial.items()}
    # Each given number, with the share of it that each stage gets.
    parts: list[tuple[Input, Floats]] = []
    if isinstance(initial, Mapping) and (
        "estimate" not in initial or "estimate" in declared.stages
    ):
        for stage, number in initial.items():
            own = np.arange(len(stable)) == declared.index(stage, "initial")
            parts.append((_number(number, initial, f"initial.{stage}"), own.astype(float)))
    else:
        parts.append((_number(initial, initial, "initial"), stable))
        words = "The initial animals are spread over the stages by their stable shares."
        if len(declared.stages) > 1:
            notes.append(Note("stable_start", words))
    if sum(number.estimate for number, _ in parts) < 1:
        raise _refusal(initial)
    if whole and any(number.estimate % 1 for number, _ in parts):
        words = "The initial numbers were rounded to whole animals, keeping their total."
        notes.append(Note("rounded_start", words))
    animals = np.sum([number.estimate * shares for number, shares in parts], axis=0)
    if not any(number.sample for number, _ in parts):
        return animals, None
    count = population.draws.count if population.draws else simulator.options.draws
    rng = simulator.options.rng("initial")
    return animals, np.sum([np.outer(n.draws(count, rng), shares) for n, shares in parts], axis=0)


def _number(value: Any, initial: Any, place: str) -> Input:
    try:
        number = as_input(value, place, "amount")
    except InputError:
        if isinstance(value, Mapping | Quantity):
            raise
        raise _refusal(initial) from None
    if number.estimate > _MOST:
        raise _refusal(initial)
    return number


def _refusal(initial: Any) -> InputError:
    return InputError(
        f"initial is {initial!r:.80}. Give the number of animals, 1 or more, in all or by stage; "
        'an estimate with its se; 20 or more draws; or "estimated".'
    )


def _by_substage(population: PopulationModel, draws: Floats, whole: bool) -> Floats:
    within_stage = population.spread(np.ones(draws.shape[1]), whole=False)
    draws = draws[:, population.cycle.stage_of] * within_stage
    if whole:  # Rounding the running totals keeps each draw's total.
        draws = np.diff(draws.cumsum(axis=1).round(), axis=1, prepend=0)
    return draws
