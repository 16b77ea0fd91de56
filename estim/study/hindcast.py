"""The hindcast of a study: the same study on its earlier data, set beside the later counts."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from estim.api.forecast import project
from estim.arrays import Bools, Floats
from estim.counts.hindcast import Hindcast, last_year_known
from estim.counts.trend import FEWEST_TO_FORECAST
from estim.data.biographies import TOUCHING, Biographies
from estim.data.counts import Counts
from estim.data.earlier import until
from estim.data.encounters import SHORT_UNITS
from estim.data.histories import Histories
from estim.data.traits import group_label
from estim.forecast.forecast import Forecast
from estim.forecast.management.futures import DEFAULT_RUNS
from estim.forecast.management.initial import ESTIMATED
from estim.lifecycle import stage_mask
from estim.messages import InputError, counted, listed
from estim.notes import Caution, Note, Phrase, words_of
from estim.readers.counts import FEWEST_COUNTS
from estim.recapture.model.rates import RATES
from estim.report.results import Results
from estim.report.section import Group
from estim.study.file import Study
from estim.study.forecasts import Forecaster
from estim.study.inputs import Inputs, years_of_matrices
from estim.study.population import COUNTING_MALES, CountsPopulation
from estim.study.sections import FixedRow

# Biographies have a caution if the animals that came or left are this share of those at the start.
_MANY_MOVED = 0.1
# If this share of a year's animals were last watched in that year, the study ended within it.
_STUDY_ENDED = 0.25
_AS_TYPED = Note(
    "hindcast_as_typed",
    "Whatever the study types, such as formulas and rates, was used as it stands, but its plans "
    "for the future were left out.",
)
_NOT_REFITTED = Caution(
    "hindcast_of_given_rates",
    "The hindcast could not refit the rates, since they were given without years. If they were "
    "estimated from the later years too, it flatters the forecast.",
)


class Hindcaster:
    """A study's hindcast, which is checked before anything is fitted.

    Attributes
    ----------
    last_year
        That of the last count which the forecast may know. Biographies are counted on 1 January,
        so their last records are those of the year before.
    study, inputs
        The study as it would have been run then.
    """

    def __init__(self, study: Study, path: Path, inputs: Inputs) -> None:
        assert study.population and study.population.hindcast is not None
        self._counts, held_out = inputs.counts, study.population.hindcast
        self._lives = inputs.histories.biographies if inputs.histories else None
        self._is_of_counts = isinstance(study.population, CountsPopulation)
        if self._counts:
            fewest = FEWEST_TO_FORECAST if self._is_of_counts else FEWEST_COUNTS
            self.last_year = last_records = last_year_known(self._counts, held_out, fewest)
        elif self._lives and self._lives.born is not None:
            self.last_year = last_year_known(implied_counts(self._lives), held_out, FEWEST_COUNTS)
            last_records = self.last_year - 1
        else:
            raise InputError("hindcast needs [counts], or biographies with dates. Add them.")
        with self.naming_its_errors():
            histories = inputs.histories and until(inputs.histories, last_records)
            self.study = _earlier_study(study, histories)
            self.inputs = Inputs(self.study, path, last_records)

    @contextmanager
    def naming_its_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            words = "hindcast, with the data up to {year}: {error} Or hold out fewer years."
            raise InputError(Phrase(words, year=self.last_year, error=words_of(error))) from error

    def of_groups(
        self, groups: list[Group], forecaster: Forecaster, earlier: Results
    ) -> dict[Group, Hindcast]:
        """`forecaster` and `earlier` are those of `study`, once it has been fitted."""
        if self._counts is None:
            return {
                group: self._of_biographies(forecast, group, _notes_on_rates(forecaster))
                for group, forecast in forecaster.of_groups(groups).items()
            }
        assert earlier.numbers and earlier.numbers.trend
        if self._is_of_counts:
            return {None: earlier.numbers.trend.against(self._counts, self.last_year)}
        if len(groups) > 1:
            raise InputError(
                f"The groups {listed(groups)} have a forecast each, and there is one series of "
                "counts. Name the one that was counted with group."
            )
        with_immigrants = None
        if (posterior := earlier.numbers.integrated) and posterior.immigration:
            other = project(posterior, immigrants=True, **forecaster.options_of_integrated_model)
            with_immigrants = self._of_counts(other, earlier, [])
        (forecast,), notes = forecaster.of_groups(groups).values(), _notes_on_rates(forecaster)
        if posterior and posterior.alarm:
            notes.append(Caution("hindcast_not_converged", "Hindcast: {why}", why=posterior.alarm))
        return {groups[0]: self._of_counts(forecast, earlier, notes, with_immigrants)}

    def _of_counts(
        self,
        forecast: Forecast,
        earlier: Results,
        notes: list[Note],
        with_immigrants: Hindcast | None = None,
    ) -> Hindcast:
        """The start and the counting error are those of an integrated model, if it is the one
        that is projected, and otherwise those of the trend of the earlier counts."""
        assert self._counts and self.study.counts and earlier.numbers and earlier.numbers.trend
        population, trend = forecast.population, earlier.numbers.trend
        stages = self.study.counts.stages or population.cycle.declared.stages
        counted_stages = stage_mask(population.cycle, stages, "counts.stages")
        rng = forecast.simulator.options.rng("hindcast")
        initial: Any = ESTIMATED
        if earlier.numbers.integrated and population.provenance.uncertainty == "posterior":
            start = population.starting_numbers.year
            cvs = rng.choice(earlier.numbers.integrated.flat("counting_cv"), DEFAULT_RUNS)
            counting_sd = np.sqrt(np.log1p(cvs**2))
        else:
            start, draws = int(trend.counts.years[-1]), trend.draws(DEFAULT_RUNS, rng)
            stable = population.stage_vectors.structure
            initial = np.exp(draws.log_size) * stable.sum() / (stable @ counted_stages)
            counting_sd = draws.parameters.counting_sd
        assert start is not None
        sizes = self._sizes(forecast, initial, start, self._counts, counted_stages)
        simulated = sizes * np.exp(counting_sd[:, None] * rng.standard_normal(sizes.shape))
        parts = self._counts, trend.counts, self.last_year, simulated
        return Hindcast(*parts, notes, with_immigrants)

    def _of_biographies(self, forecast: Forecast, group: Group, notes: list[Note]) -> Hindcast:
        """The futures start from the females that were watched, in the stages known by then."""
        assert self._lives and self.inputs.histories and self.inputs.histories.biographies
        classes = self.inputs.histories.biographies.age_classes
        lives, year = replace(self._lives, age_classes=classes), self.last_year
        counts, names = implied_counts(lives, group), lives.stages[0]
        stage = lives.watched_at(year, lives.females(year) & _in_group(lives, group))[1]
        initial = {names[each]: int((stage == each).sum()) for each in np.unique(stage)}
        everyone = np.ones(len(forecast.population.cycle.stages))
        sizes = self._sizes(forecast, initial, year, counts, everyone)
        notes = [*_notes_on_movers(lives, group, year, counts), *notes]
        return Hindcast(counts, until(counts, year), year, sizes, notes)

    def _sizes(
        self, forecast: Forecast, initial: Any, start: int, counts: Counts, stages: Floats
    ) -> Floats:
        """The animals in some `stages`, by run and by year up to the last of the `counts`."""
        assert self.study.population is not None
        time = forecast.population.time
        if time.unit in SHORT_UNITS and time.step_years is None:
            raise InputError(f"The counts are yearly, but a step is a {time.unit}. Add step_years.")
        years = np.arange(start + 1, counts.years[-1] + 1)
        offspring = self.study.population.offspring or "poisson"
        risk = forecast.risk(initial, years=len(years), start=start, offspring=offspring)
        by_step = risk.numbers(stages[None])[0]
        times = risk.settings.calendar.times
        return scipy.interpolate.make_interp_spline(times, by_step, k=1, axis=1)(years)


def implied_counts(lives: Biographies, group: Group = None) -> Counts:
    """The females that were alive and watched on each 1 January."""
    assert lives.born is not None
    entries, exits = lives.born + lives.entry_age, lives.born + lives.exit_age
    years = np.arange(np.ceil(entries.min() - TOUCHING), exits.max() + TOUCHING).astype(np.int64)
    in_group = _in_group(lives, group)
    totals = np.zeros(len(years))
    for number, year in enumerate(years.tolist()):
        totals[number] = len(lives.watched_at(year, lives.females(year) & in_group)[0])
    if not totals.any():
        raise InputError(f"{lives.source}: no female was watched on any 1 January.")
    kept = np.maximum.accumulate(totals > 0)
    if len(years) > 1:
        # The last checks of a study are spread over months, which can straddle a New Year.
        lost = _left_alive(lives, years[-2], years[-1])
        everyone = lives.watched_at(years[-2], np.ones(len(lost), dtype=bool))[0]
        kept[-1] &= lost.sum() <= _STUDY_ENDED * len(everyone)
    return Counts(years[kept], totals[kept], lives.source)


def _in_group(lives: Biographies, group: Group) -> Bools:
    """The spells with the levels that a group's label names, as in "female, site=2"."""
    spells, levels = np.ones(len(lives.animal), dtype=bool), (group or "").split(", ")
    for trait in lives.traits:
        labels = [group_label({trait.name: value}) for value in trait.values.tolist()]
        if (has_level := np.isin(labels, levels)).any():
            spells &= has_level
    return spells


