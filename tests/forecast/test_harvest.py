from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import estim
from tests.support import ROOT, refused, row, said

SCHEDULES = ROOT / "datasets" / "tinjil" / "schedules.csv"
FOUNDERS = {4: 151.2, 6: 117.6, 8: 88.2, 10: 63}
QUICK = {"harvest": {"age": 2}, "years": 26, "offspring": "expected", "runs": 100}
# Crockett et al. 1996, Table I: r, R0 and the threshold, which they found by eye.
TABLE = zip(
    product(("low", "intermediate", "high"), repeat=2),
    [0.036, 0.054, 0.068, 0.063, 0.080, 0.095, 0.078, 0.096, 0.110],
    [1.49, 1.80, 2.10, 2.11, 2.59, 3.06, 2.62, 3.26, 3.90],
    [20, 34, 48, 40, 57, 75, 50, 68, 87],
    strict=True,
)


def tinjil(survival="intermediate", births="intermediate", errors=None, **options):
    columns = {"survival": f"survival_{survival}", "births": f"births_{births}"}
    return estim.project(
        estim.read_life_table(SCHEDULES, columns=columns, errors=errors), **options
    )


@pytest.mark.parametrize(("levels", "rate", "net_rate", "threshold"), list(TABLE))
def test_table_one(levels, rate, net_rate, threshold):
    forecast = tinjil(*levels)
    assert forecast.intrinsic_rate.estimate == pytest.approx(rate, abs=0.0025)
    assert forecast.net_reproductive_rate.estimate == pytest.approx(net_rate, abs=0.05)
    quota = forecast.quota(FOUNDERS, **QUICK)
    assert quota.sustainable_harvest.estimate == pytest.approx(threshold, abs=3)
    assert quota.safe_quota.estimate == pytest.approx(quota.sustainable_harvest.estimate, rel=0.03)


@pytest.mark.parametrize(
    "plan",
    [
        {},
        {"releases": [{"year": 6, "until": 9, "age": 4, "animals": 30}]},
        {"removals": [{"year": 12, "age": 6, "animals": 20}]},
    ],
)
@pytest.mark.parametrize("harvest", [{"age": 2}, {"age": [2, 4], "start": 10}])
def test_the_direct_quota_holds_the_population_steady(plan, harvest):
    forecast, options = tinjil(), QUICK | plan | {"harvest": harvest}
    quota = forecast.quota(FOUNDERS, **options).sustainable_harvest.estimate
    options |= {"years": 160, "harvest": harvest | {"quota": quota}}
    sizes = forecast.risk(FOUNDERS, **options).table["median"]
    assert sizes.iloc[-1] == pytest.approx(sizes.iloc[-11], rel=1e-4)
    assert sizes.iloc[-1] > 300


def test_the_safe_quota_has_its_risk_in_a_plain_simulation():
    variation = {"births": 0.15, "infant_survival": 0.04, "survival": 0.05, "harvest": 0.05}
    forecast = tinjil(variation=variation)
    quota = forecast.quota(FOUNDERS, risk=0.2, males_per_female=1.2, **QUICK | {"runs": 4000})
    assert quota.safe_quota_total.estimate == pytest.approx(2.2 * quota.safe_quota.estimate)
    matrix, rng = forecast.matrix.to_numpy(), np.random.default_rng(8)
    worth = forecast.stages["reproductive_value"].to_numpy()
    variances = np.log1p(np.square([*variation.values()]))
    sizes = np.zeros((4000, len(matrix)))
    sizes[:, 2:6] = list(FOUNDERS.values())
    for step in range(13):
        births, infants, others, catch = rng.lognormal(-variances / 2, variances**0.5, (4000, 4)).T
        if step == 1:
            start = sizes @ worth
        survival = np.diag(matrix, -1) * np.column_stack([infants, *[others] * 13])
        sizes = np.column_stack([sizes @ matrix[0] * births, sizes[:, :-1] * survival.clip(max=1)])
        sizes[:, 1] = (sizes[:, 1] - 2 * quota.safe_quota.estimate * catch).clip(min=0)
    assert (sizes @ worth < start).mean() == pytest.approx(0.2, abs=0.025)


def test_uncertain_rates_give_an_interval_and_lower_the_safe_quota():
    quota = tinjil(errors={"births": 0.1}, draws=1000).quota(
        FOUNDERS, risk=0.025, **QUICK | {"runs": 1000}
    )
    direct = quota.sustainable_harvest
    assert direct.low < 45 < 57 < 70 < direct.high
    assert quota.safe_quota.estimate == pytest.approx(direct.low, rel=0.04)
    assert not said(quota, "as exact")
    assert said(
        tinjil().quota(FOUNDERS, males_per_female=9, **QUICK), "males for each female taken"
    )


def test_whole_animals_follow_the_expected_numbers_on_average():
    plan = {"years": 10, "harvest": {"age": 2, "quota": 20.3}, "runs": 2000}
    initial, forecast = {4: 150, 6: 120}, tinjil()
    whole = forecast.risk(initial, **plan).trajectories
    expected = forecast.risk(initial, offspring="expected", **plan).table["mean"]
    assert (whole % 1 == 0).all().all()
    assert whole.mean(axis=1).to_numpy() == pytest.approx(expected, rel=0.005)


