"""Which group of the marked animals a forecast is for. Where the sexes differ, it is the
females."""

from collections.abc import Mapping, Sequence
from typing import Any

from estim.adapters.fitted.rate_design import CannotProject
from estim.arrays import distinct
from estim.data.traits import are_female, are_male, names_the_sex
from estim.messages import InputError, choices, listed
from estim.notes import Caution
from estim.recapture.estimates.cases import Cases, group_label
from estim.recapture.fit import Fit

Groups = dict[str, dict[str, Any]]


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
    if group is None or group in groups:
        return group, groups[group] if group is not None else {}
    in_data = setting.histories.groups
    known = list(groups) or [level for levels in in_data.values() for level in levels]
    if group not in known:
        advice = choices(group, known) if known else "The histories have no groups."
        raise InputError(f'There is no group "{group}" to project. {advice}')
    notes.append("No model that carries weight lets survival or moves differ between groups.")
    return group, {name: group for name, levels in in_data.items() if group in levels}


def _sex_variable(groups: Mapping[str, Mapping[str, Any]]) -> str | None:
    for name in next(iter(groups.values()), ()):
        levels = {str(group[name]) for group in groups.values()}
        both = are_female(levels).any() and are_male(levels).any()
        # Single letters may as well be sites, so they need a column that is named for sex.
        if len(levels) > 1 and (names_the_sex(name) or (both and min(map(len, levels)) > 1)):
            return name
    return None


def _sex_notes(fits: Sequence[Fit], groups: Groups, group: str | None) -> list[str]:
    means = {name for fit in fits for d in fit.model.projected for name in Cases.of(d).means}
    notes: list[str] = [
        Caution(
            f'"{name}" is a number, so the forecast takes the mean of the sexes, and not the '
            f"females. Write C({name}) in the formulas, and name the females with group."
        )
        for name in filter(names_the_sex, sorted(means))
    ]
    sex = _sex_variable(groups)
    if sex and group in groups and are_male([groups[group][sex]])[0]:
        notes.append(
            Caution(
                f"The forecast for {group} gives males the births of females. It serves to compare "
                "their survival, and is not the growth of the population."
            )
        )
    elif sex:
        notes.append("The rates differ by sex. A forecast follows females, so it takes theirs.")
    return notes
