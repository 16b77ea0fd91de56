"""Ceilings, regulation of survival, density in a formula, and sites."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import expit, logit

import estim
from tests.calibration import density as world
from tests.support import refused, row, said

CYCLE = estim.LifeCycle(
    moves={"young": ["adult"], "adult": ["adult"]},
    births=[{"by": "adult", "into": "young", "daughters": 0.6}],
)
RATES = estim.VitalRates(CYCLE, survival={"young": 0.6, "adult": 0.85})
EXPECTED = {"offspring": "expected", "runs": 100}
PLACES = {"north": ["young", "adult"], "south": ["young S", "adult S"]}


def two_sites(adult_in_south=0.8):
    either = ["adult", "adult S"]
    cycle = estim.LifeCycle(
        moves={"young": either, "adult": ["adult"], "young S": either, "adult S": ["adult S"]},
        births=[
            {"by": "adult", "into": "young", "daughters": 0.6},
            {"by": "adult S", "into": "young S", "daughters": 0.1},
        ],
    )
    survival = {"young": 0.6, "adult": 0.85, "young S": 0.6, "adult S": adult_in_south}
    moves = {"young": {"adult S": 0.2}, "young S": {"adult": 0.2}}
    return estim.VitalRates(cycle, survival=survival, transition=moves)


@settings(max_examples=15)
@given(st.floats(10, 200), st.floats(10, 200), st.floats(0, 0.5))
def test_each_site_is_scaled_down_to_its_own_ceiling(north, south, hunted):
    ceiling, change = (
        {"north": north, "south": south},
        {"rate": "births", "stage": "south", "add": 0.5},
    )
    options = {"totals": PLACES, "hunting": {"adult": hunted}, "changes": change}
    forecast = estim.project(two_sites(), ceiling=ceiling, **options)
    found = forecast.risk({"adult": 40, "adult S": 20}, years=12, **EXPECTED).to_xarray()
    animals = np.array([0, 40, 0, 20.0])
    for year in range(1, 13):
        animals = forecast.matrix.to_numpy() @ animals
        for site, limit in zip(animals.reshape(2, 2), (north, south), strict=True):
            site *= min(1, limit / site.sum())
        assert found["animals"][0, year].to_numpy() == pytest.approx(animals)


def test_whole_animals_never_pass_a_ceiling_whose_error_differs_by_future():
    sizes = estim.project(RATES, ceiling=50).risk(50, years=10, runs=200).trajectories
    assert sizes.max(axis=None) == 50
    assert (sizes % 1 == 0).all(axis=None)
    forecast = estim.project(RATES, ceiling={"estimate": 500, "se": 100})
    last = forecast.risk(500, years=10, runs=1000).trajectories.iloc[-1]
    assert [last.mean(), last.std()] == pytest.approx([500, 100], rel=0.1)
    assert forecast.equilibrium.size.se == pytest.approx(100, rel=0.1)


def test_habitat_and_scenarios_move_a_ceiling():
    options = estim.project(RATES, ceiling=100).scenarios(
        {"loss": {"habitat": {5: 40}}, "larger": {"ceiling": 150}}, initial=100, years=9, **EXPECTED
    )
    assert options.table["size"].tolist() == pytest.approx([100, 40, 150])


def test_regulated_survival_settles_where_an_animal_replaces_itself():
    regulation = {"capacity": 400, "strength": 2, "rate": "survival", "stage": "young"}
    forecast = estim.project(RATES, regulation=regulation)
    # With R0 = 0.6 · 0.6 / 0.15 when rare, the young must survive by 1/R0 as much.
    assert forecast.equilibrium.size.estimate == pytest.approx(400 * 1.4**0.5, rel=1e-5)
    assert forecast.equilibrium.growth_when_rare.estimate == pytest.approx(
        forecast.lambda_.estimate
    )
    with refused("Use equilibrium"):
        _ = forecast.persistence


def test_yields_by_iteration_agree_with_the_algebra():
    regulation = {"capacity": 400, "strength": 2}
    algebra = estim.project(RATES, regulation=regulation).hunting("adult", quota=10)
    idle = estim.project(RATES, regulation=regulation, ceiling=1e6).hunting("adult", quota=10)
    for name in ("critical_hunting", "maximum_yield", "quota_equilibrium"):
        assert getattr(idle, name).estimate == pytest.approx(getattr(algebra, name).estimate, 0.01)


def test_a_ceiling_leaves_a_quota_that_the_surplus_can_bear():
    forecast = estim.project(RATES, ceiling=1000)
    quota = forecast.quota(1000, harvest={"stage": "adult"}, runs=200, years=30).safe_quota.estimate
    # At the ceiling, λ = 1.16 leaves a surplus of about 160 animals.
    assert 110 < quota < 170


def test_sources_and_sinks_follow_their_contributions():
    forecast = estim.project(two_sites({"estimate": 0.8, "se": 0.02}), totals=PLACES, draws=400)
    matrix, stable = forecast.matrix.to_numpy(), forecast.stages["stable_share"].to_numpy()
    for site, own, role in (("north", slice(2), "source"), ("south", slice(2, 4), "sink")):
        found = row(forecast.sites.table, site=site)
        assert found["role"] == role
        contribution = np.average(matrix.sum(axis=0)[own], weights=stable[own])
        assert found["contribution"] == pytest.approx(contribution)
        assert found["growth_alone"] == pytest.approx(np.linalg.eigvals(matrix[own, own]).max())


def test_occupancy_counts_the_sites_in_each_future():
    risk = estim.project(two_sites(), totals=PLACES).risk(
        {"adult": 2, "adult S": 3}, years=15, runs=400
    )
    occupied = (risk.to_xarray()["totals"].sel(total=list(PLACES)) >= 1).sum("total")
    for least in (1, 2):
        found = row(risk.occupancy, sites=least, year=15)
        assert found["occupied"] == (occupied.sel(year=15) >= least).mean()
        assert 0 < found["always_occupied"] == (occupied.min("year") >= least).mean() < 1


def test_bad_limits_are_refused_by_their_keys():
    with refused("ceiling", "adult is under more than one of north, mature"):
        estim.project(two_sites(), totals=PLACES, ceiling={"north": 10, "mature": 20})
    with refused('ceiling has no key "nort"', 'Did you mean "north"'):
        estim.project(two_sites(), totals=PLACES, ceiling={"nort": 10})
    with refused("no sites"):
        _ = estim.project(RATES, totals={"chicks": ["young"], "others": ["adult"]}).sites


@pytest.fixture(scope="module")
def study():
    return world.simulate(0, np.random.default_rng(3))[:3]


def by_hand(study, term, fixed_births):
    """The fits, and the mean rates that their coefficients give among so many adults."""
    histories, births, counts = study
    cycle = CYCLE if fixed_births else world.CYCLE
    options = {"life_cycle": cycle, "counts": counts, "goodness_of_fit": False}
    models = estim.fit_models(histories, survival=f"~ state + {term}", **options)
    of_births = estim.fit_births(births, counts=counts, formulas="~ density")
    level, slope = of_births.best.coefficients["estimate"]

    def rates(adults):
        table = models.predict(density=[adults]).query("rate == 'survival'")
        return table["estimate"].to_numpy(), 0.6 if fixed_births else np.exp(
            level + slope * adults
        ) / 2

    given = {"counted": ["adult"], "year_effects": "none", "draws": 200}
    return models, given | ({} if fixed_births else {"births": of_births}), rates


@pytest.mark.parametrize(("term", "lag"), [("density", 0), ("log(lag(density))", 1)])
def test_a_future_feeds_its_own_number_into_the_formulas(study, term, lag):
    histories, births, counts = study
    earlier = counts.iloc[:1].assign(year=2000)
    models, given, rates = by_hand((histories, births, pd.concat([earlier, counts])), term, False)
    forecast = estim.project(models, hunting={"adult": 0.05}, **given)
    risk = forecast.risk({"young": 20, "adult": 40}, years=8, parameter_draws=False, **EXPECTED)
    young, adults = 20, [40, 40]
    for _ in range(8):
        survival, daughters = rates(adults[-1 - lag])[0], rates(adults[-1])[1]
        young, older = (
            daughters * adults[-1],
            young * survival[0] + adults[-1] * (survival[1] - 0.05),
        )
        adults.append(older)
    assert risk.stages.query("year == year.max()")["median"].tolist() == pytest.approx(
        [young, older], rel=2e-3
    )
    assert said(risk, "The effect of density is extrapolated there.")


def test_the_equilibrium_is_where_the_fitted_rates_replace_an_adult(study, tmp_path):
    models, given, rates = by_hand(study, "density", fixed_births=True)

    def surplus(adults):
        (young, adult), daughters = rates(adults)
        return daughters * young - (1 - adult)

    forecast = estim.project(models, **given)
    found = forecast.equilibrium
    assert found.size.estimate == pytest.approx(brentq(surplus, 100, 2000, xtol=0.01), rel=1e-3)
    assert found.size.low < 0.98 * found.size.estimate < 0.96 * found.size.high
    (young, adult), _ = rates(1)
    rare = np.linalg.eigvals([[0, 0.6], [young, adult]]).max()
    assert found.growth_when_rare.estimate == pytest.approx(rare, rel=1e-3)
    assert said(found, "can mimic an effect of density")
    at_balance = forecast.propagate(lambda draw: draw.matrix_among([0, 300])[1, 1], draws=20)
    assert at_balance.table["estimate"][0] == pytest.approx(rates(300)[0][1], rel=1e-3)
    estim.save(forecast, tmp_path / "forecast.estim")
    for copy in (estim.load(tmp_path / "forecast.estim"), pickle.loads(pickle.dumps(forecast))):
        assert copy.risk(300, years=5, runs=100).table.equals(
            forecast.risk(300, years=5, runs=100).table
        )


@pytest.mark.ci
def test_density_acts_on_top_of_good_and_bad_years(study):
    """Within a draw, the logit of survival moves by the same slope in every year."""
    forecast = world.forecast(*study, [" + density"], draws=200)
    logits = []
    for adults in (100, 300):
        risk = forecast.risk({"young": 0, "adult": adults}, years=1, **EXPECTED)
        logits.append(logit(risk.to_xarray()["animals"][:, 1, 1].to_numpy() / adults))
    slopes = forecast.propagate(
        lambda draw: np.diff([logit(draw.matrix_among([0, n])[1, 1]) for n in (100, 300)]),
        draws=100,
    ).draws.to_numpy()
    assert logits[1] - logits[0] == pytest.approx(slopes[:, 0], abs=1e-6)
    assert logits[0].std() > 0.2
    assert expit(logits[1]).mean() < expit(logits[0]).mean()


def test_density_needs_counts_and_a_column_of_that_name_stays_a_covariate(study):
    histories, _, counts = study
    options = {"life_cycle": CYCLE, "survival": "~ state + density", "goodness_of_fit": False}
    with refused('"density"', "Add [counts]"):
        estim.fit_models(histories, **options)
    models = estim.fit_models(
        histories, yearly=counts.rename(columns={"count": "density"}), **options
    )
    assert not estim.project(models, year_effects="none", draws=100).population.effects
