"""Run the five multistate fit tests on the geese, in estim and in R2ucare.

usage: python tests/benchmarks/fit_tests.py PATH/TO/geese.inp

Each side starts from histories already in memory. R2ucare's M tests start at random and stop
early, so they need agree only within 1. The exit status is 1 if the answers differ or the ratio is
under 100.
"""

import sys
from pathlib import Path

from peers import run_r, timed, verdict

import estim


def main(path):
    histories = estim.read_histories(path)
    seconds, table = timed(lambda: estim.goodness_of_fit(histories).table[:5], 21)

    def show(name, seconds, chi2, df):
        tests = (f"{t} {x:.3f} ({n:.0f})" for t, x, n in zip(table["test"], chi2, df, strict=True))
        print(f"{name:14} {seconds:8.3f} s  ", "  ".join(tests))

    show("estim", seconds, table["chi2"], table["df"])
    if (peer := run_r("R2ucare", "r2ucare_geese.R", path)) is None:
        return False
    name, (their_seconds, *numbers) = peer
    chi2, df = numbers[::2], numbers[1::2]
    show(name, their_seconds, chi2, df)
    close = (table["chi2"] - chi2).abs() < [1e-3, 1e-3, 1e-3, 1, 1]
    return verdict(their_seconds / seconds, close.all() and (table["df"] == df).all())


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]).resolve()) if len(sys.argv) == 2 else __doc__)
