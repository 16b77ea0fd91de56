"""Random effects of years: their design, and the optimum under their penalty."""

import numpy as np
import pytest
from scipy.optimize import minimize

from estim.recapture.compiled.links import probabilities
from estim.recapture.fitting.penalised import penalised_optimum
from estim.recapture.model.formulas import parse_formula
from estim.recapture.model.likelihood import Model
from estim.recapture.model.random_years import RandomYearDesign
from estim.recapture.model.rates import RATES
from tests.support import fit_sifaka


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("~ state * time", "~ state"),
        ("~ time + rain", "~ rain"),
        ("~ 0 + state:time", "~ 0 + state"),
        ("~ C(time)", "~ 1"),
        ("~ 0 + time + rain", "~ rain"),
        ("~ time + I(rain^2):state + I(state == '1')", "~ I(state == '1') + I(rain ** 2):state"),
        ("~I(time == 1990)+trend", "~I(time == 1990)+trend"),
    ],
)
def test_years_are_taken_out_of_a_formula(text, expected):
    setting = fit_sifaka().best.model.setting
    formula = parse_formula(text, "survival", setting.vocabulary(RATES["survival"]))
    assert formula.text_without_years() == expected


@pytest.mark.parametrize("resighting", ["~ 1", "~ state * time"])
def test_the_penalised_optimum_is_that_of_a_general_optimiser(resighting):
    fit = fit_sifaka(survival="~ state + lag(rain)", resighting=resighting).best
    model = Model(
        RandomYearDesign.usual(design) if design.rate.projected else design
        for design in fit.model.designs.values()
    )
    weights = np.zeros(model.size)
    for design in model.projected:
        weights[model.part(design)][design.fixed.size :] = 4.0
        point = np.random.default_rng(1).normal(size=design.size)
        copy = design.link_at(design.contexts.frame.copy())[0]
        assert probabilities(copy, point) == pytest.approx(probabilities(design.link, point))

    def penalised(point):
        deviance, gradient = model(point)
        return deviance + weights @ point**2, gradient + 2 * weights * point

    optimum = penalised_optimum(model, np.diag(weights), np.zeros(model.size))
    value, slope = penalised(optimum.point)
    assert value < minimize(penalised, np.zeros(model.size), jac=True, method="L-BFGS-B").fun + 1e-6
    assert np.abs(slope).max() < 1e-4
    assert optimum.deviance == model(optimum.point)[0]
