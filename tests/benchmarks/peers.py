"""What the benchmarks share: timing estim, and calling an R package that is already installed."""

import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import estim

EXAMPLE = Path(__file__).resolve().parents[2] / "datasets" / "sifaka"
warnings.simplefilter("ignore", estim.EstimWarning)


def public_file(*parts):
    """A file of the public field data, which are not in the project."""
    path = EXAMPLE.parents[2].joinpath("shared", "data", *parts)
    if not path.exists():
        raise estim.InputError("the public field data (../shared/data) are not on this machine.")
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
    peak = resource.getrusage(who).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def run_r(package, script, *arguments):
    """The package with its version, and the numbers that a script prints after RESULT; or None if
    it is not installed."""
    probe = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return package, None
    command = ["Rscript", Path(__file__).resolve().with_name(script), *map(str, arguments)]
    with tempfile.TemporaryDirectory() as scratch:
        done = subprocess.run(command, cwd=scratch, capture_output=True, text=True, check=True)
    version, *numbers = done.stdout.rpartition("RESULT")[2].split()
    return f"{package} {version}", [float(number) for number in numbers]


class Outcome(NamedTuple):
    """One row of the table. `peer_seconds` is None if the peer is not installed."""

    work: str
    seconds: float
    peer: str
    peer_seconds: float | None
    agree: bool
    target: float
    megabytes: float
    most_megabytes: float = 2000
    remark: str = ""


def sifaka_cycle():
    return estim.LifeCycle(
        moves={1: [2], 2: [3], 3: [3, 4], 4: [4, 5], 5: [4, 5]},
        births=[{"on_entering": 4, "into": 1, "daughters": 0.46}],
    )
