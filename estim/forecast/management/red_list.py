"""Evidence for a Red List assessment: criteria A3, C1, D and E of IUCN (2012), version 3.1."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats
from estim.display import Shown
from estim.forecast.effects.density import MateShortage
from estim.forecast.effects.males import Males
from estim.forecast.environment.conditions import MeanConditions
from estim.forecast.management.futures import FutureSettings, futures
from estim.forecast.population import MATURE, MATURE_MALES, PopulationModel
from estim.forecast.simulator import Simulator
from estim.inference.estimates import Quantity, quantity
from estim.inference.inputs import Input, as_input
from estim.lifecycle import masked_stages
from estim.matrix.lifetime import cohort_generation_length
from estim.messages import InputError, in_prose, percentage, rounded_number
from estim.notes import Note, Stages

LONGEST_HORIZON = 100
FIGURES = ("generation_length", "reduction", "mature_animals")
CATEGORIES = {"CR": "Critically Endangered", "EN": "Endangered", "VU": "Vulnerable"}
_FUTURES_OF_A_DRAW = 100


class _Limit(NamedTuple):
    """One category of a criterion: a `share`, which is a fall or a chance, within so many `years`
    or `generations`, whichever is longer; and `fewer_than` so many mature animals."""

    share: float = -math.inf
    years: float = 0
    generations: float = 0
    fewer_than: float = math.inf

    def horizon(self, generation_length: Any) -> Floats:
        return np.clip(self.generations * generation_length, self.years, LONGEST_HORIZON)


# In the order of CATEGORIES.
_LIMITS = {
    "A3": (_Limit(0.8, 10, 3), _Limit(0.5, 10, 3), _Limit(0.3, 10, 3)),
    "C1": (_Limit(0.25, 3, 1, 250), _Limit(0.2, 5, 2, 2500), _Limit(0.1, 10, 3, 10_000)),
    "D": (_Limit(fewer_than=50), _Limit(fewer_than=250), _Limit(fewer_than=1000)),
    "E": (_Limit(0.5, 10, 3), _Limit(0.2, 20, 5), _Limit(0.1, 100)),
}


class RedList(Shown):
    """The result of `red_list`. `table` has a row for each `criterion`, with its `category` and the
    chance of each. The category is the highest that is met in half of the futures or more, and for
    E the one that the chance of extinction over all the futures meets.

    Attributes
    ----------
    generation_length
        In years.
    reduction
        The fall in mature animals over the horizon of A3, as a share. A rise is negative.
    mature_animals
        Those of both sexes, at the start.
    """

    def __init__(self, simulator: Simulator, settings: FutureSettings, generation_length: Any):
        population = simulator.population
        self._simulator, self._settings = simulator, settings
        self._times = settings.calendar.times - (settings.start or 0)
        self.generation_length, self._lengths = _generations(simulator, settings, generation_length)
        totals = population.totals_of_both_sexes
        of_mature = totals[MATURE] + totals.get(MATURE_MALES, 0)
        everyone, mature = futures(
            simulator, settings, masks=np.array([of_mature >= 0, of_mature])
        )[0]
        self._males = _males_per_female(population)
        self._mature = mature * (1 + self._males)
        self.mature_animals = _over_futures(self._mature[:, 0])
        self.reduction = _over_futures(self._fall(_LIMITS["A3"][0]))
        self._horizon = float(_LIMITS["A3"][0].horizon(self.generation_length.estimate))
        rows = [self._of_numbers(criterion) for criterion in ("A3", "C1", "D")]
        self._table = pd.DataFrame([*rows, self._of_extinction(everyone)])
        self.notes = tuple(self._notes(generation_length is None))

    @property
    def table(self) -> pd.DataFrame:
        return self._table.copy()

    def summary(self) -> pd.DataFrame:
        """`table`."""
        return self.table

    @property
    def category(self) -> str | None:
        """The highest that any of the criteria gives."""
        return next((code for code in CATEGORIES if code in set(self._table["category"])), None)

    def headline(self) -> str:
        text = "None of the criteria A3, C1, D and E is met"
        if self.category:
            criteria = list(self._table["criterion"][self._table["category"] == self.category])
            noun = "criterion" if len(criteria) == 1 else "criteria"
            text = f"The forecast meets {CATEGORIES[self.category]} by {noun} {in_prose(criteria)}"
        return (
            f"{text}. From {rounded_number(self.mature_animals.estimate)} mature animals, "
            f"{_fall_in_words(self.reduction.estimate)} is typical over {self._horizon:.0f} years"
        )

    def _fall(self, limit: _Limit) -> Floats:
        """By future, the share of the mature animals that is lost within its own horizon."""
        place = limit.horizon(self._lengths) / self._settings.calendar.step
        before = np.minimum(place.astype(int), self._settings.steps - 1)
        runs, first = np.arange(len(place)), self._mature[:, 0]
        earlier, later = self._mature[runs, before], self._mature[runs, before + 1]
        then = earlier + (place - before) * (later - earlier)
        return 1 - np.divide(then, first, out=np.ones(len(first)), where=first > 0)

    def _of_numbers(self, criterion: str) -> dict[str, Any]:
        met = np.array(
            [
                (self._fall(limit) >= limit.share) & (self._mature[:, 0] < limit.fewer_than)
                for limit in _LIMITS[criterion]
            ]
        )
        at_least = np.logical_or.accumulate(met).mean(axis=1)
        evidence = f"{rounded_number(self.mature_animals.estimate)} mature animals"
        falls = []
        for limit in dict.fromkeys(
            each._replace(share=0, fewer_than=0) for each in _LIMITS[criterion]
        ):
            if limit.years:
                years = limit.horizon(self.generation_length.estimate)
                falls.append(f"{_fall_in_words(np.median(self._fall(limit)))} in {years:.0f} years")
        parts = falls if criterion == "A3" else [evidence, *falls]
        return _row(criterion, at_least >= 0.5, met, "; ".join(parts))

    def _of_extinction(self, sizes: Floats) -> dict[str, Any]:
        """The chances of the categories need the risk of each draw, and so further futures."""
        simulator, settings, limits = self._simulator, self._settings, _LIMITS["E"]
        shares = np.array([limit.share for limit in limits])[:, None]
        chances = self._dies_out(sizes, self._lengths).mean(axis=1, keepdims=True)
        met = chances >= shares
        by_draw = met
        if chances.any() and settings.are_uncertain(simulator.population):
            nested = settings.nested(_FUTURES_OF_A_DRAW)
            lengths = np.resize(self._lengths, nested.runs // nested.per_draw)
            gone = self._dies_out(futures(simulator, nested)[0, 0], lengths.repeat(nested.per_draw))
            by_draw = gone.reshape(len(limits), len(lengths), -1).mean(axis=2) >= shares
        parts = []
        for limit, chance in zip(limits, chances[:, 0], strict=True):
            years = limit.horizon(self.generation_length.estimate)
            parts.append(f"{percentage(chance)} in {years:.0f} years")
        return _row("E", met[:, 0], by_draw, "a chance of extinction of " + "; ".join(parts))

    def _dies_out(self, sizes: Floats, lengths: Floats) -> Bools:
        """By category of E and future, whether no animal is left within that category's horizon."""
        is_gone = sizes < 1
        when = np.where(is_gone.any(axis=1), self._times[is_gone.argmax(axis=1)], np.inf)
        return np.array([when <= limit.horizon(lengths) + 1e-9 for limit in _LIMITS["E"]])

    def _notes(self, length_is_computed: bool) -> Iterator[Note]:
        population = self._simulator.population
        yield Note(
            "evidence_for_assessment",
            "This is evidence for an assessment, and not an assessment. That also weighs the "
            "range, the threats and past declines, and is of a whole taxon or region.",
        )
        stages = Stages(masked_stages(population.cycle, population.totals[MATURE]), "stage")
        words = "Mature animals are those in {stages}, of both sexes."
        if len(population.cycle.declared.stages) == 1:
            words = "All the animals are taken to be mature, and to be of both sexes."
        if self._males:
            males = "one male" if self._males == 1 else "{males:g} males"
            words = (
                "Mature animals are the females in {stages}, and " + males + " for each. Males are "
                "taken to fare as the females do, and never to be too few."
            )
        yield Note("mature_of_both_sexes", words, stages=stages, males=self._males)
        if self._settings.from_estimates:
            yield from population.provenance.red_list_notes
        words = "The generation length is {length} years, as given."
        if length_is_computed:
            words = (
                "The generation length is {length} years: the mean age of the mothers in a cohort, "
                "before any hunting or changes."
            )
        yield Note("generation_length", words, length=self.generation_length.text(1))
        yield Note(
            "extinction_is_none_left",
            "Extinction is the loss of the last animal, whatever the threshold. The forecast knows "
            "no inbreeding, and no threat that was not given, so that chance may be too low.",
        )


