"""The source of a fitted rate: draws of its coefficients, taken through its multinomial logit.

The link is compiled, since a forecast needs it for millions of years. Bootstraps and posteriors
differ only in the `LinkDraws` that they supply. Normal draws are the subclass `NormalRate`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from estim.adapters.fitted.rate_design import RateDesign
from estim.arrays import Bools, Floats, Ints, for_kernel, positions
from estim.forecast.environment.conditions import (
    Conditions,
    SteadyDensity,
    SteadyRain,
    StudyYears,
    Weather,
)
from estim.glmm.runs import packed, put_lanes_in_runs
from estim.glmm.years import Memory, YearDraws
from estim.kernels import borrowing, kernel
from estim.lanes import WIDTH, LaneArray, exp, gather, if_above, larger, store, write_lane, zeros
from estim.recapture.model.rates import Outcomes

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
# Tables of more numbers than this are not worth their memory, and are made again.
_MOST_KEPT = 100_000
# The rows of a table. The slopes of the logit along each predictor follow from SLOPES on.
ODDS, SPAN, OFFSET, SLOPES = range(4)
_BATCH = 16
_NO_PREDICTORS = np.zeros((0, 1, 1))


class LinkTables(NamedTuple):
    """The link of some draws of one rate. In a run and step, outcome o has the probability

        offset[o] + span[o] * w[o] / (the sum of w over the outcomes of its state),
        w[o] = odds[o] * exp(the sum over k of slopes[k, o] * predictor[k]).

    Attributes
    ----------
    tables
        Those numbers, shaped (draw, case, row, outcome). A case is one set of design rows, such as
        those of a study year.
    sloped
        By predictor and outcome, whether any slope is not 0.
    draw_of_run
        The table that each run uses.
    """

    outcomes: Outcomes
    tables: Floats
    sloped: Bools
    draw_of_run: Ints

    def probabilities(
        self,
        cases: Ints,
        features: Floats = _NO_PREDICTORS,
        scores: Floats = _NO_PREDICTORS,
        memory: Memory | None = None,
    ) -> Floats:
        """The probabilities, shaped (run, step, named outcome).

        `cases` is shaped (run, step). The predictors are the `features` of rain and then the year
        `scores`, both (predictor, run, step). In each of the three, one run can serve all. A
        `memory`, by run, puts the scores into runs of good and bad years.
        """
        return multinomial_logit(
            self.tables,
            for_kernel(features),
            for_kernel(scores),
            packed(memory),
            self.sloped,
            self.draw_of_run,
            np.ascontiguousarray(cases),
            self.outcomes.starts,
            self.outcomes.named,
        ).transpose(2, 0, 1)


@kernel
def multinomial_logit(
    tables: Floats,
    features: Floats,
    scores: Floats,
    memory: Floats,
    sloped: Bools,
    draw_of_run: Ints,
    cases: Ints,
    starts: Ints,
    wanted: Bools,
) -> Floats:
    """The loop of `LinkTables.probabilities`, whose result is shaped (step, wanted outcome, run).

    `starts` gives the first outcome of each state. Each run has a lane, and the steps are taken a
    batch at a time.
    """
    runs, steps, (_, count, rows, outcomes) = len(draw_of_run), cases.shape[1], tables.shape
    columns = 0
    for o in range(outcomes):
        if wanted[o]:
            columns += 1
    values = np.empty((steps, columns, runs))
    # With one case, each group of lanes keeps a table. Otherwise each step of a batch has one.
    by_step = count > 1
    table = zeros(_BATCH if by_step else (runs + WIDTH - 1) // WIDTH, rows, outcomes)
    inputs, odds, totals = zeros(len(sloped), _BATCH), zeros(outcomes, _BATCH), zeros(_BATCH)
    latest = zeros((runs + WIDTH - 1) // WIDTH, len(scores))
    for first in range(0, steps, _BATCH):
        batch = min(_BATCH, steps - first)
        for run in range(0, runs, WIDTH):
            found = table[0 if by_step else run // WIDTH :]
            if by_step or first == 0:
                for n in range(batch if by_step else 1):
                    _look_up(found[n], tables, draw_of_run, cases, run, first + n)
            for k in range(len(sloped)):
                kind, number = (features, k) if k < len(features) else (scores, k - len(features))
                for n in range(batch):
                    inputs[k, n] = gather(kind[number], run, first + n)
            for k in range(len(scores) if len(memory) else 0):
                in_batch = inputs[len(features) + k]
                put_lanes_in_runs(in_batch, latest[run // WIDTH], memory, k, run, first, batch)
            column = 0
            for state in range(len(starts) - 1):
                for n in range(batch):
                    totals[n] = 1e-300
                for o in range(starts[state], starts[state + 1]):
                    _fill_odds(odds[o], totals, found, by_step, inputs, sloped, o, batch)
                for o in range(starts[state], starts[state + 1]):
                    if wanted[o]:
                        for n in range(batch):
                            at = n if by_step else 0
                            value = (
                                found[at, SPAN, o] * odds[o, n] / totals[n] + found[at, OFFSET, o]
                            )
                            place = ((first + n) * columns + column) * runs + run
                            store(values, place, runs - run, value)
                        column += 1
    return values


@borrowing
def _fill_odds(
    odds: LaneArray,
    totals: LaneArray,
    table: LaneArray,
    by_step: bool,
    inputs: LaneArray,
    sloped: Bools,
    outcome: int,
    batch: int,
) -> None:
    """One outcome's odds in a batch of steps. They are also added to the totals of its state."""
    moved = False
    for k in range(len(sloped)):
        if sloped[k, outcome]:
            for n in range(batch):
                slope = table[n if by_step else 0, SLOPES + k, outcome]
                odds[n] = inputs[k, n] * slope + (odds[n] if moved else 0.0)
            moved = True
    for n in range(batch):
        factor = exp(if_above(odds[n], 400.0, 400.0, larger(odds[n], -400.0))) if moved else 1.0
        odds[n] = table[n if by_step else 0, ODDS, outcome] * factor
        totals[n] += odds[n]


