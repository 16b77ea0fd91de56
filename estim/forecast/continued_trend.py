"""The future in which a trend in survival, or in the counts, goes on, beside the forecast's own."""

from typing import Any

import pandas as pd

from estim.forecast.management.futures import FutureSettings
from estim.forecast.management.initial import Initial
from estim.forecast.management.risk import Risk
from estim.forecast.simulator import Simulator
from estim.messages import InputError
from estim.notes import Note
from estim.recording import as_member

_WITHOUT_INITIAL = 100
_NO_FORECAST = Note(
    "trend_is_no_forecast",
    "This is what would follow, and not a prediction that it will. A long run of good or bad years "
    "looks like a trend, and few real trends last for decades.",
)


class ContinuedTrend(Risk):
    """The result of `continued_trend`: a `Risk`, whose `plot` shows the forecast's futures too.

    Attributes
    ----------
    baseline
        The `Risk` of the forecast itself, with the same settings.
    p
        That of the trend, judged against the number of years.
    """

    drawn_by = "trend.futures"

    def __init__(self, simulator: Simulator, initial: Initial | None, **given: Any) -> None:
        assert simulator.population.survival_trend is not None
        self.p, _, self.subject = simulator.population.survival_trend
        notes = [_NO_FORECAST]
        # This refuses to go without initial if numbers matter.
        if initial is None and not FutureSettings.checked(simulator, None, **given).given:
            initial, given = _WITHOUT_INITIAL, given | {"offspring": "expected", "threshold": 1}
            words = "No initial number was given, so these are expected numbers from {animals}."
            notes.append(Note("trend_without_initial", words, animals=initial))
        settings = FutureSettings.checked(simulator, initial, **given)
        self.baseline = as_member(Risk(simulator, settings), "baseline", self)
        try:
            population, self._slopes = simulator.population.with_trend()
            with_trend = Simulator(population, simulator.options)
            # Estimated starting numbers are drawn with the rates, so each model has its own.
            settings = FutureSettings.checked(with_trend, initial, **given)
        except InputError as error:
            raise InputError(f"The model with a trend cannot be projected. {error}") from error
        super().__init__(with_trend, settings)
        self.notes = (*population.provenance.notes, *notes, *self.notes)

    @property
    def slopes(self) -> pd.DataFrame:
        """By stage, the change of the logit of survival in one step, with its interval. For
        counts it is the summary of their trend."""
        return self._slopes.copy()

    def headline(self) -> str:
        text = super().headline()
        return f"If the trend in {self.subject} goes on, {text[0].lower()}{text[1:]}"
