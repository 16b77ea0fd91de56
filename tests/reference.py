"""Write docs/api.md from the docstrings of the public names."""

import inspect
import re

import estim
from tests.support import ROOT


def entry(name, thing):
    parameters = inspect.signature(thing).parameters.values()
    bare = inspect.Signature([own.replace(annotation=own.empty) for own in parameters])
    return f"## {name}\n\n```text\n{name}{bare}\n```\n\n{markdown(thing)}\n"


def markdown(thing):
    """The summary, and then each parameter or attribute as an item of a list."""
    text = inspect.getdoc(thing).partition("\n\nExamples\n")[0]
    summary, *sections = re.split(r"\n\n(Parameters|Attributes)\n-+\n", text)
    parts = [summary]
    for title, section in zip(sections[::2], sections[1::2], strict=True):
        items = re.findall(r"(?m)^(\S.*)\n((?:    .*\n?)+)", section)
        parts += ["Its attributes:"] * (title == "Attributes")
        parts.append("\n".join(f"- `{key}`: {' '.join(own.split())}" for key, own in items))
    return "\n\n".join(parts)


def reference():
    from estim.bayes.posterior import Posterior
    from estim.forecast.forecast import Forecast
    from estim.forecast.growth.mean import Growth
    from estim.recapture.fit import Fit
    from estim.recapture.selection.model_set import ModelSet
    from estim.troops.result import TroopFits

    things = {name: getattr(estim, name) for name in estim.__all__}
    things |= {
        f"datasets.{name}": getattr(estim.datasets, name) for name in ("available", "load", "copy")
    }
    # A method is public if the overview names it.
    overview = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    classes = (
        estim.Bide,
        estim.DelayedRecruitment,
        Fit,
        Forecast,
        Growth,
        ModelSet,
        Posterior,
        TroopFits,
    )
    for kind in classes:
        for name in filter(
            lambda name: re.search(rf"`({name}\(|(?=from_){name}`)", overview), vars(kind)
        ):
            if (
                inspect.isroutine(method := getattr(kind, name))
                and callable(method)
                and name != "summary"
            ):
                things[f"{kind.__name__.replace('Growth', 'Forecast')}.{name}"] = method
    wanted = {
        n: own
        for n, own in things.items()
        if callable(own) and n not in ("InputError", "EstimWarning")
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
