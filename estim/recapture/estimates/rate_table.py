"""Tables of rates: one model's, or the average of several."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

from estim.arrays import Bools, Floats, Ints
from estim.data.mark_loss import Retention
from estim.inference.criteria import tail_limits, unconditional
from estim.inference.estimates import Z95, logit_limits
from estim.notes import Phrase, joined_list
from estim.recapture.estimates.cases import LABELS, Cases, describe_rate
from estim.recapture.estimates.prediction import (
    USABLE,
    Prediction,
    Sides,
    Solution,
    depends_on_boundary,
    limits_together,
)
from estim.recapture.model.design import Design

Weighted = Sequence[tuple[Solution, float]]
NUMBERS = ["estimate", "se", "low", "high"]
_NUMBER_HEADERS, _WORD_HEADERS = pd.Index(NUMBERS), pd.Index(["status", "interval", "reason"])
REASONS = {
    "fixed": "Given, or implied by the life cycle or the sampling.",
    "no_data": "No animal informs this rate.",
    "boundary": "At the edge of its range, so it has no standard error.",
    "confounded": "These data cannot separate this rate from the others.",
}
_DEPENDS_ON_BOUNDARY = (
    "Its error takes a rate at 0 or 1 as known, and is too small. Rely on the interval."
)
_NOT_PROFILED = (
    "At 0 or 1. This model is large, is outside the cut-off and has many such rates, so their "
    "profile intervals were not computed; fit it alone to get them."
)
_CORRECTED = "Corrected for lost marks."
_ABOVE_ONE = "The correction for lost marks would put it above 1, so it is held there."
# A product is identified if it lies this little along the directions that are not.
_IDENTIFIED = 1e-5


class RateTable:
    """One model's rates. Statuses are cheap, and profile intervals wait until they are read."""

    def __init__(self, fit: Solution) -> None:
        self._one_state = len(fit.model.setting.cycle.stages) == 1
        self._parts: list[tuple[Prediction, Ints]] = []
        tables = []
        for design in fit.model.designs.values():
            labels, _, rows = Cases.of(design).shown
            if len(rows):
                tables.append(labels)
                self._parts.append((fit.reported(design), rows))
        self._labels = pd.concat(tables, ignore_index=True)
        self._status = np.concatenate([prediction.status[rows] for prediction, rows in self._parts])

    @property
    def profiles_due(self) -> int:
        return sum(int(prediction.profiled[rows].sum()) for prediction, rows in self._parts)

    def with_status(self, status: str) -> list[str]:
        """The names of the rates that have a status."""
        if status not in self._status:
            return []
        rows = self._labels.to_numpy()[self._status == status]
        return [describe_rate(dict(zip(LABELS, row, strict=True)), self._one_state) for row in rows]

    def frame(self, *, profile: bool) -> pd.DataFrame:
        choices = [_choose_profiles(*part) if profile else None for part in self._parts]
        limits_together([choice.sides for choice in choices if choice])
        pairs = zip(self._parts, choices, strict=True)
        parts = zip(*(_columns(*part, choice) for part, choice in pairs), strict=True)
        table = pd.concat([self._labels, _frame(*map(np.hstack, parts))], axis=1)
        confounded = np.flatnonzero(self._status == "confounded")
        names = self.with_status("confounded")
        loads = np.vstack([part.unidentified[rows] for part, rows in self._parts])[confounded]
        for one, ties in enumerate(np.abs(loads @ loads.T) > 1e-6):
            if partners := [names[other] for other in np.flatnonzero(ties) if other != one]:
                reason = Phrase("Cannot be separated from {rates}.", rates=joined_list(partners, 4))
                table.loc[confounded[one], "reason"] = reason
        return table


def retention_of(design: Design) -> Retention | None:
    """What the values of a rate must be divided by, if they are survival and marks are lost."""
    return design.setting.histories.retention if design.rate.name == "survival" else None


