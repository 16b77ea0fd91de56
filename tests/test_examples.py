"""What a notebook shows of the interface: the examples in the help, and the Tab key's offers."""

import doctest
import inspect
import re
import sys
from types import ModuleType

import pytest
from matplotlib import pyplot

import estim
from estim import members
from estim.bayes.posterior import Posterior
from estim.births.fit import BirthFit
from estim.forecast.management.risk import Risk
from tests.reference import is_result_type, public_calls
from tests.released.v0_3 import program as v0_3
from tests.support import ROOT, histories

CALLS = {name: call for name, call in public_calls().items() if not is_result_type(name, call)}
CALLS |= {"Risk.to_xarray": Risk.to_xarray, "BirthFit.design": BirthFit.design}
CALLS |= {"plot": Posterior.plot, "Quantity": estim.Quantity}
for name in ("arviz", "equilibrium", "sites", "adult_sex_ratio"):
    CALLS[f"Forecast.{name}"] = getattr(estim.Forecast, name)
# A method that classes share is run once.
EXAMPLES = {inspect.getdoc(call): name for name, call in CALLS.items()}


def test_every_public_call_has_an_example():
    assert not [name for text, name in EXAMPLES.items() if ">>> import estim" not in text]


@pytest.mark.ci
@pytest.mark.parametrize(("text", "name"), EXAMPLES.items(), ids=EXAMPLES.values())
def test_an_example_runs_as_it_stands(text, name, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    outcome = runner.run(example, out=report.append)
    pyplot.close("all")
    assert outcome.attempted and not outcome.failed, "".join(report)


def offered(result):
    return {name for name in dir(result) if not name.startswith("_")}


def test_the_tab_key_offers_what_a_release_promised_and_hides_the_rest():
    fit = estim.load(v0_3.SAVED / "recovery_fit.json")
    new = {"covariance", "design", "contrast", "propagate", "entry", "initial_stage", "jolly_seber"}
    assert offered(fit) == set(v0_3.MEMBERS["recovery_fit"].split()) | new
    assert fit.covariance_root.ndim == 2
    assert offered(estim.Quantity(1)) == {"estimate", "se", "low", "high", "reason"}
    assert offered(estim.datasets) == {"available", "copy", "load"}


def test_the_manual_names_each_member_that_is_offered():
    manual = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    named = set(re.findall(r"[`.](\w+)[`(=]|(?<=[( ])(\w+)=", manual))
    listed = {name for row in members._PUBLIC.values() for name in row.split()}
    assert not listed - {name for pair in named for name in pair}


@pytest.mark.ci
def test_sampling_shows_its_progress_in_jupyter(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", ModuleType("ipykernel"))
    monkeypatch.setattr("estim.inference.parallel._PATIENCE", 0)
    models = estim.fit_models(histories({"111": 16, "110": 24, "101": 16, "100": 44}))
    estim.fit_posterior(models, draws=100, tune=50, chains=2)
    assert re.search(r"Sampling \[[#.]+\] \d+ of 300", capsys.readouterr().out)
