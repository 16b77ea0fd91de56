"""Habits of real field sheets that could pass for something else. Every sheet here is invented."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import estim
from estim import read_counts, read_histories, read_rainfall
from estim.readers.weather.yearly import read_future_rain
from estim.study.starter import write_starter
from tests.readers.field_sheets import (
    cautions,
    in_full,
    line,
    live,
    records,
    refusal,
    simulated,
    strings,
)
from tests.support import refused

SHEET = simulated()
LIVE = live(SHEET)
TRUTH = records(LIVE)
TICKS = pd.crosstab(LIVE["tag"], LIVE["year"]).clip(upper=1).reset_index(drop=True)
YEARS = np.arange(2001, 2009)
MONTHS = pd.date_range("2001-01-01", periods=48, freq="MS")
RAIN = np.tile([1.25, 8, 30, 90, 150, 210, 180, 120, 60, 20, 5, 0], 4)


def started(table, folder):
    """The study that `estim init` writes for a table."""
    table.to_csv(folder / "s.csv", index=False)
    (folder / "s.toml").unlink(missing_ok=True)
    write_starter([folder / "s.csv"], folder / "s.toml")
    return tomllib.loads((folder / "s.toml").read_text(encoding="utf-8"))


def findings(read, table):
    with pytest.raises(estim.InputError) as caught:
        read(table)
    return [finding.text for finding in caught.value.findings]


def test_a_collar_that_was_used_again_is_contested_by_a_column_of_any_header():
    sheet = LIVE[["year"]].assign(Bear="B" + LIVE["tag"], collar=LIVE["tag"].astype(int) % 40)
    keys = line(refusal(read_histories, sheet), "columns")
    assert strings(read_histories(sheet, **keys)) == TRUTH
    girths = np.random.default_rng(1).integers(60, 140, len(LIVE))
    measured = LIVE.rename(columns={"tag": "collar"}).assign(girth=girths)
    assert strings(read_histories(measured)) == TRUTH


@pytest.mark.parametrize(
    "headers", ["may1 may2 may3 may4 may5 jun1 jun2 jun3", "marked r1 r2 r3 r4 r5 r6 r7"]
)
def test_occasions_beside_the_longest_run_of_headers_are_not_dropped(headers):
    table = TICKS.set_axis(headers.split(), axis=1)
    keys = line(refusal(read_histories, table), "columns")
    assert strings(read_histories(table, **keys)) == TRUTH


def test_a_column_of_sexes_beside_the_occasions_is_none_of_them():
    table = pd.concat([TICKS, 0 * TICKS[:10]]).assign(male=np.arange(130) % 2)
    assert strings(read_histories(table)) == TRUTH


def test_another_word_among_yes_and_no_is_the_one_that_is_named():
    table = TICKS.map(["no", "yes"].__getitem__)
    table.iloc[3, 2] = "maybe"
    assert '"maybe" is not sure' in refusal(read_histories, table)


def test_the_hatching_of_a_brood_is_not_the_birth_of_its_parent():
    sheet = LIVE.assign(hatch_date=LIVE["year"].astype(str) + "-06-01")
    assert strings(data := read_histories(sheet)) == TRUTH and not cautions(data)


def test_a_remark_on_a_live_animal_is_not_left_out_with_the_deaths():
    sheet = SHEET[SHEET["status"] != "missed"].replace({"status": {"alive": ""}})
    sheet = sheet.rename(columns={"status": "notes"})
    sheet.loc[sheet["tag"].drop_duplicates(keep=False).index[0], "notes"] = "darted, a good shot"
    keys = line(refusal(read_histories, sheet), "leave_out")
    assert keys == {"leave_out": {"notes": "dead"}}
    assert strings(read_histories(sheet, **keys)) == TRUTH


def test_deaths_that_were_declared_add_no_weight_to_one_remark():
    sheet = SHEET[SHEET["status"] != "missed"].copy()
    sheet["notes"] = np.where(sheet["status"] == "dead", "died in the trap", "")
    sheet.loc[sheet["tag"].drop_duplicates(keep=False).index[0], "notes"] = "thin, near death"
    (caution,) = cautions(read_histories(sheet, not_released={"status": "dead"}))
    assert "near death" in caution


@pytest.mark.parametrize("years", [[1994, 1994], [1972, 1974]])
def test_a_few_animals_marked_before_the_study_are_only_doubted(years):
    early = pd.DataFrame({"tag": ["1", "2"], "year": years, "sex": "F"})
    data = read_histories(pd.concat([early, LIVE]))
    assert data.times[0] == years[0] and "far from the rest" in cautions(data)[0]


BIRDS = pd.DataFrame({"ring": np.arange(40), "ringing_date": [f"{y}-06-10" for y in YEARS] * 5})
BIRDS["recovery_date"] = np.where(BIRDS["ring"] % 3, "", "2008-11-03")


def test_a_ring_that_was_read_on_a_live_bird_is_no_recovery():
    sheet = BIRDS.assign(condition=np.where(BIRDS["ring"] % 3, "", "dead"))
    assert read_histories(sheet, kind="recoveries").about.deaths().sum() == 14
    sheet.loc[3, "condition"] = "alive"
    assert 'row 4, column "condition"' in refusal(read_histories, sheet, kind="recoveries")


def test_recoveries_need_the_birds_that_were_never_reported():
    reported = BIRDS[BIRDS["recovery_date"] != ""]
    assert "never reported" in refusal(read_histories, reported, kind="recoveries")


def test_a_second_column_of_dates_is_offered_for_the_deaths():
    sheet = BIRDS.rename(columns={"recovery_date": "encounter_date"})
    keys = line(refusal(read_histories, sheet, kind="recoveries"), "columns")
    assert read_histories(sheet, kind="recoveries", **keys).about.deaths().sum() == 14


def test_an_empty_column_of_deaths_is_doubted():
    data = read_histories(BIRDS.assign(recovery_date=""), kind="recoveries")
    assert "no animal dies" in cautions(data)[0]


def test_a_column_can_be_told_to_have_no_role():
    sheet = LIVE.assign(state=["unapproved", *["approved"] * (len(LIVE) - 1)])
    (caution,) = cautions(read_histories(sheet))
    assert strings(read_histories(sheet, **line(caution, "columns"))) == TRUTH
    halves = [sheet[:100], sheet[100:]]
    assert strings(read_histories(halves, columns={"state": ""})) == TRUTH


def test_a_day_of_the_season_that_rises_with_the_young_is_only_doubted_as_the_mothers():
    young = np.tile([0, 0, 1, 3], 8)
    table = pd.DataFrame({"year": np.repeat(YEARS, 4), "young": young, "active": 60 + 5 * young})
    assert estim.read_births(table).mothers.sum() == 32


def test_one_column_of_rain_among_many_does_not_make_a_table_of_rain(tmp_path):
    table = pd.DataFrame({"year": YEARS} | dict.fromkeys(["wolves", "moose", *"abc"], 20))
    assert "counts" in started(table.assign(summer_precip=300), tmp_path)


def test_numbers_at_risk_are_not_called_animals():
    table = pd.DataFrame({"year": YEARS, "at_risk": 30, "deaths": 3})
    assert "240 animal-intervals" in read_histories(table).headline()


def test_the_runs_of_future_rain_are_named_by_a_column_in_any_case():
    table = pd.DataFrame({"Year": [2030, 2031] * 2, "Run": [1, 1, 2, 2], "mm": range(500, 504)})
    assert read_future_rain(table).names == ("1: mm", "2: mm")


def with_reused_tags(count):
    """The last animals get the tags of the first ones that were gone by then."""
    spans = LIVE.groupby("tag")["year"].agg(["min", "max"]).sort_values("min")
    gone, heirs = list(spans.sort_values("max").index[:count]), list(spans.index[-count:])
    tags = LIVE["tag"].replace(dict(zip(heirs, gone, strict=True)))
    return LIVE[["year"]].assign(tag_id=tags, Tier="T" + LIVE["tag"])


def test_a_tag_that_was_used_again_is_doubted_by_a_column_of_any_header():
    animals = LIVE["tag"].nunique()
    many, few = with_reused_tags(animals // 5), with_reused_tags(animals // 15)
    with refused("may have passed to other animals", 'animal = "Tier"'):
        estim.read_histories(many)
    assert estim.read_histories(many, columns={"animal": "Tier"}).animals == animals
    assert any("may have passed" in note for note in estim.read_histories(few).notes)
    rng = np.random.default_rng(0)
    good = many.assign(girth=rng.integers(100, 400, len(many)), vial=np.arange(len(many)))
    good = good.rename(columns={"Tier": "radio"}).assign(hole=rng.integers(300, size=len(many)))
    assert not any("may have passed" in note for note in estim.read_histories(good).notes)


def test_ages_in_days_are_doubted_where_the_table_shows_that_they_are_no_years():
    rng = np.random.default_rng(0)
    days = rng.geometric(0.04, 60).clip(max=28)
    hatched = pd.Timestamp("2021-05-01") + pd.to_timedelta(rng.integers(30, size=60), "D")
    chicks = pd.DataFrame({"entry_age": 0, "exit_age": days, "died": (days < 28).astype(int)})
    dated = chicks.assign(entry_date=hatched - pd.Timedelta(days=365 * 50))
    dated["exit_date"] = dated["entry_date"] + pd.to_timedelta(days, "D")
    this_year = hatched + pd.DateOffset(years=pd.Timestamp.today().year - 2022)

    def doubts(table, **keys):
        notes = estim.read_histories(table, kind="biographies", **keys).notes
        return [note for note in notes if "was read as years" in note]

    with refused("long after their dates", 'time_unit = "days"'):
        doubts(dated)
    with refused("puts an exit in", 'time_unit = "days"'):
        doubts(chicks.assign(birth_date=this_year))
    assert "end at just 28" in doubts(chicks)[0]
    assert not doubts(chicks, time_unit="years") and not doubts(dated, time_unit="days")
    assert not doubts(chicks.assign(exit_age=rng.integers(1, 50, 60)))


def test_the_deployments_of_collars_are_biographies(tmp_path):
    table = pd.DataFrame({"animal-id": list("abcd"), "deploy-on-date": "2001-01-01"})
    table["deploy-off-date"] = [f"{year}-01-01" for year in (2002, 2003, 2004, 2005)]
    table["deployment-end-type"] = ["dead", "removed", "dead", "censored"]
    assert started(table, tmp_path)["histories"]["kind"] == "biographies"
    assert "2 deaths, 10 years at risk" in read_histories(table, kind="biographies").headline()


def test_deaths_beside_releases_are_not_guessed_to_be_recoveries(tmp_path):
    sheet = SHEET[SHEET["status"] != "missed"].replace({"status": {"alive": "released"}})
    assert "kind" not in started(sheet, tmp_path)["histories"]


def test_stations_are_told_apart_where_the_months_run_across():
    table = pd.DataFrame(np.arange(96).reshape(8, 12) + 10, columns=MONTHS[:12].strftime("%b"))
    table = table.assign(place=[*"aaaabbbb"], year=[2003, 2004, 2001, 2002] * 2)
    message = refusal(read_rainfall, table)
    assert "row 7" in message and "2001-01 appears again, with other rain than in row 3" in message
    assert read_rainfall(table, **line(message, "where")).mm[2] == sum(range(10, 22))


def test_counts_can_have_a_column_for_each_colony():
    table = pd.DataFrame({"year": YEARS, "Skomer": YEARS - 1990, "Lundy": 30.0})
    table.loc[3, "Lundy"] = np.nan
    assert 'count = ["Skomer", "Lundy"]' in in_full(read_counts, table)
    counts = read_counts(table, columns={"count": ["Skomer", "Lundy"]})
    assert counts.totals[:3].tolist() == [41, 42, 43] and counts.by_troop.shape == (8, 2)


def test_dated_counts_are_no_troop_sizes(tmp_path):
    table = pd.DataFrame({"Date": [f"{year}-03-01" for year in YEARS], "Count": YEARS - 1900})
    assert "counts" in started(table, tmp_path)
    assert read_counts(table).years.tolist() == YEARS.tolist()


def test_packs_that_form_in_a_growing_population_may_be_missed_now_and_then():
    rows = [
        (year, pack, 8) for pack in range(6) for year in YEARS[pack:] if year != 2007 or pack < 2
    ]
    counts = read_counts(pd.DataFrame(rows, columns=["year", "pack", "count"]))
    assert counts.totals[[0, -1]].tolist() == [8, 48]


def test_a_series_may_start_with_several_early_years():
    assert not cautions(read_counts(pd.DataFrame({"year": [1990, 1991, *YEARS], "count": 50})))


def test_the_findings_of_counts_and_of_rain_come_in_one_pass():
    counts = pd.DataFrame({"year": [*YEARS, 2003, 2102], "count": 50})
    far, again = findings(read_counts, counts)
    assert "2102" in far and "row 9" in again
    rain = pd.DataFrame({"year": [*YEARS, 2003], "rain": [500, -3, 600, -7, 5, 6, 7, 8, 9]})
    again, negative = findings(read_rainfall, rain)
    assert "row 9" in again and "row 2" in negative and "row 4" in negative
    (words,) = findings(read_rainfall, rain[:8].replace({-3: "x", -7: "broken"}))
    assert '"x"' in words and '"broken"' in words


@pytest.mark.parametrize(("read", "column"), [(read_rainfall, "rain"), (read_counts, "count")])
def test_several_series_in_one_table_draw_the_line_that_keeps_one(read, column):
    table = pd.DataFrame({"year": [*YEARS, *YEARS[1:]], "place": [*"a" * 8, *"b" * 7]})
    table[column] = [500] * 8 + [700] * 7
    keys = line(refusal(read, table), "where")
    assert keys == {"where": {"place": "a"}} and len(read(table, **keys).years) == 8


@pytest.mark.parametrize(("rain", "unit"), [(RAIN / 25, "in"), (RAIN.round(1), "mm")])
def test_the_decimals_of_noaa_suggest_its_unit(rain, unit, tmp_path):
    table = pd.DataFrame({"STATION": "USC1", "DATE": MONTHS, "PRCP": rain.round(2)})
    assert started(table, tmp_path)["rainfall"]["unit"] == unit


def test_a_lone_monthly_series_is_guessed_to_be_rain_only_if_it_comes_near_zero(tmp_path):
    table = pd.DataFrame({"year": MONTHS.year, "month": MONTHS.month, "x": RAIN})
    assert "rainfall" in started(table, tmp_path)
    assert "rainfall" not in started(table.assign(x=22 + RAIN / 50), tmp_path)


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"Year": YEARS, "Females": 30, "IndependentOffspring": YEARS - 1960}),
        pd.DataFrame({"year": np.repeat(YEARS, 3), "age": 7, "reproduce": [0, 1, 1] * 8}),
    ],
)
def test_births_are_known_by_a_word_within_a_header(table, tmp_path):
    assert "births" in started(table, tmp_path)
