"""The geese, constant and with full time dependence, beside R's marked.

Each side goes from histories in memory to standard errors. estim runs all its default starts and
its fit tests; marked runs one start, through TMB.
"""

from dataclasses import replace

from peers import Outcome, peak_megabytes, run_r, timed

import estim

FULL = {"survival": "~ state * time", "transition": "~ move * time", "resighting": "~ state * time"}


def measure():
    example = estim.datasets.load("geese")

    def work(formulas):
        fit = estim.fit_models(replace(example.histories), **formulas).best  # no count is reused
        assert fit.coefficients["se"].notna().any()
        return fit.neg2loglik

    ours, megabytes = (
        [timed(lambda given=given: work(given), 11) for given in ({}, FULL)],
        peak_megabytes(),
    )
    name, theirs = run_r("marked", "marked_geese.R", example.folder / "geese.inp")
    for n, (kind, (seconds, deviance)) in enumerate(
        zip(("constant", "by time"), ours, strict=True)
    ):
        agree = abs(theirs[2 + n] - deviance) < 0.05
        remark = f"−2 log L {deviance:.3f} and {theirs[2 + n]:.3f}"
        yield Outcome(
            f"21,435 geese, {kind}",
            seconds,
            name,
            theirs[n],
            agree,
            100,
            megabytes,
            500,
            remark,
        )
