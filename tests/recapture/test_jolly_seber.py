"""Jolly–Seber models, against an enumeration of lives, Jolly's formulas and MARK."""

import json
import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import estim
from estim.recapture.kinds.table import model_data
from estim.recapture.likelihood import Model
from estim.recapture.selection.candidates import designs_of
from tests.calibration.jolly_seber import WORLDS, simulate, truth
from tests.recapture.test_likelihood import differences
from tests.support import histories, refused, row

pytestmark = pytest.mark.filterwarnings("ignore::estim.EstimWarning")
BY_TIME = dict.fromkeys(["survival", "resighting", "entry"], "~ time")
# What is expected of 200 animals at the start and then 40 and 72 more, with φ = 0.8 and p = 0.5.
EXACT = {"111": 16, "110": 24, "101": 16, "100": 44, "011": 24, "010": 36, "001": 60}


def fit(data, **options):
    return estim.fit_models(data, goodness_of_fit=False, workers=1, **options)


def figure(result, name, **labels):
    table = result.jolly_seber.table.fillna({"group": "all", "state": "all"})
    for key, value in ({"figure": name, "group": "all", "state": "all"} | labels).items():
        table = table[table[key] == value]
    return table


@pytest.fixture(scope="module")
def trapped():
    world = WORLDS["uneven intervals, and 10% lost on capture"]
    return simulate(world, np.random.default_rng(1))


@pytest.fixture(scope="module")
def models(trapped):
    return fit(trapped, entry="~ time", survival=["~ 1", "~ trend"])


def chance_of(record, is_released, rates, lengths):
    """The chance of a record, times the superpopulation, summed over every life that gives it.
    A life is the occasion of entry, and the stages up to death or the end."""
    survival, moves, capture, entry, initial = rates
    stages, last = range(len(initial)), len(record) - 1
    seen = [t for t, code in enumerate(record) if code > 0]
    total = 0.0
    for start in range(len(record)):
        for end in range(start, len(record)):
            if seen and (start > seen[0] or end < seen[-1] or not (is_released or end == seen[-1])):
                continue
            for life in product(stages, repeat=end - start + 1):
                chance = initial[life[0]]
                if start:
                    lives, length = survival[start - 1, life[0]], lengths[start - 1]
                    chance = entry[start - 1, life[0]] * (1 - lives**length) / (1 - lives)
                for t, stage in enumerate(life, start):
                    if record[t] >= 0:
                        found = capture[t, stage] * (record[t] == stage + 1)
                        chance *= found if record[t] else 1 - capture[t, stage]
                    if t < end:
                        move = moves[t, stage, life[t + 1 - start]]
                        chance *= survival[t, stage] ** lengths[t] * move
                if is_released and end < last:
                    chance *= 1 - survival[end, life[-1]] ** lengths[end]
                total += chance
    return total


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([1, 2]))
def test_the_deviance_is_the_sum_over_lives_and_the_gradient_is_exact(seed, stages):
    rng = np.random.default_rng(seed)
    codes = np.vstack([rng.integers(0, stages + 1, (8, 4)), np.tile([1, stages, 0, 1], (2, 1))])
    codes = codes[codes[:, [0, 1, 3]].any(axis=1)]
    is_male = np.arange(len(codes)) % 2 == 1
    codes[is_male, 2] = -1
    table = {"ch": ["".join(map(str, each)).replace("-1", ".") for each in codes]}
    table["freq"] = rng.choice([1, 3, -2], len(codes))
    table["freq"][-2:], table["sex"] = 2, np.where(is_male, "male", "female")
    lengths = rng.choice([0.5, 1, 2], 3).tolist()
    data = estim.read_histories(pd.DataFrame(table), intervals=lengths)
    formulas = dict.fromkeys(BY_TIME, "~ state + time + sex" if stages > 1 else "~ time + sex")
    designs = designs_of(model_data(data, with_entry=True), formulas)
    model = Model(design for (design,) in designs.values())
    point = model.random_points(rng, np.ones(1))[0]

    values = {}
    for name in model.designs:
        contexts, by_context, _ = model.rates_at(point).at(name, model.setting.histories)
        values[name] = by_context[contexts.of(slice(None))]
    expected = 0.0
    for n, record in enumerate(model.setting.records.codes):
        events = {name: each[n][:, ::2] for name, each in values.items()}
        initial = events.get("initial_stage", np.full((1, 1), 0.5))[0]
        initial, entry = initial / (1 - initial), events["entry"] / (1 - events["entry"])
        moves = values["transition"][n].reshape(3, stages, stages)
        rates = events["survival"], moves, events["resighting"], entry, initial / initial.sum()
        caught = chance_of([-1] * 4, True, rates, lengths)
        caught -= chance_of(record.clip(max=0), True, rates, lengths)
        chance = chance_of(record, data.released[n], rates, lengths) / caught
        expected -= 2 * data.counts[n] * np.log(chance)
    assert model(point)[0] == pytest.approx(expected, rel=1e-10)
    assert model(point)[1] == pytest.approx(differences(model, point), abs=1e-5)


