"""What a release saved or wrote still opens whole. The data are simulated or invented."""

import re
import shutil

import pytest

import estim
from tests.released import snapshots
from tests.released.releases import each_release, entries, v0_3

# Where 0.2.0 does not repeat its own numbers on another processor, these are accepted as well.
ALSO = {
    # Profile limits, which it found only to about 1e-5. These are from searches to 1e-10 in the
    # deviance and 1e-4 in the rise.
    "models: rates: se[7]": 0.052761678,
    "models: process_variance: mean_se[0]": 0.04998006023,
    "models: process_variance: mean_se[1]": 0.03264730330,
    "models: process_variance: process_variance[0]": 0.005952791400,
    "models: process_variance: process_variance[1]": 0.002111378034,
    "models: process_variance: process_sd[0]": 0.07715433494,
    "models: process_variance: process_sd[1]": 0.04594973378,
    "models: process_variance: high[0]": 0.2524380674,
    "models: process_variance: high[1]": 0.1592079289,
    # R-hat ranks the distances from the median, of which the two least are equal but for rounding.
    "posterior: rates: r_hat[0]": 0.9996415362,
}
# These are from 400 normal draws along the eigenvectors of a matrix with two equal eigenvalues, so
# rounding decides the draws. Each is held to a third of its Monte Carlo error.
MONTE_CARLO = {
    "integrated: conflicts: alone[2]": 0.001,
    "integrated: conflicts: alone_se[2]": 0.0007,
    "integrated: conflicts: p[2]": 0.01,
}
# The projected λ of these results of 0.3.0 is corrected, and their projected matrices with it. Its
# forecasts took years as independent, had too high a prior for their SD, and were centred on the
# joint mode, which is too high for births and too low for survival.
CORRECTED = {
    (v0_3, "models.random_years"): 1.077543177,
    (v0_3, "fit.transients"): 1.102096142,
    (v0_3, "fit.trap_response"): 1.080227111,
}


def assert_holds(current, released, place):
    """Every released value is there and the same. Further members and columns are allowed."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert key in current, f"{place} has lost {key}"
            assert_holds(current[key], value, f"{place}: {key}")
    elif isinstance(released, list):
        assert len(current) == len(released), place
        for index, value in enumerate(released):
            assert_holds(current[index], value, f"{place}[{index}]")
    elif isinstance(released, float):
        # Standard errors come from a numerical Hessian, which is worked out again on loading.
        values = (released, ALSO.get(place, released))
        error = MONTE_CARLO.get(place, 1e-8)
        assert current in [pytest.approx(value, rel=1e-5, abs=error) for value in values], place
    elif released == "nan":  # An empty cell of text is NaN in pandas 3, and None in pandas 2.
        assert current in ("nan", None), place
    elif released is not None:
        assert current == released, place


@entries("numbers")
def test_a_saved_result_gives_the_numbers_that_it_gave(release, name, released):
    (path,) = [path for path in release.SAVED.iterdir() if path.stem == name]
    if corrected := CORRECTED.get((release, name)):
        released = released | {"projected lambda": corrected, "projected matrix": None}
    assert_holds(snapshots.numbers(release, name, estim.load(path)), released, name)


@entries("outputs")
def test_a_study_writes_the_files_columns_and_keys_that_it_wrote(
    release, name, released, tmp_path, monkeypatch
):
    # Each figure is made, since its title names its file, but only the names are looked at.
    monkeypatch.setattr("matplotlib.layout_engine.TightLayoutEngine.execute", lambda *_: None)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    estim.run_study(release.STUDIES / f"{name}.toml", out=tmp_path, workers=1)
    current = snapshots.outputs(tmp_path)
    # A figure's number is its place on the page, which depends on the findings. That of the chains
    # is named after whichever variable happened to mix worst.
    incidental = re.compile(r"(?<=figures/)\d+|(?<=the-chains-of).*")
    for part in ("files", "keys"):
        wanted, written = (
            {incidental.sub("", n) for n in side[part]} for side in (released, current)
        )
        assert wanted <= written, part
    for file, columns in released["columns"].items():
        assert set(columns) <= set(current["columns"][file]), file


@each_release
def test_a_run_replaces_the_outputs_of_the_release_and_nothing_else(release, tmp_path, no_figures):
    out = shutil.copytree(release.FIXTURES / "output_folder", tmp_path / "out")
    (out / "notes.txt").write_text("mine")
    assert (out / f"{release.OUTPUT_STUDY}.csv").exists()
    earlier_report = (out / "report.html").read_bytes()
    estim.run_study(release.STUDIES / "typed.toml", out=out, workers=1)
    assert (out / "report.html").read_bytes() != earlier_report
    assert not (out / f"{release.OUTPUT_STUDY}.csv").exists()
    assert (out / "notes.txt").read_text() == "mine"
