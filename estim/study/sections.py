"""The keys of each section but `[population]`, with their types and the rules between them.

A key has the name of the argument that it sets, and is None unless the file gives it. Defaults and
checks of values therefore belong to the Python call alone.
"""

from collections.abc import Callable, Collection
from inspect import signature
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, create_model, model_validator
from pydantic_core import PydanticCustomError

from estim.api.rates import fit_bide
from estim.messages import InputError, choices
from estim.recapture.model.rates import RATES
from estim.troops.bide import Bide


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int) else value


# TOML keys are always text, so the stage in `1 = [2]` must be too.
Name = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)]
Names = Annotated[list[Name], BeforeValidator(_as_list)]
NumberList = Annotated[
    list[float], BeforeValidator(lambda value: [value] if isinstance(value, int | float) else value)
]


def check_known(table: Any, known: Collection[str]) -> Any:
    if isinstance(table, dict):
        for key in table:
            if key not in known:
                raise PydanticCustomError("unknown_key", choices(key, known), {"key": key})
    return table


class Section(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, table: Any) -> Any:
        return check_known(table, cls.model_fields)

    def given(self, *, without: Collection[str] = ()) -> dict[str, Any]:
        """The keys that the file sets, with their values."""
        return self.model_dump(exclude=set(without), exclude_none=True)

    def arguments(self, call: Callable[..., Any]) -> dict[str, Any]:
        """The keys that the file sets and that `call` has a parameter for."""
        parameters = signature(call).parameters
        return {key: value for key, value in self.given().items() if key in parameters}


class FileKeys(Section):
    file: str | None = None
    columns: dict[str, Any] | None = None
    where: dict[str, Any] | None = None
    leave_out: dict[str, Any] | None = None
    sheet: Names | None = None
    separator: str | None = None
    encoding: str | None = None
    accept: Names | None = None


class TableSection(FileKeys):
    # This is a path, a pattern, a table of a file's own keys, or a list of these.
    file: Any


class HistoriesSection(TableSection):
    file: Any = None
    m_arrays: Any = None
    marked_at_age: Any = None
    mark_loss: Any = None
    kind: str | None = None
    fates: dict[str, Any] | None = None
    age_classes: dict[str, int] | None = None
    disappeared: str | None = None
    groups: dict[str, Names] | None = None
    covariates: Names | None = None
    traits: Any = None
    not_released: dict[str, Any] | None = None
    occasion: Any = None
    season: list[Name] | None = None
    day_first: bool | None = None
    conflicts: str | None = None
    immature_ages: int | None = None
    occasions: int | None = None
    first_occasion: float | None = None
    intervals: list[float] | None = None
    time_unit: str | None = None

    @model_validator(mode="after")
    def _has_data(self) -> Self:
        if self.file is None and self.m_arrays is None:
            raise InputError('"histories.file" is missing. Add it.')
        return self


class BirthsSection(FileKeys):
    # Without a file, the births are those that the histories hold.
    file: Any = None
    formulas: Names | None = None
    distribution: Names | None = None
    share_of_daughters: Any = None


class TypedRainfall(Section):
    mean: float
    variance: float
    ar: NumberList | None = None
    ma: NumberList | None = None


class RainfallSection(TableSection):
    unit: str | None = None
    cumulative: bool | None = None
    day_first: bool | None = None
    missing: NumberList | None = None
    max_missing: float | None = None
    year_starts: int | None = None
    seasons: dict[str, list[int]] | None = None
    orders: list[list[int]] | None = None
    criterion: str | None = None
    model: TypedRainfall | None = None


class TroopsSection(TableSection):
    by: Names | None = None
    minimum: int | None = None
    maximum: int | None = None


class BideSection(FileKeys):
    birth: Any = None
    loss: Any = None
    immigration: Any = None
    below: int | None = None
    initial: int | None = None
    years: float | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.arguments(fit_bide) and not self.file:
            raise InputError("[bide] has no file. Add it.")
        if self.arguments(Bide.chance_below) and self.below is None:
            raise InputError("[bide] has no size to fall below. Add below.")
        return self


class BirthRow(Section):
    into: Name
    daughters: Any
    on_entering: Name | None = None
    by: Name | None = None


class LifeCycleSection(Section):
    moves: dict[str, Names] | None = None
    births: list[BirthRow] | None = None
    durations: dict[str, int] | None = None


class FixedRow(Section):
    rate: str
    value: float
    state: Names | None = None
    to: Names | None = None
    time: NumberList | None = None
    group: Names | None = None


# Each row of the table of rates is a key that takes a list of formulas.
_FORMULA_KEYS: dict[str, Any] = dict.fromkeys(RATES, (Names | None, None))
Formulas: Any = create_model("Formulas", __base__=Section, **_FORMULA_KEYS)


class ModelsSection(Formulas):
    transients: bool | None = None
    classes: int | None = None
    fixed: list[FixedRow] | None = None
    uncertain: Any = None
    unobservable: Names | None = None
    criterion: str | None = None
    c_hat: Any = None
    cut_off: float | None = None
    goodness_of_fit: Any = None
    profile: bool | None = None
    remedies: bool | None = None
    predict: dict[str, NumberList] | None = None


class ReportSection(Section):
    stage_names: dict[str, str] | None = None
    figures: Annotated[list[Literal["svg", "png", "pdf"]], BeforeValidator(_as_list)] | None = None


class SamplerKeys(Section):
    """These keys apply to every posterior. The rest of `[bayes]` is for histories, and for the
    random years of births."""

    draws: int | None = None
    tune: int | None = None
    chains: int | None = None
    target_accept: float | None = None


class AbundanceSection(Section):
    by: Names | None = None
    draws: int | None = None


class CountsSection(TableSection, SamplerKeys):
    first_year: int | None = None
    integrated: bool | None = None
    stages: Names | None = None
    immigration: Name | None = None
    unknown: dict[str, Name] | None = None

    @property
    def is_joined(self) -> bool:
        """Whether the study asks for an integrated model in so many words."""
        return bool(self.integrated or self.immigration or self.unknown)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.integrated is False and self.is_joined:
            raise InputError("immigration and unknown need the integrated model. Remove one key.")
        return self


class BayesSection(SamplerKeys):
    models: int | None = Field(default=None, ge=1)
    random_years: Names | None = None
    priors: list[dict[str, Any]] | None = None
