"""Which sites are sources, and which are sinks (Pulliam 1988; Runge et al. 2006)."""

import numpy as np
import pandas as pd

from estim.arrays import Floats
from estim.display import TableResult
from estim.forecast.simulator import Simulator
from estim.inference.estimates import wide
from estim.matrix.growth import asymptotics, growth_rates
from estim.messages import InputError
from estim.notes import Note, Phrase, Stages, joined, joined_prose
from estim.vital_rates import RateStack

NO_SITES = (
    "This population has no sites. Name two or more totals that share no stage, each with births "
    'of its own, as in totals = { north = ["north_young", "north_adult"], south = [...] }.'
)
_MEANING = Note(
    "sources_and_sinks",
    "A site's contribution is the animals that one of its own leaves a step later, at any site: "
    "itself if it survives, and its daughters. A source has more than 1, and a sink less. Its "
    "growth alone is that without immigrants, and with its emigrants lost. Both are at mean rates.",
)


def sources_and_sinks(simulator: Simulator) -> TableResult:
    """By site: its `share` of the animals in the long run, its `contribution` and
    `growth_alone`."""
    population = simulator.population
    if not population.sites:
        raise InputError(NO_SITES)
    rates = population.mean_rates()
    if simulator.simulated_draws:
        rates = RateStack.joined(
            [rates, population.mean_rates(np.arange(simulator.simulated_draws))]
        )
    matrices = rates.projections()
    stable = np.nan_to_num(asymptotics(matrices).stable)
    rows = []
    for name, mask in population.sites.items():
        own = np.flatnonzero(mask)
        alone = matrices[:, own][:, :, own]
        share = stable[:, own].sum(axis=1)
        # A site that the long run leaves empty has the stages that it would have by itself.
        mix = np.where(
            share[:, None] > 1e-9, stable[:, own], np.nan_to_num(asymptotics(alone).stable)
        )
        contribution = (matrices[:, :, own].sum(axis=1) * mix).sum(axis=1) / mix.sum(axis=1)
        figures = {
            "contribution": contribution,
            "growth_alone": growth_rates(alone),
            "share": share,
        }
        row: dict[str, object] = {"site": name, "role": _role(contribution)}
        row["chance_of_source"] = (contribution[1:] > 1).mean() if len(rates) > 1 else np.nan
        for figure, values in figures.items():
            columns = wide(figure, values[0], values[1:] if len(values) > 1 else None)
            row |= {column: float(value) for column, value in columns.items()}
        rows.append(row)
    table = pd.DataFrame(rows)
    return TableResult(table, _headline(table), "structure.sites", [_MEANING])


def _role(contribution: Floats) -> str:
    """By its 95% interval, if it has draws after its estimate."""
    low, high = np.quantile(contribution, [0.025, 0.975])
    if low > 1:
        return "source"
    return "sink" if high < 1 else "unclear"


def _headline(table: pd.DataFrame) -> str:
    """A site that is one stage is called as the report calls that."""
    parts = []
    for role, one, several in (
        ("source", "{sites} is a source", "{sites} are sources"),
        ("sink", "{sites} is a sink", "{sites} are sinks"),
        ("unclear", "{sites} could be a source or a sink", "{sites} could be sources or sinks"),
    ):
        if names := [Stages(name) for name in table["site"][table["role"] == role]]:
            parts.append(Phrase(several if names[1:] else one, sites=joined_prose(names)))
    return "Of the sites, " + joined(parts, "; ")
