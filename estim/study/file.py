"""The whole study file: its sections, which of them need each other, and how faults are told."""

import tomllib
from pathlib import Path
from typing import Any, Self

from pydantic import Field, ValidationError, model_validator

from estim.inference.estimates import DEFAULT_SEED
from estim.lifecycle import FITTED
from estim.messages import InputError, listed
from estim.readers.tables.text import read_text
from estim.study import sections
from estim.study.population import AnyPopulation, FittedPopulation, TypedPopulation
from estim.troops.bide import Bide

_EXPECTED = {
    "dict_type": "should be a table, such as { name = ... }",
    "model_type": "should be a section or a table of keys",
    "list_type": "should be a list in square brackets",
    "string_type": "should be text in quotes",
    "float_type": "should be a number",
    "bool_type": "should be true or false",
    "int_type": "should be a whole number",
}


class Study(sections.Section):
    title: str | None = None
    description: str | None = None
    seed: int = Field(default=DEFAULT_SEED, ge=0)
    histories: sections.HistoriesSection | None = None
    births: sections.BirthsSection | None = None
    rainfall: sections.RainfallSection | None = None
    yearly: sections.TableSection | None = None
    life_cycle: sections.LifeCycleSection | None = None
    models: sections.ModelsSection | None = None
    abundance: sections.AbundanceSection | None = None
    counts: sections.CountsSection | None = None
    troops: sections.TroopsSection | None = None
    bide: sections.BideSection | None = None
    population: AnyPopulation | None = None
    bayes: sections.BayesSection | None = None
    report: sections.ReportSection | None = None

    @model_validator(mode="after")
    def _fits_have_data(self) -> Self:
        if self.models and not self.histories:
            raise InputError("[models] needs a [histories] section. Add one.")
        if (self.abundance or (self.counts and self.counts.is_joined)) and not self.histories:
            needy = "[abundance]" if self.abundance else "an integrated model"
            raise InputError(f"{needy} needs a [histories] section. Add one.")
        if self.yearly and not (self.histories or self.births):
            raise InputError("[yearly] needs a [histories] section, or [births]. Add one.")
        has_data = self.histories or self.births or self.rainfall or self.troops
        if not (has_data or self.counts or self.bide or self.population):
            raise InputError(
                "there is nothing to do. Add [histories], [births], [counts], [rainfall], [troops] "
                "or [population]."
            )
        if self.bayes and not has_data:
            raise InputError(
                "[bayes] has no fit to sample. Add [histories], [births], [rainfall] or [troops]."
            )
        keys = self.bayes.given(without=sections.SamplerKeys.model_fields) if self.bayes else {}
        if self.births and keys.get("random_years") == ["births"]:
            del keys["random_years"]
        if keys and not self.histories:
            raise InputError(f"[bayes] has {listed(sorted(keys))}, which needs [histories].")
        if self.bide:
            rates = len(self.bide.arguments(Bide))
            enough = rates == 3 or (rates == 1 and self.troops)
            if (self.bide.file and rates) or not (self.bide.file or enough):
                raise InputError(
                    "[bide] needs a file, or all of birth, loss and immigration, or one of them "
                    "and [troops]."
                )
        return self

    @model_validator(mode="after")
    def _population_has_rates(self) -> Self:
        fitted = isinstance(self.population, FittedPopulation)
        typed = isinstance(self.population, TypedPopulation)
        if fitted and not self.histories:
            raise InputError(
                "[population] has no rates. Add [histories], [counts], typed survival, matrices or "
                "a model."
            )
        has_biographies = self.histories and self.histories.kind == "biographies"
        has_births = self.life_cycle and self.life_cycle.births
        if (typed or (fitted and not has_biographies)) and not has_births:
            raise InputError("[population] needs births in [life_cycle]. Add them.")
        if self.life_cycle and not (typed or self.histories):
            raise InputError(
                "[life_cycle] is not used. Add [histories], or survival by stage in [population]."
            )
        births = (self.life_cycle.births if self.life_cycle else None) or ()
        may_hold_births = has_biographies or "bred" in (
            (self.histories and self.histories.columns) or {}
        )
        if not (self.births or may_hold_births) and any(b.daughters == FITTED for b in births):
            raise InputError('daughters = "fitted" needs a [births] section. Add one.')
        if self.births and self.births.file is None:
            of_a_file = self.births.given().keys() & sections.FileKeys.model_fields
            if of_a_file or not self.histories:
                raise InputError('"births.file" is missing. Add it.')
        if self.population and self.population.uses_troops and not self.troops:
            raise InputError('aggregation = "troops" needs a [troops] section. Add one.')
        return self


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
        raise InputError(f"{path.name}: {_explain(error.errors()[0])}") from None


def _explain(fault: Any) -> str:
    if fault["type"] == "value_error":
        return str(fault["ctx"]["error"])
    unknown = fault["type"] == "unknown_key"
    location = (*fault["loc"], fault["ctx"]["key"]) if unknown else fault["loc"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location)[1:]
    if unknown:
        return f'"{key}" is not a key. {fault["msg"]}'
    if fault["type"] == "missing":
        return f'"{key}" is missing. Add it.'
    expected = _EXPECTED.get(fault["type"], fault["msg"].removeprefix("Input "))
    return f'"{key}" {expected}, but is {fault["input"]!r}. Correct it.'
