"""What a study assumes, in sentences, for the top of the report and for its methods.

`STATED` has a sentence for each key of the study file that is an assumption, and a test lists the
keys that are not. The key `*.where` stands for `where` in any section.
"""

import statistics
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

from estim.forecast.effects.changes import WAYS
from estim.forecast.effects.density import Ceiling, Crowding
from estim.forecast.effects.fitted_density import FittedDensity
from estim.forecast.effects.males import Males
from estim.messages import counted, in_prose, listed
from estim.notes import Note, Phrase, Stages, joined, joined_list, joined_prose
from estim.recapture.estimates.cases import describe_rate
from estim.recapture.model.rates import RATES
from estim.report.results import SCOPE, Assumption, Results
from estim.study.file import Study
from estim.study.population import names_a_state
from estim.study.sections import FileKeys, Section

Rows = list[dict[str, Any]]
_MOST = 30
_LISTS_OF_ROWS = ("changes", "catastrophes", "releases", "removals")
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


class _Field(NamedTuple):
    """A value in a template: in words, or with the format `%` as a percentage."""

    value: Any

    def __format__(self, form: str) -> str:
        return f"{100 * self.value:g}%" if form == "%" else _words(self.value)


def _words(value: Any) -> str:
    """Any value of a study file, as text."""
    if isinstance(value, Mapping):
        if isinstance(value.get("estimate"), int | float):
            return _estimate(value)
        parts = (f"{str(key).replace('_', ' ')} {_nested(each)}" for key, each in value.items())
        return listed(parts, _MOST)
    if isinstance(value, list):
        return listed(map(_nested, value), _MOST)
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _nested(value: Any) -> str:
    """A value within a list or a table, in brackets if it is one itself."""
    return f"({_words(value)})" if isinstance(value, Mapping | list) else _words(value)


def _estimate(value: Mapping[str, Any]) -> str:
    """A table such as { estimate = 0.9, se = 0.02 }, as "0.9 (SE 0.02)"."""
    rest = {key: each for key, each in value.items() if key != "estimate"}
    details = [f"SE {_words(rest.pop('se'))}"] if "se" in rest else []
    if {"low", "high"} <= rest.keys():
        details.append(f"95% limits {_words(rest.pop('low'))} to {_words(rest.pop('high'))}")
    details = details or ["taken as exact"]
    if "sd_between_years" in rest:
        details.append(f"SD between years {_words(rest.pop('sd_between_years'))}")
    text = f"{_words(value['estimate'])} ({', '.join(details)})"
    return f"{_words(rest)}: {text}" if rest else text


def _stages(value: Any, noun: str = "") -> Phrase:
    """One stage or a list of them, after a noun."""
    first, *others = map(_nested, value) if isinstance(value, list) else [_words(value)]
    return joined_list([Stages(first, noun), *map(Stages, others)], _MOST)


def _rate(value: Any) -> str:
    """A rate with its error, or with the remark that it has none."""
    if isinstance(value, int | float):
        return f"{_words(value)} (taken as exact)"
    if isinstance(value, str):
        return _FITTED.get(value, value)
    if isinstance(value, list):
        return f"given as {counted(len(value), 'draw')}"
    if names_a_state(value):
        return "that fitted for " + _stages(value["state"], "state")
    return _words(value)


def _year_unit(results: Results) -> str:
    """What the years of `[population]` count."""
    forecast = next(iter(results.populations.values()), None)
    return forecast.population.time.calendar_unit if forecast else "year"


def _matrices(files: Any, results: Results) -> str:
    is_sample = any(forecast.population.draws for forecast in results.populations.values())
    taken_as = "a sample of years" if is_sample else "exact"
    return f"The matrices in {_words(files)} are taken as {taken_as}."


def _is_of_counts(results: Results) -> bool:
    return results.population is not None and not results.population.population.has_vital_rates


