"""ArviZ, whose container for draws differs between its versions."""

import warnings
from collections.abc import Mapping
from typing import Any

import xarray as xr


def arviz() -> Any:
    """The library, without its notice of coming changes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

    return arviz


def bundle(groups: Mapping[str, xr.Dataset]) -> Any:
    """An InferenceData for ArviZ 0, and a DataTree for ArviZ 1."""
    library = arviz()
    if library.__version__.startswith("0."):
        return library.InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))
