"""The hoopoe example beside the same integrated model in JAGS, by the seconds that a whole process
on two cores takes for each effective draw of its worst parameter.

estim's second run is timed, since the first also compiles. Its time includes the separate fits, the
forecasts and the report, and its worst parameter is among all that it samples. JAGS runs a chain on
each core and only samples, and its worst is among the rates, the levels, the SDs and the like.

The data, the priors and the process of years are the same. The models differ in the animals. JAGS
samples whole ones, and estim integrates out a normal approximation to them. A count's error is in
proportion to the adults in JAGS, and to those predicted from earlier counts in estim. The vague
priors of the first year's two stages are independent in JAGS, and correlated in estim.
"""

import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from peers import EXAMPLE, R_SCRIPTS, Outcome, public_file, run_r, run_study

from estim.inference.arviz_containers import arviz

CORES = 2
ITERATIONS = 20_000


def in_jags(data):
    """The name of the peer, its seconds, and its draws by chain."""
    arguments = ("rjags", "jags_hoopoe.R", data, R_SCRIPTS / "jags_hoopoe.jags", ITERATIONS)
    files = [data.with_name(f"chain-{seed}.csv") for seed in range(CORES)]
    start = time.perf_counter()
    with ThreadPoolExecutor(CORES) as pool:
        runs = [pool.submit(run_r, *arguments, seed, file) for seed, file in enumerate(files, 1)]
    seconds, name = time.perf_counter() - start, runs[0].result()[0].replace("rjags", "JAGS")
    chains = [pd.read_csv(file).rename_axis("draw").to_xarray() for file in files]
    return name, seconds, xr.concat(chains, "chain")


def checks(draws):
    """The fewest effective draws and the largest R-hat, as estim takes its own."""
    sizes = [arviz().ess(draws), arviz().ess(draws, method="tail", prob=(0.05, 0.95))]
    fewest = min(float(each.to_array().min()) for each in sizes)
    return fewest, float(arviz().rhat(draws).to_array().max())


def measure():
    with tempfile.TemporaryDirectory() as folder:
        study = Path(shutil.copy(EXAMPLE.with_name("hoopoe") / "study.toml", folder))
        data = Path(shutil.copy(public_file("joint", "hoopoe.rda"), folder))
        name, seconds, theirs = in_jags(data)
        first, run = run_study(study), run_study(study)
    ours = run.results["integrated"]
    rates = pd.DataFrame(ours["rates"])
    draws = np.column_stack([theirs[f"rate[{n}]"].values.ravel() for n in range(1, len(rates) + 1)])
    apart = (abs(draws.mean(axis=0) - rates["estimate"]) / rates["se"]).max()
    widths = abs(draws.std(axis=0) / rates["se"] - 1).max()
    effective, r_hat = checks(theirs)
    remark = (
        f"estim: {ours['min_effective_draws']:,.0f} effective draws in {run.seconds:.0f} s, and "
        f"{first.seconds:.0f} s at first. JAGS: {effective:,.0f} in {seconds:.0f} "
        f"s, with an R-hat of {r_hat:.3f}. The rates' means are within {apart:.2f} SDs, "
        f"and their SDs within {widths:.0%}."
    )
    yield Outcome(
        "the hoopoes' integrated model, for each effective draw",
        run.seconds / ours["min_effective_draws"],
        name,
        seconds / effective,
        ours["converged"] and apart < 0.5 and widths < 0.2,
        1,
        run.megabytes,
        most_megabytes=1000,
        remark=remark,
    )
