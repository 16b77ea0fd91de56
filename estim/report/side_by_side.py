"""The survival and the growth of two analyses of one study, side by side."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from estim.forecast.forecast import Forecast
from estim.messages import InputError
from estim.recapture.estimates.cases import describe_rate

if TYPE_CHECKING:
    from estim.recapture.fit import Fit
    from estim.recapture.selection.model_set import ModelSet

Group = str | None
# It projects some fits for one group, in the way that the study asks for.
ForecastOf = Callable[["Fit | ModelSet", Group], Forecast]
_MOST_SURVIVALS, _MOST_GROUPS = 6, 4
_GROWTH, _NUMBERS = "growth rate λ", {"estimate": "", "low": "_low", "high": "_high"}


class SideBySide:
    """`table` has a row for each `figure`, and its estimate and limits under each key of `fits`."""

    def __init__(
        self, fits: Mapping[str, "Fit | ModelSet"], groups: Sequence[Group], forecast_of: ForecastOf
    ) -> None:
        self._keys, self.notes = list(fits), list[str]()
        self._growths: set[str] = set()
        figures = {key: _survivals(fit) for key, fit in fits.items()}
        for group in groups[:_MOST_GROUPS]:
            try:
                growths = {key: forecast_of(fit, group).lambda_ for key, fit in fits.items()}
            except InputError as error:
                self.notes.append(f"There are no two growth rates to compare. {error}")
                continue
            for key, growth in growths.items():
                label = f"{_GROWTH} ({group})" if len(groups) > 1 else _GROWTH
                figures[key][label] = growth.fields()
                self._growths.add(label)
        sides = [
            pd.DataFrame(rows)
            .T[list(_NUMBERS)]
            .set_axis([key + end for end in _NUMBERS.values()], axis=1)
            for key, rows in figures.items()
        ]
        self.table = pd.concat(sides, axis=1).astype(float).reset_index(names="figure")

    def shown(self, *headers: str) -> pd.DataFrame:
        """As text, with only the first few survivals."""
        table = self.table
        table = table[(table.index < _MOST_SURVIVALS) | table["figure"].isin(self._growths)]
        columns: dict[str, Any] = {"": table["figure"]}
        for header, key in zip(headers, self._keys, strict=True):
            numbers = table[[key + end for end in _NUMBERS.values()]].to_numpy()
            columns[header] = [_with_limits(*row) for row in numbers]
        return pd.DataFrame(columns)

    def changes(self) -> str:
        """The first survival and any growth rate, in words."""
        is_growth, (before, after) = self.table["figure"].isin(self._growths), self._keys
        rows = pd.concat([self.table[:1], self.table[is_growth][:1]]).to_dict("records")
        return " and ".join(
            f"{row['figure']} goes from {row[before]:.3f} to {row[after]:.3f}" for row in rows
        )


def _survivals(fits: "Fit | ModelSet") -> dict[str, Mapping[Any, Any]]:
    """Each survival by its name, averaged over the years."""
    rows = fits.predict().query("rate == 'survival'")
    one_state = rows["state"].nunique() == 1
    return {describe_rate(row, one_state): row for row in rows.to_dict("records")}


def _with_limits(estimate: float, low: float, high: float) -> str:
    if pd.isna(estimate):
        return "no estimate"
    return f"{estimate:.3f}" if pd.isna(low) else f"{estimate:.3f} ({low:.3f}–{high:.3f})"
