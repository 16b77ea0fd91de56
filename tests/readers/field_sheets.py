"""Simulated field sheets, and ways to compare what is read from them."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import estim
from estim.notes import Caution


def simulated(seed=1, animals=120, years=8, survival=0.6, seen=0.7, found_dead=0.8):
    """A row for each animal and year up to its death, with the status alive, missed or dead."""
    rng, rows = np.random.default_rng(seed), []
    for number in range(animals):
        first, sex = int(rng.integers(years - 1)), rng.choice(["F", "M"])
        rows.append((str(101 + number), 2001 + first, sex, "alive"))
        for year in range(2002 + first, 2001 + years):
            if rng.random() > survival:
                rows += [(rows[-1][0], year, sex, "dead")] * (rng.random() < found_dead)
                break
            rows.append((rows[-1][0], year, sex, "alive" if rng.random() < seen else "missed"))
    return pd.DataFrame(rows, columns=["tag", "year", "sex", "status"])


def live(sheet):
    return sheet[sheet["status"] == "alive"].drop(columns="status").reset_index(drop=True)


def records(sheet, times="year"):
    """The histories that some rows of live sightings make, worked out by pandas alone."""
    table = pd.crosstab(sheet["tag"], sheet[times]).clip(upper=1)
    return sorted("".join(map(str, row)) for row in table.to_numpy())


def strings(histories):
    letters = np.array(["0", *histories.states, "."])
    rows = ["".join(letters[codes]) for codes in histories.codes]
    return sorted(np.repeat(rows, histories.counts).tolist())


def cautions(data):
    return [note for note in data.notes if isinstance(note, Caution)]


def refusal(read, source, **options):
    with pytest.raises(estim.InputError) as caught:
        read(source, **options)
    assert len(str(caught.value)) < 500
    return str(caught.value)


def in_full(read, source, **options):
    """What `estim check` says of a file that is refused."""
    with pytest.raises(estim.InputError) as caught:
        read(source, **options)
    return " ".join(finding.in_full() for finding in caught.value.findings)


def line(message, key):
    """The line for a key that a message offers, as the argument of a call."""
    written = re.search(rf"{key} = (\{{.*? \}}|\[.*?\"\])", message)[0]
    return tomllib.loads(written)
