"""Sets of models, sliced and joined, against the same models from one call. Data are simulated."""

import numpy as np
import pandas as pd
import pytest

import estim
from tests.released.v0_3 import program as v0_3
from tests.support import refused

SIGHTINGS = estim.read_histories(v0_3.STUDIES / "simulated_sightings.csv")
RAIN = estim.read_rainfall(v0_3.STUDIES / "simulated_rain.csv")
BROODS = estim.read_births(v0_3.STUDIES / "simulated_broods.csv")
FORMULAS = ["~ 1", "~ state", "~ state + rain", "~ state + (1 | time)"]


def fitted(survival, data=SIGHTINGS, **options):
    options = {"life_cycle": v0_3.CYCLE, "resighting": "~ 1", "workers": 1} | options
    return estim.fit_models(data, survival=survival, **options)


@pytest.fixture(scope="module")
def whole():
    return fitted(FORMULAS, rainfall=RAIN)


def assert_same(one, other, *tables):
    for name in tables:
        pd.testing.assert_frame_equal(
            *(getattr(each, name).filter(regex="^(?!starts)") for each in (one, other)), rtol=1e-4
        )


def test_a_part_is_weighted_afresh(whole):
    weights = whole.table["weight"].to_numpy()
    assert whole[1:3].table["weight"].tolist() == pytest.approx(weights[1:3] / weights[1:3].sum())
    assert_same(whole[1:3], fitted([fit.survival for fit in whole][1:3], rainfall=RAIN), "rates")
    by_mask = whole[whole.table["survival"].str.contains("state")]
    assert sorted(fit.survival for fit in by_mask) == sorted(FORMULAS[1:])
    assert whole[np.int64(1)] is whole[1] and whole[[0, -1]][1].name == whole[-1].name
    with refused("picks none"):
        whole[9:]


def test_joined_sets_are_the_set_of_one_call(whole):
    joined = fitted(["~ 1", FORMULAS[3], "~ state"]) + fitted(FORMULAS[1:3], rainfall=RAIN)
    assert_same(joined, whole, "table", "rates", "effects", "likelihood_ratio_tests")
    assert joined.goodness_of_fit.chi2 == whole.goodness_of_fit.chi2


def test_sets_on_other_data_are_not_joined(whole):
    wetter = pd.Series(RAIN.mm + 10 * (RAIN.years % 2), RAIN.years)
    for other, words in [
        (fitted("~ 1", whole.best.simulate()), "different histories|differ in their histories"),
        (fitted("~ rain", rainfall=wetter), "covariates"),
        (fitted("~ 1", fixed={"rate": "resighting", "value": 0.7}), "fixed rates"),
        (whole[:1].with_c_hat(2), "with_c_hat"),
        (whole.best, "Cannot join"),
    ]:
        with pytest.raises(estim.InputError, match=words):
            whole + other


def test_births_are_sliced_and_joined():
    both = estim.fit_births(BROODS, formulas=["~ 1", "~ rain"], rainfall=RAIN)
    joined = estim.fit_births(BROODS) + estim.fit_births(BROODS, formulas="~ rain", rainfall=RAIN)
    assert_same(joined, both, "table", "rates")
    assert both[1:].table["weight"].tolist() == [1] and both[1:].best is both[1]
    fewer = pd.read_csv(v0_3.STUDIES / "simulated_broods.csv")[1:]
    with refused("different births"):
        both + estim.fit_births(fewer)


def test_rainfall_models_are_sliced_and_joined():
    both = estim.fit_arma(RAIN, orders=[[0, 0, 0], [1, 0, 0]])
    assert_same(both[1:] + both[:1] + both, both, "table")
    with refused("different rain"):
        both + estim.fit_arma(pd.Series(2 * RAIN.mm, RAIN.years), orders=[[0, 0, 0]])


def test_sets_with_covariates_from_other_tables_are_joined():
    years = np.arange(2000, 2010)
    fruit = pd.DataFrame({"year": years, "fruit": np.sin(years)})
    counts = v0_3.STUDIES / "simulated_counts.csv"
    joined = fitted("~ fruit", yearly=fruit) + fitted("~ density", counts=counts)
    assert_same(joined, fitted(["~ fruit", "~ density"], yearly=fruit, counts=counts), "rates")
    assert joined.setting.yearly.has_counts
