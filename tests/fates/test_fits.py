"""The models of deaths, against closed forms, plain likelihoods and simulated truths."""

import json
import runpy

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import estim
from tests.fates.test_readers import pairs
from tests.support import ROOT, histories, project_without_years, row, said

EXAMPLE = ROOT / "datasets" / "biographies"
ONE_STAGE = estim.LifeCycle(moves={1: [1]}, births=[{"by": 1, "into": 1, "daughters": 0.3}])


def burnham(history, survival, resighting, recovery, fidelity):
    """The chance of some live-dead pairs, by following the animal here, away and dead."""
    live, dead = history[::2], history[1::2]
    first = live.index("1")
    here, away, gone = 1.0, 0.0, 0.0
    for t in range(first, len(live)):
        if t > first and live[t] == "1":
            here, away, gone = here * resighting, 0, 0
        elif t > first:
            here *= 1 - resighting
        dying = (here + away) * (1 - survival)
        if dead[t] == "1":
            return dying * recovery
        gone += dying * (1 - recovery)
        here, away = here * survival * fidelity, (away + here * (1 - fidelity)) * survival
    return here + away + gone


@settings(max_examples=15)
@given(pairs(), st.tuples(*[st.floats(0.1, 0.9)] * 4))
def test_the_joint_likelihood_is_burnhams(counts, values):
    length = len(next(iter(counts)))
    counts |= {"1011".ljust(length, "0"): 2}
    names = ("survival", "resighting", "recovery", "fidelity")
    fixed = [{"rate": name, "value": value} for name, value in zip(names, values, strict=True)]
    data = histories(counts, kind="live_dead")
    fit = estim.fit_models(data, fixed=fixed, goodness_of_fit=False).best
    plain = -2 * sum(n * np.log(burnham(history, *values)) for history, n in counts.items())
    assert fit.neg2loglik == pytest.approx(plain)


def test_known_fates_are_binomial_and_kaplan_meier():
    counts = {"101010": 12, "101011": 3, "101100": 2, "110000": 4, "001010": 6, "100010": 1}
    data = histories(counts, kind="known_fate")
    models = estim.fit_models(data, survival=["~ time", "~ 1"], criterion="AICc")
    by_time = next(fit for fit in models if "time" in fit.name)
    shares = [1 - 4 / 22, 1 - 2 / 23, 1 - 3 / 22]
    assert by_time.rates["estimate"].tolist() == pytest.approx(shares, abs=1e-5)
    assert models.sample_size == 67
    assert data.kaplan_meier()["survivorship"].iloc[-1] == pytest.approx(np.prod(shares))


def simulated_pairs(rng, survival, fidelity, animals=500, years=8, resighting=0.6, recovery=0.25):
    """Marked in each year. Some leave for good, and are found only if they die."""
    first = np.arange(years).repeat(animals)
    cells = np.zeros((len(first), 2 * years), dtype=int)
    alive, here = np.ones((2, len(first)), dtype=bool)
    for t in range(years):
        seen = alive & here & (first < t) & (rng.random(len(first)) < resighting)
        cells[:, 2 * t] = seen | (first == t)
        dies = alive & (first <= t) & (rng.random(len(first)) > survival)
        cells[:, 2 * t + 1] = dies & (rng.random(len(first)) < recovery)
        alive &= ~dies
        here &= (first > t) | (rng.random(len(first)) < fidelity)
    return pd.Series(["".join(map(str, each)) for each in cells]).value_counts().to_dict()


@pytest.fixture(scope="module")
def emigrating():
    counts = simulated_pairs(np.random.default_rng(1), survival=0.8, fidelity=0.8)
    data = histories(counts, kind="live_dead")
    return counts, estim.fit_models(data, life_cycle=ONE_STAGE)


def test_true_survival_is_recovered_despite_emigration(emigrating):
    counts, models = emigrating
    for rate in ("survival", "fidelity"):
        estimate = row(models.best.rates, rate=rate)
        assert abs(estimate["estimate"] - 0.8) < 2.5 * estimate["se"] < 0.06
    live = pd.Series(counts).groupby(lambda history: history[::2]).sum().to_dict()
    apparent = estim.fit_models(histories(live), goodness_of_fit=False).best.rates
    assert row(apparent, rate="survival")["estimate"] == pytest.approx(0.64, abs=0.02)
    assert models.goodness_of_fit.effective_p > 0.01


def test_emigrants_are_kept_or_lost_by_choice(emigrating):
    rates = emigrating[1].best.rates.set_index("rate")["estimate"]
    kept = project_without_years(emigrating[1], draws=100)
    lost = project_without_years(emigrating[1], draws=100, emigrants="lost")
    assert kept.lambda_.estimate == pytest.approx(rates["survival"] + 0.3)
    assert lost.lambda_.estimate == pytest.approx(rates["survival"] * rates["fidelity"] + 0.3)
    assert said(kept, "true survival")
    assert said(lost, "counted as lost")
    typed = project_without_years(emigrating[1], draws=100, emigrants="lost", survival={"1": 0.5})
    survival = row(typed.sources, rate="survival")
    assert survival["estimate"] == pytest.approx(0.5 * rates["fidelity"])
    assert survival["source"].endswith("times fidelity")


