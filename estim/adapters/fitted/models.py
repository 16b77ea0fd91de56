"""What all forecasts from capture histories share, however their coefficients are drawn."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from estim.adapters.fitted.expansion import cycle_for
from estim.adapters.fitted.fitted_rate import FittedRate, LinkDraws
from estim.adapters.fitted.normal_draws import Errors, NormalRate
from estim.adapters.fitted.rate_design import CannotProject, RateDesign, Target, needed
from estim.adapters.fitted.selection import group_levels
from estim.adapters.fitted.year_table import EffectsByRate, ModelYears, run_cautions, year_table
from estim.adapters.rain import rain_models
from estim.adapters.request import Request
from estim.arrays import Floats, Ints, last_true
from estim.data.encounters import NOT_RECORDED, SHORT_UNITS
from estim.forecast.environment.weather import Environment, RainModels
from estim.forecast.population import Ensemble, Member, PopulationModel, StartingNumbers, Timeline
from estim.forecast.provenance import Provenance
from estim.forecast.sources import Average, Mixture, RateSource, RateSources, Typed
from estim.glmm.years import YearDraws
from estim.lifecycle import LifeCycle
from estim.matrix.structure import reaches
from estim.messages import InputError, counted, one_of, plain_number
from estim.notes import Caution, Note, Stages
from estim.recapture.draws import RateDraws, normal_draws
from estim.recapture.fit import Fit
from estim.recapture.model.model_data import ModelData
from estim.recapture.selection.candidates import without_random_terms
from estim.recapture.selection.reweighing import WeightedFits, WeightedRefits, year_notes
from estim.recapture.selection.year_refit import YearRefit
from estim.substages import ExpandedCycle
from estim.vital_rates import TypedRates

_STEP_YEARS = {"year": 1.0, "month": 1 / 12}


class ProjectedModel:
    """The vital rates of one fit for one group, from which their sources are made. With `years`,
    the sources allow for random years."""

    def __init__(self, fit: Fit, target: Target, years: YearRefit | None = None) -> None:
        self.fit, self.target, self.cycle = fit, target, target.cycle
        self.years = years if years and years.designs else None
        self.rates = {
            design.rate.name: RateDesign(fit, design, target)
            for design in needed(fit, target.emigrants_lost)
        }

    def is_typed(self, name: str) -> bool:
        """Whether typed values replace the whole of a rate, so that its fit plays no part."""
        typed = self.target.typed
        return bool(typed.by_rate.get(name)) and len(typed.settled(name)) == len(typed.cycle.stages)

    def estimates(self) -> RateSources:
        shift, effects = np.zeros(self.fit.model.size), dict[str, YearDraws]()
        if self.years:
            shift, effects = self.years.estimate()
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
        """The sources whose draws are those of a posterior, in this `order`."""
        effects, first_score = {}, 1
        for name, rate in draws.items():
            if name in self.rates and rate.years:
                effects[name] = replace(rate.years.take(order), first_score=first_score)
                first_score += len(rate.years.loadings)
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
        """Substages have the year effects of their stage."""
        return {name: effects[name].on_outcomes(self.rates[name].outcome_of) for name in effects}

    def declared(self, effects: EffectsByRate) -> EffectsByRate:
        """The reverse of `_expanded`."""
        declared = {}
        for name, expanded in effects.items():
            first_copies = np.unique(self.rates[name].outcome_of, return_index=True)[1]
            declared[name] = expanded.on_outcomes(first_copies)
        return declared

    def _sources(self, fitted: Mapping[str, RateSource], count: int) -> RateSources:
        # If only other models have classes that differ, any shares will do for this one.
        if self.cycle.share_of is not None and "class_share" not in fitted:
            classes = self.fit.model.setting.records.classes
            equal = np.full((1, classes * len(self.cycle.declared.stages)), 1 / classes)
            fitted = {**fitted, "class_share": Typed(equal)}
        if "transition" not in fitted:  # Biographies have only the moves of age, or typed ones.
            fitted = {**fitted, "transition": Typed(np.ones((1, len(self.cycle.move_table))))}
        for name in filter(self.is_typed, self.rates):
            columns = self.rates[name].design.outcomes.named.sum()
            fitted = {**fitted, name: Typed(np.ones((1, columns)))}
        return RateSources.fitted(self.cycle, fitted, count)


class ProjectedSet:
    """Weighted fits for one group, and the rain that they are forecast with. `with_years` are the
    same models with random years, which then take the place of the fits."""

    def __init__(
        self, fits: WeightedFits, request: Request, with_years: WeightedRefits = ()
    ) -> None:
        listed_fits = [fit for fit, _ in fits]
        self.setting, self.c_hat = listed_fits[0].model.setting, listed_fits[0].c_hat
        self.options = request.options
        lost = one_of(request.emigrants, "emigrants", ("kept", "lost")) == "lost"
        declared = self.setting.cycle.with_births_of(request.life_cycle)
        typed = TypedRates(declared, request.survival, request.transition)
        self._notes: list[str] = []
        self.group, levels = group_levels(listed_fits, request.group, self._notes)
        self._rain, self._rain_notes = self._rain_models(request.rainfall)
        typical_log_rain = float(self._rain[0][0].point().mean[0]) if self._rain else None
        _check_sources(self.setting, typed, lost)
        used = [years.fit for years, _ in with_years] or listed_fits
        cycle = cycle_for([design for fit in used for design in needed(fit, lost)], typed.cycle)
        self.target = target = Target(levels, typical_log_rain, typed, cycle, lost)
        if with_years:
            self.models = [ProjectedModel(years.fit, target, years) for years, _ in with_years]
        else:
            self.models = [ProjectedModel(without_random_terms(fit), target) for fit in listed_fits]
        self.weights = [weight for _, weight in with_years or fits]
        self.rates: list[RateDesign] = []
        for model in self.models:
            self.rates += [rate for name, rate in model.rates.items() if not model.is_typed(name)]
        if self.varies_at_random:
            any_typed = bool(typed.by_rate["survival"] or typed.by_rate["transition"])
            self._notes += year_notes(listed_fits, with_years[0][0], any_typed)

    def has_years(self, name: str) -> bool:
        """Whether some model gives a rate random years."""
        refits = [model.years for model in self.models if model.years]
        return any(name in each.designs for each in refits)

    @property
    def varies_at_random(self) -> bool:
        """Whether a vital rate that is not typed has been refitted with random years."""
        rates = (rate.design.rate for rate in self.rates)
        return any(rate.projected and self.has_years(rate.name) for rate in rates)

    def population(
        self, ensemble: Ensemble, provenance: Provenance, starting: Callable[[], StartingNumbers]
    ) -> PopulationModel:
        """The population model whose estimates are the weighted mean of the members' probabilities,
        and whose draws come from their mixture. `provenance` is completed with what the fits say.
        """
        (members, chosen), cycle = ensemble, self.target.cycle
        assert chosen is not None
        draws = {}
        for name in _fitted_names(members[0].draws):
            draws[name] = Mixture([member.draws.by_rate[name] for member in members], chosen)
        environment = self._environment(members)
        provenance = self._completed(provenance, environment)
        population = PopulationModel(
            estimates=averaged([member.estimates for member in members], np.array([self.weights])),
            draws=RateSources.fitted(cycle, draws, len(chosen)),
            environment=environment,
            time=self._timeline(environment),
            provenance=provenance,
            ensemble=ensemble,
            starting=starting,
        )
        pairs = zip(self.models, members, strict=True)
        effects = [model.declared(_year_effects(member.draws)) for model, member in pairs]
        population = self.with_year_table(population, effects, chosen)
        common = population.environment.common_years
        return population.with_notes(*run_cautions(common.autocorrelation) if common else ())

    def _completed(self, provenance: Provenance, environment: Environment) -> Provenance:
        """With the group, the best model's row for each rate, and the notes on the fits."""
        origin, rows = provenance.origin, dict(provenance.rows)
        if self.group is not None:
            origin += f", for {self.group}"
        for rate in self.models[0].rates.values():
            rows |= rate.origins
        of_rates = [note for rate in self.rates for note in rate.notes]
        notes = [*self._notes, *of_rates, *provenance.notes]
        notes += _general_notes(self.setting, self.target, self.c_hat)
        of_weather = list(_weather_notes(self.rates, environment))
        if environment.fitted_rain:
            of_weather = self._rain_notes + of_weather
        return replace(
            provenance,
            origin=origin,
            rows=rows,
            notes=tuple(dict.fromkeys(notes)),
            weather_notes=tuple(dict.fromkeys(of_weather)),
        )

    def with_year_table(
        self, population: PopulationModel, draws: Sequence[EffectsByRate], chosen: Ints
    ) -> PopulationModel:
        """With the table of year effects and their common years, from each model's `draws`."""
        members, models = population.ensemble.members, []
        for model, member, effects in zip(self.models, members, draws, strict=True):
            estimate = model.declared(_year_effects(member.estimates))
            models.append(ModelYears(member.weight, estimate, effects))
        table, common = year_table(self.models[0].rates, models, chosen)
        joined = [model.years.joined if model.years else None for model in self.models]
        if common and None not in joined:
            common = common._replace(joined=float(np.dot(self.weights, np.array(joined))))
        return population.with_provenance(year_sds=table).with_environment(common_years=common)

    def _rain_models(self, rainfall: Any) -> tuple[RainModels, list[str]]:
        if rainfall is None:
            return (), []
        if (unit := self.setting.histories.time_unit) in SHORT_UNITS:
            text = (
                "The steps are {unit}s, so the yearly rainfall model is not used in the forecast."
            )
            self._notes.append(Note("rain_model_unused", text, unit=unit))
            return (), []
        return rain_models(rainfall)

    def _environment(self, members: Sequence[Member]) -> Environment:
        effects = [each for member in members for each in _year_effects(member.draws).values()]
        ranges = [rate.design.range_of(lag.column) for rate in self.rates for lag in rate.rain_lags]
        fitted_rain = None
        if ranges:
            fitted_rain = max(least for least, _ in ranges), min(most for _, most in ranges)
        replayed = max((len(rate.replay.changes) for rate in self.rates), default=1)
        rain_effects = [rate.replay.rain for rate in self.rates]
        environment = Environment(
            rain=self._rain if ranges else (),
            chances=np.full(replayed, 1 / replayed),
            sampled=replayed > 1,
            year_series=max((each.scores[-1] for each in effects), default=0),
            fitted_rain=fitted_rain,
            rain_is_limited=any(rain and rain.limits is not None for rain in rain_effects),
        )
        for rate in self.rates:
            for lag in rate.density_lags:
                environment = environment.with_density(rate.design.range_of(lag.column), lag.years)
        return environment

    def _timeline(self, environment: Environment) -> Timeline:
        histories, last_year = self.setting.histories, None
        if histories.time_unit not in SHORT_UNITS:
            last_year = int(np.floor(histories.times[-1]))
        varies = environment.year_series or any(rate.varies for rate in self.rates)
        years = self._study_years() if varies else {}
        return Timeline(histories.time_unit, _STEP_YEARS.get(histories.time_unit), years, last_year)

    def _study_years(self) -> dict[Any, list[str]]:
        """For each study year, the rates that some model cannot estimate in it."""
        years = [plain_number(time) for time in self.setting.histories.times[:-1]]
        lacking: dict[Any, dict[str, None]] = {year: {} for year in years}
        for rate in self.rates:
            for year, name in rate.gaps():
                lacking[years[year]][name] = None
        return {year: list(names) for year, names in lacking.items()}


