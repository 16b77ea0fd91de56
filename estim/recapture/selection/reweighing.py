"""The models that a forecast uses: the listed ones with random years, weighted afresh.

Random years can change which yearly terms of the vital rates are supported, and that is all that
`reweigh` decides again. The formulas of the other rates, such as resighting, make a model's
*form of sampling*, and each form keeps the weight that it has in the table. The refits cannot
compare forms, since a year effect on survival can stand in for one on resighting.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from estim.glmm.formulas import with_term
from estim.glmm.standing import Standing, Terms, standing, terms_for_forecast, without_losers
from estim.glmm.years import FEWEST_YEARS
from estim.inference.criteria import weights_within
from estim.inference.parallel import Workers, local, parallel_map
from estim.messages import counted, listed, plain_number
from estim.notes import Caution, Note
from estim.recapture.estimates.prediction import Prediction
from estim.recapture.fit import Fit
from estim.recapture.model.design import Design
from estim.recapture.selection.candidates import fit_variants
from estim.recapture.selection.year_refit import YearRefit

WeightedFits = Sequence[tuple[Fit, float]]
# Refits with their weights, which sum to 1, heaviest first.
WeightedRefits = Sequence[tuple[YearRefit, float]]
# The last season gets its own chance of finding an animal if that improves the AIC.
_UNEVEN_SEASON = 2.0


class Reweighed(NamedTuple):
    """The `refits` that a forecast uses. Where the fit of one has a term for the last season,
    `with_even_effort` holds the refit without that term."""

    refits: WeightedRefits
    with_even_effort: Mapping[Fit, YearRefit]


def reweigh(
    supported: WeightedFits, ranked: Sequence[Fit], criterion: str, cut_off: float, workers: Workers
) -> Reweighed:
    """The refits within the cut-off. `ranked` are all the listed fits, and `supported` those that
    a forecast without random years would use, with their weights."""
    standings = _candidates([fit for fit, _ in supported], ranked, workers)
    form_weights: dict[tuple[Terms, ...], float] = {}
    for fit, weight in supported:
        form_weights[_form(fit)] = form_weights.get(_form(fit), 0) + weight
    every = _refitted(list(standings), workers)
    refits, scores, with_even_effort = [], [], {}
    for form, weight in form_weights.items():
        rivals = [refit for refit in every if _form(refit.fit) == form]
        rivals.sort(key=lambda refit: refit.score(criterion))
        if not rivals:
            continue
        uneven = _with_last_season(rivals, workers)
        needs = [standings[refit.fit] for refit in rivals]
        own = without_losers([refit.score(criterion) for refit in uneven], needs)
        # On this scale, the Akaike weights of a form's refits sum to the form's weight.
        scores += list(own + 2 * logsumexp(-own / 2) - 2 * np.log(weight))
        refits += uneven
        for refit, rival in zip(uneven, rivals, strict=True):
            if refit is not rival:
                with_even_effort[refit.fit] = rival
    weights = weights_within(scores, cut_off)
    order = np.argsort(-weights, kind="stable")
    kept = [(refits[number], float(weights[number])) for number in order if weights[number]]
    return Reweighed(kept, with_even_effort)


def refit_alone(fit: Fit) -> Reweighed:
    """What `reweigh` gives for a fit that is in no set."""
    _ = fit.estimability  # refuses a fit that did not converge
    return reweigh([(fit, 1.0)], [fit], "AIC", 1.0, 1)


def model_for_forecast(fit: Fit) -> tuple[Terms, ...]:
    """What the fits that become one refit have in common."""
    return *(terms_for_forecast(design.formula) for design in fit.model.projected), *_form(fit)


def _form(fit: Fit) -> tuple[Terms, ...]:
    """The form of sampling. A random term is no part of it, since the refits have their own."""
    designs = fit.model.designs.values()
    return tuple(design.formula.key for design in designs if not design.rate.projected)


def _candidates(
    supported: Sequence[Fit], ranked: Sequence[Fit], workers: Workers
) -> dict[Fit, Standing]:
    """The distinct fits, without `time`, to which random years are added.

    A model from beyond the cut-off must have a supported form of sampling, must estimate every
    vital rate, and must not bring in groups or ages that the forecast lacks.
    """
    converged = [fit for fit in ranked if fit.converged]
    allowed = {"time", "trend"}.union(*map(_variables, supported))
    forms, others = set(map(_form, supported)), {}
    for fit in converged:
        if fit in supported or _form(fit) not in forms or not _variables(fit) <= allowed:
            continue
        standings = []
        for design in fit.model.projected:
            formulas = [each.model.designs[design.rate.name].formula for each in supported]
            standings.append(standing(design.formula, formulas))
        if standings and max(standings) != Standing.REJECTED:
            others[fit] = max(standings)
    wanted = [(fit, _formulas_without_years(fit)) for fit in (*supported, *others)]
    variants = fit_variants(wanted, [*converged, *supported], workers)
    kept = {fit: Standing.WITHIN_CUT_OFF for fit in variants[: len(supported)] if fit.converged}
    for fit, needs in zip(variants[len(supported) :], others.values(), strict=True):
        if fit not in kept and fit.converged and not _lacking(fit):
            kept[fit] = needs
    return kept or {variants[0]: Standing.WITHIN_CUT_OFF}


def _refitted(fits: Sequence[Fit], workers: Workers) -> list[YearRefit]:
    return parallel_map(YearRefit, fits, workers=local(workers), label="Allowing for years")


def _with_last_season(refits: list[YearRefit], workers: Workers) -> list[YearRefit]:
    """The refits of one form, best first, with a term for the last season if the best needs one.

    Animals that are missed in an earlier season are seen again later, so random years can tell
    effort from deaths there. In the last season only the product of survival and finding is known,
    and an odd one would be put down to whichever rate varies more, which is usually survival.
    """
    for name, design in refits[0].fit.model.designs.items():
        best, times = refits[0], design.setting.times(design.rate)
        # Several occasions in one season, as in a robust design, tell its effort by themselves.
        is_confounded = design.rate.of_finding and (times == times.max()).sum() == 1
        if not (is_confounded and name in best.designs):
            continue
        # The fit without random years is quick, and seldom gains less than the refit.
        (trial,) = _fits_with_last_season([best], name, 1)
        gain = (best.fit.neg2loglik - trial.neg2loglik) / trial.c_hat
        if not (
            trial.converged and gain > _UNEVEN_SEASON and _lacking(trial) <= _lacking(best.fit)
        ):
            continue
        first = YearRefit(trial)
        if best.deviance - first.deviance > _UNEVEN_SEASON:
            others = _fits_with_last_season(refits[1:], name, workers)
            if all(fit.converged for fit in others):
                refits = [first, *_refitted(others, workers)]
    return refits


def _fits_with_last_season(refits: Sequence[YearRefit], name: str, workers: Workers) -> list[Fit]:
    wanted = []
    for refit in refits:
        design = refit.fit.model.designs[name]
        text = with_term(design.formula.text, f"I(time == {last_season(design)})")
        wanted.append((refit.fit, {name: text}))
    return fit_variants(wanted, [], workers)


def last_season(design: Design) -> int | float:
    """The last time at which a rate of finding acts."""
    times = design.setting.times(design.rate)
    if design.rate.detection:
        times = np.setdiff1d(times, design.setting.unsampled_times)
    return plain_number(times.max())


def _formulas_without_years(fit: Fit) -> dict[str, str]:
    """A rate that is not projected keeps a free effect of time, since no future needs it."""
    return {
        name: design.formula.text_without_years()
        for name, design in fit.model.designs.items()
        if design.rate.projected or not design.formula.free_by_year
    }


def _variables(fit: Fit) -> set[str]:
    """What the vital rates depend on, apart from the stage and yearly covariates."""
    return {name for design in fit.model.projected for name in design.needs.names}


def _lacking(fit: Fit) -> int:
    """How many of the stages' vital rates have no estimate in any context."""
    count = 0
    for design in fit.model.projected:
        usable = Prediction(fit, design, design.contexts.frame).usable_states
        count += int((~usable.any(axis=0)).sum())
    return count


