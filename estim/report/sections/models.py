"""The models of the histories: the tests of their fit, their ranking and their rates."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from estim.data.yearly import Yearly
from estim.display import stacked
from estim.glmm.covariate_tests import unsupported
from estim.inference.estimates import Quantity
from estim.inference.parallel import Workers, local, parallel_map
from estim.messages import counted, in_prose, listed, p_value
from estim.notes import Caution, Note, joined_prose
from estim.recapture.estimates import conditions
from estim.recapture.estimates.cases import LABELS, describe_rate
from estim.recapture.fit import Fit
from estim.recapture.selection.model_set import ModelSet
from estim.report.covariate_effects import effects_table
from estim.report.covariates import covariate_answers, covariate_method
from estim.report.references import Citations
from estim.report.section import (
    MOST_PRINTED_RATES,
    Line,
    Notes,
    Rank,
    Section,
    Tables,
    attributes,
    explained,
)

_PREDICTED_POINTS, _MOST_PROFILES = 21, 400
_MOST_PRINTED_MODELS, _MOST_NAMED_CLASSES = 5, 4
_NOT_TESTED = Note(
    "fit_not_tested",
    "The fit was not tested, since goodness_of_fit is false. A lack of fit, which can bias the "
    "rates and make their intervals too narrow, would go unseen.",
)
# Two models whose criteria differ by less than this look the same in their table.
_TIED = 0.005


class ModelsReport(Section):
    """`predict` gives the values of some covariates, and the others get their fitted range.

    Survival is an answer in itself unless the study `has_forecast`. The set `is_projected` if
    a forecast takes its rates from it.
    """

    template = "models.html.jinja"
    always_writes: ClassVar = {
        "histories": "models rates coefficients averaged_rates",
        "goodness_of_fit": "goodness_of_fit goodness_of_fit_by_occasion",
    }
    usually_writes: ClassVar = {
        "histories": "likelihood_ratio_tests covariate_tests covariate_effects "
        "analysis_of_deviance process_variance"
    }

    def __init__(
        self,
        models: ModelSet,
        yearly: Yearly | None,
        predict: Mapping[str, Sequence[float]],
        workers: Workers,
    ) -> None:
        self.models, self.yearly, self.has_forecast = models, yearly, False
        self.is_projected = False
        self._workers = workers
        self._predictions, self._prediction_notes = _predict(models, predict)

    @cached_property
    def rates(self) -> dict[int, pd.DataFrame]:
        """The rates of each model that converged, by its rank. Profile intervals are slow, so only
        the supported models have them."""
        supported = [fit for fit, _ in self.models.supported()]

        def rates_of(fit: Fit) -> pd.DataFrame:
            return fit.rates if fit in supported else fit.quick_rates()

        fits, threads = self._converged, local(self._workers)
        tables = parallel_map(rates_of, list(fits.values()), workers=threads, label="Intervals")
        return dict(zip(fits, tables, strict=True))

    @cached_property
    def summaries(self) -> Tables:
        """The tables about the set as a whole, by their keys in results.json."""
        models = self.models
        tables = {}
        if tests := models.goodness_of_fit:
            tables["goodness_of_fit"] = tests.table
            tables["goodness_of_fit_by_occasion"] = tests.by_occasion
        return tables | {
            "effects": models.effects,
            "averaged_rates": models.rates,
            "predictions": self._predictions,
            "likelihood_ratio_tests": models.likelihood_ratio_tests,
            "covariate_tests": models.covariate_tests,
            "covariate_effects": effects_table(models),
            "analysis_of_deviance": models.analysis_of_deviance,
            "process_variance": models.process_variance,
        }

    @cached_property
    def age_classes(self) -> pd.DataFrame:
        """The best model's rates in each class of age, averaged over the years. It has no rows
        unless they differ by both age and time."""
        rates = self.models.best.rates
        if rates["age"].isna().all() or rates["time"].isna().all():
            return rates.iloc[:0]
        classes = self.models.best.predict().dropna(subset="age")
        return classes.drop(columns=["interval", "reason", "extrapolated"])

    @property
    def _converged(self) -> dict[int, Fit]:
        return {rank: fit for rank, fit in enumerate(self.models, 1) if fit.converged}

    def answers(self) -> Iterator[Line]:
        if "survival" in self.models.setting.rates and not self.has_forecast:
            rows = self.models.best.rates.query("rate == 'survival'").dropna(subset="estimate")
            if len(rows):
                text = self._survival(rows) + " For a forecast, add births under [life_cycle]."
                yield Line("How well do the animals survive?", text, Rank.GROWTH)
        tests, effects = self.summaries["covariate_tests"], self.summaries["covariate_effects"]
        by_age = set(self.models.best.rates.dropna(subset="age")["rate"])
        question, replicates = "Is it really {}?", "intervals of the study"
        yield from covariate_answers(tests, effects, question, replicates, by_age)

    def _survival(self, rows: pd.DataFrame) -> str:
        histories = self.models.setting.histories
        least, most = rows["estimate"].agg(["min", "max"])
        verbs = histories.about.survive
        survive = f"of them {verbs} through a {histories.time_unit}"
        if histories.mark_loss:
            survive += ", after the correction for lost marks"
        if len(rows) == 1 and rows["low"].notna().all():
            low, high = rows[["low", "high"]].iloc[0]
            return f"{least:.1%} {survive}, with a 95% interval from {low:.1%} to {high:.1%}."
        if most - least < 0.0005:
            return f"{least:.1%} {survive}."
        labels = in_prose(name for name in LABELS if rows[name].nunique() > 1)
        model = "the best model" if len(self.models) > 1 else "the model"
        text = (
            f"Between {least:.1%} and {most:.1%} {survive}. That is the range of the estimates, "
            f"which differ by {labels} in {model}. Each has its own interval below."
        )
        classes = self.age_classes[self.age_classes["rate"] == "survival"].dropna(subset="estimate")
        if not 1 < len(classes) <= _MOST_NAMED_CLASSES:
            return text
        one_state = classes["state"].nunique() == 1
        means = [
            describe_rate(row, one_state) + f" is {row['estimate']:.1%}"
            for row in classes.to_dict("records")
        ]
        return text + " Averaged over the years, " + joined_prose(means) + "."

    def headlines(self) -> Iterator[Line]:
        models = self.models
        if tests := models.goodness_of_fit:
            yield Line("Fit tests", tests.headline(), Rank.LEADING)
        else:
            yield Line("Fit tests", "The fit was not tested", Rank.LEADING)
        if len(models) > 1:
            yield Line("Best model", self.best_model())
        else:
            yield Line("Model", models.best.name)
        if loss := models.setting.histories.mark_loss:
            yield Line("Lost marks", f"Survival is corrected for {loss.value.estimate:.3g} a year")
        if models.c_hat > 1:
            yield Line("Overdispersion", f"Allowed for, with ĉ = {models.c_hat:.3g}")

    def best_model(self) -> str:
        """Its formulas, and its weight among the others."""
        models = self.models
        weight = f"weight {models.table['weight'][0]:.2f} among {len(models)}"
        if ties := int((models.table["delta"][1:] < _TIED).sum()):
            weight += f"; tied with {counted(ties, 'other')}"
        return f"{models.best.name} ({weight})"

    def notes(self) -> Notes:
        models, notes = self.models, {}
        if tests := models.goodness_of_fit:
            notes["goodness_of_fit"] = [*tests.notes]
        else:
            notes["goodness_of_fit"] = [_NOT_TESTED]
        notes["models"] = [
            *(self.yearly.notes if self.yearly else ()),
            *models.notes,
            *self._prediction_notes,
            *unsupported(models.covariate_tests),
        ]
        return notes

    @cached_property
    def tables(self) -> Tables:
        models, fits = self.models, self._converged
        tables = {
            "models": _by_rank(models.table),
            "rates": stacked("model", self.rates),
            "coefficients": stacked("model", {n: fit.coefficients for n, fit in fits.items()}),
        }
        for name in models.setting.histories.about.derived:
            tables[name] = stacked("model", {n: fit.derived()[name] for n, fit in fits.items()})
        sds = {rank: fit.year_effects for rank, fit in enumerate(models, 1) if fit.optimum.years}
        if sds:
            tables["year_effects"] = stacked("model", sds)
        return tables | {name: table for name, table in self.summaries.items() if len(table)}

    def fit_tests(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The tests of all the animals together, and those of any groups."""
        tests = self.models.goodness_of_fit
        assert tests is not None
        table, is_together = tests.summary(), tests.table["group"].isna()
        return table[is_together].drop(columns="group", errors="ignore"), table[~is_together]

    def ranking(self) -> pd.DataFrame:
        """The table of models as the page shows it."""
        agreed = []
        for fit in self.models:
            agreed.append(f"{fit.starts_agreeing} of {fit.starts}" if fit.converged else "failed")
        table = self.models.summary().assign(starts_agreeing=agreed)
        position = table.columns.tolist().index("parameters") + 1
        table.insert(position, "neg2loglik", self.models.table["neg2loglik"])
        return _by_rank(table)

    def terminal_tables(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """Beside a growth rate, the rates to print are those of its forecast."""
        rates = self.models.best.summary().query("status != 'fixed'")
        if 0 < len(rates) <= MOST_PRINTED_RATES and not self.is_projected:
            yield "Rates of the best model" if len(self.models) > 1 else "Rates", rates
        if len(self.models) > 1:
            yield self.models.headline(), self.models.summary().head(_MOST_PRINTED_MODELS)

    def document(self) -> dict[str, Any]:
        models = self.models
        document = attributes(models, ("criterion", "sample_size", "cut_off", "c_hat"))
        document["c_hat_source"] = models.dispersion.source
        if bootstrap := models.dispersion.bootstrap:
            document["c_hat_bootstrap"] = bootstrap.summary().to_dict("records")[0]
        rows = zip(models, models.table.to_dict("records"), strict=True)
        document["models"] = [row | self._model(n, fit) for n, (fit, row) in enumerate(rows, 1)]
        return document | self.summaries

    def _model(self, rank: int, fit: Fit) -> dict[str, Any]:
        row: dict[str, Any] = {"reason": None, "notes": fit.notes}
        row |= {"rates": [], "coefficients": [], "year_effects": []}
        if not fit.converged:
            return row | {"reason": "The fit did not converge."}
        if math.isnan(fit.aicc):
            row["reason"] = "There are too few releases for AICc."
        row["rates"] = self.rates[rank]
        not_estimable = "The data do not pin this coefficient down."
        row["coefficients"] = explained(fit.coefficients, "estimate", not_estimable)
        if fit.optimum.years:
            row["year_effects"] = year_sd_rows(fit.year_effects)
        return row | fit.derived()

    def methods(self, cite: Citations) -> Iterator[str]:
        yield from self._methods_of_fitting(cite)
        yield from self._methods_of_hidden_states(cite)
        yield from self._methods_of_selection(cite)

    def _methods_of_fitting(self, cite: Citations) -> Iterator[str]:
        models = self.models
        histories = models.setting.histories
        kind, cited = histories.about.named_model(len(models.setting.cycle.stages), cite)
        yield (
            f"We fitted {counted(len(models), kind)} ({cited}) by maximum likelihood, with logit "
            f"links and several starts, to {histories.about.sample()} over "
            f"{histories.about.span()}."
        )
        if histories.mark_loss:
            yield (
                "Survival was divided by the chance of keeping a mark, whose error was carried "
                f"into every interval ({cite('Arnason and Mills 1981')})."
            )
        if models.criterion.endswith("c"):
            yield f"The sample size was {counted(models.sample_size, histories.about.sample_unit)}."
        if any(fit.model.random for fit in models):
            yield (
                "Random effects of years were integrated out by Laplace's approximation, and their "
                "SDs have profile-likelihood intervals."
            )

    def _methods_of_hidden_states(self, cite: Citations) -> Iterator[str]:
        records = self.models.setting.records
        hidden = set().union(*(fit.model.hidden for fit in self.models))
        causes = []
        if records.transients:
            causes.append("transients among the newly marked")
        if "seen_before" in hidden:
            causes.append(f"a trap response ({cite('Pradel and Sanz-Aguilar 2012')})")
        if "class" in hidden:
            causes.append(f"{records.classes} hidden classes ({cite('Pledger et al. 2003')})")
        if "previous" in hidden:
            causes.append(f"memory of the state before ({cite('Brownie et al. 1993')})")
        if causes:
            allowed = " and ".join(causes)
            yield f"The models allowed for {allowed}, as hidden states ({cite('Pradel 2005')})."
        if len(records.outcomes) > len(records.cycle.stages):
            how = "estimated" if records.estimated.any() else "given"
            yield (
                f"Sightings in uncertain states had {how} assignment probabilities "
                f"({cite('Fujiwara and Caswell 2002')})."
            )

    def _methods_of_selection(self, cite: Citations) -> Iterator[str]:
        models = self.models
        if (tests := models.goodness_of_fit) and tests.testable:
            named = models.setting.histories.about.named_fit_test(cite)
            yield (
                f"{named} gave χ² = {tests.chi2:.1f} on {tests.effective_df:g} effective degrees "
                f"of freedom (p {p_value(tests.effective_p)})."
            )
            if tests.explained:
                yield f"That leaves out {listed(tests.explained)}, which the models explain."
        elif tests is None:
            yield "Goodness of fit was not tested."
        if models.c_hat > 1:
            yield f"Variances were multiplied by ĉ = {models.c_hat:.3g}."
        if len(models) > 1:
            yield (
                f"Models were ranked by {models.criterion}, and rates averaged by weight over the "
                f"{len(models.supported())} within {models.cut_off:g} of the best "
                f"({cite('Burnham and Anderson 2002')})."
            )
        if len(models.covariate_tests):
            yield covariate_method(cite)
        intervals = {*models.rates["interval"].dropna(), *models.best.rates["interval"].dropna()}
        if "profile" in intervals and models.best.profile:
            yield "Rates had profile-likelihood intervals."
        elif "profile" in intervals:
            yield (
                "Rates had profile-likelihood intervals where they were near 0 or 1 or depended on "
                "such a rate, and otherwise normal ones on the logit scale."
            )
        elif intervals:
            yield "Each model's intervals were normal on the logit scale."


def _by_rank(table: pd.DataFrame) -> pd.DataFrame:
    return table.set_axis(range(1, len(table) + 1)).reset_index(names="model")


def _predict(
    models: ModelSet, asked: Mapping[str, Sequence[float]]
) -> tuple[pd.DataFrame, list[Note]]:
    """The rates along each covariate, averaged over the supported models, and the notes on them."""
    supported, frames, notes = models.supported(), [], []
    grids: dict[str, Any] = {}
    for name, (low, high) in conditions.fitted_ranges(supported).items():
        grids[name] = np.linspace(low, high, _PREDICTED_POINTS)
    for name, values in (grids | dict(asked)).items():
        rates = conditions.responses(supported, {name: values}, flat=False)
        if not rates:
            text = "No model within the cut-off uses {covariate}, so its predictions are flat."
            notes.append(Note("flat_predictions", text, covariate=name))
            rates = conditions.responses(supported, {name: values}, flat=True)
        if name not in asked and sum(rate.profiles_due for rate in rates) > _MOST_PROFILES:
            text = (
                "Predictions along {covariate} would need many slow profile intervals, and were "
                "left out. To get them, give values: predict = {{ {covariate} = [...] }}."
            )
            notes.append(Note("predictions_left_out", text, covariate=name))
            continue
        table = pd.concat([rate.table() for rate in rates], ignore_index=True)
        if table["extrapolated"].any():
            text = "Some predictions are for {covariate} beyond the values fitted."
            notes.append(Caution("predictions_extrapolated", text, covariate=name))
        labels = pd.DataFrame({"covariate": name, "value": table.iloc[:, 0]})
        frames.append(labels.join(table.iloc[:, 1:]))
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(), notes


def year_sd_rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """A table of the SDs between years, as results.json has it."""
    rows = []
    for rate, series, estimate, se, low, high in table.itertuples(index=False):
        reason = None
        if math.isnan(high):
            reason = "The data set no upper limit."
        elif estimate == 0:
            reason = "Estimated at 0, so it has no standard error."
        sd = Quantity(estimate, se, low, high, reason)
        rows.append({"rate": rate, "series": series, "sd": sd})
    return rows
