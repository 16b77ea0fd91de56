"""The parallel map: on threads, on a Dask cluster of our own on loopback, and when interrupted."""

import json
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest

import estim
from estim.inference import checkpoints, parallel
from estim.inference.parallel import checked_workers, parallel_map
from tests.released.v0_3.program import STUDIES
from tests.support import CERTAIN, histories, refused

CYCLE = estim.LifeCycle(births=[{"by": 1, "into": 1, "daughters": 0.2}])
DATA = {"1111": 9, "1101": 5, "1100": 12, "1000": 20, "0110": 7, "0111": 8, "0101": 3, "0100": 9}


@pytest.fixture(scope="module")
def client():
    import dask
    from distributed import Client

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.scheduler.work-stealing": False}),
        Client(n_workers=2, silence_logs=50, **options) as cluster,
    ):
        yield cluster


def test_the_items_are_spread_over_a_cluster_without_waiting_to_be_stolen(client):
    def process(_):
        time.sleep(0.02)
        return os.getpid()

    results = parallel_map(process, range(60), workers=checked_workers(client), label="")
    assert len(set(results)) == 2


def analysis(workers):
    models = estim.fit_models(
        histories(DATA), life_cycle=CYCLE, survival=["~ 1", "~ trend"], workers=workers
    )
    forecast = estim.project(models, uncertainty="bootstrap", draws=100, workers=workers)
    return models.table, forecast.draws, forecast.risk(50, runs=9000, years=10).table


@pytest.mark.ci
def test_a_seed_gives_the_same_results_on_any_workers(client):
    for tables in zip(*map(analysis, (1, 2, client.scheduler.address)), strict=True):
        for other in tables[1:]:
            pd.testing.assert_frame_equal(tables[0], other, check_exact=True)


STUDY = """
title = "Simulated data"
histories.file = "{0}/simulated_sightings.csv"
rainfall = {{ file = "{0}/simulated_rain.csv", orders = [[0, 0, 0], [1, 0, 0]] }}
births = {{ file = "{0}/simulated_broods.csv", formulas = ["~ rain", "~ 1 + (1 | time)"] }}
[models]
survival = ["~ state + rain", "~ state + (1 | time)"]
resighting = "~ 1"
goodness_of_fit = false
[life_cycle]
moves = {{ young = ["adult"], adult = ["adult"] }}
births = [{{ on_entering = "adult", into = "young", daughters = "fitted" }}]
[population]
draws = 200
run_length = 1000
initial = 50
years = 5
runs = 6000
plans = [{{ animals = 2 }}]
variance_factors = [0, 2]
rain = []
scenarios.dry.mean_factor = 0.8
scenarios.storms = {{ catastrophe_chance = 0.1, catastrophe_survival = 0.5 }}
scenarios.guards.changes = [{{ rate = "survival", deaths_factor = {{ estimate = 0.8, se = 0.1 }} }}]
scenarios.hunt.males.hunting = 0.2
enough.scenario = "guards"
ceiling = {{ estimate = 60, se = 5 }}
males.survival = {{ young = 0.4, adult = 0.7 }}
"""


@pytest.mark.ci
def test_a_whole_study_on_a_cluster_gives_the_results_of_a_local_run(
    client, write, tmp_path, monkeypatch
):
    study, sent = write("study.toml", STUDY.format(STUDIES.as_posix())), []
    send = parallel._cluster_map
    monkeypatch.setattr(parallel, "_cluster_map", lambda *job: sent.append(job) or send(*job))
    results = {}
    for name, workers in {"local": 2, "cluster": client}.items():
        estim.run_study(study, out=tmp_path / name, workers=workers)
        results[name] = json.loads((tmp_path / name / "results.json").read_bytes())
    assert results["cluster"] == results["local"]
    population = results["cluster"]["population"]
    assert all(population[part] for part in ("year_effects", "stochastic", "risk", "scenarios"))
    assert len(sent) >= 4  # the fits, log λs, the risk and the scenarios


@pytest.mark.ci
def test_a_worker_lost_in_mid_run_costs_nothing(client, tmp_path):
    def work(number):
        if number == 12 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return np.random.default_rng(number).random()

    results = parallel_map(work, range(30), workers=checked_workers(client), label="Test")
    assert (tmp_path / "died").exists()
    assert results == [np.random.default_rng(number).random() for number in range(30)]


