"""From fitted models to one set of vital rates and its draws."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Bools, Floats, positions
from estim.inference.estimates import Z95
from estim.messages import Caution, InputError, choices, counted, listed, plain_number
from estim.recapture.cases import Cases, describe_rate, group_label
from estim.recapture.conditions import over_years, study_values, usual_values
from estim.recapture.contexts import distinct
from estim.recapture.design import Design
from estim.recapture.fit import Fit
from estim.recapture.prediction import Prediction
from estim.recapture.setting import Setting
from estim.vital_rates import RateStack

Weighted = Sequence[tuple[Fit, float]]


class CannotProject(InputError):
    """The data were fitted, but the fit does not give every rate that a projection needs."""


class FittedRates(NamedTuple):
    point: RateStack
    draws: RateStack
    origin: str
    notes: list[str]


def groups_of(models: Weighted) -> dict[str, dict[str, Any]]:
    """The groups whose vital rates differ in any of the models, with the levels of each."""
    designs = [design for fit, _ in models for design in fit.solution.model.designs[:2]]
    traits = designs[0].setting.traits
    names = [name for name in traits if any(name in Cases([d]).groups for d in designs)]
    if not names:
        return {}
    columns = [traits[name].values for name in names]
    rows = distinct(columns, len(columns[0]))[1]
    combinations = ({name: traits[name].values[row].item() for name in names} for row in rows)
    return {group_label(levels): levels for levels in combinations}


def fitted_rates(
    models: Weighted, cut_off: float, group: str | None, draws: int, seed: int
) -> FittedRates:
    """The weighted mean of the models' probabilities, and draws from their mixture."""
    setting = models[0][0].solution.model.setting
    notes: list[str] = []
    levels = _levels(models, setting, group, notes)
    rng = np.random.default_rng(seed)
    weights = np.array([weight for _, weight in models])
    points, samples = [], []
    for (fit, _), count in zip(models, rng.multinomial(draws, weights), strict=True):
        root = fit.solution.root
        shifts = rng.standard_normal((count, root.shape[1])) @ root.T
        means = [_mean_rates(fit, d, levels, notes) for d in fit.solution.model.designs[:2]]
        points.append([_point(mean) for mean in means])
        samples.append([_draw(mean, shifts, rng, notes) for mean in means])

    if len(models) == 1:
        origin = f"Rates of the model ({models[0][0].name})"
    else:
        origin = f"Rates averaged over the {len(models)} models within {cut_off:g} of the best"
    if (c_hat := models[0][0].c_hat) > 1:
        notes.append(f"The draws allow for overdispersion, with ĉ = {c_hat:.3g}.")
    if group is not None:
        origin += f", for {group}"
    if (np.abs(np.diff(setting.histories.times) - 1) > 1e-9).any() and setting.allowed.sum() > 1:
        notes.append(
            Caution(
                "Some intervals between occasions are not one time unit long. Survival is scaled "
                "to one unit, but moves are per interval and are projected as they stand."
            )
        )
    point = [(weights @ np.array(rate))[None] for rate in zip(*points, strict=True)]
    sample = [np.concatenate(rate) for rate in zip(*samples, strict=True)]
    return FittedRates(
        _stack(setting, *point), _stack(setting, *sample), origin, list(dict.fromkeys(notes))
    )


def _levels(
    models: Weighted, setting: Setting, group: str | None, notes: list[str]
) -> dict[str, Any]:
    groups = groups_of(models)
    if group in groups:
        return groups[group]
    if group is None:
        if groups:
            raise InputError(f"The rates differ by group. Name one: {listed(groups, 20)}.")
        return {}
    known = list(groups) or [name for of in setting.histories.groups.values() for name in of]
    if group not in known:
        advice = choices(group, known) if known else "The histories have no groups."
        raise InputError(f'There is no group "{group}" to project. {advice}')
    notes.append("No model that carries weight lets survival or moves differ between groups.")
    return {}


def _stack(setting: Setting, survival: Floats, moves: Floats) -> RateStack:
    transition = np.zeros((len(moves), *setting.allowed.shape))
    transition[:, setting.allowed] = moves
    return RateStack(setting.cycle, survival[:, ::2], transition)


def _mean_rates(fit: Fit, design: Design, levels: dict[str, Any], notes: list[str]) -> Prediction:
    """One value for each option: at mean rain, and averaged over the years with an estimate."""
    contexts = _typical_contexts(design, levels, notes)
    stages = design.setting.cycle.stages
    mean, usable = over_years(fit.solution, design, contexts, np.zeros(len(contexts), dtype=int))
    for state, stage in enumerate(stages):
        rate = describe_rate({"rate": design.rate, "state": stage}, len(stages) == 1)
        if not usable[:, state].any():
            raise CannotProject(
                f"The population cannot be projected, because the model ({fit.name}) gives no "
                f"estimate for the {rate}. Let it share a formula term with other states, or give "
                "its value with fixed."
            )
        if not usable[:, state].all():
            years = listed(map(plain_number, contexts["time"][~usable[:, state]]))
            notes.append(
                Caution(f"The {rate} has no estimate for {years}, and its mean leaves that out.")
            )
    return mean


