import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import estim
from tests.support import fit_sifaka, refused, said

MATING = {"troops": 4, "consort": 2}
REGULATION = {"capacity": 25, "strength": 5}


def delayed(s=0.9, i=0.6, f=1, a=3):
    return estim.DelayedRecruitment(survival=s, relative_infant_survival=i, fecundity=f, maturity=a)


def long_run(start, s, i, f, a, h, factor, steps=3000, quota=0):
    """The papers' recurrence, written out. N counts all but the infants."""
    young, adults, sizes = [0.0] * a, float(start), []
    for _ in range(steps):
        sizes.append(adults + sum(young[1:]))
        grown = [s * i * young[0], *(s * n for n in young[1:])]
        young = [f * factor(sizes[-1]) * adults, *grown[:-1]]
        adults = max((s - h) * adults + grown[-1] - quota, 0)
    return np.array(sizes)


@given(
    st.floats(0.5, 0.99), st.floats(0.2, 1), st.floats(0.1, 3), st.integers(1, 9), st.floats(0, 0.3)
)
def test_growth_and_critical_values_solve_their_equations(s, i, f, a, h):
    forecast = estim.project(delayed(s, i, f, a), hunting=h)
    growth, limits = forecast.lambda_.estimate, forecast.persistence
    assert growth**a * (growth - s + h) == pytest.approx(s**a * i * f)
    needed, closed = limits.critical_survival.estimate, s**a * i * f - (1 - s)
    if i * f >= h:
        assert needed**a * i * f == pytest.approx(1 - needed + h)
    if closed < s:
        assert limits.critical_hunting.estimate == pytest.approx(max(closed, 0), abs=1e-9)
    assert (limits.dynamics == "growth") == (growth > 1) or abs(growth - 1) < 1e-9


@pytest.mark.parametrize(
    ("a", "i", "f", "printed"), [(2, 1, 0.5, 0.732), (2, 0.75, 0.5, 0.775), (3, 1, 1, 0.682)]
)
def test_the_seventy_per_cent_rule_is_a_rounding(a, i, f, printed):
    found = estim.project(delayed(0.8, i, f, a)).persistence.critical_survival
    assert found.estimate == pytest.approx(printed, abs=5e-4)


@pytest.mark.parametrize("k", [None, 0.5])
def test_thresholds_match_the_closed_form_and_divide_long_runs(k):
    mating = MATING | ({"aggregation": k} if k else {})
    found = estim.project(delayed(0.8, 0.8, 0.5, 2), mating=mating).persistence
    q = 1 / (1 - (0.2 / 0.256) ** 0.5)
    closed = 8 * k * (q ** (1 / (1 + k)) - 1) if k else 8 * np.log(q)
    assert found.threshold.estimate == pytest.approx(closed)
    below, above = found.runs.iloc[-1] / found.runs.iloc[0]
    assert below < 0.9 and above > 1.1

    def mated(n):
        return (1 - ((1 + n / 8 / k) ** (-1 - k) if k else np.exp(-n / 8))) ** 2

    ends = [long_run(x * closed, 0.8, 0.8, 0.5, 2, 0, mated, 600)[-1] for x in (0.6, 1.3)]
    assert ends[0] < 0.01 and ends[1] > 1000


@pytest.mark.parametrize(
    ("strength", "kind"), [(1, "stable"), (7, "damped_oscillation"), (25, "cycles")]
)
@pytest.mark.parametrize("a", [1, 3])
def test_equilibria_and_dynamics_match_long_runs(strength, kind, a):
    regulation = {"capacity": 25, "strength": strength}
    found = estim.project(delayed(a=a), hunting=0.1, regulation=regulation).persistence
    closed = 25 * (0.9**a * 0.6 / 0.2 - 1) ** (1 / strength)
    assert found.equilibrium.estimate == pytest.approx(closed)
    assert found.dynamics == kind
    sizes = long_run(20, 0.9, 0.6, 1, a, 0.1, lambda n: 1 / (1 + (n / 25) ** strength))[-50:]
    assert (np.abs(sizes - closed).max() < 1e-6) == (kind != "cycles")


