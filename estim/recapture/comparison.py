"""Comparing fits: nesting, likelihood ratios, the analysis of deviance, and weights by effect."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from estim.arrays import distinct
from estim.recapture.estimates.prediction import Solution
from estim.recapture.model.design import Design, MixedDesign, without_effects
from estim.recapture.model.model_data import ModelData

# Converged models by their rank in the table, counted from 1.
Ranks = dict[int, Solution]


class RatioTest(NamedTuple):
    """The result of `likelihood_ratio_test`. `chi2` is already divided by ĉ."""

    chi2: float
    df: int
    p: float


def same_data(one: ModelData, other: ModelData) -> bool:
    """Whether two likelihoods are of the same records, under the same moves and fixed rates."""

    def facts(setting: ModelData) -> list[Any]:
        records = setting.records
        rules = sorted(repr(replace(rule, place="")) for rule in setting.fixed)
        return [
            *(records.codes, records.outcomes, records.weights, records.estimated),
            *(records.unobservable, records.transients, records.classes),
            *(setting.allowed, setting.cycle.references(), rules),
        ]

    if one is other:
        return True
    same_model = all(map(np.array_equal, facts(one), facts(other)))
    return same_model and one.histories.same_records(other.histories)


def is_nested(simple: Design, rich: Design) -> bool:
    """Whether `rich` can give every logit that `simple` can, wherever data inform them, and has
    every series of random years that it has."""
    if simple is rich:
        return True
    if not _series(simple) <= _series(rich):
        return False
    simple, rich = without_effects(simple), without_effects(rich)
    histories = simple.setting.histories
    profiles = [simple.contexts.profile, rich.contexts.profile, histories.first]
    members = distinct(profiles, len(histories.counts))[1]
    marked = simple.setting.exposed(simple.rate, members)
    if not simple.contexts.hidden.keys() <= rich.contexts.hidden.keys():
        return False
    combinations = rich.contexts.combinations
    pairs = [
        np.concatenate([design.contexts.of(members, hidden=each)[marked] for each in combinations])
        for design in (simple, rich)
    ]
    firsts, width = distinct(pairs, len(pairs[0]))[1], len(simple.outcomes.state)
    inner, outer = ((context[firsts, None] * width + np.arange(width)).ravel() for context in pairs)
    informed = simple.informed[inner] & rich.informed[outer]
    wanted, basis = simple.link.matrix[inner[informed]], rich.link.matrix[outer[informed]]
    return bool(np.abs(wanted - basis @ np.linalg.lstsq(basis, wanted)[0]).max(initial=0) < 1e-7)


def adds_classes(simple: Solution, rich: Solution) -> bool:
    """Without classes their shares are not identified, so the ratio is no chi-square."""
    return "class" in rich.model.hidden - simple.model.hidden


def _series(design: Design) -> set[tuple[float, ...]]:
    return set(map(tuple, design.loadings)) if isinstance(design, MixedDesign) else set()


def ratio_test(simple: Solution, rich: Solution) -> RatioTest:
    """An SD that only `rich` has is estimated at 0 in half the samples, and then adds no degree of
    freedom. So p is from a binomial mixture of chi-squares (Self and Liang 1987)."""
    fall, df = _gain(simple, rich)
    chi2 = fall / rich.c_hat
    fewer, more = (sum(len(design.series) for design in fit.model.random) for fit in (simple, rich))
    sds = more - fewer
    if sds and chi2 < 1e-6:
        return RatioTest(chi2, df, 1.0)
    p = sum(math.comb(sds, n) * chdtrc(df - n, chi2) for n in range(sds + 1) if n < df) / 2**sds
    return RatioTest(chi2, df, float(p))


def nested_pairs(models: Ranks) -> list[tuple[int, int, str]]:
    """The (simpler, richer) ranks of the models that differ in one formula, and which that is."""
    nested, pairs = cache(is_nested), []
    for (one, simple), (other, rich) in permutations(models.items(), 2):
        both = {
            name: (simple.model.designs[name], rich.model.designs[name])
            for name in rich.model.designs
        }
        changed = [name for name, (a, b) in both.items() if a is not b]
        testable = len(changed) == 1 and not adds_classes(simple, rich)
        if testable and _gain(simple, rich)[1] > 0 and nested(*both[changed[0]]):
            pairs.append((one, other, changed[0]))
    return pairs


def ratio_table(models: Ranks, pairs: Sequence[tuple[int, int, str]]) -> pd.DataFrame:
    rows = []
    for one, other, rate in pairs:
        simple, rich = (models[rank].model.designs[rate] for rank in (one, other))
        test = ratio_test(models[one], models[other])
        rows.append((rate, simple.formula.text, rich.formula.text, one, other, *test))
    columns = ["rate", "simpler", "richer", "simpler_model", "richer_model", *RatioTest._fields]
    return pd.DataFrame(rows, columns=pd.Index(columns))


def deviance_table(models: Ranks, pairs: Sequence[tuple[int, int, str]]) -> pd.DataFrame:
    """Skalski, Hoffmann and Smith's (1993) F test, for each chain of nested models that goes from
    a rate without a yearly covariate, to one with it, to one that is free in every year."""
    rows = []
    for constant, middle, rate in pairs:
        for yearly in (rich for simple, rich, name in pairs if (simple, name) == (middle, rate)):
            chain = [models[rank] for rank in (constant, middle, yearly)]
            without, covariate, free = (fit.model.designs[rate].formula for fit in chain)
            # Only what changes between years may be added: otherwise F would credit the covariate
            # with a difference between states or groups.
            if (
                without.variables - {"trend"} == covariate.variables - {"trend"}
                and (covariate.lags or "trend" in covariate.variables)
                and "time" not in covariate.variables
                and not free.random
                and free.variables == covariate.variables - {"trend"} | {"time"}
            ):
                (explained, df), (left, residual_df) = _gain(*chain[:2]), _gain(*chain[1:])
                f = explained / df / max(left / residual_df, 1e-12)
                texts = (without.text, covariate.text, free.text)
                share = explained / max(explained + left, 1e-12)
                rows.append(
                    (rate, *texts, middle, f, df, residual_df, fdtrc(df, residual_df, f), share)
                )
    labels = ["rate", "without", "covariate", "yearly", "model"]
    columns = pd.Index([*labels, "f", "df", "residual_df", "p", "explained"])
    table = pd.DataFrame(rows, columns=columns)
    return table.sort_values("model", kind="stable", ignore_index=True)


def effect_table(models: Sequence[Solution], weights: Sequence[float]) -> pd.DataFrame:
    """The summed weight of the models that hold each variable and each term of a rate."""
    rows = []
    for rate in models[0].model.designs:
        by_model = [_effects(fit.model.designs[rate]) for fit in models]
        names = {key: name for effects in reversed(by_model) for key, name in effects.items()}
        sums = []
        for effect in sorted(names, key=lambda key: (len(key), names[key])):
            has = [any(effect <= key for key in effects) for effects in by_model]
            sums.append((rate, names[effect], min(float(np.dot(has, weights)), 1), sum(has)))
        rows += sorted(sums, key=lambda row: -round(row[2], 12))
    return pd.DataFrame(rows, columns=pd.Index(["rate", "effect", "weight", "models"]))


def _effects(design: Design) -> dict[frozenset[str], str]:
    if not design.size:
        return {}
    formula, effects = design.formula, {}
    for term in formula.terms:
        factors = [factor.expr for factor in term.factors if factor.expr in formula.uses]
        for variable in (variable for factor in factors for variable in formula.uses[factor]):
            effects[frozenset([variable])] = variable
        if factors:
            effects[frozenset(factors)] = ":".join(factors)
    if formula.random:
        name = f"({formula.random} | time)"
        effects[frozenset([name])] = name
    return effects


def _gain(simple: Solution, rich: Solution) -> tuple[float, int]:
    """The fall in deviance, and the rise in the number of parameters."""
    fall = max(simple.optimum.deviance - rich.optimum.deviance, 0.0)
    return fall, rich.estimability.parameters - simple.estimability.parameters
