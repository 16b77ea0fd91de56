"""Simulated known fates and recoveries with stages, and the edges of the Kaplan–Meier curve."""

import numpy as np
import pandas as pd
import pytest

import estim
from tests.support import project_without_years, row

SURVIVAL, MOVES = np.array([0.9, 0.7]), np.array([[0.6, 0.4], [0.25, 0.75]])


def checks(rng, animals, skipped):
    """Animals enter in any year. Checks of the living are skipped, and searches fail, at random."""
    rows = []
    for animal in range(animals):
        stage, first = rng.integers(2), rng.integers(3)
        rows.append((animal, 2001 + first, "AB"[stage], "alive"))
        for year in range(2002 + first, 2008):
            if rng.random() > SURVIVAL[stage]:
                rows.append((animal, year, None, "dead"))
                break
            stage = rng.choice(2, p=MOVES[stage])
            if year == 2007 or rng.random() > skipped:
                fate = "not found" if rng.random() < 0.05 else "alive"
                rows.append((animal, year, "AB"[stage], fate))
    frame = pd.DataFrame(rows, columns=["animal", "year", "state", "fate"])
    return estim.read_histories(frame, kind="known_fate")


def slow_deviance(data, survival, moves):
    """Interval by interval, with the chance of each stage carried through the skipped checks."""
    total = 0.0
    for codes, died, count in zip(data.codes, data.died, data.counts, strict=True):
        chance, stages = 1.0, None
        for t in np.flatnonzero(codes[:-1] > 0):
            if stages is None:
                stages = np.eye(2)[codes[t] - 1]
            stages = stages * (1 - survival) if died == t else stages * survival @ moves
            if codes[t + 1] in (1, 2):
                stages = stages * np.eye(2)[codes[t + 1] - 1]
            if codes[t + 1] == 0 or t == len(codes) - 2:
                chance, stages = chance * stages.sum(), None
        total -= 2 * count * np.log(chance)
    return total


def test_the_likelihood_sums_over_the_stages_at_skipped_checks(tmp_path):
    data = checks(np.random.default_rng(0), 1500, skipped=0.4)
    models = estim.fit_models(data, goodness_of_fit=False)
    rates = models.best.rates
    survival = rates.query("rate == 'survival'")["estimate"].to_numpy()
    moves = rates.query("rate == 'transition'")["estimate"].to_numpy().reshape(2, 2)
    assert models.best.neg2loglik == pytest.approx(slow_deviance(data, survival, moves))
    assert moves == pytest.approx(MOVES, abs=0.03)

    estim.save(models, tmp_path / "fits.json")
    assert estim.load(tmp_path / "fits.json").best.aic == pytest.approx(models.best.aic)
    again = estim.fit_models(models.best.simulate(), goodness_of_fit=False).best.rates
    assert again["estimate"].to_numpy() == pytest.approx(rates["estimate"].to_numpy(), abs=0.04)


def test_a_skipped_check_takes_the_stage_that_the_life_cycle_leaves():
    rows = [(1, 2001, "J", "alive"), (1, 2003, "A", "alive")]
    rows += [(2, 2001, "J", "alive"), (2, 2002, "A", "alive"), (2, 2003, "A", "dead")]
    frame = pd.DataFrame(rows, columns=["animal", "year", "state", "fate"])
    data = estim.read_histories(frame, kind="known_fate")
    cycle = estim.LifeCycle(moves={"J": ["A"], "A": ["A"]})
    fit = estim.fit_models(data, life_cycle=cycle, goodness_of_fit=False).best
    assert row(fit.rates, rate="survival", state="A")["estimate"] == pytest.approx(0.5)


@pytest.mark.parametrize("skipped", [0, 0.3])
def test_known_fates_with_stages_come_back_from_a_mark_file(skipped, tmp_path):
    data = checks(np.random.default_rng(1), 100, skipped)
    estim.write_inp(data, tmp_path / "fates.inp")

    def records(each):
        names = np.array(["", *each.states])[each.codes]
        return sorted(
            zip(
                map(tuple, names.repeat(each.counts, 0)), each.died.repeat(each.counts), strict=True
            )
        )

    assert records(estim.read_histories(tmp_path / "fates.inp")) == records(data)


def test_a_curve_that_falls_to_zero_before_others_enter_says_so():
    rows = [(0, 2001, "alive"), (0, 2002, "dead")]
    rows += [(n, year, "alive") for n in range(1, 9) for year in (2003, 2004)]
    rows += [(n, 2005, "dead" if n < 3 else "alive") for n in range(1, 9)]
    frame = pd.DataFrame(rows, columns=["animal", "year", "fate"])
    with pytest.warns(estim.EstimWarning, match="falls to 0 at time 2002"):
        curve = estim.read_histories(frame, kind="known_fate").kaplan_meier()
    assert curve["survivorship"].tolist() == [1, 0, 0]
    assert curve[["low", "high"]][1:].isna().all(axis=None)


def test_recoveries_of_birds_ringed_young_estimate_the_survival_of_adults():
    rng, rows = np.random.default_rng(2), []
    for bird in range(6000):
        year = 2001 + bird % 10
        rows.append((bird, year, "juv", "alive"))
        end = year + (rng.geometric(0.25) if rng.random() < 0.4 else 0)
        if end <= 2010 and rng.random() < 0.3:
            rows.append((bird, end, None, "dead"))
    frame = pd.DataFrame(rows, columns=["animal", "year", "state", "fate"])
    cycle = estim.LifeCycle(
        moves={"juv": ["one"], "one": ["two"], "two": ["adult"], "adult": ["adult"]},
        births=[{"on_entering": "adult", "into": "juv", "daughters": 1}],
    )
    data = estim.read_histories(frame, kind="recoveries")
    formulas = {"survival": '~ I(state == "juv")', "recovery": "~ 1"}
    models = estim.fit_models(data, life_cycle=cycle, goodness_of_fit=False, **formulas)
    adult = row(models.best.rates, rate="survival", state="adult")
    assert adult["low"] < 0.75 < adult["high"]
    forecast = project_without_years(models, draws=100, run_length=1000)
    assert not [note for note in forecast.notes if note.code == "rate_borrowed"]
