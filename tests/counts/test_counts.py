"""Abundance in open populations, counts and their trend, and the integrated model."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

import estim
from estim.counts import likelihood as kalman
from estim.counts.joint import JointModel, JointOptions
from estim.forecast.effects.ordered import NO_EFFECTS
from estim.forecast.effects.stepping import Course, follow_animals
from estim.forecast.environment.conditions import MeanConditions
from estim.recapture.abundance import abundance
from estim.recapture.draws import normal_draws
from estim.vital_rates import RateSeries
from tests.calibration import counts as worlds
from tests.support import ROOT, SIFAKA, fit_sifaka, histories, refused, row, said


def test_abundance_is_the_number_seen_over_resighting_by_stage():
    models = fit_sifaka(resighting="~ state")
    table, seen = estim.estimate_abundance(models).table, models.setting.histories.summary()
    for stage in "345":
        chance = row(models.best.rates, rate="resighting", state=stage)["estimate"]
        expected = row(seen, time=1990)[f"in state {stage}"] / chance
        assert row(table, time=1990, state=stage)["estimate"] == pytest.approx(expected)
    # No yearling is ever resighted, so this model cannot say how many were missed.
    assert table.query("time == 1990 and state.isna()")["estimate"].isna().all()
    with refused("last resighting of stage 1"):
        estim.project(models, draws=100, year_effects="none").risk("estimated")


def test_the_error_of_abundance_is_that_of_the_formula():
    fit = estim.fit_models(worlds.open_population(np.random.default_rng(1))[0]).best
    table = abundance([(fit, 1, partial(normal_draws, fit))], None, 20_000, 1).table
    found, counted = row(table, time=5), fit.model.setting.histories.summary()
    chance, se = row(fit.rates, rate="resighting")[["estimate", "se"]]
    binomial = found["seen"] * (1 - chance) / chance**2
    # This year's luck is in the estimate of p, by its share of all the resightings.
    share = row(counted, time=5)["resighted"] / counted["resighted"].sum()
    variance = binomial * (1 - 2 * share) + (found["seen"] * se / chance**2) ** 2
    assert found["se"] == pytest.approx(np.sqrt(variance), rel=0.03)
    assert row(estim.estimate_abundance(fit).table, time=5)["se"] > found["se"]


def test_abundance_is_refused_where_the_unmarked_have_no_chance():
    data = histories({"1101": 9, "1011": 7, "0111": 8, "1100": 9, "0100": 5})
    with refused("age of animals that are not marked"):
        estim.estimate_abundance(estim.fit_models(data, resighting="~ age"))
    with refused("needs fitted histories"):
        estim.project(estim.VitalRates(SIFAKA, **_RATES)).risk("estimated")


_RATES = {
    "survival": dict.fromkeys("12345", 0.9),
    "transition": {3: {4: 0.1}, 4: {5: 0.6}, 5: {4: 0.3}},
}


def test_the_trend_is_that_of_statsmodels_state_space():
    rng = np.random.default_rng(2)
    logs = np.log(500) + rng.normal(0.03, 0.1, 40).cumsum() + rng.normal(0, 0.15, 40)
    logs[[5, 6, 20]] = np.nan
    trend = estim.fit_counts(pd.DataFrame({"year": range(1980, 2020), "count": np.exp(logs)}))
    model = UnobservedComponents(logs, "local linear deterministic trend", use_exact_diffuse=True)
    theirs = model.fit(disp=False)
    sds = [trend.counting_sd.estimate, trend.process_sd.estimate]
    assert sds == pytest.approx(np.sqrt(theirs.params), rel=0.01)
    assert np.log(trend.growth.estimate) == pytest.approx(theirs.smoothed_state[1, 0], abs=2e-4)
    assert np.log(trend.table["size"]).tolist() == pytest.approx(theirs.smoothed_state[0], abs=1e-3)


def test_troops_are_summed_and_a_missed_one_is_interpolated():
    sizes = {"a": [10, 12, None, 16, 18], "b": [30, 30, 31, 29, 30]}
    rows = [(2001 + t, name, size) for name in sizes for t, size in enumerate(sizes[name])]
    counts = estim.read_counts(pd.DataFrame(rows, columns=["year", "troop", "size"]))
    assert counts.totals.tolist() == [40, 42, 45, 45, 48]
    assert said(counts, "interpolated")


def test_colonies_that_are_counted_now_and_then_do_not_pass_for_new_ones():
    rows = [(year, "a", 10) for year in range(2001, 2009)]
    rows += [(2004, "b", 90), (2008, "b", 80)]
    table = pd.DataFrame(rows, columns=["year", "colony", "count"])
    with refused("start late", 'accept = ["colony"]'):
        estim.read_counts(table)
    assert estim.read_counts(table, accept=["colony"]).totals[[0, -1]].tolist() == [10, 90]


@pytest.mark.parametrize("names", ["colony,", "Island,", ""])
@pytest.mark.parametrize("year", ["{}", "X{}"])
def test_years_can_run_across_with_a_row_for_each_colony(write, names, year):
    rows = [",".join(map(year.format, range(2001, 2006))), "10,12,,16,18", "30,30,31,29,30"]
    starts = [names, "north,", "south,"] if names else [""] * 3
    counts = estim.read_counts(write("c.csv", "\n".join(map(str.__add__, starts, rows))))
    assert (counts.years[0], counts.totals.tolist()) == (2001, [40, 42, 45, 45, 48])


@pytest.mark.parametrize(
    ("years", "totals", "words"),
    [
        ([1, 2, 3, 3, 4], [9, 8, 7, 7, 6], ["row 4", "count already"]),
        ([1, 2, 3, 4, 5], [90, 80, -7, 70, 60], ["row 3", "0 or more"]),
        ([1, 2, 3, 4, 5], [90, 80, 0, 70, 60], ["2003", "leave the cell empty"]),
        ([1, 2, 3], [90, 80, 70], ["4 years"]),
        ([1, 2, 3, 4, -25, 6, 7, 8, 9, 10, 11], [9] * 11, ["1975", "far from the rest"]),
    ],
)
def test_bad_counts_are_refused(years, totals, words):
    with refused(*words):
        estim.read_counts(pd.DataFrame({"year": np.add(years, 2000), "count": totals}))


@pytest.mark.parametrize(
    ("years", "totals", "words"),
    [
        (range(6), [200, 90, 10, 150, 400, 120], "count of 2002"),
        ([0, *range(8, 20)], [50] * 13, "far from the rest"),
    ],
)
def test_a_crash_in_a_wild_series_or_an_early_count_is_only_doubted(years, totals, words):
    counts = estim.read_counts(pd.DataFrame({"year": np.add(years, 2000), "count": totals}))
    assert counts.totals[~np.isnan(counts.totals)].tolist() == totals
    assert said(counts, words)


@pytest.mark.parametrize(("immigration", "agree"), [(0.2, False), (0.0, True)])
def test_counts_disagree_with_the_rates_if_there_are_immigrants(immigration, agree):
    models, births, counts = worlds.population(np.random.default_rng(3), immigration, years=10)
    compared = estim.fit_counts(counts).compare(estim.project(models, births=births, draws=500))
    assert compared.agree is agree
    assert compared.difference == pytest.approx(immigration, abs=0.1)
    assert compared.plot().get_title("left").startswith("The counts beside")


@pytest.fixture
def uncompiled(monkeypatch):
    """The filter as plain Python, which spares the quick tests its compilation."""
    for name, value in vars(kalman).items():
        if hasattr(value, "__wrapped__") and value.__module__ == kalman.__name__:
            monkeypatch.setattr(kalman, name, value.__wrapped__)


def joint_models():
    models, births, counts = worlds.population(np.random.default_rng(4), years=6)
    options = JointOptions(["adult"], immigration="adult")
    yield JointModel(models.best, births, estim.read_counts(counts.drop(2)), options)
    table = pd.DataFrame(
        {"year": range(1988, 1996), "count": [150, 140, 149, 155, 138, 131, 140, 128]}
    )
    options = JointOptions(["3", "4", "5"], unknown={"rate": "survival", "state": "1"})
    yield JointModel(
        fit_sifaka(survival="~ state + rain").best, None, estim.read_counts(table), options
    )
    lives = estim.datasets.load("biographies").histories
    options = JointOptions(immigration="adult", survival={"infant": {"estimate": 0.8, "se": 0.03}})
    fit = estim.fit_models(lives, goodness_of_fit=False).best
    yield JointModel(
        fit,
        estim.fit_births(lives),
        estim.read_counts(table.assign(year=range(2012, 2020))),
        options,
    )


def test_the_gradient_of_the_counts_is_that_of_differences(uncompiled):
    rng = np.random.default_rng(5)
    for joint in joint_models():
        point = joint.start() + rng.uniform(0.01, 0.1, joint.size)
        gradient = joint.likelihood(point)[1]
        for direction in 1e-6 * rng.normal(size=(4, joint.size)):
            rise = joint.likelihood(point + direction)[0] - joint.likelihood(point - direction)[0]
            assert gradient @ direction == pytest.approx(rise / 2, rel=1e-4)


def test_the_filter_predicts_the_moments_of_whole_animals(uncompiled):
    joint = list(joint_models())[1]
    likelihood, start = joint.likelihood, np.array([20.0, 20, 60, 30, 50])
    rates = likelihood.rates(joint.start())[:3]
    series = (np.broadcast_to(part, (40_000, *part.shape)) for part in likelihood.split(rates)[:3])
    rng = np.random.default_rng(6)
    course = Course(RateSeries(joint.cycle, *series), None, MeanConditions())
    animals = follow_animals(course, start, 3, NO_EFFECTS, "poisson", rng)[:, -1]
    arguments = likelihood.counted, np.full(4, np.nan), 0.1, start, np.zeros((5, 5))
    filtered = kalman.kalman_filter(likelihood.matrices(rates), *arguments)
    assert filtered.means[-1, 0] == pytest.approx(animals.mean(axis=0), rel=0.01)
    assert filtered.covariances[-1, 0] == pytest.approx(np.cov(animals.T), abs=0.8)


@pytest.mark.ci
def test_a_study_reports_abundance_and_counts(write, tmp_path):
    write("counts.csv", "year,count\n1990,210\n1991,190\n1993,200\n1994,170\n1995,176\n")
    sightings = (ROOT / "datasets" / "sifaka" / "simulated_sightings.csv").as_posix()
    study = f'[histories]\nfile = "{sightings}"\n[models]\nresighting = "~ 1"\n'
    study += (
        'transition = "~ 1"\ngoodness_of_fit = false\n[abundance]\n[counts]\nfile = "counts.csv"'
    )
    estim.run_study(write("study.toml", study), out=tmp_path / "out", quick=True)
    document = json.loads((tmp_path / "out" / "results.json").read_bytes())
    assert {"time", "group", "state", "estimate", "low"} <= document["abundance"][0].keys()
    assert 0.9 < document["counts"]["growth"]["estimate"] < 1
    assert "found as readily as marked ones" in (tmp_path / "out" / "report.html").read_text()


@pytest.fixture(scope="module")
def bird():
    return worlds.population(np.random.default_rng(7))


SAMPLER = {"stages": "adult", "chains": 2, "draws": 300, "tune": 300}


@pytest.mark.slow
def test_immigration_is_recovered_projected_and_saved(bird, tmp_path):
    models, births, counts = bird
    joint = estim.fit_integrated(models, counts, births=births, immigration="adult", **SAMPLER)
    assert joint.immigration.low < worlds.IMMIGRATION < joint.immigration.high < 0.35
    assert joint.conflicts["p"].min() > 0.01
    assert joint.contributions["estimate"].sum() == pytest.approx(1)
    counted = joint.numbers.query("state == 'counted'")
    assert (abs(counted["estimate"] / counted["count"] - 1) < 0.25).all()
    closed, fed = (estim.project(joint, immigrants=each, draws=600) for each in (False, True))
    rates = joint.rates.set_index(["rate", "state"])["estimate"]
    own = rates["survival", "adult"] + rates["births", "adult"] * rates["survival", "young"]
    assert closed.lambda_.estimate == pytest.approx(own, abs=0.02)
    assert fed.lambda_.estimate == pytest.approx(own + joint.immigration.estimate, abs=0.03)
    last = joint.numbers.query("time == 2012 and state != 'counted'")["estimate"].sum()
    assert fed.risk("estimated", years=5).table["median"][0] == pytest.approx(last, rel=0.05)
    estim.save(joint, tmp_path / "joint.nc")
    pd.testing.assert_frame_equal(estim.load(tmp_path / "joint.nc").rates, joint.rates)


@pytest.mark.slow
def test_a_study_gives_one_growth_without_immigrants_and_a_lower_risk_with_them(
    bird, write, tmp_path
):
    models, births, counts = bird
    estim.write_inp(models.setting.histories, tmp_path / "marked.inp")
    write("broods.csv", births.births.summary()[["year", "mothers", "young"]].to_csv(index=False))
    write("counts.csv", counts.to_csv(index=False))
    study = """
        histories.file = "marked.inp"
        models = { resighting = "~ 1", goodness_of_fit = false }
        births.file = "broods.csv"
        counts = { file = "counts.csv", stages = ["adult"], immigration = "adult", SAMPLER }
        population = { initial = "estimated", years = 10, runs = 500, draws = 600 }
        [life_cycle]
        moves = { young = ["adult"], adult = ["adult"] }
        births = [{ on_entering = "adult", into = "young", daughters = "fitted" }]
    """.replace("SAMPLER", "chains = 2, draws = 300, tune = 300")
    results = estim.run_study(write("study.toml", study), out=tmp_path / "out")
    numbers, alone = results.numbers, results.projections[None].parts["risk"]
    without = row(numbers.growth, forecast="without immigrants")["estimate"]
    assert without == results.population.long_run_growth[0].estimate
    others = {other.name: other.growth.estimate for other in results.other_growth()}
    assert "Integrated model, without immigrants" not in others
    assert others["Integrated model, with immigrants"] > without
    written = pd.read_csv(tmp_path / "out" / "risk.csv")
    pd.testing.assert_frame_equal(written[alone.table.columns], alone.table)
    joined = numbers.risk_with_immigrants.table["median"]
    np.testing.assert_allclose(written["median_with_immigrants"], joined)
    for figure in ("simulated-futures", "simulated-risk"):
        (path,) = (tmp_path / "out" / "figures").glob(f"*-{figure}.svg")
        assert "with immigrants" in path.read_text(encoding="utf-8")
    # Each future gains about the rate of immigration in every year.
    ratio = numbers.risk_with_immigrants.table["median"].iloc[-1] / alone.table["median"].iloc[-1]
    gain = (1 + numbers.integrated.immigration.estimate / without) ** 10
    assert np.log(ratio) == pytest.approx(np.log(gain), rel=0.25)


@pytest.mark.slow
def test_missing_immigrants_show_as_a_conflict(bird):
    models, births, counts = bird
    assert said(estim.fit_integrated(models, counts, births=births, **SAMPLER), "conflict")


@pytest.mark.slow
def test_the_counts_give_a_rate_that_nothing_else_does():
    models, births, counts = worlds.population(np.random.default_rng(8), immigration=0)
    unknown = {"rate": "survival", "state": "young"}
    joint = estim.fit_integrated(models, counts, births=births, unknown=unknown, **SAMPLER)
    found = row(joint.rates, rate="survival", state="young")
    assert found["low"] < worlds.YOUNG < found["high"] < 0.3
    source = row(estim.project(joint, draws=600).sources, rate="survival", state="young")
    assert source["source"] == "the integrated model"
    assert source["se"] == pytest.approx(found["se"], rel=0.1)


@pytest.mark.slow
def test_biographies_are_joined_to_counts_and_projected_with_immigrants():
    lives = estim.datasets.load("biographies").histories
    counts = pd.DataFrame(
        {"year": range(2005, 2020), "count": (80 * 1.08 ** np.arange(15)).round()}
    )
    models, births = estim.fit_models(lives, goodness_of_fit=False), estim.fit_births(lives)
    joint = estim.fit_integrated(models, counts, births=births, immigration="adult", **SAMPLER)
    assert estim.project(joint, immigrants=True).lambda_.estimate == pytest.approx(1.08, abs=0.02)


def test_a_point_in_a_count_is_not_taken_for_a_decimal_mark_unasked(write):
    rows = "year;count\n2000;1.341\n2001;1.353\n2002;1.210\n2003;{}\n2004;1.100\n"
    with refused("thousands mark", "1.341"):
        estim.read_counts(write("a.csv", rows.format("987")))
    assert estim.read_counts(write("b.csv", rows.format("1.25"))).totals[0] == 1.341
