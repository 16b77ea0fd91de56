"""The usual names of a column of sexes, and of the sexes."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from estim.arrays import Bools

SEX = r"(animal_)?(sex|sx|sexe|sexo|gender|geschlecht)(_(code|id|m_f))?"
_FEMALE = re.compile(r"(?i)f|♀|(fem|female|femelle|hembra|f[eê]mea)s?")
_MALE = re.compile(r"(?i)m|♂|(m[aâ]le|macho)s?")


def names_the_sex(variable: str) -> bool:
    return bool(re.fullmatch(SEX, variable, re.IGNORECASE))


def are_female(levels: Iterable[Any]) -> Bools:
    return np.array([bool(_FEMALE.fullmatch(str(level))) for level in levels], dtype=bool)


def are_male(levels: Iterable[Any]) -> Bools:
    return np.array([bool(_MALE.fullmatch(str(level))) for level in levels], dtype=bool)