def _left_alive(lives: Biographies, first: float, last: float) -> Bools:
    """The last spells of the animals that were lost to the study between two times."""
    assert lives.born is not None
    exits, is_last = lives.born + lives.exit_age, np.diff(lives.animal, append=-1) != 0
    return is_last & ~lives.died & (first <= exits) & (exits < last - TOUCHING)


def _notes_on_movers(
    lives: Biographies, group: Group, start: int, counts: Counts
) -> Iterator[Note]:
    assert lives.born is not None
    end, entries = int(counts.years[-1]), lives.born + lives.entry_age
    is_immigrant = (np.diff(lives.animal, prepend=-1) != 0) & (lives.entry_age > TOUCHING)
    females = lives.females(end) & _in_group(lives, group)
    came = int((females & is_immigrant & (start < entries) & (entries <= end)).sum())
    left = int((females & _left_alive(lives, start, end)).sum())
    yield Note("implied_counts", "The counts are the females that were watched on each 1 January.")
    if came or left:
        are_many = came + left > _MANY_MOVED * counts.in_years(np.array([start]))[0]
        yield (Caution if are_many else Note)(
            "hindcast_movers",
            "In the years of the hindcast, {came} joined the study other than by birth, and {left} "
            "left it alive. The counts include those changes, and the forecast does not.",
            came=counted(came, "female"),
            left=left,
        )