@pytest.mark.parametrize("workers", [1, 2])
def test_an_interrupted_map_goes_on_from_what_it_finished(tmp_path, workers):
    calls = []

    def run(stop, seed=1):
        def work(number):
            if number == stop:
                raise KeyboardInterrupt
            calls.append(number)
            return np.full(2, number), float(seed)

        with checkpoints.resuming(tmp_path / "kept", seed):
            return parallel_map(work, range(9), workers=workers, label="Test", resumable=True)

    with pytest.raises(KeyboardInterrupt):
        run(5)
    assert [second for _, second in run(None, seed=2)] == [2] * 9  # other inputs start afresh
    calls.clear()
    assert [(first[0], second) for first, second in run(None)] == [(n, 1) for n in range(9)]
    assert sorted(calls) == [5, 6, 7, 8]
    assert not list((tmp_path / "kept").iterdir())


@pytest.mark.ci
@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C cannot be sent to one process")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_a_run_cleanly_and_the_next_resumes(write, tmp_path, stop):
    write("h.csv", "ch,freq\n" + "".join(f"{history},{count}\n" for history, count in DATA.items()))
    text = (
        '[histories]\nfile = "h.csv"\n[life_cycle]\nbirths = [{ by = 1, into = 1, '
        "daughters = 0.2 }]\n"
    )
    study = write(
        "s.toml", text + '[population]\nuncertainty = "bootstrap"\ndraws = 200\nplans = []'
    )
    start = (
        "from estim.inference import checkpoints; checkpoints.INTERVAL = 0; import estim.__main__"
    )
    command = [sys.executable, "-c", start, "run", study, "--out", tmp_path / "out"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not list(tmp_path.glob("out/.estim-progress*/*/*.npz")):
            time.sleep(0.02)
        process.send_signal(stop)
        said = process.communicate(timeout=120)[1]
    assert (process.returncode, b"stopped" in said, b"Traceback" in said) == (130, True, False)
    assert not (tmp_path / "out" / "results.json").exists()
    resumed, fresh = estim.run_study(study, out=tmp_path / "out"), estim.run_study(study)
    pd.testing.assert_frame_equal(
        resumed.population.draws, fresh.population.draws, check_exact=True
    )
    assert not list(tmp_path.glob("out/.estim*"))


def test_a_map_within_a_map_stops_when_the_outer_one_is_interrupted():
    begun, steps = threading.Event(), []

    def step(number):
        begun.set()
        time.sleep(0.01)
        steps.append(number)

    def job(is_long):
        if is_long:
            return parallel_map(step, range(3000), workers=2, label="Inner")
        begun.wait()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        parallel_map(job, [False, True], workers=2, label="Outer")
    assert len(steps) < 3000


@pytest.mark.parametrize("platform", ["linux", "darwin", "win32"])
def test_work_is_shared_on_any_platform_in_a_notebook_and_beside_other_threads(
    monkeypatch, platform
):
    parallel_map(abs, [1], workers=1, label="")  # This loads the libraries of the true platform.
    monkeypatch.setattr(sys, "platform", platform)
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    meeting = threading.Barrier(3, timeout=60)
    threading.Thread(target=meeting.wait).start()  # as pyarrow and Jupyter have
    arrivals = parallel_map(lambda _: meeting.wait(), range(2), workers=2, label="")
    assert len(set(arrivals)) == 2  # Neither item could end before the other began.


def test_bad_workers_are_refused():
    with refused("workers", "Dask"):
        estim.fit_models(histories(DATA), fixed=CERTAIN, workers="many")


@pytest.mark.skipif(sys.platform != "linux", reason="affinity and cgroups are Linux's")
@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "max 100000\n"}, 8),
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 8),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
    ],
)
def test_cores_respect_affinity_and_quota(monkeypatch, tmp_path, write, files, expected):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        write(name, text)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8))
    monkeypatch.setattr(parallel, "_CGROUP", tmp_path)
    assert parallel.cores.__wrapped__() == expected
