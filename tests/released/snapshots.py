"""What users can see of estim, as plain values. It describes both a release and this copy.

A `release` is the module `program` in that release's folder.
"""

import csv
import inspect
import json
from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd
import typer

import estim
from estim.cli import app
from estim.study.file import Study

QUANTITY = ["estimate", "se", "low", "high", "reason"]


def released(release, name):
    return json.loads((release.FIXTURES / f"{name}.json").read_bytes())


def members(release, name, result):
    promised = release.MEMBERS[name.split(".")[0]].split()
    return {member: getattr(result, member) for member in promised}


def is_quantity(value):
    return all(hasattr(value, field) for field in QUANTITY)


def parameters(function):
    """Describe each parameter by its kind, its default and, if it matters, its position."""
    described = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        name, words = parameter.name, [parameter.kind.description]
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            words.append(f"position {position}")
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            name = parameter.kind.description
        elif parameter.default is parameter.empty:
            words.append("required")
        else:
            words.append(f"default {parameter.default!r}")
        described[name] = ", ".join(words)
    return described


def calls():
    """The parameters of each public function and class."""
    public = {name: getattr(estim, name) for name in estim.__all__}
    for name in ("available", "load", "copy"):
        public[f"datasets.{name}"] = getattr(estim.datasets, name)
    for name in ("from_annual", "from_counts"):
        public[f"DelayedRecruitment.{name}"] = getattr(estim.DelayedRecruitment, name)
    for name in ("datasets", "InputError", "EstimWarning"):
        del public[name]
    return {name: parameters(function) for name, function in public.items()}


def shape(value):
    """What a program can rely on in a member, whatever its numbers."""
    if inspect.isroutine(value):
        return {"parameters": parameters(value)}
    if isinstance(value, pd.DataFrame):
        return {"columns": [str(column) for column in value.columns]}
    if is_quantity(value):
        return "quantity"
    kinds = {"number": Real, "text": str, "mapping": Mapping, "array": np.ndarray | pd.Series}
    for name, kind in kinds.items():
        if isinstance(value, kind):
            return name
    return "sequence" if isinstance(value, list | tuple) else None


def shapes(release, name, result):
    return {member: shape(value) for member, value in members(release, name, result).items()}


def commands():
    """The arguments and flags of each command, with those of `estim` itself under ""."""
    main = typer.main.get_command(app)
    described = {}
    for name, command in {"": main, **main.commands}.items():
        described[name] = {}
        for position, parameter in enumerate(command.params):
            flags = [flag for flag in parameter.opts if flag.startswith("-")]
            need = "required" if parameter.required else f"default {parameter.default}"
            for flag in flags or [f"argument {position}"]:
                described[name][flag] = need
    return described


def study_keys():
    """Every key of the study file, as in "population.harvest.quota"."""
    schema = Study.model_json_schema()

    def keys(node, prefix):
        if "$ref" in node:
            node = schema["$defs"][node["$ref"].split("/")[-1]]
        for key, child in node.get("properties", {}).items():
            yield prefix + key
            yield from keys(child, f"{prefix}{key}.")
        for word in ("anyOf", "oneOf", "allOf"):
            for child in node.get(word, []):
                yield from keys(child, prefix)
        if "items" in node:
            yield from keys(node["items"], prefix)

    return sorted(set(keys(schema, "")))


def plain(value):
    """A table, a quantity, an array or a scalar as JSON values. Anything else is None."""
    if isinstance(value, pd.DataFrame):
        return {str(column): plain(value[column].tolist()) for column in value.columns}
    if is_quantity(value):
        return {field: plain(getattr(value, field)) for field in QUANTITY}
    if isinstance(value, np.ndarray | np.generic | pd.Series):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.10g}") if np.isfinite(value) else str(value)
    return value if isinstance(value, str | int) else None


def numbers(release, name, result):
    """The tables and numbers of a saved result, and what the program derives from it."""
    values = members(release, name, result)
    values.pop("notes", None)
    values |= release.derived(name, result)
    return {member: plain(value) for member, value in values.items()}


def json_keys(value, prefix=""):
    """The path of every key in a JSON document, with the rows of a list taken together."""
    if isinstance(value, list):
        for row in value:
            yield from json_keys(row, prefix)
    elif isinstance(value, dict):
        for key, child in value.items():
            yield prefix + key
            yield from json_keys(child, f"{prefix}{key}.")


def outputs(folder):
    """The files that a run wrote, the columns of its tables and the keys of its results.json."""
    document = json.loads((folder / "results.json").read_bytes())
    del document["versions"]
    columns = {}
    for path in sorted(folder.glob("*.csv")):
        with path.open(encoding="utf-8", newline="") as stream:
            columns[path.name] = next(csv.reader(stream))
    return {
        "files": sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*.*")),
        "columns": columns,
        "keys": sorted(set(json_keys(document))),
    }
