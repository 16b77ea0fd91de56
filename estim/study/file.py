"""The study file: its keys and their types. Values are checked by the code that uses them."""

import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    model_validator,
)

from estim.inference.estimates import DEFAULT_SEED
from estim.messages import InputError, choices
from estim.readers.tables.text import read_text
from estim.recapture.selection.options import DEFAULT_CUT_OFF

# TOML keys are always text, so the stage in `1 = [2]` must be too.
Name = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)]
Names = Annotated[
    list[Name], BeforeValidator(lambda value: [value] if isinstance(value, str | int) else value)
]
Numbers = Annotated[
    list[float], BeforeValidator(lambda value: [value] if isinstance(value, int | float) else value)
]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)

    def given(self, *keys: str) -> dict[str, Any]:
        """Those of the keys that the file sets, or all that it sets, as arguments."""
        return self.model_dump(include=set(keys) or None, exclude_none=True)


class TableSection(Section):
    file: str
    columns: dict[str, str] | None = None
    where: dict[str, Names] | None = None
    sheet: str | None = None


class HistoriesSection(TableSection):
    groups: dict[str, Names] | None = None
    covariates: Names | None = None
    occasion: Literal["year", "month"] | None = None
    season: list[Name] | None = None
    day_first: bool | None = None
    conflicts: str | None = None
    immature_ages: int | None = None
    occasions: int | None = None
    first_occasion: float | None = None
    intervals: list[float] | None = None


class TypedRainfall(Section):
    mean: float
    variance: float
    ar: Numbers = Field(default_factory=list)
    ma: Numbers = Field(default_factory=list)


class RainfallSection(TableSection):
    unit: str | None = None
    day_first: bool | None = None
    missing: Numbers | None = None
    max_missing: float | None = None
    year_starts: int | None = None
    seasons: dict[str, list[int]] | None = None
    orders: list[list[int]] | None = None
    criterion: str = "AIC"
    model: TypedRainfall | None = None


class TroopsSection(TableSection):
    by: Names | None = None
    minimum: int = 1
    maximum: int | None = None


class BideSection(Section):
    file: str | None = None
    columns: dict[str, str] | None = None
    where: dict[str, Names] | None = None
    birth: Any = None
    loss: Any = None
    immigration: Any = None
    below: int | None = None
    initial: int | None = None
    years: float | None = None


class RegulationSection(Section):
    capacity: Any = None
    strength: Any = None
    file: str | None = None
    columns: dict[str, str] | None = None
    where: dict[str, Names] | None = None
    birth_interval: float | None = None


class AnnualRates(Section):
    adult_survival: Any
    birth_rate: Any
    first_birth: float
    infant_survival: Any = None
    survival_to_maturity: Any = None
    share_of_daughters: float | None = None


class Counts(Section):
    female_years: float
    deaths: int
    births: int
    infant_deaths: int
    first_birth: float
    share_of_daughters: float | None = None


class HarvestSection(Section):
    stage: Any = None
    age: Any = None
    quota: float | None = None
    start: float | None = None
    risk: float | None = None
    males_per_female: float | None = None


class CensusSection(Section):
    year: float
    error: float
    alternatives: dict[str, dict[str, str]] | None = None


class BirthRow(Section):
    into: Name
    daughters: float
    on_entering: Name | None = None
    by: Name | None = None


class LifeCycleSection(Section):
    moves: dict[str, Names] | None = None
    births: list[BirthRow] = Field(default_factory=list)


class FixedRow(Section):
    rate: str
    value: float
    state: Name | None = None
    to: Name | None = None
    time: float | None = None
    group: Name | None = None


class ModelsSection(Section):
    survival: Names | None = None
    transition: Names | None = None
    resighting: Names | None = None
    assignment: Names | None = None
    fixed: list[FixedRow] = Field(default_factory=list)
    uncertain: Any = None
    unobservable: Names = Field(default_factory=list)
    criterion: str = "AIC"
    c_hat: Any = None
    cut_off: float = DEFAULT_CUT_OFF
    goodness_of_fit: Any = True
    profile: bool = False
    predict: dict[str, Numbers] = Field(default_factory=dict)


