"""The opening of the report: the answer, in plain words."""

from collections.abc import Iterator

import pandas as pd

from estim.data.histories import Histories
from estim.forecast.effects.actions import Harvest, Transfers
from estim.forecast.effects.density import Crowding, Habitat
from estim.forecast.effects.effect import find
from estim.forecast.forecast import Forecast
from estim.lifecycle import masked_stages
from estim.messages import in_prose, listed, p_value, percentage
from estim.recapture.estimates.cases import LABELS, describe_rate
from estim.report.projection import Projection
from estim.report.results import Results

_GROWING, _RISK = "Is the population growing?", "What is the risk?"
_DURING_THE_STUDY = "How did it fare during the study?"
# These are asked where the counts show that more than births and deaths change the population.
_ON_ITS_OWN = {
    _GROWING: "Would it grow on its own births and deaths?",
    _DURING_THE_STUDY: "How would it have fared on births and deaths alone?",
    _RISK: "What is the risk on births and deaths alone?",
}
_NEEDS_BIRTHS = "To learn whether the population grows, add births under [life_cycle]."
_COVARIATES = {"lag(rain)": "the rain of the year before"}
# Elasticities that differ by less than this read the same in the answer.
_TIED = 0.005
# A rate with less of the variance than this is not worth naming.
_LEAST_SHARE = 0.05


def answers(results: Results) -> Iterator[tuple[str, str]]:
    """Yield each question with its answer."""

    def of_group(question: str, group: str | None) -> str:
        return f"{question} ({group})" if results.label_of(group) else question

    if results.numbers:
        yield from results.numbers.answers()
    for group, projection in results.projections.items():
        for question, answer in _of_population(projection):
            if results.numbers and results.numbers.has_other_causes:
                question = _ON_ITS_OWN.get(question, question)
            yield of_group(question, group), answer
    for group, reason in results.not_projected.items():
        yield of_group(_GROWING, group), f"These data cannot say. {reason}"
    has_survival = results.models and "survival" in results.models.setting.rates
    if results.models and has_survival and not (results.projections or results.not_projected):
        rows = results.models.best.rates.query("rate == 'survival'").dropna(subset="estimate")
        if len(rows):
            yield (
                "How well do the animals survive?",
                f"{_survival(rows, results.models.setting.histories)} {_NEEDS_BIRTHS}",
            )
    fitted = [part.covariate_tests for part in (results.models, results.births) if part]
    for tests in (table for table in fitted if len(table)):
        names = listed(dict.fromkeys(tests["covariate"]))
        subject = (
            "the rain" if tests["covariate"].str.fullmatch(r"rain|lag\(rain\b.*").all() else names
        )
        of_births = (tests["rate"] == "births").all()
        yield (
            f"Do births really follow {subject}?" if of_births else f"Is it really {subject}?",
            _covariates(tests, "years of births" if of_births else "intervals of the study"),
        )


def assumed(results: Results) -> dict[str, str]:
    """The assumptions, as a paragraph for each topic."""
    sentences: dict[str, list[str]] = {}
    for assumption in results.assumptions:
        sentences.setdefault(assumption.topic, []).append(assumption.text)
    return {topic: " ".join(texts) for topic, texts in sentences.items()}


def _covariates(tests: pd.DataFrame, replicates: str) -> str:
    """The covariates that pass the test against the number of years, or else the nearest."""
    tested = tests.dropna(subset="adjusted_p").sort_values("p")
    if tested.empty:
        return "Cannot tell. The study has too few different years to test that."
    supported = tested[tested["supported"]]
    findings = [
        f"{_COVARIATES.get(row['covariate'], row['covariate'])} explains {row['explained']:.0%} "
        f"of the variation between years in {row['rate']} (p {p_value(row['adjusted_p'])})"
        for row in (supported if len(supported) else tested[:1]).to_dict("records")
    ]
    judged = f"Judged against the {tests['years'].iloc[0]} {replicates}"
    if len(supported):
        return f"The data support it. {judged}, {listed(findings)}."
    return f"The data do not show it. {judged}, chance could do as well: at best, {findings[0]}."


def _survival(rows: pd.DataFrame, histories: Histories) -> str:
    least, most = rows["estimate"].agg(["min", "max"])
    verbs = "survive" if histories.about.has_deaths else "survive and stay"
    survive = f"of them {verbs} through a {histories.time_unit}"
    if len(rows) == 1 and rows["low"].notna().all():
        low, high = rows[["low", "high"]].iloc[0]
        return f"{least:.1%} {survive}, with a 95% interval from {low:.1%} to {high:.1%}."
    if most - least < 0.0005:
        return f"{least:.1%} {survive}."
    labels = in_prose(name for name in LABELS if rows[name].nunique() > 1)
    return (
        f"In the best model it differs by {labels}: between {least:.1%} and {most:.1%} {survive}. "
        "That is the range of the estimates, and each has its own interval below."
    )