def test_expected_counts_give_back_the_population_that_they_are_from():
    best = fit(histories(EXACT), entry="~ time").best
    assert best.rates["estimate"].dropna().tolist() == pytest.approx([0.8, 0.5])
    expected = {"superpopulation": [312], "abundance": [200, 200, 232], "entries": [40, 72]}
    expected |= {"growth": [1, 1.16], "recruitment": [0.2, 0.36], "seniority": [0.8, 160 / 232]}
    expected |= {"entry": [40 / 312, 72 / 312], "mean_growth": [1.16**0.5]}
    for name, values in expected.items():
        assert figure(best, name)["estimate"].tolist() == pytest.approx(values, rel=1e-5)


def test_with_every_rate_by_time_the_numbers_are_those_of_jolly(trapped):
    best = fit(trapped, **BY_TIME).best
    seen, counts = trapped.codes > 0, trapped.counts
    before = seen.cumsum(axis=1) - seen > 0
    after = seen[:, ::-1].cumsum(axis=1)[:, ::-1] - seen > 0
    lost = seen & ~after & ~trapped.released[:, None]
    n, m, s, r, z = (
        (counts @ each)[1:-1]
        for each in (seen, seen & before, seen & ~lost, seen & after, before & ~seen & after)
    )
    marked = m + s * z / r
    size, survival = n * marked / m, marked[1:] / (marked - m + s)[:-1]
    entries = size[1:] - survival * (size - n + s)[:-1]
    assert best.parameters == 3 * trapped.occasions - 4
    assert figure(best, "abundance")["estimate"][1:-1].tolist() == pytest.approx(size, rel=1e-4)
    assert figure(best, "entries")["estimate"][1:-1].tolist() == pytest.approx(entries, rel=1e-3)
    growth = (size[1:] / (size - n + s)[:-1]) ** (1 / np.diff(trapped.times)[1:-1])
    assert figure(best, "growth")["estimate"][1:-1].tolist() == pytest.approx(growth, rel=1e-4)
    # The first and last numbers cannot be told from their chances of capture.
    assert figure(best, "growth")["estimate"].isna().tolist() == [True, *[False] * 4, True]
    assert figure(best, "seniority")["estimate"].isna().tolist() == [True, *[False] * 5]
    assert figure(best, "superpopulation")["estimate"].isna().all()
    mean = figure(best, "mean_growth").iloc[0]
    assert (mean["time"], mean["end"]) == (trapped.time(1), trapped.time(-2))
    assert "no_superpopulation" in [note.code for note in best.jolly_seber.notes]


def test_without_deaths_or_entries_the_number_and_its_error_are_those_of_a_closed_study():
    counts = {"1000": 30, "0100": 28, "0010": 33, "0001": 27, "1100": 9, "0101": 12, "1011": 4}
    fixed = [{"rate": "survival", "value": 1}, {"rate": "entry", "value": 0}]
    size = figure(fit(histories(counts), entry="~ 1", fixed=fixed), "superpopulation").iloc[0]
    p = row(fit(histories(counts, kind="closed")).best.rates, rate="resighting")["estimate"]
    missed = (1 - p) ** 4
    assert size["estimate"] == pytest.approx(143 / (1 - missed), rel=1e-6)
    # Darroch (1958), for the model M0.
    variance = size["estimate"] / (1 / missed + 3 - 4 / (1 - p))
    assert size["se"] == pytest.approx(variance**0.5, rel=1e-4)


