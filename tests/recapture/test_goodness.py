"""The fit tests against R2ucare, against SciPy, and on data with known faults."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats
from scipy.optimize import minimize
from scipy.special import softmax, xlogy

import estim
from estim.data.traits import Trait
from estim.notes import Caution
from estim.recapture.compiled.tables import pool
from estim.recapture.goodness.components import independence, mixture
from estim.recapture.simulate import simulate_histories
from tests.support import EXAMPLE, histories, refused, row, said


def simulated(states, marked, *, occasions=7, survival=0.8, resighting=0.6, seed=1):
    size = len(states)
    return simulate_histories(
        states,
        marked=np.full((occasions, size), marked),
        survival=survival,
        transition=np.eye(size) / 2 + 0.5 / size,
        resighting=resighting,
        seed=seed,
    )


def joined(*parts):
    codes = np.vstack([part.codes for part in parts])
    ones = np.ones(len(codes))
    return replace(parts[0], codes=codes, counts=ones, released=ones, labels=[""] * len(codes))


def sums(data, **options):
    table = estim.goodness_of_fit(data, **options).table
    return table[table["group"].isna()].set_index("test")


def assert_agrees(table, expected):
    for test, (chi2, df) in expected.items():
        # R2ucare rounds each occasion's one-state test, and stops its mixture fits early.
        margin = 0.06 if test.startswith("M") else 0.006
        assert table.loc[test, ["chi2", "df"]].tolist() == [pytest.approx(chi2, abs=margin), df]


# R2ucare 1.0.2 in R 4.2.2, on the same histories.
@pytest.mark.parametrize(
    ("states", "marked", "expected"),
    [
        ("1", 12, {"3.SR": (2.59, 5), "3.SM": (0.573, 4), "2.CT": (1.444, 4), "2.CL": (0.0, 2)}),
        ("1", 80, {"3.SR": (9.689, 5), "3.SM": (2.749, 6), "2.CT": (4.825, 4), "2.CL": (0.173, 3)}),
        ("ABC", 25, {"3G.SR": (13.642, 15), "3G.SM": (81.095, 79), "WBWA": (17.734, 16)}),
        (
            "AB",
            10,
            {
                "3G.SR": (13.582, 10),
                "3G.SM": (14.736, 28),
                "WBWA": (1.379, 7),
                "M.ITEC": (10.477, 4),
                "M.LTEC": (2.072, 2),
            },
        ),
        (
            "AB",
            60,
            {
                "3G.SR": (12.795, 10),
                "3G.SM": (49.314, 56),
                "WBWA": (12.619, 10),
                "M.ITEC": (8.488, 14),
                "M.LTEC": (2.658, 4),
            },
        ),
    ],
)
def test_simulated_histories_agree_with_r2ucare(states, marked, expected):
    assert_agrees(sums(simulated(states, marked)), expected)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        (
            "geese",
            {
                "3G.SR": (117.753, 12),
                "3G.SM": (302.769, 119),
                "WBWA": (472.855, 20),
                "M.ITEC": (68.226, 27),
                "M.LTEC": (20.987, 19),
            },
        ),
        (
            "sooty",
            {
                "3G.SR": (7.717, 10),
                "3G.SM": (64.89, 32),
                "WBWA": (51.336, 6),
                "M.ITEC": (20.674, 14),
                "M.LTEC": (6.371, 5),
            },
        ),
        (
            "mssurv",
            {
                "3G.SR": (3.382, 6),
                "3G.SM": (6.058, 49),
                "WBWA": (0.507, 24),
                "M.ITEC": (0.857, 9),
                "M.LTEC": (0.0, 0),
            },
        ),
        (
            "wolf",
            {
                "3.SR": (65.414, 29),
                "3.SM": (22.977, 25),
                "2.CT": (64.451, 31),
                "2.CL": (27.888, 30),
            },
        ),
        (
            "capsid",
            {
                "3.SR": (15.863, 11),
                "3.SM": (17.423, 26),
                "2.CT": (12.219, 10),
                "2.CL": (30.145, 29),
            },
        ),
    ],
)
def test_public_data_agree_with_r2ucare(public_data, name, expected):
    assert_agrees(sums(public_data / "histories" / f"{name}.inp"), expected)


def test_the_example_agrees_with_r2ucare_and_leaves_empty_tables_out_of_c_hat():
    tests = estim.goodness_of_fit(EXAMPLE / "simulated_sightings.csv")
    table = tests.table.set_index("test")
    assert_agrees(table, {"3G.SR": (0, 75), "WBWA": (39.565, 45)})
    assert table.loc["3G.SR", "effective_df"] == 0
    assert tests.c_hat == pytest.approx(tests.chi2 / table["effective_df"][:5].sum())
    assert said(tests, "an empty margin")


@given(arrays(int, (2, 2), elements=st.integers(0, 25)))
def test_a_two_by_two_table_agrees_with_scipy(table):
    statistic = independence(table.astype(float))
    if not (table.sum(axis=0).all() and table.sum(axis=1).all()):
        assert statistic[:3] == (0, 0, 0)
        return
    pearson = stats.chi2_contingency(table, correction=False)
    p = stats.fisher_exact(table).pvalue if pearson.expected_freq.min() < 2 else pearson.pvalue
    assert stats.chi2.sf(statistic.chi2, 1) == pytest.approx(p, rel=1e-6)


@given(arrays(int, st.tuples(st.integers(2, 6), st.integers(2, 9)), elements=st.integers(0, 12)))
def test_pooling_keeps_every_animal_and_leaves_no_thin_cell(counts):
    table = counts.astype(float)
    rows, columns = pool(table, 0)
    table = table[:rows, :columns]
    assert table.sum() == counts.sum()
    products = np.outer(table.sum(axis=1), table.sum(axis=0))
    assert table.shape == (2, 2) or products.min() >= 2 * table.sum() > 0


def test_a_mixture_is_fitted_at_its_best_peak():
    table = np.array([[30.0, 9, 14, 21], [6, 25, 31, 5], [50, 12, 20, 8], [11, 42, 16, 30]])

    def expected(logits):
        weights = np.vstack([softmax(logits[:4].reshape(2, 2), axis=1), np.eye(2)])
        return weights @ softmax(logits[4:].reshape(2, 4), axis=1) * table.sum(1, keepdims=True)

    starts = np.random.default_rng(1).normal(size=(8, 12))
    fits = [minimize(lambda x: -xlogy(table, expected(x)).sum(), start) for start in starts]
    best = expected(min(fits, key=lambda fit: fit.fun).x)
    chi2 = ((table - best) ** 2 / best).sum()
    assert mixture(table)[:2] == (pytest.approx(chi2, abs=1e-3), 4)


def test_lost_animals_count_as_seen_but_not_as_released(write):
    text = "111 30;\n110 10;\n011 12;\n010 20;\n"
    chi2 = sums(write("a.inp", text)).loc["3.SR", "chi2"]
    assert chi2 == pytest.approx(stats.chi2_contingency([[30, 10], [12, 20]], False).statistic)
    assert sums(write("b.inp", text + "110 -10;\n010 -3;")).loc["3.SR", "chi2"] == chi2
    moved = text.replace("111 30", "111 25;\n111 -5")
    assert sums(write("c.inp", moved)).loc["3.SR", "chi2"] == chi2


def test_two_occasions_are_not_testable_on_every_run():
    first, again = (estim.fit_models(histories({"11": 5, "10": 5}), seed=s) for s in (1, 2))
    tests = first.goodness_of_fit
    assert (tests.df, np.isnan(tests.p), np.isnan(tests.c_hat)) == (0, True, True)
    assert tests.table["reason"].str.contains("not testable").all()
    assert repr(tests) == repr(again.goodness_of_fit)
    with refused("c_hat a number"):
        first.with_c_hat("tests")
    with refused("too few to test"):
        first.with_c_hat("bootstrap")


def test_the_tests_repeat_exactly_and_add_up():
    data = simulated("ABC", 30)
    tests, again = estim.goodness_of_fit(data), estim.goodness_of_fit(data)
    pd.testing.assert_frame_equal(tests.by_occasion, again.by_occasion, check_exact=True)
    totals = tests.by_occasion.groupby("test", sort=False)[["chi2", "df"]].sum()
    assert totals.to_numpy() == pytest.approx(tests.table[["chi2", "df"]][:5].to_numpy())
    assert [tests.chi2, tests.df] == pytest.approx(totals.sum().tolist())


def test_groups_are_tested_apart_unless_pooled():
    parts = simulated("1", 300, survival=0.9), simulated("1", 300, survival=0.3, seed=2)
    data = replace(joined(*parts), traits=(Trait("sex", np.repeat(["f", "m"], 2100)),))
    table = estim.goodness_of_fit(data).table
    for sex, part in zip("fm", parts, strict=True):
        assert row(table, test="overall", group=sex).chi2 == sums(part).loc["overall", "chi2"]
    assert sums(data).loc["overall", "p"] > 0.01 > 1e-9 > sums(data, by=[]).loc["overall", "p"]
    with refused('"sx"', "sex"):
        estim.goodness_of_fit(data, by=["sx"])


@pytest.mark.parametrize("states", ["1", "AB"])
def test_transients_are_named(states):
    data = joined(simulated(states, 200), simulated(states, 100, survival=0))
    with pytest.warns(estim.EstimWarning, match="transients"):
        models = estim.fit_models(data)
    assert said(models, "no allowance is made")
    assert models.goodness_of_fit.table["z"][0] > 5


@pytest.mark.parametrize(("after_sighting", "word"), [(0.8, "happiness"), (0.25, "shyness")])
def test_a_trap_response_is_named(after_sighting, word):
    data = simulated("1", 300, resighting=1)
    codes, rng = data.codes.copy(), np.random.default_rng(1)
    for t in range(1, data.occasions):
        missed = rng.random(len(codes)) > np.where(codes[:, t - 1], after_sighting, 0.5)
        codes[missed & (data.first < t), t] = 0
    assert said(estim.goodness_of_fit(replace(data, codes=codes)), word)


def test_memory_is_named():
    homing = [
        simulate_histories(
            "AB", marked=np.full((6, 2), 80), survival=0.8, transition=to, resighting=0.6, seed=seed
        )
        for seed, to in enumerate(([0.8, 0.2], [0.2, 0.8]))
    ]
    assert said(estim.goodness_of_fit(joined(*homing)), "memory")


def test_dots_and_missed_years_do_not_look_like_misfit():
    c_hats = []
    for seed in range(40):
        data = simulated("1", 600, occasions=8, seed=seed)
        codes = data.codes.copy()
        # Nobody is looked for on the fourth occasion, nor the early cohorts on the sixth.
        codes[:, 3], codes[data.first < 2, 5] = -1, -1
        codes[data.first == 3] = np.arange(8) == 7
        c_hats.append(
            [
                estim.goodness_of_fit(replace(data, codes=c)).c_hat
                for c in (codes, codes.clip(min=0))
            ]
        )
    with_dots, as_zeros = np.mean(c_hats, axis=0)
    assert (with_dots, as_zeros > 5) == (pytest.approx(1, abs=0.15), True)


@pytest.mark.ci
def test_a_life_cycle_with_forbidden_moves_is_not_taken_for_a_trap_response():
    moves = [[0, 1, 0, 0], [0, 0.8, 0.2, 0], [0, 0, 0.35, 0.65], [0, 0, 0.3, 0.7]]
    rates = {"survival": 0.88, "transition": moves, "resighting": 0.7}
    studies = [
        simulate_histories("1234", marked=np.full((8, 4), 200), seed=s, **rates) for s in range(20)
    ]
    tests = pd.concat(map(sums, studies)).loc[["M.ITEC", "M.LTEC"]]
    assert (tests["effective_p"] < 0.05).mean() <= 0.1
    assert (tests["p"] < 0.05).mean() >= 0.25  # by U-CARE's degrees of freedom


def test_data_that_fit_fail_about_as_often_as_the_level_says():
    results = [estim.goodness_of_fit(simulated("AB", 150, occasions=6, seed=s)) for s in range(100)]
    assert np.mean([tests.c_hat for tests in results]) == pytest.approx(1, abs=0.06)
    assert 1 <= sum(tests.effective_p < 0.05 for tests in results) <= 10
    assert sum(any(isinstance(note, Caution) for note in tests.notes) for tests in results) <= 15


@pytest.mark.ci
@pytest.mark.parametrize("copies", [1, 2])
def test_the_bootstrap_finds_the_overdispersion_of_sparse_data(copies):
    # Animals that share their fate in pairs have a true c of 2.
    c_hats = []
    for seed in range(4):
        data = simulated("AB", 5, occasions=10, seed=seed)
        fit = estim.fit_models(replace(data, counts=data.counts * copies)).best
        c_hats.append(fit.bootstrap_c_hat(replicates=30, workers=1).c_hat)
    assert np.mean(c_hats) == pytest.approx(copies, rel=0.2)


def test_the_bootstrap_repeats_for_a_seed_on_any_number_of_workers():
    fit = estim.fit_models(simulated("1", 30)).best
    one, two, other = (
        fit.bootstrap_c_hat(replicates=20, seed=seed, workers=workers).c_hat
        for seed, workers in ((1, 1), (1, 2), (2, 1))
    )
    assert one == two != other
    with refused("replicates"):
        fit.bootstrap_c_hat(replicates=3)
