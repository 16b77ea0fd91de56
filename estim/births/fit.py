"""One fitted model of births."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import scipy
from scipy.special import chdtrc, expit, logit

from estim.arrays import Floats, Ints
from estim.births.design import BirthDesign
from estim.births.likelihood import BirthLikelihood, Distribution
from estim.display import Plotted, Shown
from estim.glmm.laplace import JointNormal, Mode
from estim.glmm.maximum import profile_in_turn, search_in_turn, with_best_coefficients
from estim.inference.coefficients import Coefficients, HasCoefficients
from estim.inference.criteria import aic
from estim.inference.estimates import Z95
from estim.messages import one_of
from estim.notes import Caution

# A predictor with a larger standard error than this has run off to infinity.
BOUNDARY_SE = 20.0
_SD_COLUMNS = ["rate", "series", "estimate", "se", "low", "high"]


class BirthFit(HasCoefficients, Shown, Plotted):
    """One model of `estim.fit_births`.

    Attributes
    ----------
    neg2loglik, parameters, aic
        The likelihood has its constants. Each SD of random years counts as one parameter.
    dispersion
        That of a negative binomial, whose variance is μ + dispersion × μ².
    """

    drawn_by = "series.birth_rates"

    def __init__(self, design: BirthDesign, distribution: Distribution) -> None:
        self.birth_design, self.formula = design, design.formula.text
        self.births = design.covariates.births
        likelihood = BirthLikelihood.of(design, distribution)
        dispersion, estimates, self._covariance = distribution.fitted(
            likelihood.matrix, likelihood.young, likelihood.mothers
        )
        likelihood = likelihood.with_dispersion(dispersion)
        start = likelihood.process.point(estimates)
        self.parameters = likelihood.size
        if distribution.has_dispersion:
            self.parameters += 1
        if design.formula.random:
            self.likelihood, self.mode = _with_best_variances(likelihood, start)
            self._covariance = self.normal.covariance[: likelihood.size, : likelihood.size]
            self.parameters += len(design.series)
        else:
            self.likelihood = likelihood
            self.mode = likelihood.laplace.joint_mode(start, np.zeros(1))
        self.distribution = distribution.name
        self.dispersion = self.likelihood.distribution.dispersion
        self.neg2loglik = self.mode.deviance
        self.aic = aic(self.neg2loglik, self.parameters)

    @property
    def name(self) -> str:
        return f"{self.distribution.replace('_', ' ')} {self.formula}"

    @cached_property
    def normal(self) -> JointNormal:
        """The distribution of the coefficients and any year effects, given the SDs."""
        return self.likelihood.laplace.normal(self.mode)

    @property
    def coefficients(self) -> pd.DataFrame:
        """On the log scale, or for a binomial the logit scale."""
        return self.weighted_coefficients()[0][0].table()

    def weighted_coefficients(self) -> list[tuple[Coefficients, float]]:
        basis = self.birth_design.basis
        scale = "logit" if self.likelihood.distribution.is_binomial else "log"
        estimate = basis.to_user @ self.mode.point[: self.likelihood.size]
        covariance = basis.to_user @ self._covariance @ basis.to_user.T
        known = np.ones(len(estimate), dtype=bool)
        return [(Coefficients(self.name, scale, basis.described(), estimate, covariance, known), 1)]

    def design(self, rate: str = "births") -> pd.DataFrame:
        """The design matrix, with a column for each of the `coefficients` and a row for each row of
        the data, labelled by any `state` and by `time`. Random years are left out.

        Examples
        --------
        >>> import estim
        >>> nests = estim.datasets.load("warbler").folder / "simulated_nests.csv"
        >>> estim.fit_births(nests, formulas="~ trend").best.design().head(2)
        term  Intercept  trend
        time
        2012        1.0    0.0
        2013        1.0    1.0
        """
        one_of(rate, "rate", ["births"])
        design = self.birth_design
        matrix = pd.DataFrame(
            design.own_columns(), columns=pd.Index(design.basis.columns, name="term")
        )
        labels = {"state": self.births.states, "time": self.births.years}
        return matrix.set_index(
            [pd.Index(values, name=name) for name, values in labels.items() if values is not None]
        )

    @cached_property
    def year_effects(self) -> pd.DataFrame:
        """The SD of any random years on the scale of the link, with its profile limits."""
        rows = []
        if self.birth_design.formula.random:
            for number, name in enumerate(self.birth_design.series):
                sd = profile_in_turn(self.likelihood.laplace, self.mode, number)
                rows.append({"rate": "births", "series": name} | sd.fields())
        return pd.DataFrame(rows, columns=pd.Index(_SD_COLUMNS))

    @property
    def varies_by(self) -> list[str]:
        """The columns that label the `rates`."""
        varies = {
            "state": self.birth_design.varies_by_state,
            "time": self.birth_design.varies_by_year,
        }
        return [label for label in varies if varies[label]]

    @cached_property
    def rates(self) -> pd.DataFrame:
        """The young of both sexes for each mother, by stage and year where the model tells them
        apart. Each is the mean over the rows that it covers. Random years are shrunk."""
        return self.rates_by(self.varies_by)

    def cells(self, labels: Sequence[str]) -> tuple[pd.DataFrame, list[Ints]]:
        """Each combination of some labels that the data have, and its rows."""
        cells = self.birth_design.frame.assign(rate="births").groupby(
            ["rate", *labels], observed=True
        )
        keys = [key if labels else (key,) for key in cells.indices]
        rows = [np.asarray(each) for each in cells.indices.values()]
        return pd.DataFrame(keys, columns=["rate", *labels]), rows

    def rates_by(self, labels: Sequence[str]) -> pd.DataFrame:
        """The mean young for each mother in each of the `cells`, with errors by the delta
        method."""
        likelihood, covariance = self.likelihood, self.normal.covariance
        table, cells = self.cells(labels)
        predictor = likelihood.predictor(self.mode.point)
        means = likelihood.distribution.mean(predictor)
        slopes = likelihood.distribution.slope_of_mean(predictor)
        numbers = []
        for rows in cells:
            shares = likelihood.mothers[rows] / likelihood.mothers[rows].sum()
            weights = shares * slopes[rows]
            by_effect = np.bincount(
                likelihood.effect[rows], weights, len(covariance) - likelihood.size
            )
            gradient = np.append(weights @ likelihood.matrix[rows], by_effect)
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
        if yes_or_no or self.birth_design.formula.random or df < 1:
            return dict.fromkeys(("chi2", "df", "p", "c_hat"), np.nan)
        predictor = likelihood.predictor(self.mode.point)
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
                    "births_overdispersed",
                    "The counts of young vary {c_hat:.2g} times as much as the model ({model}) "
                    'allows, so its errors are too small. Add "(1 | time)", or try a negative '
                    "binomial.",
                    c_hat=test["c_hat"],
                    model=self.name,
                )
            )
        if self.rates["se"].isna().any():
            notes.append(
                Caution(
                    "births_at_boundary",
                    "In the model ({model}) some rate is at its least or greatest possible value, "
                    "and has no interval. Pool that stage or year with another.",
                    model=self.name,
                )
            )
        return tuple(notes)


def _with_best_variances(
    likelihood: BirthLikelihood, start: Floats
) -> tuple[BirthLikelihood, Mode]:
    """The maximum of the marginal likelihood over the SDs, any dispersion and the coefficients."""
    mode = search_in_turn(likelihood.laplace, start)
    if likelihood.distribution.has_dispersion:

        def deviance(log_dispersion: float) -> float:
            trial = likelihood.with_dispersion(np.exp(log_dispersion))
            return search_in_turn(trial.laplace, mode.point).deviance

        best = scipy.optimize.minimize_scalar(
            deviance, bounds=(-14, 5), method="bounded", options={"xatol": 0.02}
        )
        likelihood = likelihood.with_dispersion(np.exp(best.x))
        mode = search_in_turn(likelihood.laplace, mode.point)
    return likelihood, with_best_coefficients(likelihood.laplace, mode)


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
