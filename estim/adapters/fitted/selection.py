"""Which fits a forecast can use, and which group of their animals it is for.

A model with `age` serves only where the stages tell the ages apart. Where the sexes differ, the
forecast is for the females.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from estim.adapters.fitted.rate_design import CannotProject
from estim.adapters.request import Request
from estim.arrays import distinct, positions
from estim.data.traits import are_female, are_male, names_the_sex
from estim.forecast.population import PopulationModel
from estim.inference.criteria import weights_within
from estim.lifecycle import LifeCycle
from estim.messages import InputError, choices, listed
from estim.notes import Caution, Note
from estim.recapture.estimates.cases import Cases, group_label
from estim.recapture.fit import Fit
from estim.recapture.selection.candidates import fit_variants, without_random_terms
from estim.recapture.selection.model_set import ModelSet
from estim.recapture.selection.reweighing import WeightedFits

# By the name of each group, its level of each trait.
Groups = dict[str, dict[str, Any]]
_SINCE_MARKING = {"age", "cohort"}
_ADVICE = (
    'Make the age classes stages, as in moves = { young = ["adult"], adult = ["adult"] }; name the '
    "column that holds the stage at marking with columns.first_state; and write state in place of "
    "age. If age stands for animals that pass through, write transients = true in its place."
)


def stand_ins(fitted: ModelSet | Fit, births_of: LifeCycle | None = None) -> dict[Fit, Fit]:
    """For each fit that a forecast could use, best first, the fit to use in its place. That is the
    same one, unless a supported model has `age`. `births_of` is any cycle with other births."""
    if isinstance(fitted, Fit):
        supported = converged = [fitted]
    else:
        supported = [fit for fit, _ in fitted.supported()]
        converged = [fit for fit in fitted if fit.converged]
    if not any(map(uses_age, supported)):
        return {fit: fit for fit in converged}
    kept = {}
    for fit in converged:
        if usable := _with_stage_for_age(fit, births_of) if uses_age(fit) else fit:
            kept[fit] = usable
    return kept


def projectable(
    fitted: ModelSet | Fit, notes: list[str], kept: Mapping[Fit, Fit] | None = None
) -> WeightedFits:
    """The fits within the cut-off, with `age` rewritten in terms of the stages. Any that cannot be
    are left out, and the cut-off then counts from the best of the rest. `kept` are the
    `stand_ins`, if the caller has them."""
    fits = fitted.supported() if isinstance(fitted, ModelSet) else [(fitted, 1.0)]
    if not any(uses_age(fit) for fit, _ in fits):
        return fits
    kept = stand_ins(fitted) if kept is None else kept
    left_out = {fit: weight for fit, weight in fits if fit not in kept}
    if not kept:
        check_no_ages(list(left_out))
    if left_out:
        text = "The forecast leaves out models with {weight:.0%} of the weight. {reason}"
        weight = sum(left_out.values())
        notes.append(Caution("models_left_out", text, weight=weight, reason=_reason(left_out)))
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


def _with_stage_for_age(fit: Fit, births_of: LifeCycle | None) -> Fit | None:
    """The same model with each stage's least age in place of `age`, if it is indeed the same. That
    needs animals that were all marked in the stage that daughters are born into."""
    setting = fit.model.setting
    if "age" in setting.histories.about.row_variables():
        return None
    cycle, codes = setting.cycle.with_births_of(births_of), setting.records.codes
    first_stages = np.unique(codes[np.arange(len(codes)), (codes > 0).argmax(axis=1)]) - 1
    if len(first_stages) > 1 or set(first_stages) != set(cycle.birth_table[:, 0]):
        return None
    if any("cohort" in design.formula.variables for design in fit.model.projected):
        return None
    ages = _least_ages(cycle, first_stages[0])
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


def _least_ages(cycle: LifeCycle, first: int) -> dict[str, int]:
    """For each stage that can be reached from the `first`, the fewest moves that lead to it."""
    ages: dict[str, int] = {}
    reached = np.arange(len(cycle.stages)) == first
    for age in range(len(cycle.stages)):
        for stage in positions(reached):
            ages.setdefault(cycle.stages[stage], age)
        reached = reached @ cycle.allowed()
    return ages


def groups_of(fits: Sequence[Fit]) -> Groups:
    """The groups whose vital rates differ in any of the models, with the levels of each."""
    used = {name for fit in fits for d in fit.model.projected for name in Cases.of(d).groups}
    traits = fits[0].model.setting.traits
    columns = {name: trait.values for name, trait in traits.items() if name in used}
    if not columns:
        return {}
    rows = distinct(list(columns.values()), len(next(iter(columns.values()))))[1]
    combinations = ({name: values[row].item() for name, values in columns.items()} for row in rows)
    return {group_label(levels): levels for levels in combinations}


def of_females(groups: Groups) -> Groups:
    """The groups of females, if the groups differ by sex; or else all of them."""
    if (sex := _sex_variable(groups)) is None:
        return groups
    females = {name: group for name, group in groups.items() if are_female([group[sex]])[0]}
    if not females:
        raise CannotProject(
            f"The rates differ by {sex}, and a forecast follows females, but the names do not show "
            f"which they are. Name the females with group, from: {listed(groups, 20)}."
        )
    return females


def group_levels(
    fits: Sequence[Fit], group: str | None, notes: list[str]
) -> tuple[str | None, dict[str, Any]]:
    """The group to project, and its levels."""
    groups, setting = groups_of(fits), fits[0].model.setting
    notes += _sex_notes(fits, groups, group)
    if group is None and groups:
        if len(females := of_females(groups)) > 1 or _sex_variable(groups) is None:
            raise InputError(f"The rates differ by group. Name one: {listed(females, 20)}.")
        (group,) = females
    if group is None:
        return None, {}
    if group in groups:
        return group, groups[group]
    in_data = setting.histories.groups
    known = list(groups) or [level for levels in in_data.values() for level in levels]
    if group not in known:
        advice = choices(group, known) if known else "The histories have no groups."
        raise InputError(f'There is no group "{group}" to project. {advice}')
    text = "No model that carries weight lets survival or moves differ between groups."
    notes.append(Note("groups_alike", text))
    return group, {name: group for name, levels in in_data.items() if group in levels}


def males_beside(
    adapter: Callable[[Any, Request], PopulationModel],
    evidence: Any,
    request: Request,
    fits: Sequence[Fit],
) -> PopulationModel:
    """What an `adapter` makes of the males beside the females of a `request`. Its draws are those
    of the same coefficients. If no model tells the sexes apart, they have the rates of both."""
    groups, group = groups_of(fits), request.group
    if sex := _sex_variable(groups):
        females = group_levels(fits, group, [])[1]
        alike = [name for name, levels in groups.items() if levels | {sex: females[sex]} == females]
        group = next((name for name in alike if are_male([groups[name][sex]])[0]), None)
        has_males = group is not None
    else:
        traits = fits[0].model.setting.traits
        sexes = [set(traits[name].values) for name in traits if names_the_sex(name)]
        has_males = any(are_male(levels).any() for levels in sexes)
    if not has_males:
        raise CannotProject("the histories name no males")
    return adapter(evidence, replace(request, group=group, survival=None, transition=None))


def _sex_variable(groups: Groups) -> str | None:
    """The trait that tells the sexes apart, if the groups differ by one."""
    for name in next(iter(groups.values()), ()):
        levels = {str(group[name]) for group in groups.values()}
        both = are_female(levels).any() and are_male(levels).any()
        # Single letters may as well be sites, so they need a column that is named for sex.
        if len(levels) > 1 and (names_the_sex(name) or (both and min(map(len, levels)) > 1)):
            return name
    return None


def _sex_notes(fits: Sequence[Fit], groups: Groups, group: str | None) -> Iterator[str]:
    means = {name for fit in fits for d in fit.model.projected for name in Cases.of(d).means}
    for name in filter(names_the_sex, sorted(means)):
        yield Caution(
            "sex_as_number",
            '"{name}" is a number, so the forecast takes the mean of the sexes, and not the '
            "females. Write C({name}) in the formulas, and name the females with group.",
            name=name,
        )
    sex = _sex_variable(groups)
    if sex and group in groups and are_male([groups[group][sex]])[0]:
        yield Caution(
            "males_projected",
            "The forecast for {group} gives males the births of females. It serves to compare "
            "their survival, and is not the growth of the population.",
            group=group,
        )
    elif sex:
        text = "The rates differ by sex. A forecast follows females, so it takes theirs."
        yield Note("females_projected", text)
