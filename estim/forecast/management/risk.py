"""The risk that a population of whole animals declines or all but dies out."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints
from estim.display import Plotted, Shown
from estim.forecast.environment.conditions import MeanConditions
from estim.forecast.management.futures import FutureSettings, futures
from estim.forecast.population import PopulationModel
from estim.forecast.simulator import Simulator
from estim.inference.estimates import Quantity, quantity, quantity_table, wide
from estim.matrix.animals import MOST_ANIMALS
from estim.matrix.growth import transient
from estim.messages import counted, in_prose, percentage
from estim.notes import Caution, Note

RISKS = ("decline", "quasi_extinction", "expected_minimum")


class Risk(Shown, Plotted):
    """The result of `risk`. `plot` shows the futures, and takes the `kind`s "extinction" and
    "transient".

    Attributes
    ----------
    decline, quasi_extinction, expected_minimum
        The chance of ending with fewer animals, the chance of ever falling below the threshold,
        and the mean of each run's smallest size. Their `se` is the error of the simulation alone.
    inertia
        The long-run size of this population over that of one that starts at the stable structure.
    """

    drawn_by = "forecast.risk"

    def __init__(self, simulator: Simulator, settings: FutureSettings, drawn: bool) -> None:
        population = simulator.population
        self.settings, self.time_unit = settings, population.time.unit
        self._sizes = sizes = futures(simulator, settings, drawn=drawn)[0]
        self._times = settings.calendar.times
        self._span = settings.span(population)
        self._per = population.time.calendar_unit
        self.decline, self.quasi_extinction, self.expected_minimum = risks(sizes, settings)
        self._steady, inertia = _transient(population, None, settings)
        self._steady_draws = inertias = None
        if drawn and population.draws:
            draws = np.arange(simulator.simulated_draws)
            self._steady_draws, inertias = _transient(population, draws, settings)
        undefined = "The long-run structure depends on the start." if np.isnan(inertia[0]) else None
        self.inertia = quantity(inertia[0], inertias, undefined)
        self.notes = (*settings.notes, *self._notes(population, drawn))

    @property
    def table(self) -> pd.DataFrame:
        """By year: the size over all futures, and the chances of decline and quasi-extinction."""
        return self._table.copy()

    @cached_property
    def _table(self) -> pd.DataFrame:
        sizes, threshold = self._sizes, self.settings.threshold
        low, lower, median, upper, high = np.quantile(
            sizes, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0
        )
        table = pd.DataFrame({"year": self._times, "median": median, "low": low, "high": high})
        table = table.assign(lower_quartile=lower, upper_quartile=upper, mean=sizes.mean(axis=0))
        table["decline"] = _are_fewer(sizes).mean(axis=0)
        table["quasi_extinction"] = (np.minimum.accumulate(sizes, axis=1) < threshold).mean(axis=0)
        return table

    @property
    def transient(self) -> pd.DataFrame:
        """Under constant mean rates: the `growth` from each year to the next, which settles to λ
        as the structure does, and the expected `size` at its start."""
        total = self.settings.initial.sum()
        with np.errstate(over="ignore", invalid="ignore"):
            sizes = total * np.cumprod([1, *self._steady[0, :-1]])
        growth = wide("growth", self._steady[0], self._steady_draws)
        return pd.DataFrame({"year": self._times[:-1], "size": sizes, **growth})

    @property
    def trajectories(self) -> pd.DataFrame:
        """The simulated number of animals, with a row for each year and a column for each run."""
        runs = pd.RangeIndex(1, len(self._sizes) + 1, name="simulated run")
        return pd.DataFrame(self._sizes.T, pd.Index(self._times, name="year"), runs, copy=True)

    def summary(self) -> pd.DataFrame:
        """The two chances, the expected minimum and the inertia."""
        return quantity_table({name: getattr(self, name) for name in (*RISKS, "inertia")})

    def headline(self) -> str:
        smaller = self.futures_that(self.decline.estimate)
        smaller += " end with fewer animals than at the start"
        return f"{self.setting()}: {smaller}, and {self.fate()}"

    def setting(self) -> str:
        """As in "Over 50 years, from 20 animals, with 12 more released"."""
        actions = [words for each in self.settings.actions if (words := each.described(self._per))]
        about = "" if self.settings.starts is None else "about "
        text = f"Over {self._span}, from {about}{self.settings.initial.sum():,.0f} animals"
        return f"{text}, with {in_prose(actions)}" if actions else text

    def fate(self) -> str:
        """As in "5% fall below 50"."""
        threshold, chance = self.settings.threshold, self.quasi_extinction.estimate
        fate = "die out" if threshold <= 1 else f"ever fall below {threshold:g}"
        part = {0.0: "none", 1.0: "all"}.get(chance) or percentage(chance)
        return f"{part} {fate}"

    def futures_that(self, chance: float) -> str:
        """As in "5% of 5,000 simulated futures". A simulation cannot show a risk of 0% or 100%."""
        part = {0.0: "none of", 1.0: "all"}.get(chance) or f"{percentage(chance)} of"
        return f"{part} {self.settings.runs:,} simulated futures"

    def _notes(self, population: PopulationModel, drawn: bool) -> Iterator[Note]:
        settings = self.settings
        sources = {
            "chance in each animal's life": settings.whole,
            "variation between years": population.varies,
            "the uncertainty of the rates": drawn and population.draws,
            "that of regulation and mating": drawn and population.effects.uncertain,
        }
        carried = "; ".join(name for name, present in sources.items() if present)
        yield Note(
            "futures_carry",
            "The {runs:,} futures carry: {sources}.",
            runs=settings.runs,
            sources=carried or "nothing, and are all alike",
        )
        yield Note("animals_counted", "They count the animals of the life cycle, usually females.")
        if settings.quota:
            yield Note(
                "count_lags_decline",
                "A count of animals can lag behind a decline, because many young can hide a lack "
                "of breeders. Judge a harvest by the risk of decline that its quota gives.",
            )
        if full := int((self._sizes.max(axis=1) >= MOST_ANIMALS).sum()):
            words = "In {runs} a stage was held at {most:.0e}."
            yield Caution("most_animals", words, runs=counted(full, "run"), most=MOST_ANIMALS)


def risks(sizes: Floats, settings: FutureSettings) -> list[Quantity]:
    """The figures of `RISKS`, as means over the runs of `sizes`, shaped (run, occasion)."""
    least = sizes.min(axis=1)
    outcomes = (_are_fewer(sizes[:, [0, -1]])[:, 1], least < settings.threshold, least)
    return [Quantity(float(x.mean()), float(x.std() / math.sqrt(len(x)))) for x in outcomes]


def _are_fewer(sizes: Floats) -> Bools:
    """Whether each size is below the first of its run, by more than rounding."""
    return sizes < sizes[:, :1] * (1 - 1e-12)


def _transient(
    population: PopulationModel, draws: Ints | None, settings: FutureSettings
) -> tuple[Floats, Floats]:
    """Under mean rates, by draw: the growth in each step, and the inertia."""
    parts = [
        transient(block.stack().projections(), settings.initial, settings.steps)
        for block in population.series(draws, MeanConditions()).blocks()
    ]
    growth, inertia = zip(*parts, strict=True)
    return np.concatenate(growth), np.concatenate(inertia)
