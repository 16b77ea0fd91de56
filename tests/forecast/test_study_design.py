import numpy as np
import pytest
from scipy.special import logit

import estim
from tests.support import in_ci, refused

RATES = estim.VitalRates(
    estim.LifeCycle(births=[{"by": 1, "into": 1, "daughters": 0.14}]), survival={1: 0.8}
)


def binomial_power(animals):
    """How often the logit interval of two years' survival lies wholly below 1 - births."""
    rng = np.random.default_rng(1)
    first = rng.binomial(animals, 0.8, 50_000)
    trials = animals + first
    survival = ((first + rng.binomial(first, 0.8)) / trials).clip(max=0.999)
    return np.mean(
        logit(survival) + 1.96 / np.sqrt(trials * survival * (1 - survival)) < logit(0.86)
    )


@pytest.mark.parametrize("animals", [[120], *in_ci([30, 120])])
def test_precision_and_power_match_the_binomial(animals):
    found = estim.design_study(
        RATES,
        animals=animals,
        years=3,
        resighting=1,
        recruits=0,
        studies=100,
        year_effects="none",
    )
    for row in found.table.itertuples():
        se = (0.8 * 0.2 / (row.animals * 1.8)) ** 0.5
        assert row.se == pytest.approx(se, rel=0.12)
        assert row.power_decline == pytest.approx(binomial_power(row.animals), abs=0.15)
        assert abs(row.bias) < 0.4 * se and row.coverage > 0.88
    assert found.plot().has_data()


@pytest.mark.ci
def test_a_strong_effect_of_rain_is_found_and_a_slight_one_is_not():
    options = {"animals": 100, "years": 10, "resighting": 0.8, "studies": 20}
    powers = [
        estim.design_study(RATES, rain_effect=effect, **options).table["power_rain"][0]
        for effect in (0.001, 0.6)
    ]
    assert powers[0] <= 0.2 and powers[1] >= 0.9
    with refused("years is 2"):
        estim.design_study(RATES, animals=9, years=2, resighting=1)
