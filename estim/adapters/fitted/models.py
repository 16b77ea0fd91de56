"""From fitted models to a population model, by normal draws or by draws from their posteriors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from estim.adapters.fitted.ages import WeightedFits
from estim.adapters.fitted.expansion import cycle_for
from estim.adapters.fitted.fitted_rate import FittedRate, LinkDraws, YearEffects
from estim.adapters.fitted.groups import group_levels
from estim.adapters.fitted.normal_draws import Errors, NormalRate, draw_notes
from estim.adapters.fitted.notes import general_notes
from estim.adapters.fitted.rate_design import CannotProject, RateDesign, RateName, Target, needed
from estim.adapters.fitted.starting import starting_numbers
from estim.adapters.fitted.year_sds import EffectsByRate, sd_table, year_effects_of
from estim.arrays import Floats, Ints
from estim.data.encounters import SHORT_UNITS
from estim.forecast.environment.weather import Environment, RainModels, rain_models
from estim.forecast.management.pressures import Pressures
from estim.forecast.population import Member, PopulationModel
from estim.forecast.rates.fitted.year_model import (
    WeightedYearModels,
    YearModel,
    run_cautions,
    year_notes,
)
from estim.forecast.simulator import SimulationOptions
from estim.forecast.sources import Average, Mixture, RateSource, RateSources, Typed
from estim.messages import InputError, plain_number
from estim.notes import Caution
from estim.rainfall.arma import ArmaSet
from estim.rainfall.model import Arma
from estim.recapture.draws import RateDraws, Sample, normal_draws
from estim.recapture.fit import Fit
from estim.recapture.model.model_data import ModelData
from estim.recapture.selection.candidates import without_random_terms
from estim.vital_rates import TypedRates

# A model with little weight still gets this many draws, for intervals of its own.
_FEWEST_DRAWS = 400
# Intervals for λ held their level in simulated studies a little larger than this (docs/checks.md).
_FEW_RELEASES = 400


class ProjectedModel:
    """The vital rates of one fit for one group, from which their sources are made. With `years`,
    the sources allow for random years."""

    def __init__(self, fit: Fit, target: Target, years: YearModel | None = None) -> None:
        self.fit, self.target, self.cycle = fit, target, target.cycle
        self.years = years if years and years.designs else None
        self.rates = {
            design.rate.name: RateDesign(fit, design, target)
            for design in needed(fit, target.emigrants_lost)
        }

    def unfitted(self) -> dict[RateName, str]:
        """The source of each rate that the animals of its own stage did not give."""
        return {name: text for rate in self.rates.values() for name, text in rate.unfitted.items()}

    def estimates(self) -> RateSources:
        shift, effects = (
            self.years.estimate() if self.years else (np.zeros(self.fit.model.size), {})
        )
        return self._normal(Errors.point(shift), effects, np.random.SeedSequence(0))

    def normal_draws(self, count: int, seed: np.random.SeedSequence) -> RateSources:
        rng = np.random.default_rng(seed)
        if self.years:
            scores, effects = self.years.draw(count, rng)
        else:
            scores, effects = rng.standard_normal((count, self.fit.covariance_root.shape[1])), {}
        return self._normal(Errors.drawn(self.fit, scores, rng), effects, seed)

    def coefficient_draws(self, count: int, seed: np.random.SeedSequence) -> dict[str, RateDraws]:
        """Those of every rate that lie behind the `normal_draws` with this seed."""
        draws = self.years.rate_draws if self.years else partial(normal_draws, self.fit)
        return draws(count, np.random.default_rng(seed))

    def from_coefficients(
        self, coefficients: Mapping[str, Floats], effects: EffectsByRate
    ) -> RateSources:
        """The sources whose draws are the given ones."""
        effects = self._expanded(effects)
        sources = {
            name: FittedRate(rate, LinkDraws.of(rate, coefficients[name], effects.get(name)))
            for name, rate in self.rates.items()
        }
        return self._sources(sources, len(coefficients["survival"]))

    def from_posterior(self, draws: Mapping[str, RateDraws], order: Ints) -> RateSources:
        effects, first_score = {}, 1
        for name, rate in draws.items():
            if name in self.rates and len(rate.loadings):
                effects[name] = YearEffects(
                    rate.loadings, 0 * rate.sds, rate.sds, rate.effects, order, first_score
                )
                first_score += len(rate.loadings)
        return self.from_coefficients(
            {name: draws[name].coefficients[order] for name in draws}, effects
        )

    def _normal(
        self, errors: Errors, effects: EffectsByRate, seed: np.random.SeedSequence
    ) -> RateSources:
        seeds = dict(zip(self.rates, seed.spawn(len(self.rates)), strict=True))
        effects = self._expanded(effects)
        sources = {
            name: NormalRate(rate, errors, seeds[name], effects.get(name))
            for name, rate in self.rates.items()
        }
        return self._sources(sources, len(errors.coefficients))

    def _expanded(self, effects: EffectsByRate) -> EffectsByRate:
        return {name: effects[name].on_outcomes(self.rates[name].outcome_of) for name in effects}

    def _sources(self, fitted: Mapping[str, RateSource], count: int) -> RateSources:
        """If only other models have classes that differ, any shares will do for this one."""
        if self.cycle.share_of is not None and "class_share" not in fitted:
            classes = self.fit.model.setting.records.classes
            equal = np.full((1, classes * len(self.cycle.declared.stages)), 1 / classes)
            fitted = {**fitted, "class_share": Typed(equal)}
        if "transition" not in fitted:  # Biographies have only the moves of age, or typed ones.
            fitted = {**fitted, "transition": Typed(np.ones((1, len(self.cycle.move_table))))}
        return RateSources.fitted(self.cycle, fitted, count)


class ProjectedSet:
    """Weighted fits for one group, and the rain that they are forecast with. `with_years` are the
    same models with random years, which then take the place of the fits."""

    def __init__(
        self,
        fits: WeightedFits,
        group: str | None,
        rainfall: ArmaSet | Arma | None,
        typed: TypedRates,
        emigrants_lost: bool,
        with_years: WeightedYearModels = (),
    ) -> None:
        self.setting, self.c_hat = fits[0][0].model.setting, fits[0][0].c_hat
        self._notes: list[str] = []
        self._rain_notes: list[str] = []
        self.group, levels = group_levels([fit for fit, _ in fits], group, self._notes)
        self._rain: RainModels = ()
        if rainfall is not None and (unit := self.setting.histories.time_unit) in SHORT_UNITS:
            self._notes.append(
                f"The steps are {unit}s, so the yearly rainfall model is not used in the forecast."
            )
        elif rainfall is not None:
            self._rain = rain_models(rainfall, self._rain_notes)
        typical_log_rain = float(self._rain[0][0].point().mean[0]) if self._rain else None
        _check_sources(self.setting, typed, emigrants_lost)
        used = [years.fit for years, _ in with_years] or [fit for fit, _ in fits]
        cycle = cycle_for([design for fit in used for design in needed(fit, emigrants_lost)])
        self.target = target = Target(levels, typical_log_rain, typed, cycle, emigrants_lost)
        if with_years:
            self.models = [ProjectedModel(years.fit, target, years) for years, _ in with_years]
        else:
            self.models = [ProjectedModel(without_random_terms(fit), target) for fit, _ in fits]
        self.weights = [weight for _, weight in with_years or fits]
        self.rates = [rate for model in self.models for rate in model.rates.values()]
        if any(model.years for model in self.models):
            self._notes += year_notes([fit for fit, _ in fits]) + run_cautions(with_years[0][0])

    def by_normal_draws(
        self, cut_off: float, options: SimulationOptions, with_cautions: bool
    ) -> PopulationModel:
        """Each draw picks a model by its weight, and then the coefficients of that model."""
        models, weights = self.models, self.weights
        choice, *seeds = np.random.SeedSequence(options.seed).spawn(1 + len(models))
        chosen = np.random.default_rng(choice).choice(len(models), options.draws, p=weights)
        counts = np.bincount(chosen, minlength=len(models)).clip(min=_FEWEST_DRAWS)
        members = [
            Member(model.fit.name, weight, model.estimates(), model.normal_draws(count, seed))
            for model, weight, count, seed in zip(models, weights, counts, seeds, strict=True)
        ]
        origin = f"Rates averaged over the {len(models)} models within {cut_off:g} of the best"
        if len(models) == 1:
            origin = f"Rates of the model ({members[0].name})"
        if any(model.years for model in models):
            origin += ", with random years"
        population = self._population(
            members, chosen, origin, self._cautions() if with_cautions else []
        )
        drawn = [
            (model.fit, partial(model.coefficient_draws, count, seed))
            for model, count, seed in zip(models, counts, seeds, strict=True)
        ]
        starting = partial(starting_numbers, drawn, chosen, self.target.levels, options, True)
        return replace(population, best_model=models[0], starting=starting)

    def _cautions(self) -> list[str]:
        """Where the normal approximation is doubtful."""
        notes = [note for rate in self.rates for note in draw_notes(rate)]
        releases = self.setting.histories.releases
        if releases < _FEW_RELEASES and not (
            self.models[0].years or self.setting.records.kind.followed
        ):
            notes.append(
                Caution(
                    f"With only {releases} releases, the intervals may be too narrow. In simulated "
                    "studies of 50 animals, 95% intervals held the true λ 91% of the time for one "
                    'model, and 94% for an average or with uncertainty = "bootstrap".'
                )
            )
        return notes

    def by_posteriors(
        self, samples: Sequence[Sample], options: SimulationOptions
    ) -> PopulationModel:
        """The estimates are those at the posterior medians of the coefficients."""
        members, drawn = [], []
        for model, weight, sample in zip(self.models, self.weights, samples, strict=True):
            medians = {name: sample.rates[name].median() for name in model.rates}
            order = posterior_order(len(sample.rates["survival"].sds), options)
            drawn.append((sample.fit, partial(_in_order, sample.rates, order)))
            estimates = model.from_posterior(medians, np.zeros(1, dtype=np.int64))
            draws = model.from_posterior(sample.rates, order)
            members.append(Member(sample.fit.name, weight, estimates, draws))
        origin = f"The stacked posteriors of {len(members)} models"
        if len(members) == 1:
            origin = f"The posterior of the model ({members[0].name})"
        chosen = options.rng("stacking").choice(len(members), options.draws, p=self.weights)
        population = self._population(members, chosen, origin, [])
        notes = (
            *population.notes,
            "Estimates are the values at the posterior medians of the coefficients.",
        )
        starting = partial(starting_numbers, drawn, chosen, self.target.levels, options, False)
        return replace(population, uncertainty="posterior", notes=notes, starting=starting)

    def _population(
        self, members: Sequence[Member], chosen: Ints, origin: str, cautions: Sequence[str]
    ) -> PopulationModel:
        """The estimates are the weighted mean of the models' probabilities, and the draws come from
        their mixture."""
        cycle, histories, rates = self.target.cycle, self.setting.histories, self.rates
        effects = [
            effects for member in members for effects in year_effects_of(member.draws).values()
        ]
        year_series = max((series.scores[-1] for series in effects), default=0)
        estimates = averaged([member.estimates for member in members], np.array([self.weights]))
        draws = {
            name: Mixture([member.draws.by_rate[name] for member in members], chosen)
            for name in members[0].draws.by_rate
            if name != "births"
        }
        ranges = [rate.design.range_of(lag.column) for rate in rates for lag in rate.rain_lags]
        rain_effects = [rate.replay.rain for rate in rates if rate.replay.rain]
        replayed = max(len(rate.replay.changes) for rate in rates)
        rain, chances = self._rain if ranges else (), np.full(replayed, 1 / replayed)
        environment = Environment(rain, chances, sampled=replayed > 1, year_series=year_series)
        weather_notes = [note for effect in rain_effects for note in effect.notes]
        if ranges:
            weather_notes = self._rain_notes + weather_notes
        if replayed > 1:
            weather_notes += self._replay_notes(replayed, bool(ranges))
        if year_series:
            weather_notes.append(
                "Every future year gets new year effects, which are independent of the year before."
            )
        notes = [*self._notes, *(note for rate in rates for note in rate.notes), *cautions]
        return PopulationModel(
            estimates=estimates,
            draws=RateSources.fitted(cycle, draws, len(chosen)),
            environment=environment,
            pressures=Pressures.none(cycle),
            origin=origin if self.group is None else f"{origin}, for {self.group}",
            notes=(*dict.fromkeys(notes), *general_notes(self.setting, self.target, self.c_hat)),
            weather_notes=tuple(dict.fromkeys(weather_notes)),
            time_unit=histories.time_unit,
            members=tuple(members),
            member_of_draw=chosen,
            fitted_sources=self.models[0].unfitted(),
            year_effects=sd_table(members, chosen),
            years=self._study_years() if year_series or any(rate.varies for rate in rates) else {},
            last_year=None
            if histories.time_unit in SHORT_UNITS
            else int(np.floor(histories.times[-1])),
            fitted_rain=(max(ranges)[0], min(most for _, most in ranges)) if ranges else None,
            rain_is_limited=any(effect.limits is not None for effect in rain_effects),
        )

    def _study_years(self) -> dict[Any, list[str]]:
        """For each study year, the rates that some model cannot estimate in it."""
        years = [plain_number(time) for time in self.setting.histories.times[:-1]]
        lacking: dict[Any, dict[str, None]] = {year: {} for year in years}
        for rate in self.rates:
            if len(rate.rows) > 1:
                for year, state in np.argwhere(~rate.in_study.usable_states):
                    if state not in rate.typed_states:
                        lacking[years[year]][rate.name(state)] = None
        return {year: list(names) for year, names in lacking.items()}

    def _replay_notes(self, years: int, uses_rain: bool) -> list[str]:
        replay = f"The future replays the {years} study intervals in random order."
        if uses_rain and self._rain:
            replay += " They are drawn independently of the simulated rain."
        elif uses_rain:
            replay += (
                " They keep the rain that they had: give a rainfall model to simulate it instead."
            )
        notes = [replay]
        if any(rate.design.formula.free_by_year for rate in self.rates):
            notes.append(
                Caution(
                    "Rates fitted year by year vary with sampling error too, so the variance of "
                    "growth is overstated, and the risk and the intervals with it."
                )
            )
        if any("trend" in rate.design.formula.variables for rate in self.rates):
            notes.append(Caution("The fitted trend is not carried on into the future."))
        return notes


def _check_sources(setting: ModelData, typed: TypedRates, emigrants_lost: bool) -> None:
    if emigrants_lost and "fidelity" not in setting.rates:
        raise InputError('emigrants = "lost" needs the fidelity of kind = "live_dead". Remove it.')
    if setting.cycle.first_ages and typed.by_rate["transition"]:
        raise InputError("The moves between age classes follow from age. Remove transition.")
    by_stage = "transition" not in setting.rates and not setting.cycle.first_ages
    if by_stage and len(typed.settled("transition")) < len(setting.cycle.stages):
        raise CannotProject(
            "The population cannot be projected, because biographies give no moves between stages. "
            "Use age_classes, or type each transition under [population]."
        )


def averaged(models: Sequence[RateSources], weights: Floats) -> RateSources:
    """The models' fitted rates, averaged by `weights`, which are by draw and model."""
    averages = {}
    for name in (name for name in models[0].by_rate if name != "births"):
        sources, shares = [model.by_rate[name] for model in models], weights
        # The shares of classes count only in the models that fit them.
        if not all(fitted := [isinstance(source, FittedRate) for source in sources]):
            shares = weights * np.where(fitted, 1, 1e-12)
            shares /= shares.sum(axis=1, keepdims=True)
        averages[name] = Average(sources, shares)
    return RateSources.fitted(models[0].cycle, averages, len(weights))


def posterior_order(size: int, options: SimulationOptions) -> Ints:
    """The draw of a posterior behind each draw of a forecast. Neighbouring draws of a chain are
    alike, and some results use only the first draws."""
    return np.resize(options.rng("posterior").permutation(size), options.draws)


def _in_order(rates: Mapping[str, RateDraws], order: Ints) -> dict[str, RateDraws]:
    return {name: draws.take(order) for name, draws in rates.items()}
