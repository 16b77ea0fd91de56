"""Each check finds its fault, offers lines that settle it either way, and is quiet on clean
data."""

import numpy as np
import pandas as pd
import pytest

import estim
from estim import read_histories
from estim.readers.plausibility.evidence import chance_of_so_few
from estim.study.checking import readings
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
from tests.support import ROOT, histories, refused, said

SHEET = simulated()
LIVE = live(SHEET)
DEATHS = SHEET[SHEET["status"] != "missed"].reset_index(drop=True)
IS_DEAD = DEATHS["status"] == "dead"


def with_column(name, dead, alive):
    return DEATHS.drop(columns="status").assign(**{name: np.where(IS_DEAD, dead, alive)})


@pytest.mark.parametrize(
    "sheet",
    [
        DEATHS,
        with_column("Fate", "Mortality", "OK"),
        with_column("statut", "mort", "vivant"),
        with_column("notes", "found dead by the road", ""),
        with_column("dead", 1, 0),
        with_column("alive", "N", "Y"),
        with_column("kod", "Q7", "B2"),
        with_column("x9", 3, 1),
        with_column("mass", "", np.arange(len(DEATHS)) + 0.5),
        with_column("cause", np.resize(["fox", "owl", "cat", "car"], len(DEATHS)), ""),
        SHEET.replace({"missed": "not found"}),
        SHEET.assign(seen=np.where(SHEET["status"] == "alive", 1, 0)).drop(columns="status"),
    ],
)
def test_rows_that_are_no_live_sightings_are_refused_until_settled(sheet):
    message = refusal(read_histories, sheet)
    assert f'"{sheet.columns[-1]}"' in message and "rows" in message
    settled = read_histories(sheet, **line(message, "leave_out"))
    assert strings(settled) == records(LIVE) and not cautions(settled)
    accepted = read_histories(sheet, **line(message, "accept"))
    assert strings(accepted) == records(sheet) and said(accepted, "accepted as it stands")


def test_deaths_left_out_give_the_true_survival():
    sheet = simulated(animals=5000, survival=0.56, seen=0.9)
    data = read_histories(sheet, leave_out={"status": ["Dead", "missed"]})
    survival = estim.fit_models(data, goodness_of_fit=False).best.rates.iloc[0]
    assert survival["estimate"] == pytest.approx(0.56, abs=3 * survival["se"])
    assert survival["se"] < 0.01


def test_a_row_for_every_animal_and_year_is_doubted_whatever_its_header():
    grid = pd.crosstab(LIVE["tag"], LIVE["year"]).stack().rename("obs7").reset_index()
    message = refusal(read_histories, grid)
    assert strings(read_histories(grid, **line(message, "leave_out"))) == records(LIVE)


def test_lesser_doubts_about_a_column_of_fates_are_cautions():
    later = [DEATHS[IS_DEAD].assign(year=DEATHS["year"] + lag) for lag in range(1, 8)]
    repeated = (
        pd.concat([DEATHS, *later]).query("year <= 2008").replace({"alive": "1", "dead": "2"})
    )
    searched = SHEET[SHEET["status"] != "dead"]
    coded = searched.replace({"alive": "P", "missed": "Q"})
    for sheet in (repeated, coded, searched.replace({"missed": "unknown"})):
        (caution,) = cautions(read_histories(sheet))
        assert strings(read_histories(sheet, **line(caution, "leave_out"))) == records(LIVE)
    assert '"D" in "status"' in refusal(
        read_histories, DEATHS[:12].replace({"alive": "A", "dead": "D"})
    )


def test_words_of_death_about_something_else_are_quiet():
    rng = np.random.default_rng(1)
    last_fate = LIVE["tag"].map(SHEET.groupby("tag")["status"].last()).replace("missed", "alive")
    sheet = LIVE.assign(
        nest_fate=rng.choice(["fledged", "depredated"], len(LIVE)),
        notes=rng.choice(["", "chick dead", "in a dead tree", "tail missing"], len(LIVE)),
        brood_patch=rng.choice(["present", "absent"], len(LIVE)),
        status=last_fate,
    )
    data = read_histories(sheet)
    assert strings(data) == records(LIVE) and not cautions(data) and said(data, "later fate")


