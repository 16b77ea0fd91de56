"""Ages that a formula pools are one class, in the means over the years and in the figure."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import estim


def test_pooled_ages_have_one_mean_over_the_same_years_and_one_series():
    rng, rows, years = np.random.default_rng(0), [], 12
    chances = expit(logit([[0.4], [0.6], [0.8]]) + np.linspace(-0.8, 0.8, years))
    for animal in range(6000):  # Simulated.
        first = animal % years
        rows.append((animal, 2001 + first))
        for year in range(first, years):
            if rng.random() > chances[min(year - first, 2), year]:
                break
            if rng.random() < 0.8:
                rows.append((animal, 2002 + year))
    data = estim.read_histories(pd.DataFrame(rows, columns=["animal", "year"]))
    formula = "~ I(age == 1) + I(age >= 2) + time"
    fit = estim.fit_models(data, survival=formula, goodness_of_fit=False).best

    means = fit.predict().query("rate == 'survival'")
    assert means[["age", "last_age"]].to_numpy().tolist() == [[0, 0], [1, 1], [2, 11]]
    assert means["estimate"].to_numpy() == pytest.approx(chances.mean(axis=1), abs=0.02)
    legend = fit.plot().get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["age 0", "age 1", "age 2+"]
