"""Several matrices are a sample of years. All the matrices here are simulated."""

import pickle

import numpy as np
import pytest
from scipy import stats

import estim
from estim.adapters import matrices
from estim.forecast.environment.shocks import Shocks
from estim.glmm.years import TruncatedNormal
from estim.vital_rates import VitalRates


def yearly(survival, daughters):
    """Young that become adults, with some adult survival and daughters in each year."""
    years = len(survival)
    survivors, fertility = np.zeros((2, years, 2, 2))
    survivors[:, 1, 0], survivors[:, 1, 1], fertility[:, 0, 1] = 0.5, survival, daughters
    names = [str(2000 + year) for year in range(years)]
    return VitalRates.from_matrices(
        ["young", "adult"], survivors, fertility, years=names, origin=""
    )


def world(rng, years):
    scores = rng.standard_normal(years)
    return 0.7 + 0.04 * scores, 0.6 + 0.08 * scores


def test_without_runs_the_mean_of_a_rate_has_students_interval(monkeypatch):
    monkeypatch.setattr(matrices, "AUTOCORRELATION", TruncatedNormal(0, 1e-6, 1e-6))
    survival, daughters = world(np.random.default_rng(1), 9)
    sources = estim.project(yearly(survival, daughters), draws=40_000).sources
    row = sources.query("rate == 'survival' and state == 'adult'").iloc[0]
    low, high = stats.t.interval(0.95, 8, survival.mean(), stats.sem(survival))
    assert row["estimate"] == pytest.approx(survival.mean())
    assert [row["low"], row["high"]] == pytest.approx([low, high], abs=0.03 * (high - low))


def test_years_in_runs_widen_the_interval_and_come_back_in_the_futures():
    survival, daughters = world(np.random.default_rng(2), 30)
    mixed = estim.project(yearly(survival, daughters), draws=500)
    in_runs = estim.project(yearly(np.sort(survival), np.sort(daughters)), draws=500)
    assert in_runs.lambda_.estimate == pytest.approx(mixed.lambda_.estimate)
    assert in_runs.lambda_.se > 1.5 * mixed.lambda_.se
    simulator = in_runs.simulator
    runs = simulator.at_draws(np.arange(20), Shocks.drawn(20, 2000, np.random.default_rng(0)))
    future = simulator.series(runs).survival[..., 1]
    future = future - future.mean(axis=1, keepdims=True)
    assert (future[:, 1:] * future[:, :-1]).sum() / (future**2).sum() > 0.7


@pytest.mark.ci
def test_the_band_holds_the_next_ten_years():
    held = []
    for seed in range(120):
        survival, daughters = world(np.random.default_rng(seed), 18)
        forecast = estim.project(yearly(survival[:8], daughters[:8]), draws=400, workers=1)
        risk = forecast.risk({"young": 40, "adult": 60}, years=10, runs=400, offspring="expected")
        young, adults = 40, 60
        for lived, born in zip(survival[8:], daughters[8:], strict=True):
            young, adults = born * adults, 0.5 * young + lived * adults
        held.append(risk.table["low"].iloc[-1] <= young + adults <= risk.table["high"].iloc[-1])
    assert np.mean(held) >= 0.92


def test_drawn_rates_stay_possible_and_single_years_stay_exact(write):
    rng = np.random.default_rng(3)
    for year in range(4):
        stay, grow = rng.dirichlet([0.5, 0.5]) * rng.choice([0.6, 1])
        path = write(f"{year}.csv", f"{stay},{rng.uniform(0, 2)}\n{grow},{rng.choice([0.8, 1])}\n")
    rates = estim.read_matrix(str(path.with_name("*.csv")), fertility={"1": ["2"]})
    forecast = pickle.loads(pickle.dumps(estim.project(rates, draws=200)))
    assert "few_matrices" in [note.code for note in forecast.notes]
    simulator = forecast.simulator
    series = simulator.series(simulator.at_draws(np.arange(200), Shocks.drawn(200, 30, rng)))
    assert 0 <= series.survival.min() <= series.survival.max() <= 1 + 1e-12
    assert series.stack().transition.sum(axis=2) == pytest.approx(1)
    assert min(series.moves.min(), series.daughters.min()) >= 0
    assert forecast.by_year().table["se"].isna().all()
    assert np.isnan([forecast.at(year=1).lambda_.se, forecast.lambda_in_study_years.se]).all()


@pytest.mark.parametrize(
    "options", [{"year_effects": "none"}, {"environment": {2000: 0.5, 2001: 0.25, 2002: 0.25}}]
)
def test_given_chances_or_no_year_effects_leave_the_matrices_exact(options):
    forecast = estim.project(yearly(*world(np.random.default_rng(4), 3)), **options)
    assert forecast.draws.empty
    assert "few_matrices" not in [note.code for note in forecast.notes]
