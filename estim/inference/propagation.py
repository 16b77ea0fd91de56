"""The estimates and intervals of a user's function, from its values in many draws."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.display import TableResult
from estim.inference.estimates import long
from estim.inference.inputs import named_numbers
from estim.messages import InputError, listed
from estim.notes import Caution, Note


class Propagated(TableResult):
    """`table` has a row for each output, and `draws` a column."""

    def __init__(self, table: pd.DataFrame, draws: pd.DataFrame, notes: Sequence[str]) -> None:
        super().__init__(table, f"Intervals from {len(draws):,} draws", "growth.propagated", notes)
        self.draws = draws


class UsersFunction:
    """A function that gives the same named numbers for every draw. `example` is its first."""

    def __init__(self, function: Callable[[Any], Any], example: Any) -> None:
        self._function, self._errors = function, list[Exception]()
        value = function(example)
        self.names, self.at_example = named_numbers(value)
        items = list(dict(value).values()) if isinstance(value, Mapping | pd.Series) else value
        items = np.ravel(np.array(items, dtype=object))
        self._is_boolean = np.array([isinstance(item, bool | np.bool_) for item in items])

    def __call__(self, draw: Any) -> Floats:
        """The outputs, which are NaN if the arithmetic fails."""
        try:
            names, numbers = named_numbers(self._function(draw))
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            self._errors.append(error)
            return np.full(len(self.names), np.nan)
        if names != self.names:
            raise InputError("The function gave other outputs for one draw. Give the same for all.")
        return numbers

    def result(self, estimate: Floats, values: Floats, notes: Sequence[str] = ()) -> Propagated:
        """From the `estimate` of each output, and their `values`, shaped (draw, output).

        An output that is a yes or a no gets its chance, which is the share of the draws that say
        yes. That allows for their uncertainty, so its only error is that of the simulation.
        """
        notes, draws = list(notes), pd.DataFrame(values, columns=pd.Index(self.names))
        table = pd.DataFrame({"output": self.names, **long(estimate, values)})
        table["broken"] = (~np.isfinite(values)).sum(axis=0)
        yes, no = (values == 1).sum(axis=0), (values == 0).sum(axis=0)
        only_those = (yes + no + np.isnan(values).sum(axis=0) == len(values)) & (yes + no > 0)
        if (is_chance := only_those & (self._is_boolean | (yes * no > 0))).any():
            answers = (yes + no)[is_chance]
            chance = yes[is_chance] / answers
            table.loc[is_chance, "estimate"] = chance
            table.loc[is_chance, "se"] = np.sqrt(chance * (1 - chance) / answers)
            table.loc[is_chance, ["low", "high"]] = np.nan
            words = (
                "For a yes or no ({outputs}), the estimate is the chance of a yes over the draws, "
                "and se is the error of the simulation."
            )
            notes.append(Note("chance_of_yes", words, outputs=listed(draws.columns[is_chance])))
        if broken := int((~np.isfinite(values)).any(axis=1).sum()):
            cause = f" The first error was: {self._errors[0]}." if self._errors else ""
            words = (
                "The function broke in {broken:,} of {draws:,} draws. Infinite values keep their "
                "rank in the intervals, and undefined ones are left out.{cause}"
            )
            fields = {"broken": broken, "draws": len(values), "cause": cause}
            notes.append(Caution("function_broke", words, **fields))
        return Propagated(table, draws, notes)
