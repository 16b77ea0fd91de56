"""The values of a study file in words, for the sentences of `assumptions`."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from estim.forecast.effects.density import Crowding
from estim.messages import counted, in_prose, listed
from estim.recapture.estimates.cases import describe_rate
from estim.report.results import Results
from estim.study.population import names_a_state

Rows = list[dict[str, Any]]
_MOST = 30
_FITTED = {
    "fitted": "fitted to the births",
    "regulation": "that of the fitted curve of regulation",
    "troops": "that of the troop sizes",
}
_MATING = {
    "troops": "the number of troops",
    "males_per_female": "the number of males for each female",
    "mates_per_male": "the number of mates of a male",
    "consort": "the exponent for consorting",
    "aggregation": "the aggregation",
}


class Worded(NamedTuple):
    """A value in a template: in words, or with the format `%` as a percentage."""

    value: Any

    def __format__(self, form: str) -> str:
        return f"{100 * self.value:g}%" if form == "%" else words(self.value)


class Choices(dict[Any, str]):
    """A sentence for each value of a key."""

    def choose(self, value: Any, _: Results) -> str:
        return self[value]


CENSUS = Choices(
    as_given="The births of the life table enter the matrix as they stand.",
    pre_breeding="The census is just before breeding.",
    post_breeding="The census is just after breeding.",
)
OFFSPRING = Choices(
    poisson="The daughters of a female in a step are a Poisson count.",
    single="Daughters are born singly.",
    expected="The futures follow expected numbers, without chance in each animal's life.",
)
YEAR_EFFECTS = Choices(
    estimated="The forecast allows for good and bad years.",
    none="Years are taken to differ only as the formulas say.",
)
DISAPPEARED = Choices(
    dead="An animal that disappeared is taken to have died.",
    censored="An animal that disappeared is taken to have left alive.",
)
TRANSIENTS = Choices(
    {
        True: "Some newly marked animals are transients, and survival is that of the residents.",
        False: "No animal is a transient.",
    }
)
CUMULATIVE = Choices(
    {True: "The readings of rain are running totals.", False: "Each reading of rain stands alone."}
)


def words(value: Any) -> str:
    if isinstance(value, Mapping):
        if isinstance(value.get("estimate"), int | float):
            return _estimate(value)
        parts = (f"{str(key).replace('_', ' ')} {_inner(each)}" for key, each in value.items())
        return listed(parts, _MOST)
    if isinstance(value, list):
        return listed(map(_inner, value), _MOST)
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _inner(value: Any) -> str:
    return f"({words(value)})" if isinstance(value, Mapping | list) else words(value)


def _estimate(value: Mapping[str, Any]) -> str:
    rest = {key: each for key, each in value.items() if key != "estimate"}
    details = [f"SE {words(rest.pop('se'))}"] if "se" in rest else []
    if {"low", "high"} <= rest.keys():
        details.append(f"95% limits {words(rest.pop('low'))} to {words(rest.pop('high'))}")
    details = details or ["taken as exact"]
    if "sd_between_years" in rest:
        details.append(f"SD between years {words(rest.pop('sd_between_years'))}")
    text = f"{words(value['estimate'])} ({', '.join(details)})"
    return f"{words(rest)}: {text}" if rest else text


def rate(value: Any) -> str:
    """A rate with its error, or with the remark that it has none."""
    if isinstance(value, int | float):
        return f"{words(value)} (taken as exact)"
    if isinstance(value, str):
        return _FITTED.get(value, value)
    if isinstance(value, list):
        return f"given as {counted(len(value), 'draw')}"
    if names_a_state(value):
        return f"that fitted for state {value['state']}"
    return words(value)


def year(results: Results) -> str:
    """What the years of `[population]` count."""
    forecast = next(iter(results.populations.values()), None)
    return forecast.time_unit if forecast and not forecast.population.time.step_years else "year"


def initial(animals: Any, _: Results) -> str:
    if isinstance(animals, Mapping):
        stages = in_prose(f"{words(n)} in stage {stage}" for stage, n in animals.items())
        return f"The forecast starts with these animals: {stages}."
    if isinstance(animals, str):
        return "Each future starts from its own estimate of the number of animals."
    return f"The forecast starts with {words(animals)} animals, in the stable mix of stages."


def moved(verb: str) -> Callable[[Rows, Results], str]:
    """The sentence for releases, or for removals."""

    def sentence(rows: Rows, results: Results) -> str:
        unit, parts, total = year(results), [], 0
        for row in rows:
            first = row["year"]
            last = row.get("until") or first
            total += row["animals"] * (int(float(last) - float(first) + 1e-9) + 1)
            when = f"{unit} {first}" if first == last else f"each {unit} from {first} to {last}"
            of = "stage" if "stage" in row else "age"
            parts.append(f"{row['animals']} of {of} {words(row[of])} in {when}")
        return f"In all, {counted(total, 'animal')} will be {verb}: {in_prose(parts)}."

    return sentence


def habitat(changes: Mapping[str, float], results: Results) -> str:
    parts = (f"{words(size)} from {year(results)} {when}" for when, size in changes.items())
    return f"The habitat changes: its capacity is {in_prose(parts)}."


def hunting(shares: Any, _: Results) -> str:
    by_stage = shares if isinstance(shares, Mapping) else {"adult": shares}
    parts = (f"{Worded(share):%} of stage {stage}" for stage, share in by_stage.items())
    return f"Hunting takes {in_prose(parts)} in each step, on top of other deaths."


def model(name: str, _: Results) -> str:
    if name == "ages":
        return "The rates are those of the life table, and a stage is named by its first age."
    return "In the delayed-recruitment model, juveniles survive as well as adults do."


def columns(headers: Mapping[str, Any], _: Results) -> str:
    return f"It is read from the columns named {in_prose(map(words, headers.values()))}."


def moves(allowed: Mapping[str, list[str]], _: Results) -> str:
    parts = (f"from {stage} to {' or '.join(to)}" for stage, to in allowed.items())
    return f"A survivor can only go {'; '.join(parts)}."


def births(rows: Rows, _: Results) -> str:
    def sentence(row: Mapping[str, Any]) -> str:
        when = f"starts a step in stage {row.get('by')}"
        if "on_entering" in row:
            when = f"ends a step in stage {row['on_entering']}"
        return (
            f"For a female that {when}, the number of daughters added to stage {row['into']} is "
            f"{rate(row['daughters'])}."
        )

    return " ".join(map(sentence, rows))


def survival(value: Any, _: Results) -> str:
    if not isinstance(value, Mapping) or "estimate" in value or names_a_state(value):
        return f"Survival through a step is {rate(value)}."
    parts = (f"{rate(each)} in stage {stage}" for stage, each in value.items())
    return f"Survival is typed as {in_prose(parts)}."


def transitions(value: Mapping[str, Mapping[str, Any]], _: Results) -> str:
    parts = (
        f"{rate(each)} from {stage} to {to}"
        for stage, row in value.items()
        for to, each in row.items()
    )
    return f"A survivor's chance of moving is typed as {in_prose(parts)}."


def mating(values: Mapping[str, Any], _: Results) -> str:
    parts = (
        f"{_MATING[key]} is {rate(value) if isinstance(value, str) else words(value)}"
        for key, value in values.items()
    )
    return f"Females can fail to find a mate: {in_prose(parts)}."


def formulas(name: str) -> Callable[[list[str], Results], str]:
    def sentence(tried: list[str], _: Results) -> str:
        subject = name.replace("_", " ")
        if len(tried) == 1:
            return f"The formula for {subject} is {tried[0]}."
        return f"The formulas tried for {subject} are {'; '.join(tried)}."

    return sentence


def fixed(rows: Rows, _: Results) -> str:
    def name(row: dict[str, Any]) -> str:
        labels = {"state": "any state"} | {key: words(value) for key, value in row.items()}
        return describe_rate(labels, one_state="state" not in row)

    parts = (f"{name(row)} at {words(row['value'])}" for row in rows)
    return f"These rates are fixed, and not estimated: {in_prose(parts)}."


def distributions(value: Any, _: Results) -> str:
    names = listed([value] if isinstance(value, str) else value).replace("_", " ")
    return f"The distributions tried for births are: {names.replace('poisson', 'Poisson')}."


def c_hat(value: Any, results: Results) -> str:
    source = {"tests": "from the fit tests", "bootstrap": "from a bootstrap"}.get(value, "as typed")
    used = results.models.c_hat if results.models else value
    return f"Variances are multiplied by ĉ = {used:.3g}, {source}, for overdispersion."


def kind(_: str, results: Results) -> str:
    return f"The histories are {results.histories.about.words}." if results.histories else ""


def scope(results: Results) -> Iterator[str]:
    """What the results assume although no key says so."""
    populations = [forecast.population for forecast in results.populations.values()]
    if results.histories:
        yield from results.histories.about.sampling_assumptions
    if results.numbers and results.numbers.abundance:
        yield "For abundance, unmarked animals are found as readily as marked ones."
    if results.numbers and results.numbers.trend:
        yield "The same share of the animals is counted in every year."
    if results.models:
        yield from results.models.setting.histories.about.survival_assumptions()
    if not populations:
        return
    if groups := [group for group in results.populations if group]:
        yield f"The rates that are projected are those of the group {in_prose(groups)}."
    yield "The forecast counts the animals of the life cycle, which are usually the females."
    if results.models:
        lost = any("fidelity" in each.estimates.by_rate for each in populations)
        yield from results.models.setting.histories.about.emigration_assumptions(lost)
    typed = [
        b.rate for each in populations if each.ensemble.members for b in each.cycle.births if b.rate
    ]
    if not all(births.has_error for births in typed):
        yield "Births were typed without an error, which makes the intervals too narrow."
    has_both = results.numbers and len(results.numbers.forecasts) > 1
    yield (
        "No immigrants arrive, but where an answer says so."
        if has_both
        else "No immigrants arrive."
    )
    if not any(each.effects.find(Crowding) for each in populations):
        yield "Crowding never slows growth."
    if not any(each.varies for each in populations):
        yield "There are no good and bad years."
