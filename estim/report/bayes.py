"""What a run reports about its posteriors, beside the results of the likelihood."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from estim.display import TableResult
from estim.inference.estimates import Quantity
from estim.notes import Caution
from estim.recapture.estimates.cases import LABELS
from estim.report.projection import Projection, attributes

if TYPE_CHECKING:
    from estim.bayes.base import BasePosterior
    from estim.bayes.births import BirthPosterior
    from estim.bayes.comparison import PosteriorSet
    from estim.bayes.posterior import Posterior
    from estim.bayes.small import RainPosterior, TroopPosterior

_COMPARED = {
    "persistence": ("threshold", "equilibrium", "critical_hunting"),
    "hunting": ("maximum_yield",),
    "quota": ("sustainable_harvest", "safe_quota"),
    "risk": ("decline", "quasi_extinction"),
}


@dataclass(repr=False)
class Bayes:
    """`posteriors` are in the order of the likelihood's ranking, and `check` is of the first."""

    posteriors: list["Posterior"] = field(default_factory=list)
    stacked: "PosteriorSet | None" = None
    check: TableResult | None = None
    births: "BirthPosterior | None" = None
    rainfall: "RainPosterior | None" = None
    troops: "TroopPosterior | None" = None
    projections: dict[str | None, Projection] = field(default_factory=dict)

    @property
    def sampled(self) -> list["BasePosterior"]:
        every = (*self.posteriors, self.births, self.rainfall, self.troops)
        return [chains for chains in every if chains]

    @property
    def max_r_hat(self) -> float | None:
        return max((chains.max_r_hat for chains in self.sampled), default=None)

    @property
    def divergences(self) -> int:
        return sum(chains.divergences for chains in self.sampled)

    @property
    def notes(self) -> list[str]:
        parts = (*self.sampled, self.stacked, self.check)
        notes = [note for part in parts if part for note in part.notes]
        if not self.sampled:
            notes.append(Caution("No fit has a coefficient to sample, so there is no posterior."))
        return list(dict.fromkeys(notes))

    def headlines(self) -> Iterator[tuple[str, str]]:
        for chains in self.sampled:
            if chains.converged:
                yield "Posterior", chains.headline()
        for group, projection in self.projections.items():
            label = f"Posterior growth, {group}" if group else "Posterior growth"
            yield label, projection.growth_line

    def side_by_side(self, likelihood: Mapping[str | None, Projection]) -> pd.DataFrame:
        """The main figures of each population, by likelihood and by posterior."""
        rows = []
        for group, projection in self.projections.items():
            fitted, sampled = _quantities(likelihood[group]), _quantities(projection)
            for name in sampled | fitted:
                for method, quantities in (("likelihood", fitted), ("posterior", sampled)):
                    if name in quantities:
                        labels = {"group": group, "quantity": name, "method": method}
                        rows.append(labels | quantities[name].fields())
        return pd.DataFrame(rows).dropna(subset="estimate") if rows else pd.DataFrame()

    def rates_beside(self) -> pd.DataFrame:
        """The first posterior's rates, beside the maximum-likelihood estimates of its model."""
        posterior = self.posteriors[0]
        names = {"estimate": "likelihood", "low": "likelihood_low", "high": "likelihood_high"}
        parts = []
        for rate, fitted in posterior.fit.rates.groupby("rate", sort=False):
            keys = [name for name in LABELS if fitted[name].notna().any()]
            sampled = posterior.rates[posterior.rates["rate"] == rate]
            parts.append(sampled.merge(fitted[[*keys, *names]].rename(columns=names), "left", keys))
        table = pd.concat(parts, ignore_index=True).query("status not in ['fixed', 'no_data']")
        table = table.rename(columns={"estimate": "posterior"})
        return table[[*LABELS, *names.values(), "posterior", "low", "high", "prior_share"]]

    def tables(self, likelihood: Mapping[str | None, Projection]) -> dict[str, pd.DataFrame]:
        parts = {"rainfall": self.rainfall, "troops": self.troops, "check": self.check}
        tables = {name: part.table for name, part in parts.items() if part}
        if self.births:
            tables["birth_rates"] = self.births.rates
            tables["birth_coefficients"] = self.births.coefficients
        if self.stacked:
            tables["rates"] = self.posteriors[0].rates
            tables["coefficients"] = self.posteriors[0].coefficients
            tables["models"] = self.stacked.table
        return tables | {"side_by_side": self.side_by_side(likelihood)}

    def document(self, likelihood: Mapping[str | None, Projection]) -> dict[str, Any]:
        effective_draws = [chains.min_effective_draws for chains in self.sampled]
        return {
            "converged": all(chains.converged for chains in self.sampled),
            "max_r_hat": self.max_r_hat,
            "min_effective_draws": min(effective_draws, default=None),
            "divergences": self.divergences,
            **self.tables(likelihood),
        }


def _quantities(projection: Projection) -> dict[str, Quantity]:
    forecast = projection.forecast
    quantities = {"lambda": forecast.lambda_}
    if forecast.stochastic:
        quantities["log_stochastic_lambda"] = forecast.stochastic.log_stochastic_lambda
    for part, names in _COMPARED.items():
        if part in projection.parts:
            quantities |= attributes(projection.parts[part], names)
    return quantities
