"""What formulas mean, and what they may not do."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import estim
from estim.recapture.simulate import simulate_histories
from tests.support import SIFAKA, refused, row

RAIN = pd.Series(np.random.default_rng(2).uniform(300, 900, 14).round(), range(1987, 2001))


@pytest.fixture(scope="module")
def data():
    survival = expit(1 + 0.004 * (RAIN.loc[1989:1997].to_numpy() - 600))[:, None]
    return simulate_histories(
        "AB",
        marked=np.full((10, 2), 300),
        survival=survival,
        transition=[[0.8, 0.2], [0.3, 0.7]],
        resighting=0.7,
        first_occasion=1990,
        seed=1,
    )


def fit(data, survival, rain=RAIN, **options):
    return estim.fit_models(data, survival=survival, rainfall=rain, **options).best


def test_lagged_rain_is_looked_up_by_year(data):
    lagged = fit(data, "~ lag(rain)", RAIN.sample(frac=1, random_state=1))
    slope = row(lagged.coefficients, term="lag(rain)")
    assert slope.low < 0.004 < slope.high
    assert fit(data, "~ rain", RAIN.rename(lambda year: year + 1)).aic == pytest.approx(lagged.aic)
    earlier = RAIN.rename(lambda year: year - 1)
    assert fit(data, "~ lag(rain, 2)", earlier).aic == pytest.approx(lagged.aic)
    later = RAIN.rename(lambda year: year + 2)
    assert fit(data, "~ lag(rain, -1)", later).aic == pytest.approx(lagged.aic)


@pytest.mark.parametrize("condition", ["state == 10", "state != 9", "state > 9", "10 <= state"])
def test_numbered_stages_are_compared_as_numbers(data, condition):
    numbered = fit(replace(data, states=("9", "10")), f"~ I({condition})")
    expected = fit(data, '~ I(state == "B")').coefficients["estimate"].to_numpy()
    assert numbered.coefficients["estimate"].to_numpy() == pytest.approx(expected, abs=1e-6)


def test_a_fixed_row_can_hold_lists(data, tmp_path):
    rule = {"rate": "resighting", "value": 0.7}
    rows = [rule | {"time": year, "state": state} for year in range(1991, 1996) for state in "AB"]
    listed = fit(data, "~ 1", fixed=[rule | {"time": range(1991, 1996), "state": ["A", "B"]}])
    estim.save(listed, tmp_path / "fit.estim")
    for model in (listed, estim.load(tmp_path / "fit.estim")):
        assert model.neg2loglik == pytest.approx(fit(data, "~ 1", fixed=rows).neg2loglik)
    with refused("fixed[1]", "no time 2020"):
        fit(data, "~ 1", fixed=[rule | {"time": [1991, 2020]}])


def test_resighting_sees_the_rain_of_its_own_year(data):
    model = fit(data, "~ 1", resighting="~ rain")
    base, slope = model.coefficients.query("rate == 'resighting'")["estimate"]
    estimate = row(model.rates, rate="resighting", state="A", time=1999).estimate
    assert estimate == pytest.approx(expit(base + slope * RAIN[1999]))


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("~ state * rain", "~ scale(rain):state + state"),
        ("~ rain + I(rain^2)", "I(center(rain)**2) + I(rain / 1000)"),
        ("~ rain + I(rain^2) + I(rain^3)", "~ bs(rain, df=3)"),
        ("~ time", "~ time + rain + trend"),
        ("~ state", '~ I(state == "A")'),
        ("~ I(time >= 1995)", "~ C(trend > 4)"),
        ("~ I((time == 1991) | (time == 1992))", "~ I((time > 1990) & (time < 1993))"),
    ],
)
def test_one_model_written_two_ways_gives_one_fit(data, one, other):
    first, second = fit(data, one), fit(data, other)
    assert second.neg2loglik == pytest.approx(first.neg2loglik, abs=1e-6)
    assert second.parameters == first.parameters
    numbers = ["estimate", "se"]
    assert second.rates[numbers].to_numpy() == pytest.approx(first.rates[numbers], abs=1e-6)


def test_missing_rain_names_the_year_only_where_it_is_needed(data):
    with refused("lag(rain)", "1989"):
        fit(data, "~ lag(rain)", RAIN.drop(1989))
    assert fit(data, "~ rain", RAIN.drop([1989, 1999])).aic == pytest.approx(
        fit(data, "~ rain").aic
    )


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("~ stat", 'Did you mean "state"'),
        ("~ Time", "trend"),
        ("~ move", "transition"),
        ("~ .", "~ 1"),
        ("~ 0", "no terms"),
        ("phi ~ state", "cannot contain"),
        ("~ state +", "cannot be read"),
        ("~ (state", "cannot be read"),
        ("~ state | time", "inside I()"),
        ("~ I(state == 1)", "'A', 'B'"),
        ("~ I(time * 2)", "trend"),
        ("~ C(scale(rain))", "variable or a comparison"),
        ("~ lag(state)", "takes rain"),
        ("~ lag(rain, 0.5)", "lag(rain, 2)"),
        ("~ log(trend)", "not a finite number"),
        ([], "empty"),
    ],
)
def test_bad_formulas_are_refused(data, formula, words):
    with refused(words):
        fit(data, formula)


def test_one_model_listed_twice_is_pointed_out(data):
    with pytest.warns(estim.EstimWarning, match="counted twice"):
        fit(data, ["~ state * rain", "~ rain * state"])


def test_rain_needs_a_series(data):
    with refused("rainfall series"):
        fit(data, "~ rain", None)


@pytest.mark.parametrize(
    "formula",
    [
        "~ open('made', 'w')",
        "~ I(open('made', 'w'))",
        "~ {open('made', 'w')}",
        "~ I(rain.to_csv('made'))",
        "~ np.save('made', rain)",
        "~ C(state, open('made', 'w'))",
        "~ bs(rain, df=open('made', 'w'))",
        "~ I((lambda: open('made', 'w'))())",
        "~ I(f\"{open('made', 'w')}\" == state)",
        "~ I(rain ** 9 ** 9 ** 9)",
        "~ I(rain ** 6 ** 6 ** 6 ** 6)",
        "~ (state + time) ** 500",
    ],
)
def test_a_formula_cannot_run_code(data, formula, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with refused("formula"):
        fit(data, formula)
    assert not list(tmp_path.iterdir())


def test_a_column_is_never_mistaken_for_a_built_in_variable():
    table = pd.DataFrame({"ch": ["110", "101", "111"], "age": [3, 7, 2]})
    with refused('"age"', "Rename"):
        estim.fit_models(table, survival="~ age")


def test_the_rainfall_slopes_of_a_life_cycle_are_recovered():
    rain = pd.Series(np.random.default_rng(1).lognormal(6.4, 0.33, 19), range(1984, 2003))
    last, now = (rain.loc[first : first + 15].to_numpy()[:, None] - 650 for first in (1984, 1985))
    slopes, move_slopes = np.array([4, 2, 1, 0, -1]) / 1000, np.array([2, -1, 3]) / 1000
    moving = expit([-2.3, 0.6, -0.9] + move_slopes * now)
    transition = np.zeros((16, 5, 5))
    transition[:, [0, 1], [1, 2]] = 1
    transition[:, [2, 3, 4], [3, 4, 3]], transition[:, [2, 3, 4], [2, 3, 4]] = moving, 1 - moving
    data = simulate_histories(
        "12345",
        marked=np.full((17, 5), 400),
        survival=expit(2 + slopes * last),
        transition=transition,
        resighting=0.85,
        first_occasion=1985,
        seed=1,
    )
    formulas = {"transition": "~ 0 + move + move:rain", "life_cycle": SIFAKA}
    table = fit(data, "~ 0 + state + state:lag(rain)", rain, **formulas).coefficients
    table = table[table["term"].str.contains("rain")]
    assert ((table["estimate"] - [*slopes, *move_slopes]) / table["se"]).abs().max() < 3
    assert table["se"].max() < 4e-4


def test_any_yearly_covariate_works_as_rain_does(data):
    table = pd.DataFrame(
        {"Year": RAIN.index, "Fruit index": RAIN.to_numpy() / 100 - 9, "by": "Ana"}
    )
    formula = "~ lag({0}) + I(lag({0}, 2)^2) + lag({0}, 2)"
    options = {"life_cycle": estim.LifeCycle(births=[{"by": "B", "into": "A", "daughters": 0.3}])}
    by_rain = fit(data, formula.format("rain"), **options)
    by_fruit = fit(data, formula.format("Fruit_index"), None, yearly=table, **options)
    assert by_fruit.aic == pytest.approx(by_rain.aic)
    growth = [estim.project(one, draws=100).lambda_.estimate for one in (by_rain, by_fruit)]
    assert growth[1] == pytest.approx(growth[0])
    with refused("Fruit_index of 1991"):
        fit(data, "~ Fruit_index", None, yearly=table[table["Year"] != 1991])
    with refused('"Ana" is not a number'):
        fit(data, "~ by", None, yearly=table)
    with refused('"age" could also mean'):
        fit(data, "~ age", None, yearly=table.assign(age=1))


def test_a_yearly_class_is_averaged_over_the_years(data):
    table = pd.DataFrame({"year": RAIN.index, "flood": 1 * (RAIN.index % 3 == 0)})
    model = fit(data, "~ C(lag(flood))", None, yearly=table)
    mean = model.rates.query("rate == 'survival' and state == 'A'")["estimate"].mean()
    assert row(model.predict(), rate="survival", state="A").estimate == pytest.approx(mean)
    assert row(model.predict(flood=2), rate="survival", state="A").status == "no_data"
