"""The public fitting calls. Each takes checked data, or anything that its reader takes.

Fitters open no files, so the joining happens here. Each imports its fitter when it is called:
a study of troop sizes should not wait for the likelihood compiler or for statsmodels.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from estim.inference.estimates import DEFAULT_SEED
from estim.lifecycle import LifeCycle
from estim.messages import announce
from estim.rainfall.series import Rainfall
from estim.readers.grid import Source
from estim.readers.histories import read_histories
from estim.readers.rainfall import read_rainfall
from estim.readers.troops import TroopSource, read_troops
from estim.recapture.histories import Histories
from estim.troops.sizes import TroopSizes

if TYPE_CHECKING:
    from estim.rainfall.arma import ArmaSet
    from estim.recapture.model_set import ModelSet
    from estim.troops.fits import TroopFits

Formulas = str | Sequence[str] | None
RainSource = Rainfall | Source | pd.Series


def fit_models(
    histories: Histories | Source,
    *,
    life_cycle: LifeCycle | None = None,
    rainfall: RainSource | None = None,
    survival: Formulas = None,
    transition: Formulas = None,
    resighting: Formulas = None,
    fixed: Iterable[Mapping[str, Any]] = (),
    criterion: str = "AIC",
    seed: int = DEFAULT_SEED,
) -> "ModelSet":
    """Fit every combination of the formulas by maximum likelihood, and rank them.

    The likelihood is that of Arnason and Schwarz, conditional on first capture; with one state it
    is the Cormack–Jolly–Seber model. Survival and transition from t to t + 1 are labelled t and
    see the covariates of t, as does resighting at t.

    Parameters
    ----------
    life_cycle
        Its moves are the only transitions allowed. By default every move is.
    rainfall
        Needed by formulas that use `rain` or `lag(rain)`.
    survival, transition, resighting
        A formula or a list of them. The defaults are "~ state", "~ move" and "~ state".
    fixed
        Rows of `rate` and `value`, narrowed by `state`, `to`, `time` and `group`.
    criterion
        "AIC" or "AICc".
    seed
        Seeds the random starts of the optimiser.
    """
    from estim.recapture.model_set import fit_model_set
    from estim.recapture.setting import Setting

    if not isinstance(histories, Histories):
        histories = read_histories(histories)
    setting = Setting(histories, life_cycle, None if rainfall is None else _rain(rainfall), fixed)
    formulas = {"survival": survival, "transition": transition, "resighting": resighting}
    models = fit_model_set(setting, formulas, criterion, seed)
    announce(models.notes)
    return models


def fit_arma(rainfall: RainSource, *, orders: Iterable[Sequence[int]] | None = None) -> "ArmaSet":
    """Fit ARMA models to the log of annual rain by exact maximum likelihood, ranked by AIC.

    `orders` lists (p, 0, q); by default every p and q up to 2. Missing years stay as gaps.
    """
    from estim.rainfall.arma import fit_orders

    models = fit_orders(_rain(rainfall), orders)
    announce(models.notes)
    return models


def fit_troops(troops: TroopSizes | TroopSource) -> "TroopFits":
    """Fit truncated Poisson and negative binomial distributions to troop sizes (Cohen 1969).

    Both are fitted by maximum likelihood, truncated at the `minimum` given to `read_troops`.
    Brass's estimator is added for a minimum of 1, and Subrahmaniam's for a minimum of 2.
    Every estimate has a jackknife standard error.
    """
    from estim.troops.fits import TroopFits

    fits = TroopFits(troops if isinstance(troops, TroopSizes) else read_troops(troops))
    announce(fits.notes)
    return fits


def _rain(rainfall: RainSource) -> Rainfall:
    return rainfall if isinstance(rainfall, Rainfall) else read_rainfall(rainfall)
