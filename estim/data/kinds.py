"""The table of the kinds of histories."""

from typing import NamedTuple


class Kind(NamedTuple):
    """`model` names the model with its source. `sample_unit` is what the sample size of AICc
    counts. Animals are `followed` if their fate is known whenever they are at risk. Data that
    `has_sessions` were trapped on several occasions while the population was closed."""

    name: str
    words: str
    model: str
    sample_unit: str
    has_resightings: bool = False
    has_recoveries: bool = False
    followed: bool = False
    has_sessions: bool = False

    @property
    def has_deaths(self) -> bool:
        return self.has_recoveries or self.followed


_ROWS = (
    Kind("recaptures", "live recaptures", "capture–recapture model", "release", True),
    Kind("known_fate", "known fates", "known-fate model", "animal-interval", followed=True),
    Kind("recoveries", "dead recoveries", "recovery model", "marked animal", has_recoveries=True),
    Kind("live_dead", "live and dead encounters", "joint live–dead model", "release", True, True),
    Kind("biographies", "biographies", "piecewise exponential model", "animal-year", followed=True),
    Kind("closed", "closed captures", "Huggins model", "animal-occasion", has_sessions=True),
    Kind("robust", "a robust design", "robust-design model", "capture", True, has_sessions=True),
)
KINDS = {kind.name: kind for kind in _ROWS}
