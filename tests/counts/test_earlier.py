"""Data that are cut at a year are those that the reader would have given in that year."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import estim
from estim.data.earlier import until
from tests.counts import worlds
from tests.support import histories, refused

read_lives = partial(estim.read_histories, kind="biographies")


def assert_same_histories(cut, read):
    assert (cut.kind, cut.states, cut.animals) == (read.kind, read.states, read.animals)
    pd.testing.assert_frame_equal(cut.summary(), read.summary())
    assert (cut.births is None) == (read.births is None)
    if cut.births:
        assert set(cut.births.states) == set(read.births.states)
        pd.testing.assert_frame_equal(cut.births.summary(), read.births.summary())


def test_sightings_lose_their_later_stages_losses_and_breeders():
    rows = worlds.sightings(8)
    late = rows["year"] > 2005
    rows.loc[late & (rows["stage"] == "young"), "bred"] = 1
    rows.loc[late & (rows["stage"] == "adult"), "stage"] = "aged"
    rows["fate"] = np.where(rows.duplicated("animal", keep="last") | (rows.index % 3 > 0), "", "x")
    options = {"not_released": {"fate": "x"}, "columns": {"bred": "bred"}}
    cut = until(estim.read_histories(rows, **options), 2005)
    read = estim.read_histories(rows[~late], **options)
    assert cut.states == ("adult", "young")
    assert_same_histories(cut, read)
    pd.testing.assert_frame_equal(cut.m_array(), read.m_array())


@pytest.mark.parametrize(
    ("kind", "whole", "earlier"),
    [
        ("recoveries", ["1001000000", "0010000100", "0000100100", "0000001100"], [0, 1, 2]),
        ("known_fate", ["1011000000", "0010101100", "0000101010", "0000001010"], [0, 1, 2]),
    ],
)
def test_deaths_after_the_last_occasion_are_not_known(kind, whole, earlier):
    options = {"kind": kind, "first_occasion": 2000}
    cut = until(histories(dict.fromkeys(whole, 5), **options), 2003)
    read = histories({whole[row][:6]: 5 for row in earlier}, **options)
    assert_same_histories(cut, read)
    assert cut.died.tolist() == read.died.tolist() == [1, -1, -1]


def test_a_robust_design_loses_its_later_sessions():
    whole = {"1001001101": 4, "0100110010": 3, "0000011000": 5, "0000000011": 2}
    options = {"intervals": [0, 1] * 4 + [0], "first_occasion": 2000}
    cut = until(histories(whole, **options), 2003)
    earlier = {history[:8]: count for history, count in whole.items() if "1" in history[:8]}
    read = histories(earlier, **options | {"intervals": [0, 1] * 3 + [0]})
    assert_same_histories(cut, read)
    assert cut.same_records(read)


def test_biographies_get_the_stages_and_the_females_that_were_known():
    lives = worlds.biographies()
    first_young = lives.groupby("mother")["birth_date"].min()
    lives.loc[lives["animal"].map(first_young) > 2000, "sex"] = ""  # known only by their young
    whole = read_lives(lives)
    cut, read = until(whole, 1999), read_lives(worlds.biographies_until(lives, 2000))
    assert whole.states == ("young", "adult")
    assert cut.biographies.age_classes == {"infant": 0, "juvenile": 1, "adult": 3}
    assert_same_histories(cut, read)
    pd.testing.assert_frame_equal(cut.life_table(), read.life_table())
    typed = read_lives(lives, age_classes={"small": 0, "large": 2})
    assert until(typed, 1999).states == ("small", "large")


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_a_missed_troop_is_not_interpolated_from_a_later_count(seed):
    rng = np.random.default_rng(seed)
    rows = [(year, troop, rng.integers(20, 30)) for year in range(2000, 2012) for troop in "abcd"]
    rows = pd.DataFrame(rows, columns=["year", "troop", "size"]).sample(frac=0.75, random_state=rng)
    cut, read = until(estim.read_counts(rows), 2007), estim.read_counts(rows[rows["year"] <= 2007])
    pd.testing.assert_frame_equal(cut.summary(), read.summary())


def test_data_without_years_cannot_be_cut():
    with refused("no calendar years", "first_occasion"):
        until(histories({"11011": 5, "01101": 4}), 2003)
    with refused("3 occasions up to 2002, and 4 are needed"):
        until(histories({"11011": 5, "01101": 4}, first_occasion=2000), 2002)
    ages = pd.DataFrame({"entry_age": 0, "exit_age": [1.5, 2.5, 4.2], "died": [1, 0, 1]})
    with refused("no dates"):
        until(read_lives(ages), 2003)
