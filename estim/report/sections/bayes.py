"""The posteriors, beside the results of the likelihood."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from estim.display import TableResult
from estim.inference.estimates import Quantity
from estim.messages import counted
from estim.notes import Caution
from estim.recapture.estimates.cases import LABELS
from estim.report.references import Citations
from estim.report.section import (
    Group,
    Line,
    Notes,
    OtherGrowth,
    Projection,
    Section,
    Tables,
    attributes,
)
from estim.report.sections.comparisons import SideBySide
from estim.report.sections.population import PopulationReport

if TYPE_CHECKING:
    from estim.bayes.base import BasePosterior
    from estim.bayes.births import BirthPosterior
    from estim.bayes.comparison import PosteriorSet
    from estim.bayes.posterior import Posterior
    from estim.bayes.rain_and_troops import RainPosterior, TroopPosterior

_COMPARED = {
    "persistence": ("threshold", "equilibrium", "critical_hunting"),
    "hunting": ("maximum_yield",),
    "quota": ("sustainable_harvest", "safe_quota"),
    "risk": ("decline", "quasi_extinction"),
}


@dataclass(repr=False)
class BayesReport(Section):
    """`posteriors` are in the order of the likelihood's ranking, and `check` is of the first.

    `projections` are the forecasts from the posteriors, and `by_likelihood` those from the fits.
    """

    by_likelihood: Mapping[Group, Projection]
    posteriors: list["Posterior"] = field(default_factory=list)
    stacked: "PosteriorSet | None" = None
    check: TableResult | None = None
    births: "BirthPosterior | None" = None
    rainfall: "RainPosterior | None" = None
    troops: "TroopPosterior | None" = None
    projections: dict[Group, Projection] = field(default_factory=dict)

    template = "bayes.html.jinja"
    always_writes: ClassVar = {"bayes": "bayes_side_by_side"}
    usually_writes: ClassVar = {
        "bayes": "bayes_rates bayes_coefficients bayes_models bayes_check bayes_rainfall "
        "bayes_troops bayes_forecast_rates"
    }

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

    def headlines(self) -> Iterator[Line]:
        for chains in self.sampled:
            if chains.converged:
                yield Line("Posterior", chains.headline())

    def other_growth(self) -> Iterator[OtherGrowth]:
        meaning = "In the long run, with rates from the posterior in place of the likelihood's."
        return self.forecasts_beside.other_growth("posterior", "From the posterior", meaning)

    @cached_property
    def forecasts_beside(self) -> SideBySide:
        forecasts = {}
        for group, sampled in self.projections.items():
            fitted = self.by_likelihood[group]
            forecasts[group] = {"likelihood": fitted.forecast, "posterior": sampled.forecast}
        return SideBySide(forecasts)

    def alarms(self) -> list[str]:
        return [chains.alarm for chains in self.sampled if chains.alarm]

    def notes(self) -> Notes:
        parts = (*self.sampled, self.stacked, self.check)
        notes = [note for part in parts if part for note in part.notes]
        if not self.sampled:
            text = "No fit has a coefficient to sample, so there is no posterior."
            notes.append(Caution("nothing_to_sample", text))
        return {"bayes": list(dict.fromkeys(notes))}

    def _side_by_side(self) -> pd.DataFrame:
        """The main figures of each population, by likelihood and by posterior."""
        rows = []
        for group, projection in self.projections.items():
            fitted, sampled = _quantities(self.by_likelihood[group]), _quantities(projection)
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

    @cached_property
    def tables(self) -> Tables:
        parts = {"rainfall": self.rainfall, "troops": self.troops, "check": self.check}
        tables = {name: part.table for name, part in parts.items() if part}
        if self.births:
            tables["birth_rates"] = self.births.rates
            tables["birth_coefficients"] = self.births.coefficients
        if self.stacked:
            tables["rates"] = self.posteriors[0].rates
            tables["coefficients"] = self.posteriors[0].coefficients
            tables["models"] = self.stacked.table
        tables["side_by_side"] = self._side_by_side()
        if self.projections:
            tables["forecast_rates"] = self.forecasts_beside.table
        return {f"bayes_{name}": table for name, table in tables.items()}

    def document(self) -> dict[str, Any]:
        effective_draws = [chains.min_effective_draws for chains in self.sampled]
        bayes = {
            "converged": all(chains.converged for chains in self.sampled),
            "max_r_hat": self.max_r_hat,
            "min_effective_draws": min(effective_draws, default=None),
            "divergences": self.divergences,
            **{name.removeprefix("bayes_"): table for name, table in self.tables.items()},
        }
        if self.projections:
            bayes |= PopulationReport(self.projections).document()
        return {"bayes": bayes}

    def methods(self, cite: Citations) -> Iterator[str]:
        if not self.sampled:
            return
        chains, draws = self.sampled[0].shape
        yield (
            f"Posteriors were sampled by NUTS ({cite('Hoffman and Gelman 2014')}) in PyMC "
            f"({cite('Abril-Pla et al. 2023')}), in {chains} chains of {draws:,} draws, with R-hat "
            f"at most {self.max_r_hat:.3f} and {counted(self.divergences, 'divergence')}."
        )
        if not self.posteriors:
            return
        first = self.posteriors[0]
        priors = "Priors were uniform on mean rates and standard normal on standardised effects"
        if first.priors:
            priors += f", but for {counted(len(first.priors), 'prior')} given in the study file"
        yield priors + "."
        if varying := " and ".join(first.years.rates):
            yield f"There were normal year effects on the logit of {varying}."
        if "year_autocorrelation" in first.groups["posterior"]:
            yield (
                "Those of the vital rates followed an AR(1) process, with a common factor if they "
                "had several series."
            )
        if len(self.posteriors) > 1:
            yield (
                f"{len(self.posteriors)} posteriors were stacked by leave-one-out "
                f"cross-validation ({cite('Vehtari et al. 2017')})."
            )

    def packages(self) -> list[str]:
        return ["pymc", "arviz"]


def _quantities(projection: Projection) -> dict[str, Quantity]:
    forecast = projection.forecast
    quantities = {"lambda": forecast.lambda_}
    if forecast.stochastic:
        quantities["log_stochastic_lambda"] = forecast.stochastic.log_stochastic_lambda
    for part, names in _COMPARED.items():
        if part in projection.parts:
            quantities |= attributes(projection.parts[part], names)
    return quantities