def year_notes(listed_fits: Sequence[Fit], best: YearRefit, any_typed: bool) -> list[Note]:
    """What to know of a forecast that adds random years to these fits."""
    years = best.model.setting.histories.occasions - 1
    intervals = counted(years, "interval")
    notes = [
        Note(
            "random_years_added",
            "The forecast allows for good and bad years{where}. The supported models are refitted "
            "with random year effects, in place of any effect of time, and are weighted afresh. "
            "The intervals carry the uncertainty of those effects, and that of a mean over "
            "{intervals}.",
            where=" in the fitted rates, and not in those that are typed" if any_typed else "",
            intervals=intervals,
        )
    ]
    if years < FEWEST_YEARS:
        notes.append(
            Caution(
                "few_years",
                "With only {intervals} between occasions, the study is too short to tell how much "
                "years differ. The intervals rest largely on the assumption that the SD of a logit "
                "between years is either 0 or near 0.4.",
                intervals=intervals,
            )
        )
    for formula in (design.formula for fit in listed_fits for design in fit.model.projected):
        if formula.lags and formula.free_by_year:
            notes.append(
                Note(
                    "covariate_confounded_with_time",
                    "{formula} cannot tell {covariates} from time, with which it is confounded. "
                    "The forecast estimates its effect beside random years.",
                    formula=formula.place,
                    covariates=listed(lag.column for lag in sorted(formula.lags)),
                )
            )
    return notes
