"""The criteria of the Red List, against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import estim
from estim.matrix.lifetime import cohort_generation_length

ONE_STAGE = estim.LifeCycle(
    moves={"adult": ["adult"]}, births=[{"by": "adult", "into": "adult", "daughters": 0.1}]
)
EXPECTED = {"runs": 100, "offspring": "expected"}


def forecast(survival, step_years=1, **options):
    rates = estim.VitalRates(ONE_STAGE, survival={"adult": survival})
    return estim.project(rates, step_years=step_years, **options)


def categories(red_list):
    return red_list.table["category"].fillna("").tolist()


@given(st.lists(st.tuples(st.floats(0.1, 0.95), st.floats(0.01, 2)), min_size=1, max_size=6))
def test_the_generation_length_is_the_mean_age_of_mothers_in_a_life_table(by_age):
    survival, births = np.array(by_age).T
    survivors, fertility = np.diag(survival[:-1], -1), np.zeros((len(by_age),) * 2)
    survivors[-1, -1], fertility[0] = survival[-1], births
    ages = np.arange(1, 2000)
    classes = np.minimum(ages - 1, len(by_age) - 1)
    daughters = np.cumprod([1, *survival[classes[:-1]]]) * births[classes]
    found = cohort_generation_length(survivors[None], fertility[None])
    assert found == pytest.approx(np.average(ages, weights=daughters))


@pytest.mark.parametrize(
    ("females", "growth", "expected"),
    [
        (10_000, 1.0, ["", "", ""]),
        (10_000, 0.96, ["VU", "", ""]),  # a fall of 34% in 10 years
        (4_999, 0.985, ["", "VU", ""]),  # 14%, from under 10,000 of both sexes
        (1_200, 0.93, ["EN", "EN", ""]),  # 52%, and 30% in 5 years
        (124, 0.9, ["EN", "CR", "EN"]),  # 27% in 3 years
        (24, 0.84, ["CR", "CR", "CR"]),
        (499, 1.02, ["", "", "VU"]),
    ],
)
def test_a_steady_change_meets_the_published_thresholds(females, growth, expected):
    red_list = forecast(growth - 0.1).red_list(females, generation_length=2, **EXPECTED)
    assert categories(red_list)[:3] == expected
    assert red_list.reduction.estimate == pytest.approx(1 - growth**10)
    assert red_list.mature_animals.estimate == pytest.approx(2 * females)


def test_horizons_are_in_years_and_end_at_a_hundred():
    two_years = forecast(0.8, step_years=2).red_list(1e6, **EXPECTED)
    assert two_years.generation_length.estimate == pytest.approx(10)
    assert two_years.reduction.estimate == pytest.approx(1 - 0.9**15)
    long_lived = forecast(0.89).red_list(1e6, generation_length=50, **EXPECTED)
    assert long_lived.reduction.estimate == pytest.approx(1 - 0.99**100)


def test_hunting_counts_in_the_fall_and_not_in_the_generation_length():
    red_list = forecast(0.9, hunting={"adult": 0.1}).red_list(1e6, **EXPECTED)
    assert red_list.generation_length.estimate == pytest.approx(10)
    assert red_list.reduction.estimate == pytest.approx(1 - 0.9**30)


def extinction(survival, females, years):
    """By iterating the generating function of one female's survival and Poisson daughters."""
    chance = 0.0
    for _ in range(years):
        chance = (1 - survival + survival * chance) * np.exp(0.1 * (chance - 1))
    return chance**females


def test_criterion_e_follows_the_chance_of_extinction_of_a_branching_process():
    assert extinction(0.8, 10, 10) < 0.1 < 0.3 < extinction(0.8, 10, 20)
    red_list = forecast(0.8).red_list(10, generation_length=2, threshold=5, runs=1000)
    assert categories(red_list)[3] == "EN"
    assert red_list.table["chance_EN"][3] == 1


def test_the_chances_of_the_categories_are_those_of_the_draws():
    survival = np.linspace(0.82, 0.94, 1000)[np.random.default_rng(1).permutation(1000)]
    table = forecast(survival).red_list(100, generation_length=2, runs=1000).table
    assert table.filter(like="chance_").sum(axis=1).tolist() == pytest.approx([1] * 4)
    safe_above = brentq(lambda s: extinction(s, 100, 100) - 0.1, 0.8, 0.95)
    assert table["chance_none"][3] == pytest.approx((survival > safe_above).mean(), abs=0.07)
    table = forecast(survival).red_list(1e6, generation_length=2, runs=1000).table
    falls = 1 - (survival + 0.1) ** 10
    expected = [(falls >= 0.5).mean(), ((falls >= 0.3) & (falls < 0.5)).mean()]
    assert [table["chance_EN"][0], table["chance_VU"][0]] == pytest.approx(expected, abs=0.01)


def test_a_step_of_unknown_length_is_refused_by_its_key():
    with pytest.raises(estim.InputError, match=r"red_list.*Add step_years"):
        forecast(0.8, step_years=None).red_list(100)
