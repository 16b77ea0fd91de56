"""The posterior of a multistate model, and its predictive checks."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from estim.arguments import checked
from estim.arrays import Floats, Ints
from estim.bayes.base import BasePosterior, described
from estim.bayes.loo import Loo, Pointwise
from estim.bayes.priors import SampledModel
from estim.bayes.sampling import Groups
from estim.data.histories import Histories
from estim.display import TableResult
from estim.glmm.years import YearDraws
from estim.inference.arviz_containers import bundle
from estim.inference.estimates import DEFAULT_SEED
from estim.messages import listed, whole_number
from estim.notes import Caution, Note, announce, joined_list
from estim.recapture.draws import RateDraws, Sample
from estim.recapture.estimates.cases import LABELS, Cases, describe_rate
from estim.recapture.estimates.prediction import Prediction
from estim.recapture.estimates.rate_table import REASONS, retention_of, trimmed
from estim.recapture.likelihood import Model
from estim.recording import recorded

# A posterior that keeps more than this share of its prior's variance is mostly its prior.
MOSTLY_PRIOR = 0.5
_MOST_VALUES = 20_000_000
_REASONS = REASONS | {
    "confounded": "The data cannot separate this rate from others, so the priors do."
}
_SURPRISING = 0.011
_STUDIES = 200
_AXES = {"resightings": "marked_animal", "deaths": "interval"}


class Posterior(BasePosterior):
    """The result of `estim.fit_posterior` for a multistate model. `project` takes it as it takes
    the fit.

    Attributes
    ----------
    max_r_hat, min_effective_draws, divergences, converged
        The checks over all variables, and whether they pass: 1.01 or less, 400 or more, and none.
    """

    def __init__(self, years: SampledModel, groups: Groups, priors: list[dict[str, Any]]) -> None:
        self.years, self.fit, self.priors = years, years.fit, priors
        subject = f"the model ({self.fit.name})"
        if years.rates:
            subject += f", with random years in {listed(years.rates)}"
        super().__init__(groups, subject)
        self._draws, self._prior = (self._read(group) for group in ("posterior", "prior"))
        self._named: dict[str, xr.DataArray] = {}
        self._rates = pd.concat(self._rate_tables(), ignore_index=True)
        self.notes += tuple(self._notes())

    @property
    def rates(self) -> pd.DataFrame:
        """Every rate's posterior mean, sd and central 95%, with its diagnostics. `prior_share` is
        its variance over that of its prior."""
        return self._rates.copy()

    @property
    def coefficients(self) -> pd.DataFrame:
        """The coefficients in the units of the data. With random years, also the sd of each
        series, their autocorrelation, and each series' correlation with the first."""
        tables = []
        for name, design in self.years.designs.items():
            if design.size:
                after, before = (self._terms(name, draws) for draws in (self._draws, self._prior))
                table = pd.DataFrame({"rate": name, "term": after.columns})
                table = table.join(described(after.to_numpy()))
                table["prior_share"] = prior_share(after.to_numpy(), before.to_numpy())
                unknown = np.flatnonzero(~design.basis.column_is_known)
                tables.append(table.drop(index=unknown.tolist()))
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def pointwise(self) -> Pointwise:
        return Pointwise(self.years.model, self.years.coefficients(self._draws), self.shape)

    def log_likelihood(self) -> xr.DataArray:
        """By chain, draw and animal.

        Examples
        --------
        >>> import pandas as pd
        >>> import estim
        >>> histories = pd.DataFrame({"ch": ["111", "110", "101", "100"], "freq": [16, 24, 16, 44]})
        >>> fit = estim.fit_models(histories).best
        >>> posterior = estim.fit_posterior(fit, draws=200, tune=200, chains=2)
        >>> posterior.log_likelihood().shape
        (2, 200, 100)
        """
        return self.pointwise.by_animal()

    @cached_property
    @recorded
    def loo(self) -> Loo:
        """How well the model predicts an animal that was left out."""
        loo = Loo(self.pointwise)
        announce(loo.notes, depth=1)
        return loo

    @checked
    @recorded
    def predictive_check(
        self, *, prior: bool = False, replicates: int = 200, seed: int = DEFAULT_SEED
    ) -> TableResult:
        """Set the data beside studies simulated from the posterior, or from the `prior`.

        Examples
        --------
        >>> import pandas as pd
        >>> import estim
        >>> histories = pd.DataFrame({"ch": ["111", "110", "101", "100"], "freq": [16, 24, 16, 44]})
        >>> fit = estim.fit_models(histories).best
        >>> posterior = estim.fit_posterior(fit, draws=200, tune=200, chains=2)
        >>> table = posterior.predictive_check().table
        """
        coefficients = self.coefficient_draws("prior" if prior else "posterior")
        check = _predictive_check(self.years, coefficients, prior, replicates, seed)
        announce(check.notes)
        return check

    def coefficient_draws(self, group: str) -> Floats:
        """Those of the "posterior" or of the "prior", with their year effects."""
        return self.years.coefficients(self._prior if group == "prior" else self._draws)

    def samples(self) -> list[tuple[Sample, float]]:
        return [(Sample(self.fit, self._draws), 1.0)]

    def all_groups(self) -> Groups:
        groups = self.groups | {"posterior": self.groups["posterior"].assign(self._named)}
        if self.years.model.setting.histories.animals * np.prod(self.shape) <= _MOST_VALUES:
            terms = self.log_likelihood()
            # An animal marked on the last occasion has a likelihood of 1 in every draw. It adds
            # nothing to LOO, but ArviZ would give it an infinite Pareto k.
            informative = (abs(terms) > 1e-12).any(["chain", "draw"])
            groups["log_likelihood"] = xr.Dataset({"history": terms.isel(animal=informative)})
        return groups

    @cached_property
    def arviz(self) -> Any:
        """The draws in ArviZ's own container, with the data and their posterior predictions."""
        coefficients = self.years.coefficients(self._draws).reshape(*self.shape, -1)
        return bundle(self.all_groups() | _predictive_groups(self.years.model, coefficients))

    def summary(self) -> pd.DataFrame:
        """`rates`, without the reasons and the columns that this model leaves empty."""
        return trimmed(self._rates).drop(columns="ess_tail")

    def _read(self, group: str) -> dict[str, RateDraws]:
        variables, draws = self.groups[group], {}
        for rate, design in self.years.designs.items():
            coefficients = np.zeros((variables.sizes["chain"] * variables.sizes["draw"], 0))
            if design.size:
                stored = pd.Index(variables[f"{rate}_term"])
                order = stored.get_indexer(pd.Index(design.basis.columns))
                in_user_units = self.flat(f"{rate}_coefficient", group)[:, order]
                coefficients = in_user_units @ design.basis.from_user.T
            draws[rate] = RateDraws(design, coefficients)
            if rate in self.years.random:
                draws[rate] = RateDraws(design, coefficients, self._read_years(rate, group))
        return draws

    def _read_years(self, rate: str, group: str) -> YearDraws:
        loadings = self.years.random[rate].loadings
        if (years := self.years_of(rate, group)) is None:
            effects, sds = (self.flat(f"{rate}_year_{name}", group) for name in ("effect", "sd"))
            return YearDraws.of(sds, np.zeros_like(sds), effects, loadings)
        intervals, has_calendar = self.years.intervals
        assert years.first_year is not None
        return replace(
            years,
            loadings=loadings,
            studied=intervals - years.first_year,
            first_year=years.first_year if has_calendar else None,
        )

    def _terms(self, rate: str, draws: dict[str, RateDraws]) -> pd.DataFrame:
        """By draw: the coefficients of a formula's own columns, and the figures of any years."""
        design, coefficients, years = draws[rate]
        terms = dict(zip(design.basis.columns, design.basis.to_user @ coefficients.T, strict=True))
        if years is None:
            return pd.DataFrame(terms)
        series = self.years.series(rate)
        for label, sds in zip(series, years.sds.T, strict=True):
            terms[f"year sd, {label}"] = sds
        if years.autocorrelation.any():
            terms["year autocorrelation"] = years.autocorrelation
        if years.shared.any():
            sharing = {name: each.years for name, each in draws.items() if each.years}
            first = next(name for name, each in sharing.items() if each.shared.any())
            other = f"{first}, {self.years.series(first)[0]}"
            for number in range(1 if rate == first else 0, len(series)):
                correlation = years.shared[:, number] * sharing[first].shared[:, 0]
                terms[f"year correlation, {series[number]}, with {other}"] = correlation
        return pd.DataFrame(terms)

    def _rate_tables(self) -> Iterator[pd.DataFrame]:
        for name, design in self.years.model.designs.items():
            cases = Cases.of(design)
            labels, _, rows = cases.labels(cases.frame)
            if not len(rows):
                continue
            after = self._draws[name].values(cases.frame)[:, rows]
            before = self._prior[name].values(cases.frame)[:, rows]
            share = prior_share(after, before)
            status = Prediction(self.fit, self.fit.model.designs[name], cases.frame).status[rows]
            # What the likelihood leaves flat at 0 or 1 is still an ordinary posterior.
            status = np.where(status == "boundary", "estimated", status)
            if retention := retention_of(design):
                drawn = retention.draws(len(after), np.random.default_rng(DEFAULT_SEED))[:, None]
                after = (after / np.where(status == "fixed", retention.estimate, drawn)).clip(max=1)
            table = labels.join(described(after)).assign(status=status).join(self.checks(after))
            table["prior_share"] = share
            table.loc[status == "fixed", ["se", "low", "high", "prior_share"]] = np.nan
            table.loc[status == "no_data", table.select_dtypes(float).columns] = np.nan
            self._named[name] = self._by_name(labels, np.where(status == "no_data", np.nan, after))
            interval = np.where(table["low"].isna(), None, "posterior")  # type: ignore[call-overload]
            yield table.assign(interval=interval, reason=pd.Series(status).map(_REASONS))

    def _by_name(self, labels: pd.DataFrame, draws: Floats) -> xr.DataArray:
        """One axis for each label that the rate has. Moves are named as in "3->4"."""
        rate, columns = labels["rate"].iloc[0], labels[list(LABELS[1:])].dropna(axis=1, how="all")
        if "to" in columns:
            columns = columns.assign(state=columns["state"] + "->" + columns["to"])
            columns = columns.drop(columns="to").rename(columns={"state": "move"})
        codes, names = zip(*(pd.factorize(column) for _, column in columns.items()), strict=True)
        values = np.full((len(draws), *map(len, names)), np.nan)
        values[(slice(None), *codes)] = draws
        dims = [name if name == "state" else f"{rate}_{name}" for name in columns]
        coords = {dim: column.tolist() for dim, column in zip(dims, names, strict=True)}
        return xr.DataArray(
            values.reshape(*self.shape, *values.shape[1:]), coords, ["chain", "draw", *dims]
        )

    def _notes(self) -> Iterator[Note]:
        rates, terms = self._rates, self.coefficients
        vague = rates[(rates["prior_share"] > MOSTLY_PRIOR) | (rates["status"] == "confounded")]
        names: list[str] = [describe_rate(row) for row in vague.to_dict("records")]
        is_class = terms["term"].str.endswith("]")  # Those show among the rates.
        # No study of ordinary length tells much about a correlation of years.
        is_correlation = terms["term"].str.startswith(("year autocorrelation", "year correlation"))
        slopes = terms[(terms["prior_share"] > MOSTLY_PRIOR) & ~is_class & ~is_correlation]
        names += [f"{rate} {term}" for rate, term in slopes[["rate", "term"]].to_numpy()]
        if names:
            text = "The posterior is mostly its prior for: {rates}."
            yield Caution("mostly_prior", text, rates=joined_list(names, 4))
        if retention := self.fit.model.setting.histories.retention:
            yield retention.note()
        if self.fit.c_hat > 1:
            text = "The log-likelihood is divided by ĉ = {c_hat:.3g}."
            yield Note("posterior_overdispersed", text, c_hat=self.fit.c_hat)


