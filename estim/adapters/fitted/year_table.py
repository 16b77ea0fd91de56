"""The good and bad years of several models' rates, as one table and one set of common years."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.adapters.fitted.rate_design import RateDesign
from estim.arrays import Floats, Ints
from estim.forecast.growth.analysis import rate_labels
from estim.glmm.years import CommonYears, YearDraws
from estim.inference.estimates import long, wide
from estim.notes import Caution

EffectsByRate = Mapping[str, YearDraws]
# Runs get a caution if they have this posterior chance, which is 0.6 in the prior.
_SURE = 0.9


class ModelYears(NamedTuple):
    """One model's `weight`, and its year effects on the declared outcomes of each rate."""

    weight: float
    estimate: EffectsByRate
    draws: EffectsByRate


def year_table(
    rates: Mapping[str, RateDesign], models: Sequence[ModelYears], chosen: Ints
) -> tuple[pd.DataFrame | None, CommonYears | None]:
    """For each logit that varies, its SD between years and the autocorrelation; and what those
    years have in common. The n-th draw that has `chosen` a model is that model's n-th draw.

    The estimates are weighted means over the models, and for an SD that of its square. A model
    without year effects counts as having 0 for all of these.
    """
    rates = {
        name: rate
        for name, rate in rates.items()
        if rate.design.rate.projected and any(name in model.draws for model in models)
    }
    if not rates:
        return None, None
    weights = np.array([model.weight for model in models])
    points = _gathered(rates, [model.estimate for model in models], np.arange(len(models)))
    draws = _gathered(rates, [model.draws for model in models], chosen)
    labels, is_typed = zip(*(row for rate in rates.values() for row in _rows(rate)), strict=True)
    shown = draws.sds.any(axis=0) & ~np.array(is_typed)

    def with_estimate(of_points: Floats, of_draws: Floats) -> Floats:
        return np.concatenate([(weights @ of_points)[None], of_draws])

    common = CommonYears(
        with_estimate(points.autocorrelation, draws.autocorrelation),
        with_estimate(points.factor, draws.factor),
        with_estimate(points.shared, draws.shared)[:, shown],
        draws.first_year,
    )
    table = rate_labels(labels)[shown].reset_index(drop=True)
    sds = np.sqrt(weights @ points.sds**2)[shown], draws.sds[:, shown]
    return with_year_columns(table, *sds, common.autocorrelation), common


def with_year_columns(
    labels: pd.DataFrame, sd: Floats, sd_draws: Floats, autocorrelation: Floats
) -> pd.DataFrame:
    """The table of these rates. The `autocorrelation` is its estimate and then its draws."""
    columns = wide("autocorrelation", autocorrelation[0], autocorrelation[1:])
    return labels.assign(**long(sd, sd_draws), **{name: float(x) for name, x in columns.items()})


def run_cautions(autocorrelation: Floats) -> Iterator[Caution]:
    """From its estimate and then its draws. A trend that the formulas leave out looks like a long
    run, but does not fade as one does."""
    if (autocorrelation[1:] > 0).mean() > _SURE:
        yield Caution(
            "years_in_runs",
            "Good and bad years came in runs, or followed a trend: one year's effect has a "
            "correlation of {correlation:.2f} with the next. The forecast takes them as runs, "
            "which fade, and does not hold if the change is a lasting one. Add a covariate that "
            'explains the runs, or compare a formula with "trend".',
            correlation=float(autocorrelation[0]),
        )


class _Gathered(NamedTuple):
    """By draw, and for `sds` and `shared` by outcome of all the rates."""

    sds: Floats
    shared: Floats
    autocorrelation: Floats
    factor: Floats
    first_year: int | None


def _gathered(
    rates: Mapping[str, RateDesign], models: Sequence[EffectsByRate], chosen: Ints
) -> _Gathered:
    edges = np.cumsum([0, *(len(rate.declared.outcomes.state) for rate in rates.values())])
    sds, shared = np.zeros((2, len(chosen), edges[-1]))
    example = next(effects for model in models for effects in model.values())
    autocorrelation = np.zeros(len(chosen))
    factor = np.zeros((len(chosen), example.factor.shape[1]))
    for number, model in enumerate(models):
        draws = np.flatnonzero(chosen == number)
        own = slice(len(draws))
        for name, first, last in zip(rates, edges, edges[1:], strict=False):
            if effects := model.get(name):
                sds[draws, first:last] = effects.outcome_sds(own)
                shared[draws, first:last] = effects.outcome_shared(own)
                autocorrelation[draws] = effects.autocorrelation[effects.rows[own]]
                factor[draws] = effects.factor[effects.rows[own]]
    return _Gathered(sds, shared, autocorrelation, factor, example.first_year)


def _rows(rate: RateDesign) -> Iterator[tuple[tuple[str, str, str | None], bool]]:
    """For each declared outcome: its label, and whether a typed value takes its place."""
    outcomes, stages = rate.declared.outcomes, rate.cycle.declared.stages
    typed = rate.cycle.stage_of[rate.typed_states]
    for state, to in zip(outcomes.state, outcomes.to, strict=True):
        label = rate.design.rate.name, stages[state], stages[to] if to >= 0 else None
        yield label, state in typed
