"""One multistate model, fitted by maximum likelihood."""

from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from estim.arguments import checked
from estim.data.histories import Histories
from estim.display import Plotted, Shown, TableResult
from estim.inference.coefficients import Coefficients, HasCoefficients
from estim.inference.estimates import DEFAULT_SEED
from estim.inference.parallel import Workers, one_thread
from estim.messages import InputError, choices, counted, listed
from estim.notes import Caution, Note, announce, joined_list
from estim.recapture import comparison
from estim.recapture.checks import DEFAULT_REPLICATES, Bootstrap, bootstrap
from estim.recapture.estimates import conditions
from estim.recapture.estimates.cases import LABELS, Cases
from estim.recapture.estimates.coefficients import coefficients_of, design_matrix
from estim.recapture.estimates.jolly_seber import jolly_seber
from estim.recapture.estimates.prediction import Solution
from estim.recapture.estimates.process_variance import process_variance
from estim.recapture.estimates.rate_table import DERIVED, NUMBERS, RateTable, trimmed
from estim.recapture.fitting.mixed import sds_with_limits, year_process
from estim.recapture.fitting.optimise import Optimum
from estim.recapture.likelihood import Model
from estim.recapture.paths import HiddenMarkovChains, History, typed_history
from estim.recording import as_member

# Profile intervals times the size of the likelihood: this much takes some seconds.
_QUICK_WORK = 2_000_000
_STATUS_NOTES = {
    "boundary": (Caution, "Estimated at 0 or 1, with a profile-likelihood interval: {rates}."),
    "confounded": (Caution, "Confounded with other rates, so given no estimate: {rates}."),
    "no_data": (Note, "Informed by no data, so not counted as parameters: {rates}."),
}