def _initial(animals: Any, results: Results) -> str:
    if isinstance(animals, str):
        return "Each future starts from its own estimate of the number of animals."
    if isinstance(animals, Mapping) and "estimate" not in animals:
        stages = (f"{_number(n)} in " + Stages(stage, "stage") for stage, n in animals.items())
        return "The forecast starts with these animals: " + joined_prose(stages) + "."
    mix = "" if _is_of_counts(results) else ", in the stable mix of stages"
    return f"The forecast starts with {_number(animals)} animals{mix}."


def _number(value: Any) -> str:
    """A number that may be given by its draws."""
    if isinstance(value, list):
        return f"{statistics.median(value):.4g} (the median of {len(value):,} draws)"
    return f"{value:,.10g}" if isinstance(value, int | float) else _words(value)


def _threshold(value: Any, _: Results) -> str:
    if not isinstance(value, Mapping):
        return f"Falling below {_words(value)} animals counts as quasi-extinction."
    parts = (f"{_words(number)} for {name}" for name, number in value.items())
    return f"Quasi-extinction is falling below a number of animals: {in_prose(parts)}."


def _totals(totals: Mapping[str, Any], _: Results) -> str:
    parts = (f"{name} is " + _stages(stages, "stage") for name, stages in totals.items())
    return "Of the totals, " + joined(parts, "; ") + "."


def _changes(rows: Rows, results: Results) -> str:
    sentences = []
    for row in rows:
        way = next(way for way in WAYS if way in row)
        rate: str = "deaths" if way == "deaths_factor" else row["rate"]
        for key, word in (("stage", "of"), ("to", "to")):
            if key in row:
                rate += f" {word} " + _stages(row[key], "stage")
        size = _number(row[way])
        if way == "add":
            text = f"A change adds {size} to the " + rate
        else:
            text = "A change multiplies the " + rate + f" by {size}"
        for key, word in (("start", "from"), ("until", "up to")):
            if key in row:
                text += f" {word} {_year_unit(results)} {_words(row[key])}"
        sentences.append(text + ".")
    return joined(sentences)


def _catastrophes(rows: Rows, _: Results) -> str:
    sentences = []
    for row in rows:
        rates = (f"{key} by {_number(row[key])}" for key in ("survival", "births") if key in row)
        text = f"With a chance of {_number(row['chance'])} in each step, a catastrophe multiplies "
        text += in_prose(rates)
        if "stage" in row:
            text += " in " + _stages(row["stage"], "stage")
        sentences.append(text + ".")
    return joined(sentences)


def _capacity(value: Any, results: Results) -> str:
    crowding = [each.population.effects.find(Crowding) for each in results.populations.values()]
    rates = "the rates" if any(each and each.survival.any() for each in crowding) else "births"
    return f"Crowding halves {rates} at a capacity of {_rate(value)}."


def _ceiling(value: Any, _: Results) -> str:
    if not isinstance(value, Mapping) or "estimate" in value:
        return f"Numbers are held under a ceiling of {_number(value)}."
    parts = (f"{_number(limit)} for {name}" for name, limit in value.items())
    return f"Numbers are held under ceilings: {in_prose(parts)}."


def _males(keys: Mapping[str, Any], results: Results) -> str:
    own = {
        "initial": "The number of males at the start is {value}.",
        "mates_per_male": "The number of mates of a male is {value}.",
        "pairing": "Births follow the {value} pairing.",
        "pair_within": {"all": "Mates are found anywhere.", "sites": "Each site pairs by itself."},
        "harvest.quota": "The planned quota is {value} a {year}.",
    }
    return "For the males: " + _in_sentences(keys, results, own)


def _scenarios(scenarios: Mapping[str, Mapping[str, Any]], results: Results) -> str:
    """Each scenario in the sentences that its keys would have in the baseline."""
    return joined(f'"{name}": ' + _in_sentences(keys, results) for name, keys in scenarios.items())


