"""What the page says of covariates: whether the data support each, and how it moves a rate."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from estim.inference.estimates import Quantity
from estim.messages import in_prose, listed, p_value
from estim.notes import Phrase, joined
from estim.recapture.estimates.cases import describe_rate
from estim.report.covariate_effects import is_clear
from estim.report.references import Citations
from estim.report.section import Line, Rank

_NAMES = {"lag(rain)": "the rain of the year before"}


def covariate_answers(
    tests: pd.DataFrame,
    effects: pd.DataFrame,
    question: str,
    replicates: str,
    by_age: Collection[str] = (),
) -> Iterator[Line]:
    """An answer to the `question` about the yearly covariates, and one for each individual one.

    `replicates` names what a yearly covariate is tested against. The rates `by_age` differ by age.
    """
    described = {}
    for key, rows in effects.groupby(["rate", "covariate"], sort=False):
        described[key] = _in_words(rows)
        if key[0] in by_age:
            described[key] += " That is a mean over all ages, and the effect may differ by age."
    if len(tests):
        yearly = zip(tests["rate"], tests["covariate"], strict=True)
        sizes = [described.pop(key) for key in yearly if key in described]
        verdict = _verdict(tests, sizes, replicates)
        yield Line(question.format(_subject(tests)), verdict, Rank.BACKGROUND)
    for (rate, name), text in described.items():
        yield Line(f"How does {name} affect {rate}?", text, Rank.BACKGROUND)


def covariate_method(cite: Citations) -> str:
    return f"Yearly covariates were tested by analysis of deviance ({cite('Skalski et al. 1993')})."


def _in_words(effects: pd.DataFrame) -> str:
    """The largest clear rise and the largest clear fall, or else the largest change."""
    effects = effects.astype(object).where(effects.notna(), None)
    rows = sorted(effects.to_dict("records"), key=lambda row: -abs(row["change"]))
    by_direction: dict[bool, Mapping[Any, Any]] = {}
    for row in filter(is_clear, rows):
        by_direction.setdefault(row["change"] > 0, row)
    chosen = sorted(list(by_direction.values()) or rows[:1], key=lambda row: row["from_value"])
    sentences = [_sentence(row, effects["state"].nunique() < 2) for row in chosen]
    if len(rows) > len(chosen):
        sentences.append("A table below has its smaller or less clear effects.")
    return joined(sentences)


def _sentence(row: Mapping[Any, Any], one_state: bool) -> str:
    low, high = sorted(np.sign(row["change"]) * np.array([row["low"], row["high"]]))
    rate = "the number of young for each mother" if row["rate"] == "births" else row["rate"]
    start, end = _number(row["from_value"]), _number(row["to_value"])
    return Phrase(
        "As {covariate} goes from {span}, {rate} {moves} from {before:.3f} to {after:.3f}, by "
        "{size}.",
        covariate=_NAMES.get(row["covariate"], row["covariate"]),
        span=f"{start} to {end} {row['unit']}".strip().replace("-", "−"),
        rate=describe_rate({**row, "rate": rate}, one_state),
        moves="rises" if row["change"] > 0 else "falls",
        before=row["from_rate"],
        after=row["to_rate"],
        size=Quantity(abs(row["change"]), low=low, high=high).text(3).replace("-", "−"),
    )


def _number(value: float) -> str:
    return f"{value:.3g}" if abs(value) < 100 else f"{value:,.0f}"


def _subject(tests: pd.DataFrame) -> str:
    if tests["covariate"].str.fullmatch(r"rain|lag\(rain\b.*").all():
        return "the rain"
    return listed(dict.fromkeys(tests["covariate"]))


def _verdict(tests: pd.DataFrame, sizes: list[str], replicates: str) -> str:
    """The covariates that pass the test against the number of years, or else the nearest."""
    tested = tests.dropna(subset="adjusted_p").sort_values("p")
    if tested.empty:
        return "Cannot tell. The study has too few different years to test that."

    def finding(row: Mapping[Any, Any]) -> str:
        name = _NAMES.get(row["covariate"], row["covariate"])
        return (
            f"{name} explains {row['explained']:.0%} of the variation between years in "
            f"{row['rate']} (p {p_value(row['adjusted_p'])})"
        )

    rows = tested.to_dict("records")
    judged = f"Judged against the {tests['years'].iloc[0]} {replicates}"
    if supported := [finding(row) for row in rows if row["supported"]]:
        return joined(["The data support it.", *sizes, f"{judged}, {in_prose(supported)}."])
    best = finding(rows[0])
    return f"The data do not show it. {judged}, chance could do as well: at best, {best}."
