"""What is recorded of each animal: groups and covariates, and among them its sex."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estim.arrays import Bools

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


def names_the_sex(variable: str) -> bool:
    return bool(re.fullmatch(SEX, variable, re.IGNORECASE))


def are_female(levels: Iterable[Any]) -> Bools:
    return np.array([bool(_FEMALE.fullmatch(str(level))) for level in levels], dtype=bool)


def are_male(levels: Iterable[Any]) -> Bools:
    return np.array([bool(_MALE.fullmatch(str(level))) for level in levels], dtype=bool)
