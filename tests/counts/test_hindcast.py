"""The hindcast of a study: nothing of the later years may reach its forecast."""

import json

import numpy as np
import pandas as pd
import pytest

import estim
from estim.study.hindcast import implied_counts
from tests.counts import worlds
from tests.support import refused, said

_FORECAST = ["year", "median", "low", "high", "lower_quartile", "upper_quartile", "no_change"]
_SMALL = "[population]\ndraws = 200\nrun_length = 1000\n"
_QUIET = "goodness_of_fit = false\nprofile = false\n"


@pytest.fixture
def run(tmp_path):
    def run(study, out=None, **tables):
        for name, table in tables.items():
            table.to_csv(tmp_path / f"{name}.csv", index=False)
        (tmp_path / "study.toml").write_text(study)
        return estim.run_study(tmp_path / "study.toml", out=out, workers=1)

    return run


def hindcast_of(results):
    (projection,) = results.projections.values()
    return projection.parts["hindcast"]


def assert_same_forecast(first, second):
    pd.testing.assert_frame_equal(first.table[_FORECAST], second.table[_FORECAST], check_exact=True)
    assert not first.table["count"].equals(second.table["count"])


def rain(after, factor):
    """Simulated rain from 1970 to 2015, which is multiplied by a `factor` `after` some year."""
    years, mm = np.arange(1970, 2016), np.random.default_rng(0).lognormal(6.5, 0.3, 46)
    return pd.DataFrame({"year": years, "rain": mm * np.where(years > after, factor, 1)})


def test_a_study_of_counts_alone_has_a_risk_a_trend_that_goes_on_and_a_hindcast(run):
    counts = worlds.counts(16)
    study = '[counts]\nfile = "n.csv"\n[population]\nyears = 5\nruns = 100\nhindcast = 6'
    results = run(study, n=counts)
    document, answers = results.document()["population"], dict(results.answers())
    assert "lambda" not in document
    assert document["risk"]["rows"][0]["median"] == pytest.approx(counts["count"][15], rel=0.05)
    assert len(document["continued_trend"]["rows"]) == 6
    rows = pd.DataFrame(document["hindcast"]["rows"])
    assert rows["count"].tolist() == counts["count"][10:].tolist()
    predicted = estim.fit_counts(counts[:10]).predict(6)
    pd.testing.assert_frame_equal(rows[predicted.columns], predicted)
    assert "The counts changed by a factor" in answers["What do the counts say?"]
    assert answers["Would it have worked?"].startswith("Knowing nothing after 1989")
    assert "What if the trend goes on?" in answers


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("hindcast = 9", ["leaves 7 counts", "8 are needed", "Hold out 8 or fewer"]),
        ("hindcast = 0", ["hindcast is 0"]),
        ('group = "north"', ["group", "fitted rates"]),
        ("harvest = { risk = 0.1 }", ["no safe quota"]),
    ],
)
def test_a_study_of_counts_is_refused_by_its_key(run, keys, words):
    with refused(*words):
        run(f'[counts]\nfile = "n.csv"\n[population]\n{keys}', n=worlds.counts(16))


@pytest.mark.slow
def test_yearly_matrices_are_cut_by_their_names_and_start_from_the_counted_stage(run, tmp_path):
    study = (
        '[counts]\nfile = "n.csv"\nstages = ["2"]\n'
        '[population]\nmatrices = "m*.csv"\nrun_length = 1000\nhindcast = 4\noffspring = "expected"'
        "\ninitial = 100\nyears = 2\nruns = 100"
    )
    counts = worlds.counts(10, sd=0.003)
    for year in range(1980, 1989):
        growth = 1.1 if year < 1985 else 0.5
        matrix = growth * np.array([[0, 1], [0.4, 0.6]])
        np.savetxt(tmp_path / f"m{year}.csv", matrix, delimiter=",")
    hindcast = hindcast_of(run(study, n=counts))
    expected = counts["count"][5] * 1.1 ** np.arange(1, 5)
    assert hindcast.table["median"].tolist() == pytest.approx(expected, rel=0.005)
    assert said(hindcast, "4 of the 4 later counts fell outside")
    assert not said(hindcast, "could not refit")


