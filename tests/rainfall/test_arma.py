import numpy as np
import pandas as pd
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import estim
from estim.rainfall.likelihood import HOPELESS, ArmaLikelihood, Peak
from tests.support import EXAMPLE, in_ci, refused, row, said


@pytest.fixture(scope="module")
def rain():
    return estim.read_rainfall(EXAMPLE / "simulated_rainfall.csv").summary().set_index("year")["mm"]


def test_fits_agree_with_r(rain):
    # R 4.2.2, arima(log(rain), method = "ML").
    models = estim.fit_arma(rain, orders=[[1, 0, 0], [0, 0, 1], [2, 0, 0]])
    assert [model.order for model in models] == ["2,0,0", "0,0,1", "1,0,0"]
    assert list(models.table["aic"]) == pytest.approx([22.104257, 23.082679, 23.084797], abs=1e-5)
    best = models.best
    expected = [0.025035, -0.241016, 6.386735, 0.075158]
    assert [*best.ar, best.mean, best.variance] == pytest.approx(expected, abs=1e-4)
    assert models[1].ma == pytest.approx([0.012649], abs=1e-4)


def test_missing_years_stay_gaps(rain):
    # R 4.2.2, with NA in those years.
    best = estim.fit_arma(rain.drop([1955, 1956, 1975]), orders=[[2, 0, 0]]).best
    expected = [18.550723, -0.048481, -0.205890, 6.407569, 0.071155]
    assert [best.aic, *best.ar, best.mean, best.variance] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("seed", [3, *in_ci(1, 2)])
def test_every_likelihood_is_the_normal_density_of_the_series(seed):
    series = estim.RainfallModel(mean=7, variance=0.05, ar=[-0.2, 0.3]).simulate(40, seed=seed)[1]
    models = estim.fit_arma(series)
    assert len(models) == 9
    for model in models:
        impulse = np.eye(1, 200_000)[0]
        weights = lfilter([1, *model.ma], [1, *np.negative(model.ar)], impulse)
        covariances = [
            model.variance * weights[k:] @ weights[: len(weights) - k] for k in range(40)
        ]
        density = multivariate_normal(np.full(40, model.mean), toeplitz(covariances))
        assert model.loglik == pytest.approx(density.logpdf(np.log(series)), abs=1e-4)
    aic = {order: row(models.table, order=order).aic for order in ("1,0,1", "2,0,1", "2,0,2")}
    assert aic["2,0,2"] - 4 - 1e-6 <= aic["2,0,1"] - 2 <= aic["1,0,1"] + 1e-6


def test_gombe_is_not_won_by_a_false_peak_at_a_unit_root(public_data):
    # R 4.2.2 gives these AICs for p and q from 0 to 2.
    table = estim.fit_arma(public_data / "rainfall" / "gombe_annual.csv").table.sort_values("order")
    peer = [63.0876, 62.0325, 65.6444, 62.6176, 63.1024, 63.6936, 66.0759, 64.0764, 62.1416]
    assert list(-table["aic"]) == pytest.approx(peer, abs=1e-3)


def test_simulation_is_recovered_with_mean_and_intercept_apart():
    series = estim.RainfallModel(mean=6, variance=0.1, ar=[0.5]).simulate(4000)[1]
    best = estim.fit_arma(series, orders=[[1, 0, 0]]).best
    assert [best.mean, *best.ar, best.variance] == pytest.approx([6, 0.5, 0.1], rel=0.06)
    assert best.intercept == pytest.approx(best.mean * (1 - best.ar[0]))
    assert best.aic == pytest.approx(-2 * best.loglik + 6)


def test_orders_that_cannot_be_fitted_stay_visible(rain):
    models = estim.fit_arma(rain[:6])
    assert (models.table["status"] == "failed").sum() == 3
    assert said(models, "too few")
    dry = estim.fit_arma(rain.where(rain.index != 1960, 0))
    with refused("1960", "logarithm"):
        _ = dry.best


def test_a_fit_at_the_edge_is_flagged():
    shocks = np.random.default_rng(1).normal(0, 0.1, 41)
    models = estim.fit_arma(pd.Series(np.exp(6 + np.diff(shocks))), orders=[[0, 0, 1]])
    assert models.best.status == "boundary"
    assert said(models, "invertibility")


@pytest.mark.parametrize("orders", [[[1, 2, 0]], [1, 0, 0], [[1, 0]], [], [[1, 0, 0]] * 2])
def test_bad_orders_are_refused(rain, orders):
    with refused("orders"):
        estim.fit_arma(rain, orders=orders)


def test_a_differenced_model_agrees_with_r_and_gets_no_weight_beside_others(rain):
    # R 4.2.2, arima(log(rain), c(1, 1, 0), method = "ML") and its predict().
    best = estim.fit_arma(rain, orders=[[1, 1, 0]]).best
    assert [*best.ar, best.variance, best.aic] == pytest.approx(
        [-0.383088, 0.135454, 50.28999], abs=1e-4
    )
    logs = np.log(best.simulate(3, runs=40_000, onward=True))
    assert list(logs.mean(axis=1)) == pytest.approx([6.494962, 6.644811, 6.587406], abs=0.008)
    assert list(logs.std(axis=1)) == pytest.approx([0.368040, 0.432440, 0.515752], rel=0.015)
    with refused("no stationary state"):
        best.simulate(3)
    mixed = estim.fit_arma(rain, orders=[[1, 1, 0], [1, 0, 0]])
    assert list(mixed.table["weight"].fillna(-1)) == [1, -1]


