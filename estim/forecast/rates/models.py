"""From fitted models to the basis of a forecast."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from estim.arrays import Floats, Ints
from estim.forecast.basis import Basis, Member, SimulationOptions
from estim.forecast.environment.climate import Environment, rain_models
from estim.forecast.environment.conditions import Conditions
from estim.forecast.rates.fitted_rate import FittedRate, MeanRate
from estim.forecast.rates.mean_conditions import Typical
from estim.forecast.rates.normal_draws import Errors
from estim.forecast.rates.rain_effect import WeatherEffect, rain_lags
from estim.forecast.rates.sources import Mixture
from estim.lifecycle import LifeCycle
from estim.messages import Caution, InputError, choices, listed, plain_number
from estim.rainfall.arma import ArmaSet
from estim.rainfall.model import Arma
from estim.recapture.estimates.cases import Cases, group_label
from estim.recapture.fit import Fit
from estim.recapture.model.contexts import distinct
from estim.recapture.model.setting import Setting
from estim.vital_rates import RateSeries

WeightedFits = Sequence[tuple[Fit, float]]
# A model with little weight still gets this many draws, for intervals of its own.
_FEWEST_DRAWS = 400
# Intervals for λ held their level in simulated studies a little larger than this (docs/checks.md).
_FEW_RELEASES = 400


class FittedModel:
    """A fit for one group, from which sources of estimates and of draws are made."""

    def __init__(self, fit: Fit, levels: dict[str, Any], log_rain: float | None) -> None:
        self.fit, self.cycle = fit, fit.model.setting.cycle
        self.rates = [Typical(fit, design, levels) for design in fit.model.projected]
        self.effects = [
            WeatherEffect(rate, log_rain) if "time" in rate.design.needs.names else None
            for rate in self.rates
        ]

    @property
    def at_boundary(self) -> bool:
        return any((rate.mean.status == "boundary").any() for rate in self.rates)

    def estimates(self) -> list[FittedRate]:
        return self._rates(None, np.random.SeedSequence(0))

    def draws(self, count: int, seed: np.random.SeedSequence) -> "_FitSource":
        errors = Errors.drawn(self.fit, count, np.random.default_rng(seed))
        return _FitSource(self.cycle, self._rates(errors, seed), count)

    def _rates(self, errors: Errors | None, seed: np.random.SeedSequence) -> list[FittedRate]:
        parts = zip(self.rates, self.effects, seed.spawn(2), strict=True)
        return [FittedRate(rate, effect, errors, own) for rate, effect, own in parts]


class _FitSource:
    """`rates` are survival and the moves."""

    def __init__(
        self, cycle: LifeCycle, rates: Sequence[FittedRate | MeanRate], count: int = 1
    ) -> None:
        self.cycle, self._rates, self._count = cycle, rates, count

    def __len__(self) -> int:
        return self._count

    def course(self, draws: Ints, conditions: Conditions) -> RateSeries:
        survival, moves = (rate.under(draws, conditions) for rate in self._rates)
        return RateSeries.with_set_births(self.cycle, survival, moves)


def groups_of(models: WeightedFits) -> dict[str, dict[str, Any]]:
    """The groups whose vital rates differ in any of the models, with the levels of each."""
    designs = [design for fit, _ in models for design in fit.model.projected]
    traits = designs[0].setting.traits
    names = [name for name in traits if any(name in Cases([d]).groups for d in designs)]
    if not names:
        return {}
    columns = [traits[name].values for name in names]
    rows = distinct(columns, len(columns[0]))[1]
    combinations = ({name: traits[name].values[row].item() for name in names} for row in rows)
    return {group_label(levels): levels for levels in combinations}


def group_levels(models: WeightedFits, group: str | None, notes: list[str]) -> dict[str, Any]:
    groups, setting = groups_of(models), models[0][0].model.setting
    if group in groups:
        return groups[group]
    if group is None:
        if groups:
            raise InputError(f"The rates differ by group. Name one: {listed(groups, 20)}.")
        return {}
    known = list(groups) or [name for of in setting.histories.groups.values() for name in of]
    if group not in known:
        advice = choices(group, known) if known else "The histories have no groups."
        raise InputError(f'There is no group "{group}" to project. {advice}')
    notes.append("No model that carries weight lets survival or moves differ between groups.")
    return {name: group for name, own in setting.histories.groups.items() if group in own}


def fitted_basis(
    models: WeightedFits,
    cut_off: float,
    group: str | None,
    rainfall: ArmaSet | Arma | None,
    options: SimulationOptions,
) -> Basis:
    """The weighted mean of the models' probabilities, and draws from their mixture."""
    setting = models[0][0].model.setting
    notes: list[str] = []
    levels = group_levels(models, group, notes)
    about_rain: list[str] = []
    if (monthly := setting.histories.time_unit == "month") and rainfall is not None:
        rainfall = None
        notes.append(
            "The steps are months, so the yearly rainfall model is not used in the forecast."
        )
    rain = () if rainfall is None else rain_models(rainfall, about_rain)
    centre = Environment(rain, np.ones(1)).typical_log_rain
    fitted = [FittedModel(fit, levels, centre) for fit, _ in models]
    rates = [rate for model in fitted for rate in model.rates]
    effects = [effect for model in fitted for effect in model.effects if effect]
    ranges = [rate.design.range_of(lag.column) for rate in rates for lag in rain_lags(rate)]

    weights = [weight for _, weight in models]
    choice, *seeds = np.random.SeedSequence(options.seed).spawn(1 + len(models))
    chosen = np.random.default_rng(choice).choice(len(models), options.draws, p=weights)
    counts = np.bincount(chosen, minlength=len(models)).clip(min=_FEWEST_DRAWS)
    estimates = [model.estimates() for model in fitted]
    members = [
        Member(own.fit.name, weight, _FitSource(own.cycle, point), own.draws(count, seed))
        for own, weight, point, count, seed in zip(
            fitted, weights, estimates, counts, seeds, strict=True
        )
    ]
    means = [MeanRate(own, weights) for own in zip(*estimates, strict=True)]

    times = setting.histories.times[:-1]
    years = len(times) if any(effect.by_year for effect in effects) else 1
    environment = Environment(rain if ranges else (), np.full(years, 1 / years), sampled=years > 1)
    notes += [note for rate in rates for note in rate.notes]
    if options.uncertainty == "normal":
        notes += [note for rate in rates for note in rate.draw_notes()]
        if (releases := setting.histories.releases) < _FEW_RELEASES:
            notes.append(
                Caution(
                    f"With only {releases} releases, the intervals may be too narrow. In simulated "
                    "studies of 50 animals, 95% intervals held the true λ 91% of the time for one "
                    'model, and 94% for an average or with uncertainty = "bootstrap".'
                )
            )
    notes += _general_notes(setting, models[0][0].c_hat)
    weather_notes = about_rain * bool(ranges) + [note for own in effects for note in own.notes]
    origin = f"Rates averaged over the {len(models)} models within {cut_off:g} of the best"
    if len(models) == 1:
        origin = f"Rates of the model ({models[0][0].name})"
    return Basis(
        point=_FitSource(setting.cycle, means),
        draws=Mixture([member.draws for member in members], chosen),
        environment=environment,
        options=options,
        origin=origin + (f", for {group}" if group is not None else ""),
        notes=tuple(dict.fromkeys(notes)),
        weather_notes=(
            *dict.fromkeys(weather_notes),
            *_year_notes(rates, environment, bool(ranges)),
        ),
        time_unit=setting.histories.time_unit,
        members=tuple(members),
        years=_study_years(rates, times) if effects else {},
        last_year=None if monthly else int(np.floor(setting.histories.times[-1])),
        fitted_rain=(max(ranges)[0], min(most for _, most in ranges)) if ranges else None,
        lineage=(options.seed, options.draws, *(fit for fit, _ in models)),
    )


