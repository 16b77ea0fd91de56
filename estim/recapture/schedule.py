"""A fit's rates for particular animals, interval by interval."""

import numpy as np

from estim.arrays import Bools, Floats, Ints
from estim.data.histories import NOT_SAMPLED, Histories
from estim.recapture.compiled.links import probabilities
from estim.recapture.model.contexts import Contexts
from estim.recapture.model.likelihood import Model
from estim.recapture.model.rates import Rate


class Schedule:
    """The fitted rates of the animals in some histories. Methods take an interval, and the row
    and the state of each animal."""

    def __init__(self, model: Model, coefficients: Floats, histories: Histories) -> None:
        self.setting = setting = model.setting
        self._watched = (histories.codes[:, 1:] != NOT_SAMPLED) & ~setting.unsampled
        self._intervals = np.diff(histories.times)
        self._contexts, self._values, self._known = {}, {}, {}
        for name, design in model.designs.items():
            contexts = design.contexts
            if histories is not setting.histories:
                contexts = Contexts(setting, design.rate, design.needs, histories)
            link, known = design.link_at(contexts.frame)
            values = probabilities(link, coefficients[model.parts[name]])
            self._contexts[name] = contexts
            # A last column of zeros is the probability of whatever cannot happen.
            self._values[name] = np.pad(values.reshape(len(contexts), -1), [(0, 0), (0, 1)])
            self._known[name] = np.logical_and.reduceat(
                known.reshape(len(contexts), -1), design.outcomes.starts[:-1], axis=1
            )
        self._moves = np.full(setting.allowed.shape, -1)
        self._moves[setting.allowed] = np.arange(setting.allowed.sum())

    def event(self, rate: str, t: int, rows: Ints, states: Ints) -> Floats:
        """The value of a rate with the logit link, whose event is each state's first outcome."""
        return self._look_up(rate, t, rows, 2 * states)

    def survival(self, t: int, rows: Ints, states: Ints) -> Floats:
        return self.event("survival", t, rows, states) ** self._intervals[t]

    def moves(self, t: int, rows: Ints, states: Ints) -> Floats:
        """The last axis is the destination."""
        return self._look_up("transition", t, rows[..., None], self._moves[states])

    def resighting(self, t: int, rows: Ints, states: Ints) -> Floats:
        return self.event("resighting", t, rows, states) * self._watched[rows, t]

    def records(self, t: int, rows: Ints, states: Ints) -> Floats:
        """The last axis is the record that a sighting gets: recognised, and then each code."""
        weights, outcomes = self.setting.sighting_chances()
        assigned = self._look_up("assignment", t, rows[..., None], outcomes[states])
        return weights[states] * np.where(outcomes[states] < 0, 1, assigned)

    def known(self, rate: Rate, t: int, rows: Ints, states: Ints) -> Bools:
        """Whether the fit has a value for a rate, or needs none."""
        known = self._known[rate.name][self._contexts[rate.name].of(rows, t), states]
        return known | ~self._watched[rows, t] if rate.at_sighting else known

    def _look_up(self, rate: str, t: int, rows: Ints, outcomes: Ints) -> Floats:
        return self._values[rate][self._contexts[rate].of(rows, t), outcomes]
