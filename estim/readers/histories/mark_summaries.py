"""MARK's summaries in place of histories: m-arrays, recovery matrices and counts of known fates.

Each becomes the histories that have the same likelihood.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from estim.messages import InputError

# A line of a file, and its fields.
Record = tuple[int, list[str]]
# A line, a history, and its frequency.
_Counted = tuple[int, str, float]


def numbers(fields: list[str], place: str) -> list[float]:
    try:
        return [float(field) for field in fields]
    except ValueError:
        raise InputError(f"{place}: only numbers belong here. Correct the line.") from None


def _triangle(rows: list[Record], source: str, name: str) -> Iterator[tuple[int, list[float]]]:
    """A row of outcomes for each release, and then a row of the releases. Yields the line of each
    release, with the number never found again and then the number found after each interval."""
    totals = numbers(rows[-1][1], f"{source}, line {rows[-1][0]}")
    width = len(rows[0][1])
    for release, (line, fields) in enumerate(rows[:-1]):
        counts = numbers(fields, place := f"{source}, line {line}")
        if len(counts) == width and not any(counts[:release]):
            counts = counts[release:]
        triangular = len(counts) == width - release > 0 and len(totals) == len(rows) - 1
        if not (triangular and min(counts) >= 0 and sum(counts) <= totals[release]):
            raise InputError(
                f"{place}: the {name} is not a triangle that its releases cover. Correct it."
            )
        yield line, [totals[release] - sum(counts), *counts]


def _m_array(rows: list[Record], source: str) -> Iterator[_Counted]:
    for release, (line, counts) in enumerate(_triangle(rows, source, "m-array")):
        for gap, count in enumerate(counts):
            seen = (release, release + gap)
            history = "".join("1" if t in seen else "0" for t in range(release + len(counts)))
            # A recapture ends its history, as a loss does, since its release is counted anew.
            yield line, history, -count if gap else count


def _recovery_matrix(rows: list[Record], source: str) -> Iterator[_Counted]:
    for release, (line, counts) in enumerate(_triangle(rows, source, "recovery matrix")):
        for years, count in enumerate(counts):
            ones = (2 * release, 2 * (release + years) - 1 if years else -1)
            length = 2 * (release + len(counts) - 1)
            yield line, "".join("1" if t in ones else "0" for t in range(length)), count


def _known_fates(rows: list[Record], source: str) -> Iterator[_Counted]:
    """A row for each interval, with the animals at risk and those of them that died."""
    for interval, (line, fields) in enumerate(rows):
        counts = numbers(fields, place := f"{source}, line {line}")
        if len(counts) != 2 or not 0 <= counts[1] <= counts[0]:
            raise InputError(f"{place}: give the number at risk, and how many of them died.")
        for pair, count in (("10", counts[0] - counts[1]), ("11", counts[1])):
            yield line, "00" * interval + pair + "00" * (len(rows) - interval - 1), count


class Summary(NamedTuple):
    kind: str
    histories: Callable[[list[Record], str], Iterator[_Counted]]
    caution: str | None


# By the command that opens the summary of a group.
SUMMARIES = {
    "recapture matrix": Summary(
        "recaptures",
        _m_array,
        "is an m-array, in which every release counts as an animal of its own. That is exact for "
        "models by time and group, but age, cohort and the tests 3 mean nothing.",
    ),
    "recovery matrix": Summary("recoveries", _recovery_matrix, None),
    "known fate": Summary(
        "known_fate",
        _known_fates,
        "holds counts, in which an animal counts anew in every interval. That is exact for models "
        "by time and group, but age and cohort mean nothing.",
    ),
}


def as_records(summary: Summary, groups: list[list[Record]], source: str) -> list[Record]:
    """With a column of frequencies for each group."""
    records = []
    for group, rows in enumerate(groups):
        for line, history, count in summary.histories(rows, source) if rows else ():
            if count:
                frequencies = ["0"] * len(groups)
                frequencies[group] = f"{count:f}"
                records.append((line, [history, *frequencies]))
    return records
