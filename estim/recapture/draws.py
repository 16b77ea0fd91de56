"""Draws of a fit's coefficients and of its random year effects, however they were sampled."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.messages import InputError, choices
from estim.recapture.compiled.links import Link
from estim.recapture.fit import Fit
from estim.recapture.fitting.optimise import closest
from estim.recapture.model.design import Design
from estim.recapture.model.likelihood import Model
from estim.recapture.model.rates import RATES


def option_values(link: Link, logits: Floats) -> Floats:
    """What `probabilities` gives, for logits with any leading axes."""
    firsts, sizes, free = link.starts[:-1], np.diff(link.starts), np.isnan(link.fixed)
    weights = np.exp(logits.clip(-200, 200)) * free
    room = 1 - np.add.reduceat(np.nan_to_num(link.fixed), firsts, axis=-1)
    scale = room / np.maximum(np.add.reduceat(weights, firsts, axis=-1), 1e-300)
    return np.where(free, weights * np.repeat(scale, sizes, axis=-1), link.fixed)


class RateDraws(NamedTuple):
    """One rate. `coefficients` are by draw, on the design's basis. `effects` are by draw, year and
    series, and `sds` by draw and series. `loadings` says which series moves each option."""

    design: Design
    coefficients: Floats
    effects: Floats
    sds: Floats
    loadings: Floats

    @classmethod
    def plain(cls, design: Design, coefficients: Floats) -> "RateDraws":
        """Without year effects."""
        count, width = len(coefficients), len(design.outcomes.state)
        return cls(
            design,
            coefficients,
            np.zeros((count, 0, 0)),
            np.zeros((count, 0)),
            np.zeros((0, width)),
        )

    def values(self, contexts: pd.DataFrame, draws: slice = slice(None)) -> Floats:
        """By draw, every option in each context, with the effect of the context's own year."""
        link = self.design.link_at(contexts)[0]
        logits = self.coefficients[draws] @ link.matrix.T
        if self.sds.size:
            year = np.searchsorted(self.design.setting.times(self.design.rate), contexts["time"])
            logits += (self.effects[draws][:, year] @ self.loadings).reshape(logits.shape)
        return option_values(link, logits)

    def median(self) -> "RateDraws":
        # The basis is orthonormal, so its medians do not depend on the units of a covariate.
        middle = (np.median(own, axis=0, keepdims=True) for own in self[1:4])
        return RateDraws(self.design, *middle, self.loadings)  # type: ignore[call-arg]


class RandomYears:
    """A fit's model with year effects added to some rates. Its likelihood is that of `model`, whose
    coefficients are linear in the fit's and in the effects.

    Survival and resighting have one series of effects for all states, and each move has its own.
    """

    def __init__(self, fit: Fit, rates: tuple[str, ...]) -> None:
        self.fit, self.rates, self.designs = fit, rates, fit.model.designs
        allowed = [name for name, rate in RATES.items() if rate.projected or rate.detection]
        for name in rates:
            if name not in allowed:
                raise InputError(f'random_years has "{name}". {choices(name, allowed)}')
        self.series: dict[str, list[str]] = {}
        self.loadings: dict[str, Floats] = {}
        self.carriers: dict[str, Floats] = {}
        wider = []
        for name, design in self.designs.items():
            wider.append(self._widened(design) if name in rates else design)
            self._add(design, wider[-1])
        self.model = Model(wider) if rates else fit.model

    def coefficients(self, draws: dict[str, RateDraws]) -> Floats:
        """By draw, the coefficients of `model`."""
        parts = [
            np.hstack([rate.coefficients, rate.effects.reshape(len(rate.effects), -1)])
            @ self.carriers[name].T
            for name, rate in draws.items()
        ]
        return np.hstack(parts)

    def _widened(self, design: Design) -> Design:
        if "time" in design.formula.variables or not design.size:
            fault = "is already free in every year" if design.size else "has nothing to estimate"
            raise InputError(f"{design.formula.place} {fault}. Remove it from random_years.")
        term = "move:time" if design.rate.has_moves else "time"
        return Design(design.setting, design.rate, f"{design.formula.text} + {term}")

    def _add(self, narrow: Design, wide: Design) -> None:
        moved = narrow.informed.reshape(len(narrow.contexts), -1).sum(axis=0) > 0
        names, loadings, carrier = [], np.zeros((0, len(moved))), np.eye(narrow.size)
        if wide is not narrow:
            names, loadings = ["all states"], moved[None].astype(float)
            if narrow.rate.has_moves:
                names = np.array(narrow.setting.move_names(narrow.rate))[moved].tolist()
                loadings = np.eye(len(moved))[moved]
            times = narrow.setting.times(narrow.rate)
            in_year = wide.contexts.frame["time"].to_numpy() == times[:, None]
            logits = [narrow.contexts.matched(own, wide.contexts) for own in narrow.link.matrix.T]
            logits += [np.outer(year, series).ravel() for year in in_year for series in loadings]
            carrier = closest(wide, np.array(logits)).T
        self.series[narrow.rate.name] = names
        self.loadings[narrow.rate.name] = loadings
        self.carriers[narrow.rate.name] = carrier


class Sample(NamedTuple):
    """The draws of one model, rate by rate."""

    fit: Fit
    rates: dict[str, RateDraws]
