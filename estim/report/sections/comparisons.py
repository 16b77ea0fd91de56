"""Other analyses of the same histories, set beside the one that the study asked for."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from estim.forecast.forecast import Forecast
from estim.messages import InputError
from estim.notes import Caution, Note, joined, words_of
from estim.recapture.estimates.cases import describe_rate
from estim.recapture.fit import Fit
from estim.recapture.selection.model_set import ModelSet
from estim.recapture.selection.remedied import Remedied
from estim.report.section import Group, Line, Notes, Section, Tables
from estim.report.tables import with_limits

# It projects some fits for one group, in the way that the study asks for.
ForecastOf = Callable[[Fit | ModelSet, Group], Forecast]
_MOST_SURVIVALS, _MOST_GROUPS = 6, 4
_ENDINGS = {"estimate": "", "low": "_low", "high": "_high"}


class SideBySide:
    """The survival and the growth of two analyses.

    `table` has a row for each `figure`, with its estimate and limits under each key of `fits`.
    """

    def __init__(
        self, fits: Mapping[str, Fit | ModelSet], groups: Sequence[Group], forecast_of: ForecastOf
    ) -> None:
        self._keys = list(fits)
        self.notes: list[str] = []
        self._growths: list[str] = []
        figures = {key: _survivals(fit) for key, fit in fits.items()}
        for group in groups[:_MOST_GROUPS]:
            try:
                growths = {key: forecast_of(fit, group).lambda_ for key, fit in fits.items()}
            except InputError as error:
                text = "There are no two growth rates to compare. {reason}"
                self.notes.append(Note("growth_not_compared", text, reason=words_of(error)))
                continue
            self._growths.append(f"growth rate λ ({group})" if len(groups) > 1 else "growth rate λ")
            for key, growth in growths.items():
                figures[key][self._growths[-1]] = growth.fields()
        rows: dict[str, dict[str, Any]] = {}
        for key, side in figures.items():
            for name, figure in side.items():
                row = rows.setdefault(name, {})
                row |= {key + ending: figure[column] for column, ending in _ENDINGS.items()}
        # The names are phrases, which a column of text would not keep.
        self._names = list(rows)
        columns = [key + ending for key in fits for ending in _ENDINGS.values()]
        self.table = pd.DataFrame(list(rows.values()), columns=columns).astype(float)
        self.table.insert(0, "figure", [str(name) for name in rows])

    def shown(self, *headers: str) -> pd.DataFrame:
        """As text, with only the first few survivals."""
        table = self.table
        table = table[(table.index < _MOST_SURVIVALS) | table["figure"].isin(self._growths)]
        shown = pd.DataFrame({"": [self._names[row] for row in table.index]}, dtype=object)
        for header, key in zip(headers, self._keys, strict=True):
            numbers = table[[key + ending for ending in _ENDINGS.values()]].to_numpy()
            shown[header] = [with_limits(*row) or "no estimate" for row in numbers]
        return shown

    def changes(self) -> str:
        """The first survival and any growth rate, in words."""
        changes = []
        for name in self._names[:1] + self._growths[:1]:
            before, after = self.table[self._keys].iloc[self._names.index(name)]
            changes.append(name + f" goes from {before:.3f} to {after:.3f}")
        return joined(changes, " and ")


class RemedyReport(Section):
    """The best model beside the best of the remedies that were `tried` for failed fit tests."""

    template = "remedy.html.jinja"

    def __init__(
        self,
        models: ModelSet,
        tried: Sequence[Remedied],
        groups: Sequence[Group],
        forecast_of: ForecastOf,
    ) -> None:
        self._listed, self._tried, self.chosen = models, tried, tried[0]
        self._least_aic = min(fit.aic for fit in models if fit.converged)
        self.lines = _lines(self.chosen)
        self.side_by_side: SideBySide | None = None
        if self.chosen.models is not None:
            fits = {"listed": models.best, "remedied": self.chosen.models.best}
            self.side_by_side = SideBySide(fits, groups, forecast_of)

    @property
    def improves(self) -> bool:
        return self.chosen.is_better_than(self._least_aic)

    def verdict(self) -> str:
        refit = f"A fit test fails, so the best model was fitted again with {self.chosen.cause}."
        if not self.improves:
            return f"{refit} That fits no better, so the cause of the misfit lies elsewhere."
        return (
            f"{refit} That fits better, by {self._least_aic - self.chosen.aic:.1f} in AIC. The "
            "other answers on this page are those of the listed models."
        )

    def headlines(self) -> Iterator[Line]:
        if sides := self.side_by_side:
            yield Line("Remedy", f"With {self.chosen.cause}, " + sides.changes(), leads=True)

    def notes(self) -> Notes:
        notes: list[str] = []
        for remedy in self._tried:
            if remedy.models is None:
                text = "No model with {cause} could be fitted unasked: it is too large, or failed."
                notes.append(Note("remedy_not_fitted", text, cause=remedy.cause))
        if self.side_by_side:
            notes += self.side_by_side.notes
        if self.side_by_side and self.improves:
            text = (
                "A model with {cause} fits better than any that was listed, and the other results "
                "do not use it. Under [models], write {lines}."
            )
            lines = "; ".join(self.lines)
            notes.append(Caution("remedy_fits_better", text, cause=self.chosen.cause, lines=lines))
        return {"goodness_of_fit": notes}

    @cached_property
    def tables(self) -> Tables:
        rows = [{"remedy": "as listed", "change": "", **_scores(self._listed)}]
        for remedy in self._tried:
            change = "; ".join(_lines(remedy))
            rows.append({"remedy": remedy.cause, "change": change, **_scores(remedy.models)})
        tables = {"remedies_tried": pd.DataFrame(rows)}
        if self.side_by_side:
            tables["remedy"] = self.side_by_side.table
        return tables

    def document(self) -> dict[str, Any]:
        remedy = {
            "cause": self.chosen.cause,
            "lines": self.lines,
            "side_by_side": self.tables.get("remedy", []),
            "tried": self.tables["remedies_tried"],
        }
        return {"remedy": remedy}


@dataclass(repr=False)
class DisappearancesReport(Section):
    """Both readings of the animals that disappeared. The rest of the report takes them as dead, or
    as having left alive."""

    side_by_side: SideBySide
    taken_as_dead: bool

    template = "disappearances.html.jinja"

    def headlines(self) -> Iterator[Line]:
        text = "If they are not deaths, " + self.side_by_side.changes()
        yield Line("Disappearances", text, leads=True)

    def notes(self) -> Notes:
        return {"models": self.side_by_side.notes}

    @cached_property
    def tables(self) -> Tables:
        return {"disappearances": self.side_by_side.table}

    def document(self) -> dict[str, Any]:
        return self.tables


def _survivals(fits: Fit | ModelSet) -> dict[str, Mapping[Any, Any]]:
    """Each survival by its name, averaged over the years."""
    rows = fits.predict().query("rate == 'survival'")
    one_state = rows["state"].nunique() == 1
    return {describe_rate(row, one_state): row for row in rows.to_dict("records")}


def _lines(remedy: Remedied) -> list[str]:
    """What to write under `[models]`."""
    changes = remedy.changes.items()
    return [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in changes]


def _scores(models: ModelSet | None) -> dict[str, Any]:
    """The best model's AIC, and the fit tests that it leaves unexplained."""
    if models is None or models.goodness_of_fit is None:
        return {}
    best, tests = models.best, models.goodness_of_fit
    scores = {"parameters": best.parameters, "aic": best.aic}
    return scores | {"c_hat": tests.c_hat, "p": tests.effective_p}
