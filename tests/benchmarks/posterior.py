"""Effective draws a second, beside a plain forward algorithm over every animal in PyMC.

The model is the sifaka's with constant rates and uniform priors. Each side samples two chains of
1,000 draws after 500 of tuning, one after the other, once its code is compiled. The figure is the
smallest bulk effective size among the survival rates, which shorter chains leave mostly to chance.
"""

import time

import numpy as np
from peers import EXAMPLE, Outcome, peak_megabytes, sifaka_cycle

import estim
from estim.bayes.sampling import Chains, quiet, sample
from estim.inference.arviz_containers import arviz

SIGHTINGS = EXAMPLE / "simulated_sightings.csv"


def plain_model(histories):
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    codes, first = histories.codes.astype(int), histories.first
    seen, marked = np.eye(6)[codes.T][..., 1:], np.arange(codes.shape[1])[:, None] > first
    with pm.Model() as model:
        alive = pm.Beta("survival_level", 1, 1, shape=5)
        resighting = pm.Beta("resighting", 1, 1, shape=5)
        move = pm.Beta("move", 1, 1, shape=3)
        moves = pt.zeros((6, 6))[[0, 1, 2, 2, 3, 3, 4, 4, 5], [1, 2, 3, 2, 4, 3, 3, 4, 5]].set(
            pt.stack([1, 1, *(p for n in range(3) for p in (move[n], 1 - move[n])), 1])
        )
        kept = pt.concatenate([alive, [1.0]])
        step = (kept[:, None] * moves)[:, 5].inc(1 - kept)
        missed = (codes.T == 0)[..., None]
        shown = pt.concatenate(
            [seen * resighting + missed * (1 - resighting), missed * 1.0], axis=2
        )
        start = np.eye(6)[codes[np.arange(len(codes)), first] - 1]

        def forward(shown, marked, before, step):
            return pt.where(marked[:, None], before @ step * shown, before)

        last = pytensor.scan(forward, [shown, pt.as_tensor(marked)], pt.as_tensor(start), [step])[
            0
        ][-1]
        pm.Potential("log_likelihood", pt.log(last.sum(axis=1)).sum())
    return model


def seconds_a_draw(model):
    sample(model, Chains(10, 10, 1, 0.8, 1, 1))
    start = time.perf_counter()
    groups = sample(model, Chains(1000, 500, 2, 0.8, 1, 1))
    seconds = groups["posterior"].attrs.get("sampling_time", time.perf_counter() - start)
    draws = groups["posterior"][["survival_level"]]
    effective = float(arviz().ess(draws)["survival_level"].min())
    return seconds / effective, draws["survival_level"].mean(["chain", "draw"]).to_numpy()


def measure():
    histories = estim.read_histories(SIGHTINGS)
    ours, means = seconds_a_draw(
        estim.pymc_model(estim.fit_models(histories, life_cycle=sifaka_cycle()))
    )
    megabytes = peak_megabytes()
    with quiet():
        theirs, others = seconds_a_draw(plain_model(histories))
    agree = np.allclose(means, others, atol=0.005)
    yield Outcome(
        "one effective posterior draw",
        ours,
        "a forward algorithm in PyMC",
        theirs,
        agree,
        10,
        megabytes,
    )
