import numpy as np
import pandas as pd
import pytest
from scipy import stats

import estim
from tests.support import row, said

SIZES = np.random.default_rng(3).negative_binomial(3, 0.3, 300)


def test_the_jackknife_unbiases_a_variance_and_gives_the_error_of_a_mean():
    x = SIZES[:25].astype(float)
    result = estim.jackknife(x, lambda sample: {"mean": sample.mean(), "variance": sample.var()})
    assert row(result.table, output="variance").corrected == pytest.approx(x.var(ddof=1))
    mean = row(result.table, output="mean")
    assert (mean.low, mean.high) == pytest.approx(
        tuple(stats.ttest_1samp(x, 0).confidence_interval())
    )
    assert result.pseudo_values["mean"].to_numpy() == pytest.approx(x)
    frame = pd.DataFrame({"x": x, "site": np.repeat(list("abcde"), 5)})
    blocked = estim.jackknife(frame, lambda sample: sample.x.mean(), blocks="site")
    assert blocked.table.se[0] == pytest.approx(stats.sem(x.reshape(5, 5).mean(axis=1)))
    assert said(estim.jackknife([0, 0, 3], lambda sample: 1 / int(sample.sum())), "without unit 3")
