"""What every posterior has: its draws by name, and the checks on its chains."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from estim.arrays import Floats
from estim.bayes.sampling import Groups, quiet
from estim.display import Plotted, Shown
from estim.glmm.years import YearDraws
from estim.inference.arviz_containers import arviz, bundle
from estim.messages import counted
from estim.notes import Caution

# Vehtari et al. (2021).
MOST_R_HAT, FEWEST_EFFECTIVE = 1.01, 400
# The common factor of the years has no sign of its own, so chains may differ in that of these.
_UNSIGNED = ("_year_angle", "_year_shared")


class BasePosterior(Shown, Plotted):
    """`plot` shows the chains of one `variable`, by default that with the worst R-hat.

    Attributes
    ----------
    max_r_hat, min_effective_draws, divergences, converged
        The checks over all variables, and whether they pass: 1.01 or less, 400 or more, and none.
    """

    drawn_by = "bayes.trace"

    def __init__(self, groups: Groups, subject: str) -> None:
        self.groups, self.subject = groups, subject
        posterior = groups["posterior"]
        self.shape = (posterior.sizes["chain"], posterior.sizes["draw"])
        self.traces = dict(_traces(posterior))
        checks = self.checks(np.stack(list(self.traces.values()), axis=-1))
        self._diagnostics = pd.DataFrame({"variable": list(self.traces)}).join(checks)
        self.max_r_hat = float(self._diagnostics["r_hat"].max())
        self.min_effective_draws = float(self._diagnostics[["ess_bulk", "ess_tail"]].min().min())
        self.divergences = int(groups["sample_stats"]["diverging"].sum())
        faults = []
        if not self.max_r_hat <= MOST_R_HAT:
            faults.append(f"R-hat reaches {self.max_r_hat:.3f}")
        if not self.min_effective_draws >= FEWEST_EFFECTIVE:
            faults.append(f"there are only {self.min_effective_draws:.0f} effective draws")
        if self.divergences:
            faults.append(f"{counted(self.divergences, 'draw')} diverged")
        self.converged = not faults
        self.alarm = None
        if faults:
            self.alarm = Caution(
                "posterior_not_converged",
                "The posterior of {subject} did not converge: {faults}. Do not rely on it. "
                "{advice}, or simplify the model.",
                subject=subject,
                faults=", and ".join(faults),
                advice="Raise target_accept" if self.divergences else "Raise draws and tune",
            )
        self.notes = (self.alarm,) if self.alarm else ()

    @property
    def diagnostics(self) -> pd.DataFrame:
        """R-hat and the effective sizes of every sampled variable."""
        return self._diagnostics.copy()

    @cached_property
    def arviz(self) -> Any:
        """The draws in ArviZ's own container."""
        return bundle(self.all_groups())

    def all_groups(self) -> Groups:
        return self.groups

    def checks(self, draws: Floats) -> pd.DataFrame:
        """The diagnostics of the last axis of some draws, which are in the order of the chains."""
        values = draws.reshape(*self.shape, -1)
        data, library = xr.Dataset({"x": (("chain", "draw", "n"), values)}), arviz()
        with quiet():
            columns = {
                "r_hat": library.rhat(data),
                "ess_bulk": library.ess(data, method="bulk"),
                "ess_tail": library.ess(data, method="tail", prob=(0.05, 0.95)),
            }
        table = pd.DataFrame({name: column["x"].to_numpy() for name, column in columns.items()})
        table.loc[np.ptp(values, axis=(0, 1)) < 1e-12] = np.nan
        return table

    def flat(self, name: str, group: str = "posterior") -> Floats:
        """A variable with its chains end to end."""
        values = self.groups[group][name].to_numpy()
        return values.reshape(-1, *values.shape[2:])

    def years_of(self, rate: str, group: str = "posterior") -> YearDraws | None:
        """A rate's effects in every year of the process that `bayes.years` builds. None if its
        years are independent, as those of resighting are, and all those of versions before 0.4."""
        variables = self.groups[group]
        if f"{rate}_process_effect" not in variables:
            return None
        effects = self.flat(f"{rate}_process_effect", group)
        sds = self.flat(f"{rate}_year_sd", group).reshape(len(effects), -1)
        shared = np.zeros_like(sds)
        if f"{rate}_year_shared" in variables:
            # Each draw gets the sign that agrees with the first principal axis of all of them.
            names = sorted(str(name) for name in variables if str(name).endswith("_year_shared"))
            every = np.hstack([self.flat(name, group) for name in names])
            axis = np.linalg.eigh(every.T @ every)[1][:, -1]
            shared = self.flat(f"{rate}_year_shared", group) * np.sign(every @ axis)[:, None]
        autocorrelation = self.flat("year_autocorrelation", group)
        years = YearDraws.of(sds, shared, effects, autocorrelation=autocorrelation)
        return replace(years, first_year=int(variables["process_year"][0]))

    def headline(self) -> str:
        return (
            f"{'' if self.converged else 'NOT CONVERGED. '}{self.shape[0]} chains of "
            f"{self.shape[1]:,} draws for {self.subject}: R-hat at most {self.max_r_hat:.3f}, at "
            f"least {self.min_effective_draws:,.0f} effective draws, "
            f"{counted(self.divergences, 'divergence')}"
        )


def described(draws: Floats) -> pd.DataFrame:
    """The mean, the standard deviation and the central 95% of each column."""
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    columns = {"estimate": draws.mean(axis=0), "se": draws.std(axis=0, ddof=1)}
    return pd.DataFrame(columns | {"low": low, "high": high})


def _traces(posterior: xr.Dataset) -> Iterator[tuple[str, Floats]]:
    """Each element that varies, by chain and draw, with a name such as "level[adult]"."""
    for name, variable in posterior.data_vars.items():
        values, axes = variable.to_numpy(), [variable[dim].to_numpy() for dim in variable.dims[2:]]
        if str(name).endswith(_UNSIGNED):
            values = np.abs(values)
        for index in np.ndindex(values.shape[2:]):
            label = ", ".join(str(axis[n]) for axis, n in zip(axes, index, strict=True))
            if np.ptp(trace := values[(..., *index)]) > 0:
                yield f"{name}[{label}]" if axes else str(name), trace
