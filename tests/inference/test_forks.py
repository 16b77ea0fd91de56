"""Copies of the process are made only while it has one thread, so these run in a fresh one."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import os, threading, time
from estim.inference.forks import in_forks

jobs = [lambda n=n: (time.sleep(0.01), n, os.getpid())[1:] for n in range(12)]
numbers, processes = zip(*in_forks(jobs, 2, "Jobs"))
print(numbers == tuple(range(12)), os.getpid() in processes)
try:
    in_forks([*jobs, lambda: 1 / 0], 2, "Jobs")
except ZeroDivisionError:
    print("raised")
threading.Thread(target=time.sleep, args=[30], daemon=True).start()
print({process for _, process in in_forks(jobs, 2, "Jobs")} == {os.getpid()})
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux makes copies.")
def test_results_keep_their_order_and_errors_and_a_second_thread_prevents_copies():
    variables = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM], env=variables, text=True)
    assert printed.split() == ["True", "False", "raised", "True"]
