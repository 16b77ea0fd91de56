"""The three BIDE rates from a record of births, arrivals and losses."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from estim.arrays import Floats, Ints
from estim.inference.estimates import Z95
from estim.inference.inputs import Sampled
from estim.inference.jackknife import PseudoValues
from estim.messages import Caution, counted, listed
from estim.troops.bide import DRAWS, RATES, Bide

# With fewer troops than this the jackknife leaves out periods.
_FEWEST_TROOPS = 5


class TroopRecord(NamedTuple):
    """Each period has a troop, its size at the start, a length in years, and a row of `events`:
    births, losses and arrivals."""

    sizes: Ints
    years: Floats
    troops: Ints
    events: Ints
    notes: tuple[str, ...]


def fit_record(record: TroopRecord, seed: int) -> Bide:
    """Each rate is its events over the time at risk. An animal that comes or goes in a period
    counts for half of it."""
    animal_years = (record.sizes + record.events @ [1, -1, 1] / 2) * record.years
    exposure = np.column_stack([animal_years, animal_years, record.years])
    by_troop = record.troops.max() + 1 >= _FEWEST_TROOPS
    blocks = record.troops if by_troop else np.arange(len(exposure))
    events = np.column_stack([np.bincount(blocks, column) for column in record.events.T])
    times = np.column_stack([np.bincount(blocks, column) for column in exposure.T])
    count, time = events.sum(axis=0), times.sum(axis=0)
    rates = count / time
    with np.errstate(divide="ignore", invalid="ignore"):
        pseudo = PseudoValues.of(rates, (count - events) / (time - times))
        relative = np.nan_to_num(pseudo.covariance / np.outer(rates, rates))
    rng = np.random.default_rng(seed)
    # The errors rest on few blocks, so the draws spread as far as Student's t.
    widen = stdtrit(len(events) - 1, 0.975) / Z95
    draws = rates * np.exp(widen * rng.multivariate_normal(np.zeros(3), relative, DRAWS))
    if (flat := np.diag(relative) < 1e-20).any():
        draws[:, flat] = rng.gamma(count[flat] + 0.5, 1 / time[flat], (DRAWS, flat.sum()))
    model = Bide(**dict(zip(RATES, map(Sampled.of, rates, draws.T), strict=True)), seed=seed)
    for name, se in zip(RATES, pseudo.se, strict=True):
        rate = getattr(model, name)
        if se > 0:
            setattr(model, name, Sampled(rate.estimate, se, rate.low, rate.high, None, rate.draws))
    unit = counted(len(events), "troop" if by_troop else "period")
    notes = [*record.notes, f"The errors come from a jackknife over {unit}."]
    if flat.any():
        notes.append(
            Caution(
                f"The {listed(np.array(RATES)[flat])} rate is the same throughout the record, so "
                "its interval is that of a Poisson count instead."
            )
        )
    model.record, model.notes = record, (*notes, *model.notes)
    return model
