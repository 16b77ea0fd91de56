"""Whether a fit accounts for the deaths that were recorded.

Recoveries have the standard test: Pearson's χ² on the recovery matrix (Brownie et al. 1985). The
other kinds have none, so their Freeman–Tukey statistic is compared with that of simulated studies.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from estim.arrays import Floats, Ints, distinct
from estim.data.encounters import NEVER
from estim.data.histories import Histories
from estim.inference.parallel import Workers, parallel_map
from estim.messages import InputError
from estim.recapture.compiled.tables import FEWEST_EXPECTED
from estim.recapture.fitting.optimise import release, transferred
from estim.recapture.goodness.components import Statistic
from estim.recapture.likelihood import Model
from estim.recapture.model.chain import FOUND_DEAD, NOT_LOOKED_FOR
from estim.recapture.model.design import Design
from estim.recapture.model.edge_chances import EdgeChances
from estim.recapture.simulate import simulate_study
from estim.recapture.simulate_fates import fitted_values

if TYPE_CHECKING:
    from estim.recapture.fit import Fit

BY_COHORT, BY_TIME, BY_AGE = "deaths by cohort", "deaths by time", "deaths by age"
REPLICATES = 100
# By the name of a test, the deaths that were observed and those expected, cell by cell.
Tables = dict[str, tuple[Floats, Floats]]


def tests_of_deaths(
    fit: Fit, by: Sequence[str], seed: int, workers: Workers
) -> dict[str, Statistic]:
    tables = death_tables(fit.model, fit.estimates, by)
    if fit.model.setting.histories.kind == "recoveries":
        return {BY_COHORT: _pearson(fit, by, *tables[BY_COHORT])}
    simulated = simulated_distances(fit, by, REPLICATES, seed, workers)
    pairs = zip(tables.items(), simulated.T, strict=True)
    return {name: rescaled(freeman_tukey(*table), values) for (name, table), values in pairs}


def rescaled(observed: float, simulated: Floats) -> Statistic:
    """A bootstrapped statistic, as the χ² with its mean and variance (Satterthwaite)."""
    if len(simulated) <= REPLICATES / 2 or simulated.mean() <= 0.1:
        return Statistic()
    df = max(round(2 * simulated.mean() ** 2 / simulated.var(ddof=1)), 1)
    return Statistic(observed * df / simulated.mean(), df, df)


def freeman_tukey(observed: Floats, expected: Floats) -> float:
    return float(4 * ((np.sqrt(observed) - np.sqrt(expected)) ** 2).sum())


def simulated_distances(
    fit: Fit, by: Sequence[str], replicates: int, seed: int, workers: Workers
) -> Floats:
    """By simulated study and test, the statistic after a refit. A study without a fit is left out.

    A fit with random years keeps its estimates, which makes the test lenient.
    """

    def distances(stream: np.random.SeedSequence) -> list[float]:
        study = simulate_study(fit.model, fit.estimates, np.random.default_rng(stream))
        model, coefficients = fit.model, fit.estimates
        try:
            if not model.random:
                setting = model.setting.around(study)
                olds = model.designs.values()
                model = Model(Design(setting, old.rate, old.formula.text, old) for old in olds)
                start = release(model, transferred(fit.model, coefficients, model), 5.0)
                coefficients, study = model.descend(start, 1e-4)[1], setting.histories
            return [
                freeman_tukey(*each)
                for each in death_tables(model, coefficients, by, study).values()
            ]
        except InputError:
            return []

    streams = np.random.SeedSequence(seed).spawn(replicates)
    rows = parallel_map(distances, streams, workers=workers, label="Checking deaths")
    count = len(death_tables(fit.model, fit.estimates, by))
    return np.reshape([row for row in rows if row], (-1, count))


def death_tables(
    model: Model, coefficients: Floats, by: Sequence[str], data: Histories | None = None
) -> Tables:
    """The cells tell apart the groups in `by`, the stages, and the times, ages or cohorts."""
    data = data or model.setting.histories
    assert data.died is not None
    codes = model.setting.records.translate(data)[0].astype(np.int64)
    groups = [trait.values for trait in data.traits if trait.name in by]
    died = data.counts[:, None] * (data.died[:, None] == np.arange(data.occasions - 1))
    if not data.about.followed:
        cohort, firsts = _cohorts(data, codes, groups)
        expected = data.counts[:, None] * _chances_of_recovery(model, coefficients, data, codes)
        matrices = np.zeros((2, len(firsts), data.occasions - 1))
        for matrix, values in zip(matrices, (died, expected), strict=True):
            np.add.at(matrix, cohort, values)
        return {BY_COHORT: (matrices[0], matrices[1])}
    row, t = np.nonzero(codes[:, :-1] > 0)
    state = codes[row, t] - 1
    survival = np.nan_to_num(
        fitted_values(model, coefficients, "survival", data)[row, t, 2 * state], nan=1
    )
    keys = {BY_TIME: [t, state]}
    if lives := data.biographies:
        expected = -np.log(survival) * lives.pieces.exposure[row]
        keys = (keys if lives.born is not None else {}) | {BY_AGE: [lives.pieces.age[row]]}
    else:
        expected = data.counts[row] * (1 - survival ** np.diff(data.times)[t])
    tables = {}
    for name, columns in keys.items():
        cell = distinct([*columns, *(values[row] for values in groups)], len(row))[0]
        tables[name] = (
            np.bincount(cell, died[row, t]).astype(float),
            np.bincount(cell, expected).astype(float),
        )
    return tables


def _cohorts(data: Histories, codes: Ints, groups: Sequence[np.ndarray]) -> tuple[Ints, Ints]:
    return distinct([data.first, codes[np.arange(len(codes)), data.first], *groups], len(codes))


def _chances_of_recovery(
    model: Model, coefficients: Floats, data: Histories, codes: Ints
) -> Floats:
    """By history and interval, the chance of being found dead, given only the marking."""
    schedule = EdgeChances(model.designs, coefficients, data)
    chain = schedule.chain
    marking = chain.events_of(data, codes).max(axis=1)
    kind, firsts = distinct([schedule.profile, data.first, marking], len(codes))
    profile, first, arrives = (
        schedule.profile[firsts],
        data.first[firsts],
        np.eye(len(chain.states)),
    )
    present, found = (
        np.zeros((len(firsts), len(arrives))),
        np.zeros((len(firsts), data.occasions - 1)),
    )
    for t in range(data.occasions - 1):
        chances = schedule.chances(t)[profile]
        marked = (first == t)[:, None] & (chain.event == marking[firsts, None])
        present += (chances * marked) @ arrives[chain.to]
        flows = present[:, chain.origin] * chances
        found[:, t] = flows @ (chain.event == FOUND_DEAD)
        present = (flows * (chain.event == NOT_LOOKED_FOR)) @ arrives[chain.to]
    return found[kind]


def _pearson(fit: Fit, by: Sequence[str], observed: Floats, expected: Floats) -> Statistic:
    """Each cohort's cells are pooled from the right until they expect 2 recoveries. The animals
    that were never recovered make a further cell."""
    data = fit.model.setting.histories
    groups = [trait.values for trait in data.traits if trait.name in by]
    cohort = _cohorts(data, fit.model.setting.records.codes.astype(np.int64), groups)[0]
    assert data.died is not None
    never = np.bincount(cohort, data.counts * (data.died == NEVER))
    chi2, df = 0.0, -fit.parameters
    for found, due, missing in zip(observed, expected, never, strict=True):
        cells, pooled = [], np.zeros(2)
        for cell in np.column_stack([found, due])[::-1]:
            if (pooled := pooled + cell)[1] >= FEWEST_EXPECTED:
                cells.append(pooled)
                pooled = np.zeros(2)
        if cells:
            cells[-1] = cells[-1] + pooled
            counted, wanted = np.array([*cells, (missing, missing + found.sum() - due.sum())]).T
            chi2 += float(((counted - wanted) ** 2 / np.maximum(wanted, 1e-9)).sum())
            df += len(cells)
    return Statistic(chi2, df, df) if df > 0 else Statistic()