def test_biographies_imply_the_females_that_were_alive_at_each_new_year():
    lives = worlds.biographies(8)
    counts = implied_counts(estim.read_histories(lives, kind="biographies").biographies)
    females = lives[lives["sex"] == "F"]
    alive = [len(females.query(f"entry_date <= {y} <= exit_date")) for y in range(1990, 1999)]
    assert counts.years.tolist() == list(range(1990, 1999))
    assert counts.totals.tolist() == alive

    # The last checks are spread over the months around a New Year.
    is_last = lives["died"] == 0
    lives.loc[is_last, "exit_date"] += np.linspace(-0.15, 0.05, is_last.sum())
    counts = implied_counts(estim.read_histories(lives, kind="biographies").biographies)
    assert counts.years[-1] == 1997


@pytest.mark.slow
def test_later_biographies_and_rain_do_not_reach_the_hindcast(run, tmp_path):
    study = (
        '[histories]\nfile = "lives.csv"\nkind = "biographies"\n[rainfall]\nfile = "rain.csv"\n'
        f'[models]\nsurvival = "~ rain"\n{_QUIET}{_SMALL}hindcast = 6'
    )
    lives = worlds.biographies()
    results = run(study, out=tmp_path / "out", lives=lives, rain=rain(1999, 1))
    # In the other world all that follows 2000 differs, and so do the stages of the whole study.
    other = lives[
        (lives["birth_date"] < 2000) | (lives["mother"].str[1:].fillna("").str.len() == 1)
    ]
    dies = (other["exit_date"] > 2003) & (other["entry_date"] < 2003) & (other.index % 2 == 0)
    other = other.assign(exit_date=other["exit_date"].mask(dies, 2003), died=other["died"] | dies)
    changed = run(study, lives=other.astype({"died": int}), rain=rain(1999, 0.4))
    assert results.histories.states != changed.histories.states
    hindcast = hindcast_of(results)
    assert_same_forecast(hindcast, hindcast_of(changed))
    assert (hindcast.last_year, hindcast.coverage) == (2000, 1)

    # It is the forecast of a study that ended then.
    known = worlds.biographies_until(lives, 2000)
    earlier = run(study.replace("hindcast = 6", ""), lives=known, rain=rain(1999, 1)[:30])
    ages = 2000 - known.query("sex == 'F' and exit_date == 2000")["birth_date"]
    start = pd.cut(ages, [0, 1, 3, 99], labels=earlier.histories.states).value_counts().to_dict()
    expected = earlier.population.risk(start, years=6).table[1:]
    assert hindcast.table["high"].tolist() == pytest.approx(expected["high"].tolist())
    written = json.loads((tmp_path / "out" / "results.json").read_text())
    assert len(written["population"]["hindcast"]["rows"]) == 6
    assert "Would it have worked?" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.slow
def test_each_group_of_biographies_has_a_hindcast_of_its_own_females(run):
    sites = [worlds.biographies(12, seed).assign(site=seed) for seed in (1, 2)]
    sites[1][["animal", "mother"]] = sites[1][["animal", "mother"]].replace("a", "b", regex=True)
    study = (
        '[histories]\nfile = "lives.csv"\nkind = "biographies"\n'
        f'[models]\nsurvival = "~ C(site)"\n{_QUIET}{_SMALL}hindcast = 4'
    )
    rows = run(study, lives=pd.concat(sites)).tables["hindcast"].query("year == 2002")
    females = [len(each.query("sex == 'F' and died == 0")) for each in sites]
    assert dict(zip(rows["group"], rows["count"], strict=True)) == {
        "site=1": females[0],
        "site=2": females[1],
    }
    assert (rows["median"] / rows["count"]).between(0.6, 1.4).all()


