"""Growth in a varying environment, against closed forms, slow loops and popbio."""

from dataclasses import replace
from math import log

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from scipy.stats import kstest

import estim
from estim.forecast.environment.shocks import BALANCED_RUNS, Shocks
from estim.matrix import stochastic
from estim.matrix.perturbation import rate_sensitivities
from estim.vital_rates import RateSeries
from tests.support import EXAMPLE, SIFAKA, fit_sifaka, project_without_years, refused, row, said

PAPER = estim.RainfallModel(mean=6.419, ar=[0.208], variance=0.1103)
QUICK = {"draws": 200, "run_length": 2000}


@pytest.fixture(scope="module")
def lagged():
    return fit_sifaka(survival="~ state + lag(rain)")


def scaled(**factors):
    """Years that multiply one matrix, whose λ is 1, so that log growth is the factor's log."""
    base = np.array([[0.0, 1.0], [0.25, 0.75]])
    return estim.read_matrix({name: base * factor for name, factor in factors.items()})


def test_without_variance_in_rain_growth_is_log_lambda(lagged):
    steady = estim.RainfallModel(mean=log(500), variance=0)
    forecast = project_without_years(lagged, rainfall=steady, **QUICK)
    growth, found = forecast.at(rain=500), forecast.stochastic
    expected = log(growth.lambda_.estimate)
    assert found.log_stochastic_lambda.estimate == pytest.approx(expected, abs=1e-9)
    assert found.tuljapurkar == pytest.approx(expected, abs=1e-9)
    assert found.variance_growth_rate.estimate == pytest.approx(0, abs=1e-15)
    assert list(found.draws.iloc[:, 0]) == pytest.approx(
        list(np.log(growth.draws["lambda"])), abs=1e-6
    )
    for name in ("sensitivity", "elasticity"):
        assert list(found.sensitivities[name]) == pytest.approx(
            list(growth.sensitivities[name]), abs=1e-4
        )


def test_independent_years_have_the_mean_and_variance_of_their_logs():
    forecast = project_without_years(
        scaled(good=1.2, bad=0.7), environment={"good": 0.75, "bad": 0.25}
    )
    found, mean = forecast.stochastic, 0.75 * log(1.2) + 0.25 * log(0.7)
    assert forecast.lambda_.estimate == pytest.approx(1.075)
    assert abs(found.log_stochastic_lambda.estimate - mean) < 3.5 * found.monte_carlo_error < 1e-3
    assert found.variance_growth_rate.estimate == pytest.approx(0.1875 * log(12 / 7) ** 2, rel=0.1)
    assert list(forecast.by_year().summary()["estimate"]) == pytest.approx([1.2, 0.7])


def test_a_markov_chain_adds_its_autocorrelation_to_the_variance():
    chain = {"good": {"good": 0.9, "bad": 0.1}, "bad": {"good": 0.3, "bad": 0.7}}
    found = project_without_years(scaled(good=1.2, bad=0.7), environment=chain).stochastic
    assert found.log_stochastic_lambda.estimate == pytest.approx(
        0.75 * log(1.2) + 0.25 * log(0.7), abs=0.0017
    )
    # The second root of the chain is 0.6, and (1 + 0.6) / (1 − 0.6) = 4.
    assert found.variance_growth_rate.estimate == pytest.approx(
        4 * 0.1875 * log(12 / 7) ** 2, rel=0.1
    )


def test_tuljapurkar_allows_for_years_that_alternate():
    early, late = [[0.0, 1.22], [0.44, 0.3]], [[0.0, 1.18], [0.46, 0.3]]
    turns = {"a": {"b": 1}, "b": {"a": 1}}
    found = estim.project(estim.read_matrix({"a": early, "b": late}), environment=turns).stochastic
    exact = log(np.linalg.eigvals(np.dot(early, late)).real.max()) / 2
    assert found.log_stochastic_lambda.estimate == pytest.approx(exact, abs=1e-6)
    of_mean = log(np.linalg.eigvals(np.add(early, late) / 2).real.max())
    assert abs(found.tuljapurkar - exact) < 0.05 * abs(of_mean - exact)