def _check_sources(setting: ModelData, typed: TypedRates, emigrants_lost: bool) -> None:
    if emigrants_lost and "fidelity" not in setting.rates:
        raise InputError('emigrants = "lost" needs the fidelity of kind = "live_dead". Remove it.')
    if setting.cycle.first_ages and typed.by_rate["transition"]:
        raise InputError("The moves between age classes follow from age. Remove transition.")
    lacks_moves = "survival" in setting.rates and "transition" not in setting.rates
    by_stage = lacks_moves and not setting.cycle.first_ages
    if by_stage and len(typed.settled("transition")) < len(setting.cycle.stages):
        raise CannotProject(
            "The population cannot be projected, because biographies give no moves between stages. "
            "Use age_classes, or type each transition under [population]."
        )


def averaged(models: Sequence[RateSources], weights: Floats) -> RateSources:
    """The models' fitted rates, averaged by `weights`, which are by draw and model."""
    averages = {}
    for name in _fitted_names(models[0]):
        sources, shares = [model.by_rate[name] for model in models], weights
        # The shares of classes count only in the models that fit them.
        if not all(fitted := [isinstance(source, FittedRate) for source in sources]):
            shares = weights * np.where(fitted, 1, 1e-12)
            shares /= shares.sum(axis=1, keepdims=True)
        averages[name] = Average(sources, shares)
    return RateSources.fitted(models[0].cycle, averages, len(weights))


