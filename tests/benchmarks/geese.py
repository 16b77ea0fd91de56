"""Fit the constant geese model, with standard errors, in estim and in R's marked.

usage: python tests/benchmarks/geese.py PATH/TO/geese.inp

Each side starts from histories already in memory. estim's time includes its default fit tests.
The exit status is 1 if the answers differ, the ratio is under 100 or estim takes 500 MB.
"""

import sys
from dataclasses import replace
from pathlib import Path

from peers import peak_megabytes, run_r, timed, verdict

import estim

LINE = "{:14} {:8.3f} s   -2 log L {:.3f}   first coefficient {:.5f} (SE {:.5f})"


def main(path):
    histories = estim.read_histories(path)

    def work():
        fit = estim.fit_models(replace(histories)).best  # a copy, so that no count is reused
        assert fit.rates["se"].notna().all()
        return fit

    seconds, fit = timed(work, 21)
    ours = (fit.neg2loglik, *fit.coefficients.loc[0, ["estimate", "se"]])
    megabytes = peak_megabytes()
    print(LINE.format("estim", seconds, *ours), f"  peak memory {megabytes:.0f} MB")
    if (peer := run_r("marked", "marked_geese.R", path, 3)) is None:
        return megabytes >= 500
    name, (their_seconds, *theirs) = peer
    print(LINE.format(name, their_seconds, *theirs))
    agree = all(abs(a - b) < 1e-3 for a, b in zip(ours, theirs, strict=True))
    return verdict(their_seconds / seconds, agree) or megabytes >= 500


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]).resolve()) if len(sys.argv) == 2 else __doc__)
