"""Write docs/api.md from the docstrings of the public names."""

import inspect
import re

import estim
from tests.support import ROOT


def entry(name, thing):
    # The overview shows how to call a class only if users make it themselves.
    if inspect.isclass(thing) and f"`{name}(" not in (ROOT / "docs" / "python.md").read_text(
        "utf-8"
    ):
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


def reference():
    things = {name: getattr(estim, name) for name in estim.__all__}
    things |= {
        f"datasets.{name}": getattr(estim.datasets, name) for name in ("available", "load", "copy")
    }
    # A method is public if the overview names it.
    overview = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    for owner, kind in list(things.items()):
        for name in vars(kind) if inspect.isclass(kind) else ():
            named = re.search(rf"`({name}\(|(?=from_){name}`)", overview)
            if (
                named
                and inspect.isroutine(getattr(kind, name))
                and name != "summary"
                and (owner, name) != ("Rainfall", "at")
            ):
                things[f"{owner}.{name}"] = getattr(kind, name)
    exceptions = ("InputError", "EstimWarning")
    wanted = {
        name: item for name, item in things.items() if callable(item) and name not in exceptions
    }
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
