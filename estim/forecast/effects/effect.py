"""What an effect is, what it is checked against, and what it is given when it acts."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from estim.arrays import Floats, Ints
from estim.data.yearly import Yearly
from estim.forecast.environment.conditions import Calendar, Conditions, RainOutlook
from estim.forecast.environment.shocks import Shocks
from estim.forecast.environment.weather import Environment
from estim.inference.inputs import Input, as_input, in_plain_numbers
from estim.lifecycle import LifeCycle, masked_stages, stage_mask
from estim.messages import InputError
from estim.vital_rates import RateSeries


class Effect:
    """Something that acts on the rain, on the vital rates or on the animals.

    A subclass overrides the hooks that it needs, and the others change nothing. In a future they
    are called in this order:

    1. `on_rain`, once, before the sources give the rates;
    2. `on_rates`, once, on the rates of every step. Only these two hooks reach λ and log λs;
    3. `before_step`, in each step, on rates that depend on the number of animals;
    4. `after_step`, in each step, on the animals that survival, moves and births have left.

    An effect never changes, and holds no random numbers of a simulation, so threads can share it.
    """

    keys: ClassVar[tuple[str, ...]] = ()
    """The arguments, which are also keys of a scenario, from which `checked` makes it."""

    @property
    def remarks(self) -> tuple[str, ...]:
        """What the notes of a future say about it."""
        return ()

    @classmethod
    def checked(cls, given: Mapping[str, Any], scope: "Scope") -> Self | None:
        """The effect that a user gave under its `keys`, or None if that would change nothing.
        It takes the place of any of its class in the baseline."""
        raise NotImplementedError

    def check_years(self, calendar: Calendar) -> None:
        """Refuse a year outside a forecast, if the effect may have been made before it."""

    def before_its_years(self) -> "Effect | None":
        """What it does to the rates until any year that it starts in."""
        return self

    def on_rain(self, outlook: RainOutlook, shocks: Shocks) -> RainOutlook:
        return outlook

    def on_rates(
        self, series: RateSeries, draws: Ints | None, conditions: Conditions
    ) -> RateSeries:
        """`draws` is the draw of each run, or None at the estimates."""
        return series

    def before_step(self, step: "Step") -> "Step":
        return step

    def after_step(self, animals: Floats, step: "Step") -> Floats:
        """`animals` is shaped (run, stage), and may be changed in place."""
        return animals

    def described(self, per: str) -> str | None:
        """The words that follow "with" in the headline of a risk. `per` is a unit of time."""
        return None

    @property
    def needs_numbers(self) -> bool:
        """Whether a future that has it depends on the initial number, beyond its stage shares."""
        return False

    @property
    def is_uncertain(self) -> bool:
        """Whether it differs between draws."""
        return False

    @property
    def varies(self) -> bool:
        """Whether it makes the rates differ between years, at random."""
        return False

    @property
    def is_stationary(self) -> bool:
        """Whether there is still a long-run growth rate under it."""
        return True


class Limit(Effect):
    """An effect that makes the rates depend on the number of animals."""

    growth_holds: ClassVar[str] = "With room and mates for all"
    """When a population under it has its long-run growth rate, in words."""

    is_in_mean_rates: ClassVar[bool] = False
    """Whether the sources give the rates under it, so that λ is not that of a rare population."""

    @property
    def scales_births(self) -> bool:
        """Whether all that it does is to multiply every birth by one factor. The equilibria then
        follow by algebra."""
        return False

    @property
    def needs_numbers(self) -> bool:
        return True


Kind = TypeVar("Kind", bound=Effect)


def find(kind: type[Kind], effects: Iterable[Effect]) -> Kind | None:
    """The first effect of a class, if there is one."""
    for effect in effects:
        if isinstance(effect, kind):
            return effect
    return None


class Step(NamedTuple):
    """One step of many futures. Each array has a row for each run.

    Attributes
    ----------
    number
        The step, from 0.
    animals, survival, moves, daughters
        The animals at its start, by stage, and its rates, by stage, allowed move and birth.
    draws, shocks
        The draw of each run, or None at the estimates; and the random numbers of its years.
    rng
        The source of demographic chance, or None if expected numbers are followed.
    habitat
        The room for animals, as a share of that at the start.
    """

    number: int
    animals: Floats
    survival: Floats
    moves: Floats
    daughters: Floats
    draws: Ints | None
    shocks: Shocks | None
    rng: np.random.Generator | None
    habitat: float = 1.0


class Parameter(NamedTuple):
    """A number of an effect: its estimate and its draws, of which an exact one has just one."""

    estimate: float
    draws: Floats

    @classmethod
    def drawn(cls, value: Input, count: int, rng: np.random.Generator) -> "Parameter":
        return cls(value.estimate, value.draws(count if value.sample else 1, rng))

    @property
    def is_uncertain(self) -> bool:
        return len(self.draws) > 1

    def at(self, draws: Ints | None) -> Floats:
        """Its value in some draws, or for None its estimate. Numbers beyond the last draw go round
        again."""
        if draws is None:
            return np.array([self.estimate])
        return self.draws[draws % len(self.draws)]


class Scope(NamedTuple):
    """The population and the years against which an effect is checked.

    Attributes
    ----------
    survival, hunted
        The mean survival of each declared stage, and the stages that are hunted unless others are
        named.
    rates
        The names of those that can be changed.
    totals, stable
        The mask of each named total, and the stable shares, both by substage.
    spread
        Shares whole animals of the declared stages among their substages.
    baseline
        The effects that the population already has.
    draws, rng
        How many draws an uncertain number gets, and the random stream for a purpose.
    """

    cycle: LifeCycle
    calendar: Calendar
    environment: Environment
    survival: Floats
    hunted: tuple[str, ...]
    rates: tuple[str, ...]
    totals: Mapping[str, Floats]
    stable: Floats
    spread: Callable[[Floats], Floats]
    baseline: tuple[Effect, ...]
    draws: int
    rng: Callable[[str], np.random.Generator]
    read_future_rain: Callable[[Any], Yearly] | None

    def mask(self, names: Any, place: str) -> Floats:
        """The substages of some stages, among which the name of a total stands for its own."""
        stages: list[Any] = []
        for name in names if np.iterable(names) and not isinstance(names, str) else [names]:
            is_total = str(name) in self.totals and str(name) not in self.cycle.declared.stages
            stages += masked_stages(self.cycle, self.totals[str(name)]) if is_total else [name]
        return stage_mask(self.cycle, stages, place)

    def parameter(self, value: Any, place: str, kind: str, subject: str) -> Parameter:
        """A number that may have an error. Its draws follow from its value and its `subject`, so
        that an action has the same size in every scenario that includes it."""
        rng = self.rng(f"{subject} {in_plain_numbers(value)}")
        return Parameter.drawn(as_input(value, place, kind), self.draws, rng)


def with_keys(
    effects: Iterable[Effect], kinds: Iterable[type[Effect]], given: Mapping[str, Any], scope: Scope
) -> tuple[Effect, ...]:
    """Some effects, with those of the `kinds` that a user has `given` in place of their like."""
    kept = tuple(effects)
    for kind in kinds:
        if own := {key: value for key, value in given.items() if key in kind.keys}:
            new = kind.checked(own, scope._replace(baseline=kept))
            kept = (*(each for each in kept if not isinstance(each, kind)), *filter(None, [new]))
    return kept


def numbered_rows(given: Any, key: str) -> list[tuple[str, Any]]:
    """The rows under a key, each with what an error calls it. One row need not be in a list."""
    rows = [given] if isinstance(given, Mapping) else given
    if not isinstance(rows, list | tuple):
        raise InputError(f"{key} is {given!r}. Give a list of rows, each a table of keys.")
    return [(f"{key}[{number}]", row) for number, row in enumerate(rows, 1)]
