"""The animals that a forecast starts from, when they are estimated from the histories."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from estim.arrays import Bools, Floats, Ints
from estim.data.encounters import SHORT_UNITS
from estim.data.traits import are_female, are_male, names_the_sex
from estim.forecast.population import StartingNumbers
from estim.forecast.simulator import SimulationOptions
from estim.messages import InputError, counted, listed
from estim.notes import Caution, Note
from estim.recapture.abundance import ASSUMPTION, BY_PRIOR, Draws, HorvitzThompson, estimators
from estim.recapture.estimates.prediction import Prediction
from estim.recapture.fit import Fit
from estim.recapture.model.contexts import Contexts
from estim.recapture.model.model_data import ModelData
from estim.recapture.selection.last_season import share_if_deaths

_ADVICE = "Give initial as numbers."
_UNSEXED = (
    "The starting numbers leave out {animals} of unknown sex, and are too low if any is a female."
)
# Uneven effort is ordinary and a die-off is rare, but no data can tell them apart in a last season.
_ONE_DIE_OFF_IN = 5
_DIE_OFF = (
    "Few of the marked animals were found in the last season. The starting numbers put that down "
    "to effort. If the animals died instead, only {share:.0%} as many are left, and one future in "
    "{odds} starts from there. If you know which it was, give that season's resighting under fixed."
)


def starting_numbers(
    models: Sequence[tuple[Fit, Callable[[], Draws]]],
    chosen: Ints,
    levels: Mapping[str, Any],
    options: SimulationOptions,
    are_normal: bool,
) -> StartingNumbers:
    """The residents on the last occasion (Horvitz and Thompson 1952), by draw and stage.

    Each of the `models` comes with a function that gives the coefficients behind its draws of the
    rates, so that numbers and rates stay correlated. `chosen` gives the model of each draw, and
    `levels` the group.
    """
    setting, rng = models[0][0].model.setting, options.rng("starting numbers")
    setting.histories.about.require("abundance")
    last = max(setting.censuses.times)
    notes: list[str] = [Caution("abundance_assumption", ASSUMPTION)]
    wanted = _females_of_group(setting, levels, notes)
    stages = np.array(setting.cycle.stages)
    never_seen = ~np.isin(np.arange(len(stages)), setting.records.codes[:, 1:] - 1)
    if never_seen.any():
        raise InputError(f"No animal of stage {listed(stages[never_seen])} was seen. {_ADVICE}")
    # The wanted histories are the group 0, or 1 if they may be transients. Others are in none.
    may_pass = setting.records.transients & (setting.histories.first == last)
    counting = estimators([fit for fit, _ in models], np.where(wanted, may_pass, -1), notes)
    numbers, refusals, shortfalls = np.full((len(chosen), len(stages)), np.nan), [], []
    for number, estimator in counting.items():
        (fit, draws), mine = models[number], chosen == number
        rates = draws()
        staying = _resident_shares(fit, rates, wanted & may_pass, are_normal)
        if refusal := _refusal(fit, estimator, staying, are_normal):
            refusals.append(refusal)
            text = "The starting numbers are from the other models alone. {reason}"
            notes.append(Caution("start_leaves_out", text, reason=refusal))
            continue
        if not are_normal and estimator.unbounded[last].any():
            notes.append(estimator.unbounded_note(mine.mean(), [last], BY_PRIOR))
        drawn = estimator.draws(rates, rng, are_normal=are_normal)[:, last]
        if drawn.shape[1] > 1:
            drawn[:, 0] += rng.binomial(drawn[:, 1].astype(np.int64), staying)
        spare = drawn[:, 0]
        if (share := share_if_deaths(fit)) < 1:
            doubted = spare[::_ONE_DIE_OFF_IN]  # a view
            doubted[:] = np.maximum((share * doubted).round(), estimator.seen[last, 0])
            shortfalls.append(share)
        numbers[mine] = spare[: mine.sum()]
    if len(refusals) == len(counting):
        raise InputError(
            f"{refusals[0]} Let that share a term with other times or stages. Or: {_ADVICE.lower()}"
        )
    # The draws of a model without numbers take those of other models.
    if (lacking := np.isnan(numbers[:, 0])).any():
        others = spare if lacking.sum() > len(chosen) - len(spare) else numbers[~lacking]
        numbers[lacking] = rng.choice(others, lacking.sum())
    if shortfalls:
        notes.append(
            Caution("start_after_die_off", _DIE_OFF, share=shortfalls[0], odds=_ONE_DIE_OFF_IN)
        )
    if setting.records.transients:
        text = "The starting numbers are the residents, without the last occasion's transients."
        notes.append(Note("start_without_transients", text))
    time = setting.histories.times[last]
    year = None if setting.histories.time_unit in SHORT_UNITS else int(time)
    return StartingNumbers(numbers, year, tuple(notes))


def _refusal(fit: Fit, estimator: HorvitzThompson, staying: Floats, are_normal: bool) -> str | None:
    """Why a model has no starting numbers; None if it has them. A posterior always has."""
    setting = fit.model.setting
    last, stages = max(setting.censuses.times), np.array(setting.cycle.stages)
    lacking = {
        "the last resighting": np.isnan(estimator.estimates()[last]).any(axis=0),
        "the transience": np.isnan(staying[0]),
    }
    for rate, lacks in lacking.items():
        if are_normal and lacks.any():
            return (
                f"The model ({fit.name}) has no estimate of {rate} of stage "
                f"{listed(stages[lacks])}."
            )
    return None


def _resident_shares(fit: Fit, rates: Draws, new: Bools, are_normal: bool) -> Floats:
    """The share of residents among the `new` histories, which were marked on the last occasion, as
    (draws, stages). Nothing shows who of them stays, so transience is at its mean over the years.
    """
    setting = fit.model.setting
    shares = np.ones((len(rates["resighting"].coefficients), len(setting.cycle.stages)))
    rows = np.flatnonzero(new)
    if not len(rows):
        return shares
    # As (draws, histories, classes, stages).
    passing = _at_marking(fit, "transience", rates, rows, are_normal)[..., ::2]
    if passing.shape[2] > 1:
        classes = _at_marking(fit, "class_share", rates, rows, are_normal)
        passing *= classes.reshape(*passing.shape[:2], -1, passing.shape[2]).swapaxes(2, 3)
    passing, stage = passing.sum(axis=2), setting.records.codes[rows, setting.histories.first[rows]]
    for code in np.unique(stage):
        animals = setting.histories.counts[rows[stage == code]]
        shares[:, code - 1] -= passing[:, stage == code, code - 1] @ animals / animals.sum()
    return shares.clip(0, 1)


def _at_marking(fit: Fit, name: str, rates: Draws, rows: Ints, are_normal: bool) -> Floats:
    """A rate of marking for animals with the traits of some histories, as (draws, rows, hidden
    classes, outcomes). It is the mean over the years that have an estimate, or else NaN.

    The first year counts only if no other does: no resident was marked before it, so its newly
    marked animals are unlike those of later years.
    """
    design, draws = fit.model.designs[name], rates[name]
    # At marking, the cohort is the time and the age is 0.
    needs = design.needs._replace(names=design.needs.names - {"age", "cohort"} | {"time"})
    contexts = Contexts(design.setting, design.rate, needs, design.setting.histories)
    _, firsts, profile = np.unique(contexts.profile[rows], return_index=True, return_inverse=True)
    sums: Any = 0.0
    years: Any = 0
    for year in reversed(range(contexts.index.shape[1])):
        wanted = contexts.of(rows[firsts], year)[:, None] + np.arange(contexts.variants)
        frame = contexts.frame.iloc[wanted.ravel()].reset_index(drop=True)
        frame = frame.assign(cohort=frame["time"], age=0.0)
        usable = Prediction(fit, design, frame).usable | (not are_normal)
        if year == 0:
            usable &= years == 0
        sums, years = sums + draws.values(frame) * usable, years + usable
    means = sums / np.where(years > 0, years, np.nan)
    return means.reshape(len(means), len(firsts), contexts.variants, -1)[:, profile]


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