def test_hudsonia_agrees_with_popbio(public_data):
    # popbio 2.8: stoch.growth.rate(maxt = 300000) and stoch.sens(tlimit = 8000).
    found = project_without_years(
        estim.read_matrix(public_data / "matrices" / "hudsonia_A*.csv")
    ).stochastic
    assert found.log_stochastic_lambda.estimate == pytest.approx(-0.036443, abs=4e-4)
    assert found.tuljapurkar == pytest.approx(-0.037126, abs=1e-3)
    diagonal = found.cells.query("state == to")[2:]
    assert list(diagonal["elasticity"]) == pytest.approx(
        [0.05612, 0.08033, 0.16807, 0.33573], rel=0.03
    )
    assert found.cells["elasticity"].sum() == pytest.approx(1)


def random_course(seed, steps):
    rng = np.random.default_rng(seed)
    g3, g4, g5 = rng.uniform(0.1, 0.9, (3, steps))
    moves = np.column_stack([np.ones((steps, 2)), 1 - g3, g3, 1 - g4, g4, g5, 1 - g5])
    survival, daughters = rng.uniform(0.4, 1, (1, steps, 5)), rng.uniform(0.2, 0.8, (1, steps, 1))
    return RateSeries(SIFAKA, survival, moves[None], daughters)


def slow_log_growth(matrices):
    now = np.ones(5) / 5
    for matrix in matrices:
        now = matrix @ now
    return log(now.sum())


@given(st.integers(0, 10**6))
def test_the_compiled_run_is_the_product_of_its_matrices(seed):
    course, frame = random_course(seed, 30), stochastic.StageVectors(np.ones(5), np.ones(5))
    expected = slow_log_growth(course.stack().projections())
    assert stochastic.log_growth(course, frame).sum() == pytest.approx(expected)


def test_sensitivities_match_finite_differences_on_common_random_numbers():
    course, frame = random_course(1, 200), stochastic.StageVectors(np.ones(5), np.ones(5))
    cells = stochastic.cell_sensitivities(course, frame)[0]
    found = rate_sensitivities(course.stack(), cells).sensitivity.sum(axis=0)

    def slope(change):
        return (slow_log_growth(change(1e-6)) - slow_log_growth(change(-1e-6))) / 2e-6

    def of_rate(name, direction):
        def change(step):
            moved = course._replace(**{name: getattr(course, name) + step * direction})
            return moved.stack().projections()

        return slope(change)

    unit = np.eye(8)
    expected = [
        *(of_rate("survival", unit) for unit in np.eye(5)),
        *(of_rate("moves", unit[to] - unit[stay]) for to, stay in ((3, 2), (5, 4), (6, 7))),
        of_rate("daughters", 1),
    ]
    assert list(found) == pytest.approx(expected, rel=1e-6)
    matrices = course.stack().projections()
    by_cell = [
        slope(lambda step, cell=cell: matrices + step * cell.reshape(5, 5)) for cell in np.eye(25)
    ]
    assert list(cells.sum(axis=0).ravel()) == pytest.approx(by_cell, rel=1e-6)


def test_public_sensitivities_match_finite_differences_for_one_seed():
    years = np.array([[[0.1, 2.0], [0.2, 0.7]], [[0.0, 0.4], [0.6, 0.3]]])

    def run(step):
        return project_without_years(
            estim.read_matrix(list(years + np.array([[0, 0], [step, 0]])))
        ).stochastic

    above, below = (np.exp(run(step).log_stochastic_lambda.estimate) for step in (1e-4, -1e-4))
    assert run(0).cells["sensitivity"][2] == pytest.approx((above - below) / 2e-4, rel=0.01)


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("~ rain + lag(rain, 2)", lambda now, one, two: [now, two]),
        ("~ rain * lag(rain)", lambda now, one, two: [now, one, now * one]),
        ("~ lag(rain) + I(lag(rain)^2)", lambda now, one, two: [one, one**2]),
    ],
)
def test_each_lag_sees_the_rain_of_its_own_year(formula, columns):
    models = fit_sifaka(survival=formula)
    slopes = models.best.coefficients.query("rate == 'survival'")["estimate"].to_numpy()

    def miss(draw):
        rain = draw.rain(60)
        logits = slopes[0] + slopes[1:] @ np.array(columns(rain[2:], rain[1:-1], rain[:-2]))
        return np.abs(draw.matrices(60)[2:, 1, 0] - expit(logits)).mean()

    found = project_without_years(models, rainfall=PAPER, **QUICK).propagate(miss, draws=20)
    assert found.table["estimate"][0] < 0.001


