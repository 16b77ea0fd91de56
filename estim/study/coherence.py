"""Whether the sections and keys of a study file belong together."""

from collections.abc import Iterator, Mapping
from typing import Any

from estim.messages import InputError, listed
from estim.study.file import PopulationSection, Study

TYPED = ("survival", "relative_infant_survival", "fecundity", "maturity")
_OF_MODEL = {
    "ages": ("file", "columns", "where", "sheet", "census", "errors"),
    "delayed_recruitment": (*TYPED[1:], "annual", "counts", "populations"),
}
Faults = Iterator[tuple[Any, str]]


def check_study(study: Study, name: str) -> None:
    population = study.population or PopulationSection()
    for check in (_sections, _rates, _model, _actions):
        for found, message in check(study, population):
            if found:
                raise InputError(f"{name}: {message}")


def _sections(study: Study, _: PopulationSection) -> Faults:
    for name in ("models", "yearly"):
        alone = getattr(study, name) and not study.histories
        yield alone, f"[{name}] needs a [histories] section. Add one."
    parts = (study.histories, study.rainfall, study.troops, study.bide, study.population)
    yield (
        not any(parts),
        "there is nothing to do. Add [histories], [rainfall], [troops] or [population].",
    )
    if bayes := study.bayes:
        yield (
            not (study.histories or study.rainfall or study.troops),
            "[bayes] has no fit to sample. Add [histories], [rainfall] or [troops].",
        )
        of_histories = bayes.model_fields_set & {"models", "random_years", "priors"}
        yield (
            of_histories and not study.histories,
            f"[bayes] has {listed(sorted(of_histories))}, which needs [histories].",
        )
    if bide := study.bide:
        rates = len(bide.given("birth", "loss", "immigration"))
        yield (
            rates > 0 if bide.file else not (rates == 3 or (rates == 1 and study.troops)),
            "[bide] needs a file, or all of birth, loss and immigration, or one of them "
            "and [troops].",
        )
        yield bide.given("columns", "where") and not bide.file, "[bide] has no file. Add it."
        yield (
            bide.given("initial", "years") and bide.below is None,
            "[bide] has no size to fall below. Add below.",
        )


def _rates(study: Study, population: PopulationSection) -> Faults:
    typed = population.survival is not None and not population.model
    matrices, model = population.matrices is not None, population.model
    yield (
        typed and not isinstance(population.survival, Mapping),
        '"population.survival" should be a table by stage. For one number, add model = '
        '"delayed_recruitment".',
    )
    yield (
        (matrices and typed)
        or ((matrices or model) and population.transition is not None)
        or (matrices and model),
        "[population] gives its rates in two ways. Keep one of typed rates, matrices and model.",
    )
    yield (
        population.transition is not None and not typed,
        "[population] has transition but no survival. Add it.",
    )
    yield (
        population.fertility is not None and not matrices,
        "[population] has fertility, which applies to matrices only. Remove it.",
    )
    of_fits = population.given("group", "uncertainty", "plans", *["draws"] * (not model))
    yield (
        (typed or matrices or model) and of_fits,
        f"[population] has {listed(of_fits)}, for fitted rates only. Remove that.",
    )
    yield (
        study.population and not (typed or matrices or model or study.histories),
        "[population] has no rates. Add [histories], typed survival, matrices or a model.",
    )
    yield (
        study.population
        and not (matrices or model or (study.life_cycle and study.life_cycle.births)),
        "[population] needs births in [life_cycle]. Add them.",
    )
    yield (
        study.life_cycle and not (typed or study.histories),
        "[life_cycle] is not used. Add [histories], or survival by stage in [population].",
    )


def _model(_: Study, population: PopulationSection) -> Faults:
    for model, keys in _OF_MODEL.items():
        stray = population.model != model and population.given(*keys)
        yield stray, f'[population] has {listed(stray or ())}, which needs model = "{model}".'
    if population.model == "ages":
        yield population.file is None, "[population] needs the file of its life table. Add it."
        yield (
            population.survival is not None,
            "[population] takes survival from its file. Remove the key.",
        )
    if population.model == "delayed_recruitment":
        typed, others = population.given(*TYPED), population.given("annual", "counts")
        yield (
            len(others) + bool(typed) > 1,
            f"[population] has {listed([*typed, *others])}. Give the rates in one way only.",
        )
        missing = [] if others else [key for key in TYPED if key not in typed]
        yield missing, f"[population] has no {listed(missing)}. Add it, or give annual or counts."


def _actions(study: Study, population: PopulationSection) -> Faults:
    keys = ("threshold", "offspring", "harvest", "releases", "removals", "habitat", "later_census")
    yield (
        (of_animals := population.given(*keys)) and population.initial is None,
        f"[population] has {listed(of_animals)}, but no initial animals. Add initial.",
    )
    yield (
        (population.mating or {}).get("aggregation") == "troops" and not study.troops,
        'aggregation = "troops" needs a [troops] section. Add one.',
    )
    if regulation := population.regulation:
        stray = (
            ("capacity", "strength") if regulation.file else ("columns", "where", "birth_interval")
        )
        yield (
            regulation.given(*stray),
            "regulation takes capacity and strength, or a file to fit them to.",
        )
    if count := population.later_census:
        yield (
            count.alternatives and population.model != "ages",
            "later_census.alternatives names other columns of a life table, and needs "
            'model = "ages".',
        )
        yield (
            not (count.alternatives or population.scenarios),
            "later_census has nothing to tell apart. Add alternatives, or scenarios.",
        )
