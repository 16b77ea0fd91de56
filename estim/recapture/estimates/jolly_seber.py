"""What follows from a Jolly–Seber fit: POPAN's numbers and Pradel's rates.

Each animal that was caught stands for 1/P(caught at all) of the superpopulation. That scales the
likelihood's entries to numbers B[t], and gives the numbers N[t] on each occasion (Schwarz and
Arnason 1996). With the losses on capture d[t], the rates of Pradel (1996) are

    growth       λ[t] = N[t + 1] / (N[t] − d[t]),
    recruitment  f[t] = B[t] / (N[t] − d[t]),
    seniority    γ[t + 1] = 1 − B[t] / N[t + 1],

each brought to one unit of time. Errors are by the delta method, and include the chance in how many
animals were caught (Huggins 1989). A figure has an estimate whenever the data identify it, which it
can although its parts have none.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints, distinct, last_true
from estim.data.traits import group_label
from estim.display import TableResult
from estim.inference.estimates import Z95, Quantity
from estim.inference.parallel import one_thread
from estim.notes import Caution, Note
from estim.recapture.compiled.links import probabilities
from estim.recapture.estimates.cases import Cases
from estim.recapture.estimates.prediction import Sides, Solution, at_limits, limits_together
from estim.recapture.estimates.rate_table import NUMBERS, REASONS, Weighted, average
from estim.recapture.kinds.jolly_seber import Flows, JollySeberData

ASSUMPTION = (
    "The Jolly–Seber figures hold only if unmarked animals are found as readily as marked ones, "
    "all that are found are marked, and the study area stays the same."
)
_LABELS = ["figure", "time", "end", "group", "state"]
_OF_A_STAGE = ("abundance", "growth", "mean_growth")
# These can be 0 or 1, and get their limits on the scale of the square root.
_OF_NEW_ANIMALS = ("entries", "entry", "recruitment", "seniority")
_MOST_GROUPS, _MOST_VALUES = 12, 2_000_000
# The step of numerical derivatives, in logits.
_STEP = 1e-6
# A figure has no estimate if its slope along a direction that the model cannot identify is over
# this share of its value; or if that along one in which these data are flat is over this share of
# its error.
_UNIDENTIFIED, _FLAT = 1e-4, 0.02
# An entry counts as 0 if its log is this far below that of the largest.
_NO_ENTRY = 9.0
# A figure counts as 0 below this.
_NOTHING = 1e-5
_REASONS = REASONS | {"confounded": "These data cannot separate it from the chance of capture."}
STEADY_ENTRIES = Note(
    "steady_entries",
    "Every model has as many entries in one interval as in the next, which pulls realised growth "
    "towards 1. {advice}",
    advice='Add "~ trend" or "~ time" to the entry formulas.',
)


class _Numbers(NamedTuple):
    """N, N − d, and the B that arrived for each occasion, as (points, groups, occasions, stages).
    All the animals of the first occasion count as having `arrived`."""

    present: Floats
    left: Floats
    arrived: Floats


class _Evaluated(NamedTuple):
    """By figure, and NaN if it is not identified. `shifts` has a row for each rate at a boundary,
    and is how far the figure moves when that rate is at its profile limit."""

    value: Floats
    se: Floats
    shifts: Floats


class _Series(NamedTuple):
    """The animals of some `groups`, and of one `stage` or all. The mean growth is over the
    intervals in `span`."""

    label: str | None
    groups: Bools
    stage: int | None
    span: slice


@one_thread()
def jolly_seber(models: Weighted, tried: Iterable[Solution]) -> TableResult | None:
    """The figures of some weighted fits, averaged; None unless they have an entry. `tried` are all
    the fits of their set."""
    if "entry" not in models[0][0].model.designs:
        return None
    setting = cast(JollySeberData, models[0][0].model.setting)
    group, labelled = _groups(setting, [fit for fit, _ in models])
    fitted = [_FittedNumbers(fit, setting, group) for fit, _ in models]
    stages: list[int | None] = [None]
    if len(setting.allowed) > 1:
        stages += range(len(setting.allowed))
    every = [
        _Series(label, groups, stage, slice(0, len(setting.intervals)))
        for label, groups in labelled.items()
        for stage in stages
    ]
    weights = [weight for _, weight in models]
    every = [_with_known_span(series, setting, fitted, weights) for series in every]
    labels = pd.DataFrame(
        [row for series in every for row in _rows(series, setting, group)], dtype=object
    )
    figures = partial(_all_figures, every, setting.intervals)
    tables = [_with_limits(each.evaluated(figures), labels) for each in fitted]
    table = labels[_LABELS].join(_averaged(tables, weights, labels))
    notes = [Note("jolly_seber_assumption", ASSUMPTION), *_notes(setting, table)]
    entries = [fit.model.designs["entry"] for fit in tried]
    if not any(design.dated or design.formula.lags or not design.size for design in entries):
        notes.append(STEADY_ENTRIES)
    return TableResult(table, _headline(table, setting), "series.jolly_seber", notes)


def quantity_of(row: Any) -> Quantity:
    return Quantity(**{name: float(row[name]) for name in NUMBERS}, reason=row["reason"])


class _FittedNumbers:
    """One fit's numbers at its optimum, and at the other points that its errors need.

    The points come in named blocks. "best" is the optimum, and a small step from it is taken along
    each direction of the covariance ("errors"), along each in which the likelihood is "flat", and
    for each profile's number caught ("catches"). "boundaries" are the profile limits of rates at 0
    or 1. "inside" is away from all those, and "ridges" step from there along what is unidentified.
    """

    def __init__(self, fit: Solution, setting: JollySeberData, group: Ints) -> None:
        self._model, self._setting, data = fit.model, setting, setting.histories
        profile, self._members = setting.profiles(fit.model.designs, group)
        self._in_group = np.eye(group.max() + 1)[group[self._members]]
        self._caught = np.bincount(profile, data.counts)
        last = last_true(data.codes > 0)
        stage = setting.records.codes[np.arange(len(last)), last] - 1
        losses = np.zeros((len(self._members), data.occasions, len(setting.allowed)))
        np.add.at(losses, (profile, last, stage), data.counts * ~data.released)

        known, best = fit.estimability, fit.estimates
        self._lengths = fit.model.logit_change(fit.covariance_root)
        with_losses = {
            "best": best[None],
            "errors": self._steps(best, fit.covariance_root),
            "flat": self._steps(best, known.flat),
            "boundaries": np.reshape(_at_boundaries(fit), (-1, len(best))),
        }
        # What is identified is the same with losses, which might leave no animals at these points.
        without_losses = {
            "inside": known.interior[None],
            "ridges": self._steps(known.interior, known.unidentified),
        }
        parts = [
            self._at(np.vstack(list(with_losses.values())), losses),
            self._at(np.vstack(list(without_losses.values())), 0 * losses),
        ]
        parts.append(self._with_other_catches(best, fit.c_hat, np.array(parts[0])[:, :1]))
        self._numbers = _Numbers(*map(np.concatenate, zip(*parts, strict=True)))
        blocks = with_losses | without_losses | {"catches": parts[-1].present}
        ends = pairwise(np.cumsum([0, *map(len, blocks.values())]))
        self._points = {name: slice(*pair) for name, pair in zip(blocks, ends, strict=True)}

    def evaluated(self, figures: Callable[[_Numbers], Floats]) -> _Evaluated:
        with np.errstate(all="ignore"):
            values = figures(self._numbers)
            at = {name: values[points] for name, points in self._points.items()}
            value, inside = at["best"][0], at["inside"][0]
            errors = [(at["errors"] - value) * self._lengths[:, None], at["catches"] - value]
            se = np.linalg.norm(np.vstack(errors), axis=0) / _STEP
            on_ridges = np.abs(at["ridges"] - inside) / _STEP
            on_flats = np.abs(at["flat"] - value) / _STEP
            known = (on_ridges <= _UNIDENTIFIED * np.abs(inside)).all(axis=0)
            known &= (on_flats <= _FLAT * se + _NOTHING * np.maximum(value, 1)).all(axis=0)
            known &= np.isfinite(value)
            shifts = np.nan_to_num(at["boundaries"] - value)
        return _Evaluated(*(np.where(known, each, np.nan) for each in (value, se, shifts)))

    def _steps(self, point: Floats, directions: Floats) -> Floats:
        """A point along each column of `directions`, at which some logit has moved by _STEP."""
        lengths = np.maximum(self._model.logit_change(directions), 1e-300)
        return point + _STEP * (directions / lengths).T

    def _flows(self, points: Floats) -> tuple[Flows, Floats]:
        """Also the animals at the start, as (points, profiles, 1, 1)."""
        model, points, values = self._model, np.ascontiguousarray(points), {}
        for name, design in model.designs.items():
            outcomes = [probabilities(design.link, point[model.parts[name]]) for point in points]
            shape = (len(points), len(design.contexts), len(design.outcomes.state))
            values[name] = np.reshape(outcomes, shape)
        flows = Flows.of(self._setting, model.designs, values, self._members)
        caught = flows.first_captures().sum(axis=(2, 3), keepdims=True)
        return flows, self._caught[:, None, None] / caught

    def _at(self, points: Floats, losses: Floats) -> _Numbers:
        batches = 1 + len(points) * losses.size * losses.shape[-1] // _MOST_VALUES
        parts = []
        for some in np.array_split(points, batches):
            flows, at_start = self._flows(some)
            present = at_start * flows.numbers(removed=losses / at_start)
            by_profile = [present, present - losses, at_start * flows.arrivals()]
            parts.append(np.einsum("npits,ig->npgts", by_profile, self._in_group))
        return _Numbers(*np.concatenate(parts, axis=1))

    def _with_other_catches(self, point: Floats, c_hat: float, here: Floats) -> _Numbers:
        """For each profile, `here` as if its catch were _STEP standard deviations larger."""
        flows, at_start = self._flows(point[None])
        present, arrived = (at_start * flows.numbers())[0], (at_start * flows.arrivals())[0]
        missed = 1 - self._caught / arrived.sum(axis=(1, 2))
        variances = c_hat * missed.clip(min=0) / self._caught
        shares = _STEP * np.sqrt(variances)[:, None] * self._in_group
        changes = np.einsum("nits,ig->nigts", [present, present, arrived], shares)
        return _Numbers(*(changes + here))


def _at_boundaries(fit: Solution) -> list[Floats]:
    """`at_limits`, and the same for entries at 0 whose reference, N[0], has no estimate."""
    entry = fit.model.designs["entry"]
    points = at_limits(fit, fit.model.designs.values())
    if fit.estimability.unidentified.size and entry.size:
        rates = fit.reported(entry)
        is_confounded = (rates.status == "confounded") & np.resize(
            entry.outcomes.named, len(rates.logit)
        )
        largest = rates.logit[is_confounded].max(initial=-np.inf)
        rows = np.flatnonzero(is_confounded & (rates.logit < largest - _NO_ENTRY))
        (limits,) = limits_together([Sides(rates, rows, np.ones(len(rows), dtype=bool))])
        points += [limit.coefficients for limit in limits]
    return points


def _figures(series: _Series, lengths: Floats, numbers: _Numbers) -> dict[str, Floats]:
    """Each figure of a series, as (points, times)."""
    stages = slice(None) if series.stage is None else [series.stage]
    present, left, arrived = (
        each[:, series.groups][..., stages].sum(axis=(1, 3)) for each in numbers
    )
    total, entries = arrived.sum(axis=1, keepdims=True), arrived[:, 1:]
    growth = present[:, 1:] / left[:, :-1]
    seniority = (1 - entries / present[:, 1:]).clip(min=0)
    in_span = growth[:, series.span].prod(axis=1, keepdims=True)
    figures = {
        "superpopulation": total,
        "mean_growth": in_span ** (1 / lengths[series.span].sum()),
        "growth": growth ** (1 / lengths),
        "recruitment": growth ** (1 / lengths) * (1 - seniority ** (1 / lengths)),
        "seniority": seniority ** (1 / lengths),
        "abundance": present,
        "entries": entries,
        "entry": entries / total,
    }
    return {name: figures[name] for name in figures if series.stage is None or name in _OF_A_STAGE}


def _all_figures(every: Sequence[_Series], lengths: Floats, numbers: _Numbers) -> Floats:
    """In the order of the `_rows` of each series."""
    return np.hstack([each for one in every for each in _figures(one, lengths, numbers).values()])


def _rows(series: _Series, setting: JollySeberData, group: Ints) -> Iterator[dict[str, Any]]:
    """The labels of a series' figures, with the `least` that each can be."""
    data = setting.histories
    times = [data.time(t) for t in range(data.occasions)]
    state = None if series.stage is None else setting.cycle.stages[series.stage]
    labelled: dict[str, list[Any]] = {"superpopulation": [None]}
    labelled |= {"mean_growth": [times[series.span.start]], "growth": times[:-1]}
    labelled |= {"recruitment": times[:-1], "seniority": times[1:], "abundance": times}
    labelled |= {"entries": times[:-1], "entry": times[:-1]}
    least = {"superpopulation": data.counts[series.groups[group]].sum()}
    end = {"mean_growth": times[series.span.stop]}
    for figure, its_times in labelled.items():
        for time in its_times if state is None or figure in _OF_A_STAGE else ():
            labels = figure, time, end.get(figure), series.label, state
            yield dict(zip(_LABELS, labels, strict=True)) | {"least": least.get(figure, 0)}


