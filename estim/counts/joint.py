"""An integrated population model: the histories, the births and the counts, joined through the
life cycle (Besbeas et al. 2002; Schaub and Kéry 2022)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estim.adapters.birth_rate import BirthPredictor
from estim.adapters.births import birth_delay, check_births
from estim.adapters.fitted.models import ProjectedSet
from estim.adapters.fitted.selection import check_no_ages
from estim.adapters.request import Request
from estim.arrays import Floats, Ints
from estim.bayes.priors import SampledModel
from estim.births.model_set import BirthModels
from estim.births.posterior import GridSampler, with_random_years
from estim.counts.likelihood import CountLikelihood, FittedBirths, Probabilities, projections
from estim.data.counts import Counts
from estim.inference.inputs import TypedRate
from estim.lifecycle import stage_mask
from estim.matrix.stochastic import StageVectors
from estim.messages import InputError, check_keys, listed, one_of
from estim.notes import Note
from estim.recapture.compiled.links import make_link
from estim.recapture.fit import Fit

# The prior CV of the first year's total, and that of each stage apart from it.
_FIRST_CV = 0.5
_FEWEST_COUNTS = 4


@dataclass(frozen=True)
class JointOptions:
    """The arguments of `fit_integrated` that shape the model."""

    stages: Sequence[str] | None = None
    immigration: str | None = None
    unknown: Mapping[str, Any] | None = None
    group: str | None = None
    survival: Mapping[Any, Any] | None = None
    priors: list[dict[str, Any]] = field(default_factory=list)


class SingleRate(NamedTuple):
    """A survival or some daughters that are one number for all years. `column` is its stage or its
    birth in the declared life cycle. It is `typed` with an error, or else unknown."""

    rate: str
    column: int
    typed: TypedRate | None

    @property
    def name(self) -> str:
        """That of its variable in the posterior."""
        return f"single_{self.rate}_{self.column + 1}"


class JointModel:
    """The model of one `fit` of histories, any fitted `births`, and the `counts`.

    Attributes
    ----------
    years, birth_fit
        The models of the histories and of the births, with random years added.
    first, times
        The first interval of the histories that is modelled, and the years from there on.
    singles, new_years
        The rates that are one number; and the series and year of each effect on births that only
        the counts inform.
    likelihood, parts, size
        That of the counts, and where each kind of parameter is in a point of it.
    labels, reporting
        The rates that are reported, and the matrix that averages those of the likelihood into them.
    """

    def __init__(
        self, fit: Fit, births: BirthModels | None, counts: Counts, options: JointOptions
    ) -> None:
        self.fit, self.births, self.counts, self.options = fit, births, counts, options
        self._check()
        self.mark_loss = fit.model.setting.histories.mark_loss
        self.notes: list[str] = []
        if retention := fit.model.setting.histories.retention:
            self.notes.append(retention.note())
        self.unknown = self._unknown()
        request = Request(group=options.group, survival=self.survival_with(0.5))
        self.projected = ProjectedSet([(fit, 1.0)], request)
        self.cycle, self.typed = self.projected.target.cycle, self.projected.target.typed
        if self.cycle.share_of is not None:
            raise InputError("An integrated model cannot have hidden classes in survival or moves.")
        self.first, self.times = self._span()
        survival = fit.model.designs["survival"]
        varies = survival.size and not survival.formula.free_by_year
        self.years = SampledModel(fit, ("survival",) if varies else ())
        self.birth_fit = births and with_random_years(births.best)
        self.singles = self._single_rates()
        self._predictors = self._birth_predictors()
        for predictor in self._predictors.values():
            self.notes += predictor.rain_cautions(self.times[:-1])
        self.new_years = self._birth_years_without_data()
        sizes = {
            "histories": self.years.model.size,
            "births": self.birth_fit.likelihood.process.size if self.birth_fit else 0,
            "new birth years": len(self.new_years),
            "singles": len(self.singles),
            "mark loss": 1 if self.mark_loss else 0,
            "immigration": self.steps if options.immigration else 0,
            "cv": 1,
        }
        edges = np.cumsum([0, *sizes.values()]).tolist()
        self.parts = {name: slice(*edges[n : n + 2]) for n, name in enumerate(sizes)}
        self.size = edges[-1]
        self.likelihood = self._likelihood()
        self.labels, self.reporting = self._reported()

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def birth_delay(self) -> int:
        """The years from the start of a step to its fitted births."""
        return birth_delay(self.cycle.declared)

    def survival_with(self, unknown: float) -> dict[Any, Any]:
        """The typed survivals, with this value for any that is unknown."""
        typed = {str(stage): value for stage, value in (self.options.survival or {}).items()}
        if self.unknown and self.unknown.rate == "survival":
            typed[self.fit.model.setting.cycle.stages[self.unknown.column]] = unknown
        return typed

    def mean_rates(self, points: Floats) -> Floats:
        """For each point, the mean over the years of each reported rate."""
        means = np.array([self.likelihood.rates(point).mean(axis=0) for point in points])
        return means @ self.reporting

    def rate_names(self) -> list[tuple[str, str | None]]:
        """For each rate of the likelihood, its name and the declared stage that it belongs to."""
        cycle, births = self.cycle, self.cycle.declared.births
        stages = [cycle.declared.stages[stage] for stage in cycle.stage_of]
        names: list[tuple[str, str | None]] = [("survival", stage) for stage in stages]
        names += [("transition", stages[origin]) for origin in cycle.move_table[:, 0]]
        names += [("births", births[number].parent) for number in cycle.birth_of]
        return [*names, ("immigration", self.options.immigration or None)]

    def _check(self) -> None:
        setting = self.fit.model.setting
        histories, cycle = setting.histories, setting.cycle
        is_yearly = histories.time_unit in ("year", "time step") and histories.is_dated
        is_yearly = is_yearly and bool((setting.intervals.round() == 1).all())
        if "survival" not in setting.rates or not is_yearly:
            raise InputError("An integrated model needs histories with one occasion in each year.")
        if not cycle.births:
            raise InputError("An integrated model needs births in the life cycle. Add them.")
        if self.births:
            check_births(cycle, self.births, histories.time_unit)
        elif any(birth.is_fitted for birth in cycle.births):
            raise InputError('The life cycle has daughters = "fitted". Give the fitted births too.')
        if self.options.immigration and self.options.unknown:
            raise InputError("The counts can show immigration or one unknown rate. Remove one.")
        check_no_ages([self.fit])

    def _unknown(self) -> SingleRate | None:
        if (row := self.options.unknown) is None:
            return None
        check_keys(row, ("rate", "state"), "unknown")
        rate = one_of(row.get("rate"), "unknown: rate", ("survival", "births"))
        cycle = self.fit.model.setting.cycle
        stage = cycle.index(row.get("state"), "unknown")
        if rate == "survival":
            return SingleRate(rate, stage, None)
        mothers = np.flatnonzero(cycle.birth_table[:, 1] == stage)
        if len(mothers) != 1 or cycle.births[mothers[0]].is_fitted:
            raise InputError(
                f'unknown: stage "{cycle.stages[stage]}" needs exactly one row of births, with a '
                "rough number of daughters to centre their prior on."
            )
        return SingleRate(rate, int(mothers[0]), None)

    def _span(self) -> tuple[int, Ints]:
        """The first interval of the histories that is modelled, and the years from there on."""
        times = self.fit.model.setting.histories.times
        years = int(times[0]) + np.arange(len(times))
        known = np.isfinite(self.counts.in_years(years))
        if known.sum() < _FEWEST_COUNTS:
            raise InputError(
                f"{self.counts.source} has {known.sum()} counts in the years of the histories, "
                f"{years[0]} to {years[-1]}, and needs {_FEWEST_COUNTS}. Check first_occasion."
            )
        counted_years = self.counts.years[np.isfinite(self.counts.totals)]
        if len(outside := np.setdiff1d(counted_years, years)):
            text = "The counts of {years} lie outside the histories' years."
            self.notes.append(Note("counts_outside_study", text, years=listed(outside)))
        return int(known.argmax()), years[known.argmax() :]

    def _single_rates(self) -> list[SingleRate]:
        """The typed rates that have an error, and last any unknown one."""
        unknown, singles = [self.unknown] if self.unknown else [], []
        for name in ("survival", "births"):
            for column, rate in self.typed.by_rate[name].items():
                if rate.has_error and SingleRate(name, column, None) not in unknown:
                    singles.append(SingleRate(name, column, rate))
        if self.typed.varying:
            text = "Typed rates are constant in the study years. Their SD is for the future."
            self.notes.append(Note("typed_rates_constant", text))
        return singles + unknown

    def _birth_predictors(self) -> dict[int, BirthPredictor]:
        if not self.birth_fit:
            return {}
        sampler, births = GridSampler(self.birth_fit, False), self.cycle.declared.births
        return {n: BirthPredictor(sampler, each) for n, each in enumerate(births) if each.is_fitted}

    def _birth_years_without_data(self) -> list[tuple[int, int]]:
        starts, lacking = self.times[:-1], set()
        for predictor in self._predictors.values():
            _, positions = predictor.in_years(starts)
            for start in starts[positions < 0]:
                lacking.add((predictor.series, int(start) + predictor.delay))
        return sorted(lacking)

    def _probabilities(self) -> Probabilities:
        """One link for the outcomes of survival and of the moves, year after year."""
        rates, moves = self.projected.models[0].rates, len(self.cycle.move_table)
        matrices, fixed, set_sizes, is_rate = [], [], [], []
        for name in ("survival", "transition"):
            if name in rates:
                rate = rates[name]
                years = (self.first + np.arange(self.steps)) % len(rate.rows)
                rows = (rate.rows + rate.study_changes)[years]
                matrices.append(self._rows_on_point(name, rows, rate.outcome_of))
                fixed.append(rate.fixed[years])
                set_sizes += np.diff(rate.design.outcomes.starts).tolist()
                is_rate += rate.design.outcomes.named.tolist()
            else:  # The only moves are those of age, which are certain.
                matrices.append(np.zeros((self.steps, moves, self.size)))
                fixed.append(np.ones((self.steps, moves)))
                set_sizes += [1] * moves
                is_rate += [True] * moves
        matrix = np.concatenate(matrices, axis=1).reshape(-1, self.size)
        link = make_link(matrix, np.hstack(fixed).ravel(), np.cumsum([0, *set_sizes * self.steps]))
        return Probabilities(link, np.arange(len(matrix)).reshape(self.steps, -1)[:, is_rate])

    def _rows_on_point(self, name: str, rows: Floats, outcome_of: Ints) -> Floats:
        """One rate's design `rows`, by step and outcome, as rows on the whole point, with any year
        effects. `outcome_of` gives the fit's outcome behind each."""
        start = self.years.model.parts[name].start
        first_effect = start + rows.shape[2]
        matrix = np.zeros((*rows.shape[:2], self.size))
        matrix[..., start:first_effect] = rows
        if design := self.years.random.get(name):
            count = len(design.series)
            for step in range(self.steps):
                first = first_effect + (self.first + step) * count
                matrix[step, :, first : first + count] = design.loadings[:, outcome_of].T
        return matrix

    def _fitted_births(self, columns: Floats) -> FittedBirths | None:
        if not (self.births and self.birth_fit):
            return None
        starts, likelihood = self.times[:-1], self.birth_fit.likelihood
        first_coefficient = self.parts["births"].start
        first_effect = first_coefficient + likelihood.size
        layouts = [predictor.linear(starts) for predictor in self._predictors.values()]
        classes = max(len(of_classes) for _, of_classes, _ in layouts)
        rows = np.zeros((self.steps, len(layouts), classes, self.size))
        shares = np.zeros((len(layouts), classes))
        for birth, predictor in enumerate(self._predictors.values()):
            design, of_classes, positions = layouts[birth]
            shares[birth, : len(of_classes)] = of_classes
            rows[:, birth, : len(of_classes), first_coefficient:first_effect] = design
            for step, position in enumerate(positions):
                effect = first_effect + position
                if position < 0:
                    new = self.new_years.index((predictor.series, starts[step] + predictor.delay))
                    effect = self.parts["new birth years"].start + new
                rows[step, birth, :, effect] = 1
        shares *= self.births.share.estimate * self.births.births.rows_a_year
        return FittedBirths(rows, shares, columns[list(self._predictors)], likelihood.distribution)

    def _columns(self) -> dict[str, Floats]:
        """For each declared survival and birth, its weight in each rate of the likelihood."""
        cycle = self.cycle
        every = np.eye(len(cycle.stages) + len(cycle.move_table) + len(cycle.births) + 1)
        survivals, births = every[: len(cycle.stages)], every[-1 - len(cycle.births) : -1]
        of_births = np.eye(len(cycle.declared.births))[cycle.birth_of].T * cycle.birth_weights
        of_stages = np.eye(len(cycle.declared.stages))[cycle.stage_of].T
        return {"survival": of_stages @ survivals, "births": of_births @ births}

    def _unfitted_rates(self, columns: dict[str, Floats]) -> tuple[Floats, Floats, Floats]:
        """The likelihood's `constant`, `direct` and `fitted`: the typed rates, the single ones and
        immigration."""
        width = columns["survival"].shape[1]
        constant, fitted = np.zeros(width), np.ones(width)
        direct = np.zeros((self.steps, width, self.size))
        typed = {}
        for stage, rate in self.typed.by_rate["survival"].items():
            typed["survival", stage] = rate.value.estimate
        for number, birth in enumerate(self.cycle.declared.births):
            if birth.rate:
                typed["births", number] = birth.daughters
        singles = [(single.rate, single.column) for single in self.singles]
        for (name, column), value in typed.items():
            weights = columns[name][column]
            fitted[weights > 0] = 0
            if (name, column) in singles:
                direct[..., self.parts["singles"].start + singles.index((name, column))] = weights
            else:
                constant += value * weights
        if self.options.immigration:
            direct[:, -1, self.parts["immigration"]] = np.eye(self.steps)
        return constant, direct, fitted

    def _likelihood(self) -> CountLikelihood:
        cycle, declared, columns = self.cycle, self.cycle.declared, self._columns()
        constant, direct, fitted = self._unfitted_rates(columns)
        entry = 0
        if self.options.immigration:
            stage = declared.index(self.options.immigration, "immigration")
            entry = int((cycle.stage_of == stage).argmax())
        counted = stage_mask(cycle, self.options.stages or declared.stages, "stages").astype(float)
        likelihood = CountLikelihood(
            probabilities=self._probabilities(),
            births=self._fitted_births(columns["births"]),
            constant=constant,
            direct=direct,
            fitted=fitted,
            moves=cycle.move_table,
            birth_table=cycle.birth_table,
            counted=counted,
            entry=entry,
            counts=self.counts.in_years(self.times),
            first_mean=np.zeros(len(counted)),
            first_covariance=np.eye(len(counted)),
            mark_loss=self.parts["mark loss"].start if self.mark_loss else None,
        )
        # The first numbers have a vague prior, around the stable structure at the separate fits.
        matrix = projections(likelihood.matrices(likelihood.rates(self.start()).mean(axis=0)))
        structure = np.nan_to_num(StageVectors.of(matrix).structure) + 1e-6
        mean = structure * max(likelihood.counts[0], 1) / (structure @ counted)
        covariance = _FIRST_CV**2 * (np.outer(mean, mean) + np.diag(mean**2)) + np.diag(mean)
        return replace(likelihood, first_mean=mean, first_covariance=covariance)

    def start(self) -> Floats:
        """The point at the separate fits, without year effects or immigrants."""
        point = np.zeros(self.size)
        point[self.parts["histories"]] = self.years.start()
        if self.birth_fit:
            size = self.birth_fit.likelihood.size
            point[self.parts["births"]][:size] = self.birth_fit.mode.point[:size]
        point[self.parts["singles"]] = [self.centre(single) for single in self.singles]
        if self.mark_loss:
            point[self.parts["mark loss"]] = self.mark_loss.value.estimate
        return point

    def centre(self, single: SingleRate) -> float:
        """The typed value of a single rate, or a half for an unknown survival."""
        if single.rate == "births":
            return self.cycle.declared.births[single.column].daughters
        return single.typed.value.estimate if single.typed else 0.5

    def _reported(self) -> tuple[pd.DataFrame, Floats]:
        cycle, declared, columns = self.cycle, self.cycle.declared, self._columns()
        stages, every = declared.stages, np.eye(columns["survival"].shape[1])
        rows: list[tuple[str, str, str | None, Floats]] = []
        for name, weights in zip(stages, columns["survival"], strict=True):
            rows.append(("survival", name, None, weights / weights.sum()))
        for origin, to in declared.move_table.tolist():
            if declared.allowed()[origin].sum() > 1 and not declared.first_ages:
                is_copy = (cycle.stage_of[cycle.move_table] == (origin, to)).all(axis=1)
                weights = every[len(cycle.stages) + np.flatnonzero(is_copy)].mean(axis=0)
                rows.append(("transition", stages[origin], stages[to], weights))
        for birth, weights in zip(declared.births, columns["births"], strict=True):
            rows.append(("births", birth.parent, birth.into, weights / (weights @ weights)))
        if self.options.immigration:
            rows.append(("immigration", self.options.immigration, None, every[-1]))
        names = [row[:3] for row in rows]
        labels = pd.DataFrame(names, columns=["rate", "state", "to"], dtype=object)
        return labels, np.array([row[3] for row in rows]).T
