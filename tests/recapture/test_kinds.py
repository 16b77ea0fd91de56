"""Each kind of histories has one home, and other code does not ask which kind it has."""

import ast
import pickle
import re
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import estim
from estim.data import kinds
from estim.recapture.kinds.encounters import RecaptureData
from estim.recapture.kinds.table import KIND_DATA
from tests.released.v0_3.program import SAVED
from tests.support import ROOT, histories, refused

HOMES = ("data/kinds.py", "data/encounters.py", "recapture/kinds/", "readers/")
# These need the records of one kind: to save or cut them, to guess a kind, or for biographies.
ASKERS = {
    "data/earlier.py",
    "recapture/model/chain.py",
    "saving/fits.py",
    "saving/inp.py",
    "saving/inputs.py",
    "study/file.py",
    "study/hindcast.py",
    "study/inputs.py",
    "study/run.py",
    "study/starter.py",
}
_NAMES = "|".join(kinds.KINDS)
_ASKS = re.compile(
    rf"""(histories|data)\.(biographies|secondary|sessions|died)\b"""
    rf"""|\.(kind|name) (==|!=|(not )?in) \(?["']({_NAMES})["']"""
    r"""|isinstance\([\w.]*\b(about|setting),"""
)


def code_of(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix != ".py":
        return text
    statements = ast.parse(text).body
    return "\n".join(ast.unparse(s) for s in statements if not isinstance(s, ast.ImportFrom))


@pytest.mark.ci
def test_only_a_few_files_ask_what_kind_the_data_are():
    asking = set()
    for path in [*(ROOT / "estim").rglob("*.py"), *(ROOT / "estim").rglob("*.jinja")]:
        name = path.relative_to(ROOT / "estim").as_posix()
        if not name.startswith(HOMES) and _ASKS.search(code_of(path)):
            asking.add(name)
    assert asking <= ASKERS, "Add a method to the kinds instead."


def test_every_kind_has_a_model():
    assert KIND_DATA.keys() == kinds.KINDS.keys()


def test_a_new_kind_needs_only_its_classes(monkeypatch):
    class Marked(kinds.Recaptures):
        name, words, sample_unit = "marked", "marked birds", "bird"
        offers = ("contingency_tests",)

        def sample_size(self):
            return self.animals

    monkeypatch.setitem(kinds.KINDS, "marked", Marked)
    monkeypatch.setitem(KIND_DATA, "marked", type("MarkedData", (RecaptureData,), {}))
    old = histories({"111": 20, "110": 30, "101": 10, "100": 40, "011": 25, "010": 25})
    usual, new = (estim.fit_models(h, criterion="AICc") for h in (old, replace(old, kind="marked")))
    assert new.best.neg2loglik == usual.best.neg2loglik
    assert "(150 birds)" in new.headline()
    assert new.best.simulate().kind == "marked"
    with refused("these are marked birds"):
        estim.estimate_abundance(new)
    with refused("differ in their histories"):
        new.best.likelihood_ratio_test(usual.best)


@pytest.mark.parametrize("name", ["models.known_fate", "models.closed", "recovery_fit"])
def test_fits_of_the_kinds_that_the_test_of_all_results_omits_survive_pickle(name):
    result = estim.load(SAVED / f"{name}.json")
    rates = result.rates
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).rates, rates)


def binomial_study(chances, animals):
    """The expected histories of four occasions, for equal shares of animals with each chance."""
    caught = np.array(list(np.ndindex(2, 2, 2, 2)))[1:]
    times = caught.sum(axis=1)
    shares = np.mean([p**times * (1 - p) ** (4 - times) for p in chances], axis=0)
    counts = (animals * shares).round().astype(int)
    return histories(
        dict(zip(("".join(map(str, c)) for c in caught), counts, strict=True)), kind="closed"
    )


def test_a_huge_closed_study_is_checked_in_little_memory():
    estim.fit_models(binomial_study([0.4], 100))  # This loads and compiles.
    tracemalloc.start()
    equal, unequal = (estim.fit_models(binomial_study(p, 46e6)) for p in ([0.4], [0.39, 0.41]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    assert equal.setting.histories.animals > 40e6
    assert not equal.goodness_of_fit.fails
    assert unequal.goodness_of_fit.fails
    with refused("too many to simulate"):
        equal.best.simulate()


@pytest.mark.ci
def test_frequencies_drawn_as_counts_agree_with_those_of_single_animals():
    counts = {"110.011": 30, "0100100": 25, "0001110": 20, "1000001": 25, "0000011": 15}
    data = histories(counts, intervals=[0, 1, 0, 0, 2, 0])
    formulas = {"resighting": "~ class + caught_before", "emigration": "~ away"}
    model = estim.fit_models(data, classes=2, goodness_of_fit=False, **formulas).best.model
    rng, studies = np.random.default_rng(1), 1500
    rates = model.rates_at(model.random_points(rng, np.ones(1))[0])
    drawn = model.setting._drawn_frequencies(rates, studies, rng)
    walked = model.setting._walked_frequencies(rates, studies, rng)
    error = np.sqrt(2 * walked.var(axis=0) / studies)
    assert (np.abs(drawn.mean(axis=0) - walked.mean(axis=0)) < 4 * error).all()
    assert drawn.std(axis=0) == pytest.approx(walked.std(axis=0), rel=0.1)
