"""One remedied model of each kind on public histories, beside a limit of one second.

Each goes from histories in memory to every rate and interval, with all starts and the fit tests.
The deviances are those of plain second implementations.
"""

from dataclasses import replace

from peers import Outcome, peak_megabytes, public_file, timed

import estim

CASES = {
    "519 shearwaters, transients": (
        "shearwaters.txt",
        {"resighting": "~ time", "transients": True},
        2234.825,
    ),
    "519 shearwaters, trap response": (
        "shearwaters.txt",
        {"survival": "~ I(age > 0)", "resighting": "~ time + seen_before"},
        2178.862,
    ),
    "160 wolves, two classes": (
        "wolf.inp",
        {"survival": "~ class", "resighting": "~ class", "classes": 2},
        1258.112,
    ),
    "21,435 geese, memory": ("geese.inp", {"transition": "~ move * previous"}, 73132.307),
}


def measure():
    for name, (file, options, expected) in CASES.items():
        histories = estim.read_histories(public_file("histories", file))

        def work(histories=histories, options=options):
            fit = estim.fit_models(replace(histories), **options).best  # no count is reused
            assert fit.rates["low"].notna().any()
            return fit.neg2loglik

        seconds, deviance = timed(work, 5)
        agree = abs(deviance - expected) < 0.01
        yield Outcome(name, seconds, "the limit", 1.0, agree, 1, peak_megabytes())