def test_losses_on_capture_are_negative_frequencies():
    sheet = with_column("outcome", "died in trap", "released")
    data = read_histories(sheet, **line(in_full(read_histories, sheet), "not_released"))
    lost = DEATHS.groupby("tag")["status"].last() == "dead"
    assert data.released.tolist() == (~lost).tolist() and strings(data) == records(DEATHS)
    again = pd.concat([sheet, sheet[IS_DEAD & (sheet["year"] < 2008)][:1].assign(year=2008)])
    options = {"not_released": {"outcome": "died in trap"}}
    message = refusal(read_histories, again, **options)
    assert "seen again" in message
    assert read_histories(again, **options, **line(message, "accept")).animals == 120
    table = pd.DataFrame({"ch": ["110", "101"], "fate": ["killed", "free"]})
    assert read_histories(table, not_released={"fate": "killed"}).released.tolist() == [False, True]


@pytest.mark.parametrize("code", ["0", "-1", "unmarked", "XX.XX", "NA", "?", "9999", "sine nota"])
def test_a_code_for_the_unmarked_is_no_animal(code):
    unmarked = pd.DataFrame({"tag": code, "year": np.repeat(range(2001, 2009), 4), "sex": "F"})
    sheet = pd.concat([LIVE, unmarked])
    message = refusal(read_histories, sheet)
    assert f'"{code}"' in message and "unmarked" in message
    assert strings(read_histories(sheet, **line(message, "leave_out"))) == records(LIVE)
    assert read_histories(sheet, **line(message, "accept")).animals == 121


def test_0_is_a_name_among_numbers_from_0_and_a_long_life_is_a_caution():
    assert not cautions(read_histories(LIVE.assign(tag=LIVE["tag"].astype(int) - 101)))
    sheet = live(simulated(years=40, survival=0.5, animals=300))
    old = pd.DataFrame({"tag": "A1", "year": [2001, 2011, 2021, 2031, 2039], "sex": "F"})
    assert said(read_histories(pd.concat([sheet, old])), '"A1" in "tag" is seen for far longer')


@pytest.mark.parametrize(
    ("column", "values"), [("species", ["vole", "shrew"]), ("sex", "FM"), ("Plot", ["N", "S"])]
)
def test_marks_that_two_animals_share_are_refused_and_can_be_told_apart(column, values):
    halves = [live(simulated(seed)).drop(columns="sex") for seed in (1, 2)]
    sheet = pd.concat([half.assign(**{column: v}) for half, v in zip(halves, values, strict=True)])
    message = refusal(read_histories, sheet)
    data = read_histories(sheet, **line(message, "columns"))
    assert strings(data) == sorted(records(halves[0]) + records(halves[1]))
    assert data.groups == {column: dict.fromkeys(values, 120)} and not cautions(data)
    assert read_histories(sheet, **line(message, "accept")).animals == 120


def test_shared_marks_under_an_unknown_header_and_a_few_slips_are_cautions():
    halves = [live(simulated(seed)).drop(columns="sex").assign(teren=seed) for seed in (1, 2)]
    assert said(read_histories(pd.concat(halves)), 'several values of "teren"')
    slip = LIVE.copy()
    slip.loc[slip["tag"].duplicated().idxmax(), "sex"] = "?F"
    assert not cautions(read_histories(slip))
    row = slip["tag"].duplicated().idxmax()
    slip.loc[row, "sex"] = {"F": "male", "M": "female"}[LIVE.loc[row, "sex"]]
    assert '"sex" changes within 1 of' in cautions(read_histories(slip))[0]


def test_where_on_a_value_that_is_written_once_is_pointed_out():
    sheet = LIVE.assign(sex=LIVE["sex"].mask(LIVE["tag"].duplicated(), ""))
    assert said(read_histories(sheet, where={"sex": "F"}), "those resightings are lost")


