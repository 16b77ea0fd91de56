"""Simulated log rain, against SciPy's filter."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from estim.rainfall.simulation import Parameters, log_rain


@given(st.integers(1, 19), st.integers(0, 3), st.integers(0, 3), st.sampled_from([0, 1, None]))
def test_every_run_follows_its_own_parameters_and_shocks(runs, p, q, shared):
    """One draw of the parameters can serve all runs, and so can one run of shocks."""
    rng = np.random.default_rng([runs, p, q])
    draws, rows = (1 if shared == side else runs for side in (0, 1))
    mean, variance = rng.uniform(1, 2, (2, draws))
    ar, ma = rng.uniform(-0.3, 0.3, (draws, p)), rng.uniform(-1, 1, (draws, q))
    normals = rng.standard_normal((rows, 30))
    found = log_rain(Parameters(mean, variance, ar, ma), normals)
    assert len(found) == runs
    for run, values in enumerate(found):
        n = run % draws
        shocks = variance[n] ** 0.5 * normals[run % rows]
        np.testing.assert_allclose(
            values - mean[n], lfilter([1, *ma[n]], [1, *-ar[n]], shocks), atol=1e-12
        )
