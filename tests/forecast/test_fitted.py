"""From fits to growth: which rates are used, and what their draws look like."""

from math import exp, log, sqrt

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import estim
from tests.support import (
    CERTAIN,
    EXAMPLE,
    SIFAKA,
    histories,
    project_without_years,
    refused,
    row,
    said,
)

# With one stage, λ is survival plus these births.
ONE_STAGE = estim.LifeCycle(births=[{"by": "1", "into": "1", "daughters": 0.2}])
SIGHTINGS = EXAMPLE / "simulated_sightings.csv"


def fit(data, **options):
    return estim.fit_models(data, life_cycle=ONE_STAGE, fixed=CERTAIN, **options)


def test_the_interval_of_lambda_follows_that_of_survival():
    growth = project_without_years(fit(histories({"11": 75, "10": 25})))
    reach = 1.96 * sqrt(1 / 75 + 1 / 25)
    value = growth.lambda_
    assert value.estimate == pytest.approx(0.95)
    expected = [0.2 + expit(log(3) - reach), 0.2 + expit(log(3) + reach)]
    assert [value.low, value.high] == pytest.approx(expected, abs=0.004)
    assert len(growth.draws) == 10_000


@pytest.mark.ci
def test_draws_keep_the_covariances():
    models = estim.fit_models(SIGHTINGS, life_cycle=SIFAKA)
    growth = project_without_years(models, draws=100_000)
    # The slow way: draw coefficients, and build each matrix from the paper's equations 2 to 5.
    fit = models.best
    root = fit.estimability.root
    draws = np.random.default_rng(5).multivariate_normal(
        fit.optimum.coefficients, root @ root.T, 200_000
    )
    survival, moves, *_ = fit.model.logits(draws.T).values()
    s, (g3, g4, g5) = expit(survival[::2]), expit(moves[[3, 5, 6]])
    matrix = np.zeros((5, 5, len(draws)))
    matrix[1, 0], matrix[2, 1], matrix[2, 2] = s[0], s[1], s[2] * (1 - g3)
    matrix[3, 2:] = s[2] * g3, s[3] * (1 - g4), s[4] * g5
    matrix[4, 3:] = s[3] * g4, s[4] * (1 - g5)
    matrix[0] = 0.46 * matrix[3]
    roots = np.linalg.eigvals(matrix.T).real.max(axis=1)
    found = growth.lambda_
    assert [found.low, found.high] == pytest.approx(np.quantile(roots, [0.025, 0.975]), abs=6e-4)
    assert found.se == pytest.approx(np.std(roots), rel=0.02)


def test_a_seed_repeats_and_another_differs():
    models = fit(histories({"11": 75, "10": 25}))
    first, again, other = (
        project_without_years(models, seed=s, draws=200).lambda_ for s in (4, 4, 5)
    )
    assert first == again != other


def test_survival_at_one_is_drawn_from_its_profile():
    growth = project_without_years(fit(histories({"11": 20})))
    survival = growth.draws["lambda"] - 0.2
    assert np.mean(survival >= exp(-3.8415 / 40)) == pytest.approx(0.95, abs=0.01)
    assert survival.min() > 0.5
    assert [growth.lambda_.estimate, growth.lambda_.high] == pytest.approx([1.2, 1.2])
    assert said(growth, "profile likelihood")
    assert said(growth, "never die")


def test_a_move_never_made_is_drawn_small_but_not_zero():
    cycle = estim.LifeCycle(births=[{"by": "C", "into": "A", "daughters": 1}])
    counts = {"AA": 30, "AB": 10, "A0": 9, "BA": 4, "BB": 9, "BC": 8, "B0": 5}
    data = histories(counts | {"CA": 3, "CB": 3, "CC": 9, "C0": 6})
    growth = project_without_years(estim.fit_models(data, life_cycle=cycle, fixed=CERTAIN))
    never, made = (row(growth.sensitivities, rate="transition", state="A", to=to) for to in "CB")
    assert never.value == 0
    assert 0.03 < never.value_high < 0.08  # Jeffreys's limit for 0 of 40 is 0.06
    assert made.value_se == pytest.approx(sqrt(0.25 * 0.75 / 40), rel=0.05)


