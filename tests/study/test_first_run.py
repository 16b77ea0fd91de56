"""The loops that a second process compiles are those that a run needs."""

import estim
from estim.adapters.fitted.link_kernel import multinomial_logit
from estim.matrix import stochastic
from estim.rainfall import kalman, simulation
from estim.recapture.compiled import links, tables
from estim.study.first_run import compile_other_loops
from tests.support import EXAMPLE, fit_sifaka

LOOPS = [
    tables.pool,
    tables.fit_mixtures,
    links.probabilities,
    kalman.autocovariances,
    kalman.concentrated_deviance,
    multinomial_logit,
    simulation._filter,
    stochastic._forward,
    stochastic._backward,
]


def test_a_forecast_calls_each_loop_with_the_types_that_were_compiled_ahead():
    """A call with other types would add a signature, and be compiled afresh."""
    compile_other_loops()
    assert all(loop.signatures for loop in LOOPS)
    estim.goodness_of_fit(EXAMPLE / "simulated_sightings.csv")
    rain = estim.fit_arma(EXAMPLE / "simulated_rainfall.csv", orders=[[1, 0, 0]])
    models = fit_sifaka(survival="~ state + rain")
    forecast = estim.project(models, rainfall=rain, draws=100, run_length=1000)
    assert forecast.stochastic.sensitivities["elasticity"].notna().all()
    assert [loop.__name__ for loop in LOOPS if len(loop.signatures) > 1] == []
