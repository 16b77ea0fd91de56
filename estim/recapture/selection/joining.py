"""Fits from separate calls, brought onto one copy of their data without being fitted again."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from estim.data.yearly import joined_covariates
from estim.inference.parallel import one_thread
from estim.messages import InputError
from estim.recapture.comparison import same_data
from estim.recapture.fit import Fit
from estim.recapture.likelihood import Model
from estim.recapture.model.design import Design, with_random_term
from estim.recapture.model.model_data import ModelData

_ADVICE = "Their likelihoods cannot be compared: fit all the models in one call."


@one_thread()
def joined_fits(first: Sequence[Fit], second: Sequence[Fit]) -> list[Fit]:
    """The fits of two sets, on the data of the first with any covariates that only the second has.
    Of a model that is in both, the better fit is kept."""
    setting = _shared_setting(first[0].model.setting, second[0].model.setting)
    best: dict[Any, Fit] = {}
    for fit in (*first, *second):
        formulas = [design.formula for design in fit.model.designs.values()]
        key = tuple((formula.key, formula.random) for formula in formulas)
        if key not in best or fit.aic < np.nan_to_num(best[key].aic, nan=np.inf) - 1e-6:
            best[key] = fit
    designs: dict[tuple[str, str], Design] = {}
    shown = {*first[0].formulas, *second[0].formulas}
    return [
        Fit(_moved(fit, setting, designs), fit.unadjusted, shown, profile=fit.profile)
        for fit in best.values()
    ]


def _shared_setting(one: ModelData, other: ModelData) -> ModelData:
    if ("entry" in one.rates) != ("entry" in other.rates):
        raise InputError(
            "Only one of the sets has entry formulas. It explains the first captures, on which the "
            "other conditions, so their likelihoods cannot be compared. Give both an entry, or "
            "neither."
        )
    same_times = np.array_equal(one.histories.times, other.histories.times)
    if not (same_times and one.histories.same_records(other.histories)):
        raise InputError(f"The sets were fitted to different histories. {_ADVICE}")
    if one.cycle.stages != other.cycle.stages or not same_data(one, other):
        raise InputError(
            "The sets differ in their histories, or in their stages, moves, fixed rates, "
            f"transients or classes. {_ADVICE}"
        )
    if one.cycle.births != other.cycle.births and other.cycle.births:
        raise InputError(
            "The life cycles of the sets have different births. Fit them with the same, or none: "
            "project takes others as life_cycle."
        )
    yearly = joined_covariates(one.yearly, other.yearly)
    return one.around(one.histories, rainfall=one.rainfall or other.rainfall, yearly=yearly)


def _moved(fit: Fit, setting: ModelData, designs: dict[tuple[str, str], Design]) -> Model:
    """The model of a fit on `setting`. Models with one formula share it in `designs`."""
    refusal = InputError(
        f"The sets were fitted to different data: the groups or covariates of the model "
        f"({fit.name}) differ between them. {_ADVICE}"
    )
    own = []
    for name, old in fit.model.designs.items():
        if (key := (name, old.formula.text.replace(" ", ""))) not in designs:
            try:
                designs[key] = with_random_term(Design(setting, old.rate, old.formula.text))
            except InputError:
                raise refusal from None
        if designs[key].size != old.size or not designs[key].contexts.frame.equals(
            old.contexts.frame
        ):
            raise refusal
        own.append(designs[key])
    model, point = Model(own), fit.unadjusted.coefficients
    if not np.isclose(model(point)[0], fit.model(point)[0], rtol=1e-10, equal_nan=True):
        raise refusal
    return model
