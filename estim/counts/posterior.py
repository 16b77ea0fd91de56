"""The posterior of an integrated model."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.bayes.base import BasePosterior, described
from estim.bayes.births import BirthPosterior
from estim.bayes.posterior import MOSTLY_PRIOR, Posterior, prior_share
from estim.bayes.sampling import Groups
from estim.counts import conflict, contributions
from estim.counts.joint import JointModel
from estim.counts.kalman import projections, sampled_numbers
from estim.inference.estimates import DEFAULT_SEED, Quantity
from estim.messages import listed
from estim.notes import Caution
from estim.recapture.estimates.cases import describe_rate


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

    drawn_by = "counts.integrated"

    def __init__(self, joint: JointModel, groups: Groups) -> None:
        super().__init__(groups, "the integrated model")
        self.joint, likelihood = joint, joint.likelihood
        self.histories = Posterior(joint.years, groups, joint.options.priors)
        self.births = None
        if joint.births and joint.birth_fit:
            self.births = BirthPosterior(joint.births, joint.birth_fit, groups)
        self.points = self._points("posterior")
        # These are by draw and year, and then by rate or by stage.
        self.yearly: Floats = np.array([likelihood.rates(point) for point in self.points])
        runs = [
            likelihood.filtered(*pair) for pair in zip(self.yearly, self.points[:, -1], strict=True)
        ]
        means, covariances, self.errors = (
            np.array([getattr(run, name) for run in runs])
            for name in ("means", "covariances", "errors")
        )
        steps, rng = (
            projections(likelihood.matrices(self.yearly)),
            np.random.default_rng(DEFAULT_SEED),
        )
        self.animals = sampled_numbers(means, covariances, steps, rng)
        self.counting_cv = _quantity(self.points[:, -1])
        self.immigration = None
        if joint.options.immigration:
            self.immigration = _quantity(self.yearly[..., -1].mean(axis=1))
        self.notes += (*joint.notes, *self._notes())

    @cached_property
    def rates(self) -> pd.DataFrame:
        """The posterior mean, sd and central 95% of each rate's mean over the years. Births are
        daughters. `prior_share` is the posterior's variance over the prior's."""
        joint = self.joint
        means = self.yearly.mean(axis=1) @ joint.reporting
        before = [joint.likelihood.rates(point).mean(axis=0) for point in self._points("prior")]
        table = joint.labels.join(described(means))
        table["prior_share"] = prior_share(means, np.array(before) @ joint.reporting)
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
        summing = np.column_stack(
            [np.eye(len(stages))[joint.cycle.stage_of], joint.likelihood.counted]
        )
        labels = pd.MultiIndex.from_product(
            [joint.times, [*stages, "counted"]], names=["time", "state"]
        )
        table = labels.to_frame(index=False).join(
            described((self.animals @ summing).reshape(len(self.animals), -1))
        )
        table.loc[len(stages) :: len(stages) + 1, "count"] = joint.likelihood.counts
        return table

    @cached_property
    def contributions(self) -> pd.DataFrame:
        """Each rate's share in the variance of the yearly growth of all stages together."""
        return contributions.shares(self.joint, self.yearly, self.animals)

    @cached_property
    def conflicts(self) -> pd.DataFrame:
        """Whether the counts pull a rate away from what its own data say, and whether they drift
        from what the rates predict. A `p` below 0.01 draws a caution."""
        return conflict.checks(self)

    def summary(self) -> pd.DataFrame:
        return self.rates

    def _points(self, group: str) -> Floats:
        joint, parts = self.joint, [self.histories.coefficient_draws(group)]
        if self.births:
            coefficients, _, effects = self.births.read(group)
            parts += [coefficients, effects]
        names = ["births_new_year_effect"] if joint.new_years else []
        names += [single.name for single in joint.singles]
        names += ["immigration_by_year"] if joint.options.immigration else []
        return np.column_stack(
            [*parts, *(self.flat(name, group) for name in (*names, "counting_cv"))]
        )

    def _notes(self) -> Iterator[str]:
        vague = self.rates[self.rates["prior_share"] > MOSTLY_PRIOR].to_dict("records")
        if vague:
            yield Caution(
                "The integrated model is mostly its prior for: "
                f"{listed(map(describe_rate, vague), 4)}."
            )
        if (table := self.conflicts)["p"].min() < conflict.LEVEL:
            advice = (
                ""
                if self.immigration
                else " If immigrants could explain that, name their stage as immigration."
            )
            yield Caution(
                "The sources of the integrated model conflict in: "
                f"{listed(table['check'][table['p'] < conflict.LEVEL], 4)}. Its estimates are a "
                f"compromise that fits none of them.{advice}"
            )
        if self.immigration or self.joint.unknown:
            name = "Immigration" if self.immigration else "The unknown rate"
            yield (
                f"{name} is what the counts need beyond the other rates, so it also takes up any "
                "bias in those, and any change in the share that is counted."
            )


def _quantity(draws: Floats) -> Quantity:
    return Quantity(*described(draws[:, None]).iloc[0].tolist())
