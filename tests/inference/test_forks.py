"""Copies of the process are made only while it has one thread, so these run in a fresh one."""

import os
import subprocess
import sys

import pytest

from tests.support import EXAMPLE

PROGRAM = """
import os, threading, time
from estim.inference.forks import in_forks

def done(jobs):
    with in_forks(jobs, 2, "Jobs") as results:
        return results()

jobs = [lambda n=n: (time.sleep(0.01), n, os.getpid())[1:] for n in range(12)]
numbers, processes = zip(*done(jobs))
print(numbers == tuple(range(12)), os.getpid() in processes)
try:
    done([*jobs, lambda: 1 / 0])
except ZeroDivisionError:
    print("raised")
parent = os.getpid()
mortal = lambda: "alive" if os.getpid() == parent else os.kill(os.getpid(), 9)
with in_forks([mortal, *jobs], 2, "Jobs") as results:
    print("waiting")
    print(results()[0])
threading.Thread(target=time.sleep, args=[30], daemon=True).start()
print({process for _, process in done(jobs)} == {parent})
"""
STUDY = """
histories.file = "{0}/simulated_sightings.csv"
rainfall = {{ file = "{0}/simulated_rainfall.csv", orders = [[1, 0, 0]] }}
models.survival = "~ state + lag(rain)"
[life_cycle]
moves = {{ 1 = ["2"], 2 = ["3"], 3 = ["3", "4"], 4 = ["4", "5"], 5 = ["4", "5"] }}
births = [{{ on_entering = "4", into = "1", daughters = 0.46 }}]
[population]
draws = 100
run_length = 1000
initial = 50
runs = 100
plans = [{{ animals = 2 }}]
scenarios.dry.mean_factor = 0.8
"""
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux makes copies.")


def test_order_errors_a_killed_copy_and_a_second_thread():
    variables = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-u", "-c", PROGRAM]
    printed = subprocess.check_output(command, env=variables, text=True, timeout=60)
    assert printed.split() == ["True", "False", "raised", "waiting", "alive", "True"]


@pytest.mark.slow
def test_the_command_writes_the_same_files_and_errors_with_copies_as_without(write, tmp_path):
    def run(study, workers):
        out = tmp_path / f"{study.stem} on {workers}"
        command = [sys.executable, "-m", "estim", "run", study, "--out", out, "--workers", workers]
        done = subprocess.run(command, capture_output=True, text=True)
        return done, {path.name: path.read_bytes() for path in out.rglob("*.*")}

    text = STUDY.format(EXAMPLE.as_posix())
    alone, together = (run(write("good.toml", text), workers)[1] for workers in "12")
    assert "study_plans.csv" in alone and alone == together
    done, files = run(write("bad.toml", text + "compare.year = [1066, 1067]"), "2")
    assert (done.returncode, files) == (2, {})
    assert "1066" in done.stderr and "Traceback" not in done.stderr
