"""Troop sizes that are truncated or grouped, and the tests of their fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize

import estim
from estim.troops.result import _dispersion
from tests.support import row, said

SIZES = np.random.default_rng(3).negative_binomial(3, 0.3, 300)


def test_truncation_at_both_ends_matches_a_direct_search():
    troops = estim.read_troops(SIZES, minimum=2, maximum=12)
    kept = SIZES[(SIZES >= 2) & (SIZES <= 12)]
    assert said(troops, f"{(SIZES > 12).sum()} groups larger")

    def search(law, start):
        def loss(x):
            return len(kept) * np.log(law(*x).cdf(12) - law(*x).cdf(1)) - law(*x).logpmf(kept).sum()

        return minimize(
            loss, start, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-11}
        ).x

    table = estim.fit_troops(troops).table
    expected = [*search(stats.poisson, [5]), *search(stats.nbinom, [3, 0.3])]
    assert list(table["estimate"]) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("sizes", "words"), [([9] * 5, "maximum size"), ([1, 1, 1, 2, 5, 8, 9, 9, 9] * 5, "p = 0")]
)
def test_limits_at_a_maximum_are_named(sizes, words):
    fits = estim.fit_troops(estim.read_troops(sizes, maximum=9))
    assert said(fits, words)
    assert np.isnan(row(fits.table, parameter="r").estimate)


def test_the_fit_tests_match_hand_calculations():
    sizes = np.repeat(np.arange(7), [12, 30, 26, 17, 9, 4, 2])
    fits = estim.fit_troops(estim.read_troops(sizes, minimum=0))
    chances = stats.poisson.pmf(np.arange(5), sizes.mean())
    pooled = stats.chisquare([12, 30, 26, 17, 9, 6], 100 * np.append(chances, 1 - chances.sum()), 1)
    result = row(fits.tests, distribution="poisson", test="chi_square")
    assert [result.statistic, result.df, result.p] == pytest.approx([pooled[0], 4, pooled[1]])
    index = row(fits.tests, test="dispersion")
    assert [index.statistic, index.df] == pytest.approx([100 * sizes.var() / sizes.mean(), 99])
    assert fits.expected["poisson"].sum() == pytest.approx(100)


@pytest.mark.ci
def test_the_tests_keep_their_level_under_truncation_and_find_clumping():
    rng, rejected = np.random.default_rng(1), []
    for _ in range(150):
        sizes = rng.poisson(2.0, 150)
        troops = estim.read_troops(sizes, minimum=2)
        law = estim.troops.fits.fitted_law(troops, estim.troops.fits.poisson_ml(troops))
        rejected.append(_dispersion(troops, law).p < 0.05)
    assert 0.01 < np.mean(rejected) < 0.1
    tests = estim.fit_troops(SIZES).tests.groupby("distribution")["p"]
    assert tests.max()["poisson"] < 0.01 < tests.min()["negative_binomial"]


def test_groups_are_fitted_as_if_alone_and_blocks_widen_errors():
    frame = pd.DataFrame({"size": SIZES + 1, "site": np.tile(["a", "b"], 150)})
    both = estim.fit_troops(estim.read_troops(frame, by="site"))
    alone = estim.fit_troops(estim.read_troops(frame, where={"site": "b"}))
    pd.testing.assert_frame_equal(both.by["b"].table, alone.table)
    once = frame[:40].assign(troop=range(40))
    repeated = estim.read_troops(pd.concat([once] * 4), columns={"block": "troop"})
    errors = [row(estim.fit_troops(sample).table, parameter="m") for sample in (once, repeated)]
    assert errors[1].se == pytest.approx(errors[0].jackknife_se)
