"""Simulated studies for abundance, for the trend of counts, and for an integrated model.

The animals are simulated here, without the package's own chain. Some worlds are wrong for the
model in ways that nature is.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import estim

CYCLE = estim.LifeCycle(
    moves={"young": ["adult"], "adult": ["adult"]},
    births=[{"on_entering": "adult", "into": "young", "daughters": "fitted"}],
)
YOUNG, ADULT, FLEDGLINGS, IMMIGRATION = 0.15, 0.5, 4.0, 0.2


def frame(seen):
    rows = seen[seen.any(axis=1)].astype(int).astype(str)
    return pd.DataFrame({"ch": ["".join(row) for row in rows]})


def closed(rng, spread=0.0):
    """200 animals on six nights. `spread` is the SD between animals of the logit."""
    chance = expit(logit(0.25) + spread * rng.standard_normal((200, 1)))
    histories = estim.read_histories(frame(rng.random((200, 6)) < chance), kind="closed")
    return histories, {}, None, 200


def alive(rng, occasions):
    """200 animals, with 50 recruits a year and survival that varies between years."""
    arrival = np.repeat(np.arange(occasions), [200] + [50] * (occasions - 1))
    survival = expit(logit(0.75) + 0.3 * rng.standard_normal(occasions))
    since = np.arange(occasions) - arrival[:, None]
    return (since >= 0) & ((rng.random(since.shape) < survival) | (since <= 0)).cumprod(axis=1) > 0


def open_population(rng, year_sd=0.0):
    """Eight years, of which the sixth is checked. `year_sd` is that of the logit of resighting."""
    present = alive(rng, 8)
    seen = present & (rng.random(present.shape) < expit(0.2 + year_sd * rng.standard_normal(8)))
    formulas = {"survival": ["~ 1", "~ time"], "resighting": ["~ 1", "~ time"]}
    return estim.read_histories(frame(seen)), formulas, 6, present[:, 5].sum()


def robust(rng):
    """Five sessions of four nights. A fifth of the animals are away in each."""
    living = alive(rng, 5)
    present = living & (rng.random(living.shape) > 0.2)
    seen = present.repeat(4, axis=1) & (rng.random((len(present), 20)) < 0.3)
    histories = estim.read_histories(frame(seen), intervals=([0, 0, 0, 1] * 5)[:-1])
    return histories, {}, 4, present[:, 3].sum()


def abundance(world, rng):
    histories, formulas, time, truth = world(rng)
    models = estim.fit_models(histories, goodness_of_fit=False, workers=1, **formulas)
    table = estim.estimate_abundance(models, draws=1000).table
    row = table.iloc[0] if time is None else table[table["time"] == time].iloc[0]
    return truth, row["estimate"], row["low"], row["high"]


def trend(rng):
    """Twenty years with three gaps, a process SD of 0.1 and a counting SD of 0.15."""
    logs = np.log(200) + rng.normal(-0.02, 0.1, 20).cumsum() + rng.normal(0, 0.15, 20)
    counts = pd.DataFrame({"year": np.arange(2000, 2020), "count": np.exp(logs).round()})
    growth = estim.fit_counts(counts.drop(rng.choice(np.arange(1, 19), 3, replace=False))).growth
    return np.exp(-0.02), growth.estimate, growth.low, growth.high


def population(rng, immigration=IMMIGRATION, years=12):
    """The histories, broods and counts of a bird, and the immigration that its years had."""
    shocks = rng.normal(0, 0.2, years)
    survival = expit(logit([[YOUNG], [ADULT]]) + shocks)
    fledglings = FLEDGLINGS * np.exp(rng.normal(-0.005, 0.1, years))
    adults = [120]
    for t in range(years - 1):
        daughters = rng.poisson(adults[-1] * fledglings[t] / 2)
        survivors = rng.binomial([daughters, adults[-1]], survival[:, t]).sum()
        adults.append(survivors + rng.poisson(immigration * adults[-1]))
    first, is_adult = np.arange(years).repeat(140), np.tile(np.arange(140) < 40, years)
    seen, living = np.zeros((len(first), years), dtype=bool), np.ones(len(first), dtype=bool)
    for t in range(years):
        seen[:, t] = (first == t) | (living & (first < t) & (rng.random(len(first)) < 0.7))
        living &= (first > t) | (rng.random(len(first)) < survival[1 * (is_adult | (first < t)), t])
    marked = frame(seen).assign(stage=np.where(is_adult, "adult", "young"))
    histories = estim.read_histories(marked, columns={"first_state": "stage"}, first_occasion=2001)
    table = pd.DataFrame({"year": 2001 + np.arange(years)})
    broods = table.assign(mothers=40, young=rng.poisson(40 * fledglings))
    models = estim.fit_models(histories, life_cycle=CYCLE, resighting="~ 1", goodness_of_fit=False)
    return models, estim.fit_births(broods), table.assign(count=rng.poisson(adults))


def integrated(rng):
    models, births, counts = population(rng)
    sampler = {"chains": 2, "draws": 300, "tune": 300, "workers": 1}
    result = estim.fit_integrated(
        models, counts, births=births, stages="adult", immigration="adult", **sampler
    ).immigration
    return IMMIGRATION, result.estimate, result.low, result.high


# By name: the analysis of one study, and whether its coverage has a target.
WORLDS = {
    "closed": (partial(abundance, closed), True),
    "open": (partial(abundance, open_population), True),
    "open, resighting varies": (partial(abundance, partial(open_population, year_sd=0.4)), True),
    "robust design": (partial(abundance, robust), True),
    "closed, unequal animals": (partial(abundance, partial(closed, spread=0.8)), False),
    "trend of counts": (trend, True),
}


def analyse(name, number):
    warnings.simplefilter("ignore", estim.EstimWarning)
    study = integrated if name == "immigration" else WORLDS[name][0]
    return np.array(study(np.random.default_rng([20, number])), dtype=float)


def report(name, results):
    """Print a row of the table, and return whether it misses its target."""
    truth, estimate, low, high = results.T
    covered = np.mean((low <= truth) & (truth <= high))
    bias, width = np.nanmedian(estimate / truth - 1), np.nanmedian((high - low) / truth)
    print(f"| {name} | {len(truth):,} | {covered:.1%} | {bias:+.1%} | {width:.0%} |", flush=True)
    return name in WORLDS and WORLDS[name][1] and not 0.92 <= covered <= 0.98
