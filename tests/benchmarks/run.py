"""Time estim beside its peers, check that the answers agree, and print one table.

usage: python tests/benchmarks/run.py [NAME ...]

Each benchmark has a process of its own, so that its peak memory is its own. That process and the
peers that it starts are held to one core, unless the benchmark names more as `CORES`. The exit
status is 1 if an answer differs, a ratio or a memory limit is missed, or a part cannot run.
"""

import json
import os
import subprocess
import sys
from importlib import import_module

from peers import CannotRun, Outcome

import estim

NAMES = (
    "models",
    "command",
    "studies",
    "geese",
    "covariate",
    "jolly_seber",
    "random_years",
    "remedies",
    "hoopoe",
    "fit_tests",
    "stochastic",
    "harvest",
    "futures",
    "posterior",
    "counts",
    "reading",
    "scaling",
)
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def report(outcome):
    """Print a row, and return whether it misses."""
    ratio = outcome.peer_seconds / outcome.seconds
    checks = {
        "ANSWERS DIFFER": not outcome.agree,
        "TOO SLOW": ratio < outcome.target,
        "TOO LARGE": outcome.megabytes >= outcome.most_megabytes,
    }
    faults = [name for name, failed in checks.items() if failed]
    cells = [
        outcome.work,
        figure(outcome.seconds),
        f"{outcome.peer}: {figure(outcome.peer_seconds)}",
        figure(ratio),
        figure(outcome.target) if outcome.target else "",
        f"{outcome.megabytes:,.0f}",
    ]
    print("|", " | ".join(cells), "|", *faults, outcome.remark, flush=True)
    return bool(faults)


def main(names):
    print("| work | estim, s | beside, s | ratio | target | peak MB |\n|---|--:|---|--:|--:|--:|")
    missed = False
    for name in names:
        command = [sys.executable, __file__, "--one", name]
        done = subprocess.run(
            command, stdout=subprocess.PIPE, text=True, env=os.environ | ONE_THREAD
        )
        for line in done.stdout.splitlines():
            missed |= report(Outcome(*json.loads(line)))
        if done.returncode:
            missed = True
            print(f"| {name} | NOT RUN | | | | |", flush=True)
    return missed


def measure(name):
    benchmark = import_module(name)
    if not hasattr(os, "sched_setaffinity"):
        raise CannotRun("this system cannot hold a process to some of its cores.")
    allowed, wanted = sorted(os.sched_getaffinity(0)), getattr(benchmark, "CORES", 1)
    if len(allowed) < wanted:
        raise CannotRun(f"it needs {wanted} cores.")
    os.sched_setaffinity(0, allowed[-wanted:])
    for outcome in benchmark.measure():
        print(json.dumps(outcome._replace(agree=bool(outcome.agree))), flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        try:
            measure(sys.argv[2])
        except (CannotRun, estim.InputError) as error:
            sys.exit(f"{sys.argv[2]} cannot run: {error}")
    else:
        sys.exit(__doc__ if set(sys.argv[1:]) - set(NAMES) else main(sys.argv[1:] or NAMES))