def _with_known_span(
    series: _Series,
    setting: JollySeberData,
    fitted: Sequence[_FittedNumbers],
    weights: Sequence[float],
) -> _Series:
    """Leave out of the mean any intervals at either end whose growth has no estimate."""

    def growth(numbers: _Numbers) -> Floats:
        return _figures(series, setting.intervals, numbers)["growth"]

    is_known = [np.isfinite(each.evaluated(growth).value) for each in fitted]
    known = np.flatnonzero(np.dot(weights, is_known) >= 0.5)
    return series._replace(span=slice(known[0], known[-1] + 1)) if len(known) else series


def _groups(
    setting: JollySeberData, fits: Sequence[Solution]
) -> tuple[Ints, dict[str | None, Bools]]:
    """Number the histories by their groups, and say which numbers each label of the table covers:
    all, each level of each group, and each combination. If those are many, only the groups that
    some formula uses are told apart."""
    data = setting.histories
    used = {name for fit in fits for d in fit.model.designs.values() for name in Cases.of(d).groups}
    columns = {n: t.values for n, t in setting.traits.items() if n in used or n in data.groups}
    if len(distinct(list(columns.values()), len(data.counts))[1]) > _MOST_GROUPS:
        columns = {name: values for name, values in columns.items() if name in used}
    columns = {name: values for name, values in columns.items() if len(set(values)) > 1}
    group, firsts = distinct(list(columns.values()), len(data.counts))
    labelled: dict[str | None, Bools] = {None: np.ones(len(firsts), dtype=bool)}
    levels = [(name, level) for name in columns for level in np.unique(columns[name]).tolist()]
    for name, level in levels:
        # Two groups can have a level of one name.
        is_shared = sum(level == other for _, other in levels) > 1
        label = group_label({name: level}, [name] if is_shared else [])
        labelled[label] = columns[name][firsts] == level
    for row in firsts if len(columns) > 1 else ():
        label = group_label({name: values[row] for name, values in columns.items()})
        labelled[label] = firsts == row
    return group, labelled


