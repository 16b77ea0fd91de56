"""Columns get their roles from their headers and their cells, alarms are in proportion, and
messages are short. Every sheet here is invented."""

import pickle

import numpy as np
import pandas as pd
import pytest

import estim
from estim import read_births, read_histories
from estim.readers.tables.numbers import yes_or_no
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
from tests.support import command, refused, said

SHEET = simulated()
LIVE = live(SHEET)
TRUTH = records(LIVE)
DEATHS = SHEET[SHEET["status"] != "missed"].reset_index(drop=True)
IS_FIRST = ~LIVE["tag"].duplicated()
ROWS = np.arange(len(LIVE))


@pytest.mark.parametrize(
    "sheet",
    [
        LIVE.rename(columns={"tag": "Unique ID"}).assign(**{"Collar On Days": ROWS * 7 % 131}),
        LIVE.rename(columns={"tag": "id"}).assign(female=(LIVE["sex"] == "F").astype(int)),
        LIVE.rename(columns={"tag": "pit_tag"}).assign(name="Parus major"),
        LIVE.assign(ring="K" + LIVE["tag"]),
        LIVE.assign(band=np.where(ROWS % 9, "", ROWS.astype(str))),
        LIVE.assign(month=6, day=150 + ROWS % 30),
        LIVE.rename(columns={"year": "Ringed_year"}).assign(time=700 + ROWS),
    ],
)
def test_a_header_that_its_cells_belie_does_not_take_the_role(sheet):
    data = read_histories(sheet)
    assert strings(data) == TRUTH and not cautions(data)


@pytest.mark.parametrize(
    "sheet",
    [
        LIVE.rename(columns={"tag": "BearID"}),
        LIVE.rename(columns={"tag": "who"}),
        LIVE.rename(columns={"tag": "BearID"}).assign(Name=np.resize(list("ABCDEFG"), len(LIVE))),
        LIVE.rename(columns={"tag": "toes"}).assign(id=ROWS),
        LIVE.assign(ID=LIVE["tag"], tag=LIVE["tag"].mask(ROWS % 4 == 0, "")),
        LIVE.rename(columns={"tag": "DeerID"}).assign(collar=LIVE["tag"].astype(int) % 90),
    ],
)
def test_a_weak_or_contested_animal_is_a_question_whose_first_answer_is_right(sheet):
    message = refusal(read_histories, sheet)
    assert strings(read_histories(sheet, **line(message, "columns"))) == TRUTH


def test_an_answer_keeps_the_columns_that_are_named_and_other_candidates_are_told():
    sheet = LIVE.rename(columns={"tag": "who", "year": "when"})
    message = refusal(read_histories, sheet, columns={"year": "when"})
    assert line(message, "columns") == {"columns": {"year": "when", "animal": "who"}}
    assert said(read_histories(LIVE.assign(id=ROWS)), '"id" could also give the animal')


def test_two_columns_of_one_name_matter_only_if_their_role_is_needed(write):
    rows = "a,2001,1,1\na,2002,2,1\n"
    assert read_histories(write("s.csv", "tag,year,date,date\n" + rows)).animals == 1
    with refused('"stage (3)", "stage (4)"'):
        read_histories(write("s.csv", "tag,year,stage,stage\n" + rows))


