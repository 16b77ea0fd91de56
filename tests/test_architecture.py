"""Rules for the whole source: imports point down the layers and form no circle, heavy libraries
load only when they are needed, and every note has a code."""

import ast
import re
import subprocess
import sys
from collections import defaultdict
from functools import cache
from graphlib import TopologicalSorter

import pytest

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
def syntax():
    """By the name of each module, its imports, attributes and calls."""
    kinds, nodes = ast.Import | ast.ImportFrom | ast.alias | ast.Attribute | ast.Call, {}
    for path in (ROOT / "estim").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        tree = ast.parse(path.read_bytes())
        nodes[module] = [node for node in ast.walk(tree) if isinstance(node, kinds)]
    return nodes


@cache
def imports():
    """Pairs of a module and one that it imports, even if only for types or inside a function."""
    pairs = set()
    for module, nodes in syntax().items():
        for node in nodes:
            if isinstance(node, ast.Import):
                pairs |= {(module, alias.name) for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{module} has a relative import"
                for alias in node.names:
                    inner = f"{node.module}.{alias.name}"
                    is_module = inner in syntax() or f"{inner}.__init__" in syntax()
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


@pytest.fixture(scope="module")
def loaded():
    """The modules that a new process holds after each of these steps."""
    steps = {
        "forecast": "import sys, estim.forecast.forecast",
        "matrix": "estim.project(estim.read_matrix([[1.1]]))",
        "typed rain": "estim.RainfallModel(mean=6, variance=0.1).simulate(2)",
        "calls": "estim.run_study, estim.save, estim.fit_posterior",
    }
    program = "\n".join(f"{step}; print(*sys.modules)" for step in steps.values())
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True)
    return dict(zip(steps, map(str.split, printed.splitlines()), strict=True))


@pytest.mark.parametrize(
    ("step", "needless"),
    [
        ("matrix", {"estim.recapture.fit", "formulaic", "xarray"}),
        ("typed rain", {"statsmodels"}),
        ("calls", {"pymc", "pytensor", "arviz"}),
    ],
)
def test_a_library_loads_only_when_it_is_needed(loaded, step, needless):
    assert not needless.intersection(loaded[step])


def test_the_forecast_imports_no_fitter(loaded):
    fitters = tuple(f"estim.{name}" for name in FITTERS)
    direct = {imported for module, imported in own_imports() if part(module) == "forecast"}
    assert not [name for name in direct if name.startswith(fitters)]
    assert "estim.forecast.simulator" in loaded["forecast"]
    needless = (*fitters, "statsmodels", "pymc")
    assert not [name for name in loaded["forecast"] if name.startswith(needless)]


def test_only_the_report_draws_and_only_readers_parse_files():
    users = defaultdict(set)
    for module, imported in imports():
        users[imported.split(".")[0]].add(part(module))
    assert users["matplotlib"] == {"report", "display"}
    assert users["csv"] | users["python_calamine"] == {"readers"}
    assert users["pymc"] == {"bayes", "counts"} and users["arviz"] == {"inference"}


def test_the_package_starts_no_processes_and_tunes_no_interpreter():
    forbidden = {"multiprocessing", "subprocess", "ctypes", "gc"}
    forbidden |= {"fork", "_exit", "ProcessPoolExecutor"}
    for module, nodes in syntax().items():
        for node in nodes:
            names = [getattr(node, field, None) for field in ("name", "attr", "module")]
            assert not forbidden & {str(name).split(".")[0] for name in names}, module


def test_every_note_has_a_code():
    """Each is made with a code and a template, and no bare text is added to a list of notes."""
    faults = []
    for module, nodes in syntax().items():
        for call in nodes:
            if not isinstance(call, ast.Call):
                continue
            name, first = ast.unparse(call.func), next(iter(call.args), None)
            if name in ("Note", "Caution"):
                code = first.value if isinstance(first, ast.Constant) else "computed"
                is_sound = len(call.args) == 2 and re.fullmatch(r"[a-z][a-z0-9_]*", code)
            else:
                is_text = isinstance(first, ast.Constant | ast.JoinedStr)
                is_sound = not (name.endswith("notes.append") and is_text)
            if not is_sound:
                faults.append(f"{module}, line {call.lineno}")
    assert not faults
