"""What a fit says about single histories: their probability, and the states behind them."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints, last_true
from estim.data.histories import NOT_SAMPLED, NOT_SEEN, Histories, Trait
from estim.messages import InputError, choices, counted, listed, plain_number
from estim.recapture.model.contexts import Needs
from estim.recapture.model.likelihood import Model
from estim.recapture.model.rates import RATES
from estim.recapture.simulate import Schedule

History = str | Sequence[Any]


def typed_history(model: Model, history: History, traits: Mapping[str, Any]) -> Histories:
    """One history as a user typed it, with its groups and covariates."""
    setting = model.setting
    data, names = setting.histories, setting.records.outcomes
    if not isinstance(history, str | Sequence | np.ndarray):
        raise InputError(f'The history {history!r} is not text. Write it in quotes, as in "0110".')
    entries = [str(entry) for entry in history]
    place = f'The history "{history}"' if isinstance(history, str) else f"The history {entries}"
    if len(entries) != data.occasions:
        raise InputError(
            f"{place} has {counted(len(entries), 'occasion')}, but the study has {data.occasions}. "
            'Give an entry for each, in a list if states have long names: ["young", 0, "adult"].'
        )
    codes = {"0": NOT_SEEN, ".": NOT_SAMPLED, "None": NOT_SEEN}
    codes |= {name: code for code, name in enumerate(names, 1)}
    for entry in entries:
        if entry not in codes:
            raise InputError(
                f'{place}: "{entry}" is not a state. {choices(entry, [*names, 0, "."])}'
            )
    for name in traits:
        if name not in setting.traits:
            advice = choices(name, setting.traits) if setting.traits else "The histories have none."
            raise InputError(f'{place}: "{name}" is no group or covariate. {advice}')
    given = []
    for name in Needs.of_all(design.needs for design in model.designs.values()).traits(setting):
        value, levels = traits.get(name), data.groups.get(name)
        if levels and str(value) not in levels:
            raise InputError(
                f"{place} needs its {name}, as {name}=... {choices(value or '', levels)}"
            )
        if not levels and not (isinstance(value, Real) and np.isfinite(float(value))):
            raise InputError(f"{place} needs its {name}. Give a number, as {name}=...")
        given.append(Trait(name, np.array([str(value) if levels else value])))
    return Histories(
        codes=np.array([[codes[entry] for entry in entries]], dtype=np.int8),
        counts=np.ones(1, dtype=np.int64),
        released=np.ones(1, dtype=bool),
        states=names,
        times=data.times,
        labels=["".join(entries) if isinstance(history, str) else ", ".join(entries)],
        source="The history given",
        traits=tuple(given),
    )


class HiddenMarkovChains:
    """Some histories as hidden Markov chains, whose last state is death."""

    def __init__(self, model: Model, coefficients: Floats, histories: Histories) -> None:
        self.histories, self._records = histories, model.setting.records
        self._schedule = Schedule(model, coefficients, histories)
        self._codes = self._records.translate(histories)[0]
        self._size = len(self._records.cycle.stages)
        seen, final = self._codes > 0, histories.occasions - 1
        # A history that was never in a known state starts after the end, and so has no part.
        self._first = np.where(seen.any(axis=1), seen.argmax(axis=1), final + 1)
        self._last = np.where(histories.released, final, last_true(seen))
        self._filtered, self.log_probability = self._forward()

    def most_likely_path(self) -> pd.DataFrame:
        """Viterbi's path, with each of its states' probability given the whole history."""
        histories, (occasions, count, size) = self.histories, self._filtered.shape
        if (pathless := np.isinf(self.log_probability) | (self._first >= occasions)).any():
            first = pathless.argmax()
            if np.isinf(self.log_probability[first]) or count == 1:
                raise InputError(
                    f"{histories.source}, {histories.labels[first]}: the model allows no path. "
                    "Check it against the life cycle, and that one sighting is in a known state."
                )
        best, origins = self._start(0), np.zeros((occasions, count, size), dtype=np.int16)
        for t in range(occasions - 1):
            routes = best[:, :, None] * self._step(t)
            origins[t], best = routes.argmax(axis=1), routes.max(axis=1) + self._start(t + 1)
            best /= np.maximum(best.max(axis=1, keepdims=True), 1e-300)
        rows, state, future = np.arange(count), best.argmax(axis=1), np.ones((count, size))
        states, chances = np.zeros((count, occasions), dtype=np.int64), np.zeros((count, occasions))
        for t in range(occasions - 1, -1, -1):
            both = self._filtered[t] * future
            states[:, t] = state
            chances[:, t] = both[rows, state] / np.maximum(both.sum(axis=1), 1e-300)
            if t:
                state = origins[t - 1, rows, state]
                future = np.einsum("nrs,ns->nr", self._step(t - 1), future)
                future /= np.maximum(future.max(axis=1, keepdims=True), 1e-300)
        index = np.arange(occasions)
        row, occasion = np.nonzero((self._first[:, None] <= index) & (index <= self._last[:, None]))
        recorded = np.array([None, *self._records.outcomes, None], dtype=object)
        stages = np.array([*self._records.cycle.stages, None], dtype=object)
        return pd.DataFrame(
            {
                "history": np.array(histories.labels)[row],
                "time": np.array([plain_number(time) for time in histories.times])[occasion],
                "recorded": pd.Series(recorded[self._codes[row, occasion]], dtype=object),
                "alive": states[row, occasion] < self._size,
                "state": pd.Series(stages[states[row, occasion]], dtype=object),
                "probability": chances[row, occasion],
            }
        )

    def _forward(self) -> tuple[Floats, Floats]:
        """The states' chances given the records so far, and each history's log probability."""
        filtered, total = [self._start(0)], np.zeros(len(self._first))
        for t in range(self.histories.occasions - 1):
            self._check_known(t, filtered[t])
            joint = np.einsum("nr,nrs->ns", filtered[t], self._step(t))
            chance = np.where(self._first <= t, joint.sum(axis=1), 1.0)
            with np.errstate(divide="ignore"):
                total += np.log(chance)
            filtered.append(joint / np.maximum(chance, 1e-300)[:, None] + self._start(t + 1))
        return np.array(filtered), total

    def _start(self, occasion: int) -> Floats:
        weights = self._records.weights[np.maximum(self._codes[:, occasion] - 1, 0)]
        return np.pad(weights * (self._first == occasion)[:, None], [(0, 0), (0, 1)])

    def _step(self, t: int) -> Floats:
        """By history, origin and destination: the chance of that change and of the next record."""
        schedule, size, codes = self._schedule, self._size, self._codes[:, t + 1]
        rows, states = np.arange(len(codes))[:, None], np.arange(size)[None]
        alive, seen = schedule.survival(t, rows, states), schedule.resighting(t, rows, states)
        record: Ints = np.maximum(codes - size, 0)
        given = schedule.records(t, rows, states)[rows, states, record[:, None]]
        given = given * ((codes[:, None] > size) | (codes[:, None] == states + 1))
        shown = np.where(codes[:, None] > 0, seen * given, 1 - seen)
        step = np.zeros((len(codes), size + 1, size + 1))
        step[:, :size, :size] = alive[:, :, None] * schedule.moves(t, rows, states) * shown[:, None]
        step[:, :size, size], step[:, size, size] = (1 - alive) * (codes <= 0)[:, None], codes <= 0
        step[self._last <= t] = np.eye(size + 1)
        return step

    def _check_known(self, t: int, filtered: Floats) -> None:
        """Refuse a typed history that needs a rate that the fit does not estimate."""
        setting = self._schedule.setting
        if self.histories is setting.histories:
            return
        present = (filtered[0, :-1] > 0) & (not setting.unsampled[t:].all())
        states = np.arange(self._size)
        for rate in RATES.values():
            acts = present @ setting.allowed if rate.at_sighting else present
            unknown = acts & ~self._schedule.known(rate, t, np.zeros_like(states), states)
            if unknown.any():
                raise InputError(
                    f"The history {self.histories.labels[0]} needs the {rate} of state "
                    f"{listed(np.array(setting.cycle.stages)[unknown])} in "
                    f"{plain_number(setting.times(rate)[t])}, which no data inform. Use a simpler "
                    "model, or give its value with fixed."
                )