@pytest.mark.ci
def test_the_interval_matches_a_slow_propagation(lagged):
    table = lagged.best.coefficients
    forecast = project_without_years(lagged, rainfall=PAPER, draws=10_000, run_length=2000)
    fit, rng = lagged.best, np.random.default_rng(2)
    designs = [(design, fit.model.part(design)) for design in fit.model.projected]
    internal = rng.multivariate_normal(
        fit.optimum.coefficients, fit.covariance_root @ fit.covariance_root.T, 2000
    )
    b, moves = (design.basis.to_user @ internal[:, part].T for design, part in designs)
    assert list(table["term"])[5] == "lag(rain)"
    levels = b[0] + np.vstack([0 * b[0], b[1:5]])
    (g3, g4, g5) = expit(moves[0] + np.vstack([0 * moves[0], moves[1:]]))
    now, total, rain = np.ones((5, 2000)), 0, 0
    for _ in range(3000):
        rain = 0.208 * rain + rng.normal(0, 0.1103**0.5, 2000)
        a = now * expit(levels + b[5] * np.exp(6.419 + rain))
        mothers = a[2] * g3 + a[3] * (1 - g4) + a[4] * g5
        now = np.array(
            [0.46 * mothers, a[0], a[1] + a[2] * (1 - g3), mothers, a[3] * g4 + a[4] * (1 - g5)]
        )
        total, now = total + np.log(now.sum(axis=0)), now / now.sum(axis=0)
    found, slow = forecast.log_stochastic_lambda, (total - log(5)) / 3000
    assert [found.low, found.high] == pytest.approx(np.quantile(slow, [0.025, 0.975]), abs=0.003)
    assert found.se == pytest.approx(slow.std(), rel=0.08)


def test_results_do_not_depend_on_the_workers_or_the_order_of_the_calls(lagged):
    rain = estim.fit_arma(EXAMPLE / "simulated_rainfall.csv", orders=[[1, 0, 0]])
    one, two = (project_without_years(lagged, rainfall=rain, workers=n, **QUICK) for n in (1, 2))
    risk = two.risk(50, runs=3000).table
    assert one.log_stochastic_lambda == two.log_stochastic_lambda
    assert one.risk(50, runs=3000).table.equals(risk)


def test_without_a_rainfall_model_the_study_years_are_replayed(lagged):
    forecast = project_without_years(lagged, **QUICK)
    yearly = np.log(forecast.by_year().summary()["estimate"])
    assert said(forecast.stochastic, "replays the 16 study intervals")
    assert forecast.log_stochastic_lambda.estimate == pytest.approx(yearly.mean(), abs=5e-4)


def test_a_response_is_the_prediction_of_the_fit_and_marks_extrapolation():
    models = fit_sifaka(survival=["~ state + lag(rain)", "~ state + rain"])
    response = project_without_years(models, **QUICK).response([200, 600])
    for mm in (200, 600):
        found = row(response.table, quantity="rate", rate="survival", state="3", rain=mm)
        expected = row(models.predict(rain=[mm]), rate="survival", state="3")
        assert (found.estimate, found.extrapolated) == (pytest.approx(expected.estimate), mm == 200)


def test_a_year_that_leaves_nobody_is_a_result():
    found = project_without_years(scaled(good=1.2, bad=0)).stochastic
    assert "dies out" in found.log_stochastic_lambda.reason
    assert found.sensitivities["sensitivity"].isna().all()


