"""Layouts that are turned into others: named columns of occasions, dates of death, the numbers at
risk, and times in other units. The sheets are invented or simulated."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import estim
from estim import read_histories
from tests.readers.field_sheets import cautions, line, refusal, simulated, strings
from tests.support import command, histories, refused, said

TICKS = ["110100", "011010", "101001", "000111", "100000", "010101", "111111", "001100"] * 3
SHEET = simulated(animals=60)


def wide(headers, **others):
    ticks = pd.DataFrame(map(list, TICKS), columns=headers.split())
    return ticks.assign(**others).rename_axis("id").rename(lambda number: f"A{number}")


@pytest.mark.parametrize(
    ("headers", "first"),
    [
        ("first second third fourth fifth sixth", 1),
        ("50 51 52 53 54 55", 50),
        ("cap.day.1 cap.day.2 cap.day.3 cap.day.4 cap.day.5 cap.day.6", 1),
        ("2001 2002 2003 2004 2005 2006", 2001),
    ],
)
def test_headers_of_occasions(write, headers, first):
    data = read_histories(write("w.csv", wide(headers, mass=31.5).to_csv()))
    assert (strings(data), cautions(data)) == (sorted(TICKS), [])
    assert data.times.tolist() == list(range(first, first + 6))


def test_a_year_of_marking_or_yearly_masses_beside_the_occasions():
    masses = {f"mass_{2001 + n}": np.arange(24) + n / 10 for n in range(6)}
    table = wide("y2001 y2002 y2003 y2004 y2005 y2006", year=2001, **masses)
    assert strings(read_histories(table)) == sorted(TICKS)


def test_pairs_of_numbered_columns_beside_a_date_of_death_are_no_occasions():
    table = pd.DataFrame({"ring": list("abc"), "year": [2001, 2002, 2003], "death_year": 2003})
    table = table.assign(status1="x", status2="y", blank1=0, blank2=1)
    assert read_histories(table, kind="recoveries").animals == 3


def test_other_headers_are_asked_about_and_can_be_named():
    table = wide("fall winter spring summer wet dry")
    assert line(refusal(read_histories, table), "columns") == {
        "columns": {"occasions": ["fall:dry"]}
    }
    assert strings(read_histories(table, columns={"occasions": "fall:dry"})) == sorted(TICKS)
    data = read_histories(
        table, columns={"occasions": ["dry", "fall:wet"]}, intervals=[1, 2, 1, 1, 1]
    )
    assert strings(data) == sorted(ticks[-1] + ticks[:-1] for ticks in TICKS)
    assert data.times.tolist() == [1, 2, 4, 5, 6, 7]
    with refused("each named once"):
        read_histories(table, columns={"occasions": ["fall:dry", "wet"]})


@pytest.mark.parametrize(
    ("headers", "times"),
    [
        ("c11 c12 c21 c22 c23 c31", [1, 2, 3]),
        ("s1_n1 s1_n2 s2_n1 s2_n2 s2_n3 s4_n1", [1, 2, 4]),
        ("2001.1 2001.2 2002.1 2002.2 2002.3 2003.1", [2001, 2002, 2003]),
        ("A1 A2 B1 B2 B3 C1", [1, 2, 3]),
        ("X101 X102 X201 X202 X203 X301", [1, 2, 3]),
        ("2001-01-01 2001-01-02 2002-01-01 2002-01-02 2002-01-03 2003-01-02", [2001, 2002, 2003]),
    ],
)
def test_sessions_and_nights_in_the_headers(write, headers, times):
    path = write("w.csv", wide(headers).to_csv())
    data = read_histories(path, kind="robust")
    assert data.secondary.session.tolist() == [0, 0, 1, 1, 1, 2]
    assert data.times == pytest.approx(times, abs=0.004)
    if "-" not in headers:
        steps = np.diff(np.array(times)[data.secondary.session])
        assert data.same_records(read_histories(path, kind="robust", intervals=steps))
        assert 'kind = "robust"' in refusal(read_histories, path)
        assert np.diff(read_histories(path, kind="robust", intervals=[2, 5]).times).tolist() == [
            2,
            5,
        ]


def test_an_m_array_and_barkers_pairs_are_named(write):
    rows = ["year,2002,2003,2004,2005,never", "2001,9,3,1,0,40", "2002,0,12,2,1,35"]
    path = write("m.csv", "\n".join([*rows, "2003,0,0,8,2,44", "2004,0,0,0,11,39"]))
    assert "m-array" in refusal(read_histories, path)
    assert "M-arrays of 207 releases" in command("check", path)[1]
    pairs = "100000 121000 101200 120001 001210 001002 110000 000012 101010"
    for kind in (None, "live_dead"):
        with refused("Barker"):
            histories(dict.fromkeys(pairs.split(), 4), kind=kind)


@pytest.mark.parametrize("kind", ["recoveries", "live_dead"])
@pytest.mark.parametrize("form", ["years", "dates", "traits", "files"])
def test_a_date_of_death_is_the_same_as_a_row_for_it(write, kind, form):
    alive, dead = (SHEET[SHEET["status"] == status] for status in ("alive", "dead"))
    alive = alive.drop_duplicates("tag") if kind == "recoveries" else alive
    when = "year"
    if form == "dates":
        when = "date"
        alive = alive.assign(year=alive["year"].map("05/06/{}".format)).rename(
            columns={"year": when}
        )
        dead = dead.assign(year=dead["year"].map("20/02/{}".format)).rename(columns={"year": when})
    expected = read_histories(pd.concat([alive, dead]), kind=kind)
    alive, dead = alive.drop(columns="status"), dead[["tag", when]]
    deaths = dead.rename(columns={when: f"recovery_{when}"})
    if form == "traits":
        data = read_histories(alive, kind=kind, traits=deaths)
    elif form == "files":
        found = {"file": write("found.csv", dead.to_csv()), "columns": {"death_date": when}}
        data = read_histories([alive, found], kind=kind)
    else:
        data = read_histories(alive.merge(deaths, how="left"), kind=kind)
    assert (data.died >= 0).sum() == len(dead) and data.same_records(expected)
    assert strings(data) == strings(expected)


def test_dates_of_death_that_cannot_be(write):
    top = "ring,year,death_year,status\nA,2001,2003,dead\nB,2002,,alive\n"
    with refused("row 4", "after its death"):
        read_histories(write("r.csv", top + "C,2003,2001,dead"), kind="recoveries")
    with refused("row 4", "Give a date to each death"):
        read_histories(write("r.csv", top + "C,2003,,dead"), kind="recoveries")
    assert 'kind = "recoveries"' in refusal(read_histories, write("r.csv", top))


@settings(max_examples=10, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(st.integers(5, 40), st.integers(0, 5)), min_size=2, max_size=9))
def test_numbers_at_risk_are_marks_summary(write, rows):
    summary = "known fate group=1;\n" + "".join(f"{watched} {died};\n" for watched, died in rows)
    expected = read_histories(write("k.inp", summary))
    table = pd.DataFrame(rows, columns=["At risk", "Deaths"])
    data = read_histories(table.assign(week=range(1, len(rows) + 1)))
    assert np.diff(data.times).tolist() == np.diff(expected.times).tolist()
    assert data.kaplan_meier().equals(expected.kaplan_meier())


@pytest.mark.parametrize(
    ("times", "options", "steps"),
    [
        ({"year": [2001, 2001, 2001, 2002], "month": [1, 2, 3, 1]}, {}, 1),
        ({"year": 2001, "month": [1, 4, 7, 10]}, {}, 3),
        ({"year": [2001, 2002, 2003, 2006]}, {}, 1),
        (
            {"date": ["2001-01-01", "2001-01-08", "2001-01-15", "2001-03-01"]},
            {"occasion": "day"},
            7,
        ),
        ({"week": [1, 2, 3, 4]}, {"time_unit": "weeks"}, 7 / 365.25),
    ],
)
def test_survival_from_numbers_at_risk_is_the_share_that_lived(times, options, steps):
    herd = pd.DataFrame({**times, "collars": [20, 30, 25, 25], "deaths shot": [1, 0, 2, 1]})
    table = pd.concat(
        [herd.assign(herd="a", deaths_other=0), herd.assign(herd="b", deaths_other=1)]
    )
    columns = line(refusal(read_histories, table, **options), "columns")
    data = read_histories(table, kind="known_fate", **columns, **options)
    fit = estim.fit_models(data, survival="~ herd", goodness_of_fit=False).best
    assert fit.rates["estimate"].unique() ** steps == pytest.approx([0.96, 0.92], abs=1e-4)


def test_numbers_at_risk_that_cannot_be():
    table = pd.DataFrame(
        {"year": [2001, 2001, 2002], "month": [1, 2, 1], "at_risk": 9, "deaths": 1}
    )
    with refused("row 2", "same year"):
        read_histories(table, occasion="year")
    with refused("row 3", "fewer than the deaths"):
        read_histories(table.assign(deaths=[0, 1, 10]))


@pytest.mark.parametrize(
    ("header", "per_year", "options"),
    [
        ("days_tracked", 365.25, {}),
        ("exit_age (months)", 12, {}),
        ("exit_age", 365.25, {"time_unit": "days"}),
        ("duration", 365.25 / 7, {"time_unit": "weeks"}),
    ],
)
def test_ages_and_durations_in_other_units(header, per_year, options):
    years = np.array([0.2, 0.3, 0.35, 0.4])
    table = pd.DataFrame({"id": list("abcd"), header: years * per_year, "died": [1, 0, 1, 0]})
    lives = read_histories(table, kind="biographies", **options).biographies
    assert lives.exit_age == pytest.approx(years) and lives.knows_ages == ("age" in header)


def test_days_that_would_pass_for_years_are_doubted():
    table = pd.DataFrame({"id": list("abc"), "exit_age": [40, 90, 130], "died": 1})
    assert 'time_unit = "days"' in refusal(read_histories, table, kind="biographies")
    assert read_histories(table, kind="biographies", time_unit="years").animals == 3
    with refused("Remove time_unit"):
        read_histories(SHEET[SHEET["status"] == "alive"], time_unit="days")


def test_one_column_shows_the_order_of_all_the_dates():
    table = pd.DataFrame({"entry_date": ["01/07/2005", "02/07/2005"], "died": [1, 0]})
    data = read_histories(table.assign(exit_date=["28/12/2006", "01/07/2006"]), kind="biographies")
    assert data.biographies.exit_age == pytest.approx([545 / 365, 364 / 365])
    assert said(data, '"entry_date" are written day first')
    with refused("day_first"):
        read_histories(table.assign(exit_date="01/07/2006"), kind="biographies")


def test_a_thousands_mark_in_days_and_an_odd_cell_are_doubted():
    table = pd.DataFrame({"id": list("abc"), "days_tracked": ["340", "1.061", "95"], "died": 1})
    assert "thousands mark" in refusal(read_histories, table, kind="biographies")
    table = wide("t1 t2 t3 t4 t5 t6")
    assert strings(read_histories(table.replace("1", "１"))) == sorted(TICKS)
    table.iloc[0, 0] = "l"
    assert "state l occurs in one cell" in cautions(read_histories(table))[0]


@pytest.mark.parametrize("death", [["2003", "2001"], ["2004-02-01", "2001-12-01"]])
def test_a_death_does_not_take_the_month_of_its_marking(death):
    table = pd.DataFrame({"ring": list("abcd"), "year": [2001, 2001, 2003, 2004]})
    table = table.assign(month=[5, 6, 7, 7], day=1, death_date=[*death, "", ""])
    assert read_histories(table, kind="recoveries").died.tolist() == [2, 0, -1, -1]


def test_s_of_x_is_survival_or_the_number_alive():
    ages = {"x (age)": [0, 1, 2], "b(x)": [0, 1, 2]}
    chances, alive = (
        estim.read_life_table(pd.DataFrame({**ages, "S(x)": values})).summary()
        for values in ([0.5, 0.2, 0], [500, 250, 50])
    )
    assert chances.equals(alive) and chances["survival"].tolist() == [0.5, 0.2, 0]
