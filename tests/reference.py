"""Write docs/api.md from the docstrings of the public names."""

import inspect
import re

import estim
from estim.members import public_members
from tests.support import ROOT


def is_result_type(name, thing):
    """The overview shows how to call a class only if users make it themselves."""
    overview = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    return inspect.isclass(thing) and f"`{name}(" not in overview


def entry(name, thing):
    if is_result_type(name, thing):
        return f"## {name}\n\n{markdown(thing)}\n"
    parameters = inspect.signature(thing).parameters.values()
    bare = inspect.Signature([item.replace(annotation=item.empty) for item in parameters])
    return f"## {name}\n\n```text\n{name}{bare}\n```\n\n{markdown(thing)}\n"


def markdown(thing):
    """The summary, and then each parameter or attribute as an item of a list."""
    text = inspect.getdoc(thing).partition("\n\nExamples\n")[0]
    summary, *sections = re.split(r"\n\n(Parameters|Attributes)\n-+\n", text)
    parts = [summary]
    for title, section in zip(sections[::2], sections[1::2], strict=True):
        items = re.findall(r"(?m)^(\S.*)\n((?:    .*\n?)+)", section)
        parts += ["Its attributes:"] * (title == "Attributes")
        parts.append("\n".join(f"- `{key}`: {' '.join(item.split())}" for key, item in items))
    return "\n\n".join(parts)


def public_calls():
    """Each public function and class, and the methods that the Tab key offers on the classes."""
    things = {name: getattr(estim, name) for name in estim.__all__}
    things |= {f"datasets.{name}": getattr(estim.datasets, name) for name in dir(estim.datasets)}
    for owner, kind in list(things.items()):
        for name in sorted(public_members(kind) or ()) if inspect.isclass(kind) else ():
            method = getattr(kind, name, None)
            is_method = inspect.isfunction(method) or inspect.ismethod(method)
            if is_method and name not in ("summary", "plot"):
                things[f"{owner}.{name}"] = method
    exceptions = ("InputError", "EstimWarning")
    return {
        name: item for name, item in things.items() if callable(item) and name not in exceptions
    }


def reference():
    wanted = public_calls()
    # A shared method is listed once: under the class that defines it, or else under Fit.
    for name, method in list(wanted.items()):
        owner, _, member = name.partition(".")
        if member and owner not in ("datasets", "Fit", method.__qualname__.partition(".")[0]):
            del wanted[name]
    head = (
        "# API reference\n\n`make reference` writes this page from the docstrings. "
        "[Python](python.md) gives the overview.\n"
    )
    return (
        "\n".join([head, *(entry(name, wanted[name]) for name in sorted(wanted, key=str.lower))])
        .replace("(self, /, ", "(")
        .replace("(self, ", "(")
        .replace("(self)", "()")
    )


if __name__ == "__main__":
    (ROOT / "docs" / "api.md").write_text(reference(), encoding="utf-8")
