"""A commented study file to start from."""

import os
import re
import textwrap
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from estim.data.births import Births
from estim.data.encounters import NOT_RECORDED
from estim.data.histories import Histories
from estim.data.yearly import Rainfall
from estim.messages import InputError, listed
from estim.notes import Caution
from estim.readers.plausibility.identity import SPECIES
from estim.readers.tables.findings import Choice, Finding, quoted, refusal, toml, toml_lines
from estim.readers.tables.roles import fitting
from estim.readers.tables.text import file_name, read_bytes
from estim.saving.whole import written_whole
from estim.study.checking import Reading, finding_of, read_file
from estim.study.kinds import holds_m_array, kind_of

_HINTS = {
    "histories": (
        '# columns = { animal = "...", date = "...", state = "..." }',
        '# where = { species = "..." }',
        '# leave_out = { status = "dead" }',
        "# season = [11, 3]    # the first and last month of an occasion",
    ),
    "births": ('# columns = { year = "...", young = "...", mothers = "..." }',),
    "counts": ('# stages = ["..."]    # those that are counted', '# immigration = "..."'),
    "rainfall": ("# year_starts = 7", "# seasons = { wet = [11, 12, 1, 2, 3] }"),
    "troops": ("# minimum = 2    # the smallest group that could be recorded", '# by = ["site"]'),
    "life_table": (
        '# census = "post_breeding"',
        "# initial = 100",
        "# harvest = { age = 2, risk = 0.1 }",
    ),
    "matrix": ('# fertility = ["..."]    # the rows that are births; by default the first',),
    "yearly": (),
}
# For these kinds of file, the section is `[population]` and starts with these words.
_POPULATION_KEYS = {"life_table": 'model = "ages"\nfile', "matrix": "matrices"}
_NO_RESIGHTINGS = "hardly any animal is seen on two occasions. Add the file of resightings."
_MOST_ANSWERS, _MOST_CHOICES = 5, 6


def write_starter(files: Sequence[Path], out: Path) -> list[str]:
    """Write the study file, and return what must be put right before it runs."""
    for path in files:
        read_bytes(path)  # A mistyped name is better corrected in the command.
    by_kind, unknown = _sorted_by_kind(files)
    faults = []
    traits = by_kind.pop("traits", [])
    sections: dict[str, list[str]] = {}
    data_by_kind = {}
    for kind, paths in by_kind.items():
        options: dict[str, Any] = {"traits": traits} if kind == "histories" and traits else {}
        name = "population" if kind in _POPULATION_KEYS else kind
        lines = [f"[{name}]", f"{_POPULATION_KEYS.get(kind, 'file')} = {_files(paths, out)}"]
        lines += [f"{key} = {_files(traits, out)}" for key in options]
        if len(paths) > 1:
            faults.append(f"check that {listed(path.name for path in paths)} belong together.")
        if kind == "histories" and not traits and (arrays := _m_arrays(paths)):
            options = {"m_arrays": arrays if len(paths) > 1 else paths}
            lines[1] = _line_of_m_arrays(arrays, out)
        reading = read_file(paths, kind, options, _MOST_ANSWERS)
        lines += _lines_of(reading)
        if reading.guessed:
            faults.append(f"{paths[0].name}: check the guessed {listed(reading.guessed)}.")
        if reading.error:
            faults.append(str(reading.error))
        elif kind == "histories" and _lacks_resightings(reading.data):
            faults.append(f"{paths[0].name}: {_NO_RESIGHTINGS}")
            lines += _comment(f"TO DO: {_NO_RESIGHTINGS}")
        if pooled := _pooled_species(reading.data, paths[0].name):
            faults.append(pooled.text)
            lines += _lines_of(Reading(None, {}, [], refusal(pooled)))
        data_by_kind[kind] = reading.data
        if name in sections:
            faults.append(f"{paths[0].name} is a second source for [{name}]. Choose one.")
            name, lines = kind, [f"# {line}" for line in "\n".join(lines).split("\n")]
        sections[name] = [*lines, *_HINTS[kind]]
    if births := data_by_kind.get("births"):
        sections["births"].append(_birth_formulas(births, data_by_kind.get("rainfall")))
    if histories := data_by_kind.get("histories"):
        sections["models"] = _models(histories, data_by_kind.get("rainfall"))
        sections["life_cycle"] = _life_cycle(histories, births is not None)
    for path, reason in unknown.items():
        advice = "Remove the # before its section and its file, and name its columns."
        sections[str(path)] = [
            *_comment(f"TO DO: {reason} {advice}"),
            "# [histories]    # or [births], [rainfall], [yearly] or [troops]",
            f"# file = {_files([path], out)}",
            _HINTS["histories"][0],
        ]
    head = [
        f"# Run this with: estim run {re.sub(r'[^ -~]', '?', out.name)} --out results",
        "# A line that starts with # is a comment. Remove the # to use a setting.",
        f"title = {toml(Path(file_name(by_kind.get('histories', files)[0])).stem)}",
    ]
    text = "\n\n".join(map("\n".join, [head, *sections.values()]))
    if re.search("[\udc80-\udcff]", text):
        raise InputError("A study file is UTF-8, and a file's name or folder is not. Rename it.")
    with written_whole(out) as aside:
        aside.write_text(text + "\n", encoding="utf-8")
    return [*faults, *unknown.values()]


