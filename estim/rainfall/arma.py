"""ARIMA models of log annual rainfall: several orders, fitted and ranked."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields, replace
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.data.yearly import Rainfall
from estim.display import Plotted
from estim.inference.coefficients import Coefficients, HasCoefficients
from estim.inference.criteria import Ranked
from estim.messages import InputError, counted, listed, one_of
from estim.notes import Caution, Note
from estim.rainfall.likelihood import HOPELESS, ArmaLikelihood
from estim.rainfall.model import Arma

LARGEST_ORDER = 10
CRITERIA = ("AIC", "AICc")
_SHORT_SERIES = 20
_RESIDUAL_FAULTS = {
    "rain_residuals_autocorrelated": (
        "autocorrelation_p",
        "are autocorrelated, so its runs of dry or wet years",
    ),
    "rain_residuals_not_normal": ("normality_p", "are not normal, so its extreme years"),
}
Order = tuple[int, int, int]


class ArmaSet(Ranked[Arma], HasCoefficients, Plotted):
    """Rainfall models, best first, as returned by `estim.fit_arma`. Index it, slice it, join it to
    another with `+`, or loop over it."""

    drawn_by = "series.rain_residuals"

    def __init__(self, rainfall: Rainfall, models: Sequence[Arma], criterion: str) -> None:
        self.rainfall, self.criterion = rainfall, criterion
        # A differenced model explains one year less, so its likelihood is of other data.
        self._mixed = len({m.differenced for m in models if m.status != "failed"}) > 1
        scored = [(model, getattr(model, criterion.lower())) for model in models]
        scored.sort(key=lambda pair: np.nan_to_num(pair[1], nan=np.inf))
        scores = [math.nan if self._mixed and m.differenced else score for m, score in scored]
        super().__init__([model for model, _ in scored], scores)
        self.notes = tuple(self._notes())

    @property
    def best(self) -> Arma:
        if self[0].status == "failed":
            raise InputError(f"{self.rainfall.source}: no ARMA model was fitted. {self[0].reason}")
        return self[0]

    @property
    def table(self) -> pd.DataFrame:
        """One row for each order, with its parameters on the log scale, AIC and weight."""
        names = [field.name for field in fields(Arma) if field.repr]
        table = pd.DataFrame({name: [getattr(model, name) for model in self] for name in names})
        table.insert(names.index("aic") + 1, "delta", self._delta)
        table.insert(names.index("aic") + 2, "weight", self._weight)
        return table

    def weighted(self) -> list[tuple[Arma, float]]:
        """The models that a forecast draws on: those not at an edge, unless all are."""
        pairs = []
        for model, weight in zip(self, self._weight, strict=True):
            if not np.isnan(weight):
                pairs.append((model, float(weight)))
        pairs = [pair for pair in pairs if pair[0].status == "estimated"] or pairs[:1]
        total = sum(weight for _, weight in pairs)
        return [(model, weight / total) for model, weight in pairs]

    def summary(self) -> pd.DataFrame:
        """The main columns of `table`, with the coefficients rounded."""
        before = ["order", "mean", "ar", "ma", "variance", self.criterion.lower(), "delta"]
        table = self.table[[*before, "weight", "autocorrelation_p", "normality_p", "status"]]
        rounded = table[["ar", "ma"]].map(lambda terms: listed(f"{x:.3f}" for x in terms))
        return table.assign(ar=rounded["ar"], ma=rounded["ma"])

    def headline(self) -> str:
        return f"ARMA models of log rain over {counted(len(self.rainfall.years), 'year')}"

    def weighted_coefficients(self) -> list[tuple[Coefficients, float]]:
        weighted = self.weighted() or [(self.best, 1.0)]
        return [(model.weighted_coefficients()[0][0], weight) for model, weight in weighted]

    def _part(self, members: list[Arma]) -> "ArmaSet":
        return ArmaSet(self.rainfall, members, self.criterion)

    def _joined(self, other: "ArmaSet") -> "ArmaSet":
        one, two = self.rainfall, other.rainfall
        if not (np.array_equal(one.years, two.years) and np.array_equal(one.mm, two.mm)):
            raise InputError(
                "The sets were fitted to different rain, so their likelihoods cannot be compared. "
                "Fit all the orders in one call."
            )
        if self.criterion != other.criterion:
            raise InputError("The sets are ranked by different criteria. Fit them with the same.")
        return self._part(list({model.order: model for model in (*other, *self)}.values()))

    def _notes(self) -> Iterator[str]:
        failures: dict[str | None, list[str]] = {}
        for model in self:
            if model.status == "failed":
                failures.setdefault(model.reason, []).append(f"({model.order})")
        for reason, orders in failures.items():
            text = "No rainfall model was fitted for order {orders}. {reason}"
            yield Caution("rain_order_failed", text, orders=listed(orders), reason=reason)
        if self._mixed:
            yield Caution(
                "rain_differenced_unweighted",
                "The AIC of a differenced rainfall model cannot be compared with the others, so "
                "those models have no weight. Fit them in a list of their own to use them.",
            )
        best = self[0]
        if best.status == "boundary":
            text = "The best rainfall model, ({order}), is doubtful. {reason}"
            yield Caution("rain_model_at_edge", text, order=best.order, reason=best.reason)
        elif best.status == "estimated" and best.reason:
            text = "The best rainfall model is ({order}). {reason}"
            yield Note("rain_peak_passed_over", text, order=best.order, reason=best.reason)
        text = "The residuals of the best rainfall model {fault} may be unrealistic (p = {p:.2g})."
        for code, (test, fault) in _RESIDUAL_FAULTS.items():
            p = getattr(best, test)
            if p < 0.01:
                yield Caution(code, text, fault=fault, p=p)
            elif p < 0.05:
                yield Note(code, text, fault=fault, p=p)
        if (years := len(self.rainfall.years)) < _SHORT_SERIES and best.status != "failed":
            text = "With {length} of rain, AIC says little about the order."
            yield Caution("rain_series_short", text, length=counted(years, "year"))


def fit_orders(
    rainfall: Rainfall, orders: Iterable[Sequence[int]] | None, criterion: str = "AIC"
) -> ArmaSet:
    criterion = one_of(criterion, "Rainfall: criterion", CRITERIA, any_case=True)
    wanted = list(product(range(3), [0], range(3))) if orders is None else _check_orders(orders)
    wanted.sort(key=sum)
    unfit = None
    if (dry := rainfall.years[rainfall.mm == 0]).size:
        unfit = (
            f"The rain of {listed(dry)} is 0, which has no logarithm. If it was not measured, "
            "leave the cell empty."
        )
    elif np.ptp(rainfall.mm) == 0:
        unfit = "The rain is the same in every year."
    models: list[Arma] = []
    optima: dict[Order, Floats] = {}
    for p, d, q in wanted:
        size = p + q + 2 - d  # the mean and the variance count too
        if unfit or len(rainfall.years) - d < size + 2:
            reason = unfit or f"{counted(len(rainfall.years), 'year')} of rain are too few."
            models.append(Arma(f"{p},{d},{q}", size, reason=reason))
        else:
            likelihood = ArmaLikelihood(rainfall, p, d, q)
            models.append(likelihood.diagnosed(_fit(likelihood, optima)))
    return ArmaSet(rainfall, models, criterion)


def _check_orders(orders: Iterable[Any]) -> list[Order]:
    checked = []
    for order in orders:
        terms = order if isinstance(order, Sequence) else ()
        in_range = all(isinstance(n, Integral) and 0 <= int(n) <= LARGEST_ORDER for n in terms)
        if len(terms) != 3 or not in_range:
            raise InputError(
                f"Rainfall orders: {order!r} is not [p, d, q] with whole numbers from 0 to "
                f"{LARGEST_ORDER}. Write, for example, orders = [[1, 0, 0], [0, 0, 1]]."
            )
        if order[1] > 1:
            raise InputError(
                f"Rainfall orders: {list(order)} differences the series more than once, which "
                "would let rain drift ever faster. Use d = 0 or 1."
            )
        checked.append((int(order[0]), int(order[1]), int(order[2])))
    if not checked or len(set(checked)) < len(checked):
        raise InputError("Rainfall orders: list at least one order, and each only once.")
    return checked


def _fit(likelihood: ArmaLikelihood, optima: dict[Order, Floats]) -> Arma:
    """Fit one order. `optima` holds those of smaller orders as starts, and gains this one."""
    p, d, q, means = likelihood.p, likelihood.d, likelihood.q, likelihood.means
    # Padding a smaller model's position with zeros gives exactly that model.
    nested = []
    for (ar_terms, differences, ma_terms), position in optima.items():
        if differences == d and ar_terms <= p and ma_terms <= q and ar_terms + ma_terms > 0:
            mean_and_ar, ma = np.split(position, [means + ar_terms])
            padded = [mean_and_ar, np.zeros(p - ar_terms), ma, np.zeros(q - ma_terms)]
            nested.append(np.concatenate(padded))
    peaks = [likelihood.climb(np.zeros(likelihood.size))]
    if nested:
        peaks.append(likelihood.climb(min(nested, key=likelihood.deviance)))
    # Mixed models have further peaks where an AR root nearly cancels an MA root. At the edge these
    # are mostly artefacts of a short series, so they are mentioned but not sought out as the fit.
    further = [likelihood.climb(start[d:]) for start in _cancelling_starts(p, q)]
    peaks += [peak for peak in further if not peak.edges]
    best = min(peaks, key=lambda peak: peak.deviance)
    model = likelihood.fit(best)
    if model.status == "failed":
        return model
    optima[p, d, q] = best.position
    lowest = min((peak.deviance for peak in further), default=HOPELESS)
    if lowest < best.deviance - 0.01 and model.reason is None:
        aic = likelihood.aic(lowest)
        reason = f"A peak at the edge of the parameter space (AIC {aic:.2f}) was passed over."
        return replace(model, reason=reason)
    return model


def _cancelling_starts(p: int, q: int) -> Iterator[Floats]:
    """Positions with the same AR and MA polynomial: of a real root, and then of a complex pair."""
    for partials in [(1.5,), (-1.5,), (1, -1.5), (-1, -1.5)]:
        if len(partials) <= min(p, q):
            padded = np.append(partials, np.zeros(max(p, q)))
            yield np.concatenate([[0], padded[:p], padded[:q]])
