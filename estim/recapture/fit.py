"""One multistate model, fitted by maximum likelihood."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from estim.display import Shown
from estim.inference import criteria
from estim.inference.estimates import Z95
from estim.messages import Caution, InputError, counted, listed
from estim.recapture.estimability import assess
from estim.recapture.model import Model
from estim.recapture.optimise import carry_over, find_optimum
from estim.recapture.prediction import Solution
from estim.recapture.rate_table import RateTable, covariate_means

_QUICK_PROFILES = 12


class Fit(Shown):
    """A fitted model: one member of the set that `estim.fit_models` returns.

    Attributes
    ----------
    survival, transition, resighting
        The formulas as typed. `transition` is None when no state has a choice of moves.
    neg2loglik
        −2 log-likelihood, conditional on first capture and without the multinomial constant.
    parameters
        The number of parameters that the model and the releases can identify.
    converged
        False if the search did not end at an optimum. Such a fit gets no weight.
    """

    def __init__(
        self,
        model: Model,
        transition: str | None,
        rng: np.random.Generator,
        neighbours: Sequence["Fit"] = (),
    ) -> None:
        self.survival, _, self.resighting = (design.formula.text for design in model.designs)
        self.transition = transition
        solutions = (fit.solution for fit in neighbours if fit.converged)
        starts = [carry_over(s.optimum.coefficients, s.model, model) for s in solutions]
        optimum = find_optimum(model, rng, starts)
        self.converged: bool = optimum.converged
        self.starts, self.starts_agreeing = optimum.starts, optimum.starts_agreeing
        self.neg2loglik = optimum.deviance + 0.0  # never −0.0
        self._solution = None
        self.parameters = model.size
        if self.converged:
            self._solution = Solution(model, optimum, assess(model, optimum))
            self.parameters = self._solution.estimability.parameters
        deviance = self.neg2loglik if self.converged else math.nan
        self.aic = criteria.aic(deviance, self.parameters)
        self.aicc = criteria.aicc(deviance, self.parameters, model.setting.histories.releases)

    @property
    def name(self) -> str:
        formulas = {
            "survival": self.survival,
            "transition": self.transition,
            "resighting": self.resighting,
        }
        return "; ".join(f"{rate} {text}" for rate, text in formulas.items() if text is not None)

    @property
    def solution(self) -> Solution:
        if self._solution is None:
            raise InputError(f"The model ({self.name}) did not converge. Try a simpler one.")
        return self._solution

    @property
    def rates(self) -> pd.DataFrame:
        """Every rate with its estimate, standard error, 95% limits and status.

        `time` and `group` are filled where the formula varies with them. A rate that is
        `confounded` or has `no_data` gets no number, and `reason` says why.
        """
        return self._table.frame(profile=True)

    def quick_rates(self) -> pd.DataFrame:
        """`rates`, without profile intervals if there are so many that they would be slow."""
        return self._table.frame(profile=self._table.profiles_due <= _QUICK_PROFILES)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The coefficients of each formula on the logit scale, in the units of the data.

        One that the data cannot pin down, or that has run off to a boundary, is NaN.
        """
        solution, tables = self.solution, []
        estimability = solution.estimability
        for design, part in zip(solution.model.designs, solution.model.parts, strict=True):
            to_user = design.to_user
            loose = to_user @ np.hstack([estimability.flat, estimability.unidentified])[part]
            size = np.linalg.norm(to_user, axis=1)
            known = design.column_is_known & (np.linalg.norm(loose, axis=1) < 5e-3 * size)
            estimate = np.where(known, to_user @ solution.optimum.coefficients[part], np.nan)
            se = np.where(known, np.linalg.norm(to_user @ estimability.root[part], axis=1), np.nan)
            columns = {"term": design.columns, "estimate": estimate, "se": se}
            limits = {"low": estimate - Z95 * se, "high": estimate + Z95 * se}
            if design.columns:
                tables.append(pd.DataFrame({"rate": design.rate} | columns | limits))
        names = ["rate", "term", "estimate", "se", "low", "high"]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=names)

    @cached_property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        if not self.converged:
            return (Caution(f"The model ({self.name}) did not converge, and has no weight."),)
        notes: list[str] = []
        for status, kind, text in (
            ("boundary", Caution, "Estimated at 0 or 1, with a profile-likelihood interval"),
            ("confounded", Caution, "Confounded with other rates, so given no estimate"),
            ("no_data", str, "Informed by no data, so not counted as parameters"),
        ):
            if names := self._table.with_status(status):
                notes.append(kind(f"{text}: {listed(names, 4)}."))
        means = {
            name: mean
            for design in self.solution.model.designs
            for name, mean in covariate_means(design).items()
        }
        if means:
            values = listed(f"{name} = {mean:.6g}" for name, mean in means.items())
            notes.append(f"Rates are shown at the mean of each individual covariate: {values}.")
        if self.starts_agreeing == 1 < self.starts:
            notes.append(
                Caution(
                    f"Only 1 of {self.starts} starts reached this optimum, so a better one may "
                    "exist. Fit again with another seed and compare."
                )
            )
        return tuple(notes)

    def summary(self) -> pd.DataFrame:
        """`rates`, without the reasons and the columns that this model leaves empty."""
        if not self.converged:
            return pd.DataFrame()
        return (
            self.rates.drop(columns=["interval", "reason"])
            .dropna(axis=1, how="all")
            .fillna(dict.fromkeys(("to", "time", "group", "age", "cohort"), ""))
        )

    @cached_property
    def _table(self) -> RateTable:
        return RateTable(self.solution)

    def headline(self) -> str:
        return f"{self.name}: {counted(self.parameters, 'parameter')}, AIC {self.aic:.2f}"