def _m_arrays(paths: list[Path]) -> dict[str, Path]:
    """If all the files are m-arrays, each by the words that set its name apart, as its stage."""
    if not all(map(holds_m_array, paths)):
        return {}
    words = [re.findall(r"[a-z0-9]+", path.stem.lower()) for path in paths]
    shared = set.intersection(*map(set, words))
    stages = ["_".join(word for word in each if word not in shared) for each in words]
    if not all(stages) or len(set(stages)) < len(stages):
        stages = [f"stage_{number}" for number in range(1, len(paths) + 1)]
    return dict(zip(stages, paths, strict=True))


def _line_of_m_arrays(arrays: dict[str, Path], out: Path) -> str:
    if len(arrays) == 1:
        return f"m_arrays = {_files(list(arrays.values()), out)}"
    named = [f"{stage} = {_files([path], out)}" for stage, path in arrays.items()]
    return f"m_arrays = {{ {', '.join(named)} }}"


def _pooled_species(data: object, source: str) -> Finding | None:
    """The rates of several species together are those of none."""
    traits = list(data.traits.values()) if isinstance(data, Births) else getattr(data, "traits", ())
    for name, values, fault in traits:
        if fitting(SPECIES, [name]) and not fault and len(counts := Counter(map(str, values))) > 1:
            commonest = [species for species, _ in counts.most_common()]
            text = f'{source}: "{name}" has {quoted(commonest)}, which are fitted together.'
            return Finding("", [], text, [Choice("For one", {"where": {name: commonest[0]}})])
    return None


def _lacks_resightings(histories: Histories) -> bool:
    again = histories.counts @ ((histories.codes > 0).sum(axis=1) > 1)
    return histories.kind == "recaptures" and bool(again < 0.005 * histories.animals)


def _lines_of(reading: Reading) -> list[str]:
    """The keys that were guessed, and then as comments what was found and the other choices."""
    data, guessed, answered, error = reading
    lines = [f"{line}    # CHECK: a guess" for line in toml_lines(guessed)]
    found = [("CHECK: ", finding) for finding in answered]
    if error:
        findings = getattr(error, "findings", [Finding("", [], str(error))])
        found += [("TO DO: ", finding) for finding in findings]
    else:
        lines += _comment(data.headline())
        shown = [note for note in data.notes if isinstance(note, Caution) or finding_of(note)]
        found += [("", finding_of(note) or Finding("", [], note)) for note in shown]
    for label, finding in found:
        advice = [remedy for remedy in finding.remedies if isinstance(remedy, str)]
        lines += _comment(" ".join([label + finding.text, *advice]))
        taken = finding.choices[:1] if finding in answered else []
        instead = "".join(f", in place of the guessed {listed(choice.keys)}" for choice in taken)
        for choice in finding.choices[len(taken) :][:_MOST_CHOICES]:
            lines += _comment(f"{choice.condition}{instead}:")
            lines += [f"#   {line}" for line in toml_lines(choice.keys)]
    return lines


def _sorted_by_kind(
    files: Sequence[Path],
) -> tuple[dict[str, list[Path]], dict[Path, str]]:
    """Return the files of each kind, and why each of the others has none."""
    by_kind: dict[str, list[Path]] = {}
    unknown = {}
    for path in dict.fromkeys(files):
        try:
            kind = kind_of(path, {})
        except InputError as fault:
            unknown[path] = str(fault)
            continue
        if kind is None:
            unknown[path] = f"{path.name}: its columns do not show what it holds."
        else:
            by_kind.setdefault(kind, []).append(path)
    if "histories" not in by_kind:
        alone = "has a row for each animal but no dates. It can be the traits of some sightings."
        unknown |= {path: f"{path.name} {alone}" for path in by_kind.pop("traits", [])}
    if "yearly" in by_kind and not by_kind.keys() & {"histories", "births", "counts"}:
        by_kind["counts"] = by_kind.pop("yearly")  # There is nothing for a covariate to explain.
    return by_kind, unknown


