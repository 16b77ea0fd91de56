"""Reading short records of counts: a troop's gains and losses, and births at each density."""

from typing import Any

import numpy as np
import pandas as pd

from estim.life_history.delayed import DelayedRecruitment
from estim.life_history.regulation import DensitySeries
from estim.messages import InputError
from estim.readers.tables.roles import Role
from estim.readers.tables.sources import Sources, TableOptions, open_table
from estim.troops.bide import TroopRecord

BIRTHS = Role(r"births?|born|naissances|nacimientos|nascimentos")
_RECORD = {
    "size": Role(r"((group|troop|start|initial)_)?size|taille|tamano|tamanho", r"n|animals"),
    "births": BIRTHS,
    "arrivals": Role(r"arrivals?|immigra(nts?|tions?)"),
    "losses": Role(r"loss(es)?|lost"),
    "deaths": Role(r"deaths?|died"),
    "emigrants": Role(r"emigra(nts?|tions?)|departures?"),
    "duration": Role(r"duration|length|interval"),
    "troop": Role(r"(troop|group)(_(id|name))?"),
}
_SERIES = {
    "density": Role(r"density|densite|densidad|densidade", r"n|size|population|count|females"),
    "births": BIRTHS,
    "mothers": Role(r"mothers|adults|adult_females|breeding_females"),
    "birth_rate": Role(r"birth_rate|fecundity|births_per_female|recruitment"),
}


def read_record(source: Sources, options: TableOptions) -> TroopRecord:
    table = open_table(source, _RECORD, options)
    needed = [table.require(role) for role in ("size", "births", "arrivals")]
    kinds = ("losses",) if table.find("losses") else ("deaths", "emigrants")
    losses = [name for name in map(table.find, kinds) if name] or [table.require("losses")]
    duration, troop = table.find("duration"), table.find("troop")
    table.note_columns()
    table.set_aside_missing(*needed, *losses, duration, troop)
    sizes, births, arrivals = (table.whole_numbers(name, least=0) for name in needed)
    lost = np.sum([table.whole_numbers(name, least=0) for name in losses], axis=0)
    years = table.amounts(duration, positive=True) if duration else np.ones(len(sizes))
    ends = sizes + births + arrivals - lost
    fault = "more animals are lost than the troop ever had. Its size is that at the start."
    table.refuse_rows(ends < 0, f"{fault} Correct the row.")
    if len(sizes) < 3 or not (sizes + ends).any():
        raise InputError(f"{table.source} needs three or more periods with animals. Add rows.")
    troops = pd.factorize(table.frame[troop])[0] if troop else np.zeros(len(sizes), dtype=np.int64)
    before = pd.Series(ends).groupby(troops).shift().to_numpy()
    if (odd := np.isfinite(before) & (before != sizes)).any():
        text = f"in {table.name_rows(odd)} the size is not the last plus its gains less its losses."
        table.caution("sizes_do_not_add_up", f"{text} Check for events that were missed.")
    events = np.column_stack([births, lost, arrivals])
    return TroopRecord(sizes, years, troops, events, tuple(table.notes))


def read_density_series(source: Sources, options: TableOptions) -> DensitySeries:
    table = open_table(source, _SERIES, options)
    density = table.require("density")
    rate = None if "births" in table.given else table.find("birth_rate")
    births = rate or table.require("births")
    mothers = table.find("mothers")
    table.note_columns()
    table.set_aside_missing(density, births, mothers)
    sizes, young = table.amounts(density, positive=True), table.amounts(births)
    if mothers:
        exposure = table.amounts(mothers, positive=True)
    elif rate:
        exposure = np.ones(len(sizes))
    else:
        exposure = sizes
        table.note("density_for_mothers", f'no column gives the mothers, so "{density}" stands in.')
    rates = young if rate else young / exposure
    counts = bool(mothers or not rate)
    return DensitySeries(sizes, rates, exposure, counts, table.source, tuple(table.notes))


def read_field_rates(source: Sources) -> dict[str, DelayedRecruitment]:
    """A model for each row: a `population`, and the arguments of `from_annual`."""
    rates = ("adult_survival", "birth_rate", "first_birth")
    young = ("infant_survival", "survival_to_maturity")
    roles = {name: Role(name) for name in ("population", *rates, *young)}
    table = open_table(source, roles, TableOptions())
    columns = {name: table.require(name) for name in rates}
    kind = young[0] if table.find(young[0]) else young[1]
    columns[kind] = table.require(kind)
    values = {name: table.amounts(column) for name, column in columns.items()}
    models = {}
    for row, name in enumerate(table.frame[table.require("population")]):
        try:
            given: dict[str, Any] = {key: float(column[row]) for key, column in values.items()}
            models[name] = DelayedRecruitment.from_annual(**given)
        except InputError as fault:
            raise InputError(f"{table.place(row)}: {fault}") from None
    return models
