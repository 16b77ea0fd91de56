"""How futures scale: with ten options in place of one, and with five sites and both sexes in place
of one site's females. The rates are those of the simulated sifaka."""

import numpy as np
from peers import EXAMPLE, Outcome, peak_megabytes, sifaka_cycle, timed

import estim

ADULTS = [3, 4, 5]
OPTIONS = {
    "patrols": {"changes": [{"rate": "survival", "stage": ADULTS, "deaths_factor": 0.7}]},
    "nursery": {"changes": [{"rate": "survival", "stage": [1, 2], "add": 0.03}]},
    "food": {"changes": [{"rate": "transition", "to": 4, "factor": 1.3, "until": 2020}]},
    "twins": {"changes": [{"rate": "births", "factor": {"estimate": 1.2, "se": 0.1}}]},
    "releases": {"releases": [{"year": 2003, "until": 2012, "stage": 3, "animals": 5}]},
    "harvest": {"harvest": {"stage": 3, "quota": 1}},
    "hunting": {"hunting": {5: 0.02}},
    "cyclones": {"catastrophes": [{"chance": 0.05, "survival": 0.8}]},
    "drier": {"mean_factor": 0.8},
    "droughts": {"drought_chance": 0.1, "drought_factor": 0.5},
}
SURVIVAL = [0.889, 0.935, 0.878, 0.978, 0.884]
MOVES = {1: {2: 1}, 2: {3: 1}, 3: {3: 0.909, 4: 0.091}, 4: {4: 0.353, 5: 0.647}}
MOVES[5] = {4: 0.292, 5: 0.708}


def options(count):
    """From the files to the table of options."""
    rain = estim.fit_arma(EXAMPLE / "simulated_rainfall.csv", orders=[[1, 0, 0]])
    models = estim.fit_models(
        EXAMPLE / "simulated_sightings.csv",
        life_cycle=sifaka_cycle(),
        rainfall=rain.rainfall,
        survival=["~ state", "~ state + rain", "~ state + lag(rain)"],
        transition=["~ move", "~ move * rain"],
    )
    chosen = dict(list(OPTIONS.items())[:count])
    return estim.project(models, rainfall=rain).scenarios(chosen, initial=200, threshold=50).table


def sites(count, males):
    """5,000 futures of 100 years. A tenth of the juveniles go to the next site."""
    survival, transition, births, totals = {}, {}, [], {}
    for site in range(count):
        names = {stage: f"{stage} at {site}" for stage in MOVES}
        for stage, moves in MOVES.items():
            rate = {"estimate": SURVIVAL[stage - 1], "se": 0.01, "sd_between_years": 0.03}
            survival[names[stage]] = rate
            transition[names[stage]] = {names[to]: share for to, share in moves.items()}
        if count > 1:
            transition[names[2]] = {names[3]: 0.9, f"3 at {(site + 1) % count}": 0.1}
        births.append({"on_entering": names[4], "into": names[1], "daughters": 0.46})
        totals[f"site {site}"] = list(names.values())
    cycle = estim.LifeCycle(moves={s: list(to) for s, to in transition.items()}, births=births)
    rates = estim.VitalRates(cycle, survival=survival, transition=transition)
    of_males = {"survival": survival, "mates_per_male": 5} if males else None
    forecast = estim.project(rates, totals=totals, males=of_males, draws=5000)
    return lambda: forecast.risk(200 * count, years=100).table["median"].iloc[50] / count


def measure():
    (one, first), (ten, every) = (timed(lambda n=n: options(n), 3) for n in (1, 10))
    agree = first["size"].equals(every["size"][:2])
    yield Outcome("ten options", ten, "one option", one, agree, 1 / 3, peak_megabytes(), 1000)
    (one, alone), (five, together) = timed(sites(1, False), 5), timed(sites(5, True), 3)
    agree = np.isclose(alone, together, rtol=0.15)
    work = "five sites with both sexes"
    yield Outcome(work, five, "one site's females", one, agree, 0.1, peak_megabytes(), 1000)
