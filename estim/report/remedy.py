"""What a run reports about the remedies that it tried for failed fit tests."""

import json
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from estim.forecast.forecast import Forecast
from estim.inference.estimates import Quantity
from estim.messages import Caution, InputError
from estim.recapture.estimates.cases import describe_rate

if TYPE_CHECKING:
    from estim.recapture.fit import Fit
    from estim.recapture.selection.model_set import ModelSet
    from estim.recapture.selection.remedied import Remedied

Group = str | None
_MOST_SURVIVALS, _MOST_GROUPS = 6, 4
_GROWTH = "growth rate λ"


class RemedyReport:
    """The best model beside the best of the remedies `tried`. `forecast_of` projects one fit for
    one of the `groups`, in the way that the study asks for."""

    def __init__(
        self,
        models: "ModelSet",
        tried: Sequence["Remedied"],
        groups: Sequence[Group],
        forecast_of: Callable[["Fit", Group], Forecast],
    ) -> None:
        self._listed, self._tried, self.chosen = models, tried, tried[0]
        self.notes: list[str] = [
            f"No model with {each.cause} could be fitted unasked: it is too large, or failed."
            for each in tried
            if each.models is None
        ]
        self.side_by_side = pd.DataFrame()
        if self.chosen.models is None:
            return
        fits = models.best, self.chosen.models.best
        rows = _survivals(*fits)
        for group in groups[:_MOST_GROUPS]:
            try:
                before, after = (forecast_of(fit, group).lambda_ for fit in fits)
            except InputError as error:
                self.notes.append(f"The remedied model has no growth rate to compare. {error}")
                continue
            rows.append(_row(f"{_GROWTH} ({group})" if group else _GROWTH, before, after))
        self.side_by_side = pd.DataFrame(rows)
        if self.improves:
            self.notes.append(
                Caution(
                    f"A model with {self.chosen.cause} fits better than any that was listed, and "
                    "the other results do not use it. Under [models], write "
                    f"{'; '.join(self.lines)}."
                )
            )

    @property
    def lines(self) -> list[str]:
        """What to write under `[models]`."""
        return _lines(self.chosen)

    @property
    def improves(self) -> bool:
        return self.chosen.is_better_than(self._least_aic)

    @property
    def tried(self) -> pd.DataFrame:
        """The best listed model and each remedy, with the fit tests that it leaves unexplained."""
        named: list[tuple[str, str, ModelSet | None]] = [("as listed", "", self._listed)]
        named += [(each.cause, "; ".join(_lines(each)), each.models) for each in self._tried]
        return pd.DataFrame(
            {"remedy": cause, "change": change, **_scores(models)}
            for cause, change, models in named
        )

    @property
    def shown(self) -> pd.DataFrame:
        """`side_by_side` as text, with only the first few survivals."""
        table = self.side_by_side
        table = table[(table.index < _MOST_SURVIVALS) | table["figure"].str.startswith(_GROWTH)]

        def texts(side: str) -> list[str]:
            numbers = table[[side, f"{side}_low", f"{side}_high"]].to_numpy()
            return [_with_limits(*row) for row in numbers]

        sides = {"best listed model": "listed", f"with {self.chosen.cause}": "remedied"}
        return pd.DataFrame({"": table["figure"]} | {name: texts(sides[name]) for name in sides})

    def verdict(self) -> str:
        refit = f"A fit test fails, so the best model was fitted again with {self.chosen.cause}."
        if not self.improves:
            return f"{refit} That fits no better, so the cause of the misfit lies elsewhere."
        return (
            f"{refit} That fits better, by {self._least_aic - self.chosen.aic:.1f} in AIC. The "
            "other answers on this page are those of the listed models."
        )

    def headline(self) -> str:
        first, last = self.side_by_side.iloc[[0, -1]].to_dict("records")
        changes = [
            f"{row['figure']} goes from {row['listed']:.3f} to {row['remedied']:.3f}"
            for row in ([first, last] if last["figure"].startswith(_GROWTH) else [first])
        ]
        return f"With {self.chosen.cause}, {' and '.join(dict.fromkeys(changes))}"

    def document(self) -> dict[str, Any]:
        return {
            "cause": self.chosen.cause,
            "lines": self.lines,
            "side_by_side": self.side_by_side,
            "tried": self.tried,
        }

    @property
    def _least_aic(self) -> float:
        return min(fit.aic for fit in self._listed if fit.converged)


def _lines(remedied: "Remedied") -> list[str]:
    return [
        f"{key} = {json.dumps(value, ensure_ascii=False)}"
        for key, value in remedied.changes.items()
    ]


def _scores(models: "ModelSet | None") -> dict[str, float]:
    if models is None or models.goodness_of_fit is None:
        return {}
    best, tests = models.best, models.goodness_of_fit
    scores = {"parameters": best.parameters, "aic": best.aic}
    return scores | {"c_hat": tests.c_hat, "p": tests.effective_p}


def _survivals(listed: "Fit", remedied: "Fit") -> list[dict[str, Any]]:
    """Each survival, averaged over the years. A remedy adds no term to its formula."""
    one_state = len(listed.model.setting.cycle.stages) == 1
    tables = (fit.predict().query("rate == 'survival'") for fit in (listed, remedied))
    return [
        _row(describe_rate(before, one_state), _quantity(before), _quantity(after))
        for before, after in zip(*(table.to_dict("records") for table in tables), strict=True)
    ]


def _quantity(row: dict[Any, Any]) -> Quantity:
    return Quantity(row["estimate"], row["se"], row["low"], row["high"])


def _row(figure: str, listed: Quantity, remedied: Quantity) -> dict[str, Any]:
    row: dict[str, Any] = {"figure": figure}
    for side, value in (("listed", listed), ("remedied", remedied)):
        row |= {side: value.estimate, f"{side}_low": value.low, f"{side}_high": value.high}
    return row


def _with_limits(estimate: float, low: float, high: float) -> str:
    if pd.isna(estimate):
        return "no estimate"
    return f"{estimate:.3f}" if pd.isna(low) else f"{estimate:.3f} ({low:.3f}–{high:.3f})"
