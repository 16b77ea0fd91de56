"""Imports point one way, and compiled code runs wherever the package is installed."""

import ast
import os
import subprocess
import sys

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
    {"forecast", "bayes"},
    {"recapture"},
    {"rainfall", "troops", "life_history", "matrix"},
    {"data", "vital_rates", "plain"},
    {"lifecycle", "inference"},
    {"lanes"},
    {"display", "kernels"},
    {"arrays", "messages", "__init__"},
]
RANK = {part: rank for rank, parts in enumerate(LAYERS) for part in parts}


def imports():
    for path in (ROOT / "estim").rglob("*.py"):
        part = path.relative_to(ROOT / "estim").with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = (
                    [node.module]
                    if isinstance(node, ast.ImportFrom)
                    else [own.name for own in node.names]
                )
                yield from ((path.name, part, name) for name in names)


def test_imports_point_down():
    upward = {
        (file, name)
        for file, part, name in imports()
        if name.startswith("estim.")
        and (to := name.split(".")[1]) != part
        and RANK[to] <= RANK[part]
    }
    assert upward == {
        ("display.py", "estim.report.plots.style")
    }  # a result's plot loads its drawing


def test_only_the_report_draws_and_only_readers_parse_files():
    users = {name.split(".")[0]: set() for _, _, name in imports()}
    for _, part, name in imports():
        users[name.split(".")[0]].add(part)
    assert users["matplotlib"] == {"report", "display"}
    assert users["csv"] | users["python_calamine"] == {"readers"}
    assert users["pymc"] | users["arviz"] == {"bayes"}


def test_a_first_run_says_that_it_compiles_even_with_nowhere_to_keep_the_result(tmp_path):
    code = """
import numpy as np
from numba.core import caching
caching.CacheImpl._locator_classes = []  # as when no folder can be written to
from estim.rainfall.kalman import polynomial
print(polynomial(np.array([0.75]))[0])
"""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path, env=os.environ
    )
    assert done.stdout.strip() == "0.6"
    assert "compiling its loops. To keep them, set NUMBA_CACHE_DIR" in done.stderr
