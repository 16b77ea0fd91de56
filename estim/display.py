"""The text and notebook forms that all results share."""

import html
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd

from estim.members import OffersMembers
from estim.messages import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Method = TypeVar("Method", bound=Callable[..., Any])


def _number(value: float) -> str:
    if not 0.001 <= abs(value) < 1e7:
        return f"{value:.3g}"
    return f"{value:.4f}" if abs(value) < 100 else f"{value:.2f}"


class Shown(OffersMembers, ABC):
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


class _HelpOfDrawing:
    """Gives `plot` the docstring and the options of the drawing that it will call."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, result: Any, owner: type) -> Any:
        @wraps(self._method)
        def plot(*args: Any, **kwargs: Any) -> Any:
            return self._method(*args, **kwargs)

        name = getattr(owner if result is None else result, "drawn_by", None)
        if isinstance(name, str):
            draw, signature = drawing(name), inspect.signature(self._method)
            *shared, rest = signature.parameters.values()
            own = list(inspect.signature(draw).parameters.values())[2:]
            own = [option.replace(kind=option.KEYWORD_ONLY) for option in own]
            vars(plot)["__signature__"] = signature.replace(parameters=[*shared, *own, rest])
            plot.__doc__ = "\n\n".join(filter(None, map(inspect.getdoc, (draw, self._method))))
        return plot.__get__(result, owner)


def _with_help_of_drawing(method: Method) -> Method:
    return cast(Method, _HelpOfDrawing(method))


class Plotted(OffersMembers):
    """A result with a plot, made by the function in `estim.report.plots` that `drawn_by` names."""

    drawn_by: str

    @_with_help_of_drawing
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        color: Any = None,
        label: str | None = None,
        legend: bool | str = True,
        **options: Any,
    ) -> "Axes":
        """The plot follows your Matplotlib style, and its axis is returned.

        Parameters
        ----------
        ax
            The axis to draw on. What it already shows stays in view, and keeps its titles.
        color
            One Matplotlib colour for the whole result, or a list for its series. By default, the
            colours of your style that are not yet on the axis.
        label
            The result's name in the legend. It is then drawn in one colour.
        legend
            False for none, or a place such as "upper left".

        Examples
        --------
        >>> import estim
        >>> forecast = estim.project(estim.datasets.load("tinjil").rates, draws=100)
        >>> ax = forecast.risk(10, years=10, runs=200).plot(label="from 10 animals")
        >>> ax = forecast.risk(30, years=10, runs=200).plot(ax, color="teal", label="from 30")
        """
        from estim.report.plots.user_axes import plot

        return plot(drawing(self.drawn_by), self, ax, color, label, legend, options)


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


def stacked(key: str, frames: Mapping[Any, pd.DataFrame]) -> pd.DataFrame:
    """Join tables end to end, with the label of each in a first column named `key`."""
    table = pd.concat(frames, names=[key]).reset_index(level=0, allow_duplicates=True)
    return table.reset_index(drop=True)