def _files(paths: list[Path], out: Path) -> str:
    """The value of a key that names files, by their paths from the study file if there are any."""
    names = []
    for path in paths:
        try:
            names.append(Path(os.path.relpath(path, out.parent)).as_posix())
        except ValueError:  # On Windows, no relative path leads to another drive.
            names.append(path.absolute().as_posix())
    return toml(names[0] if len(names) == 1 else names)


def _birth_formulas(births: Births, rainfall: Rainfall | None) -> str:
    base = "~ state" if births.states is not None and len(set(births.states)) > 1 else "~ 1"
    terms = []
    for lag, term in enumerate(("rain", "lag(rain)")):
        if rainfall and np.isfinite(rainfall.at(births.years - lag)).all():
            terms.append(term)
    return f"formulas = {toml([base, *(f'{base} + {term}'.replace('1 + ', '') for term in terms)])}"


def _models(histories: Histories, rainfall: Rainfall | None) -> list[str]:
    base = "~ state" if len(histories.states) > 1 else "~ 1"
    is_free = all(trait.name != "time" for trait in histories.traits)
    terms = ["time"] if histories.occasions <= 40 and is_free else []
    terms += [name for name, levels in histories.groups.items() if 1 < len(levels) <= 4][:2]
    if not histories.is_dated:
        terms, rainfall = terms[1:], None
    if rainfall and histories.time_unit != "time step":
        years = histories.year_of(histories.times[:-1])
        for lag, term in enumerate(("rain", "lag(rain)")):
            if np.isfinite(rainfall.at(years - lag)).all():
                terms.append(term)
    formulas = [base, *(f"{base} + {term}".replace("1 + ", "") for term in terms)]
    if "survival" not in histories.about.rates:
        formulas = [base, *(f"{base} + {term}" for term in ("time", "caught_before"))]
        return ["[models]", f"resighting = {toml(formulas)}", "\n[abundance]"]
    of_finding = [rate for rate in ("resighting", "recovery") if rate in histories.about.rates]
    return [
        "[models]",
        "# Every combination is fitted, and ranked.",
        f"survival = {toml(formulas)}",
        *(f"{rate} = {toml([base])}" for rate in of_finding),
        '# c_hat = "tests"    # allow for overdispersion',
    ]


def _life_cycle(histories: Histories, has_births: bool) -> list[str]:
    ending = [
        "\n# [population]\n# initial = 100    # animals now, for the risk of extinction",
        "\n# [bayes]    # also sample the posterior",
    ]
    if histories.biographies and histories.births:
        return ["# The biographies give the life cycle and its births.", *ending]
    states = histories.states
    segments = histories.segments
    moves = {}
    for origin, name in enumerate(states):
        seen = segments.destination[(segments.origin == origin) & (segments.gap == 1)]
        moves[name] = [to for index, to in enumerate(states) if index in seen] or [name]
    of_moves = [
        "# These are the moves seen from one occasion to the next. Without the line, all "
        "are allowed.",
        f"# moves = {toml(moves)}",
    ]
    if NOT_RECORDED in states:  # The moves are then needed, and the data do not show them.
        states = tuple(name for name in states if name != NOT_RECORDED)
        adult = next((name for name in states if name.startswith("ad")), states[-1])
        moves = {name: [adult] for name in states}
        of_moves = [f"moves = {toml(moves)}    # CHECK: a guess"]
    # A stage that no move leads to can only be entered by birth.
    youngest_first = sorted(states, key=lambda name: any(name in to for to in moves.values()))
    birth: dict[str, object] = {"by": youngest_first[-1], "into": youngest_first[0]}
    birth["daughters"] = "fitted" if has_births else 0.3
    return [
        "[life_cycle]",
        *of_moves,
        "# Births turn on the forecast."
        + ("" if has_births else " Give your own number of daughters."),
        f"# births = [{toml(birth)}]",
        *ending,
    ]


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(re.sub(r"[\x00-\x1f\x7f]", " ", text), 96)]
