"""A program written against the release still runs. Additions pass; removals and changes fail."""

import pytest

import estim
from tests.released import program, snapshots

RELEASED = snapshots.released("interface")


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return program.run(tmp_path_factory.mktemp("program"))


def assert_accepts_the_same(current, released, name):
    """Each released parameter is as it was, and no new one is required."""
    assert {key: current.get(key) for key in released} == released, name
    for key in current.keys() - released.keys():
        assert not current[key].endswith("required"), f"{name} has a new required {key}"


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_a_public_call_keeps_its_parameters(name):
    assert_accepts_the_same(snapshots.calls()[name], RELEASED["calls"][name], name)


def test_errors_and_warnings_keep_their_bases():
    assert issubclass(estim.InputError, ValueError)
    assert issubclass(estim.EstimWarning, UserWarning)


def test_the_program_runs_and_its_results_keep_their_members(results):
    for name, members in RELEASED["results"].items():
        current = snapshots.shapes(name, results[name])
        for member, shape in members.items():
            place = f"{name}: {member}"
            if isinstance(shape, str):
                assert current[member] == shape, place
            elif shape and "columns" in shape:
                assert set(shape["columns"]) <= set(current[member]["columns"]), place
            elif shape:
                assert_accepts_the_same(current[member]["parameters"], shape["parameters"], place)


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_a_command_keeps_its_arguments_and_flags(name):
    assert_accepts_the_same(snapshots.commands()[name], RELEASED["commands"][name], name)


def test_the_study_file_keeps_its_keys():
    assert set(RELEASED["study"]["keys"]) <= set(snapshots.study_keys())
