"""The sizes of troops, and the births, arrivals and losses that would give them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import pandas as pd

from estim.display import TableResult, stacked
from estim.messages import counted
from estim.report.references import Citations
from estim.report.section import Line, Notes, Section, Tables, attributes
from estim.troops.bide import Bide
from estim.troops.result import TroopFits

# The attribute of the fits that each table is.
_TABLES = {
    "troop_sizes": "expected",
    "troop_fits": "table",
    "troop_tests": "tests",
    "troop_ratios": "ratios",
}


@dataclass(repr=False)
class TroopsReport(Section):
    fits: TroopFits

    template = "troops.html.jinja"
    always_writes: ClassVar = {"troops": "troop_sizes troop_fits troop_tests"}
    usually_writes: ClassVar = {"troops": "troop_ratios"}

    def headlines(self) -> Iterator[Line]:
        yield Line("Troops", self.fits.headline())

    def notes(self) -> Notes:
        return {"troops": [*self.fits.troops.notes, *self.fits.notes, *self.fits.test_notes()]}

    @cached_property
    def tables(self) -> Tables:
        tables = {}
        for name, attribute in _TABLES.items():
            tables[name] = getattr(self.fits, attribute)
            if self.fits.by:
                frames = {group: getattr(fits, attribute) for group, fits in self.fits.by.items()}
                tables[f"{name}_by_group"] = stacked("group", frames)
        return tables

    def terminal_tables(self) -> Iterator[tuple[str, pd.DataFrame]]:
        columns = ["distribution", "method", "parameter", "estimate", "jackknife_se", "aic"]
        yield "Troop sizes", self.fits.table[columns].dropna(subset="estimate")

    def document(self) -> dict[str, Any]:
        return {"troops": _document(self.fits)}

    def methods(self, cite: Citations) -> Iterator[str]:
        yield (
            "Truncated Poisson and negative binomial laws were fitted to "
            f"{counted(self.fits.troops.groups, 'troop')}, with jackknife errors "
            f"({cite('Cohen 1969')}) and bootstrap tests of fit."
        )


@dataclass(repr=False)
class BideReport(Section):
    """`risk` is the chance that one troop falls below some size."""

    bide: Bide
    risk: TableResult | None = None

    template = "bide.html.jinja"
    always_writes: ClassVar = {"bide": "bide"}
    usually_writes: ClassVar = {"bide": "troop_risk"}

    def headlines(self) -> Iterator[Line]:
        yield Line("Troop model", self.bide.headline())
        if self.risk:
            yield Line("Troop risk", self.risk.headline())

    def notes(self) -> Notes:
        return {"bide": [*self.bide.notes]}

    @cached_property
    def tables(self) -> Tables:
        tables = {"bide": self.bide.summary()}
        if self.risk:
            tables["troop_risk"] = self.risk.summary()
        return tables

    def document(self) -> dict[str, Any]:
        bide = attributes(self.bide, self.tables["bide"]["quantity"])
        if self.risk:
            bide["chance_below"] = self.risk.table
        return {"bide": bide}

    def methods(self, cite: Citations) -> Iterator[str]:
        how = "given, or derived from the sizes"
        if self.bide.record:
            how = "estimated from the troops' gains and losses"
        yield f"The rates of the troop model of {cite('Cohen 1969')} were {how}."


def _document(fits: TroopFits) -> dict[str, Any]:
    keys = ("distribution", "method", "loglik", "aic", "status", "reason")
    rows = []
    for fit in fits.fits:
        rows.append(attributes(fit, keys) | {"weight": fits.weight(fit), **fit.parameters})
    document = {
        **attributes(fits.troops, ("groups", "minimum", "maximum", "mean_size")),
        "sizes": fits.troops.summary(),
        "fits": rows,
        **attributes(fits, ("expected", "tests", "ratios")),
    }
    if fits.by:
        document["by"] = [{"group": name} | _document(group) for name, group in fits.by.items()]
    return document
