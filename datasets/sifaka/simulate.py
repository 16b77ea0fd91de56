"""Write the simulated sightings and rain of this example: `python simulate.py [FOLDER]`.

Survival, transitions and the rainfall model are those of Lawler et al. 2009. The paper prints no
resighting rate, no rain slopes and no numbers marked, so those are assumed here.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit, logit

from estim import LifeCycle, VitalRates
from estim.data.yearly import Rainfall
from estim.recapture.simulate import simulate_histories

STUDY_YEARS = np.arange(1985, 2002)
RAIN_YEARS = np.arange(1946, 2002)
BURN_IN = 53
RESIGHTING = 0.85
LOGIT_SURVIVAL_PER_100_MM_LAST_YEAR = 0.15
MARKED_IN_FIRST_YEAR = [11, 10, 52, 24, 43]  # 140 females at the stable stage distribution
YEARLINGS_MARKED_EACH_YEAR = 10


def main(folder: Path) -> None:
    cycle = LifeCycle(moves={1: [2], 2: [3], 3: [3, 4], 4: [4, 5], 5: [4, 5]})
    printed = VitalRates(
        cycle,
        survival={1: 0.889, 2: 0.935, 3: 0.878, 4: 0.978, 5: 0.884},
        transition={3: {4: 0.091}, 4: {5: 0.647}, 5: {4: 0.292}},
    ).stack
    shocks = np.random.default_rng(1).normal(0, np.sqrt(0.1103), BURN_IN + len(RAIN_YEARS))
    logs = 6.419 + lfilter([1], [1, -0.208], shocks)[BURN_IN:]
    rain = Rainfall(RAIN_YEARS, np.exp(logs), "simulated rain")

    # The printed survival holds at the mean rain of the study years.
    excess = rain.at(STUDY_YEARS[:-1] - 1) - rain.at(STUDY_YEARS).mean()
    shift = LOGIT_SURVIVAL_PER_100_MM_LAST_YEAR * excess[:, None] / 100
    marked = np.zeros((len(STUDY_YEARS), len(cycle.stages)), dtype=int)
    marked[0], marked[1:, 0] = MARKED_IN_FIRST_YEAR, YEARLINGS_MARKED_EACH_YEAR
    histories = simulate_histories(
        cycle.stages,
        marked=marked,
        survival=expit(logit(printed.survival) + shift),
        transition=printed.transition,
        resighting=RESIGHTING,
        seed=2,
    )

    animal, occasion = np.nonzero(histories.codes)
    sightings = pd.DataFrame(
        {
            "animal": [f"F{number + 1:03}" for number in animal],
            "year": STUDY_YEARS[occasion],
            "stage": histories.codes[animal, occasion],
        }
    )
    rainfall = pd.DataFrame({"year": rain.years, "rain_mm": rain.mm.round(1)})
    for name, table in (("sightings", sightings), ("rainfall", rainfall)):
        title = f"Simulated {name} from the model of Lawler et al. 2009. Not field data.\n"
        text = title + table.to_csv(index=False, lineterminator="\n")
        (folder / f"simulated_{name}.csv").write_bytes(text.encode())


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
