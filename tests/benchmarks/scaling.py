"""How the time to fit one model, with its fit tests and intervals, grows with the size of a
simulated study.

One evaluation costs at most T²S³ for T occasions and S states, whatever the number of animals.
"""

from dataclasses import replace

import numpy as np
from peers import Outcome, peak_megabytes, timed

import estim
from estim.recapture.simulate import simulate_histories


def fitting(marked, occasions, states):
    moves = 0.7 * np.eye(states) + 0.3 / states
    data = simulate_histories(
        [str(n) for n in range(states)],
        marked=np.full((occasions, states), marked),
        survival=0.88,
        transition=moves,
        resighting=0.7,
        seed=1,
    )

    def work():
        fit = estim.fit_models(replace(data)).best
        return abs(fit.rates["estimate"][:states].mean() - 0.88) < 0.03

    return timed(work, 9 if states < 10 else 1)


def measure():
    base = fitting(4, 17, 5)[0]
    for work, size, most in (
        ("100 times the animals", (400, 17, 5), 2),
        ("10 times the occasions", (4, 170, 5), 10**2),
        ("4 times the states", (4, 17, 20), 4**3),
    ):
        seconds, recovered = fitting(*size)
        yield Outcome(
            work,
            seconds,
            "340 animals, 17 occasions, 5 states",
            base,
            recovered,
            1 / most,
            peak_megabytes(),
        )