def _row(criterion: str, is_met: Bools, by_draw: Bools, evidence: str) -> dict[str, Any]:
    """`is_met` is by category, and `by_draw` by category and draw. A draw has its highest."""
    category = next((code for code, met in zip(CATEGORIES, is_met, strict=True) if met), None)
    chances = np.diff(np.logical_or.accumulate(by_draw).mean(axis=1), prepend=0, append=1)
    columns = {f"chance_{code}": x for code, x in zip([*CATEGORIES, "none"], chances, strict=True)}
    return {"criterion": criterion, "category": category, **columns, "evidence": evidence}


def _over_futures(values: Floats) -> Quantity:
    return quantity(float(np.median(values)), values if np.ptp(values) else None)


def _fall_in_words(fall: float) -> str:
    return f"a fall of {fall:.0%}" if fall >= 0 else f"a rise of {-fall:,.0%}"


def _males_per_female(population: PopulationModel) -> float:
    """Those that the forecast does not count."""
    if not population.females_only or population.effects.find(Males):
        return 0.0
    mating = population.effects.find(MateShortage)
    return mating.males_per_female.estimate if mating else 1.0


def _generations(
    simulator: Simulator, settings: FutureSettings, given: Any
) -> tuple[Quantity, Floats]:
    """The generation length in years, and its value in each future."""
    population, draws = simulator.population.undisturbed(), np.arange(settings.runs)

    def of_rates(numbers: Any) -> Floats:
        blocks = population.series(numbers, MeanConditions()).blocks()
        steps = [cohort_generation_length(*block.stack().matrices()) for block in blocks]
        return np.concatenate(steps) * population.time.step

    if given is not None:
        length: Input = as_input(given, "generation_length", "positive")
        estimate = length.estimate
        lengths = length.draws(settings.runs, simulator.options.rng("generation length"))
    elif np.isnan(estimate := of_rates(None)[0]):
        raise InputError(
            "red_list: these data give no generation length. Add generation_length, in years."
        )
    else:
        lengths = of_rates(draws) if population.draws else np.full(settings.runs, estimate)
        lengths = np.nan_to_num(lengths, nan=estimate)
    if not settings.per_draw:
        lengths = np.full(settings.runs, estimate)
    return quantity(estimate, lengths if np.ptp(lengths) else None), lengths
