"""From lists of formulas to a ranked set of fits."""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import product

import numpy as np

from estim.arrays import Floats
from estim.data.histories import Histories
from estim.inference.parallel import one_thread
from estim.messages import InputError
from estim.recapture.fit import Fit
from estim.recapture.fitting.neighbours import fit_all
from estim.recapture.fitting.optimise import closest, release
from estim.recapture.fitting.solution import Solution
from estim.recapture.goodness.result import goodness_for
from estim.recapture.model.design import Design
from estim.recapture.model.likelihood import Model
from estim.recapture.model.setting import Setting
from estim.recapture.selection.model_set import ModelSet
from estim.recapture.selection.options import Selection


@one_thread()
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


def refit(fits: Sequence[Fit], histories: Histories, seed: int) -> list[Fit]:
    """The same models on simulated histories, which have no overdispersion, in the same order."""
    setting = fits[0].solution.model.setting.around(histories)
    anew = cache(lambda old: Design(setting, old.rate, old.formula.text, old))
    models = [Model(*map(anew, fit.solution.model.designs)) for fit in fits]
    hints = [
        release(new, transferred(fit.solution, new), 5.0)
        for fit, new in zip(fits, models, strict=True)
    ]
    return [
        fit.like(own, 1.0) for fit, own in zip(fits, fit_all(models, seed, 1, hints), strict=True)
    ]


def transferred(solution: Solution, model: Model) -> Floats:
    """A fit's coefficients in the basis of the same formulas on other histories."""
    parts = []
    for old, new in zip(solution.model.designs, model.designs, strict=True):
        rows = old.link_at(new.contexts.frame)[0].matrix
        parts.append(closest(new, rows @ solution.coefficients_of(old)))
    return np.concatenate(parts)


def _designs(setting: Setting, rate: str, given: str | Sequence[str]) -> list[Design]:
    texts = [given] if isinstance(given, str) else list(given)
    if not texts:
        raise InputError(f'The list of {rate} formulas is empty. Give one, such as "~ 1".')
    return [Design(setting, rate, text) for text in texts]
