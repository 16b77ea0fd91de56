"""Posteriors as NetCDF groups in ArviZ's layout."""

from pathlib import Path
from typing import Any

import xarray as xr

from estim.bayes.base import Chained
from estim.bayes.posterior import Posterior
from estim.bayes.sampling import Groups
from estim.bayes.small import RainPosterior, TroopPosterior
from estim.recapture.draws import RandomYears
from estim.saving.fits import pack, unpack
from estim.saving.inputs import Plain, pack_troops, unpack_troops


def describe(posterior: Any) -> Plain:
    """What was sampled, and the variables that the sampler itself gave."""
    found: Plain = {"sampled": list(posterior.groups["posterior"].data_vars)}
    if isinstance(posterior, TroopPosterior):
        return found | {"kind": "troops", "troops": pack_troops(posterior.troops)}
    if isinstance(posterior, RainPosterior):
        return found | pack(posterior.fitted)
    return (
        found
        | pack(posterior.fit)
        | {"random_years": posterior.years.rates, "priors": posterior.priors}
    )


def restore(plain: Plain, groups: Groups) -> Chained:
    groups = {name: groups[name] for name in ("posterior", "sample_stats", "prior")}
    groups["posterior"] = groups["posterior"][plain["sampled"]]
    if plain["kind"] == "troops":
        return TroopPosterior(unpack_troops(plain["troops"]), groups)
    if plain["kind"] == "arma":
        return RainPosterior(unpack(plain), groups)
    return Posterior(
        RandomYears(unpack(plain), tuple(plain["random_years"])), groups, plain["priors"]
    )


def write_netcdf(posterior: Chained, text: str, path: Path) -> None:
    tree = xr.DataTree.from_dict(dict(posterior.all_groups()))
    tree.attrs["estim"] = text
    tree.to_netcdf(path, engine="h5netcdf")


def read_netcdf(path: Path) -> tuple[Groups, Any]:
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        return groups, tree.attrs["estim"]
