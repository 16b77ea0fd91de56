"""Simulated field records, which can also be written as they stood in an earlier year."""

import numpy as np
import pandas as pd


def counts(years=30, growth=0.0, seed=0, sd=0.1):
    """A random walk from 400 animals in 1980, with counting error."""
    rng = np.random.default_rng(seed)
    logs = np.log(400) + rng.normal(growth, sd, years).cumsum() + rng.normal(0, sd / 2, years)
    return pd.DataFrame({"year": 1980 + np.arange(years), "count": np.exp(logs).round()})


def biographies(years=16, seed=0):
    """A closed population from 1990 on, with dates as years and their fractions. Females breed
    from the age of 3, and in the last four years from 1."""
    rng, end = np.random.default_rng(seed), 1990 + years
    rows = [(born, 1990.0, "F", "") for born in 1990 - rng.uniform(0, 8, 40)]
    lives = []
    for number, (born, entry, sex, mother) in enumerate(rows):  # The young join this list.
        death = entry + rng.exponential(7)
        lives.append((f"a{number}", sex, mother, born, entry, min(death, end), int(death < end)))
        for time in np.arange(1990, end) + rng.uniform(0.2, 0.8, years):
            is_adult = time - born > (1 if time > end - 4 else 3)
            if sex == "F" and is_adult and entry < time < death and rng.random() < 0.5:
                rows.append((time, time, rng.choice(["F", "M"]), f"a{number}"))
    names = ["animal", "sex", "mother", "birth_date", "entry_date", "exit_date", "died"]
    return pd.DataFrame(lives, columns=names)


def biographies_until(lives, time):
    known = lives[lives["entry_date"] < time]
    died = known["died"].where(known["exit_date"] <= time, 0)
    return known.assign(exit_date=known["exit_date"].clip(upper=time), died=died)


def sightings(years=14, seed=0):
    """Females from 2000 on, with their stage and their young."""
    rng, rows = np.random.default_rng(seed), []
    for animal in range(20 * years):
        first = year = 2000 + animal % years
        while year < 2000 + years and (year == first or rng.random() < 0.7):
            if year == first or rng.random() < 0.7:
                stage = "young" if year == first else "adult"
                young = rng.poisson(0.8) if stage == "adult" else 0
                rows.append((f"a{animal}", year, stage, young))
            year += 1
    return pd.DataFrame(rows, columns=["animal", "year", "stage", "bred"])
