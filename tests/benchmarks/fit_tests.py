"""The five multistate fit tests on the geese, beside R2ucare.

Its M tests start at random and stop early, so they need agree only within 1.
"""

from peers import Outcome, peak_megabytes, run_r, timed

import estim


def measure():
    example = estim.datasets.load("geese")
    seconds, table = timed(lambda: estim.goodness_of_fit(example.histories).table[:5], 21)
    name, theirs = run_r("R2ucare", "r2ucare_geese.R", example.folder / "geese.inp")
    agree = (table["df"] == theirs[2::2]).all()
    agree = agree and ((table["chi2"] - theirs[1::2]).abs() < [1e-3, 1e-3, 1e-3, 1, 1]).all()
    yield Outcome(
        "five fit tests on the geese",
        seconds,
        name,
        theirs[0],
        agree,
        100,
        peak_megabytes(),
    )
