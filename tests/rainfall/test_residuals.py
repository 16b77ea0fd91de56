"""The test of normality against SciPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import shapiro

from estim.rainfall.residuals import shapiro_wilk


@given(st.integers(3, 14) | st.integers(3, 300), st.floats(0.01, 1), st.integers(0, 10**6))
def test_shapiro_wilk_is_that_of_scipy(count, skew, seed):
    errors = np.random.default_rng(seed).lognormal(0, skew, count)
    assert shapiro_wilk(errors) == pytest.approx(shapiro(errors).pvalue, abs=1e-5)


def test_too_few_or_equal_residuals_have_no_p():
    assert np.isnan([shapiro_wilk(np.array([1.0, 2.0])), shapiro_wilk(np.ones(9))]).all()
