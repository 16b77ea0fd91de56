"""Changes to the rates, options side by side, and how much is enough."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq

import estim
from estim import InputError

CYCLE = estim.LifeCycle(
    moves={"young": ["young", "adult"], "adult": ["adult"]},
    births=[{"by": "adult", "into": "young", "daughters": 0.2}],
)
GUARDS = {"rate": "survival", "stage": "adult", "add": 0.05}
STORM = {"chance": 0.1, "stage": "adult", "survival": 0.5}
SMALL = {"initial": {"young": 10, "adult": 30}, "years": 15, "threshold": 10, "runs": 1000}
QUICK = {"draws": 400, "run_length": 1000}


def rates(adult=0.85):
    survival = {"young": 0.6, "adult": adult}
    return estim.VitalRates(CYCLE, survival=survival, transition={"young": {"adult": 0.7}})


def growth(young=0.6, adult=0.85, matures=0.7, daughters=0.2):
    return np.linalg.eigvals([[young * (1 - matures), daughters], [young * matures, adult]]).max()


@pytest.fixture(scope="module")
def exact():
    return estim.project(rates(), **QUICK)


@pytest.fixture(scope="module")
def uncertain():
    return estim.project(rates({"estimate": 0.85, "se": 0.02}), **QUICK)


@pytest.fixture(scope="module")
def sifaka():
    """Simulated sightings, whose survival follows last year's rain."""
    rain = estim.fit_arma("datasets/sifaka/simulated_rainfall.csv", orders=[[1, 0, 0]])
    cycle = estim.LifeCycle(
        moves={1: [2], 2: [3], 3: [3, 4], 4: [4, 5], 5: [4, 5]},
        births=[{"on_entering": 4, "into": 1, "daughters": 0.46}],
    )
    models = estim.fit_models(
        "datasets/sifaka/simulated_sightings.csv",
        life_cycle=cycle,
        rainfall=rain.rainfall,
        survival="~ state + lag(rain)",
        goodness_of_fit=False,
    )
    return models, rain


@pytest.mark.parametrize(
    ("change", "changed"),
    [
        (GUARDS, {"adult": 0.9}),
        ({"rate": "survival", "deaths_factor": 0.5}, {"young": 0.8, "adult": 0.925}),
        ({"rate": "survival", "factor": 1.5}, {"young": 0.9, "adult": 1}),
        ({"rate": "births", "add": 0.1}, {"daughters": 0.3}),
        ({"rate": "births", "add": -0.5, "to": "young"}, {"daughters": 0}),
        ({"rate": "transition", "to": "adult", "add": 0.2}, {"matures": 0.9}),
        ({"rate": "transition", "stage": "young", "to": "young", "factor": 2}, {"matures": 0.4}),
        (GUARDS | {"until": 5}, {}),
    ],
)
def test_a_lasting_change_gives_the_eigenvalue_of_the_changed_matrix(change, changed):
    forecast = estim.project(rates(), changes=[change])
    assert forecast.lambda_.estimate == pytest.approx(growth(**changed))


def test_a_change_keeps_the_rain_the_years_and_the_error_of_a_fitted_rate(sifaka):
    models, rain = sifaka
    change = {"rate": "survival", "stage": [3, 4, 5], "deaths_factor": 0.5}
    plain, changed = (
        estim.project(models, rainfall=rain, changes=c, **QUICK) for c in ([], change)
    )

    def deaths(forecast):
        def of_mothers(draw):
            return 1 - draw.matrices(6)[:, 3:, 3].sum(axis=1)

        return forecast.propagate(of_mothers, draws=100).draws.to_numpy()

    assert deaths(plain).std(axis=1).min() > 0
    assert deaths(changed) == pytest.approx(deaths(plain) / 2)
    assert "Your changes: +0.0" in changed.fitted_rates["reason"][3]
    assert changed.lambda_in_study_years == plain.lambda_in_study_years


def test_the_error_of_a_change_reaches_growth_and_is_the_same_in_every_scenario(exact):
    change = GUARDS | {"add": {"estimate": 0.05, "se": 0.02}}
    limits = [growth(adult=0.9 + z * 0.02) for z in (-1.96, 1.96)]
    found = estim.project(rates(), changes=[change]).lambda_
    assert [found.low, found.high] == pytest.approx(limits, abs=0.002)
    idle = {"rate": "births", "factor": 1}
    options = exact.scenarios({"a": {"changes": change}, "b": {"changes": [idle, change]}}, **SMALL)
    assert options["a"].trajectories.equals(options["b"].trajectories)
    row = options.table.iloc[1]
    expected = np.log(np.array(limits) / growth())
    assert [row["change_low"], row["change_high"]] == pytest.approx(expected, abs=0.005)


