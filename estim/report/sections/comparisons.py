"""Other analyses of the same histories, set beside the one that the study asked for."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import pandas as pd

from estim.forecast.forecast import Forecast
from estim.messages import InputError, in_prose
from estim.notes import Caution, Note, Stages, words_of
from estim.recapture.estimates.cases import describe_rate
from estim.recapture.fit import Fit
from estim.recapture.selection.model_set import ModelSet
from estim.recapture.selection.remedied import Remedied
from estim.report.section import (
    Group,
    Line,
    Notes,
    OtherGrowth,
    Rank,
    Section,
    Tables,
    direction_in_words,
    rate_name,
    rates_behind,
)
from estim.report.tables import with_limits

# It projects some fits for one group, in the way that the study asks for.
ForecastOf = Callable[[Fit | ModelSet, Group], Forecast]
_MOST_GROUPS = 4
_FATES = {"dead": "died", "censored": "left alive"}
_ENDINGS = {"estimate": "", "low": "_low", "high": "_high"}


class SideBySide:
    """The growth of two analyses, with the rates behind it. Without forecasts, their survival.

    `table` has a row for each `figure`, with its estimate and limits under the key of each side.
    """

    def __init__(
        self,
        forecasts: Mapping[Group, Mapping[str, Forecast]],
        fits: Mapping[str, Fit | ModelSet] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        """`forecasts` are by group and side. The `fits` serve only if there are none."""
        self.forecasts, self.notes = forecasts, list(notes)
        self._keys = list(next(iter(forecasts.values()), fits or {}))
        rows: dict[str, dict[str, Any]] = {}
        if fits and not forecasts:
            rows = _rows({key: _survivals(fit) for key, fit in fits.items()})
        for group, sides in forecasts.items():
            of_group = f" ({group})" if len(forecasts) > 1 else ""
            varies = any(each.log_stochastic_lambda for each in sides.values())
            figures = {key: _figures(each, varies) for key, each in sides.items()}
            rows |= {name + of_group: row for name, row in _rows(figures).items()}
        # The names are phrases, which a column of text would not keep.
        self._names = list(rows)
        columns = [key + ending for key in self._keys for ending in _ENDINGS.values()]
        self.table = pd.DataFrame(list(rows.values()), columns=columns).astype(float)
        self.table.insert(0, "figure", [str(name) for name in rows])

    @classmethod
    def of_fits(
        cls, fits: Mapping[str, Fit | ModelSet], groups: Sequence[Group], forecast_of: ForecastOf
    ) -> Self:
        forecasts, notes = {}, []
        for group in groups[:_MOST_GROUPS]:
            try:
                forecasts[group] = {key: forecast_of(fit, group) for key, fit in fits.items()}
            except InputError as error:
                text = "There are no two growth rates to compare. {reason}"
                notes.append(Note("growth_not_compared", text, reason=words_of(error)))
        return cls(forecasts, fits, notes)

    def shown(self, *headers: str) -> pd.DataFrame:
        """The table as text."""
        shown = pd.DataFrame({"": self._names}, dtype=object)
        for header, key in zip(headers, self._keys, strict=True):
            numbers = self.table[[key + ending for ending in _ENDINGS.values()]].to_numpy()
            shown[header] = [with_limits(*row) or "no estimate" for row in numbers]
        return shown

    def other_growth(self, key: str, name: str, meaning: str) -> Iterator[OtherGrowth]:
        """The long-run growth of one side."""
        for group, sides in self.forecasts.items():
            label = f"{name}, {group}" if len(self.forecasts) > 1 else name
            yield OtherGrowth(label, sides[key].long_run_growth[0], meaning)

    def change(self, quoted: str, other: str) -> str:
        """What becomes of the answer on the `other` side, with no second growth rate. Without
        forecasts, the survival that moves most."""
        if not self.forecasts:
            most = int((self.table[other] - self.table[quoted]).abs().fillna(-1).argmax())
            before, after = self.table[[quoted, other]].iloc[most]
            return self._names[most] + f" goes from {before:.1%} to {after:.1%}"
        changes = []
        for group, sides in self.forecasts.items():
            before, after = (sides[key].long_run_growth[0] for key in (quoted, other))
            difference = round(after.estimate, 3) - round(before.estimate, 3)  # As they are shown.
            text = f"is {'higher' if difference > 0 else 'lower'} by {abs(difference):.3f}"
            if not difference:
                text = "is the same"
            if direction_in_words(after) == direction_in_words(before):
                text += ", and the verdict stands"
            else:
                text += f", and {direction_in_words(after)}"
            of_group = f" of {group}" if len(self.forecasts) > 1 else ""
            changes.append(f"the growth rate{of_group} {text}")
        return "; ".join(changes)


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
            # The listed side is the forecast that the opening quotes, if there is one.
            listed = models if groups else models.best
            fits: dict[str, Fit | ModelSet] = {"listed": listed}
            fits["remedied"] = self.chosen.models.best
            self.side_by_side = SideBySide.of_fits(fits, groups, forecast_of)

    @property
    def improves(self) -> bool:
        return self.chosen.is_better_than(self._least_aic)

    def answers(self) -> Iterator[Line]:
        if not (sides := self.side_by_side):
            return
        text = (
            f"A fit test fails, so the best model was refitted to allow for {self.chosen.cause}. "
        )
        if self.improves:
            text += f"That fits better, by {self._least_aic - self.chosen.aic:.1f} in AIC. "
            text += "With it, " + sides.change("listed", "remedied") + "."
        else:
            text += "That fits no better, so the size of any bias is not known."
        yield Line("Does the lack of fit matter?", text, Rank.LEADING)

    def headlines(self) -> Iterator[Line]:
        if sides := self.side_by_side:
            text = f"With {self.chosen.cause}, " + sides.change("listed", "remedied")
            yield Line("Remedy", text, Rank.LEADING)

    def other_growth(self) -> Iterator[OtherGrowth]:
        if sides := self.side_by_side:
            fits = "better" if self.improves else "no better"
            meaning = f"In the long run, by the best model with that remedy, which fits {fits}."
            yield from sides.other_growth("remedied", f"With {self.chosen.cause}", meaning)

    def notes(self) -> Notes:
        notes: list[str] = []
        for remedy in self._tried:
            if remedy.is_over_budget:
                text = (
                    "No model with {cause} was tried, since it would take much longer than the "
                    "listed fits. To try it, write remedies = true under [models]."
                )
                notes.append(Note("remedy_not_fitted", text, cause=remedy.cause))
            elif remedy.models is None:
                text = "No model with {cause} could be fitted."
                notes.append(Note("remedy_not_fitted", text, cause=remedy.cause))
        if any(remedy.keeps_tests for remedy in self._tried):
            text = (
                "The ĉ and p of the remedies include the listed model's test of deaths, which is "
                "slow to repeat. For their own, write remedies = true under [models]."
            )
            notes.append(Note("remedy_keeps_tests", text))
        if self.side_by_side:
            notes += [*self.side_by_side.notes, self._caution()]
        return {"goodness_of_fit": notes}

    def _caution(self) -> Caution:
        """What the refits have shown, and so the one thing to do about the lack of fit."""
        if self.improves:
            text = (
                "Of the remedies tried, a model with {cause} fits best, and better than any that "
                "was listed. The other results do not use it. {advice}"
            )
            advice = f"Under [models], write {in_prose(self.lines)}."
            return Caution("remedy_fits_better", text, cause=self.chosen.cause, advice=advice)
        advice = "Look for mistakes in the data, and for a group that the formulas leave out."
        tests = self._listed.goodness_of_fit
        if tests and tests.fails and self._listed.c_hat == 1:
            advice = 'Under [models], write c_hat = "tests", which widens the intervals.'
        text = "A model with {cause} fits no better, so the cause lies elsewhere. {advice}"
        return Caution("remedy_fits_no_better", text, cause=self.chosen.cause, advice=advice)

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

    @property
    def _sides(self) -> tuple[str, str]:
        """The reading that the study asked for, and the other."""
        return ("dead", "censored") if self.taken_as_dead else ("censored", "dead")

    def _change(self) -> str:
        return f"If they all {_FATES[self._sides[1]]}, " + self.side_by_side.change(*self._sides)

    def answers(self) -> Iterator[Line]:
        text = f"The answers assume that they all {_FATES[self._sides[0]]}. " + self._change()
        text += ". The truth lies between the two readings."
        yield Line("What of the animals that disappeared?", text, Rank.LEADING)

    def headlines(self) -> Iterator[Line]:
        yield Line("Disappearances", self._change(), Rank.LEADING)

    def other_growth(self) -> Iterator[OtherGrowth]:
        other = self._sides[1]
        meaning = f"In the long run, if every animal that disappeared {_FATES[other]}."
        return self.side_by_side.other_growth(other, f"If the missing {_FATES[other]}", meaning)

    def notes(self) -> Notes:
        return {"models": self.side_by_side.notes}

    @cached_property
    def tables(self) -> Tables:
        return {"disappearances": self.side_by_side.table}

    def document(self) -> dict[str, Any]:
        return self.tables


def _figures(forecast: Forecast, varies: bool) -> dict[str, Mapping[Any, Any]]:
    """The mean rates of a forecast, the λ that they give, and its λs if either side `varies`."""
    figures: dict[str, Mapping[Any, Any]] = {}
    for row in rates_behind(forecast).to_dict("records"):
        name = rate_name(row, len(forecast.matrix) == 1)
        if name in figures:  # A parent can add daughters to several stages.
            name += " into " + Stages(row["to"])
        figures[name] = row
    figures["growth rate λ"] = forecast.lambda_.fields()
    if varies:
        figures["long-run growth rate λs"] = forecast.long_run_growth[0].fields()
    return figures


def _rows(sides: Mapping[str, Mapping[str, Mapping[Any, Any]]]) -> dict[str, dict[str, Any]]:
    """From figures by side and name, a row for each name that has the columns of every side."""
    rows: dict[str, dict[str, Any]] = {}
    for key, side in sides.items():
        for name, figure in side.items():
            row = rows.setdefault(name, {})
            row |= {key + ending: figure.get(column) for column, ending in _ENDINGS.items()}
    return rows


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
