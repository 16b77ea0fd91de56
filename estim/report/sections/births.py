"""The models of births."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import pandas as pd

from estim.births.model_set import BirthModels
from estim.display import stacked
from estim.messages import counted
from estim.report.covariate_effects import effects_table
from estim.report.covariates import covariate_answers, covariate_method
from estim.report.references import Citations
from estim.report.section import Line, Notes, Section, Tables, attributes, explained
from estim.report.sections.models import year_sd_rows

_NO_ERROR = "The rate is at its least or greatest possible value."


@dataclass(repr=False)
class BirthsReport(Section):
    models: BirthModels

    template = "births.html.jinja"
    always_writes: ClassVar = {"births": "birth_models birth_rates birth_coefficients"}

    @cached_property
    def effects(self) -> pd.DataFrame:
        return effects_table(self.models)

    def answers(self) -> Iterator[Line]:
        tests, question = self.models.covariate_tests, "Do births really follow {}?"
        return covariate_answers(tests, self.effects, question, "years of births")

    def headlines(self) -> Iterator[Line]:
        yield Line("Births", self.models.headline())

    def notes(self) -> Notes:
        return {"births": [*self.models.births.notes, *self.models.notes]}

    @cached_property
    def tables(self) -> Tables:
        models = self.models
        coefficients = {rank: fit.coefficients for rank, fit in enumerate(models, 1)}
        tables = {
            "birth_models": models.table,
            "birth_rates": models.rates,
            "birth_coefficients": stacked("model", coefficients),
        }
        if len(models.covariate_tests):
            tables["birth_covariate_tests"] = models.covariate_tests
        if len(self.effects):
            tables["birth_covariate_effects"] = self.effects
        return tables

    def document(self) -> dict[str, Any]:
        models = self.models
        rows: list[Any] = models.table.drop(columns="c_hat").to_dict("records")
        for row, fit in zip(rows, models, strict=True):
            row |= attributes(fit, ("dispersion", "notes", "coefficients"))
            row["rates"] = explained(fit.rates, "se", _NO_ERROR)
            row["year_effects"] = year_sd_rows(fit.year_effects)
            if not math.isnan(fit.fit_test["chi2"]):
                row["fit_test"] = fit.fit_test
        births = {
            "file": models.births.source,
            "models": rows,
            "rates": explained(models.rates, "se", _NO_ERROR),
            **attributes(models, ("share_of_daughters", "covariate_tests")),
            "covariate_effects": self.effects,
        }
        return {"births": births}

    def methods(self, cite: Citations) -> Iterator[str]:
        models = self.models
        yield (
            f"The young of {counted(len(models.births.young), 'record')} were fitted by "
            f"{counted(len(models), 'generalised linear model')}, with any random years integrated "
            f"out by Laplace's approximation; the lowest AIC was that of {models.best.name}."
        )
        if len(models.covariate_tests):
            yield covariate_method(cite)
