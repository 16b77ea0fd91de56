"""Refusing a set of models that would never finish, and saying first when one will be slow."""

import math
import sys
from collections.abc import Mapping, Sequence

from estim.messages import InputError
from estim.recapture.model.setting import Setting

MOST_MODELS = 5000
_MANY_MOVES = 130


def check_model_count(formulas: Mapping[str, str | Sequence[str] | None]) -> None:
    sizes = {
        rate: len(given) for rate, given in formulas.items() if given and not isinstance(given, str)
    }
    if (models := math.prod(sizes.values())) > MOST_MODELS:
        product = " × ".join(f"{size:,} for {rate}" for rate, size in sizes.items())
        raise InputError(
            f"Every combination of the formulas is fitted, which makes {models:,} models "
            f"({product}), and the limit is {MOST_MODELS:,}. Choose the formula of one rate first, "
            "with the others held general."
        )


def many_moves(setting: Setting) -> str | None:
    """What to say of a life cycle with so many moves that a fit takes minutes."""
    states = len(setting.allowed)
    if (moves := int(setting.allowed.sum()) - states) < _MANY_MOVES:
        return None
    return (
        f"{moves:,} moves between {states} states are to be fitted, which can take minutes. To fit "
        "fewer, list the moves that can happen in the life cycle, or pool the states."
    )


def say_if_slow(setting: Setting) -> None:
    """This goes where progress is shown, since a note would come only after the wait."""
    if (text := many_moves(setting)) and sys.stderr:
        print(f"estim: {text}", file=sys.stderr, flush=True)
