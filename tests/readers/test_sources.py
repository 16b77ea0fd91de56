"""Several files, tables of traits, days and sessions, R and pandas, and how a file was saved."""

import gzip
import io
import shutil
import sqlite3
import subprocess
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import estim
from estim import read_histories
from tests.readers.field_sheets import cautions, live, records, refusal, simulated, strings
from tests.readers.test_forms import ods
from tests.support import histories, refused, said

LIVE = live(simulated())
TRUTH = records(LIVE)
IS_FIRST = ~LIVE["tag"].duplicated()
SEXES = LIVE[IS_FIRST]["sex"].value_counts().to_dict()
MATRIX = pd.crosstab(LIVE["tag"], LIVE["year"]).to_numpy()
with_files = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def saved(frame, path, **options):
    frame.to_csv(path, index=False, **options)
    return path


def test_ringing_and_resightings_apart_with_their_own_headers(tmp_path):
    ringing = LIVE[IS_FIRST].rename(columns={"tag": "Ring no", "year": "Ringed_year"})
    seen = LIVE[~IS_FIRST]
    seen = pd.DataFrame({"DateofCapture": "25/06/" + seen["year"].astype(str), "bird": seen["tag"]})
    files = [saved(ringing, tmp_path / "ringing.csv"), saved(seen, tmp_path / "seen.csv", sep=";")]
    data = read_histories(files)
    assert (strings(data), data.groups["sex"], cautions(data)) == (TRUTH, SEXES, [])
    with refused('seen.csv has no column "sex"', "traits"):
        read_histories(files, where={"sex": "F"})
    entry = {"file": files[0], "where": {"sex": "F"}}
    for halved in (
        read_histories(files, leave_out={"sex": "M"}),
        read_histories([entry, files[1]]),
    ):
        assert said(halved, "kept their rows with no value")
    females = read_histories(files, traits=files[0], where={"sex": "F"})
    assert strings(females) == records(LIVE[LIVE["sex"] == "F"])
    misread = pd.concat([seen, seen[:1].assign(bird="I07")]).rename(columns={"bird": "mark7"})
    entry = {"file": saved(misread, files[1]), "columns": {"animal": "mark7"}}
    assert (
        f'"I07" (row {len(seen) + 2} of seen.csv)' in cautions(read_histories([files[0], entry]))[0]
    )


def test_a_file_or_a_sheet_for_each_year(tmp_path):
    with pd.ExcelWriter(book := tmp_path / "all.xlsx") as writer:
        for year, rows in LIVE.groupby("year"):
            saved(rows.drop(columns="year"), tmp_path / f"census_{year}.csv")
            rows.drop(columns="year").to_excel(writer, sheet_name=str(year), index=False)
    for data in (read_histories(tmp_path / "census_*.csv"), read_histories(book, sheet="*")):
        assert (strings(data), data.times[0], cautions(data)) == (TRUTH, 2001, [])
    assert read_histories(book, sheet=["2001", "2002"]).occasions == 2
    (tmp_path / "census_2009.csv").write_text("tag,year\n101,20o9\n")
    with refused("census_2009.csv, row 2", "20o9"):
        read_histories(tmp_path / "census_*.csv")


def test_parts_that_cannot_be_joined_are_refused():
    with refused("no column for the state"):
        read_histories([LIVE[IS_FIRST], LIVE[~IS_FIRST].assign(stage="adult")])
    with refused("same rows"):
        estim.read_troops([sizes := pd.DataFrame({"size": [2, 3, 3, 5, 8, 4]}), sizes])
    recoveries = simulated().query("status == 'dead'").drop(columns="status")
    assert 'in "file"' in refusal(read_histories, [LIVE, recoveries])


