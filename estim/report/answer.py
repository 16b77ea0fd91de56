"""The opening of the report: the answer, in plain words."""

from collections.abc import Iterator

from estim.forecast.forecast import Forecast
from estim.forecast.management.risk import share
from estim.recapture.estimates.cases import describe_rate
from estim.report.projection import Projection
from estim.report.results import Results


def answers(results: Results) -> Iterator[tuple[str, str]]:
    """Questions and their answers."""
    for group, own in results.projections.items():
        yield from (
            (question + (f" ({group})" if group else ""), text)
            for question, text in _of_population(own)
        )
    for group, reason in results.not_projected.items():
        yield (
            "Is the population growing?" + (f" ({group})" if group else ""),
            f"These data cannot say. {reason}",
        )
    if results.models and not (results.projections or results.not_projected):
        rates = results.selection.rates[0]  # type: ignore[union-attr]
        rows = rates[rates["rate"] == "survival"].dropna(subset="estimate")  # type: ignore[index]
        if len(rows):
            unit = results.models.setting.histories.time_unit
            (least, most) = rows["estimate"].agg(["min", "max"])
            text = (
                f"From {least:.1%} to {most:.1%} of them survive and stay through a {unit}, in "
                "the best model."
            )
            if len(rows) == 1 and rows["low"].notna().all():
                low, high = rows[["low", "high"]].iloc[0]
                text = (
                    f"{least:.1%} of them survive and stay through a {unit}, with a 95% interval "
                    f"from {low:.1%} to {high:.1%}."
                )
            yield "How well do the animals survive?", text
        yield "Is the population growing?", "That needs births. Add them under [life_cycle]."


def _of_population(projection: Projection) -> Iterator[tuple[str, str]]:
    forecast, parts = projection.forecast, projection.parts
    yield "Is the population growing?", _growth(projection)
    yield "How sure is that?", _sureness(forecast)
    table = forecast.sensitivities.dropna(subset="elasticity")
    if len(table):
        top = table.iloc[int(table["elasticity"].abs().argmax())].to_dict()
        text = (
            f"The {_name(top, forecast)}: raising it by a hundredth of its value "
            f"{'raises' if top['elasticity'] > 0 else 'lowers'} λ by {abs(top['elasticity']):.2f}%."
        )
        if "variance_split" in parts and len(
            rows := parts["variance_split"].table.dropna(subset=["rate", "share"])
        ):
            top = rows.loc[rows["share"].idxmax()].to_dict()
            text += (
                f" Of the rates, the {_name(top, forecast)} adds most to the uncertainty: "
                f"{top['share']:.0%} of it."
            )
        yield "Which rate matters most?", text
    if "risk" in parts:
        yield "What is the risk?", parts["risk"].headline() + "."
    if "quota" in parts:
        yield "How many can be taken?", parts["quota"].headline() + "."
    elif "hunting" in parts and forecast.basis.pressures.hunting.any():
        yield "How many can be taken?", parts["hunting"].headline() + "."


def _growth(projection: Projection) -> str:
    forecast = projection.forecast
    growth, stochastic = forecast.lambda_, forecast.stochastic
    word = "Probably, but not surely." if growth.estimate > 1 else "Probably not."
    if not growth.low < 1 < growth.high:
        word = "Yes." if growth.estimate > 1.0005 else "No."
    text = f"{word} At its mean rates it {forecast.change()}."
    if forecast.basis.pressures.density_dependent:
        return (
            f"That depends on its size. {projection.parts['persistence'].headline()}. With room "
            f"and mates for all, it {forecast.change()}."
        )
    if stochastic and stochastic.defined:
        varying = stochastic.log_stochastic_lambda.estimate
        text += f" With good and bad years it typically {forecast.change(varying)}."
        if (varying > 0) != (growth.estimate > 1):
            text = "It is on the edge." + text.removeprefix(word)
    return text


def _sureness(forecast: Forecast) -> str:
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


def _name(row: dict, forecast: Forecast) -> str:
    if not row["state"]:
        return str(row["rate"])
    if row["rate"] == "births":
        return f"number of daughters of stage {row['state']}"
    return describe_rate(row, len(forecast.matrix) == 1).replace("of state", "of stage")