def test_mating_and_regulation_together_have_two_roots():
    found = estim.project(delayed(), mating=MATING, regulation=REGULATION).persistence

    def factor(n):
        return (1 - np.exp(-n / 8)) ** 2 / (1 + (n / 25) ** 5)

    assert factor(found.threshold.estimate) == pytest.approx(0.1 / 0.4374)
    assert long_run(20, 0.9, 0.6, 1, 3, 0, factor)[-1] == pytest.approx(found.equilibrium.estimate)
    assert said(found, "collapses already")


def test_yields_match_long_runs():
    found = estim.project(delayed(), regulation=REGULATION).hunting(quota=2)
    efforts = np.linspace(0, 0.337, 20_000)
    sizes = 25 * (0.4374 / (0.1 + efforts) - 1) ** 0.2
    yields = efforts * sizes / (1 + (0.1 + efforts) * (1 / 0.9 + 1 / 0.81))
    assert found.maximum_yield.estimate == pytest.approx(yields.max(), rel=1e-6)
    assert found.best_hunting.estimate == pytest.approx(efforts[yields.argmax()], abs=1e-4)
    assert found.quota_threshold.estimate == pytest.approx(sizes[yields > 2][-1], rel=1e-2)

    def end(quota):
        return long_run(25, 0.9, 0.6, 1, 3, 0, lambda n: 1 / (1 + (n / 25) ** 5), quota=quota)[-1]

    assert end(2) == pytest.approx(found.quota_equilibrium.estimate)
    assert end(1.02 * yields.max()) < 1


@pytest.mark.ci
def test_a_small_quota_leaves_the_threshold_near_that_of_mating():
    forecast = estim.project(delayed(), mating=MATING, regulation=REGULATION)
    found, least = forecast.hunting(quota=0.01).quota_threshold, forecast.persistence.threshold
    assert least.estimate < found.estimate < 1.05 * least.estimate


def test_habitat_loss_moves_the_equilibrium():
    forecast = estim.project(delayed(), regulation={"capacity": 25, "strength": 2})
    risk = forecast.risk(30, years=400, runs=100, offspring="expected", habitat={200: 12})
    sizes = risk.table.set_index("year")["median"]
    assert sizes[400] / sizes[200] == pytest.approx(12 / 25)
    assert sizes[200] == pytest.approx(sizes[199]) and sizes[201] < 0.99 * sizes[200]


def test_a_population_that_cannot_persist_is_a_result():
    forecast = estim.project(delayed(0.6), mating=MATING, regulation=REGULATION)
    found = forecast.persistence
    assert (found.dynamics, found.critical_hunting.estimate) == ("collapse", 0)
    assert "cannot persist" in found.equilibrium.reason
    assert forecast.hunting().maximum_yield.estimate == 0
    assert forecast.quota(20, runs=200).safe_quota.estimate == 0


def test_yearly_rates_keep_their_lifetime_output():
    rates = estim.DelayedRecruitment.from_annual(
        adult_survival=0.95, birth_rate=0.4, first_birth=6, survival_to_maturity=0.55
    )
    forecast = estim.project(rates)
    assert forecast.net_reproductive_rate.estimate == pytest.approx(0.55 * 0.5 / (1 - 0.95**2.5))
    growth = forecast.lambda_.estimate
    root = brentq(lambda x: x**2.4 * (x - 0.95**2.5) - 0.55 * 0.5, 1, 2)
    assert growth == pytest.approx(root, abs=5e-4)
    assert forecast.intrinsic_rate.estimate == pytest.approx(np.log(growth) / 2.5)


