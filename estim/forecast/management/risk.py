"""The risk that a population of whole animals declines or all but dies out."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints
from estim.display import Plotted, Shown, stacked
from estim.forecast.effects.changes import Changes
from estim.forecast.effects.effect import Limit
from estim.forecast.effects.fitted_density import FittedDensity
from estim.forecast.effects.males import Males
from estim.forecast.environment.conditions import MeanConditions, Weather
from estim.forecast.growth.stochastic import OFTEN_OUTSIDE
from estim.forecast.management.futures import FutureSettings, futures
from estim.forecast.population import MATURE, PopulationModel
from estim.forecast.simulator import Simulator
from estim.forecast.sites import NO_SITES
from estim.inference.estimates import Quantity, bands, quantity, quantity_table, wide
from estim.inference.parallel import local
from estim.lifecycle import masked_stages, stage_mask
from estim.matrix.animals import MOST_ANIMALS
from estim.matrix.growth import transient
from estim.messages import InputError, counted, in_prose, percentage
from estim.notes import Caution, Note, Stages

if TYPE_CHECKING:
    import xarray

RISKS = ("decline", "quasi_extinction", "expected_minimum")
# How often the rain is extrapolated, or a change is held, is counted in this many futures.
_SAMPLE = 500
# The numbers by stage that are held at once, and those that a result keeps. With more stages the
# futures are simulated again.
_MOST_NUMBERS, _MOST_KEPT = 30_000_000, 3_000_000


class Risk(Shown, Plotted):
    """The result of `risk`. `plot` shows the futures, and takes the `kind`s "extinction",
    "stages", "totals" and "transient".

    Attributes
    ----------
    decline, quasi_extinction, expected_minimum
        The chance of ending with fewer animals, the chance of ever falling below the threshold,
        and the mean of each run's smallest size. Their `se` is the error of the simulation alone.
    """

    drawn_by = "forecast.risk"

    def __init__(
        self, simulator: Simulator, settings: FutureSettings, sizes: Floats | None = None
    ) -> None:
        """`sizes` are by run and occasion, if they have been simulated along with others."""
        population = simulator.population
        self.settings, self.time_unit = settings, population.time.unit
        # Some numbers by stage are simulated on demand, when a cluster may have gone.
        options = simulator.options._replace(workers=local(simulator.options.workers))
        self._simulator = Simulator(replace(population, effects=settings.effects), options)
        self._sizes, self._parts = self._simulate(simulator) if sizes is None else (sizes, [])
        self._times = settings.calendar.times
        self._span = settings.span(population)
        self._per = population.time.calendar_unit
        self.decline, self.quasi_extinction, self.expected_minimum = map(
            simulated_mean, outcomes(self._sizes, settings.threshold)
        )
        self.notes = (*settings.notes, *self._notes(), *notes_on_effects(simulator, settings))

    @property
    def population(self) -> PopulationModel:
        return self._simulator.population

    @property
    def table(self) -> pd.DataFrame:
        """By year: the size over all futures, and the chances of decline and quasi-extinction."""
        return self._table.copy()

    @property
    def totals(self) -> pd.DataFrame:
        """The rows of `table` for each named `total`, with its `threshold`. "mature" is one."""
        return self._by_part[0].copy()

    @property
    def stages(self) -> pd.DataFrame:
        """By `stage` and year: the number of animals over all futures."""
        return self._by_part[1].copy()

    @property
    def occupancy(self) -> pd.DataFrame:
        """By number of `sites` and year: the chance that at least so many are `occupied` then, and
        that so many have been `always_occupied`, in each year up to then. A site is occupied while
        it is not below its threshold."""
        if not (sites := self._simulator.population.sites):
            raise InputError(NO_SITES)
        occupied, tables = self._by_part[2], {}
        fewest = np.minimum.accumulate(occupied, axis=1)
        for least in range(1, len(sites) + 1):
            chances = {"occupied": occupied >= least, "always_occupied": fewest >= least}
            columns = {name: by_run.mean(axis=0) for name, by_run in chances.items()}
            tables[least] = pd.DataFrame({"year": self._times, **columns})
        return stacked("sites", tables)

    def numbers(self, masks: Floats) -> Floats:
        """The animals in each row of a mask of the substages, shaped (row, run, occasion)."""
        return futures(self._simulator, self.settings, masks=masks)[0]

    def to_xarray(self) -> "xarray.Dataset":
        """Every future: its `animals` by `draw`, `year` and `stage`, and its named `totals`.

        Each future has the rates of the forecast's draw with the same number.

        Examples
        --------
        >>> import estim
        >>> forecast = estim.project(estim.datasets.load("tinjil").rates, draws=100)
        >>> forecast.risk(20, years=10, runs=200).to_xarray()["animals"].dims
        ('draw', 'year', 'stage')
        """
        import xarray

        stages, totals = self._stage_masks, self._simulator.population.totals_of_both_sexes
        numbers = self.numbers(np.array([*stages.values(), *totals.values()])).transpose(1, 2, 0)
        variables = {
            "animals": (("draw", "year", "stage"), numbers[..., : len(stages)]),
            "totals": (("draw", "year", "total"), numbers[..., len(stages) :]),
        }
        labels = {"draw": np.arange(len(numbers)), "year": self._times}
        return xarray.Dataset(variables, labels | {"stage": list(stages), "total": list(totals)})

    def _simulate(self, simulator: Simulator) -> tuple[Floats, list[Floats]]:
        """The number of females by run and occasion; and that in each of the `_part_masks`, if
        those take little memory, which saves simulating the futures twice."""
        settings, masks = self.settings, self._part_masks
        if len(masks) * settings.runs * settings.steps > _MOST_KEPT:
            masks = masks[:0]
        females = np.arange(masks.shape[1]) < len(settings.initial)
        sizes, *parts = futures(simulator, settings, masks=np.vstack([females, masks]))[0]
        return sizes, parts

    @property
    def _part_masks(self) -> Floats:
        """A row for each total, and then for each stage."""
        totals = self._simulator.population.totals_of_both_sexes
        return np.array([*totals.values(), *self._stage_masks.values()])

    @cached_property
    def _table(self) -> pd.DataFrame:
        return by_year(self._sizes, self._times, self.settings.threshold)

    @property
    def _stage_masks(self) -> dict[str, Floats]:
        cycle, masks = self._simulator.population.cycle, {}
        for stage in cycle.declared.stages:
            masks[stage] = mask = stage_mask(cycle, [stage], "")
            if self.settings.effects.find(Males):
                masks[stage] = np.append(mask, 0 * mask)
        return masks

    @cached_property
    def _by_part(self) -> tuple[pd.DataFrame, pd.DataFrame, Ints]:
        """The tables of totals and of stages, and the occupied sites by run and occasion."""
        totals, stages = self._simulator.population.totals_of_both_sexes, self._stage_masks
        masks, at_once = self._part_masks, max(_MOST_NUMBERS // self._sizes.size, 1)
        starts = range(len(self._parts), len(masks), at_once)
        simulated = (self.numbers(masks[n : n + at_once]) for n in starts)
        numbers = chain(self._parts, chain.from_iterable(simulated))
        of_totals, of_stages, occupied = {}, {}, np.zeros(self._sizes.shape, dtype=np.int64)
        for name in totals:
            threshold = self.settings.thresholds[name]
            sizes = next(numbers)
            of_totals[name] = by_year(sizes, self._times, threshold).assign(threshold=threshold)
            if name in self._simulator.population.sites:
                occupied += sizes >= threshold
        for name in stages:
            of_stages[name] = by_year(next(numbers), self._times)
        return stacked("total", of_totals), stacked("stage", of_stages), occupied

    @cached_property
    def _at_mean_rates(self) -> tuple[Floats, Floats | None, Quantity]:
        """The growth in each step, at the estimates and by draw; and the inertia."""
        population, settings = self._simulator.population, self.settings
        steady, inertia = _transient(population, None, settings)
        steady_draws = inertias = None
        if settings.per_draw and population.draws:
            draws = np.arange(self._simulator.simulated_draws)
            steady_draws, inertias = _transient(population, draws, settings)
        undefined = "The long-run structure depends on the start." if np.isnan(inertia[0]) else None
        return steady[0], steady_draws, quantity(inertia[0], inertias, undefined)

    @property
    def inertia(self) -> Quantity:
        """The long-run size of this population over that of one that starts at the stable
        structure."""
        return self._at_mean_rates[2]

    @property
    def transient(self) -> pd.DataFrame:
        """Under constant mean rates: the `growth` from each year to the next, which settles to λ
        as the structure does, and the expected `size` at its start."""
        total, (steady, draws, _) = self.settings.initial.sum(), self._at_mean_rates
        with np.errstate(over="ignore", invalid="ignore"):
            sizes = total * np.cumprod([1, *steady[:-1]])
        growth = wide("growth", steady, draws)
        return pd.DataFrame({"year": self._times[:-1], "size": sizes, **growth})

    @property
    def trajectories(self) -> pd.DataFrame:
        """The simulated number of animals, with a row for each year and a column for each run."""
        runs = pd.RangeIndex(1, len(self._sizes) + 1, name="simulated run")
        return pd.DataFrame(self._sizes.T, pd.Index(self._times, name="year"), runs, copy=True)

    def summary(self) -> pd.DataFrame:
        """The two chances, the expected minimum and the inertia."""
        names = (*RISKS, "inertia") if self.population.cycle.births else RISKS
        return quantity_table({name: getattr(self, name) for name in names})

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

    def _notes(self) -> Iterator[Note]:
        settings, population, drawn = self.settings, self.population, self.settings.per_draw
        uncertain = [effect for effect in settings.effects if drawn and effect.is_uncertain]
        sources = {
            "chance in each animal's life": settings.whole,
            "variation between years": population.varies,
            "the uncertainty of the rates": drawn and population.draws,
            "that of the initial number": drawn and settings.starts is not None,
            "that of the limits on numbers": any(isinstance(each, Limit) for each in uncertain),
            "that of the changes": any(not isinstance(each, Limit) for each in uncertain),
        }
        carried = "; ".join(name for name, present in sources.items() if present)
        words = "The {runs:,} futures allow for: {sources}."
        if not carried:
            words = "The {runs:,} futures are all alike, since nothing is uncertain or varies."
        yield Note("futures_carry", words, runs=settings.runs, sources=carried)
        if population.females_only:
            words = "They count the animals of the life cycle, usually females."
            if settings.effects.find(Males):
                words = "They count the females. A future that loses either sex is extinct."
            yield Note("animals_counted", words)
        if not (mature := population.totals[MATURE]).all():
            names = masked_stages(population.cycle, mature)
            stages = Stages(names, "stages" if names[1:] else "stage")
            yield Note("mature_stages", "The mature animals are those in {stages}.", stages=stages)
        if settings.effects:
            yield from population.provenance.action_notes
        if settings.quota and population.cycle.births:
            yield Note(
                "count_lags_decline",
                "A count of animals can lag behind a decline, because many young can hide a lack "
                "of breeders. Judge a harvest by the risk of decline that its quota gives.",
            )
        if density := settings.effects.find(FittedDensity):
            yield from self._beyond_counts(density)
        full = int((self._sizes.max(axis=1) >= MOST_ANIMALS).sum())
        # Growth that wanders has long tails, which matter only if they reach into the band.
        if full > (0.025 * settings.runs if population.environment.wanders else 0):
            words = "In {runs} a stage was held at {most:.0e}."
            yield Caution("most_animals", words, runs=counted(full, "run"), most=MOST_ANIMALS)

    def _beyond_counts(self, density: FittedDensity) -> Iterator[Note]:
        least, most = density.fitted
        counted = self.numbers(density.counted[None])[0]
        if share := float(((counted < least) | (counted > most)).mean()):
            kind = Caution if share > OFTEN_OUTSIDE else Note
            yield kind(
                "beyond_counts",
                "In {share} of the simulated years, the counted stages lie outside the "
                "{least:,.0f} to {most:,.0f} that were fitted. The effect of density is "
                "extrapolated there.",
                share=percentage(share),
                least=least,
                most=most,
            )


def outcomes(sizes: Floats, threshold: float) -> tuple[Floats, ...]:
    """By run, the figures whose means are the `RISKS`. `sizes` are shaped (run, occasion)."""
    least = sizes.min(axis=1)
    return _are_fewer(sizes[:, [0, -1]])[:, 1].astype(float), (least < threshold) * 1.0, least


def simulated_mean(by_run: Floats) -> Quantity:
    """The mean, with the standard error of the simulation."""
    return Quantity(float(by_run.mean()), float(by_run.std() / math.sqrt(len(by_run))))


def by_year(sizes: Floats, times: np.ndarray, threshold: float | None = None) -> pd.DataFrame:
    """The spread of the sizes over the runs, and with a `threshold` the two chances."""
    table = pd.DataFrame({"year": times, **bands(sizes), "mean": sizes.mean(axis=0)})
    if threshold is not None:
        table["decline"] = _are_fewer(sizes).mean(axis=0)
        table["quasi_extinction"] = (np.minimum.accumulate(sizes, axis=1) < threshold).mean(axis=0)
    return table


def sample_of_weather(
    simulator: Simulator, settings: FutureSettings
) -> tuple[Ints | None, Weather]:
    """The draws and the weather of a few futures."""
    runs = settings.runs_of(simulator, np.arange(_SAMPLE), simulator.options.rng("sample"))
    return runs.draws, simulator.weather(runs, settings.effects, settings.calendar)


def notes_on_effects(simulator: Simulator, settings: FutureSettings) -> list[str]:
    notes = [remark for effect in settings.effects for remark in effect.remarks]
    if settings.effects.find(Changes):
        draws, weather = sample_of_weather(simulator, settings)
        notes += simulator.population.notes_on_changes(draws, weather, settings.effects)
    return notes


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
