"""Age classes for marked animals, against a likelihood written out animal by animal."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import estim
from tests.support import project_without_years, refused, row

CLASSES = {"juvenile": 0, "subadult": 1, "adult": 3}
SURVIVAL, RESIGHTING, YEARS = [0.5, 0.7, 0.7, 0.85], [0, 0.4, 0.4, 0.7], 9
BIRTHS = {"births": [{"on_entering": "adult", "into": "juvenile", "daughters": 0.7}]}


def simulated(seed=0, animals=900):
    """Rows of sightings. Animals are marked at ages 0 to 2, or as adults of unknown age."""
    rng, rows = np.random.default_rng(seed), []
    for animal in range(animals):
        first, age = animal % (YEARS - 1), rng.choice([0, 0, 0, 1, 2, 5])
        born = 2001 + first - age if age < 3 else None
        for year in range(first, YEARS):
            if year == first or rng.random() < RESIGHTING[min(age, 3)]:
                rows.append((f"a{animal}", 2001 + year, born, age if born else "adult"))
            if rng.random() > SURVIVAL[min(age, 3)]:
                break
            age += 1
    return pd.DataFrame(rows, columns=["animal", "year", "birth_year", "age"], dtype=object)


@pytest.fixture(scope="module")
def sightings():
    return simulated()


@pytest.fixture(scope="module")
def histories(sightings):
    return estim.read_histories(sightings.drop(columns="age"), age_classes=CLASSES)


@pytest.fixture(scope="module")
def models(histories):
    return estim.fit_models(histories, life_cycle=BIRTHS)


def deviance(sightings, survival, resighting):
    """Sum over the year of death. The rates are by age, from 0 to 3 or more."""
    total = 0.0
    for _, rows in sightings.groupby("animal"):
        years, born = set(rows["year"]), rows["birth_year"].iloc[0] or 1900
        chance, path = 0.0, 1.0
        for year in range(min(years), 2000 + YEARS):
            lives, seen = survival[min(year - born, 3)], resighting[min(year + 1 - born, 3)]
            chance += path * (1 - lives) * (year >= max(years))
            path *= lives * (seen if year + 1 in years else 1 - seen)
        total -= 2 * np.log(chance + path)
    return total


def by_age(fit, rate):
    rates = fit.rates.query("rate == @rate").set_index("state")["estimate"]
    return rates[["juvenile", "subadult", "subadult", "adult"]].tolist()


def test_the_likelihood_follows_each_animals_age(sightings, models):
    fit = models.best
    assert fit.parameters == 5 and "transition" not in set(fit.rates["rate"])
    by_hand = deviance(sightings, by_age(fit, "survival"), by_age(fit, "resighting"))
    assert fit.neg2loglik == pytest.approx(by_hand)
    assert not models.goodness_of_fit.fails


def test_the_forecast_is_the_leslie_matrix_of_the_classes(models, tmp_path):
    s0, s1, s2, s3 = by_age(models.best, "survival")
    leslie = [[0, 0, 0.7 * s2, 0.7 * s3], [s0, 0, 0, 0], [0, s1, 0, 0], [0, 0, s2, s3]]
    estim.save(models, tmp_path / "models.json")
    forecast = project_without_years(estim.load(tmp_path / "models.json"), draws=100)
    assert forecast.lambda_.estimate == pytest.approx(np.linalg.eigvals(leslie).real.max())
    assert len(forecast.stages) == 3


def test_age_in_a_formula_is_the_true_age(histories, models):
    formulas = {"survival": "~ I(age == 0) + I(age >= 3)", "resighting": "~ I(age >= 3)"}
    same = estim.fit_models(histories, life_cycle=BIRTHS, goodness_of_fit=False, **formulas)
    assert same.best.neg2loglik == pytest.approx(models.best.neg2loglik)
    assert row(same.best.rates, rate="survival", age=2)["state"] == "subadult"
    one, other = (project_without_years(each, draws=100).lambda_ for each in (same, models))
    assert one.estimate == pytest.approx(other.estimate, abs=1e-5)


def test_simulated_animals_age_as_real_ones_do(histories, models):
    again = models.best.simulate()
    rows, occasions = np.nonzero(again.codes > 0)
    ages = again.ages_at_marking[rows] + occasions - again.first[rows]
    stages = np.array(again.states)[again.codes[rows, occasions] - 1]
    assert set(ages[stages == "subadult"]) == {1, 2}
    history = ["juvenile", 0, "subadult", "adult", *"....."]
    s, p = by_age(models.best, "survival"), by_age(models.best, "resighting")
    expected = s[0] * (1 - p[1]) * s[1] * p[2] * s[2] * p[3]
    assert models.best.probability(history) == pytest.approx(expected)


def test_every_way_to_give_the_ages_gives_the_same_histories(sightings, histories):
    first = sightings.groupby("animal")["age"].transform("first")
    coded = first.map({0: "P", 1: "Y", 2: "Z", "adult": "A"})
    bare = sightings[["animal", "year"]]
    wide = pd.crosstab(bare["animal"], bare["year"]).join(
        sightings.groupby("animal")["birth_year"].first().rename("hatched")
    )
    ways = [
        (sightings, {"marked_at_age": "age"}),
        (bare.assign(age=sightings["age"]), {"marked_at_age": "age"}),
        (bare.assign(age=first), {"marked_at_age": "age"}),
        (
            bare.assign(age=coded),
            {"marked_at_age": {"age": {"P": 0, "Y": 1, "Z": 2, "A": "adult"}}},
        ),
        (wide.reset_index(), {"columns": {"birth_year": "hatched"}}),
    ]
    for table, keys in ways:
        other = estim.read_histories(table, age_classes=CLASSES, **keys)
        assert (other.codes == histories.codes).all()
        assert (other.ages_at_marking == histories.ages_at_marking).all()


LIVES = st.tuples(st.integers(1996, 2004), st.sets(st.integers(2004, 2009), min_size=1))


@pytest.mark.ci
@given(
    st.lists(LIVES, max_size=6), st.sets(st.integers(1, 9), min_size=1, max_size=3), st.booleans()
)
def test_each_sighting_is_in_the_class_of_its_age(lives, later_starts, by_birth):
    starts, lives = [0, *sorted(later_starts)], [(2004, set(range(2004, 2010))), *lives]
    rows = [(f"a{n}", year, born) for n, (born, years) in enumerate(lives) for year in years]
    table = pd.DataFrame(rows, columns=["animal", "year", "birth_year"])
    keys = {"age_classes": {f"from {age}": age for age in starts}}
    if not by_birth:
        table["age"], keys["marked_at_age"] = table["year"] - table.pop("birth_year"), "age"
    data = estim.read_histories(table, **keys)
    for animal, year, born in rows:
        start = max(age for age in starts if age <= year - born)
        assert data.states[data.codes[int(animal[1:]), year - 2004] - 1] == f"from {start}"


def test_ages_keep_step_with_the_calendar():
    table = pd.DataFrame({"ch": ["1111", "0111", "0011"], "born": 2001})
    keys = {"age_classes": CLASSES, "columns": {"birth_year": "born"}, "first_occasion": 2001.9}
    around_new_year = estim.read_histories(table, intervals=[1.15, 0.85, 1], **keys)
    assert around_new_year.ages_at_marking.tolist() == [0, 1, 2]
    with refused("one occasion in each year"):
        estim.read_histories(table, intervals=[0.6] * 3, **keys)


def test_a_column_that_is_not_the_age_in_years_is_not_taken_for_it():
    table = pd.DataFrame({"animal": list("aabb"), "year": [2001, 2002, 2001, 2002]})
    with refused('"Age (days)" counts days', "marked_at_age = 0"):
        in_days = table.assign(**{"Age (days)": 9})
        estim.read_histories(in_days, age_classes=CLASSES, marked_at_age="Age (days)")
    data = estim.read_histories(table.assign(marked_at_age=9), age_classes=CLASSES, marked_at_age=0)
    assert data.ages_at_marking.tolist() == [0, 0]
    counts = pd.DataFrame({"year": [2001, 2002], "at_risk": 20, "deaths": 2, "old": [5, None]})
    with refused('"old" has no value'):
        estim.read_histories(counts, age_classes=CLASSES, marked_at_age="old")
    with pytest.warns(estim.EstimWarning, match="the age of 2 animals is not known"):
        estim.read_histories(table.assign(birth_year=None), age_classes=CLASSES)


def test_unmarked_animals_have_no_age_at_marking(sightings):
    data = estim.read_histories(sightings[:200], age_classes={"young": 0, "adult": 1})
    with refused('have no "marked_at_age"'):
        estim.fit_models(data, entry="~ 1", resighting="~ marked_at_age")


def test_recoveries_take_age_classes():
    frame = pd.DataFrame(
        {
            "ch": ["11000000", "10010000", "10000100", "10000001", "10000000"] * 2,
            "freq": [50, 15, 10, 4, 921, 15, 13, 11, 9, 952],
            "ringed": ["young"] * 5 + ["adult"] * 5,
        }
    )
    keys = {"kind": "recoveries", "age_classes": {"young": 0, "subadult": 1, "adult": 3}}
    data = estim.read_histories(frame, marked_at_age="ringed", **keys)
    fit = estim.fit_models(data, recovery="~ 1", goodness_of_fit=False).best
    young, subadult, adult, reported = fit.rates["estimate"][:4]
    total = 0.0
    for lives, found in (([young, subadult, subadult, adult], frame[:5]), ([adult] * 4, frame[5:])):
        cells = np.cumprod([1, *lives[:-1]]) * (1 - np.array(lives)) * reported
        total -= 2 * found["freq"] @ np.log([*cells, 1 - cells.sum()])
    assert fit.neg2loglik == pytest.approx(total)


def test_ages_that_cannot_be_are_refused_by_animal_or_row():
    def read(keys=None, **columns):
        table = pd.DataFrame({"animal": ["a", "a", "b", "b"], "year": [2001, 2003, 2002, 2003]})
        return estim.read_histories(table.assign(**columns), age_classes=CLASSES, **keys or {})

    by_column = {"marked_at_age": "age"}
    with refused('animal "b"', "year of birth makes it 2", "age of 0"):
        read({"marked_at_age": 0}, birth_year=[2001, 2001, 2000, 2000])
    with refused('animal "a"', "before its year of birth"):
        read(birth_year=[2002, 2002, 2002, 2002])
    with refused("row", "contradicts the age"):
        read(by_column, age=[0, 1, 0, 1])
    with refused('animal "b"', "lasts several years"):
        read(by_column, age=["adult", "adult", "subadult", "subadult"])
    with refused('"J" is neither'):
        read(by_column, age="J")
    with refused('animal "a"', 'in 2003 its stage is "adult"'):
        read(stage=["juvenile", "adult", "juvenile", "subadult"])
    with refused("needs the age of each animal"):
        read()
