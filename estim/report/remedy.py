"""What a run reports about the remedies that it tried for failed fit tests."""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from estim.notes import Caution
from estim.report.side_by_side import ForecastOf, Group, SideBySide

if TYPE_CHECKING:
    from estim.recapture.selection.model_set import ModelSet
    from estim.recapture.selection.remedied import Remedied


class RemedyReport:
    """The best model beside the best of the remedies `tried`."""

    def __init__(
        self,
        models: "ModelSet",
        tried: Sequence["Remedied"],
        groups: Sequence[Group],
        forecast_of: ForecastOf,
    ) -> None:
        self._listed, self._tried, self.chosen = models, tried, tried[0]
        self.notes: list[str] = [
            f"No model with {each.cause} could be fitted unasked: it is too large, or failed."
            for each in tried
            if each.models is None
        ]
        self.side_by_side: SideBySide | None = None
        if self.chosen.models is None:
            return
        fits = {"listed": models.best, "remedied": self.chosen.models.best}
        self.side_by_side = SideBySide(fits, groups, forecast_of)
        self.notes += self.side_by_side.notes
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

    def verdict(self) -> str:
        refit = f"A fit test fails, so the best model was fitted again with {self.chosen.cause}."
        if not self.improves:
            return f"{refit} That fits no better, so the cause of the misfit lies elsewhere."
        return (
            f"{refit} That fits better, by {self._least_aic - self.chosen.aic:.1f} in AIC. The "
            "other answers on this page are those of the listed models."
        )

    def document(self) -> dict[str, Any]:
        return {
            "cause": self.chosen.cause,
            "lines": self.lines,
            "side_by_side": self.side_by_side.table if self.side_by_side else [],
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
