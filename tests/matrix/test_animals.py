"""Whole animals are drawn as quantiles, so that options can share their luck."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import estim
from estim.matrix.animals import Routes, animals_after_step

RUNS = 4000
CYCLE = estim.LifeCycle(
    moves={"young": ["young"], "adult": ["adult"]},
    births=[{"by": "adult", "into": "young", "daughters": 1}],
)


def step(adults, survival, daughters, offspring="poisson"):
    """The young and the adults after a step, and the uniform number behind each."""
    rows = [0, adults], [0, survival], [1, 1], [daughters]
    arrays = (np.tile(np.array(row, dtype=float), (RUNS, 1)) for row in rows)
    after = animals_after_step(Routes.of(CYCLE), *arrays, offspring, np.random.default_rng(1))
    return after.T, stats.norm.cdf(np.random.default_rng(1).standard_normal((3, RUNS)))[[2, 1]]


@given(st.integers(1, 60) | st.integers(1, 10**7), st.floats(0.001, 0.999), st.floats(0.001, 3))
def test_counts_are_the_quantiles_of_scipy(adults, survival, daughters):
    (young, survivors), (of_births, of_survival) = step(adults, survival, daughters)
    for drawn, exact in (
        (young, stats.poisson.ppf(of_births[:400], adults * daughters)),
        (survivors, stats.binom.ppf(of_survival[:400], adults, survival)),
    ):
        assert np.abs(drawn[:400] - exact).max() <= 1
        assert (drawn[:400] != exact).sum() <= 5


def test_the_expansion_is_seldom_out_where_it_is_worst():
    (_, survivors), (_, uniform) = step(41, 0.5, 1)
    assert (survivors != stats.binom.ppf(uniform, 41, 0.5)).mean() < 0.003


@given(st.integers(1, 500), st.floats(0, 1), st.floats(0.01, 0.3))
def test_a_higher_survival_never_leaves_fewer(adults, survival, gain):
    assert (step(adults, survival + gain, 1)[0] >= step(adults, survival, 1)[0]).all()


def test_single_births_are_as_near_to_the_mean_as_can_be():
    young = step(10, 0.5, 1.3, "single")[0][0]
    assert young.min() >= 10
    assert [young.mean(), young.var()] == pytest.approx([13, 2.1], rel=0.06)
