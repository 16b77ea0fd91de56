"""The opening of the report: the answer, in plain words."""

from collections.abc import Iterator

import pandas as pd

from estim.forecast.forecast import Forecast
from estim.forecast.management.risk import share
from estim.recapture.estimates.cases import describe_rate
from estim.report.projection import Projection
from estim.report.results import Results

_GROWING = "Is the population growing?"


def answers(results: Results) -> Iterator[tuple[str, str]]:
    """Yield each question with its answer."""
    for group, projection in results.projections.items():
        for question, answer in _of_population(projection):
            yield f"{question} ({group})" if group else question, answer
    for group, reason in results.not_projected.items():
        yield f"{_GROWING} ({group})" if group else _GROWING, f"These data cannot say. {reason}"
    if results.models and not (results.projections or results.not_projected):
        rows = results.models.best.rates.query("rate == 'survival'").dropna(subset="estimate")
        if len(rows):
            unit = results.models.setting.histories.time_unit
            yield "How well do the animals survive?", _survival(rows, unit)
        yield _GROWING, "That needs births. Add them under [life_cycle]."


def _survival(rows: pd.DataFrame, time_unit: str) -> str:
    least, most = rows["estimate"].agg(["min", "max"])
    survive = f"of them survive and stay through a {time_unit}"
    if len(rows) == 1 and rows["low"].notna().all():
        low, high = rows[["low", "high"]].iloc[0]
        return f"{least:.1%} {survive}, with a 95% interval from {low:.1%} to {high:.1%}."
    return f"From {least:.1%} to {most:.1%} {survive}, in the best model."


def _of_population(projection: Projection) -> Iterator[tuple[str, str]]:
    forecast, parts = projection.forecast, projection.parts
    yield _GROWING, _growth(projection)
    yield "How sure is that?", _certainty(forecast)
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
    growth, stochastic = forecast.lambda_, forecast.stochastic
    verdict = "Probably, but not surely." if growth.estimate > 1 else "Probably not."
    if not growth.low < 1 < growth.high:
        verdict = "Yes." if growth.estimate > 1.0005 else "No."
    text = f"{verdict} At its mean rates it {forecast.change()}."
    if forecast.population.pressures.density_dependent:
        return (
            f"That depends on its size. {projection.parts['persistence'].headline()}. With room "
            f"and mates for all, it {forecast.change()}."
        )
    if stochastic and stochastic.defined:
        varying = stochastic.log_stochastic_lambda.estimate
        text += f" With good and bad years it typically {forecast.change(varying)}."
        if (varying > 0) != (growth.estimate > 1):
            text = "It is on the edge." + text.removeprefix(verdict)
    return text


def _certainty(forecast: Forecast) -> str:
    growth = forecast.lambda_
    if not len(forecast.draws):
        return (
            f"λ is {growth.estimate:.3f} if the rates are exact. They were given without errors, "
            "so there is no interval."
        )
    return (
        f"λ is {growth.text(3)}, where 1 is no change. Given the uncertainty of the rates, decline "
        f"has a chance of {share(min(max(forecast.chance_of_decline, 0.001), 0.999))}."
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
