"""The posteriors of a rainfall model and of a law of troop sizes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from estim.bayes.base import BasePosterior, described
from estim.bayes.sampling import Groups
from estim.data.troop_sizes import TroopSizes
from estim.inference.inputs import Sampled
from estim.notes import Caution
from estim.rainfall.likelihood import ArmaLikelihood
from estim.rainfall.model import Arma
from estim.rainfall.simulation import Parameters
from estim.recording import as_member


class RainPosterior(BasePosterior):
    """The posterior of one rainfall order. `project` takes it as `rainfall`. `model` has the
    posterior medians, and its `simulate` draws from the posterior."""

    def __init__(self, fitted: Arma, groups: Groups) -> None:
        self.fitted = fitted
        likelihood = ArmaLikelihood.of(fitted.observed, fitted.order)
        posterior = groups["posterior"]
        if "variance" not in posterior:
            # The sampler integrates the variance out. Given a position, it is scaled inverse χ².
            positions = posterior["position"].to_numpy()
            best = likelihood.best_variances(positions.reshape(-1, likelihood.size))
            rng = np.random.default_rng(np.frombuffer(positions[:, 0].tobytes(), np.uint32))
            ratios = likelihood.years / rng.chisquare(likelihood.years, len(best))
            variance = ("chain", "draw"), (best * ratios).reshape(positions.shape[:2])
            groups = groups | {"posterior": posterior.assign(variance=variance)}
        super().__init__(groups, f"the rainfall model ({fitted.order})")
        self._draws = likelihood.parameters(self.flat("position"), self.flat("variance"))
        model = likelihood.moved(fitted, np.median(self.flat("position"), axis=0))
        median = float(np.median(self._draws.variance))
        self.model = replace(
            model, variance=median, status="estimated", reason=None, sampler=self._sample
        )
        as_member(self.model, "model", self)

    @property
    def table(self) -> pd.DataFrame:
        """The posterior mean, sd and central 95% of each parameter, on the scale of log rain."""
        lags = [f"ar {n + 1}" for n in range(len(self.model.ar))]
        lags += [f"ma {n + 1}" for n in range(len(self.model.ma))]
        table = pd.DataFrame({"parameter": ["mean", "variance", *lags]})
        table = table.join(described(np.column_stack(self._draws)))
        return table[1:] if self.model.differenced else table  # Differences have no mean.

    def summary(self) -> pd.DataFrame:
        return self.table

    def _sample(self, count: int, rng: np.random.Generator) -> Parameters:
        return self._draws.take(rng.integers(len(self._draws.mean), size=count))


class TroopPosterior(BasePosterior):
    """The posterior of a truncated law. `m`, the mean before truncation, and for the negative
    binomial `r` and `p`, are quantities at their medians. It can serve as `aggregation`."""

    def __init__(self, troops: TroopSizes, groups: Groups) -> None:
        super().__init__(groups, "the troop sizes")
        self.troops = troops
        self._names = [name for name in "mrp" if name in groups["posterior"]]
        draws = {name: self.flat(name) for name in self._names}
        medians = {name: Sampled.of(float(np.median(draws[name])), draws[name]) for name in draws}
        self.m, self.r, self.p = map(medians.get, "mrp")
        for name in self._names[:2]:
            if np.log(self.flat(name)).var() > 0.5 * np.log(self.flat(name, "prior")).var():
                text = "The posterior of the troop sizes' {parameter} is mostly its prior."
                self.notes += (Caution("mostly_prior", text, parameter=name),)

    @property
    def table(self) -> pd.DataFrame:
        """The posterior mean, sd and central 95% of each parameter."""
        draws = np.column_stack([self.flat(name) for name in self._names])
        return pd.DataFrame({"parameter": self._names}).join(described(draws))

    def summary(self) -> pd.DataFrame:
        return self.table
