"""The checked options of model selection."""

import math
from dataclasses import dataclass, replace
from numbers import Real

from estim.inference.parallel import Workers, checked_workers
from estim.messages import InputError, one_of

CRITERIA = ("AIC", "AICc", "QAIC", "QAICc")
C_HAT_SOURCES = ("tests", "bootstrap")


@dataclass(frozen=True)
class SelectionOptions:
    """`c_hat` is a number, where to estimate it from, or None if no allowance is made."""

    criterion: str
    c_hat: float | str | None
    cut_off: float
    seed: int
    workers: Workers

    @classmethod
    def checked(
        cls, criterion: str, c_hat: float | str | None, cut_off: float, seed: int, workers: Workers
    ) -> "SelectionOptions":
        criterion = one_of(criterion, "criterion", CRITERIA, any_case=True)
        if not isinstance(cut_off, Real) or not float(cut_off) > 0:
            raise InputError(f"cut_off is {cut_off!r}. Give a number above 0, such as 10.")
        workers = checked_workers(workers)
        selection = cls(criterion, None, float(cut_off), seed, workers)
        if c_hat is None and not selection.criterion.startswith("Q"):
            return selection
        return selection.with_c_hat("tests" if c_hat is None else c_hat)

    def with_c_hat(self, c_hat: float | str) -> "SelectionOptions":
        """Any choice of ĉ turns the criterion into its quasi-likelihood form."""
        number = isinstance(c_hat, Real) and not isinstance(c_hat, bool)
        if not (1 <= float(c_hat) < math.inf if number else c_hat in C_HAT_SOURCES):
            raise InputError(
                f'c_hat is {c_hat!r}. Give a number from 1 up, "tests" or "bootstrap".'
            )
        return replace(self, c_hat=c_hat, criterion="Q" + self.criterion.removeprefix("Q"))
