"""ĉ by parametric bootstrap: how the data's misfit compares with that of data from the model."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.display import Shown
from estim.inference.parallel import parallel_map
from estim.messages import Caution, InputError
from estim.recapture.goodness.result import GoodnessOfFit
from estim.recapture.simulation import simulate_study
from estim.recapture.solution import Solution

DEFAULT_REPLICATES = 200
FEWEST_REPLICATES, MOST_REPLICATES = 20, 100_000
# With a smaller expected chi-square, the error of ĉ is over half of its value.
_LEAST_EXPECTED = 8


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Shown):
    """The overall chi-square of the fit tests, `observed` and in each `simulated` study.

    The tests are used, not the deviance, because sparse data leave most possible histories empty
    and the deviance then hardly responds to overdispersion.
    """

    observed: float
    simulated: Floats
    model: str

    @property
    def c_hat(self) -> float:
        """The observed chi-square over the mean of the simulated ones."""
        return self.observed / float(self.simulated.mean())

    @property
    def p(self) -> float:
        """The share of all the studies, the real one included, that fit no better than it."""
        return (1 + int((self.simulated >= self.observed - 1e-9).sum())) / (1 + len(self.simulated))

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        notes = [f"The bootstrap simulated {len(self.simulated):,} studies from ({self.model})."]
        if self.simulated.mean() < _LEAST_EXPECTED:
            notes.append(
                Caution(
                    "These data allow so few comparisons that ĉ is very uncertain. See whether "
                    "the conclusions hold with c_hat from 1 to 2."
                )
            )
        return tuple(notes)

    def summary(self) -> pd.DataFrame:
        """One row. `c_hat_se` is the error that more replicates would remove."""
        count, expected = len(self.simulated), self.simulated.mean()
        error = self.c_hat * self.simulated.std(ddof=1) / np.sqrt(count) / expected
        row = {"replicates": count, "chi2": self.observed, "expected_chi2": expected, "p": self.p}
        return pd.DataFrame([row | {"c_hat": self.c_hat, "c_hat_se": error}])

    def headline(self) -> str:
        return f"Bootstrap ĉ = {self.c_hat:.2f}, p = {self.p:.3f}"


def bootstrap(
    solution: Solution,
    model: str,
    tests: GoodnessOfFit,
    replicates: int,
    seed: int,
    workers: int | None,
) -> Bootstrap:
    if (
        not isinstance(replicates, Integral)
        or not FEWEST_REPLICATES <= replicates <= MOST_REPLICATES
    ):
        raise InputError(
            f"replicates is {replicates!r}. Give a whole number from {FEWEST_REPLICATES} to "
            f"{MOST_REPLICATES:,}."
        )
    simulated = np.zeros(1)
    if tests.testable:
        simulated = np.array(
            parallel_map(
                lambda own: (
                    tests.repeated_on(simulate_study(solution, np.random.default_rng(own))).chi2
                ),
                np.random.SeedSequence(seed).spawn(replicates),
                workers=workers,
                label="Bootstrapping ĉ",
            )
        )
    if not simulated.any():
        raise InputError(
            "These data are too few to test, so ĉ cannot be estimated. Give c_hat a number."
        )
    return Bootstrap(tests.chi2, simulated, model)