def test_a_note_says_how_often_a_change_is_held(uncertain):
    note = next(
        note
        for note in uncertain.risk(40, runs=100, changes=GUARDS | {"add": 0.14}).notes
        if note.code == "change_held"
    )
    share = stats.beta(0.85 * 317.75, 0.15 * 317.75).sf(0.86)
    assert float(note.fields["share"][:-1]) == pytest.approx(100 * share, abs=6)
    assert not any("held" in note for note in uncertain.risk(40, runs=100, changes=GUARDS).notes)


def test_each_scenario_is_the_risk_that_it_would_be_alone(uncertain):
    keys = {"changes": [GUARDS], "releases": [{"year": 2, "stage": "adult", "animals": 5}]}
    options = uncertain.scenarios({"both": keys}, catastrophes=[STORM], **SMALL)
    for name, own in (("no change", {}), ("both", keys)):
        alone = uncertain.risk(catastrophes=[STORM], **SMALL, **own)
        assert options[name].table.equals(alone.table)
    baseline, both = (options[name].trajectories.iloc[-1] for name in options)
    row = options.table.iloc[1]
    assert row["size_change"] == (both - baseline).median()
    assert row["quasi_extinction_change"] == pytest.approx(
        options.table["quasi_extinction"].diff()[1]
    )
    assert row["quasi_extinction_change_high"] < 0
    assert options.best == "both"
    assert row["chance_best"] > 0.99
    assert pickle.loads(pickle.dumps(options))["both"].stages.equals(options["both"].stages)


def test_the_chance_of_being_best_is_that_of_the_larger_effect(exact):
    doubtful = GUARDS | {"add": {"estimate": 0.06, "se": 0.02}}
    options = exact.scenarios(
        {"sure": {"changes": GUARDS}, "doubtful": {"changes": doubtful}}, runs=2000
    )
    chances = options.table.set_index("scenario")["chance_best"]
    assert chances["doubtful"] == pytest.approx(stats.norm.cdf(0.5), abs=0.05)
    assert chances.sum() == pytest.approx(1)
    assert "no clear lead" in options.headline()


def test_a_scenario_replaces_the_keys_of_the_baseline_and_keeps_the_others():
    fire = {"chance": 0.2, "births": 0}
    forecast = estim.project(rates(), hunting={"adult": 0.1}, catastrophes=[STORM, fire], **QUICK)
    options = forecast.scenarios(
        {"ban": {"hunting": 0}, "shelter": {"catastrophes": [fire]}, "calm": {"catastrophes": []}},
        **SMALL | {"offspring": "expected"},
    )
    banned = estim.project(rates(), catastrophes=[STORM, fire]).risk(offspring="expected", **SMALL)
    assert options["ban"].trajectories.equals(banned.trajectories)
    calm = options.table["log_stochastic_lambda"].iloc[-1]
    assert calm == pytest.approx(np.log(growth(adult=0.75)), abs=1e-3)
    # The fires come in the same years without the storms, although their place in the list differs.
    assert (options["shelter"].trajectories >= options["no change"].trajectories).all(axis=None)


def test_future_rain_is_followed_year_by_year(sifaka, tmp_path):
    models, rain = sifaka
    forecast = estim.project(models, rainfall=rain, year_effects="none", **QUICK)
    first = int(rain.rainfall.years[-1]) + 1
    runs = pd.DataFrame(
        {"year": first + np.arange(8), "dry": 350.0, "wet": np.arange(600, 1000, 50)}
    )
    options = {"years": 6, "start": first + 1, "runs": 200, "offspring": "expected"}
    options |= {"parameter_draws": False}
    initial = dict.fromkeys("12345", 20)
    risk = forecast.risk(initial, future_rain=runs, **options)
    ends = []
    for name in ("dry", "wet"):
        animals = np.full(5, 20.0)
        for mm in runs[name][:6]:
            animals = forecast.at(rain=mm).matrix.to_numpy() @ animals
        ends.append(animals.sum())
    last = risk.trajectories.iloc[-1]
    assert np.unique(last.round(6)) == pytest.approx(ends)
    assert (last > np.mean(ends)).mean() == pytest.approx(0.5, abs=0.1)
    runs.melt("year", var_name="model", value_name="mm").to_csv(tmp_path / "long.csv", index=False)
    assert forecast.risk(initial, future_rain=tmp_path / "long.csv", **options).table.equals(
        risk.table
    )
    with pytest.raises(InputError, match=f'future_rain: "dry".* for {first + 8}.*fewer years'):
        forecast.risk(initial, future_rain=runs, **options | {"years": 9})
    with pytest.raises(InputError, match=r'"celsius".*typically 21'):
        forecast.risk(initial, future_rain=runs.assign(celsius=21), **options)


