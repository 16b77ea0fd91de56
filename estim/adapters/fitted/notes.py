"""What to know of any forecast from fitted histories."""

from collections.abc import Iterator, Sequence

import numpy as np

from estim.adapters.fitted.rate_design import RateDesign, Target
from estim.forecast.environment.weather import Environment
from estim.notes import Caution, Note
from estim.recapture.model.model_data import ModelData


def general_notes(setting: ModelData, target: Target, c_hat: float) -> Iterator[str]:
    yield from _substage_notes(setting, target)
    if c_hat > 1:
        text = "The draws allow for overdispersion, with ĉ = {c_hat:.3g}."
        yield Note("draws_overdispersed", text, c_hat=c_hat)
    has_moves = setting.allowed.sum() > 1 or target.emigrants_lost
    if has_moves and (np.abs(setting.intervals - 1) > 1e-9).any():
        yield Caution(
            "moves_per_interval",
            "Some intervals between occasions are not one time unit long. Survival is scaled to "
            "one unit, but moves are per interval and are projected as they stand.",
        )
    if not setting.histories.is_dated:
        yield Caution(
            "no_dates_for_years",
            "The biographies have no dates, so the forecast cannot allow for good and bad years. "
            "Its intervals are too narrow if years differ.",
        )
    yield setting.histories.about.emigration_note(target.emigrants_lost)
    if any(birth.rate and not birth.rate.has_error for birth in target.cycle.births):
        yield Note(
            "births_exact",
            "Births are taken as known exactly, which makes the intervals too narrow. Give "
            "daughters an error, as in {{ estimate = 0.4, se = 0.05 }}.",
        )


def _substage_notes(setting: ModelData, target: Target) -> Iterator[str]:
    cycle = target.cycle
    if setting.records.transients:
        text = "The population is that of the residents. Transients are left out."
        yield Note("residents_only", text)
    if cycle.is_expanded:
        yield Note(
            "substages",
            "The matrix has {count} substages, for the {what}. Results are summed back to the "
            "stages, in their stable mix.",
            count=len(cycle.stages),
            what="years of age" if setting.cycle.first_ages else "classes or the remembered stages",
        )
    if cycle.share_of is not None:
        yield Note(
            "class_of_daughters",
            "Daughters join the classes in the shares that newly marked animals have, whatever "
            "their mother's class. If one class is easier to catch, its share is overstated.",
        )
    if (cycle.birth_weights != 1).any():
        text = "Births go on all year. Half of those of a year of age count at each of its ends."
        yield Note("birth_flow", text)


def weather_notes(rates: Sequence[RateDesign], environment: Environment) -> Iterator[str]:
    """How the fitted rates vary between simulated years."""
    for rate in rates:
        if rate.replay.rain:
            yield from rate.replay.rain.notes
    if environment.sampled:
        yield from _replay_notes(rates, environment)
    if environment.year_series:
        yield Note(
            "new_year_effects",
            "Every future year gets new year effects, which are independent of the year before.",
        )


def _replay_notes(rates: Sequence[RateDesign], environment: Environment) -> Iterator[str]:
    text = "The future replays the {years} study intervals in random order."
    if environment.rain:
        text += " They are drawn independently of the simulated rain."
    elif environment.fitted_rain:
        text += " They keep the rain that they had: give a rainfall model to simulate it instead."
    yield Note("years_replayed", text, years=len(environment.chances))
    if any(rate.design.formula.free_by_year for rate in rates):
        yield Caution(
            "sampling_error_replayed",
            "Rates fitted year by year vary with sampling error too, so the variance of "
            "growth is overstated, and the risk and the intervals with it.",
        )
    if any("trend" in rate.design.formula.variables for rate in rates):
        yield Caution("trend_not_projected", "The fitted trend is not carried on into the future.")
