"""Imports point one way."""

import ast

from tests.support import ROOT

# A module may import from its own part and from the rows below.
LAYERS = [
    {"__main__"},
    {"cli"},
    {"datasets"},
    {"study"},
    {"report"},
    {"api", "saving"},
    {"readers"},
    {"planning"},
    {"counts"},
    {"adapters"},
    {"forecast", "bayes"},
    {"births"},
    {"recapture"},
    {"glmm"},
    {"rainfall", "troops", "life_history", "matrix"},
    {"data", "vital_rates", "jsonable"},
    {"lifecycle"},
    {"inference"},
    {"lanes"},
    {"display", "kernels", "arguments"},
    {"notes"},
    {"arrays", "messages", "__init__"},
    {"version"},
]
RANK = {part: rank for rank, parts in enumerate(LAYERS) for part in parts}


def imports():
    for path in (ROOT / "estim").rglob("*.py"):
        part = path.relative_to(ROOT / "estim").with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield path.name, part, node.module
            elif isinstance(node, ast.Import):
                yield from ((path.name, part, alias.name) for alias in node.names)


def test_imports_point_down():
    upward = {
        (file, name)
        for file, part, name in imports()
        if name.startswith("estim.")
        and (to := name.split(".")[1]) != part
        and RANK[to] <= RANK[part]
    }
    # A result's plot loads its drawing.
    assert upward == {("display.py", "estim.report.plots.style")}


def test_only_the_report_draws_and_only_readers_parse_files():
    users = {name.split(".")[0]: set() for _, _, name in imports()}
    for _, part, name in imports():
        users[name.split(".")[0]].add(part)
    assert users["matplotlib"] == {"report", "display"}
    assert users["csv"] | users["python_calamine"] | users["rdata"] == {"readers"}
    assert users["pymc"] | users["arviz"] == {"bayes", "counts"}
