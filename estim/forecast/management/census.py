"""How well a later count would tell some possible futures apart."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from estim.arrays import Floats
from estim.display import TableResult

_BINS = 2000


class Census(TableResult):
    """`table` has a row for each future. `counts` is the density of the count under each, and
    `confusion` the chance that a count from a row's future points to a column's."""

    counts: pd.DataFrame
    confusion: pd.DataFrame


def census(sizes: Mapping[str, Floats], error: float, year: float) -> Census:
    """A count has a lognormal error, and points to the future under which it is likeliest."""
    sd, names = np.sqrt(np.log1p(error**2)), list(sizes)
    logs = [np.log(runs.clip(min=0.5)) - sd**2 / 2 for runs in sizes.values()]
    edges = np.linspace(min(map(np.min, logs)) - 5 * sd, max(map(np.max, logs)) + 5 * sd, _BINS + 1)
    width = edges[1] - edges[0]
    chances = np.array([np.histogram(runs, edges)[0] / len(runs) for runs in logs])
    chances = gaussian_filter1d(chances, sd / width, mode="constant", truncate=5)
    likeliest = chances >= chances.max(axis=0) * (1 - 1e-9)
    confusion = chances @ (likeliest / likeliest.sum(axis=0)).T
    counts = np.exp(edges[:-1] + width / 2)
    low, high = ([np.interp(p, row.cumsum(), counts) for row in chances] for p in (0.025, 0.975))
    table = pd.DataFrame({"future": names, "size": [np.median(runs) for runs in sizes.values()]})
    table = table.assign(count_low=low, count_high=high, recognised=np.diag(confusion))
    headline = (
        f"A count in year {year:g} with an error of {error:.0%} picks the right one of "
        f"{len(names)} futures {np.diag(confusion).mean():.0%} of the time"
    )
    note = "The futures are taken as equally likely beforehand."
    result = Census(table, headline, "pressures.census", [note])
    result.counts = pd.DataFrame(
        (chances / width / counts).T, pd.Index(counts, name="count"), names
    )
    result.confusion = pd.DataFrame(confusion, pd.Index(names, name="true future"), names)
    return result
