"""The public call that turns vital rates, from any source, into a forecast."""

from collections.abc import Mapping, Sequence
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from estim.adapters.effects import with_effects
from estim.adapters.males import with_males
from estim.adapters.rain import unwrap_posterior
from estim.adapters.request import DEFAULT_OPTIONS, YEAR_EFFECTS, Request
from estim.adapters.typed import timing_notes
from estim.arguments import checked
from estim.data.yearly import Yearly
from estim.display import TableResult
from estim.forecast.effects.actions import Rows
from estim.forecast.environment.shocks import Shocks
from estim.forecast.forecast import Forecast
from estim.forecast.of_counts import CountForecast
from estim.forecast.population import PopulationModel
from estim.forecast.simulator import SimulationOptions, Simulator
from estim.inference.estimates import DEFAULT_SEED
from estim.inference.inputs import Sampled
from estim.inference.parallel import Workers, checked_workers
from estim.life_history.regulation import RegulationFit
from estim.lifecycle import LifeCycle
from estim.matrix.summing import Summing
from estim.messages import InputError, one_of, whole_number
from estim.notes import Caution, announce
from estim.recording import read_once, recorded
from estim.vital_rates import VitalRates

if TYPE_CHECKING:
    from estim.adapters.births import BirthPosterior
    from estim.adapters.posteriors import Sampling
    from estim.births.model_set import BirthModels
    from estim.counts.posterior import IntegratedPosterior
    from estim.counts.trend import CountTrend
    from estim.recapture.fit import Fit
    from estim.recapture.selection.model_set import ModelSet

# The module of the adapter for each public class and its subclasses. An adapter loads on first use,
# so that typed rates load no likelihood, and fits load no sampler.
ADAPTERS = {
    "VitalRates": "estim.adapters.typed",
    "Fit": "estim.adapters.fits",
    "ModelSet": "estim.adapters.fits",
    "Posterior": "estim.adapters.posteriors",
    "PosteriorSet": "estim.adapters.posteriors",
    "IntegratedPosterior": "estim.counts.adapter",
    "CountTrend": "estim.counts.trend_adapter",
}
DEFAULT_DRAWS = {"normal": DEFAULT_OPTIONS.draws, "bootstrap": 500}
FEWEST_DRAWS, MOST_DRAWS = 100, 1_000_000


