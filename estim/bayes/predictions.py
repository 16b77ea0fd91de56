"""The data and their posterior predictions, as the groups that ArviZ's `plot_ppc` reads."""

import numpy as np
import xarray as xr

from estim.arrays import Floats, Ints
from estim.bayes.sampling import Groups
from estim.data.histories import Histories
from estim.inference.estimates import DEFAULT_SEED
from estim.recapture.likelihood import Model

_STUDIES = 200
_AXES = {"resightings": "marked_animal", "deaths": "interval"}


def predictive_groups(model: Model, coefficients: Floats) -> Groups:
    """Simulate the study from evenly spaced draws. `coefficients` is by chain and draw."""
    data, rng = model.setting.histories, np.random.default_rng(DEFAULT_SEED)
    chains, draws = coefficients.shape[:2]
    kept = np.arange(0, draws, max(chains * draws // _STUDIES, 1))
    points = coefficients[:, kept].reshape(chains * len(kept), -1)
    studies = [_outcomes(model.simulate(point, rng)) for point in points]
    # An animal that was never seen in a known state is not simulated.
    observed = _outcomes(data, data.counts * (model.setting.records.codes > 0).any(axis=1))
    predicted = {}
    for name, (axis, _) in observed.items():
        values = np.array([study[name][1] for study in studies])
        predicted[name] = ("chain", "draw", axis), values.reshape(chains, len(kept), -1)
    return {
        "observed_data": xr.Dataset(observed),
        "posterior_predictive": xr.Dataset(predicted, {"chain": range(chains), "draw": kept}),
    }


def _outcomes(histories: Histories, counts: Ints | None = None) -> dict[str, tuple[str, Ints]]:
    """The resightings of each animal and the deaths in each interval, each with its axis."""
    outcomes = {}
    for name, values in histories.about.outcomes().items():
        if name == "resightings":
            values = np.repeat(values, histories.counts if counts is None else counts)
        outcomes[name] = _AXES[name], values
    return outcomes
