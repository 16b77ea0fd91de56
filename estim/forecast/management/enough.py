"""How much is enough: the size of one change at which a goal is just met.

The size is found by bisection, for each draw or each future at once. Every trial has the same
weather and the same demographic luck, so the outcome moves steadily with the size.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints, bisect
from estim.display import Plotted, Shown
from estim.forecast.effects.actions import Harvest
from estim.forecast.effects.changes import Change, Changes
from estim.forecast.effects.effect import Limit, Parameter
from estim.forecast.effects.ordered import NO_EFFECTS, Effects
from estim.forecast.environment.conditions import MeanConditions
from estim.forecast.growth.long_run import long_run_of_scenario, one_long_run, settled_growth
from estim.forecast.management.futures import FutureSettings
from estim.forecast.management.scenarios import LENGTH, checked_scenario
from estim.forecast.simulator import Runs, Simulator
from estim.inference.estimates import Z95, Quantity, quantity, quantity_table
from estim.inference.inputs import exact
from estim.matrix.growth import growth_of_runs
from estim.messages import InputError, percentage
from estim.notes import Caution, Note, Phrase

# The halvings of the search, for the long run and for whole futures.
_FOR_GROWTH, _FOR_RISK = 17, 12
_LARGEST_FACTOR = 1000
_POINTS = 41


class _ByRun(Parameter):
    """A size for each run, whichever draw that has."""

    def at(self, draws: Ints | None) -> Floats:
        return self.draws


class _Search:
    """The sizes of one of the `changes` among some effects, along an *effort* that runs from 0, the
    worst size for the population, to 1, the best."""

    def __init__(self, simulator: Simulator, effects: Effects, changes: Changes, row: int) -> None:
        self._others, self._rows, self._row = effects.without(Changes), changes.rows, row
        self.change = change = changes.rows[row]
        rates = simulator.population.series(np.zeros(2, int), MeanConditions(), NO_EFFECTS)
        self._typical = float(rates.daughters.max(initial=0)) or 1.0
        self._larger_is_better = True
        ends = _ByRun(math.nan, self.sizes(np.array([0.1, 0.9])))
        lasting = change._replace(size=ends, start=None, until=None)
        smaller, larger = growth_of_runs(lasting.applied(rates, None, MeanConditions())[0])
        self._larger_is_better = change.way != "deaths_factor"
        if smaller != larger:
            self._larger_is_better = larger > smaller

    def sizes(self, efforts: Floats) -> Floats:
        """An effort of a half changes nothing, and an infinite one gives an infinite size."""
        position = efforts if self._larger_is_better else 1 - efforts
        within = position.clip(0, _LARGEST_FACTOR / (1 + _LARGEST_FACTOR))
        sizes = within / (1 - within)
        if self.change.way == "add":
            sizes = (sizes - 1) * self._typical if self.change.rate == "births" else 2 * within - 1
        return np.where(np.isposinf(position), np.inf, sizes)

    def effects_at(self, efforts: Floats) -> Effects:
        rows = list(self._rows)
        rows[self._row] = self.change._replace(size=_ByRun(math.nan, self.sizes(efforts)))
        return self._others.plus([Changes(tuple(rows))])

    def least_efforts(self, meets: Callable[[Effects], Bools], runs: int, halvings: int) -> Floats:
        """By run, the least effort that `meets` the goal, which is infinite if none does."""

        def reached(efforts: Floats) -> Bools:
            return meets(self.effects_at(efforts))

        efforts = bisect(reached, np.zeros(runs), np.ones(runs), halvings)
        return np.where(efforts > 1 - 0.5**halvings, np.inf, efforts)


class Enough(Shown, Plotted):
    """The result of `enough`. `table` and `plot` give the `chance` of meeting the goal by `size`.

    Attributes
    ----------
    size
        The `add`, `factor` or `deaths_factor` that just meets the goal. Its interval is that of the
        size which would be needed if the true rates were known.
    out_of_reach
        The share of the draws in which no size meets it.
    """

    drawn_by = "options.enough"

    def __init__(
        self,
        simulator: Simulator,
        scenario: Mapping[str, Any],
        baseline: FutureSettings,
        risk: float | None,
    ) -> None:
        keys = {"changes": [scenario]} if "rate" in scenario else scenario
        settings = checked_scenario(simulator, baseline, "enough", keys)
        self._simulator, self._settings, self.risk = simulator, settings, risk
        self._search = search = _Search(simulator, settings.effects, *_sought(settings, baseline))
        if risk is None:
            effort, draws = self._to_stop_decline()
            self._efforts = np.array([effort]) if draws is None else draws
        else:
            self._efforts, effort, draws = self._to_lower_risk(exact(risk, "risk", "probability"))
        self._is_met_already = effort <= 0.5 + 0.5**_FOR_RISK
        self.out_of_reach = float(np.isinf(effort if draws is None else draws).mean())
        self.size = Quantity(math.nan, reason="No size of this change is enough.")
        if math.isfinite(effort):
            size = search.sizes(np.array(effort))
            self.size = quantity(float(size), None if draws is None else search.sizes(draws))
        self.notes = tuple(self._notes())

    @property
    def table(self) -> pd.DataFrame:
        reachable = self._efforts[np.isfinite(self._efforts)]
        low, high = np.quantile(reachable, [0.02, 0.99]) if reachable.size else (0.5, 0.9)
        efforts = np.linspace(min(max(low, 0.3), 0.5), min(max(high, 0.5) + 0.005, 1), _POINTS)
        chances = (self._efforts <= efforts[:, None]).mean(axis=1)
        table = pd.DataFrame({"size": self._search.sizes(efforts), "chance": chances})
        return table.sort_values("size", ignore_index=True)

    @property
    def way(self) -> str:
        """Which of `add`, `factor` and `deaths_factor` the size is."""
        return self._search.change.way

    @property
    def goal(self) -> str:
        if self.risk is None:
            return "stop the decline"
        fate, span = self._settings.fate, self._settings.span(self._simulator.population)
        return f"hold the chance of {fate} within {span} to {100 * self.risk:g}%"

    def summary(self) -> pd.DataFrame:
        """The size, with its interval."""
        return quantity_table({self.way: self.size})

    def headline(self) -> str:
        change = self._search.change
        rate = change.subject(self._simulator.population.cycle)
        if self.size.reason:
            return Phrase("No change in {rate} alone can {goal}", rate=rate, goal=self.goal)
        action = "add {size} to {rate}" if self.way == "add" else "multiply {rate} by {size}"
        template = "To {goal}, " + action
        if self._is_met_already:
            template = "No change is needed to {goal}. The limit is to " + action
        return Phrase(template, goal=self.goal, rate=rate, size=self.size.text(3))

    def _to_stop_decline(self) -> tuple[float, Floats | None]:
        """The effort at which log λs is 0, at the estimates and by draw. Each has the same long
        run, whose own luck is subtracted."""
        simulator, search, effects = self._simulator, self._search, self._settings.effects
        settles = effects.stationary and simulator.population.environment.stationary
        if search.change.until is not None or not settles:
            raise InputError(
                "enough: only a lasting change, in a world that settles, can stop a decline for "
                "good. Give the risk to reach, as in risk = 0.1."
            )
        unchanged = long_run_of_scenario(simulator, LENGTH, 0, search.effects_at(np.array([0.5])))
        luck = unchanged.one_run.mean() - unchanged.growth if np.isfinite(unchanged.growth) else 0
        shocks = one_long_run(simulator, LENGTH)

        def least_efforts(runs: Runs) -> Floats:
            rates, weather = simulator.unaffected(runs, effects)

            def grows(trial: Effects) -> Bools:
                series = trial.on_rates(rates, runs.draws, weather)
                return settled_growth(simulator, series).mean(axis=1) >= luck

            return search.least_efforts(grows, len(rates.survival), _FOR_GROWTH)

        def of_draws(block: Ints, _: np.random.Generator) -> Floats:
            return least_efforts(simulator.at_draws(block, shocks))

        effort = float(least_efforts(simulator.at_estimates(shocks))[0])
        count = simulator.draws_under(search.effects_at(np.array([0.5])).of_long_run)
        if not count:
            return effort, None
        blocks = simulator.in_blocks(of_draws, count, LENGTH, "Enough", fill_lanes=True)
        return effort, np.hstack(blocks)

    def _to_lower_risk(self, risk: float) -> tuple[Floats, float, Floats]:
        """The effort that each future needs; the one that leaves the `risk`; and its draws. With
        exact rates those are the sampling distribution of that quantile."""
        settings = self._settings
        if not settings.given:
            raise InputError("enough: a risk needs the number of animals. Add initial.")
        settings.check_risk(risk)
        efforts = self._of_each_future(settings)
        effort = float(np.quantile(efforts, 1 - risk, method="higher"))
        if settings.are_uncertain(self._simulator.population):
            nested = settings.nested(int(np.clip(5 / risk, 50, 500)))
            by_draw = self._of_each_future(nested).reshape(-1, nested.per_draw)
            return efforts, effort, np.quantile(by_draw, 1 - risk, axis=1, method="nearest")
        margin = Z95 * math.sqrt(risk * (1 - risk) / settings.runs)
        shares = np.linspace(1 - risk - margin / 0.95, 1 - risk + margin / 0.95, 201).clip(0, 1)
        return efforts, effort, np.quantile(efforts, shares, method="nearest")

    def _of_each_future(self, settings: FutureSettings) -> Floats:
        """The least effort with which each future stays at or above the threshold."""
        simulator, search = self._simulator, self._search

        def work(block: Ints, rng: np.random.Generator) -> Floats:
            runs, luck = settings.runs_of(simulator, block, rng), rng.integers(1 << 62)
            course = settings.course(simulator, runs)

            def persists(trial: Effects) -> Bools:
                animals = settings.follow(course, trial, np.random.default_rng(luck))
                return animals.sum(axis=2).min(axis=1) >= settings.threshold

            return search.least_efforts(persists, len(block), _FOR_RISK)

        return np.hstack(simulator.in_blocks(work, settings.runs, settings.steps, "Futures"))

    def _notes(self) -> Iterator[Note]:
        settings = self._settings
        if self.risk is None and not math.isnan(self.size.low):
            words = (
                "That size stops the decline in about half of the draws. To be surer, aim higher."
            )
            yield Note("enough_at_estimates", words)
        elif self.risk is not None and not self.size.reason:
            words = "The rates are exact, so the interval is that of the simulation alone."
            if settings.are_uncertain(self._simulator.population):
                words = (
                    "The size allows for the uncertainty of the rates. Its interval is that of the "
                    "size which would be needed if they were known."
                )
            yield Note("enough_for_risk", words)
        if self.risk is None and (limit := settings.effects.find(Limit)):
            where = "the mean of the counts" if limit.is_in_mean_rates else "low numbers"
            yield Note("enough_at_density", "That is the size which holds at {where}.", where=where)
        if self.out_of_reach and not self.size.reason:
            words = "In {share} of the draws no size of this change is enough."
            yield Note("out_of_reach", words, share=percentage(self.out_of_reach))
        if self.risk is None and (harvest := settings.effects.find(Harvest)) and harvest.quota:
            yield Caution(
                "enough_without_quota",
                "The size that stops the decline leaves out the harvest. {advice}",
                advice="Give enough a risk to reach, which allows for the quota.",
            )


def _sought(settings: FutureSettings, baseline: FutureSettings) -> tuple[Changes, int]:
    """The changes of a scenario, and the row of the one that the baseline does not have."""

    def traits(change: Change) -> tuple[Any, ...]:
        years = change.start, change.until
        return change.rate, change.way, change.size.estimate, change.columns.tolist(), years

    changes, usual = settings.effects.find(Changes), baseline.effects.find(Changes)
    known = [traits(change) for change in usual.rows] if usual else []
    new = [
        n for n, change in enumerate(changes.rows if changes else ()) if traits(change) not in known
    ]
    if changes is None or len(new) != 1:
        raise InputError(
            f"enough finds the size of one change, and this scenario has {len(new)} that the "
            'baseline has not. Write, say, changes = [{ rate = "survival", add = 0.05 }].'
        )
    return changes, new[0]