def test_a_table_of_traits():
    traits = (
        LIVE[IS_FIRST].rename(columns={"tag": "ID"}).assign(mass=np.arange(120) / 4, fate="dead")
    )
    data = read_histories(LIVE.drop(columns="sex"), traits=traits[::-1])
    mass = next(trait for trait in data.traits if trait.name == "mass")
    assert (strings(data), data.groups["sex"], cautions(data)) == (TRUTH, SEXES, [])
    assert mass.values.tolist() == traits["mass"].tolist()
    assert 'no row for 1 animal: "101"' in cautions(read_histories(LIVE, traits=traits[1:]))[0]
    with refused('"101" has several values for "mass"'):
        read_histories(LIVE, traits=pd.concat([traits, traits[:1].assign(mass=9)]))
    lost = read_histories(LIVE, traits=traits, not_released={"fate": "dead"})
    assert strings(lost) == TRUTH and not lost.released.any()
    young = pd.DataFrame({"id": "a", "year": [1991, 1992, 1993], "bred": ["no", "no", "yes"]})
    born = pd.DataFrame({"id": ["a"], "birth_year": [1990]})
    assert strings(read_histories(young, traits=born)) == ["124"]


@with_files
@given(
    st.lists(
        st.tuples(*[st.text("a/ 1", min_size=1, max_size=3).map("k{}k".format)] * 2),
        min_size=1,
        unique=True,
    )
)
def test_names_of_several_columns_never_merge(names):
    rows = [(*name, year) for name in names for year in (2000, 2001)]
    sheet = pd.DataFrame(rows, columns=["left", "right", "year"])
    assert read_histories(sheet, columns={"animal": ["left", "right"]}).animals == len(names)


def test_leave_out_is_the_reverse_of_where():
    males = read_histories(LIVE, leave_out={"SEX": "f"})
    assert strings(males) == strings(read_histories(LIVE, where={"sex": "M"}))
    with refused('no row has "X"'):
        read_histories(LIVE, leave_out={"sex": "X"})


def on_days(days):
    """The sightings with each year turned into the day with that number."""
    dates = pd.Timestamp("2019-12-20") + pd.to_timedelta(
        np.array(days)[LIVE["year"] - 2001], unit="D"
    )
    return LIVE.drop(columns="year").assign(date=dates)


def test_days_are_occasions_with_the_intervals_between_them(tmp_path):
    days = [0, 1, 2, 7, 8, 14, 15, 17]
    sheet = on_days(days)
    with refused("only one occasion", 'occasion = "day"'):
        read_histories(sheet[sheet["date"] < "2020"])
    data = read_histories(sheet, occasion="day")
    assert (strings(data), data.time_unit, list(data.times - 1)) == (TRUTH, "day", days)
    assert data.year_of(data.times).tolist() == [2019] * 5 + [2020] * 3
    typed = histories(pd.Series(TRUTH).value_counts().to_dict(), intervals=np.diff(days))
    fit, same = (estim.fit_models(one, goodness_of_fit=False).best for one in (data, typed))
    assert fit.neg2loglik == pytest.approx(same.neg2loglik)
    estim.save(fit, tmp_path / "fit.json")
    assert estim.load(tmp_path / "fit.json").simulate().time_unit == "day"


@pytest.mark.parametrize(
    ("gap", "unit", "step"), [(7, "day", 7), (61, "month", 2), (365, "year", 1)]
)
def test_sessions_are_ordered_and_spaced_by_their_dates(gap, unit, step):
    names = np.array(list("hbfaecgd"))
    sheet = on_days(gap * np.arange(8)).assign(trip=names[LIVE["year"] - 2001])
    data = read_histories(sheet, columns={"session": "trip"})
    assert (strings(data), data.time_unit) == (TRUTH, unit)
    assert np.diff(data.times) == pytest.approx(step, rel=0.01)


@pytest.mark.parametrize(
    ("form", "step", "unit"), [("%d/%m/%Y", "7D", "day"), ("%b %Y", "2MS", "month")]
)
def test_columns_that_are_headed_by_dates(write, form, step, unit):
    dates = pd.date_range("2019-06-01", periods=8, freq=step).strftime(form)
    data = read_histories(
        write("w.csv", pd.DataFrame(MATRIX, columns=dates).rename_axis("id").to_csv())
    )
    assert (strings(data), data.time_unit, set(np.diff(data.times))) == (
        TRUTH,
        unit,
        {int(step[0])},
    )