def estimates(prediction: Prediction, rows: Ints) -> pd.DataFrame:
    """The numbers, status, kind of interval and reason for some of a prediction's values."""
    return _frame(*_columns(prediction, rows, _choose_profiles(prediction, rows)))


class _Profiles(NamedTuple):
    """The `rows` that get profile intervals, the `sides` of those to search for, and which of all
    the values are `tied` to a boundary."""

    rows: Ints
    sides: Sides
    tied: Bools


def _choose_profiles(prediction: Prediction, rows: Ints) -> _Profiles:
    tied = depends_on_boundary(prediction)
    chosen = rows[(prediction.profiled | tied)[rows]]
    return _Profiles(chosen, prediction.sides(chosen), tied)


def _columns(
    prediction: Prediction, rows: Ints, profiles: _Profiles | None
) -> tuple[np.ndarray, ...]:
    status = prediction.status
    estimated = status == "estimated"
    se = np.where(estimated, prediction.se, np.nan)
    limits = np.where(estimated, prediction.normal_limits(), np.nan)
    interval = np.where(estimated, "normal", None)  # type: ignore[call-overload]
    reasons = np.array(list(map(REASONS.get, status)), dtype=object)
    if profiles:
        weak, reasons[profiles.tied] = profiles.rows, _DEPENDS_ON_BOUNDARY
        low, high = prediction.profile_limits(weak)
        if prediction.fit.optimum.years:
            # The profile holds the SDs of random years, whose errors the normal limits include.
            normal = np.where(prediction.weak[weak], np.nan, limits[:, weak])
            low, high = np.fmin(low, normal[0]), np.fmax(high, normal[1])
        limits[:, weak] = low, high
        interval[weak] = "profile"
    else:
        reasons[status == "boundary"] = _NOT_PROFILED
    estimate = np.where(prediction.usable, prediction.value(prediction.share), np.nan)
    values = np.array([estimate, se, *prediction.value(limits)])
    if retention := retention_of(prediction.design):
        reasons[pd.isna(reasons)] = _CORRECTED
        reasons[estimate > retention.estimate + 1e-9] = _ABOVE_ONE
        values = retention.corrected(values)
    return values[:, rows], status[rows], interval[rows], reasons[rows]


def averaged_rates(models: Weighted) -> pd.DataFrame:
    """The weighted mean of each rate, in every case that any of the models tells apart."""
    tables = []
    for name in models[0][0].model.designs:
        designs = [fit.model.designs[name] for fit, _ in models]
        cases = Cases(designs)
        labels, _, rows = cases.shown
        if len(rows):
            by_model = [
                estimates(Prediction(fit, design, cases.frame), rows)
                for (fit, _), design in zip(models, designs, strict=True)
            ]
            tables.append(labels.join(average(by_model, [weight for _, weight in models])))
    return pd.concat(tables, ignore_index=True)


