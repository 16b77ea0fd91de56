"""Series by year: rainfall, and other covariates such as temperature or an index of fruit."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from estim.arrays import Floats, Ints, frozen, look_up
from estim.data.counts import Counts
from estim.display import Plotted, Shown
from estim.messages import InputError, counted, listed
from estim.notes import Note

DENSITY = "density"


@dataclass(frozen=True, eq=False, repr=False)
class Rainfall(Shown, Plotted):
    """Annual rain in mm for distinct, rising years, as returned by `estim.read_rainfall`."""

    drawn_by = "series.rainfall_series"
    years: Ints
    mm: Floats
    source: str
    notes: tuple[str, ...] = ()
    seasons: Mapping[str, "Rainfall"] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "years", frozen(self.years, np.int64))
        object.__setattr__(self, "mm", frozen(self.mm, float))

    def at(self, years: ArrayLike) -> Floats:
        """The rain of some years; NaN for a year that the series lacks."""
        return look_up(self.years, self.mm, years)

    def summary(self) -> pd.DataFrame:
        """The usable years and their rain, with that of any seasons."""
        seasons = {name: season.at(self.years) for name, season in self.seasons.items()}
        return pd.DataFrame({"year": self.years, "mm": self.mm} | seasons)

    def headline(self) -> str:
        span = f"{counted(len(self.years), 'year')} ({self.years[0]} to {self.years[-1]})"
        return f"Rain for {span}, mean {self.mm.mean():,.0f} mm"


@dataclass(frozen=True, eq=False)
class Series:
    """One covariate, with NaN in the years that it lacks."""

    years: Ints
    values: Floats
    source: str

    def at(self, years: ArrayLike) -> Floats:
        return look_up(self.years, self.values, years)


@dataclass(frozen=True, eq=False, repr=False)
class Yearly(Shown, Plotted):
    """Yearly covariates, as returned by `estim.read_yearly`.

    A column that cannot serve as a covariate has an entry in `faults`, which is raised only if a
    model uses it. If it `has_counts`, they are its series "density", which a forecast feeds back.
    """

    drawn_by = "series.yearly"
    years: Ints
    series: Mapping[str, Series]
    faults: Mapping[str, str]
    source: str
    notes: tuple[str, ...] = ()
    has_counts: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        """The covariates, as they are written in formulas."""
        return tuple(self.series)

    def summary(self) -> pd.DataFrame:
        """Each covariate by year."""
        columns = {name: series.values for name, series in self.series.items()}
        return pd.DataFrame(columns, self.years).reset_index(names="year", allow_duplicates=True)

    def headline(self) -> str:
        span = f"{counted(len(self.years), 'year')} ({self.years[0]} to {self.years[-1]})"
        return f"{listed(self.names)} for {span}"


def with_density(
    yearly: Yearly | None,
    counts: Counts | None,
    formulas: Iterable[object],
    traits: Collection[str],
) -> Yearly | None:
    """The covariates, with the counts as "density" if one of the formulas names it. A covariate or
    one of the `traits` that the user has called so comes first."""
    is_named = any(re.search(rf"\b{DENSITY}\b", str(formula)) for formula in formulas)
    if not is_named or DENSITY in traits or (yearly and yearly.has_counts):
        return yearly
    if yearly and DENSITY in (*yearly.series, *yearly.faults):
        words = '"density" is the column of {file}. It is not the counts, and is not fed back.'
        note = Note("density_is_a_column", words, file=yearly.source)
        return replace(yearly, notes=(*yearly.notes, note)) if counts else yearly
    if counts is None:
        raise InputError(
            'A formula has "density", which is the yearly count. Add [counts], or give counts.'
        )
    series = {
        **(yearly.series if yearly else {}),
        DENSITY: Series(counts.years, counts.totals, counts.source),
    }
    years = np.unique(np.concatenate([each.years for each in series.values()]))
    series = {name: Series(years, each.at(years), each.source) for name, each in series.items()}
    others = yearly or Yearly(years, {}, {}, counts.source)
    return replace(others, years=years, series=series, has_counts=True)


def joined_covariates(one: Yearly | None, other: Yearly | None) -> Yearly | None:
    """The covariates of both tables. Of two with one name, that of the first is kept."""
    if not (one and other) or other.series.keys() <= one.series.keys():
        return one or other
    series = {**other.series, **one.series}
    years = np.union1d(one.years, other.years)
    series = {name: Series(years, each.at(years), each.source) for name, each in series.items()}
    has_counts = (one if DENSITY in one.series else other).has_counts
    faults = {name: why for name, why in one.faults.items() if name not in series}
    return replace(one, years=years, series=series, faults=faults, has_counts=has_counts)


def is_count(name: str, yearly: Yearly | None) -> bool:
    """Whether the yearly covariate of this name is the population's own number."""
    return name == DENSITY and yearly is not None and yearly.has_counts