def test_stages_and_totals_add_up_and_have_their_own_thresholds():
    forecast = estim.project(rates(), totals={"chicks": ["young"]})
    risk = forecast.risk(**SMALL | {"threshold": {"all": 10, "mature": 15}})
    animals = risk.to_xarray()["animals"]
    assert (risk.trajectories.to_numpy() == animals.sum("stage").T).all()
    last = risk.totals.query("year == 15").set_index("total")
    for total, stage, threshold in (("mature", "adult", 15), ("chicks", "young", 1)):
        own = animals.sel(stage=stage)
        assert last["quasi_extinction"][total] == (own.min("year") < threshold).mean()
        assert last["median"][total] == own.sel(year=15).median()
    means = risk.stages.query("year == 1")["mean"]
    assert means.tolist() == pytest.approx([1.8 + 6, 4.2 + 25.5], rel=0.03)


def test_resting_mothers_are_mature_and_those_yet_to_breed_are_not(sifaka):
    assert estim.project(sifaka[0], **QUICK).population.totals["mature"].tolist() == [0, 0, 0, 1, 1]


@pytest.mark.parametrize(
    "initial",
    [
        {"estimate": 200, "se": 30},
        estim.Quantity(200, 30),
        {"young": 50, "adult": {"estimate": 150, "se": 30}},
        np.random.default_rng(1).normal(200, 30, 1000),
        pd.DataFrame({"young": 50, "adult": np.random.default_rng(1).normal(150, 30, 1000)}),
    ],
)
def test_initial_takes_an_error_or_draws(exact, initial):
    first = exact.risk(initial, years=1, runs=400).trajectories.iloc[0]
    assert [first.mean(), first.std()] == pytest.approx([200, 30], abs=4)
    assert (first % 1 == 0).all()


@pytest.mark.parametrize(
    ("change", "changed"),
    [
        (GUARDS, lambda size: {"adult": 0.85 + size}),
        ({"rate": "births", "factor": 1}, lambda size: {"daughters": 0.2 * size}),
        ({"rate": "births", "add": 1}, lambda size: {"daughters": 0.2 + size}),
        (
            {"rate": "survival", "stage": "adult", "deaths_factor": 1},
            lambda size: {"adult": 1 - 0.15 * size},
        ),
    ],
)
def test_the_size_that_stops_a_decline_gives_an_eigenvalue_of_one(exact, change, changed):
    root = brentq(lambda size: growth(**changed(size)) - 1, 0, 3)
    assert exact.enough(change).size.estimate == pytest.approx(root, abs=1e-4)


def test_the_interval_of_that_size_is_the_error_of_the_rate(uncertain):
    needed = brentq(lambda adult: growth(adult=adult) - 1, 0, 1)
    survival = uncertain.sources.iloc[1]
    size = uncertain.enough(GUARDS).size
    expected = [needed - survival["high"], needed - survival["low"]]
    assert [size.low, size.high] == pytest.approx(expected, abs=1e-4)


def test_a_change_that_cannot_be_enough_says_so():
    enough = estim.project(rates(0.6)).enough({"rate": "transition", "to": "adult", "add": 0.1})
    assert np.isnan(enough.size.estimate)
    assert enough.headline().startswith("No change in the move from young to adult alone")


def test_the_size_for_a_risk_gives_that_risk(uncertain):
    options = SMALL | {"threshold": 15, "catastrophes": [STORM]}
    size = uncertain.enough(GUARDS, risk=0.3, **options).size
    risk = uncertain.risk(changes=GUARDS | {"add": size.estimate}, **options)
    assert risk.quasi_extinction.estimate == pytest.approx(0.3, abs=0.01)
    assert size.low < size.estimate - 0.02 < size.estimate + 0.02 < size.high


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"changes": GUARDS | {"stage": "adults"}}, r'changes\[1\].stage: "adults" is not a stage'),
        ({"changes": GUARDS | {"until": 40}}, r"changes\[1\].until: the year 40 is not in the"),
        ({"changes": GUARDS | {"start": 15}}, "no step of the forecast begins in its years"),
        ({"changes": GUARDS | {"factor": 2}}, "just one of add, factor and deaths_factor"),
        ({"changes": GUARDS | {"add": 5}}, "0.05 for 5 points"),
        ({"changes": {"rate": "births", "stage": "young", "add": 1}}, "no such births"),
        ({"changes": {"rate": "transition", "add": 0.1}}, "needs to"),
        ({"changes": {"rate": "births", "deaths_factor": 0.5}}, "for survival only"),
        ({"catastrophes": STORM | {"chance": 10}}, r"catastrophes\[1\].chance is 10"),
        ({"catastrophes": {"chance": 0.1}}, "needs both"),
        ({"future_rain": pd.DataFrame({"year": [2000], "mm": [500]})}, "future_rain cannot be"),
        ({"change": GUARDS}, 'Did you mean "changes"'),
    ],
)
def test_a_bad_scenario_is_refused_by_its_name_and_key(exact, keys, message):
    with pytest.raises(InputError, match=f'^Scenario "bad".*{message}'):
        exact.scenarios({"bad": keys}, **SMALL)
