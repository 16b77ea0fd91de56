"""The opening of the report: the answer, in plain words."""

from collections.abc import Iterator

import pandas as pd

from estim.data.histories import Histories
from estim.forecast.forecast import Forecast
from estim.forecast.management.risk import share
from estim.messages import listed, p_value
from estim.recapture.estimates.cases import describe_rate
from estim.report.projection import Projection
from estim.report.results import Results

_GROWING = "Is the population growing?"


def answers(results: Results) -> Iterator[tuple[str, str]]:
    """Yield each question with its answer."""
    if results.numbers:
        yield from results.numbers.answers()
    for group, projection in results.projections.items():
        for question, answer in _of_population(projection):
            yield f"{question} ({group})" if group else question, answer
    for group, reason in results.not_projected.items():
        yield f"{_GROWING} ({group})" if group else _GROWING, f"These data cannot say. {reason}"
    has_survival = results.models and "survival" in results.models.setting.rates
    if results.models and has_survival and not (results.projections or results.not_projected):
        rows = results.models.best.rates.query("rate == 'survival'").dropna(subset="estimate")
        if len(rows):
            yield (
                "How well do the animals survive?",
                _survival(rows, results.models.setting.histories),
            )
        yield _GROWING, "That needs births. Add them under [life_cycle]."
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


def emigration(results: Results) -> str:
    """What the forecast does with an animal that leaves, as a clause."""
    if results.histories and results.histories.about.has_deaths:
        sources = (forecast.population.estimates for forecast in results.populations.values())
        if not any("fidelity" in each.by_rate for each in sources):
            return "an animal that leaves alive still counts as one of the population"
        return "an animal that leaves for good counts as lost"
    return "an animal that leaves for good counts as dead"


def _covariates(tests: pd.DataFrame, replicates: str) -> str:
    """The covariates that pass the test against the number of years, or else the nearest."""
    tested = tests.dropna(subset="adjusted_p").sort_values("p")
    if tested.empty:
        return "Cannot tell. The study has too few different years to test that."
    supported = tested[tested["supported"]]
    findings = [
        f"{row['covariate']} explains {row['explained']:.0%} of the variation between years in "
        f"{row['rate']} (p {p_value(row['adjusted_p'])})"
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
    return f"From {least:.1%} to {most:.1%} {survive}, in the best model."


def _of_population(projection: Projection) -> Iterator[tuple[str, str]]:
    forecast, parts = projection.forecast, projection.parts
    yield _GROWING, _growth(projection)
    yield "How sure is that?", _certainty(forecast)
    if forecast.population.members and forecast.population.years:
        yield "How did it fare during the study?", _study_years(forecast)
    if forecast.sensitivities["elasticity"].notna().any():
        yield "Which rate matters most?", _most_important_rate(projection)
    if "risk" in parts:
        yield "What is the risk?", parts["risk"].headline() + "."
    if "quota" in parts:
        yield "How many can be taken?", parts["quota"].headline() + "."
    elif "hunting" in parts and forecast.population.pressures.hunting.any():
        yield "How many can be taken?", parts["hunting"].headline() + "."


def _growth(projection: Projection) -> str:
    forecast = projection.forecast
    if forecast.population.pressures.density_dependent:
        return (
            f"That depends on its size. {projection.parts['persistence'].headline()}. With room "
            f"and mates for all, it {forecast.change()}."
        )
    return forecast.verdict()


def _certainty(forecast: Forecast) -> str:
    growth, chance_of_decline = forecast.long_run_growth
    varies = forecast.stochastic and forecast.stochastic.defined
    text = f"{'Long-run growth, λs,' if varies else 'λ'} is {growth.text(3)}"
    if len(forecast.draws):
        chance = share(min(max(chance_of_decline, 0.001), 0.999))
        text += f", where 1 is no change. A lasting decline has a chance of {chance}."
    else:
        text += " if the rates are exact. They were given without errors, so there is no interval."
    if varies:
        text += f" At mean rates, λ is {forecast.lambda_.text(3)}."
    return text


def _study_years(forecast: Forecast) -> str:
    growth = forecast.lambda_in_study_years
    return (
        f"The rates of those years give a growth of {growth.text(3)} in a {forecast.time_unit}. "
        "That is about the years that the study happened to have, and not about the future."
    )


def _most_important_rate(projection: Projection) -> str:
    forecast = projection.forecast
    table = forecast.sensitivities
    top = table.iloc[int(table["elasticity"].abs().argmax())].to_dict()
    text = (
        f"The {_rate_name(top, forecast)}: raising it by a hundredth of its value "
        f"{'raises' if top['elasticity'] > 0 else 'lowers'} λ by {abs(top['elasticity']):.2f}%."
    )
    if split := projection.parts.get("variance_split"):
        shares = split.table.dropna(subset=["rate", "share"])
        if len(shares):
            top = shares.loc[shares["share"].idxmax()].to_dict()
            text += f" Of the rates, the {_rate_name(top, forecast)} adds most to the uncertainty: "
            text += f"{top['share']:.0%} of it."
    return text


def _rate_name(row: dict, forecast: Forecast) -> str:
    if not row["state"]:
        return str(row["rate"])
    if row["rate"] == "births":
        return f"number of daughters of stage {row['state']}"
    return describe_rate(row, len(forecast.matrix) == 1).replace("of state", "of stage")