@borrowing
def _look_up(
    table: LaneArray, tables: Floats, draw_of_run: Ints, cases: Ints, first_run: int, step: int
) -> None:
    """Fill in the table of some runs in one step. The last run fills any spare lanes."""
    for index in range(WIDTH):
        run = min(first_run + index, len(draw_of_run) - 1)
        write_lane(table, index, tables[draw_of_run[run], cases[min(run, len(cases) - 1), step]])


@dataclass(frozen=True)
class LinkDraws:
    """Draws of one rate. Under mean conditions the logit of an outcome in a year is

        base[year] + offsets[draw] + shrinkage * (rows[year] @ errors[draw]),

    and a change in the design row adds `change @ (estimate + shrinkage * errors[draw])`. The
    probability is then multiplied by `scales` and raised by `floors`, both by draw and outcome.
    """

    estimate: Floats
    errors: Floats
    rows: Floats
    base: Floats
    shrinkage: Floats
    offsets: Floats
    scales: Floats
    floors: Floats
    year_effects: YearDraws | None = None

    @classmethod
    def of(
        cls, rate: RateDesign, coefficients: Floats, year_effects: YearDraws | None = None
    ) -> "LinkDraws":
        """Coefficients that stand as they were drawn, as those of a posterior or a bootstrap do."""
        years, outcomes, size = rate.rows.shape
        by_draw = (len(coefficients), outcomes)
        return cls(
            estimate=np.zeros(size),
            errors=coefficients,
            rows=rate.rows,
            base=np.zeros((years, outcomes)),
            shrinkage=np.ones(outcomes),
            offsets=np.broadcast_to(0.0, by_draw),
            scales=np.broadcast_to(1.0, by_draw),
            floors=np.broadcast_to(0.0, by_draw),
            year_effects=year_effects,
        )


class _WeatherLink(NamedTuple):
    """The link of some `runs` in any weather, and the positions of the year `scores` whose slopes
    are not 0."""

    runs: bytes
    link: LinkTables
    scores: list[int]


def _stacked(predictors: list[Floats]) -> Floats:
    return np.stack(np.broadcast_arrays(*predictors)) if predictors else _NO_PREDICTORS