def _with_limits(figures: _Evaluated, labels: pd.DataFrame) -> pd.DataFrame:
    """The numbers and the status of some figures."""
    (value, se, shifts), least = figures, labels["least"].to_numpy(float)
    figure = labels["figure"].to_numpy(str)
    is_of_new, is_seniority = np.isin(figure, _OF_NEW_ANIMALS), figure == "seniority"
    new = np.where(is_seniority, 1 - value, value)
    by_root = _root_margins(new, se)
    by_root[:, is_seniority] = by_root[::-1, is_seniority]
    below, above = np.where(is_of_new, by_root, _log_margins(value - least, se))
    # The errors take a rate at a boundary as known, so its shift is added to them.
    low = value - np.hypot(below, np.linalg.norm(shifts.clip(max=0), axis=0))
    high = value + np.hypot(above, np.linalg.norm(shifts.clip(min=0), axis=0))
    most = np.where(is_seniority | (figure == "entry"), 1, np.inf)
    at_edge = is_of_new & (new < _NOTHING)
    estimate = np.where(at_edge, value.round(), value)
    columns = {"estimate": estimate, "se": np.where(at_edge, np.nan, se)}
    columns |= {"low": low.clip(least, estimate), "high": high.clip(estimate, most)}
    cases = [np.isnan(value), at_edge & (high - low < _NOTHING), at_edge]
    status = np.select(cases, ["confounded", "fixed", "boundary"], "estimated")
    return pd.DataFrame(columns | {"status": status.tolist(), "reason": None})


