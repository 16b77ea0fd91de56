import json

import numpy as np
import pandas as pd
import pytest

import estim
from tests.support import EXAMPLE, fit_sifaka, histories, refused


@pytest.fixture
def again(tmp_path):
    def again(result):
        estim.save(result, tmp_path / "saved.json", overwrite=True)
        return estim.load(tmp_path / "saved.json")

    return again


def test_a_set_of_models_comes_back_whole(again):
    yearly = pd.DataFrame({"year": range(1984, 2003), "fruit": [np.nan, *np.sin(range(18))]})
    fixed = [{"rate": "resighting", "state": 2, "value": 0.9}]
    models = fit_sifaka(
        survival=["~ state + lag(rain)", "~ state + bs(fruit, df=3)"],
        yearly=yearly,
        fixed=fixed,
        c_hat=1.3,
    )
    loaded = again(models)
    for name in ("table", "rates", "effects"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(models, name), rtol=1e-5)
    assert loaded.notes == models.notes
    growth = [estim.project(fits, draws=100).lambda_.estimate for fits in (loaded, models)]
    assert growth[0] == pytest.approx(growth[1])
    assert again(models[1]).qaic == models[1].qaic


def test_groups_uncertain_states_and_a_bootstrap_come_back(again):
    rng = np.random.default_rng(1)
    rows = ["A" + "".join(rng.choice(list("AB0U"), 4)) for _ in range(150)]
    data = pd.DataFrame({"ch": rows, "sex": rng.choice(["f", "m"], 150), "mass": rng.random(150)})
    models = estim.fit_models(data, survival="~ sex + mass", uncertain={"U": ["A", "B"]})
    loaded = again(models)
    pd.testing.assert_frame_equal(loaded.best.coefficients, models.best.coefficients, rtol=1e-4)
    pd.testing.assert_frame_equal(loaded.goodness_of_fit.table, models.goodness_of_fit.table)


def test_the_small_fits_come_back(again):
    density = np.linspace(10, 90, 12)
    fits = [
        estim.fit_arma(EXAMPLE / "simulated_rainfall.csv", orders=[[1, 0, 1], [0, 0, 0]]),
        estim.fit_troops(estim.read_troops([1, 2, 2, 3, 5, 9, 14], maximum=20)),
        estim.fit_regulation(
            pd.DataFrame(
                {"density": density, "births": (density / (1 + (density / 40) ** 4)).round()}
            )
        ),
        estim.fit_bide(
            pd.DataFrame(
                {
                    "size": [9, 10, 8],
                    "births": [2, 1, 3],
                    "arrivals": [0, 1, 0],
                    "losses": [1, 4, 2],
                }
            )
        ),
    ]
    for fit in fits:
        pd.testing.assert_frame_equal(again(fit).summary(), fit.summary())


def test_a_fit_saved_in_format_one_opens():
    from tests.support import ROOT

    loaded = estim.load(ROOT / "tests" / "saving" / "format_1.json")
    assert loaded.best.rates["estimate"].tolist() == pytest.approx([0.8, 0.5], abs=1e-6)


def test_nothing_is_overwritten_and_damage_is_noticed(tmp_path):
    fit, path = (
        estim.fit_models(histories({"111": 16, "110": 24, "101": 16, "100": 44})),
        tmp_path / "fit.json",
    )
    estim.save(fit, path)
    with refused("exists"):
        estim.save(fit, path)
    document = json.loads(path.read_bytes())
    path.write_text(json.dumps(document | {"estim_format": 99}))
    with refused("Upgrade"):
        estim.load(path)
    document["fits"][0]["survival"]["coefficients"]["Intercept"] = 0
    path.write_text(json.dumps(document))
    with refused("damaged"):
        estim.load(path)
