"""The animals that a forecast starts from, when they are estimated from the histories."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from estim.arrays import Bools, Ints
from estim.data.encounters import SHORT_UNITS
from estim.data.traits import are_female, are_male, names_the_sex
from estim.forecast.population import StartingNumbers
from estim.forecast.simulator import SimulationOptions
from estim.messages import InputError, counted, listed
from estim.notes import Caution
from estim.recapture.abundance import ASSUMPTION, Draws, HorvitzThompson
from estim.recapture.fit import Fit
from estim.recapture.model.model_data import ModelData

_ADVICE = "Give initial as numbers."
_UNSEXED = (
    "The starting numbers leave out {animals} of unknown sex, and are too low if any is a female."
)


def starting_numbers(
    models: Sequence[tuple[Fit, Callable[[], Draws]]],
    chosen: Ints,
    levels: Mapping[str, Any],
    options: SimulationOptions,
    are_normal: bool,
) -> StartingNumbers:
    """The abundance on the last occasion (Horvitz and Thompson 1952), by draw and stage.

    Each of the `models` comes with a function that gives the coefficients behind its draws of the
    rates, so that numbers and rates stay correlated. `chosen` gives the model of each draw, and
    `levels` the group.
    """
    setting, rng = models[0][0].model.setting, options.rng("starting numbers")
    last = max(setting.censuses.times)
    notes: list[str] = [Caution("abundance_assumption", ASSUMPTION)]
    wanted = _females_of_group(setting, levels, notes)
    stages = np.array(setting.cycle.stages)
    never_seen = ~np.isin(np.arange(len(stages)), setting.records.codes[:, 1:] - 1)
    if never_seen.any():
        raise InputError(f"No animal of stage {listed(stages[never_seen])} was seen. {_ADVICE}")
    numbers = np.zeros((len(chosen), len(stages)))
    for number, (fit, draws) in enumerate(models):
        # The wanted histories are the group 0, and the others are in none.
        estimator, mine = HorvitzThompson(fit, np.where(wanted, 0, -1)), chosen == number
        if are_normal and (lacking := np.isnan(estimator.estimates()[last, 0])).any():
            raise InputError(
                f"The model ({fit.name}) has no estimate of the last resighting of stage "
                f"{listed(stages[lacking])}. Let that share a term with other times or stages. Or: "
                f"{_ADVICE.lower()}"
            )
        numbers[mine] = estimator.draws(draws(), rng, are_normal=are_normal)[: mine.sum(), last, 0]
    time = setting.histories.times[last]
    year = None if setting.histories.time_unit in SHORT_UNITS else int(time)
    return StartingNumbers(numbers, year, tuple(notes))


def _females_of_group(setting: ModelData, levels: Mapping[str, Any], notes: list[str]) -> Bools:
    """The histories that count. Where females cannot be told from the rest, a caution says so."""
    counts = setting.histories.counts
    wanted, doubt = np.ones(len(counts), dtype=bool), "The histories give no sex"
    for name, trait in setting.traits.items():
        if name in levels:
            wanted &= trait.values == levels[name]
    for name, trait in setting.traits.items():
        if not names_the_sex(name):
            continue
        if name in levels:
            return wanted
        if trait.fault:
            doubt = f'"{name}" does not give one sex for every animal'
        elif not (female := are_female(trait.values)).any():
            doubt = f'"{name}" does not show which animals are females (write F and M)'
        else:
            if unsexed := int(counts[wanted & ~female & ~are_male(trait.values)].sum()):
                animals = counted(unsexed, "animal")
                notes.append(Caution("unsexed_left_out", _UNSEXED, animals=animals))
            return wanted & female
    text = "{doubt}, so all estimated animals count as females."
    notes.append(Caution("all_count_as_females", text, doubt=doubt))
    return wanted
