"""Every layout of histories, with round trips and fuzzing."""

import json
import re
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import estim
from tests.support import histories, in_ci, refused, said

with_files = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def animals(data):
    """How many animals have each history, with their groups."""
    names = ["0", *data.states, "."]
    traits = [trait.values.tolist() for trait in data.traits]
    counts = Counter()
    for row, codes in enumerate(data.codes):
        key = (
            "".join(names[c] for c in codes),
            bool(data.released[row]),
            *(values[row] for values in traits),
        )
        counts[key] += int(data.counts[row])
    return counts


@st.composite
def studies(draw):
    size = draw(st.integers(3, 5))
    history = st.text("0AB2", min_size=size, max_size=size).filter(lambda text: set(text) != {"0"})
    return [
        ("A" * size, "f"),
        *draw(st.lists(st.tuples(history, st.sampled_from("fm")), max_size=8)),
    ]


@with_files
@given(studies())
def test_histories_round_trip_through_every_format(write, tmp_path, rows):
    expected, size = Counter((record, True, sex) for record, sex in rows), len(rows[0][0])
    years = [str(2001 + t) for t in range(size)]
    long = [
        f"a{n},{years[t]}-06-30,{c},{sex}"
        for n, (record, sex) in enumerate(rows)
        for t, c in enumerate(record)
        if c != "0"
    ]
    texts = {
        "long.csv": ["animal,date,state,sex", *long],
        "wide.csv": [
            f"id,{','.join(years)},sex",
            *(f"a{n},{','.join(record)},{sex}" for n, (record, sex) in enumerate(rows)),
        ],
        "blank.tsv": [
            "\t".join([*(f"y{t}" for t in years), "sex"]),
            *("\t".join([*record, sex]).replace("0", "") for record, sex in rows),
        ],
        "strings.csv": ["ch,sex", *map(",".join, rows)],
        "headed.txt": ["H: S: $COV:sex", *(f"{record} 1 {sex}" for record, sex in rows)],
        "spread.txt": [
            "/* c */",
            "H: " * size + "$COV:sex",
            *(" ".join([*record, sex]) for record, sex in rows),
        ],
    }
    for name, lines in texts.items():
        data = estim.read_histories(write(name, "\n".join(lines)))
        assert animals(data) == expected, name
    estim.write_inp(data, path := tmp_path / "out.inp", overwrite=True)
    groups = json.loads(re.search(r"groups = (.*) \*/", path.read_text())[1])
    assert animals(estim.read_histories(path, groups=groups)) == expected


def test_a_written_file_keeps_dots_losses_covariates_and_odd_names(tmp_path):
    frame = pd.DataFrame(
        {
            "ch": ["1.1", "110", "110"],
            "freq": [2, -2, 3],
            "site": ["a*/ 1;", "b", "b"],
            "mass": [0.1, 1e-7, 1e-7],
        }
    )
    estim.write_inp(data := estim.read_histories(frame), path := tmp_path / "h.inp")
    again = estim.read_histories(path, groups={"site": ["a*/ 1;", "b"]}, covariates=["mass"])
    assert animals(again) == animals(data)
    with refused("exists"):
        estim.write_inp(data, path)


PIECES = [
    *"01AB.;-/* \n\t",
    "/*",
    "*/",
    "101",
    "0110",
    " 1",
    " -2",
    ";\n",
    "1e999",
    "nan",
    "٣",
    "²",
    "H:",
    "S:",
    "RC:",
]
PIECES += [
    "$COV:a",
    "COV:",
    "proc ",
    "recapture matrix;",
    "time interval ",
    "glabel(1)=a;",
    "icovariates ",
]
SEEDS = {
    "h.inp": "/* c */ 110 4;\n1A1 -2;\n",
    "h.txt": "H: H: S: RC: COV:m\n1 2 3 0 1.5\n1 0 1 -1 2\n",
}


@pytest.mark.parametrize("name", ["h.inp", *in_ci("h.txt")])
def test_fuzzed_files_give_results_or_clear_errors(write, name):
    rng, outcomes = np.random.default_rng(1), Counter()
    for _ in range(1200):
        text = SEEDS[name]
        for at in rng.integers(len(text), size=rng.integers(1, 4)):
            text = text[:at] + rng.choice(PIECES) + text[at + rng.integers(4) :]
        try:
            outcomes[estim.read_histories(write(name, text)).animals > 0] += 1
        except estim.InputError as error:
            assert name in str(error)
            outcomes["refused"] += 1
    assert set(outcomes) == {True, "refused"}


def test_a_mark_deck_brings_its_own_labels_and_intervals(write):
    deck = """proc title dippers; proc chmatrix occasions=3 groups=2 etype=Live icovar=1;
    glabel(1)=males; glabel(2)=females; time interval 1 2; icovariates mass;
    101 1 0 3.5; 110 0 2 4;
    proc estimate link=Logit; model={x}; 1 1;"""
    data = estim.read_histories(write("run.txt", deck))
    assert animals(data) == {("101", True, "males", 3.5): 1, ("110", True, "females", 4.0): 2}
    assert data.times.tolist() == [1, 2, 4]


