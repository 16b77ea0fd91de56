import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import estim
from tests.support import refused, said


def strings(data):
    letters = np.array(["0", *data.states, "."])
    return ["".join(letters[codes]) for codes in data.codes]


def read_inp(text, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "h.inp"
        path.write_bytes(text.encode())
        return estim.read_histories(path, **options)


HISTORY = st.text("0aB7", min_size=4, max_size=4).filter(lambda text: text != "0000")
GAP = st.sampled_from([" ", "\t", "\r\n", " /* a; note\n */ "])


@given(st.lists(st.tuples(HISTORY, st.integers(-9, 9).filter(bool), GAP), min_size=1))
def test_inp_round_trip(records):
    data = read_inp("".join(f"{gap}{text}{gap}{count}{gap};" for text, count, gap in records))
    assert strings(data) == [text for text, _, _ in records]
    assert list(np.where(data.released, data.counts, -data.counts)) == [n for _, n, _ in records]


@given(st.text(" \n;01A.-/*e9", max_size=30))
def test_any_inp_text_gives_histories_or_a_clear_error(tail):
    try:
        data = read_inp("101 2;\n" + tail)
    except estim.InputError as error:
        assert "h.inp" in str(error)
    else:
        assert (data.occasions, strings(data)[0]) == (3, "101")


@given(st.lists(HISTORY, min_size=1, max_size=9), st.randoms())
def test_sightings_round_trip_in_any_order(texts, random):
    texts = ["aaaa", *texts]
    rows = [(n, 2000 + t, s) for n, h in enumerate(texts) for t, s in enumerate(h) if s != "0"]
    random.shuffle(rows)
    assert (
        strings(estim.read_histories(pd.DataFrame(rows, columns=["id", "year", "stage"]))) == texts
    )


def test_inp_groups_and_covariates():
    groups = {"sex": ["m", "f", "f"], "site": ["x", "x", "y"]}
    data = read_inp("110 1 0 2 3.5;\n101 0 4 0 -1e2;", groups=groups, covariates=["mass"])
    assert data.groups == {"sex": {"f": 6, "m": 1}, "site": {"x": 5, "y": 2}}
    assert data.traits[2].values.tolist() == [3.5, 3.5, -100]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("110 1;\n101 2\n111 1;", ["line 2", "semicolon"]),
        ("110 1;\n\n101 2", ["line 3", "semicolon"]),
        ("/* two\nlines */\n110 1 0;", ["line 3", "groups"]),
        ("110 1;\n110 1;\n0101 2;", ["line 3", "differ in length"]),
        ("110 1;\n000 2;", ["line 2", "no sighting"]),
        ("110 1.5;", ["line 1", "whole number"]),
        ("110 1;\n/* open\n101 1;", ["line 2", "/*"]),
        ("1 5;", ["only one occasion"]),
        ("/* nothing */", ["no histories"]),
        ("", ["empty"]),
    ],
)
def test_bad_inp_is_refused_by_line(text, words):
    with refused("h.inp", *words):
        read_inp(text)


def test_an_empty_occasion_in_an_inp_file_is_pointed_out():
    assert said(read_inp("101 3;", first_occasion=1990), "no animal was seen at time 1991")


def test_names_stay_text(write):
    rows = "".join(
        f"{name},{year}\n" for name in ("NA", "007", "7", "1E5") for year in (2000, 2001)
    )
    assert estim.read_histories(write("s.csv", "animal,year\n" + rows)).animals == 4


def test_rows_with_no_value_are_set_aside_and_counted(write):
    path = write("s.csv", "ID,Year,Stage\na,2000,1\na,2001,2\n,2001,1\nb,NA,1\nb,2000,\nb,2001,\n")
    with pytest.warns(estim.EstimWarning) as caught:
        assert strings(estim.read_histories(path)) == ["12"]
    assert [str(warning.message).partition("set aside ")[2] for warning in caught] == [
        '1 row with no value for "ID" (row 4).',
        '2 rows with no value for "Stage" (rows 6, 7).',
        '1 row with no value for "Year" (row 5).',
    ]


def test_columns_override_and_where_filters(write):
    path = write("s.csv", "id,toe,saison,site,sp\n1,x,2000,N,a\n2,x,2001,S,a\n3,y,2001,S,b\n")
    columns = {"animal": "TOE", "year": "saison", "state": "site"}
    assert strings(estim.read_histories(path, columns=columns, where={"sp": "a"})) == ["NS"]
    with refused("s.csv", '"to"', 'Did you mean "toe"'):
        estim.read_histories(path, columns={"animal": "to"})
    with refused('no row has "c"'):
        estim.read_histories(path, columns=columns, where={"sp": "c"})


