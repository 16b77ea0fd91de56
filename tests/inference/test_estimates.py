import numpy as np
import pytest

import estim
from estim.inference.criteria import akaike_weights
from estim.inference.estimates import spread


def test_infinite_draws_keep_their_rank_and_undefined_ones_are_passed_over():
    ramp = np.arange(1001.0)
    draws = np.column_stack(
        [ramp, np.where(ramp > 900, np.inf, ramp), np.where(ramp > 200, np.nan, ramp)]
    )
    sd, low, high = spread(draws)
    assert low.tolist() == [25, 25, 5]
    assert high == pytest.approx([975, np.nan, 195], nan_ok=True)
    assert sd == pytest.approx([ramp.std(ddof=1), np.nan, ramp[:201].std(ddof=1)], nan_ok=True)


def test_weights_for_the_differences_of_lawler_table_1():
    _, weights = akaike_weights([0, 0.7, np.nan, 5.1, 5.9, 9.5])
    assert weights == pytest.approx(
        [0.542, 0.382, np.nan, 0.042, 0.028, 0.005], abs=1e-3, nan_ok=True
    )


def test_a_quantity_is_a_number_in_a_numbers_format_and_text_otherwise():
    growth = estim.Quantity(np.float64(1.0432), low=1.004, high=1.082)
    assert f"{growth:.2f} {growth:+.1%} {growth:8.3}" == "1.04 +104.3%     1.04"
    assert f"{growth}" == f"{growth:<5}" == "1.0432 (95% interval 1.0040 to 1.0820)"
    assert (float(estim.Quantity(2)), round(growth), round(growth, 1)) == (2.0, 1, 1.0)
