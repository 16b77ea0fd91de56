"""The public call that turns vital rates, from any source, into a forecast."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from estim.forecast.basis import Basis, SimulationOptions
from estim.forecast.environment.climate import VARIED, Environment, given_years
from estim.forecast.forecast import Forecast
from estim.forecast.management.pressures import (
    Pressed,
    Pressures,
    checked_hunting,
    checked_mating,
    checked_regulation,
    stage_mask,
)
from estim.forecast.rates.sources import Drawn, Given, Source, usual_rates
from estim.inference.estimates import DEFAULT_SEED
from estim.inference.parallel import Workers, checked_workers
from estim.life_history.regulation import RegulationFit
from estim.life_history.variation import checked_cvs
from estim.messages import Caution, InputError, announce, one_of, whole_number
from estim.vital_rates import VitalRates

if TYPE_CHECKING:
    from estim.recapture.draws import Sample
    from estim.recapture.fit import Fit
    from estim.recapture.selection.model_set import ModelSet

DEFAULT_DRAWS = {"normal": 10_000, "bootstrap": 500}
FEWEST_DRAWS, MOST_DRAWS = 100, 1_000_000
DEFAULT_RUN_LENGTH = 10_000
_NO_BIRTHS = (
    "The life cycle has no births, so the population cannot be projected. Add, for example, "
    'births = [{ by = "adult", into = "young", daughters = 0.4 }].'
)


@runtime_checkable
class Sampling(Protocol):
    """A posterior, or several with their weights."""

    notes: tuple[str, ...]

    def samples(self) -> "list[tuple[Sample, float]]": ...


def project(
    rates: "ModelSet | Fit | VitalRates | Sampling",
    *,
    rainfall: Any = None,
    environment: Mapping[Any, Any] | None = None,
    group: str | None = None,
    hunting: float | Mapping[Any, float] | None = None,
    regulation: "Mapping[str, Any] | RegulationFit | None" = None,
    mating: Mapping[str, Any] | None = None,
    counted: Sequence[Any] | None = None,
    variation: Mapping[str, float] | None = None,
    uncertainty: str = "normal",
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
    group
        Which group to project, if the fitted rates differ by group.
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
    workers = checked_workers(workers)
    options = SimulationOptions(
        whole_number(
            DEFAULT_DRAWS[uncertainty] if draws is None else draws,
            "draws",
            FEWEST_DRAWS,
            MOST_DRAWS,
        ),
        uncertainty,
        whole_number(run_length, "run_length", 1000, 1_000_000),
        whole_number(seed, "seed", 0, 2**128),
        workers,
    )
    if isinstance(rates, VitalRates):
        for name, used in (
            ("group", group),
            ("rainfall", rainfall),
            ("uncertainty", None if uncertainty == "normal" else True),
        ):
            if used is not None:
                raise InputError(f"{name} applies to fitted rates only. Remove it.")
    if environment is not None and not (isinstance(rates, VitalRates) and rates.years):
        raise InputError("environment applies to several given matrices only. Remove it.")
    basis, best = (
        (_given_basis(rates, environment, options), None)
        if isinstance(rates, VitalRates)
        else estimated_basis(rates, group, rainfall, options, checkpoint)
    )
    if not basis.cycle.births:
        raise InputError(_NO_BIRTHS)
    forecast = Forecast(_pressed(basis, hunting, regulation, mating, counted, variation), best)
    announce(note for note in forecast.notes if note not in rates.notes)
    return forecast


def _pressed(
    basis: Basis, hunting: Any, regulation: Any, mating: Any, counted: Any, variation: Any
) -> Basis:
    cycle, typed = basis.cycle, basis.typed
    notes: list[str] = []
    if counted is not None and regulation is None and mating is None:
        raise InputError("counted applies to regulation and mating only. Remove it.")
    survival = usual_rates(basis.point).survival[0]
    pressures = Pressures(
        *checked_hunting(cycle, survival, hunting, typed.hunted if typed else ()),
        stage_mask(cycle, counted or (typed and typed.counted) or cycle.stages, "counted"),
        checked_regulation(regulation, notes),
        checked_mating(mating, notes),
    )
    if pressures.density_dependent:
        notes.append(
            "λ and the other long-run figures hold while every female mates and none is crowded. "
            "The births given are taken as those of such a population."
        )
    cvs = tuple(checked_cvs(variation, "variation", VARIED).tolist())
    basis = replace(basis, given_pressures=pressures, notes=(*basis.notes, *notes))
    if not (pressures.hunting.any() or any(cvs)):
        return basis

    def press(source: Source) -> Source:
        return Pressed(source, pressures.hunting)

    lognormal = (
        "Each step has its own lognormal factors, shared by the stages. Survival stays "
        "at or below 1."
    )
    return replace(
        basis,
        point=press(basis.point),
        draws=press(basis.draws) if basis.draws else None,
        members=tuple(
            m._replace(point=press(m.point), draws=press(m.draws)) for m in basis.members
        ),
        environment=replace(basis.environment, variation=cvs),
        origin=basis.origin + ", with hunting taken from survival" * bool(pressures.hunting.any()),
        weather_notes=basis.weather_notes + (lognormal,) * any(cvs[:-1]),
    )


def _given_basis(
    rates: VitalRates, chances: Mapping[Any, Any] | None, options: SimulationOptions
) -> Basis:
    environment, notes = Environment.constant(), []
    if rates.years:
        environment = given_years(rates.years, chances)
        order = (
            "independently, with the chances given"
            if environment.chain is None
            else "by the Markov chain"
        )
        order = order if chances else "independently, each equally likely"
        notes.append(f"The matrices follow each other {order}. They are taken as exact.")
    origin = rates.origin + ", weighted by their long-run shares" * bool(chances)
    source, years = Given(rates, environment.chances), dict.fromkeys(rates.years, ())
    drawn = rates.draws(options.draws, np.random.default_rng(options.seed))
    unit = "time step" if rates.step_years is None else f"{rates.step_years:.3g}-year step"
    unit = "year" if rates.step_years == 1 else unit
    parts = (environment, options, origin, rates.notes, (*notes,), unit)
    return Basis(source, Drawn(drawn) if drawn else None, *parts, years=years, typed=rates)


def estimated_basis(
    rates: "ModelSet | Fit | Sampling",
    group: str | None,
    rainfall: Any,
    options: SimulationOptions,
    checkpoint: Any = None,
) -> "tuple[Basis, tuple[Fit, dict[str, Any]] | None]":
    """The basis, and for a likelihood its best model with the levels of the group."""
    # Imported here so that typed rates and matrices do not load the likelihood.
    from estim.forecast.rates.bootstrap import bootstrapped
    from estim.forecast.rates.models import fitted_basis, group_levels
    from estim.forecast.rates.posterior import posterior_basis
    from estim.recapture.fit import Fit
    from estim.recapture.selection.model_set import ModelSet

    cautions = [own.alarm for own in [rainfall] if getattr(own, "alarm", None)]
    rainfall = getattr(rainfall, "model", rainfall)  # that of a posterior
    if isinstance(rates, Sampling):
        if options.uncertainty != "normal":
            raise InputError("A posterior has its own draws. Remove uncertainty.")
        options = options._replace(uncertainty="posterior")
        basis = posterior_basis(rates.samples(), group, rainfall, options)
        cautions += [note for note in rates.notes if isinstance(note, Caution)]
        return replace(basis, notes=(*cautions, *basis.notes)), None
    if not isinstance(rates, ModelSet | Fit):
        raise InputError(
            f"Cannot project a {type(rates).__name__}. Give the result of fit_models or "
            "read_matrix, or VitalRates."
        )
    models, cut_off = (
        (rates.supported(), rates.cut_off) if isinstance(rates, ModelSet) else ([(rates, 1.0)], 0.0)
    )
    basis = fitted_basis(models, cut_off, group, rainfall, options)
    levels = group_levels(models, group, [])
    if options.uncertainty == "bootstrap":
        basis = bootstrapped(basis, rates, models, levels, checkpoint)
    return replace(basis, notes=(*cautions, *basis.notes)), (models[0][0], levels)
