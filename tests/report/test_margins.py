"""The margins of figures, against Matplotlib's own measure of all that is drawn."""

import pytest
from matplotlib.figure import Figure

from estim.report.plots import style
from estim.report.plots.margins import fit_margins


def long_names(figure):
    names = ["a drought in one year out of ten, and a fifth drier", "no change"]
    style.bars(ax := figure.add_subplot(), names, [1, 1000])
    ax.set(title="Scenarios", xlabel="animals")


def large_numbers_and_a_legend(figure):
    ax = figure.add_subplot()
    ax.plot([1990, 2040], [1e9, 1e9 + 30], label="females that have bred, but not this year")
    ax.set(title="Futures", xlabel="year", ylabel="animals")
    style.legend_beside(ax)


def panels(figure):
    for ax in figure.subplots(2, 3, sharey=True).ravel():
        ax.plot([0, 1000], [0.125, 0.875])
        ax.set_title("state")
    figure.axes[0].set_ylabel("survival")
    figure.supxlabel("rain (mm)", fontsize=9)


@pytest.mark.parametrize("draw", [long_names, large_numbers_and_a_legend, panels])
def test_everything_lies_within_the_figure_and_fills_it(draw):
    with style.style():
        draw(figure := Figure(figsize=(7.5, 3), dpi=600))
        fit_margins(figure)
        box = figure.get_tightbbox()
    for gap in (box.x0, box.y0, 7.5 - box.x1, 3 - box.y1):
        assert 0 <= gap < 0.3
