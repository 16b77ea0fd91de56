"""ĉ by parametric bootstrap: how the data's misfit compares with that of data from the model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import chndtr

from estim.arrays import Floats
from estim.display import Plotted, Shown
from estim.inference.parallel import Workers, parallel_map
from estim.messages import InputError, whole_number
from estim.notes import Caution
from estim.recapture.closed.frequencies import frequency_distances
from estim.recapture.goodness import deaths
from estim.recapture.goodness.remedies import BY_FREQUENCY, Failure
from estim.recapture.goodness.result import LEVEL, GoodnessOfFit, goodness_for
from estim.recapture.simulate import simulate_study

if TYPE_CHECKING:
    from estim.recapture.fit import Fit

DEFAULT_REPLICATES = 200
FEWEST_REPLICATES, MOST_REPLICATES = 20, 100_000
# An interval for ĉ whose limits differ by more than this factor says little.
_VAGUE = 4
# The simulated studies behind a mean. The fewest are enough where the verdict is plain.
_FEWEST_STUDIES, _MOST_STUDIES = 3, 10


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Shown, Plotted):
    """The overall chi-square of the fit tests, `observed` and in each `simulated` study.

    The tests are used, not the deviance, because sparse data leave most possible histories empty
    and the deviance then hardly responds to overdispersion.
    """

    drawn_by = "recapture.bootstrap"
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
    def limits(self) -> tuple[float, float]:
        """The 95% limits of ĉ, from the spread of the simulated chi-squares."""
        most, least = np.quantile(self.simulated, [0.975, 0.025]).tolist()
        low, high = (self.observed / end if end else math.inf for end in (most, least))
        return low, high

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        notes = [f"The bootstrap simulated {len(self.simulated):,} studies from ({self.model})."]
        low, high = self.limits
        if not high < _VAGUE * low:
            notes.append(
                Caution(
                    "These data allow so few comparisons that the bootstrap's ĉ could be anywhere "
                    f"from {low:.1f} to {high:.1f}. See whether the conclusions hold for others."
                )
            )
        return tuple(notes)

    def summary(self) -> pd.DataFrame:
        """One row: the observed and expected chi-square, and ĉ with its limits."""
        names = ["replicates", "chi2", "expected_chi2", "p", "c_hat", "low", "high"]
        row = (len(self.simulated), self.observed, self.simulated.mean(), self.p, self.c_hat)
        return pd.DataFrame([(*row, *self.limits)], columns=pd.Index(names))

    def headline(self) -> str:
        return f"Bootstrap ĉ = {self.c_hat:.2f}, p = {self.p:.3f}"


def bootstrap(
    fit: Fit, tests: GoodnessOfFit | None, replicates: int, seed: int, workers: Workers
) -> Bootstrap:
    """Repeat `tests`, by default those that go with the fit, on studies simulated from it. The
    tests that the models explain are left out, unless there are no others."""
    whole_number(replicates, "replicates", FEWEST_REPLICATES, MOST_REPLICATES)
    observed = tests or goodness_for(fit.model.setting, list(fit.model.designs.values()))
    if fit.model.setting.records.kind.has_deaths:
        tables = deaths.death_tables(fit.model, fit.estimates, observed.by).values()
        distances = deaths.simulated_distances(fit, observed.by, replicates, seed, workers)
        distance = sum(deaths.freeman_tukey(*table) for table in tables)
        return _checked(Bootstrap(distance, distances.sum(axis=1), fit.name))
    if fit.model.setting.histories.kind == "closed":
        return _checked(Bootstrap(*frequency_distances(fit, replicates, seed), fit.name))
    if fit.model.setting.records.kind.has_sessions:
        # The test of capture frequencies needs a fit, and so is not repeated on simulated studies.
        observed = observed.repeated_on(fit.model.setting.histories)
    if not observed.testable:
        observed = observed.allowing_for(())

    def simulated_chi2(stream: np.random.SeedSequence) -> float:
        study = simulate_study(fit.model, fit.estimates, np.random.default_rng(stream))
        return observed.repeated_on(study).chi2

    simulated = []
    if observed.testable:
        streams = np.random.SeedSequence(seed).spawn(replicates)
        simulated = parallel_map(
            simulated_chi2, streams, workers=workers, label="Bootstrapping ĉ", resumable=True
        )
    return _checked(Bootstrap(observed.chi2, np.array(simulated), fit.name))


def _checked(result: Bootstrap) -> Bootstrap:
    if not (result.simulated > 1e-3).any():
        raise InputError(
            "These data are too few to test, so ĉ cannot be estimated. Give c_hat a number."
        )
    return result


def most_general(fits: Sequence[Fit]) -> Fit:
    converged = (fit for fit in fits if fit.converged)
    return max(converged, key=lambda fit: (len(fit.model.hidden), fit.parameters, -fit.neg2loglik))


def completed(
    tests: GoodnessOfFit, fits: Sequence[Fit], seed: int, workers: Workers
) -> GoodnessOfFit:
    """The tests of the data, with those parts that need the fits."""
    if not any(fit.converged for fit in fits):
        return tests
    tests = _with_side_effects(tests, fits)
    fit = most_general(fits)
    if (kind := fit.model.setting.records.kind).has_sessions:
        distances = frequency_distances(fit, deaths.REPLICATES, seed)
        return tests.with_tests_of_fit({BY_FREQUENCY: deaths.rescaled(*distances)})
    if not kind.has_deaths:
        return tests
    return tests.with_tests_of_fit(deaths.tests_of_deaths(fit, tests.by, seed, workers))


def _with_side_effects(tests: GoodnessOfFit, fits: Sequence[Fit]) -> GoodnessOfFit:
    """A remedy also disturbs tests other than its own: unequal animals, for one, disturb them all.

    So a test that still fails is explained if it is a likely value of a noncentral χ², whose mean
    is that of some studies simulated from the best fit.
    """
    fit = min((fit for fit in fits if fit.converged), key=lambda fit: fit.aic)
    if not (fit.model.hidden and tests.remedies and tests.failures):
        return tests
    rng, repeats = np.random.default_rng(0), list[GoodnessOfFit]()

    def p_of(failure: Failure) -> float:
        observed, *simulated = (each.total(*failure[:2]) for each in (tests, *repeats))
        excess = max(float(np.mean([each.chi2 - each.effective_df for each in simulated])), 1e-9)
        return float(1 - chndtr(observed.chi2, observed.effective_df, excess))

    while len(repeats) < _MOST_STUDIES:
        repeats.append(tests.repeated_on(simulate_study(fit.model, fit.estimates, rng)))
        chances = {failure.test: p_of(failure) for failure in tests.failures}
        if len(repeats) >= _FEWEST_STUDIES and not any(0.001 < p < 0.2 for p in chances.values()):
            break
    if not (explained := [test for test, p in chances.items() if p > LEVEL]):
        return tests
    cause = tests.remedies[-1]._replace(explains=tuple(explained))
    return tests.allowing_for([*tests.remedies, cause])
