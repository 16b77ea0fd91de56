"""The adapter of several given matrices, of which one is replayed in each year.

Unless the user gives their chances, they are a sample of n years, which leaves three things
uncertain: the mean, the spread between years and the autocorrelation φ. With x̄ the mean of a rate
and d[y] its departure from that in year y, a draw has the rate

    x̄ + shift + stretch * s[t],    s[t] = φ s[t − 1] + sqrt(1 − φ²) d[the year replayed at t],

held within its limits. All the rates share φ and the stretch, and their shifts have the covariance
of their departures, so a bad year stays bad for the same rates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from estim.adapters.request import Request
from estim.arrays import Floats, Ints
from estim.forecast.environment.conditions import Conditions, StudyYears, Weather
from estim.forecast.population import PopulationModel
from estim.forecast.sources import RateSource, RateSources
from estim.glmm.runs import put_in_runs
from estim.glmm.years import FEWEST_YEARS, TruncatedNormal, correlations_of_years
from estim.inference.inputs import exact
from estim.matrix.growth import asymptotics
from estim.matrix.stochastic import StageVectors
from estim.messages import InputError, choices, listed
from estim.notes import Caution, Note
from estim.vital_rates import RateStack, VitalRates

# The prior of φ. Sampling error weakens the runs of observed matrices, so it is narrower than that
# of year effects (docs/methods.md).
AUTOCORRELATION = TruncatedNormal(mean=0.1, sd=0.35, limit=0.9)
# With two or three matrices the posterior of the spread has no mean, so its tail is cut.
_MOST_STRETCH = 5.0
# No rate falls below this share of its worst year's, since a 0 could end every future at once.
_LEAST_SHARE = 0.1
_EXACT = "The matrices follow each other {order}. They are taken as exact."
_SAMPLE = (
    "The {years} matrices are taken as a sample of years, in their order. The intervals carry the "
    "uncertainty of their mean, of their spread and of runs of good and bad years, but not any "
    "error that all of them share."
)
_FEW = (
    "With only {years} matrices, the intervals are wide and rough. If the matrices are kinds of "
    "year, and not a sample of years, give their chances as environment."
)


class _Replayed(NamedTuple):
    """The source of one rate as it was given: by matrix and column, and one row for their mean."""

    yearly: Floats
    mean: Floats

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        if isinstance(conditions, Weather):
            return self.yearly[conditions.years]
        return self.yearly[None] if isinstance(conditions, StudyYears) else self.mean[None]


class _YearsDrawn(NamedTuple):
    """By draw: φ, the stretch, and the weight of each year's departures in the shift."""

    autocorrelation: Floats
    stretch: Floats
    weights: Floats


class _Sampled(NamedTuple):
    """The source of the draws of one rate. `most` is its upper limit, by column. `origin` is the
    stage that each column leaves, if the rate is a set of moves, which must sum to 1."""

    given: _Replayed
    years: _YearsDrawn
    most: Floats
    origin: Ints | None

    def values(self, draws: Ints, conditions: Conditions) -> Floats:
        yearly, years = self.given.yearly, self.years
        if isinstance(conditions, StudyYears) or not np.ptp(yearly, axis=0).any():
            return self.given.values(draws, conditions)
        plain_mean = yearly.mean(axis=0)
        departures = yearly - plain_mean
        shifts, least = years.weights[draws] @ departures, _LEAST_SHARE * yearly.min(axis=0)
        if isinstance(conditions, Weather):
            values = departures[np.broadcast_to(conditions.years, (len(draws), conditions.steps))]
            put_in_runs(values, years.autocorrelation[draws])
            values *= years.stretch[draws, None, None]
            values += (plain_mean + shifts)[:, None]
            values.clip(least, self.most, out=values)
        else:
            values = (self.given.mean + shifts).clip(least, self.most)[:, None]
        if self.origin is not None:
            values /= values @ np.equal.outer(self.origin, self.origin).astype(float)
        return values


def with_yearly_matrices(
    model: PopulationModel, rates: VitalRates, request: Request
) -> PopulationModel:
    """Matrices that are a sample of years, or have given chances, or follow a Markov chain."""
    chances, chain = _chances_and_chain(rates.years, request.environment)
    yearly, means = rates.yearly.by_rate(), _mean_matrix(rates.yearly, chances).by_rate()
    given = {name: _Replayed(yearly[name], means[name]) for name in yearly}
    model = replace(model, estimates=RateSources(model.cycle, given))
    model = model.with_environment(chances=chances, chain=chain)
    order = "independently, each equally likely"
    if request.environment:
        model = model.with_provenance(origin=f"{rates.origin}, weighted by their long-run shares")
        order = "independently, with the chances given" if chain is None else "by the Markov chain"
    if request.environment or not request.with_years:
        return model.with_notes(weather=[Note("order_of_matrices", _EXACT, order=order)])

    count, rng = request.options.draws, request.options.rng("sample of matrices")
    years = _draw_years(_yearly_growth(rates.yearly), count, rng)
    # A published matrix can have a survival above 1.
    most_survival = yearly["survival"].max(axis=0).clip(min=1)
    no_limit = {name: np.full(values.shape[1], np.inf) for name, values in yearly.items()}
    origin = model.cycle.move_table[:, 0]
    draws: dict[str, RateSource] = {
        "survival": _Sampled(given["survival"], years, most_survival, None),
        "transition": _Sampled(given["transition"], years, no_limit["transition"], origin),
        "births": _Sampled(given["births"], years, no_limit["births"], None),
    }
    time = replace(model.time, years_are_exact=True)
    model = replace(model, draws=RateSources(model.cycle, draws, count), time=time)
    notes = [Note("sample_of_matrices", _SAMPLE, years=len(rates.years))]
    if len(rates.years) < FEWEST_YEARS:
        notes.append(Caution("few_matrices", _FEW, years=len(rates.years)))
    return model.with_notes(*notes)