def test_an_occasion_without_field_work_is_a_longer_interval():
    counts = {"1.11": 16, "1.10": 24, "1.01": 16, "1.00": 74, "0.11": 24, "0.10": 46, "0.01": 60}
    joined = histories({k.replace(".", ""): n for k, n in counts.items()}, intervals=[2, 1])
    one, other = (fit(data, entry="~ 1").best for data in (histories(counts), joined))
    assert one.neg2loglik == pytest.approx(other.neg2loglik)
    means = [figure(each, "mean_growth")[["estimate", "se"]].to_numpy() for each in (one, other)]
    assert means[0] == pytest.approx(means[1], rel=1e-4)


def test_an_entry_of_none_has_an_upper_limit():
    counts = {"1111": 9, "1100": 20, "1010": 9, "1000": 40, "0110": 9, "0100": 25, "0101": 4}
    best = fit(histories(counts | {"0010": 2, "0001": 30}), entry="~ time").best
    entries, seniority = (figure(best, name).iloc[1] for name in ("entries", "seniority"))
    assert (entries["estimate"], entries["low"], seniority["estimate"]) == (0, 0, 1)
    assert 1 < entries["high"] < 15
    assert 0.7 < seniority["low"] < 0.99


def test_the_dippers_agree_with_mark(public_data):
    file = public_data / "histories" / "dipper.inp"
    data = estim.read_histories(file, groups={"sex": ["male", "female"]})
    best = fit(data, survival="~ sex * time", resighting="~ sex", entry="~ sex * time").best
    sizes = [figure(best, "superpopulation", group=sex).iloc[0] for sex in ("female", "male")]
    # POPAN has the superpopulation in its likelihood, which makes it a little smaller.
    assert [size["estimate"] for size in sizes] == pytest.approx([162.20, 145.97], rel=0.01)
    total = figure(best, "superpopulation").iloc[0]
    assert total["se"] == pytest.approx(np.hypot(*(size["se"] for size in sizes)), rel=1e-4)


def test_an_average_is_the_weighted_mean_with_the_spread_between_models(models):
    weights = [weight for _, weight in models.supported()]
    tables = [each.jolly_seber.table for each in models]
    estimates, errors = (np.array([table[name] for table in tables]) for name in ("estimate", "se"))
    mean, averaged = weights @ estimates, models.jolly_seber.table
    assert averaged["estimate"].tolist() == pytest.approx(mean)
    variances = weights @ (errors**2 + (estimates - mean) ** 2)
    assert averaged["se"].tolist() == pytest.approx(variances**0.5)
    true = truth(WORLDS["uneven intervals, and 10% lost on capture"])
    assert averaged["low"][0] < true[0] < averaged["high"][0]
    doubled = models.best.jolly_seber.table["se"] * 2
    wider = models.with_c_hat(4)
    same = next(each for each in wider if each.name == models.best.name)
    assert same.jolly_seber.table["se"].tolist() == pytest.approx(doubled.tolist(), rel=1e-4)


def test_a_large_simulated_study_gives_back_the_fit():
    counts = {"AB0": 30, "A00": 90, "AAB": 20, "A0A": 14, "B0B": 25, "BBB": 30, "BA0": 9, "B00": 50}
    counts |= {"0A0": 60, "0AA": 21, "0BB": 30, "0B0": 28, "00A": 70, "00B": 35}
    many = {history: 200 * count for history, count in counts.items()}
    best = fit(histories(many), entry="~ state", resighting="~ 1").best
    again = fit(best.simulate(), entry="~ state", resighting="~ 1").best
    errors = (again.coefficients["estimate"] - best.coefficients["estimate"]).abs()
    assert (errors < 4 * best.coefficients["se"]).all()
    by_stage = sum(figure(best, "abundance", state=stage)["estimate"].to_numpy() for stage in "AB")
    assert figure(best, "abundance")["estimate"].tolist() == pytest.approx(by_stage)
    assert best.design("entry").shape == (2, 2)
    assert fit(best.simulate()).jolly_seber is None


