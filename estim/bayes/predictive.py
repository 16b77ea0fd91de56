"""The data beside studies simulated from a posterior or a prior."""

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.data.histories import Histories
from estim.display import TableResult
from estim.messages import Caution, listed, whole_number
from estim.recapture.draws import RandomYears
from estim.recapture.simulate import simulate_study

_OVERALL = (
    "resightings",
    "animals never resighted",
    "sightings in a row",
    "changes of state",
    "spread of sightings among animals",
)
_SURPRISING = 0.011


def predictive_check(
    years: RandomYears, coefficients: Floats, prior: bool, replicates: int, seed: int
) -> TableResult:
    data, rng = years.model.setting.histories, np.random.default_rng(seed)
    chosen = rng.integers(len(coefficients), size=whole_number(replicates, "replicates", 20, 10**5))
    found = np.array(
        [_statistics(simulate_study(years.model, coefficients[n], rng)) for n in chosen]
    )
    observed = _statistics(data)
    low, median, high = np.quantile(found, [0.025, 0.5, 0.975], axis=0)
    tails = [
        ((side * found >= side * observed).sum(axis=0) + 1) / (replicates + 1) for side in (1, -1)
    ]
    times = [None] * len(_OVERALL) + [data.time(t) for t in range(1, data.occasions)]
    table = pd.DataFrame({"statistic": [*_OVERALL, *["resighted"] * (data.occasions - 1)]})
    table = table.assign(time=pd.Series(times, dtype=object), observed=observed, simulated=median)
    table = table.assign(low=low, high=high, p=np.minimum(2 * np.minimum(*tails), 1))
    table = table[(np.ptp(found, axis=0) > 0) | (observed != median)].reset_index(drop=True)
    kind, notes = "prior" if prior else "posterior", []
    if len(odd := table[table["time"].isna() & (table["p"] < _SURPRISING)]):
        notes.append(
            Caution(
                f"Studies simulated from the {kind} hardly ever resemble the data in their "
                f"{listed(odd['statistic'])}."
            )
        )
    return TableResult(
        table,
        f"The data beside {replicates:,} studies simulated from the {kind}",
        "bayes.predictive",
        notes,
    )


def _statistics(histories: Histories) -> Floats:
    seen, counts, cut = histories.codes > 0, histories.counts, histories.segments
    again = seen & (seen.cumsum(axis=1) > 1)
    each = again.sum(axis=1)
    changed = (cut.gap > 0) & (cut.origin != cut.destination)
    overall = [
        counts @ each,
        counts @ (each == 0),
        counts @ (seen[:, 1:] & seen[:, :-1]).sum(axis=1),
        counts[cut.row] @ changed,
        np.sqrt(np.cov(each, fweights=counts, ddof=0)),
    ]
    return np.array([*overall, *(counts @ again[:, 1:])], dtype=float)
