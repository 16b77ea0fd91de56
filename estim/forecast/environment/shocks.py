"""The random numbers behind simulated years. Futures are compared on the same ones."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from estim.arrays import Floats, Ints
from estim.inference.inputs import RATE_KINDS
from estim.rainfall.simulation import BURN_IN

# What can be given a lognormal variation between steps.
VARIED = (*RATE_KINDS, "harvest")
BALANCED_RUNS = 16
# Streams 0 to 2 are those of lognormal variation and of year effects.
_CATASTROPHES, _CHOICES = 3, 4


@dataclass(frozen=True, eq=False)
class Shocks:
    """Arrays by run and step. `rain` is standard normal, and begins `BURN_IN` steps early. `years`,
    `droughts` and `catastrophes` are uniform. Other scores are drawn when they are first needed,
    from streams that these numbers seed."""

    rain: Floats
    years: Floats
    droughts: Floats
    catastrophes: Floats
    antithetic: bool = False
    _scores: dict[tuple[int, ...], Floats] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def drawn(cls, runs: int, steps: int, rng: np.random.Generator) -> "Shocks":
        """Independent runs."""
        rain = rng.standard_normal((runs, BURN_IN + steps))
        years, droughts, catastrophes = rng.random((3, runs, steps))
        return cls(rain, years, droughts, catastrophes)

    @classmethod
    def balanced(cls, sets: int, steps: int, rng: np.random.Generator) -> "Shocks":
        """Independent sets of `BALANCED_RUNS` runs each, within which luck nearly cancels.

        Any one run is distributed as if it were `drawn`. But the normal numbers come in pairs of
        opposite sign (antithetic variates), and in each step the uniform numbers of a set are
        evenly spaced from a random start (systematic sampling).
        """
        runs = sets * BALANCED_RUNS
        rain = _normals((runs, BURN_IN + steps), rng, antithetic=True)
        spaced = rng.random((3, sets, 1, steps)) + np.arange(BALANCED_RUNS)[:, None] / BALANCED_RUNS
        years, droughts, catastrophes = (spaced % 1).reshape(3, runs, steps)
        return cls(rain, years, droughts, catastrophes, antithetic=True)

    @property
    def runs(self) -> int:
        return len(self.years)

    def variation_scores(self, kind: str) -> Floats:
        """Standard normal scores by run and step, for one of `VARIED`."""
        return self._stream((0,), len(VARIED))[..., VARIED.index(kind)]

    def year_scores(self, stream: int, series: int) -> Floats:
        """Standard normal scores by run and step, for one series of year effects in a `stream`
        from 1 on. Many series have an SD of 0, and are never drawn."""
        return self._stream((stream, series))

    def of_catastrophe(self, kind: int, steps: slice = slice(None)) -> Floats:
        """Uniform numbers by run and step. Each kind of catastrophe has its own, from 0 on."""
        if kind == 0:
            return self.catastrophes[:, steps]
        return ndtr(self._stream((_CATASTROPHES, kind))[:, steps])

    def choice(self, options: int) -> Ints:
        """For each run, one of so many equally likely options."""
        uniform = ndtr(self._stream((_CHOICES,))[:, 0])
        return (uniform * options).astype(np.int64).clip(max=options - 1)

    def _stream(self, key: tuple[int, ...], *more_axes: int) -> Floats:
        if key not in self._scores:
            rng = np.random.default_rng([int(self.years[0, 0] * 2**53), *key])
            self._scores[key] = _normals((*self.years.shape, *more_axes), rng, self.antithetic)
        return self._scores[key]


def _normals(shape: tuple[int, ...], rng: np.random.Generator, antithetic: bool) -> Floats:
    if not antithetic:
        return rng.standard_normal(shape)
    half = rng.standard_normal((shape[0] // 2, *shape[1:]))
    return np.stack([half, -half], axis=1).reshape(shape)
