"""How far more years, more animals or better resighting would narrow λ."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from estim.display import TableResult
from estim.forecast.basis import Basis
from estim.forecast.rates.models import FittedModel
from estim.forecast.rates.sources import usual_rates
from estim.inference.estimates import spread
from estim.inference.parallel import parallel_map
from estim.matrix.growth import asymptotics
from estim.messages import Caution, InputError
from estim.recapture.fit import Fit
from estim.recapture.planning import Plan, expected_fit

_DRAWS = 4000


def study_plans(
    basis: Basis, fit: Fit, levels: dict[str, Any], changes: Sequence[Mapping[str, Any]] | None
) -> TableResult:
    if isinstance(changes, Mapping):
        changes = [changes]
    wanted = _default_plans(fit) if changes is None else [Plan.checked(own) for own in changes]
    plans = list(dict.fromkeys([Plan(), *wanted]))

    def precision(plan: Plan) -> dict[str, Any]:
        row = {"plan": _name(plan), **asdict(plan), "se": math.nan, "width": math.nan}
        try:
            planned = expected_fit(fit, plan, basis.rng("plans"))
            seed = np.random.SeedSequence(basis.options.seed)
            draws = usual_rates(FittedModel(planned, levels, None).draws(_DRAWS, seed))
        except InputError:
            return row
        se, low, high = spread(asymptotics(draws.projections()).growth)
        return row | {"se": float(se), "width": float(high - low)}

    table = pd.DataFrame(
        parallel_map(precision, plans, workers=basis.options.workers, label="Plans")
    )
    table = table.astype({"resighting": float}).assign(
        relative_width=table["width"] / (table["width"][0] or np.nan)
    )
    notes = [
        f"Plans take the model ({fit.name}) as true. Added years repeat the marking and the "
        "covariates of earlier ones; resighting and animals change for the whole study."
    ]
    if table["se"].isna().any():
        notes.append(Caution("A plan with no figures gave a study that could not be projected."))
    return TableResult(
        table, "The expected precision of λ under other study plans", "forecast.plans", notes
    )


def _default_plans(fit: Fit) -> list[Plan]:
    rates = fit.quick_rates().query("rate == 'resighting' and status == 'estimated'")
    plans = [Plan(more_years=5), Plan(more_years=10), Plan(animals=2)]
    if len(rates):
        plans.append(Plan(resighting=round((1 + float(rates["estimate"].mean())) / 2, 2)))
    return plans


def _name(plan: Plan) -> str:
    parts = [f"{plan.more_years} more occasions"] * bool(plan.more_years)
    parts += [] if plan.resighting is None else [f"resighting {plan.resighting:g}"]
    parts += [f"{plan.animals:g} times the animals"] * (plan.animals != 1)
    return ", ".join(parts) or "as it was"
