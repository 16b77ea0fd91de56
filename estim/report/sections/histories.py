"""The capture histories themselves, before any model."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

from estim.data.histories import Histories, survivorship_notes
from estim.report.section import Line, Notes, Rank, Section, Tables, attributes
from estim.saving.inp import fits_in_inp, inp_text


@dataclass(repr=False)
class HistoriesReport(Section):
    """`analysed` are the `histories` with any stages that the life cycle settles filled in."""

    histories: Histories
    analysed: Histories

    template = "histories.html.jinja"
    always_writes: ClassVar = {"histories": "occasions m_array for_mark.inp"}

    def headlines(self) -> Iterator[Line]:
        yield Line("Histories", self.histories.headline(), Rank.LEADING)

    def notes(self) -> Notes:
        notes = [*self.histories.notes]
        if "kaplan_meier" in self.tables:
            notes += survivorship_notes(self.analysed)
        return {"histories": notes}

    @cached_property
    def tables(self) -> Tables:
        return self.analysed.about.tables()

    def document(self) -> dict[str, Any]:
        histories = self.histories
        keys = ("animals", "occasions", "states", "releases", "time_unit", "groups", "kind")
        times = [histories.time(occasion) for occasion in range(histories.occasions)]
        document: dict[str, Any] = {
            "histories": {"file": histories.source, **attributes(histories, keys), "times": times}
        }
        for name in ("kaplan_meier", "life_table"):
            if name in self.tables:
                document[name] = self.tables[name]
        return document

    def files(self) -> dict[str, str]:
        return {"for_mark.inp": inp_text(self.analysed)} if fits_in_inp(self.analysed) else {}
