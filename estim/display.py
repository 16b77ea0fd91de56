"""The text and notebook forms that all results share."""

import html
from abc import ABC, abstractmethod
from collections.abc import Iterable
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from estim.messages import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _number(value: float) -> str:
    if not 0.001 <= abs(value) < 1e7:
        return f"{value:.3g}"
    return f"{value:.4f}" if abs(value) < 100 else f"{value:.2f}"


class Shown(ABC):
    """A result that shows itself as a headline, a table and its notes."""

    notes: tuple[str, ...] = ()

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """The result's main table."""

    @abstractmethod
    def headline(self) -> str: ...

    def _shown(self) -> pd.DataFrame:
        table = self.summary()
        return table.mask(table.isna() & (table.dtypes == np.dtype(object)).to_numpy(), "")

    def __repr__(self) -> str:
        table = self._shown().to_string(index=False, max_rows=60, na_rep="", float_format=_number)
        return "\n".join([self.headline(), table, *(f"* {note}" for note in self.notes)])

    def __str__(self) -> str:
        return printable(repr(self))

    def _repr_html_(self) -> str:
        shown = self._shown()
        table = shown.to_html(index=False, max_rows=60, na_rep="", border=0, float_format=_number)
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        return f"<p><b>{html.escape(self.headline())}</b></p>{table}<ul>{notes}</ul>"


class Plotted:
    """A result with a plot, made by the function in `estim.report.plots` that `drawn_by` names."""

    drawn_by: str

    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Plot the result, on `ax` if it is given."""
        import matplotlib.pyplot as pyplot

        from estim.report.plots.style import style

        # A notebook's back end sets itself up on first use, and leaving the style would undo that.
        figure = ax.figure if ax else pyplot.figure(layout="constrained")
        with style():
            ax = ax or figure.add_subplot()
            drawing(self.drawn_by)(ax, self, **options)
        return ax


def drawing(name: str) -> Any:
    """Import the function that "module.name" refers to in `estim.report.plots`."""
    module, function = name.split(".")
    return getattr(import_module(f"estim.report.plots.{module}"), function)


class TableResult(Shown, Plotted):
    """A result that is one `table`, with its notes and a plot."""

    def __init__(
        self, table: pd.DataFrame, headline: str, drawn_by: str, notes: Iterable[str] = ()
    ) -> None:
        self._table, self._headline, self.drawn_by = table, headline, drawn_by
        self.notes = tuple(notes)

    @property
    def table(self) -> pd.DataFrame:
        return self._table.copy()

    def summary(self) -> pd.DataFrame:
        """`table`, without its empty columns."""
        return self._table.dropna(axis=1, how="all")

    def headline(self) -> str:
        return self._headline
