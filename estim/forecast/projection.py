"""The public call that turns vital rates, from any source, into population growth."""

from numbers import Integral
from typing import TYPE_CHECKING

from estim.forecast.growth import Growth
from estim.inference.estimates import DEFAULT_SEED
from estim.messages import InputError, announce
from estim.vital_rates import VitalRates

if TYPE_CHECKING:
    from estim.recapture.fit import Fit
    from estim.recapture.model_set import ModelSet

DEFAULT_DRAWS = 10_000
FEWEST_DRAWS, MOST_DRAWS = 100, 1_000_000
_NO_BIRTHS = (
    "The life cycle has no births, so the population cannot be projected. Add, for example, "
    'births = [{ by = "adult", into = "young", daughters = 0.4 }].'
)


def project(
    rates: "ModelSet | Fit | VitalRates",
    *,
    group: str | None = None,
    draws: int = DEFAULT_DRAWS,
    seed: int = DEFAULT_SEED,
) -> Growth:
    """The long-run growth of a population under constant rates, and what it is sensitive to.

    Parameters
    ----------
    rates
        A set of models, whose probabilities are averaged by weight over those within its cut-off;
        one fitted model; typed `VitalRates`; or a matrix from `read_matrix`. Rain and other yearly
        covariates are held at their means over the study years, and year-by-year rates are taken
        at their mean.
    group
        Which group to project, if the fitted rates differ by group.
    draws, seed
        Fitted rates give 95% intervals from this many draws of the model and its coefficients.
    """
    if not isinstance(draws, Integral) or not FEWEST_DRAWS <= draws <= MOST_DRAWS:
        raise InputError(
            f"draws is {draws!r}. Give a whole number from {FEWEST_DRAWS} to {MOST_DRAWS:,}."
        )
    if isinstance(rates, VitalRates):
        if group is not None:
            raise InputError("group applies to fitted rates only. Remove it.")
        if not rates.stack.life_cycle.births:
            raise InputError(_NO_BIRTHS)
        growth = Growth(rates.stack, None, rates.origin, "time step", rates.notes)
    else:
        growth = _project_fitted(rates, group, draws, seed)
    announce(note for note in growth.notes if note not in rates.notes)
    return growth


def _project_fitted(rates: "ModelSet | Fit", group: str | None, draws: int, seed: int) -> Growth:
    # Imported here so that typed rates and matrices do not load the likelihood.
    from estim.forecast.fitted import fitted_rates
    from estim.recapture.fit import Fit
    from estim.recapture.model_set import ModelSet

    if not isinstance(rates, ModelSet | Fit):
        raise InputError(
            f"Cannot project a {type(rates).__name__}. Give the result of fit_models or "
            "read_matrix, or VitalRates."
        )
    models, cut_off = (
        (rates.supported(), rates.cut_off) if isinstance(rates, ModelSet) else ([(rates, 1.0)], 0.0)
    )
    setting = models[0][0].solution.model.setting
    if not setting.cycle.births:
        raise InputError(_NO_BIRTHS)
    point, sample, origin, notes = fitted_rates(models, cut_off, group, draws, seed)
    notes.append(
        "Resighting data cannot tell death from permanent emigration, so survival is apparent "
        "survival; immigration is not counted, and births are taken as known exactly."
    )
    return Growth(point, sample, origin, setting.histories.time_unit, tuple(notes))