def _of_population(projection: Projection) -> Iterator[tuple[str, str]]:
    forecast, parts = projection.forecast, projection.parts
    yield _GROWING, _growth(projection)
    yield "How sure is that?", _certainty(forecast)
    if forecast.population.effects.density_dependent:
        yield "At what size can it persist?", _persistence(projection)
    if forecast.population.members and forecast.population.years:
        yield _DURING_THE_STUDY, _study_years(forecast)
    if forecast.sensitivities["elasticity"].notna().any():
        yield "Which rate matters most?", _most_important_rate(projection)
    if "risk" in parts:
        yield _RISK, _risk(projection)
    if quota := parts.get("quota"):
        yield "How many can be taken?", f"{quota.headline()}. {quota.meaning_of_decline}"
    elif "hunting" in parts and projection.is_hunted:
        yield (
            "How many can be taken?",
            f"{parts['hunting'].headline()}.{_first_habitat(projection)}",
        )


def _growth(projection: Projection) -> str:
    """The verdict, and which of the manager's actions it counts."""
    forecast, risk = projection.forecast, projection.parts.get("risk")
    text, left_out = forecast.verdict(), []
    if forecast.population.is_hunted:
        text += " That allows for the hunting."
    if risk:
        actions = risk.settings.actions
        left_out = [each.keys[0] for each in actions if isinstance(each, Harvest | Transfers)]
    return f"{text} That is without the {in_prose(left_out)}." if left_out else text


def _certainty(forecast: Forecast) -> str:
    growth, chance_below_one = forecast.long_run_growth
    varies = forecast.stochastic and forecast.stochastic.defined
    limited = forecast.population.effects.density_dependent
    name = "long-run growth rate λs" if varies else "growth rate λ"
    text = f"{'With room and mates for all, the' if limited else 'The'} {name} is "
    text += f"{growth.text(3)} per {forecast.time_unit}, where 1 is no change."
    if not len(forecast.draws):
        text += " The rates were given without errors, so there is no interval."
    elif not limited:  # Otherwise the chance that matters is that of persisting.
        chance = percentage(chance_below_one)
        text += f" The chance that it is below 1 is {chance}."
    if varies:
        text += f" If every year were average, growth would be λ = {forecast.lambda_.text(3)}."
    return text


def _persistence(projection: Projection) -> str:
    population = projection.forecast.population
    text = f"{projection.parts['persistence'].headline()}."
    if left_out := masked_stages(population.cycle, 1 - population.counted):
        text += f" These sizes do not count stage {listed(left_out)}."
    return text + _first_habitat(projection)


def _first_habitat(projection: Projection) -> str:
    risk = projection.parts.get("risk")
    changes = risk and find(Habitat, risk.settings.actions)
    return " These figures hold before the habitat changes." if changes else ""


def _risk(projection: Projection) -> str:
    """Beside a quota, the risk is of decline as the quota defines it, and not of fewer animals."""
    risk, quota = projection.parts["risk"], projection.parts.get("quota")
    if quota:
        chance = quota.planned_risk
        chance = quota.table["decline"].iloc[0] if pd.isna(chance) else chance
        return f"{risk.setting()}: {risk.futures_that(chance)} decline, and {risk.fate()}."
    median, low, high = risk.table[["median", "low", "high"]].iloc[-1]
    text = f"{risk.headline()}. The typical future ends with {_about(median)}, and 95% end with "
    text += f"between {_about(low)} and {_about(high)}."
    forecast = projection.forecast
    can_grow = forecast.long_run_growth[0].estimate > 1
    if forecast.population.effects.find(Crowding) and can_grow and risk.decline.estimate > 0.5:
        text += " Crowding limits numbers, so a population that can grow may still end smaller."
    return text


def _about(animals: float) -> str:
    return f"{float(f'{animals:.3g}'):,.0f}" if animals < 1e9 else "over a billion"


def _study_years(forecast: Forecast) -> str:
    growth = forecast.lambda_in_study_years
    return (
        f"The rates of those years give a growth of {growth.text(3)} in a {forecast.time_unit}. "
        "That is about the years that the study happened to have, and not about the future."
    )


def _most_important_rate(projection: Projection) -> str:
    forecast = projection.forecast
    table = forecast.sensitivities
    sizes = table["elasticity"].abs()
    top = table.iloc[int(sizes.argmax())].to_dict()
    tied = table[(table["elasticity"] - top["elasticity"]).abs() < _TIED].to_dict("records")
    names = [f"the {_rate_name(row, forecast)}" for row in tied]
    subject = f"It is {names[0]}: raising it"
    if len(names) > 1:
        several = in_prose(names) if len(names) <= 6 else listed(names, 5)
        subject = f"There is a tie between {several}: raising any one"
    text = (
        f"{subject} by a hundredth of its value "
        f"{'raises' if top['elasticity'] > 0 else 'lowers'} λ by {abs(top['elasticity']):.2f}%."
    )
    if split := projection.parts.get("variance_split"):
        shares = split.table.dropna(subset=["rate", "share"])
        if shares["share"].max() >= _LEAST_SHARE:
            top = shares.loc[shares["share"].idxmax()].to_dict()
            text += f" Of the rates, the {_rate_name(top, forecast)} adds most to the "
            text += f"uncertainty of the forecast: {top['share']:.0%} of it."
    return text


def _rate_name(row: dict, forecast: Forecast) -> str:
    if not row["state"]:
        return "birth rate" if row["rate"] == "births" else str(row["rate"])
    if row["rate"] == "births":
        return f"number of daughters of stage {row['state']}"
    return describe_rate(row, len(forecast.matrix) == 1)