def _typical_contexts(design: Design, levels: dict[str, Any], notes: list[str]) -> pd.DataFrame:
    formula, setting = design.formula, design.setting
    if formula.variables & {"age", "cohort"}:
        raise CannotProject(
            f"The population cannot be projected. {formula.place} depends on when an animal was "
            "marked, which a stage does not record. Make the age classes states of the life cycle."
        )
    cases = Cases([design])
    contexts = cases.frame
    for name in cases.groups:
        contexts = contexts[contexts[name] == levels[name]]
    for name, mean in cases.means.items():
        notes.append(f"The covariate {name} is held at its mean over the animals, {mean:.6g}.")
    usual = usual_values(design)
    if formula.variables & {"time", "trend"} or len(usual) < len(formula.lags):
        notes.append(f"Year-by-year {design.rate} is taken at its mean over the study.")
    for lag in sorted(lag for lag in formula.lags if lag.column in usual):
        years, mean = study_values(setting, lag.name).index, usual[lag.column]
        if not len(years):
            raise CannotProject(
                f"The population cannot be projected: no study year has {lag.name}."
            )
        held = (
            f"Rain is held at {mean:,.1f} mm"
            if lag.name == "rain"
            else f"The covariate {lag.name} is held at {mean:.6g}"
        )
        notes.append(
            f"{held}, its mean over {counted(len(years), 'study year')} "
            f"({years[0]:.0f} to {years[-1]:.0f})."
        )
    if "time" in design.needs.names:
        notes.append(
            Caution(
                "The rates vary from year to year, but λ is that of constant, average conditions. "
                "Such variation usually makes long-run growth slower."
            )
        )
    return contexts.assign(**usual).reset_index(drop=True)


def _point(mean: Prediction) -> Floats:
    free = mean.span * mean.share
    return mean.offset + _fill_sets(mean, free[None], np.zeros(len(free), dtype=bool))[0]


def _draw(mean: Prediction, shifts: Floats, rng: np.random.Generator, notes: list[str]) -> Floats:
    """Draws of the options, given normal draws of the coefficients' errors.

    Log probabilities move linearly with the coefficients, which for a single year is exactly the
    link. Weak rates are drawn from their profile limits instead.
    """
    options, stages = mean.design.options, mean.design.setting.cycle.stages
    shifts, free = shifts[:, mean.part], mean.span * mean.share
    values = free * np.exp((shifts @ mean.log_gradient.T).clip(-200, 200))
    # The likeliest option of each state takes what the others leave, so it needs no draw.
    likeliest = [
        a + free[a:b].argmax() for a, b in zip(options.starts, options.starts[1:], strict=False)
    ]
    weak = mean.weak & ~np.isin(np.arange(len(free)), likeliest)
    for option in positions(weak):
        if mean.status[option] == "boundary":
            scores = rng.standard_normal(len(shifts))
        else:
            scores = shifts @ mean.gradient[option] / mean.logit_se[option]
        shares = _profile_draws(mean.share[option], *mean.profile_limits(option), scores)
        values[:, option] = mean.span[option] * shares
        to = stages[options.to[option]] if options.to[option] >= 0 else None
        labels = {"rate": mean.design.rate, "state": stages[options.state[option]], "to": to}
        rate = describe_rate(labels, len(stages) == 1)
        notes.append(
            Caution(
                f"The {rate} is at 0 or 1 or barely estimated, so its draws follow its profile "
                "likelihood. The intervals that rest on it are approximate."
            )
        )
    return mean.offset + _fill_sets(mean, values, weak)


def _profile_draws(share: float, low: float, high: float, scores: Floats) -> Floats:
    """Turn normal scores into probabilities of which 95% lie within the profile limits.

    The map is linear on the arcsine scale, where a binomial likelihood is nearly normal, and
    reflects at 0. For no events in n trials this is close to Jeffreys's Beta(1/2, n + 1/2).
    """
    centre, below, above = np.arcsin(np.sqrt([share, low, high]))
    up = (above - centre) / Z95
    down = (centre - below) / Z95 if low > 0 else up
    return (
        np.sin(np.minimum(np.abs(centre + scores * np.where(scores > 0, up, down)), np.pi / 2)) ** 2
    )


def _fill_sets(mean: Prediction, values: Floats, kept: Bools) -> Floats:
    """Scale each state's free options to fill what is not fixed, leaving `kept` ones as drawn."""
    options = mean.design.options

    def total(by_option: Floats) -> Floats:
        return np.add.reduceat(by_option, options.starts[:-1], axis=-1)[..., options.state]

    room = (1 - total(mean.offset)).clip(min=0)
    taken = total(values * kept)
    shrink = np.minimum(1, room / np.maximum(taken, 1e-300))
    stretch = (room - taken).clip(min=0) / np.maximum(total(values * ~kept), 1e-300)
    return values * np.where(kept, shrink, stretch)
