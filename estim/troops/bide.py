"""Cohen's (1969) model of a troop: birth, immigration, death and emigration in continuous time."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betainc, comb, pdtr, stdtrit

from estim.arguments import checked
from estim.arrays import Floats, Ints
from estim.display import Plotted, Shown, TableResult
from estim.inference.estimates import DEFAULT_SEED, Z95, Quantity, quantity_table
from estim.inference.inputs import Sampled, as_input, exact
from estim.inference.jackknife import PseudoValues
from estim.messages import InputError, counted, listed, whole_number
from estim.notes import Caution, Note
from estim.recording import recorded

RATES = ("birth", "loss", "immigration")
DRAWS = 4000
_LARGEST_SIZE = 10_000
_PASSAGE_DRAWS = 400
_TIMES = 10
_BELOW = "troops.chance_below"
_UNSETTLED = "Births match or exceed losses, so troops grow without limit or split."
# With fewer troops than this the jackknife leaves out periods.
_FEWEST_TROOPS = 5


class Bide(Shown, Plotted):
    """A troop in which each animal gives birth and is lost at constant rates, and others arrive.

    Each rate may carry an error, limits or draws. `plot` shows the stationary sizes.

    Parameters
    ----------
    birth, loss
        For each animal in a year. Loss is death and emigration together.
    immigration
        For the whole troop in a year.

    Attributes
    ----------
    birth, loss, immigration, mean_size, r, p
        Quantities. Sizes settle to a negative binomial with r and p, or without births to a
        Poisson with the mean size.

    Examples
    --------
    >>> import estim
    >>> troop = estim.Bide(birth=0.1, loss=0.2, immigration=0.5)
    >>> round(troop.mean_size, 1)
    5.0
    """

    drawn_by = "troops.stationary"
    record: Any = None  # what the rates were fitted to, if they were

    @checked
    @recorded
    def __init__(
        self, *, birth: Any, loss: Any, immigration: Any, seed: int = DEFAULT_SEED
    ) -> None:
        given = zip(RATES, (birth, loss, immigration), strict=True)
        inputs = [as_input(value, name, "amount") for name, value in given]
        self.seed = seed
        rng = np.random.default_rng(seed)
        count = DRAWS if any(rate.sample for rate in inputs) else 0
        # The estimates are the first column, and the draws follow.
        self._rates = np.array([[rate.estimate, *rate.draws(count, rng)] for rate in inputs])
        births, losses, arrivals = self._rates
        self._settles = births < losses
        self.birth, self.loss, self.immigration = map(_quantity, self._rates)
        with np.errstate(divide="ignore", invalid="ignore"):
            self._mean = np.where(self._settles, arrivals / (losses - births), np.inf)
            shape = np.where(births > 0, arrivals / births, np.inf)
            p = 1 - births / losses
            self.mean_size, self.r, self.p = map(_quantity, (self._mean, shape, p))
        if not self._settles[0]:
            self.mean_size = self.r = self.p = Quantity(math.nan, reason=_UNSETTLED)
            self.notes = (Caution("bide_unsettled", _UNSETTLED),)
        elif births[0] == 0:
            self.r = self.p = Quantity(math.nan, reason="Without births the sizes are Poisson.")
        if self._settles[0] and (share := 1 - self._settles.mean()) > 0.025:
            text = "In {share:.0%} of draws births exceed losses: no size settles."
            self.notes = (Caution("bide_draws_unsettled", text, share=share),)

    @checked
    def stationary(self, sizes: float | Sequence[float] | np.ndarray) -> Floats:
        """The long-run chance of each size, empty troops included.

        Examples
        --------
        >>> import estim
        >>> troop = estim.Bide(birth=0.1, loss=0.2, immigration=0.5)
        >>> troop.stationary([0, 1, 2]).round(3).tolist()
        [0.031, 0.078, 0.117]
        """
        if not self._settles[0]:
            raise InputError(f"There is no stationary distribution. {_UNSETTLED}")
        return self._at_most(np.asarray(sizes), 0) - self._at_most(np.asarray(sizes) - 1, 0)

    @checked
    @recorded
    def chance_below(
        self, size: int, *, initial: int | None = None, years: float = 20
    ) -> TableResult:
        """The chance that a troop has fewer than `size` animals.

        With `initial`, it is the chance of having fallen that low at any time, by year. Without,
        it is the long-run share of time spent there.

        Examples
        --------
        >>> import estim
        >>> troop = estim.Bide(birth=0.1, loss=0.2, immigration=0.5)
        >>> round(troop.chance_below(2).table["estimate"].item(), 3)
        0.109
        """
        size = whole_number(size, "size", 1, _LARGEST_SIZE)
        if initial is None:
            self.stationary(0)
            share = _quantity(self._at_most(np.array(size - 1), slice(None)))
            time = f"{share.estimate:.1%} of the time"
            headline = f"In the long run a troop is below {size} for {time}"
            return TableResult(pd.DataFrame([{"year": np.nan} | share.fields()]), headline, _BELOW)
        initial = whole_number(initial, "initial", size, _LARGEST_SIZE)
        times = np.linspace(0, exact(years, "years", "positive"), _TIMES + 1)[1:]
        rates = self._rates[:, : _PASSAGE_DRAWS + 1]
        chances = _first_passage(rates, initial, size, times)
        rows = [_quantity(by_draw).fields() for by_draw in chances]
        table = pd.DataFrame(rows).assign(year=times)[["year", *rows[0]]]
        chance = f"a chance of {rows[-1]['estimate']:.1%}"
        headline = f"A troop of {initial} falls below {size} within {years:g} years with {chance}"
        return TableResult(table, headline, _BELOW)

    @checked
    def simulate(
        self, initial: int, *, years: int = 20, runs: int = 1000, seed: int = DEFAULT_SEED
    ) -> pd.DataFrame:
        """Simulated sizes at the estimates, with a row for each year and a column for each troop.

        The sizes come from the exact law of a year's change (Kendall 1948), without time steps.

        Examples
        --------
        >>> import estim
        >>> troop = estim.Bide(birth=0.1, loss=0.2, immigration=0.5)
        >>> sizes = troop.simulate(8, years=10, runs=3)
        """
        years = whole_number(years, "years", 1, 10_000)
        sizes = np.zeros((years + 1, whole_number(runs, "runs", 1, 10**7 // years)), dtype=np.int64)
        sizes[0] = whole_number(initial, "initial", 0, _LARGEST_SIZE)
        rng = np.random.default_rng(seed)
        birth, loss, arrivals = self._rates[:, 0]
        if (net := birth - loss) * years > 25:
            raise InputError(f"{_UNSETTLED} Simulate fewer years.")
        span = math.expm1(net) / net if net else 1.0
        # An animal's line lasts the year with this chance, and then has a geometric size.
        lasts, single = math.exp(net) / (1 + birth * span), 1 / (1 + birth * span)
        for year in range(years):
            lines = rng.binomial(sizes[year], min(lasts, 1))
            if birth:  # a negative binomial, as a Poisson with a gamma mean
                more = rng.gamma(lines + arrivals / birth, 1 / single - 1)
            else:
                more = arrivals * span
            sizes[year + 1] = lines + rng.poisson(more, len(lines))
        troops = pd.RangeIndex(1, sizes.shape[1] + 1, name="simulated troop")
        return pd.DataFrame(sizes, pd.RangeIndex(years + 1, name="year"), troops)

    def summary(self) -> pd.DataFrame:
        """The three rates, and the stationary law that they lead to."""
        names = (*RATES, "mean_size", "r", "p")
        return quantity_table({name: getattr(self, name) for name in names})

    def headline(self) -> str:
        if not self._settles[0]:
            return "Troop sizes do not settle"
        return f"Troop sizes settle about a mean of {self.mean_size.text(1)}"

    def _at_most(self, sizes: Any, draws: int | slice) -> Floats:
        """The stationary distribution function, at the estimates (draw 0) or for a slice."""
        births, losses, arrivals = self._rates[:, draws]
        with np.errstate(divide="ignore", invalid="ignore"):
            clumped = betainc(arrivals / births, sizes + 1, 1 - births / losses)
        chances = np.where(births * arrivals > 0, clumped, pdtr(sizes, self._mean[draws]))
        return np.where(self._settles[draws] & (sizes >= 0), chances, 0.0)


def _quantity(values: Floats) -> Quantity:
    """Turn an estimate that is followed by any draws into a quantity."""
    return Sampled.of(values[0], values[1:]) if len(values) > 1 else Quantity(float(values[0]))


def _first_passage(rates: Floats, initial: int, size: int, times: Floats) -> Floats:
    """The chance of having fallen below `size`, for each time (row) and draw (column).

    `rates` is (3, draws): birth b, loss d and immigration a. The time to go from n animals to n − 1
    has the Laplace transform fₙ(z) = dn/(z + dn + (bn + a)(1 − fₙ₊₁(z))), a continued fraction. The
    product of these from `initial` down to `size`, over z, is the transform of the chance. It is
    inverted by Euler summation (Abate and Whitt 1995), to about 10⁻⁸.
    """
    damping, terms, averaged = 18.4, 25, 11
    k = np.arange(terms + averaged + 1)
    z = (damping / 2 + 1j * np.pi * k[:, None, None]) / times[:, None]  # (terms, times, 1)
    birth, loss, arrivals = rates
    usual = arrivals[0] / max(loss[0] - birth[0], 1 / times[-1])
    step, transform = np.zeros_like(z), 1 / z
    for n in range(int(2 * max(initial, min(usual, _LARGEST_SIZE))) + 150, size - 1, -1):
        step = loss * n / (z + loss * n + (birth * n + arrivals) * (1 - step))
        if n <= initial:
            transform = transform * step
    signs = (-1.0) ** k
    signs[0] = 0.5
    series = transform.real * signs[:, None, None]
    weights = comb(averaged, np.arange(averaged + 1)) / 2**averaged
    sums = np.tensordot(weights, series.cumsum(axis=0)[terms:], 1)
    return (math.exp(damping / 2) * sums / times[:, None]).clip(0, 1)


class TroopRecord(NamedTuple):
    """By period: the size at its start, its years, its troop, and births, losses and arrivals."""

    sizes: Ints
    years: Floats
    troops: Ints
    events: Ints
    notes: tuple[str, ...]


def fit_record(record: TroopRecord, seed: int) -> Bide:
    """Estimate each rate as its events over the time at risk.

    An animal that comes or goes in a period counts for half of it. The errors are those of a
    jackknife over troops or periods, and the draws are lognormal with that covariance.
    """
    animal_years = (record.sizes + record.events @ [1, -1, 1] / 2) * record.years
    exposure = np.column_stack([animal_years, animal_years, record.years])
    by_troop = record.troops.max() + 1 >= _FEWEST_TROOPS
    blocks = record.troops if by_troop else np.arange(len(exposure))
    events = np.column_stack([np.bincount(blocks, column) for column in record.events.T])
    times = np.column_stack([np.bincount(blocks, column) for column in exposure.T])
    count, time = events.sum(axis=0), times.sum(axis=0)
    rates = count / time
    with np.errstate(divide="ignore", invalid="ignore"):
        pseudo = PseudoValues.of(rates, (count - events) / (time - times))
        relative = np.nan_to_num(pseudo.covariance / np.outer(rates, rates))
    rng = np.random.default_rng(seed)
    # The errors rest on few blocks, so the draws spread as far as Student's t.
    widen = stdtrit(len(events) - 1, 0.975) / Z95
    draws = rates * np.exp(widen * rng.multivariate_normal(np.zeros(3), relative, DRAWS))
    if (flat := np.diag(relative) < 1e-20).any():
        draws[:, flat] = rng.gamma(count[flat] + 0.5, 1 / time[flat], (DRAWS, flat.sum()))
    model = Bide(**dict(zip(RATES, map(Sampled.of, rates, draws.T), strict=True)), seed=seed)
    for name, se in zip(RATES, pseudo.se, strict=True):
        rate = getattr(model, name)
        if se > 0:
            setattr(model, name, Sampled(rate.estimate, se, rate.low, rate.high, None, rate.draws))
    unit = counted(len(events), "troop" if by_troop else "period")
    origin = Note("bide_jackknife", "The errors come from a jackknife over {units}.", units=unit)
    notes = [*record.notes, origin]
    if flat.any():
        caution = Caution(
            "bide_rate_constant",
            "The {rates} rate is the same throughout the record, so its interval is that of a "
            "Poisson count instead.",
            rates=listed(np.array(RATES)[flat]),
        )
        notes.append(caution)
    model.record, model.notes = record, (*notes, *model.notes)
    return model
