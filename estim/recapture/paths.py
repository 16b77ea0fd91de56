"""What a fit says about single histories: their probability, and the states behind them."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.data.encounters import MARKED_AT_AGE, NOT_SAMPLED, NOT_SEEN
from estim.data.histories import Histories
from estim.data.traits import Trait
from estim.messages import InputError, choices, counted, plain_number
from estim.recapture.likelihood import Model
from estim.recapture.model.chain import GONE, NO_EVENT
from estim.recapture.model.contexts import Needs

History = str | Sequence[Any]


def typed_history(model: Model, history: History, traits: Mapping[str, Any]) -> Histories:
    """One history as a user typed it, with its groups and covariates."""
    setting = model.setting
    data, names = setting.histories, setting.records.outcomes
    data.about.require("typed_history")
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
    if data.age_classes:  # By default it was marked at the first age of its first stage.
        age = next((data.age_classes[each] for each in entries if each in data.age_classes), 0)
        given = [trait for trait in given if trait.name != MARKED_AT_AGE]
        given.append(Trait(MARKED_AT_AGE, np.array([traits.get(MARKED_AT_AGE, age)], dtype=float)))
    return Histories(
        age_classes=data.age_classes,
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
    """Some histories, each followed along a model's chain."""

    def __init__(self, model: Model, coefficients: Floats, histories: Histories) -> None:
        histories.about.require("paths")
        self.histories, self._records = histories, model.setting.records
        self._by_class = "class" in model.hidden
        self._edges = model.setting.edge_chances(model.rates_at(coefficients), histories)
        self._chain, self._codes = self._edges.chain, self._records.translate(histories)[0]
        self._events = self._chain.events_of(histories, self._codes)
        self._filtered, self.log_probability = self._forward()

    def most_likely_path(self) -> pd.DataFrame:
        """Viterbi's path, with each of its stages' probability given the whole history."""
        histories, in_study = self.histories, self._events != NO_EVENT
        if (pathless := np.isinf(self.log_probability) | ~in_study.any(axis=1)).any():
            first = pathless.argmax()
            if np.isinf(self.log_probability[first]) or len(in_study) == 1:
                raise InputError(
                    f"{histories.source}, {histories.labels[first]}: the model allows no path. "
                    "Check it against the life cycle, and that one sighting is in a known state."
                )
        row, occasion = np.nonzero(in_study)
        states, smoothed = self._viterbi()[row, occasion], self._smoothed()[occasion, row]
        stage = self._chain.stage[states]
        recorded = np.array([None, *self._records.outcomes, None], dtype=object)
        stages = np.array([*self._records.cycle.stages, None], dtype=object)
        table = pd.DataFrame(
            {
                "history": np.array(histories.labels)[row],
                "time": np.array([plain_number(time) for time in histories.times])[occasion],
                "recorded": pd.Series(recorded[self._codes[row, occasion]], dtype=object),
                "alive": stage >= 0,
                "state": pd.Series(stages[stage], dtype=object),
                "probability": (smoothed * (self._chain.stage == stage[:, None])).sum(axis=1),
            }
        )
        if self._by_class:
            classes = [
                None if state == GONE else str(state.hidden_class + 1)
                for state in self._chain.states
            ]
            table["class"] = pd.Series(np.array(classes, dtype=object)[states], dtype=object)
        return table

    def _forward(self) -> tuple[Floats, Floats]:
        """The forward algorithm: the states' chances given the records so far, as (occasions,
        histories, states), and each history's log probability."""
        now, filtered, total = self._unmarked(), [], np.zeros(len(self._events))
        for occasion in range(self.histories.occasions):
            self._check_known(occasion, now)
            joint = np.einsum("nr,nrs->ns", now, self._step(occasion))
            chance = joint.sum(axis=1)
            with np.errstate(divide="ignore"):
                total += np.log(chance)
            filtered.append(now := joint / np.maximum(chance, 1e-300)[:, None])
        return np.array(filtered), total

    def _smoothed(self) -> Floats:
        """The backward pass: the states' chances given all the records, in the same shape."""
        future, joint = np.ones(self._filtered.shape[1:]), self._filtered.copy()
        for occasion in range(len(joint) - 1, 0, -1):
            future = np.einsum("nrs,ns->nr", self._step(occasion), future)
            future /= np.maximum(future.max(axis=1, keepdims=True), 1e-300)
            joint[occasion - 1] *= future
        return joint / np.maximum(joint.sum(axis=2, keepdims=True), 1e-300)

    def _viterbi(self) -> Ints:
        """The hidden state on the likeliest path (Viterbi 1967), as (histories, occasions)."""
        best, origins = self._unmarked(), []
        for occasion in range(self.histories.occasions):
            routes = best[:, :, None] * self._step(occasion)
            origins.append(routes.argmax(axis=1))
            best = routes.max(axis=1)
            best /= np.maximum(best.max(axis=1, keepdims=True), 1e-300)
        path = [best.argmax(axis=1)]
        for origin in origins[:0:-1]:
            path.append(origin[np.arange(len(best)), path[-1]])
        return np.array(path[::-1]).T

    def _unmarked(self) -> Floats:
        return np.tile(np.eye(len(self._chain.states))[0], (len(self._events), 1))

    def _step(self, occasion: int) -> Floats:
        """By history, origin and destination: the chance of that change and of this occasion's
        event. Without an event, the state stays as it is."""
        chain, events = self._chain, self._events[:, occasion]
        step = np.zeros((len(events), len(chain.states), len(chain.states)))
        step[events == NO_EVENT] = np.eye(len(chain.states))
        for event in np.unique(events[events != NO_EVENT]):
            rows, edges = np.flatnonzero(events == event), np.flatnonzero(chain.event == event)
            chances = self._edges.chances(self._interval(occasion, event))[:, edges]
            cells = rows[:, None], chain.origin[edges], chain.to[edges]
            np.add.at(step, cells, chances[self._edges.profile[rows]])
        return step

    def _interval(self, occasion: int, event: int) -> int:
        """Marking has the rates of the interval that it starts, if there is one."""
        starts = event >= self._chain.first_marking and occasion < self.histories.occasions - 1
        return occasion if starts else occasion - 1

    def _check_known(self, occasion: int, before: Floats) -> None:
        """Refuse a typed history that needs a rate that the fit does not estimate."""
        setting, chain, event = self._edges.setting, self._chain, self._events[0, occasion]
        t = self._interval(occasion, event)
        uninformative = event == NO_EVENT or (event >= chain.first_marking and t < occasion)
        if self.histories is setting.histories or uninformative or setting.unsampled[t:].all():
            return
        terms = np.unique(chain.factors[(chain.event == event) & (before[0, chain.origin] > 0)])
        for term in terms[~self._edges.known(t)[0, terms]][:1]:
            design, outcome = chain.rate_of(term)
            raise InputError(
                f"The history {self.histories.labels[0]} needs the {design.rate} of state "
                f"{setting.cycle.stages[design.outcomes.state[outcome]]} in "
                f"{plain_number(setting.times(design.rate)[t])}, which no data inform. Use a "
                "simpler model, or give its value with fixed."
            )