Fertility = Annotated[
    Annotated[dict[str, Names], Tag("cells")] | Annotated[Names, Tag("rows")],
    Discriminator(lambda value: "cells" if isinstance(value, dict) else "rows"),
]


class Comparison(Section):
    rain: list[float] | None = None
    year: list[Name] | None = None
    group: list[Name] | None = None

    @model_validator(mode="after")
    def _is_one_pair(self) -> Self:
        if [len(pair) for pair in self.model_dump(exclude_none=True).values()] != [2]:
            raise InputError("compare takes two of one kind, as in { rain = [400, 900] }.")
        return self


class PopulationSection(Section):
    model: Literal["ages", "delayed_recruitment"] | None = None
    survival: Any = None
    transition: dict[str, dict[str, float]] | None = None
    matrices: str | None = None
    fertility: Fertility | None = None
    group: Name | None = None
    uncertainty: str | None = None
    draws: int | None = None
    run_length: int | None = None
    environment: dict[str, Any] | None = None
    rain: Numbers | None = None
    variance_factors: Numbers | None = None
    compare: Comparison | None = None
    initial: Any = None
    years: int | None = None
    threshold: float | None = None
    runs: int | None = None
    offspring: str | None = None
    start: int | None = None
    scenarios: dict[str, dict[str, float]] | None = None
    plans: list[dict[str, Any]] | None = None
    file: str | None = None
    columns: dict[str, str] | None = None
    where: dict[str, Names] | None = None
    sheet: str | None = None
    census: str | None = None
    errors: dict[str, float] | None = None
    relative_infant_survival: Any = None
    fecundity: Any = None
    maturity: float | None = None
    annual: AnnualRates | None = None
    counts: Counts | None = None
    populations: str | None = None
    hunting: Any = None
    regulation: RegulationSection | None = None
    mating: dict[str, Any] | None = None
    counted: Names | None = None
    variation: dict[str, float] | None = None
    harvest: HarvestSection | None = None
    releases: list[dict[str, Any]] | None = None
    removals: list[dict[str, Any]] | None = None
    habitat: dict[str, float] | None = None
    later_census: CensusSection | None = None


class BayesSection(Section):
    models: int = Field(default=1, ge=1)
    random_years: Names | None = None
    priors: list[dict[str, Any]] | None = None
    draws: int | None = None
    tune: int | None = None
    chains: int | None = None
    target_accept: float | None = None


class Study(Section):
    title: str | None = None
    description: str | None = None
    seed: int = Field(default=DEFAULT_SEED, ge=0)
    histories: HistoriesSection | None = None
    rainfall: RainfallSection | None = None
    yearly: TableSection | None = None
    life_cycle: LifeCycleSection | None = None
    models: ModelsSection | None = None
    troops: TroopsSection | None = None
    bide: BideSection | None = None
    population: PopulationSection | None = None
    bayes: BayesSection | None = None


def read_study(path: Path) -> Study:
    text, _ = read_text(path)
    try:
        return Study.model_validate(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path.name} is not valid TOML: {error}. Put text in straight quotes, and write "
            "paths with forward slashes."
        ) from None
    except ValidationError as error:
        # A misspelt key is also a missing one, and its spelling is the better clue.
        first = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(f"{path.name}: {_explain(first)}") from None


def _explain(fault: Any) -> str:
    location = fault["loc"]
    if fault["type"] == "value_error":
        return str(fault["ctx"]["error"])
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location)[1:]
    if fault["type"] == "extra_forbidden":
        section: Any = Study
        for part in filter(lambda part: isinstance(part, str), location[:-1]):
            section = get_args(section.model_fields[part].annotation)[0]
        return f'"{key}" is not a key. {choices(location[-1], section.model_fields)}'
    if fault["type"] == "missing":
        return f'"{key}" is missing. Add it.'
    kinds = {
        "dict_type": "should be a table, such as { name = ... }",
        "model_type": "should be a section or a table of keys",
        "list_type": "should be a list in square brackets",
        "string_type": "should be text in quotes",
        "float_type": "should be a number",
        "bool_type": "should be true or false",
        "int_type": "should be a whole number",
    }
    wanted = kinds.get(fault["type"], fault["msg"].removeprefix("Input "))
    return f'"{key}" {wanted}, but is {fault["input"]!r}. Correct it.'
