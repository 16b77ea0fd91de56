"""The 32 models of Lawler et al. (2009) on the simulated sifaka, beside R's marked, and beside the
same likelihood written plainly in TMB.

A peer has one start, and ends at the coefficients' errors. estim runs all its starts, and its fit
tests once. A ratio is taken only over the models that both sides fit alike, which is to within 0.01
in the deviance, and estim fits each by itself. The answers agree if estim never fits worse.

The whole process cannot leave models out. It fits all 32, forecasts and writes its report, and is
set beside marked's time for all 32, whether or not marked finishes them.
"""

import json
import tempfile
from dataclasses import replace
from functools import partial
from itertools import compress, product
from pathlib import Path

import numpy as np
import pandas as pd
from peers import (
    EXAMPLE,
    R_SCRIPTS,
    SIFAKA_CYCLE,
    Outcome,
    meanwhile,
    peak_megabytes,
    run_study,
    sifaka_cycle,
    timed,
)

import estim

CORES = 2
FILES = EXAMPLE / "simulated_sightings.csv", EXAMPLE / "simulated_rainfall.csv"
EFFECTS = ("", " * time", " * rain", " * lag(rain)")
FORMULAS = {
    "survival": [f"~ state{effect}" for effect in EFFECTS],
    "transition": [f"~ move{effect}" for effect in EFFECTS],
    "resighting": [f"~ state{effect}" for effect in EFFECTS[:2]],
}
MODELS = list(product(*FORMULAS.values()))
ALIKE = 0.01


def whole_process():
    """The seconds, the peak memory, and the deviance of each model."""
    with tempfile.TemporaryDirectory() as folder:
        lines = [f"{rate} = {json.dumps(formulas)}" for rate, formulas in FORMULAS.items()]
        data = f"[histories]\nfile = '{FILES[0]}'\n[rainfall]\nfile = '{FILES[1]}'"
        study = Path(folder) / "study.toml"
        study.write_text("\n".join([data, SIFAKA_CYCLE, "[models]", *lines]))
        run = run_study(study)
    table = pd.DataFrame(run.results["models"]).set_index(list(FORMULAS))
    return [run.seconds, run.megabytes, *table["neg2loglik"][MODELS]]


def in_memory(read):
    """By model, the seconds until `read` has returned, and the deviance."""
    histories, rain = estim.read_histories(FILES[0]), estim.read_rainfall(FILES[1])
    cycle = sifaka_cycle()

    def work(formulas):
        options = dict(zip(FORMULAS, formulas, strict=True), life_cycle=cycle, workers=1)
        options["goodness_of_fit"] = formulas == MODELS[0]
        fit = estim.fit_models(replace(histories), rainfall=rain, **options).best
        assert read(fit).notna().any()
        return fit.neg2loglik

    return np.array([timed(lambda model=model: work(model), 1) for model in MODELS]).T


def compared(work, ours, peer, theirs, target):
    gains = theirs[1] - ours[1]
    alike = np.abs(gains) < ALIKE
    remark = (
        f"The peer fits {(gains >= ALIKE).sum()} worse, and fails on {np.isnan(gains).sum()}. "
        f"All 32 take {ours[0].sum():.3g} and {theirs[0].sum():.3g} s."
    )
    return Outcome(
        f"{alike.sum()} of those models, {work}",
        sum(compress(ours[0], alike)),
        peer,
        sum(compress(theirs[0], alike)),
        alike[0] and np.nanmin(gains) > -ALIKE,
        target,
        peak_megabytes(),
        remark=remark,
    )


def beside_r(package, script, *works):
    (name, numbers), ours = meanwhile((package, script, *FILES, R_SCRIPTS), *works)
    return (name, np.reshape(numbers, (2, -1))), ours


def measure():
    whole_process()  # compiles
    to_rates = partial(in_memory, lambda fit: fit.rates["low"])
    marked, (whole, ours) = beside_r("marked", "marked_sifaka.R", whole_process, to_rates)
    seconds, megabytes, *deviances = whole.tolist()
    gains = marked[1][1] - deviances
    agree = np.nanmin(gains) > -ALIKE and abs(gains[0]) < ALIKE
    work = "the 32-model study, whole process"
    yield Outcome(work, seconds, marked[0], marked[1][0].sum(), agree, 0, megabytes)
    yield compared("with every rate and interval", ours, *marked, 200)
    to_errors = partial(in_memory, lambda fit: fit.coefficients["se"])
    (name, plain), (ours,) = beside_r("TMB", "plain_sifaka.R", to_errors)
    yield compared("to the coefficients' errors", ours, f"plain {name}", plain, 1)
