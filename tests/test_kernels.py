"""Kernels run without Numba's private parts, never from a stale cache, and never crash Python."""

import inspect
import json
import os
import subprocess
import sys

import numpy as np
import pytest

from estim.lanes import least
from tests.support import ROOT, in_ci

UNKNOWN_VERSION = "import numba; numba.__version__ = '9.0.0'\n"
FAILED_IMPORT = "import sys; sys.modules['estim.lanes.vector'] = None\n"
WRONG_ANSWER = "from llvmlite import ir; ir.IRBuilder.shl = ir.IRBuilder.lshr\n"
# This is what Numba sees when no folder can be written to.
READ_ONLY = "from numba.core import caching; caching.CacheImpl._locator_classes = []\n"
LINK = """
import numpy as np
from estim.lanes import WIDTH
from estim.recapture.compiled.links import fill_probabilities, make_link, probabilities
link = make_link(np.array([[1.0], [0.0]]), np.full(2, np.nan), np.array([0, 2]))
print(WIDTH, probabilities(link, np.log([3.0])).round(12), *fill_probabilities.targetoptions)
"""
ANALYSIS = """
import estim, pandas as pd
counts = {"1122": 9, "1201": 5, "2100": 22, "1000": 40, "0210": 7, "0112": 8, "0202": 6, "2021": 9,
          "1102": 7, "2200": 26, "1010": 8, "2020": 5, "1U02": 3, "0120": 14, "2000": 41, "1211": 6}
frame = pd.DataFrame({"ch": list(counts), "freq": list(counts.values())})
births = [{"by": 2, "into": 1, "daughters": 0.5}]
cycle = estim.LifeCycle(moves={1: [1, 2], 2: [1, 2]}, births=births)
models = estim.fit_models(frame, life_cycle=cycle, uncertain={"U": {"1": 0.5, "2": 0.5}})
forecast = estim.project(models, draws=100)
tables = [models.table, models.goodness_of_fit.table, forecast.draws]
tables.append(forecast.risk(50, runs=100, years=5).table)
numbers = [table.select_dtypes("number").to_numpy(float).ravel().tolist() for table in tables]
answer = sum(numbers, [])
"""


def run(code, folder, **environment):
    """Run Python in a folder that also holds its cache."""
    paths = {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-B", "-W", "error::RuntimeWarning", "-c", code]
    environment = os.environ | paths | environment
    done = subprocess.run(command, capture_output=True, text=True, cwd=folder, env=environment)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.ci
@pytest.mark.parametrize(
    ("start", "interpreted"),
    [("", "1"), (UNKNOWN_VERSION, "0")],
)
def test_one_lane_gives_the_answers_of_eight(tmp_path, start, interpreted):
    code = start + ANALYSIS + "import json; print(json.dumps(answer))"
    answer = json.loads(run(code, tmp_path, NUMBA_DISABLE_JIT=interpreted).stdout)
    compiled = {}
    exec(ANALYSIS, compiled)
    np.testing.assert_allclose(answer, compiled["answer"], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    "fault",
    [UNKNOWN_VERSION + READ_ONLY, *in_ci(WRONG_ANSWER, FAILED_IMPORT)],
    ids=["unknown version, read-only", "wrong answer", "failed import"],
)
def test_without_the_private_parts_only_public_options_are_used(tmp_path, fault):
    done = run(fault + LINK, tmp_path)
    assert done.stdout.startswith("1 [0.75 0.25]")
    assert not {"_nrt", "forceinline", "no_cpython_wrapper"} & set(done.stdout.split())
    advice = "To keep them, set NUMBA_CACHE_DIR" if READ_ONLY in fault else "Later runs skip this"
    assert done.stderr.count(f"estim is compiling its loops. {advice}") == 1


def test_the_cache_follows_callees_and_constants_in_other_files(tmp_path, write):
    write("constants.py", "OFFSET = 1\n")
    callee = "from estim.kernels import inner\nfrom constants import OFFSET\n"
    write("callee.py", callee + "@inner\ndef shift(x): return x + OFFSET\n")
    caller = "from estim.kernels import kernel\nfrom callee import shift\n"
    write("caller.py", caller + "@kernel\ndef call(x): return shift(x)\n")
    # Each call imports the files afresh, as a new process would, but spares the import of Numba.
    code = """
import sys, pathlib, estim.kernels
def call(file="constants.py", old="", new=""):
    pathlib.Path(file).write_text(pathlib.Path(file).read_text().replace(old, new))
    for name in ("constants", "callee", "caller"):
        sys.modules.pop(name, None)
    from caller import call
    print(call(10), "cached" if call.stats.cache_hits else "compiled", end="; ")
"""
    assert run(code + "call()", tmp_path).stdout == "11 compiled; "
    code += """
call("constants.py", "1", "1  # This changes no kernel.")
call("callee.py", "+", "-")
call("constants.py", "1", "2")
for estim.kernels.fast in (False, True, False):
    call()
"""
    expected = "11 cached; 9 compiled; 8 compiled; 8 compiled; 8 cached; 8 cached; "
    assert run(code, tmp_path).stdout == expected


def test_an_inner_function_refuses_a_call_from_python():
    with pytest.raises(TypeError, match="least can be called only from a kernel"):
        least(1.0)


def damage(folder, pattern, share):
    for path in (folder / "cache").rglob(pattern):
        whole = path.read_bytes()
        path.write_bytes(whole[: int(share * len(whole))])


def test_a_cache_that_is_damaged_or_cannot_be_written_means_compiling_again(tmp_path, write):
    write("loops.py", "from estim.kernels import kernel\n@kernel\ndef twice(x): return 2 * x\n")
    code = f"""
import errno, os, pathlib, sys
from unittest import mock
{inspect.getsource(damage)}
def call(value=4):
    sys.modules.pop("loops", None)
    from loops import twice
    print(twice(value), "cached" if twice.stats.cache_hits else "compiled")
call()
for pattern, share in [("*.nbi", 0), ("*.nbi", 0.5), ("*.nbc", 0), ("*.nbc", 0.5)]:
    damage(pathlib.Path(), pattern, share)
    call(), call()

def no_room_for_code(source, target, replace=os.replace):
    if target.endswith(".nbc"):
        raise OSError(errno.ENOSPC, "No space left on device")
    replace(source, target)
# The new index would name the file that still holds the code for whole numbers.
damage(pathlib.Path(), "*.nbi", 0)
with mock.patch("os.replace", no_room_for_code):
    call(0.25)
call(0.25), call(0.25)
"""
    expected = ["8 compiled", *["8 compiled", "8 cached"] * 4]
    expected += ["0.5 compiled", "0.5 compiled", "0.5 cached"]
    assert run(code, tmp_path).stdout.splitlines() == expected


@pytest.mark.ci
def test_an_inner_function_may_return_an_array(tmp_path, write):
    loops = """
import numpy as np
from estim.kernels import inner, kernel
@inner
def tail(numbers): return numbers[1:]
@kernel
def total(numbers):
    result = 0.0
    for _ in range(5):
        result += tail(numbers)[0]
    return result
"""
    write("loops.py", loops)
    code = """
import sys, numpy as np, loops
from numba.core.runtime import rtsys
numbers = np.arange(3.0)
references = sys.getrefcount(numbers)
print(loops.total(numbers), sys.getrefcount(numbers) - references)
statistics = rtsys.get_allocation_stats()
print(statistics.mi_alloc - statistics.mi_free)
"""
    assert run(code, tmp_path, NUMBA_NRT_STATS="1").stdout.split() == ["5.0", "0", "0"]
