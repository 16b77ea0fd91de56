"""One simulated study of the sifaka, whose years differ by rain alone, analysed
without year effects in each way, beside its true values."""

import warnings
from functools import cache

import numpy as np

import estim
from estim.adapters.request import Request
from estim.api.forecast import population_of
from estim.forecast.growth.long_run import long_run
from estim.forecast.simulator import SimulationOptions, Simulator
from estim.inference.estimates import long
from estim.matrix.perturbation import rate_values
from estim.planning.study_design import SimulatedStudy
from tests.support import SIFAKA, SURVIVAL, TRANSITION

RATES = estim.VitalRates(SIFAKA, survival=SURVIVAL, transition=TRANSITION).stack
SIZES = {
    "300 animals, 17 years": SimulatedStudy(RATES, 140, 17, 0.85, 10, rain_effect=0.3),
    "100 animals, 10 years": SimulatedStudy(RATES, 73, 10, 0.85, 3, rain_effect=0.3),
    "50 animals, 5 years": SimulatedStudy(RATES, 38, 5, 0.85, 3, rain_effect=0.3),
}
FIGURES = (*["survival"] * 5, *["moves"] * 3, "λ", "log λs")
# The least and greatest of 39 draws are limits with 2.5% beyond each.
REPLICATES = 39


def figures(rates):
    growth = np.linalg.eigvals(rates.projections()).real.max(axis=1)
    return np.column_stack([rate_values(rates)[:, :8], growth])


@cache
def true_stochastic_growth():
    study = next(iter(SIZES.values()))
    rain = study.rainfall.simulate(200_000)[1].to_numpy()
    animals, total = np.ones(5) / 5, 0.0
    for matrix in study.in_years(rain, 0).projections():
        animals = matrix @ animals
        total, animals = total + np.log(animals.sum()), animals / animals.sum()
    return total / len(rain)


def analyse(size, methods, number):
    """By method: the truth, the estimate and the two limits of each figure; NaN for a failure."""
    warnings.simplefilter("ignore", estim.EstimWarning)
    study, rng = SIZES[size], np.random.default_rng([len(size), number])
    histories, rain, truth = study.simulate(rng)
    results = np.full((len(methods), 4, len(FIGURES)), np.nan)
    results[:, 0] = [*figures(truth)[0], true_stochastic_growth()]
    try:
        models, arma = study.fit(histories, rain), estim.fit_arma(rain, orders=[[1, 0, 0]])
    except estim.InputError:
        return results
    for row, method in zip(results, methods, strict=True):
        try:
            if method == "rate table":
                row[1:, :8] = _table(models, rain)
            else:
                row[1:] = _intervals(models, arma, method, number)
        except estim.InputError:
            continue
    return results


def _table(models, rain):
    mean = rain.mm[-models.setting.histories.occasions :].mean()
    table = models.predict(rain=mean).query("rate != 'resighting' and state != to")
    table = table[(table["rate"] == "survival") | (table["state"] > "2")]
    return table[["estimate", "low", "high"]].to_numpy().T


def _intervals(models, arma, method, seed):
    true_model = max(models, key=lambda fit: len(fit.name))
    options, rates = SimulationOptions(1000, 1000, seed, 1), models
    if method == "normal draws":
        rates = true_model
    elif method == "bootstrap":
        options = options._replace(draws=REPLICATES)
    elif method == "posterior":
        rates = estim.fit_posterior(true_model, draws=500, tune=300, chains=2, seed=seed, workers=1)
    uncertainty = "bootstrap" if method == "bootstrap" else "normal"
    request = Request(options, rainfall=arma, uncertainty=uncertainty, year_effects="none")
    population = population_of(rates, request)
    point, draws = (
        figures(population.mean_rates()),
        figures(population.mean_rates(np.arange(population.draws.count))),
    )
    run = long_run(Simulator(population, options), 100, 400, min(len(draws), 400))
    if run.growth_draws is None:
        raise estim.InputError("The population dies out.")
    limits = []
    for estimate, values in (
        (point[0], draws),
        (np.array([run.growth]), run.growth_draws[:, None]),
    ):
        _, _, low, high = long(estimate, values).values()
        ends = (values.min(axis=0), values.max(axis=0)) if method == "bootstrap" else (low, high)
        limits.append([estimate, *ends])
    return np.hstack(limits)


def analyse_troops(count, number):
    """By estimator of `TROOP_FIGURES`: the truth, the estimate and the two limits."""
    warnings.simplefilter("ignore", estim.EstimWarning)
    rng, rows = np.random.default_rng([count, number]), []
    for sizes, minimum in (
        (rng.negative_binomial(3, 0.4, 3 * count), 1),
        (rng.poisson(4, 3 * count), 2),
    ):
        table = estim.fit_troops(
            estim.read_troops(sizes[sizes >= minimum][:count], minimum=minimum)
        ).table
        table = table[(table["parameter"] == "m") == (minimum == 2)]
        truth = table["parameter"].map({"r": 3, "p": 0.4, "m": 4})
        rows.append(np.column_stack([truth, table[["estimate", "low", "high"]]]))
    return np.vstack(rows).T


TROOP_FIGURES = ("r, ML", "p, ML", "r, Brass", "p, Brass", "m, ML", "m, Subrahmaniam")