@pytest.mark.parametrize("slip", [2100, 2020, 1008, 1991, 208])
def test_a_year_far_from_the_rest(slip):
    sheet = LIVE.copy()
    sheet.loc[30, "year"] = slip
    message = refusal(read_histories, sheet)
    assert f"{slip} in 1 row (row 31)" in message
    assert strings(read_histories(sheet, **line(message, "leave_out"))) == records(LIVE.drop(30))
    if abs(slip - 2000) < 200:
        assert slip in read_histories(sheet, **line(message, "accept")).times


def test_a_far_date_within_one_summer_and_a_real_break_in_field_work():
    days = pd.Timestamp("2019-06-01") + pd.to_timedelta(7 * (LIVE["year"] - 2001), unit="D")
    sheet = LIVE.drop(columns="year").assign(date=days)
    sheet.loc[5, "date"] = pd.Timestamp("2018-06-08")
    assert "2018-06-08" in refusal(read_histories, sheet, occasion="day")
    resumed = pd.concat([LIVE, LIVE.assign(tag="b" + LIVE["tag"], year=LIVE["year"] + 20)])
    assert read_histories(resumed).occasions == 28


def wide(dead):
    cells = DEATHS.assign(cell=np.where(IS_DEAD, dead, "1"))
    return cells.pivot(index="tag", columns="year", values="cell").fillna("0")


def test_deaths_in_a_column_for_each_occasion():
    message = refusal(read_histories, wide("dead"))
    assert strings(read_histories(wide("dead"), **line(message, "leave_out"))) == records(LIVE)
    (caution,) = cautions(read_histories(wide("2")))
    assert strings(read_histories(wide("2"), **line(caution, "leave_out"))) == records(LIVE)
    counts = pd.DataFrame(
        np.random.default_rng(1).integers(1, 90, (8, 5)), columns=range(2001, 2006)
    )
    assert "counts or measurements" in refusal(read_histories, counts)


KNOWN_FATES = dict.fromkeys(["110000", "101100", "101011", "101010", "001011", "101000"], 6)


def test_live_dead_pairs_are_named_in_every_layout(write):
    lines = [f"{history} {count};" for history, count in KNOWN_FATES.items()]
    cells = pd.DataFrame([list(history) for history in KNOWN_FATES] * 6).add_prefix("t")
    column = pd.DataFrame({"ch": list(KNOWN_FATES), "freq": 6})
    for source in (write("h.inp", "\n".join(lines)), column, cells):
        message = refusal(read_histories, source)
        assert "known fates" in message and 'kind = "known_fate"' in message
        assert read_histories(source, **line(message, "accept")).occasions == 6
    with refused("live and dead encounters", 'kind = "live_dead"'):
        histories(KNOWN_FATES | {"100100": 3})


def test_second_sightings_that_are_all_last_ones_may_be_recoveries():
    sheet = simulated(animals=300, seen=0).query("status != 'missed'").drop(columns="status")
    assert "none a third" in cautions(read_histories(sheet))[0]


@pytest.mark.parametrize("seed", range(12))
def test_clean_sheets_with_many_columns_are_quiet(seed):
    rng = np.random.default_rng(seed)
    size, survival = rng.choice([15, 60, 400]), rng.uniform(0.3, 0.95)
    sheet = live(simulated(seed, size, 10, survival, seen=rng.uniform(0.5, 1)))
    sheet = sheet.loc[sheet.index.repeat(rng.integers(1, 1 + seed % 3 + 1, len(sheet)))]
    rows, home = len(sheet), sheet["tag"].astype(int) % 3
    sheet = sheet.assign(
        site=np.where(rng.random(rows) < 0.1, (home + 1) % 3, home),
        observer=rng.choice(list("ABCDEFGH"), rows),
        visit=sheet.groupby(["tag", "year"]).cumcount(),
        age=sheet["year"] - sheet.groupby("tag")["year"].transform("min"),
        mass=rng.normal(30, 3, rows).round(1),
        breeding=rng.choice(["yes", "no", ""], rows),
        trap=rng.integers(40, size=rows),
    )
    assert [note for note in cautions(read_histories(sheet)) if "no sighting in" not in note] == []


