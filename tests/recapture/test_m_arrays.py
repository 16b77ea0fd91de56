"""M-arrays as input, against the histories that they summarise."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import estim
from estim.recapture.simulate import simulate_histories
from tests.support import command, project_without_years, refused

CYCLE = estim.LifeCycle(
    moves={"young": ["adult"], "adult": ["adult"]},
    births=[{"on_entering": "adult", "into": "young", "daughters": 1.0}],
)
SMALL = ["2001,9,3,1,0,40", "2002,0,12,2,1,35", "2003,0,0,8,2,44", "2004,0,0,0,11,39"]
HEADER = "year,2002,2003,2004,2005,never"


@pytest.fixture(scope="module")
def histories():
    rates = {"survival": [0.35, 0.7], "resighting": [0.5, 0.5], "transition": [[0, 1], [0, 1]]}
    marked = np.tile([120, 40], (8, 1))
    return simulate_histories(CYCLE.stages, marked=marked, first_occasion=2001, seed=3, **rates)


@pytest.fixture(scope="module")
def tables(histories):
    """By stage at release, with a column for each year of recapture."""
    whole = histories.m_array().rename(columns=lambda name: name.removesuffix(":adult"))
    whole = whole.drop(columns=[name for name in whole if ":" in name])
    return {stage: rows.drop(columns="state") for stage, rows in whole.groupby("state")}


def read(tmp_path, *lines, **options):
    path = tmp_path / "m.csv"
    path.write_text("\n".join(lines))
    return estim.read_histories(m_arrays=path, **options)


def test_they_give_the_fits_and_forecast_of_their_histories(histories, tables, tmp_path):
    formulas = {"survival": "~ state + time", "resighting": ["~ 1", "~ previous", "~ seen_before"]}
    whole = estim.fit_models(histories, life_cycle=CYCLE, **formulas)
    arrays = estim.fit_models(estim.read_histories(m_arrays=tables), life_cycle=CYCLE, **formulas)
    for column in ("neg2loglik", "parameters", "aicc"):
        assert arrays.table[column].tolist() == pytest.approx(whole.table[column].tolist())
    assert arrays.best.rates["se"].tolist() == pytest.approx(
        whole.best.rates["se"].tolist(), rel=1e-3, nan_ok=True
    )
    estim.save(arrays, tmp_path / "models.json")
    reopened = estim.load(tmp_path / "models.json")
    one, other = (project_without_years(each, draws=100).lambda_ for each in (whole, reopened))
    assert one.estimate == pytest.approx(other.estimate, abs=1e-5)

    of_arrays, of_whole = (each.goodness_of_fit.table.set_index("test") for each in (arrays, whole))
    tests = ["M.ITEC", "M.LTEC"]
    assert list(of_arrays.index) == [*tests, "overall"]
    assert of_arrays["chi2"][tests].tolist() == pytest.approx(of_whole["chi2"][tests].tolist())
    assert "needs_histories" in {note.code for note in arrays.notes}
    simulated = arrays.best.simulate()
    assert (simulated.codes > 0).sum(axis=1).max() == 2 and simulated.animals == histories.releases


def test_the_m_array_that_estim_writes_is_read_back_with_its_states():
    rates = {"survival": [0.7, 0.8], "resighting": [0.5, 0.7], "transition": [[0.6, 0.4]] * 2}
    sites = simulate_histories(["a", "b"], marked=np.full((5, 2), 60), seed=1, **rates)
    again = estim.read_histories(m_arrays=sites.m_array())
    one, other = (estim.fit_models(each, goodness_of_fit=False).best for each in (sites, again))
    assert one.neg2loglik == pytest.approx(other.neg2loglik)


@pytest.mark.parametrize(
    "lines",
    [
        ["Year,R,X2002,X2003,X2004,X2005,Total", "2001,53,9,3,1,0,13", "2002,50,,12,2,1,15",
         "2003,54,-,-,8,2,10", "2004,50,,,,11,11"],
        ['"","Y2","Y3","Y4","Y5","never"', *(f'"Y{row[3]}"{row[4:]}' for row in SMALL)],
        ['"","2","3","4","5","never"', *(f'"{row[3]}"{row[4:]}' for row in SMALL)],
        ["V1,V2,V3,V4,V5", *(row[5:] for row in SMALL)],
        [row[5:] for row in SMALL],
    ],
)  # fmt: skip
def test_the_usual_layouts_are_one_array(tmp_path, lines):
    expected = read(tmp_path, HEADER, *SMALL).m_array().iloc[:, 2:].to_numpy()
    assert expected[:, 1:].tolist() == [[int(n) for n in row.split(",")[1:]] for row in SMALL]
    assert (read(tmp_path, *lines).m_array().iloc[:, 2:].to_numpy() == expected).all()


def test_groups_and_years_without_field_work():
    rows = [(sex, year, 9 * (year == 2001), 7, 30) for sex in "FM" for year in (2001, 2002)]
    table = pd.DataFrame(rows, columns=["sex", "year", "2002", "2004", "never"])
    arrays = estim.read_histories(m_arrays=table)
    assert arrays.times.tolist() == [2001, 2002, 2003, 2004]
    assert arrays.groups == {"sex": {"F": 83, "M": 83}}
    assert (arrays.codes[:, 2] == -1).all()


@pytest.mark.ci
@settings(max_examples=12)
@given(st.data())
def test_any_arrays_come_back_cell_for_cell_whatever_their_stages_are_called(data):
    stages = data.draw(st.sampled_from([["1", "2"], ["2", "1"], ["young", "adult"], ["a"]]))
    years = list(range(2001, 2001 + data.draw(st.integers(2, 4))))
    counts = st.lists(st.integers(1, 30), min_size=len(years) + 1, max_size=len(years) + 1)
    cells = {stage: np.triu([data.draw(counts) for _ in years]) for stage in stages}
    headers = [*(str(year + 1) for year in years), "never"]
    order = data.draw(st.permutations(range(len(years))))
    tables = {
        stage: pd.DataFrame(array, columns=headers).assign(year=years).iloc[order]
        for stage, array in cells.items()
    }
    back = estim.read_histories(m_arrays=tables).m_array()
    for stage, rows in back.groupby("state"):
        # No array says in which stage an animal was recaptured.
        assert rows.filter(regex="not recorded|never").to_numpy().tolist() == cells[stage].tolist()


def test_a_first_occasion_keeps_the_spacing(tmp_path):
    lines = "time,1.5,3,never", "1,9,3,40", "1.5,0,12,35"
    assert read(tmp_path, *lines, first_occasion=2001).times.tolist() == [2001, 2001.5, 2003]
    assert read(tmp_path, *lines, first_occasion=0).times.tolist() == [0, 0.5, 2]


def test_a_study_of_every_second_year_gets_no_short_interval(tmp_path):
    bare = read(tmp_path, "year,V1,V2,V3", "2001,9,3,40", "2003,0,12,35")
    assert bare.times[-1] == 2005
    with refused("does not date its rows"):
        read(tmp_path, "released,2003,2005", "50,9,3", "50,0,12")


def test_columns_that_would_be_misread_are_refused(tmp_path):
    with refused("may not line up"):
        read(tmp_path, "released,2001,2002,2003", "50,0,9,3", "50,0,0,12", "40,0,0,0")
    for first, second in (("X2002", "X2002.1"), ("north2002", "south2002")):
        with refused(f'"{first}", "{second}" are of one occasion'):
            read(tmp_path, f"year,stage,{first},{second},never", "2001,a,9,3,40", "2001,b,2,8,35")
    with refused("row 3", "stage at release is not known"):
        read(tmp_path, "year,stage,2002,never", "2001,a,9,40", "2001,(not recorded),2,35")
    slip = read(tmp_path, "year,stage,2002,never", "2001,young,9,40", "2001,Young,2,35")
    assert "similar_names" in {note.code for note in slip.notes}
    with refused("each release counts anew"):
        read(tmp_path, HEADER, *SMALL, age_classes={"young": 0, "adult": 1}, marked_at_age=0)


@pytest.mark.parametrize("kind", [None, "recaptures", "m_arrays"])
def test_that_of_a_mark_file_gives_no_numbers_of_animals(tmp_path, kind):
    path = tmp_path / "m.inp"
    path.write_text("recapture matrix group=1;\n9 3 1 0;\n12 2 1;\n8 2;\n11;\n53 50 54 50;")
    arrays = estim.read_histories(path, kind=kind, first_occasion=2001)
    assert arrays.m_array().equals(read(tmp_path, HEADER, *SMALL).m_array())
    with refused("need live recaptures"):
        estim.fit_models(arrays, entry="~ 1")
    assert arrays.about.refusal("abundance")


def test_slips_are_refused_by_row(tmp_path):
    with refused("m.csv, row 4", "2003", "not after its release"):
        read(tmp_path, HEADER, *SMALL[:2], "2003,0,1,8,2,44", SMALL[3])
    with refused("row 3", '"2.5" is not a whole number'):
        read(tmp_path, HEADER, SMALL[0], "2002,0,2.5,2,1,35")
    with refused("row 2", "more recaptures than releases"):
        read(tmp_path, "year,released,2002,2003", "2001,10,9,3", "2002,20,0,5")
    with refused("row 3", "earlier row"):
        read(tmp_path, HEADER, SMALL[0], SMALL[0])
    with refused("how many were released"):
        read(tmp_path, "year,2002,2003", "2001,9,3", "2002,0,5")


def test_what_needs_the_histories_is_refused(tmp_path):
    arrays = read(tmp_path, HEADER, *SMALL)
    for options in (
        {"survival": "~ age"},
        {"survival": "~ previous"},
        {"transients": True},
        {"classes": 2},
    ):
        with refused("the histories themselves"):
            estim.fit_models(arrays, **options)
    with refused("the histories themselves"):
        estim.estimate_abundance(estim.fit_models(arrays))


def test_the_commands_recognise_them(tmp_path, tables):
    paths = [tmp_path / f"birds_{stage}.csv" for stage in tables]
    for path, table in zip(paths, tables.values(), strict=True):
        table.to_csv(path, index=False)
    with refused("m_arrays = {"):
        estim.read_histories(paths[0])
    status, words = command("check", paths[0])
    assert status == 0 and "M-arrays of" in words
    study = tmp_path / "study.toml"
    command("init", *paths, "--out", study)
    assert command("check", study)[0] == 0
    assert (
        'm_arrays = { adult = "birds_adult.csv", young = "birds_young.csv" }' in study.read_text()
    )


@pytest.mark.slow
def test_they_join_an_integrated_model_as_their_histories_do(histories, tables, tmp_path):
    for stage, table in tables.items():
        table.to_csv(tmp_path / f"{stage}.csv", index=False)
    counts = pd.DataFrame(
        {"year": range(2001, 2009), "count": [99, 108, 110, 119, 120, 131, 133, 140]}
    )
    counts.to_csv(tmp_path / "counts.csv", index=False)
    (tmp_path / "study.toml").write_text(
        """
        [histories]
        m_arrays = { young = "young.csv", adult = "adult.csv" }
        [life_cycle]
        moves = { young = ["adult"], adult = ["adult"] }
        births = [{ on_entering = "adult", into = "young", daughters = 1.0 }]
        [counts]
        file = "counts.csv"
        stages = ["adult"]
        draws = 300
        tune = 300
        chains = 2
        """
    )
    results = estim.run_study(tmp_path / "study.toml", out=tmp_path / "out", workers=1)
    models = estim.fit_models(histories, life_cycle=CYCLE)
    options = {"stages": ["adult"], "draws": 300, "tune": 300, "chains": 2, "workers": 1}
    expected = estim.fit_integrated(models, counts, **options).rates["estimate"]
    assert results.numbers.integrated.rates["estimate"].tolist() == pytest.approx(
        expected.tolist(), abs=0.01
    )
    written = json.loads((tmp_path / "out" / "results.json").read_text())
    assert {"young.csv", "adult.csv"} <= {row["file"] for row in written["inputs"]}
