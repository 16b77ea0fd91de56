"""What a run reports about its posteriors, beside the results of the likelihood."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from estim.display import TableResult
from estim.inference.estimates import Quantity
from estim.messages import Caution
from estim.recapture.estimates.cases import LABELS
from estim.report.projection import Projection

if TYPE_CHECKING:
    from estim.bayes.base import Chained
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
    rainfall: "RainPosterior | None" = None
    troops: "TroopPosterior | None" = None
    projections: dict[str | None, Projection] = field(default_factory=dict)

    @property
    def sampled(self) -> list["Chained"]:
        return [own for own in (*self.posteriors, self.rainfall, self.troops) if own]

    @property
    def notes(self) -> list[str]:
        parts = (*self.sampled, self.stacked, self.check)
        notes = [note for part in parts if part for note in part.notes]
        if not self.sampled:
            notes.append(Caution("No fit has a coefficient to sample, so there is no posterior."))
        return list(dict.fromkeys(notes))

    def headlines(self) -> Iterator[tuple[str, str]]:
        yield from (("Posterior", own.headline()) for own in self.sampled if own.converged)
        for group, own in self.projections.items():
            yield "Posterior growth" + (f", {group}" if group else ""), own.headlines()[0][1]

    def side_by_side(self, likelihood: Mapping[str | None, Projection]) -> pd.DataFrame:
        """The main figures of each population, by likelihood and by posterior."""
        rows = []
        for group, own in self.projections.items():
            first, second = _figures(likelihood[group]), _figures(own)
            for name in second | first:
                for method, found in (("likelihood", first), ("posterior", second)):
                    if name in found:
                        rows.append(
                            {"group": group, "quantity": name, "method": method}
                            | found[name].fields()
                        )
        return pd.DataFrame(rows).dropna(subset="estimate") if rows else pd.DataFrame()

    def rates_beside(self) -> pd.DataFrame:
        """The first posterior's rates, with those of its own fit."""
        own = self.posteriors[0]
        fitted, rates = own.fit.rates, own.rates
        keys = {
            rate: [name for name in LABELS if rows[name].notna().any()]
            for rate, rows in fitted.groupby("rate", sort=False)
        }
        names = {
            name: "likelihood" + f"_{name}" * (name != "estimate")
            for name in ("estimate", "low", "high")
        }
        parts = [
            rates[rates["rate"] == rate].merge(
                fitted[[*on, *names]].rename(columns=names)[fitted["rate"] == rate], "left", on
            )
            for rate, on in keys.items()
        ]
        table = pd.concat(parts, ignore_index=True).query("status not in ['fixed', 'no_data']")
        table = table.rename(columns={"estimate": "posterior"})
        return table[[*LABELS, *names.values(), "posterior", "low", "high", "prior_share"]]

    def tables(self, likelihood: Mapping[str | None, Projection]) -> dict[str, pd.DataFrame]:
        found = {
            name: own.table
            for name in ("rainfall", "troops", "check")
            if (own := getattr(self, name))
        }
        if self.stacked:
            first = self.posteriors[0]
            found |= {
                "rates": first.rates,
                "coefficients": first.coefficients,
                "models": self.stacked.table,
            }
        return found | {"side_by_side": self.side_by_side(likelihood)}

    def document(self, likelihood: Mapping[str | None, Projection]) -> dict[str, Any]:
        sampled = self.sampled
        return {
            "converged": all(own.converged for own in sampled),
            "max_r_hat": max((own.max_r_hat for own in sampled), default=None),
            "min_effective_draws": min((own.min_effective_draws for own in sampled), default=None),
            "divergences": sum(own.divergences for own in sampled),
            **self.tables(likelihood),
        }


def _figures(projection: Projection) -> dict[str, Quantity]:
    forecast = projection.forecast
    found = {"lambda": forecast.lambda_}
    if forecast.stochastic:
        found["log_stochastic_lambda"] = forecast.stochastic.log_stochastic_lambda
    for part, names in _COMPARED.items():
        if part in projection.parts:
            found |= {name: getattr(projection.parts[part], name) for name in names}
    return found
