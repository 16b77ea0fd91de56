"""Hidden states give the same answers under other names, and after saving. All are simulated."""

import numpy as np
import pandas as pd
import pytest

import estim


def encounters(seed, names):
    """Animals of three stages. Some of the older ones pass through, and some dead are found."""
    rng, rows = np.random.default_rng(seed), []
    for animal in range(1, 151):
        first, stage = 2001 + animal % 5, rng.integers(3)
        rows.append((animal, first, names[stage], "alive"))
        is_here = stage == 0 or rng.random() > 0.3
        for year in range(first + 1, 2007):
            if rng.random() > (0.5, 0.8, 0.85)[stage]:
                if rng.random() < 0.3:
                    rows.append((animal, year - 1, names[stage], "dead"))
                break
            stage = 1 if stage == 0 else rng.integers(1, 3)
            if is_here and rng.random() < 0.6:
                rows.append((animal, year, names[stage], "alive"))
    return pd.DataFrame(rows, columns=["animal", "year", "state", "fate"])


def test_the_names_and_order_of_stages_do_not_move_the_growth_of_live_and_dead():
    growths = []
    for (young, adult, breeder), step in (("JAB", 1), ("zyx", -1)):
        both = [adult, breeder][::step]
        moves = dict([(young, [adult]), (adult, both), (breeder, both)][::step])
        births = [{"on_entering": breeder, "into": young, "daughters": 0.8}]
        data = estim.read_histories(encounters(0, (young, adult, breeder)), kind="live_dead")
        cycle = estim.LifeCycle(moves=moves, births=births)
        models = estim.fit_models(data, life_cycle=cycle, transients=True, goodness_of_fit=False)
        growths.append(estim.project(models, draws=100, run_length=1000).lambda_.estimate)
    assert growths[0] == pytest.approx(growths[1], abs=1e-3)


def test_hidden_classes_are_loaded_to_the_last_digit(tmp_path):
    live = encounters(1, "JAB").query("fate == 'alive'").drop(columns="fate")
    formulas = {"survival": "~ class", "resighting": "~ class", "goodness_of_fit": False}
    models = estim.fit_models(estim.read_histories(live), classes=2, **formulas)
    estim.save(models, tmp_path / "fits.json")
    loaded = estim.load(tmp_path / "fits.json")
    pd.testing.assert_frame_equal(loaded.best.rates, models.best.rates, check_exact=True)
