"""Is it really the rain? Each yearly covariate, judged against the number of years.

A likelihood treats every animal as a replicate, but a yearly covariate has only the years. So this
is the analysis of deviance of Skalski, Hoffmann and Smith (1993). As in a split-plot design, an
effect that all states share is tested against the variation between years that they share, and
differences between states against the rest. The caller fits the `nested_formulas`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from estim.glmm.formulas import Formula, formula_text
from estim.messages import p_value
from estim.notes import Caution

LEVEL = 0.05


class Scored(Protocol):
    """A fit of histories or of births."""

    neg2loglik: float
    parameters: int


class _Test(NamedTuple):
    f: float = math.nan
    df: float = math.nan
    residual_df: float = math.nan
    p: float = math.nan
    dispersion: float = math.nan


def table_of_tests(rows: Sequence[dict[str, Any]]) -> pd.DataFrame:
    """The rows that `judge` filled, with their p values corrected for one another."""
    columns = ["rate", "covariate", "formula", "model", "years", *_Test._fields, "explained"]
    table = pd.DataFrame(rows, columns=pd.Index(columns))
    table["adjusted_p"] = _holm(table["p"].to_numpy(dtype=float))
    return table.assign(supported=table["adjusted_p"] < LEVEL)


def unsupported(tests: pd.DataFrame) -> list[str]:
    """A caution for each covariate of the best model that fails its test."""
    cautions: list[str] = []
    for row in tests[(tests["model"] == 1) & ~tests["supported"]].to_dict("records"):
        verdict = "the study is too short to test that"
        if not np.isnan(row["adjusted_p"]):
            verdict = f"the evidence is within chance (p {p_value(row['adjusted_p'])})"
        cautions.append(
            Caution(
                "covariate_unsupported",
                "The best model lets {rate} follow {covariate}, but judged against the number of "
                "years {verdict}. {advice}",
                advice="Do not report that as an effect: a table of models counts every animal as "
                "evidence, and so favours a yearly covariate too readily.",
                rate=row["rate"],
                covariate=row["covariate"],
                verdict=verdict,
            )
        )
    return cautions


def nested_formulas(formula: Formula, covariate: str) -> list[str]:
    """The formula without the covariate, with its shared effect, and with `time` in its place. If
    it has interactions, then also with those; with `time` beside them; and with `time` in
    theirs."""
    yearly = {lag.column for lag in formula.lags} | {"time", "trend"}
    without, shared, interacting, by_time = [], [], [], []
    for factors in formula.terms_without_years():
        if factors == ["1"]:
            continue
        if not any(covariate in formula.uses.get(factor, ()) for factor in factors):
            without.append(factors)
            continue
        others = [factor for factor in factors if not formula.uses[factor] & yearly]
        of_year = [factor for factor in factors if factor not in others]
        mixed = {name for factor in of_year for name in formula.uses[factor]} - yearly
        if not mixed:
            shared.append(of_year)
        if others or mixed:
            interacting.append(factors)
            by_time.append([*others, *sorted(mixed), "time"])
    with_time = [*without, ["time"]]
    chain = [without, without + shared, with_time]
    if interacting:
        chain += [without + interacting + shared, with_time + interacting, with_time + by_time]
    return [formula_text([[], *terms]) for terms in chain]


def judge(chain: Sequence[Scored], c_hat: float) -> dict[str, float]:
    """From the fits of the `nested_formulas`: the stronger of the tests, with Bonferroni's
    correction if there are two, and the share of the deviance between years that the covariate
    explains. `dispersion` is the deviance between years that it leaves, per degree of freedom."""
    if not chain:
        return {}
    without, with_covariate, by_year = chain[:3]
    tests = [_f_test(without, with_covariate, by_year, c_hat)]
    if len(chain) > 3:
        with_covariate, beside_time, every_year = chain[3:]
        tests.append(_f_test(by_year, beside_time, every_year, c_hat))
        by_year = every_year
    tests = [test for test in tests if not math.isnan(test.p)]
    if not tests:
        return {}
    best = min(tests, key=lambda test: test.p)
    between_years = max(without.neg2loglik - by_year.neg2loglik, 1e-12)
    explained = (without.neg2loglik - with_covariate.neg2loglik) / between_years
    return best._asdict() | {
        "p": min(best.p * len(tests), 1),
        "dispersion": max(test.dispersion for test in tests),
        "explained": min(max(explained, 0), 1),
    }


def _f_test(simple: Scored, covariate: Scored, free: Scored, c_hat: float) -> _Test:
    """The fall in deviance that a covariate gives, over that which a `free` effect of time adds,
    each for one degree of freedom."""
    df = covariate.parameters - simple.parameters
    residual_df = free.parameters - covariate.parameters
    if min(df, residual_df) < 1:
        return _Test()
    # Years cannot differ by less than their sampling error, though sparse data can make it seem so.
    residual = max((covariate.neg2loglik - free.neg2loglik) / residual_df, c_hat)
    f = max(simple.neg2loglik - covariate.neg2loglik, 0) / df / residual
    return _Test(f, df, residual_df, float(fdtrc(df, residual_df, f)), residual)


def _holm(p: np.ndarray) -> np.ndarray:
    """Holm's (1979) correction for having tried several covariates. NaN stays NaN."""
    order, adjusted = np.argsort(p), np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * (np.isfinite(p).sum() - np.arange(len(p))))
    return adjusted.clip(max=1)
