"""Write the simulated sightings and nests: `python simulate_birds.py [FOLDER]`."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logit

YEARS = np.arange(2012, 2024)
SURVIVAL = {"fledgling": 0.35, "adult": 0.62}
YEAR_SD = 0.2  # of the logit of survival
RESIGHTING, TRANSIENCE, YOUNG = 0.65, 0.45, 2.4
RINGED_EACH_YEAR = {"fledgling": 60, "adult": 60}


def main(folder: Path) -> None:
    rng = np.random.default_rng(1)
    effects = dict(zip(YEARS, rng.normal(0, YEAR_SD, len(YEARS)), strict=True))
    stages = [stage for stage, number in RINGED_EACH_YEAR.items() for _ in range(number)]
    rows: list[tuple[str, int, str]] = []
    for number, (first, stage) in enumerate((y, s) for y in YEARS.tolist() for s in stages):
        ring = f"W{number + 1:04}"
        rows.append((ring, first, stage))
        if stage == "adult" and rng.random() < TRANSIENCE:
            continue
        for year in range(first, YEARS[-1]):
            if rng.random() > expit(logit(SURVIVAL[stage]) + effects[year]):
                break
            stage = "adult"
            if rng.random() < RESIGHTING:
                rows.append((ring, year + 1, stage))
    sightings = pd.DataFrame(rows, columns=["ring", "year", "stage"])
    mothers = rng.integers(25, 41, len(YEARS))
    nests = pd.DataFrame({"year": YEARS, "mothers": mothers, "young": rng.poisson(YOUNG * mothers)})
    for name, table in (("sightings", sightings), ("nests", nests)):
        text = f"Simulated {name} of an invented warbler. Not field data.\n"
        text += table.to_csv(index=False, lineterminator="\n")
        (folder / f"simulated_{name}.csv").write_bytes(text.encode())


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
