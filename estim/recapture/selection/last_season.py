"""A last season in which few animals were found, or many.

Animals that are missed in an earlier season are seen again later, so random years can tell effort
from deaths there. In the last season only the product of survival and finding is known, and an odd
one would be put down to whichever rate varies more, which is usually survival.

With a term of its own for that season, the last interval says nothing of survival. The vital rates
are then those of a study that is one interval shorter, whether the cause was effort or deaths. Only
the number of animals at the end depends on the cause, and `share_if_deaths` says by how much.
"""

from collections.abc import Collection, Sequence

import numpy as np

from estim.glmm.formulas import with_term
from estim.inference.parallel import Workers
from estim.messages import plain_number
from estim.recapture.estimates.prediction import Prediction
from estim.recapture.fit import Fit
from estim.recapture.model.design import Design
from estim.recapture.selection.candidates import fit_variants
from estim.recapture.selection.year_refit import YearRefit, with_years

# The last season gets its own chance of finding an animal if that improves the AIC.
_UNEVEN_SEASON = 2.0
# A last season is thin if its resighting is below this share of the lowest in any other.
_THIN = 0.75


def with_last_season(
    refits: Sequence[YearRefit], challengers: Collection[Fit], workers: Workers
) -> dict[YearRefit, YearRefit]:
    """For each of the refits of one form of sampling, the same with a term for the last season if
    the first needs one. One of the `challengers` that cannot be fitted with it is left out."""
    best, current = refits[0], {refit: refit for refit in refits}
    for name in best.fit.model.designs:
        if (first := _with_term_if_needed(current[best], name)) is None:
            continue
        others = [refit for refit in current if refit is not best]
        fits = _fits_with_term([current[refit].fit for refit in others], name, workers)
        fitted = {refit: fit for refit, fit in zip(others, fits, strict=True) if fit.converged}
        if all(refit in fitted or refit.fit in challengers for refit in others):
            uneven = with_years(list(fitted.values()), workers)
            current = {best: first, **dict(zip(fitted, uneven, strict=True))}
    return current


def last_season(design: Design) -> int | float:
    """The last time at which a rate of finding acts."""
    times = design.setting.times(design.rate)
    if design.rate.detection:
        times = np.setdiff1d(times, design.setting.unsampled_times)
    return plain_number(times.max())


def share_if_deaths(fit: Fit) -> float:
    """The share of the animals estimated for the last season that are alive, if its effort was as
    usual: its chance of resighting, over the median of the other seasons. It is 1 unless the fit
    gives that season a chance of its own, and finds it thin."""
    design = fit.model.designs["resighting"]
    if not (_is_confounded(design) and "time" in design.formula.variables):
        return 1.0
    frame = design.contexts.frame
    found = Prediction(fit, design, frame)
    is_found = np.resize(design.outcomes.named, len(found.share))
    is_estimated = is_found & np.isin(found.status, ("estimated", "boundary"))
    times = frame["time"].to_numpy().repeat(len(design.outcomes.named))[is_estimated]
    chances, is_last = found.value(found.share)[is_estimated], times == last_season(design)
    if is_last.all() or not is_last.any():
        return 1.0
    last = chances[is_last].mean()
    earlier = [chances[times == time].mean() for time in np.unique(times[~is_last])]
    return float(last / np.median(earlier)) if last < _THIN * min(earlier) else 1.0


def _is_confounded(design: Design) -> bool:
    """Several occasions in one season, as in a robust design, tell its effort by themselves."""
    times = design.setting.times(design.rate)
    return design.rate.of_finding and (times == times.max()).sum() == 1


def _with_term_if_needed(refit: YearRefit, name: str) -> YearRefit | None:
    fit = refit.fit
    if not (name in refit.designs and _is_confounded(fit.model.designs[name])):
        return None
    # The fit without random years is quick, and seldom gains less than the refit.
    (trial,) = _fits_with_term([fit], name, 1)
    gain = (fit.neg2loglik - trial.neg2loglik) / trial.c_hat
    if not (trial.converged and gain > _UNEVEN_SEASON):
        return None
    if rates_without_estimate(trial) > rates_without_estimate(fit):
        return None
    uneven = YearRefit(trial)
    return uneven if refit.deviance - uneven.deviance > _UNEVEN_SEASON else None


def _fits_with_term(fits: Sequence[Fit], name: str, workers: Workers) -> list[Fit]:
    wanted = []
    for fit in fits:
        design = fit.model.designs[name]
        text = with_term(design.formula.text, f"I(time == {last_season(design)})")
        wanted.append((fit, {name: text}))
    return fit_variants(wanted, [], workers)


def rates_without_estimate(fit: Fit) -> int:
    """How many of the stages' vital rates have no estimate in any context."""
    count = 0
    for design in fit.model.projected:
        usable = Prediction(fit, design, design.contexts.frame).usable_states
        count += int((~usable.any(axis=0)).sum())
    return count
