"""What a study of a given size could find out, by simulating and analysing many of them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, expit

from estim.adapters import fits
from estim.adapters.request import YEAR_EFFECTS, Request
from estim.arguments import checked
from estim.arrays import Floats, bisect
from estim.data.encounters import MOST_OCCASIONS
from estim.data.histories import Histories
from estim.data.yearly import Rainfall
from estim.display import TableResult
from estim.forecast.forecast import Forecast
from estim.forecast.simulator import SimulationOptions
from estim.inference.checkpoints import resuming
from estim.inference.criteria import DEFAULT_CUT_OFF
from estim.inference.estimates import DEFAULT_SEED, quantity
from estim.inference.inputs import exact
from estim.inference.parallel import Workers, checked_workers, parallel_map
from estim.lifecycle import LifeCycle
from estim.matrix.growth import asymptotics, growth_rates
from estim.messages import InputError, one_of, whole_number
from estim.notes import Caution, Note, announce
from estim.rainfall.arma import ArmaSet
from estim.rainfall.model import Arma, RainfallModel
from estim.recapture.fit import Fit
from estim.recapture.kinds.table import model_data
from estim.recapture.model.rates import RATES
from estim.recapture.selection.model_set import ModelSet, SelectionOptions, fit_model_set
from estim.recapture.simulate import simulate_histories
from estim.recording import recorded
from estim.vital_rates import RateStack, VitalRates

# Lawler et al. (2009).
_RAIN = RainfallModel(mean=6.419, ar=[0.208], variance=0.1103)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
_WEIGHTS /= _WEIGHTS.sum()
_FIRST_YEAR, _RAIN_RECORD, _DRAWS = 2001, 40, 1000


@dataclass(frozen=True)
class SimulatedStudy:
    """`animals` are marked in the first of the `years`, by their stable shares, and `recruits` in
    each later one. Logit survival changes by `rain_effect` for one SD of the year before's rain,
    and has a year effect with the SD `year_sd`, about which `rates` are the mean."""

    rates: RateStack
    animals: int
    years: int
    resighting: float
    recruits: int
    rain_effect: float = 0.0
    rainfall: Arma = _RAIN
    year_sd: float = 0.0

    def in_years(self, mm: Floats, scores: Floats) -> RateStack:
        """The true rates after each amount of rain, in years with these normal scores."""
        model = self.rainfall.point()
        mean = math.exp(model.mean[0] + model.total_variance[0] / 2)
        sd = mean * math.sqrt(math.expm1(model.total_variance[0])) or 1.0
        change = self.rain_effect * (mm - mean) / sd + self.year_sd * scores
        same = self.rates.take(np.zeros(len(change), dtype=np.int64))
        return replace(same, survival=expit(self._typical_logits + change[:, None]))

    @cached_property
    def _typical_logits(self) -> Floats:
        """By stage, the logit whose mean survival over the year effects is that of `rates`."""
        survival, ends = self.rates.survival[0], np.full(self.rates.survival.shape[1], 40.0)
        effects = self.year_sd * _NODES[:, None]
        return bisect(lambda logits: _WEIGHTS @ expit(logits + effects) >= survival, -ends, ends)

    def simulate(self, rng: np.random.Generator) -> tuple[Histories, Rainfall, RateStack]:
        """The data, with some decades of earlier rain, and the true mean rates at the study's mean
        rain."""
        runs = self.rainfall.simulate(_RAIN_RECORD + self.years, seed=int(rng.integers(1 << 62)))
        mm = runs[1].to_numpy()
        scores = rng.standard_normal(self.years - 1) if self.year_sd else np.zeros(self.years - 1)
        cycle = self.rates.life_cycle
        marked = np.zeros((self.years, self.rates.survival.shape[1]), np.int64)
        shares = asymptotics(self.rates.projections()).stable[0]
        born = shares * np.isin(np.arange(len(shares)), cycle.birth_table[:, 0])
        marked[0] = rng.multinomial(self.animals, shares / shares.sum())
        marked[1:] = rng.multinomial(self.recruits, born / born.sum(), self.years - 1)
        histories = simulate_histories(
            cycle.stages,
            marked=marked,
            survival=self.in_years(mm[_RAIN_RECORD - 1 : -2], scores).survival,
            transition=self.rates.transition[0],
            resighting=self.resighting,
            first_occasion=_FIRST_YEAR,
            seed=int(rng.integers(1 << 62)),
        )
        rain = Rainfall(_FIRST_YEAR - _RAIN_RECORD + np.arange(len(mm)), mm, "simulated rain")
        survival = _WEIGHTS @ self.in_years(mm[_RAIN_RECORD:].mean(), _NODES).survival
        return histories, rain, replace(self.rates, survival=survival[None])

    def fit(self, histories: Histories, rain: Rainfall) -> ModelSet:
        """Rates by stage, and with a rain effect also a model that has it."""
        setting = model_data(histories, self.rates.life_cycle, rainfall=rain)
        survival = [setting.default_formula(RATES["survival"])]
        if self.rain_effect:
            survival.append(f"{survival[0]} + lag(rain)")
        formulas = {"survival": survival}
        return fit_model_set(
            setting, formulas, SelectionOptions("AIC", None, DEFAULT_CUT_OFF, 1, 1), False, False
        )


@checked
@recorded
def design_study(
    rates: VitalRates | Forecast,
    *,
    animals: int | Sequence[int],
    years: int | Sequence[int],
    resighting: float | Sequence[float],
    recruits: int | None = None,
    rain_effect: float = 0.0,
    rainfall: ArmaSet | Arma | None = None,
    year_sd: float | None = None,
    year_effects: str = "estimated",
    studies: int = 200,
    seed: int = DEFAULT_SEED,
    workers: Workers = None,
    checkpoint: Any = None,
) -> TableResult:
    """The expected precision of λ, and the power to detect a decline or an effect of rain.

    Each combination of `animals`, `years` and `resighting` is simulated `studies` times, and each
    study is analysed as a real one would be. `plot` takes a `column` of the table.

    Parameters
    ----------
    rates
        The true rates for one year: typed, from a matrix, or those of a forecast.
    animals, recruits
        Marked in the first year, spread by the stable shares; and in each later year, in the stages
        that animals are born into. By default the latter are those stages' share of `animals`.
    years, resighting
        The number of yearly occasions, and the chance of seeing a living animal on one.
    rain_effect, rainfall
        The change in logit survival for one SD of the year before's rain; and the model of that
        rain, by default that of Lawler et al. (2009).
    year_sd
        The SD between years of logit survival, beyond the effect of rain. By default it is the mean
        of a forecast's `year_effects` for survival, and 0 for other rates.
    year_effects, workers, checkpoint
        As for `project`.

    Examples
    --------
    >>> import estim
    >>> rates = estim.VitalRates(
    ...     {"births": [{"by": "adult", "into": "young", "daughters": 0.4}]},
    ...     survival={"young": 0.5, "adult": 0.8},
    ...     transition={"young": {"adult": 1}},
    ... )
    >>> designs = estim.design_study(rates, animals=[50, 100], years=6, resighting=0.7, studies=20)
    >>> designs.table["animals"].tolist()
    [50, 100]
    """
    if not isinstance(rates, VitalRates | Forecast):
        raise InputError(
            f"Cannot design a study from a {type(rates).__name__}. Give VitalRates or a forecast."
        )
    truth = rates.stack if isinstance(rates, VitalRates) else rates.population.declared_rates()
    truth = _with_exact_births(truth)
    long_run = asymptotics(truth.projections())
    born_into = np.unique(truth.life_cycle.birth_table[:, 0])
    if not (share := long_run.stable[0, born_into].sum()) > 0:
        raise InputError(
            "A study's design needs rates whose births renew the population. Add births."
        )
    if not isinstance(rain_effect, Real) or not abs(rain_effect) <= 5:
        raise InputError(
            f"rain_effect is {rain_effect!r}. Give a change in the logit, such as 0.3."
        )
    rainfall = rainfall.best if isinstance(rainfall, ArmaSet) else rainfall or _RAIN
    one_of(year_effects, "year_effects", YEAR_EFFECTS)
    if year_sd is None and isinstance(rates, Forecast):
        sds = rates.year_effects.query("rate == 'survival'")["estimate"]
        year_sd = float(np.nan_to_num(sds.mean()))
    if recruits is not None:
        recruits = whole_number(recruits, "recruits", 0, 10**6)
    designs = []
    axes = [np.ravel(values).tolist() for values in (animals, years, resighting)]
    for count, length, chance in product(*axes):
        design = SimulatedStudy(
            truth,
            animals=whole_number(count, "animals", 2, 10**6),
            years=whole_number(length, "years", 3, MOST_OCCASIONS),
            resighting=exact(chance, "resighting", "probability"),
            recruits=round(share * count) if recruits is None else recruits,
            rain_effect=float(rain_effect),
            rainfall=rainfall,
            year_sd=exact(year_sd or 0, "year_sd", "amount"),
        )
        designs.append(design)
    whole_number(studies, "studies", 20, 10**5)

    def analyse(number: int) -> Floats:
        design, study = divmod(number, studies)
        return _analyse(designs[design], year_effects, np.random.default_rng([seed, study]))

    settings = (animals, years, resighting, recruits, rain_effect, year_sd, year_effects)
    inputs = (*truth.matrices(), truth.life_cycle, *settings, *rainfall.point())
    with resuming(checkpoint, *inputs, studies, whole_number(seed, "seed", 0, 2**128)):
        numbers = range(len(designs) * studies)
        figures = parallel_map(
            analyse, numbers, workers=checked_workers(workers), label="Studies", resumable=True
        )
    table = pd.DataFrame(map(_row, designs, np.reshape(figures, (len(designs), studies, -1))))
    notes = list(_notes(table, studies, long_run.growth[0]))
    announce(notes)
    headline = f"Simulated studies of a population with λ = {long_run.growth[0]:.4f}"
    return TableResult(table, headline, "forecast.designs", notes)


def _notes(table: pd.DataFrame, studies: int, growth: float) -> Iterator[str]:
    yield Note(
        "simulated_studies",
        "Each row is from {studies:,} simulated studies, so a share is uncertain by up to "
        "{error:.2f}. Tests are two-sided at 5%, and births are taken as known.",
        studies=studies,
        error=0.5 / math.sqrt(studies),
    )
    if growth >= 1:
        text = "These rates do not decline, so power_decline is the chance of a false alarm."
        yield Note("power_is_false_alarm", text)
    if (table["failed"] > 0.05).any():
        text = "Over 5% of the studies of some designs give no λ. They count as detecting nothing."
        yield Caution("studies_failed", text)


def _analyse(design: SimulatedStudy, year_effects: str, rng: np.random.Generator) -> Floats:
    """The true λ, its estimate, error and limits, and the p of the effect of rain."""
    histories, rain, truth = design.simulate(rng)
    figures = [growth_rates(truth.projections())[0], *[math.nan] * 5]
    try:
        models = design.fit(histories, rain)
        if len(models) > 1 and year_effects == "estimated":
            figures[-1] = models.covariate_tests["p"].min()
        elif len(models) > 1:
            simpler, richer = sorted(models, key=_has_covariate)
            figures[-1] = chdtrc(1, max(simpler.neg2loglik - richer.neg2loglik, 0))
        options = SimulationOptions(_DRAWS, 1000, int(rng.integers(1 << 62)), 1)
        population = fits.population(models, Request(options, year_effects=year_effects))
    except InputError:
        return np.array(figures)
    point = growth_rates(population.mean_rates().projections())
    draws = growth_rates(population.mean_rates(np.arange(_DRAWS)).projections())
    figures[1:5] = quantity(point[0], draws).fields().values()
    return np.array(figures)


def _row(design: SimulatedStudy, figures: Floats) -> dict[str, Any]:
    table = pd.DataFrame(figures, columns=["truth", "estimate", "se", "low", "high", "p"])
    done = table.dropna(subset="estimate")
    return {
        **{name: getattr(design, name) for name in ("animals", "recruits", "years", "resighting")},
        "bias": (done["estimate"] - done["truth"]).mean(),
        "se": done["se"].median(),
        "width": (done["high"] - done["low"]).median(),
        "coverage": done["truth"].between(done["low"], done["high"]).mean(),
        "power_decline": (table["high"] < 1).mean(),
        "power_rain": (table["p"] < 0.05).mean() if design.rain_effect else math.nan,
        "failed": 1 - len(done) / len(table),
    }


def _with_exact_births(truth: RateStack) -> RateStack:
    """The simulated studies mark animals and count no births, so they take those as known."""
    if np.isnan(truth.daughters).any():
        raise InputError("These rates have fitted births. Project them, and give the forecast.")
    cycle = truth.life_cycle
    pairs = zip(cycle.births, truth.daughters[0].tolist(), strict=True)
    births = [birth.declared() | {"daughters": daughters} for birth, daughters in pairs]
    return replace(truth, life_cycle=LifeCycle(moves=cycle.moves, births=births))


def _has_covariate(fit: Fit) -> bool:
    return any(design.formula.lags for design in fit.model.designs.values())