def test_a_row_of_data_with_a_known_word_is_not_the_header(write):
    sparse, full = "T{},5/6/200{},,,,female\n", "T{},5/6/200{},1,2,3,female\n"
    rows = [(sparse if n in (1, 3, 5) else full).format(n // 2, n % 2) for n in range(20)]
    data = read_histories(write("s.csv", "PrimaryTag,CDate,a,b,c,sx\n" + "".join(rows)))
    assert strings(data) == ["11"] * 10


def test_init_says_that_several_species_are_pooled(tmp_path):
    sheet = LIVE.assign(Species=np.where(LIVE["tag"] < "200", "vole", "shrew"))
    sheet.to_csv(path := tmp_path / "s.csv", index=False)
    assert "fitted together" in command("init", path, "--out", tmp_path / "s.toml")[1]
    assert '#   where = { Species = "vole" }' in (tmp_path / "s.toml").read_text(encoding="utf-8")


def herds(header):
    rng = np.random.default_rng(1)
    cows = rng.integers(2, 40, 60)
    return pd.DataFrame({"year": 2010 + ROWS[:60] // 10, header: cows, "Calves": cows // 4})


@pytest.mark.parametrize("header", ["Cows", "Females", "adult_females", "Pairs"])
def test_a_count_of_females_gives_the_mothers(header):
    births = read_births(sheet := herds(header))
    assert births.mothers.tolist() == sheet[header].tolist() and not cautions(births)
    assert read_births(sheet.assign(**{header: "1.2E+01"})).mothers.sum() == 12 * 60


def test_an_unknown_count_that_bounds_the_young_is_a_question_and_a_clutch_is_not():
    message = refusal(read_births, sheet := herds("Vaches"))
    assert read_births(sheet, **line(message, "columns")).mothers.sum() == sheet["Vaches"].sum()
    assert read_births(sheet, **line(message, "accept")).mothers.sum() == 60
    assert '"Female" may give the mothers' in refusal(read_births, herds("Female"))
    assert read_births(herds("eggs")).mothers.sum() == 60
    assert read_births(herds("Females").assign(mother=ROWS[:60])).mothers.sum() == 60
    litters = herds("Females").assign(Calves=lambda sheet: 2 * sheet["Females"])
    assert '"Females" may give the mothers' in refusal(read_births, litters)


def test_unringed_mothers_are_not_one_female_and_near_stages_are_named():
    names = [f"M{n}" if n < 6 else "unringed" for n in range(10)] * 3
    sheet = pd.DataFrame({"year": ROWS[:30] // 10, "mother": names, "young": 2})
    births = read_births(sheet.assign(stage=["Adult", "adult"] * 15))
    assert births.rows_a_year == 1 and said(births, '"unringed"')
    assert said(births, '"Adult" and "adult"')


def test_a_column_that_is_worked_out_or_constant_within_an_animal_is_no_death():
    by_tag = LIVE.groupby("tag")["year"]
    sheet = LIVE.assign(
        next_capture=by_tag.shift(-1),
        is_last=by_tag.shift(-1).isna(),
        resighted=np.where(IS_FIRST, "no", "yes"),
        captures=by_tag.transform("size"),
        kind=np.where(by_tag.transform("size") == 2, "migrant", "resident"),
    )
    data = read_histories(sheet)
    assert strings(data) == TRUTH and not cautions(data)


def test_a_later_fate_on_the_ringing_row_keeps_the_marking():
    cause = np.resize(["Shot", "", "Predation", "found dead"], IS_FIRST.sum())
    data = read_histories([LIVE[IS_FIRST].assign(cause=cause), LIVE[~IS_FIRST]])
    assert strings(data) == TRUTH and not cautions(data) and said(data, "later fate")


@pytest.mark.parametrize("word", ["dead", "near death, released"])
def test_a_few_rows_in_thousands_are_a_caution(word):
    sheet = live(simulated(animals=1000)).assign(notes="")
    sheet.loc[sheet.drop_duplicates("tag", keep="last").index[:3], "notes"] = word
    (caution,) = cautions(read_histories(sheet))
    assert f'3 rows with "{word}"' in caution


def test_long_remarks_make_a_short_message_and_the_full_one_settles_them():
    remarks = [f"found dead {n} m from the road by a walker with a dog" for n in range(len(DEATHS))]
    sheet = DEATHS.drop(columns="status").assign(notes=remarks)
    sheet.loc[DEATHS["status"] == "alive", "notes"] = ""
    assert "estim check" in refusal(read_histories, sheet)
    settled = read_histories(sheet, **line(in_full(read_histories, sheet), "leave_out"))
    assert strings(settled) == TRUTH


FAULTY = pd.concat(
    [DEATHS, LIVE[:30].assign(tag="unmarked", status="alive")], ignore_index=True
).rename(columns={"status": "remark"})


def test_all_the_findings_come_in_one_pass_and_check_gives_them_in_full(tmp_path):
    sheet = pd.concat([FAULTY, FAULTY[:1].assign(year=2101)])
    sheet.to_csv(path := tmp_path / "s.csv", index=False)
    assert "2 more findings" in refusal(read_histories, path)
    status, text = command("check", path)
    assert status == 2 and all(word in text for word in ("2101", '"unmarked"', "not_released"))
    with pytest.raises(estim.InputError) as caught:
        read_histories(path)
    assert pickle.loads(pickle.dumps(caught.value)).findings == caught.value.findings


def test_init_writes_the_likeliest_lines_and_the_other_choices_as_comments(tmp_path):
    FAULTY.rename(columns={"tag": "BearID"}).to_csv(path := tmp_path / "s.csv", index=False)
    study = tmp_path / "s.toml"
    assert "check the guessed" in command("init", path, "--out", study)[1]
    text = study.read_text(encoding="utf-8")
    assert 'leave_out = { BearID = "unmarked", remark = "dead" }    # CHECK' in text
    assert 'guessed leave_out:\n#   not_released = { remark = "dead" }' in text
    assert "120 animals" in command("check", study)[1]


def test_init_takes_back_a_guess_that_the_rows_then_contradict(tmp_path):
    sheet = LIVE.drop(columns="tag").assign(cage_id=ROWS % 40)
    sheet.to_csv(path := tmp_path / "s.csv", index=False)
    command("init", path, "--out", study := tmp_path / "s.toml")
    text = study.read_text(encoding="utf-8")
    assert "TO DO" in text and '\n#   columns = { animal = "cage_id" }' in text


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("id,capture_date,end,fate\na,2001-03-01,2002-04-01,dead\n", "Biographies of 1 animal"),
        ("year,site,count\n" + "".join(f"{1990 + n // 2},{n % 2},9\n" for n in range(8)), "4 c"),
        ("year_1990,year_1991,sex\n1,0,F\n1,1,M\n", "2 animals"),
    ],
)
def test_the_kind_of_a_file_follows_from_its_roles(write, text, words):
    status, printed = command("check", write("s.csv", text))
    assert status == 0 and words in printed, printed


def test_every_animal_that_is_seen_after_its_death_is_named_at_once():
    dead = DEATHS[DEATHS["status"] == "dead"].query("year < 2008")[:5]
    sheet = pd.concat([DEATHS, dead.assign(year=2008, status="alive")])
    message = refusal(read_histories, sheet, kind="live_dead")
    assert all(f'"{tag}"' in message for tag in dead["tag"])
    dated = pd.DataFrame({"id": "a", "date": ["2001-06-31", "2002-06-01", "2003-13-01"]})
    assert 'row 3 ("2003-13-01")' in refusal(read_histories, dated)
    lives = pd.DataFrame({"id": range(253), "entry_age": 2, "exit_age": 1, "died": 0})
    assert "248 more" in refusal(read_histories, lives, kind="biographies")
    assert 'row 253 ("252")' in in_full(read_histories, lives, kind="biographies")


def test_histories_with_no_code_for_not_seen_are_a_question():
    cells = pd.crosstab(LIVE["tag"], LIVE["year"]).replace(0, 3)
    answer = line(refusal(read_histories, cells), "leave_out")
    assert strings(read_histories(cells, **answer)) == TRUTH


def test_dates_under_any_header_are_offered_and_long_headers_make_a_short_message():
    sheet = LIVE.drop(columns="year").assign(d_banded=LIVE["year"].astype(str) + "-06-15")
    answer = line(refusal(read_histories, sheet), "columns")
    assert strings(read_histories(sheet, **answer)) == TRUTH
    sheet = sheet.assign(**{f"a long header of a field sheet, number {n}": 1 for n in range(30)})
    assert "no column" in refusal(read_histories, sheet, columns={"date": "when"})


def test_an_unsure_answer_is_neither_yes_nor_no():
    answers = [yes_or_no(text) for text in ("Yes", "1.0", "não", "0", "yes?", "1?", "2")]
    assert answers == [True, True, False, False, None, None, None]
    lives = pd.DataFrame({"entry_age": 0, "exit_age": 2, "died": ["yes", "yes?"]})
    with refused("row 2", '"yes?"'):
        read_histories(lives, kind="biographies")
    with refused("row 2", '"yes?"'):
        read_histories(pd.DataFrame({"id": ["a", "b"], "t1": "yes", "t2": ["no", "yes?"]}))
    with refused("row 2", '"dead?"'):
        read_histories(
            lives.rename(columns={"died": "fate"}).replace("^yes", "dead", regex=True),
            kind="biographies",
        )


@pytest.mark.parametrize("fate", ["Capture Myopathy", "trapped"])
def test_an_unknown_fate_draws_no_guess(fate):
    message = refusal(read_histories, DEATHS.replace({"dead": fate}), kind="live_dead")
    assert f'"{fate}"' in message and "= [" not in message


@pytest.mark.parametrize("columns", [None, {"fate": "status"}])
def test_a_file_without_the_column_of_fates_holds_live_rows(columns):
    is_first = ~DEATHS["tag"].duplicated()
    files = [DEATHS[is_first].drop(columns="status"), DEATHS[~is_first]]
    joined = read_histories(files, kind="live_dead", columns=columns)
    whole = read_histories(DEATHS, kind="live_dead")
    assert (strings(joined), joined.died.tolist()) == (strings(whole), whole.died.tolist())
    with refused('has no column "status"'):
        read_histories([files[1].drop(columns="status"), DEATHS[is_first]], kind="live_dead")


def test_markings_with_only_a_year_stay_beside_dated_resightings():
    seen = LIVE[~IS_FIRST].assign(Date=LIVE["year"].astype(str) + "-06-15")
    for dated in (seen, seen.drop(columns="year"), {"file": seen, "columns": {"date": "Date"}}):
        assert strings(read_histories([LIVE[IS_FIRST], dated])) == TRUTH
        assert strings(read_histories([LIVE[IS_FIRST], dated], season=[5, 7])) == TRUTH
    with refused("not exact enough"):
        read_histories([LIVE[IS_FIRST], seen], season=[11, 7])
    with refused('has no column "month"'):
        read_histories([LIVE[IS_FIRST], LIVE[~IS_FIRST].assign(month=6)], season=[5, 7])


def test_the_summaries_of_a_mark_file_go_by_their_numbers(write):
    text = "glabel(1)=a; glabel(2)=b; known fate group=2; 9 4; 5 1; known fate group=1; 3 0; 3 1;"
    assert read_histories(write("h.inp", text)).groups == {"group": {"a": 6, "b": 14}}
    with refused("group 2 comes a second time"):
        read_histories(write("h.inp", text.replace("group=1", "group=2")))
