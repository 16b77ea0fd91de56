"""From posterior draws of the coefficients to the basis of a forecast."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from estim.forecast.basis import Basis, Member, SimulationOptions
from estim.forecast.rates.coefficients import CoefficientSource
from estim.forecast.rates.models import FittedModel, fitted_basis, group_levels
from estim.forecast.rates.sources import Blend, Mixture
from estim.messages import plain_number
from estim.recapture.draws import Sample


def posterior_basis(
    samples: Sequence[tuple[Sample, float]],
    group: str | None,
    rainfall: Any,
    options: SimulationOptions,
) -> Basis:
    """The likelihood's basis, with its estimates and draws replaced."""
    models = [(sample.fit, weight) for sample, weight in samples]
    basis = fitted_basis(models, 0, group, rainfall, options._replace(draws=100))
    levels, centre = group_levels(models, group, []), basis.environment.typical_log_rain
    rng, weights, members = basis.rng("posterior"), [weight for _, weight in samples], []
    for sample, weight in samples:
        model, rates = (
            FittedModel(sample.fit, levels, centre),
            [r for r in sample.rates.values() if r.design.rate.projected],
        )
        # Neighbouring draws of a chain are alike, and some results use only the first draws.
        order = np.resize(rng.permutation(len(rates[0].sds)), options.draws)
        point = CoefficientSource(
            model, [own.median() for own in rates], np.zeros(1, dtype=np.int64)
        )
        members.append(
            Member(sample.fit.name, weight, point, CoefficientSource(model, rates, order))
        )
    series = max(
        sum(
            len(own.loadings)
            for own in [r for r in sample.rates.values() if r.design.rate.projected]
        )
        for sample, _ in samples
    )
    times = models[0][0].model.setting.histories.times[:-1]
    origin = f"The posterior of the model ({models[0][0].name})"
    if len(models) > 1:
        origin = f"The stacked posteriors of {len(models)} models"
    random = "Each future year draws its own year effects, with the variance of the posterior draw."
    chosen = rng.choice(len(members), options.draws, p=weights)
    return replace(
        basis,
        point=Blend([member.point for member in members], np.array([weights])),
        draws=Mixture([member.draws for member in members], chosen),
        members=tuple(members),
        options=options,
        environment=replace(basis.environment, year_effects=series),
        origin=origin + (f", for {group}" if group is not None else ""),
        notes=(
            *basis.notes,
            "Estimates are the values at the posterior medians of the coefficients.",
        ),
        weather_notes=basis.weather_notes + (random,) * bool(series),
        years=basis.years or {plain_number(time): () for time in times if series},
        lineage=(options.seed, options.draws, *(id(own.rates) for own, _ in samples)),
    )
