"""What is sampled for a multistate model, and its priors.

The priors do not depend on any covariate's units. A rate's design is split into *levels*, the mean
logits of its states or moves, and the *effects* of its other terms, which average 0 within each
level.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import orth, qr

from estim.arrays import Floats, Ints
from estim.data.encounters import SHORT_UNITS
from estim.glmm.years import HalfNormal
from estim.inference.estimates import Z95
from estim.inference.inputs import exact
from estim.messages import InputError, check_keys, choices, listed, one_of
from estim.recapture.draws import RateDraws
from estim.recapture.fit import Fit
from estim.recapture.likelihood import Model
from estim.recapture.model.design import Design, MixedDesign, without_effects
from estim.recapture.model.rates import RATES
from estim.recapture.selection.year_refit import years_of_intervals

EFFECT_SD, YEAR_SD = 1.0, 0.5
_OF_VALUE, _OF_SDS = ("estimate", "se", "low", "high"), ("effect_sd", "year_sd")
_KEYS = ("rate", "state", "to", *_OF_VALUE, *_OF_SDS)
Rows = Iterable[Mapping[str, Any]]


class SampledModel:
    """What is sampled for a `fit`: its model, with year effects in some `rates`. Those are the
    rates that were asked for, and any whose formula has a random term.

    Attributes
    ----------
    designs, random
        By rate: every design without year effects, and those that have them.
    model
        The likelihood with the year effects.
    """

    def __init__(self, fit: Fit, rates: tuple[str, ...]) -> None:
        self.fit = fit
        self.designs = {name: without_effects(design) for name, design in fit.model.designs.items()}
        self.random = {design.rate.name: design for design in fit.model.random}
        for name in rates:
            if name not in self.random:
                self.random[name] = self._with_random_years(name)
        self.rates = tuple(self.random)
        self.model = Model((self.designs | self.random).values()) if rates else fit.model

    def series(self, rate: str) -> list[str]:
        return self.random[rate].series if rate in self.random else []

    @property
    def series_in_process(self) -> int:
        """The number of series whose years come in runs and are shared: those of vital rates."""
        return sum(len(design.series) for design in self.random.values() if design.rate.projected)

    @property
    def intervals(self) -> tuple[Ints, bool]:
        """The year of each interval in that process, and whether it is one of the calendar. Yearly
        occasions follow one another, even if some fall before the new year and some after."""
        setting = self.fit.model.setting
        if (setting.intervals.round() != 1).any():
            return years_of_intervals(setting.histories)
        years = int(setting.histories.times[0]) + np.arange(len(setting.intervals))
        return years, setting.histories.time_unit not in SHORT_UNITS

    def start(self) -> Floats:
        """The coefficients of `model` at the fit, without year effects."""
        point = np.zeros(self.model.size)
        for name, design in self.designs.items():
            first = self.model.parts[name].start
            point[first : first + design.size] = self.fit.estimates_of(design)[: design.size]
        return point

    def coefficients(self, draws: Mapping[str, RateDraws]) -> Floats:
        """By draw, the coefficients of `model`."""
        parts = []
        for rate in draws.values():
            parts.append(rate.coefficients)
            if years := rate.years:
                effects = years.effects[years.rows][:, years.studied]
                parts.append(effects.reshape(len(years.rows), -1))
        return np.hstack(parts)

    def check_priors(self, rows: Rows) -> None:
        """Refuse a prior for something that is not sampled."""
        for number, row in enumerate(rows, 1):
            place = f"priors[{number}]: {row['rate']}"
            if row["rate"] not in self.designs or not self.designs[row["rate"]].size:
                raise InputError(f"{place} has no free parameter. Remove the row.")
            if "year_sd" in row and row["rate"] not in self.rates:
                raise InputError(f"{place} has no random years. Remove the row.")
        if not self.model.size:
            raise InputError("Every rate is fixed, so there is nothing to sample.")

    def _with_random_years(self, name: str) -> MixedDesign:
        setting = self.fit.model.setting
        allowed = [
            rate.name for rate in setting.rates.values() if rate.projected or rate.of_finding
        ]
        if name not in allowed:
            raise InputError(f'random_years has "{name}". {choices(name, allowed)}')
        if not setting.histories.is_dated:
            raise InputError("Random years need biographies with dates. Remove random_years.")
        design = self.designs[name]
        if design.formula.free_by_year or not design.size:
            fault = "is already free in every year" if design.size else "has nothing to estimate"
            raise InputError(f"{design.formula.place} {fault}. Remove it from random_years.")
        return MixedDesign.usual(design)


class Shares(NamedTuple):
    """Some levels with a joint Dirichlet prior, whose last weight is the reference's. A level by
    itself has a Beta."""

    state: str
    levels: Ints
    weights: Floats


class Prior:
    """The prior of one rate, from the `rows` that name it.

    Its coefficients are `to_levels @ levels + to_effects @ effects`, and the attributes `levels`
    and `effects` name those columns. The levels have the priors in `shares`, and each effect is
    normal with the SD `effect_sd`.
    """

    def __init__(self, design: Design, rows: Rows) -> None:
        self.design, self.effect_sd, self.year_sd = design, EFFECT_SD, HalfNormal(YEAR_SD)
        self._find_effects(self._find_levels())
        # By level, the mean and the sample size of a Beta prior that was given.
        self._given: dict[int, tuple[float, float]] = {}
        for number, row in enumerate(rows, 1):
            if row["rate"] == design.rate.name:
                self._apply(row, f"priors[{number}]")
        self.shares = [self._shares(levels) for levels in self._sets()]

    def _find_levels(self) -> Floats:
        """Set the levels, and return an orthonormal basis of the coefficients that they span.

        A level is the mean logit of one informed outcome, its pivot. Outcomes that the formula does
        not tell apart share a level: `_shared` says which, by outcome and level.
        """
        design = self.design
        rows = design.link.matrix[design.informed]
        self._outcomes, outcome = np.unique(
            np.flatnonzero(design.informed) % len(design.outcomes.state), return_inverse=True
        )
        members = outcome == np.arange(len(self._outcomes))[:, None]
        counts = members.sum(axis=1, keepdims=True)
        means = members @ rows / counts
        # The directions of the design along which each outcome has one value.
        _, cosines, right = np.linalg.svd(means * np.sqrt(counts), full_matrices=False)
        spanned = right[cosines > 1 - 1e-9].T
        self._pivots = np.zeros(0, dtype=np.int64)
        if spanned.size:
            pivots = qr((means @ spanned).T, mode="r", pivoting=True)[1]
            self._pivots = np.sort(pivots[: spanned.shape[1]])
        self.to_levels = spanned @ np.linalg.inv(means[self._pivots] @ spanned)
        self._shared = np.abs(means @ self.to_levels - 1) < 1e-6
        self.levels = [
            listed(map(self._name, self._outcomes[level]), 3) for level in self._shared.T
        ]
        return spanned

    def _find_effects(self, spanned: Floats) -> None:
        """Each term, lowest order first, gets the directions that it adds to those `spanned`."""
        design = self.design
        rows = design.link.matrix[design.informed]
        self.effects: list[str] = []
        self.to_effects = np.zeros((design.size, 0))
        terms = sorted(design.basis.terms.items(), key=lambda term: (term[0].count(":"), term[0]))
        for name, columns in terms:
            added = design.basis.from_user[:, columns]
            added = added / np.maximum(np.linalg.norm(added, axis=0), 1e-300)
            added = added - spanned @ (spanned.T @ added)
            if (largest := np.linalg.norm(added, 2) if added.size else 0) > 1e-7:
                new = orth(added, 1e-7 / largest)
                # With unit effects, the term moves the logits that it touches by 1 on average.
                touched = ((rows @ new) ** 2).sum(axis=1) > 1e-14
                scaled = new * np.sqrt(touched.sum() / new.shape[1])
                self.to_effects = np.hstack([self.to_effects, scaled])
                spanned = np.hstack([spanned, new])
                self.effects += [f"{name} ({n})" for n in range(1, new.shape[1] + 1)]

    def _name(self, outcome: int) -> str:
        design = self.design
        state = design.setting.cycle.stages[design.outcomes.state[outcome]]
        if not design.rate.outcome_variable:
            return state
        level = design.setting.outcome_levels(design.rate)[outcome]
        return level if design.rate.has_moves else f"class {level} of {state}"

    def _sets(self) -> list[Ints]:
        """The levels that belong to one state alone go together."""
        sets: dict[tuple[str, int], list[int]] = {}
        for level, state in enumerate(self.design.outcomes.state[self._outcomes[self._pivots]]):
            key = ("state", state) if self._shared[:, level].sum() == 1 else ("level", level)
            sets.setdefault(key, []).append(level)
        return [np.array(levels) for levels in sets.values()]

    def _shares(self, levels: Ints) -> Shares:
        outcome = self._outcomes[self._pivots[levels[0]]]
        state = self.design.setting.cycle.stages[self.design.outcomes.state[outcome]]
        if not (given := [self._given[level] for level in levels if level in self._given]):
            return Shares(state, levels, np.ones(len(levels) + 1))
        if (left := 1 - sum(mean for mean, _ in given)) <= 0:
            raise InputError(
                f'The priors of the moves from "{state}" sum to 1 or more. Lower them.'
            )
        rest = left / (len(levels) + 1 - len(given))
        means = [self._given[level][0] if level in self._given else rest for level in levels]
        return Shares(state, levels, np.append(means, rest) * min(size for _, size in given))

    def _apply(self, row: Mapping[str, Any], place: str) -> None:
        if "effect_sd" in row:
            self.effect_sd = exact(row["effect_sd"], f"{place}.effect_sd", "positive")
        if "year_sd" in row:
            self.year_sd = HalfNormal(exact(row["year_sd"], f"{place}.year_sd", "positive"))
        if "estimate" not in row:
            return
        outcomes, setting = self.design.outcomes, self.design.setting
        wanted = np.ones(len(self._outcomes), dtype=bool)
        if "state" in row:
            wanted &= outcomes.state[self._outcomes] == setting.cycle.index(row["state"], place)
        if "to" in row:
            names = np.array([*setting.records.outcomes, ""])
            wanted &= names[outcomes.to[self._outcomes]] == str(row["to"])
        levels = np.flatnonzero(self._shared[wanted].any(axis=0))
        if not levels.size or self._shared[~wanted][:, levels].any():
            raise InputError(
                f"{place} does not name a rate that has a level of its own in "
                f"{self.design.formula.place}. Its levels are: {'; '.join(self.levels) or 'none'}."
            )
        mean = exact(row["estimate"], f"{place}.estimate", "probability")
        if "se" in row:
            se = exact(row["se"], f"{place}.se", "positive")
        else:
            low, high = (
                exact(row[key], f"{place}.{key}", "probability") for key in ("low", "high")
            )
            se = (high - low) / (2 * Z95)
        if not (se > 0 and se**2 < mean * (1 - mean)):
            raise InputError(
                f"{place}: no prior has the mean {mean:g} and the error {se:g}. Correct it."
            )
        self._given |= dict.fromkeys(levels.tolist(), (mean, mean * (1 - mean) / se**2 - 1))


def checked_rows(rows: Rows) -> list[dict[str, Any]]:
    checked = []
    for number, row in enumerate([rows] if isinstance(rows, Mapping) else rows, 1):
        place = f"priors[{number}]"
        check_keys(row, _KEYS, place)
        one_of(row.get("rate"), f"{place}: rate", RATES)
        value, sds = set(row) & set(_OF_VALUE), set(row) & set(_OF_SDS)
        narrowed = bool(set(row) & {"state", "to"})
        if value:
            is_complete = value in ({"estimate", "se"}, {"estimate", "low", "high"})
        else:
            is_complete = bool(sds)
        if not is_complete or (sds and narrowed):
            raise InputError(
                f"{place} needs an estimate with its se, or with low and high; or, for the whole "
                "rate, effect_sd or year_sd."
            )
        checked.append(dict(row))
    return checked
