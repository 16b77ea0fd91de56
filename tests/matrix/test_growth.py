"""The matrix module, through `project`, against printed tables, popbio and closed forms."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import estim
from estim.matrix.growth import asymptotics
from estim.matrix.lifetime import fundamental_matrix, net_reproductive_rate
from tests.support import SIFAKA, SURVIVAL, TRANSITION, row, said


def project(matrix, **options):
    return estim.project(estim.read_matrix(matrix, **options))


def sifaka(shift=(0,) * 8):
    survival = {stage: value + shift[stage - 1] for stage, value in SURVIVAL.items()}
    transition = {
        stage: {to: value + shift[stage + 2] for to, value in moves.items()}
        for stage, moves in TRANSITION.items()
    }
    return estim.project(estim.VitalRates(SIFAKA, survival=survival, transition=transition))


def unit_length(shares):
    return shares / np.linalg.norm(shares)


# Lawler et al. 2009, as printed. The paper scales its stable stages to unit length, and its Table 3
# holds fertility fixed.
PRINTED = {
    "table 2, λ, R0 and τ": ("0.979 0.692 17.547", lambda g: g.summary()["estimate"][:3]),
    "table 2, stable stages": (
        "0.1512 0.1373 0.7087 0.3295 0.5895",
        lambda g: unit_length(g.stages["stable_share"]),
    ),
    "table 2, reproductive value": (
        "1.000 1.102 1.154 2.156 1.907",
        lambda g: g.stages["reproductive_value"],
    ),
    "table 2, life expectancy": (
        "10.063 10.195 9.838 12.308 11.161",
        lambda g: g.stages["life_expectancy"],
    ),
    "equation 10, first column": ("1.00 0.89 4.12 1.51 2.55", lambda g: g.fundamental_matrix["1"]),
    "table 3, sensitivity": (
        "0.056 0.054 0.299 0.222 0.395 0.210 -0.027 0.043",
        lambda g: g.sensitivities["sensitivity_fertility_held"][:8],
    ),
    "table 3, elasticity": (
        "0.051 0.051 0.268 0.222 0.356 0.020 -0.018 0.013",
        lambda g: g.sensitivities["elasticity_fertility_held"][:8],
    ),
}


@pytest.mark.parametrize("name", PRINTED)
def test_lawler_tables_within_their_rounding(name):
    printed, read = PRINTED[name]
    computed = read(sifaka()).to_numpy()
    # Each of the eight printed rates may be off by half of its last digit, and so may each figure.
    inherited = sum(np.abs(read(sifaka(shift)).to_numpy() - computed) for shift in 5e-4 * np.eye(8))
    rounding = 0.5 * 10.0 ** -len(printed.rpartition(".")[2])
    assert (np.abs(computed - np.array(printed.split(), dtype=float)) <= inherited + rounding).all()


def test_the_full_derivatives_include_the_effect_on_births():
    full = [0.0564, 0.0536, 0.3085, 0.2405, 0.4219, 0.3081, -0.0769, 0.1244]
    assert list(sifaka().sensitivities["sensitivity"][:8]) == pytest.approx(full, abs=5e-5)


def test_agreement_with_popbio():
    # popbio 2.8.
    matrix = [[0, 0.3, 2.1, 1.2], [0.4, 0.2, 0, 0], [0, 0.5, 0.6, 0.1], [0, 0.05, 0.25, 0.8]]
    growth = project(matrix)
    expected = [1.212487587, 3.736363636, 6.841151993, 1.91274649]
    assert list(growth.summary()["estimate"]) == pytest.approx(expected)
    stages = growth.stages
    assert list(stages["stable_share"]) == pytest.approx(
        [0.492186, 0.1944462, 0.1804381, 0.1329297]
    )
    assert list(stages["reproductive_value"]) == pytest.approx([1, 3.031219, 5.123027, 4.151162])
    assert list(stages["life_expectancy"]) == pytest.approx(
        [3.772727, 6.931818, 8.181818, 9.090909]
    )
    elasticities = growth.cells.query("to == '3'")["elasticity"]
    assert list(elasticities) == pytest.approx([0, 0.1606027, 0.1788392, 0.02195863])


@given(st.integers(0, 10**6))
def test_sensitivities_to_vital_rates_equal_finite_differences(seed):
    moves = {"a": ["b", "c"], "b": ["a", "b", "c"], "c": ["b", "c"]}
    labels = [("survival", s, None) for s in "abc"]
    labels += [("transition", *move) for move in ("ac", "ba", "bc", "cb")]
    labels += [("births", *birth) for birth in ("ca", "bb")]

    def growth(x):
        births = [
            {"on_entering": "c", "into": "a", "daughters": x[7]},
            {"by": "b", "into": "b", "daughters": x[8]},
        ]
        rates = estim.VitalRates(
            estim.LifeCycle(moves=moves, births=births),
            survival=dict(zip("abc", x, strict=False)),
            transition={"a": {"c": x[3]}, "b": {"a": x[4], "c": x[5]}, "c": {"b": x[6]}},
        )
        return estim.project(rates)

    point = np.random.default_rng(seed).uniform(0.05, 0.49, 9)
    table = growth(point).sensitivities
    assert list(table[["rate", "state", "to"]].itertuples(index=False)) == labels
    slopes = [
        (growth(point + step).lambda_.estimate - growth(point - step).lambda_.estimate) / 2e-6
        for step in 1e-6 * np.eye(9)
    ]
    assert list(table["sensitivity"]) == pytest.approx(slopes, abs=1e-7)


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_sparse_matrices_of_any_structure(seed, size):
    rng = np.random.default_rng(seed)
    matrix = rng.uniform(0.05, 0.9, (size, size)) * (rng.random((size, size)) < 0.4)
    matrix[1:] /= np.maximum(1, 1.05 * matrix[1:].sum(axis=0))
    assume(matrix[0].any() and np.linalg.matrix_power(matrix, size).any())
    growth = project(matrix)
    rate, stages = growth.lambda_.estimate, growth.stages
    right, left = stages["stable_share"].to_numpy(), stages["reproductive_value"].to_numpy()
    assert rate == pytest.approx(np.abs(np.linalg.eigvals(matrix)).max())
    assert matrix @ right == pytest.approx(rate * right)
    assert left @ matrix == pytest.approx(rate * left)
    assert [right.sum(), growth.cells["elasticity"].sum()] == pytest.approx([1, 1])
    survivors = matrix * (np.arange(size) > 0)[:, None]
    visits = sum(np.linalg.matrix_power(survivors, age) for age in range(800))
    assert growth.fundamental_matrix.to_numpy() == pytest.approx(visits)
    assert growth.net_reproductive_rate.estimate == pytest.approx(matrix[0] @ visits[:, 0])


def test_a_stack_gives_what_its_matrices_give_alone():
    stack = np.random.default_rng(1).random((20, 4, 4)) * np.tri(4, k=1)
    together = asymptotics(stack)
    for draw in range(20):
        for whole, alone in zip(together, asymptotics(stack[[draw]]), strict=True):
            assert whole[draw] == pytest.approx(alone[0])


def test_a_cycle_that_breeds_only_in_its_last_class():
    growth = project([[0, 0, 8], [0.5, 0, 0], [0, 0.4, 0]])
    assert list(growth.summary()["estimate"]) == pytest.approx([1.6 ** (1 / 3), 1.6, 3, 1])
    assert (growth.period, said(growth, "period 3")) == (3, True)
    assert list(growth.cells.query("value > 0")["elasticity"]) == pytest.approx([1 / 3] * 3)


def test_a_reducible_cycle_depends_on_its_start():
    growth = project([[0.9, 0], [0.2, 0.5]])
    assert [growth.lambda_from({1: 0, 2: 10}), growth.lambda_from({1: 1})] == pytest.approx(
        [0.5, 0.9]
    )
    assert said(growth, "reducible")
    assert said(growth, 'only in "2" changes by 0.5')
    assert growth.stages["reproductive_value"].tolist() == [1, 0]


def test_lambda_that_belongs_to_animals_past_breeding_is_flagged():
    growth = project([[0.3, 0], [0.2, 0.95]])
    assert said(growth, "no births renew")
    assert np.isnan(growth.generation_time.estimate)


def test_a_shared_root_has_no_sensitivities():
    growth = project([[0.9, 0], [0.2, 0.9]])
    assert growth.stages["stable_share"].tolist() == pytest.approx([0, 1])
    assert growth.sensitivities["sensitivity"].isna().all()
    assert said(growth, "share λ")


def test_a_cycle_without_a_loop_dies_out():
    growth = project([[0, 2], [0, 0]])
    assert (growth.lambda_.estimate, said(growth, "dies out")) == (0, True)


def test_r0_with_two_kinds_of_newborn():
    survivors = np.array([[[0, 0, 0], [0, 0, 0], [0.5, 0.25, 0]]])
    fertility = np.array([[[0, 0, 2.0], [0, 0, 4], [0, 0, 0]]])
    assert net_reproductive_rate(fertility, fundamental_matrix(survivors)) == pytest.approx([2])
    growth = project((survivors + fertility)[0], fertility=[1, 2])
    assert growth.net_reproductive_rate.estimate == pytest.approx(2)


def test_generation_time_at_lambda_one_is_its_limit():
    # Half of the daughters come at age 2 and half at age 3.
    growth = project([[0, 1, 2], [0.5, 0, 0], [0, 0.5, 0]])
    assert [growth.lambda_.estimate, growth.generation_time.estimate] == pytest.approx([1, 2.5])


def test_survival_above_one_warns_and_still_gives_every_figure():
    with pytest.warns(estim.EstimWarning, match='more than 1 in stage "2"'):
        growth = project([[0, 0, 1], [0.5, 0.6, 0], [0, 0.45, 0.8]])
    assert growth.net_reproductive_rate.estimate == pytest.approx(0.5 * 0.45 / 0.4 / 0.2)


def test_only_stages_that_lead_to_immortality_lose_their_life_expectancy():
    growth = project([[0, 1, 0], [0.5, 1, 0], [0.1, 0, 0.5]])
    assert growth.stages["life_expectancy"].tolist() == pytest.approx(
        [np.nan, np.nan, 2], nan_ok=True
    )
    assert growth.net_reproductive_rate.reason == "Some animals never die."
    assert growth.lambda_.estimate == pytest.approx((1 + np.sqrt(3)) / 2)


def test_census_timing_does_not_change_lambda():
    before = estim.LifeCycle(births=[{"by": "adult", "into": "adult", "daughters": 0.5}])
    after = estim.LifeCycle(
        moves={"young": ["adult"], "adult": ["adult"]},
        births=[{"on_entering": "adult", "into": "young", "daughters": 1}],
    )
    for cycle, survival in ((before, {"adult": 0.8}), (after, {"young": 0.5, "adult": 0.8})):
        growth = estim.project(estim.VitalRates(cycle, survival=survival))
        assert growth.lambda_.estimate == pytest.approx(1.3)


def test_an_animal_survives_and_then_moves():
    cycle = estim.LifeCycle(births=[{"by": "old", "into": "young", "daughters": 1}])
    rates = estim.VitalRates(
        cycle, survival={"young": 0.8, "old": 0.5}, transition={"young": {"old": 0.25}}
    )
    growth = estim.project(rates)
    assert list(growth.matrix["young"] * 1000) == pytest.approx([600, 200])
    assert row(growth.cells, state="young", to="old").value == pytest.approx(0.2)
