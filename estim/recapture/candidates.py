"""From lists of formulas to a ranked set of fits."""

from collections.abc import Mapping, Sequence
from itertools import product

from estim.messages import InputError
from estim.recapture.design import Design
from estim.recapture.fit import Fit
from estim.recapture.fitting import fit_all
from estim.recapture.fixed import RATES
from estim.recapture.goodness.result import goodness_for
from estim.recapture.histories import Histories
from estim.recapture.model import Model
from estim.recapture.model_set import ModelSet
from estim.recapture.selection import Selection
from estim.recapture.setting import Setting


def fit_model_set(
    setting: Setting,
    formulas: Mapping[str, str | Sequence[str] | None],
    selection: Selection,
    goodness_of_fit: bool | str | Sequence[str],
    profile: bool,
) -> ModelSet:
    """Fit every combination of the formulas given for each rate."""
    estimated = bool(setting.records.estimated.any())
    if formulas["assignment"] is not None and not estimated:
        raise InputError(
            "There are assignment formulas, but no assignment probabilities to estimate. List the "
            'states behind a code, as in uncertain = { U = ["4", "5"] }.'
        )
    designs = [
        _designs(setting, rate, default if formulas[rate] is None else formulas[rate] or [])
        for rate, default in setting.default_formulas().items()
    ]
    models = [Model(*own) for own in product(*designs)]
    tests = None
    if goodness_of_fit is not False:
        by = None if goodness_of_fit is True else goodness_of_fit
        tests = goodness_for(setting, [design for own in designs for design in own], by)
    moves = formulas["transition"] is not None or any(design.size for design in designs[1])
    fitted = fit_all(models, selection.seed, selection.workers)
    fits = [Fit(own, [True, moves, True, estimated], 1.0, profile) for own in fitted]
    return ModelSet(setting, fits, selection, tests)


def refit(fitted: ModelSet | Fit, histories: Histories, seed: int) -> ModelSet:
    """The same models and criterion on simulated histories, which have no overdispersion."""
    fits = list(fitted) if isinstance(fitted, ModelSet) else [fitted]
    criterion, cut_off = (
        (fitted.criterion, fitted.cut_off) if isinstance(fitted, ModelSet) else ("AIC", 1.0)
    )
    formulas = {
        rate: list(dict.fromkeys(getattr(fit, rate) for fit in fits))
        if getattr(fits[0], rate)
        else None
        for rate in RATES
    }
    selection = Selection(criterion.removeprefix("Q"), None, cut_off, seed, 1)
    setting = fits[0].solution.model.setting.around(histories)
    return fit_model_set(setting, formulas, selection, goodness_of_fit=False, profile=False)


def _designs(setting: Setting, rate: str, given: str | Sequence[str]) -> list[Design]:
    texts = [given] if isinstance(given, str) else list(given)
    if not texts:
        raise InputError(f'The list of {rate} formulas is empty. Give one, such as "~ 1".')
    return [Design(setting, rate, text) for text in texts]
