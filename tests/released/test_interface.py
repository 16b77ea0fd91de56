"""A program written against a release still runs. Additions pass; removals and changes fail."""

import re

import estim
from tests.released import snapshots
from tests.released.releases import each_release, entries

# The manual of 0.3.0 exports these for annotations, and says that their constructors are internal.
RESULT_TYPES = {"BirthModels", "Forecast", "GoodnessOfFit", "Growth", "Results"}


def labels(columns):
    """The names of some columns. One that is labelled by a result, such as a quota, has none."""
    return {name for name in columns if not re.fullmatch(r"\d+\.\d+", name)}


def assert_accepts_the_same(current, released, name):
    """Each released parameter is as it was, or has become optional; and no new one is required."""
    kept = {key: current.get(key) for key in released}
    for key, was in released.items():
        if was.endswith("required") and kept[key] == was.replace("required", "default None"):
            kept[key] = was
    assert kept == released, name
    for key in current.keys() - released.keys():
        assert not current[key].endswith("required"), f"{name} has a new required {key}"


@entries("interface", "calls")
def test_a_public_call_keeps_its_parameters(release, name, released):
    if name in RESULT_TYPES:
        assert isinstance(getattr(estim, name), type)
    else:
        assert_accepts_the_same(snapshots.calls()[name], released, name)


def test_errors_and_warnings_keep_their_bases():
    assert issubclass(estim.InputError, ValueError)
    assert issubclass(estim.EstimWarning, UserWarning)


@each_release
def test_the_program_runs_and_its_results_keep_their_members(release, tmp_path):
    results = release.run(tmp_path)
    for name, members in snapshots.released(release, "interface")["results"].items():
        current = snapshots.shapes(release, name, results[name])
        for member, shape in members.items():
            place = f"{name}: {member}"
            if isinstance(shape, str):
                assert current[member] == shape, place
            elif shape and "columns" in shape:
                assert labels(shape["columns"]) <= labels(current[member]["columns"]), place
            elif shape:
                assert_accepts_the_same(current[member]["parameters"], shape["parameters"], place)


@entries("interface", "commands")
def test_a_command_keeps_its_arguments_and_flags(release, name, released):
    assert_accepts_the_same(snapshots.commands()[name], released, name)


@each_release
def test_the_study_file_keeps_its_keys(release):
    assert set(snapshots.released(release, "interface")["study"]["keys"]) <= set(
        snapshots.study_keys()
    )