def test_ringed_young_and_adults_have_their_own_rates_and_brownies_f():
    rng, rows = np.random.default_rng(2), []
    for age, first_year in (("young", 0.4), ("adult", 0.7)):
        for year in range(6):
            lived = (rng.random(3000) < first_year) * rng.geometric(0.3, 3000)
            found = (rng.random(3000) < 0.2) & (year + lived < 6)
            for death, count in pd.Series(np.where(found, year + lived, -9)).value_counts().items():
                cells = "".join("01"[t in (2 * year, 2 * death + 1)] for t in range(12))
                rows.append((cells, count, age))
    frame = pd.DataFrame(rows, columns=["ch", "freq", "ringed"])
    data = estim.read_histories(frame, kind="recoveries", columns={"first_state": "ringed"})
    cycle = estim.LifeCycle(moves={"young": ["adult"], "adult": ["adult"]})
    models = estim.fit_models(data, life_cycle=cycle)
    for state, truth in (("young", 0.4), ("adult", 0.7)):
        survival = row(models.best.rates, rate="survival", state=state)
        recovery = row(models.best.rates, rate="recovery", state=state)["estimate"]
        assert abs(survival["estimate"] - truth) < 2.5 * survival["se"] < 0.06
        f = row(models.best.brownie_f, state=state)["estimate"]
        assert f == pytest.approx(recovery * (1 - survival["estimate"]))
    assert models.sample_size == 36_000
    assert models.goodness_of_fit.effective_p > 0.01


@pytest.fixture(scope="module")
def lives():
    options = {"age_classes": {"infant": 0, "juvenile": 1, "adult": 5}, "disappeared": "dead"}
    data = estim.read_histories(
        EXAMPLE / "simulated_biographies.csv", kind="biographies", **options
    )
    return estim.fit_models(data, goodness_of_fit=False)


def test_the_hazard_of_biographies_is_deaths_over_time_at_risk(lives):
    table = pd.read_csv(EXAMPLE / "simulated_biographies.csv")
    born, entry, exit_ = (pd.to_datetime(table[f"{n}_date"]) for n in ("birth", "entry", "exit"))
    start, stop = ((each - born).dt.days / 365.25 for each in (entry, exit_))
    for state, (low, high) in {"infant": (0, 1), "juvenile": (1, 5), "adult": (5, 99)}.items():
        years = (stop.clip(low, high) - start.clip(low, high)).sum()
        deaths = (table["fate"].isin(["dead", "disappeared"]) & stop.between(low, high)).sum()
        survival = row(lives.best.rates, state=state)
        assert survival["estimate"] == pytest.approx(np.exp(-deaths / years), abs=3e-4)
        error = survival["estimate"] * np.sqrt(deaths) / years
        assert survival["se"] == pytest.approx(error, rel=0.01)


def test_one_sheet_of_many_lives_gives_the_true_growth():
    table = runpy.run_path(str(EXAMPLE / "simulate_lives.py"))["simulate"](
        np.random.default_rng(3), 700
    )
    classes = {"infant": 0, "juvenile": 1, "adult": 5}
    data = estim.read_histories(table, kind="biographies", age_classes=classes, disappeared="dead")
    models = estim.fit_models(data, goodness_of_fit=False)
    growth = project_without_years(models, births=estim.fit_births(data), draws=200).lambda_
    # The Euler–Lotka equation gives 1.034, and 1.030 if those that leave unnoticed are dead.
    assert abs(growth.estimate - 1.030) < 2.5 * growth.se < 0.009


@pytest.mark.parametrize("kind", ["known_fate", "recoveries", "live_dead", "biographies"])
def test_each_kind_is_saved_simulated_and_takes_random_years(kind, lives, tmp_path):
    counts = simulated_pairs(np.random.default_rng(4), 0.7, 0.9, animals=120, years=6)
    if kind == "known_fate":
        counts = simulated_pairs(np.random.default_rng(4), 0.7, 1, 40, 6, resighting=1, recovery=1)
    elif kind == "recoveries":
        counts = simulated_pairs(np.random.default_rng(4), 0.7, 1, 400, 6, resighting=0)
    data = lives.setting.histories if kind == "biographies" else histories(counts, kind=kind)
    models = estim.fit_models(data, survival=["~ 1", "~ (1 | time)"], goodness_of_fit=False)
    assert all(fit.converged for fit in models)
    estim.save(models, path := tmp_path / "fits.json")
    loaded = estim.load(path).rates
    assert loaded["estimate"].tolist() == pytest.approx(models.rates["estimate"].tolist())
    # The curvature of Laplace's approximation is found afresh, by differences.
    assert loaded["se"].tolist() == pytest.approx(models.rates["se"].tolist(), rel=1e-3)
    constant = next(fit for fit in models if "time" not in fit.name)
    again = estim.fit_models(constant.simulate(seed=1), survival="~ 1", goodness_of_fit=False)
    first, second = (fit.rates.iloc[0] for fit in (constant, again.best))
    assert 0 < abs(first["estimate"] - second["estimate"]) < 3.5 * first["se"]


def test_the_check_of_known_fates_finds_a_missing_effect_of_time():
    counts = {"101010": 60, "101011": 3, "101100": 40, "110000": 4}
    tests = estim.fit_models(histories(counts, kind="known_fate")).goodness_of_fit
    assert tests.effective_p < 0.01


@pytest.mark.slow
def test_posteriors_of_deaths_agree_with_the_fits(emigrating, lives):
    for fit in (emigrating[1].best, lives.best):
        posterior = estim.fit_posterior(fit, draws=400, tune=400, chains=2, workers=1)
        both = posterior.rates.merge(fit.rates, on=["rate", "state"]).query("rate == 'survival'")
        assert (abs(both["estimate_x"] - both["estimate_y"]) < 0.4 * both["se_y"]).all()


@pytest.mark.slow
def test_the_example_runs_from_biographies_to_a_forecast(tmp_path):
    results = estim.run_study(EXAMPLE / "study.toml", out=tmp_path)
    growth = results.populations["F"].lambda_
    assert growth.low < 1.034 < growth.high
    assert "What of the animals that disappeared?" in (tmp_path / "report.html").read_text()
    assert json.loads((tmp_path / "results.json").read_text())["births"]["models"]
