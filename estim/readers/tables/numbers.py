"""Numbers as people type them, with a decimal point or a decimal comma."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, Ints
from estim.messages import InputError

_DASHES = ("-", "--", "---")
MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "nd", "s/d", "?", ".", *_DASHES}
_YES = ("y", "yes", "t", "true", "x", "oui", "si", "sí", "sim", "vrai", "verdadero", "verdadeiro")
_NO = ("n", "no", "f", "false", "non", "nao", "não", "faux", "falso")
_ANSWERS = dict.fromkeys(("1", *_YES), True) | dict.fromkeys(("0", *_NO), False)
MISSING_CODES = (-9, -9.99, -99, -99.9, -99.99, -999, -999.9, -9999, -9999.9, -99999)

_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[A-ZÚ/0]+[!?]|#N/[AD]|#NV|Err:5[0-9]{2}|#{3,}")
_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_STYLES = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '’\u202f][0-9]{{3}})+)"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}"
    )
    for mark, other in ((".", ","), (",", "."))
}


def distinct_texts(texts: "pd.Series[str]") -> tuple[Ints, list[str]]:
    """The texts that occur, in the order in which they first do, and each row's position there."""
    codes, distinct = pd.factorize(texts)
    return codes, np.asarray(distinct, dtype=object).tolist()


def by_text(texts: "pd.Series[str]", read: Callable[[str], Any], dtype: Any = None) -> np.ndarray:
    """Read each cell, with one call for each distinct text."""
    codes, distinct = distinct_texts(texts)
    return np.array([read(text) for text in distinct], dtype)[codes]


def is_missing(texts: "pd.Series[str]") -> Bools:
    return by_text(texts, lambda text: text.lower() in MISSING, bool)


def is_number(text: str) -> bool:
    return any(style.fullmatch(text.replace("−", "-")) for style in _STYLES.values())


def yes_or_no(text: str) -> bool | None:
    """True for yes or 1, and False for no or 0. Any other cell is None, and so is "yes?"."""
    return _ANSWERS.get(state_names([text])[0].casefold().rstrip(".!"))


def is_spreadsheet_error(text: str) -> bool:
    """Whether a cell shows #REF!, #N/A or the like, in any language."""
    return bool(_SPREADSHEET_ERROR.fullmatch(text))


def state_names(texts: list[str]) -> list[str]:
    """Write "2.0" as "2", since a spreadsheet may add decimals to the name of a state."""
    return [re.sub(r"^([0-9]+)[.,]0+$", r"\1", text) for text in texts]


def to_numbers(texts: "pd.Series[str]", place: Callable[[int], str]) -> Floats:
    """Read some cells that share one decimal mark. Missing values become NaN.

    `place` names the cell at a position, for the error.
    """
    codes, distinct = distinct_texts(texts)
    given = {
        code: text.replace("−", "-")
        for code, text in enumerate(distinct)
        if text.lower() not in MISSING
    }
    misfits = {
        mark: [code for code, text in given.items() if not style.fullmatch(text)]
        for mark, style in _STYLES.items()
    }

    def refuse(code: int, why: str) -> InputError:
        return InputError(f'{place(int((codes == code).argmax()))}: "{distinct[code]}" {why}')

    mark = min(misfits, key=lambda mark: len(misfits[mark]))
    for code in misfits[mark]:
        if not is_number(given[code]):
            raise refuse(code, "is not a number. Correct it, or leave the cell empty.")
    if wrong := misfits[mark]:
        raise refuse(wrong[0], "has another decimal mark than the rest. Use one throughout.")
    commas = [code for code, text in given.items() if "," in text]
    if commas and not any(misfits.values()):
        raise refuse(commas[0], "could hold a decimal comma or a thousands mark. Remove the comma.")
    values = np.full(len(distinct), np.nan)
    for code, text in given.items():
        values[code] = float(re.sub(rf"[^0-9eE+\-{mark}]", "", text).replace(",", "."))
        if np.isinf(values[code]):
            raise refuse(code, "is too large to be a value. Correct it.")
    return values[codes]
