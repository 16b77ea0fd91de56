"""Plots on the user's own axes: colours, names, legends, styles and overlays."""

import inspect
import re

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import estim
from estim.display import drawing
from tests.support import ROOT, fit_sifaka, histories, project_without_years, refused

CYCLE = {"births": [{"by": "adult", "into": "young", "daughters": {"estimate": 0.4, "se": 0.05}}]}


def forecast(young, adult):
    survival = {"young": young, "adult": adult}
    rates = estim.VitalRates(CYCLE, survival=survival, transition={"young": {"adult": 0.5}})
    return estim.project(rates, draws=100)


@pytest.fixture(scope="module")
def risks():
    return [forecast(0.6, adult).risk(50, years=10, runs=100) for adult in (0.7, 0.95)]


@pytest.fixture
def ax():
    return Figure().add_subplot()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def line_through(ax, values):
    return next(line for line in ax.lines if np.array_equal(line.get_ydata(), values))


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_two_risks_share_an_axis(risks, ax, order):
    ax.set_title("Mine")
    for number in order:
        risks[number].plot(ax, label=f"risk {number}")
    assert ax.get_ylim()[0] == 0 and ax.get_ylim()[1] >= risks[1].table["high"].max()
    assert legend(ax)[:2] == [f"risk {number}" for number in order]
    assert legend(ax).count("median") == 1
    assert (ax.get_title(), ax.get_title("left")) == ("Mine", "")
    medians = [to_hex(line_through(ax, risks[n].table["median"]).get_color()) for n in order]
    assert medians == [to_hex(line.get_color()) for line in ax.get_legend().legend_handles[:2]]
    assert medians[0] != medians[1]


def test_panels_that_share_an_axis_show_both_risks(risks):
    for risk, ax in zip(risks, Figure().subplots(1, 2, sharey=True), strict=True):
        risk.plot(ax)
    assert ax.get_ylim()[1] >= risks[1].table["high"].max()


def test_a_colour_takes_over_every_mark_and_a_legend_can_be_left_out(risks, ax):
    risks[0].plot(ax, color="teal", legend=False)
    colours = [line.get_color() for line in ax.lines]
    colours += [band.get_facecolor()[0] for band in ax.collections]
    assert set(map(to_hex, colours)) == {to_hex("teal")}
    assert ax.get_legend() is None


def test_the_users_style_is_followed_and_left_as_it_was(risks):
    mine = {"font.size": 17, "axes.prop_cycle": "cycler(color=['navy', 'gold'])"}
    with matplotlib.rc_context(mine):
        ax = risks[0].plot()
        assert matplotlib.rcParams["text.parse_math"]
    pyplot.close(ax.figure)
    assert ax.xaxis.label.get_size() == 17 and ax.spines["top"].get_visible()
    assert to_hex(line_through(ax, risks[0].table["median"]).get_color()) == to_hex("navy")


def test_overlaid_bars_find_their_own_rows(ax):
    both = [forecast(0.6, 0.9), forecast(0.9, 0.1)]
    for each in both:
        each.plot(ax, kind="elasticities")
    names = [text.get_text() for text in ax.get_yticklabels()]
    for each, bars in zip(both, ax.containers, strict=True):
        widths = {names[round(bar.get_center()[1])]: bar.get_width() for bar in bars}
        survival = each.sensitivities.query("rate == 'survival'")
        assert [widths["survival young"], widths["survival adult"]] == list(survival["elasticity"])


def test_a_constant_rate_lies_across_one_by_year(ax):
    data = histories({"1111": 20, "1101": 9, "1010": 6, "1000": 25, "0111": 12, "0110": 14})
    yearly, constant = (estim.fit_models(data, survival=text).best for text in ("~ time", "~ 1"))
    constant.plot(yearly.plot(ax))
    assert line_through(ax, [constant.rates["estimate"][0]] * 2) and not ax.yaxis_inverted()
    with refused("by time first"):
        yearly.plot(constant.plot(Figure().add_subplot()))


def test_help_lists_the_options_and_others_are_refused(risks):
    assert '"extinction"' in risks[0].plot.__doc__ and "legend" in risks[0].plot.__doc__
    assert {"kind", "color", "label"} <= inspect.signature(risks[0].plot).parameters.keys()
    assert '"life_cycle"' in estim.Forecast.plot.__doc__
    figures = pyplot.get_fignums()
    for options, words in [
        ({"colour": "red"}, 'Did you mean "color"'),
        ({"color": "reddish"}, "Give a colour"),
        ({"legend": "top"}, "upper left"),
        ({"kind": "size"}, '"sizes"'),
    ]:
        with refused(words):
            risks[0].plot(**options)
    assert pyplot.get_fignums() == figures


def test_a_life_table_shows_survivorship_and_births(ax):
    rows = pd.DataFrame({"age": [0, 1, 2], "survival": [0.5, 0.8, 0], "births": [0, 1, 2.5]})
    table = estim.read_life_table(rows)
    assert line_through(table.plot(ax, kind="survivorship"), [1, 0.5, 0.4])
    assert line_through(table.plot(ax, kind="births"), [0, 1, 2.5])


def test_the_phase_plane_marks_the_allee_threshold(ax):
    rates = estim.DelayedRecruitment(
        survival=0.85, relative_infant_survival=0.9, fecundity=0.5, maturity=3
    )
    persistence = estim.project(rates, mating={"troops": 4}).persistence
    mark = line_through(persistence.plot(ax, kind="phase"), [persistence.threshold.estimate])
    assert mark.get_label() == "Allee threshold" and mark.get_xdata() == mark.get_ydata()


def test_each_models_response_is_that_of_its_own_forecast(ax):
    models = fit_sifaka(survival=["~ state", "~ state + lag(rain)"])
    rain = [400, 600, 900]
    project_without_years(models, draws=100).response(rain).plot(ax, by_model=True)
    curves = {line.get_label().split(" (")[0]: line.get_ydata() for line in ax.lines}
    alone = project_without_years(models.best, draws=100).response(rain).summary()["estimate"]
    assert curves["survival ~ state + lag(rain)"] == pytest.approx(alone.tolist())
    assert np.ptp(curves["survival ~ state"]) < 1e-12


def test_the_help_of_every_drawing_names_its_options():
    sources = "".join(path.read_text("utf-8") for path in (ROOT / "estim").rglob("*.py"))
    modules = "|".join(path.stem for path in (ROOT / "estim" / "report" / "plots").glob("*.py"))
    names = set(
        re.findall(rf'(?:drawn_by\b.* = |headline, |[)"], )"((?:{modules})\.\w+)"', sources)
    )
    assert len(names) > 40
    for draw in map(drawing, names):
        options = list(inspect.signature(draw).parameters)[2:]
        assert draw.__doc__ and all(f"`{name}`" in draw.__doc__ for name in options), draw