def _in_sentences(
    keys: Mapping[str, Any], results: Results, own: Mapping[str, Any] | None = None
) -> str:
    """A table of keys of `[population]`. The sentences in `own` replace those of `STATED`."""
    stated = {key: sentence for some in STATED.values() for key, sentence in some.items()}
    given = {key: value for key, value in keys.items() if key != "harvest"}
    given |= {f"harvest.{key}": value for key, value in keys.get("harvest", {}).items()}
    prefix = "catastrophe_"
    row = {key.removeprefix(prefix): given.pop(key) for key in keys if key.startswith(prefix)}
    sentences = [_catastrophes([row], results)] if row else []
    for key, value in given.items():
        if value is False or value in ([], {}):
            sentences.append(f"It does without the {key.replace('_', ' ')}.")
            continue
        if isinstance(value, Mapping) and key in _LISTS_OF_ROWS:
            value = [value]
        sentence = (own or {}).get(key) or stated[f"population.{key}"]
        sentences.append(_say(sentence, f"population.{key}", value, results))
    return joined(sentences)


def _releases_or_removals(verb: str, rows: Rows, results: Results) -> str:
    unit, parts, total = _year_unit(results), [], 0
    for row in rows:
        first = row["year"]
        last = row.get("until") or first
        total += row["animals"] * (int(float(last) - float(first) + 1e-9) + 1)
        when = f"{unit} {first}" if first == last else f"each {unit} from {first} to {last}"
        kind: str = f" of age {_words(row['age'])}" if "age" in row else ""
        if "stage" in row:
            kind = " of " + _stages(row["stage"], "stage")
        parts.append(f"{row['animals']}" + kind + f" in {when}")
    return f"In all, {counted(total, 'animal')} will be {verb}: " + joined_prose(parts) + "."


def _quota(animals: float, results: Results) -> str:
    kind = "animals" if _is_of_counts(results) else "females"
    return f"The planned quota is {_words(animals)} {kind} a {_year_unit(results)}."


def _habitat(changes: Mapping[str, float], results: Results) -> str:
    parts = (f"{_words(size)} from {_year_unit(results)} {when}" for when, size in changes.items())
    return f"The habitat changes: its capacity is {in_prose(parts)}."


def _year_effects(kind: str, results: Results) -> str:
    if kind == "none":
        return "Years are taken to differ only as the formulas say."
    forecasts = results.populations.values()
    notes = [note for each in forecasts for note in each.notes if isinstance(note, Note)]
    if not any(note.code == "typed_replaces_fitted" for note in notes):
        return "The forecast allows for good and bad years."
    if any(each.population.varies for each in forecasts):
        return "The typed rates have none of the good and bad years that were fitted for them."
    return ""


def _hunting(shares: Any, results: Results) -> str:
    if not shares:
        return "There is no hunting."
    if _is_of_counts(results) and not isinstance(shares, Mapping):
        return f"Hunting takes a further {_Field(shares):%} of the animals in each year."
    by_stage = shares if isinstance(shares, Mapping) else {"adult": shares}
    parts = (f"{_Field(share):%} of " + Stages(stage, "stage") for stage, share in by_stage.items())
    return "Hunting takes " + joined_prose(parts) + " in each step, on top of other deaths."


def _columns(headers: Mapping[str, Any], _: Results) -> str:
    return f"It is read from the columns named {in_prose(map(_words, headers.values()))}."


def _moves(allowed: Mapping[str, list[str]], _: Results) -> str:
    parts = [_move(stage, joined(map(Stages, to), " or ")) for stage, to in allowed.items()]
    return "A survivor can only go " + joined(parts, "; ") + "."


def _durations(lengths: Mapping[str, int], _: Results) -> str:
    parts = (f"{counted(n, 'step')} in " + Stages(stage, "stage") for stage, n in lengths.items())
    return "A survivor spends exactly " + joined_prose(parts) + "."


def _move(stage: str, to: str) -> Phrase:
    return Phrase("from {stage} to {to}", stage=Stages(stage), to=to)


