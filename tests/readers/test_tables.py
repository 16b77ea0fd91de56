"""Rainfall, troop and matrix files, and the table reader that they share."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import estim
from estim.readers.tables.numbers import to_numbers
from tests.support import refused, said

RAIN = {"year": [1990, 1991, 1992], "mm": [891.4, 1365.25, 814]}
PLAIN = "year,rain\n1990,891.4\n1991,1365.25\n1992,814\n"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8-sig"),
        (PLAIN.replace("\n", "\r\n"), "utf-16"),
        (PLAIN.replace("\n", "\r"), "utf-16-be"),
        (PLAIN.replace(",", "\t"), "utf-8"),
        (PLAIN.replace(",", "   "), "utf-8"),
        (PLAIN.replace(",", " , ").upper(), "utf-8"),
        ("Année;Pluie (mm)\n1990;891,4\n1991;1.365,25\n1992;814\n", "cp1252"),
        ("sep=;\n" + PLAIN.replace(",", ";"), "utf-8"),
        ("Gauge 4, by the river\n\n" + PLAIN + ",\n", "utf-8"),
        (PLAIN + "Total,3070.65\n", "utf-8"),
        ('year_of,rain_annual_mm_sum\n1992,814\n1990,891.4\n1991,"1,365.25"\n', "utf-8"),
        ('"year","rain"\n"1",1990,891.4\n"2",1991,1365.25\n"3",1992,814\n', "utf-8"),
    ],
)
def test_one_table_saved_in_many_ways(write, text, encoding):
    assert estim.read_rainfall(write("r.csv", text, encoding)).summary().to_dict("list") == RAIN


def test_workbooks_frames_and_series(tmp_path):
    frame = pd.DataFrame(RAIN).rename(columns={"mm": "rain"})
    frame.to_excel(tmp_path / "r.xlsx", index=False, startrow=2, startcol=1)
    indexed = frame.set_index("year")
    for source in (tmp_path / "r.xlsx", frame, indexed, indexed["rain"]):
        assert estim.read_rainfall(source).summary().to_dict("list") == RAIN


@given(st.lists(st.integers(-(10**9), 10**9), min_size=1), st.sampled_from([".,", ",.", ", "]))
def test_numbers_round_trip(hundredths, marks):
    values = [number / 100 for number in hundredths]
    texts = [f"{value:,.2f}".translate(str.maketrans(".,", marks)) for value in values]
    assert to_numbers(pd.Series(texts), str).tolist() == values


def test_units(write):
    inches = write("r.csv", "year,rain (in)\n1990,10\n")
    assert estim.read_rainfall(inches).mm.tolist() == [254]
    assert estim.read_rainfall(write("m.csv", "year,rain\n1990,1.2\n"), unit="m").mm == [1200]
    assert estim.read_rainfall(write("w.csv", "year,Rain in mm\n1990,9\n")).mm == [9]
    assert said(estim.read_rainfall(inches, unit="cm"), "although its header")


def test_missing_years_are_gaps_and_never_dry_years(write):
    rain = estim.read_rainfall(write("r.csv", PLAIN + "1993,\n1994,-9999\n1996,700\n"))
    assert rain.years.tolist() == [1990, 1991, 1992, 1996]
    assert np.isnan(rain.at([1989, 1993, 1997])).all()
    assert said(rain, "no rain for 1993, 1994, 1995")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PLAIN + "1991,\n", ["row 5", "1991", "appears again"]),
        (PLAIN + "1993,-3\n", ["row 5", "negative"]),
        (PLAIN + "1993,trace\n", ["row 5", '"trace"']),
        ("year;rain\n1990;891\n1991;1,365\n", ["row 3", "thousands"]),
        ("year;rain\n1990;891.4\n1991;365,2\n", ["decimal mark"]),
        ("Year,Jan,Feb\n1990,3,4\n", ["annual totals"]),
    ],
)
def test_bad_rain_is_refused(write, text, words):
    with refused("r.csv", *words):
        estim.read_rainfall(write("r.csv", text))


@pytest.mark.parametrize(
    "text",
    [
        "2\n5\n2\n",
        "monkeys\n2\n5\n2\n",
        "site,Group size\na,2\nb,NA\nc,5\nd,2\ne,0\n",
        "Site: north\nBy: us\ngroup,size\nHill top,2\nOld mill,5\nBig fig,2\n",
        "size,frequency\n2,2\n3,0\n5,1\n",
    ],
)
def test_troops_as_lists_and_frequency_tables(write, text):
    table = estim.read_troops(write("t.csv", text)).summary()
    assert table.to_dict("list") == {"size": [2, 5], "frequency": [2, 1]}


def test_ages_called_x_are_no_row_numbers(write):
    for header in ("x", "X"):
        table = estim.read_life_table(write("l.csv", f"{header},px,mx\n0,0.5,0\n1,0,3\n"))
        assert table.summary()["age"].tolist() == [0, 1]


def test_small_groups_are_set_aside_and_counted():
    troops = estim.read_troops([1, 1, 2, 3, 1], minimum=2)
    assert (troops.groups, said(troops, "3 groups smaller")) == (2, True)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("size\n2\n3.5\n", ["row 3", "whole number"]),
        ("size\n2\n-3\n", ["row 3", "-3"]),
        ("size,count\n2,14\n3,9\n", ['frequency = "count"']),
        ("size\n2\n", ["fewer than two"]),
    ],
)
def test_bad_troops_are_refused(write, text, words):
    with refused("t.csv", *words):
        estim.read_troops(write("t.csv", text))


def matrix_of(source, **options):
    return estim.project(estim.read_matrix(source, **options)).matrix


@pytest.mark.parametrize(
    ("text", "stages"),
    [
        ("stage,a,b\na,0,1.5\nb,0.4,0.8\n", "ab"),
        (",a,b\nb,0.4,0.8\na,0,1.5\n", "ab"),
        ("a,b\n0,1.5\n0.4,0.8\n", "ab"),
        ("a,0,1.5\nb,0.4,0.8\n", "ab"),
        ('"a" "b"\n"a" 0 1.5\n"b" 0.4 0.8\n', "ab"),
        ("My matrix\nstage;1;2\n1;0;1,5\n2;0,4;0,8\n", "12"),
        ("0,1.5\n0.4,0.8\n", "12"),
    ],
)
def test_matrix_layouts(write, text, stages):
    matrix = matrix_of(write("m.csv", text))
    assert list(matrix.columns) == list(stages)
    assert matrix.to_numpy().ravel() == pytest.approx([0, 1.5, 0.4, 0.8])


def test_several_matrices_give_their_mean(write, tmp_path):
    write("1.csv", "0,1\n0.2,0.8\n")
    write("2.csv", "0,2\n0.6,0.8\n")
    assert matrix_of(tmp_path / "*.csv").to_numpy().ravel() == pytest.approx([0, 1.5, 0.4, 0.8])


def test_fertility_cells_decide_r0():
    seed_bank = pd.DataFrame([[0.5, 4], [0.1, 0.5]], columns=["seed", "plant"])
    assert said(estim.read_matrix(seed_bank), "to itself")
    growth = estim.project(estim.read_matrix(seed_bank, fertility={"seed": ["plant"]}))
    assert growth.net_reproductive_rate.estimate == pytest.approx(0.1 / 0.5 * 4 / 0.5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("stage,a,b\na,0,1.5\nb,,0.8\n", ['row "b", column "a"', "missing"]),
        ("stage,a,b\na,0,1.5\nb,0.4\n", ['row "b", column "b"', "missing"]),
        ("stage,a,b\na,0,-1\nb,0.4,0.8\n", ['row "a", column "b"', "negative"]),
        ("stage,a,b\na,0,1.5\nc,0.4,0.8\n", ["name each stage once"]),
        ("0,1.5,2\n0.4,0.8,0\n", ["2 rows and 3 columns"]),
        ("0,1,3\n0.4,0,0\n0,0.5,0.8\n0,0,0.1\n", ["4 rows and 3 columns"]),
    ],
)
def test_bad_matrices_are_refused(write, text, words):
    with refused("m.csv", *words):
        estim.read_matrix(write("m.csv", text))


def test_yearly_covariates_keep_real_negatives_and_name_missing_codes(write):
    path = write("y.csv", "Année;NAO;T min\n2002;-1,5;-9\n2001;0,5;-12\n2003;-999;\n")
    yearly = estim.read_yearly(path)
    assert (yearly.names, yearly.years.tolist()) == (("NAO", "T_min"), [2001, 2002, 2003])
    assert yearly.summary().fillna(7).to_numpy()[:, 1:].tolist() == [[0.5, -12], [-1.5, -9], [7, 7]]
    assert said(yearly, '-999 in "NAO"')
    with refused("row 3", "2001 appears again"):
        estim.read_yearly(write("twice.csv", "year,nao\n2001,1\n2001,2\n"))
