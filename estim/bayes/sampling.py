"""Running NUTS, and what differs between the versions of PyMC and ArviZ."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any, NamedTuple

import xarray as xr

from estim.inference.parallel import Workers, checked_workers, cores, local, progress_bar
from estim.messages import InputError, whole_number

Groups = dict[str, xr.Dataset]
_PRIOR_DRAWS = 1000


class Chains(NamedTuple):
    draws: int
    tune: int
    chains: int
    target_accept: float
    seed: int
    workers: Workers

    def checked(self) -> "Chains":
        whole_number(self.draws, "draws", 100, 10**6)
        whole_number(self.tune, "tune", 10, 10**6)
        whole_number(self.chains, "chains", 2, 64)
        whole_number(self.seed, "seed", 0, 2**128)
        if not isinstance(self.target_accept, float) or not 0.5 <= self.target_accept < 1:
            raise InputError(f"target_accept is {self.target_accept!r}. Give 0.5 or more, below 1.")
        return self._replace(workers=checked_workers(self.workers))


@contextmanager
def quiet() -> Iterator[None]:
    """The libraries' own remarks are replaced by notes on the result."""
    loggers = [logging.getLogger(name) for name in ("pymc", "pytensor", "arviz", "arviz_stats")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            for logger in loggers:
                logger.setLevel(logging.CRITICAL)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


@contextmanager
def _script_hidden() -> Iterator[None]:
    """A process that is spawned, as on Windows, first runs the user's script again, unless it finds
    none. The chains need nothing from it: what it defines is sent to them by value."""
    script = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


def sample(model: Any, chains: Chains) -> Groups:
    import pymc as pm
    import pytensor
    from pytensor.compile.mode import Mode

    # C compiles in less time than Numba does, and is cached whatever the size of the model. Without
    # garbage collection, each step reuses the arrays of the last.
    compiled = Mode(linker="cvm_nogc", optimizer="fast_run") if pytensor.config.cxx else "NUMBA"
    interpreted = Mode(linker="py", optimizer="fast_compile")
    # Until the scales are tuned, a model with years takes PyMC's longest paths, of 2⁸ steps. Paths
    # a quarter as long tune them as well.
    early_depth = 6 if "year_autocorrelation" in model.named_vars else 8
    # PyMC's own bar shows nothing in Jupyter without ipywidgets.
    bar = progress_bar("Sampling", chains.chains * (chains.tune + chains.draws))
    with quiet(), model, _script_hidden(), bar as advance:
        trace = pm.sample(
            chains.draws,
            tune=chains.tune,
            chains=chains.chains,
            cores=min(local(chains.workers) or cores(), chains.chains),
            nuts_sampler="pymc",
            target_accept=chains.target_accept,
            early_max_treedepth=early_depth,
            random_seed=chains.seed,
            progressbar=False,
            callback=lambda **_: advance(),
            compute_convergence_checks=False,
            compile_kwargs={"mode": compiled},
        )
        prior = pm.sample_prior_predictive(
            _PRIOR_DRAWS, random_seed=chains.seed, compile_kwargs={"mode": interpreted}
        )
    groups = {"posterior": trace, "sample_stats": trace, "prior": prior}
    groups = {name: _dataset(source[name]) for name, source in groups.items()}
    # PyMC returns what it has when it is interrupted.
    sizes = groups["posterior"].sizes
    if sizes["chain"] != chains.chains or sizes["draw"] != chains.draws:
        raise KeyboardInterrupt
    return groups


def _dataset(group: Any) -> xr.Dataset:
    return group.to_dataset() if isinstance(group, xr.DataTree) else group