def test_bad_environments_are_refused():
    for chances, words in [
        ({"good": 0.5, "bad": 0.4}, "sum to 0.9"),
        ({"god": 1}, 'Did you mean "good"'),
        ({"good": {"good": 1}}, "what follows bad"),
        ({"good": {"good": 1}, "bad": {"bad": 1}}, "separate parts"),
    ]:
        with refused(words):
            project_without_years(scaled(good=1.2, bad=0.7), environment=chances)


def test_each_balanced_run_is_an_ordinary_one_and_a_set_has_no_luck():
    shocks = Shocks.balanced(3, 4000, np.random.default_rng(1))
    for numbers, law in [
        (shocks.rain, "norm"),
        (shocks.year_scores(1, 2), "norm"),
        (shocks.variation_scores("survival"), "norm"),
        (shocks.years, "uniform"),
        (shocks.droughts, "uniform"),
    ]:
        assert kstest(numbers, law, axis=1).pvalue.min() > 1e-4
        assert max(abs(np.corrcoef(run[1:], run[:-1])[0, 1]) for run in numbers) < 0.06
        by_set = numbers.reshape(3, BALANCED_RUNS, -1)
        assert (((by_set < (law == "uniform") / 2).sum(axis=1)) == BALANCED_RUNS / 2).all()
        assert abs(np.corrcoef(by_set[0, 0], by_set[1, 0])[0, 1]) < 0.06


@pytest.mark.ci
@pytest.mark.parametrize(
    "chance",
    [0.01, 0.1, 0.37],
)
def test_the_change_under_a_scenario_is_as_exact_as_2000_plain_runs(chance):
    """A catastrophe that halves survival and births halves the whole matrix."""
    halving = {"catastrophe_survival": 0.5, "catastrophe_births": 0.5, "catastrophe_chance": chance}
    errors = []
    for seed in range(8):
        forecast = estim.project(scaled(good=1.1, bad=0.9), run_length=2000, seed=seed)
        table = forecast.scenarios({"blow": halving}, runs=100, years=1).table
        errors.append(table["change"][1] - chance * log(0.5))
    of_2000_runs = log(1.1 / 0.9) / 2 / np.sqrt(2000 * 200)
    assert np.sqrt(np.mean(np.square(errors))) < 1.5 * of_2000_runs


@pytest.mark.ci
def test_the_error_of_an_uncertain_change_is_small_beside_its_interval():
    """Steep and unequal effects of rain make the runs noisy. The truth is from a plain loop."""
    forecast = project_without_years(
        fit_sifaka(survival="~ state * lag(rain)"), rainfall=PAPER, draws=500
    )
    found = row(forecast.variance_response([4]).table, factor=4)
    mm = np.exp(np.linspace(3, 10, 701))
    survival = forecast.response(mm).table.query("quantity == 'rate' and rate == 'survival'")
    by_rain = survival["estimate"].to_numpy().reshape(len(mm), -1)
    rates = forecast.population.mean_rates().take(np.zeros(len(mm), dtype=int))
    matrices = replace(rates, survival=by_rain).projections()
    rng, growth = np.random.default_rng(0), []
    deviations, animals = np.zeros((2, 4000)), np.ones((2, 4000, 5))
    for _ in range(300):
        shocks = np.outer(np.sqrt([0.1103, 4 * 0.1103]), rng.standard_normal(4000))
        deviations = 0.208 * deviations + shocks
        nearest = np.rint(100 * (6.419 + deviations - 3)).astype(int).clip(0, 700)
        animals = np.einsum("srij,srj->sri", matrices[nearest], animals)
        growth.append(np.log(totals := animals.sum(axis=2)).mean(axis=1))
        animals /= totals[..., None]
    unchanged, changed = np.mean(growth[50:], axis=0)
    standard_error = (found.change_high - found.change_low) / 3.92
    assert abs(found.change - (changed - unchanged)) < 0.12 * standard_error
    assert changed - unchanged < -standard_error


def test_the_variance_curve_passes_through_the_forecasts_own_growth(lagged):
    forecast = project_without_years(lagged, rainfall=PAPER, **QUICK)
    unchanged = row(forecast.variance_response([1, 2]).table, factor=1)
    assert unchanged.log_stochastic_lambda == forecast.log_stochastic_lambda.estimate
