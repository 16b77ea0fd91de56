"""Deaths as people write them: pairs, summaries, codes, a column of fates, and biographies."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import estim
from tests.support import command, histories, refused, said


def sheet(text, **options):
    return estim.read_histories(pd.read_csv(io.StringIO(text), dtype=str), **options)


def at_risk(read):
    return {
        label.split('"')[1]: ("".join(map(str, codes[:-1])), int(died))
        for label, codes, died in zip(read.labels, read.codes, read.died, strict=True)
    }


@st.composite
def pairs(draw):
    occasions = draw(st.integers(2, 6))
    counts = {}
    for _ in range(draw(st.integers(1, 8))):
        first = draw(st.integers(0, occasions - 1))
        last = draw(st.integers(first, occasions - 1))
        cells = ["00"] * occasions
        for t in range(first, last + 1):
            cells[t] = "10" if t == first or draw(st.booleans()) else "00"
        if draw(st.booleans()):
            cells[last] = cells[last][0] + "1"
        counts["".join(cells)] = draw(st.integers(1, 9))
    return counts


@settings(max_examples=30)
@given(pairs())
def test_pairs_come_back_from_a_mark_file(tmp_path_factory, counts):
    read = histories(counts, kind="live_dead", first_occasion=1990)
    assert read.summary()["found_dead"].sum() == sum(n for h, n in counts.items() if "1" in h[1::2])
    estim.write_inp(read, path := tmp_path_factory.mktemp("pairs") / "pairs.inp")
    again = estim.read_histories(path)
    assert again.kind == "live_dead"
    pd.testing.assert_frame_equal(again.summary(), read.summary())


@pytest.mark.parametrize(
    ("history", "kind", "words"),
    [
        ("111000", "live_dead", "alive after its death"),
        ("110100", "live_dead", "dies twice"),
        ("011000", "live_dead", "dead before it is marked"),
        ("000100", "recoveries", "never marked"),
        ("101000", "recoveries", 'kind = "live_dead"'),
        ("100100", "known_fate", "not at risk"),
        ("120000", "live_dead", "must be 0, or 1"),
    ],
)
def test_impossible_pairs_are_refused_by_row(history, kind, words):
    with refused("row 2", words):
        histories({"110000": 3, history: 1}, kind=kind)


def test_mark_summaries_and_commands_give_the_kind(write):
    matrix = write("m.inp", "recovery matrix group=1;\n 4 2 1;\n 5 3;\n 50 60;\n")
    read = estim.read_histories(matrix)
    assert (read.kind, read.animals, read.releases) == ("recoveries", 110, 110)
    assert list(read.summary()["found_dead"]) == [4, 7, 4]
    counts = estim.read_histories(write("k.inp", "known fate group=1;\n 50 10;\n 40 2;\n"))
    assert counts.summary()[["at_risk", "deaths"]].to_numpy().tolist() == [[50, 10], [40, 2]]
    commands = write("c.inp", "proc chmatrix occasions=2 etype=Known;\n1010 4;\n1011 2;\n")
    assert estim.read_histories(commands).releases == 12
    with refused("known fates", "Remove kind"):
        estim.read_histories(commands, kind="live_dead")


def test_a_code_for_death_is_the_same_as_pairs():
    coded = histories({"1120": 3, "1002": 2, "0111": 4}, kind="live_dead", fates={"dead": 2})
    assert list(coded.died) == [1, 2, -1]
    assert coded.states == ("1",)
    cells = sheet("id,2001,2002,2003\na,alive,alive,dead\nb,alive,0,alive\n", kind="known_fate")
    assert list(cells.summary()["at_risk"]) == [1, 1]
    with refused("row 1", 'kind = "known_fate"'):
        histories({"1120": 3, "0111": 4}, fates={"dead": 2})


CHECKS = """animal,year,status
a,2001,ok\na,2002,ok\na,2003,shot
b,2001,ok\nb,2002,no signal\nb,2003,ok\nb,2004,ok
c,2002,ok\nc,2004,ok
d,2001,ok\nd,2002,no signal\nd,2003,mortality
e,2001,ok\ne,2002,collar dropped
"""


def test_checks_of_collars_give_the_intervals_at_risk():
    read = sheet(CHECKS, kind="known_fate")
    expected = {"a": ("110", 1), "b": ("001", -1), "c": ("011", -1), "e": ("100", -1)}
    assert at_risk(read) == expected
    assert said(read, 'censored at its last live check: animal "d"')


def test_fates_in_unknown_words_or_without_a_kind_are_refused():
    with refused("row 3", '"zzz"', "in fates, under whichever"):
        sheet(CHECKS.replace("shot", "zzz"), kind="known_fate")
    told = sheet(CHECKS.replace("shot", "zzz"), kind="known_fate", fates={"dead": "ZZZ"})
    assert at_risk(told)["a"] == ("110", 1)
    with refused("row 3", 'kind = "known_fate"'):
        sheet(CHECKS, columns={"fate": "status"})
    live = sheet(CHECKS, columns={"fate": "status"}, kind="recaptures")
    assert (live.died, list(live.released)) == (None, [True] * 4 + [False])
    with pytest.raises(estim.InputError) as caught:
        sheet(CHECKS)
    assert 'kind = "known_fate" and columns = { fate = ' in caught.value.findings[0].in_full()


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("a,2004,ok", 'animal "a" is seen alive after its death'),
        ("a,2004,dead", 'animal "a" dies a second time'),
        ("z,2004,dead", 'animal "z" is dead, but was never seen alive'),
    ],
)
def test_impossible_rows_are_refused_by_animal_and_row(row, words):
    with refused("row 15", words):
        sheet(CHECKS + row, kind="live_dead")


def test_a_death_belongs_to_the_interval_since_the_last_field_season():
    rows = ["a,2001-06-01,", "a,2002-02-01,dead", "b,2001-06-02,", "b,2002-06-01,"]
    rows += ["b,2002-11-01,dead", "c,2002-06-03,", "c,2003-06-03,"]
    for season in (None, [5, 7]):
        read = sheet("\n".join(["ring,date,fate", *rows]), kind="live_dead", season=season)
        assert list(read.died) == [0, 1, -1]
        assert list(read.times) == [2001, 2002, 2003]


def test_frequent_dated_checks_give_the_time_at_risk():
    days = pd.date_range("2001-01-01", "2002-01-01", freq="MS").strftime("%Y-%m-%d")
    rows = [f"a,{day},alive" for day in days] + [f"b,{day},alive" for day in days[6:10]]
    read = sheet("\n".join(["animal,date,fate", *rows, "b,2001-11-01,dead"]), kind="known_fate")
    assert read.summary()["years_at_risk"].sum() == pytest.approx(1 + (92 + 15.5) / 365)
    assert read.summary()["deaths"].sum() == 1


LIVES = """name,sex,mother,birth_date,entry_date,exit_date,fate
Ann,F,,1990-01-01,2000-01-01,2004-01-01,dead
Bo,M,Ann,2001-01-01,,2003-01-01,emigrated
Cy,F,Ann,2002-01-01,,,alive
Di,F,Ann,1995-01-01,2000-01-01,2002-01-01,disappeared
"""


def test_biographies_give_time_at_risk_deaths_and_births():
    with refused("row 4", 'disappeared = "dead"'):
        sheet(LIVES, kind="biographies")
    read = sheet(LIVES, kind="biographies", disappeared="dead")
    assert read.summary()["years_at_risk"].tolist() == pytest.approx([2, 3, 3, 2])
    assert read.summary()["deaths"].tolist() == [0, 1, 0, 1]
    assert read.biographies.age_classes == {"infant": 0, "juvenile": 1, "adult": 11}
    assert (read.births.young.sum(), read.births.mothers.sum()) == (2, pytest.approx(3))
    assert np.nansum(read.births.daughters) == 1
    censored = sheet(LIVES, kind="biographies", disappeared="censored")
    assert censored.summary()["deaths"].sum() == 1
    shuffled = "\n".join([LIVES.split("\n")[0], *LIVES.strip().split("\n")[:0:-1]])
    again = sheet(shuffled, kind="biographies", disappeared="dead")
    pd.testing.assert_frame_equal(again.life_table(), read.life_table())


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("a,4,3,0", "exit before its entry"),
        ("b,1,3,0", "overlaps the one in row 2"),
        ("a,5,6,0", "after its death"),
        ("a,5,6,1", "dies a second time"),
        ("c,0,400,1", "not an age in years"),
        ("c,0,4,2", "not 1 for a death"),
    ],
)
def test_impossible_spells_are_refused(row, words):
    with refused("row 3", words):
        sheet(f"animal,entry_age,exit_age,died\na,0,2,1\nb,0,2,0\n{row}", kind="biographies")


@pytest.mark.parametrize(
    ("name", "text", "kind"),
    [("lives.csv", LIVES, "biographies"), ("checks.csv", CHECKS, "known_fate")],
)
def test_check_and_init_recognise_the_kind(write, name, text, kind):
    path = write(name, text)
    assert f'kind = "{kind}"' in command("check", path)[1]
    command("init", path, "--out", study := path.with_name("study.toml"))
    assert f'kind = "{kind}"' in study.read_text()
    status, words = command("check", study)
    assert (status, "deaths" in words) == (0, True)


@pytest.mark.parametrize(
    ("name", "kind"),
    [("blckduck", "known_fate"), ("storks", "live_dead"), ("california-male-mallard", "recover")],
)
def test_check_recognises_public_files(public_data, name, kind):
    status, words = command("check", public_data / "histories" / f"{name}.inp")
    assert (status, kind in words) == (0, True)


def test_an_empty_column_of_fates_draws_a_caution(write):
    sheet = write("a.csv", "animal,year,fate\nA,2000,\nA,2001,\nB,2000,\nB,2002,\n")
    assert any("no animal dies" in n for n in estim.read_histories(sheet, kind="live_dead").notes)


def test_deaths_after_the_last_ringing_are_placed_like_the_others():
    rows = ["a,2001-06-01,", "a,2003-02-01,dead", "b,2002-06-02,", "b,2003-11-01,dead"]
    rows += ["c,2001-06-03,", "c,2002-02-01,dead"]
    read = sheet("\n".join(["ring,date,fate", *rows]), kind="recoveries")
    assert list(read.times[read.died]) == [2002, 2003, 2001]


def test_a_founder_without_an_entry_draws_a_caution():
    options = {"kind": "biographies", "disappeared": "dead"}
    assert not said(sheet(LIVES, **options), "without an entry")
    founder = LIVES.replace("1995-01-01,2000-01-01", "1995-01-01,")
    assert said(sheet(founder, **options), "1 row without an entry")


def test_fits_of_different_deaths_cannot_be_compared():
    def fit(found, survival):
        counts = {"110000": 9, "100100": found, "100001": 12 - found, "001100": 7, "001001": 4}
        data = histories(counts | {"100000": 60, "001000": 70}, kind="recoveries")
        return estim.fit_models(data, survival=survival, goodness_of_fit=False).best

    one, other = fit(6, "~ 1"), fit(6, "~ time")
    assert one.likelihood_ratio_test(other).df >= 1
    swapped = replace(
        one.model.setting.histories, died=one.model.setting.histories.died[[1, 0, 2, 3, 4, 5, 6]]
    )
    with refused("differ in their histories"):
        estim.fit_models(swapped, goodness_of_fit=False).best.likelihood_ratio_test(other)