@checked
@recorded
def project(
    rates: "ModelSet | Fit | VitalRates | Sampling | IntegratedPosterior | CountTrend",
    *,
    rainfall: Any = None,
    environment: Mapping[Any, Any] | None = None,
    life_cycle: LifeCycle | None = None,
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
    changes: Rows | None = None,
    catastrophes: Rows | None = None,
    totals: Mapping[str, Any] | None = None,
    mature: Sequence[Any] | None = None,
    step_years: float | None = None,
    ceiling: Any = None,
    males: Mapping[str, Any] | None = None,
    uncertainty: str = "normal",
    year_effects: str = "estimated",
    draws: int | None = None,
    run_length: int = DEFAULT_OPTIONS.run_length,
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
        `read_matrix`; a life table from `read_life_table`; `DelayedRecruitment`; or the result of
        `fit_counts`. For λ, yearly covariates are held at their means over the study years, and
        yearly rates at their mean.
    rainfall
        The result of `fit_arma`, one of its models, its posterior, or a `RainfallModel`. Without
        it, rates that follow rain get that of the study years, in random order.
    environment
        For several matrices, the chance of each, as in `{"good": 0.7, "bad": 0.3}`; or a Markov
        chain, with such chances for what follows each. By default they are a sample of years, and
        the intervals carry the uncertainty of so few.
    life_cycle
        For fitted rates, other births than those that they were fitted with, as in
        `{"births": [...]}`. Its moves, if it lists any, must be the same. Nothing is refitted.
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
        1/(1 + (N/K)ᵇ). With `rate="survival"`, or a list of both, survival is; `stage` narrows it.
    mating
        The number of `troops`; `males_per_female`, `mates_per_male` and `consort`, each 1 by
        default; and `aggregation`, a number or the result of `fit_troops`, by default Poisson.
        Births are multiplied by the share of females that mate (Dobson and Lyles 1989).
    counted
        The stages that make up N, and the `density` of a formula. By default all, but for the
        infants of `DelayedRecruitment`.
    variation
        CVs of lognormal variation between steps: `births`, `infant_survival`, `survival`,
        `harvest`.
    changes
        Rows with a `rate` ("survival", "transition" or "births"), any `stage` and `to`, any years
        `start` and `until`, and one of `add`, `factor` and `deaths_factor`, which may have an
        error. A change acts on top of each draw's own rate in each year.
    catastrophes
        Rows with a `chance` for each step, any `stage`, and factors for `survival` or `births`.
    totals, mature
        Named lists of stages, whose numbers a risk also follows; and the stages of the mature
        animals, by default those that breed or rest between births.
    step_years
        The length of a step in years, where the rates do not tell it.
    ceiling
        The most animals that are left at the end of a step: in all, or by total. It may have an
        error.
    males
        Makes births need males. Their `survival` and `transition` are typed, or else are those
        fitted for males. `mates_per_male` is 1 and `pairing` "minimum" by default, or "harmonic";
        `pair_within` is "all" or "sites". They can have their own `initial`, `hunting`, `harvest`,
        `releases`, `removals` and `changes`. Everything else still counts females.
    uncertainty, draws
        "normal" draws a model by its weight and then its coefficients, 10,000 times by default.
        "bootstrap" simulates the study, refits every model and averages afresh, 500 times.
    year_effects
        "estimated" allows for good and bad years, whatever formulas were listed: each fit gets
        random year effects, and every draw and future year carries them. "none" takes the fits as
        they stand, which is the method of Lawler et al. (2009). A posterior has the random years
        that it was sampled with. With "none", several matrices are taken as exact.
    run_length
        The years simulated for each of the first 1,000 draws, for the interval of log λs.
    seed, workers
        The results depend on the seed, and not on `workers`: a number of cores, or a Dask client or
        its scheduler's address.
    checkpoint
        A folder in which a bootstrap keeps what it has finished, to go on from if it is
        interrupted.

    Examples
    --------
    >>> import estim
    >>> example = estim.datasets.load("sifaka")
    >>> models = estim.fit_models(example.histories, life_cycle=example.life_cycle)
    >>> round(estim.project(models, draws=500).lambda_, 2)
    0.97
    >>> births = [{"on_entering": 4, "into": 1, "daughters": 0.6}]
    >>> round(estim.project(models, life_cycle={"births": births}, draws=500).lambda_, 2)
    0.98
    """
    one_of(uncertainty, "uncertainty", DEFAULT_DRAWS)
    one_of(year_effects, "year_effects", YEAR_EFFECTS)
    draws = DEFAULT_DRAWS[uncertainty] if draws is None else draws
    options = SimulationOptions(
        whole_number(draws, "draws", FEWEST_DRAWS, MOST_DRAWS),
        whole_number(run_length, "run_length", 1000, 1_000_000),
        whole_number(seed, "seed", 0, 2**128),
        checked_workers(workers),
        _read_future_rain,
    )
    rainfall, cautions = unwrap_posterior(rainfall)
    request = Request(
        options,
        rainfall=rainfall,
        environment=environment,
        life_cycle=life_cycle,
        births=births,
        group=group,
        survival=survival,
        transition=transition,
        emigrants=emigrants,
        immigrants=immigrants,
        uncertainty=uncertainty,
        year_effects=year_effects,
        checkpoint=checkpoint,
    )
    build = partial(
        _whole_population,
        hunting=hunting,
        regulation=regulation,
        mating=mating,
        counted=counted,
        variation=variation,
        changes=changes,
        catastrophes=catastrophes,
        totals=totals,
        mature=mature,
        step_years=step_years,
        ceiling=ceiling,
        males=males,
    )
    population = build(rates, request).with_notes(first=cautions)
    if population.ensemble.members:
        from estim.adapters.survival_trend import with_survival_trend  # This loads the likelihood.

        population = with_survival_trend(population, request, build)
    kind = Forecast if population.has_vital_rates else CountForecast
    forecast = kind(Simulator(population, options), _study_plans)
    announce(note for note in forecast.notes if note not in rates.notes)
    return forecast


def _whole_population(
    evidence: Any, request: Request, males: Any, **effects: Any
) -> PopulationModel:
    """The population model of some evidence, with its births and what acts on it."""
    population = population_of(evidence, request)
    if population.has_vital_rates:
        population = _with_births(population, request)
    # Whether a model with density carries any weight depends on the data.
    may_use_counts = bool(population.ensemble.members) or request.births is not None
    population = with_effects(population, request.options, may_use_counts=may_use_counts, **effects)
    return population if males is None else with_males(population, males, request)


def population_of(evidence: Any, request: Request) -> PopulationModel:
    """The population model that the adapter of this evidence makes."""
    for kind in type(evidence).__mro__:
        if kind.__module__.startswith("estim.") and kind.__name__ in ADAPTERS:
            return import_module(ADAPTERS[kind.__name__]).population(evidence, request)
    raise InputError(
        f"Cannot project a {type(evidence).__name__}. Give the result of fit_models or "
        "read_matrix, or VitalRates."
    )


def _with_births(population: PopulationModel, request: Request) -> PopulationModel:
    """Add any fitted births, check that every birth has a source, and note the census timing."""
    cycle = population.cycle
    if not cycle.births:
        raise InputError(
            "The life cycle has no births, so the population cannot be projected. Add, for "
            'example, births = [{ by = "adult", into = "young", daughters = 0.4 }].'
        )
    if request.births is not None:
        from estim.adapters.births import with_fitted_births  # This loads formulaic.

        population = with_fitted_births(population, request.births, request)
    rows = population.provenance.rows
    for number, birth in enumerate(cycle.declared.births):
        if birth.is_fitted and ("births", number) not in rows:
            raise InputError(
                'The life cycle has daughters = "fitted", but there are no fitted births. Add a '
                "[births] section, or give the result of fit_births as births."
            )
    # Only births that the user declared one by one, and that come at one time of year, imply one.
    implies_census = rows and not request.immigrants and (cycle.birth_weights == 1).all()
    if implies_census:
        population = population.with_notes(*timing_notes(population.declared_rates()))
    return population


def _read_future_rain(source: Any) -> Yearly:
    from estim.readers.weather.yearly import read_future_rain  # This loads the readers.

    return read_once(read_future_rain, source, Yearly)


def _study_plans(simulator: Simulator, plans: Sequence[Mapping[str, float]] | None) -> TableResult:
    from estim.planning.plans import study_plans  # This loads the likelihood.

    return study_plans(simulator, plans)


class FittedSurvival(NamedTuple):
    """The `mean` with its draws, the CV between years, and the cautions of the projection."""

    mean: Sampled
    cv: float
    cautions: tuple[str, ...]


def fitted_survival(
    models: Any, state: Any, group: str | None, year_effects: str, seed: int
) -> FittedSurvival:
    """The fitted survival of one stage, for a life history that is not built on the stages.

    The same seed gives every stage the same draws of the coefficients.
    """
    options = DEFAULT_OPTIONS._replace(seed=seed)
    population = population_of(models, Request(options, group=group, year_effects=year_effects))
    stage = population.cycle.declared.index(state, "population")
    draws = population.declared_rates(np.arange(options.draws)).survival[:, stage]
    mean = Sampled.of(population.declared_rates().survival[0, stage], draws)
    cautions = tuple(note for note in population.provenance.notes if isinstance(note, Caution))
    if not population.varies:
        return FittedSurvival(mean, 0.0, cautions)
    simulator, count, years = Simulator(population, options), 1000, 20
    runs = simulator.at_draws(np.arange(count), Shocks.drawn(count, years, options.rng("CV")))
    yearly = Summing(population.mean_rates()).means(simulator.series(runs).survival)[..., stage]
    cv = float(np.sqrt(yearly.var(axis=1, ddof=1).mean()) / max(mean.estimate, 1e-300))
    return FittedSurvival(mean, cv, cautions)
