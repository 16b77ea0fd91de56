"""How much the fitted rates of a forecast vary between years, as a table."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from estim.adapters.fitted.fitted_rate import FittedRate
from estim.arrays import Ints, positions
from estim.forecast.growth.analysis import rate_labels
from estim.forecast.population import Member
from estim.forecast.sources import RateSources
from estim.glmm.years import YearDraws
from estim.inference.estimates import long
from estim.recapture.model.rates import RATES

EffectsByRate = Mapping[str, YearDraws]


def year_effects_of(sources: RateSources) -> EffectsByRate:
    fitted = {name: rate for name, rate in sources.by_rate.items() if isinstance(rate, FittedRate)}
    return {
        name: rate.draws.year_effects for name, rate in fitted.items() if rate.draws.year_effects
    }


def sd_table(members: Sequence[Member], chosen: Ints) -> pd.DataFrame | None:
    """The SD between years of each logit that has year effects, over the models."""
    tables, cycle = [], members[0].draws.cycle.declared
    counts = np.bincount(chosen, minlength=len(members))
    estimates = [year_effects_of(member.estimates) for member in members]
    draws = [year_effects_of(member.draws) for member in members]
    varying = (name for effects in draws for name in effects if RATES[name].projected)
    for name in dict.fromkeys(varying):
        rate = members[0].draws.by_rate[name]
        assert isinstance(rate, FittedRate)
        outcomes, typed = rate.rate.declared.outcomes, rate.rate.typed_states
        copies = np.unique(rate.rate.outcome_of, return_index=True)[1]
        variance, sds = np.zeros(len(outcomes.state)), []
        for member, count, point, drawn in zip(members, counts, estimates, draws, strict=True):
            sds.append(np.zeros((count, len(variance))))
            if name in drawn:
                variance += member.weight * point[name].outcome_sds(slice(1))[0, copies] ** 2
                sds[-1] = drawn[name].outcome_sds(slice(count))[:, copies]
        stages = [*cycle.stages, None]
        labels = rate_labels(
            [
                (name, cycle.stages[state], stages[to])
                for state, to in zip(outcomes.state, outcomes.to, strict=True)
            ]
        )
        pooled = np.vstack(sds)
        shown = pooled.any(axis=0) & ~np.isin(outcomes.state, rate.rate.cycle.stage_of[typed])
        tables.append(labels.assign(**long(np.sqrt(variance), pooled)).iloc[positions(shown)])
    return pd.concat(tables, ignore_index=True) if tables else None