def _fitted_names(sources: RateSources) -> list[str]:
    return [name for name in sources.by_rate if name != "births"]


def _year_effects(sources: RateSources) -> EffectsByRate:
    effects = {}
    for name, source in sources.by_rate.items():
        if isinstance(source, FittedRate) and source.draws.year_effects:
            effects[name] = source.draws.year_effects
    return effects


def _general_notes(setting: ModelData, target: Target, c_hat: float) -> Iterator[str]:
    yield from _substage_notes(setting, target)
    if c_hat > 1:
        text = "The draws allow for overdispersion, with ĉ = {c_hat:.3g}."
        yield Note("draws_overdispersed", text, c_hat=c_hat)
    has_moves = setting.allowed.sum() > 1 or target.emigrants_lost
    if has_moves and (np.abs(setting.intervals - 1) > 1e-9).any():
        yield Caution(
            "moves_per_interval",
            "Some intervals between occasions are not one time unit long. Survival is scaled to "
            "one unit, but moves are per interval and are projected as they stand.",
        )
    if not setting.histories.is_dated:
        yield Caution(
            "no_dates_for_years",
            "The biographies have no dates, so the forecast cannot allow for good and bad years. "
            "Its intervals are too narrow if years differ.",
        )
    yield setting.histories.about.emigration_note(target.emigrants_lost)
    if any(birth.rate and not birth.rate.has_error for birth in target.cycle.births):
        yield Note(
            "births_exact",
            "Births are taken as known exactly, which makes the intervals too narrow. Give "
            "daughters an error, as in {{ estimate = 0.4, se = 0.05 }}.",
        )