def _births(rows: Rows, _: Results) -> str:
    text = (
        "For a female that {verb} a step in {parent}, the number of daughters added to {into} is "
        "{daughters}."
    )
    sentences = []
    for row in rows:
        verb = "ends" if "on_entering" in row else "starts"
        parent = _stages(row.get("on_entering", row.get("by")), "stage")
        into, daughters = _stages(row["into"], "stage"), _rate(row["daughters"])
        sentences.append(Phrase(text, verb=verb, parent=parent, into=into, daughters=daughters))
    return joined(sentences)


def _survival(value: Any, _: Results) -> str:
    if not isinstance(value, Mapping) or "estimate" in value or names_a_state(value):
        return "Survival through a step is " + _rate(value) + "."
    parts = (_rate(each) + " in " + Stages(stage, "stage") for stage, each in value.items())
    return "Survival is typed as " + joined_prose(parts) + "."


def _transitions(value: Mapping[str, Mapping[str, Any]], _: Results) -> str:
    parts = []
    for stage, row in value.items():
        parts += [_rate(each) + " " + _move(stage, Stages(to)) for to, each in row.items()]
    return "A survivor's chance of moving is typed as " + joined_prose(parts) + "."


def _mating(values: Mapping[str, Any], _: Results) -> str:
    parts = (
        f"{_MATING[key]} is {_rate(value) if isinstance(value, str) else _words(value)}"
        for key, value in values.items()
    )
    return f"Females can fail to find a mate: {in_prose(parts)}."


def _formulas(name: str, tried: list[str], _: Results) -> str:
    subject = name.replace("_", " ")
    if len(tried) == 1:
        return f"The formula for {subject} is {tried[0]}."
    return f"The formulas tried for {subject} are {'; '.join(tried)}."


def _fixed(rows: Rows, _: Results) -> str:
    def name(row: dict[str, Any]) -> str:
        labels = {"state": "any state"} | {key: _words(value) for key, value in row.items()}
        return describe_rate(labels, one_state="state" not in row)

    parts = (name(row) + f" at {_words(row['value'])}" for row in rows)
    return "These rates are fixed, and not estimated: " + joined_prose(parts) + "."


def _distributions(value: Any, _: Results) -> str:
    names = listed([value] if isinstance(value, str) else value).replace("_", " ")
    return f"The distributions tried for births are: {names.replace('poisson', 'Poisson')}."


def _c_hat(value: Any, results: Results) -> str:
    source = {"tests": "from the fit tests", "bootstrap": "from a bootstrap"}.get(value, "as typed")
    used = results.models.c_hat if results.models else value
    return f"Variances are multiplied by ĉ = {used:.3g}, {source}, for overdispersion."


def _kind(_: str, results: Results) -> str:
    return f"The histories are {results.histories.about.words}." if results.histories else ""


def _scope(results: Results) -> Iterator[str]:
    """What the results assume although no key says so."""
    populations = [forecast.population for forecast in results.populations.values()]
    kind = results.models.setting.histories.about if results.models else None
    if kind:
        yield from kind.sampling_assumptions
    if results.numbers and results.numbers.abundance:
        yield "For abundance, unmarked animals are found as readily as marked ones."
    if results.numbers and results.numbers.trend:
        yield "The same share of the animals is counted in every year."
    if kind:
        yield from kind.survival_assumptions()
    if not populations:
        return
    if _is_of_counts(results):
        yield "The forecast is of the animals that the counts cover."
        yield "Their number will vary as it has, and as counts of other birds and mammals have."
        return
    if groups := [group for group in results.populations if group]:
        yield f"The rates that are projected are those of the group {in_prose(groups)}."
    if males := populations[0].effects.find(Males):
        rule = "the harmonic mean of the sexes" if males.pairing.harmonic else "the scarcer sex"
        yield f"The forecast counts females. Males are followed too, and births follow {rule}."
    else:
        yield "The forecast counts the animals of the life cycle, which are usually the females."
    if kind:
        lost = any("fidelity" in each.estimates.by_rate for each in populations)
        yield from kind.emigration_assumptions(lost)
    fitted = [each for each in populations if each.ensemble.members]
    typed = [birth.rate for each in fitted for birth in each.cycle.births if birth.rate]
    if not all(daughters.has_error for daughters in typed):
        yield "Births were typed without an error, which makes the intervals too narrow."
    if results.numbers and len(results.numbers.forecasts) > 1:
        yield "No immigrants arrive, except where an answer says so."
    else:
        yield "No immigrants arrive."
    if any(each.effects.find(FittedDensity) for each in populations):
        yield "In the futures, density is each one's own number of the counted animals."
        yield "The effect of density is real, and not due to counting error or a shared trend."
    if not any(each.effects.only(Crowding, Ceiling, FittedDensity) for each in populations):
        yield "Crowding never slows growth."
    if not any(each.varies for each in populations):
        yield "There are no good and bad years."


