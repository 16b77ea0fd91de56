"""The animals that a forecast starts from, when they are estimated from the histories."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from estim.arrays import Ints
from estim.data.sexes import are_female, names_the_sex
from estim.forecast.population import StartingNumbers
from estim.forecast.simulator import SimulationOptions
from estim.messages import Caution, InputError, listed
from estim.recapture.estimates.abundance import ASSUMPTION, Draws, HorvitzThompson, censuses
from estim.recapture.fit import Fit

_ADVICE = "Give initial as numbers."


def starting_numbers(
    models: Sequence[tuple[Fit, Callable[[], Draws]]],
    chosen: Ints,
    levels: Mapping[str, Any],
    options: SimulationOptions,
    are_normal: bool,
) -> StartingNumbers:
    """The abundance on the last occasion, with the coefficients of each draw of the rates. `chosen`
    gives the model of each draw, and `levels` the group."""
    setting, rng = models[0][0].model.setting, options.rng("starting numbers")
    last, notes = int(np.flatnonzero(censuses(setting))[-1]), [Caution(ASSUMPTION)]
    wanted = np.ones(len(setting.histories.counts), dtype=bool)
    for name, trait in setting.traits.items():
        if name in levels:
            wanted &= trait.values == levels[name]
        elif names_the_sex(name) and not trait.fault and are_female(trait.values).any():
            wanted &= are_female(trait.values)
    if not any(map(names_the_sex, setting.traits)):
        notes.append(
            Caution("The histories give no sex, so all estimated animals count as females.")
        )
    stages = np.array(setting.cycle.stages)
    never_seen = ~np.isin(np.arange(len(stages)), setting.records.codes[:, 1:] - 1)
    if never_seen.any():
        raise InputError(f"No animal of stage {listed(stages[never_seen])} was seen. {_ADVICE}")
    numbers = np.zeros((len(chosen), len(stages)))
    for number, (fit, draws) in enumerate(models):
        estimator, mine = HorvitzThompson(fit, 1 * wanted - 1), chosen == number
        if are_normal and (lacking := np.isnan(estimator.estimates()[last, 0])).any():
            raise InputError(
                f"The model ({fit.name}) has no estimate of the last resighting of stage "
                f"{listed(stages[lacking])}. Let that share a term with other times or stages. Or: "
                f"{_ADVICE.lower()}"
            )
        numbers[mine] = estimator.draws(draws(), rng, are_normal=are_normal)[: mine.sum(), last, 0]
    time = setting.histories.times[last]
    year = None if setting.histories.time_unit in ("month", "day") else int(time)
    return StartingNumbers(numbers, year, tuple(notes))
