"""Tables as people read them, for the page and the terminal alike."""

import math
from numbers import Integral, Real
from typing import Any

import pandas as pd

_HEADERS = {
    "se": "SE",
    "low": "95% low",
    "high": "95% high",
    "aic": "AIC",
    "aicc": "AICc",
    "qaic": "QAIC",
    "qaicc": "QAICc",
    "chi2": "χ²",
    "expected_chi2": "expected χ²",
    "c_hat": "ĉ",
    "f": "F",
    "mean_se": "SE",
    "process_sd": "process SD",
    "boundaries": "at 0 or 1",
    "delta": "Δ",
    "neg2loglik": "−2 log L",
    "jackknife_se": "jackknife SE",
    "r_hat": "R-hat",
    "max_r_hat": "R-hat",
    "elpd": "LOO log density",
    "gap_se": "SE",
    "ar": "AR",
    "ma": "MA",
    "log_stochastic_lambda": "log λs",
    "autocorrelation_p": "autocorrelation p",
    "sensitivity_fertility_held": "sensitivity, births held",
}
_DECIMALS = {
    **dict.fromkeys(("aic", "aicc", "qaic", "qaicc", "delta", "neg2loglik"), 2),
    **dict.fromkeys(
        (
            "chi2",
            "expected_chi2",
            "c_hat",
            "z",
            "f",
            "explained",
            "prior_share",
            "elpd",
            "gap",
            "gap_se",
            "effective_parameters",
        ),
        2,
    ),
    **dict.fromkeys(("weight", "weight_used", "p", "effective_p", "share"), 3),
    **dict.fromkeys(("autocorrelation_p", "normality_p", "extrapolated", "relative_width"), 3),
    **dict.fromkeys(
        ("mm", "rain", "expected_minimum", "median", "lower_quartile", "upper_quartile"), 1
    ),
    **dict.fromkeys(("size", "size_low", "size_high", "count_low", "count_high", "quota", "df"), 1),
}
_WORDS = {
    "lambda": "growth rate λ",
    "net_reproductive_rate": "net reproductive rate R0",
    "log_stochastic_lambda": "stochastic growth log λs",
    "quasi_extinction": "quasi-extinction",
    "intrinsic_rate": "intrinsic rate r, per year",
    "chi_square": "pooled χ²",
    "poisson": "Poisson",
    "ml": "maximum likelihood",
    "brass": "Brass",
    "subrahmaniam": "Subrahmaniam",
}
_OWN_WORDS = ("quantity", "distribution", "method", "status", "test")
_LABELS = ("time", "age", "cohort", "year", "factor")


def readable(
    frame: pd.DataFrame, rename: bool = True
) -> tuple[list[str], list[bool], list[list[str]]]:
    """Headers, which columns hold numbers, and the rows as text. Empty columns are left out.

    `rename` is False when the headers are the user's own stage names.
    """
    header, numeric, columns = [], [], []
    for label, column in frame.items():
        key = str(label) if rename else ""
        texts = [_cell(key, value) for value in column]
        if any(texts):
            header.append(_header(key) if rename else str(label))
            numeric.append(pd.api.types.is_numeric_dtype(column))
            columns.append(texts)
    return header, numeric, [list(row) for row in zip(*columns, strict=True)]


def _header(key: str) -> str:
    last = key.rpartition("_")[2]
    return _HEADERS.get(last if last in ("low", "high") else key, key.replace("_", " "))


def _cell(key: str, value: Any) -> str:
    if pd.isna(value):
        return ""
    if key in _OWN_WORDS:
        return _WORDS.get(value, value.replace("_", " "))
    if key in _LABELS and isinstance(value, Real):
        return f"{float(value):.10g}"
    if isinstance(value, bool):
        return "yes" * value
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if not isinstance(value, float):
        return str(value)
    if key in ("p", "effective_p") and value < 0.001:
        return "< 0.001"
    if math.isinf(value):
        return "∞"
    if key not in _DECIMALS and (1e-12 < abs(value) < 1e-3 or abs(value) >= 1e7):
        return f"{value:.2e}".replace("-", "−")
    return f"{value:z.{_DECIMALS.get(key, 4)}f}".replace("-", "−")
