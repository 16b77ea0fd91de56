"""What to know of any forecast from fitted histories."""

from collections.abc import Iterator

import numpy as np

from estim.adapters.fitted.rate_design import Target
from estim.notes import Caution
from estim.recapture.model.model_data import ModelData


def general_notes(setting: ModelData, target: Target, c_hat: float) -> Iterator[str]:
    yield from _of_substages(setting, target)
    if c_hat > 1:
        yield f"The draws allow for overdispersion, with ĉ = {c_hat:.3g}."
    has_moves = setting.allowed.sum() > 1 or target.emigrants_lost
    if has_moves and (np.abs(setting.intervals - 1) > 1e-9).any():
        yield Caution(
            "Some intervals between occasions are not one time unit long. Survival is scaled to "
            "one unit, but moves are per interval and are projected as they stand."
        )
    if not setting.histories.is_dated:
        yield Caution(
            "The biographies have no dates, so the forecast cannot allow for good and bad years. "
            "Its intervals are too narrow if years differ."
        )
    yield emigration_note(setting, target.emigrants_lost)
    if any(birth.rate and not birth.rate.has_error for birth in setting.cycle.births):
        yield (
            "Births are taken as known exactly, which makes the intervals too narrow. Give "
            "daughters an error, as in { estimate = 0.4, se = 0.05 }."
        )


def emigration_note(setting: ModelData, emigrants_lost: bool) -> str:
    if not setting.records.kind.has_deaths:
        return (
            "Resighting data cannot tell death from permanent emigration, so survival is apparent "
            "survival; immigration is not counted."
        )
    if emigrants_lost:
        return (
            "Emigrants are counted as lost, so survival is true survival times fidelity, and "
            'immigrants are not counted. emigrants = "kept" gives the growth wherever they live.'
        )
    note = "Survival is true survival: an animal that leaves still counts as one of the population."
    if "fidelity" in setting.rates:
        note += ' For the study area alone, write emigrants = "lost" under [population].'
    return note


def _of_substages(setting: ModelData, target: Target) -> Iterator[str]:
    cycle = target.cycle
    if setting.records.transients:
        yield "The population is that of the residents. Transients are left out."
    if cycle.is_expanded:
        what = "years of age" if setting.cycle.first_ages else "classes or the remembered stages"
        yield (
            f"The matrix has {len(cycle.stages)} substages, for the {what}. Results are summed "
            "back to the stages, in their stable mix."
        )
    if cycle.share_of is not None:
        yield (
            "Daughters join the classes in the shares that newly marked animals have, whatever "
            "their mother's class. If one class is easier to catch, its share is overstated."
        )
    if (cycle.birth_weights != 1).any():
        yield "Births go on all year. Half of those of a year of age count at each of its ends."
