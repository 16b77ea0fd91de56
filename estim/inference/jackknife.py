"""The jackknife of any statistic, with one unit or one block left out (Cohen 1969)."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from estim.arguments import checked
from estim.arrays import Floats
from estim.display import TableResult
from estim.inference.inputs import named_numbers
from estim.messages import InputError, choices, counted, listed
from estim.notes import Caution, announce


class PseudoValues(NamedTuple):
    """The pseudo-values Nθ − (N − 1)θ₋ᵢ, with a row for each deletion and a column for each output.

    `weights` says how many of the N deletions each row stands for. An output that is not finite
    after every deletion is NaN throughout.
    """

    values: Floats
    weights: Floats

    @classmethod
    def of(cls, whole: Floats, without: Floats, weights: Any = None) -> "PseudoValues":
        weights = np.ones(len(without)) if weights is None else np.asarray(weights, dtype=float)
        usable = np.isfinite(whole) & np.isfinite(without).all(axis=0) & (weights.sum() > 1)
        total = weights.sum()
        whole, without = np.where(usable, whole, np.nan), np.where(usable, without, 0)
        return cls(total * whole - (total - 1) * without, weights)

    @property
    def mean(self) -> Floats:
        return self.weights @ self.values / self.weights.sum()

    @property
    def covariance(self) -> Floats:
        total = self.weights.sum()
        deviations = self.values - self.mean
        return (deviations.T * self.weights) @ deviations / (total * max(total - 1, 1))

    @property
    def se(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))


class Jackknife(TableResult):
    """`table` has a row for each output, and `pseudo_values` a column."""

    def __init__(
        self, table: pd.DataFrame, pseudo_values: pd.DataFrame, notes: Sequence[str]
    ) -> None:
        left_out = counted(len(pseudo_values), str(pseudo_values.index.name))
        super().__init__(table, f"The jackknife over {left_out}", "troops.pseudo_values", notes)
        self.pseudo_values = pseudo_values


@checked
def jackknife(data: Any, statistic: Callable[[Any], Any], *, blocks: Any = None) -> Jackknife:
    """Leave out each unit, or each block of units, for the bias and error of a statistic.

    The limits are Student's t about the corrected estimate, the mean of the pseudo-values.

    Parameters
    ----------
    data
        A DataFrame, Series, array or list, with one row for each unit.
    statistic
        Takes such data, and returns a number, or an array or dict of numbers.
    blocks
        A label for each unit, or the name of the column that holds them.

    Examples
    --------
    >>> import numpy as np
    >>> import estim
    >>> result = estim.jackknife([1, 2, 4, 9], np.var)
    >>> round(result.table["corrected"].item(), 3)
    12.667
    """
    data = data if isinstance(data, pd.DataFrame | pd.Series) else np.atleast_1d(data)
    codes, left_out = _numbered_blocks(data, blocks)
    names, whole = named_numbers(statistic(data))

    def without(block: int) -> Floats:
        try:
            outputs, values = named_numbers(statistic(data[codes != block]))
        except (ArithmeticError, InputError, np.linalg.LinAlgError):
            return np.full(len(names), np.nan)
        return values if outputs == names else np.full(len(names), np.nan)

    partial = np.array([without(block) for block in range(len(left_out))])
    pseudo = PseudoValues.of(whole, partial)
    margin = stdtrit(len(left_out) - 1, 0.975) * pseudo.se
    low, high = pseudo.mean - margin, pseudo.mean + margin
    table = pd.DataFrame({"output": names, "estimate": whole, "bias": whole - pseudo.mean})
    table = table.assign(corrected=pseudo.mean, se=pseudo.se, low=low, high=high)
    kind = "unit" if blocks is None else "block"
    notes = []
    if (failed := ~np.isfinite(partial).all(axis=1)).any():
        units = f"{kind} {listed(left_out[failed], 5)}"
        text = "The statistic fails without {units}, so it has no jackknife error."
        notes.append(Caution("jackknife_fails", text, units=units))
    announce(notes)
    pseudo_values = pd.DataFrame(pseudo.values, pd.Index(left_out, name=kind), names)
    return Jackknife(table, pseudo_values, notes)


def _numbered_blocks(data: Any, blocks: Any) -> tuple[Any, Any]:
    """The number of each unit's block, and the label of each block."""
    if isinstance(blocks, str):
        known = list(data.columns) if isinstance(data, pd.DataFrame) else []
        if blocks not in known:
            raise InputError(f'The data have no column "{blocks}". {choices(blocks, known)}')
        blocks = data[blocks]
    if blocks is not None and not np.iterable(blocks):
        raise InputError(f"blocks is {blocks!r}. Give a label for each unit, or a column's name.")
    labels = pd.Series(range(1, len(data) + 1) if blocks is None else list(blocks))
    if len(labels) != len(data) or labels.isna().any():
        raise InputError(f"blocks needs one label for each of the {counted(len(data), 'unit')}.")
    codes, distinct = pd.factorize(labels)
    if len(distinct) < 2:
        raise InputError("The jackknife needs two or more units or blocks. Give more data.")
    return codes, distinct
