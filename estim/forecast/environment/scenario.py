"""A change to the future: to its rain, or by catastrophes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from estim.messages import InputError, check_keys


@dataclass(frozen=True)
class Scenario:
    """A change to the future. The defaults change nothing."""

    mean_factor: float = 1.0
    variance_factor: float = 1.0
    trend: float = 0.0
    autocorrelation: float | None = None
    drought_chance: float = 0.0
    drought_factor: float = 1.0
    catastrophe_chance: float = 0.0
    catastrophe_survival: float = 1.0
    catastrophe_births: float = 1.0

    @classmethod
    def checked(cls, name: str, changes: Mapping[str, Any]) -> "Scenario":
        place = f'Scenario "{name}"'
        if not isinstance(changes, Mapping) or not changes:
            raise InputError(f"{place} changes nothing. Write, say, {{ mean_factor = 0.8 }}.")
        check_keys(changes, _LIMITS, place)
        for key, value in changes.items():
            least, most = _LIMITS[key]
            if not isinstance(value, Real) or not least <= float(value) <= most:
                raise InputError(
                    f"{place}: {key} is {value!r}. Give a number from {least} to {most}."
                )
        for chance, effects in _EVENTS.items():
            if (chance in changes) != any(effect in changes for effect in effects):
                raise InputError(f"{place} needs both {chance} and {' or '.join(effects)}.")
        return cls(**{key: float(value) for key, value in changes.items()})

    @property
    def changes_rain(self) -> bool:
        names = [field.name for field in fields(self) if not field.name.startswith("catastrophe")]
        return any(getattr(self, name) != getattr(UNCHANGED, name) for name in names)


UNCHANGED = Scenario()
_LIMITS = {
    "mean_factor": (0.05, 20),
    "variance_factor": (0, 25),
    "trend": (-0.1, 0.1),
    "autocorrelation": (-0.95, 0.95),
    "drought_chance": (0, 1),
    "drought_factor": (0.01, 1),
    "catastrophe_chance": (0, 1),
    "catastrophe_survival": (0, 1),
    "catastrophe_births": (0, 1),
}
_EVENTS: dict[str, Sequence[str]] = {
    "drought_chance": ["drought_factor"],
    "catastrophe_chance": ["catastrophe_survival", "catastrophe_births"],
}
