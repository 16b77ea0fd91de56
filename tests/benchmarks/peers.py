"""What the benchmarks share: timing estim, and calling an R package that is already installed."""

import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import tomllib
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

import estim

EXAMPLE = Path(__file__).resolve().parents[2] / "datasets" / "sifaka"
R_SCRIPTS = Path(__file__).resolve().with_name("r")
SIFAKA_CYCLE = """[life_cycle]
moves = { 1 = ["2"], 2 = ["3"], 3 = ["3", "4"], 4 = ["4", "5"], 5 = ["4", "5"] }
births = [{ on_entering = "4", into = "1", daughters = 0.46 }]"""
warnings.simplefilter("ignore", estim.EstimWarning)


class CannotRun(Exception):
    """Something that a benchmark needs is not on this machine."""


def public_file(*parts):
    """A file of the public field data, which are not in the project."""
    path = EXAMPLE.parents[2].joinpath("shared", "data", *parts)
    if not path.exists():
        raise CannotRun("the public field data (../shared/data) are not on this machine.")
    return path


def timed(work, repeats):
    """The median seconds of some runs, and the last result. A first run compiles, untimed."""
    result, seconds = work(), []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def peak_megabytes(who=resource.RUSAGE_SELF):
    return resource.getrusage(who).ru_maxrss * 1024 / 1e6


class Run(NamedTuple):
    seconds: float
    megabytes: float
    results: dict


def run_study(study, *flags):
    """One `estim run`, as a process of its own."""
    # As after an installation, Python may keep its bytecode.
    kept = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "estim", "run", study, "--out", out, *flags]
        start = time.perf_counter()
        with subprocess.Popen(command, cwd=out, stdout=subprocess.DEVNULL, env=kept) as run:
            _, status, usage = os.wait4(run.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            raise CannotRun(f"estim failed on {study}.")
        results = json.loads(Path(out, "results.json").read_text())
    return Run(seconds, usage.ru_maxrss * 1024 / 1e6, results)


def run_r(package, script, *arguments):
    """The package with its version, and the numbers that a script prints after RESULT."""
    probe = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        raise CannotRun(f"the R package {package} is not installed.")
    command = ["Rscript", R_SCRIPTS / script, *map(str, arguments)]
    with tempfile.TemporaryDirectory() as scratch:
        done = subprocess.run(command, cwd=scratch, capture_output=True, text=True, check=True)
    version, *numbers = done.stdout.rpartition("RESULT")[2].split()
    return f"{package} {version}", [float(number) for number in numbers]


def meanwhile(peer, *works):
    """The result of `run_r(*peer)`, and the mean result of each work over the time that it ran.

    A shared machine changes speed within minutes, so the sides run at once, on one core each.
    """
    mine, other = cores = os.sched_getaffinity(0)

    def theirs():
        os.sched_setaffinity(0, [other])  # This holds one thread, and what it starts.
        return run_r(*peer)

    os.sched_setaffinity(0, [mine])
    with ThreadPoolExecutor(1) as pool:
        running, rounds = pool.submit(theirs), []
        while not (rounds and running.done()):
            rounds.append([work() for work in works])
    os.sched_setaffinity(0, cores)
    return running.result(), [np.mean(results, axis=0) for results in zip(*rounds, strict=True)]


class Outcome(NamedTuple):
    """One row of the table. A `target` of 0 is none."""

    work: str
    seconds: float
    peer: str
    peer_seconds: float
    agree: bool
    target: float
    megabytes: float
    most_megabytes: float = 2000
    remark: str = ""


def sifaka_cycle():
    return estim.LifeCycle(**tomllib.loads(SIFAKA_CYCLE)["life_cycle"])