def prior_share(posterior: Floats, prior: Floats) -> Floats:
    return posterior.var(axis=0) / np.maximum(prior.var(axis=0), 1e-300)


def _predictive_check(
    years: SampledModel, coefficients: Floats, prior: bool, replicates: int, seed: int
) -> TableResult:
    """Two-sided predictive p values (Gelman et al. 1996) of each of the `_statistics`."""
    rng, of_data = np.random.default_rng(seed), _statistics(years.model.setting.histories)
    whole_number(replicates, "replicates", 20, 10**5)
    observed, simulated = np.array(list(of_data.values())), np.zeros((replicates, len(of_data)))
    for row, draw in enumerate(rng.integers(len(coefficients), size=replicates)):
        of_study = _statistics(years.model.simulate(coefficients[draw], rng))
        simulated[row] = [of_study.get(label, 0) for label in of_data]
    low, median, high = np.quantile(simulated, [0.025, 0.5, 0.975], axis=0)
    in_tail = np.minimum((simulated >= observed).sum(axis=0), (simulated <= observed).sum(axis=0))
    p = np.minimum(2 * (in_tail + 1) / (replicates + 1), 1)
    names, times = zip(*of_data, strict=True)
    table = pd.DataFrame({"statistic": names, "time": pd.Series(times, dtype=object)})
    table = table.assign(observed=observed, simulated=median, low=low, high=high, p=p)
    table = table[(np.ptp(simulated, axis=0) > 0) | (observed != median)].reset_index(drop=True)
    kind, notes = "prior" if prior else "posterior", []
    if len(odd := table[table["time"].isna() & (table["p"] < _SURPRISING)]):
        text = "Studies simulated from the {kind} hardly ever resemble the data in their {misfits}."
        notes.append(Caution("predictions_fail", text, kind=kind, misfits=listed(odd["statistic"])))
    headline = f"The data beside {replicates:,} studies simulated from the {kind}"
    return TableResult(table, headline, "bayes.predictive", notes)


