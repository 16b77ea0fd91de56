"""The coefficients of a fit or of several: their covariance, contrasts and functions.

Over a set of models the coefficients have a mixture of normal distributions, in which a model that
lacks a term gives it 0. That is the full average of Burnham and Anderson (2002), and its limits are
those of Turek and Fletcher (2012). It means something only for a coefficient that has the same
meaning in every model (Cade 2015), which `_Mixture` checks.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from estim.arguments import checked
from estim.arrays import Bools, Floats, bisect, positions, signed_eigh
from estim.inference.estimates import DEFAULT_SEED, Z95, Quantity
from estim.inference.inputs import named_numbers
from estim.inference.propagation import Propagated, UsersFunction
from estim.messages import InputError, choices, listed, whole_number
from estim.notes import Caution, announce


class Column(NamedTuple):
    """One coefficient: its `rate` if a model has several, its `name`, and the `term` of the formula
    that it belongs to, with that term's `variables`."""

    rate: str | None
    name: str
    term: str
    variables: frozenset[str]

    def __str__(self) -> str:
        return f'"{self.name}" of {self.rate}' if self.rate else f'"{self.name}"'


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The normal approximation to the k coefficients of one `model`, on the `scale` of its link.

    `estimate` (k) and `covariance` (k, k) also have values where a coefficient is not `known`,
    since some sums of those are. `determines` says whether the sum with some weights (k) is one.
    """

    model: str
    scale: str
    columns: Sequence[Column]
    estimate: Floats
    covariance: Floats
    known: Bools
    determines: Callable[[Floats], bool] | None = None

    def table(self) -> pd.DataFrame:
        se = np.sqrt(self.covariance.diagonal().clip(min=0))
        estimate, se = np.where(self.known, [self.estimate, se], np.nan)
        limits = {"low": estimate - Z95 * se, "high": estimate + Z95 * se}
        return _labels(self.columns).assign(estimate=estimate, se=se, **limits)

    def is_estimable(self, weights: Floats) -> bool:
        if self.known[weights != 0].all():
            return True
        return self.determines is not None and self.determines(weights)

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        """Shaped (draw, k). Those that are not known keep their estimates."""
        se = np.sqrt(self.covariance.diagonal().clip(min=0))
        varies = self.known & (se > 0)
        correlation = self.covariance[np.ix_(varies, varies)] / np.outer(se[varies], se[varies])
        draws = np.tile(self.estimate, (count, 1))
        if varies.any():
            values, vectors = signed_eigh(correlation)
            root = se[varies, None] * vectors * np.sqrt(values.clip(min=0))
            draws[:, varies] += rng.standard_normal((count, len(root))) @ root.T
        return draws


class HasCoefficients(ABC):
    """A fitted model, or a set of them. A set averages over the models that carry its weight."""

    @abstractmethod
    def weighted_coefficients(self) -> list[tuple[Coefficients, float]]:
        """Those of each model, with weights that sum to 1."""

    @property
    def coefficients(self) -> pd.DataFrame:
        """The averaged coefficients, with unconditional errors. A model without a term gives it 0.

        One that some model cannot estimate, or whose meaning differs between the models, as that of
        an intercept often does, is NaN and has a `reason`.
        """
        return _Mixture(self.weighted_coefficients()).table()

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of `coefficients`, on their scale and in their order, and NaN where they
        are. It allows for any ĉ, and over a set for the differences between the models."""
        return _Mixture(self.weighted_coefficients()).covariance()

    def contrast(self, weights: Any, *, rate: str | None = None) -> Quantity:
        """A weighted sum of the coefficients, on their scale, with its error and 95% interval.

        Parameters
        ----------
        weights
            A dict or Series by `term`, or by the pair of `rate` and `term`; a single term; or a
            number for each coefficient. A row of `design`, or the difference of two, will do.
        rate
            The rate that the terms belong to, if several have them.

        Examples
        --------
        >>> import estim
        >>> example = estim.datasets.load("sifaka")
        >>> models = estim.fit_models(
        ...     example.histories,
        ...     life_cycle=example.life_cycle,
        ...     rainfall=example.rainfall,
        ...     survival=["~ state", "~ state + lag(rain)"],
        ... )
        >>> for_100_mm = models.contrast({"lag(rain)": 100})
        >>> round(for_100_mm, 2)
        0.16
        >>> design = models.best.design("survival")
        >>> difference = models.best.contrast(design.iloc[-1] - design.iloc[0], rate="survival")
        """
        mixture = _Mixture(self.weighted_coefficients())
        by_column = mixture.read_weights(weights, rate)
        announce(mixture.check(by_column))
        return mixture.contrast(by_column)

    @checked
    def propagate(
        self, function: Callable[[pd.Series], Any], *, draws: int = 4000, seed: int = DEFAULT_SEED
    ) -> Propagated:
        """The interval of your own function of the coefficients, from normal draws of them.

        The function takes a Series with the labels of `covariance`, and returns a number, or an
        array or dict of them. For a yes or a no, the estimate is the chance of a yes. Over a set,
        each draw picks a model by its weight.

        Examples
        --------
        >>> import numpy as np
        >>> import estim
        >>> example = estim.datasets.load("sifaka")
        >>> models = estim.fit_models(
        ...     example.histories,
        ...     life_cycle=example.life_cycle,
        ...     rainfall=example.rainfall,
        ...     survival=["~ state", "~ state + lag(rain)"],
        ... )
        >>> odds = models.propagate(lambda b: np.exp(100 * b["survival", "lag(rain)"]))
        >>> round(odds.table["estimate"].item(), 2)
        1.18
        """
        mixture = _Mixture(self.weighted_coefficients())
        count = whole_number(draws, "draws", 20, 10**6)
        result = mixture.propagate(function, count, np.random.default_rng(seed))
        announce(result.notes)
        return result


