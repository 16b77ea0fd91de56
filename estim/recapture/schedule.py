"""A fit's rates for particular animals, interval by interval."""

import numpy as np

from estim.arrays import Bools, Floats, Ints
from estim.data.histories import NOT_SAMPLED, Histories
from estim.recapture.compiled.links import probabilities
from estim.recapture.fitting.solution import Solution
from estim.recapture.model.contexts import Contexts


class Schedule:
    """The fitted rates of the animals in some histories. Methods take an interval, and the row
    and the state of each animal."""

    def __init__(self, solution: Solution, histories: Histories) -> None:
        self.setting = setting = solution.model.setting
        self._watched = (histories.codes[:, 1:] != NOT_SAMPLED) & ~setting.unsampled
        self._intervals = np.diff(histories.times)
        self._contexts, self._values, self._known = [], [], []
        for design in solution.model.designs:
            contexts = design.contexts
            if histories is not setting.histories:
                contexts = Contexts(setting, design.rate, design.needs, histories)
            link, known = design.link_at(contexts.frame)
            values = probabilities(link, solution.coefficients_of(design))
            firsts = design.options.starts[:-1]
            self._contexts.append(contexts)
            self._values.append(values.reshape(len(contexts), -1))
            self._known.append(np.logical_and.reduceat(known.reshape(len(contexts), -1), firsts, 1))
        # The option of each move, with one past the last for those that are forbidden.
        self._moves = np.full(setting.allowed.shape, setting.allowed.sum())
        self._moves[setting.allowed] = np.arange(setting.allowed.sum())
        self._values[1] = np.pad(self._values[1], [(0, 0), (0, 1)])

    def survival(self, t: int, rows: Ints, states: Ints) -> Floats:
        return self._look_up(0, t, rows, 2 * states) ** self._intervals[t]

    def moves(self, t: int, rows: Ints, states: Ints) -> Floats:
        """The last axis is the destination."""
        return self._look_up(1, t, rows[..., None], self._moves[states])

    def resighting(self, t: int, rows: Ints, states: Ints) -> Floats:
        return self._look_up(2, t, rows, 2 * states) * self._watched[rows, t]

    def records(self, t: int, rows: Ints, states: Ints) -> Floats:
        """The last axis is the record that a sighting gets: recognised, and then each code."""
        weights, options = self.setting.sighting_chances()
        assigned = self._look_up(3, t, rows[..., None], options[states])
        return weights[states] * np.where(options[states] < 0, 1, assigned)

    def known(self, rate: int, t: int, rows: Ints, states: Ints) -> Bools:
        """Whether the fit has a value for a rate."""
        known = self._known[rate][self._contexts[rate].of(rows, t), states]
        return known | ~self._watched[rows, t] if rate >= 2 else known

    def _look_up(self, rate: int, t: int, rows: Ints, options: Ints) -> Floats:
        return self._values[rate][self._contexts[rate].of(rows, t), options]