def _yearly_growth(yearly: RateStack) -> Floats:
    """vᵀAw for each year's matrix A, with the eigenvectors v and w of their mean. To first order
    that is all that a year does to the population's size (Tuljapurkar 1982)."""
    matrices = yearly.projections()
    structure, weights = StageVectors.of(matrices.mean(axis=0))
    return weights @ matrices @ structure


def _draw_years(growth: Floats, count: int, rng: np.random.Generator) -> _YearsDrawn:
    """Draws from the posterior of a normal AR(1) model of the n years' `growth`.

    The mean and the log of the SD have flat priors, and φ has that of `AUTOCORRELATION`, on its
    grid. With R the correlations among the years and Q the residual sum of squares by generalised
    least squares, φ has the restricted likelihood (|R| · 1ᵀR⁻¹1 · Q^(n − 1))^(−1/2). The variance
    is Q over a χ² on n − 1 degrees of freedom, and the shift is the error of the plain mean.
    """
    years, (grid, chances) = len(growth), AUTOCORRELATION.grid()
    correlations = correlations_of_years(grid, years)
    squares = np.full(len(grid), float(years))  # Q, in units of the variance of the sample
    if growth.std() > 1e-12 * growth.mean():
        scores, inverses = (growth - growth.mean()) / growth.std(), np.linalg.inv(correlations)
        information = inverses.sum(axis=(1, 2))
        squares = scores @ inverses @ scores - (inverses @ scores).sum(axis=1) ** 2 / information
        logs = (
            np.linalg.slogdet(correlations)[1] + np.log(information) + (years - 1) * np.log(squares)
        )
        chances = softmax(np.log(chances) - logs / 2)
    cell = rng.choice(len(grid), count, p=chances)
    stretch = np.sqrt(squares[cell] / rng.chisquare(years - 1, count)).clip(max=_MOST_STRETCH)
    error_of_mean = stretch * np.sqrt(correlations.mean(axis=(1, 2))[cell])
    weights = error_of_mean[:, None] * rng.standard_normal((count, years)) / np.sqrt(years)
    return _YearsDrawn(grid[cell], stretch, weights)


def _mean_matrix(yearly: RateStack, shares: Floats) -> RateStack:
    """The rates of the weighted mean of the matrices, in which moves count by their survivors."""
    survivors = shares[:, None] * (yearly.survival + 1e-300)
    transition = np.einsum("ys,yst->st", survivors / survivors.sum(axis=0), yearly.transition)
    survival, daughters = shares[None] @ yearly.survival, shares[None] @ yearly.daughters
    return RateStack(yearly.life_cycle, survival, transition[None], daughters)


def _chances_and_chain(
    names: Sequence[str], given: Mapping[Any, Any] | None
) -> tuple[Floats, Floats | None]:
    """The long-run share of each matrix, and any Markov chain, shaped (from, to)."""
    if given is None:
        return np.full(len(names), 1 / len(names)), None
    if not isinstance(given, Mapping) or not given:
        raise InputError(
            "environment must give each matrix a chance, or the chances of the matrices that "
            f"follow it. The matrices are {listed(names)}."
        )
    if not all(isinstance(row, Mapping) for row in given.values()):
        return _chances(names, given, "environment"), None
    rows = {_position(names, name, "environment"): row for name, row in given.items()}
    if missing := [name for number, name in enumerate(names) if number not in rows]:
        raise InputError(f"environment does not say what follows {listed(missing)}. Add it.")
    chain = np.array(
        [_chances(names, rows[n], f'environment, after "{name}"') for n, name in enumerate(names)]
    )
    shares = asymptotics(chain.T[None]).stable[0]
    if np.isnan(shares).any():
        raise InputError(
            "environment has separate parts that never lead to each other, so the long run "
            "depends on the start. Connect them, or project each by itself."
        )
    return shares, chain


def _position(names: Sequence[str], name: object, place: str) -> int:
    if str(name) not in names:
        raise InputError(f'{place}: there is no matrix "{name}". {choices(name, names)}')
    return names.index(str(name))


def _chances(names: Sequence[str], given: Mapping[Any, Any], place: str) -> Floats:
    chances = np.zeros(len(names))
    for name, value in given.items():
        chances[_position(names, name, place)] = exact(value, f'{place}, "{name}",', "probability")
    if abs(chances.sum() - 1) > 1e-6:
        raise InputError(f"{place}: the chances sum to {chances.sum():.6g}. Make them sum to 1.")
    return chances / chances.sum()
