from dataclasses import FrozenInstanceError

import pytest

import estim
from tests.support import histories


def test_m_array_counts_each_release_once(write):
    path = write("h.inp", "A0B 3 0;\nAB0 2 1;\nAB0 -4 0;\n0BB 0 5;\n00A 7 0;")
    data = estim.read_histories(path, groups={"sex": ["m", "f"]}, first_occasion=2001)
    assert data.m_array().to_dict("list") == {
        "time": [2001, 2002],
        "state": ["A", "B"],
        "released": [10, 8],
        "2002:B": [7, 0],
        "2003:A": [0, 0],
        "2003:B": [3, 5],
        "never": [0, 3],
    }
    by_sex = data.m_array(by="sex")
    assert by_sex.groupby("group")["released"].sum().to_dict() == {"f": 7, "m": 11}
    summary = data.summary()
    assert summary["seen"].tolist() == [10, 12, 15]
    assert summary["newly_marked"].tolist() == [10, 5, 7]
    assert summary["not_released"].tolist() == [0, 4, 0]
    assert (data.animals, data.releases, data.groups) == (22, 18, {"sex": {"f": 6, "m": 16}})


def test_histories_cannot_be_changed():
    data = histories({"110": 2})
    with pytest.raises(FrozenInstanceError):
        data.states = ("A",)
    with pytest.raises(ValueError, match="read-only"):
        data.codes[0, 0] = 0