def _study_years(rates: Sequence[Typical], times: Floats) -> dict[Any, list[str]]:
    """For each study year, the rates that some model cannot estimate in it."""
    lacking: list[dict[str, None]] = [{} for _ in times]
    for rate in (rate for rate in rates if len(rate.actual) > 1):
        for year, state in np.argwhere(~rate.in_study.usable_states):
            lacking[year][rate.name(state)] = None
    return {plain_number(time): list(names) for time, names in zip(times, lacking, strict=True)}


def _general_notes(setting: Setting, c_hat: float) -> list[str]:
    notes = [f"The draws allow for overdispersion, with ĉ = {c_hat:.3g}."] * (c_hat > 1)
    if (np.abs(np.diff(setting.histories.times) - 1) > 1e-9).any() and setting.allowed.sum() > 1:
        notes.append(
            Caution(
                "Some intervals between occasions are not one time unit long. Survival is scaled "
                "to one unit, but moves are per interval and are projected as they stand."
            )
        )
    return [
        *notes,
        "Resighting data cannot tell death from permanent emigration, so survival is apparent "
        "survival; immigration is not counted, and births are taken as known exactly.",
    ]


def _year_notes(rates: Sequence[Typical], environment: Environment, uses_rain: bool) -> list[str]:
    if (years := len(environment.chances)) == 1:
        return []
    variables = {name for rate in rates for name in rate.design.formula.variables}
    notes = [f"The future replays the {years} study intervals in random order."]
    if uses_rain:
        notes[0] += (
            " They are drawn independently of the simulated rain."
            if environment.rain
            else " They keep the rain that they had: give a rainfall model to simulate it instead."
        )
    if "time" in variables:
        notes.append(
            Caution(
                "Rates fitted year by year vary with sampling error too, so the variance of growth "
                "is overstated, and the risk and the intervals with it."
            )
        )
    if "trend" in variables:
        notes.append(Caution("The fitted trend is not carried on into the future."))
    return notes