class Fit(Solution, HasCoefficients, Shown, Plotted):
    """A fitted model: one member of the set that `estim.fit_models` returns.

    Attributes
    ----------
    survival, transition, resighting, assignment, transience, class_share, recovery, fidelity
        The formulas as typed, as are `emigration`, `entry` and `initial_stage`. `transition` is
        None when no state has a choice of moves, and any other when the model lacks that rate.
    neg2loglik
        −2 log-likelihood, conditional on first capture, or with an `entry` on being caught at all.
        It has no multinomial constant. Random years are integrated out by Laplace's approximation.
    parameters
        The number of parameters that the model and the releases can identify. The SD of a series
        of random years counts as one.
    aic, aicc, qaic, qaicc, c_hat
        The last three divide `neg2loglik` by `c_hat`, which also widens every error and interval.
    converged
        False if the search did not end at an optimum. Such a fit gets no weight.
    """

    drawn_by = "recapture.of_fit"
    _rates: pd.DataFrame | None = None

    def like(self, model: Model, optimum: Optimum, c_hat: float) -> "Fit":
        """Another fit of the same rates, with the same options."""
        return Fit(model, optimum, self.formulas, c_hat, self.profile)

    @property
    def rates(self) -> pd.DataFrame:
        """Every rate with its estimate, standard error, 95% limits and status.

        `time` and `group` are filled where the formula varies with them. A rate that is
        `confounded` or has `no_data` gets no number, and `reason` says why. With random years,
        each year's rate is shrunk towards that of the fixed terms.
        """
        # Not a cached_property, which on Python 3.11 would let one thread at a time compute.
        if self._rates is None:
            self._rates = self._table.frame(profile=True)
        return self._rates.copy()

    def quick_rates(self) -> pd.DataFrame:
        """`rates`, without profile intervals if there are so many that they would be slow."""
        slow = self._table.profiles_due * self.model.work > _QUICK_WORK
        return self._table.frame(profile=False) if slow else self.rates

    @property
    def coefficients(self) -> pd.DataFrame:
        """The coefficients of each formula on the logit scale, in the units of the data.

        One that the data cannot pin down, or that has run off to a boundary, is NaN.
        """
        return self._coefficients.table()

    def weighted_coefficients(self) -> list[tuple[Coefficients, float]]:
        return [(self._coefficients, 1.0)]

    @checked
    def design(self, rate: str) -> pd.DataFrame:
        """The design matrix of one rate, with a column for each of its `coefficients`.

        It has a row for each logit that the data inform, labelled as in `rates` and by any
        individual covariates. The logit of a move is against staying, or else against the first
        move listed. Fixed rates and random years are left out.

        Examples
        --------
        >>> import estim
        >>> histories = estim.datasets.load("warbler").histories
        >>> estim.fit_models(histories, survival="~ state").best.design("survival")
        term       Intercept  state[T.fledgling]
        state
        adult            1.0                 0.0
        fledgling        1.0                 1.0
        """
        fitted = [name for name, design in self.model.designs.items() if design.size]
        if rate not in fitted:
            raise InputError(f'The rate "{rate}" has no coefficients. {choices(rate, fitted)}')
        return design_matrix(self.model.designs[rate])

    @property
    def year_effects(self) -> pd.DataFrame:
        """The SD of each `series` of random years on the logit scale, with its 95% limits.

        The limits are from the profile likelihood, and `low` can be 0. An SD at 0 has no `se`, and
        `high` is NaN if the data set no limit. The table is empty without a term like `(1 | time)`.
        """
        return self._year_effects.copy()

    @property
    def brownie_f(self) -> pd.DataFrame:
        """For dead recoveries, Brownie's f = r(1 − S): the chance that an animal alive at the start
        of an interval is reported dead in it. The table is empty for other data."""
        return self.derived().get("brownie_f", pd.DataFrame(columns=pd.Index([*LABELS, *NUMBERS])))

    @cached_property
    def jolly_seber(self) -> TableResult | None:
        """With an `entry`, the superpopulation, entries, abundance, seniority, recruitment and
        realised growth, by time and group. It is None for other models."""
        return as_member(jolly_seber([(self, 1.0)], [self]), "jolly_seber", self)

    def derived(self) -> dict[str, pd.DataFrame]:
        """The tables that only this kind of histories has, by name."""
        return {name: DERIVED[name](self) for name in self.model.setting.histories.about.derived}

    @property
    def process_variance(self) -> pd.DataFrame:
        """For each rate that is free in every year, its variance without the sampling error.

        This is the moment estimator of Burnham and White (2002), on the probability scale.
        `low` and `high` are the 95% limits of `process_sd`.
        """
        return process_variance(self, *self.model.designs.values())

    def predict(self, /, **values: Any) -> pd.DataFrame:
        """The rates at each combination of some covariates' values, as in `rain=[300, 900]`.

        A value of a yearly covariate also holds for its lags, unless one is named, as in
        `**{"lag(rain)": 300}`. Other covariates are held at their means, and rates that vary by
        year are averaged over the years. `extrapolated` marks values outside those fitted.

        Examples
        --------
        >>> import estim
        >>> example = estim.datasets.load("sifaka")
        >>> models = estim.fit_models(
        ...     example.histories,
        ...     life_cycle=example.life_cycle,
        ...     rainfall=example.rainfall,
        ...     survival="~ state + lag(rain)",
        ... )
        >>> sorted(set(models.best.predict(rain=[400, 800])["rain"]))
        [400.0, 800.0]
        """
        return conditions.predict([(self, 1.0)], values).drop(columns="weight_used")

    def probability(self, history: History, /, **traits: Any) -> float:
        """The probability of a history, given its first capture.

        Write it as "1A0.B", or as a list if the states have long names. Name the animal's groups
        and covariates if the model uses them, as in `sex="female"`.

        Examples
        --------
        >>> import pandas as pd
        >>> import estim
        >>> histories = pd.DataFrame({"ch": ["111", "110", "101", "100"], "freq": [16, 24, 16, 44]})
        >>> fit = estim.fit_models(histories).best
        >>> round(fit.probability("111"), 2)
        0.16
        """
        typed = typed_history(self.model, history, traits)
        chains = HiddenMarkovChains(self.model, self.estimates, typed)
        announce(self._confounding("A history like none in the data may depend on it."))
        return float(np.exp(chains.log_probability[0]))

    def most_likely_path(self, history: History | None = None, /, **traits: Any) -> pd.DataFrame:
        """The likeliest true states behind a history, or by default behind each in the data.

        There is a row for each occasion from first capture. `probability` is that of the row's
        state, or of death, given the whole history. Arguments are those of `probability`.

        Examples
        --------
        >>> import pandas as pd
        >>> import estim
        >>> histories = pd.DataFrame({"ch": ["111", "110", "101", "100"], "freq": [16, 24, 16, 44]})
        >>> fit = estim.fit_models(histories).best
        >>> fit.most_likely_path("101")["state"].tolist()
        ['1', '1', '1']
        """
        histories = self.model.setting.histories
        if history is not None:
            histories = typed_history(self.model, history, traits)
        elif traits:
            raise InputError(f"{listed(traits)} can only be given with a history. Add one.")
        path = HiddenMarkovChains(self.model, self.estimates, histories).most_likely_path()
        announce(self._confounding("The path may depend on it where an animal was not seen."))
        return path

    @checked
    def simulate(self, *, seed: int = DEFAULT_SEED) -> Histories:
        """Simulated histories of the same animals under the fitted rates, to fit like real ones.
        Random years get new effects.

        Examples
        --------
        >>> import pandas as pd
        >>> import estim
        >>> histories = pd.DataFrame({"ch": ["111", "110", "101", "100"], "freq": [16, 24, 16, 44]})
        >>> fit = estim.fit_models(histories).best
        >>> fit.simulate(seed=2).animals
        100
        """
        announce(self._confounding("The simulation uses one set of values among those that fit."))
        rng, coefficients = np.random.default_rng(seed), self.estimates.copy()
        if years := self.optimum.years:
            process, sds = year_process(self.model), np.sqrt(self.c_hat * years.variances)
            coefficients[process.effects] = process.simulate(sds, rng)
        return self.model.simulate(coefficients, rng)

    @checked
    def bootstrap_c_hat(
        self,
        *,
        replicates: int = DEFAULT_REPLICATES,
        seed: int = DEFAULT_SEED,
        workers: Workers = None,
    ) -> Bootstrap:
        """Estimate ĉ by comparing the fit tests with those of studies simulated from this fit.

        Use the most general model of a set. The result has `c_hat` and `p`.

        Examples
        --------
        >>> import estim
        >>> histories = estim.datasets.load("warbler").histories
        >>> fit = estim.fit_models(histories).best
        >>> fit.bootstrap_c_hat(replicates=20).c_hat > 1
        True
        """
        result = bootstrap(self, None, replicates, seed, workers)
        announce(result.notes)
        return result

    def likelihood_ratio_test(self, other: "Fit") -> comparison.RatioTest:
        """Test the simpler of two nested fits against the richer. Returns `chi2`, `df` and `p`.

        Examples
        --------
        >>> import estim
        >>> histories = estim.datasets.load("warbler").histories
        >>> one, other = estim.fit_models(histories, survival=["~ 1", "~ state"])
        >>> one.likelihood_ratio_test(other).df
        1
        """
        if not isinstance(other, Fit):
            raise InputError(
                f"Cannot test against a {type(other).__name__}. Give one fitted model."
            )
        simple, rich = sorted([self, other], key=lambda fit: fit.parameters)
        both = f"The models ({self.name}) and ({other.name})"
        if not comparison.same_data(simple.model.setting, rich.model.setting):
            raise InputError(
                f"{both} differ in their histories, life cycle, fixed rates, transients or "
                "classes, or only one has an entry. Their likelihoods cannot be compared. Fit them "
                "in one call."
            )
        if self.c_hat != other.c_hat:
            raise InputError(f"{both} have different values of c_hat. Give them the same.")
        if comparison.adds_classes(simple, rich):
            raise InputError(
                f"{both} differ in having hidden classes, which a chi-square cannot test. Compare "
                "them by their weights instead."
            )
        designs = zip(simple.model.designs.values(), rich.model.designs.values(), strict=True)
        if not all(comparison.is_nested(*pair) for pair in designs):
            raise InputError(f"{both} are not nested. Compare them by their weights instead.")
        if self.parameters == other.parameters:
            raise InputError(f"{both} have the same parameters, so there is nothing to test.")
        if any(fit._table.with_status("boundary") for fit in (self, other)):
            text = "Some rates are estimated at 0 or 1, so this p is approximate."
            announce([Caution("approximate_p", text)])
        return comparison.ratio_test(simple, rich)

    @cached_property
    def notes(self) -> tuple[Note, ...]:  # type: ignore[override]
        if not self.converged:
            text = "The model ({model}) did not converge, and has no weight."
            return (Caution("not_converged", text, model=self.name),)
        notes = []
        for status, (severity, text) in _STATUS_NOTES.items():
            if names := self._table.with_status(status):
                notes.append(severity(f"rates_{status}", text, rates=joined_list(names, 4)))
        means: dict[str, float] = {}
        for design in self.model.designs.values():
            means |= Cases.of(design).means
        if means:
            notes.append(
                Note(
                    "covariates_at_mean",
                    "Rates are shown at the mean of each individual covariate: {means}.",
                    means=listed(f"{name} = {round(mean, 9):z.6g}" for name, mean in means.items()),
                )
            )
        if (years := self.optimum.years) and not years.variances.all():
            at_zero = compress(self._series, years.variances == 0)
            notes.append(
                Note(
                    "year_sd_at_zero",
                    "The SD of random years is estimated at 0, which does not show that the years "
                    "are alike. See its upper limit: {series}.",
                    series=listed([f"{rate} ({name})" for rate, name in at_zero], 4),
                )
            )
        if self.starts_agreeing == 1 < self.starts:
            notes.append(
                Caution(
                    "single_start",
                    "Only 1 of {starts} starts reached this optimum, so a better one may exist. "
                    "Fit again with another seed and compare.",
                    starts=self.starts,
                )
            )
        return tuple(notes)

    def summary(self) -> pd.DataFrame:
        """`rates`, without the reasons and the columns that this model leaves empty."""
        return trimmed(self.rates) if self.converged else pd.DataFrame()

    def headline(self) -> str:
        score = f"AIC {self.aic:.2f}" if self.c_hat == 1 else f"QAIC {self.qaic:.2f}"
        lost = "; corrected for lost marks" if self.model.setting.histories.mark_loss else ""
        return f"{self.name}: {counted(self.parameters, 'parameter')}, {score}{lost}"

    @cached_property
    def _table(self) -> RateTable:
        return RateTable(self)

    @property
    def _series(self) -> list[tuple[str, str]]:
        return [(design.rate.name, name) for design in self.model.random for name in design.series]

    @cached_property
    def _coefficients(self) -> Coefficients:
        return coefficients_of(self)

    @cached_property
    def _year_effects(self) -> pd.DataFrame:
        estimates, labels = self.estimates, np.array(self._series, dtype=object).reshape(-1, 2)
        numbers = np.zeros((len(labels), len(NUMBERS)))
        if years := self.optimum.years:
            with one_thread():
                numbers = sds_with_limits(self.model, estimates, years, self.c_hat)
        names = ["rate", "series", *NUMBERS]
        return pd.DataFrame(dict(zip(names, [*labels.T, *numbers.T], strict=True)))

    def _confounding(self, consequence: str) -> list[str]:
        names = self._table.with_status("confounded")
        if not names:
            return []
        text = "The data do not separate {rates}, and the split is arbitrary. " + consequence
        return [Caution("arbitrary_split", text, rates=joined_list(names, 4))]
