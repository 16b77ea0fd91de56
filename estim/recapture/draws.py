"""Draws of a fit's coefficients and of its random year effects, however they were sampled."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.glmm.years import YearDraws
from estim.recapture.compiled.links import Link
from estim.recapture.fit import Fit
from estim.recapture.likelihood import Model
from estim.recapture.model.design import Design


def outcome_values(link: Link, logits: Floats) -> Floats:
    """What `probabilities` gives, for logits with any leading axes."""
    firsts, sizes, free = link.starts[:-1], np.diff(link.starts), np.isnan(link.fixed)
    weights = np.exp(logits.clip(-200, 200)) * free
    room = 1 - np.add.reduceat(np.nan_to_num(link.fixed), firsts, axis=-1)
    scale = room / np.maximum(np.add.reduceat(weights, firsts, axis=-1), 1e-300)
    return np.where(free, weights * np.repeat(scale, sizes, axis=-1), link.fixed)


class RateDraws(NamedTuple):
    """Draws of one rate: its `coefficients`, by draw and on the basis of the `design`, and any year
    effects that are not among them."""

    design: Design
    coefficients: Floats
    years: YearDraws | None = None

    @classmethod
    def by_rate(cls, model: Model, points: Floats) -> dict[str, "RateDraws"]:
        """From draws of all of a model's coefficients, any year effects among them."""
        designs = model.designs
        return {name: cls(designs[name], points[:, part]) for name, part in model.parts.items()}

    def take(self, draws: Ints) -> "RateDraws":
        years = self.years.take(draws) if self.years else None
        return RateDraws(self.design, self.coefficients[draws], years)

    def median(self) -> "RateDraws":
        """A single draw. The basis is orthonormal, so it does not depend on a covariate's units."""
        years = self.years.median() if self.years else None
        return RateDraws(self.design, np.median(self.coefficients, axis=0)[None], years)

    def values(self, contexts: pd.DataFrame, draws: slice = slice(None)) -> Floats:
        """By draw, every outcome in each context, with the effect of the context's own year."""
        link = self.design.link_at(contexts)[0]
        logits = self.coefficients[draws] @ link.matrix.T
        if self.years:
            times = np.unique(self.design.setting.times(self.design.rate))
            year = np.searchsorted(times, contexts["time"])
            logits += self.years.in_study_years(draws)[:, year].reshape(logits.shape)
        return outcome_values(link, logits)


def normal_draws(fit: Fit, count: int, rng: np.random.Generator) -> dict[str, RateDraws]:
    """Draws from the normal approximation at the optimum."""
    scores = rng.standard_normal((count, fit.covariance_root.shape[1]))
    return RateDraws.by_rate(fit.model, fit.estimates + scores @ fit.covariance_root.T)


class Sample(NamedTuple):
    """The draws of one model, rate by rate."""

    fit: Fit
    rates: dict[str, RateDraws]
