"""Fit the constant geese model, with standard errors, in estim and in R's marked.

usage: python tests/benchmarks/geese.py PATH/TO/geese.inp

Each side compiles in a first fit that is not timed, then starts from histories already in memory
and ends with the standard errors. marked must be installed already; if not, that is reported.
The exit status is 1 if the answers differ, the ratio is under 100 or estim takes 500 MB.
"""

import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import estim

ESTIM_REPEATS, MARKED_REPEATS = 21, 3


def time_estim(path):
    histories = estim.read_histories(path)
    seconds = []
    for _ in range(1 + ESTIM_REPEATS):
        fresh = replace(histories)  # nothing counted in an earlier fit is reused
        start = time.perf_counter()
        fit = estim.fit_models(
            fresh, survival="~ state", transition="~ move", resighting="~ state"
        ).best
        assert fit.rates["se"].notna().all()
        seconds.append(time.perf_counter() - start)
    intercept = fit.coefficients.iloc[0]
    return statistics.median(seconds[1:]), fit.neg2loglik, intercept["estimate"], intercept["se"]


def time_marked(path):
    probe = ["Rscript", "-e", "library(marked)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return None
    script = Path(__file__).resolve().with_name("marked_geese.R")
    with tempfile.TemporaryDirectory() as scratch:
        command = ["Rscript", script, path, str(MARKED_REPEATS)]
        done = subprocess.run(command, cwd=scratch, capture_output=True, text=True, check=True)
    version, *numbers = done.stdout.rpartition("RESULT")[2].split()
    return version, tuple(map(float, numbers))


def main(path):
    line = "{:14} {:8.3f} s   -2 log L {:.3f}   first coefficient {:.5f} (SE {:.5f})"
    ours = time_estim(path)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6
    print(line.format(f"estim {estim.__version__}", *ours), f"  peak memory {megabytes:.0f} MB")
    if (peer := time_marked(path)) is None:
        print("marked is not installed, so there is no ratio.")
        return megabytes >= 500
    version, theirs = peer
    ratio = theirs[0] / ours[0]
    agree = all(abs(a - b) < 1e-3 for a, b in zip(ours[1:], theirs[1:], strict=True))
    print(line.format(f"marked {version}", *theirs))
    print(f"estim is {ratio:.0f} times as fast; the answers {'agree' if agree else 'DIFFER'}.")
    return not agree or ratio < 100 or megabytes >= 500


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]).resolve()) if len(sys.argv) == 2 else __doc__)
