"""The public call that turns vital rates, from any source, into a forecast."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from estim.adapters.census_timing import timing_notes
from estim.adapters.typed import with_typed_rates, with_varying_survival
from estim.arguments import checked
from estim.forecast.environment.weather import VARIED, Environment, given_years
from estim.forecast.forecast import Forecast
from estim.forecast.management.pressures import (
    Pressures,
    checked_hunting,
    checked_mating,
    checked_regulation,
    stage_mask,
)
from estim.forecast.population import PopulationModel
from estim.forecast.simulator import SimulationOptions, Simulator
from estim.forecast.sources import RateSources, given_matrices
from estim.inference.estimates import DEFAULT_SEED
from estim.inference.inputs import checked_cvs
from estim.inference.parallel import Workers, checked_workers
from estim.life_history.regulation import RegulationFit
from estim.messages import InputError, one_of, whole_number
from estim.notes import Caution, announce
from estim.rainfall.model import Arma
from estim.vital_rates import TypedRates, VitalRates

if TYPE_CHECKING:
    from estim.adapters.births import BirthPosterior
    from estim.births.model_set import BirthModels
    from estim.recapture.draws import Sample
    from estim.recapture.fit import Fit
    from estim.recapture.selection.model_set import ModelSet

DEFAULT_DRAWS = {"normal": 10_000, "bootstrap": 500}
FEWEST_DRAWS, MOST_DRAWS = 100, 1_000_000
YEAR_EFFECTS = ("estimated", "none")
DEFAULT_RUN_LENGTH = 10_000
_POSTERIOR_WITHOUT_YEARS = (
    "The posterior has no random years, so its intervals hold only if its formulas explain all the "
    'variation between years. Sample it with random_years = ["survival"].'
)
_NO_FITTED_BIRTHS = (
    'The life cycle has daughters = "fitted", but there are no fitted births. Add a [births] '
    "section, or give the result of fit_births as births."
)
_NO_BIRTHS = (
    "The life cycle has no births, so the population cannot be projected. Add, for example, "
    'births = [{ by = "adult", into = "young", daughters = 0.4 }].'
)


@runtime_checkable
class Sampling(Protocol):
    """A posterior, or several with their weights."""

    notes: tuple[str, ...]

    def samples(self) -> "list[tuple[Sample, float]]": ...


@runtime_checkable
class Integrated(Protocol):
    """The posterior of an integrated model, which holds every vital rate."""

    notes: tuple[str, ...]

    def population(
        self, options: SimulationOptions, rainfall: Any, immigrants: bool
    ) -> PopulationModel: ...


@runtime_checkable
class _RainPosterior(Protocol):
    model: Arma
    alarm: Caution | None


@checked
def project(
    rates: "ModelSet | Fit | VitalRates | Sampling | Integrated",
    *,
    rainfall: Any = None,
    environment: Mapping[Any, Any] | None = None,
    births: "BirthModels | BirthPosterior | None" = None,
    group: str | None = None,
    survival: Mapping[Any, Any] | None = None,
    transition: Mapping[Any, Mapping[Any, Any]] | None = None,
    emigrants: str = "kept",
    immigrants: bool = False,
    hunting: float | Mapping[Any, float] | None = None,
    regulation: "Mapping[str, Any] | RegulationFit | None" = None,
    mating: Mapping[str, Any] | None = None,
    counted: Sequence[Any] | None = None,
    variation: Mapping[str, float] | None = None,
    uncertainty: str = "normal",
    year_effects: str = "estimated",
    draws: int | None = None,
    run_length: int = DEFAULT_RUN_LENGTH,
    seed: int = DEFAULT_SEED,
    workers: Workers = None,
    checkpoint: Any = None,
) -> Forecast:
    """The growth of a population, under mean conditions and in a varying environment.

    Parameters
    ----------
    rates
        A set of models, whose probabilities are averaged by weight over those within its cut-off;
        one fitted model; a posterior or a set of them; typed `VitalRates`; matrices from
        `read_matrix`; a life table from `read_life_table`; or `DelayedRecruitment`. For λ, yearly
        covariates are held at their means over the study years, and yearly rates at their mean.
    rainfall
        The result of `fit_arma`, one of its models, its posterior, or a `RainfallModel`. Without
        it, rates that follow rain get that of the study years, in random order.
    environment
        For several matrices, the chance of each, as in `{"good": 0.7, "bad": 0.3}`; or a Markov
        chain, with such chances for what follows each. By default all are equally likely.
    births
        The result of `fit_births` or its posterior, for the births of the life cycle whose
        daughters are "fitted".
    group
        Which group to project, if the fitted rates differ by group.
    survival, transition
        Rates typed as in `VitalRates`, which replace the fitted ones that they name. The other
        moves of a stage share what is left, in their fitted proportions.
    emigrants
        With live and dead encounters: "kept" projects true survival, and "lost" multiplies it by
        fidelity, for the growth within the study area.
    immigrants
        With the result of `fit_integrated`: whether immigrants go on coming.
    hunting
        The share of each stage that is taken in a step, on top of other deaths. One number will do
        for the adults of `DelayedRecruitment`.
    regulation
        `capacity` K and `strength` b, or the result of `fit_regulation`. Births are multiplied by
        1/(1 + (N/K)ᵇ).
    mating
        The number of `troops`; `males_per_female`, `mates_per_male` and `consort`, each 1 by
        default; and `aggregation`, a number or the result of `fit_troops`, by default Poisson.
        Births are multiplied by the share of females that mate (Dobson and Lyles 1989).
    counted
        The stages that make up N. By default all, but for the infants of `DelayedRecruitment`.
    variation
        CVs of lognormal variation between steps: `births`, `infant_survival`, `survival`,
        `harvest`.
    uncertainty, draws
        "normal" draws a model by its weight and then its coefficients, 10,000 times by default.
        "bootstrap" simulates the study, refits every model and averages afresh, 500 times.
    year_effects
        "estimated" allows for good and bad years, whatever formulas were listed: each fit gets
        random year effects, and every draw and future year carries them. "none" takes the fits as
        they stand, which is the method of Lawler et al. (2009). A posterior has the random years
        that it was sampled with.
    run_length
        The years simulated for each of the first 1,000 draws, for the interval of log λs.
    seed, workers
        The results depend on the seed, and not on `workers`: a number of cores, or a Dask client or
        its scheduler's address.
    checkpoint
        A folder in which a bootstrap keeps what it has finished, to go on from if it is
        interrupted.
    """
    one_of(uncertainty, "uncertainty", DEFAULT_DRAWS)
    one_of(year_effects, "year_effects", YEAR_EFFECTS)
    draws = DEFAULT_DRAWS[uncertainty] if draws is None else draws
    options = SimulationOptions(
        whole_number(draws, "draws", FEWEST_DRAWS, MOST_DRAWS),
        whole_number(run_length, "run_length", 1000, 1_000_000),
        whole_number(seed, "seed", 0, 2**128),
        checked_workers(workers),
    )
    if environment is not None and not (isinstance(rates, VitalRates) and rates.years):
        raise InputError("environment applies to several given matrices only. Remove it.")
    cautions: list[str] = []
    if isinstance(rainfall, _RainPosterior):
        cautions, rainfall = [rainfall.alarm] if rainfall.alarm else [], rainfall.model
    if immigrants and not isinstance(rates, Integrated):
        raise InputError("immigrants applies to the result of fit_integrated only. Remove it.")
    if isinstance(rates, Integrated):
        given: dict[str, Any] = {"births": births, "group": group}
        given |= {"survival": survival, "transition": transition}
        given |= {"emigrants": emigrants != "kept", "uncertainty": uncertainty != "normal"}
        if held := [name for name, value in given.items() if value]:
            raise InputError(f"An integrated model has its own rates and draws. Remove {held[0]}.")
        population = rates.population(options, rainfall, immigrants)
    elif isinstance(rates, VitalRates):
        misplaced = {"group": group is not None, "rainfall": rainfall is not None and not births}
        misplaced |= {"survival": survival is not None, "transition": transition is not None}
        misplaced |= {"uncertainty": uncertainty != "normal", "emigrants": emigrants != "kept"}
        if any(misplaced.values()):
            name = next(name for name, given in misplaced.items() if given)
            raise InputError(f"{name} applies to fitted rates only. Remove it.")
        population = _typed_population(rates, environment, options)
    else:
        population = fitted_population(
            rates,
            options,
            group,
            rainfall,
            uncertainty=uncertainty,
            year_effects=year_effects,
            checkpoint=checkpoint,
            survival=survival,
            transition=transition,
            emigrants=emigrants,
        )
    if not population.cycle.births:
        raise InputError(_NO_BIRTHS)
    if births is not None:
        from estim.adapters.births import with_fitted_births

        with_years = year_effects == "estimated"
        population = with_fitted_births(population, births, rainfall, with_years, options)
    elif not isinstance(rates, Integrated) and any(b.is_fitted for b in population.cycle.births):
        raise InputError(_NO_FITTED_BIRTHS)
    has_census = (
        population.typed_rates and not immigrants and (population.cycle.birth_weights == 1).all()
    )
    timing = timing_notes(population.declared_rates()) if has_census else []
    population = replace(population, notes=(*cautions, *population.notes, *timing))
    population = _with_pressures(population, hunting, regulation, mating, counted)
    forecast = Forecast(Simulator(_with_variation(population, variation), options))
    announce(note for note in forecast.notes if note not in rates.notes)
    return forecast


def fitted_population(
    rates: "ModelSet | Fit | Sampling",
    options: SimulationOptions,
    group: str | None = None,
    rainfall: Any = None,
    uncertainty: str = "normal",
    year_effects: str = "estimated",
    checkpoint: Any = None,
    survival: Mapping[Any, Any] | None = None,
    transition: Mapping[Any, Mapping[Any, Any]] | None = None,
    emigrants: str = "kept",
) -> PopulationModel:
    """The population model of some fits or posteriors."""
    # Imported here so that typed rates and matrices do not load the likelihood.
    from estim.adapters.bootstrap import bootstrapped
    from estim.adapters.fitted.ages import check_no_ages, projectable
    from estim.adapters.fitted.models import ProjectedSet
    from estim.forecast.rates.fitted.year_model import WeightedYearModels, year_models
    from estim.recapture.fit import Fit
    from estim.recapture.selection.model_set import ModelSet

    lost = one_of(emigrants, "emigrants", ("kept", "lost")) == "lost"
    lineage = (options.seed, options.draws, rates, uncertainty, year_effects)
    cautions: list[str] = []
    if isinstance(rates, Sampling):
        if uncertainty != "normal":
            raise InputError("A posterior has its own draws. Remove uncertainty.")
        samples = rates.samples()
        fits: Sequence[tuple[Fit, float]] = [(sample.fit, weight) for sample, weight in samples]
        check_no_ages([fit for fit, _ in fits])
        typed = TypedRates(fits[0][0].model.setting.cycle, survival, transition)
        projected = ProjectedSet(fits, group, rainfall, typed, lost)
        population = projected.by_posteriors([sample for sample, _ in samples], options)
        cautions += [note for note in rates.notes if isinstance(note, Caution)]
        if year_effects == "estimated" and not population.environment.year_series:
            cautions.append(Caution(_POSTERIOR_WITHOUT_YEARS))
        population = with_typed_rates(population, typed, options)
        return replace(population, notes=(*cautions, *population.notes), lineage=lineage)
    if not isinstance(rates, ModelSet | Fit):
        raise InputError(
            f"Cannot project a {type(rates).__name__}. Give the result of fit_models or "
            "read_matrix, or VitalRates."
        )
    fits = projectable(rates, cautions)
    typed = TypedRates(fits[0][0].model.setting.cycle, survival, transition)
    with_years: WeightedYearModels = ()
    if year_effects == "estimated":
        with_years = year_models([fit for fit, _ in fits], rates, options.workers)
    if not with_years and any(fit.model.random for fit, _ in fits):
        cautions.append(
            Caution('The random terms of the formulas are left out, since year_effects is "none".')
        )
    projected = ProjectedSet(fits, group, rainfall, typed, lost, with_years)
    cut_off = rates.cut_off if isinstance(rates, ModelSet) else 0
    population = projected.by_normal_draws(cut_off, options, uncertainty == "normal")
    if uncertainty == "bootstrap":
        population = bootstrapped(population, projected, rates, options, checkpoint)
    population = with_typed_rates(population, typed, options)
    return replace(population, notes=(*cautions, *population.notes), lineage=lineage)


def _typed_population(
    rates: VitalRates, chances: Mapping[Any, Any] | None, options: SimulationOptions
) -> PopulationModel:
    environment, estimates = Environment.constant(), RateSources.typed(rates.stack)
    origin, weather_notes = rates.origin, []
    if rates.years:
        environment = given_years(rates.years, chances)
        estimates = given_matrices(rates.yearly, environment.chances)
        order = "independently, each equally likely"
        if chances:
            origin += ", weighted by their long-run shares"
            independent = environment.chain is None
            order = (
                "independently, with the chances given" if independent else "by the Markov chain"
            )
        weather_notes.append(f"The matrices follow each other {order}. They are taken as exact.")
    time_unit = "time step"
    if rates.step_years is not None:
        time_unit = "year" if rates.step_years == 1 else f"{rates.step_years:.3g}-year step"
    draws = rates.draws(options.draws, np.random.default_rng(options.seed))
    population = PopulationModel(
        estimates=estimates,
        draws=RateSources.typed(draws) if draws else None,
        environment=environment,
        pressures=Pressures.none(estimates.cycle),
        origin=origin,
        notes=rates.notes,
        weather_notes=tuple(weather_notes),
        time_unit=time_unit,
        years=dict.fromkeys(rates.years, ()),
        lineage=(options.seed, options.draws, rates),
        typed=rates,
    )
    if rates.typed_rates:
        return with_typed_rates(population, rates.typed_rates, options)
    return (
        with_varying_survival(population, rates.survival_cvs) if rates.survival_cvs else population
    )


def _with_pressures(
    population: PopulationModel, hunting: Any, regulation: Any, mating: Any, counted: Any
) -> PopulationModel:
    cycle, typed, notes = population.cycle, population.typed, list(population.notes)
    if counted is not None and regulation is None and mating is None:
        raise InputError("counted applies to regulation and mating only. Remove it.")
    survival, declared = population.declared_rates().survival[0], cycle.declared
    shares, pattern = checked_hunting(declared, survival, hunting, typed.hunted if typed else ())
    pressures = Pressures(
        shares[cycle.stage_of],
        None if pattern is None else pattern[cycle.stage_of],
        stage_mask(cycle, counted or (typed and typed.counted) or declared.stages, "counted"),
        checked_regulation(regulation, notes),
        checked_mating(mating, notes),
    )
    if pressures.density_dependent:
        notes.append(
            "λ and the other long-run figures hold while every female mates and none is crowded. "
            "The births given are taken as those of such a population."
        )
    origin = population.origin
    if pressures.hunting.any():
        origin += ", with hunting taken from survival"
    return replace(population, pressures=pressures, origin=origin, notes=tuple(notes))


def _with_variation(population: PopulationModel, variation: Any) -> PopulationModel:
    *rate_cvs, harvest_cv = checked_cvs(variation, "variation", VARIED).tolist()
    notes = population.weather_notes
    if any(rate_cvs):
        notes += (
            "Each step has its own lognormal factors, shared by the stages. Survival stays "
            "at or below 1.",
        )
    environment = replace(population.environment, rate_cvs=tuple(rate_cvs), harvest_cv=harvest_cv)
    return replace(population, environment=environment, weather_notes=notes)
