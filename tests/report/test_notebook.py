"""The forms that results take in a notebook: text, a table and a plot."""

import io

import matplotlib.pyplot as pyplot
import numpy as np
import pandas as pd

import estim
from tests.support import EXAMPLE, SIFAKA, SURVIVAL, TRANSITION, fit_sifaka, histories


def results():
    example = estim.datasets.load("sifaka")
    models = fit_sifaka(survival=["~ state", "~ state + lag(rain)"])
    rain = estim.fit_arma(example.rainfall, orders=[[1, 0, 0]])
    forecast = estim.project(models, rainfall=rain, draws=100, run_length=1000)
    troops = estim.fit_troops(estim.datasets.load("reintroduction").troops)
    density = np.linspace(10, 90, 12)
    series = pd.DataFrame(
        {"density": density, "births": (density / (1 + (density / 40) ** 4)).round()}
    )
    yield from (
        example.histories,
        example.rainfall,
        estim.read_yearly(EXAMPLE / "simulated_rainfall.csv"),
        troops.troops,
    )
    yield from (
        models,
        models.best,
        estim.goodness_of_fit(example.histories),
        rain,
        rain.best,
        troops,
    )
    yield from (
        models.best.bootstrap_c_hat(replicates=20),
        estim.fit_regulation(series),
        troops.bide(loss=0.1),
    )
    yield from (
        estim.VitalRates(SIFAKA, survival=SURVIVAL, transition=TRANSITION),
        estim.jackknife(density, np.var),
    )
    yield from (forecast, forecast.stochastic, forecast.risk(50, runs=100), forecast.by_year())
    yield from (
        forecast.response([400, 600, 900]),
        forecast.propagate(lambda draw: draw.survival[0]),
    )
    yield forecast.hunting([4, 5])


def test_every_result_shows_itself_and_plots_on_an_axis():
    for result in results():
        assert result.headline() in repr(result) and "<table" in result._repr_html_()
        figure, ax = pyplot.subplots()
        assert result.plot(ax) is ax and (ax.lines or ax.patches or ax.collections), type(result)
        pyplot.close(figure)


def test_a_result_prints_on_any_console_and_growth_marks_its_interval():
    cycle = estim.LifeCycle(births=[{"by": 1, "into": 1, "daughters": 0.2}])
    data = histories({"111": 20, "110": 12, "101": 6, "100": 15})
    models = estim.fit_models(data, life_cycle=cycle)
    growth, rain = estim.project(models), estim.read_rainfall(EXAMPLE / "simulated_rainfall.csv")
    for result in (data, models, models.best, growth, rain, estim.fit_troops([1, 2, 2, 5, 9])):
        assert result.headline() in repr(result)
        print(result, file=io.TextIOWrapper(io.BytesIO(), "cp1252"))
        assert result._repr_html_().count("<tr") == len(result.summary()) + 1
    assert "lambda = " in str(growth)
    marks = [line.get_xdata()[0] for line in growth.plot().lines]
    assert marks == [growth.lambda_.estimate, growth.lambda_.low, growth.lambda_.high, 1]
    pyplot.close("all")