def _log_margins(excess: Floats, se: Floats) -> Floats:
    """How far below and above an estimate the limits lie, if its `excess` over the least that it
    can be is log-normal (Chao 1987)."""
    excess = np.maximum(excess, 1e-12)
    factor = np.exp(Z95 * np.sqrt(np.log1p((se / excess) ** 2)))
    return np.array([excess - excess / factor, excess * factor - excess])


def _root_margins(value: Floats, se: Floats) -> Floats:
    """The same if its square root is normal. Once the lower limit is 0, the skew grows no more."""
    margin = Z95 * se
    skew = margin * np.minimum(margin / (4 * np.maximum(value, 1e-300)), 0.5)
    return np.array([np.minimum(margin - skew, value), margin + skew])


def _averaged(
    tables: Sequence[pd.DataFrame], weights: Sequence[float], labels: pd.DataFrame
) -> pd.DataFrame:
    """`average` is for probabilities, so the figures are scaled to small ones. There the logit is
    the log, and the arcsine is the square root.

    A constant model often wins although the rates vary a little, and its tail areas are then too
    narrow for single years. So the limits also reach those that the unconditional error gives.
    """
    table = tables[0].assign(weight_used=1.0)
    if len(tables) > 1:
        scale = 1e4 * np.fmax(np.fmax.reduce([each["high"].to_numpy() for each in tables]), 1)
        small = [each.assign(**{name: each[name] / scale for name in NUMBERS}) for each in tables]
        table = average(small, weights)
        table[NUMBERS] = table[NUMBERS].mul(scale, axis=0)
        value, se = table[["estimate", "se"]].to_numpy().T
        by_error = _with_limits(_Evaluated(value, se, np.zeros((0, len(se)))), labels)
        table["low"] = np.fmin(table["low"], by_error["low"])
        table["high"] = np.fmax(table["high"], by_error["high"])
    reasons = [_REASONS.get(status) for status in table["status"]]
    for row, share in enumerate(table["weight_used"]):
        if 0.5 <= share < 0.995:
            reasons[row] = f"Only models with {share:.0%} of the weight estimate this."
    numbers = {name: table[name].to_numpy() for name in NUMBERS}
    return pd.DataFrame(numbers | {"reason": pd.Series(reasons, dtype=object)})