def _notes_on_rates(forecaster: Forecaster) -> list[Note]:
    rates = forecaster.rates
    if rates and years_of_matrices(rates) is None and not forecaster.section.uses_fitted_survival:
        return [_NOT_REFITTED, _AS_TYPED]
    return [_AS_TYPED]


def _earlier_study(study: Study, histories: Histories | None) -> Study:
    """The study without what it says of the later years, or what a hindcast has no use for.
    `histories` are the earlier ones."""
    assert study.population is not None
    counts, models = study.counts, study.models
    starts_from_integrated = study.population.initial == ESTIMATED and not study.abundance
    if counts and not (starts_from_integrated or counts.immigration or counts.unknown):
        counts = counts.model_copy(update={"integrated": False})
    if models and histories:
        fixed = _fixed_within(models.fixed or [], histories.times)
        models = models.model_copy(update={"fixed": fixed or None, "predict": None})
    initial = ESTIMATED if starts_from_integrated else None
    males = study.population.males
    if males:
        males = {key: males[key] for key in males if key not in (*COUNTING_MALES, "changes")}
    kept = {"initial": initial, "changes": None, "males": males}
    population = study.population.model_copy(update=kept)
    sections = {"population": population, "models": models, "counts": counts}
    return study.model_copy(update={**sections, "abundance": None, "report": None})


def _fixed_within(rows: list[FixedRow], times: Floats) -> list[FixedRow]:
    """Without the values that are fixed at times after these occasions."""
    kept = []
    for row in rows:
        if row.time is None or row.rate not in RATES:
            kept.append(row)
            continue
        last = times[-1] if RATES[row.rate].timing == "sighting" else times[-2]
        if within := [time for time in row.time if time <= last]:
            kept.append(row.model_copy(update={"time": within}))
    return kept