def test_a_census_of_two_exact_futures_has_the_normal_power():
    plan = {"initial": FOUNDERS, "offspring": "expected", "runs": 100}
    found = tinjil().census({"high": tinjil("high", "high")}, year=8, error=0.2, **plan)
    gap = np.diff(np.log(found.table["size"]))[0] / np.log1p(0.04) ** 0.5
    assert list(found.table["recognised"]) == pytest.approx([norm.cdf(gap / 2)] * 2, abs=0.005)


@pytest.mark.parametrize("census", ["pre_breeding", "post_breeding"])
def test_either_census_gives_the_same_growth(census):
    table = pd.DataFrame({"age": ["0", "1+"], "survival": [0.5, 0.8], "births": [0, 1]})
    rates = estim.read_life_table(table, census=census)
    assert estim.project(rates).lambda_.estimate == pytest.approx(1.3)
    assert said(rates, "holds all older")
    lx, mx = np.array([100, 60, 45, 20]), np.array([0, 0.5, 1.5, 1])
    table = pd.DataFrame({"x": [0, 5, 10, 15], "lx": lx, "mx": mx})
    rate = estim.project(estim.read_life_table(table, census=census)).intrinsic_rate.estimate
    assert (lx / 100 * mx) @ np.exp(-rate * table["x"]) == pytest.approx(1)  # Euler and Lotka


def test_standard_errors_reach_the_draws():
    table = pd.DataFrame(
        {"age": [0, 1], "survival": [0.5, 0], "births": [0, 3], "survival_se": [0.05, 0]}
    )
    found = estim.project(estim.read_life_table(table))
    assert found.net_reproductive_rate.se == pytest.approx(0.15, rel=0.03)
    assert row(found.summary(), quantity="intrinsic_rate").estimate == pytest.approx(
        np.log(1.5) / 2
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"age": [0, 2, 6]}, ["no row for age 4"]),
        ({"age": [0, 2, 2]}, ["row 3", "appears again"]),
        ({"survival": [0.5, 1.2, 0]}, ["row 2", "survival", "0 to 1"]),
        ({"births": [0, None, 1]}, ["row 2", "age 2", "holes"]),
        ({"births": [0, -1, 1]}, ["row 2", "births"]),
    ],
)
def test_bad_schedules_are_refused(change, words):
    table = {"age": [0, 2, 4], "survival": [0.5, 0.8, 0], "births": [0, 1, 1]}
    with refused(*words):
        estim.read_life_table(pd.DataFrame(table | change))


@pytest.mark.parametrize(
    ("plan", "words"),
    [
        ({"harvest": {"age": 3}}, ['"3" is not a stage']),
        ({"harvest": {"quota": 3}}, ["which animals"]),
        ({"harvest": {"age": 2, "quota": -3}}, ["harvest.quota"]),
        ({"releases": [{"year": 99, "age": 2, "animals": 3}]}, ["releases[1]", "99"]),
        ({"removals": [{"year": 4, "age": 2, "animals": -3}]}, ["removals[1].animals"]),
    ],
)
def test_bad_plans_are_refused(plan, words):
    with refused(*words):
        tinjil().risk(FOUNDERS, **plan)


def two_stages(adult=0.9):
    births = [{"by": "adult", "into": "young", "daughters": 1.0}]
    cycle = estim.LifeCycle(moves={"young": ["adult"], "adult": ["adult"]}, births=births)
    return estim.VitalRates(cycle, survival={"young": 0.5, "adult": adult})


def test_the_hunting_of_one_stage_keeps_that_of_the_others():
    """λ is 1 where adult survival plus the young that survive make 1."""
    hunting = estim.project(two_stages(), hunting={"young": 0.2}).hunting("adult")
    assert hunting.critical_hunting.estimate == pytest.approx(0.9 + (0.5 - 0.2) - 1, abs=1e-6)
    assert said(hunting, "projected hunting of young")


def test_no_critical_survival_ignores_the_hunting_of_the_young():
    model = estim.DelayedRecruitment(
        survival=0.9, relative_infant_survival=1, fecundity=0.3, maturity=3
    )
    persistence = estim.project(model, hunting={"juvenile 1": 0.2}).persistence
    assert np.isnan(persistence.critical_survival.estimate)
    assert "adults only" in persistence.critical_survival.reason
    assert persistence.plot() is not None


def test_two_forecasts_from_the_same_typed_rates_share_their_errors():
    rates = two_stages({"estimate": 0.85, "se": 0.04})
    free, hunted = (estim.project(rates, hunting=h, draws=500) for h in (None, {"adult": 0.05}))
    difference = free.life_table_response(hunted).difference
    assert difference.high < 0
    assert difference.se < free.lambda_.se / 10


def test_a_safe_quota_without_variation_is_on_the_safe_side_of_the_jump():
    quota = estim.project(two_stages()).quota(100, harvest={"stage": "adult"}, offspring="expected")
    assert set(quota.table["decline"]) == {0, 1}
    assert quota.safe_quota.estimate == quota.table.query("decline == 0")["quota"].max()
