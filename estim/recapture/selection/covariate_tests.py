"""The tests of the yearly covariates in a set of fits, with the further fits that they need."""

from collections.abc import Sequence

import pandas as pd

from estim.glmm.covariate_tests import judge, nested_formulas, table_of_tests
from estim.inference.parallel import Workers
from estim.messages import InputError
from estim.recapture.fit import Fit
from estim.recapture.selection.candidates import fit_variants


def covariate_tests(fits: Sequence[Fit], workers: Workers) -> pd.DataFrame:
    """A row for each rate and yearly covariate, from the first of the ranked fits that has it."""
    converged = [fit for fit in fits if fit.converged]
    subjects: dict[tuple[str, str], Fit] = {}
    for fit in converged:
        for name, design in fit.model.designs.items():
            for lag in sorted(design.formula.lags) if design.size else ():
                subjects.setdefault((name, lag.column), fit)
    rows, known = [], list(converged)
    for (rate, covariate), fit in subjects.items():
        formula = fit.model.designs[rate].formula
        row = {
            "rate": rate,
            "covariate": covariate,
            "formula": formula.text,
            "model": fits.index(fit) + 1,
        }
        try:
            chain = fit_variants(
                [(fit, {rate: text}) for text in nested_formulas(formula, covariate)],
                known,
                workers,
            )
        except InputError:  # a free effect of time can be too large to fit
            chain = []
        known += chain
        row["years"] = len(fit.model.setting.histories.times) - 1
        rows.append(row | judge(chain if all(each.converged for each in chain) else (), fit.c_hat))
    return table_of_tests(rows)
