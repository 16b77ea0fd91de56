"""Models with `age`, which a forecast can use only where the stages tell the ages apart."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from estim.adapters.fitted.rate_design import CannotProject
from estim.inference.criteria import weights_within
from estim.messages import InputError
from estim.notes import Caution
from estim.recapture.fit import Fit
from estim.recapture.selection.candidates import fit_variants, without_random_terms
from estim.recapture.selection.model_set import ModelSet

WeightedFits = Sequence[tuple[Fit, float]]
_SINCE_MARKING = {"age", "cohort"}
_ADVICE = (
    'Make the age classes stages, as in moves = { young = ["adult"], adult = ["adult"] }; name the '
    "column that holds the stage at marking with columns.first_state; and write state in place of "
    "age. If age stands for animals that pass through, write transients = true in its place."
)


def projectable(fitted: ModelSet | Fit, notes: list[str]) -> WeightedFits:
    """The fits within the cut-off, with `age` rewritten in terms of the stages. Any that cannot be
    are left out, and the cut-off then counts from the best of the rest."""
    fits = fitted.supported() if isinstance(fitted, ModelSet) else [(fitted, 1.0)]
    if not any(uses_age(fit) for fit, _ in fits):
        return fits
    listed_fits = (
        [fit for fit in fitted if fit.converged] if isinstance(fitted, ModelSet) else [fitted]
    )
    rewritten = {fit: _in_stages(fit) if uses_age(fit) else fit for fit in listed_fits}
    kept = {fit: in_stages for fit, in_stages in rewritten.items() if in_stages}
    left_out = {fit: weight for fit, weight in fits if fit not in kept}
    if not kept:
        check_no_ages(list(left_out))
    if left_out:
        share = f"{sum(left_out.values()):.0%} of the weight"
        notes.append(Caution(f"The forecast leaves out models with {share}. {_reason(left_out)}"))
    if not isinstance(fitted, ModelSet):
        return [(kept[fitted], 1.0)]
    scores = [getattr(fit, fitted.criterion.lower()) for fit in kept]
    shares = zip(kept.values(), weights_within(scores, fitted.cut_off).tolist(), strict=True)
    return [(fit, share) for fit, share in shares if share]


def check_no_ages(fits: Sequence[Fit]) -> None:
    if any(map(uses_age, fits)):
        raise CannotProject(f"The population cannot be projected. {_reason(fits)}")


def _reason(fits: Iterable[Fit]) -> str:
    formulas = (design.formula for fit in fits for design in fit.model.projected)
    place = next(formula.place for formula in formulas if formula.variables & _SINCE_MARKING)
    return f"{place} depends on when an animal was marked, which a stage does not record. {_ADVICE}"


def uses_age(fit: Fit) -> bool:
    """Whether a vital rate depends on something that the projection does not keep track of."""
    unknown = _SINCE_MARKING - ({"age"} if fit.model.setting.cycle.first_ages else set())
    return any(design.formula.variables & unknown for design in fit.model.projected)


def _in_stages(fit: Fit) -> Fit | None:
    """The same model with each stage's least age in place of `age`, if it is indeed the same. That
    needs animals that were all marked in the stage that daughters are born into."""
    setting = fit.model.setting
    if setting.histories.biographies:
        return None
    cycle, codes = setting.cycle, setting.records.codes
    first_stages = np.unique(codes[np.arange(len(codes)), (codes > 0).argmax(axis=1)]) - 1
    if len(first_stages) > 1 or set(first_stages) != set(cycle.birth_table[:, 0]):
        return None
    if any("cohort" in design.formula.variables for design in fit.model.projected):
        return None
    ages: dict[str, int] = {}
    reached = np.arange(len(cycle.stages)) == first_stages[0]
    for age in range(len(cycle.stages)):
        for stage in np.flatnonzero(reached):
            ages.setdefault(cycle.stages[stage], age)
        reached = reached @ cycle.allowed()
    age_of_stage = " + ".join(f"{age} * (state == {stage!r})" for stage, age in ages.items())
    formulas = {
        design.rate.name: re.sub(r"\bage\b", f"I({age_of_stage})", design.formula.text)
        for design in fit.model.projected
    }
    try:
        (rewritten,) = fit_variants([(fit, formulas)], [], 1)
    except InputError:
        return None
    listed_fit = without_random_terms(fit)
    same = abs(rewritten.neg2loglik - listed_fit.neg2loglik) < 1e-3
    return rewritten if same and rewritten.parameters == listed_fit.parameters else None
