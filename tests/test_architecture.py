"""Imports point one way: down the layers, and without circles inside any package."""

import ast
import subprocess
import sys
from collections import defaultdict
from functools import cache
from graphlib import TopologicalSorter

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
    {"substages"},
    {"lifecycle"},
    {"inference"},
    {"lanes"},
    {"display", "kernels", "arguments", "recording"},
    {"notes"},
    {"arrays", "members", "messages", "__init__"},
    {"version"},
]
RANK = {part: rank for rank, parts in enumerate(LAYERS) for part in parts}
FITTERS = ("recapture", "births", "bayes", "counts", "troops", "adapters", "planning")
FITTERS += ("rainfall.arma", "life_history.regulation", "glmm.laplace", "glmm.formulas")
# A result's plot loads its drawing when it is called.
UPWARD = ("estim.display", "estim.report.plots.user_axes")


@cache
def imports():
    """Pairs of a module and one that it imports, even if only for types or inside a function."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "estim").rglob("*.py")
    }
    pairs = set()
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                pairs |= {(module, alias.name) for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{module} has a relative import"
                for alias in node.names:
                    inner = f"{node.module}.{alias.name}"
                    is_module = inner in paths or f"{inner}.__init__" in paths
                    pairs.add((module, inner if is_module else node.module))
    return pairs


def own_imports():
    return {pair for pair in imports() if pair[1].startswith("estim.")} - {UPWARD}


def part(module):
    return module.split(".")[1]


def test_imports_point_down():
    upward = {
        (module, imported)
        for module, imported in own_imports()
        if part(imported) != part(module) and RANK[part(imported)] <= RANK[part(module)]
    }
    assert not upward


def test_no_package_has_a_circle_among_its_files_and_folders():
    needs = defaultdict(set)
    for module, imported in own_imports():
        one, other = module.split("."), imported.split(".")
        for depth in range(1, min(len(one), len(other)) + 1):
            if one[:depth] != other[:depth]:
                needs[".".join(one[:depth])].add(".".join(other[:depth]))
                break
    order = list(TopologicalSorter(needs).static_order())  # A CycleError names any circle.
    assert order.index("estim.forecast.effects") < order.index("estim.forecast.management")


def test_the_forecast_imports_no_fitter():
    fitters = tuple(f"estim.{name}" for name in FITTERS)
    direct = {imported for module, imported in own_imports() if part(module) == "forecast"}
    assert not [name for name in direct if name.startswith(fitters)]
    program = "import sys, estim.forecast.forecast; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True).split()
    assert "estim.forecast.simulator" in loaded
    assert not [name for name in loaded if name.startswith((*fitters, "statsmodels", "pymc"))]


def test_only_the_report_draws_and_only_readers_parse_files():
    users = defaultdict(set)
    for module, imported in imports():
        users[imported.split(".")[0]].add(part(module))
    assert users["matplotlib"] == {"report", "display"}
    assert users["csv"] | users["python_calamine"] == {"readers"}
    assert users["pymc"] == {"bayes", "counts"} and users["arviz"] == {"inference"}
    assert not users["multiprocessing"] | users["gc"] | users["ctypes"]
