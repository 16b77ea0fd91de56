"""The posterior of an integrated model, whether its sources conflict, and what drove its growth."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from estim.arrays import Floats
from estim.bayes.base import BasePosterior, described
from estim.bayes.births import BirthPosterior
from estim.bayes.posterior import MOSTLY_PRIOR, Posterior, prior_share
from estim.bayes.sampling import Groups
from estim.counts.joint import JointModel
from estim.counts.likelihood import projections, sampled_numbers
from estim.inference.estimates import DEFAULT_SEED, Quantity
from estim.notes import Caution, Note, Stages, joined_list
from estim.recapture.estimates.cases import describe_rate
from estim.recapture.fitting.mixed import year_process

_CONFLICT_LEVEL, _CONFLICT_DRAWS = 0.01, 400
# This much precision keeps a coefficient that its data leave flat within reach.
_RIDGE = 0.1
_CONTRIBUTION_DRAWS, _STEP = 500, 1e-5


class IntegratedPosterior(BasePosterior):
    """The result of `estim.fit_integrated`. `project` takes it as it takes any posterior. `plot`
    shows the counts beside the estimated numbers.

    Attributes
    ----------
    immigration
        The immigrants for each counted animal and year, averaged over the years; or None.
    counting_cv
        The error of a count, as a share of its size.
    max_r_hat, min_effective_draws, divergences, converged
        The checks of the chains.
    """

    drawn_by = "series.integrated"

    def __init__(self, joint: JointModel, groups: Groups) -> None:
        super().__init__(groups, "the integrated model")
        self.joint, likelihood = joint, joint.likelihood
        self.histories = Posterior(joint.years, groups, joint.options.priors)
        self.births = None
        if joint.births and joint.birth_fit:
            self.births = BirthPosterior(joint.births, joint.birth_fit, groups, joint.birth_delay)
        self.points = self._points("posterior")
        # These are by draw and year, and then by rate or by stage.
        self.yearly: Floats = np.array([likelihood.rates(point) for point in self.points])
        cvs = self.points[:, -1]
        runs = [likelihood.filtered(*pair) for pair in zip(self.yearly, cvs, strict=True)]
        self._errors = np.array([run.errors for run in runs])
        self.animals = sampled_numbers(
            np.array([run.means for run in runs]),
            np.array([run.covariances for run in runs]),
            projections(likelihood.matrices(self.yearly)),
            np.random.default_rng(DEFAULT_SEED),
        )
        self.counting_cv = _quantity(cvs)
        self.immigration = None
        if joint.options.immigration:
            self.immigration = _quantity(self.yearly[..., -1].mean(axis=1))
        self._checks = self._checks_of_rates() + self._checks_of_counts()
        self.notes += (*joint.notes, *self._notes())

    @cached_property
    def rates(self) -> pd.DataFrame:
        """The posterior mean, sd and central 95% of each rate's mean over the years. Births are
        daughters. `prior_share` is the posterior's variance over the prior's."""
        joint = self.joint
        means = self.yearly.mean(axis=1) @ joint.reporting
        table = joint.labels.join(described(means))
        table["prior_share"] = prior_share(means, joint.mean_rates(self._points("prior")))
        table.loc[table["se"] < 1e-12, ["se", "low", "high", "prior_share"]] = np.nan
        return table

    @property
    def yearly_rates(self) -> pd.DataFrame:
        """The same rates in each interval, which is labelled by its start."""
        times = pd.DataFrame({"time": self.joint.times[:-1]})
        draws = (self.yearly @ self.joint.reporting).reshape(len(self.yearly), -1)
        return times.merge(self.joint.labels, how="cross").join(described(draws))

    @property
    def numbers(self) -> pd.DataFrame:
        """The animals by year and stage. The `state` "counted" is the counted stages together, and
        stands beside the `count`."""
        joint, stages = self.joint, self.joint.cycle.declared.stages
        to_stages = np.eye(len(stages))[joint.cycle.stage_of]
        draws = self.animals @ np.column_stack([to_stages, joint.likelihood.counted])
        labels = pd.MultiIndex.from_product([joint.times, [*stages, "counted"]])
        table = labels.to_frame(index=False, name=["time", "state"])
        table = table.join(described(draws.reshape(len(draws), -1)))
        table.loc[len(stages) :: len(stages) + 1, "count"] = joint.likelihood.counts
        return table

    @cached_property
    def contributions(self) -> pd.DataFrame:
        """Each rate's share in the variance of the yearly growth of all stages together."""
        every = max(len(self.yearly) // _CONTRIBUTION_DRAWS, 1)
        return _contributions(self.joint, self.yearly[::every], self.animals[::every])

    @cached_property
    def conflicts(self) -> pd.DataFrame:
        """Whether the counts pull a rate away from what its own data say, and whether they drift
        from what the rates predict. A `p` below 0.01 draws a caution."""
        return pd.DataFrame(self._checks, columns=["check", "alone", "alone_se", "integrated", "p"])

    def summary(self) -> pd.DataFrame:
        return self.rates

    def _points(self, group: str) -> Floats:
        joint, parts = self.joint, [self.histories.coefficient_draws(group)]
        if self.births:
            drawn = self.births.read(group)
            parts += [drawn.coefficients, drawn.effects]
        if joint.new_years:
            parts.append(self.flat("births_new_year_effect", group))
        parts += [self.flat(single.name, group) for single in joint.singles]
        if (loss := joint.mark_loss) and loss.has_error:
            parts.append(self.flat("mark_loss", group))
        elif loss:
            parts.append(np.full(len(parts[0]), loss.value.estimate))
        if joint.options.immigration:
            parts.append(self.flat("immigration_by_year", group))
        return np.column_stack([*parts, self.flat("counting_cv", group)])

    def _checks_of_rates(self) -> list[dict[str, Any]]:
        """Each `p` is that of a rate's integrated mean, under what its own data say alone."""
        joint, rows = self.joint, []
        alone = joint.mean_rates(self._points_without_counts())
        for rate, draws in zip(self.rates.to_dict("records"), alone.T, strict=True):
            mean, se = draws.mean(), draws.std()
            if not se > 1e-9:
                continue
            name = describe_rate(rate)
            if rate["rate"] == "births":
                name = "daughters of " + Stages(rate["state"], "stage")
            p = 2 * ndtr(-abs(rate["estimate"] - mean) / se)
            rows.append(
                {
                    "check": name,
                    "alone": mean,
                    "alone_se": se,
                    "integrated": rate["estimate"],
                    "p": p,
                }
            )
        return rows

    def _checks_of_counts(self) -> list[dict[str, Any]]:
        """Posterior predictive p values, from the filter's errors for one year ahead. The first
        count only sets the size of the population."""
        errors = self._errors[:, 1:][:, np.isfinite(self.joint.likelihood.counts[1:])]
        years = errors.shape[1]
        above = ndtr(-errors.sum(axis=1) / np.sqrt(years)).mean()
        scatter = chdtrc(years, (errors**2).sum(axis=1)).mean()
        return [
            {"check": "drift of the counts", "p": 2 * min(above, 1 - above)},
            {"check": "scatter of the counts", "p": scatter},
        ]

    def _points_without_counts(self) -> Floats:
        """Draws from the normal approximation to each other source by itself, with independent
        years whose SDs are held at their posterior medians."""
        joint, rng = self.joint, np.random.default_rng(DEFAULT_SEED)
        points = np.tile(np.median(self.points, axis=0), (_CONFLICT_DRAWS, 1))

        def median_variances(rate: str) -> Floats:
            return np.median(self.flat(f"{rate}_year_sd"), axis=0) ** 2

        model, c_hat = joint.years.model, joint.fit.c_hat
        variances = np.hstack([[], *(median_variances(each.rate.name) for each in model.random)])
        penalised = model.penalised(c_hat * year_process(model).precision(variances))
        mode = penalised.descend(points[0, : model.size])[1]
        information = penalised.hessian(mode) / (2 * c_hat)
        information += np.diag(_RIDGE * model.column_scale**2)
        points[:, : model.size] = mode + _normal_errors(information, rng)
        if fit := joint.birth_fit:
            laplace = fit.likelihood.laplace
            normal = laplace.normal(laplace.joint_mode(fit.mode.point, median_variances("births")))
            errors = normal.scales * _normal_errors(normal.precision, rng)
            points[:, joint.parts["births"]] = normal.mean + errors
        for position, single in enumerate(joint.singles, joint.parts["singles"].start):
            if single.typed:
                points[:, position] = single.typed.value.draws(_CONFLICT_DRAWS, rng)
        if loss := joint.mark_loss:
            points[:, joint.parts["mark loss"].start] = loss.value.draws(_CONFLICT_DRAWS, rng)
        return points

    def _notes(self) -> Iterator[Note]:
        if vague := self.rates[self.rates["prior_share"] > MOSTLY_PRIOR].to_dict("records"):
            text = "The integrated model is mostly its prior for: {rates}."
            yield Caution("mostly_prior", text, rates=joined_list(map(describe_rate, vague), 4))
        if failed := [row["check"] for row in self._checks if row["p"] < _CONFLICT_LEVEL]:
            text = (
                "The sources of the integrated model conflict in: {checks}. Its estimates are a "
                "compromise that fits none of them."
            )
            if not self.immigration:
                text += " If immigrants could explain that, name their stage as immigration."
            yield Caution("sources_conflict", text, checks=joined_list(failed, 4))
        if self.immigration or self.joint.unknown:
            yield Note(
                "rate_from_counts",
                "{rate} is what the counts need beyond the other rates, so it also takes up any "
                "bias in those, and any change in the share that is counted.",
                rate="Immigration" if self.immigration else "The unknown rate",
            )


def _normal_errors(information: Floats, rng: np.random.Generator) -> Floats:
    values, vectors = np.linalg.eigh(information)
    scores = rng.standard_normal((_CONFLICT_DRAWS, len(values)))
    return scores / np.sqrt(values.clip(min=1e-6)) @ vectors.T


def _contributions(joint: JointModel, rates: Floats, animals: Floats) -> pd.DataFrame:
    """A transient life-table response experiment (Koons et al. 2016), for `rates` by draw, year and
    rate, and `animals` by draw, year and stage.

    The growth of a year is linearised in that year's rates and stage structure. The contribution of
    each is the covariance over the years of its term with the sum of all terms.
    """
    totals = animals.sum(axis=2).clip(min=1e-9)
    structure = animals[:, :-1] / totals[:, :-1, None]

    def growth_by_stage(values: Floats) -> Floats:
        """The animals next year for each that is in a stage now."""
        return projections(joint.likelihood.matrices(values)).sum(axis=-2)

    means = rates.mean(axis=1)
    at_means = growth_by_stage(means)
    rises = [growth_by_stage(means + step) - at_means for step in _STEP * np.eye(means.shape[1])]
    sensitivities = np.einsum("rds,ds->dr", np.array(rises) / _STEP, structure.mean(axis=1))

    terms: dict[tuple[str, str | None], Floats] = {}  # each by draw and year
    for number, name in enumerate(joint.rate_names()):
        terms[name] = terms.get(name, 0) + rates[..., number] * sensitivities[:, number, None]
    terms["stage structure", None] = np.einsum("dts,ds->dt", structure, at_means)
    expected = (growth_by_stage(rates) * structure).sum(axis=2)
    terms["demographic chance", None] = totals[:, 1:] / totals[:, :-1] - expected

    varying = {name: term for name, term in terms.items() if np.ptp(term, axis=1).max() > 1e-9}
    changes = np.stack(list(varying.values()), axis=2)
    changes -= changes.mean(axis=1, keepdims=True)
    whole = changes.sum(axis=2, keepdims=True)
    labels = pd.DataFrame(list(varying), columns=["rate", "state"], dtype=object)
    return labels.join(described((changes * whole).sum(axis=1) / (whole**2).sum(axis=1)))


def _quantity(draws: Floats) -> Quantity:
    return Quantity(*described(draws[:, None]).iloc[0].tolist())
