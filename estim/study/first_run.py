"""A shorter first run: while this process compiles the likelihood, a second compiles the other
loops of a study into the cache on disk. Any loop that it has not reached is compiled here as usual.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from numba.core import event

from estim.inference.parallel import cores


@contextmanager
def compiling_ahead(workers: object) -> Iterator[None]:
    """Within this, the second process starts if the likelihood turns out not to be in the cache."""
    if workers == 1 or cores() == 1:
        yield
        return
    event.register("numba:compile", listener := _Starter())
    try:
        yield
    finally:
        event.unregister("numba:compile", listener)
        if listener.process:
            listener.process.kill()
            listener.process.wait()


class _Starter(event.Listener):
    process: "subprocess.Popen[bytes] | None" = None

    def on_start(self, compilation: Any) -> None:
        with suppress(KeyError, AttributeError, OSError):  # The run does not depend on it.
            compiled = compilation.data["dispatcher"]
            if compiled.__name__ == "deviances" and compiled.stats.cache_path and not self.process:
                self.process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )

    def on_end(self, compilation: Any) -> None:
        pass


def compile_other_loops() -> None:
    """Call each loop on a small problem, in the order in which a run needs them."""
    from estim.recapture.compiled.links import make_link, probabilities
    from estim.recapture.compiled.tables import fit_mixtures, pool

    table, one, ends = np.ones((2, 2)), np.zeros(1), np.array([0, 1])
    pool(table, 0)
    fit_mixtures(table, table[None] / 2, table[None] / 2, 1.0)
    probabilities(make_link(np.zeros((1, 1)), one, ends), one)

    from estim.adapters.fitted.link_kernel import multinomial_logit
    from estim.lifecycle import LifeCycle
    from estim.matrix.stochastic import StageVectors, cell_sensitivities
    from estim.rainfall import kalman
    from estim.rainfall.simulation import Parameters
    from estim.vital_rates import RateSeries

    kalman.autocovariances(one, 0, 0)
    none, rates, first = np.zeros((0, 1, 1)), np.ones((1, 1, 1)), np.zeros((1, 1), dtype=np.int64)
    tables, sloped, wanted = np.ones((1, 1, 3, 1)), np.zeros((0, 1), dtype=bool), one == 0
    multinomial_logit(tables, none, none, sloped, first[0], first, ends, wanted)
    kalman.concentrated_deviance(np.arange(4.0), one, 0, 0)
    Parameters(one, one, table[:1], table[:1]).responses(1)
    cycle = LifeCycle(moves={1: [1]}, births=[{"by": 1, "into": 1, "daughters": 1}])
    cell_sensitivities(RateSeries(cycle, rates, rates, rates), StageVectors(one + 1, one + 1))


if __name__ == "__main__":
    compile_other_loops()
