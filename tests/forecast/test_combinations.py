"""Features of a forecast that meet: males, limits, dated changes, trends and lost marks. All the
data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import estim
from estim.recapture.simulate import simulate_histories
from tests.forecast.test_limits import CYCLE, EXPECTED, RATES
from tests.support import refused, row, said

MALES = {"survival": {"young": 0.5, "adult": 0.8}}
AT_ESTIMATES = {"parameter_draws": False, **EXPECTED}
PLAIN = {"year_effects": "none", "draws": 100, "run_length": 1000}
YEARS = 2001 + np.arange(9)
COUNTS = pd.DataFrame({"year": YEARS, "count": [100, 220, 140, 300, 180, 260, 120, 280, 200]})


def medians(risk, total):
    return risk.totals.query("total == @total")["median"].to_numpy()


def sightings(**logits):
    """For each sex, the logit of survival in each year. The young survive as the adults do."""
    parts = []
    for seed, (sex, by_year) in enumerate(logits.items()):
        histories = simulate_histories(
            list(CYCLE.stages),
            marked=np.tile([40, 80], (len(YEARS), 1)),
            survival=expit(by_year)[:, None].repeat(2, axis=1),
            transition=np.array([[0, 1], [0, 1]]),
            resighting=[0.9, 0.9],
            first_occasion=YEARS[0],
            seed=seed,
        )
        animal, occasion = np.nonzero(records := histories.codes.repeat(histories.counts, axis=0))
        stage = np.array(histories.states)[records[animal, occasion] - 1]
        names = [f"{sex} {number}" for number in animal]
        columns = {"animal": names, "year": YEARS[occasion], "stage": stage, "sex": sex}
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts)


def fit(histories, survival, **options):
    options |= {"life_cycle": CYCLE, "goodness_of_fit": False, "workers": 1}
    return estim.fit_models(histories, survival=survival, resighting="~ 1", **options)


@pytest.fixture(scope="module")
def falling():
    drift = -0.2 * np.arange(8)
    return sightings(female=1.5 + drift, male=1 + drift)


def survival_of_first_step(result):
    """By sex. The futures start from adults alone."""
    return [np.divide(*medians(result, total)[[1, 0]]) for total in ("mature", "mature_males")]


def test_males_that_outlive_the_decline_start_as_many_as_the_females():
    """No ratio is stable, since the males' survival is above the females' λ."""
    declining = estim.VitalRates(CYCLE, survival={"young": 0.2, "adult": 0.75})
    forecast = estim.project(
        declining, males={"survival": {"young": 0.2, "adult": 0.95}}, step_years=1
    )
    assert forecast.red_list({"adult": 100}, **EXPECTED).mature_animals.estimate == 200
    assert said(forecast, "never settles")
    nearly = estim.project(declining, males={"survival": {"young": 0.2, "adult": 0.88}})
    growth = nearly.lambda_.estimate
    assert said(nearly, f"{(growth - 0.75) / (growth - 0.88):.1f} mature males for each female")


def test_founders_in_a_stage_that_no_birth_leads_to_have_males():
    moves = {"founder": ["adult"], **CYCLE.moves}
    cycle = {"moves": moves, "births": [birth.declared() for birth in CYCLE.births]}
    survival = {"founder": 1, "young": 0.6, "adult": 0.85}
    forecast = estim.project(
        estim.VitalRates(cycle, survival=survival), males={"survival": survival}
    )
    risk = forecast.risk({"founder": 30}, years=1, runs=100)
    assert medians(risk, "males").tolist() == [30, 30]


@pytest.mark.parametrize("of_males", [False, True])
def test_a_change_does_nothing_before_it_starts(of_males):
    later = {"changes": [{"rate": "survival", "stage": "adult", "factor": 0.5, "start": 5}]}
    keys = {"males": MALES | later} if of_males else {"males": MALES, **later}
    harvest = {"quota": 4, "stage": ["young", "adult"]}
    changed, unchanged = (
        estim.project(RATES, **each).risk(100, years=8, harvest=harvest, **EXPECTED).totals
        for each in (keys, {"males": MALES})
    )
    pd.testing.assert_frame_equal(changed.query("year <= 5"), unchanged.query("year <= 5"))
    assert not changed.equals(unchanged)


def test_habitat_keeps_its_capacity_under_the_ceiling_of_a_scenario():
    forecast = estim.project(RATES, ceiling=100)
    options = forecast.scenarios(
        {"larger": {"ceiling": 150}}, initial=150, years=9, habitat={5: 40}, **EXPECTED
    )
    assert options["larger"].table["median"].iloc[[5, 9]].tolist() == pytest.approx([150, 40])


def test_a_scenario_takes_its_quota_of_males_from_the_stage_of_the_baseline():
    def males(quota):
        return MALES | {"harvest": {"stage": "young", "quota": quota}}

    settings = {"initial": 100, "years": 3, **EXPECTED}
    more = {"more": {"males": {"harvest": {"quota": 9}}}}
    options = estim.project(RATES, males=males(2)).scenarios(more, **settings)
    expected = estim.project(RATES, males=males(9)).risk(**settings)
    pd.testing.assert_frame_equal(options["more"].totals, expected.totals)
    assert said(options, "log λs leaves out quotas")


def test_the_harvest_of_males_varies_as_that_of_females_does():
    males = MALES | {"harvest": {"quota": 10}}
    forecast = estim.project(RATES, males=males, variation={"harvest": 0.3})
    left = forecast.risk(200, years=1, offspring="expected", runs=2000).to_xarray()["totals"]
    assert left.sel(total="males", year=1).std() == pytest.approx(3, rel=0.1)


def test_males_have_no_births_to_change():
    with refused("males.changes[1].rate", "survival"):
        estim.project(RATES, males=MALES | {"changes": [{"rate": "births", "factor": 2}]})


def test_a_quota_heeds_a_ceiling_wherever_that_is_given_and_released_males():
    settings = {"harvest": {"stage": "adult"}, "years": 20, **EXPECTED}
    of_project = estim.project(RATES, ceiling=200).quota(200, **settings)
    of_call = estim.project(RATES).quota(200, ceiling=200, **settings)
    pd.testing.assert_frame_equal(of_call.summary(), of_project.summary())
    males = {"survival": {"young": 0.7, "adult": 0.9}}
    releases = {"releases": [{"year": 1, "stage": "adult", "animals": 5}]}
    with_males = estim.project(RATES, ceiling=200, males=males | releases).quota(200, **settings)
    assert with_males.safe_quota.estimate == pytest.approx(of_project.safe_quota.estimate, rel=0.05)


def test_a_quota_can_hold_the_rates_at_their_estimates():
    unsure = {"young": 0.6, "adult": {"estimate": 0.85, "se": 0.05}}
    settings = {"harvest": {"stage": "adult"}, "years": 10, **EXPECTED}
    forecast = estim.project(estim.VitalRates(CYCLE, survival=unsure), draws=100)
    held = forecast.quota(200, parameter_draws=False, **settings)
    exact = estim.project(RATES).quota(200, **settings)
    assert held.safe_quota.estimate == pytest.approx(exact.safe_quota.estimate)
    with refused("variance_split", "parameter_draws"):
        forecast.variance_split(parameter_draws=False)


def test_yearly_births_are_refused_for_steps_of_another_length():
    births = estim.fit_births(pd.DataFrame({"year": YEARS, "young": YEARS - 1985, "mothers": 25}))
    cycle = {
        "moves": CYCLE.moves,
        "births": [{**CYCLE.births[0].declared(), "daughters": "fitted"}],
    }
    rates = estim.VitalRates(cycle, survival=MALES["survival"])
    with refused("step_years is 2", "fitted by year"):
        estim.project(rates, births=births, step_years=2, **PLAIN)


@pytest.mark.ci
def test_each_sex_has_its_own_response_to_density():
    crowding = (COUNTS["count"].to_numpy()[:-1] - 200) / 100
    seen = sightings(female=1 - 0.1 * crowding, male=1 - crowding)
    models = fit(seen, "~ sex * density", counts=COUNTS)
    fitted = models.predict(density=[280])
    expected = [
        row(fitted, rate="survival", state="adult", group=sex)["estimate"]
        for sex in ("female", "male")
    ]
    options = {"males": {}, "counted": ["adult"], **PLAIN}
    risk = estim.project(models, **options).risk({"adult": 280}, years=1, **AT_ESTIMATES)
    assert survival_of_first_step(risk) == pytest.approx(expected, rel=2e-3)
    typed = estim.project(models, survival=MALES["survival"], **options)
    risk = typed.risk({"adult": 280}, years=1, **AT_ESTIMATES)
    assert survival_of_first_step(risk) == pytest.approx([0.8, expected[1]], rel=2e-3)


@pytest.mark.ci
def test_a_trend_goes_on_in_both_sexes_and_beneath_the_loss_of_marks(falling):
    models = fit(estim.read_histories(falling, mark_loss=0.1), "~ sex + trend")
    expected = []
    for sex in ("female", "male"):
        rates = models.best.rates.query(f"rate == 'survival' & state == 'adult' & group == '{sex}'")
        line = np.polyfit(rates["time"].astype(float), logit(0.9 * rates["estimate"]), 1)
        expected.append(expit(np.polyval(line, YEARS[-1])) / 0.9)
    forecast = estim.project(models, males={}, **PLAIN)
    result = forecast.continued_trend({"adult": 100}, years=1, **AT_ESTIMATES)
    assert survival_of_first_step(result) == pytest.approx(expected, rel=1e-6)


@pytest.mark.ci
def test_fitted_males_keep_their_years_beside_typed_females(falling):
    models = fit(falling, "~ sex + trend")
    yearly = models.best.rates.query("rate == 'survival' and state == 'adult' and group == 'male'")
    forecast = estim.project(models, survival=MALES["survival"], males={}, **PLAIN)
    risk = forecast.risk({"adult": 100}, years=1, **AT_ESTIMATES)
    males = risk.to_xarray()["totals"].sel(total="mature_males").to_numpy()
    found = np.unique((males[:, 1] / males[:, 0]).round(9))
    assert found == pytest.approx(np.sort(yearly["estimate"]))


@pytest.mark.ci
def test_each_model_of_an_average_has_its_own_males():
    seen = sightings(female=np.full(8, 1.0), male=np.full(8, 0.95))
    models = fit(seen, ["~ 1", "~ sex"])
    options = {"males": {}, "group": "female", **PLAIN}
    population = estim.project(models, **options).population
    assert len(population.ensemble.members) == 2
    for member, alone in zip(population.ensemble.members, models, strict=True):
        expected = estim.project(alone, **options).adult_sex_ratio.estimate
        assert population.of_member(member).adult_sex_ratio(None) == pytest.approx(expected)


@pytest.mark.ci
def test_density_acts_on_each_year_beneath_the_loss_of_marks():
    """The logit of survival with the mark moves by the same slope in good years and bad."""
    crowding = (COUNTS["count"].to_numpy()[:-1] - 200) / 100
    years = np.array([-0.5, -0.4, 0.5, 0.4, 0.3, -0.3, 0, 0])
    seen = estim.read_histories(sightings(female=1 - crowding + years), mark_loss=0.2)
    models = fit(seen, "~ density", counts=COUNTS)
    forecast = estim.project(models, counted=["adult"], draws=100, run_length=1000)
    survival = []
    for adults in (220, 300):
        risk = forecast.risk({"adult": adults}, years=1, **AT_ESTIMATES)
        survival.append(risk.to_xarray()["animals"][:, 1, 1].to_numpy() / adults)
    few, many = logit(0.8 * np.array(survival)[:, survival[0] < 1])
    assert few.std() > 0.1
    assert many - few == pytest.approx(np.full(len(few), np.mean(many - few)))
    assert np.mean(many - few) == pytest.approx(-0.8, abs=0.3)
