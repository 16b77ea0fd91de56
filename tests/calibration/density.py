"""Simulated studies of a population whose survival and births fall with the number of adults."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import estim
from estim.recapture.simulate import simulate_histories

# The CV of the counts in each world, and the target for the coverage of its band.
WORLDS = {"exact counts": (0, (0.92, 0.98)), "counts with a CV of 15%": (0.15, (0, 1))}
CYCLE = estim.LifeCycle(
    moves={"young": ["adult"], "adult": ["adult"]},
    births=[{"by": "adult", "into": "young", "daughters": "fitted"}],
)
FIRST, YEARS, HORIZON, FUTURES, MOTHERS = 2001, 20, 20, 1000, 30


def rates(adults, rng):
    """Survival by stage, and daughters, in a new year. The adults settle at about 250."""
    crowding = (adults - 200) / 100
    logits = -0.35 * crowding + 0.25 * rng.standard_normal(len(adults))
    daughters = 0.55 * np.exp(-0.2 * crowding + 0.15 * rng.standard_normal(len(adults)))
    return expit(logit([0.5, 0.8]) + logits[:, None]), daughters


def step(animals, rng):
    survival, daughters = rates(animals[:, 1], rng)
    born, survivors = rng.poisson(daughters * animals[:, 1]), rng.binomial(animals, survival)
    return np.column_stack([born, survivors.sum(axis=1)]), survival, daughters


def simulate(cv, rng):
    """The histories, the births, the counts, and the animals at the end of the study."""
    animals, by_year = np.array([[30, 60]]), []
    for _ in range(YEARS - 1):
        adults = animals[0, 1]
        animals, survival, daughters = step(animals, rng)
        by_year.append((adults, survival[0], daughters[0]))
    adults, survival, daughters = map(np.array, zip(*by_year, strict=True))
    histories = simulate_histories(
        list(CYCLE.stages),
        marked=np.vstack([[25, 50], np.tile([25, 10], (YEARS - 1, 1))]),
        survival=survival,
        transition=np.array([[0, 1], [0, 1]]),
        resighting=np.full((YEARS - 1, 1), 0.7),
        first_occasion=FIRST,
        seed=int(rng.integers(1 << 62)),
    )
    years = FIRST + np.arange(YEARS)
    young = rng.poisson(2 * MOTHERS * daughters)
    births = pd.DataFrame({"year": years[:-1], "young": young, "mothers": MOTHERS})
    seen = np.append(adults, animals[0, 1]) * rng.lognormal(0, cv, YEARS)
    return histories, births, pd.DataFrame({"year": years, "count": seen.round()}), animals


def forecast(histories, births, counts, terms, **options):
    """Each rate is fitted with each of the `terms`."""
    survival, of_births = ([f"~ {base}{term}" for term in terms] for base in ("state", "1"))
    fitting = {"life_cycle": CYCLE, "goodness_of_fit": False, "workers": 1}
    models = estim.fit_models(histories, counts=counts, survival=survival, **fitting)
    births = estim.fit_births(births, counts=counts, formulas=of_births)
    options = {"draws": 1000, "run_length": 1000, "workers": 1} | options
    return estim.project(models, births=births, counted=["adult"], **options)


def analyse(world, number):
    """For the forecast that tries density and then for the one that ignores it: the share of the
    true futures that the band holds, and its width on the log scale."""
    warnings.simplefilter("ignore", estim.EstimWarning)
    rng = np.random.default_rng([34, list(WORLDS).index(world), number])
    *data, start = simulate(WORLDS[world][0], rng)
    animals, figures = start.repeat(FUTURES, axis=0), []
    for _ in range(HORIZON):
        animals = step(animals, rng)[0]
    ends, initial = animals.sum(axis=1), dict(zip(CYCLE.stages, start[0].tolist(), strict=True))
    for terms in (["", " + density"], [""]):
        risk = forecast(*data, terms, seed=number).risk(initial, years=HORIZON, runs=FUTURES)
        low, high = risk.table[["low", "high"]].iloc[-1]
        figures += [np.mean((low <= ends) & (ends <= high)), np.log(high / max(low, 0.5))]
    return np.array(figures)


def report(world, results):
    """Print a row, and return whether it misses a target."""
    (held, _, held_without, _), (least, most) = results.mean(axis=0), WORLDS[world][1]
    width, width_without = np.median(results[:, [1, 3]], axis=0)
    error = 100 * results[:, 0].std() / len(results) ** 0.5
    missed = not (least <= held <= most and width < width_without)
    cells = [world, f"{len(results):,}", f"{held:.1%} ± {error:.1f}", f"{width:.2f}"]
    cells += [f"{held_without:.1%}", f"{width_without:.2f}"]
    print("|", " | ".join(cells), "|", "✗" * missed, flush=True)
    return missed
