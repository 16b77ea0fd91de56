import pytest

import estim
from tests.support import SIFAKA, SURVIVAL, TRANSITION, refused


def test_the_sifaka_matrix_is_lawlers_equation_8():
    survivors, fertility = estim.VitalRates(
        SIFAKA, survival=SURVIVAL, transition=TRANSITION
    ).stack.matrices()
    printed = [
        *(0, 0, 0.036, 0.159, 0.119),
        *(0.889, 0, 0, 0, 0),
        *(0, 0.935, 0.798, 0, 0),
        *(0, 0, 0.079, 0.345, 0.258),
        *(0, 0, 0, 0.633, 0.626),
    ]
    assert (survivors + fertility).ravel() == pytest.approx(printed, abs=1e-3)


def test_the_reference_move_is_staying_or_else_the_first_listed():
    cycle = estim.LifeCycle(moves={"a": ["c", "b"], "b": ["a", "b"], "c": ["a"]})
    assert cycle.references() == [2, 1, 0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"moves": {"a": ["b"]}}, '"b" has no moves'),
        ({"moves": {"a": []}}, "empty"),
        ({"moves": {"a": ["a", "a"]}}, "twice"),
        ({"moves": {"a": ["a"]}, "births": [{"by": "x", "into": "a", "daughters": 1}]}, '"x"'),
        ({"births": [{"into": "a", "daughters": 1}]}, "on_entering or by"),
        ({"births": [{"by": "a", "into": "a", "daughters": -1}]}, "daughters is -1"),
    ],
)
def test_bad_life_cycles_are_refused(options, words):
    with refused(words):
        estim.LifeCycle(**options)


@pytest.mark.parametrize(
    ("survival", "transition", "words"),
    [
        ({1: 0.5}, TRANSITION, "2, 3, 4, 5 has no value"),
        (SURVIVAL | {2: 93.5}, TRANSITION, "probability"),
        (SURVIVAL | {6: 0.5}, TRANSITION, '"6"'),
        (SURVIVAL, TRANSITION | {3: {5: 0.1}}, 'no move to "5"'),
        (SURVIVAL, TRANSITION | {3: {3: 0.798, 4: 0.079}}, "sum to 0.877"),
        (SURVIVAL, {3: {4: 0.1}}, "have no value"),
    ],
)
def test_bad_typed_rates_are_refused(survival, transition, words):
    with refused(words):
        estim.VitalRates(SIFAKA, survival=survival, transition=transition)
