"""Typed rates carry their errors, alone and beside fits. All histories here are simulated."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import estim
from estim.inference.inputs import TypedRate
from estim.recapture.simulate import simulate_histories
from tests.support import refused, row, said

QUICK = {"draws": 4000, "run_length": 1000}
MOVES = {"young": ["adult"], "adult": ["adult"]}
YOUNG = {"young": {"estimate": 0.3, "se": 0.05}}


def cycle(daughters=1.0, paid="on_entering", moves=MOVES):
    return estim.LifeCycle(
        moves=moves, births=[{paid: "adult", "into": "young", "daughters": daughters}]
    )


@cache
def adults_only():
    marked = np.full((8, 1), 60)
    return simulate_histories(
        ["adult"], marked=marked, survival=0.7, transition=[[1]], resighting=0.8, seed=1
    )


@cache
def fitted(formula="~ 1"):
    daughters = {"estimate": 1.0, "se": 0.2}
    return estim.fit_models(
        adults_only(), life_cycle=cycle(daughters), survival=formula, resighting="~ 1"
    )


def test_errors_of_survival_and_daughters_give_the_interval_of_a_plain_simulation():
    births = [{"by": "a", "into": "a", "daughters": {"estimate": 0.4, "se": 0.1}}]
    survival = {"a": {"estimate": 0.6, "se": 0.05}}
    growth = estim.project(
        estim.VitalRates(estim.LifeCycle(births=births), survival=survival), draws=100_000
    ).lambda_
    rng, spread = np.random.default_rng(0), np.log(1 + 0.25**2)
    plain = rng.beta(57, 38, 10**6) + 0.4 * rng.lognormal(-spread / 2, spread**0.5, 10**6)
    assert growth.estimate == pytest.approx(1)
    assert [growth.low, growth.high] == pytest.approx(np.quantile(plain, [0.025, 0.975]), abs=0.01)


@given(st.floats(0.02, 0.98), st.floats(0.01, 0.9))
def test_a_probability_keeps_its_mean_and_its_sd_between_years(mean, share):
    sd = share * (mean * (1 - mean)) ** 0.5
    rate = TypedRate.checked({"estimate": mean, "sd_between_years": sd}, "survival", "probability")
    values = rate.in_years(np.array(mean), stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000))
    assert [values.mean(), values.std()] == pytest.approx([mean, sd], rel=0.01)


def test_daughters_that_vary_by_year_give_the_lognormal_growth_rate():
    births = [{"by": "a", "into": "a", "daughters": {"estimate": 1.1, "sd_between_years": 0.55}}]
    forecast = estim.project(estim.VitalRates(estim.LifeCycle(births=births), survival={"a": 0}))
    variance = np.log(1 + 0.5**2)
    assert forecast.lambda_.estimate == pytest.approx(1.1)
    assert forecast.log_stochastic_lambda.estimate == pytest.approx(
        np.log(1.1) - variance / 2, abs=0.002
    )
    assert forecast.variance_growth_rate.estimate == pytest.approx(variance, rel=0.1)
    assert forecast.verdict().startswith("No.")


@pytest.mark.parametrize("formula", ["~ 1", "~ state"])
@pytest.mark.parametrize("year_effects", ["none", "estimated"])
def test_a_typed_rate_replaces_only_itself(formula, year_effects):
    models = fitted(formula)
    forecast = estim.project(models, survival=YOUNG, year_effects=year_effects, **QUICK)
    young, adult = (row(forecast.sources, rate="survival", state=stage) for stage in MOVES)
    births = row(forecast.sources, rate="births")
    assert (young.estimate, young.se) == pytest.approx((0.3, 0.05), rel=0.05)
    assert (births.estimate, births.se) == pytest.approx((1.0, 0.2), rel=0.05)
    in_fit = row(models.best.rates, rate="survival", state="adult").estimate
    assert adult.estimate == pytest.approx(in_fit, abs=0.005)
    assert forecast.lambda_.estimate == pytest.approx(adult.estimate + 0.3)
    assert [young.source, adult.source] == ["typed with an error", "fitted to the histories"]
    assert not said(forecast, "borrowed")
    assert not said(forecast, "Births are taken as known")


@pytest.mark.ci
def test_typed_errors_reach_the_split_the_plans_and_the_bootstrap():
    options = {"survival": YOUNG, "year_effects": "none"}
    forecast = estim.project(fitted("~ state"), **options, **QUICK)
    # λ is adult + daughters × young, so the parts of its variance are known.
    split = forecast.variance_split().table
    shares = [row(split, **rate).share for rate in ({"rate": "births"}, {"state": "young"})]
    assert shares[0] / shares[1] == pytest.approx((0.3 * 0.2 / 0.05) ** 2, rel=0.25)
    plans = forecast.study_plans([{"animals": 100}]).table
    assert plans["se"][1] == pytest.approx(np.hypot(0.06, 0.05), rel=0.06)
    refitted = estim.project(fitted("~ state"), uncertainty="bootstrap", draws=100, **options)
    assert refitted.lambda_.se == pytest.approx(forecast.lambda_.se, rel=0.2)


def test_a_stage_without_animals_does_not_borrow_survival_in_silence():
    forecast = estim.project(fitted(), year_effects="none", **QUICK)
    assert said(forecast, 'stage "young" before the last occasion, so its survival is borrowed')
    assert (
        row(forecast.sources, rate="survival", state="young").source == "borrowed from other stages"
    )
    with refused("young", "type its value"):
        estim.project(fitted("~ state"), year_effects="none")


def test_the_other_moves_share_what_a_typed_move_leaves():
    moves = [[0.5, 0.3, 0.2], [0.2, 0.6, 0.2], [0.1, 0.1, 0.8]]
    data = simulate_histories(
        "abc", marked=np.full((5, 3), 40), survival=0.8, transition=moves, resighting=0.9, seed=1
    )
    births = estim.LifeCycle(births=[{"by": "c", "into": "a", "daughters": 0.3}])
    models = estim.fit_models(data, life_cycle=births, goodness_of_fit=False)
    before, after = (
        estim.project(models, year_effects="none", draws=100, transition=typed)
        .population.mean_rates()
        .transition[0]
        for typed in (None, {"a": {"c": 0.6}})
    )
    assert after[0] == pytest.approx([*(0.4 * before[0, :2] / before[0, :2].sum()), 0.6])
    assert after[1:] == pytest.approx(before[1:])


def test_uncertain_daughters_are_saved_with_the_fit(tmp_path):
    estim.save(fitted(), tmp_path / "fit.json")
    assert estim.load(tmp_path / "fit.json").setting.cycle == fitted().setting.cycle


@pytest.mark.parametrize(
    ("rates", "words"),
    [
        (
            {"survival": {"young": {"estimate": 0.9, "se": 0.4}}},
            ['"young"', "cannot have an error"],
        ),
        ({"survival": {"young": {"estimate": 0.9, "sd_between_years": 0.4}}}, ["below 0.3"]),
        ({"survival": {"young": {"estimate": 0.5, "sd": 0.1}}}, ["with its se"]),
        ({"survival": {"yong": 0.3}}, ['Did you mean "young"']),
        ({"survival": 0.3}, ["table by stage"]),
        ({"transition": {"young": {"young": 0.1}}}, ["no move to"]),
        (
            {"transition": {"young": {"adult": {"estimate": 1, "low": 0.9, "high": 1}}}},
            ["sum to 1"],
        ),
    ],
)
def test_bad_typed_rates_are_refused(rates, words):
    with refused(*words):
        estim.project(fitted(), **rates)


@pytest.mark.parametrize(
    ("paid", "young", "timing", "doubled"),
    [
        ("by", 0.25, "before", True),
        ("by", 0.7, "before", False),
        ("on_entering", 0.25, "after", False),
    ],
)
def test_the_census_is_named_and_a_first_year_counted_twice_is_cautioned(
    paid, young, timing, doubled
):
    forecast = estim.project(
        estim.VitalRates(cycle(paid=paid), survival={"young": young, "adult": 0.8})
    )
    assert said(forecast, f"census just {timing} breeding")
    assert bool(said(forecast, "counted twice")) == doubled


def test_newborns_that_join_the_adults_at_once_are_cautioned():
    births = estim.LifeCycle(births=[{"on_entering": "adult", "into": "adult", "daughters": 2}])
    assert said(estim.project(estim.VitalRates(births, survival={"adult": 0.6})), "not be counted")
