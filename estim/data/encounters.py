"""The occasions within closed sessions."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estim.arrays import Bools, Ints, frozen, last_true
from estim.messages import InputError

NOT_SEEN = 0
NOT_SAMPLED = -1
# The state of a sighting after marking, until the life cycle shows what it was.
NOT_RECORDED = "(not recorded)"
NEVER = -1
# The units of time in which a step is no year.
SHORT_UNITS = ("month", "day")
MOST_OCCASIONS = 500
MOST_STATES = 50
MOST_HISTORY_CELLS = 500_000_000
# The variables that every formula knows, which no group or covariate can stand in for.
BUILT_IN = ("state", "move", "time", "trend", "age", "cohort", "rain")


class Sessions(NamedTuple):
    """`records` has a column for each secondary occasion, with 1 for caught, 0 for not caught and
    −1 for not looked for. Each lies within one `occasion` of the histories, and one `session`. In
    the robust design those two are the same. A closed study is a single session."""

    records: NDArray[np.int8]
    occasion: Ints
    session: Ints

    @property
    def number(self) -> Ints:
        """The place of each secondary occasion in its session, from 1."""
        return np.arange(len(self.session)) - np.searchsorted(self.session, self.session) + 1

    def pooled(self, codes: np.ndarray) -> NDArray[np.int8]:
        """Codes by secondary occasion, as codes by occasion of the histories."""
        firsts = np.unique(self.occasion, return_index=True)[1]
        return np.maximum.reduceat(codes, firsts, axis=1).astype(np.int8)


class Segments(NamedTuple):
    """Histories cut at each sighting: released at `start` in `origin`, next seen at `end` in
    `destination` (both NEVER if not seen again). `last` is the occasion of the segment's last
    sighting of any kind. Occasions and states count from 0."""

    row: Ints
    start: Ints
    origin: Ints
    end: Ints
    destination: Ints
    last: Ints

    @property
    def gap(self) -> Ints:
        """The intervals until the next sighting; 0 if there is none."""
        return np.where(self.end == NEVER, 0, self.end - self.start)


def cut_segments(codes: NDArray[Any], released: Bools, cuts: Bools) -> Segments:
    """Cut histories at the sightings marked in `cuts`, and keep the segments with any risk."""
    occasions = codes.shape[1]
    last_seen = last_true(codes > 0)
    cells = np.flatnonzero(cuts)
    # An animal is at risk until its last sighting, and after it if it was released in time.
    horizon = np.where(released, occasions - 1, last_seen) + occasions * np.arange(len(codes))
    kept = np.flatnonzero(cells < horizon[cells // occasions])
    here, following = cells[kept], np.append(cells, codes.size)[kept + 1]
    row = here // occasions
    start, end = here - row * occasions, following - row * occasions
    again = end < occasions
    origin, destination = codes.take([here, following], mode="clip").astype(np.int64) - 1
    last = np.where(again, end, last_seen[row])
    end[~again] = destination[~again] = NEVER
    return Segments(*map(frozen, (row, start, origin, end, destination, last)))


def check_size(source: str, occasions: int, states: int, rows: int = 1) -> None:
    """Refuse data too small to fit, or so large that a column has surely been misread."""
    if occasions < 2:
        raise InputError(
            f"{source}: there is only one occasion, and survival needs at least two. "
            "Check that the right column or file is being read."
        )
    if occasions > MOST_OCCASIONS:
        raise InputError(
            f"{source}: there are {occasions:,} occasions, and the limit is {MOST_OCCASIONS}. "
            "Look for a mistyped year, or pool the occasions."
        )
    if rows * occasions > MOST_HISTORY_CELLS:
        raise InputError(
            f"{source}: {rows:,} histories of {occasions} occasions are over the limit of "
            f"{MOST_HISTORY_CELLS:,} cells. Pool the occasions, or split the data with where."
        )
    if states > MOST_STATES:
        raise InputError(
            f"{source}: there are {states:,} states, and the limit is {MOST_STATES}. "
            "Check that the right column is read as the state, or pool the states."
        )
