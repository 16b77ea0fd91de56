import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import minimize

import estim
from estim.troops.fits import NegativeBinomial, Poisson
from tests.support import in_ci, row, said

SIZES = np.repeat(np.arange(1, 10), [30, 34, 28, 17, 12, 6, 4, 2, 2])


def table(sizes, minimum=1):
    return estim.fit_troops(estim.read_troops(sizes, minimum=minimum)).table


def test_fits_agree_with_vgam():
    # VGAM 1.1-7: pospoisson (the error is of log m) and posnegbinomial (mu and size).
    fits = table(SIZES)
    m, r, p = (row(fits, method="ml", parameter=name) for name in "mrp")
    assert [m.estimate, m.loglik, m.se / m.estimate] == pytest.approx(
        [2.846853, -255.001802, 0.054518], abs=1e-6
    )
    expected = [5.817306, 5.817306 / (5.817306 + 2.691348), -251.404017]
    assert [r.estimate, p.estimate, r.loglik] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("minimum", [0, 1, 2, 5])
def test_any_truncation_matches_a_direct_search(minimum):
    sizes = np.random.default_rng(minimum).negative_binomial(3, 0.3, 400)
    kept = sizes[sizes >= minimum]

    def loss(law):
        return len(kept) * law.logsf(minimum - 1) - law.logpmf(kept).sum()

    def search(law, start):
        options = {"xatol": 1e-8, "fatol": 1e-12}
        return minimize(lambda x: loss(law(*x)), start, method="Nelder-Mead", options=options)

    fits = table(sizes, minimum).query("method == 'ml'")
    poisson, binomial = search(stats.poisson, [6]), search(stats.nbinom, [3, 0.3])
    assert list(fits["estimate"]) == pytest.approx([*poisson.x, *binomial.x], rel=1e-5)
    assert list(-fits["loglik"][:2]) == pytest.approx([poisson.fun, binomial.fun])
    steps = np.diag(binomial.x * 1e-4)
    at = lambda shift: loss(stats.nbinom(*(binomial.x + shift)))  # noqa: E731
    curvature = [[at(a + b) + at(-a - b) - at(a - b) - at(b - a) for a in steps] for b in steps]
    errors = np.sqrt(np.diag(4 * np.linalg.inv(curvature))) * np.diag(steps)
    assert list(fits["se"][1:]) == pytest.approx(errors, rel=2e-3)


def test_brass_and_subrahmaniam_follow_cohens_equations():
    lone = np.mean(SIZES == 1)
    p = SIZES.mean() * (1 - lone) / SIZES.var(ddof=1)
    brass = table(SIZES).query("method == 'brass'")
    assert list(brass["estimate"]) == pytest.approx([(p * SIZES.mean() - lone) / (1 - p), p])
    pairs = SIZES[SIZES >= 2]
    estimate = row(table(SIZES, 2), method="subrahmaniam").estimate
    assert estimate == pytest.approx(pairs.mean() - 2 * np.mean(pairs == 2))


@pytest.mark.parametrize("minimum", [1, *in_ci(2)])
def test_jackknife_equals_leaving_out_each_troop_in_turn(minimum):
    sizes = np.array([2, 2, 3, 3, 4, 4, 5, 5, 6, 7, 8, 10, 11, 14, 16])
    whole, n = table(sizes, minimum), len(sizes)
    without = np.array([table(np.delete(sizes, one), minimum)["estimate"] for one in range(n)])
    pseudo = n * whole["estimate"].to_numpy() - (n - 1) * without
    assert list(whole["jackknife_estimate"]) == pytest.approx(pseudo.mean(axis=0))
    assert list(whole["jackknife_se"]) == pytest.approx(pseudo.std(axis=0, ddof=1) / np.sqrt(n))


def test_m_is_not_the_mean_size():
    fits = estim.fit_troops([1, 1, 1, 2, 3])
    assert row(fits.table, parameter="m").estimate == pytest.approx(1.027, abs=5e-4)
    assert fits.troops.mean_size == 1.6


@pytest.mark.parametrize(
    ("sizes", "words"),
    [
        ([2, 2, 2, 3], "Poisson limit"),
        ([1, 1, 1, 1], "boundary"),
        ([1] * 30 + [2] * 6 + [3, 5, 40, 900], "too heavy for either law"),
    ],
)
def test_limits_are_named_and_given_no_number(sizes, words):
    fits = estim.fit_troops(sizes)
    assert said(fits, words)
    assert fits.table.query("distribution == 'negative_binomial'")["estimate"].isna().all()


def test_the_gall_counts_of_1936_have_an_unstable_r(public_data):
    path = public_data / "groups" / "finney_varley_gallfly_freq.csv"
    galls = estim.read_troops(path, columns={"size": "y"}, where={"stage": "gall", "year": 1936})
    fits = estim.fit_troops(galls)
    r = row(fits.table, method="brass", parameter="r")
    assert [r.estimate, r.jackknife_estimate] == pytest.approx([10.9, 1.3], abs=0.05)
    assert said(fits, "unstable")


@given(st.sampled_from([0, 1, 2, 7, 300]), st.floats(0.01, 50), st.floats(0.05, 8))
def test_truncated_laws_sum_to_one_and_have_their_mean(minimum, r, odds):
    sizes = minimum + np.arange(4000)
    for law in (Poisson(minimum, r), NegativeBinomial(minimum, r, odds)):
        chances = np.exp(law.log_probability(sizes))
        assert [chances.sum(), chances @ sizes] == pytest.approx([1, law.mean_size()], rel=1e-8)


@given(st.lists(st.integers(0, 40), min_size=2, max_size=12), st.sampled_from([0, 1, 2, 9]))
def test_any_sizes_give_numbers_in_range_or_a_reason(extras, minimum):
    fits = table([minimum + extra for extra in extras], minimum)
    estimated = fits[fits["status"] == "estimated"]
    assert (estimated["estimate"] > 0).all()
    assert (estimated.query("parameter == 'p'")["estimate"] < 1).all()
    assert fits[fits["status"] != "estimated"]["reason"].notna().all()
    poisson, binomial, _ = fits.query("method == 'ml'")["loglik"]
    assert not binomial < poisson - 1e-7
