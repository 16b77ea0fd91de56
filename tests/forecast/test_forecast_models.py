"""A forecast shows its models, and its rates follow from the tables. All but the plovers are
simulated."""

import json
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import estim
from estim.notes import Caution
from estim.recapture.simulate import simulate_histories
from tests.support import in_ci, row

CYCLE = estim.LifeCycle(
    moves={"y": ["a"], "a": ["a"]}, births=[{"by": "a", "into": "y", "daughters": 0.5}]
)
SURVIVAL, YEARS = np.array([0.5, 0.75]), 10
QUICK = {"draws": 500, "run_length": 1000, "workers": 1}
OURS = {"winner_changed", "rates_moved", "uneven_last_season", "typed_replaces_fitted"}


def scores(seed):
    values = np.random.default_rng(seed).standard_normal(YEARS)
    return (values - values.mean()) / values.std(ddof=1)


RAIN = pd.DataFrame({"year": range(2000, 2011), "rain_mm": 600 + 150 * np.append(scores(1), 0)})
OTHER = pd.DataFrame({"year": range(2000, 2011), "wind": np.append(scores(5), 0)})


def survival_in_years(sd, rain_effect=0.0, seed=0):
    return expit(logit(SURVIVAL) + (sd * scores(seed + 10) + rain_effect * scores(1))[:, None])


@cache
def study(sd, last=0.7, rain_effect=0.0, seed=0, animals=80):
    """Resighting is 0.7, but for that of the `last` season."""
    return simulate_histories(
        CYCLE.stages,
        marked=np.full((YEARS + 1, 2), animals),
        survival=survival_in_years(sd, rain_effect, seed),
        transition=[[0, 1], [0, 1]],
        resighting=np.append(np.full(YEARS - 1, 0.7), last)[:, None],
        first_occasion=2000,
        seed=seed,
    )


def fit(histories, **formulas):
    options = {"rainfall": RAIN, "yearly": OTHER, "goodness_of_fit": False, "workers": 1}
    return estim.fit_models(histories, life_cycle=CYCLE, **options, **formulas)


def project(models, **options):
    return estim.project(models, **QUICK | options)


def cautions(forecast):
    return {n.code: n for n in forecast.notes if isinstance(n, Caution) and n.code in OURS}


def adults(forecast):
    return row(forecast.fitted_rates, rate="survival", state="a")


def stated_changes(reason):
    """The numbers that a reason gives, by their words."""
    parts = (part.split(": ") for part in reason.rstrip(".").split(". ") if ": " in part)
    return {words.lower(): float(number.replace("−", "-")) for words, number in parts}


@cache
def growth_with(survival, resighting):
    models = fit(study(0.5, last=0.25), survival=survival, resighting=resighting)
    return project(models).lambda_


@pytest.mark.parametrize(
    ("supported", "rate", "hopeless"),
    [
        ({"survival": "~ state", "resighting": "~ time"}, "resighting", "~ 1"),
        ({"survival": "~ state", "resighting": "~ time"}, "resighting", "~ wind"),
        ({"survival": "~ state + time", "resighting": "~ time"}, "survival", "~ 1"),
        ({"survival": "~ state + time", "resighting": "~ time"}, "survival", "~ rain"),
        ({"survival": "~ state + time", "resighting": "~ time"}, "survival", "~ state + wind"),
        ({"survival": "~ state + time", "resighting": "~ time"}, "survival", "~ time + rain"),
        ({"survival": "~ state + time", "resighting": "~ time"}, "survival", "~ state"),
        ({"survival": "~ state + time", "resighting": "~ time"}, "survival", "~ state + rain"),
        ({"survival": "~ state + time", "resighting": "~ 1"}, "survival", "~ state + trend"),
    ],
)
def test_a_hopeless_model_changes_nothing(supported, rate, hopeless):
    more = fit(study(0.5, last=0.25), **supported | {rate: [supported[rate], hopeless]})
    assert more.table["delta"][1] > 15
    before, after = growth_with(**supported), project(more)
    assert after.lambda_.fields() == pytest.approx(before.fields(), abs=1e-4)
    assert after.models[["weight", "table_weight"]].values == pytest.approx(np.ones((1, 2)))


def test_dropping_a_supported_covariate_is_hopeless_too():
    data = study(0.5, rain_effect=-0.3, animals=300)
    more = fit(data, survival=["~ state + rain", "~ state"], resighting="~ 1")
    assert more.table["delta"][1] > 15
    before, after = project(more.best), project(more)
    assert after.lambda_.fields() == pytest.approx(before.lambda_.fields(), abs=1e-4)


