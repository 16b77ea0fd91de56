"""The other analyses that a run sets beside the one that was asked for."""

from typing import Any

from estim.api.forecast import project
from estim.data.biographies import DISAPPEARANCES, DISAPPEARED
from estim.forecast.forecast import Forecast
from estim.report.remedy import RemedyReport
from estim.report.results import Results
from estim.report.side_by_side import Group, SideBySide
from estim.study.file import Study
from estim.study.inputs import Inputs
from estim.study.population import FittedPopulation


def add_comparisons(
    study: Study, inputs: Inputs, results: Results, options: dict[str, Any]
) -> None:
    """The remedies for failed fit tests, and the other reading of disappearances. `options` are
    those of the study's own forecast."""
    from estim.recapture.selection.remedied import try_remedies  # This loads the likelihood.

    section, models = study.population or FittedPopulation(), results.models
    assert models is not None
    normal_draws: dict[str, Any] = options | {"uncertainty": "normal"}
    groups = [
        group
        for group, forecast in results.populations.items()
        if forecast.population.members or section.uses_fitted_survival
    ]

    def forecast_of(fits: Any, group: Group) -> Forecast:
        if fits is models:
            return results.populations[group]
        if rates := section.build_rates(fits, results):
            return project(rates, **options)
        return project(fits, group=group, **normal_draws)

    wanted = not (study.models and study.models.remedies is False)
    if wanted and (tried := try_remedies(models)):
        results.remedy = RemedyReport(models, tried, groups, forecast_of)
    lives = models.setting.histories.biographies
    if lives and (lives.end == DISAPPEARED).any():
        other = inputs.fit(lives.the_other_way().histories(), options["workers"])
        both = {each: models if each == lives.disappeared else other for each in DISAPPEARANCES}
        results.disappearances = SideBySide(both, groups, forecast_of)
