"""The table of a fit's rates: one row for each rate, state and context."""

from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Floats, positions
from estim.messages import listed, plain_number
from estim.recapture.design import Design, distinct
from estim.recapture.prediction import Prediction, Solution

COLUMNS = [
    *("rate", "state", "to", "time", "group", "age", "cohort"),
    *("estimate", "se", "low", "high", "status", "interval", "reason"),
]
_REASONS = {
    "fixed": "Given, or implied by the life cycle or the sampling.",
    "no_data": "No animal informs this rate.",
    "boundary": (
        "At 0 or 1. This model is outside the cut-off and has many such rates, so their profile "
        "intervals were not computed; fit it alone to get them."
    ),
}


def group_variables(design: Design) -> list[str]:
    """The traits that a design treats as categories."""
    traits = design.setting.traits
    return [n for n in design.traits if traits[n].is_group or n in design.formula.classes]


def covariate_means(design: Design) -> dict[str, float]:
    """The mean over animals of each individual covariate that a design treats as a number."""
    setting, groups = design.setting, group_variables(design)
    return {
        name: float(np.average(setting.traits[name].values, weights=setting.histories.counts))
        for name in design.traits
        if name not in groups
    }


def reported_contexts(design: Design) -> pd.DataFrame:
    """A design's contexts, with individual covariates held at their means."""
    if not (means := covariate_means(design)):
        return design.contexts
    contexts = design.contexts.assign(**means)
    _, firsts = distinct([contexts[name].to_numpy() for name in contexts], len(contexts))
    return contexts.iloc[firsts].reset_index(drop=True)


def group_label(levels: dict[str, Any]) -> str:
    """Name a combination of groups, as in "female, site=2"."""
    return ", ".join(
        level if isinstance(level, str) else f"{name}={plain_number(level)}"
        for name, level in levels.items()
    )


def describe_rate(row: Any) -> str:
    """Name a row of the table in words, as in "survival of 3 in 1986 (female)"."""
    text = row["rate"]
    if row.get("to") is not None:
        text += f" from {row['state']} to {row['to']}"
    elif row.get("state") is not None:
        text += f" of state {row['state']}"
    if row.get("time") is not None:
        text += f" in {row['time']}"
    extras = [row["group"]] if row.get("group") is not None else []
    extras += [f"{key} {row[key]}" for key in ("age", "cohort") if row.get(key) is not None]
    return text + (f" ({', '.join(extras)})" if extras else "")


class RateTable:
    """Statuses and normal intervals, which are cheap, and on request the profile intervals."""

    def __init__(self, solution: Solution) -> None:
        self._rows: list[dict[str, Any]] = []
        self._weak: list[tuple[dict[str, Any], Prediction, int]] = []
        self._one_state = len(solution.model.setting.cycle.stages) == 1
        loads = []
        for design in solution.model.designs:
            if design.rate != "transition" or not self._one_state:
                loads.append(self._add(solution, design))
        self._name_partners(np.vstack(loads))

    @property
    def profiles_due(self) -> int:
        return len(self._weak)

    def with_status(self, status: str) -> list[str]:
        """The names of the rates that have a status."""
        return [self._name(row) for row in self._rows if row["status"] == status]

    def _name(self, row: dict[str, Any]) -> str:
        return describe_rate(row | {"state": None} if self._one_state else row)

    def frame(self, *, profile: bool) -> pd.DataFrame:
        while profile and self._weak:
            self._profile(*self._weak[-1])
            self._weak.pop()
        table = pd.DataFrame(self._rows, columns=pd.Index(COLUMNS), dtype=object)
        return table.astype(dict.fromkeys(("estimate", "se", "low", "high"), float))

    def _add(self, solution: Solution, design: Design) -> Floats:
        contexts, options = reported_contexts(design), design.options
        prediction = Prediction(solution, design, contexts)
        share, status = prediction.share, prediction.status
        estimated = status == "estimated"
        estimate = np.where(prediction.usable, prediction.value(share), np.nan)
        se = np.where(
            estimated, prediction.span * share * (1 - share) * prediction.logit_se, np.nan
        )
        low, high = (
            np.where(estimated, prediction.value(limit), np.nan)
            for limit in prediction.normal_limits()
        )
        stages, groups, weak = design.setting.cycle.stages, group_variables(design), prediction.weak
        labels = []
        for context in contexts.to_dict("index").values():
            group = group_label({name: context[name] for name in groups}) or None
            labels.append(
                {"rate": design.rate, "group": group}
                | {
                    key: plain_number(context[key]) if key in context else None
                    for key in ("time", "age", "cohort")
                }
            )
        shown = positions((options.to >= 0) | ~options.reference)
        places = [(c, option) for option in shown for c in range(len(contexts))]
        indices = [c * len(options.state) + option for c, option in places]
        for (c, option), at in zip(places, indices, strict=True):
            row = labels[c] | {
                "state": stages[options.state[option]],
                "to": stages[options.to[option]] if options.to[option] >= 0 else None,
                "estimate": estimate[at],
                "se": se[at],
                "low": low[at],
                "high": high[at],
                "status": str(status[at]),
                "interval": "normal" if estimated[at] else None,
                "reason": _REASONS.get(status[at]),
            }
            self._rows.append(row)
            if weak[at]:
                self._weak.append((row, prediction, at))
        return prediction.unidentified[indices]

    def _name_partners(self, loads: Floats) -> None:
        confounded = np.flatnonzero([row["status"] == "confounded" for row in self._rows])
        for one in confounded:
            tied = confounded[np.abs(loads[confounded] @ loads[one]) > 1e-6]
            names = [self._name(self._rows[other]) for other in tied if other != one]
            self._rows[one]["reason"] = (
                f"Cannot be separated from {listed(names, 4)}."
                if names
                else "These data cannot separate this rate from the others."
            )

    @staticmethod
    def _profile(row: dict[str, Any], prediction: Prediction, at: int) -> None:
        shares = prediction.profile_limits(at)
        row["low"], row["high"] = (prediction.offset[at] + prediction.span[at] * s for s in shares)
        row["interval"] = "profile"
        if row["status"] == "boundary":
            row["reason"] = "At the edge of its range, so it has no standard error."
