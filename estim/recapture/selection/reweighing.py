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

from estim.glmm.formulas import Formula
from estim.glmm.standing import (
    Rival,
    Terms,
    has_rain,
    may_challenge,
    terms_for_forecast,
    without_losers,
)
from estim.glmm.years import FEWEST_YEARS
from estim.inference.criteria import weights_within
from estim.inference.parallel import Workers
from estim.messages import counted, listed
from estim.notes import Caution, Note
from estim.recapture.fit import Fit
from estim.recapture.selection.candidates import fit_variants
from estim.recapture.selection.last_season import rates_without_estimate, with_last_season
from estim.recapture.selection.year_refit import YearRefit, with_years

WeightedFits = Sequence[tuple[Fit, float]]
# Refits with their weights, which sum to 1, heaviest first.
WeightedRefits = Sequence[tuple[YearRefit, float]]


class Reweighed(NamedTuple):
    """The `refits` that a forecast uses. Where the fit of one has a term for the last season,
    `with_even_effort` holds the refit without that term."""

    refits: WeightedRefits
    with_even_effort: Mapping[Fit, YearRefit]


def reweigh(
    supported: WeightedFits,
    ranked: Sequence[Fit],
    criterion: str,
    cut_off: float,
    simulates_rain: bool,
    workers: Workers,
) -> Reweighed:
    """The refits within the cut-off. `ranked` are all the listed fits, and `supported` those that
    a forecast without random years would use, with their weights."""
    kept, challengers = _candidates([fit for fit, _ in supported], ranked, workers)
    form_weights: dict[tuple[Terms, ...], float] = {}
    for fit, weight in supported:
        form_weights[_form(fit)] = form_weights.get(_form(fit), 0) + weight
    every = with_years([*kept, *challengers], workers)
    keep_rain = simulates_rain and not any(has_rain(_formulas(fit)) for fit in kept)
    refits: list[YearRefit] = []
    scores, with_even_effort = [], {}
    for form, weight in form_weights.items():
        rivals = [refit for refit in every if _form(refit.fit) == form]
        if not rivals:
            continue
        # A challenger has no say on the last season, since it could win by that season alone.
        rivals.sort(key=lambda refit: (refit.fit in challengers, refit.score(criterion)))
        uneven = with_last_season(rivals, challengers, workers)
        scored = []
        for rival, refit in uneven.items():
            is_challenger = rival.fit in challengers
            scored.append(Rival(refit.score(criterion), is_challenger, _formulas(refit.fit)))
        own = without_losers(scored, len(rivals[0].years), keep_rain)
        # On this scale, the Akaike weights of a form's refits sum to the form's weight.
        scores += list(own + 2 * logsumexp(-own / 2) - 2 * np.log(weight))
        refits += uneven.values()
        for rival, refit in uneven.items():
            if refit is not rival:
                with_even_effort[refit.fit] = rival
    weights = weights_within(scores, cut_off)
    order = np.argsort(-weights, kind="stable")
    weighted = [(refits[number], float(weights[number])) for number in order if weights[number]]
    return Reweighed(weighted, with_even_effort)


def refit_alone(fit: Fit) -> Reweighed:
    """What `reweigh` gives for a fit that is in no set."""
    _ = fit.estimability  # refuses a fit that did not converge
    return reweigh([(fit, 1.0)], [fit], "AIC", 1.0, False, 1)


def model_for_forecast(fit: Fit) -> tuple[Terms, ...]:
    """What the fits that become one refit have in common."""
    return *map(terms_for_forecast, _formulas(fit)), *_form(fit)


def _form(fit: Fit) -> tuple[Terms, ...]:
    """The form of sampling. A random term is no part of it, since the refits have their own."""
    designs = fit.model.designs.values()
    return tuple(design.formula.key for design in designs if not design.rate.projected)


def _candidates(
    supported: Sequence[Fit], ranked: Sequence[Fit], workers: Workers
) -> tuple[list[Fit], list[Fit]]:
    """The distinct fits, without `time`, to which random years are added: those that the table
    supports, and the challengers.

    A challenger must have a supported form of sampling, must estimate every vital rate, and must
    not bring in groups or ages that the forecast lacks.
    """
    converged = [fit for fit in ranked if fit.converged]
    allowed = {"time", "trend"}.union(*map(_variables, supported))
    forms, others = set(map(_form, supported)), []
    for fit in converged:
        is_like_supported = _form(fit) in forms and _variables(fit) <= allowed
        if fit not in supported and is_like_supported and _may_challenge(fit, supported):
            others.append(fit)
    wanted = [(fit, _formulas_without_years(fit)) for fit in (*supported, *others)]
    variants = fit_variants(wanted, [*converged, *supported], workers)
    kept = [fit for fit in dict.fromkeys(variants[: len(supported)]) if fit.converged]
    challengers = []
    for fit in dict.fromkeys(variants[len(supported) :]):
        if fit not in kept and fit.converged and not rates_without_estimate(fit):
            challengers.append(fit)
    return (kept, challengers) if kept or challengers else (variants[:1], [])


def _may_challenge(fit: Fit, supported: Sequence[Fit]) -> bool:
    for design in fit.model.projected:
        formulas = [each.model.designs[design.rate.name].formula for each in supported]
        if not may_challenge(design.formula, formulas):
            return False
    return bool(fit.model.projected)


def _formulas(fit: Fit) -> list[Formula]:
    """Those of the vital rates."""
    return [design.formula for design in fit.model.projected]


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
