"""What is recorded of each animal: groups and covariates, and among them its sex."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estim.arrays import Bools, Ints
from estim.messages import plain_number

SEX = r"(animal_)?(sex|sx|sexe|sexo|gender|geschlecht)(_(code|id|m_f))?"
_FEMALE = re.compile(r"(?i)f|♀|(fem|female|femelle|hembra|f[eê]mea)s?")
_MALE = re.compile(r"(?i)m|♂|(m[aâ]le|macho)s?")


class Trait(NamedTuple):
    """A group (text) or an individual covariate (numbers), with one value for each history.

    A column that cannot serve as either is kept with its `fault`, which is raised only if a model
    uses it.
    """

    name: str
    values: NDArray[Any]
    fault: str | None = None

    @property
    def is_group(self) -> bool:
        return self.values.dtype.kind == "U"

    def take(self, rows: Ints | Bools) -> "Trait":
        return self._replace(values=self.values[rows])


def group_label(levels: dict[Any, Any], hidden: Sequence[str] = ()) -> str:
    """Name a combination of groups, as in "female, site=2, class=1"."""

    def label(name: str, level: Any) -> str:
        if not isinstance(level, str):
            return f"{name}={plain_number(level)}"
        return f"{name}={level}" if name in hidden else level

    return ", ".join(label(name, level) for name, level in levels.items())


def names_the_sex(variable: str) -> bool:
    return bool(re.fullmatch(SEX, variable, re.IGNORECASE))


def are_female(levels: Iterable[Any]) -> Bools:
    return np.array([bool(_FEMALE.fullmatch(str(level))) for level in levels], dtype=bool)


def are_male(levels: Iterable[Any]) -> Bools:
    return np.array([bool(_MALE.fullmatch(str(level))) for level in levels], dtype=bool)
