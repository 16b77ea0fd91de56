"""The models that a forecast uses, beside those of the table that the user listed."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.inference.criteria import unconditional
from estim.notes import Caution, Note

# Models within 2 of each other in their criterion are about equally good.
_TIED = np.exp(-1)


class ListedModel(NamedTuple):
    """A row of a table of models. The best has the `rank` 1."""

    rank: int
    name: str
    weight: float


def model_table(
    labels: Sequence[Mapping[str, str]],
    weights: Sequence[float],
    origins: Sequence[Sequence[ListedModel]],
) -> pd.DataFrame:
    """A row for each model of a forecast, which stands for the listed models in its `origins`."""
    return pd.DataFrame(labels).assign(
        weight=weights,
        table_weight=[sum(each.weight for each in listed) for listed in origins],
        table_ranks=[", ".join(str(each.rank) for each in listed) for listed in origins],
    )


def winner_notes(
    models: pd.DataFrame, origins: Sequence[Sequence[ListedModel]], best: ListedModel, data: str
) -> Iterator[Note]:
    """Say so if the first of a `model_table` does not stand for the `best` that was listed. It is
    only a remark if the two are about equally good in both rankings."""
    if best in origins[0]:
        return
    winner, former = models.iloc[0], models[[best in listed for listed in origins]]
    weight, table_weight = former["weight"].sum(), max(former["table_weight"].sum(), best.weight)
    is_tie = weight > _TIED * winner["weight"] and winner["table_weight"] > _TIED * table_weight
    yield (Note if is_tie else Caution)(
        "winner_changed",
        "The forecast's best model of the {data} is not the table's. It gives {weight:.0%} of its "
        "weight to ({model}), which has {table_weight:.0%} in the table, and {left:.0%} to the "
        "table's best, ({best}). A table judges an effect by the number of animals, and the "
        "forecast by the number of years. {advice}",
        advice="Quote the forecast's models beside its figures.",
        data=data,
        model=winner["model"],
        weight=winner["weight"],
        table_weight=winner["table_weight"],
        best=best.name,
        left=weight,
    )


def averaged_estimates(
    models: Sequence[tuple[Floats, Floats]], weights: Sequence[float]
) -> tuple[Floats, Floats]:
    """The mean of the models' estimates, and its unconditional error. As in a table of rates, it is
    over the models that have an estimate, and is NaN unless they hold half of the weight."""
    estimates, errors = np.array(models).swapaxes(0, 1)
    shares = ~np.isnan(estimates) * np.array(weights)[:, None] / sum(weights)
    used = shares.sum(axis=0)
    shares /= np.where(used >= 0.5, used, np.nan)
    return unconditional(shares, np.nan_to_num(estimates), np.nan_to_num(errors))
