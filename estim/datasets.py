"""The example studies: those that ship with estim, and real data that download on request."""

import os
import shutil
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from estim.members import OffersMembers
from estim.messages import InputError, choices, listed

if TYPE_CHECKING:
    import pandas as pd

    from estim.study.inputs import Inputs

__all__ = ["available", "copy", "load"]

_HOST = "https://raw.githubusercontent.com"
_PACKAGED = Path(__file__).with_name("_datasets")
_FOLDER = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[1] / "datasets"


class _Entry(NamedTuple):
    holds: str
    source: str
    address: str = ""
    sha256: str = ""


_ENTRIES = {
    "sifaka": _Entry(
        "simulated sightings and rain", "Simulated from the rates of Lawler et al. 2009"
    ),
    "biographies": _Entry(
        "simulated primate biographies, with their mothers", "Simulated from illustrative rates"
    ),
    "warbler": _Entry(
        "simulated sightings and nests, for the tutorial", "Simulated from illustrative rates"
    ),
    "tinjil": _Entry("a life table and a harvest", "The appendix of Crockett et al. 1996"),
    "reintroduction": _Entry(
        "simulated troop counts, and a threshold",
        "Simulated; the model and four field populations of Dobson and Lyles 1989",
    ),
    "cracid": _Entry("illustrative rates under hunting", "The model of Dobson 1988"),
    "geese": _Entry(
        "21,435 Canada geese in three wintering areas",
        "J. Hestbeck, through the R package R2ucare (GPL)",
        "oliviergimenez/R2ucare/5959e76258688eaeaad401363068fccb023a73a5/inst/extdata/geese.inp",
        "3fdd13d0303baa8bc11e0e5a02bc12a37c93ce8aae01c276e4e39d80cd08f930",
    ),
    "dipper": _Entry(
        "294 European dippers",
        "Lebreton et al. 1992, through the R package RMark (GPL)",
        "jlaake/RMark/63fb155cec97fe6eaaf9bcd15ba5af07895c84ae/RMark/inst/extdata/dipper.inp",
        "3de419ffd3a0e1198ab32179a549c49a875abee7ff35a507fe609bdfc5d7a927",
    ),
    "hoopoe": _Entry(
        "3,844 hoopoes, with their broods and counts",
        "The Swiss Ornithological Institute and the University of Bern (Schaub and Kéry 2022), "
        "through the R package IPMbook (GPL)",
        "cran/IPMbook/698985177ca0d0d6d689f42dd53feea797b70c4c/data/hoopoe.rda",
        "5793402da332b309a12b7c6c47d123fb81ca734f37cb4c3ef1393230d530ba8e",
    ),
    "gombe": _Entry(
        "annual rain at Gombe",
        "F. Campos's R package plhdbR (CC0)",
        "camposfa/plhdbR/4472c22d45835dde05debf4c0659c21a19c3bdcd/gombe_yearly.csv",
        "9f119290161692a4a466eb7d6b958d41375ee461acbf520d67f26b98458169d9",
    ),
}


class Example(OffersMembers):
    """The result of `load`. What the example lacks is None.

    Attributes
    ----------
    study, folder, source
        The paths of its study file and of its files, and whose the data are.
    histories, rainfall, troops, rates, life_cycle
        Its data, as the readers give them.
    """

    def __init__(self, name: str, folder: Path) -> None:
        self.name, self.folder, self.source = name, folder, _ENTRIES[name].source
        self.study = folder / "study.toml"

    def __repr__(self) -> str:
        return f"The example {self.name}: {_ENTRIES[self.name].holds}. Source: {self.source}."

    @cached_property
    def _inputs(self) -> "Inputs":
        from estim.study.file import read_study
        from estim.study.inputs import Inputs

        return Inputs(read_study(self.study), self.study)

    histories = property(lambda self: self._inputs.histories)
    rainfall = property(lambda self: self._inputs.rainfall)
    troops = property(lambda self: self._inputs.troops)
    rates = property(lambda self: self._inputs.rates)
    life_cycle = property(lambda self: self._inputs.cycle)


def __dir__() -> list[str]:
    return __all__


def available() -> "pd.DataFrame":
    """The examples, with what each holds, its source, and whether it has to be downloaded.

    Examples
    --------
    >>> import estim
    >>> "sifaka" in estim.datasets.available()["name"].tolist()
    True
    """
    import pandas as pd

    rows = [(name, row.holds, row.source, bool(row.address)) for name, row in _ENTRIES.items()]
    return pd.DataFrame(rows, columns=["name", "holds", "source", "download"])


def load(name: str) -> Example:
    """An example by name. Real data are downloaded once, checked, and kept in the user's cache or
    in the folder that the variable ESTIM_DATA names.

    Examples
    --------
    >>> import estim
    >>> estim.datasets.load("sifaka").histories.states
    ('1', '2', '3', '4', '5')
    """
    if not isinstance(name, str) or name not in _ENTRIES:
        raise InputError(f'There is no example "{name}". {choices(name, _ENTRIES)}')
    return Example(name, _download(name) if _ENTRIES[name].address else _FOLDER / name)


def copy(name: str, folder: Any) -> Path:
    """Copy an example's files into a folder, overwriting none. Returns its study file's path.

    Examples
    --------
    >>> import tempfile
    >>> import estim
    >>> estim.datasets.copy("sifaka", tempfile.mkdtemp()).name
    'study.toml'
    """
    example = load(name)
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"folder is {folder!r:.60}. Give a path.")
    folder = Path(folder)
    files = [path for path in example.folder.iterdir() if path.is_file()]
    if taken := [path.name for path in files if os.path.lexists(folder / path.name)]:
        raise InputError(
            f"{folder} already holds {listed(taken)}. Nothing was copied: choose another folder."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path in files:
            shutil.copyfile(path, folder / path.name)
    except OSError as error:
        with suppress(OSError):
            for path in files:
                (folder / path.name).unlink(missing_ok=True)
        raise InputError(
            f"{folder} cannot be written ({error.strerror}). Choose another folder."
        ) from None
    return folder / "study.toml"


def _download(name: str) -> Path:
    import pooch

    entry = _ENTRIES[name]
    folder = Path(os.environ.get("ESTIM_DATA") or pooch.os_cache("estim")) / name
    address, file = f"{_HOST}/{entry.address}", entry.address.rpartition("/")[2]
    downloader = pooch.HTTPDownloader(timeout=30)
    try:
        pooch.retrieve(address, entry.sha256, file, folder, downloader=downloader)
        shutil.copyfile(_FOLDER / name / "study.toml", folder / "study.toml")
    except OSError as error:
        raise InputError(
            f"The {name} data could not be downloaded ({type(error).__name__}). Check the "
            f"connection, or save {address} as {folder / file}."
        ) from None
    except ValueError:
        raise InputError(
            f"The download of {file} does not have its checksum, and was deleted. Try again later."
        ) from None
    return folder
