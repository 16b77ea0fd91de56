"""Abundance by the estimator of Horvitz and Thompson (1952): each animal that was seen stands for
1/p animals, where p is its chance of being seen on that occasion or in that session."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from estim.arrays import Bools, Floats, Ints, distinct, positions
from estim.data.traits import group_label
from estim.display import TableResult
from estim.inference.estimates import arcsine_draws, spread
from estim.messages import InputError, choices, listed
from estim.notes import Caution, Note
from estim.recapture.draws import RateDraws
from estim.recapture.estimates.prediction import Prediction
from estim.recapture.estimates.rate_table import NUMBERS
from estim.recapture.fit import Fit
from estim.recapture.kinds.base import KindData
from estim.recapture.model.contexts import Contexts
from estim.recapture.model.design import without_effects
from estim.recapture.model.model_data import ModelData

Draws = Mapping[str, RateDraws]
NormalDraws = Callable[[int, np.random.Generator], Draws]
ASSUMPTION = (
    "Abundance holds only if unmarked animals are found as readily as marked ones, and all that "
    "are found are marked. It does not hold if marked animals are looked for by their marks."
)
_UNBOUNDED = (
    "The model ({model}), with {weight:.0%} of the weight, estimates that {who} hardly ever "
    "caught, so the data set no limit on their number{when}. {outcome}"
)
_LEFT_OUT = "It gives no abundance there. Any from other models is too low if such animals exist."
BY_PRIOR = "Its abundance there rests on the priors."
_FEWEST_IN_BLOCK = 200
_MOST_GROUPS, _MOST_PROFILES, _MOST_VALUES, _LEAST_CHANCE = 12, 50, 4_000_000, 1e-6


class HorvitzThompson:
    """The sightings of one fit, pooled into cells of animals that share their chance of being seen.

    Results are by draw, census, group and stage. A census is an occasion, a session, or the whole
    of a closed study. `group` numbers the histories, and those with −1 are left out.
    """

    def __init__(self, fit: Fit, group: Ints) -> None:
        self._fit, setting = fit, fit.model.setting
        codes, resighted = setting.censuses.codes, setting.censuses.resighted
        row, census = np.nonzero((codes > 0) & (group >= 0)[:, None])
        stage, resighted = codes[row, census] - 1, resighted[row, census]
        self.shape = (codes.shape[1], group.max() + 1, len(setting.allowed))
        self._frames: dict[str, pd.DataFrame] = {}
        self._misses = self._positions_of_misses(row, census, stage)
        self._shares = self._positions_of_shares(row, census, stage)
        place = np.ravel_multi_index((census, group[row], stage), self.shape)
        keys = [place, resighted, *self._misses.reshape(len(row), -1).T, *self._shares.T]
        cell, firsts = distinct(keys, len(row))
        self._seen = np.bincount(cell, setting.histories.counts[row])
        self._misses, self._shares = self._misses[firsts], self._shares[firsts]
        self._resighted, self._census = resighted[firsts], census[firsts]
        sizes = (len(firsts), int(np.prod(self.shape)))
        self._summing = sparse.csr_array(
            (np.ones(len(firsts)), (np.arange(sizes[0]), place[firsts])), sizes
        )

    @property
    def seen(self) -> Floats:
        return (self._seen @ self._summing).reshape(self.shape)

    def estimates(self) -> Floats:
        """At the fit's estimates; NaN where it has none of some chance, or is `unbounded`."""
        usable = np.append(self._predictions["resighting"].usable, True)[self._misses]
        numbers = self._seen / self._chances(self._values)[0]
        numbers[~usable.all(axis=(1, 2))] = np.nan
        return np.where(self.unbounded, np.nan, (numbers @ self._summing).reshape(self.shape))

    @cached_property
    def unbounded(self) -> Bools:
        """Where a number is mostly of animals whose chance of being seen the data cannot tell from
        0. Any number of those fits about as well, and the estimate is arbitrary (Link 2003).

        A class is such if none of its trials has a firm chance above 0.
        """
        resighting = self._predictions["resighting"]
        missed = resighting.value(resighting.share)
        is_firm = np.where(resighting.weak | ~resighting.usable, missed < 0.5, missed < 1)
        is_vague = ~np.append(is_firm, False)[self._misses].any(axis=2)
        shares, missed = (each[0] for each in self._by_class(self._values))
        arbitrary = self._seen * (is_vague * shares * missed).sum(axis=1)
        arbitrary /= self._chances(self._values)[0]
        # A chance that is confounded in a lone class is just missing, and runs to no limit.
        if self._misses.shape[1] == 1:
            arbitrary *= np.append(resighting.usable, True)[self._misses].all(axis=(1, 2))
        return np.asarray((arbitrary @ self._summing).reshape(self.shape) > self.seen)

    def unbounded_note(self, weight: float, censuses: Sequence[int], outcome: str) -> Caution:
        times = self._fit.model.setting.censuses.times
        dated = [times[census] for census in censuses if times.get(census) is not None]
        return Caution(
            "abundance_unbounded",
            _UNBOUNDED,
            model=self._fit.name,
            weight=weight,
            who="one class of animals is" if self._misses.shape[1] > 1 else "some animals are",
            when=f" at time {listed(dated, 5)}" if dated else "",
            outcome=outcome,
        )

    def draws(self, rates: Draws, rng: np.random.Generator, *, are_normal: bool) -> Floats:
        """Given its chance, the unseen animals of a cell are negative binomial. Draws that
        `are_normal` take a resighting of 1 as known, so that one is drawn from its profile."""
        count, parts = len(rates["resighting"].coefficients), []
        certain = self._limits_of_certain() if are_normal else {}
        blocks = min(math.ceil(count * self._misses.size / _MOST_VALUES), count // _FEWEST_IN_BLOCK)
        for ends in pairwise(np.linspace(0, count, max(blocks, 1) + 1).astype(int)):
            some = slice(*ends)
            values = {name: rates[name].values(frame, some) for name, frame in self._frames.items()}
            scores = rng.standard_normal(len(values["resighting"]))
            for miss, high in certain.items():
                values["resighting"][:, miss] = arcsine_draws(0, 0, high, scores)
            chances = self._chances(values)
            totals = (self._seen + self._unseen(chances, rng)) @ self._summing
            parts.append(totals.clip(self.seen.ravel()))
        return np.vstack(parts).round().reshape(-1, *self.shape)

    def _unseen(self, chances: Floats, rng: np.random.Generator) -> Floats:
        """By draw and cell.

        The resighted animals are the evidence for the chances, so the two errors partly cancel: a
        year in which many were seen by luck also has a high estimate of p. The share that cancels
        is that of `_information`. Their chances are drawn towards the median by that share, and
        their noise gives up as much variance, along its total for each census.
        """
        c_hat, odds = self._fit.c_hat, 1 / chances - 1
        cancelled = (odds - np.median(odds, axis=0)) * self._information
        odds = odds - cancelled
        means = rng.gamma(self._seen / c_hat, c_hat * odds.clip(min=0)).clip(max=1e12)
        unseen = rng.poisson(means).astype(float)
        for census in np.unique(self._census[self._resighted]):
            cells = self._resighted & (self._census == census)
            mean = self._seen[cells] * odds[:, cells]
            variances = np.median(mean * (1 + c_hat * odds[:, cells]), axis=0) + 1e-12
            explained = (cancelled[:, cells] @ self._seen[cells]).var() / variances.sum()
            shrinkage = 1 - np.sqrt(1 - min(explained, 1))
            noise = (unseen[:, cells] - mean).sum(axis=1, keepdims=True)
            unseen[:, cells] -= shrinkage * noise * variances / variances.sum()
        return unseen

    @cached_property
    def _predictions(self) -> dict[str, Prediction]:
        fit, designs = self._fit, self._fit.model.designs
        return {name: Prediction(fit, designs[name], frame) for name, frame in self._frames.items()}

    @cached_property
    def _values(self) -> dict[str, Floats]:
        """The estimates of the chances, as a single draw."""
        return {name: each.value(each.share)[None] for name, each in self._predictions.items()}

    @cached_property
    def _information(self) -> Floats:
        """For each cell of resighted animals, what the histories say about its census's resighting,
        as a share of what they would say if every death were known. For other cells it is 0."""
        fit, marked, shares = self._fit, self._resighted, np.zeros(len(self._seen))
        if not marked.any():
            return shares
        prediction, misses = self._predictions["resighting"], self._misses[marked, 0, 0]
        size = without_effects(prediction.design).size
        missed = prediction.value(prediction.share)[misses]
        rows, root = prediction.gradient[misses, :size], fit.covariance_root[prediction.part][:size]
        weights = self._seen[marked] * missed
        complete = fit.c_hat * np.linalg.pinv(rows.T * weights @ rows, 1e-9, hermitian=True)
        unseen = weights / (1 - missed).clip(min=_LEAST_CHANCE)
        for census in np.unique(self._census[marked]):
            slope = unseen * (self._census[marked] == census) @ rows
            if (variance := ((slope @ root) ** 2).sum()) > 0:
                share = min(slope @ complete @ slope / variance, 1)
                shares[marked & (self._census == census)] = share
        return shares

    def _chances(self, values: Mapping[str, Floats]) -> Floats:
        """p = Σ share × (1 − Π miss), summed over classes and multiplied over trials, as (draws,
        cells)."""
        shares, missed = self._by_class(values)
        return (shares * (1 - missed)).sum(axis=2).clip(_LEAST_CHANCE, 1)

    def _by_class(self, values: Mapping[str, Floats]) -> tuple[Floats, Floats]:
        """Each class's share, and its chance of being missed in every trial, as (draws, cells,
        classes). The position −1 of a trial that was not made holds a 1."""

        def padded(name: str) -> Floats:
            return np.pad(values.get(name, np.zeros((1, 0))), [(0, 0), (0, 1)], constant_values=1)

        missed = padded("resighting")[:, self._misses].prod(axis=3)
        return padded("class_share")[:, self._shares], missed

    def _limits_of_certain(self) -> dict[int, float]:
        prediction = self._predictions["resighting"]
        misses = np.unique(self._misses[self._misses >= 0])
        misses = misses[
            (prediction.status[misses] == "boundary") & (prediction.share[misses] < 0.5)
        ]
        if not 0 < len(misses) <= _MOST_PROFILES:
            return {}
        return dict(
            zip(misses.tolist(), prediction.profile_limits(misses)[1].tolist(), strict=True)
        )

    def _contexts(self, name: str) -> Contexts:
        design = self._fit.model.designs[name]
        needs = design.needs._replace(names=design.needs.names | {"time"})
        return Contexts(design.setting, design.rate, needs, design.setting.histories)

    def _positions(self, name: str, contexts: Contexts, context: Ints, outcome: Ints) -> Ints:
        """The positions of some outcomes among those of the contexts that are used."""
        used, number = np.unique(context, return_inverse=True)
        self._frames[name] = contexts.frame.iloc[used].reset_index(drop=True)
        width = len(self._fit.model.designs[name].outcomes.state)
        return number.reshape(context.shape) * width + outcome

    def _positions_of_misses(self, row: Ints, census: Ints, stage: Ints) -> Ints:
        """By sighting, class and trial: the outcome of being missed, before any capture."""
        contexts = self._contexts("resighting")
        context, sought = self._fit.model.setting.trials(row, census, contexts)
        miss = (2 * stage + 1)[:, None, None]
        return np.where(sought[:, None], self._positions("resighting", contexts, context, miss), -1)

    def _positions_of_shares(self, row: Ints, census: Ints, stage: Ints) -> Ints:
        if (classes := self._misses.shape[1]) == 1:
            return np.full((len(row), 1), -1)
        contexts = self._contexts("class_share")
        outcome = classes * stage[:, None] + np.arange(classes)
        return self._positions("class_share", contexts, contexts.of(row, census)[:, None], outcome)


def _check(setting: ModelData) -> None:
    setting.histories.about.require("abundance")
    if (setting.records.codes > len(setting.allowed)).any():
        raise InputError("Abundance needs the stage of every sighting, and some are uncertain.")


def why_no_abundance(fit: Fit) -> str | None:
    """Why a model's formula gives no chance of seeing an unmarked animal; None if it gives one."""
    setting, design = fit.model.setting, fit.model.designs["resighting"]
    unknown = (design.needs.names & setting.censuses.unknown) - setting.traits.keys()
    if not unknown:
        return None
    return (
        f"{design.formula.place} needs the {listed(sorted(unknown))} of animals that are not "
        "marked yet, so it gives no abundance. Remove that term."
    )


def estimators(fits: Sequence[Fit], group: Ints, notes: list[Any]) -> dict[int, HorvitzThompson]:
    """By position, those of the fits whose formulas give an abundance. The others get a caution,
    or a refusal if there are only those."""
    _check(fits[0].model.setting)
    reasons = [why_no_abundance(fit) for fit in fits]
    if all(reasons):
        raise InputError(reasons[0])
    for reason in dict.fromkeys(filter(None, reasons)):
        text = "Abundance is from the other models alone. {reason}"
        notes.append(Caution("abundance_leaves_out", text, reason=reason))
    return {n: HorvitzThompson(fit, group) for n, fit in enumerate(fits) if not reasons[n]}


def abundance(
    models: Sequence[tuple[Fit, float, Draws | NormalDraws]],
    by: Sequence[str] | None,
    count: int,
    seed: int,
) -> TableResult:
    """The average over some weighted fits, each with its posterior or its normal draws."""
    setting, rng = models[0][0].model.setting, np.random.default_rng(seed)
    group, names = _groups(setting, by)
    cautions: list[Note] = []
    counting = estimators([fit for fit, _, _ in models], group, cautions)
    seen = _with_totals(next(iter(counting.values())).seen)
    for number, estimator in list(counting.items()):
        _, weight, source = models[number]
        if censuses := positions(estimator.unbounded.any(axis=(1, 2))):
            outcome = _LEFT_OUT if callable(source) else BY_PRIOR
            cautions.append(estimator.unbounded_note(weight, censuses, outcome))
        if callable(source) and len(counting) > 1 and estimator.unbounded[estimator.seen > 0].all():
            del counting[number]  # Its draws go to the others.

    total = sum(models[number][1] for number in counting)
    estimates, draws, weights, confounded = [], [], [], np.zeros(seen.shape)
    for number, estimator in counting.items():
        weight, source = models[number][1] / total, models[number][2]
        wanted = max(round(count * weight), 1)
        rates = source(wanted, rng) if callable(source) else source
        drawn = _with_totals(estimator.draws(rates, rng, are_normal=callable(source)))
        drawn = drawn[np.resize(rng.permutation(len(drawn)), wanted)]
        if callable(source):
            estimate = _with_totals(estimator.estimates())
        else:
            estimate = np.median(drawn, axis=0)
        estimates.append(estimate)
        weights.append(np.where(np.isnan(estimate), 0, weight))
        is_bounded = _with_totals(estimator.unbounded.astype(float)) == 0
        confounded += weight * (np.isnan(estimate) & is_bounded)
        draws.append(np.where(np.isnan(estimate), np.nan, drawn))
    # A number is averaged over the models that estimate it, unless it is confounded in most.
    used = np.sum(weights, axis=0)
    used[(used == 0) | (confounded > 0.5)] = np.nan
    mean = (np.nan_to_num(estimates) * weights).sum(axis=0) / used
    return _table(setting, names, seen, mean, np.concatenate(draws), cautions)


def _groups(setting: ModelData, by: Sequence[str] | None) -> tuple[Ints, list[str]]:
    histories = setting.histories
    for name in by or ():
        if name not in histories.groups:
            advice = choices(name, histories.groups) if histories.groups else "There are none."
            raise InputError(f'Abundance cannot be split by "{name}", which is no group. {advice}')
    columns = {
        name: setting.traits[name].values for name in (histories.groups if by is None else by)
    }
    group, firsts = distinct(list(columns.values()), len(histories.counts))
    if len(firsts) == 1 or (by is None and len(firsts) > _MOST_GROUPS):
        return np.zeros_like(group), []
    return group, [group_label({n: values[row] for n, values in columns.items()}) for row in firsts]


def _with_totals(numbers: Floats) -> Floats:
    """With all groups together, and all stages together, in the first place of each."""
    for axis in (-1, -2):
        numbers = np.concatenate([numbers.sum(axis=axis, keepdims=True), numbers], axis=axis)
    return numbers


def _table(
    setting: KindData,
    groups: list[str],
    seen: Floats,
    mean: Floats,
    draws: Floats,
    cautions: list[Note],
) -> TableResult:
    """`seen` and `mean` are (censuses, 1 + groups, 1 + stages), with the totals first."""
    stages, (se, low, high) = setting.cycle.stages, spread(draws)
    low, high = np.minimum(low, mean), np.maximum(high, mean)
    states = [None, *stages] if len(stages) > 1 else [None]
    rows = []
    for (t, time), (g, group), (s, state) in product(
        setting.censuses.times.items(), enumerate([None, *groups]), enumerate(states)
    ):
        row: dict[str, Any] = {
            "time": time,
            "group": group,
            "state": state,
            "seen": int(seen[t, g, s]),
        }
        row |= dict.fromkeys(NUMBERS, np.nan) | {"reason": None}
        if state is not None and setting.records.unobservable[s - 1]:
            row["reason"] = "This stage cannot be seen, and the totals leave it out."
        elif np.isnan(mean[t, g, s]):
            row["reason"] = "The models have no estimate of this resighting."
        elif not row["seen"]:
            row |= {
                "estimate": mean[t, g, s],
                "reason": "None was seen, which sets no upper limit.",
            }
        else:
            row |= zip(NUMBERS, [each[t, g, s] for each in (mean, se, low, high)], strict=True)
        rows.append(row)
    table = pd.DataFrame(rows, dtype=object).astype({"seen": int} | dict.fromkeys(NUMBERS, float))
    notes = [*cautions, Note("abundance_assumption", ASSUMPTION), *setting.censuses.notes]
    if setting.records.transients:
        text = "It includes the transients that were there on each occasion."
        notes.append(Note("abundance_with_transients", text))
    return TableResult(table, _headline(table), "series.abundance", notes)


def _headline(table: pd.DataFrame) -> str:
    totals = table[table["group"].isna() & table["state"].isna()].dropna(subset="estimate")
    if totals.empty:
        return "The models give no estimate of abundance"
    last = totals.iloc[-1]
    time = last["time"]
    when = "" if time is None else f" {'in' if time >= 1000 else 'at time'} {time}"
    return (
        f"There were about {last['estimate']:,.0f} animals{when} (95% interval "
        f"{last['low']:,.0f} to {last['high']:,.0f}), of which {last['seen']:,} were seen"
    )
