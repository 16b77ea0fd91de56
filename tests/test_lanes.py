"""Arithmetic on several numbers at once, against NumPy's on each."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numba import njit

from estim.lanes import WIDTH, exp, larger, least, log, read_lane, write_lane, zeros


@njit(error_model="numpy")
def in_lanes(numbers):
    given, results, values = zeros(1), zeros(5), np.zeros((WIDTH, 5))
    for index in range(WIDTH):
        write_lane(given, index, numbers[index : index + 1])
    x = given[0]
    results[0], results[1], results[2] = exp(x), log(x), (2.0 - x) * x / (x * x + 1)
    results[3], results[4] = larger(x, 1.0), least(x)
    for index in range(WIDTH):
        read_lane(results, index, values[index])
    return values.T


def one_for_each_lane(numbers):
    return st.lists(numbers, min_size=WIDTH, max_size=WIDTH).map(np.array)


@given(one_for_each_lane(st.floats(-708, 709)))
def test_exp_and_arithmetic(x):
    values = in_lanes(x)
    np.testing.assert_allclose(values[0], np.exp(x), rtol=5e-16)
    assert values[2] == pytest.approx((2 - x) * x / (x * x + 1), rel=1e-14)
    assert (values[3:] == [np.maximum(x, 1), np.full(WIDTH, x.min())]).all()


@given(one_for_each_lane(st.floats(5e-324, 1e280) | st.floats(0.5, 2)))
@example(np.resize([5e-324, 1 - 1e-16, 2**0.5, 2**-0.5], WIDTH))
def test_log(x):
    np.testing.assert_allclose(in_lanes(x)[1], np.log(x), rtol=1e-15)


def test_the_edges_are_exact_and_nan_stays_in_its_lane():
    values = in_lanes(np.array([0.0, 1.0, np.nan, -np.inf]))
    np.testing.assert_array_equal(values[:2, :3][[0, 1, 1], [0, 0, 1]], [1, -np.inf, 0])
    assert np.isnan(values[:4, 2]).all()
    assert 0 < values[0, 3] < 1e-307
