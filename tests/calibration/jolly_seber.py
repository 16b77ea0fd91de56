"""Simulated open populations, for the superpopulation and realised growth of Jolly–Seber models."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import estim

BY_TIME = ("~ 1", "~ time")


class World(NamedTuple):
    """`entry` is the chance of being there at the start, and of entering in each interval.
    `survival` is for one unit of time, and `loss` is the share of captures that are removed."""

    animals: int
    entry: tuple[float, ...]
    survival: tuple[float, ...]
    capture: float
    formulas: dict
    intervals: tuple[float, ...] = (1,) * 6
    loss: float = 0.0


_UNEVEN = (0.3, 0.08, 0.16, 0.1, 0.14, 0.07, 0.15)
_VARYING = (0.7, 0.6, 0.75, 0.65, 0.8, 0.7)
WORLDS = {
    "steady entries": World(400, (0.4, *[0.1] * 6), (0.7,) * 6, 0.5, {"entry": "~ 1"}),
    "yearly rates, averaged": World(
        600, _UNEVEN, _VARYING, 0.5, {"survival": BY_TIME, "entry": BY_TIME}
    ),
    "uneven intervals, and 10% lost on capture": World(
        600, _UNEVEN, (0.75,) * 6, 0.5, {"entry": "~ time"}, (1, 2, 0.5, 1, 3, 1), 0.1
    ),
    "150 animals, with capture of 0.3": World(150, _UNEVEN, (0.7,) * 6, 0.3, {"entry": "~ time"}),
}
FIGURES = ("superpopulation", "growth", "mean_growth")


def simulate(world, rng):
    """The histories of the animals that were caught."""
    entered = rng.choice(len(world.entry), world.animals, p=world.entry)
    alive, removed = np.zeros((2, world.animals), dtype=bool)
    caught = np.zeros((world.animals, len(world.entry)), dtype=int)
    for t, survival in enumerate([*np.power(world.survival, world.intervals), 0]):
        alive |= entered == t
        caught[:, t] = alive & (rng.random(world.animals) < world.capture)
        removed |= (caught[:, t] == 1) & (rng.random(world.animals) < world.loss)
        alive &= ~removed & (rng.random(world.animals) < survival)
    table = pd.DataFrame({"ch": ["".join(map(str, row)) for row in caught]})
    table["freq"] = np.where(removed, -1, 1)
    return estim.read_histories(table[caught.any(axis=1)], intervals=list(world.intervals))


def truth(world):
    """The superpopulation, the growth of the expected number in each interval, and its mean."""
    lengths, number, growth = np.array(world.intervals), world.entry[0], []
    for survival, entry in zip(world.survival**lengths, world.entry[1:], strict=True):
        left = number * (1 - world.capture * world.loss)
        number = left * survival + entry
        growth.append(number / left)
    return [world.animals, *growth ** (1 / lengths), np.prod(growth) ** (1 / lengths.sum())]


def analyse(name, number):
    """As (estimate and limits, figure), in the order of `truth`."""
    warnings.simplefilter("ignore", estim.EstimWarning)
    world, rng = WORLDS[name], np.random.default_rng([36, list(WORLDS).index(name), number])
    options = {"goodness_of_fit": False, "workers": 1} | world.formulas
    table = estim.fit_models(simulate(world, rng), **options).jolly_seber.table
    rows = pd.concat(table[table["figure"] == figure] for figure in FIGURES)
    return rows[["estimate", "low", "high"]].to_numpy().T


def report(name, results):
    """Print a row, and return whether it misses the target. No estimate counts as a miss."""
    true, (estimate, low, high) = np.array(truth(WORLDS[name])), results.transpose(1, 0, 2)
    held, cells, missed = ((low <= true) & (true <= high)).mean(axis=0), [], False
    for columns in (slice(0, 1), slice(1, -1), slice(-1, None)):
        coverage, bias = held[columns].mean(), np.nanmedian((estimate / true)[:, columns]) - 1
        worst = f" [{held[columns].min():.1%}]" if len(held[columns]) > 1 else ""
        misses = not 0.92 <= coverage <= 0.98
        cells.append(f"{coverage:.1%}{worst}{' ✗' * misses} ({bias:+.1%})")
        missed |= misses
    print("|", " | ".join([name, f"{len(results):,}", *cells]), "|", flush=True)
    return missed
