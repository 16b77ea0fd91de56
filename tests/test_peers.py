"""Simulated data beside the stored numbers of R's packages, so that any clone makes the comparison.

The other stored comparisons stand with the tests of their subjects.
"""

import numpy as np
import pytest
from scipy.special import expit

import estim
from estim.recapture.simulate import simulate_histories


def three_sites():
    return simulate_histories(
        "ABC",
        marked=np.full((6, 3), 40),
        survival=expit(np.add.outer([0.4, -0.3, 0.2, -0.5, 0.1], [1.2, 0.8, 0.5])),
        transition=[[0.7, 0.2, 0.1], [0.15, 0.7, 0.15], [0.1, 0.3, 0.6]],
        resighting=[0.7, 0.5, 0.6],
        seed=5,
    )


def good_and_bad_years():
    effects = np.array([0.6, -0.7, 0.1, 0.9, -0.4, -0.8, 0.3, 0.5, -0.2])
    survival = expit(0.9 + effects)[:, None]
    return simulate_histories(
        "1", marked=np.full((10, 1), 60), survival=survival, transition=1, resighting=0.7, seed=6
    )


def four_years():
    """Invented matrices of three stages."""
    rates = {
        "a": (0.9, 2.0, 0.40, 0.30, 0.35, 0.85),
        "b": (0.3, 1.1, 0.20, 0.40, 0.20, 0.70),
        "c": (0.6, 1.6, 0.35, 0.25, 0.40, 0.80),
        "d": (0.1, 0.5, 0.15, 0.45, 0.10, 0.60),
    }
    return {
        year: [[0, f2, f3], [s1, stay, 0], [0, grow, s3]]
        for year, (f2, f3, s1, stay, grow, s3) in rates.items()
    }


def test_three_sites_agree_with_marked():
    # marked 1.3.0, MSCJS through TMB, with resighting by site and every move free.
    models = estim.fit_models(
        three_sites(), survival=["~ state", "~ state + time"], goodness_of_fit=False
    )
    fits = {fit.survival: fit for fit in models}
    assert fits["~ state"].neg2loglik == pytest.approx(2505.869459, abs=1e-4)
    assert fits["~ state + time"].neg2loglik == pytest.approx(2499.399878, abs=1e-4)
    survival = fits["~ state + time"].coefficients.query("rate == 'survival'")
    estimates = [1.76316, -0.62939, -1.2258, -0.71091, -0.22885, -0.74954, -0.15049]
    errors = [0.38889, 0.24707, 0.25043, 0.43116, 0.40442, 0.3817, 0.42829]
    assert list(survival["estimate"]) == pytest.approx(estimates, abs=1e-4)
    assert list(survival["se"]) == pytest.approx(errors, abs=1e-4)


def test_random_years_agree_with_marked():
    # marked 1.3.0, CJS through TMB.
    formula = "~ 1 + (1 | time)"
    fit = estim.fit_models(good_and_bad_years(), survival=formula, goodness_of_fit=False).best
    assert fit.neg2loglik == pytest.approx(2278.651727, abs=1e-3)
    assert fit.year_effects["estimate"][0] == pytest.approx(0.466653, abs=1e-3)
    assert list(fit.coefficients["estimate"]) == pytest.approx([0.949848, 0.795205], abs=1e-3)
    assert list(fit.coefficients["se"]) == pytest.approx([0.173749, 0.091832], abs=1e-3)


def test_stochastic_growth_agrees_with_popbio():
    # popbio 2.8: stoch.growth.rate(maxt = 1000000), whose 95% limits are the estimate ± 0.00074,
    # and stoch.sens(tlimit = 6000).
    found = estim.project(estim.read_matrix(four_years())).stochastic
    assert found.log_stochastic_lambda.estimate == pytest.approx(-0.079731, abs=1e-3)
    elasticities = [0, 0.032525, 0.11989, 0.15235, 0.106381, 0, 0, 0.11984, 0.46901]
    assert list(found.cells["elasticity"]) == pytest.approx(elasticities, rel=0.03)
