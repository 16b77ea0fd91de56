"""Tables of quantities that follow from the rates of some kinds of histories."""

import numpy as np
import pandas as pd
from scipy.special import logit

from estim.inference.estimates import logit_limits
from estim.recapture.estimates.cases import Cases
from estim.recapture.estimates.prediction import Prediction, Solution

# A product is identified if it lies this little along the directions that are not.
_IDENTIFIED = 1e-5


def brownie_f(fit: Solution) -> pd.DataFrame:
    """The recovery rate f = r(1 − S) of Brownie et al. (1985), from Seber's r and the survival S.

    Its errors are by the delta method. It can have an estimate where r and S have none, as in the
    last year. With uneven intervals it is for one unit of time.
    """
    designs = [fit.model.designs[name] for name in ("recovery", "survival")]
    cases = Cases(designs)
    labels, _, rows = cases.labels(cases.frame)
    value, known = np.ones(len(rows)), np.ones(len(rows), dtype=bool)
    # The gradients of log f, at the optimum and at a point away from every boundary.
    gradients = np.zeros((2, len(rows), fit.model.size))
    # The outcome after each state's survival is its death.
    for design, outcomes in zip(designs, (rows, rows + 1), strict=True):
        rate = Prediction(fit, design, cases.frame)
        value *= rate.value(rate.share)[outcomes]
        known &= rate.status[outcomes] != "no_data"
        at_optimum, inside = rate.log_gradient, rate.log_gradient_at(fit.estimability.interior)
        gradients[:, :, rate.part] = at_optimum[outcomes], inside[outcomes]
    loads = np.linalg.norm(gradients[1] @ fit.estimability.unidentified, axis=1)
    known &= loads <= _IDENTIFIED * np.linalg.norm(gradients[1], axis=1)
    value = np.where(known, value, np.nan)
    inside = np.where((value > 0) & (value < 1), value, np.nan)
    se = inside * np.linalg.norm(gradients[0] @ fit.covariance_root, axis=1)
    low, high = logit_limits(logit(inside), se / (inside * (1 - inside)))
    return labels.assign(rate="brownie_f", estimate=value, se=se, low=low, high=high)


# A kind of histories lists the names of those that it has.
DERIVED = {"brownie_f": brownie_f}