class _Mixture:
    """The coefficients of m models, laid out on the k columns that any of them has.

    `places` gives each model's positions among those, and `estimates` is (m, k).
    """

    def __init__(self, weighted: Sequence[tuple[Coefficients, float]]) -> None:
        self.models = [model for model, _ in weighted]
        self.weights = np.array([weight for _, weight in weighted])
        if len(scales := {model.scale for model in self.models}) > 1:
            raise InputError(
                f"The coefficients are on different scales ({listed(sorted(scales))}), so they "
                "cannot be averaged. Take one model, or a part of the set such as models[:2]."
            )
        columns = {column[:2]: column for model in self.models for column in model.columns}
        rates = list(dict.fromkeys(rate for rate, _ in columns))
        self.columns = sorted(columns.values(), key=lambda column: rates.index(column.rate))
        position = {column[:2]: number for number, column in enumerate(self.columns)}
        self.places = [[position[each[:2]] for each in model.columns] for model in self.models]
        self.estimates = np.zeros((len(self.models), len(self.columns)))
        for row, model, places in zip(self.estimates, self.models, self.places, strict=True):
            row[places] = model.estimate
        labels = _labels(self.columns)
        self.index = pd.MultiIndex.from_frame(labels) if "rate" in labels else pd.Index(labels.term)

    def table(self) -> pd.DataFrame:
        rows = []
        for number in range(len(self.columns)):
            reason = self._reason(number)
            value = Quantity(np.nan) if reason else self.contrast({number: 1})
            rows.append(value.fields() | {"reason": reason})
        return _labels(self.columns).join(pd.DataFrame(rows))

    def covariance(self) -> pd.DataFrame:
        """The mean of the models' covariances, plus the covariance of their estimates."""
        deviations = self.estimates - self.weights @ self.estimates
        total = (deviations.T * self.weights) @ deviations
        for model, weight, places in zip(self.models, self.weights, self.places, strict=True):
            total[np.ix_(places, places)] += weight * model.covariance
        unknown = np.array([bool(self._reason(number)) for number in range(len(total))], bool)
        total[unknown] = total[:, unknown] = np.nan
        return pd.DataFrame(total, self.index, self.index)

    def contrast(self, given: Mapping[int, float]) -> Quantity:
        """The limits are where the models' weighted tail areas are 2.5%."""
        vector = self._vector(given)
        means, errors = self.estimates @ vector, np.zeros(len(self.models))
        for number, (model, places) in enumerate(zip(self.models, self.places, strict=True)):
            used = vector[places] != 0
            weights = vector[places][used]
            errors[number] = max(weights @ model.covariance[np.ix_(used, used)] @ weights, 0) ** 0.5
        mean = self.weights @ means
        se = np.sqrt(self.weights @ (errors**2 + (means - mean) ** 2))

        def is_past(limits: Floats) -> Bools:
            with np.errstate(over="ignore"):
                scores = (limits[:, None] - means) / np.maximum(errors, 1e-300)
            return np.asarray(ndtr(scores) @ self.weights >= [0.025, 0.975])

        least, most = (means - 2 * errors).min(), (means + 2 * errors).max()
        limits = bisect(is_past, np.full(2, least), np.full(2, most))
        # The models without the term put their whole weight at 0, where a limit may come to rest.
        low, high = np.where(np.abs(limits) < 1e-12 * (most - least), 0.0, limits)
        if len(self.models) == 1:
            low, high = mean - Z95 * se, mean + Z95 * se
        return Quantity(float(mean), float(se), float(min(low, mean)), float(max(high, mean)))

    def propagate(
        self, function: Callable[[pd.Series], Any], count: int, rng: np.random.Generator
    ) -> Propagated:
        def of_values(values: Floats) -> Any:
            try:
                return function(pd.Series(values, self.index, copy=True))
            except KeyError as error:
                known = [self._typed(column) for column in self.columns]
                raise InputError(
                    f"The function asks for {error}, which is no coefficient. Choose from: "
                    f"{listed(known, 20)}."
                ) from error

        outputs = UsersFunction(of_values, self.estimates[0])
        cautions = self.check(self._used_by(of_values, outputs.at_example), each_alone=True)
        chosen = rng.choice(len(self.models), count, p=self.weights)
        draws = np.zeros((count, len(self.columns)))
        for number, (model, places) in enumerate(zip(self.models, self.places, strict=True)):
            rows = np.flatnonzero(chosen == number)
            draws[rows[:, None], places] = model.draws(len(rows), rng)
        estimate = self.weights @ np.array([outputs(row) for row in self.estimates])
        return outputs.result(estimate, np.array([outputs(row) for row in draws]), cautions)

    def read_weights(self, given: Any, rate: str | None) -> dict[int, float]:
        """The weights by the number of their column, from any form that `contrast` takes."""
        rates = list(dict.fromkeys(column.rate for column in self.columns if column.rate))
        if rate is not None and rates and rate not in rates:
            raise InputError(f'The rate "{rate}" has no coefficients. {choices(rate, rates)}')
        allowed = [
            n for n, each in enumerate(self.columns) if not rate or each.rate in (rate, None)
        ]
        if isinstance(given, str):
            given = {given: 1}
        if isinstance(given, Mapping | pd.Series):
            pairs = [(self._find(key, allowed), weight) for key, weight in given.items()]
        elif np.ndim(given) == 1 and len(given) == len(allowed):
            pairs = list(zip(allowed, given, strict=True))
        else:
            raise InputError(
                f"weights is {given!r:.60}. Give a dict by term, or {len(allowed)} numbers."
            )
        weights: dict[int, float] = {}
        for number, weight in pairs:
            if not isinstance(weight, Real) or not np.isfinite(float(weight)):
                column = self.columns[number]
                raise InputError(f"The weight of {column} is {weight!r}. Give a number.")
            weights[number] = weights.get(number, 0) + float(weight)
        return weights

    def check(self, given: Mapping[int, float], each_alone: bool = False) -> list[str]:
        """Refuse a sum that cannot be had, and caution if its meaning differs between the models.
        With `each_alone`, every coefficient in it must be known by itself."""
        vector = self._vector(given)
        for model, places in zip(self.models, self.places, strict=True):
            weights = vector[places]
            unknown = [model.columns[n] for n in positions((weights != 0) & ~model.known)]
            if unknown and (each_alone or not model.is_estimable(weights)):
                advice = "Leave that model out, or" if len(self.models) > 1 else "Leave it out, or"
                raise InputError(
                    f"In the model ({model.model}), the coefficient {listed(unknown, 4)} has no "
                    f"estimate and error: it is at a boundary, or confounded. {advice} simplify."
                )
        if len(self.models) == 1:
            return []
        named, cautions = [self.columns[number] for number in given], list[str]()
        for column in (self.columns[number] for number in given if given[number]):
            self._check_coding(column)
            if others := self._qualifying(column, named):
                words = (
                    "The coefficient {name} does not mean the same in every model, since only some "
                    "have {terms}. {advice}"
                )
                advice = "Give those terms a weight too, or take one model."
                fields = {"name": str(column), "terms": listed(others, 4), "advice": advice}
                cautions.append(Caution("meaning_differs", words, **fields))
        return cautions

    def _vector(self, weights: Mapping[int, float]) -> Floats:
        vector = np.zeros(len(self.columns))
        vector[list(weights)] = list(weights.values())
        return vector

    def _reason(self, number: int) -> str | None:
        """Why a coefficient has no average, if it has none."""
        try:
            cautions = self.check({number: 1})
        except InputError as error:
            return str(error)
        return str(cautions[0]) if cautions else None

    def _check_coding(self, column: Column) -> None:
        """Refuse a term whose classes are coded in two ways, as by "~ state" and "~ 0 + state"."""
        codings, intercepts = set(), set()
        for model in self.models:
            of_rate = [each for each in model.columns if each.rate == column.rate]
            codings.add(frozenset(each.name for each in of_rate if each.term == column.term))
            intercepts.add(any(each.term == "1" for each in of_rate))
        if len(codings - {frozenset()}) > 1 or len(intercepts) > 1:
            raise InputError(
                f"The models code the coefficient {column} in different ways, so it cannot be "
                "averaged. Write their formulas alike, or take one model."
            )

    def _qualifying(self, column: Column, named: Sequence[Column]) -> list[str]:
        """The terms that change what a coefficient means in some of the models only, as
        "state:rain" does for "rain". Those that are `named` as well are allowed for."""
        with_it, without_it = list[set[str]](), list[set[str]]()
        for model in self.models:
            of_rate = [each for each in model.columns if each.rate == column.rate]
            terms = {each.term for each in of_rate if each.variables >= column.variables}
            (with_it if column.term in terms else without_it).append(terms)
        differing = set.union(*with_it, *without_it) - set.intersection(*with_it)
        return sorted(differing - {each.term for each in named if each.rate == column.rate})

    def _used_by(self, function: Callable[[Floats], Any], usual: Floats) -> dict[int, float]:
        """1 for each coefficient that changes some output when it is moved far either way."""
        used: dict[int, float] = {}
        for number, value in enumerate(self.estimates[0]):
            for step in np.array([-1e3, -0.1, 0.1, 1e3]) * (abs(value) + 1e-3):
                moved = self.estimates[0].copy()
                moved[number] += step
                try:
                    with np.errstate(all="ignore"):
                        numbers = named_numbers(function(moved))[1]
                except (ArithmeticError, ValueError):  # It left the function's domain.
                    numbers = np.zeros(0)
                if not np.array_equal(numbers, usual, equal_nan=True):
                    used[number] = 1
        return used

    def _find(self, key: Any, allowed: Sequence[int]) -> int:
        found = [n for n in allowed if key in (self.columns[n].name, self.columns[n][:2])]
        if not found:
            name = key[-1] if isinstance(key, tuple) and key else key
            names = dict.fromkeys(self.columns[number].name for number in allowed)
            place = f" of {key[0]}" if isinstance(key, tuple) and key else ""
            raise InputError(f'There is no coefficient "{name}"{place}. {choices(name, names)}')
        if len(found) > 1:
            rates = [self.columns[number].rate for number in found]
            raise InputError(
                f'"{key}" is a coefficient of {listed(rates)}. Say which, with rate="{rates[0]}".'
            )
        return found[0]

    @staticmethod
    def _typed(column: Column) -> str:
        return repr(column[:2] if column.rate else column.name)


def _labels(columns: Sequence[Column]) -> pd.DataFrame:
    labels = {"term": np.array([column.name for column in columns], dtype=object)}
    if not columns or columns[0].rate:
        labels = {"rate": np.array([column.rate for column in columns], dtype=object)} | labels
    return pd.DataFrame(labels)
