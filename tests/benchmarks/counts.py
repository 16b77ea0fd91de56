"""A series of 30 simulated counts, fitted and forecast, beside the limit of half a second."""

import numpy as np
import pandas as pd
from peers import Outcome, peak_megabytes, timed

import estim


def measure():
    rng = np.random.default_rng(1)
    logs = np.log(400) + rng.normal(0, 0.1, 30).cumsum() + rng.normal(0, 0.05, 30)
    counts = pd.DataFrame({"year": np.arange(1990, 2020), "count": np.exp(logs).round()})

    def forecast():
        trend = estim.fit_counts(counts)
        return trend.predict(years=10), estim.project(trend).risk(years=10).table

    seconds, (predicted, futures) = timed(forecast, 5)
    agree = np.allclose(predicted["median"], futures["median"][1:], rtol=0.03)
    yield Outcome(
        "30 counts, fitted and forecast", seconds, "the limit", 0.5, agree, 1, peak_megabytes()
    )