def test_sessions_without_dates():
    index = LIVE["year"] - 2001
    sheet = LIVE.drop(columns="year")
    assert strings(read_histories(sheet.assign(session="S" + (index + 5).astype(str)))) == TRUTH
    names = ["pre", "early", "mid", "late", "post", "extra", "final", "last"]
    named = sheet.assign(session=np.array(names)[index])
    with refused("occasion = ["):
        read_histories(named)
    data = read_histories(named, occasion=names, intervals=[1, 2, 1, 1, 1, 1, 3])
    assert (strings(data), data.times[-1]) == (TRUTH, 11)
    with refused('"last" is not among the sessions'):
        read_histories(named, occasion=names[:-1])
    seasons = sheet.assign(year=2001 + index // 2, season=np.array(["wet", "dry"])[index % 2])
    assert strings(read_histories(seasons, occasion=["wet", "dry"])) == TRUTH
    dated = on_days(182 * np.arange(8)).assign(season=seasons["season"])
    assert strings(read_histories(dated, occasion="session")) == TRUTH


def r_csv(frame, separator=",", corner=True):
    """As R's write.csv, or without the corner cell as its write.table."""
    text = frame.rename(index=str).to_csv(quoting=2, sep=separator, lineterminator="\n")
    return text if corner else text.removeprefix(f'""{separator}')


def test_the_default_output_of_r_and_pandas(write):
    named = pd.DataFrame(MATRIX, range(1, 121), [f"V{n + 1}" for n in range(8)])
    subset = LIVE.set_axis(3 * LIVE.index + 2)
    floats = pd.concat(
        [LIVE.astype({"tag": float}), pd.DataFrame({"year": [2001]})], ignore_index=True
    )
    texts = [r_csv(named), r_csv(named, " ", False), r_csv(named.set_axis(range(5, 245, 2)), ";")]
    texts += [r_csv(subset), r_csv(subset, " ", False), LIVE.to_csv(), floats.to_csv()]
    for frame in (pd.DataFrame(MATRIX), pd.DataFrame(MATRIX * 1.0), pd.DataFrame(MATRIX > 0)):
        texts += [frame.to_csv(), frame.to_csv(index=False)]
    for text in texts:
        data = read_histories(write("h.csv", text))
        assert strings(data) == TRUTH and data.times[0] in (1, 2001), text[:80]
        assert not [trait for trait in data.traits if trait.name.startswith("column")]
    assert strings(read_histories(pd.DataFrame(MATRIX))) == TRUTH
    for text in (
        '"","x"\n"1",2\n"2",5\n"3",2\n',
        pd.Series([2, 5, 2]).to_csv(),
        '"","Var1","Freq"\n"1","2",2\n"2","5",1',
    ):
        assert estim.read_troops(write("t.csv", text)).mean_size == 3
    rain = pd.Series([800.5, 650.25], [1990, 1991])
    assert estim.read_rainfall(write("r.csv", rain.rename("rain").to_csv())).mm.tolist() == [
        800.5,
        650.25,
    ]


@pytest.mark.parametrize(
    ("text", "stages"),
    [
        ('"","V1","V2"\n"1",0,1.5\n"2",0.4,0.8\n', ["1", "2"]),
        ('"V1","V2"\n0,1.5\n0.4,0.8\n', ["1", "2"]),
        ('"V1" "V2"\n"1" 0 1.5\n"2" 0.4 0.8\n', ["1", "2"]),
        ('"","a","b"\n"1",0,1.5\n"2",0.4,0.8\n', ["a", "b"]),
        ('"","V1","V2"\n"a",0,1.5\n"b",0.4,0.8\n', ["a", "b"]),
        ('"","X1","small.adult"\n"1",0,1.5\n"small adult",0.4,0.8\n', ["1", "small adult"]),
        (",0,1\n0,0,1.5\n1,0.4,0.8\n", ["0", "1"]),
    ],
)
def test_matrices_from_r_and_pandas(write, text, stages):
    matrix = estim.project(estim.read_matrix(write("m.csv", text))).matrix
    assert list(matrix.columns) == stages
    assert matrix.to_numpy().ravel() == pytest.approx([0, 1.5, 0.4, 0.8])


def test_r_data_files(tmp_path):
    import rdata

    sheet = LIVE.astype({"tag": object, "sex": "category"})
    rdata.write_rds(tmp_path / "one.rds", sheet)
    study = {"ch": MATRIX, "mass": np.arange(120.0), "count": np.arange(8.0)}
    objects = {"sightings": sheet, "study": study, "sizes": np.array([2, 5, 2])}
    rdata.write_rda(path := tmp_path / "all.RData", objects, compression="xz")
    for data in (read_histories(tmp_path / "one.rds"), read_histories(path, sheet="sightings")):
        assert (strings(data), data.groups["sex"], cautions(data)) == (TRUTH, SEXES, [])
    matrix = read_histories(path, sheet="ch")
    assert (strings(matrix), [trait.name for trait in matrix.traits]) == (TRUTH, ["mass"])
    assert estim.read_troops(path, sheet="sizes").mean_size == 3
    assert said(read_histories(path), 'only the table "sightings"')
    (tmp_path / "cut.rds").write_bytes(
        gzip.compress(gzip.decompress((tmp_path / "one.rds").read_bytes())[:300])
    )
    with refused("cut.rds is an R file that cannot be read"):
        read_histories(tmp_path / "cut.rds")


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_what_r_itself_saves_reads_as_its_csv_does(tmp_path):
    script = """
    d <- data.frame(tag = c("007", "007", "é", "é"), sex = factor(c("f", NA, "m", "m")),
                    date = as.Date(c("2001-03-04", "2002-12-31", "2001-01-01", "2003-01-01")))
    p <- transform(d, date = as.POSIXct(paste(date, "00:30"), tz = "Australia/Sydney"))
    m <- matrix(c(1, NA, 0, 1, 1, 1), 2); rain <- ts(c(800, 900), start = 1990); f <- function(x) x
    save(d, p, m, rain, f, file = "all.rda"); write.csv(d, "d.csv"); write.csv(m, "m.csv")
    """
    subprocess.run(["Rscript", "-"], input=script.encode(), cwd=tmp_path, check=True)
    for name, file in (("d", "d.csv"), ("p", "d.csv"), ("m", "m.csv")):
        ours, theirs = (
            read_histories(tmp_path / "all.rda", sheet=name),
            read_histories(tmp_path / file),
        )
        assert (strings(ours), ours.groups) == (strings(theirs), theirs.groups)
    assert estim.read_rainfall(tmp_path / "all.rda", sheet="rain").years.tolist() == [1990, 1991]


def test_other_formats_are_named(tmp_path):
    database = sqlite3.connect(tmp_path / "a.db")
    database.execute("create table t (x)")
    database.close()
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as opened:
        opened.writestr("a.csv", "size")
    contents = {
        "a PDF": b"%PDF-1.7",
        "compressed": gzip.compress(b"a"),
        "a zip": archive.getvalue(),
    }
    contents |= {"a web page": b"<!DOCTYPE html>", "a JSON": b'[{"tag": 1}]'}
    for name, content in (contents | {"an SQLite": (tmp_path / "a.db").read_bytes()}).items():
        (tmp_path / "data.csv").write_bytes(content)
        with refused(f"data.csv is {name}"):
            read_histories(tmp_path / "data.csv")


@pytest.mark.parametrize(
    ("encoding", "sites"),
    [
        ("cp1250", ["Białowieża", "Łódź", "Puszcza Śląska"]),
        ("iso8859_2", ["Białowieża", "Łódź", "Puszcza Śląska"]),
        ("mac_roman", ["Forêt", "Rivière", "Zoé"]),
        ("cp850", ["Forêt", "Rivière", "Müritz"]),
        ("cp1251", ["Беловежская пуща", "Москва", "Озеро"]),
        ("cp1252", ["Forêt", "São João", "Müritz 5 m²"]),
    ],
)
def test_code_pages_are_detected_or_given(write, encoding, sites):
    text = "\n".join(["ch,site", *(f"110,{site}" for site in sites)])
    for options in ({}, {"encoding": encoding}):
        data = read_histories(write("h.csv", text, encoding), **options)
        assert set(data.groups["site"]) == set(sites)
        assert said(data, "encoding = ") != bool(options)
    with refused("line 2 is not utf-8"):
        read_histories(write("h.csv", text, encoding), encoding="utf-8")


@with_files
@given(
    st.sampled_from(",;\t|:~"), st.lists(st.text('aé1 ,;|"', max_size=5), min_size=4, max_size=4)
)
def test_any_cells_survive_a_given_separator(write, separator, notes):
    sheet = pd.DataFrame({"tag": list("aabc"), "year": [2000, 2001, 2000, 2001], "note": notes})
    path = write("s.csv", sheet.to_csv(sep=separator, index=False))
    assert strings(read_histories(path, separator=separator)) == ["01", "10", "11"]


@pytest.mark.parametrize("mark", "|;")
def test_a_sign_within_every_row_is_not_the_separator(write, mark):
    assert (
        strings(
            read_histories(write("s.csv", LIVE.assign(rings=f"GX{mark}RM").to_csv(index=False)))
        )
        == TRUTH
    )


def test_histories_with_commas_without_a_header_or_saved_as_inp(write):
    assert strings(histories({"A,0,B": 1, "0,B,B": 2})) == ["0BB", "0BB", "A0B"]
    assert histories({"juv,0,ad": 1}).states == ("ad", "juv")
    assert strings(read_histories(write("h.inp", "ch\tfreq\n101\t2\n"))) == ["101", "101"]
    rows = ["1020", "0212", "2200", "1102", "0110"]
    assert strings(read_histories(write("h.txt", "\n".join(map(" ".join, rows))))) == sorted(rows)
    with refused("frequency"):
        read_histories(write("h.txt", "1 0 1 2\n0 1 1 1\n1 1 0 7\n0 1 0 1\n"))


def test_spreadsheet_errors_are_named_by_their_cell(write, tmp_path):
    import openpyxl
    import xlwt

    rows = [["id", 2001, 2002, 2003], ["a", 1, None, 1], ["b", 1, "#REF!", 1]]
    book, old = openpyxl.Workbook(), xlwt.Workbook()
    old.add_sheet("empty")
    sheet = old.add_sheet("data")
    for r, row in enumerate(rows):
        book.active.append(row)
        for c, value in enumerate(row):
            (sheet.row(r).set_cell_error if value == "#REF!" else sheet.row(r).write)(c, value)
    book.save(tmp_path / "w.xlsx")
    old.save(tmp_path / "w.xls")
    text = write("w.csv", "id,2001,2002,2003\na,1,,1\nb,1,#N/A,1\n")
    with zipfile.ZipFile(ods([[cell or 0 for cell in row] for row in rows], tmp_path)) as plain:
        parts = {name: plain.read(name).decode() for name in plain.namelist()}
    space = 'xmlns:c="urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"'
    error = f'"string" office:string-value="" {space} c:value-type="error"><text:p>#REF!'
    with zipfile.ZipFile(tmp_path / "w.ods", "w") as marked:
        for name, part in parts.items():
            marked.writestr(name, part.replace('"string"><text:p>#REF!', error))
    for path in (tmp_path / "w.xlsx", tmp_path / "w.xls", tmp_path / "w.ods", text):
        with refused('row 3, column "2002"', "spreadsheet error"):
            read_histories(path)


def test_a_column_called_time_is_treated_as_one_called_trend():
    for name in ("time", "trend"):
        sheet = pd.DataFrame({"ch": ["110", "101", "111"], name: [1, 2, 3]})
        with refused(f'"{name}" has a meaning of its own'):
            estim.fit_models(sheet, survival=f"~ {name}")


def test_a_written_file_reads_back_whole(tmp_path):
    stages = np.where(IS_FIRST, "young bird", "adult")
    sheets = {"day": on_days([0, 1, 2, 7, 8, 14, 15, 17]), "year": LIVE.assign(stage=stages)}
    sheets["month"] = on_days(31 * np.arange(8)).assign(stage="adult")
    for occasion, sheet in sheets.items():
        data = read_histories(sheet.assign(mass=LIVE["tag"].astype(int) / 8), occasion=occasion)
        estim.write_inp(data, path := tmp_path / f"{occasion}.inp")
        again = read_histories(path)
        for name in ("states", "groups", "time_unit"):
            assert getattr(again, name) == getattr(data, name)
        assert (strings(again), again.times.tolist()) == (strings(data), data.times.tolist())
        assert sorted(again.traits[1].values) == sorted(data.traits[1].values)
    assert set(path.read_text().splitlines()[-1].split()[0]) == {"0", "1"}
