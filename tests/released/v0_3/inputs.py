"""How 0.3.0's simulated data and saved files were made. `make_fixtures` runs this."""

import numpy as np
import pandas as pd

import estim
from tests.released.v0_3 import program
from tests.released.v0_3.program import SAVED, STUDIES

YEARS = range(2001, 2009)


def write_csv(name, rows, columns):
    table = pd.DataFrame(rows, columns=columns)
    table.to_csv(STUDIES / f"simulated_{name}.csv", index=False, lineterminator="\n")


def write_histories(name, histories):
    counted = pd.Series([history for history in histories if history.strip("0")]).value_counts()
    write_csv(name, sorted(counted.items()), ["ch", "freq"])


def sightings(rng):
    """Young and adults, with good and bad years. A fifth of the new adults are transients."""
    good_year = dict(zip(YEARS, rng.normal(0, 0.12, len(YEARS)), strict=True))
    for animal in range(260):
        first, state = rng.choice(YEARS[:-1]), rng.choice(["young", "adult"])
        yield animal, first, state
        if state == "adult" and rng.random() < 0.2:
            continue
        for year in range(first + 1, YEARS.stop):
            if rng.random() > {"young": 0.45, "adult": 0.72}[state] + good_year[year - 1]:
                break
            state = "adult"
            if rng.random() < 0.7:
                yield animal, year, state


def live_dead_pairs(rng, resighting, recovery, fidelity=1.0, intervals=5):
    pairs, present = [["0", "0"] for _ in range(intervals)], True
    first = rng.integers(intervals - 1)
    for interval in range(first, intervals):
        if interval == first or (present and rng.random() < resighting):
            pairs[interval][0] = "1"
        if rng.random() > 0.7:
            pairs[interval][1] = str(int(rng.random() < recovery))
            break
        present = present and rng.random() < fidelity
    return "".join(live + dead for live, dead in pairs)


def captures(rng, sessions, nights):
    history, alive = "", True
    for session in range(sessions):
        present = alive and (session == 0 or rng.random() < 0.8)
        history += "".join(str(int(present and rng.random() < 0.45)) for _ in range(nights))
        alive = alive and rng.random() < 0.8
    return history


def biographies(rng):
    """Founders and their descendants, watched from 2000 to 2010."""
    waiting = [(2000 - rng.uniform(2, 8), "F", "") for _ in range(18)]
    animal = 0
    while waiting:
        born, sex, mother = waiting.pop(0)
        animal += 1
        entry = max(born, 2000)
        death = entry + 0.02 + rng.exponential(6)
        left = min(death, 2010)
        dates = np.round([born, entry, left], 2)
        yield f"A{animal}", sex, mother, *dates, "dead" if death < 2010 else "alive"
        for date in np.arange(max(entry, born + 2) + 0.1, left - 0.1):
            if sex == "F" and rng.random() < 0.5:
                waiting.append((date, rng.choice(["F", "M"]), f"A{animal}"))


def simulate_data():
    rng = np.random.default_rng(3)
    rain = np.exp(rng.normal(6.4, 0.25, 20)).round()
    write_csv("rain", zip(range(1990, 2010), rain, strict=True), ["year", "rain_mm"])
    write_csv("sightings", sightings(rng), ["animal", "year", "state"])
    broods = []
    for year in YEARS:
        mean = rng.lognormal(0.3, 0.3)
        for young in rng.poisson(mean * rng.gamma(4, 1 / 4, 12)):
            broods.append((year, young, rng.binomial(young, 0.5)))
    write_csv("broods", broods, ["year", "young", "daughters"])
    counts = rng.poisson(60 * np.exp(np.cumsum(rng.normal(0.02, 0.1, len(YEARS)))))
    write_csv("counts", zip(YEARS, counts, strict=True), ["year", "count"])

    write_histories("known_fate", [live_dead_pairs(rng, 1, 1) for _ in range(80)])
    write_histories("recoveries", [live_dead_pairs(rng, 0, 0.4) for _ in range(600)])
    write_histories("live_dead", [live_dead_pairs(rng, 0.6, 0.4, 0.8) for _ in range(300)])
    write_histories("closed", [captures(rng, 1, 5) for _ in range(90)])
    write_histories("robust", [captures(rng, 4, 2) for _ in range(200)])
    columns = ["animal", "sex", "mother", "birth_date", "entry_date", "exit_date", "fate"]
    write_csv("biographies", biographies(rng), columns)


def save_results():
    fits = program.fits()
    for name, result in fits.items():
        estim.save(result, SAVED / f"{name}.json", overwrite=True)
    # The size of a posterior's file grows with its animals, so this study is cut short.
    short = estim.fit_models(
        pd.read_csv(STUDIES / "simulated_sightings.csv").query("animal < 60"),
        life_cycle=program.CYCLE,
        resighting="~ 1",
    )
    chains = {"draws": 100, "tune": 100, "chains": 2, "workers": 1}
    if not (path := SAVED / "births_posterior.nc").exists():
        estim.save(estim.fit_posterior(fits["births"], random_years="births", **chains), path)
    if not (path := SAVED / "integrated.nc").exists():
        counts = estim.read_counts(STUDIES / "simulated_counts.csv")
        options = {"births": fits["births"], "stages": ["adult"], "immigration": "adult"}
        estim.save(estim.fit_integrated(short, counts, **options, **chains), path)
