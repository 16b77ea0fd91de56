"""One fitted model of births."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import chdtrc, expit, logit

from estim.arrays import Floats, Ints
from estim.births.design import BirthDesign
from estim.births.distributions import Distribution
from estim.births.likelihood import BirthLikelihood
from estim.display import Shown
from estim.inference.criteria import aic
from estim.inference.estimates import Z95
from estim.notes import Caution

# A predictor with a larger standard error than this has run off to infinity.
BOUNDARY_SE = 20.0
_SD_COLUMNS = ["rate", "series", "estimate", "se", "low", "high"]


class BirthFit(Shown):
    """One model of `estim.fit_births`.

    Attributes
    ----------
    neg2loglik, parameters, aic
        The likelihood has its constants. Each SD of random years counts as one parameter.
    dispersion
        That of a negative binomial, whose variance is μ + dispersion × μ².
    """

    def __init__(self, design: BirthDesign, distribution: Distribution) -> None:
        self.design, self.formula = design, design.formula.text
        data = BirthLikelihood.of(design, distribution)
        fitted, estimates, self._covariance = distribution.fitted(
            data.matrix, data.young, data.mothers
        )
        self.likelihood = BirthLikelihood.of(design, fitted)
        if design.formula.random:
            self.likelihood, self.mode = self.likelihood.with_random_years(data.start(estimates))
            self._covariance = self.mode.covariance[: data.size, : data.size]
        else:
            self.mode = self.likelihood.mode(data.no_sds, data.start(estimates))
        self.distribution = distribution.name
        self.dispersion = self.likelihood.distribution.dispersion
        self.neg2loglik = self.mode.deviance
        sds = len(design.series) if design.formula.random else 0
        self.parameters = data.size + distribution.has_dispersion + sds
        self.aic = aic(self.neg2loglik, self.parameters)

    @property
    def name(self) -> str:
        return f"{self.distribution.replace('_', ' ')} {self.formula}"

    @property
    def coefficients(self) -> pd.DataFrame:
        """On the log scale, or for a binomial the logit scale."""
        to_user = self.design.to_user
        estimate = to_user @ self.mode.point[: self.likelihood.size]
        se = np.sqrt((to_user @ self._covariance @ to_user.T).diagonal().clip(min=0))
        limits = {"low": estimate - Z95 * se, "high": estimate + Z95 * se}
        return pd.DataFrame({"term": self.design.columns, "estimate": estimate, "se": se} | limits)

    @cached_property
    def year_effects(self) -> pd.DataFrame:
        """The SD of any random years on the scale of the link, with its profile limits."""
        if not self.design.formula.random:
            return pd.DataFrame(columns=pd.Index(_SD_COLUMNS))
        return pd.DataFrame(
            {"rate": "births", "series": name}
            | self.likelihood.sd_with_limits(self.mode, number).fields()
            for number, name in enumerate(self.design.series)
        )

    @property
    def varies_by(self) -> list[str]:
        """The columns that label the `rates`."""
        varies = {"state": self.design.varies_by_state, "time": self.design.varies_by_year}
        return [label for label in varies if varies[label]]

    @cached_property
    def rates(self) -> pd.DataFrame:
        """The young of both sexes for each mother, by stage and year where the model tells them
        apart. Each is the mean over the rows that it covers. Random years are shrunk."""
        return self.rates_by(self.varies_by)

    def cells(self, labels: Sequence[str]) -> tuple[pd.DataFrame, list[Ints]]:
        """Each combination of some labels that the data have, and its rows."""
        cells = self.design.frame.assign(rate="births").groupby(["rate", *labels], observed=True)
        keys = [key if labels else (key,) for key in cells.indices]
        return pd.DataFrame(keys, columns=["rate", *labels]), [
            *map(np.asarray, cells.indices.values())
        ]

    def rates_by(self, labels: Sequence[str]) -> pd.DataFrame:
        likelihood, mode = self.likelihood, self.mode
        table, cells = self.cells(labels)
        predictor, mean = likelihood.predictor(mode.sds, mode.point), likelihood.distribution.mean
        means, slopes = mean(predictor), (mean(predictor + 1e-5) - mean(predictor - 1e-5)) / 2e-5
        covariance, sds, numbers = mode.covariance, mode.sds[likelihood.series_of_effect], []
        for rows in cells:
            shares = likelihood.mothers[rows] / likelihood.mothers[rows].sum()
            weights = shares * slopes[rows]
            by_year = np.bincount(likelihood.effect[rows], weights, len(sds))
            gradient = np.append(weights @ likelihood.matrix[rows], sds * by_year)
            se = max(float(gradient @ covariance @ gradient), 0) ** 0.5
            on_boundary = not se < BOUNDARY_SE * weights.sum()
            numbers.append((shares @ means[rows], np.nan if on_boundary else se))
        estimate, se = np.array(numbers).T
        return table.assign(**with_limits(estimate, se, likelihood.distribution.is_binomial))

    @cached_property
    def fit_test(self) -> dict[str, float]:
        """Pearson's χ², its df and p, and their ratio ĉ. They are NaN where the test says nothing:
        for rows of yes and no, and with random years."""
        likelihood, distribution = self.likelihood, self.likelihood.distribution
        df = len(likelihood.young) - self.parameters
        yes_or_no = distribution.is_binomial and (likelihood.mothers == 1).all()
        if yes_or_no or self.design.formula.random or df < 1:
            return dict.fromkeys(("chi2", "df", "p", "c_hat"), np.nan)
        predictor = likelihood.predictor(likelihood.no_sds, self.mode.point)
        errors = likelihood.young - likelihood.mothers * distribution.mean(predictor)
        variances = distribution.variance(likelihood.mothers, predictor).clip(min=1e-9)
        chi2 = float((errors**2 / variances).sum())
        return {"chi2": chi2, "df": df, "p": float(chdtrc(df, chi2)), "c_hat": chi2 / df}

    def summary(self) -> pd.DataFrame:
        return self.rates

    def headline(self) -> str:
        return f"Young for each mother, by the model ({self.name})"

    @cached_property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        notes: list[str] = []
        test = self.fit_test
        if test["p"] < 0.01 and test["c_hat"] > 1.2:
            notes.append(
                Caution(
                    f"The counts of young vary {test['c_hat']:.2g} times as much as the model "
                    f'({self.name}) allows, so its errors are too small. Add "(1 | time)", or try '
                    "a negative binomial."
                )
            )
        if self.rates["se"].isna().any():
            notes.append(
                Caution(
                    f"In the model ({self.name}) some rate is at its least or greatest possible "
                    "value, and has no interval. Pool that stage or year with another."
                )
            )
        return tuple(notes)


def with_limits(estimate: Floats, se: Floats, is_probability: bool) -> dict[str, Floats]:
    """Wald limits on the logit scale for a probability, and otherwise on the log scale."""
    inside = estimate.clip(1e-300, 1 - 1e-16 if is_probability else None)
    if is_probability:
        margin = Z95 * se / (inside * (1 - inside))
        low, high = expit(logit(inside) - margin), expit(logit(inside) + margin)
    else:
        factor = np.exp(np.minimum(Z95 * se / inside, 200))
        low, high = inside / factor, inside * factor
    return {"estimate": estimate, "se": se, "low": low, "high": high}