def test_forecasts_diagnostics_and_parameter_draws_agree_with_r(rain):
    # R 4.2.2: predict(), Box.test(lag = 10, fitdf = 2), shapiro.test() and var.coef.
    best = estim.fit_arma(rain, orders=[[2, 0, 0]]).best
    logs = np.log(best.simulate(3, runs=40_000, onward=True))
    assert list(logs.index) == [2002, 2003, 2004]
    assert list(logs.mean(axis=1)) == pytest.approx([6.524967, 6.269834, 6.350490], abs=0.005)
    assert list(logs.std(axis=1)) == pytest.approx([0.274150, 0.274236, 0.282043], rel=0.015)
    assert [best.autocorrelation_p, best.normality_p] == pytest.approx(
        [0.112888, 0.302864], abs=1e-4
    )
    draws = best.draws(2000, np.random.default_rng(1))
    errors = [*draws.ar.std(axis=0), draws.mean.std()]
    assert errors == pytest.approx([0.133588, 0.137388, 0.030343], rel=0.1)


def test_aicc_can_rank_the_orders(rain):
    table = estim.fit_arma(rain[:20], orders=[[0, 0, 0], [2, 0, 0]], criterion="aicc").table
    k = table["parameters"]
    assert list(table["aicc"]) == pytest.approx(list(table["aic"] + 2 * k * (k + 1) / (19 - k)))
    assert list(table["delta"]) == pytest.approx(list(table["aicc"] - table["aicc"].min()))


def test_typed_parameters_start_from_the_stationary_state():
    model = estim.RainfallModel(mean=6.419, ar=0.8, variance=0.1103)
    logs = np.log(model.simulate(2, runs=20_000)).to_numpy()
    assert logs[0].mean() == pytest.approx(6.419, abs=0.012)
    assert logs[0].var() == pytest.approx(0.1103 / (1 - 0.64), rel=0.03)
    assert np.corrcoef(logs)[0, 1] == pytest.approx(0.8, abs=0.01)
    with refused("natural log"):
        estim.RainfallModel(mean=600, variance=0.1)
    with refused("not stationary"):
        estim.RainfallModel(mean=6, variance=0.1, ar=[0.6, 0.5])


@pytest.mark.parametrize("gaps", [[], [1955, 1956, 1975]])
@pytest.mark.parametrize("order", [(0, 0, 0), (2, 0, 1), (0, 1, 0), (1, 1, 1)])
def test_a_fit_has_its_statsmodels_result_also_when_loaded(rain, tmp_path, order, gaps):
    fitted = estim.fit_arma(rain.drop(gaps), orders=[order]).best
    estim.save(fitted, tmp_path / "rain.estim")
    for model in (fitted, estim.load(tmp_path / "rain.estim")):
        result = model.statsmodels
        assert [result.llf, result.aic] == pytest.approx([fitted.loglik, fitted.aic], abs=1e-4)
        assert [*result.arparams, *result.maparams] == pytest.approx([*fitted.ar, *fitted.ma])
        assert list(result.forecast(1).index) == [2002]
    # The compiled filter is a second implementation of the same likelihood.
    likelihood = ArmaLikelihood.of(fitted.observed, fitted.order)
    assert likelihood.aic(likelihood.deviance(fitted.position)) == pytest.approx(
        fitted.aic, abs=1e-7
    )


def test_typed_and_failed_models_have_no_statsmodels_result(rain):
    observed = estim.read_rainfall(rain)
    assert estim.RainfallModel(mean=6, variance=0.1, observed=observed).statsmodels is None
    assert estim.fit_arma(rain[:4], orders=[[2, 0, 2]])[0].statsmodels is None


def test_statsmodels_reaches_the_optimum_from_a_poor_start(rain):
    likelihood = ArmaLikelihood(estim.read_rainfall(rain), 2, 0, 0)
    start = np.full(3, 0.3)
    model = likelihood.fit(Peak(likelihood.deviance(start), start, []))
    assert model.aic == pytest.approx(22.104257, abs=1e-5)  # R 4.2.2


@pytest.mark.parametrize("gaps", [[], [1955]])
def test_no_position_near_a_unit_root_gets_a_false_likelihood(rain, gaps):
    likelihood = ArmaLikelihood(estim.read_rainfall(rain.drop(gaps)), 5, 0, 2)
    positions = np.random.default_rng(1).normal(0, 30, (300, likelihood.size)).clip(-10, 10)
    deviances = [likelihood.filtered(position)[0] for position in positions]
    deviances += [likelihood.deviance(position) for position in positions]
    assert HOPELESS in deviances
    assert min(deviances) > likelihood.climb(np.zeros(likelihood.size)).deviance


def test_too_few_residuals_have_no_test_of_autocorrelation(rain):
    best = estim.fit_arma(rain[:5], orders=[[1, 0, 0]]).best
    assert np.isnan(best.autocorrelation_p)
    assert 0 < best.normality_p <= 1
