"""Simulate the biographies of this example: python simulate_lives.py"""

from pathlib import Path

import numpy as np
import pandas as pd

FIRST_YEAR, END = 1995, 2020
MATURITY = 5
# Deaths for each animal and year, below the ages of 1 and 5 and then for life.
HAZARDS = ((1, 0.25), (MATURITY, 0.06), (np.inf, 0.07))
BIRTH_RATE = 0.4
# These are for each year, from maturity for males and from birth for all.
MALE_EMIGRATION, UNNOTICED_EMIGRATION = 0.4, 0.004
CARCASS_FOUND = 0.85


def age_at_death(age: float, rng: np.random.Generator) -> float:
    for limit, hazard in HAZARDS:
        if age < limit and (death := age + rng.exponential(1 / hazard)) < limit:
            return death
        age = max(age, limit)
    raise AssertionError("The last class has no limit.")


def date(time: float) -> str:
    first, following = (pd.Timestamp(int(time) + n, 1, 1) for n in (0, 1))
    return (first + (following - first) * (time % 1)).strftime("%Y-%m-%d")


def simulate(rng: np.random.Generator, founders: int = 120) -> pd.DataFrame:
    """A row for each animal. Founders enter late, at any age."""
    waiting = [(FIRST_YEAR - rng.exponential(8), "") for _ in range(founders)]
    rows: list[tuple[str, ...]] = []
    while waiting:
        born, mother = waiting.pop(0)
        name, female, entry = f"A{len(rows) + 1:04d}", rng.random() < 0.5, max(born, FIRST_YEAR)
        adult = max(entry, born + MATURITY)
        exits = {
            "dead" if rng.random() < CARCASS_FOUND else "disappeared": born
            + age_at_death(entry - born, rng),
            "alive": END - 0.002,
            "emigrated": np.inf if female else adult + rng.exponential(1 / MALE_EMIGRATION),
        }
        unnoticed = entry + rng.exponential(1 / UNNOTICED_EMIGRATION)
        exits["disappeared"] = min(exits.get("disappeared", np.inf), unnoticed)
        fate = min(exits, key=exits.__getitem__)
        if female and exits[fate] > adult:
            births = rng.poisson(BIRTH_RATE * (exits[fate] - adult))
            waiting += [(time, name) for time in rng.uniform(adult, exits[fate], births)]
        dates = map(date, (born, entry, exits[fate]))
        rows.append((name, "F" if female else "M", mother, *dates, fate))
    columns = ["animal", "sex", "mother", "birth_date", "entry_date", "exit_date", "fate"]
    return pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    table = simulate(np.random.default_rng(2010))
    table.to_csv(Path(__file__).with_name("simulated_biographies.csv"), index=False)
