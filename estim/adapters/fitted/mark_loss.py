"""Fitted survival, corrected in a forecast for the marks that were lost."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from estim.adapters.fitted.models import ProjectedSet
from estim.arrays import Floats, Ints
from estim.forecast.environment.conditions import Conditions
from estim.forecast.population import PopulationModel
from estim.forecast.provenance import Step
from estim.forecast.sources import RateSource, RateSources


class _Corrected(NamedTuple):
    """A `source` of survival, over the `retention` of marks by draw and stage. Draws beyond the
    last go round again."""

    source: RateSource
    retention: Floats

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        retention = self.retention.take(draws, axis=0, mode="wrap")[:, None]
        return np.minimum(self.source.values(draws, conditions) / retention, 1)


def corrected_draws(
    projected: ProjectedSet, sources: RateSources, drawn: Floats | None = None
) -> RateSources:
    """Each draw over its own retention, which is `drawn` or else independent of the fits. A fixed
    survival is the true one, and so gets back its value in every draw."""
    retention, options = projected.setting.histories.retention, projected.options
    if retention is None:
        return sources
    if drawn is None:
        drawn = retention.draws(options.draws, options.rng("mark loss"))
    is_fixed = ~np.isnan(projected.models[0].rates["survival"].fixed[:, ::2]).any(axis=0)
    return _over(np.where(is_fixed, retention.estimate, drawn[:, None]), sources)


def with_mark_loss(
    population: PopulationModel, projected: ProjectedSet, drawn: Floats | None = None
) -> PopulationModel:
    """The population with its fitted survival corrected, if the histories have a loss of marks.
    `drawn` is the retention behind each draw, if that was sampled along with the other rates."""
    if (retention := projected.setting.histories.retention) is None:
        return population
    estimate = retention.estimate if drawn is None else float(np.median(drawn))
    population = population.with_sources(
        partial(_over, np.array([[estimate]])), partial(corrected_draws, projected, drawn=drawn)
    )
    derivations = dict(population.provenance.derivations)
    if table := derivations.get("survival"):
        apparent = np.array([table.estimate, table.se, table.estimate, table.estimate])
        value, se, _, _ = retention.corrected(apparent)
        steps = [Step(words, (values / estimate).clip(max=1)) for words, values in table.steps]
        derivations["survival"] = table._replace(estimate=value, se=se, steps=steps)
    rows = {
        key: f"{words}, and corrected for lost marks"
        for key, words in population.provenance.rows.items()
        if key[0] == "survival" and words != "fixed in the models"
    }
    origin = f"{population.provenance.origin}, corrected for lost marks"
    population = population.with_provenance(origin=origin, derivations=derivations)
    return population.with_rows(rows).with_notes(retention.note())


def _over(retention: Floats, sources: RateSources) -> RateSources:
    corrected = _Corrected(sources.by_rate["survival"], retention)
    return replace(sources.with_source("survival", corrected), retention=retention)
