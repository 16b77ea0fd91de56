"""The text and notebook forms that all results share."""

import html
from abc import ABC, abstractmethod

import pandas as pd


class Shown(ABC):
    """A result that shows itself as a headline, a table and its notes."""

    notes: tuple[str, ...] = ()

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """The result's main table."""

    @abstractmethod
    def headline(self) -> str: ...

    def __repr__(self) -> str:
        table = self.summary().to_string(index=False, max_rows=60, na_rep="")
        return "\n".join([self.headline(), table, *(f"* {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        table = self.summary().to_html(index=False, max_rows=60, na_rep="", border=0)
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        return f"<p><b>{html.escape(self.headline())}</b></p>{table}<ul>{notes}</ul>"
