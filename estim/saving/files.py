"""The public calls. A posterior is NetCDF, with its fit inside, and anything else is JSON."""

import json
from pathlib import Path
from typing import Any

from estim.arguments import checked
from estim.messages import InputError
from estim.notes import announce
from estim.readers.tables.text import FilePath, read_bytes
from estim.saving import fits, parts
from estim.saving.whole import written_whole

_NETCDF = b"\x89HDF"


@checked
def save(result: Any, path: FilePath, *, overwrite: bool = False) -> None:
    """Save any result with its data, or a dict or list of results, for `load` in this or any later
    release.

    A posterior is written as NetCDF, which ArviZ also opens, and anything else as JSON. A forecast
    and what follows from it are kept as their evidence, arguments and seed. Save forecasts together
    if they are to be compared draw by draw.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import estim
    >>> folder = Path(tempfile.mkdtemp())
    >>> forecast = estim.project(estim.datasets.load("tinjil").rates, draws=100)
    >>> work = {"forecast": forecast, "risk": forecast.risk(20, runs=200)}
    >>> estim.save(work, folder / "work.json")
    """
    with written_whole(Path(path), overwrite) as aside:
        if fits.is_posterior(result):
            from estim.saving.posteriors import as_netcdf

            aside.write_bytes(as_netcdf(result))
        else:
            document = fits.pack(result) if fits.can_pack(result) else parts.pack(result)
            aside.write_text(fits.as_json(document), encoding="utf-8")


@checked
def load(path: FilePath) -> Any:
    """Open what `save` wrote. The file holds data only, so opening it runs no code.

    A forecast is worked out again, and gives the same numbers. If a later release has corrected a
    method that it rests on, it gives the corrected ones, with a caution that quotes the old.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import estim
    >>> folder = Path(tempfile.mkdtemp())
    >>> forecast = estim.project(estim.datasets.load("tinjil").rates, draws=100)
    >>> estim.save(forecast, folder / "forecast.json")
    >>> estim.load(folder / "forecast.json").lambda_ == forecast.lambda_
    True
    """
    data = read_bytes(path := Path(path))
    try:
        groups, text = None, data
        if data.startswith(_NETCDF):
            from estim.saving.posteriors import read_netcdf, restore

            groups, text = read_netcdf(data)
        document = json.loads(text)
        if document["estim_format"] > fits.NEWEST_FORMAT:
            raise InputError(
                f"{path.name} was saved by estim {document['estim_version']}. Upgrade estim."
            )
        if groups is not None:
            return restore(document, groups)
        if document["kind"] != "parts":
            return fits.unpack(document)
        try:
            result, cautions = parts.unpack(document)
        except InputError as error:
            raise InputError(
                f"{path.name}, saved by estim {document['estim_version']}, cannot be worked out "
                f"again. {error}"
            ) from None
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, OSError, RecursionError) as error:
        raise InputError(
            f"{path.name} was not written by estim.save, or is damaged ({error}). Save it again."
        ) from None
    announce(cautions)
    return result