def _statistics(histories: Histories) -> dict[tuple[str, Any], float]:
    """By name and time."""
    outcomes = histories.about.outcomes()
    statistics = _of_sightings(histories) if "resightings" in outcomes else {}
    if (deaths := outcomes.get("deaths")) is not None:
        statistics["deaths", None] = deaths.sum()
        statistics |= {("died", histories.time(t)): count for t, count in enumerate(deaths)}
    return statistics


def _of_sightings(histories: Histories) -> dict[tuple[str, Any], float]:
    seen, counts, cut = histories.codes > 0, histories.counts, histories.segments
    again = seen & (seen.cumsum(axis=1) > 1)
    each = again.sum(axis=1)
    changed = (cut.gap > 0) & (cut.origin != cut.destination)
    overall = {
        "resightings": counts @ each,
        "animals never resighted": counts @ (each == 0),
        "sightings in a row": counts @ (seen[:, 1:] & seen[:, :-1]).sum(axis=1),
        "changes of state": counts[cut.row] @ changed,
        "spread of sightings among animals": np.sqrt(np.cov(each, fweights=counts, ddof=0)),
    }
    statistics: dict[tuple[str, Any], float] = {(n, None): float(x) for n, x in overall.items()}
    for occasion in range(1, histories.occasions):
        statistics["resighted", histories.time(occasion)] = float(counts @ again[:, occasion])
    return statistics


