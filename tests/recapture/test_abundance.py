"""Abundance and starting numbers where a model has no sound estimate, on simulated animals."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.stats import chisquare

import estim
from estim.notes import Caution
from tests.support import histories, project_without_years, refused

CYCLE = estim.LifeCycle(
    moves={"A": ["A"]}, births=[{"on_entering": "A", "into": "A", "daughters": 0.3}]
)


def cautions(result):
    return {note.code: note for note in result.notes if isinstance(note, Caution)}


def by_captures(animals_each):
    """Closed histories of five occasions, with so many animals for each number of captures."""
    strings = ("".join(cells) for cells in product("01", repeat=5))
    counts = {text: animals_each.get(text.count("1"), 0) for text in strings}
    return histories({text: count for text, count in counts.items() if count}, kind="closed")


@pytest.mark.parametrize("singles", [6, 10])
def test_a_class_that_is_never_caught_leaves_the_abundance_to_the_other_models(singles):
    """Single captures beyond a binomial's are fitted by endless animals that are never caught."""
    data = by_captures({1: singles, 2: 2, 3: 2, 4: 1})
    models = estim.fit_models(data, classes=2, resighting=["~ 1", "~ class"], cut_off=100)
    assert models.goodness_of_fit.testable
    captures = 5 * singles + 40 + 60 + 20
    p = brentq(lambda p: 5 * p / (1 - (1 - p) ** 5) - captures / data.animals, 0.01, 0.99)
    with pytest.warns(estim.EstimWarning, match="one class"):
        result = estim.estimate_abundance(models)
    (total,) = result.table.itertuples()
    assert total.estimate == pytest.approx(data.animals / (1 - (1 - p) ** 5), rel=1e-5)
    assert total.high < 1.5 * data.animals

    (mixture,) = [fit for fit in models if "class" in fit.resighting]
    alone = estim.estimate_abundance(mixture)
    assert alone.table["estimate"].isna().all()
    assert "abundance_unbounded" in cautions(alone)


def test_animals_that_are_hardly_ever_caught_are_simulated_given_their_capture():
    data = by_captures({1: 300, 2: 1})
    fixed = [{"rate": "resighting", "value": 1e-5}]
    fit = estim.fit_models(data, fixed=fixed, goodness_of_fit=False).best
    first = fit.simulate().codes.argmax(axis=1)
    assert chisquare(np.bincount(first)).pvalue > 0.01

    # The class that is hardly ever caught is so common that it still gives most single captures.
    data = by_captures({1: 400, 2: 70, 3: 20, 4: 5})
    fit = estim.fit_models(data, classes=2, resighting="~ class", goodness_of_fit=False).best
    assert fit.rates.query("rate == 'resighting'")["estimate"].min() < 1e-3
    study = fit.simulate()
    once = study.counts @ ((study.codes > 0).sum(axis=1) == 1)
    assert once == pytest.approx(2000, abs=3 * np.sqrt(2000 * 925 / 2925))


def open_study(rng, passing=0, years=7, residents=400, resighting=0.5):
    """A population that keeps its size, and transients that are each there for one occasion."""
    rows, animals = [], 10_000 + np.arange(residents)
    for year in range(years):
        born = 100_000 * (year + 1) + np.arange(residents)
        animals = np.where(rng.random(residents) < 0.7, animals, born)
        present = np.append(animals, born[:passing] + 50_000)
        rows += [(a, 2001 + year, "A") for a in present[rng.random(len(present)) < resighting]]
    return pd.DataFrame(rows, columns=["animal", "year", "state"])


def start_of(models):
    forecast = project_without_years(models, draws=400, run_length=1000)
    risk = forecast.risk("estimated", years=1)
    return risk.table.iloc[0], risk


@pytest.mark.parametrize("transience", ["~ I(trend > 0)", "~ time"])
def test_a_forecast_starts_from_the_residents(transience):
    data = estim.read_histories(open_study(np.random.default_rng(1), passing=2000, residents=2000))
    options = {"transients": True, "transience": transience, "goodness_of_fit": False}
    models = estim.fit_models(data, life_cycle=CYCLE, **options)
    assert estim.estimate_abundance(models).table["estimate"].iloc[-1] == pytest.approx(4000, 0.1)
    start, _ = start_of(models)
    assert start["median"] == pytest.approx(2000, 0.1)
    assert start["low"] < 2000 < start["high"]


def test_an_occasion_without_resightings_has_no_abundance_in_a_model_by_time():
    sightings = open_study(np.random.default_rng(2), residents=60, resighting=0.3)
    is_new = ~sightings.duplicated("animal")
    data = estim.read_histories(sightings[is_new | (sightings["year"] != 2004)])
    models = estim.fit_models(data, resighting=["~ 1", "~ time"], cut_off=100)
    table = estim.estimate_abundance(models).table.set_index("time")
    (constant,) = [fit for fit in models if fit.resighting == "~ 1"]
    p = constant.rates["estimate"].iloc[-1]
    assert table.loc[2004, "estimate"] == pytest.approx(table.loc[2004, "seen"] / p)
    assert "2004" in cautions(estim.estimate_abundance(models))["abundance_unbounded"]


def test_a_model_without_numbers_does_not_stop_the_others():
    sightings = open_study(np.random.default_rng(3), residents=100)
    data, options = estim.read_histories(sightings), {"life_cycle": CYCLE, "cut_off": 100}
    models = estim.fit_models(data, resighting=["~ 1", "~ I(age > 1)"], **options)
    plain = estim.fit_models(data, **options)
    result = estim.estimate_abundance(models)
    assert "abundance_leaves_out" in cautions(result)
    pd.testing.assert_frame_equal(result.table, estim.estimate_abundance(plain).table, rtol=1e-4)
    assert start_of(models)[0]["median"] == pytest.approx(start_of(plain)[0]["median"], 0.05)

    # The last resighting is 0 in the model by time, which would give millions.
    is_new = ~sightings.duplicated("animal")
    data = estim.read_histories(sightings[is_new | (sightings["year"] != 2007)])
    models = estim.fit_models(data, resighting=["~ 1", "~ time"], **options)
    start, risk = start_of(models)
    assert start["high"] < 200
    assert "start_leaves_out" in cautions(risk)


def test_a_closed_fit_is_plotted_and_says_why_it_has_no_forecast():
    models = estim.fit_models(by_captures({1: 4, 2: 2, 3: 1}), goodness_of_fit=False)
    assert models.best.plot() is not None
    with refused("closed", "survival"):
        estim.project(models)


@pytest.mark.ci
def test_the_posterior_of_a_closed_study_checks_its_recaptures():
    data = by_captures({1: 4, 2: 2, 3: 1})
    fit = estim.fit_models(data, goodness_of_fit=False).best
    posterior = estim.fit_posterior(fit, draws=100, tune=100, chains=2)
    check = posterior.predictive_check(replicates=40).table.set_index("statistic")
    recaptures = check.loc["resightings"]
    assert recaptures["low"] < recaptures["observed"] == 40 < recaptures["high"]
    assert "resightings" in posterior.arviz["posterior_predictive"]
