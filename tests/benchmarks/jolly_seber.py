"""Jolly–Seber models of the dippers, constant and by sex and time, beside R's marked.

Each side goes from histories in memory to standard errors. estim runs all its default starts and
its fit tests, and derives every figure with its interval; marked runs one start. marked has the
superpopulation in its likelihood, and estim conditions on capture, so they agree only to 1%.
"""

from dataclasses import replace

from peers import Outcome, peak_megabytes, public_file, run_r, timed

import estim

MODELS = {
    "constant": {"entry": "~ 1"},
    "by sex and time": {"survival": "~ sex * time", "resighting": "~ sex", "entry": "~ sex * time"},
}


def measure():
    file = public_file("histories", "dipper.inp")
    histories = estim.read_histories(file, groups={"sex": ["male", "female"]})

    def work(formulas):
        fit = estim.fit_models(replace(histories), **formulas).best  # no count is reused
        assert fit.coefficients["se"].notna().all()
        return fit.jolly_seber.table["estimate"][0]

    ours = [timed(lambda given=given: work(given), 11) for given in MODELS.values()]
    name, theirs = run_r("marked", "marked_jolly_seber.R", file)
    for n, (kind, (seconds, size)) in enumerate(zip(MODELS, ours, strict=True)):
        yield Outcome(
            f"294 dippers, Jolly–Seber, {kind}",
            seconds,
            name,
            theirs[n],
            abs(size / theirs[2 + n] - 1) < 0.01,
            50,
            peak_megabytes(),
            remark=f"superpopulation {size:.1f} and {theirs[2 + n]:.1f}",
        )