def _predictive_groups(model: Model, coefficients: Floats) -> Groups:
    """The data and their predictions, as ArviZ's `plot_ppc` reads them. The study is simulated from
    evenly spaced draws of the `coefficients`, which are by chain and draw."""
    data, rng = model.setting.histories, np.random.default_rng(DEFAULT_SEED)
    chains, draws = coefficients.shape[:2]
    kept = np.arange(0, draws, max(chains * draws // _STUDIES, 1))
    points = coefficients[:, kept].reshape(chains * len(kept), -1)
    studies = [_outcomes(model.simulate(point, rng)) for point in points]
    # An animal that was never seen in a known state is not simulated.
    observed = _outcomes(data, data.counts * (model.setting.records.codes > 0).any(axis=1))
    predicted = {}
    for name, (axis, _) in observed.items():
        values = np.array([study[name][1] for study in studies])
        predicted[name] = ("chain", "draw", axis), values.reshape(chains, len(kept), -1)
    return {
        "observed_data": xr.Dataset(observed),
        "posterior_predictive": xr.Dataset(predicted, {"chain": range(chains), "draw": kept}),
    }


def _outcomes(histories: Histories, counts: Ints | None = None) -> dict[str, tuple[str, Ints]]:
    """The resightings of each animal and the deaths in each interval, each with its axis."""
    outcomes = {}
    for name, values in histories.about.outcomes().items():
        if name == "resightings":
            values = np.repeat(values, histories.counts if counts is None else counts)
        outcomes[name] = _AXES[name], values
    return outcomes
