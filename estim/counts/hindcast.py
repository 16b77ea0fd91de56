"""A forecast from the earlier years alone, set beside the counts that followed."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import scipy

from estim.arrays import Floats, Ints
from estim.data.counts import Counts
from estim.display import Plotted, Shown
from estim.inference.estimates import BAND_LEVELS, bands
from estim.messages import InputError, counted, whole_number
from estim.notes import Caution, Note

# Two scores count as alike unless one is this many times the other.
_CLEARLY_WORSE = 1.1
_MOST_OUTSIDE = 1 / 3
_ONE_CASE = Note(
    "hindcast_is_one_case",
    "The later counts follow on from each other, so this is one trial and not many. It can show "
    "that a forecast is far out, but not that it is right.",
)


class Hindcast(Shown, Plotted):
    """The result of `hindcast`. It is compared with "no change", a random walk without drift from
    the last count that was known.

    Attributes
    ----------
    last_year
        The forecast knew nothing that came after this year.
    coverage
        The share of the later counts that the 95% band held.
    score
        The weighted interval score of the log counts (Bracher et al. 2021), over that of no change.
        Below 1, the forecast did better.
    with_immigrants
        For an integrated model with immigration, the hindcast in which immigrants keep coming.
    """

    drawn_by = "trend.hindcast"

    def __init__(
        self,
        counts: Counts,
        known: Counts,
        last_year: int,
        simulated: Floats,
        notes: Iterable[str] = (),
        with_immigrants: "Hindcast | None" = None,
    ) -> None:
        """`simulated` are counts by run and year, and end with the last year of the `counts`."""
        self.counts, self.known, self.last_year = counts, known, last_year
        self.with_immigrants = with_immigrants
        years = counts.years[counts.years > last_year]
        ours, no_change = bands(simulated[:, -len(years) :]), random_walk(known, years)
        table = pd.DataFrame({"year": years, "count": counts.in_years(years), **ours})
        self._table = table.assign(
            no_change=no_change["median"],
            no_change_low=no_change["low"],
            no_change_high=no_change["high"],
        )

        def logs(numbers: Floats) -> Floats:
            return np.log(numbers.clip(known.zero_stand_in))[table["count"].notna()]

        truth = logs(counts.in_years(years))
        self._later = len(truth)
        self._held = int(((logs(ours["low"]) <= truth) & (truth <= logs(ours["high"]))).sum())
        self.coverage = self._held / self._later
        scores = [
            interval_score({name: logs(limit) for name, limit in band.items()}, truth).mean()
            for band in (ours, no_change)
        ]
        with np.errstate(divide="ignore", invalid="ignore"):
            self.score = float(scores[0] / scores[1])
        self.notes = (*self._cautions(), *notes, _ONE_CASE)

    @property
    def table(self) -> pd.DataFrame:
        """By year: the `count`; the forecast's `median`, 95% limits and quartiles; and `no_change`
        with its 95% limits."""
        return self._table.copy()

    def summary(self) -> pd.DataFrame:
        return self._table[["year", "count", "median", "low", "high", "no_change"]]

    def headline(self) -> str:
        return f"Knowing nothing after {self.last_year}, {self.outcome()}"

    def outcome(self) -> str:
        last = self._table.iloc[-1]
        median, low, high, count = map(_animals, last[["median", "low", "high", "count"]])
        return (
            f"the forecast for {last['year']:.0f} would "
            f"have been {median} ({low} to {high}), and the count was {count}; its 95% band held "
            f"{self._held} of {counted(self._later, 'later count')}, and it did "
            f'{self._comparison()} "no change"'
        )

    def _comparison(self) -> str:
        if self.score > _CLEARLY_WORSE:
            return "worse than"
        return "better than" if self.score < 1 / _CLEARLY_WORSE else "about as well as"

    def _cautions(self) -> list[Caution]:
        best = max(self.coverage, self.with_immigrants.coverage if self.with_immigrants else 0)
        if 1 - best <= _MOST_OUTSIDE:
            return []
        words = (
            "In the hindcast, {missed} of the {later} later counts fell outside the 95% band. So "
            "the forecast may leave out something that matters, or conditions changed. {advice}"
        )
        advice = "Find out which before you rely on it."
        missed = self._later - self._held
        return [Caution("hindcast_missed", words, missed=missed, later=self._later, advice=advice)]


def last_year_known(counts: Counts, held_out: int, fewest: int) -> int:
    """The last year before those that are `held_out`, which must leave the `fewest` counts."""
    held_out = whole_number(held_out, "hindcast", 1, 1000)
    years = counts.years[np.isfinite(counts.totals)]
    last_year = int(years[-1]) - held_out
    if (left := int((years <= last_year).sum())) >= fewest:
        return last_year
    advice = f"The {len(years)} counts are too few for any hindcast."
    if len(years) > fewest:
        advice = f"Hold out {years[-1] - years[fewest - 1]} or fewer."
    raise InputError(
        f"{counts.source}: a hindcast of {counted(held_out, 'year')} leaves "
        f"{counted(left, 'count')}, and {fewest} are needed. {advice}"
    )


def random_walk(known: Counts, years: Ints) -> dict[str, Floats]:
    """The `bands` of later counts, if their log takes normal steps with a mean of 0. With a flat
    prior on the log of the steps' variance, it has a t distribution."""
    is_counted = np.isfinite(known.totals)
    logs = known.logs[is_counted]
    steps = np.diff(logs) / np.sqrt(np.diff(known.years[is_counted]))
    scale = np.sqrt((years - known.years[-1]) * np.mean(steps**2))
    return {
        name: np.exp(logs[-1] + scale * scipy.special.stdtrit(len(steps), level))
        for name, level in BAND_LEVELS.items()
    }


def interval_score(band: dict[str, Floats], truth: Floats) -> Floats:
    """The weighted interval score of each forecast, which is twice the mean pinball loss of its
    quantiles (Bracher et al. 2021). It is in the units of the `truth`, and lower is better."""
    losses = []
    for name, level in BAND_LEVELS.items():
        miss = truth - band[name]
        losses.append(np.maximum(level * miss, (level - 1) * miss))
    return 2 * np.mean(losses, axis=0)


def _animals(number: float) -> str:
    """Whole animals, or two figures of an index that is below 1."""
    return f"{number:.2g}" if 0.005 < number < 1 else f"{number:,.0f}"
