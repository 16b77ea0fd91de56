"""Running a study file: each of its sections is one or two public calls, and gives a section of
the report."""

import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from estim.api.numbers import estimate_abundance, fit_counts, fit_integrated
from estim.api.rates import fit_arma, fit_bide, fit_births, fit_regulation, fit_troops
from estim.arguments import checked
from estim.data.biographies import DISAPPEARANCES, DISAPPEARED
from estim.data.histories import histories_of
from estim.inference.checkpoints import resuming
from estim.inference.parallel import Workers, checked_workers
from estim.messages import EstimWarning, InputError
from estim.notes import Caution, Note, announce, words_of
from estim.readers.tables.text import FilePath, file_name
from estim.recapture.selection.model_set import ModelSet
from estim.recapture.selection.remedied import remedies_wanted, try_remedies
from estim.report.folder import claimed
from estim.report.output import check_names, expected_files, write_outputs
from estim.report.results import Results
from estim.report.sections.bayes import BayesReport
from estim.report.sections.births import BirthsReport
from estim.report.sections.comparisons import DisappearancesReport, RemedyReport, SideBySide
from estim.report.sections.histories import HistoriesReport
from estim.report.sections.jolly_seber import JollySeberReport
from estim.report.sections.models import ModelsReport
from estim.report.sections.numbers import NumbersReport
from estim.report.sections.quick import QuickReport
from estim.report.sections.rainfall import RainfallReport
from estim.report.sections.regulation import RegulationReport
from estim.report.sections.troops import BideReport, TroopsReport
from estim.study.assumptions import assumptions
from estim.study.file import Study, read_study
from estim.study.forecasts import Forecaster, starts_from_integrated_model
from estim.study.hindcast import Hindcaster
from estim.study.inputs import Inputs
from estim.study.sections import (
    BayesSection,
    BideSection,
    CountsSection,
    ModelsSection,
    SamplerKeys,
)
from estim.troops.bide import Bide

if TYPE_CHECKING:
    from estim.counts.posterior import IntegratedPosterior

_BIRTHS_NOT_USED = Caution(
    "fitted_births_not_used",
    'The forecast does not use the fitted births. For that, write daughters = "fitted" in '
    "[life_cycle].",
)

_COUNTS_ARE_COVARIATE = Note(
    "counts_are_covariate",
    "The counts serve as density, so they are not also joined to the other data. For that, write "
    "integrated = true.",
)


@checked
def run_study(
    study: FilePath, *, out: FilePath | None = None, workers: Workers = None, quick: bool = False
) -> Results:
    """Do everything that a study file asks for, as `estim run` does.

    If `out` names a folder, `report.html`, `results.json` and the CSV tables are written there,
    all of them or none. An earlier run's outputs are replaced, unless they were edited, and no
    other file ever is.
    `workers` is a number of cores, or a Dask client or its scheduler's address, and does not change
    the results. A run that was interrupted goes on from what it had finished in `out`.
    A `quick` run gives the same numbers, but no figures and no analysis that the study does not ask
    for. Its report names what it has left out.

    Examples
    --------
    >>> import estim
    >>> results = estim.run_study(estim.datasets.load("cracid").study)
    >>> round(results.population.lambda_, 2)
    1.12
    """
    path = Path(study)
    parsed = read_study(path)
    workers = checked_workers(workers)
    with nullcontext() if out is None else claimed(Path(out)), warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimWarning)  # They are announced once, below.
        inputs = Inputs(parsed, path)
        if out is not None:
            check_names(Path(out), expected_files(inputs.parts), inputs.files)
        with resuming(out, checksums := inputs.checksums(), quick):
            results = _Analysis(parsed, path, inputs, workers, quick).run(for_files=out is not None)
            results.inputs = checksums
            if out is not None:
                formats = (parsed.report and parsed.report.figures) or []
                results.written = write_outputs(results, Path(out), inputs.files, formats)
    announce(results.cautions)
    return results