def _substage_notes(setting: ModelData, target: Target) -> Iterator[str]:
    cycle = target.cycle
    if setting.records.transients:
        text = "The population is that of the residents. Transients are left out."
        yield Note("residents_only", text)
    if isinstance(cycle, ExpandedCycle):
        yield cycle.note()
    if cycle.declared.durations:
        yield from _duration_notes(setting, cycle.declared)
    if cycle.share_of is not None:
        yield Note(
            "class_of_daughters",
            "Daughters join the classes in the shares that newly marked animals have, whatever "
            "their mother's class. If one class is easier to catch, its share is overstated.",
        )
    if (cycle.birth_weights != 1).any():
        text = "Births go on all year. Half of those of a year of age count at each of its ends."
        yield Note("birth_flow", text)


def _duration_notes(setting: ModelData, cycle: LifeCycle) -> Iterator[Note]:
    """Say that the fits do not use the durations, and name any that the histories contradict."""
    # Without recorded stages, the fits also have to guess whose survival they see.
    severity = Caution if NOT_RECORDED in setting.histories.states else Note
    yield severity(
        "durations_replace_moves",
        "The durations take the place of the fitted chances of leaving {stages}. The fits do not "
        "use them: if the animals' ages are known, age_classes makes the fits exact too.",
        stages=Stages(cycle.durations, "stage"),
    )
    leads_to = reaches(setting.allowed.T)  # by destination and origin
    for stage, steps in cycle.lengths.items():
        number = cycle.stages.index(stage)
        can_return = (leads_to[number] & leads_to[:, number]).sum() > 1
        seen = setting.records.codes == number + 1
        too_long = seen.any(axis=1) & (last_true(seen) - seen.argmax(axis=1) >= steps)
        if too_long.any() and not can_return:
            yield Caution(
                "duration_exceeded",
                "{animals} stayed in {stage} for more than its {steps} steps, the first being "
                "{label}. Check the duration, and those records.",
                animals=counted(int(setting.histories.counts @ too_long), "animal"),
                stage=Stages(stage, "stage"),
                steps=steps,
                label=setting.histories.labels[too_long.argmax()],
            )


def _weather_notes(rates: Sequence[RateDesign], environment: Environment) -> Iterator[str]:
    """How the fitted rates vary between simulated years."""
    for rate in rates:
        if rate.replay.rain:
            yield from rate.replay.rain.notes
    if environment.sampled:
        yield from _replay_notes(rates, environment)
    if environment.year_series:
        yield Note(
            "new_year_effects",
            "Every future year gets new year effects. They come in runs as far as the "
            "autocorrelation says, and a future goes on from the last year of the study.",
        )


def _replay_notes(rates: Sequence[RateDesign], environment: Environment) -> Iterator[str]:
    text = "The future replays the {years} study intervals in random order."
    if environment.rain:
        text += " They are drawn independently of the simulated rain."
    elif environment.fitted_rain:
        text += " They keep the rain that they had: give a rainfall model to simulate it instead."
    yield Note("years_replayed", text, years=len(environment.chances))
    if any(rate.design.formula.free_by_year for rate in rates):
        yield Caution(
            "sampling_error_replayed",
            "Rates fitted year by year vary with sampling error too, so the variance of "
            "growth is overstated, and the risk and the intervals with it.",
        )
    if any("trend" in rate.design.formula.variables for rate in rates):
        yield Caution("trend_not_projected", "The fitted trend is not carried on into the future.")