def test_an_m_array_has_the_likelihood_of_its_histories(write):
    data = histories({"111": 16, "110": 24, "101": 16, "100": 44, "011": 9, "010": 11})
    summary = write("m.inp", "recapture matrix group=1;\n40 16;\n25;\n100 60;")
    fits = [estim.fit_models(source, goodness_of_fit=False).best for source in (data, summary)]
    assert fits[0].neg2loglik == pytest.approx(fits[1].neg2loglik)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("/* nests */ Nest Survival Group=1;\n1 7 9 1 1;", ["nest survival"]),
        ("proc chmatrix occasions=2 etype=Barker;\n1010 1;", ["barker"]),
        ("100000 9;110000 2;100100 1;001000 7;001100 2;001001 1;000011 3;", ["dead recoveries"]),
    ],
)
def test_other_mark_data_are_refused_by_name(write, text, words):
    with refused("h.inp", *words):
        estim.read_histories(write("h.inp", text))


@pytest.mark.parametrize(
    ("etype", "kind"),
    [("HetClosed", "closed"), ("CJSMixture", "recaptures"), ("PMDead", "recoveries")],
)
def test_marks_models_with_mixtures_have_ordinary_data(write, etype, kind):
    deck = f"proc chmatrix occasions=4 etype={etype}; 1100 4; 1000 9; 0011 2;"
    data = estim.read_histories(write("h.inp", deck))
    assert (data.kind, data.animals) == (kind, 15)


def sightings(*rows, columns="animal date state", **options):
    return estim.read_histories(
        pd.DataFrame([row.split() for row in rows], columns=columns.split()), **options
    )


def test_a_season_crosses_new_year():
    rows = [
        "a 20/11/1990 x",
        "a 03/02/1991 x",
        "a 01/07/1991 x",
        "a 03/01/1992 x",
        "b 10/11/1991 x",
        "b 30/03/1993 x",
    ]
    data = sightings(*rows, season=[11, 3])
    assert (data.times.tolist(), data.codes.tolist()) == (
        [1990, 1991, 1992],
        [[1, 1, 0], [0, 1, 1]],
    )
    assert said(data, "1 row outside the season") and said(data, "1 repeated")
    assert sightings(*rows, season=["11-15", "03-31"]).codes.tolist() == [[1, 1, 0], [0, 0, 1]]


def test_months_ask_for_the_order_of_dates_and_see_their_years_rain():
    rows = ["a 01/11/1990 x", "a 02/01/1991 x", "b 01/11/1990 x", "b 01/12/1990 x"]
    with refused("row 1", "day_first"):
        sightings(*rows, occasion="month")
    data = sightings(*rows, occasion="month", day_first=True)
    assert (data.time_unit, data.codes.tolist()) == ("month", [[1, 0, 1], [1, 1, 0]])
    with refused("rain of 1991"):
        estim.fit_models(data, rainfall=pd.Series({1990: 500}), resighting="~ rain")


@pytest.mark.parametrize(("rule", "state"), [("last", 3), ("first", 1), ("commonest", 2)])
def test_each_rule_for_conflicts(rule, state):
    rows = [
        "a 1990-12-01 C",
        "a 1990-01-13 A",
        "a 1990-03-01 B",
        "a 1990-04-01 B",
        "a 1991-04-01 B",
    ]
    data = sightings(*rows, conflicts=rule)
    assert data.codes[0, 0] == state and said(data, "1 time an animal")
    with refused('"a" in 1990'):
        sightings(*rows, conflicts="refuse")


def test_stages_come_from_birth_years_and_breeding():
    rows = [
        f"a {1990 + t} 1990 {bred}"
        for t, bred in enumerate(["no", "no", "no", "no", "yes", "no", "NA", "1"])
    ]
    data = sightings(
        *rows,
        "b 1991 NA yes",
        "b 1992 NA no",
        "c 1991 NA no",
        "c 1994 NA no",
        columns="id year born bred",
    )
    assert set(animals(data)) == {("12345.4", True), ("45000.0", True), ("00030.0", True)}
    assert said(data, "may have bred")
    with refused("row 2", "immature_ages"):
        sightings("a 1991 1990 no", "a 1992 1990 yes", columns="id year born bred")


def test_columns_of_occasions_with_gaps_and_words(write):
    data = estim.read_histories(
        write("w.csv", "name,1990/91,1991/92,1993/94\nA,yes,no,yes\nB,no,yes,NA\nC,no,no,no\n")
    )
    assert (data.times[0], set(animals(data))) == (1990, {("10.1", True), ("01..", True)})
    assert said(data, "without any sighting") and said(data, "1992 has no column")


def test_lost_zeros_are_put_back_only_when_the_length_is_given():
    frame = pd.DataFrame({"ch": [11, 101, 1100]})
    assert set(animals(estim.read_histories(frame, occasions=4))) == {
        (record, True) for record in ("0011", "0101", "1100")
    }
    with refused("row 3"):
        estim.read_histories(frame, occasions=3)


def test_a_table_without_a_header(write):
    data = estim.read_histories(write("h.txt", "0101 Female\n0110 Male\n0101 Female\n"))
    assert animals(data) == {("0101", True, "Female"): 2, ("0110", True, "Male"): 1}
    with refused("frequency"):
        estim.read_histories(write("h.txt", "0101 4\n0110 7\n"))
