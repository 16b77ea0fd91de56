"""What a fit would know if its study were longer, larger or better at finding animals."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from estim.arrays import Floats
from estim.data.histories import MOST_OCCASIONS, Histories
from estim.data.rainfall import Rainfall
from estim.data.yearly import Series
from estim.messages import InputError, check_keys, whole_number
from estim.recapture.fitting.estimability import assess
from estim.recapture.fitting.neighbours import Fitted
from estim.recapture.fitting.optimise import Search, closest, polish
from estim.recapture.fitting.solution import Solution
from estim.recapture.model.design import Design
from estim.recapture.model.likelihood import Model
from estim.recapture.model.setting import Setting
from estim.recapture.simulate import simulate_study

# A study of this many animals shows the expected information to about 1%.
_ANIMALS = 20_000


@dataclass(frozen=True)
class Plan:
    """`resighting` raises every lower rate to it, and `animals` multiplies the number marked."""

    more_years: int = 0
    resighting: float | None = None
    animals: float = 1.0

    @classmethod
    def checked(cls, changes: Mapping[str, Any]) -> "Plan":
        check_keys(changes, cls.__annotations__, "A plan")
        for key, value in changes.items():
            most = 1 if key == "resighting" else 1000
            if key == "more_years":
                whole_number(value, "Plans: more_years", 0, MOST_OCCASIONS // 5)
            elif not isinstance(value, Real) or not 0 < float(value) <= most:
                raise InputError(f"Plans: {key} is {value!r}. Give a number above 0, up to {most}.")
        return cls(**changes)


def expected_fit(solution: Solution, plan: Plan, rng: np.random.Generator) -> tuple[Fitted, float]:
    """The same model fitted to many copies of the planned study, simulated from the estimates,
    and the ĉ that scales its information back to one copy."""
    old = solution.model
    setting = _longer(old.setting, plan.more_years)
    model = _model(setting, old)
    pairs = zip(old.designs, model.designs, strict=True)
    truth = np.concatenate([_carried(solution, before, after, plan) for before, after in pairs])
    planned = replace(solution, model=model, optimum=replace(solution.optimum, coefficients=truth))

    copies = max(1, round(_ANIMALS / setting.histories.animals))
    large = _model(setting.around(simulate_study(planned, rng, copies)), old)
    pairs = zip(model.designs, large.designs, strict=True)
    start = np.concatenate([_carried(planned, before, after, Plan()) for before, after in pairs])
    value, start = large.descend(start)
    optimum = polish(large, Search(start, (value,)))
    fitted = Fitted(large, optimum, assess(large, optimum) if optimum.converged else None)
    return fitted, solution.c_hat * copies / plan.animals


def _model(setting: Setting, like: Model) -> Model:
    return Model(*(Design(setting, design.rate, design.formula.text) for design in like.designs))


def _repeated(occasions: int, more: int) -> np.ndarray:
    """The occasion that each added one repeats. The ends of a study are unlike the rest."""
    return 1 + np.arange(more) % max(occasions - 2, 1)


def _longer(setting: Setting, more: int) -> Setting:
    """The study with more occasions, on which marking and covariates repeat earlier ones."""
    if not more:
        return setting
    data, like = setting.histories, _repeated(setting.histories.occasions, more)
    added = data.times[-1] + np.median(np.diff(data.times)) * np.arange(1, more + 1)
    copied = [np.flatnonzero(data.first == occasion) for occasion in like]
    rows = np.concatenate([np.arange(len(data.counts)), *copied])
    codes = np.zeros((len(rows), data.occasions + more), dtype=np.int8)
    codes[: len(data.counts), : data.occasions] = data.codes
    new = np.arange(len(data.counts), len(rows))
    first = data.occasions + np.repeat(np.arange(more), [len(own) for own in copied])
    codes[new, first] = data.codes[rows[new], data.first[rows[new]]]
    histories = Histories(
        codes=codes,
        counts=data.counts[rows],
        released=np.append(data.released, np.ones(len(new), dtype=bool)),
        states=data.states,
        times=np.append(data.times, added),
        labels=[data.labels[row] for row in rows],
        source=data.source,
        first_month=data.first_month,
        traits=tuple(trait._replace(values=trait.values[rows]) for trait in data.traits),
    )
    begin, end, last = map(int, data.year_of(np.append(data.times[[0, -1]], added[-1])))
    wanted = np.arange(end, last + 1)

    def extended(own: Series | Rainfall) -> tuple[np.ndarray, np.ndarray]:
        known = pd.Series(own.at(own.years), own.years).dropna()
        seen = known.loc[begin:end]
        filler = np.resize((seen if len(seen) else known).to_numpy(), len(wanted))
        both = known.combine_first(pd.Series(filler, wanted))
        return both.index.to_numpy(), both.to_numpy(dtype=float)

    changes: dict[str, Any] = {}
    if rain := setting.rainfall:
        seasons = {name: Rainfall(*extended(own), own.source) for name, own in rain.seasons.items()}
        changes["rainfall"] = Rainfall(*extended(rain), rain.source, seasons=seasons)
    if yearly := setting.yearly:
        series = {name: Series(*extended(own), own.source) for name, own in yearly.series.items()}
        changes["yearly"] = replace(yearly, series=series)
    return setting.around(histories, **changes)


def _carried(solution: Solution, old: Design, new: Design, plan: Plan) -> Floats:
    """The coefficients that give a new design the rates of an old one."""
    frame, times = new.contexts.frame.copy(), old.setting.histories.times
    later = new.setting.histories.times[len(times) - 1 :]
    # The last occasion starts an interval only in the longer study, so it too needs a stand-in.
    stand_ins = dict(zip(later, times[_repeated(len(times), len(later))], strict=True))
    for name, known in (("time", old.setting.times(old.rate)), ("cohort", times[:-1])):
        if name in frame:
            frame[name] = [t if t in known else stand_ins.get(t, t) for t in frame[name]]
    link, spoken = old.link_at(frame)
    logits = link.matrix @ solution.coefficients_of(old)
    table = pd.DataFrame(np.where(spoken, logits, np.nan).reshape(len(frame), -1))
    logits = table.fillna(table.mean()).fillna(0).to_numpy().ravel()
    if old.rate == "resighting" and plan.resighting is not None:
        logits = np.maximum(logits, logit(min(plan.resighting, 1 - 1e-6)))
    return closest(new, logits)
