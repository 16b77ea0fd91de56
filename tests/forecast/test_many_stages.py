"""A life cycle with many stages needs memory for a block of matrices, and not for all the draws."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import estim
from estim import vital_rates
from tests.support import fit_sifaka, project_without_years


@pytest.mark.ci
def test_late_age_classes_never_hold_the_matrices_of_all_the_draws(monkeypatch):
    rng = np.random.default_rng(1)  # Simulated lives, of 25 years on average.
    entry, life = rng.uniform(0, 36, 300), rng.exponential(25, 300)
    lives = pd.DataFrame({"animal": range(300), "entry_age": entry, "died": life < 12})
    lives["exit_age"] = entry + np.minimum(life, 12)
    data = estim.read_histories(
        lives, kind="biographies", age_classes={"young": 0, "adult": 12, "old": 30}
    )
    cycle = estim.LifeCycle(births=[{"by": "adult", "into": "young", "daughters": 0.1}])
    models = estim.fit_models(data, life_cycle=cycle, survival="~ state", goodness_of_fit=False)
    project_without_years(models, draws=100)  # Modules load and loops compile before the count.
    monkeypatch.setattr(vital_rates, "_CELLS_IN_A_BLOCK", 50_000)
    tracemalloc.start()
    forecast = project_without_years(models, draws=2000, workers=1)
    tables = forecast.sources, forecast.cells, forecast.life_table_response(forecast).table
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert all(len(table) for table in tables)
    assert peak < 2000 * 31**2 * 8


def test_the_size_of_a_block_changes_no_figure(monkeypatch):
    models = fit_sifaka(survival="~ state")
    whole = project_without_years(models, draws=200)
    monkeypatch.setattr(vital_rates, "_CELLS_IN_A_BLOCK", 1000)
    in_blocks = project_without_years(models, draws=200)
    for name in ("draws", "stages", "sensitivities", "cells", "sources"):
        pd.testing.assert_frame_equal(getattr(in_blocks, name), getattr(whole, name), rtol=1e-12)
    assert in_blocks.lambda_.high == pytest.approx(whole.lambda_.high, rel=1e-12)
