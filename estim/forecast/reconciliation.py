"""The rates of a forecast as a table, and why the fitted ones differ from those of the fits."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from estim.arrays import Floats, Ints
from estim.forecast.environment.conditions import MeanConditions
from estim.forecast.growth.analysis import rate_labels
from estim.forecast.population import PopulationModel
from estim.forecast.provenance import Derivation
from estim.inference.estimates import long
from estim.matrix.perturbation import rate_names, rate_values
from estim.matrix.summing import Summing, declared_draws
from estim.notes import Caution, Note, Phrase, Stages, joined_list
from estim.vital_rates import RateSeries

_COLUMNS = ("table_estimate", "table_se", "estimate", "se", "difference", "reason", "table_basis")
# A smaller change does not show in three decimals.
_VISIBLE = 5e-4
# A rate that moves by less than this draws no caution, however small its error.
LEAST_FOR_CAUTION = 0.015
_MIXED = "a mix of the {what}, in their stable shares"


def rate_table(rates_of: Callable[[Ints | None], RateSeries], draws: int) -> pd.DataFrame:
    """Each declared rate, with its interval over so many `draws`. `rates_of` gives one step of some
    draws, or for None of the estimates."""
    point = declared_draws(rates_of(None))
    drawn = rate_values(declared_draws(rates_of(np.arange(draws)))) if draws else None
    return rate_labels(rate_names(point.life_cycle)).assign(**long(rate_values(point)[0], drawn))


def mean_rate_table(population: PopulationModel) -> pd.DataFrame:
    """The `rate_table` of the rates behind λ."""
    mean = MeanConditions()
    return rate_table(partial(population.series, conditions=mean), population.draws_under(mean))


class _Row(NamedTuple):
    """One declared rate. `changes` are those of the steps of its derivation, by their words, and
    `fitted` is its value after the last of them. A typed rate has none."""

    table_estimate: float
    table_se: float
    changes: dict[str, float]
    fitted: float
    basis: str


class Reconciliation:
    """The fitted rates of a population, summed back to its declared stages."""

    def __init__(self, population: PopulationModel) -> None:
        self._population, self._names = population, rate_names(population.cycle.declared)
        self._rows = dict(_rows(population)) if population.provenance.derivations else {}

    def table(self, sources: pd.DataFrame) -> pd.DataFrame:
        """`sources` is the forecast's table of that name. The `estimate` of the result is the rate
        behind λ, and so also has any hunting, lasting changes and shortage of mates."""
        population, final = self._population, sources
        disturbance = " and ".join(population.disturbances)
        if disturbance and population.draws:
            final = mean_rate_table(population)
        records = []
        for number, row in self._rows.items():
            given, estimate = sources["estimate"][number], final["estimate"][number]
            words = sources["source"][number]
            is_survival = self._names[number][0] == "survival"
            if is_survival and "fidelity" in population.estimates.by_rate and row.changes:
                words = "emigrants counted as lost"
            changes = row.changes | {words: given - row.fitted, disturbance: estimate - given}
            numbers = row.table_estimate, row.table_se, estimate, final["se"][number]
            reason = _reason(changes)
            if not row.changes and abs(estimate - row.fitted) < _VISIBLE:
                reason = f"The same value, but {words}."
            records.append((*numbers, estimate - row.table_estimate, reason, row.basis or None))
        labels = rate_labels([self._names[number] for number in self._rows])
        return labels.join(pd.DataFrame(records, columns=pd.Index(_COLUMNS)))

    def cautions(self) -> Iterator[Note]:
        """Name the rates that the forecast has moved by more than the table's error. What the user
        asked for, such as a typed rate or hunting, does not count."""
        moved = []
        for number, row in self._rows.items():
            change = row.fitted - row.table_estimate
            if abs(change) > max(row.table_se, LEAST_FOR_CAUTION):
                by_size = [(each * change, words) for words, each in row.changes.items()]
                moved.append(
                    Phrase(
                        "{rate} from {before:.3f} to {after:.3f} ({cause})",
                        rate=rate_in_words(*self._names[number]),
                        before=row.table_estimate,
                        after=row.fitted,
                        cause=max(by_size)[1],
                    )
                )
        if moved:
            yield Caution(
                "rates_moved",
                "The forecast moves some rates by more than their error in the table of rates: "
                "{rates}. {advice}",
                advice="Beside its growth rate, quote the forecast's rates and not the table's.",
                rates=joined_list(moved, 3),
            )


def rate_in_words(rate: str, state: str, to: str | None) -> Phrase:
    if rate == "transition":
        return Phrase("the move from {a} to {b}", a=Stages(state), b=Stages(str(to)))
    noun = "daughters" if rate == "births" else rate
    return Phrase("the {noun} of {stage}", noun=noun, stage=Stages(state, "stage"))


def _reason(changes: dict[str, float]) -> str:
    """The changes that show, the largest first."""
    visible = [words for words, change in changes.items() if abs(change) >= _VISIBLE]
    visible.sort(key=lambda words: -abs(changes[words]))
    parts = []
    for words in visible:
        number = f"{changes[words]:+.3f}".replace("-", "−")
        parts.append(f"{words[0].upper()}{words[1:]}: {number}.")
    return " ".join(parts) or "No difference."


def _rows(population: PopulationModel) -> Iterator[tuple[int, _Row]]:
    """The declared rates that the table estimates, by their positions in `rate_names`."""
    cycle, derivations = population.cycle, population.provenance.derivations
    names, declared = rate_names(cycle), rate_names(cycle.declared)
    # By rate of the expanded cycle, its share in each declared rate.
    shares = np.eye(len(names))
    if cycle.is_expanded:
        shares = Summing(population.undisturbed().mean_rates()).rate_means(shares)
    first_birth = len(declared) - len(cycle.declared.births)
    if "births" in derivations:  # Immigrants may have been added after the births.
        declared = declared[: first_birth + len(derivations["births"].estimate)]
    for number, (rate, _, _) in enumerate(declared):
        if rate not in derivations:
            continue
        if rate == "births":
            columns, weights = [number - first_birth], np.ones(1)
        else:
            parts = np.flatnonzero(shares[:, number])
            columns, weights = [], shares[parts, number]
            for _, state, to in (names[part] for part in parts):
                columns.append(cycle.move_index(state, to) if to else cycle.stages.index(state))
        what = "ages" if cycle.declared.first_ages else "classes or remembered stages"
        row = _summed(derivations[rate], columns, weights, what)
        if not np.isnan(row.table_estimate):
            yield number, row


def _summed(derivation: Derivation, columns: list[int], weights: Floats, what: str) -> _Row:
    """The weighted mean of some columns. Their errors are taken as perfectly correlated."""
    before = estimate = float(derivation.estimate[columns] @ weights)
    changes: dict[str, float] = {}
    steps = () if derivation.is_replaced[columns].all() else derivation.steps
    for words, values in steps:
        after = float(values[columns] @ weights)
        if not np.isnan(after):
            changes[words] = changes.get(words, 0) + after - before
            before = after
    basis = derivation.basis
    if np.ptp(derivation.estimate[columns]) >= _VISIBLE:
        basis = ", and ".join(filter(None, [basis, _MIXED.format(what=what)]))
    return _Row(estimate, float(derivation.se[columns] @ weights), changes, before, basis)
