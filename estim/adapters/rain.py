"""The adapter of rainfall models, typed, fitted or sampled."""

from typing import Any, Protocol, runtime_checkable

from estim.forecast.environment.weather import RainModels
from estim.messages import InputError
from estim.notes import Caution, Note
from estim.rainfall.arma import ArmaSet
from estim.rainfall.model import Arma


@runtime_checkable
class _RainPosterior(Protocol):
    """The posterior of rain, whose own class would load the sampler's libraries."""

    model: Arma
    alarm: Caution | None


def unwrap_posterior(rainfall: Any) -> tuple[Any, list[str]]:
    """The model that a posterior holds, and any caution on its chains. Other rain is unchanged."""
    if not isinstance(rainfall, _RainPosterior):
        return rainfall, []
    return rainfall.model, [rainfall.alarm] if rainfall.alarm else []


def rain_models(rainfall: ArmaSet | Arma) -> tuple[RainModels, list[str]]:
    """The weighted models to forecast with, and the notes on them.

    The first model gives the estimate. There are none if every fit failed.
    """
    if not isinstance(rainfall, ArmaSet | Arma):
        raise InputError(
            f"rainfall is a {type(rainfall).__name__}. Give the result of fit_arma, or a "
            "RainfallModel."
        )
    models = rainfall.weighted() if isinstance(rainfall, ArmaSet) else [(rainfall, 1.0)]
    if not models or models[0][0].status == "failed":
        text = "No rainfall model was fitted, so the forecast cannot use one."
        return (), [Caution("no_rain_model", text)]
    first = models[0][0]
    text = "Future rain follows the model of order ({order}), as {kind}."
    if len(models) > 1:
        text += " The draws take {count} orders by their weights."
    kind = "typed, and taken as exact" if first.status == "given" else "fitted"
    notes: list[str] = [Note("rain_model", text, order=first.order, kind=kind, count=len(models))]
    if first.status == "boundary":
        text = "The forecast rests on a doubtful rainfall model. {reason}"
        notes.append(Caution("doubtful_rain_model", text, reason=first.reason))
    elif isinstance(rainfall, ArmaSet) and rainfall[0] is not first:
        text = "The best rainfall model, ({order}), is at an edge and is not used."
        notes.append(Caution("best_rain_model_unused", text, order=rainfall[0].order))
    return models, notes