def test_forms_of_resighting_keep_the_weights_of_the_table():
    models = fit(study(0.3, last=0.58), survival="~ state + time", resighting=["~ 1", "~ trend"])
    table = project(models).models
    assert len(table) == 2
    assert table["weight"].tolist() == pytest.approx(models.table["weight"].tolist())


@pytest.mark.parametrize("last", [0.3, *in_ci(0.98)])
@pytest.mark.parametrize("resighting", ["~ 1", *in_ci("~ time")])
def test_uneven_effort_in_the_last_season_is_not_taken_for_survival(resighting, last):
    errors = []
    for seed in range(5):
        models = fit(study(0.3, last, seed=seed), resighting=resighting)
        forecast = project(models, draws=100)
        errors.append(adults(forecast).estimate - survival_in_years(0.3, seed=seed)[:, 1].mean())
        if (resighting, last) == ("~ 1", 0.3):
            assert cautions(forecast)["uneven_last_season"].startswith("Fewer animals were found")
            assert forecast.models["resighting"].tolist() == ["~ I(time == 2010)"]
            changes = stated_changes(adults(forecast).reason)
            assert changes["the last season put down to effort"] > 0.02
    assert abs(np.mean(errors)) < 0.012


def census(seed, last_survival, last_resighting):
    """Histories of a whole population, in which marked and unmarked animals are found alike, and
    the number alive at the end. The last survival and resighting are these shares of the usual."""
    rng, stage, codes = np.random.default_rng(seed), np.zeros(0, int), np.zeros((0, YEARS + 1), int)
    survival = survival_in_years(0.2, seed=seed)
    survival[-1] *= last_survival
    for year in range(YEARS + 1):
        lives = (stage > 0) & (rng.random(len(stage)) < survival[year - 1, stage - 1])
        born = rng.poisson(0.5 * lives.sum()) if year else 100
        stage = np.concatenate([2 * lives, np.full(0 if year else 200, 2), np.full(born, 1)])
        codes = np.pad(codes, [(0, len(stage) - len(codes)), (0, 0)])
        chance = 0.7 * (last_resighting if year == YEARS else 1)
        codes[:, year] = stage * (rng.random(len(stage)) < chance)
    lines = ["".join("0ya"[code] for code in each) for each in codes if each.any()]
    histories = estim.read_histories(pd.DataFrame({"ch": lines}), first_occasion=2000)
    return histories, (stage > 0).sum()


@pytest.mark.parametrize("resighting", ["~ 1", *in_ci("~ time")])
@pytest.mark.parametrize("cause", ["deaths", "effort", None])
def test_the_start_allows_for_both_causes_of_a_thin_last_season(cause, resighting):
    histories, alive = census(0, 0.4 if cause == "deaths" else 1, 0.4 if cause == "effort" else 1)
    forecast = project(fit(histories, resighting=resighting))
    # Either way, the rates are those of the other years.
    assert adults(forecast).estimate == pytest.approx(0.75, abs=0.03)
    numbers, _, notes = forecast.simulator.population.starting_numbers
    is_near = np.abs(np.log(numbers.sum(axis=1) / alive)) < np.log(1.5)
    expected = {"deaths": 0.2, "effort": 0.8, None: 1}
    assert is_near.mean() == pytest.approx(expected[cause], abs=0.07)
    doubts = [note for note in notes if note.code == "start_after_die_off"]
    assert len(doubts) == bool(cause)
    if cause:
        assert doubts[0].fields["share"] == pytest.approx(0.4, abs=0.1)
        assert ("uneven_last_season" in cautions(forecast)) == (resighting == "~ 1")


def test_fixing_the_last_resighting_says_that_effort_was_as_usual():
    usual = [{"rate": "resighting", "time": 2010, "value": 0.7}]
    forecast = project(fit(study(0.3, last=0.3), resighting="~ 1", fixed=usual))
    assert "uneven_last_season" not in cautions(forecast)
    assert adults(forecast).estimate < 0.72


def test_a_covariate_can_win_and_the_forecast_says_so():
    data = study(0.25, rain_effect=0.5, animals=300)
    models = fit(data, survival=["~ state + time", "~ state + rain"], resighting="~ 1")
    assert models.table["delta"][1] > 10
    forecast = project(models)
    winner = forecast.models.iloc[0]
    assert (winner.survival, winner.table_ranks) == ("~ state + rain", "2")
    assert winner.weight > 0.9
    assert winner.table_weight == pytest.approx(models.table["weight"][1])
    assert cautions(forecast)["winner_changed"].fields["best"] == models.best.name
    changes = stated_changes(adults(forecast).reason)
    assert changes["rain held at the mean"] > 0.005
    assert sum(changes.values()) == pytest.approx(adults(forecast).difference, abs=0.002)


