"""The checks that go with some fits: their tests of fit, and ĉ by parametric bootstrap."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chndtr

from estim.arrays import Floats
from estim.data.histories import Histories
from estim.display import Plotted, Shown
from estim.inference.parallel import Workers
from estim.messages import InputError, whole_number
from estim.notes import Caution, Note, joined_list
from estim.recapture.estimates.cases import Cases, describe_rate
from estim.recapture.estimates.prediction import Solution
from estim.recapture.fitting.optimise import release, transferred
from estim.recapture.goodness.remedies import Failure, remedies_in
from estim.recapture.goodness.result import LEVEL, ContingencyTests, GoodnessOfFit, choose_groups
from estim.recapture.kinds.base import FitToCheck
from estim.recapture.likelihood import UNCOUPLED, Model
from estim.recapture.model.design import Design
from estim.recapture.model.edge_chances import FittedRates
from estim.recapture.model.model_data import ModelData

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
        notes = [
            Note(
                "bootstrap_studies",
                "The bootstrap simulated {studies:,} studies from ({model}).",
                studies=len(self.simulated),
                model=self.model,
            )
        ]
        low, high = self.limits
        if not high < _VAGUE * low:
            notes.append(
                Caution(
                    "vague_c_hat",
                    "These data allow so few comparisons that the bootstrap's ĉ could be anywhere "
                    "from {low:.1f} to {high:.1f}. See whether the conclusions hold for others.",
                    low=low,
                    high=high,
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


def goodness_for(setting: ModelData, designs: Sequence[Design], by: Any = None) -> GoodnessOfFit:
    """The contingency tests that go with some models."""
    used = {name for design in designs for name in Cases.of(design).groups}
    codes = setting.records.outcomes[len(setting.cycle.stages) :]
    groups = choose_groups(setting.histories, by, used)
    return GoodnessOfFit(ContingencyTests(setting.histories, groups, codes), remedies_in(designs))


def completed(
    tests: GoodnessOfFit, fits: Sequence[Solution], seed: int, workers: Workers
) -> GoodnessOfFit:
    """The tests of the data, with those parts that need the fits, unless they have them."""
    if not any(fit.converged for fit in fits):
        return tests
    tests, fit = _with_side_effects(tests, fits), most_general(fits)
    if tests.tests_of_fit:
        return tests
    of_fit = fit.model.setting.tests_of_fit(_to_check(fit, seed, workers), tests.by)
    return tests.with_tests_of_fit(of_fit)


def bootstrap(
    fit: Solution, tests: GoodnessOfFit | None, replicates: int, seed: int, workers: Workers
) -> Bootstrap:
    """Repeat `tests`, by default those that go with the fit, on studies simulated from it."""
    whole_number(replicates, "replicates", FEWEST_REPLICATES, MOST_REPLICATES)
    setting = fit.model.setting
    tests = tests or goodness_for(setting, list(fit.model.designs.values()))
    observed, simulated = setting.bootstrap(_to_check(fit, seed, workers), tests, replicates)
    if not (simulated > 1e-3).any():
        raise InputError(
            "These data are too few to test, so ĉ cannot be estimated. Give c_hat a number."
        )
    return Bootstrap(observed, simulated, fit.name)


def mark_loss_cautions(fit: Solution) -> list[Note]:
    """Refuse a loss of marks that puts an estimated survival above 1 on average over the years.
    Single years, and rates at a boundary, can be there by chance, and draw a caution."""
    if (retention := fit.model.setting.histories.retention) is None:
        return []
    design = fit.model.designs["survival"]
    (labels, _, rows), prediction = Cases.of(design).shown, fit.reported(design)
    survival = prediction.value(prediction.share)[rows] / retention.estimate
    rates = labels.assign(survival=survival)
    estimated = rates[prediction.status[rows] == "estimated"]
    means = estimated.groupby(["rate", "state", "group"], dropna=False)["survival"].mean()
    one_state, loss = len(fit.model.setting.cycle.stages) == 1, retention.loss.value.estimate
    if (means > 1).any():
        row = means.reset_index().replace({np.nan: None}).iloc[int(means.argmax())]
        raise InputError(
            f"mark_loss is {loss:g} a year, which would put the {describe_rate(row, one_state)} at "
            f"{means.max():.3f} in the model ({fit.name}). Marks cannot be lost faster than the "
            "animals vanish: lower mark_loss."
        )
    held = rates[prediction.usable[rows] & (survival > 1 + 1e-9)].to_dict("records")
    if not held:
        return []
    text = "The correction for lost marks would put these above 1, where they are held: {rates}."
    names = joined_list([describe_rate(row, one_state) for row in held], 4)
    return [Caution("survival_held_at_one", text, rates=names)]


def most_general(fits: Sequence[Solution]) -> Solution:
    converged = (fit for fit in fits if fit.converged)
    return max(converged, key=lambda fit: (len(fit.model.hidden), fit.parameters, -fit.neg2loglik))


def _to_check(fit: Solution, seed: int, workers: Workers) -> FitToCheck:
    refit = _Refitter(fit.model, fit.estimates)
    return FitToCheck(fit.model.rates_at(fit.estimates), fit.parameters, refit, seed, workers)


@dataclass
class _Refitter:
    """It fits a model to a study simulated from some estimates, by one descent from them. A model
    with random years keeps those estimates, which makes its test lenient."""

    model: Model
    estimates: Floats

    def __call__(self, study: Histories) -> tuple[FittedRates, Histories]:
        model = self.model
        if model.random:
            return model.rates_at(self.estimates), study
        setting, designs = model.setting.around(study), model.designs.values()
        new = Model(Design(setting, old.rate, old.formula.text, old) for old in designs)
        if all(new.designs[old.rate.name].link is old.link for old in designs):
            start, coupling = self._start_and_coupling
        else:
            start, coupling = release(new, transferred(model, self.estimates, new), 5.0), UNCOUPLED
        return new.rates_at(new.descend(start, 1e-4, coupling)[1]), setting.histories

    @cached_property
    def _start_and_coupling(self) -> tuple[Floats, Floats]:
        """These serve every study that has the real one's designs."""
        start = release(self.model, self.estimates, 5.0)
        return start, self.model.coupling(start)


def _with_side_effects(tests: GoodnessOfFit, fits: Sequence[Solution]) -> GoodnessOfFit:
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
        repeats.append(tests.repeated_on(fit.model.simulate(fit.estimates, rng)))
        chances = {failure.test: p_of(failure) for failure in tests.failures}
        if len(repeats) >= _FEWEST_STUDIES and not any(0.001 < p < 0.2 for p in chances.values()):
            break
    if not (explained := [test for test, p in chances.items() if p > LEVEL]):
        return tests
    cause = tests.remedies[-1]._replace(explains=tuple(explained))
    return tests.allowing_for([*tests.remedies, cause])
