"""The adapter of counts alone: a population with one stage, whose only rate is its growth."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.adapters.request import Request
from estim.arrays import Floats, Ints
from estim.counts.state_space import SCORE_SERIES, Draws
from estim.counts.trend import CountTrend
from estim.forecast.environment.conditions import Conditions, Weather
from estim.forecast.environment.weather import Environment
from estim.forecast.of_counts import CountedPopulation
from estim.forecast.population import PopulationModel, StartingNumbers, SurvivalTrend, Timeline
from estim.forecast.provenance import Provenance
from estim.forecast.simulator import SimulationOptions
from estim.forecast.sources import RateSource, RateSources, Typed
from estim.lifecycle import LifeCycle
from estim.messages import InputError
from estim.notes import Caution, Note

_CYCLE = LifeCycle(moves={"all": ["all"]})
_LEAST_SCATTER = 0.01
_TOO_SMOOTH = Caution(
    "counts_too_smooth",
    "The counts stray from their trend by under 1% a year. If they were smoothed, interpolated or "
    "taken from a model, the forecast's band is far too narrow. {advice}",
    advice="Give the counts as they were made.",
)
_NO_COMPENSATION = Note(
    "no_compensation",
    "Counts do not show how a population makes up for losses or gains. So each action comes on top "
    "of whatever the counts included, and is never made up for.",
)
_AS_MATURE = Caution(
    "counts_taken_as_mature",
    "Criteria C1, D and E take the counts as all the mature animals. {advice}",
    advice="If they are pairs, an index or all ages, give that number as initial.",
)
_NOTES = (
    Note(
        "counts_alone",
        "The futures go on as the counts have gone, with whatever harvest and migration those "
        "included. Most trends fade in them, as most real ones do.",
    ),
    Note(
        "counts_far_ahead",
        "The method was tested ten years ahead. It takes growth to vary no more among few animals "
        "than among many, so the risk of dying out is less sure than that of a higher threshold.",
    ),
)


class _Growth(NamedTuple):
    """The factor by which the number changes in a year. Under mean conditions it is that of the
    trend in the year of the last count.

    Density dependence acts on a draw's own ups and downs, and not on what an effect does to the
    animals. Counts of an undisturbed population do not show how fast it makes up for a loss.
    """

    draws: Draws

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        if not isinstance(conditions, Weather) or conditions.independent_scores is None:
            return np.exp(self.draws.trend[draws])[:, None, None]
        scores = np.array([conditions.independent_scores(n) for n in range(SCORE_SERIES)])
        return np.exp(self.draws.take(draws).log_growth(scores))[..., None]


def population(trend: CountTrend, request: Request) -> PopulationModel:
    request.allow_only()
    for name in ("births", "year_effects"):
        if request.has(name):
            raise InputError(f"A forecast from counts has no vital rates. Remove {name}.")
    draws = trend.average.draws(request.options.draws, request.options.rng("counts"))
    origin = "An average of state-space models of the counts"
    is_smooth = np.hypot(trend.process_sd.estimate, trend.counting_sd.estimate) < _LEAST_SCATTER
    notes = (_TOO_SMOOTH, *_NOTES) if is_smooth else _NOTES
    provenance = Provenance(origin, trend, models=trend.average.table, notes=notes)
    continued = partial(_with_lasting_trend, trend, request.options._replace(workers=None))
    lasting = SurvivalTrend(trend.p, continued, subject="the counts")
    return replace(_population(trend, draws, provenance), survival_trend=lasting)


def _with_lasting_trend(
    trend: CountTrend, options: SimulationOptions
) -> tuple[PopulationModel, pd.DataFrame]:
    draws = trend.draws(options.draws, options.rng("trend of counts"))
    provenance = Provenance("The trend of the counts", trend)
    return _population(trend, draws, provenance), trend.summary()


def _population(trend: CountTrend, draws: Draws, provenance: Provenance) -> PopulationModel:
    last_year = int(trend.counts.years[-1])
    return CountedPopulation(
        estimates=_sources(draws.typical()),
        draws=_sources(draws),
        environment=replace(Environment.constant(), independent_series=SCORE_SERIES, wanders=True),
        time=Timeline("year", step_years=1.0, last_year=last_year),
        provenance=replace(
            provenance, action_notes=(_NO_COMPENSATION,), red_list_notes=(_AS_MATURE,)
        ),
        starting=partial(StartingNumbers, np.exp(draws.log_size)[:, None], last_year, ()),
        females_only=False,
        counts=trend.counts,
    )


def _sources(draws: Draws) -> RateSources:
    """The growth stands in the place of survival, and there are no births beside it."""
    by_rate: dict[str, RateSource] = {
        "survival": _Growth(draws),
        "transition": Typed(np.ones((1, 1))),
        "births": Typed(np.zeros((1, 0))),
    }
    return RateSources(_CYCLE, by_rate, len(draws.trend))
