"""Histories written as strings, such as 0A0B, wherever they come from."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from estim.arrays import Bools, Floats
from estim.data.histories import MOST_OCCASIONS, NOT_SAMPLED, NOT_SEEN, check_size
from estim.lifecycle import natural_order
from estim.messages import Caution, InputError, counted, listed, plain_number, whole_number


def decode(
    texts: Sequence[str], labels: list[str], source: str, occasions: int | None, notes: list[str]
) -> tuple[NDArray[np.int8], tuple[str, ...]]:
    """Return the codes and states of some histories, in which 0 is "not seen" and a dot is "not
    sampled". Lost leading zeros are put back only if the number of `occasions` is given."""
    for text, label in zip(texts, labels, strict=True):
        if re.fullmatch(r"[0-9][.,]?[0-9]*[eE][+-][0-9]+", text):
            raise InputError(
                f'{source}, {label}: the history "{text}" has lost digits or zeros in a '
                "spreadsheet. Export the column again as text."
            )
        if stray := re.search(r"[\s,;\"'/]", text):
            raise InputError(
                f'{source}, {label}: the history "{text}" holds "{stray[0]}". Write one character '
                "for each occasion, with nothing between them."
            )
    if occasions is not None:
        whole_number(occasions, "occasions", 2, MOST_OCCASIONS)
        padded = [
            text.zfill(occasions) if text.isdigit() and text[0] != "0" else text for text in texts
        ]
        if wrong := [at for text, at in zip(padded, labels, strict=True) if len(text) != occasions]:
            raise InputError(
                f"{source}, {listed(wrong, 5)}: the history does not have {occasions} "
                "occasions. Correct it."
            )
        if count := sum(map(str.__ne__, padded, texts)):
            restored = counted(count, "history string")
            notes.append(Caution(f"{source}: put back the leading zeros of {restored}."))
        texts = padded
    lengths = Counter(map(len, texts))
    if len(lengths) > 1:
        if all(text.isdigit() and text[0] != "0" for text in texts):
            usual = max(lengths)
            advice = (
                "A spreadsheet may have dropped leading zeros: export the column again as "
                "text, or give the number of occasions."
            )
        else:
            usual = lengths.most_common(1)[0][0]
            advice = "Give every history one character for each occasion."
        pairs = zip(texts, labels, strict=True)
        odd = [f'{label} ("{text}")' for text, label in pairs if len(text) != usual]
        raise InputError(
            f"{source}: the histories differ in length. Expected {usual} occasions, but see "
            f"{listed(odd, 5)}. {advice}"
        )
    states = tuple(natural_order(set("".join(texts)) - {"0", "."}))
    check_size(source, len(texts[0]), len(states), len(texts))
    characters = np.array(texts).view("U1").reshape(len(texts), -1)
    codes = np.where(characters == ".", NOT_SAMPLED, NOT_SEEN).astype(np.int8)
    for code, state in enumerate(states, 1):
        codes[characters == state] = code
    return codes, states


def occasion_times(
    codes: NDArray[np.int8],
    source: str,
    notes: list[str],
    first_occasion: float | None = None,
    intervals: Sequence[float] | None = None,
) -> Floats:
    """The time of each column of some histories. Adds a caution about columns with no sighting."""
    steps = np.ones(codes.shape[1] - 1) if intervals is None else np.array(intervals, dtype=float)
    if steps.shape != (codes.shape[1] - 1,) or not (np.isfinite(steps) & (steps > 0)).all():
        raise InputError(
            f"{source} has {counted(codes.shape[1], 'occasion')}, so intervals needs "
            f"{counted(codes.shape[1] - 1, 'number')} above 0. Found {intervals}."
        )
    first = 1 if first_occasion is None else first_occasion
    times = np.round(first + np.append(0, steps.cumsum()), 9)
    marked = np.maximum.accumulate(codes > 0, axis=1)
    empty = ~(codes > 0).any(axis=0) & (marked & (codes == NOT_SEEN)).any(axis=0)
    if empty.any():
        caution = Caution(
            f"{source}: no animal was seen at time {listed(map(plain_number, times[empty]))}. "
            "This is read as a search that found none; if there was no field work, write dots "
            "in place of the zeros."
        )
        notes.append(caution)
    return times


def check_frequencies(has_animals: Bools, source: str, notes: list[str]) -> None:
    """Count the lines of a file that hold no animals, and refuse a file that has no others."""
    if not has_animals.any():
        raise InputError(f"{source}: every frequency is 0, so it holds no animals.")
    if empty := (~has_animals).sum():
        notes.append(f"{source}: set aside {counted(empty, 'line')} with a frequency of 0.")
