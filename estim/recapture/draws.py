"""Draws of a fit's coefficients and of its random year effects, however they were sampled."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.messages import InputError, choices
from estim.recapture.compiled.links import Link
from estim.recapture.fit import Fit
from estim.recapture.likelihood import Model
from estim.recapture.model.design import Design
from estim.recapture.model.random_years import RandomYearDesign, without_effects


def outcome_values(link: Link, logits: Floats) -> Floats:
    """What `probabilities` gives, for logits with any leading axes."""
    firsts, sizes, free = link.starts[:-1], np.diff(link.starts), np.isnan(link.fixed)
    weights = np.exp(logits.clip(-200, 200)) * free
    room = 1 - np.add.reduceat(np.nan_to_num(link.fixed), firsts, axis=-1)
    scale = room / np.maximum(np.add.reduceat(weights, firsts, axis=-1), 1e-300)
    return np.where(free, weights * np.repeat(scale, sizes, axis=-1), link.fixed)


class RateDraws(NamedTuple):
    """One rate. `coefficients` are by draw, on the design's basis. `effects` are by draw, year and
    series, and `sds` by draw and series. `loadings` says which series moves each outcome."""

    design: Design
    coefficients: Floats
    effects: Floats
    sds: Floats
    loadings: Floats

    @classmethod
    def plain(cls, design: Design, coefficients: Floats) -> "RateDraws":
        """Without year effects."""
        effects, sds = np.zeros((len(coefficients), 0, 0)), np.zeros((len(coefficients), 0))
        return cls(design, coefficients, effects, sds, np.zeros((0, len(design.outcomes.state))))

    @classmethod
    def by_rate(cls, model: Model, points: Floats) -> dict[str, "RateDraws"]:
        """From draws of all of a model's coefficients, any year effects among them."""
        return {
            name: cls.plain(d, points[:, model.parts[name]]) for name, d in model.designs.items()
        }

    def take(self, draws: Ints) -> "RateDraws":
        return self._with_each(lambda part: part[draws])

    def values(self, contexts: pd.DataFrame, draws: slice = slice(None)) -> Floats:
        """By draw, every outcome in each context, with the effect of the context's own year."""
        link = self.design.link_at(contexts)[0]
        logits = self.coefficients[draws] @ link.matrix.T
        if self.sds.size:
            times = np.unique(self.design.setting.times(self.design.rate))
            year = np.searchsorted(times, contexts["time"])
            logits += (self.effects[draws][:, year] @ self.loadings).reshape(logits.shape)
        return outcome_values(link, logits)

    def median(self) -> "RateDraws":
        # The basis is orthonormal, so its medians do not depend on the units of a covariate.
        return self._with_each(lambda part: np.median(part, axis=0, keepdims=True))

    def _with_each(self, change: Callable[[Floats], Floats]) -> "RateDraws":
        """Change every part that is by draw."""
        coefficients, effects, sds = map(change, (self.coefficients, self.effects, self.sds))
        return self._replace(coefficients=coefficients, effects=effects, sds=sds)


def normal_draws(fit: Fit, count: int, rng: np.random.Generator) -> dict[str, RateDraws]:
    scores = rng.standard_normal((count, fit.covariance_root.shape[1]))
    return RateDraws.by_rate(fit.model, fit.estimates + scores @ fit.covariance_root.T)


class RandomYears:
    """A fit's model with year effects in some `rates`: those asked for, and those with a random
    term. `designs` are those without the effects, and `model` is the likelihood with them."""

    def __init__(self, fit: Fit, rates: tuple[str, ...]) -> None:
        self.fit = fit
        self.designs = {name: without_effects(design) for name, design in fit.model.designs.items()}
        self.random = {design.rate.name: design for design in fit.model.random}
        allowed = [
            n for n, each in fit.model.setting.rates.items() if each.projected or each.of_finding
        ]
        for name in rates:
            if name in self.random:
                continue
            if name not in allowed:
                raise InputError(f'random_years has "{name}". {choices(name, allowed)}')
            self.random[name] = _with_random_years(self.designs[name])
        self.rates = tuple(self.random)
        self.model = Model((self.designs | self.random).values()) if rates else fit.model

    def series(self, rate: str) -> list[str]:
        return self.random[rate].series if rate in self.random else []

    def coefficients(self, draws: dict[str, RateDraws]) -> Floats:
        """By draw, the coefficients of `model`."""
        parts = []
        for rate in draws.values():
            parts += [rate.coefficients, rate.effects.reshape(len(rate.effects), -1)]
        return np.hstack(parts)


def _with_random_years(design: Design) -> RandomYearDesign:
    if not design.setting.histories.is_dated:
        raise InputError("Random years need biographies with dates. Remove random_years.")
    if design.formula.free_by_year or not design.size:
        fault = "is already free in every year" if design.size else "has nothing to estimate"
        raise InputError(f"{design.formula.place} {fault}. Remove it from random_years.")
    return RandomYearDesign.usual(design)


class Sample(NamedTuple):
    """The draws of one model, rate by rate."""

    fit: Fit
    rates: dict[str, RateDraws]