@pytest.mark.slow
def test_later_sightings_births_counts_and_covariates_do_not_reach_the_hindcast(run):
    study = (
        '[histories]\nfile = "seen.csv"\ncolumns = { bred = "bred" }\n'
        '[rainfall]\nfile = "rain.csv"\n[yearly]\nfile = "fruit.csv"\n'
        '[counts]\nfile = "n.csv"\nstages = ["adult"]\nintegrated = false\n'
        '[life_cycle]\nmoves = { young = ["adult"], adult = ["adult"] }\n'
        'births = [{ by = "adult", into = "young", daughters = "fitted" }]\n'
        f'[models]\nsurvival = ["~ rain", "~ fruit"]\n{_QUIET}'
        'fixed = [{ rate = "resighting", time = [2003, 2012], value = 0.7 }]\n'
        f"{_SMALL}initial = 50\nruns = 100\nplans = []\nhindcast = 5\n"
        'releases = [{ year = 2015, stage = "adult", animals = 500 }]\n'
        'changes = [{ rate = "survival", factor = 0.5, start = 2014 }]'
    )

    def hindcast(factor):
        seen, counts = worlds.sightings(), worlds.counts(14)
        later = seen["year"] > 2008
        seen = seen.assign(bred=seen["bred"] * np.where(later, factor, 1))
        seen = seen[~later | (seen.index % factor == 0)]
        counts["year"] += 20
        counts.loc[counts["year"] > 2008, "count"] *= factor
        fruit = rain(2008, factor).rename(columns={"rain": "fruit"})
        fruit["fruit"] = fruit["fruit"] % 70 * factor ** (fruit["year"] > 2008)
        return hindcast_of(run(study, seen=seen, n=counts, rain=rain(2008, factor), fruit=fruit))

    assert_same_forecast(hindcast(1), hindcast(2))


@pytest.mark.slow
def test_rates_that_cannot_be_refitted_have_a_caution_and_long_steps_are_interpolated(run):
    study = (
        '[counts]\nfile = "n.csv"\n[life_cycle]\n'
        'births = [{ by = "all", into = "all", daughters = 0.64 }]\n'
        "[population]\nsurvival = { all = 0.8 }\nstep_years = 2\nhindcast = 4"
    )
    counts = worlds.counts(10, sd=0.003)
    hindcast = hindcast_of(run(study, n=counts))
    expected = counts["count"][5] * np.array([1.22, 1.44, 1.22 * 1.44, 1.44**2])
    assert hindcast.table["median"].tolist() == pytest.approx(expected, rel=0.01)
    assert said(hindcast, "could not refit")
    with refused("hindcast needs [counts], or biographies"):
        run(study.replace('[counts]\nfile = "n.csv"\n', ""))


@pytest.mark.slow
def test_an_integrated_model_is_hindcast_from_its_own_numbers_with_and_without_immigrants(run):
    study = (
        '[histories]\nfile = "seen.csv"\n'
        '[counts]\nfile = "n.csv"\nstages = ["adult"]\nimmigration = "adult"\n'
        "chains = 2\ndraws = 150\ntune = 200\n"
        '[life_cycle]\nmoves = { young = ["adult"], adult = ["adult"] }\n'
        'births = [{ by = "adult", into = "young", daughters = 0.2 }]\n'
        f'[models]\nresighting = "~ 1"\n{_QUIET}'
        f'{_SMALL}initial = "estimated"\nruns = 100\nplans = []\nhindcast = 4\n'
    )
    # The rates give a λ of 0.86, so only immigrants can hold the adults at 200.
    adults = np.random.default_rng(0).poisson(200, 14)

    def hindcast(factor):
        seen = worlds.sightings().drop(columns="bred")
        seen = seen[(seen["year"] <= 2009) | (seen.index % factor == 0)]
        later = np.where(np.arange(14) > 9, factor, 1)
        counts = pd.DataFrame({"year": 2000 + np.arange(14), "count": adults * later})
        return hindcast_of(run(study, seen=seen, n=counts))

    closed, other = hindcast(1), hindcast(2)
    fed = closed.with_immigrants
    assert closed.table["year"].tolist() == [2010, 2011, 2012, 2013]
    assert fed.coverage == 1
    assert fed.table["median"].tolist() == pytest.approx([200] * 4, rel=0.12)
    assert closed.table["median"].iloc[-1] == pytest.approx(200 * 0.86**4, rel=0.25)
    assert_same_forecast(closed, other)
    assert_same_forecast(fed, other.with_immigrants)
