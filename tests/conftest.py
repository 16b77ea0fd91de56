import gc
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
# No limit is set on time, since the first example may have to compile a loop.
settings.register_profile(
    "thorough",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile("quick", settings.get_profile("thorough"), max_examples=15)
settings.load_profile("quick")


def pytest_collection_finish():
    """Spare the collector of cycles from searching all that was imported, again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def public_data():
    """Public field data, which keep their owners' terms and are not in the project."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public field data (../shared/data) are not on this machine")
    return folder


@pytest.fixture
def no_figures(monkeypatch):
    """A full report whose figures are empty, for a test that looks at none."""
    monkeypatch.setattr("estim.report.figures._draw", lambda *_, **__: ("figure", {"svg": b""}))


@pytest.fixture
def write(tmp_path):
    def write(name, text, encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(text.encode(encoding))
        return path

    return write
