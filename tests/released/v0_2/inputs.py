"""How 0.2.0's simulated data and saved files were made. `make_fixtures` runs this."""

import numpy as np
import pandas as pd

import estim
from tests.released.v0_2 import program
from tests.released.v0_2.program import SAVED, STUDIES


def write_csv(name, table):
    table.to_csv(STUDIES / f"simulated_{name}.csv", index=False, lineterminator="\n")


def simulate_life(rng, rain):
    """The states in which one animal is seen in 2001 to 2008, with "0" where it is not."""
    first, state = rng.integers(6), rng.choice(["A", "B"], p=[0.7, 0.3])
    life = ["0"] * 8
    life[first] = state
    for occasion in range(first + 1, 8):
        if rng.random() > program.SURVIVAL[state] + (rain[2000 + occasion] - 600) / 2500:
            break
        if rng.random() < program.TRANSITION["A"]["B"]:
            state = "B"
        if rng.random() < 0.7:
            life[occasion] = state
    return life


def simulate_data():
    rng = np.random.default_rng(1)
    years = np.arange(1979, 2009)
    rain = pd.Series(np.exp(rng.normal(6.4, 0.25, len(years))).round(), index=years)
    write_csv("rain", pd.DataFrame({"year": years, "rain_mm": rain}))
    write_csv("fruit", pd.DataFrame({"year": years[-10:], "fruit": rng.integers(1, 10, 10)}))

    sightings = [
        (animal, year, state)
        for animal in range(160)
        for year, state in enumerate(simulate_life(rng, rain), start=2001)
        if state != "0"
    ]
    write_csv("sightings", pd.DataFrame(sightings, columns=["animal", "year", "state"]))

    animals = []
    for _ in range(160):
        life = simulate_life(rng, rain)
        for occasion in np.flatnonzero(np.array(life) != "0")[1:]:
            if rng.random() < 0.2:
                life[occasion] = "U"
        animals.append(("".join(life), rng.choice(["f", "m"]), round(rng.normal(3, 0.4), 1)))
    write_csv("uncertain", pd.DataFrame(animals, columns=["ch", "sex", "mass"]))

    sizes = 1 + rng.negative_binomial(3, 0.4, 60)
    write_csv("troops", pd.DataFrame({"site": ["east", "west"] * 30, "size": sizes}))
    periods, size = [], 10
    for _ in range(12):
        births, arrivals, losses = rng.poisson(size / 10), rng.poisson(1), rng.binomial(size, 0.2)
        periods.append((size, births, arrivals, losses))
        size += births + arrivals - losses
    write_csv("record", pd.DataFrame(periods, columns=["size", "births", "arrivals", "losses"]))
    density = np.arange(10, 110, 6)
    births = rng.poisson(density / (1 + (density / 50) ** 3))
    write_csv("density", pd.DataFrame({"density": density, "births": births}))


def save_results():
    SAVED.mkdir(exist_ok=True)
    fits = program.fits()
    for name, result in fits.items():
        estim.save(result, SAVED / f"{name}.json", overwrite=True)
    # The size of a posterior's file grows with its animals and years, so this study is cut short.
    short = estim.fit_models(
        pd.read_csv(STUDIES / "simulated_sightings.csv").query("animal < 50 and year < 2005"),
        life_cycle=program.CYCLE,
        rainfall=STUDIES / "simulated_rain.csv",
        survival="~ state + rain",
        resighting="~ 1",
    )
    chains = {"draws": 100, "tune": 100, "chains": 2, "workers": 1}
    for name, fitted, options in [
        ("posterior", short, {"random_years": ["survival"]}),
        ("rain_posterior", fits["rain_model"], {}),
        ("troop_posterior", fits["troop_fits"], {}),
    ]:
        if not (SAVED / f"{name}.nc").exists():
            estim.save(estim.fit_posterior(fitted, **options, **chains), SAVED / f"{name}.nc")