def test_a_stage_whose_capture_is_confounded_leaves_the_others_their_growth():
    example = estim.datasets.load("warbler")
    best = fit(example.histories, life_cycle=example.life_cycle, entry="~ state").best
    assert figure(best, "growth")["estimate"].isna().all()
    assert figure(best, "growth", state="adult")["estimate"].notna().all()


def test_random_years_and_abundance_take_the_first_occasion_too(trapped, models):
    random = fit(trapped, entry="~ (1 | time)")
    sizes = [figure(each, "superpopulation")["estimate"].item() for each in (random, models)]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.05)
    by_time = fit(trapped, **BY_TIME)
    counted = estim.estimate_abundance(by_time, draws=100).table["estimate"][:-1]
    expected = figure(by_time, "abundance")["estimate"][1:-1]
    assert counted.tolist() == pytest.approx(expected.tolist(), rel=1e-4)


def test_the_figures_survive_saving_and_pickling(models, tmp_path):
    table = models.jolly_seber.table
    estim.save(models, tmp_path / "models.json")
    assert json.loads((tmp_path / "models.json").read_text(encoding="utf-8"))["estim_format"] == 3
    estim.save(models.jolly_seber, tmp_path / "figures.json")
    loaded = estim.load(tmp_path / "models.json").jolly_seber, estim.load(tmp_path / "figures.json")
    for again in (*loaded, pickle.loads(pickle.dumps(models)).jolly_seber):
        pd.testing.assert_frame_equal(again.table, table, rtol=1e-5)


def test_they_are_never_compared_with_models_that_condition_on_first_capture(trapped, models):
    conditioned = fit(trapped)
    assert conditioned.jolly_seber is None
    with refused("Only one of the sets has entry"):
        models + conditioned
    with refused("only one has an entry"):
        models.best.likelihood_ratio_test(conditioned.best)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"survival": "~ age"}, 'which have no "age"'),
        ({"resighting": "~ seen_before"}, 'which have no "seen_before"'),
        ({"classes": 2}, "cannot have classes"),
        ({"transients": True}, "cannot have transients"),
        ({"initial_stage": "~ state"}, "only one stage"),
        ({"fixed": {"rate": "entry", "value": 0.2}}, "fixed[1]: entry can be fixed only at 0"),
        ({"fixed": {"rate": "resighting", "time": 1, "value": 0}}, "first caught in 1"),
    ],
)
def test_what_unmarked_animals_cannot_have_is_refused(options, words):
    with refused(words):
        fit(histories(EXACT), entry="~ 1", **options)


def test_data_without_first_captures_to_model_are_refused():
    with refused("need live recaptures"):
        fit(histories(EXACT, kind="closed"), entry="~ 1")
    with refused("occasion 2 is not sampled for only one of"):
        fit(histories(EXACT | {"1.1": 3}), entry="~ 1")
    with refused("age_classes of several years"):
        fit(histories(EXACT, age_classes={"young": 0, "adult": 2}, marked_at_age=0), entry="~ 1")
    with refused("Choose from"):
        histories(EXACT, kind="jolly_seber")


def test_the_report_sets_realised_growth_beside_lambda(write, tmp_path, no_figures):
    write("birds.inp", "".join(f"{history} {5 * count};\n" for history, count in EXACT.items()))
    study = """
        [histories]
        file = "birds.inp"
        [life_cycle]
        births = [{ by = "1", into = "1", daughters = 0.05 }]
        [models]
        entry = "~ time"
        [population]
        draws = 200
        year_effects = "none"
    """
    results = estim.run_study(write("study.toml", study), out=tmp_path / "out", workers=1)
    document = json.loads((tmp_path / "out" / "results.json").read_text(encoding="utf-8"))
    (beside,) = document["realised_growth"]
    assert beside["realised"]["estimate"] == pytest.approx(1.16**0.5, rel=1e-5)
    assert beside["lambda"]["estimate"] == pytest.approx(0.85, rel=1e-5)
    assert "Realised" in [other["name"] for other in document["other_growth"]]
    assert "realised_growth_differs" in [caution.code for caution in results.cautions]
    assert "Jolly–Seber model" in document["methods"]
    assert document["jolly_seber"][0]["estimate"] == pytest.approx(5 * 312, rel=1e-5)
    assert (tmp_path / "out" / "jolly_seber.csv").exists()
