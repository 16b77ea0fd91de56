"""The `[population]` section: the keys that every model shares, and a schema for each kind."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self, get_args

from pydantic import BeforeValidator, Discriminator, Tag, ValidationInfo, model_validator

from estim.api.forecast import fitted_survival
from estim.api.rates import fit_regulation
from estim.forecast.forecast import Forecast
from estim.forecast.management.initial import ESTIMATED
from estim.life_history.delayed import DelayedRecruitment
from estim.lifecycle import LifeCycle
from estim.messages import InputError, choices, listed
from estim.readers.life_table import read_life_table
from estim.readers.matrix import read_matrix
from estim.readers.records import read_field_rates
from estim.readers.tables.sources import entries, matching_files
from estim.report.results import Results
from estim.study.sections import (
    FileKeys,
    Name,
    Names,
    NumberList,
    Section,
    TableSection,
    check_known,
)
from estim.vital_rates import TypedRates, VitalRates

COUNTING_MALES = ("initial", "harvest", "releases", "removals")
Fertility = Annotated[
    Annotated[dict[str, Names], Tag("cells")] | Annotated[Names, Tag("rows")],
    Discriminator(lambda value: "cells" if isinstance(value, dict) else "rows"),
]


class RegulationSection(FileKeys):
    capacity: Any = None
    strength: Any = None
    rate: Names | None = None
    stage: Names | None = None
    birth_interval: float | None = None

    @model_validator(mode="after")
    def _is_typed_or_fitted(self) -> Self:
        typed = self.given().keys() & {"capacity", "strength", "rate", "stage"}
        if (self.file and typed) or (not self.file and self.arguments(fit_regulation)):
            raise InputError("regulation takes capacity and strength, or a file to fit them to.")
        return self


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


class CompareSection(Section):
    rain: list[float] | None = None
    year: list[Name] | None = None
    group: list[Name] | None = None

    @model_validator(mode="after")
    def _is_one_pair(self) -> Self:
        if [len(pair) for pair in self.given().values()] != [2]:
            raise InputError("compare takes two of one kind, as in { rain = [400, 900] }.")
        return self


class AnimalKeys(Section):
    """These keys count animals, and so need `initial`."""

    threshold: float | dict[str, float] | None = None
    offspring: str | None = None
    harvest: HarvestSection | None = None
    releases: list[dict[str, Any]] | None = None
    removals: list[dict[str, Any]] | None = None
    habitat: dict[str, float] | None = None
    later_census: CensusSection | None = None
    red_list: bool | None = None


class EnoughSection(Section):
    scenario: str
    risk: float | None = None


class RainKeys(Section):
    """These change the rain of the futures, as they do in a scenario."""

    future_rain: str | None = None
    mean_factor: float | None = None
    variance_factor: float | None = None
    trend: float | None = None
    autocorrelation: float | None = None
    drought_chance: float | None = None
    drought_factor: float | None = None


class PopulationInputs(NamedTuple):
    """`files` are those read beside `file`. `alternatives` are the life tables of a later census,
    and `field_rates` are the populations to plot on the isoclines."""

    rates: VitalRates | None = None
    files: Sequence[Path] = ()
    alternatives: Mapping[str, VitalRates] = {}
    field_rates: Mapping[str, DelayedRecruitment] = {}


class PopulationSection(AnimalKeys, RainKeys):
    """Any key named like an argument of `project` or `Forecast.risk` is passed to that call."""

    label: ClassVar[str]
    reports_persistence: ClassVar[bool] = False

    # These are arguments of `project`.
    run_length: int | None = None
    hunting: Any = None
    regulation: RegulationSection | None = None
    mating: dict[str, Any] | None = None
    counted: Names | None = None
    variation: dict[str, float] | None = None
    changes: list[dict[str, Any]] | None = None
    catastrophes: list[dict[str, Any]] | None = None
    totals: dict[str, Names] | None = None
    mature: Names | None = None
    step_years: float | None = None
    ceiling: Any = None
    males: dict[str, Any] | None = None
    # These are arguments of `Forecast.risk`.
    initial: Any = None
    years: int | None = None
    runs: int | None = None
    start: int | None = None
    # Each of these asks for one part of the report.
    rain: NumberList | None = None
    variance_factors: NumberList | None = None
    compare: CompareSection | None = None
    scenarios: dict[str, dict[str, Any]] | None = None
    enough: EnoughSection | None = None
    generation_length: Any = None
    hindcast: int | None = None

    @model_validator(mode="after")
    def _can_be_simulated(self) -> Self:
        keys = [key for key, value in self.arguments(AnimalKeys).items() if value is not False]
        if not self.scenarios:  # These act in the futures alone.
            keys += self.arguments(RainKeys)
            keys += ["changes with until"] * any("until" in row for row in self.changes or ())
            keys += [f"males.{key}" for key in self.males or () if key in COUNTING_MALES]
        if keys and self.initial is None:
            raise InputError(
                f"[population] has {listed(keys)}, but no initial animals. Add initial."
            )
        if self.generation_length is not None and self.red_list is None:
            raise InputError("generation_length serves the Red List. Add red_list = true.")
        if self.enough and self.enough.scenario not in (scenarios := self.scenarios or {}):
            advice = choices(self.enough.scenario, scenarios) if scenarios else "Add it."
            raise InputError(f'enough: there is no scenario "{self.enough.scenario}". {advice}')
        if census := self.later_census:
            if census.alternatives and not isinstance(self, AgesPopulation):
                raise InputError(
                    "later_census.alternatives names other columns of a life table, and needs "
                    'model = "ages".'
                )
            if not (census.alternatives or self.scenarios):
                raise InputError(
                    "later_census has nothing to tell apart. Add alternatives, or scenarios."
                )
        return self

    def with_files_in(self, folder: Path) -> tuple[Self, list[Path]]:
        """The same with the path of each file of future rain; and those paths."""
        files: list[Path] = []

        def located(keys: Mapping[str, Any]) -> dict[str, Any]:
            if not isinstance(keys.get("future_rain"), str):
                return dict(keys)
            files.append(folder / keys["future_rain"])
            return {**keys, "future_rain": str(files[-1])}

        update = located({"future_rain": self.future_rain})
        if self.scenarios:
            update["scenarios"] = {name: located(keys) for name, keys in self.scenarios.items()}
        return self.model_copy(update=update), files

    @property
    def uses_troops(self) -> bool:
        return (self.mating or {}).get("aggregation") == "troops"

    @property
    def uses_fitted_survival(self) -> bool:
        """Whether `build_rates` takes any survival from the models of the histories."""
        return False

    def read(self, folder: Path, cycle: LifeCycle) -> PopulationInputs:
        """Read and check whatever needs no fit."""
        return PopulationInputs()

    def build_rates(self, models: Any, results: Results) -> VitalRates | None:
        """Build rates that have to wait for other fits. `models` are fits or posteriors."""
        return None


class UncertainPopulation(PopulationSection):
    draws: int | None = None


class FittedPopulation(UncertainPopulation):
    label = "fitted rates"

    group: Name | None = None
    uncertainty: str | None = None
    year_effects: str | None = None
    emigrants: str | None = None
    plans: list[dict[str, Any]] | None = None
    survival: dict[str, Any] | None = None
    transition: dict[str, dict[str, Any]] | None = None

    def typed_alone(self, cycle: LifeCycle, states: Sequence[str]) -> VitalRates | None:
        """The typed rates, if they leave nothing to take from histories with these `states`."""
        of_fits = self.group or self.uncertainty or self.year_effects or self.emigrants
        if not self.survival or of_fits or self.plans:
            return None
        if cycle.stages or self.survival.keys() <= set(states):
            fitted_cycle = cycle.with_default_moves(dict.fromkeys(states, states))
            if TypedRates(fitted_cycle, self.survival, self.transition).lacking():
                return None
        return VitalRates(cycle, survival=self.survival, transition=self.transition)


class CountsPopulation(UncertainPopulation):
    label = "counts alone"

    initial: Any = ESTIMATED

    @model_validator(mode="after")
    def _needs_no_vital_rates(self) -> Self:
        if self.offspring:
            raise InputError("A forecast from counts has no births. Remove offspring.")
        if self.harvest and (self.harvest.quota is None or self.harvest.arguments(Forecast.quota)):
            raise InputError(
                "Counts alone give no safe quota, so harvest takes only a quota and its start. "
                "Compare several as scenarios."
            )
        return self


class TypedPopulation(UncertainPopulation):
    label = "typed survival"

    year_effects: str | None = None
    survival: dict[str, Any]
    transition: dict[str, dict[str, Any]] | None = None

    def read(self, folder: Path, cycle: LifeCycle) -> PopulationInputs:
        return PopulationInputs(VitalRates(cycle, **self.arguments(VitalRates)))


class MatrixPopulation(PopulationSection):
    label = "matrices"

    matrices: Names
    fertility: Fertility | None = None
    sheet: Names | None = None
    separator: str | None = None
    encoding: str | None = None
    environment: dict[str, Any] | None = None
    year_effects: str | None = None

    def read(self, folder: Path, cycle: LifeCycle) -> PopulationInputs:
        files = [path for pattern in self.matrices for path in matching_files(pattern, folder)]
        return PopulationInputs(read_matrix(files, **self.arguments(read_matrix)), files)


class AgesPopulation(UncertainPopulation, TableSection):
    label = 'model = "ages"'

    model: Literal["ages"]
    census: str | None = None
    errors: dict[str, float] | None = None

    def read(self, folder: Path, cycle: LifeCycle) -> PopulationInputs:
        def life_table(other_columns: dict[str, str]) -> VitalRates:
            options = self.arguments(read_life_table)
            options["columns"] = (self.columns or {}) | other_columns
            return read_life_table(entries(self.file, folder), **options)

        rates = life_table({})
        alternatives = self.later_census.alternatives if self.later_census else None
        others = {name: life_table(columns) for name, columns in (alternatives or {}).items()}
        return PopulationInputs(rates, alternatives=others)


class AnnualRates(Section):
    adult_survival: Any
    birth_rate: Any
    first_birth: float
    infant_survival: Any = None
    survival_to_maturity: Any = None
    share_of_daughters: float | None = None


class StudyCounts(Section):
    female_years: float
    deaths: int
    births: int
    infant_deaths: int
    first_birth: float
    share_of_daughters: float | None = None


class StepRates(Section):
    survival: Any = None
    relative_infant_survival: Any = None
    fecundity: Any = None
    maturity: float | None = None


class DelayedPopulation(UncertainPopulation, StepRates):
    label = 'model = "delayed_recruitment"'
    reports_persistence = True

    model: Literal["delayed_recruitment"]
    annual: AnnualRates | None = None
    counts: StudyCounts | None = None
    populations: str | None = None
    group: Name | None = None
    year_effects: str | None = None

    @model_validator(mode="after")
    def _has_rates_in_one_way(self) -> Self:
        step_rates = self.arguments(StepRates)
        other_ways = [key for key in ("annual", "counts") if getattr(self, key)]
        if len(other_ways) > 1 or (step_rates and other_ways):
            keys = listed([*step_rates, *other_ways])
            raise InputError(f"[population] has {keys}. Give the rates in one way only.")
        missing = listed(key for key in StepRates.model_fields if key not in step_rates)
        if missing and not other_ways:
            raise InputError(f"[population] has no {missing}. Add it, or give annual or counts.")
        if self.group and not self.uses_fitted_survival:
            raise InputError("[population] has group, but no rate names a state. Remove it.")
        return self

    @property
    def uses_fitted_survival(self) -> bool:
        return any(map(names_a_state, self._rates().values()))

    def read(self, folder: Path, cycle: LifeCycle) -> PopulationInputs:
        if not self.populations:
            return PopulationInputs()
        path = folder / self.populations
        return PopulationInputs(files=[path], field_rates=read_field_rates(path))

    def build_rates(self, models: Any, results: Results) -> VitalRates:
        if self.counts:
            return DelayedRecruitment.from_counts(**self.counts.given())
        rates, cvs, cautions = self._rates(), {}, list[str]()
        for key, value in rates.items():
            if names_a_state(value):
                if models is None or key not in ("survival", "adult_survival", "infant_survival"):
                    raise InputError(
                        f"{key} names a state, which needs [histories] and a survival rate."
                    )
                options = self.group, self.year_effects or "estimated", results.seed
                rates[key], cvs[key], of_fit = fitted_survival(models, value["state"], *options)
                cautions += of_fit
            elif key == "fecundity" and value == "regulation":
                if results.regulation is None or results.regulation.fecundity.reason:
                    raise InputError(
                        'fecundity = "regulation" needs a regulation fitted to a file.'
                    )
                rates[key] = results.regulation.fecundity
        build = DelayedRecruitment.from_annual if self.annual else DelayedRecruitment
        model = build(**rates)
        model.notes += tuple(dict.fromkeys(cautions))
        if any(cvs.values()):
            of_adults = cvs.get("survival", cvs.get("adult_survival", 0.0))
            model.vary_survival(of_adults, cvs.get("infant_survival"))
        return model

    def _rates(self) -> dict[str, Any]:
        return self.annual.given() if self.annual else self.arguments(StepRates)


def names_a_state(value: Any) -> bool:
    return isinstance(value, Mapping) and set(value) == {"state"}


_Kind = (
    FittedPopulation
    | CountsPopulation
    | TypedPopulation
    | MatrixPopulation
    | AgesPopulation
    | DelayedPopulation
)


def _validate_by_kind(table: Any, study: ValidationInfo) -> PopulationSection:
    """A key that belongs to another kind of population is refused with the name of that kind."""
    if not isinstance(table, dict):
        return FittedPopulation.model_validate(table)
    check_known(table, {key: None for kind in get_args(_Kind) for key in kind.model_fields})
    schema = _schema_of(table)
    if schema is TypedPopulation and study.data.get("histories"):
        schema = FittedPopulation
    if schema is FittedPopulation and study.data.get("counts") and not study.data.get("histories"):
        schema = CountsPopulation
    for key in table:
        if key not in schema.model_fields:
            kinds = " or ".join(kind.label for kind in get_args(_Kind) if key in kind.model_fields)
            raise InputError(
                f"[population] has {key}, which is for {kinds} only. Remove it, or give the "
                "rates in that way alone."
            )
    return schema.model_validate(table)


def _schema_of(table: dict[str, Any]) -> type[PopulationSection]:
    match table:
        case {"model": "ages"}:
            return AgesPopulation
        case {"model": "delayed_recruitment"}:
            return DelayedPopulation
        case {"model": model}:
            raise InputError(
                "\"population.model\" should be 'ages' or 'delayed_recruitment', but is "
                f"{model!r}. Correct it."
            )
        case {"matrices": _}:
            return MatrixPopulation
        case {"survival": dict()}:
            return TypedPopulation
        case {"survival": _}:
            raise InputError(
                '"population.survival" should be a table by stage. For one number, add model = '
                '"delayed_recruitment".'
            )
    return FittedPopulation


AnyPopulation = Annotated[_Kind, BeforeValidator(_validate_by_kind)]
