"""What a user of the command waits for, on two cores, beside release 0.2.0 and beside itself.

The release is taken from the project's history, and runs on the same libraries. Its forecasts have
no year effects, so the two need agree only on the deviances, and on λ to within 0.002. The sides
take turns, since a shared machine changes speed.
"""

import resource
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
from peers import EXAMPLE, SIFAKA_CYCLE, CannotRun, Outcome, peak_megabytes, run_study, timed

CORES = 2
RELEASE = "27a25ce"


def unpack_release(folder):
    if not find_spec("joblib"):
        raise CannotRun("release 0.2.0 needs joblib. Install it.")
    archive = subprocess.run(
        ["git", "archive", RELEASE], cwd=EXAMPLE.parents[1], capture_output=True
    )
    if archive.returncode:
        raise CannotRun(f"this copy of the project lacks the commit {RELEASE}.")
    with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


def in_turns(one, other, repeats):
    """The median seconds of each of two runs, and their last results."""
    turns = [(one(), other()) for _ in range(repeats)]
    return np.median([[run.seconds for run in turn] for turn in turns], axis=0).tolist(), turns[-1]


def example(folder):
    unpack_release(release := folder / "release")

    def now(cache=folder / "loops now"):
        return run_study(EXAMPLE / "study.toml", NUMBA_CACHE_DIR=cache)

    def then(cache=folder / "loops then"):
        study = release / "datasets" / "sifaka" / "study.toml"
        return run_study(study, NUMBA_CACHE_DIR=cache, PYTHONPATH=release)

    # An installation compiles the bytecode, so that is no part of a first run.
    for package in (EXAMPLE.parents[1] / "estim", release / "estim"):
        subprocess.run([sys.executable, "-m", "compileall", "-q", package], check=True)
    empty = partial(tempfile.mkdtemp, dir=folder)
    first, first_runs = in_turns(lambda: now(empty()), lambda: then(empty()), 3)
    in_turns(now, then, 1)  # compiles
    later, runs = in_turns(now, then, 5)
    ours, theirs = (run.results for run in runs)
    assert (release / "estim" / "__pycache__").is_dir() and ours.keys() != theirs.keys()
    deviances = [[model["neg2loglik"] for model in side["models"]] for side in (ours, theirs)]
    growths = [side["population"]["lambda"]["estimate"] for side in (ours, theirs)]
    agree = np.allclose(*deviances, rtol=0, atol=1e-3) and np.ptp(growths) < 0.002
    peer = "release 0.2.0"
    yield Outcome("the sifaka example", later[0], peer, later[1], agree, 2, runs[0].megabytes)
    extra, same = np.subtract(first, later).tolist(), first_runs[0].results == ours
    work = "the extra time of its first run"
    yield Outcome(work, extra[0], peer, extra[1], same, 2, first_runs[0].megabytes)


def groups(folder):
    """The same animals are dealt into groups, so the median λ of those is near that of all."""
    sightings = pd.read_csv(EXAMPLE / "simulated_sightings.csv", skiprows=1)

    def study(count):
        troops = [f"troop {n % count}" for n in pd.factorize(sightings["animal"])[0]]
        sightings.assign(group=troops).to_csv(folder / f"{count}.csv", index=False)
        models = '[models]\nsurvival = ["~ state + group"]'
        path = folder / f"{count}.toml"
        path.write_text(f'[histories]\nfile = "{count}.csv"\n{SIFAKA_CYCLE}\n{models}')
        return lambda: run_study(path)

    many, few = study(20), study(2)
    few()  # compiles
    seconds, runs = in_turns(many, few, 3)
    by_group = (run.results["population"]["groups"] for run in runs)
    growths = [[row["lambda"]["estimate"] for row in rows] for rows in by_group]
    agree = len(growths[0]) == 20 and abs(np.median(growths[0]) - np.median(growths[1])) < 0.02
    work = "20 groups, each projected"
    yield Outcome(work, seconds[0], "2 groups", seconds[1], agree, 1 / 3.8, runs[0].megabytes)


def help_text():
    def run(*arguments):
        command = [sys.executable, *arguments]
        return timed(lambda: subprocess.run(command, check=True, capture_output=True), 11)

    (seconds, done), theirs = run("-m", "estim", "--help"), run("-c", "import pandas")[0]
    megabytes = peak_megabytes(resource.RUSAGE_CHILDREN)
    yield Outcome(
        "estim --help", seconds, "import pandas", theirs, b"Usage" in done.stdout, 1, megabytes
    )


def measure():
    yield from help_text()
    with tempfile.TemporaryDirectory() as folder:
        yield from example(Path(folder))
        yield from groups(Path(folder))