def _notes(setting: JollySeberData, table: pd.DataFrame) -> Iterator[Note]:
    if lost := int(setting.histories.counts @ ~setting.histories.released):
        yield Note(
            "growth_without_losses",
            "The losses on capture ({lost:,}) are taken from the numbers, but do not count against "
            "growth.",
            lost=lost,
        )
    if table["estimate"][table["figure"] == "superpopulation"].isna().any():
        yield Caution(
            "no_superpopulation",
            "The superpopulation has no estimate, since on some occasion or in some stage the data "
            "cannot tell few animals from a low chance of capture. {advice}",
            advice="Give the first and last occasions, and each stage, a resighting that is shared "
            "with others.",
        )


def _headline(table: pd.DataFrame, setting: JollySeberData) -> str:
    size, growth = table.iloc[0], table.iloc[1]
    parts = []
    if not np.isnan(size["estimate"]):
        parts.append(f"the superpopulation is {quantity_of(size).text(0)}")
    if not np.isnan(growth["estimate"]):
        unit = setting.histories.time_unit
        span = f"{'' if unit == 'year' else 'time '}{growth['time']} to {growth['end']}"
        parts.append(f"realised growth was {quantity_of(growth).text(3)} a {unit}, from {span}")
    text = "; ".join(parts) or "the data give no size or growth for all the animals together"
    return text[0].upper() + text[1:]