def test_a_short_study_gives_the_chance_of_decline():
    rates = estim.DelayedRecruitment.from_counts(
        female_years=40, deaths=5, births=20, infant_deaths=6, first_birth=6
    )
    rng, n = np.random.default_rng(5), 200_000
    adult = np.exp(-rng.gamma(5.5, 1 / 40, n))
    output = adult**5 * rng.beta(14.5, 6.5, n) * rng.gamma(20.5, 1 / 40, n)
    expected = (output < 1 - adult**2).mean()
    assert 0.2 < expected < 0.8
    assert estim.project(rates).chance_of_decline == pytest.approx(expected, abs=0.015)


def test_aggregation_comes_from_a_troop_fit_with_its_interval():
    fits = estim.fit_troops(np.random.default_rng(1).negative_binomial(2, 0.2, 80))
    r = fits.ml["negative_binomial"].parameters["r"]

    def threshold(k):
        return estim.project(delayed(), mating=MATING | {"aggregation": k}).persistence.threshold

    ends = [threshold(k).estimate for k in (r.estimate, r.low, r.high)]
    found = threshold(fits)
    assert [found.estimate, found.low, found.high] == pytest.approx(ends, rel=0.02)


def test_regulation_is_recovered_and_a_short_series_is_named():
    rng, density = np.random.default_rng(4), np.linspace(100, 600, 40)
    births = rng.poisson(density * 0.5 / (1 + (density / 350) ** 4))
    series = pd.DataFrame({"density": density, "births": births})
    fit = estim.fit_regulation(series)
    for found, truth in ((fit.fecundity, 0.5), (fit.capacity, 350), (fit.strength, 4)):
        assert found.low < truth < found.high < 1.5 * truth
    assert not said(fit, "too short")
    assert said(estim.fit_regulation(series, birth_interval=5), "too short")
    size = estim.project(delayed(f=fit.fecundity), regulation=fit).persistence.equilibrium
    assert size.low < 350 * (0.2187 / 0.1 - 1) ** 0.25 < size.high
    flat = estim.fit_regulation(series.assign(births=rng.poisson(density * 0.3)))
    with refused("do not clearly fall"):
        estim.project(delayed(), regulation=flat)
    with refused("too short"):
        estim.fit_regulation(series[:4])


def test_a_fitted_life_cycle_takes_regulation_and_hunting():
    models = fit_sifaka()
    plain, hunted = (estim.project(models, draws=200, hunting=h) for h in (None, {3: 0.001}))
    slope = plain.sensitivities["sensitivity"][2]
    change = hunted.lambda_.estimate - plain.lambda_.estimate
    assert change == pytest.approx(-0.001 * slope, rel=0.01)
    cycle = estim.LifeCycle(
        moves=plain.population.cycle.moves, births={"on_entering": 4, "into": 1, "daughters": 2}
    )
    fit = estim.fit_models(models.best.simulate(seed=1), life_cycle=cycle, goodness_of_fit=False)
    forecast = estim.project(
        fit,
        year_effects="none",
        draws=200,
        hunting={3: 0.01},
        regulation={"capacity": 90, "strength": 2},
    )
    size = forecast.persistence.equilibrium
    futures = forecast.risk(50, years=400, runs=200, offspring="expected").table.iloc[-1]
    assert [futures["low"], futures["high"]] == pytest.approx([size.low, size.high], rel=0.05)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: delayed(s=1.2), ["survival", "0 to 1"]),
        (lambda: delayed(i=1.5), ["relative_infant_survival"]),
        (lambda: delayed(f=-1), ["fecundity"]),
        (lambda: delayed(a=0.5), ["maturity"]),
        (lambda: delayed(s={"estimate": 0.9, "se": 0.5}), ["cannot have an error"]),
        (lambda: estim.project(delayed(), hunting=0.95), ["hunting", "0.9"]),
        (lambda: estim.project(delayed(), mating={"troop": 3}), ['"troops"']),
        (
            lambda: estim.project(delayed(), regulation={"capacity": -2, "strength": 1}),
            ["capacity"],
        ),
        (lambda: estim.project(delayed()).risk(9, habitat={3: 4}), ["needs regulation"]),
    ],
)
def test_bad_values_are_refused_by_name(call, words):
    with refused(*words):
        call()
