"""What `estim.fit_troops` returns: the fits, their tests, and the rates that they imply."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from estim.arrays import Floats, Ints
from estim.data.troop_sizes import TroopSizes
from estim.display import Plotted, Shown
from estim.inference.criteria import akaike_weights
from estim.inference.estimates import DEFAULT_SEED
from estim.inference.inputs import Sampled, as_input
from estim.messages import InputError
from estim.notes import Caution, Note
from estim.recording import recorded
from estim.troops.bide import DRAWS, RATES, Bide
from estim.troops.fits import (
    Law,
    TroopFit,
    fit_all,
    fit_notes,
    fitted_law,
    negative_binomial_ml,
    poisson_ml,
)

LAW_NAMES = {"poisson": "Poisson", "negative_binomial": "negative binomial"}
_RATIOS = ("birth / loss", "immigration / loss")
_LEAST_EXPECTED = 5
# The bootstrap stops once this many simulated samples fit worse (Besag and Clifford 1991).
_ENOUGH_WORSE, _REPLICATES = 20, 199
# Each replicate goes through every size that the law allows.
_MOST_SIMULATED_SIZES = 200_000


class TroopFits(Shown, Plotted):
    """The result of `estim.fit_troops`. `by` holds the same for each site, species or year.
    `plot` takes the `kind`s "sizes" and "rootogram", and the latter a `distribution`."""

    drawn_by = "troops.fits"

    def __init__(self, troops: TroopSizes, seed: int = DEFAULT_SEED) -> None:
        self.troops, self.seed = troops, seed
        self.fits = fit_all(troops)
        self.by = {name: TroopFits(part, seed) for name, part in troops.parts.items()}
        self.ml = {fit.distribution: fit for fit in self.fits if fit.method == "ml"}
        notes = list(dict.fromkeys(note for fit in self.fits for note in fit_notes(fit)))
        for name, part in self.by.items():
            for note in part.notes:
                notes.append(Note("troop_part", "{part}: {note}", part=name, note=note))
        self.notes = tuple(notes)

    @property
    def best(self) -> TroopFit:
        """The maximum-likelihood fit with the lower AIC."""
        return min(self.ml.values(), key=lambda fit: np.nan_to_num(fit.aic, nan=np.inf))

    @property
    def table(self) -> pd.DataFrame:
        """One row for each distribution, method and parameter.

        Errors and limits of maximum-likelihood fits come from the observed information. Those of
        the other methods, and all of them if there are blocks, come from the jackknife.
        """
        return pd.DataFrame(
            {"distribution": fit.distribution, "method": fit.method, "parameter": name}
            | asdict(quantity)
            | {"loglik": fit.loglik, "aic": fit.aic, "weight": self.weight(fit)}
            | {"status": fit.status}
            for fit in self.fits
            for name, quantity in fit.parameters.items()
        )

    def weight(self, fit: TroopFit) -> float:
        weights = akaike_weights([other.aic for other in self.fits])[1]
        return float(weights[[other is fit for other in self.fits].index(True)])

    @property
    def expected(self) -> pd.DataFrame:
        """By size, the observed troops and those that each law expects. The last row holds all
        larger sizes too."""
        sizes = np.arange(self.troops.minimum, self.troops.sizes.max() + 1)
        observed = self.troops.summary().set_index("size")["frequency"].reindex(sizes, fill_value=0)
        table = pd.DataFrame({"size": sizes, "observed": observed.to_numpy()})
        for name, fit in self.ml.items():
            if fit.law:
                chances = np.exp(fit.law.log_probability(sizes[:-1]))
                table[name] = self.troops.groups * np.append(chances, max(1 - chances.sum(), 0))
        return table

    @cached_property
    def tests(self) -> pd.DataFrame:
        """The pooled chi-square and bootstrap tests of each law, and the dispersion test."""
        rng = np.random.default_rng(self.seed)
        rows = [row for fit in self.ml.values() for row in _fit_tests(self.troops, fit, rng)]
        return pd.DataFrame(rows, columns=FitTest._fields)

    def test_notes(self) -> Iterator[str]:
        best = self.tests[self.tests["distribution"] == self.best.distribution]
        if (best.loc[best["test"] == "bootstrap", "p"] < 0.05).any():
            yield Caution(
                "troop_laws_fit_badly",
                "Even the better law, the {law}, fits the troop sizes badly (bootstrap p < 0.05). "
                "Its errors and rate ratios are doubtful.",
                law=LAW_NAMES[self.best.distribution],
            )
        if self.troops.blocks is not None:
            yield Note(
                "troop_blocks_ignored",
                "The fit tests and AIC take troops as independent, even within a block.",
            )

    @property
    def ratios(self) -> pd.DataFrame:
        """For each law that was fitted, the rates of birth and of immigration over that of loss."""
        rows = [
            {"distribution": name, "ratio": ratio} | quantity.fields()
            for name, fit in self.ml.items()
            if fit.status == "estimated" and fit.covariance is not None
            for ratio, quantity in zip(_RATIOS, self._ratios(fit), strict=True)
        ]
        return pd.DataFrame(rows)

    @recorded
    def bide(self, *, birth: Any = None, loss: Any = None, immigration: Any = None) -> Bide:
        """All three rates of the better law's BIDE model, given one of them.

        Examples
        --------
        >>> import estim
        >>> fits = estim.fit_troops(estim.datasets.load("reintroduction").troops)
        >>> round(fits.bide(loss=0.12).birth, 2)
        0.09
        """
        given = zip(RATES, (birth, loss, immigration), strict=True)
        known = {name: value for name, value in given if value is not None}
        if len(known) != 1:
            raise InputError("Troop sizes give two ratios. Add one of birth, loss and immigration.")
        ((name, value),) = known.items()
        # A birth rate above 0 rules the Poisson out.
        fit = self.ml["negative_binomial"] if name == "birth" else self.best
        if fit.status != "estimated" or fit.covariance is None:
            raise InputError(f"The troop sizes give no rates. {fit.reason or 'Count more troops.'}")
        rate = as_input(value, name, "positive")
        of_birth, of_immigration = self._ratios(fit)
        point = np.array([of_birth.estimate, 1, of_immigration.estimate])
        draws = np.array([of_birth.draws, np.ones(DRAWS), of_immigration.draws])
        point *= rate.estimate / point[RATES.index(name)]
        draws *= rate.draws(DRAWS, np.random.default_rng([self.seed, 1])) / draws[RATES.index(name)]
        model = Bide(**dict(zip(RATES, map(Sampled.of, point, draws), strict=True)), seed=self.seed)
        origin = Note(
            "bide_from_troop_sizes",
            "The rates follow from the {law} fit and the given {rate} rate.",
            law=LAW_NAMES[fit.distribution],
            rate=name,
        )
        model.notes += (origin,)
        return model

    def summary(self) -> pd.DataFrame:
        """The main columns of `table`."""
        return self.table.drop(columns=["reason", "jackknife_estimate", "loglik"])

    def headline(self) -> str:
        if self.best.law is None:
            return self.troops.headline()
        law = f"the {LAW_NAMES[self.best.distribution]} has weight {self.weight(self.best):.2f}"
        return f"{self.troops.headline()}; {law}"

    def _ratios(self, fit: TroopFit) -> list[Sampled]:
        """Birth and immigration over loss: 0 and m for the Poisson, or else q and rq."""
        point = [[quantity.estimate for quantity in fit.parameters.values()]]
        values = np.vstack([point, fit.draws(DRAWS, np.random.default_rng(self.seed))]).T
        if fit.distribution == "poisson":
            ratios = (np.zeros_like(values[0]), values[0])
        else:
            r, p = values
            ratios = (1 - p, r * (1 - p))
        return [Sampled.of(ratio[0], ratio[1:]) for ratio in ratios]


class FitTest(NamedTuple):
    distribution: str
    test: str
    statistic: float = math.nan
    df: float = math.nan
    p: float = math.nan
    reason: str | None = None


def _frequencies(troops: TroopSizes, law: Law) -> tuple[Ints, Floats, Floats]:
    """Every size that matters, with the observed and the expected number of troops."""
    sizes, chances = law.support(int(troops.sizes.max()))
    observed = np.bincount(troops.sizes - troops.minimum, troops.frequencies, len(sizes))
    return sizes, observed.astype(float), troops.groups * chances


def _fit_tests(troops: TroopSizes, fit: TroopFit, rng: np.random.Generator) -> list[FitTest]:
    if fit.law is None:
        return []
    tests = [_chi_square(troops, fit, fit.law), _bootstrap(troops, fit, fit.law, rng)]
    if fit.distribution == "poisson":
        tests.append(_dispersion(troops, fit.law))
    return tests


def _chi_square(troops: TroopSizes, fit: TroopFit, law: Law) -> FitTest:
    """Neighbouring sizes are pooled from the smallest up, until each class expects five troops.
    What is left over joins the last class."""
    _, observed, expected = _frequencies(troops, law)
    running = np.append(0, expected.cumsum())
    starts = [0]
    while True:
        following = int(np.searchsorted(running, running[starts[-1]] + _LEAST_EXPECTED))
        if following >= len(expected) or running[-1] - running[following] < _LEAST_EXPECTED:
            break
        starts.append(following)
    if (df := len(starts) - 1 - len(fit.parameters)) < 1:
        return FitTest(fit.distribution, "chi_square", reason="Too few classes expect five troops.")
    observed, expected = np.add.reduceat(observed, starts), np.add.reduceat(expected, starts)
    chi2 = float(((observed - expected) ** 2 / expected).sum())
    return FitTest(fit.distribution, "chi_square", chi2, df, float(chdtrc(df, chi2)))


def _bootstrap(troops: TroopSizes, fit: TroopFit, law: Law, rng: np.random.Generator) -> FitTest:
    """A parametric bootstrap of the Cramér–von Mises distance, which needs no pooling."""

    def distance(sample: TroopSizes, fitted: Law | None) -> float:
        if fitted is None:  # all troops have one size, which the limit of the law fits exactly
            return 0.0
        _, observed, expected = _frequencies(sample, fitted)
        return float(np.cumsum(observed - expected) ** 2 @ expected / sample.groups**2)

    estimator = poisson_ml if fit.distribution == "poisson" else negative_binomial_ml
    sizes, chances = law.support()
    if len(sizes) > _MOST_SIMULATED_SIZES:
        return FitTest(
            fit.distribution, "bootstrap", reason="The law's tail is too long to simulate."
        )
    statistic = distance(troops, law)
    worse = done = 0
    while worse < _ENOUGH_WORSE and done < _REPLICATES:
        counts = rng.multinomial(troops.groups, chances / chances.sum())
        seen = counts > 0
        sample = TroopSizes(sizes[seen], counts[seen], troops.minimum, "", maximum=troops.maximum)
        if distance(sample, fitted_law(sample, estimator(sample))) >= statistic - 1e-12:
            worse += 1
        done += 1
    p = worse / done if worse == _ENOUGH_WORSE else (worse + 1) / (done + 1)
    return FitTest(fit.distribution, "bootstrap", statistic, math.nan, p)


def _dispersion(troops: TroopSizes, law: Law) -> FitTest:
    """Fisher's index, against more variance than the Poisson's. Truncation changes the variance of
    the index, so both it and its df are scaled; without truncation they are Σ(x − x̄)²/x̄, N − 1."""
    sizes, chances = law.support()
    second, third, fourth = (chances @ (sizes - troops.mean_size) ** k for k in (2, 3, 4))
    # The variance of a squared deviation, less the part that the fitted mean explains.
    left = fourth - second**2 - third**2 / second
    if not left > 1e-9 * second**2:
        reason = "Two possible sizes leave no room for dispersion."
        return FitTest("poisson", "dispersion", reason=reason)
    scale = 2 * second**2 / left
    chi2 = scale * troops.frequencies @ (troops.sizes - troops.mean_size) ** 2 / second
    df = scale * (troops.groups - 1)
    return FitTest("poisson", "dispersion", float(chi2), float(df), float(chdtrc(df, chi2)))
