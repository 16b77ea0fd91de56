"""Forecasts of real populations from their early years, scored on what followed.

usage: python -m tests.calibration.real counts FILE     with the columns series, year and count
       python -m tests.calibration.real matrices FILE   population, year, stages, to, from, value
       python -m tests.calibration.real study FILE      a study file with `hindcast`

Each prints rows of a table in docs/checks.md. A score is the mean weighted interval score of the
log size, over that of the random walk without drift.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import estim
from estim.counts.hindcast import interval_score, random_walk
from estim.data.counts import Counts
from estim.inference.estimates import BAND_LEVELS

AHEAD, KNOWN_COUNTS, KNOWN_MATRICES = 10, 15, 8
NO_CHANGE = "a random walk"


def with_drift(known, years):
    """The bands of a random walk whose drift and variance have flat priors (Dennis et al. 1991)."""
    is_counted = np.isfinite(known.totals)
    logs, gaps = known.logs[is_counted], np.diff(known.years[is_counted])
    drift, ahead = (logs[-1] - logs[0]) / gaps.sum(), years - known.years[-1]
    variance = np.sum((np.diff(logs) - drift * gaps) ** 2 / gaps) / (len(gaps) - 1)
    scale = np.sqrt(variance * (ahead + ahead**2 / gaps.sum()))
    return {
        name: np.exp(stats.t.ppf(level, len(gaps) - 1, logs[-1] + drift * ahead, scale))
        for name, level in BAND_LEVELS.items()
    }


def outcomes(tables, known, years, counts):
    """A row for each method and year. `tables` are the bands of estim's forecasts, by name."""
    walks = {NO_CHANGE: random_walk(known, years), "with drift": with_drift(known, years)}
    truth = np.log(np.maximum(counts, 0.5))
    for method, table in (tables | walks).items():
        least = 0.5 if method in tables else 0  # A count of 0 is taken as ½.
        band = {name: np.log(np.maximum(np.array(table[name]), least)) for name in BAND_LEVELS}
        wide = (band["low"] <= truth) & (truth <= band["high"])
        narrow = (band["lower_quartile"] <= truth) & (truth <= band["upper_quartile"])
        score = interval_score(band, truth)
        yield pd.DataFrame({"method": method, "wide": wide, "narrow": narrow, "score": score})


def counts(file):
    """Fifteen years with 12 counts or more and no zero, and then the count ten years later. The
    windows of a series do not overlap."""
    for _, rows in pd.read_csv(file).dropna().groupby("series"):
        series = rows.drop_duplicates("year").set_index("year")["count"].sort_index()
        first_end = series.index[0] + KNOWN_COUNTS - 1
        for end in range(first_end, series.index[-1] - AHEAD + 1, KNOWN_COUNTS + AHEAD):
            known = series.loc[end - KNOWN_COUNTS + 1 : end]
            usable = len(known) >= 12 and known.nunique() > 2 and known.min() >= 1
            if usable and end in known.index and end + AHEAD in series.index:
                trend = estim.fit_counts(known.round().reset_index())
                forecast, years = trend.predict(AHEAD)[-1:], np.array([end + AHEAD])
                later = series[years].to_numpy()
                yield from outcomes({"estim": forecast}, trend.counts, years, later)


def matrices(file):
    """Eight matrices, and then the size under the next ten. The random walks see the sizes under
    the first eight."""
    for _, cells in pd.read_csv(file).groupby("population"):
        years, size = np.unique(cells["year"]), cells["stages"].iloc[0]
        stack = np.zeros((len(years), size, size))
        place = np.searchsorted(years, cells["year"]), cells["to"] - 1, cells["from"] - 1
        stack[place] = cells["value"]
        for first in range(len(years) - KNOWN_MATRICES - AHEAD + 1):
            known, later = np.split(stack[first : first + KNOWN_MATRICES + AHEAD], [KNOWN_MATRICES])
            rates = estim.read_matrix({str(n): matrix for n, matrix in enumerate(known)})
            forecast = estim.project(rates, run_length=1000, workers=1)
            start = 1e6 * forecast.stages["stable_share"].to_numpy()
            table = forecast.risk(1e6, years=AHEAD, runs=2000, offspring="expected").table[-1:]
            past = sizes(start, known)
            seen = Counts(np.arange(-KNOWN_MATRICES, 1), 1e6 * past / past[-1], "")
            yield from outcomes({"estim": table}, seen, np.array([AHEAD]), sizes(start, later)[-1:])


def sizes(animals, stack):
    totals = [animals.sum()]
    for matrix in stack:
        animals = matrix @ animals
        totals.append(animals.sum())
    return np.array(totals)


def study(file):
    """Every year that the study holds out."""
    (projection,) = estim.run_study(file).projections.values()
    hindcast = projection.parts["hindcast"]
    tables = {"estim": hindcast.table.dropna(subset="count")}
    if hindcast.with_immigrants:
        tables["with immigrants"] = hindcast.with_immigrants.table.dropna(subset="count")
    years, later = tables["estim"][["year", "count"]].to_numpy().T
    yield from outcomes(tables, hindcast.known, years, later)


def main(kind, file):
    warnings.simplefilter("ignore", estim.EstimWarning)
    found = pd.concat({"counts": counts, "matrices": matrices, "study": study}[kind](file))
    means = found.groupby("method", sort=False).mean()
    print(f"{len(found) // len(means)} forecasts\n| method | 95% band | 50% band | score |")
    for method, (wide, narrow, score) in means.iterrows():
        print(f"| {method} | {wide:.0%} | {narrow:.0%} | {score / means['score'][NO_CHANGE]:.2f} |")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 3 else sys.exit(__doc__)
