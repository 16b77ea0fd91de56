"""Rain as loggers and weather services write it. The readings are simulated."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estim import read_rainfall
from tests.readers.field_sheets import cautions, line, refusal
from tests.support import refused, said

RNG = np.random.default_rng(1)
TIMES = pd.date_range("1991-01-01", "1993-12-31 23:00", freq="6h")
READINGS = pd.Series(RNG.integers(1, 60, len(TIMES)) / 5 * (RNG.random(len(TIMES)) < 0.1), TIMES)
DAILY = READINGS.resample("D").sum().round(1)
MONTHLY = DAILY.resample("MS").sum().round(1)
ANNUAL = DAILY.groupby(DAILY.index.year).sum()
MONTHS = MONTHLY.groupby([MONTHLY.index.month, MONTHLY.index.year]).sum().unstack()


def lines(series, form, top):
    """A file in which `form` writes each row from its time `t` and its `rain`."""
    return "\n".join([top, *(form.format(t=t, rain=rain) for t, rain in series.items())])


def assert_is_annual(rain):
    assert rain.years.tolist() == ANNUAL.index.tolist()
    assert rain.mm == pytest.approx(ANNUAL.to_numpy())


TOA5 = '"TOA5","Forest","CR1000","1"\n"TIMESTAMP","RECORD","Rain_Tot"\n"TS","RN","mm"\n"","","Tot"'
HOBO = '"Plot Title: 12"\n"#","Date Time, GMT-05:00","Rain, mm (LGR S/N: 12, SEN S/N: 9)"'
SENTENCES = """Monthly rain by year and month at the station
Location: 5078E 1767N, Lat 51.479 Lon -0.449, 25 metres amsl
Estimated data is marked with a * after the value.
   yyyy  mm   tmax    rain     sun
              degC      mm   hours"""
NOTES = "".join(f"# note {n}, on the rain of year {1900 + n}\n" for n in range(70))
FILES = {
    "timestamps": lines(READINGS, "{t},{rain}", "timestamp,precipitation"),
    "campbell": lines(READINGS, '"{t}",7,{rain}', TOA5),
    "hobo": lines(READINGS, "1,{t:%m/%d/%y %I:%M:%S %p},{rain}", HOBO),
    "time column": lines(READINGS, "{t:%d.%m.%Y;%H:%M};{rain}", "Date;Time;Rain"),
    "hour column": lines(READINGS, "{t:%Y,%j,%H%M},{rain}", "year,doy,hour,precip"),
    "called time": lines(READINGS, "{t:%Y-%m-%dT%H:%M},{rain}", "lat,lon\n3.5,4\n\ntime,rain (mm)"),
    "rate": lines(READINGS / 6, "{t},{rain}", "date,rain (mm/h)"),
    "day of year": lines(DAILY, "{t:%Y,%j},{rain},9", NOTES + "year,yday,prcp (mm/day),tmax"),
    "day without month": lines(DAILY, "{t:%Y %j} {rain}", "Gauge by the river\nyear day rain (mm)"),
    "ordinal dates": lines(DAILY, "{t:%Y%j},{rain}", "date,rain_onsite"),
    "sentences": lines(MONTHLY, "   {t:%Y  %m}  8.5  {rain}  ---", SENTENCES) + "  Provisional",
    "units": lines(MONTHLY / 25.4, "{t:%Y-%m-%d},{rain}", "date,rain\nyyyy-mm-dd,inches"),
    "monthly rate": lines(
        MONTHLY / MONTHLY.index.days_in_month, "{t:%Y-%m},{rain}", "date,prcp (mm/day)"
    ),
    "years across": MONTHS.rename_axis("Month").to_csv() + "Total," + ",".join(map(str, ANNUAL)),
    "named months": MONTHS.set_axis(MONTHLY.index[:12].strftime("%b")).to_csv(),
    "unit in a title": lines(MONTHLY / 25.4, "{t:%Y-%m},{rain}", "Rainfall (inches)\ndate,rain"),
    "unit in a column": lines(MONTHLY / 10, "{t:%Y-%m},{rain},cm", "date,rain,unit"),
    "summaries": lines(MONTHLY, "{t:%Y,%m},{rain}", "year,month,rain") + "\n1993,Annual,812",
    "days by months": DAILY.groupby([DAILY.index.year, DAILY.index.day, DAILY.index.strftime("%b")])
    .sum()
    .unstack()
    .rename_axis(["year", "day"])
    .to_csv(),
    "one row": ANNUAL.to_frame("Forest").T.rename_axis("station").to_csv(),
    "days by years": DAILY.groupby([DAILY.index.day_of_year, DAILY.index.year])
    .sum()
    .unstack()
    .rename_axis("DOY")
    .to_csv(),
}


@pytest.mark.parametrize("name", FILES)
def test_every_file_gives_the_same_years(write, name):
    rain = read_rainfall(write("r.csv", FILES[name]))
    assert_is_annual(rain)
    assert len(cautions(rain)) == ("rate" in name or name == "hobo")


@pytest.mark.parametrize("separator", ", ;")
@pytest.mark.parametrize("sentences", [1, 30, 185])
def test_a_preamble_can_be_longer_than_the_table(write, separator, sentences):
    preamble = "".join(
        f"Note {n}: rain{', and more' * (n % 3)} by year\n" for n in range(sentences)
    )
    rain = pd.Series(np.arange(10) * 10.5 + 700, range(1990, 2000))
    text = lines(rain, f"{{t}}{separator}{{rain}}", f"{preamble}year{separator}rain")
    assert read_rainfall(write("r.txt", text)).mm.tolist() == rain.tolist()


def test_a_logger_in_a_series_a_workbook_or_overlapping_files(write, tmp_path):
    assert_is_annual(read_rainfall(READINGS))
    READINGS.rename("rain").rename_axis("date").to_excel(tmp_path / "r.xlsx")
    assert_is_annual(read_rainfall(tmp_path / "r.xlsx"))
    first = write("a.csv", lines(READINGS[:3000], "{t},{rain}", "date,rain (mm)"))
    second = write("b.csv", lines(READINGS[3000:] / 10, "{t},{rain}", "Timestamp,Precip (cm)"))
    assert_is_annual(read_rainfall([first, second]))
    overlapping = read_rainfall(pd.concat([READINGS[:3000], READINGS[2900:]]))
    assert_is_annual(overlapping)
    assert said(overlapping, "set aside 100 readings")


def test_missing_readings_count_as_parts_of_days():
    rain = read_rainfall(READINGS.drop(READINGS["1992-03-01":"1992-10-26"].index[::12]))
    assert rain.years.tolist() == [1991, 1993] and said(rain, "1992 (20)")


@pytest.mark.parametrize("period", [TIMES.year * 0, TIMES.year, TIMES.date])
def test_running_totals_are_asked_about_and_differenced(period):
    totals = READINGS.groupby(period).cumsum().round(1)
    if period[0] != TIMES.date[0]:
        assert "cumulative = true" in refusal(read_rainfall, totals)
    assert_is_annual(read_rainfall(totals, cumulative=True))


def test_a_list_of_tips_needs_the_word_that_other_days_were_dry():
    tips = READINGS[READINGS > 0]
    rain = read_rainfall(tips, **line(refusal(read_rainfall, tips), "accept"))
    assert_is_annual(rain)
    assert_is_annual(read_rainfall((DAILY * 5).round(), unit="0.2 mm"))


@given(st.lists(st.integers(1, 9), min_size=1, max_size=6), st.booleans())
def test_totals_over_several_days_make_a_complete_year(lengths, keep_empty_rows):
    days = DAILY["1991"]
    ends = np.cumsum(np.resize(lengths, 365))
    reading = np.searchsorted(ends, np.arange(365), side="right")
    table = pd.DataFrame({"date": days.index, "rain": days.to_numpy(), "days": 1})
    table = table.groupby(reading).agg({"date": "last", "rain": "sum", "days": "sum"})
    if keep_empty_rows:
        table = table.set_index("date").reindex(days.index).rename_axis("date")
    rain = read_rainfall(table, max_missing=0)
    assert rain.mm == pytest.approx([ANNUAL[1991]])


def test_noaas_totals_over_several_days(write):
    table = pd.DataFrame({"STATION": "US1", "DATE": DAILY.index, "PRCP": DAILY.to_numpy()})
    table.loc[129, ["MDPR", "DAPR"]] = table.loc[100:129, "PRCP"].sum(), 30
    table.loc[100:129, "PRCP"] = np.nan
    assert_is_annual(read_rainfall(table, unit="mm"))
    tenths = (10 * table.set_index("DATE")[["PRCP", "MDPR"]]).assign(DAPR=table["DAPR"].to_numpy())
    text = [
        f"USC00000001{year}{month:02d}{name}"
        + "".join(f"{value:5.0f}  0" for value in [*rows[name].fillna(-9999), *[-9999] * 3][:31])
        for (year, month), rows in tenths.groupby([DAILY.index.year, DAILY.index.month])
        for name in tenths
    ]
    assert_is_annual(read_rainfall(write("s.dly", "\n".join(text))))


def test_the_flags_of_noaas_months_and_years():
    flags = np.full(36, ",,,W", dtype=object)
    flags[[0, 1, 14, 24, 25, 26, 27]] = ",T,,W", "2,a,,W", ",,X,W", *["5,,,W"] * 4
    table = pd.DataFrame({"DATE": MONTHLY.index.strftime("%Y-%m"), "PRCP": MONTHLY.to_numpy()})
    rain = read_rainfall(table.assign(PRCP_ATTRIBUTES=flags))
    assert (rain.years.tolist(), rain.mm[0]) == ([1991], pytest.approx(ANNUAL[1991]))
    assert said(rain, "1992 (31), 1993 (20)") and said(rain, "1991 (2)")
    years = pd.DataFrame({"DATE": ANNUAL.index, "PRCP": ANNUAL.to_numpy(), "PRCP_ATTRIBUTES": ",W"})
    assert_is_annual(read_rainfall(years))


@pytest.mark.parametrize(
    ("header", "mm"),
    [
        *(
            (name, 1)
            for name in ("Rain in Kirindy", "Rain in mm", "rain_in_forest", "Rain at 900 m")
        ),
        *((name, 1) for name in ("Rain (l/m2)", "Rain in Kirindy (mm)", "Rain M. Smith")),
        *((name, 25.4) for name in ("Rain (in)", "rain_in", "Rain in inches", "Rain, in (gauge)")),
        ("Rain (0.1 mm)", 0.1),
        ("Rain (tenths of mm)", 0.1),
        ("Rain (hundredths of an inch)", 0.254),
        ("Rain [m]", 1000),
        ("RainCm", 10),
    ],
)
def test_the_unit_in_a_header(header, mm):
    assert_is_annual(read_rainfall(pd.DataFrame({"year": ANNUAL.index, header: ANNUAL / mm})))


def test_a_unit_that_makes_the_rain_absurd():
    table = pd.DataFrame({"year": ANNUAL.index, "rain (in)": ANNUAL})
    message = refusal(read_rainfall, table)
    assert 'unit = "mm"' in message
    assert_is_annual(read_rainfall(table, unit="mm"))
    assert read_rainfall(table, **line(message, "accept")).mm[0] > 20_000
    assert 'unit = "in"' in cautions(read_rainfall(ANNUAL / 25.4))[0]
    assert not cautions(read_rainfall(ANNUAL / 25.4, unit="mm"))


def test_a_column_of_totals_is_checked_against_the_months():
    table = MONTHS.T.set_axis(MONTHLY.index[:12].strftime("%b"), axis=1).rename_axis("year")
    assert not cautions(read_rainfall(table.assign(Total=ANNUAL)))
    rain = read_rainfall(table.assign(Total=ANNUAL + np.array([0, 100, 0])))
    assert '"Total" is not the sum of its row for 1992' in cautions(rain)[0]


def test_two_stations_are_never_taken_for_one_logger():
    with refused("appears again", "where"):
        read_rainfall(pd.concat([READINGS, READINGS + 1]))


def test_a_column_called_date_can_hold_the_day_of_the_month(write):
    text = lines(DAILY, "{t.year},{t.month},{t.day},{rain}", "Year,Month,Date,Rain")
    assert_is_annual(read_rainfall(write("r.csv", text)))


def test_a_bad_cell_of_a_wide_table_is_named_by_its_column():
    table = MONTHS.T.set_axis(MONTHLY.index[:12].strftime("%b"), axis=1).rename_axis("year")
    with refused('row 2, column "Mar"', "wet"):
        read_rainfall(table.assign(Mar=["1", "wet", "3"]))


@pytest.mark.parametrize("months_across", [True, False])
def test_a_wide_table_of_rain_years_runs_on(months_across):
    months = MONTHLY["1991-07":"1993-06"]
    names = pd.Index(months.index[:12].strftime("%b"), name="month")
    table = pd.DataFrame(
        months.to_numpy().reshape(2, 12), pd.Index([1991, 1992], name="year"), names
    )
    rain = read_rainfall(table if months_across else table.T, year_starts=7)
    assert rain.mm == pytest.approx([months[:12].sum(), months[12:].sum()])


def noaa_file(layout, rows):
    """Days with the `tenths` of a mm and the flags `m` and `q`, in one of NOAA's layouts."""
    if layout == "dly":
        cells = rows.apply(lambda r: f"{r.tenths:5d}{r.m:1}{r.q:1}0", axis=1)
        months = cells.groupby(rows.index.strftime("%Y%m")).sum()
        return "".join(f"USC00000001{month}PRCP{text}\n" for month, text in months.items())
    top, form = {
        "gsod": ("STATION,DATE,PRCP,PRCP_ATTRIBUTES,FRSHTT", "1,{t:%F},{inches},{gsod},000000"),
        "export": ("DATE,PRCP,PRCP_ATTRIBUTES", '{t:%F},{mm},"{m},{q},7"'),
        "long": ("ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG", LONG),
        "bare": ("", LONG),
    }[layout]
    rows = rows.assign(mm=rows["tenths"] / 10, inches=rows["tenths"] / 254)
    rows["gsod"] = np.where(rows["m"] + rows["q"] == "", "G", "I")
    return "\n".join([top, *(form.format(t=t, **row) for t, row in rows.to_dict("index").items())])


LONG = "US1,{t:%Y%m%d},TMAX,215,,,7\nUS1,{t:%Y%m%d},PRCP,{tenths},{m},{q},7"


@pytest.mark.parametrize("layout", ["gsod", "export", "long", "bare", "dly"])
def test_unreported_and_failed_days_are_missing(write, layout):
    rows = pd.DataFrame({"tenths": (10 * DAILY).round().astype(int), "m": "", "q": ""})
    rows.loc["1992-03-01":"1992-08-31", ["tenths", "m"]] = 0, "P"
    rows.loc["1993-05-05", ["tenths", "q"]] = 8000, "G"
    rain = read_rainfall(write("s.dly" if layout == "dly" else "s.csv", noaa_file(layout, rows)))
    assert rain.years.tolist() == [1991, 1993] and said(rain, "1992 (184)")
    assert rain.mm == pytest.approx([ANNUAL[1991], ANNUAL[1993] - DAILY["1993-05-05"]])


def test_a_long_table_that_is_not_noaas_keeps_its_unit():
    table = pd.DataFrame({"date": DAILY.index, "element": "PRCP", "value": 2})
    assert read_rainfall(table, columns={"rain": "value"}).mm.tolist() == [730, 732, 730]
