"""Options side by side: futures under several lists of effects, on the same random numbers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.display import TableResult, stacked
from estim.forecast.effects.bad_years import Catastrophe, Catastrophes
from estim.forecast.effects.changes import Changes
from estim.forecast.effects.males import Males
from estim.forecast.environment.conditions import Calendar
from estim.forecast.growth.long_run import LongRun, long_run_of_scenario
from estim.forecast.growth.response import Curve
from estim.forecast.growth.stochastic import NO_LONG_RUN, OFTEN_OUTSIDE
from estim.forecast.management.futures import FutureSettings, futures
from estim.forecast.management.risk import (
    RISKS,
    Risk,
    outcomes,
    sample_of_weather,
    simulated_mean,
)
from estim.forecast.simulator import Simulator
from estim.inference.estimates import Z95, wide
from estim.messages import InputError, choices, listed, percentage, rounded_number
from estim.notes import Caution, Note
from estim.recording import recorded

BASELINE = "no change"
RAIN_NEVER_VARIED = "Rain was the same in every study year, so its effect has no estimate."
DEFAULT_FACTORS = (0, 0.5, 1, 2, 3, 4)
# The draws get shorter runs here, since common random numbers cancel most of their noise.
LENGTH, _CURVE_DRAWS = 1000, 500
# An option that is the best in fewer futures than this is no clear winner.
_CLEAR = 0.75
# The notes of a risk that are repeated with the name of its option.
_OF_ONE_OPTION = ("change_held", "future_rain")
_GROWTH_COLUMNS = [
    name + limit for name in ("log_stochastic_lambda", "change") for limit in ("", "_low", "_high")
]


class Scenarios(TableResult):
    """The result of `scenarios`. `table` has a row for the baseline, "no change", and for each
    scenario, and `scenarios["guards"]` is the whole `Risk` of one. `plot` shows their futures, and
    takes the `kind`s "extinction" and "final".

    Every future is run under each option, with the same draw, weather and demographic luck. The
    best in a future is the one that ends with most animals, or of several that do, the one that had
    most over the years.
    """

    def __init__(
        self, simulator: Simulator, given: Mapping[Any, Any], settings: FutureSettings
    ) -> None:
        if not isinstance(given, Mapping) or not given or BASELINE in given:
            raise InputError(
                f'Give each scenario a name other than "{BASELINE}", and its changes, as in '
                "{ drier = { mean_factor = 0.8 } }."
            )
        self.settings, self._span = settings, settings.span(simulator.population)
        every = {BASELINE: settings}
        for name, keys in given.items():
            every[str(name)] = checked_scenario(simulator, settings, str(name), keys)
        unknown = [name for name in list(every)[1:] if has_no_estimate(simulator, every[name])]
        options = _in_step({name: every[name] for name in every if name not in unknown})
        sizes = futures(simulator, settings, [each.effects for each in options.values()])[:, 0]
        self._risks = {
            name: Risk(simulator, each, its_sizes)
            for (name, each), its_sizes in zip(options.items(), sizes, strict=True)
        }
        table = _table(simulator, options, sizes).set_index("scenario")
        self._table = table.reindex(list(every)).reset_index()
        words = RAIN_NEVER_VARIED + ' Scenario "{name}" has no figures.'
        cautions = [Caution("rain_never_varied", words, name=name) for name in unknown]
        notes = [*settings.notes, *cautions, *self._notes(simulator, options)]
        super().__init__(self._table, self._verdict(), "options.scenarios", notes)

    @recorded
    def __getitem__(self, name: str) -> Risk:
        if name not in self._risks:
            raise InputError(f'There is no scenario "{name}". {choices(name, self._risks)}')
        if not self.settings.given:
            raise InputError("The risk of a scenario needs the number of animals. Add initial.")
        return self._risks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._risks)

    @property
    def futures(self) -> pd.DataFrame:
        """By `scenario` and year, the rows of its risk. Without `initial`, sizes start at 1."""
        table = stacked("scenario", {name: risk.table for name, risk in self._risks.items()})
        return table if self.settings.given else table.assign(quasi_extinction=math.nan)

    @property
    def best(self) -> str:
        """The option that is the best in most futures, which may be "no change"."""
        return str(self._table.set_index("scenario")["chance_best"].idxmax())

    def _verdict(self) -> str:
        rows = self._table.dropna(subset="chance_best").set_index("scenario")
        if len(rows) == 1:
            return "No scenario has any figures"
        chances = rows["chance_best"].sort_values(ascending=False, kind="stable")
        share = f"{percentage(chances.iloc[0])} of the simulated futures"
        if self.best == BASELINE:
            worst = str(rows["size_change"].iloc[1:].idxmin())
            text = f"No scenario does better than no change, which is the best in {share}"
            return f'{text}. "{worst}" does worst. {self._against_baseline(worst)}'
        text = f'"{self.best}" does most, and is the best in {share}'
        if chances.iloc[0] < _CLEAR:
            text += f'. That is no clear lead: "{chances.index[1]}" is the best in '
            text += percentage(chances.iloc[1])
        return f"{text}. {self._against_baseline(self.best)}"

    def _against_baseline(self, name: str) -> str:
        rows = self._table.set_index("scenario").to_dict("index")
        row, baseline = rows[name], rows[BASELINE]
        if not self.settings.given:
            return (
                f'After {self._span}, "{name}" typically has {row["size_ratio"]:.3g} times the '
                f"initial animals, against {baseline['size_ratio']:.3g} with no change"
            )
        change, low, high = (
            rounded_number(row[f"size_change{part}"], signed=True) for part in ("", "_low", "_high")
        )
        more = "fewer" if row["size_change"] < 0 else "more"
        text = (
            f'After {self._span}, "{name}" typically ends with {change.lstrip("+−")} {more} '
            f"animals than no change ({low} to {high} in 95% of futures)"
        )
        risks = [percentage(each["quasi_extinction"]) for each in (row, baseline)]
        if risks[0] != risks[1]:
            text += f". The chance of {self.settings.fate} is {risks[0]} in place of {risks[1]}"
        return text

    def _notes(self, simulator: Simulator, options: Mapping[str, FutureSettings]) -> Iterator[str]:
        for name, risk in self._risks.items():
            for note in risk.notes:
                is_own = name == BASELINE or note not in self._risks[BASELINE].notes
                if is_own and isinstance(note, Note) and note.code in _OF_ONE_OPTION:
                    yield note.about(f'"{name}"')
        unsettled = [f'"{name}"' for name, each in options.items() if not each.effects.stationary]
        environment = simulator.population.environment
        if environment.rain and not environment.stationary:
            yield Note("no_long_run", NO_LONG_RUN)
        elif unsettled and simulator.population.effects.stationary:
            words = "Rain never settles under {scenarios}, so there is no log λs."
            yield Note("trend_in_rain", words, scenarios=listed(unsettled))
        yield from simulator.population.provenance.action_notes
        if environment.stationary and any(map(_has_passing_actions, options.values())):
            yield Note(
                "beyond_long_run",
                "log λs leaves out quotas, releases, removals, limits of room, and changes that "
                "end. Judge those by the sizes and the risks.",
            )
        rows = self._table.iloc[1:]
        if far := list(rows["scenario"][rows["extrapolated"] > OFTEN_OUTSIDE]):
            words = (
                "Under {scenarios}, over {share:.0%} of years have rain outside the range that was "
                "fitted. Their rates are extrapolated."
            )
            names = listed(f'"{name}"' for name in far)
            yield Caution("extrapolated_scenarios", words, scenarios=names, share=OFTEN_OUTSIDE)


def checked_scenario(
    simulator: Simulator, baseline: FutureSettings, name: str, keys: Mapping[str, Any]
) -> FutureSettings:
    """The futures of a scenario, each of whose keys replaces that of the baseline."""
    place = f'Scenario "{name}"'
    if not isinstance(keys, Mapping) or not keys:
        raise InputError(f"{place} changes nothing. Write, say, {{ mean_factor = 0.8 }}.")
    try:
        return baseline.under(simulator, keys, place)
    except InputError as error:
        if str(error).startswith(place):
            raise
        raise InputError(f"{place}: {error}") from None


def has_no_estimate(simulator: Simulator, settings: FutureSettings) -> bool:
    return simulator.population.environment.rain_never_varied and bool(settings.effects.of_rain)


def _has_passing_actions(settings: FutureSettings) -> bool:
    changes = settings.effects.find(Changes)
    ends = changes is not None and any(change.until is not None for change in changes.rows)
    if ends or ((males := settings.effects.find(Males)) and males.transfers_and_quota):
        return True
    return any(effect not in settings.effects.of_long_run for effect in settings.actions)


def _in_step(options: Mapping[str, FutureSettings]) -> dict[str, FutureSettings]:
    """The options, with like catastrophes striking in the same years in all of them."""
    known: list[Catastrophe] = []
    in_step = dict(options)
    for name, settings in options.items():
        if (own := settings.effects.find(Catastrophes)) is None:
            continue
        if known and own is not options[BASELINE].effects.find(Catastrophes):
            own = own.in_step_with(known)
            in_step[name] = settings._replace(
                effects=settings.effects.without(Catastrophes).plus([own])
            )
        known += [kind for kind in own.kinds if kind.luck >= len(known)]
    return in_step


def _table(
    simulator: Simulator, options: Mapping[str, FutureSettings], sizes: Floats
) -> pd.DataFrame:
    """A row for each option, the baseline first. `sizes` are shaped (option, run, occasion)."""
    draws = max(simulator.draws_under(each.effects.of_long_run) for each in options.values())
    runs = [long_run_of_scenario(simulator, LENGTH, draws, x.effects) for x in options.values()]
    rows, chances = [], _chances_of_being_best(sizes)
    for number, (name, settings) in enumerate(options.items()):
        row = {"scenario": name} | _growth_columns(runs[number], runs[0])
        row |= _over_futures("size_ratio", sizes[number, :, -1] / sizes[number, :, 0].clip(1e-300))
        of_option, of_baseline = (outcomes(sizes[n], settings.threshold) for n in (number, 0))
        differences: dict[str, float] = {}
        for key, own, usual in zip(RISKS, of_option, of_baseline, strict=True):
            # Without a number of animals, only the direction of change means anything.
            known = 1 if settings.given or key == "decline" else math.nan
            row[key] = known * own.mean()
            differences |= _with_simulation_error(f"{key}_change", known * (own - usual))
        row["extrapolated"] = math.nan
        if simulator.population.environment.rain:
            weather = sample_of_weather(simulator, settings)[1]
            row["extrapolated"] = simulator.share_extrapolated(weather)
        row |= _over_futures("size", sizes[number, :, -1])
        row |= _over_futures("size_change", sizes[number, :, -1] - sizes[0, :, -1])
        rows.append(row | differences | {"chance_best": chances[number]})
    return pd.DataFrame(rows)


def _over_futures(name: str, by_run: Floats) -> dict[str, Any]:
    median, low, high = np.quantile(by_run, [0.5, 0.025, 0.975])
    return {name: median, f"{name}_low": low, f"{name}_high": high}


def _with_simulation_error(name: str, by_run: Floats) -> dict[str, float]:
    mean = simulated_mean(by_run)
    margin = Z95 * mean.se
    return {
        name: mean.estimate,
        f"{name}_low": mean.estimate - margin,
        f"{name}_high": mean.estimate + margin,
    }


def _chances_of_being_best(sizes: Floats) -> Floats:
    """By option. Those that tie in a run, both at the end and over the years, share that run."""
    is_best = np.ones(sizes.shape[:2], dtype=bool)
    for measure in (sizes[..., -1], sizes.sum(axis=2)):
        candidates = np.where(is_best, measure, -1)
        is_best = candidates >= candidates.max(axis=0) * (1 - 1e-9)
    return (is_best / is_best.sum(axis=0)).mean(axis=1)


def _growth_columns(run: LongRun, baseline: LongRun) -> dict[str, Any]:
    changes = None
    if run.growth_draws is not None and baseline.growth_draws is not None:
        with np.errstate(invalid="ignore"):
            changes = run.growth_draws - baseline.growth_draws
    columns = {
        **wide("log_stochastic_lambda", np.array(run.growth), run.growth_draws),
        **wide("change", np.array(run.growth - baseline.growth), changes),
    }
    return {name: float(columns[name]) for name in _GROWTH_COLUMNS}


def variance_response(simulator: Simulator, factors: Sequence[float]) -> Curve:
    """log λs as the innovation variance is scaled (Lawler et al. 2009, Figure 7)."""
    population = simulator.population
    population.environment.need_rain("The variance of rain cannot be changed")
    if not population.environment.stationary:
        raise InputError(f"{NO_LONG_RUN} Use an order with d = 0.")
    if population.environment.rain_never_varied:
        raise InputError(f"{RAIN_NEVER_VARIED} Drop rain from the formulas.")
    if np.ndim(factors) != 1 or not len(factors):
        raise InputError(f"factors is {factors!r}. Give a list, such as [0, 1, 2].")
    words = "The median rain stays as it is, so a larger variance also raises the mean in mm."
    headline = "Stochastic growth as the variance of rain changes"
    notes, table_of = [Note("median_rain_held", words)], partial(_along_variance, list(factors))
    curve = Curve(table_of(simulator), headline, "forecast.variance_response", notes)
    return curve.of(simulator, table_of)


def _along_variance(factors: Sequence[float], simulator: Simulator) -> pd.DataFrame:
    population = simulator.population
    own, scope = population.effects, simulator.scope(Calendar(None, 0, population.time.step))
    changes = [own.with_keys({"variance_factor": each}, scope) for each in factors]
    draws = min(simulator.simulated_draws, _CURVE_DRAWS)
    baseline = long_run_of_scenario(simulator, LENGTH, draws, own)
    variance, rows = population.environment.rain[0][0].variance, []
    for factor, change in zip(map(float, factors), changes, strict=True):
        run = long_run_of_scenario(simulator, LENGTH, draws, change)
        row = {"factor": factor, "variance": factor * variance}
        rows.append(row | _growth_columns(run, baseline) | {"extrapolated": run.outside})
    return pd.DataFrame(rows)
