"""The public calls: JSON for a fit, and NetCDF for a posterior, with its fit inside."""

import json
import sys
from pathlib import Path
from typing import Any

from estim.arguments import checked
from estim.jsonable import plain
from estim.messages import InputError
from estim.readers.tables.text import FilePath, read_bytes
from estim.saving.fits import NEWEST_FORMAT, pack, unpack
from estim.saving.whole import written_whole
from estim.version import __version__

_NETCDF = b"\x89HDF"


@checked
def save(result: Any, path: FilePath, *, overwrite: bool = False) -> None:
    """Save the result of a `fit_` function with its data, for `load` in this or any later release.

    A fit is written as JSON. A posterior is written as NetCDF, which ArviZ also opens.
    """
    # No posterior can exist before its module is loaded, and loading it for a fit would be slow.
    bayes = sys.modules.get("estim.bayes.base")
    with written_whole(Path(path), overwrite) as aside:
        if bayes and isinstance(result, bayes.BasePosterior):
            from estim.saving.posteriors import describe, write_netcdf

            write_netcdf(result, _text(describe(result)), aside)
        else:
            aside.write_text(_text(pack(result)), encoding="utf-8")


@checked
def load(path: FilePath) -> Any:
    """Open what `save` wrote. The file holds data only, so opening it runs no code."""
    data = read_bytes(path := Path(path))
    try:
        groups, text = None, data
        if data.startswith(_NETCDF):
            from estim.saving.posteriors import read_netcdf, restore

            groups, text = read_netcdf(path)
        document = json.loads(text)
        if document["estim_format"] > NEWEST_FORMAT:
            raise InputError(
                f"{path.name} was saved by estim {document['estim_version']}. Upgrade estim."
            )
        return unpack(document) if groups is None else restore(document, groups)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, OSError) as error:
        raise InputError(
            f"{path.name} was not written by estim.save, or is damaged ({error}). Save it again."
        ) from None


def _text(document: dict[str, Any]) -> str:
    # A document names its format only if releases that read format 1 could not open it.
    whole = {"estim_format": 1, "estim_version": __version__} | document
    return json.dumps(plain(whole), ensure_ascii=False, allow_nan=False, separators=(",", ":"))