# A sentence is a template, a choice of them by the value, or a function of the value and the
# results. In a template, `{value}` is the value in words, `{rate}` is the same with "taken as
# exact" if it has no error, and `{stage}`, `{stages}` and `{state}` are that noun with the stages
# that it names. `{section}` is the key's section, and `{year}` is "year", or "time step" if the
# length of a step is not known.
Sentence = str | dict[Any, str] | Callable[[Any, Results], str]

STATED: dict[str, dict[str, Sentence]] = {
    "Start": {
        "population.initial": _initial,
        "population.start": "It starts in {year} {value}.",
        "population.years": "It runs for {value} {year}s.",
        "population.threshold": _threshold,
        "population.totals": _totals,
        "population.mature": "The mature animals are those in {stage}.",
        "population.step_years": "The length of a step in years is {value}.",
        "population.generation_length": "The generation length in years is {rate}.",
    },
    "Management": {
        "population.changes": _changes,
        "population.releases": partial(_releases_or_removals, "released"),
        "population.removals": partial(_releases_or_removals, "removed"),
        "population.habitat": _habitat,
        "population.hunting": _hunting,
        "population.harvest.stage": "The harvest is taken from {stage}.",
        "population.harvest.age": "The harvest is taken from {stage}.",
        "population.harvest.quota": _quota,
        "population.harvest.start": "The harvest starts in {year} {value}.",
        "population.harvest.risk": "The accepted risk of decline is {value:%}.",
        "population.harvest.males_per_female": "For each female, {value} males are taken.",
        "population.later_census.year": "A census is made in {year} {value}.",
        "population.later_census.error": "Its error has a CV of {value:%}.",
    },
    "Scenarios": {"population.scenarios": _scenarios},
    "Rates": {
        "population.model": {
            "ages": "The rates are those of the life table, and a stage is named by its first age.",
            "delayed_recruitment": "In the delayed-recruitment model, juveniles survive as well "
            "as adults do.",
        },
        "population.matrices": _matrices,
        "population.fertility": "Their births are in {value}.",
        "population.columns": _columns,
        "population.census": {
            "as_given": "The births of the life table enter the matrix as they stand.",
            "pre_breeding": "The census is just before breeding.",
            "post_breeding": "The census is just after breeding.",
        },
        "population.errors": "The errors of the life table have these CVs: {value}.",
        "life_cycle.moves": _moves,
        "life_cycle.durations": _durations,
        "life_cycle.births": _births,
        "births.share_of_daughters": "The share of daughters among the young is {rate}.",
        "population.survival": _survival,
        "population.transition": _transitions,
        "population.relative_infant_survival": "Infant survival, relative to that, is {rate}.",
        "population.fecundity": "The number of daughters of an adult in a step is {rate}.",
        "population.maturity": "Females first give birth at an age of {value} steps.",
        "population.annual.adult_survival": "Yearly adult survival is {rate}.",
        "population.annual.infant_survival": "Survival through the first year is {rate}.",
        "population.annual.survival_to_maturity": "Survival to the first birth is {rate}.",
        "population.annual.birth_rate": "The yearly number of young of an adult female is {rate}.",
        "population.annual.first_birth": "Females first give birth at {value} years.",
        "population.annual.share_of_daughters": "The share of daughters is {value}.",
        "population.counts.female_years": "The rates come from {value} female-years of watching.",
        "population.counts.deaths": "In that time {value} adults died.",
        "population.counts.births": "There were {value} births.",
        "population.counts.infant_deaths": "Of those young, {value} died in their first year.",
        "population.counts.first_birth": "Females first give birth at {value} years.",
        "population.counts.share_of_daughters": "The share of daughters is {value}.",
        "population.offspring": {
            "poisson": "The daughters of a female in a step are a Poisson count.",
            "single": "Daughters are born singly.",
            "expected": "The futures follow expected numbers, without chance in each animal's "
            "life.",
        },
    },
    "Density": {
        "population.regulation.capacity": _capacity,
        "population.regulation.strength": "The strength of that regulation is {rate}.",
        "population.regulation.file": "Crowding lowers births along a curve fitted to {value}.",
        "population.regulation.birth_interval": "The inter-birth interval is {value} years.",
        "population.regulation.rate": "It acts on {value}.",
        "population.regulation.stage": "It acts in {stage} only.",
        "population.ceiling": _ceiling,
        "population.mating": _mating,
        "population.counted": "Only the {stages} crowd each other and seek mates.",
    },
    "Males": {"population.males": _males},
    "Years": {
        "population.year_effects": _year_effects,
        "population.variation": "From step to step, the rates vary with these CVs: {value}.",
        "population.catastrophes": _catastrophes,
        "population.future_rain": "Future rain is that in {value}.",
        "population.mean_factor": "Future rain is multiplied by {value}.",
        "population.variance_factor": "The innovation variance of rain is multiplied by {value}.",
        "population.trend": "Rain changes by {value:%} a year.",
        "population.autocorrelation": "The autocorrelation of rain is {value}.",
        "population.drought_chance": "The chance of a drought is {value:%} a year.",
        "population.drought_factor": "A drought multiplies the rain by {value}.",
        "population.environment": "The matrices have these chances: {value}.",
        "rainfall.model.mean": "The log of future rain has a mean of {value}.",
        "rainfall.model.variance": "Its innovation variance is {value}.",
        "rainfall.model.ar": "Its autoregressive coefficients are {value}.",
        "rainfall.model.ma": "Its moving-average coefficients are {value}.",
    },
    "Models": {
        **{f"models.{rate}": partial(_formulas, rate) for rate in RATES},
        "births.formulas": partial(_formulas, "births"),
        "births.distribution": _distributions,
        "models.fixed": _fixed,
        "models.transients": {
            True: "Some newly marked animals are transients, and survival is that of the "
            "residents.",
            False: "No animal is a transient.",
        },
        "models.classes": "Each animal belongs for life to one of {value} hidden classes.",
        "models.uncertain": "These codes can hide the true state: {value}.",
        "models.unobservable": "An animal cannot be seen in {state}.",
        "models.c_hat": _c_hat,
        "bayes.random_years": "The posterior has random years in {value}.",
        "bayes.priors": "These priors replace the defaults: {value}.",
    },
    "Counts": {
        "counts.stages": "The counts are of the animals in {stage}.",
        "counts.immigration": "In the integrated model, immigrants join {stage}.",
        "counts.unknown": "In the integrated model, only the counts inform this rate: {value}.",
    },
    "One troop": {
        "bide.birth": "The yearly rate of births for each animal is {rate}.",
        "bide.loss": "The yearly rate of losses for each animal is {rate}.",
        "bide.immigration": "The yearly rate at which animals join a troop is {rate}.",
        "bide.initial": "The troop whose risk is given starts with {value} animals.",
    },
    "Data": {
        "histories.kind": _kind,
        "histories.disappeared": {
            "dead": "An animal that disappeared is taken to have died.",
            "censored": "An animal that disappeared is taken to have left alive.",
        },
        "histories.age_classes": "The stages start at these ages: {value}.",
        "histories.marked_at_age": "The age at marking is given by: {value}.",
        "histories.mark_loss": "Survival is corrected for a yearly loss of marks of {rate}.",
        "histories.m_arrays": "The data are m-arrays, so an animal's past is taken not to matter.",
        "histories.immature_ages": "The first {value} years of age each have their own stage.",
        "histories.fates": "Fates are read in this way: {value}.",
        "histories.not_released": "An animal was lost on capture if its row has {value}.",
        "histories.occasion": "Sightings are pooled by {value}.",
        "histories.season": "Sightings count only between these dates or months: {value}.",
        "histories.conflicts": 'Two states on one occasion are settled by the rule "{value}".',
        "histories.occasions": "Short histories are padded with zeros to {value} occasions.",
        "histories.intervals": "The times between occasions are {value}.",
        "histories.time_unit": "Ages and times were recorded in {value}.",
        "rainfall.unit": "Rain was recorded in units of {value}.",
        "rainfall.cumulative": {
            True: "The readings of rain are running totals.",
            False: "Each reading of rain stands alone.",
        },
        "rainfall.missing": "In the rain, these codes are missing values: {value}.",
        "rainfall.max_missing": "A year of rain may lack {value:%} of its days.",
        "rainfall.year_starts": "The year of rain starts in month {value}.",
        "rainfall.seasons": "The seasons hold these months: {value}.",
        "troops.minimum": "A troop of fewer than {value} could not be recorded.",
        "troops.maximum": "A troop of more than {value} could not be recorded.",
        "*.where": "The {section} data keep only the rows with {value}.",
        "*.leave_out": "The {section} data leave out the rows with {value}.",
        "*.accept": "In the {section} data, these doubts were overruled: {value}.",
    },
}


