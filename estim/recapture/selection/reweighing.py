"""The models that a forecast uses: the listed ones with random years, weighted afresh.

`reweigh` takes three steps. It chooses the candidates, refits each with random years in place of
`time`, and weighs the refits by the set's own criterion.
"""

from collections.abc import Sequence

import numpy as np

from estim.glmm.years import FEWEST_YEARS
from estim.inference.criteria import weights_within
from estim.inference.parallel import Workers, local, parallel_map
from estim.messages import counted, listed
from estim.notes import Caution, Note
from estim.recapture.estimates.prediction import Prediction
from estim.recapture.fit import Fit
from estim.recapture.selection.candidates import fit_variants
from estim.recapture.selection.year_refit import YearRefit

# Refits with their weights, which sum to 1, heaviest first.
WeightedRefits = Sequence[tuple[YearRefit, float]]


def reweigh(
    supported: Sequence[Fit],
    ranked: Sequence[Fit],
    criterion: str,
    cut_off: float,
    workers: Workers,
) -> WeightedRefits:
    """The refits within the cut-off. `ranked` are all the listed fits, and `supported` those that
    a forecast without random years would use."""
    fits = _candidates(supported, [fit for fit in ranked if fit.converged], workers)
    refits = parallel_map(YearRefit, fits, workers=local(workers), label="Allowing for years")
    weights = weights_within([refit.score(criterion) for refit in refits], cut_off)
    order = np.argsort(-weights, kind="stable")
    return [(refits[number], float(weights[number])) for number in order if weights[number]]


def refit_alone(fit: Fit) -> WeightedRefits:
    """What `reweigh` gives for a fit that is in no set."""
    _ = fit.estimability  # refuses a fit that did not converge
    (variant,) = fit_variants([(fit, _formulas_without_years(fit))], [fit], 1)
    return [(YearRefit(variant), 1.0)]


def _candidates(supported: Sequence[Fit], converged: Sequence[Fit], workers: Workers) -> list[Fit]:
    """The distinct fits, without `time`, to which random years are added.

    Models far down the table are tried too: a covariate that loses to `time` there may win once the
    rest of the variation is allowed for. Such a model must estimate every vital rate, and must not
    bring in groups or ages that the forecast lacks.
    """
    allowed = {"time", "trend"}.union(*map(_variables, supported))
    others = [fit for fit in converged if fit not in supported and _variables(fit) <= allowed]
    wanted = [(fit, _formulas_without_years(fit)) for fit in (*supported, *others)]
    variants = fit_variants(wanted, [*converged, *supported], workers)
    of_supported, of_others = variants[: len(supported)], variants[len(supported) :]
    kept = [fit for fit in of_supported if fit.converged]
    kept += [fit for fit in dict.fromkeys(of_others) if fit.converged and _has_every_rate(fit)]
    return list(dict.fromkeys(kept)) or variants[:1]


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


def _has_every_rate(fit: Fit) -> bool:
    """Whether each stage has an estimate of each vital rate, in some context."""
    return all(
        Prediction(fit, design, design.contexts.frame).usable_states.any(axis=0).all()
        for design in fit.model.projected
    )


def year_notes(listed_fits: Sequence[Fit], best: YearRefit) -> list[Note]:
    """What to know of a forecast that adds random years to these fits."""
    years = best.model.setting.histories.occasions - 1
    intervals = counted(years, "interval")
    notes = [
        Note(
            "random_years_added",
            "The forecast allows for good and bad years. Each listed model is refitted with random "
            "year effects, in place of any effect of time, and the models are weighted afresh. The "
            "intervals carry the uncertainty of those effects, and that of a mean over "
            "{intervals}.",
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
