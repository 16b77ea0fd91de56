"""Plots of troop sizes."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from estim.report.plots.style import (
    COLOURS,
    MARKERS,
    PALE,
    whole_ticks,
)

if TYPE_CHECKING:
    from estim.troops.fits import TroopFits


def troop_sizes(ax: Axes, fits: "TroopFits") -> None:
    """Observed sizes, and the numbers that the maximum-likelihood fits expect."""
    troops = fits.troops
    span = int(troops.sizes.max()) - troops.minimum + 1
    width = -(-span // 60)
    sizes = troops.minimum + np.arange(-(-span // width) * width)
    centres = sizes.reshape(-1, width).mean(axis=1)
    observed = np.bincount((troops.sizes - troops.minimum) // width, troops.frequencies)
    ax.bar(centres, observed, 0.9 * width, color=PALE, label="observed")
    best_fits = (fit for fit in fits.fits if fit.method == "ml")
    for fit, colour, marker in zip(best_fits, COLOURS, MARKERS, strict=False):
        if fit.law is not None:
            expected = troops.groups * np.exp(fit.law.log_probability(sizes))
            name = "Poisson" if fit.distribution == "poisson" else "negative binomial"
            label = name + " (at its limit)" * (fit.status == "boundary")
            heights = expected.reshape(-1, width).sum(axis=1)
            ax.plot(centres, heights, color=colour, marker=marker, markersize=3, label=label)
    classes = f" (classes of {width})" if width > 1 else ""
    ax.set(title="Troop sizes", xlabel=f"animals in the troop{classes}", ylabel="troops")
    whole_ticks(ax)
    ax.legend()
