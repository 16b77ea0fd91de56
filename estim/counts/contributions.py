"""How much each rate changed the growth of the past: a transient life-table response experiment
(Koons et al. 2016)."""

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.bayes.base import described
from estim.counts.joint import JointModel
from estim.counts.kalman import projections

_DRAWS, _STEP = 500, 1e-5


def shares(joint: JointModel, rates: Floats, animals: Floats) -> pd.DataFrame:
    """The growth of a year is linearised in that year's rates and stage structure. Each one's
    contribution is the covariance over the years of its term with the sum of all terms."""
    likelihood, cycle = joint.likelihood, joint.cycle
    rates, animals = (each[:: max(len(each) // _DRAWS, 1)] for each in (rates, animals))
    totals = animals.sum(axis=2).clip(min=1e-9)
    structure = animals[:, :-1] / totals[:, :-1, None]

    def of_each_stage(values: Floats) -> Floats:
        return projections(likelihood.matrices(values)).sum(axis=-2)

    means, usual = rates.mean(axis=1), structure.mean(axis=1)
    slopes = [
        of_each_stage(means + step) - of_each_stage(means)
        for step in _STEP * np.eye(means.shape[1])
    ]
    terms = rates * np.einsum("rds,ds->dr", np.array(slopes) / _STEP, usual)[:, None]
    stages, births = np.array(cycle.declared.stages), cycle.declared.births
    names = [("survival", stage) for stage in stages[cycle.stage_of].tolist()]
    names += [
        ("transition", stage) for stage in stages[cycle.stage_of[cycle.move_table[:, 0]]].tolist()
    ]
    names += [("births", births[number].parent) for number in cycle.birth_of]
    names.append(("immigration", joint.options.immigration or ""))
    columns = {
        name: terms[..., [each == name for each in names]].sum(axis=2)
        for name in dict.fromkeys(names)
    }
    columns["stage structure", ""] = np.einsum("dts,ds->dt", structure, of_each_stage(means))
    expected = (of_each_stage(rates) * structure).sum(axis=2)
    columns["demographic chance", ""] = totals[:, 1:] / totals[:, :-1] - expected
    varying = {name: each for name, each in columns.items() if np.ptp(each, axis=1).max() > 1e-9}
    changes = np.stack(
        [each - each.mean(axis=1, keepdims=True) for each in varying.values()], axis=2
    )
    whole = changes.sum(axis=2, keepdims=True)
    labels = pd.DataFrame(
        [(rate, state or None) for rate, state in varying], columns=["rate", "state"], dtype=object
    )
    return labels.join(described((changes * whole).sum(axis=1) / (whole**2).sum(axis=1)))