def test_models_are_averaged_on_the_probability_scale(write):
    data = estim.read_histories(write("h.inp", "11 40 33;\n10 10 17;"), groups={"sex": ["m", "f"]})
    models = fit(data, survival=["~ 1", "~ sex"])
    weight = row(models.table, survival="~ sex").weight
    growth = project_without_years(models, group="m")
    assert growth.lambda_.estimate == pytest.approx(0.2 + weight * 0.8 + (1 - weight) * 0.73)
    parts = [project_without_years(one, group="m").draws["lambda"] for one in models]
    weights, means = models.table["weight"], np.array([part.mean() for part in parts])
    variance = weights @ ([part.var() for part in parts] + (means - weights @ means) ** 2)
    assert growth.lambda_.se == pytest.approx(sqrt(variance), rel=0.03)
    assert project_without_years(models).rates_used.endswith("for f")
    with refused('"x"'):
        project_without_years(models, group="x")


def test_rain_is_held_at_its_mean_over_the_study_years():
    data = histories({"1111": 30, "1110": 25, "1100": 10, "1000": 35}, first_occasion=2001)
    rain = pd.Series([5000, 300, 900, 400, 800, 700], range(1999, 2005))
    models = fit(data, rainfall=rain, survival="~ lag(rain)")
    base, slope = models.best.coefficients["estimate"]
    growth = project_without_years(models)
    assert growth.lambda_.estimate == pytest.approx(0.2 + expit(base + slope * 700))
    assert said(growth, "700.0 mm")


def test_yearly_rates_are_taken_at_their_mean():
    growth = project_without_years(
        fit(histories({"111": 450, "110": 450, "100": 100}), survival="~ time")
    )
    assert growth.lambda_.estimate == pytest.approx(0.2 + (0.9 + 0.5) / 2)
    assert growth.lambda_.se == pytest.approx(sqrt(0.09 / 1000 + 0.25 / 900) / 2, rel=0.03)


def test_a_confounded_year_is_left_out_and_named():
    data = histories({"111": 30, "110": 20, "101": 10, "100": 40}, first_occasion=2001)
    models = estim.fit_models(data, life_cycle=ONE_STAGE, survival="~ time", resighting="~ time")
    growth = project_without_years(models)
    # Of the animals known to be alive in 2002, three in four were seen.
    assert growth.lambda_.estimate == pytest.approx(0.2 + 0.5 / 0.75)
    assert said(growth, "no estimate for 2002")


def test_a_rate_without_an_estimate_stops_the_projection():
    with refused("cannot be projected", "survival"):
        project_without_years(estim.fit_models(histories({"11": 5, "10": 5}), life_cycle=ONE_STAGE))
    with refused("cannot be projected", "age"):
        project_without_years(fit(histories({"111": 5, "110": 5, "100": 4}), survival="~ age"))


def test_a_stage_never_marked_can_be_given_fixed_survival():
    cycle = estim.LifeCycle(
        moves={"young": ["1"], "1": ["1"]},
        births=[{"on_entering": "1", "into": "young", "daughters": 1}],
    )
    rules = [*CERTAIN, {"rate": "survival", "state": "young", "value": 0.5}]
    models = estim.fit_models(histories({"11": 80, "10": 20}), life_cycle=cycle, fixed=rules)
    assert project_without_years(models).lambda_.estimate == pytest.approx(1.3)


def test_births_are_needed():
    with refused("no births"):
        project_without_years(estim.fit_models(histories({"11": 5, "10": 5}), fixed=CERTAIN))


def test_a_small_study_is_warned_that_its_intervals_are_narrow():
    small, large = (
        project_without_years(fit(histories({"11": 3 * n, "10": n}))) for n in (25, 250)
    )
    assert "100 releases" in " ".join(small.notes) and "may be too narrow" not in " ".join(
        large.notes
    )
