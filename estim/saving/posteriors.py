"""Posteriors as NetCDF groups in ArviZ's layout."""

import base64
import io
import json
from dataclasses import asdict
from typing import Any

import xarray as xr

from estim.bayes.base import BasePosterior
from estim.bayes.births import BirthPosterior, fit_to_sample
from estim.bayes.posterior import Posterior
from estim.bayes.priors import SampledModel
from estim.bayes.rain_and_troops import RainPosterior, TroopPosterior
from estim.bayes.sampling import Groups
from estim.counts.joint import JointModel, JointOptions
from estim.counts.posterior import IntegratedPosterior
from estim.saving.fits import as_json, pack, unpack
from estim.saving.inputs import Packed, pack_counts, pack_troops, unpack_counts, unpack_troops


def describe(posterior: Any) -> Packed:
    """What was sampled, and the variables that the sampler itself gave."""
    packed: Packed = {"sampled": list(posterior.groups["posterior"].data_vars)}
    if isinstance(posterior, IntegratedPosterior):
        joint = posterior.joint
        parts = {"histories": pack(joint.fit), "births": joint.births and pack(joint.births)}
        parts |= {"counts": pack_counts(joint.counts), "options": asdict(joint.options)}
        return packed | parts | {"kind": "integrated", "estim_format": 2}
    if isinstance(posterior, TroopPosterior):
        return packed | {"kind": "troops", "troops": pack_troops(posterior.troops)}
    if isinstance(posterior, BirthPosterior):
        random_years = bool(posterior.fit.birth_design.formula.random)
        return packed | pack(posterior.models) | {"random_years": random_years}
    if isinstance(posterior, RainPosterior):
        return packed | pack(posterior.fitted)
    options = {"random_years": posterior.years.rates, "priors": posterior.priors}
    return packed | pack(posterior.fit) | options


def restore(packed: Packed, groups: Groups) -> BasePosterior:
    groups = {name: groups[name] for name in ("posterior", "sample_stats", "prior")}
    groups["posterior"] = groups["posterior"][packed["sampled"]]
    if packed["kind"] == "integrated":
        fits = unpack(packed["histories"]), packed["births"] and unpack(packed["births"])
        options = JointOptions(**packed["options"])
        return IntegratedPosterior(
            JointModel(*fits, unpack_counts(packed["counts"]), options), groups
        )
    if packed["kind"] == "troops":
        return TroopPosterior(unpack_troops(packed["troops"]), groups)
    if packed["kind"] == "births":
        models = unpack(packed)
        return BirthPosterior(models, fit_to_sample(models, packed["random_years"]), groups)
    if packed["kind"] == "arma":
        return RainPosterior(unpack(packed), groups)
    years = SampledModel(unpack(packed), tuple(packed["random_years"]))
    return Posterior(years, groups, packed["priors"])


def as_netcdf(posterior: BasePosterior) -> bytes:
    tree = xr.DataTree.from_dict(dict(posterior.all_groups()))
    tree.attrs["estim"] = as_json(describe(posterior))
    # HDF5 crashes the process if a write fails, so it never gets to write to the disk itself.
    in_memory: Any = io.BytesIO()
    tree.to_netcdf(in_memory, engine="h5netcdf")
    return in_memory.getvalue()


def read_netcdf(data: bytes) -> tuple[Groups, Any]:
    with xr.open_datatree(io.BytesIO(data), engine="h5netcdf") as tree:
        groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        return groups, tree.attrs["estim"]


def as_text(posterior: BasePosterior) -> str:
    """Its file, to go inside that of a result which rests on it."""
    return base64.b64encode(as_netcdf(posterior)).decode("ascii")


def from_text(text: str) -> BasePosterior:
    groups, document = read_netcdf(base64.b64decode(text))
    return restore(json.loads(document), groups)