def test_the_latest_sighting_of_a_year_gives_its_state(write):
    text = "animal,date,state\na,20/11/2000,B\na,03/12/2000,C\na,12/03/2000,A\na,01/01/2001,A\n"
    data = estim.read_histories(write("s.csv", text))
    assert strings(data) == ["CA"]
    assert said(data, 'the latest date gave its state: animal "a" in 2000')
    assert said(data, "merged 2 repeated sightings")


def test_slips_among_states_are_pointed_out(write):
    rows = "".join(f"{n},{2000 + n % 2},1\n" for n in range(20))
    data = estim.read_histories(write("s.csv", f"id,year,stage\n{rows}a,2000,1.0\nb,2000,1?\n"))
    assert data.states == ("1", "1?")
    assert said(data, "state 1? occurs in one row only")
    assert said(data, '"1" and "1?"')


def test_a_time_of_day_is_neither_the_occasion_nor_a_covariate(write):
    text = "animal,date,time\na,2000-05-01,06:10\na,2001-05-03,17:45\nb,2000-05-01,06:10\n"
    fit = estim.fit_models(write("s.csv", text), survival="~ time").best
    assert fit.rates["time"][0] == 2000


def test_a_year_without_sightings_is_not_sampled(write):
    data = estim.read_histories(write("s.csv", "animal,year\na,2000\na,2002\n"))
    assert (strings(data), said(data, "no sighting in 2001")) == (["1.1"], True)


def test_other_columns_become_groups_if_each_animal_has_one_value(write):
    text = "animal,year,sex,troop\na,2000,f,x\na,2001,,y\nb,2000,m,x\n"
    data = estim.read_histories(write("s.csv", text))
    assert data.groups == {"sex": {"f": 1, "m": 1}}
    with refused('"troop" has several values for animal "a"'):
        estim.fit_models(data, survival="~ troop")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ch\n11\n101\n1100\n", ["row 2", "row 3", "leading zeros"]),
        ("ch\n1.01101E+17\n", ["row 2", "spreadsheet"]),
        ("animal,year\na,2000\na,20O1\n", ["row 3", "20O1"]),
        ("animal,year\na,2000\na,2001\nb,201\n", ["row 4", "201"]),
        ("animal,date\na,01/02/03\na,01/02/04\n", ["row 2", "day_first"]),
        ("animal,year,seen\na,2000,1\na,2001,0\n", ['"seen"', "leave_out"]),
        ("animal,year,state,stage\na,2000,1,2\n", ['"state", "stage"', "columns"]),
        ("who,year\na,2000\n", ["animal", '"who", "year"']),
        ("animal,year\na,2000\na,2001,3\n", ["row 3", "more values"]),
        ('animal,year,note\na,2000,"open\na,2001,\nb,2000,shut"\n', ["row 2", "quotation"]),
        ("animal,year\n", ["no rows"]),
        ("animal,year,stage\na,2000,#REF!\n", ["row 2", "spreadsheet error"]),
    ],
)
def test_bad_tables_are_refused_by_row(write, text, words):
    with refused("s.csv", *words):
        estim.read_histories(write("s.csv", text))


def test_a_history_column_keeps_its_zeros(write):
    assert strings(estim.read_histories(write("s.csv", "ch\n0011\n0101\n"))) == ["0011", "0101"]


def test_a_named_column_that_would_go_unread_is_refused(write):
    sightings = write("s.csv", "animal,year,n\na,2000,5\na,2001,5\n")
    with refused("s.csv", "columns.frequency"):
        estim.read_histories(sightings, columns={"frequency": "n"})
    with refused("h.csv", "columns.state"):
        columns = {"history": "ch", "state": "site"}
        estim.read_histories(write("h.csv", "ch,site\n110,A\n"), columns=columns)


def test_options_that_do_not_apply_are_refused(write):
    with refused("first_occasion"):
        estim.read_histories(write("s.csv", "animal,year\na,1\na,2\n"), first_occasion=1990)
    with refused("needs 2 numbers"):
        read_inp("110 1;", intervals=[1])
    with refused("absent.inp", "no such file"):
        estim.read_histories("absent.inp")


def test_a_word_for_missing_in_a_history_draws_a_caution():
    frame = pd.DataFrame({"ch": ["A,NA,0", "A,B,A", "0,A,B"]})
    assert said(estim.read_histories(frame), "NA was read as a state")


def test_a_first_occasion_does_not_drop_the_spacing_of_dates_in_silence():
    dates = ["2001-05-01", "2001-05-03", "2001-06-20"]
    frame = pd.DataFrame([[1, 1, 0], [1, 0, 1], [0, 1, 1]], columns=dates)
    months = np.diff(estim.read_histories(frame).times)
    assert months == pytest.approx([2 / 30.44, 48 / 30.44], abs=0.01)
    assert said(estim.read_histories(frame, first_occasion=1), "taken as one step apart")
