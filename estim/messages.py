"""How estim speaks to its user: errors, and the phrases that they share with notes."""

import difflib
import locale
import re
import sys
from collections.abc import Collection, Iterable, Mapping
from itertools import islice
from numbers import Integral

_SPELLED = {"λs": "lambda_s", "λ": "lambda", "ĉ": "c-hat", "φ": "phi", "ψ": "psi", "χ": "chi"}
_SPELLED |= {"σ": "sigma", "Δ": "delta", "−": "-", "≥": ">=", "≤": "<=", "→": "->", "∞": "inf"}
_SPELLED |= {"√": "sqrt", "≈": "~", "₀": "0", "ᵇ": "^b", "♀": "F", "♂": "M", "\u202f": " "}


class InputError(ValueError):
    """The data or options cannot be used. The message names the place and the next step."""


class WriteError(InputError):
    """The outputs cannot be written. The work that was done for them is still good."""


class EstimWarning(UserWarning):
    """Something in the data or the results that the user should know before relying on them."""


def listed(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas, cutting a long list short."""
    items = items if isinstance(items, Collection) else list(items)
    if len(items) > most + 1:
        return f"{', '.join(map(str, islice(items, most)))} and {len(items) - most:,} more"
    return ", ".join(map(str, items))


def in_prose(items: Iterable[object]) -> str:
    """Join items as in "a, b and c"."""
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last


def counted(number: int, noun: str) -> str:
    """Write "1 row" or "3 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def percentage(chance: float) -> str:
    """A chance from a simulation, which can show neither that there is none nor a certainty."""
    if chance <= 0.005 or chance >= 0.995:
        return "under 1%" if chance < 0.5 else "over 99%"
    return f"{chance:.0%}"


def rounded_number(animals: float, signed: bool = False) -> str:
    """A number of animals to three significant figures."""
    if not abs(animals) < 1e9:
        return "over a billion"
    rounded = round(float(f"{animals:.3g}"))
    return f"{rounded:{'+' if signed and rounded else ''},}".replace("-", "−")


def choices(name: object, known: Iterable[object]) -> str:
    """The sentence that follows an unknown name: its likely spelling, and what is known."""
    names = [str(item) for item in known]
    by_lower = {item.lower(): item for item in names}
    close = difflib.get_close_matches(str(name).lower(), list(by_lower)[:5000], n=1)
    guess = f'Did you mean "{by_lower[close[0]]}"? ' if close else ""
    most = 20 if len("".join(names[:21])) < 300 else 4
    return f"{guess}Choose from: {listed([name[:60] for name in names], most)}."


def check_keys(given: object, known: Collection[str], place: str) -> None:
    """Refuse anything but a table whose keys are all known."""
    if not isinstance(given, Mapping):
        raise InputError(f"{place} is {given!r}. Give a table with keys from: {listed(known, 20)}.")
    for key in given:
        if key not in known:
            raise InputError(f'{place} has no key "{key}". {choices(key, known)}')


def one_of(value: object, name: str, known: Iterable[str], any_case: bool = False) -> str:
    """Check a word that the user typed, and return it as it is known."""
    for word in (known := list(known)):
        if value == word or (any_case and str(value).lower() == word.lower()):
            return word
    raise InputError(f'{name} is "{value}". {choices(value, known)}')


def whole_number(value: object, name: str, least: int, most: int) -> int:
    """Check a count that the user typed."""
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    raise InputError(f"{name} is {value!r}. Give a whole number from {least:,} to {most:,}.")


def plain_number(value: float) -> int | float:
    """A whole time or age as an integer, so that 1985.0 reads and serialises as 1985."""
    value = round(float(value), 9)
    return int(value) if value.is_integer() else value


def inert(text: str) -> str:
    """Text from a user's file, without the control characters that could drive a terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]", " ", text)


def p_value(p: float) -> str:
    """As in "= 0.03" or "< 0.001"."""
    return "< 0.001" if p < 0.001 else f"= {p:.{3 if p < 0.1 else 2}f}"


def printable(text: str) -> str:
    """Text that can be printed to a file on Windows, which has no λ. The symbols are spelled out,
    and any other character that this computer's streams lack is escaped."""
    for symbol, word in _SPELLED.items():
        text = text.replace(symbol, word)
    for encoding in (getattr(sys.stdout, "encoding", None), locale.getpreferredencoding(False)):
        text = text.encode(encoding or "utf-8", "backslashreplace").decode(encoding or "utf-8")
    return text
