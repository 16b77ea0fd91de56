import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm
from scipy.optimize import minimize

import estim
from estim.troops.result import _dispersion
from tests.support import refused, row, said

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


def test_the_jackknife_unbiases_a_variance_and_gives_the_error_of_a_mean():
    x = SIZES[:25].astype(float)
    result = estim.jackknife(x, lambda sample: {"mean": sample.mean(), "variance": sample.var()})
    assert row(result.table, output="variance").corrected == pytest.approx(x.var(ddof=1))
    mean = row(result.table, output="mean")
    assert (mean.low, mean.high) == pytest.approx(
        tuple(stats.ttest_1samp(x, 0).confidence_interval())
    )
    assert result.pseudo_values["mean"].to_numpy() == pytest.approx(x)
    frame = pd.DataFrame({"x": x, "site": np.repeat(list("abcde"), 5)})
    blocked = estim.jackknife(frame, lambda sample: sample.x.mean(), blocks="site")
    assert blocked.table.se[0] == pytest.approx(stats.sem(x.reshape(5, 5).mean(axis=1)))
    assert said(estim.jackknife([0, 0, 3], lambda sample: 1 / int(sample.sum())), "without unit 3")


def generator(birth, loss, arrivals, size=200):
    n = np.arange(size)
    moves = np.diag(birth * n[:-1] + arrivals, 1) + np.diag(loss * n[1:], -1)
    return moves - np.diag(moves.sum(axis=1))


@pytest.mark.parametrize("birth", [0, 0.2])
def test_simulated_sizes_follow_the_stationary_law(birth):
    model = estim.Bide(birth=birth, loss=0.4, immigration=1.2)
    sizes = model.simulate(30, years=80, runs=20_000).iloc[-1]
    law = stats.nbinom(6, 0.5) if birth else stats.poisson(3)
    assert model.stationary(range(12)) == pytest.approx(law.pmf(range(12)))
    expected = 20_000 * np.append(law.pmf(range(9)), law.sf(8))
    assert stats.chisquare(np.bincount(sizes.clip(upper=9)), expected).pvalue > 0.01
    assert model.chance_below(3).table.estimate[0] == pytest.approx(law.cdf(2))


@pytest.mark.parametrize("rates", [(0.2, 0.4, 1.2), (0.3, 0.3, 0.1), (0.35, 0.3, 0), (0, 0.3, 0.5)])
def test_one_year_and_first_passage_match_the_matrix_exponential(rates):
    model = estim.Bide(**dict(zip(("birth", "loss", "immigration"), rates, strict=True)))
    sizes = model.simulate(6, years=1, runs=40_000).iloc[1]
    shares = np.bincount(sizes, minlength=200) / 40_000
    assert shares == pytest.approx(expm(generator(*rates))[6], abs=0.008)
    staying = expm(12 * generator(*rates)[3:, 3:])[3].sum()
    table = model.chance_below(3, initial=6, years=12).table
    assert table.estimate.iloc[-1] == pytest.approx(1 - staying, abs=1e-6)


def test_a_fit_gives_rates_that_give_back_the_fit():
    fits = estim.fit_troops(SIZES)
    r, p = (row(fits.table, method="ml", parameter=name) for name in "rp")
    for known in ({"loss": 0.2}, {"birth": 0.1}, {"immigration": 0.5}):
        model = fits.bide(**known)
        assert [model.r.estimate, model.p.estimate] == pytest.approx([r.estimate, p.estimate])
        assert [model.r.low, model.r.high] == pytest.approx([r.low, r.high], rel=0.03)
    with refused("one of"):
        fits.bide()


def test_a_record_gives_all_three_rates():
    rng, size, rows = np.random.default_rng(2), 12, []
    for _ in range(600):
        start, events, time = size, np.zeros(3, int), 0.0
        while True:
            rates = np.array([0.2 * size, 0.3 * size, 1.0])
            if (time := time + rng.exponential(1 / rates.sum())) > 0.5:
                break
            kind = rng.choice(3, p=rates / rates.sum())
            events[kind] += 1
            size += (1, -1, 1)[kind]
        rows.append((start, *events, 0.5))
    record = pd.DataFrame(rows, columns=["size", "births", "losses", "arrivals", "duration"])
    model = estim.fit_bide(record)
    for rate, truth in ((model.birth, 0.2), (model.loss, 0.3), (model.immigration, 1)):
        assert rate.low < truth < rate.high
    assert model.immigration.se == pytest.approx(stats.sem(record.arrivals * 2))
    assert said(estim.fit_bide(record[:8].assign(arrivals=0)), "immigration rate is the same")
    with refused("row 2", "births"):
        estim.fit_bide(record.assign(births=[1, -1, *record.births[2:]]))