def test_the_table_value_is_that_of_the_table_of_rates():
    models = fit(study(0.1), survival=["~ state", "~ state + rain"], resighting="~ 1")
    table = models.rates.query("rate == 'survival' and state == 'a'")
    forecast = project(models)
    assert adults(forecast).table_estimate == pytest.approx(table["estimate"].mean())
    assert adults(forecast).estimate == row(forecast.sources, rate="survival", state="a").estimate

    alone = next(each for each in models if each.survival == "~ state")
    expected = row(alone.rates, rate="survival", state="a")
    found = project(alone, year_effects="none")
    assert adults(found)[["table_estimate", "table_se", "estimate"]].tolist() == pytest.approx(
        [expected.estimate, expected.se, expected.estimate]
    )
    assert adults(found).reason == "No difference."
    assert found.models[["model", "weight", "table_weight"]].values.tolist() == [[alone.name, 1, 1]]


@pytest.mark.parametrize("seed", range(3))
def test_good_data_draw_no_alarm(seed):
    formulas = {"survival": ["~ state", "~ state + time"], "resighting": ["~ 1", "~ time"]}
    assert not cautions(project(fit(study(0.2, seed=seed), **formulas)))


def test_a_rate_that_moves_by_more_than_its_error_is_named():
    # Nearly all the animals live in the first years, which are the good ones.
    data = simulate_histories(
        CYCLE.stages,
        marked=[[10, 1000], *[[10, 10]] * YEARS],
        survival=np.repeat([[0.5, 0.9], [0.3, 0.6]], [2, YEARS - 2], axis=0),
        transition=[[0, 1], [0, 1]],
        resighting=0.9,
        first_occasion=2000,
        seed=0,
    )
    forecast = project(fit(data, resighting="~ 1"))
    assert adults(forecast).table_estimate > 0.72
    assert adults(forecast).estimate == pytest.approx(0.66, abs=0.04)
    assert "survival of stage a from" in cautions(forecast)["rates_moved"]
    assert "not over animals" in cautions(forecast)["rates_moved"]


def test_hunting_is_a_reason_and_no_alarm():
    forecast = project(fit(study(0.0)), hunting={"a": 0.1})
    assert stated_changes(adults(forecast).reason)["hunting"] == -0.1
    assert adults(forecast).estimate == pytest.approx(forecast.matrix.loc["a", "a"])
    assert not cautions(forecast)


def test_fitted_values_typed_back_lose_their_rain_years_and_error():
    models = fit(study(0.3, rain_effect=0.4), survival="~ state + rain", resighting="~ 1")
    rain = estim.RainfallModel(mean=6.4, variance=0.09)
    some = project(models, rainfall=rain, survival={"a": 0.75})
    lost = "the effect of rain, good and bad years and the error of the estimate"
    assert cautions(some)["typed_replaces_fitted"].fields["lost"] == lost
    assert list(stated_changes(adults(some).reason)) == ["typed, and taken as exact"]
    assert any("not in those that are typed" in note for note in some.notes)

    typed = {"estimate": 0.75, "se": 0.02, "sd_between_years": 0.05}
    kept = project(models, rainfall=rain, survival={"a": typed})
    assert cautions(kept)["typed_replaces_fitted"].fields["lost"] == "the effect of rain"

    every = project(models, rainfall=rain, survival={"y": 0.5, "a": 0.75})
    assert every.stochastic is None
    assert not {"random_years_added", "covariate_held"} & {note.code for note in every.notes}
    assert "random years" not in every.rates_used
    assert "good and bad years" not in every.verdict()


@pytest.mark.ci
def test_a_bootstrap_and_a_pickle_have_the_same_books():
    models = fit(study(0.3, last=0.3, animals=30), resighting="~ 1")
    normal, bootstrap = project(models), project(models, uncertainty="bootstrap", draws=100)
    for other in (bootstrap, pickle.loads(pickle.dumps(normal))):
        pd.testing.assert_frame_equal(other.models, normal.models)
        assert other.fitted_rates["reason"].tolist() == normal.fitted_rates["reason"].tolist()
    assert adults(bootstrap).se == pytest.approx(adults(normal).se, rel=0.4)
    assert normal.study_plans([{"more_years": 3}]).table["se"].notna().all()


def test_classes_are_mixed_as_the_forecast_mixes_them():
    models = fit(study(0.0), survival="~ state + class", resighting="~ 1", classes=2)
    found = adults(project(models, year_effects="none"))
    by_class = models.rates.query("rate == 'survival' and state == 'a'")["estimate"]
    assert by_class.min() < found.table_estimate < by_class.max()
    assert (found.reason, found.difference) == ("No difference.", pytest.approx(0, abs=1e-9))
    assert "classes" in found.table_basis


