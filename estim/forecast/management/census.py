"""How well a later count would tell some futures apart."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from estim.arrays import Floats
from estim.display import TableResult
from estim.forecast.management.futures import FutureSettings, futures
from estim.forecast.management.scenarios import RAIN_NEVER_VARIED, checked_scenario, has_no_estimate
from estim.forecast.simulator import Simulator
from estim.messages import InputError
from estim.notes import Note

_BINS = 2000
# A future of a census: another population, or the keys of a scenario.
Future = Simulator | Mapping[str, Any]


class Census(TableResult):
    """`table` has a row for each future. `counts` is the density of the count under each, and
    `confusion` the chance that a count from a row's future points to a column's."""

    counts: pd.DataFrame
    confusion: pd.DataFrame


def census(
    simulator: Simulator,
    alternatives: Mapping[str, Future],
    year: float,
    error: float,
    arguments: Mapping[str, Any],
) -> Census:
    """How well a count in `year` tells futures apart. `arguments` are those of `Forecast.risk`."""
    sizes = {}
    for name, future in alternatives.items():
        its_simulator = future if isinstance(future, Simulator) else simulator
        settings = FutureSettings.checked(its_simulator, **arguments)
        if not isinstance(future, Simulator):
            settings = checked_scenario(simulator, settings, name, future)
        if has_no_estimate(its_simulator, settings):
            raise InputError(f"{RAIN_NEVER_VARIED} Leave that future out of the census.")
        occasion = settings.calendar.occasion(year, "census")
        sizes[name] = futures(its_simulator, settings)[0, 0, :, occasion]
    return _classified(sizes, error, settings.calendar.times[occasion])


def _classified(sizes: Mapping[str, Floats], error: float, year: float) -> Census:
    """The Bayes classifier of a count with a lognormal `error`, under equal priors.

    The density of the log count under each future is the histogram of its log sizes, convolved
    with the normal error. A count points to the future under which it is likeliest.
    """
    sd, names = np.sqrt(np.log1p(error**2)), list(sizes)
    logs = [np.log(runs.clip(min=0.5)) - sd**2 / 2 for runs in sizes.values()]
    edges = np.linspace(min(map(np.min, logs)) - 5 * sd, max(map(np.max, logs)) + 5 * sd, _BINS + 1)
    width = edges[1] - edges[0]
    chances = np.array([np.histogram(runs, edges)[0] / len(runs) for runs in logs])
    chances = scipy.ndimage.gaussian_filter1d(chances, sd / width, mode="constant", truncate=5)
    likeliest = chances >= chances.max(axis=0) * (1 - 1e-9)
    confusion = chances @ (likeliest / likeliest.sum(axis=0)).T  # Ties are shared evenly.
    counts = np.exp(edges[:-1] + width / 2)
    low, high = ([np.interp(p, row.cumsum(), counts) for row in chances] for p in (0.025, 0.975))
    table = pd.DataFrame({"future": names, "size": [np.median(runs) for runs in sizes.values()]})
    table = table.assign(count_low=low, count_high=high, recognised=np.diag(confusion))
    headline = (
        f"A count in year {year:g} with an error of {error:.0%} picks the right one of "
        f"{len(names)} futures {np.diag(confusion).mean():.0%} of the time"
    )
    note = Note("equal_priors", "The futures are taken as equally likely beforehand.")
    result = Census(table, headline, "pressures.census", [note])
    result.counts = pd.DataFrame(
        (chances / width / counts).T, pd.Index(counts, name="count"), names
    )
    result.confusion = pd.DataFrame(confusion, pd.Index(names, name="true future"), names)
    return result