class FittedRate:
    """One rate of one model, as a `RateSource`."""

    def __init__(self, rate: RateDesign, draws: LinkDraws) -> None:
        self.rate, self.draws = rate, draws
        self._outcomes = rate.design.outcomes
        self._projected = np.flatnonzero(self._outcomes.named)
        self._recent: tuple[_WeatherLink, ...] = ()

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        rate, varies = self.rate, self.rate.varies or self.draws.year_effects is not None
        if isinstance(conditions, Weather) and varies:
            return self._in_weather(draws, conditions)
        if isinstance(conditions, StudyYears) and varies:
            return self.in_study_years(draws)
        if isinstance(conditions, SteadyRain) and rate.rain_lags:
            return self._mean_over_years(draws, rate.changes_at_rain(conditions.mm))
        if isinstance(conditions, SteadyDensity) and conditions.lag in (
            lag.years for lag in rate.density_lags
        ):
            changes = rate.changes_at_density(conditions)
            return self._mean_over_years(draws, changes, over_effects=False)
        return self.at_mean_conditions[draws][:, None]

    @cached_property
    def at_mean_conditions(self) -> Floats:
        """By draw and projected outcome."""
        unchanged = np.zeros((1, len(self.rate.mean_years), *self.rate.rows.shape[1:]))
        return self._mean_over_years(np.arange(len(self.draws.errors)), unchanged)[:, 0]

    def in_study_years(self, draws: Ints) -> Floats:
        """Each year with the covariates and the year effects that it had."""
        years = np.arange(len(self.rate.rows))
        logits = self._logits(draws, years, self.rate.study_changes)
        if effects := self.draws.year_effects:
            logits = logits + effects.in_study_years(draws)
            years = np.resize(years, logits.shape[1])
        return self._link(draws, logits, years).probabilities(np.arange(len(years))[None])

    def _in_weather(self, runs: Ints, weather: Weather) -> Floats:
        replay, (_, link, in_use) = self.rate.replay, self._weather_link(runs)
        years = len(replay.changes)
        replayed = weather.years if years > 1 else np.zeros((1, weather.steps), dtype=np.int64)
        features = replay.rain.features(weather, replayed) if replay.rain else []
        scores, memory = [], None
        if in_use and (effects := self.draws.year_effects):
            assert weather.year_scores is not None
            scores = [weather.year_scores(effects.scores[number]) for number in in_use]
            memory = effects.memory(runs, weather.start)
            memory = memory._replace(means=memory.means[:, in_use])
        if features or scores:
            return link.probabilities(replayed, _stacked(features), _stacked(scores), memory)
        # Without predictors there are only a few distinct years, which are worked out once each.
        of_draws = link._replace(draw_of_run=np.arange(len(link.tables)))
        by_year = of_draws.probabilities(np.arange(years)[None])
        if years == 1:
            return by_year[link.draw_of_run]
        rows = link.draw_of_run[:, None] * years + replayed
        return by_year.reshape(-1, by_year.shape[2]).take(rows, axis=0)

    def _weather_link(self, runs: Ints) -> _WeatherLink:
        """The same runs often meet one weather after another, so the last two links are kept."""
        for known in self._recent:
            if known.runs == runs.tobytes():
                return known
        draws, draw_of_run = np.unique(runs, return_inverse=True)
        replay, slopes, scores = self.rate.replay, [], []
        years = np.arange(len(replay.changes))
        if replay.rain:
            slopes.append(self._logit_changes(draws, replay.rain.directions))
        if effects := self.draws.year_effects:
            by_score = effects.slopes(draws)
            scores = positions(by_score.any(axis=(0, 2)))
            slopes.append(by_score[:, None, scores].repeat(len(years), axis=1))
        logits = self._logits(draws, years, replay.changes)
        link = self._link(draws, logits, years, np.concatenate(slopes, axis=2) if slopes else None)
        ready = _WeatherLink(runs.tobytes(), link._replace(draw_of_run=draw_of_run), scores)
        if link.tables.size <= _MOST_KEPT:
            self._recent = (ready, *self._recent[:1])
        return ready

    def _mean_over_years(self, draws: Ints, changes: Floats, over_effects: bool = True) -> Floats:
        """The mean probability over the study years that have one, and `over_effects` of years.

        `changes` of the design rows are shaped (step, year, outcome, coefficient), and the result
        (draw, step, projected outcome).
        """
        steps, count = changes.shape[:2]
        years = np.tile(self.rate.mean_years, steps)
        logits = self._logits(draws, years, changes.reshape(steps * count, *changes.shape[2:]))
        cases = np.arange(len(years))
        if self.draws.year_effects is None or not over_effects:
            values = self._link(draws, logits, years).probabilities(cases[None])
        else:
            nodes, weights, slopes = self._quadrature(self.draws.year_effects, draws)
            link = self._link(draws, logits, years, slopes[:, None])
            scores = np.tile(nodes, len(cases))[:, None]
            by_node = link.probabilities(cases.repeat(len(weights))[None], scores=scores)
            by_node = by_node.reshape(len(draws), len(cases), len(weights), -1)
            values = (weights @ by_node).clip(0, 1)
        usable = self.rate.usable[self.rate.mean_years][:, self._projected]
        values = values.reshape(len(draws), steps, count, -1)
        return (values * usable).sum(axis=2) / usable.sum(axis=0)

    def _quadrature(self, effects: YearDraws, draws: Ints) -> tuple[Floats, Floats, Floats]:
        """Gauss–Hermite quadrature over the year effects, along one axis at a time.

        Axis k moves the k-th varying outcome of every state, and the changes in the probabilities
        along the axes are added. That is exact with two outcomes, and right to second order with
        independent effects. Returns the nodes, shaped (axis, point), the weight of each point, and
        the slopes of the logits, shaped (draw, axis, outcome).
        """
        varies, outcomes = effects.loadings.any(axis=0), self._outcomes
        varying_before: Ints = np.cumsum(varies) - varies
        axis_of_outcome = varying_before - varying_before[outcomes.starts[outcomes.state]]
        axes = np.arange(axis_of_outcome[varies].max() + 1)
        slopes = np.where(axis_of_outcome == axes[:, None], effects.outcome_sds(draws)[:, None], 0)
        weights = np.tile(_WEIGHTS / _WEIGHTS.sum(), len(axes))
        weights[len(_NODES) // 2] -= len(axes) - 1  # The node at 0 counts only once.
        return np.kron(np.eye(len(axes)), _NODES).astype(float), weights, slopes

    def _logits(self, draws: Ints, years: Ints, changes: Floats) -> Floats:
        """By draw, case and outcome. Each case is a year with a change in its design rows."""
        link = self.draws
        errors = np.tensordot(link.errors[draws], link.rows[years] + changes, axes=(1, 2))
        at_estimate = link.base[years] + changes @ link.estimate
        return at_estimate + link.offsets[draws, None] + link.shrinkage * errors

    def _logit_changes(self, draws: Ints, changes: Floats) -> Floats:
        """By draw, how far some changes of the design rows move the logits."""
        errors = np.tensordot(self.draws.errors[draws], changes, axes=(1, -1))
        return changes @ self.draws.estimate + self.draws.shrinkage * errors

    def _link(
        self, draws: Ints, logits: Floats, years: Ints, slopes: Floats | None = None
    ) -> LinkTables:
        """The link with one run for each draw. `logits` are by draw, case and outcome, and `years`
        gives the year of each case. `slopes` are by draw, case, predictor and outcome."""
        outcomes, fixed = self._outcomes, self.rate.fixed[years]
        slopes = np.zeros((1, 1, 0, fixed.shape[1])) if slopes is None else slopes
        free = np.isnan(fixed)
        fixed = np.where(free, 0.0, fixed)
        scales, floors = self.draws.scales[draws, None], self.draws.floors[draws, None]
        left_by_fixed = 1 - np.add.reduceat(fixed, outcomes.starts[:-1], axis=1)[:, outcomes.state]
        tables = np.empty((*logits.shape[:2], SLOPES + slopes.shape[2], logits.shape[2]))
        tables[:, :, ODDS] = np.where(free, np.exp(logits.clip(-230, 230)), 0)
        tables[:, :, SPAN], tables[:, :, OFFSET] = scales * left_by_fixed, scales * fixed + floors
        tables[:, :, SLOPES:] = slopes
        return LinkTables(outcomes, tables, np.any(slopes, axis=(0, 1)), np.arange(len(draws)))