class _Analysis:
    """The steps of one run. Each adds its sections to the results, for the later steps to read."""

    def __init__(
        self, study: Study, path: Path, inputs: Inputs, workers: Workers, quick: bool
    ) -> None:
        self.study, self.folder, self.inputs, self.workers = study, path.parent, inputs, workers
        self.path, self.quick = path, quick
        self._left_out: list[str] = []
        name = file_name(path.resolve().parent if path.stem == "study" else path.with_suffix(""))
        self.results = Results(
            study.title or name, study.description, study.seed, inputs.yearly, inputs.stage_names
        )

    def run(self, for_files: bool) -> Results:
        study, results = self.study, self.results
        hindcaster = None
        if study.population and study.population.hindcast is not None:
            hindcaster = Hindcaster(study, self.path, self.inputs)
        forecaster = self.fit()
        self._project(forecaster, for_files)
        if hindcaster:
            self._hindcast(hindcaster)
        if results.models:
            self._compare_with_other_fits(results.models, forecaster)
            if figures := results.models.jolly_seber:
                results.add(JollySeberReport(figures, results.populations))
        if study.bayes:
            bayes = self._sample(study.bayes)
            bayes.projections = forecaster.of_posteriors(bayes)
            results.add(bayes)
        if self.quick:
            for projection in results.projections.values():
                self._left_out += projection.left_out
            results.add(QuickReport(list(dict.fromkeys(self._left_out))))
        results.assumptions = assumptions(study, results)
        return results

    def fit(self) -> Forecaster:
        """Fit all that a forecast rests on."""
        self._fit_social_data()
        self._fit_rates()
        if self.study.abundance or self.study.counts:
            self.results.add(self._numbers())
        return Forecaster(self.study, self.inputs, self.results, self.workers, self.quick)

    def _leaves_out(self, unasked_analysis: str) -> bool:
        if self.quick:
            self._left_out.append(unasked_analysis)
        return self.quick

    def _hindcast(self, hindcaster: Hindcaster) -> None:
        projections = self.results.projections
        if not projections:
            return
        earlier = _Analysis(
            hindcaster.study, self.path, hindcaster.inputs, self.workers, self.quick
        )
        with hindcaster.naming_its_errors():
            hindcasts = hindcaster.of_groups(list(projections), earlier.fit(), earlier.results)
        for group, projection in projections.items():
            projection.parts["hindcast"] = hindcasts[group]

    def _fit_social_data(self) -> None:
        study, results = self.study, self.results
        if study.population and (regulation := study.population.regulation) and regulation.file:
            options = regulation.arguments(fit_regulation)
            fit = fit_regulation(self.folder / regulation.file, seed=study.seed, **options)
            results.add(RegulationReport(fit))
        if self.inputs.troops:
            results.add(TroopsReport(fit_troops(self.inputs.troops, seed=study.seed)))
        if study.bide:
            results.add(self._bide(study.bide))

    def _bide(self, section: BideSection) -> BideReport:
        rates, troops, seed = section.arguments(Bide), self.results.troops, self.study.seed
        if section.file:
            bide = fit_bide(self.folder / section.file, seed=seed, **section.arguments(fit_bide))
        elif troops and len(rates) == 1:
            bide = troops.bide(**rates)
        else:
            bide = Bide(**rates, seed=seed)
        if section.below is None:
            return BideReport(bide)
        risk = bide.chance_below(section.below, **section.arguments(Bide.chance_below))
        return BideReport(bide, risk)

    def _fit_rates(self) -> None:
        study, inputs, results = self.study, self.inputs, self.results
        if inputs.births:
            options = study.births.arguments(fit_births) if study.births else {}
            options |= {"rainfall": inputs.rainfall, "yearly": inputs.yearly}
            results.add(BirthsReport(fit_births(inputs.births, **options)))
        if inputs.histories:
            models = inputs.fit(inputs.histories, self.workers)
            predict = (study.models or ModelsSection()).predict or {}
            results.add(HistoriesReport(inputs.histories, models.setting.histories))
            results.add(ModelsReport(models, inputs.yearly, predict, self.workers))
        if study.rainfall and inputs.rainfall:
            options = study.rainfall.arguments(fit_arma)
            results.add(RainfallReport(fit_arma(inputs.rainfall, **options)))

    def _numbers(self) -> NumbersReport:
        """Counts are joined to the other data unasked, if there are births. Only a model that was
        asked for can fail the run."""
        study, models, numbers = self.study, self.results.models, NumbersReport()
        if study.abundance and models:
            options = study.abundance.given()
            numbers.abundance = estimate_abundance(models, seed=study.seed, **options)
        if not (study.counts and self.inputs.counts):
            return numbers
        numbers.trend = fit_counts(self.inputs.counts, seed=study.seed)
        if models is None or study.counts.integrated is False:
            return numbers
        is_covariate = self.inputs.yearly and self.inputs.yearly.has_counts
        if is_covariate and not study.counts.is_joined:
            numbers.skipped.append(_COUNTS_ARE_COVARIATE)
        elif models.setting.cycle.births or study.counts.is_joined:
            needs_start = starts_from_integrated_model(study, self.inputs.population_section)
            is_asked_for = study.counts.is_joined or needs_start
            if not is_asked_for and self._leaves_out("integrated model"):
                return numbers
            try:
                numbers.integrated = self._integrated(models, study.counts)
            except InputError as error:
                if study.counts.is_joined:
                    raise
                text = "The counts were not joined to the other data. {reason}"
                numbers.skipped.append(Caution("counts_not_joined", text, reason=words_of(error)))
        return numbers

    def _integrated(self, models: ModelSet, section: CountsSection) -> "IntegratedPosterior":
        study = self.study
        typed = study.population.given() if study.population else {}
        if "transition" in typed:
            raise InputError("An integrated model cannot have typed moves. Fix them in [models].")
        options = section.arguments(fit_integrated)
        options.update(seed=study.seed, workers=self.workers)
        options |= {key: typed[key] for key in ("group", "survival") if key in typed}
        options["priors"] = (study.bayes and study.bayes.priors) or ()
        if any(birth.is_fitted for birth in models.setting.cycle.births):
            options["births"] = self.results.births
        assert self.inputs.counts is not None
        return fit_integrated(models, self.inputs.counts, **options)

    def _project(self, forecaster: Forecaster, for_files: bool) -> None:
        results = self.results
        if results.births and forecaster.cycle.births and not forecaster.uses_fitted_births:
            results.births.notes += (_BIRTHS_NOT_USED,)
        if population := forecaster.population(for_files):
            results.add(population)
            if models := results.section(ModelsReport):
                models.has_forecast = True
                forecasts = results.populations.values()
                models.is_projected = any(each.population.ensemble.members for each in forecasts)
        if numbers := results.numbers:
            forecasts = results.populations.values()
            numbers.has_forecast = any(each.population.has_vital_rates for each in forecasts)
            numbers.quoted = results.population
            forecaster.compare_with_counts(numbers)
            forecaster.project_integrated_model(numbers)
            if population:
                population.has_other_causes = numbers.has_other_causes

    def _compare_with_other_fits(self, models: ModelSet, forecaster: Forecaster) -> None:
        """Try the remedies for failed fit tests, and the other reading of disappearances."""

        groups, forecast_of = forecaster.fitted_groups, forecaster.of_other_fits
        asked = (self.study.models or ModelsSection()).remedies
        wanted = [] if asked is False else remedies_wanted(models)
        if wanted and (asked or not self._leaves_out("remedies for the failed fit tests")):
            tried = try_remedies(models, wanted, is_asked_for=bool(asked))
            self.results.add(RemedyReport(models, tried, groups, forecast_of))
        lives = models.setting.histories.biographies
        has_missing = lives and (lives.end == DISAPPEARED).any()
        if lives and has_missing and not self._leaves_out("other reading of disappearances"):
            other = self.inputs.fit(histories_of(lives.the_other_way()), self.workers)
            both = {each: models if each == lives.disappeared else other for each in DISAPPEARANCES}
            sides = SideBySide.of_fits(both, groups, forecast_of)
            self.results.add(DisappearancesReport(sides, lives.disappeared == "dead"))

    def _sample(self, section: BayesSection) -> BayesReport:
        from estim.bayes.calls import compare_posteriors, fit_posterior  # This loads xarray.

        results = self.results
        sampler = section.arguments(SamplerKeys)
        sampler.update(seed=results.seed, workers=self.workers)
        bayes, random_years = BayesReport(results.projections), section.random_years or []
        if results.births:
            of_births = [rate for rate in random_years if rate == "births"]
            bayes.births = fit_posterior(results.births, random_years=of_births, **sampler)
            random_years = [rate for rate in random_years if rate != "births"]
        if results.models:
            fits = [fit for fit in results.models if fit.converged][: section.models or 1]
            options = section.arguments(fit_posterior) | sampler
            options["random_years"] = random_years
            bayes.posteriors = [fit_posterior(fit, **options) for fit in fits]
            bayes.check = bayes.posteriors[0].predictive_check(seed=results.seed)
            bayes.stacked = compare_posteriors(bayes.posteriors)
        if results.rainfall and self._needs_posterior_of_rain():
            weighted = results.rainfall.weighted()
            if weighted and (best := weighted[0][0]).position:
                bayes.rainfall = fit_posterior(best, **sampler)
        if results.troops:
            bayes.troops = fit_posterior(results.troops, **sampler)
        return bayes

    def _needs_posterior_of_rain(self) -> bool:
        """Rain is sampled if it is all that was fitted, or if a forecast uses its fitted model."""
        if not (self.results.models or self.results.births):
            return True
        forecasts = self.results.populations.values()
        is_simulated = any(forecast.population.environment.rain for forecast in forecasts)
        return is_simulated and not self.inputs.typed_rain
