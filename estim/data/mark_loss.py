"""The correction of survival for lost marks (Arnason and Mills 1981).

An animal that has lost its mark is never known again, so the likelihood estimates survival times
the chance of keeping the mark. Dividing by that retention gives survival, if marks are lost at one
rate whatever their age and whatever becomes of the animal.
"""

from functools import cached_property
from typing import Any

import numpy as np

from estim.arrays import Floats
from estim.inference.inputs import TypedRate
from estim.messages import InputError
from estim.notes import Note

_YEARS_IN = {"month": 1 / 12, "day": 1 / 365.25}
_DRAWS = 200_000


def checked_loss(given: Any) -> TypedRate:
    """The key `mark_loss`: one yearly chance, with any error."""
    loss = TypedRate.checked(given, "mark_loss", "probability")
    if loss.sd_between_years or loss.value.estimate == 1:
        raise InputError(f"mark_loss is {given!r}. Give one chance below 1, with its se.")
    return loss


class Retention:
    """The chance of keeping a mark for one `time_unit`, from the yearly chance of its `loss`."""

    def __init__(self, loss: TypedRate, time_unit: str) -> None:
        self.loss, self._years = loss, _YEARS_IN.get(time_unit, 1.0)
        self.estimate = float(self.given(loss.value.estimate))

    def given(self, yearly_loss: Floats | float) -> Floats:
        return np.power(1 - np.asarray(yearly_loss), self._years)

    @property
    def cv(self) -> float:
        return self._spread[0]

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        return self.given(self.loss.value.draws(count, rng)).clip(min=1e-12)

    def corrected(self, apparent: Floats) -> Floats:
        """The estimate, error and 95% limits of some survivals, shaped (4, rate) as `apparent` is.

        The errors are joined by the delta method. The distances to the limits are joined on the log
        scale (Zou and Donner 2008), which also serves for profile limits. Nothing exceeds 1.
        """
        estimate, se, low, high = apparent / self.estimate
        cv, up, down = self._spread
        with np.errstate(divide="ignore", invalid="ignore"):
            lower = estimate * np.exp(-np.hypot(np.log(estimate / low), up))
            upper = estimate * np.exp(np.hypot(np.log(high / estimate), down))
        low, high = np.where(estimate > 0, [lower, upper], [low, high])
        return np.array([estimate, np.hypot(se, estimate * cv), low, high]).clip(max=1)

    def note(self) -> Note:
        text = "Survival is corrected for a loss of marks of {loss:.3g} a year"
        if self.loss.has_error:
            text += ", and its errors and intervals include the error of that loss."
        else:
            text += ". That is taken as exact, which makes the intervals too narrow: give its se."
        return Note("mark_loss", text, loss=self.loss.value.estimate)

    @cached_property
    def _spread(self) -> tuple[float, float, float]:
        """The CV, and the distances of the log from its upper and its lower 95% limit."""
        if not self.loss.has_error:
            return 0.0, 0.0, 0.0
        ratios = self.draws(_DRAWS, np.random.default_rng(0)) / self.estimate
        least, most = np.log(np.quantile(ratios, [0.025, 0.975]))
        return float(ratios.std()), max(most, 0.0), max(-least, 0.0)