def test_typed_rates_have_no_models():
    forecast = estim.project(estim.VitalRates(CYCLE, survival={"y": 0.5, "a": 0.75}))
    assert forecast.models.empty and forecast.birth_models.empty and forecast.fitted_rates.empty


def test_births_have_their_models_and_a_hopeless_one_changes_nothing():
    rng, years = np.random.default_rng(0), np.repeat(np.arange(2000, 2010), 40)
    young = rng.poisson(np.exp(0.4 * scores(3))[years - 2000])
    records = pd.DataFrame({"year": years, "young": young, "state": "a"})
    cycle = estim.LifeCycle(
        moves={"y": ["a"], "a": ["a"]},
        births=[{"on_entering": "a", "into": "y", "daughters": "fitted"}],
    )
    rates = estim.VitalRates(cycle, survival={"y": 0.5, "a": 0.75})
    forecasts = []
    for formulas in (["~ time"], ["~ time", "~ 1", "~ wind"]):
        births = estim.fit_births(records, formulas=formulas, yearly=OTHER)
        forecasts.append(project(rates, births=births))
    before, after = forecasts
    assert after.lambda_.fields() == pytest.approx(before.lambda_.fields(), abs=1e-6)
    assert after.birth_models["table_ranks"].tolist() == ["1, 2, 3"]
    daughters = row(after.fitted_rates, rate="births")
    assert daughters.table_estimate == pytest.approx(young.mean() / 2)
    assert daughters.estimate == row(after.sources, rate="births").estimate


def test_the_report_gives_the_models_and_rates(tmp_path, no_figures):
    data = study(0.3, last=0.3)
    lines = ["".join("0YA"[code] for code in codes) for codes in data.codes]
    pd.DataFrame({"ch": lines}).to_csv(tmp_path / "simulated.csv", index=False)
    (tmp_path / "study.toml").write_text(
        """
        [histories]
        file = "simulated.csv"
        first_occasion = 2000
        [life_cycle]
        moves = { Y = ["A"], A = ["A"] }
        births = [{ by = "A", into = "Y", daughters = 0.5 }]
        [models]
        resighting = ["~ 1", "~ time"]
        goodness_of_fit = false
        [population]
        draws = 200
        run_length = 1000
        survival = { Y = 0.5 }
        """
    )
    estim.run_study(tmp_path / "study.toml", out=tmp_path / "out", workers=1)
    population = json.loads((tmp_path / "out" / "results.json").read_text())["population"]
    (model,) = population["models"]
    assert (model["resighting"], model["weight"]) == ("~ time", 1)
    assert model["table_weight"] > 0.99
    rates = pd.read_csv(tmp_path / "out" / "forecast_rates.csv")
    assert rates["reason"].tolist() == [each["reason"] for each in population["fitted_rates"]]
    assert len(pd.read_csv(tmp_path / "out" / "forecast_models.csv")) == 1
    page = (tmp_path / "out" / "report.html").read_text()
    assert "The models and rates behind the forecast" in page
    assert "The forecast allows for good and bad years." not in page


def plovers(folder, start, end, resighting):
    """Real snowy plovers, between two years. Their last season, 2012, was a thin one."""
    rows = pd.read_csv(folder / "histories" / "snowy_plovers.csv", dtype=str)
    rows.loc[rows["ch"].str.index("1") < start - 2006, "age"] = "A"
    rows["ch"] = rows["ch"].str[start - 2006 : end - 2005]
    histories = estim.read_histories(
        rows[rows["ch"].str.contains("1")], first_occasion=start, columns={"first_state": "age"}
    )
    cycle = estim.LifeCycle(
        moves={"J": ["A"], "A": ["A"]},
        births=[{"on_entering": "A", "into": "J", "daughters": 0.95}],
    )
    options = {"resighting": resighting, "goodness_of_fit": False, "workers": 1}
    return project(estim.fit_models(histories, life_cycle=cycle, **options), draws=100)


@pytest.mark.ci
@pytest.mark.parametrize("years", [(2006, 2012), (2007, 2012), (2008, 2012), (2006, 2011)])
def test_real_plovers_survive_alike_whatever_resighting_is_listed(public_data, years):
    by_time, both, constant = (
        row(plovers(public_data, *years, resighting).fitted_rates, state="A")
        for resighting in ("~ sex + time", ["~ sex + time", "~ sex"], "~ sex")
    )
    assert by_time.estimate == pytest.approx(by_time.table_estimate, abs=0.015)
    assert both.estimate == pytest.approx(by_time.estimate, abs=0.002)
    assert constant.estimate == pytest.approx(by_time.estimate, abs=0.02)
