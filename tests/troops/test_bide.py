"""The birth, immigration, death and emigration of troops, against the chain's own laws."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm

import estim
from tests.support import refused, row, said

SIZES = np.random.default_rng(3).negative_binomial(3, 0.3, 300)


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
