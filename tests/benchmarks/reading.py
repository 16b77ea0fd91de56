"""Reading a million simulated sightings of 100,000 animals, beside `pandas.read_csv`."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from peers import Outcome, peak_megabytes, timed

import estim


def measure():
    rng, rows = np.random.default_rng(1), 1_000_000
    animal, day = rng.integers(rows // 10, size=rows), rng.integers(30 * 365, size=rows)
    dates = np.datetime64("1990-01-01") + day
    table = {"animal": [f"F{n:06d}" for n in animal], "date": dates}
    table |= {
        "stage": 1 + (animal + dates.astype("datetime64[Y]").astype(int)) % 5,
        "sex": np.array(["f", "m"])[animal % 2],
    }
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(table).to_csv(path := Path(folder) / "sightings.csv", index=False)
        seconds, histories = timed(lambda: estim.read_histories(path), 3)
        megabytes = peak_megabytes()
        theirs, frame = timed(lambda: pd.read_csv(path), 3)
    agree = histories.animals == frame["animal"].nunique()
    yield Outcome(
        "reading a million sightings",
        seconds,
        "pandas.read_csv",
        theirs,
        agree,
        1 / 5,
        megabytes,
        1000,
    )
