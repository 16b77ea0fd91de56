"""Inputs and small helpers that several test files share."""

from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import estim
from estim.cli import app

ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "datasets" / "sifaka"
SIFAKA = estim.LifeCycle(
    moves={1: [2], 2: [3], 3: [3, 4], 4: [4, 5], 5: [4, 5]},
    births=[{"on_entering": 4, "into": 1, "daughters": 0.46}],
)
CERTAIN = [{"rate": "resighting", "value": 1}]
# Lawler et al. 2009, Table 2.
SURVIVAL = {1: 0.889, 2: 0.935, 3: 0.878, 4: 0.978, 5: 0.884}
TRANSITION = {3: {4: 0.091}, 4: {5: 0.647}, 5: {4: 0.292}}


def in_ci(*values):
    """Further values of a test's parameter, which `make test` leaves to CI."""
    return [pytest.param(value, marks=pytest.mark.ci) for value in values]


def project_without_years(rates, **options):
    """The forecast of the fits as they stand, which closed forms and printed tables can check."""
    return estim.project(rates, year_effects="none", **options)


def histories(counts, **options):
    """Histories from {"101": 4, ...}."""
    frame = pd.DataFrame({"ch": list(counts), "freq": list(counts.values())})
    return estim.read_histories(frame, **options)


def row(table, **labels):
    """The one row of a table that has these labels."""
    for key, value in labels.items():
        table = table[table[key] == value]
    assert len(table) == 1, f"{len(table)} rows have {labels}"
    return table.iloc[0]


@contextmanager
def refused(*words):
    """Expect an InputError whose message holds each of the words."""
    with pytest.raises(estim.InputError) as caught:
        yield
    for word in words:
        assert word in str(caught.value)


def command(*arguments):
    """The exit status and the words of the `estim` command."""
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    return done.exit_code, " ".join(done.output.split())


def full_disk(*_):
    """Stands in for a call that writes."""
    raise OSError(28, "No space left on device")


def said(result, text):
    return any(text in note for note in result.notes)


def fit_sifaka(**formulas):
    """Models of the simulated example."""
    return estim.fit_models(
        EXAMPLE / "simulated_sightings.csv",
        life_cycle=SIFAKA,
        rainfall=EXAMPLE / "simulated_rainfall.csv",
        goodness_of_fit=False,
        **formulas,
    )
