"""What acts on any rates: hunting, crowding and a shortage of mates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np

from estim.arrays import Floats
from estim.data.troop_sizes import TroopSizes
from estim.inference.estimates import Quantity
from estim.inference.inputs import Input, as_input, exact
from estim.life_history.regulation import RegulationFit
from estim.lifecycle import LifeCycle
from estim.matrix.density import Feedback
from estim.messages import InputError, check_keys, listed, plain_number
from estim.notes import Caution
from estim.troops.result import TroopFits

_REGULATION = {"capacity": None, "strength": None}
_MATING = {
    "troops": None,
    "males_per_female": 1,
    "mates_per_male": 1,
    "consort": 1,
    "aggregation": Input(math.inf),
}


@runtime_checkable
class _TroopPosterior(Protocol):
    """The posterior of troop sizes, whose own class would load the sampler's libraries."""

    troops: TroopSizes
    r: Quantity | None
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Pressures:
    """`hunting` is the share taken of each stage, and `pattern` the same for an effort of 1, if it
    is known which stages are hunted."""

    hunting: Floats
    pattern: Floats | None
    counted: Floats
    regulation: Mapping[str, Input] = field(default_factory=dict)
    mating: Mapping[str, Input] = field(default_factory=dict)

    @classmethod
    def none(cls, cycle: LifeCycle) -> "Pressures":
        return cls(np.zeros(len(cycle.stages)), None, np.ones(len(cycle.stages)))

    @property
    def density_dependent(self) -> bool:
        return bool(self.regulation or self.mating)

    @property
    def uncertain(self) -> bool:
        return any(value.sample for value in (*self.regulation.values(), *self.mating.values()))

    def feedback(self, count: int = 1, rng: np.random.Generator | None = None) -> Feedback:
        """`count` draws, or without a generator the estimates."""
        absent = {"capacity": Input(math.inf), "troops": Input(0.0)}
        given = {**absent, **self.regulation, **self.mating}

        def of(name: str) -> Floats:
            value = given.get(name, Input(1.0))
            return value.draws(count, rng) if rng else np.full(count, value.estimate)

        ratio = of("males_per_female")
        with np.errstate(divide="ignore"):
            males = of("mates_per_male") * ratio / (1 + ratio) / of("troops")
        return Feedback(
            self.counted, of("capacity"), of("strength"), males, of("consort"), of("aggregation")
        )


def stage_mask(cycle: LifeCycle, stages: Any, place: str) -> Floats:
    """1 for each of the stages, or ages, named, and for every substage of those."""
    stage_of, cycle = cycle.stage_of, cycle.declared
    mask = np.zeros(len(cycle.stages))
    for stage in stages if np.iterable(stages) and not isinstance(stages, str) else [stages]:
        name = plain_number(stage) if isinstance(stage, float) else stage
        mask[cycle.index(name, place)] = 1
    if not mask.any():
        raise InputError(f"{place} names no stage. Choose from: {listed(cycle.stages, 20)}.")
    return mask[stage_of]


def masked_stages(cycle: LifeCycle, mask: Floats) -> list[str]:
    """The declared stages that a mask holds."""
    return [cycle.declared.stages[stage] for stage in np.unique(cycle.stage_of[mask > 0])]


def checked_hunting(
    cycle: LifeCycle, survival: Floats, hunting: Any, usual: Sequence[str]
) -> tuple[Floats, Floats | None]:
    """The share of each stage that is hunted, and its pattern."""
    if hunting is None:
        return 0 * survival, stage_mask(cycle, usual, "hunting") if usual else None
    if not isinstance(hunting, Mapping):
        exact(hunting, "hunting", "probability")
        if not usual:
            example = f'{{ "{cycle.stages[-1]}" = {hunting} }}'
            raise InputError(f"hunting does not say which stages are taken. Write, say, {example}.")
        hunting = dict.fromkeys(usual, hunting)
    shares, named = 0 * survival, stage_mask(cycle, hunting, "hunting")
    for stage, share in hunting.items():
        at = int(stage_mask(cycle, [stage], "hunting").argmax())
        shares[at] = exact(share, f'hunting of stage "{stage}"', "probability")
        if shares[at] > survival[at]:
            raise InputError(
                f'hunting takes {share} of stage "{stage}", but only {survival[at]:.4g} of it '
                "would survive. Give a smaller share."
            )
    return shares, shares / shares.max() if shares.any() else named


def checked_regulation(given: Any, notes: list[str]) -> dict[str, Input]:
    if isinstance(given, RegulationFit):
        if given.capacity.reason:
            raise InputError(f"regulation: {given.capacity.reason} Type a capacity and a strength.")
        notes += [note for note in given.notes if isinstance(note, Caution)]
        given = {name: getattr(given, name) for name in _REGULATION}
    return _checked(given, "regulation", _REGULATION)


def checked_mating(given: Any, notes: list[str]) -> dict[str, Input]:
    fits: Any = given.get("aggregation") if isinstance(given, Mapping) else None
    if isinstance(fits, TroopFits):
        fit = fits.ml["negative_binomial"]
        if fit.status == "estimated":
            r = fit.parameters["r"]
            notes.append(f"Aggregation is the r of the troop sizes, {r.text(2)}.")
            given = {**given, "aggregation": r}
        elif fit.law == fits.ml["poisson"].law:
            notes.append("The troop sizes are at the Poisson limit, so mating follows the Poisson.")
            given = {**given, "aggregation": _MATING["aggregation"]}
        else:
            raise InputError(f"mating.aggregation: {fit.reason} Type a number instead.")
    elif isinstance(fits, _TroopPosterior):
        notes += [note for note in fits.notes if isinstance(note, Caution)]
        given = {**given, "aggregation": fits.r or _MATING["aggregation"]}
    return _checked(given, "mating", _MATING)


def _checked(given: Any, place: str, defaults: Mapping[str, Any]) -> dict[str, Input]:
    if given is None:
        return {}
    check_keys(given, defaults, place)
    values = {**defaults, **given}
    if missing := [key for key, value in values.items() if value is None]:
        raise InputError(f"{place} has no {listed(missing)}. Add it.")
    return {key: as_input(value, f"{place}.{key}", "positive") for key, value in values.items()}
