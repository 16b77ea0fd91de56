"""What `project` asks of an adapter."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from estim.arrays import Floats
from estim.forecast.simulator import SimulationOptions
from estim.inference.estimates import DEFAULT_SEED
from estim.lifecycle import LifeCycle
from estim.messages import InputError

DEFAULT_OPTIONS = SimulationOptions(
    draws=10_000, run_length=10_000, seed=DEFAULT_SEED, workers=None
)
YEAR_EFFECTS = ("estimated", "none")
FOR_FITS = "group", "rainfall", "survival", "transition", "uncertainty", "emigrants", "life_cycle"
# The arguments that only some evidence can use, and that evidence in words.
_ONLY_FOR = {
    "environment": "several given matrices",
    "immigrants": "the result of fit_integrated",
    **dict.fromkeys(FOR_FITS, "fitted rates"),
}


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `project` that bear on the sources, with its defaults."""

    options: SimulationOptions = DEFAULT_OPTIONS
    rainfall: Any = None
    environment: Mapping[Any, Any] | None = None
    life_cycle: LifeCycle | None = None
    births: Any = None
    group: str | None = None
    survival: Mapping[Any, Any] | None = None
    transition: Mapping[Any, Mapping[Any, Any]] | None = None
    emigrants: str = "kept"
    immigrants: bool = False
    uncertainty: str = "normal"
    year_effects: str = "estimated"
    checkpoint: Any = None
    # The retention of marks behind each draw, if an integrated model has sampled it.
    retention: Floats | None = None

    @property
    def with_years(self) -> bool:
        return self.year_effects == "estimated"

    def has(self, name: str) -> bool:
        """Whether an argument differs from its default."""
        value, default = getattr(self, name), getattr(Request, name)
        return value is not None if default is None else value != default

    def allow_only(self, *names: str) -> None:
        """Refuse any other argument that is for some evidence only, since it would be ignored."""
        for name, evidence in _ONLY_FOR.items():
            if name not in names and self.has(name):
                raise InputError(f"{name} applies to {evidence} only. Remove it.")

    def lineage(self, fitted: object) -> tuple[Any, ...]:
        """All that the draws of a fit's coefficients depend on."""
        return self.options.seed, self.options.draws, fitted, self.uncertainty, self.year_effects
