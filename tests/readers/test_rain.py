"""Monthly and daily rain."""

import numpy as np
import pandas as pd
import pytest

import estim
from tests.support import EXAMPLE, refused, said

DAYS = pd.date_range("1990-01-01", "1993-12-31")
DAILY = pd.Series(np.random.default_rng(1).integers(0, 60, len(DAYS)) / 10, DAYS)
MONTHLY = DAILY.resample("MS").sum().round(1)
ANNUAL = DAILY.groupby(DAYS.year).sum()


def parts(series):
    index = series.index
    return pd.DataFrame(
        {"year": index.year, "month": index.month, "day": index.day, "rain": series.values}
    )


def with_dates(series, form):
    return pd.DataFrame({"date": series.index.strftime(form), "rain": series.values})


FRENCH = [
    "janv.",
    "févr.",
    "mars",
    "avr.",
    "mai",
    "juin",
    "juil.",
    "août",
    "sept.",
    "oct.",
    "nov.",
    "déc.",
]
WIDE = parts(MONTHLY).pivot(index="year", columns="month", values="rain")
LAYOUTS = [
    DAILY,
    parts(DAILY),
    with_dates(DAILY, "%d/%m/%Y"),
    with_dates(DAILY, "%m/%d/%y"),
    with_dates(DAILY, "%Y-%m-%dT09:00:00")[::-1],
    parts(DAILY).pivot(index=["year", "month"], columns="day", values="rain"),
    parts(MONTHLY).drop(columns="day"),
    parts(MONTHLY).drop(columns="day").assign(month=FRENCH * 4),
    with_dates(MONTHLY, "%d/%m/%Y"),
    with_dates(MONTHLY, "%b %Y"),
    with_dates(MONTHLY, "%Y-%m"),
    with_dates(DAILY.resample("ME").sum(), "%Y-%m-%d"),
    with_dates(DAILY.resample("YS").sum(), "%Y-%m-%d"),
    WIDE,
    WIDE.set_axis(FRENCH, axis=1).assign(Total=ANNUAL),
]


@pytest.mark.parametrize("table", LAYOUTS)
def test_every_layout_gives_the_same_years(table):
    rain = estim.read_rainfall(table)
    assert rain.years.tolist() == ANNUAL.index.tolist()
    assert rain.mm == pytest.approx(ANNUAL.to_numpy())


def test_gaps_are_listed_and_never_dry():
    daily = DAILY.copy()
    daily["1991-03-01":"1991-03-18"], daily["1992-03-01":"1992-03-19"] = -9999, np.nan
    rain = estim.read_rainfall(daily[5:])
    assert rain.years.tolist() == [1990, 1991, 1993]
    assert rain.mm[1] == pytest.approx(daily["1991"].clip(lower=0).sum())
    assert said(rain, "1992 (19)") and said(rain, "1990 (5), 1991 (18)")
    assert len(estim.read_rainfall(daily, max_missing=0.1).years) == 4
    assert estim.read_rainfall(MONTHLY.drop("1991-02-01")).years.tolist() == [1990, 1992, 1993]
    with refused("dry"):
        estim.read_rainfall(DAILY[DAILY > 3])


def test_rain_years_and_seasons_are_named_by_their_start():
    rain = estim.read_rainfall(DAILY, year_starts=7, seasons={"wet": [11, 12, 1], "late": [2]})
    assert rain.years.tolist() == [1990, 1991, 1992]
    expected = [
        DAILY[a:b].sum()
        for a, b in (("1990-07", "1991-06"), ("1990-11", "1991-01"), ("1991-02", "1991-02"))
    ]
    assert rain.summary().iloc[0, 1:].tolist() == pytest.approx(expected)


def test_a_season_serves_in_formulas():
    annual = estim.read_rainfall(EXAMPLE / "simulated_rainfall.csv").summary()
    rows = [(year, m, mm if m == 12 else 9) for year, mm in annual.to_numpy() for m in range(1, 13)]
    rain = estim.read_rainfall(
        pd.DataFrame(rows, columns=["year", "month", "rain"]), seasons={"wet": [12, 1]}
    )
    models = estim.fit_models(
        EXAMPLE / "simulated_sightings.csv",
        rainfall=rain,
        survival=["~ lag(wet)", "~ lag(rain)"],
        goodness_of_fit=False,
    )
    assert models[0].neg2loglik == pytest.approx(models[1].neg2loglik)


def test_ghcn_files(write):
    table = pd.DataFrame(
        {"STATION": "US1", "DATE": DAYS.strftime("%Y%m%d"), "PRCP": (DAILY * 10).round()}
    )
    table = table.reset_index(drop=True)
    with refused("GHCN", "unit"):
        estim.read_rainfall(table)
    assert estim.read_rainfall(table, unit="0.1 mm").mm == pytest.approx(ANNUAL.to_numpy())
    lines = [
        f"USC00000001{year}{month:02d}{kind}"
        + "".join(f"{value:5.0f}  0" for value in [*10 * daily, *[-9999] * 3][:31])
        for (year, month), daily in DAILY.groupby([DAYS.year, DAYS.month])
        for kind in ("PRCP", "TMAX")
    ]
    assert estim.read_rainfall(write("s.dly", "\n".join(lines))).mm == pytest.approx(
        ANNUAL.to_numpy()
    )


def test_the_false_zero_at_barro_colorado_is_named(public_data):
    assert said(estim.read_rainfall(public_data / "rainfall" / "bci_monthly_long.csv"), "2019-12")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("date,rain\n01/02/1990,3\n03/04/1990,1\n01/03/1990,2\n", ["row 2", "day_first"]),
        ("date,rain\n1990-01-01,3\n1990-01-02,3\n1990-01-01,4\n", ["row 4", "1990-01-01", "again"]),
        ("date,rain\n1990-01-01,3\n1990-02-30,3\n", ["row 3", "not a date"]),
        ("date,rain\n1990-01-01,3\n1990-01-02,-1\n", ["row 3", "missing = [-1]"]),
        ("year,month,day,rain\n1990,2,28,1\n1990,2,30,4\n", ["row 3", "no day 30"]),
    ],
)
def test_bad_rain_is_refused(write, text, words):
    with refused("r.csv", *words):
        estim.read_rainfall(write("r.csv", text))
