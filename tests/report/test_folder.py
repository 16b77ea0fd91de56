"""The output folder's lock, on file systems with and without locks."""

import errno
import os

import pytest

import estim
from estim.report.folder import claimed
from tests.support import refused


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_run_goes_on_where_there_are_no_locks(write, tmp_path, monkeypatch, number, no_figures):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    write("m.csv", "0,1.5\n0.4,0.8\n")
    estim.run_study(write("s.toml", '[population]\nmatrices = "m.csv"'), out=tmp_path / "out")
    assert (tmp_path / "out" / "results.json").exists()
    assert not list((tmp_path / "out").glob(".*"))


def test_a_refused_run_leaves_the_lock_of_the_first(tmp_path):
    with claimed(tmp_path / "out"):
        for _ in range(2):
            with refused("Another run"), claimed(tmp_path / "out"):
                pass
    assert not list(tmp_path.iterdir())
