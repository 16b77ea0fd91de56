"""The cases for which a rate is reported, and their labels."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from estim.arrays import Bools, Ints, distinct
from estim.data.traits import group_label
from estim.messages import plain_number
from estim.notes import Phrase, Stages, joined
from estim.recapture.model.contexts import Contexts, Needs
from estim.recapture.model.design import Design

LABELS = ("rate", "state", "to", "time", "group", "age", "cohort")
_HEADERS = pd.Index(LABELS)


class Cases:
    """The contexts that any of some designs of one rate tell apart, one in each row of `frame`.

    `groups` are the traits that they treat as categories. The other traits are individual
    covariates, and are held at their `means` over the animals. The label `group` names the levels
    of the `hidden` variables too.
    """

    def __init__(self, designs: Sequence[Design]) -> None:
        self.design, setting = designs[0], designs[0].setting
        needs = Needs.of_all(design.needs for design in designs)
        classes = {name for design in designs for name in design.formula.classes}
        traits = [setting.traits[name] for name in needs.traits(setting)]
        self.groups = [trait.name for trait in traits if trait.is_group or trait.name in classes]
        self.means = {
            trait.name: float(np.average(trait.values, weights=setting.histories.counts))
            for trait in traits
            if trait.name not in self.groups
        }
        self.hidden = [name for name in setting.hidden(self.design.rate) if name in needs.names]
        alike = (design.contexts for design in designs if design.contexts.needs == needs)
        widest = next(alike, None)
        frame = (widest or Contexts(setting, self.design.rate, needs, setting.histories)).frame
        if self.means:
            frame = frame.assign(**self.means)
            _, firsts = distinct([frame[name].to_numpy() for name in frame], len(frame))
            frame = frame.iloc[firsts].reset_index(drop=True)
        self.frame = frame

    @classmethod
    def of(cls, design: Design) -> "Cases":
        """Those of one design, which all the models that have it share."""
        shared = design.setting.shared
        if ("cases", design) not in shared:
            shared["cases", design] = cls([design])
        return shared["cases", design]

    @cached_property
    def shown(self) -> tuple[pd.DataFrame, Ints, Ints]:
        """The `labels` of all the cases."""
        return self.labels(self.frame)

    def labels(
        self, frame: pd.DataFrame, *, relative: bool = False
    ) -> tuple[pd.DataFrame, Ints, Ints]:
        """A row for each outcome worth showing in each of some contexts. Returns the labels, the
        context of each row, and its position among all the (context, outcome) pairs. A rate that
        is `relative` has rows only if that is asked for."""
        outcomes, setting, rate = self.design.outcomes, self.design.setting, self.design.rate
        shown = outcomes.named if relative else shown_outcomes(self.design)
        outcome = np.repeat(np.flatnonzero(shown), len(frame))
        context = np.tile(np.arange(len(frame)), shown.sum())
        if "previous" in self.hidden:
            came_from = pd.Index(setting.cycle.stages).get_indexer(pd.Index(frame["previous"]))
            possible = np.pad(setting.allowed, [(0, 1), (0, 0)], constant_values=True)
            kept = possible[came_from[context], outcomes.state[outcome]]
            outcome, context = outcome[kept], context[kept]
        kept = setting.of_that_age(frame)[context, outcomes.state[outcome]]
        outcome, context = outcome[kept], context[kept]
        names = np.array([*setting.records.outcomes, None], dtype=object)
        varying = [key for key in ("time", "age", "cohort") if key in frame]
        by_context: dict[str, list[Any]] = {
            key: [*map(plain_number, frame[key])] for key in varying
        }
        within = [name for name in setting.column_variables(rate) if name in frame]
        if grouping := [*self.groups, *within, *self.hidden]:
            rows = frame[grouping].to_dict("records")
            by_context["group"] = [group_label(row, self.hidden) for row in rows]
        columns: dict[str, Any] = {"rate": rate.name, "state": names[outcomes.state[outcome]]}
        for key, values in by_context.items():
            columns[key] = np.array(values, dtype=object)[context]
        if rate.outcome_variable == "class":
            classes = "class=" + np.array(setting.outcome_levels(rate), dtype=object)[outcome]
            columns["group"] = columns["group"] + ", " + classes if grouping else classes
        else:
            columns["to"] = names[outcomes.to[outcome]]
        cells = np.empty((len(context), len(LABELS)), dtype=object)
        for number, key in enumerate(LABELS):
            cells[:, number] = columns.get(key)
        table = pd.DataFrame(cells, columns=_HEADERS, dtype=object)
        return table, context, context * len(outcomes.state) + outcome


def shown_outcomes(design: Design) -> Bools:
    """Tables leave out deaths and misses, and outcomes that are a matter of course."""
    outcomes = design.outcomes
    if design.rate.relative or design.setting.follows_age(design.rate):
        return np.zeros(len(outcomes.state), dtype=bool)
    if not design.rate.projected or len(design.setting.cycle.stages) == 1:
        return outcomes.named & (np.diff(outcomes.starts)[outcomes.state] > 1)
    return outcomes.named


def describe_rate(row: Any, one_state: bool = False) -> Phrase:
    """Name a row of labels in words, as in "survival of state 3 in 1986 (female)"."""
    parts: list[str] = [row["rate"].replace("_", " ")]
    if row.get("to") is not None:
        origin, to = str(row["state"]), str(row["to"])
        if row["rate"] == "transition":  # An assignment leads to a code, which is no stage.
            origin, to = Stages(origin), Stages(to)
        parts.append(Phrase("from {origin} to {to}", origin=origin, to=to))
    elif not one_state:
        parts.append(Phrase("of {state}", state=Stages(str(row["state"]), "state")))
    if row.get("time") is not None:
        parts.append(f"in {row['time']}")
    details = []
    if row.get("group") is not None:
        details.append(row["group"])
    for key in ("age", "cohort"):
        if row.get(key) is not None:
            details.append(f"{key} {row[key]}")
        if key == "age" and row.get("last_age") not in (None, row.get("age")):
            details[-1] += f" to {row['last_age']}"
    if details:
        parts.append(f"({', '.join(details)})")
    return joined(parts)
