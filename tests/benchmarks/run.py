"""Time estim beside its peers, check that the answers agree, and print one table.

usage: python tests/benchmarks/run.py [NAME ...]

Each benchmark has a process of its own, so that its peak memory is its own. Compiling is left out
on both sides. The geese come through `estim.datasets`. The exit status is 1 if an answer differs,
or a ratio or a memory limit is missed; a peer that is not installed is reported, and is no failure.
"""

import json
import subprocess
import sys
from importlib import import_module

from peers import Outcome

import estim

NAMES = (
    "sifaka",
    "geese",
    "covariate",
    "random_years",
    "remedies",
    "fit_tests",
    "stochastic",
    "harvest",
    "posterior",
    "reading",
    "scaling",
    "start",
)


def figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def report(outcome):
    """Print a row, and return whether it misses."""
    ratio = outcome.peer_seconds and outcome.peer_seconds / outcome.seconds
    checks = {
        "ANSWERS DIFFER": ratio and not outcome.agree,
        "TOO SLOW": ratio and ratio < outcome.target,
        "TOO LARGE": outcome.megabytes >= outcome.most_megabytes,
    }
    faults = [name for name, failed in checks.items() if failed]
    peer = (
        f"{outcome.peer}: {figure(outcome.peer_seconds)}" if ratio else f"{outcome.peer} is missing"
    )
    cells = [
        outcome.work,
        figure(outcome.seconds),
        peer,
        figure(ratio) if ratio else "",
        figure(outcome.target),
    ]
    print(
        "|",
        " | ".join([*cells, f"{outcome.megabytes:,.0f}"]),
        "|",
        *faults,
        outcome.remark,
        flush=True,
    )
    return bool(faults)


def main(names):
    print("| work | estim, s | beside, s | ratio | target | peak MB |\n|---|--:|---|--:|--:|--:|")
    missed = False
    for name in names:
        done = subprocess.run(
            [sys.executable, __file__, "--one", name], stdout=subprocess.PIPE, text=True
        )
        missed |= bool(done.returncode)
        for line in done.stdout.splitlines():
            missed |= report(Outcome(*json.loads(line)))
    return missed


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        try:
            for outcome in import_module(sys.argv[2]).measure():
                print(json.dumps(outcome._replace(agree=bool(outcome.agree))), flush=True)
        except estim.InputError as error:
            print(f"{sys.argv[2]} was not run: {error}", file=sys.stderr)
    else:
        sys.exit(__doc__ if set(sys.argv[1:]) - set(NAMES) else main(sys.argv[1:] or NAMES))