def average(tables: Sequence[pd.DataFrame], weights: Sequence[float]) -> pd.DataFrame:
    """Average tables of `estimates` whose rows match.

    A rate is averaged over the models that estimate it, if they hold half of the weight.
    `weight_used` is their share.
    """
    status = np.array([table["status"].tolist() for table in tables])
    usable = np.isin(status, USABLE)
    shares = usable * np.array(weights)[:, None]
    used = shares.sum(axis=0).round(12)
    if len(tables) == 1:
        return tables[0].assign(weight_used=used)
    shares /= np.maximum(shares.sum(axis=0), 1e-300)
    estimate, se, low, high = np.stack([table[NUMBERS].to_numpy().T for table in tables], axis=1)
    estimate = np.nan_to_num(estimate)
    low, high = np.where(np.isnan(low), estimate, [low, high])
    # A rate at a boundary has no error of its own, and takes the one that its interval implies.
    se = np.where(np.isnan(se), (high - low) / Z95, se)
    values = np.array(
        [*unconditional(shares, estimate, se), *tail_limits(shares, estimate, low, high)]
    )
    values[2:] = np.minimum(values[2], values[0]), np.maximum(values[3], values[0])

    columns = np.arange(status.shape[1])
    leading = status[np.where(used < 0.5, usable.argmin(axis=0), usable.argmax(axis=0)), columns]
    alike = (~usable | ((status == leading) & (np.abs(estimate - values[0]) < 1e-3))).all(axis=0)
    merged = np.where((used < 0.5) | alike, leading, "estimated")
    values[1, merged != "estimated"] = np.nan
    values[2:, merged == "fixed"] = np.nan
    values[:, used < 0.5] = np.nan
    reasons = [REASONS.get(kind) for kind in merged]
    is_corrected = np.any([table["reason"] == _CORRECTED for table in tables], axis=0)
    for row in np.flatnonzero(is_corrected & (merged == "estimated")):
        reasons[row] = _CORRECTED
    for row in np.flatnonzero((used > 0) & (used < 0.995)):
        reasons[row] = f"Only models with {used[row]:.0%} of the weight estimate this rate."
    interval = np.where(np.isnan(values[2]), None, "averaged")  # type: ignore[call-overload]
    return _frame(values, merged, interval, reasons).assign(weight_used=used)


def brownie_f(fit: Solution) -> pd.DataFrame:
    """The recovery rate f = r(1 − S) of Brownie et al. (1985), from Seber's r and the survival S.

    Its errors are by the delta method. It can have an estimate where r and S have none, as in the
    last year. With uneven intervals it is for one unit of time.
    """
    designs = [fit.model.designs[name] for name in ("recovery", "survival")]
    cases = Cases(designs)
    labels, _, rows = cases.labels(cases.frame)
    value, known = np.ones(len(rows)), np.ones(len(rows), dtype=bool)
    # The gradients of log f, at the optimum and at a point away from every boundary.
    gradients = np.zeros((2, len(rows), fit.model.size))
    # The outcome after each state's survival is its death.
    for design, outcomes in zip(designs, (rows, rows + 1), strict=True):
        rate = Prediction(fit, design, cases.frame)
        value *= rate.value(rate.share)[outcomes]
        known &= rate.status[outcomes] != "no_data"
        at_optimum, inside = rate.log_gradient, rate.log_gradient_at(fit.estimability.interior)
        gradients[:, :, rate.part] = at_optimum[outcomes], inside[outcomes]
    loads = np.linalg.norm(gradients[1] @ fit.estimability.unidentified, axis=1)
    known &= loads <= _IDENTIFIED * np.linalg.norm(gradients[1], axis=1)
    value = np.where(known, value, np.nan)
    inside = np.where((value > 0) & (value < 1), value, np.nan)
    se = inside * np.linalg.norm(gradients[0] @ fit.covariance_root, axis=1)
    low, high = logit_limits(logit(inside), se / (inside * (1 - inside)))
    return labels.assign(rate="brownie_f", estimate=value, se=se, low=low, high=high)


def trimmed(rates: pd.DataFrame) -> pd.DataFrame:
    """A table of rates without its reasons, and without the labels that it leaves empty."""
    kept = rates.drop(columns=["interval", "reason"]).dropna(axis=1, how="all")
    return kept.fillna(dict.fromkeys(LABELS, ""))


def _frame(values: Floats, status: np.ndarray, interval: np.ndarray, reasons: Any) -> pd.DataFrame:
    cells = np.array([status.tolist(), interval, reasons], dtype=object).T
    words = pd.DataFrame(cells, columns=_WORD_HEADERS, dtype=object)
    return pd.concat([pd.DataFrame(values.T, columns=_NUMBER_HEADERS), words], axis=1)


# The tables that follow from the rates of some kinds of histories, which list their names.
DERIVED = {"brownie_f": brownie_f}
