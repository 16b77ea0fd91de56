"""What a study assumes, in sentences, for the opening of the report and for its methods.

Every key of the study file is in `STATED`, `STATED_IN_ROWS` or `NO_ASSUMPTION`, and a test holds it
to that. A new key is one line in one of them. The key `*.where` stands for `where` in any section.
"""

from collections.abc import Callable, Iterator
from typing import Any

from estim.recapture.model.rates import RATES
from estim.report.results import Assumption, Results
from estim.study import phrases
from estim.study.file import Study
from estim.study.sections import FileKeys, Section

# A sentence is a template, or a function of the value and the results. In a template, `{value}` is
# the value in words, `{rate}` is the same with "taken as exact" if it has no error, `{section}` is
# the key's section, and `{year}` is "year", or "time step" if the length of a step is not known.
Sentence = str | Callable[[Any, Results], str]

STATED: dict[str, dict[str, Sentence]] = {
    "Start": {
        "population.initial": phrases.initial,
        "population.start": "It starts in {year} {value}.",
        "population.years": "It runs for {value} {year}s.",
        "population.threshold": "Falling below {value} animals counts as quasi-extinction.",
    },
    "Management": {
        "population.releases": phrases.moved("released"),
        "population.removals": phrases.moved("removed"),
        "population.habitat": phrases.habitat,
        "population.hunting": phrases.hunting,
        "population.harvest.stage": "The harvest is taken from stage {value}.",
        "population.harvest.age": "The harvest is taken from stage {value}.",
        "population.harvest.quota": "The planned quota is {value} females a {year}.",
        "population.harvest.start": "The harvest starts in {year} {value}.",
        "population.harvest.risk": "The accepted risk of decline is {value:%}.",
        "population.harvest.males_per_female": "For each female, {value} males are taken.",
        "population.later_census.year": "A census is made in {year} {value}.",
        "population.later_census.error": "Its error has a CV of {value:%}.",
    },
    "Rates": {
        "population.model": phrases.model,
        "population.matrices": "The matrices in {value} are taken as exact.",
        "population.fertility": "Their births are in {value}.",
        "population.columns": phrases.columns,
        "population.census": phrases.CENSUS.choose,
        "population.errors": "The errors of the life table have these CVs: {value}.",
        "life_cycle.moves": phrases.moves,
        "life_cycle.births": phrases.births,
        "births.share_of_daughters": "The share of daughters among the young is {rate}.",
        "population.survival": phrases.survival,
        "population.transition": phrases.transitions,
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
        "population.offspring": phrases.OFFSPRING.choose,
    },
    "Density": {
        "population.regulation.capacity": "Crowding halves births at a capacity of {rate}.",
        "population.regulation.strength": "The strength of that regulation is {rate}.",
        "population.regulation.file": "Crowding lowers births along a curve fitted to {value}.",
        "population.regulation.birth_interval": "The inter-birth interval is {value} years.",
        "population.mating": phrases.mating,
        "population.counted": "Only the stages {value} crowd each other and seek mates.",
    },
    "Years": {
        "population.year_effects": phrases.YEAR_EFFECTS.choose,
        "population.variation": "From step to step, the rates vary with these CVs: {value}.",
        "population.environment": "The matrices have these chances: {value}.",
        "rainfall.model.mean": "The log of future rain has a mean of {value}.",
        "rainfall.model.variance": "Its innovation variance is {value}.",
        "rainfall.model.ar": "Its autoregressive coefficients are {value}.",
        "rainfall.model.ma": "Its moving-average coefficients are {value}.",
    },
    "Models": {
        **{f"models.{rate}": phrases.formulas(rate) for rate in RATES},
        "births.formulas": phrases.formulas("births"),
        "births.distribution": phrases.distributions,
        "models.fixed": phrases.fixed,
        "models.transients": phrases.TRANSIENTS.choose,
        "models.classes": "Each animal belongs for life to one of {value} hidden classes.",
        "models.uncertain": "These codes can hide the true state: {value}.",
        "models.unobservable": "An animal cannot be seen in state {value}.",
        "models.c_hat": phrases.c_hat,
        "bayes.random_years": "The posterior has random years in {value}.",
        "bayes.priors": "These priors replace the defaults: {value}.",
    },
    "Counts": {
        "counts.stages": "The counts are of the animals in stage {value}.",
        "counts.immigration": "In the integrated model, immigrants join stage {value}.",
        "counts.unknown": "In the integrated model, only the counts inform this rate: {value}.",
    },
    "One troop": {
        "bide.birth": "The yearly rate of births for each animal is {rate}.",
        "bide.loss": "The yearly rate of losses for each animal is {rate}.",
        "bide.immigration": "The yearly rate at which animals join a troop is {rate}.",
        "bide.initial": "The troop whose risk is given starts with {value} animals.",
    },
    "Data": {
        "histories.kind": phrases.kind,
        "histories.disappeared": phrases.DISAPPEARED.choose,
        "histories.age_classes": "The stages start at these ages: {value}.",
        "histories.immature_ages": "The first {value} years of age each have their own stage.",
        "histories.fates": "Fates are read in this way: {value}.",
        "histories.not_released": "An animal was lost on capture if its row has {value}.",
        "histories.occasion": "Sightings are pooled by {value}.",
        "histories.season": "Sightings count only between these dates or months: {value}.",
        "histories.conflicts": 'Two states on one occasion are settled by the rule "{value}".',
        "histories.occasions": "Short histories are padded with zeros to {value} occasions.",
        "histories.intervals": "The times between occasions are {value}.",
        "rainfall.unit": "Rain was recorded in units of {value}.",
        "rainfall.cumulative": phrases.CUMULATIVE.choose,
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

# The sentence of the whole list states these keys of its rows.
STATED_IN_ROWS = {
    "life_cycle.births": "into daughters on_entering by",
    "models.fixed": "rate value state to time group",
}

NO_ASSUMPTION = {
    "They name the study, or shape its report.": """
        title description report.figures report.stage_names""",
    "They say where the data are, and how they are laid out.": """
        *.file *.columns *.sheet *.separator *.encoding histories.groups histories.covariates
        histories.traits histories.first_occasion histories.day_first rainfall.day_first
        counts.first_year""",
    "They choose a method or its precision, and its part of the report names it.": """
        seed models.criterion models.cut_off models.profile rainfall.orders rainfall.criterion
        population.uncertainty population.draws population.runs population.run_length
        bayes.models bayes.draws bayes.tune bayes.chains bayes.target_accept
        abundance.draws counts.draws counts.tune counts.chains counts.target_accept""",
    "They ask a further question, whose answer repeats them.": """
        models.goodness_of_fit models.remedies models.predict troops.by bide.below bide.years
        abundance.by counts.integrated
        population.rain population.variance_factors population.plans population.scenarios
        population.compare.rain population.compare.year population.compare.group
        population.populations population.later_census.alternatives""",
    "Every forecast states these, whether or not the file sets them.": """
        population.group population.emigrants""",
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
    return found + [Assumption("Scope", None, text) for text in phrases.scope(results)]


def names_of(key: str) -> list[str]:
    """The names under which the tables can list a key."""
    last = key.rpartition(".")[2]
    return [key, f"*.{last}"] if last in FileKeys.model_fields else [key]


def _given(section: Section, prefix: str) -> Iterator[tuple[str, Any]]:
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
                yield prefix + name, f"{phrases.words(entry[name])} in {entry['file']}"


def _say(sentence: Sentence, key: str, value: Any, results: Results) -> str:
    if value in ([], {}):
        return ""
    if callable(sentence):
        return sentence(value, results)
    return sentence.format(
        value=phrases.Worded(value),
        rate=phrases.rate(value),
        section=key.split(".")[-2],
        year=phrases.year(results),
    )