def test_the_chance_of_so_few_is_a_binomial_tail():
    assert chance_of_so_few(0, 10, 4) == pytest.approx(0.6**10)
    assert chance_of_so_few(2, 40, 20) == pytest.approx((1 + 40 + 780) / 2**40)


def findings(path):
    try:
        notes = [note for _, _, notes in readings(path, None, []) for note in notes]
    except estim.InputError as error:
        notes = [str(error)]
    return [note for note in notes if "accept = " in note]


def test_the_examples_are_quiet():
    assert [findings(path) for path in (ROOT / "datasets").glob("*/*.csv")] == [[]] * 8


@pytest.mark.ci
def test_the_public_data_are_quiet(public_data):
    files = [path for path in public_data.glob("*/*.*") if path.suffix != ".md"]
    assert files and not [path.name for path in files if findings(path)]
    mice = read_histories(
        public_data / "histories" / "mastomys_captures_1994_1998.csv",
        columns={"animal": "TOE"},
        where={"SPECIES": "MN"},
        occasion="month",
    )
    assert not said(mice, "accept = ")


SIZES = "site,size\na,2\nb,3\nc,5\nd,3\ne,7\n"


@pytest.mark.parametrize("foot", ["Total,20", "Sum,20\nMean,4", "Total général,20", "Soma,20"])
def test_a_total_that_agrees_is_set_aside_quietly(write, foot):
    troops = estim.read_troops(write("t.csv", SIZES + foot))
    assert (troops.groups, troops.mean_size, cautions(troops)) == (5, 4, [])


def test_totals_that_disagree_have_no_label_or_stand_among_the_rows(write):
    wrong = estim.read_troops(write("t.csv", SIZES + "Total,26"))
    assert wrong.groups == 5 and "row 7 is not the sum" in cautions(wrong)[0]
    message = refusal(estim.read_troops, bare := write("t.csv", SIZES + ",20"))
    assert estim.read_troops(bare, **line(message, "leave_out")).groups == 5
    blocks = (
        "year,site,size\n1990,a,2\n1990,b,3\n1990,Subtotal,5\n1991,a,4\n1991,b,4\n1991,Subtotal,8"
    )
    assert estim.read_troops(write("t.csv", blocks)).mean_size == 3.25
    assert estim.read_troops(write("t.csv", SIZES + "Media,4\nSoma,6")).groups == 7
    named = LIVE.replace({"tag": {"220": "Soma", "219": "Media"}})
    assert strings(read_histories(named)) == records(LIVE)


def test_a_huge_troop_and_rows_of_single_animals():
    message = refusal(estim.read_troops, sizes := [2, 3, 3, 5, 8, 9_999_999])
    assert estim.read_troops(sizes, **line(message, "leave_out")).mean_size == 4.2
    assert "limit of 100,000" in refusal(estim.read_troops, sizes, **line(message, "accept"))
    heavy = estim.fit_troops(estim.read_troops([2, 3, 3, 5, 8, 12_000], accept="size"))
    assert "too long" in heavy.tests["reason"].str.cat()
    members = [
        (f"{troop}{n}", troop, size)
        for troop, size in {"a": 2, "b": 9}.items()
        for n in range(size)
    ]
    assert "one animal" in refusal(
        estim.read_troops, pd.DataFrame(members, columns=["tag", "group", "GroupSize"])
    )


def test_births_get_the_checks_that_apply_to_them():
    rng = np.random.default_rng(1)
    sheet = LIVE.drop(columns="sex").assign(young=rng.integers(3, size=len(LIVE)), status="alive")
    assert not cautions(estim.read_births(sheet))
    for change in ({"young": 99}, {"year": 2105}, {"young": 0, "status": "dead"}):
        faulty = pd.concat([sheet, sheet[:4].assign(tag=list("abcd"), **change)])
        message = refusal(estim.read_births, faulty)
        settled = estim.read_births(faulty, **line(message, "leave_out"))
        assert settled.young.tolist() == sheet["young"].tolist()
        assert len(estim.read_births(faulty, **line(message, "accept")).young) == len(faulty)