def assumptions(study: Study, results: Results) -> list[Assumption]:
    """Those of the keys that the file sets, and then those that any such forecast makes."""
    given, found = list(_given(study, "")), []
    if not results.projections:  # Then nothing rests on these keys.
        given = [(key, value) for key, value in given if not key.startswith("population.")]
    for topic, sentences in STATED.items():
        for name, sentence in sentences.items():
            for key, value in given:
                if name in names_of(key) and (text := _say(sentence, key, value, results)):
                    found.append(Assumption(topic, key, text))
    return found + [Assumption(SCOPE, None, text) for text in _scope(results)]


def names_of(key: str) -> list[str]:
    """The names under which the tables can list a key."""
    last = key.rpartition(".")[2]
    return [key, f"*.{last}"] if last in FileKeys.model_fields else [key]


def _given(section: Section, prefix: str) -> Iterator[tuple[str, Any]]:
    """Each key that is set, by its dotted name, with its value."""
    for name, value in section:
        if isinstance(value, Section):
            yield from _given(value, f"{prefix}{name}.")
        elif isinstance(value, list):
            yield prefix + name, [row.given() if isinstance(row, Section) else row for row in value]
        elif value is not None:
            yield prefix + name, value
        if name == "file":  # One of several files can choose its own rows.
            yield from _of_each_file(value, prefix)


def _of_each_file(files: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for entry in files if isinstance(files, list) else [files]:
        for name in ("where", "leave_out"):
            if isinstance(entry, dict) and entry.get(name):
                yield prefix + name, f"{_words(entry[name])} in {entry['file']}"


def _say(sentence: Sentence, key: str, value: Any, results: Results) -> str:
    if value in ([], {}):
        return ""
    if callable(sentence):
        return sentence(value, results)
    if isinstance(sentence, dict):
        return sentence[value]
    return Phrase(
        sentence,
        **{noun: _stages(value, noun) for noun in ("stage", "stages", "state")},
        value=_Field(value),
        rate=_rate(value),
        section=key.split(".")[-2],
        year=_year_unit(results),
    )
