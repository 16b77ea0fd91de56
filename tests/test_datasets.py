"""The examples. Downloads are tried against a server of our own on loopback."""

import hashlib
import http.server
import threading
from functools import partial

import pytest

import estim
from estim import datasets
from tests.support import refused


@pytest.fixture
def server(tmp_path, monkeypatch):
    (served := tmp_path / "served").mkdir()
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=served)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.02,), daemon=True).start()
        monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{httpd.server_port}")
        monkeypatch.setenv("ESTIM_DATA", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield httpd, served
        httpd.shutdown()


def serve(folder, name, content):
    (path := folder / datasets._ENTRIES[name].address).parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def test_bundled_examples_load_and_copy(tmp_path):
    table = datasets.available()
    assert table["source"].str.len().min() > 10
    assert datasets.load("sifaka").histories.animals == 300
    assert datasets.load("tinjil").rates.step_years == 2
    assert (
        estim.run_study(datasets.copy("cracid", tmp_path)).population.persistence.dynamics
        == "damped_oscillation"
    )
    with refused("Nothing was copied"):
        datasets.copy("tinjil", tmp_path)


def test_a_download_is_checked_kept_and_missed_offline(server, monkeypatch):
    httpd, served = server
    serve(served, "gombe", content := b"year,rain\n1990,800\n1991,900\n")
    with refused("checksum"):
        datasets.load("gombe")
    entry = datasets._ENTRIES["gombe"]._replace(sha256=hashlib.sha256(content).hexdigest())
    monkeypatch.setitem(datasets._ENTRIES, "gombe", entry)
    assert "Campos" in repr(datasets.load("gombe"))
    httpd.shutdown()
    httpd.server_close()
    assert datasets.load("gombe").rainfall.mm.tolist() == [800, 900]
    with refused("could not be downloaded", "geese.inp"):
        datasets.load("geese")


def test_the_real_files_have_their_checksums(server, public_data):
    files = {
        "geese": "histories/geese.inp",
        "dipper": "histories/dipper.inp",
        "hoopoe": "joint/hoopoe.rda",
        "gombe": "rainfall/gombe_annual.csv",
    }
    for name, file in files.items():
        serve(server[1], name, (public_data / file).read_bytes())
    assert datasets.load("geese").histories.animals == 21_435
    assert len(datasets.load("gombe").rainfall.years) == 58
    assert datasets.load("hoopoe").histories.animals == 3844
    assert "1982" in estim.run_study(datasets.load("dipper").study).models.best.survival
