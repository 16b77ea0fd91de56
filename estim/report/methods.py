"""The closing of the report: what was really run, in words fit for a paper."""

import platform
from collections.abc import Iterator, Mapping
from importlib.metadata import version

from estim.forecast.effects.density import Crowding, MateShortage
from estim.life_history.ages import AgeSchedule
from estim.life_history.delayed import DelayedRecruitment
from estim.messages import counted, listed
from estim.report.projection import Projection
from estim.report.results import Results
from estim.version import __version__

# The works that a report can cite, by the form in which it cites them.
_REFERENCES = {
    "Abril-Pla et al. 2023": (
        "PyMC: a modern, and comprehensive probabilistic programming framework in Python. PeerJ "
        "Computer Science 9: e1516."
    ),
    "Besbeas et al. 2002": (
        "Integrating mark–recapture–recovery and census data to estimate animal abundance and "
        "demographic parameters. Biometrics 58: 540–547."
    ),
    "Brownie et al. 1993": (
        "Capture–recapture studies for multiple strata including non-Markovian transitions. "
        "Biometrics 49: 1173–1187."
    ),
    "Burnham 1993": (
        "A theory for combined analysis of ring recovery and recapture data. In Marked Individuals "
        "in the Study of Bird Population, 199–213. Birkhäuser."
    ),
    "Burnham and Anderson 2002": "Model Selection and Multimodel Inference, 2nd edition. Springer.",
    "Caswell 2001": "Matrix Population Models, 2nd edition. Sinauer.",
    "Cohen 1969": (
        "Natural primate troops and a stochastic population model. American Naturalist "
        "103: 455–477."
    ),
    "Crockett et al. 1996": (
        "Modeling managed monkey populations: sustainable harvest of longtailed macaques on a "
        "natural habitat island. American Journal of Primatology 40: 343–360."
    ),
    "Dobson 1988": (
        "Some simple models for the dynamics of cracid populations. Lecture notes SMR.301/15, "
        "International Centre for Theoretical Physics, Trieste."
    ),
    "Dobson and Lyles 1989": (
        "The population dynamics and conservation of primate populations. Conservation "
        "Biology 3: 362–380."
    ),
    "Fujiwara and Caswell 2002": (
        "Estimating population projection matrices from multi-stage mark–recapture data. Ecology "
        "83: 3257–3265."
    ),
    "Hoffman and Gelman 2014": (
        "The No-U-Turn sampler. Journal of Machine Learning Research 15: 1593–1623."
    ),
    "Horvitz and Thompson 1952": (
        "A generalization of sampling without replacement from a finite universe. Journal of the "
        "American Statistical Association 47: 663–685."
    ),
    "Humbert et al. 2009": ("A better way to estimate population trends. Oikos 118: 1940–1946."),
    "Huggins 1989": "On the statistical analysis of capture experiments. Biometrika 76: 133–140.",
    "Lawler et al. 2009": (
        "Demography of Verreaux's sifaka in a stochastic rainfall environment. Oecologia "
        "161: 491–504."
    ),
    "Lebreton et al. 1992": (
        "Modeling survival and testing biological hypotheses using marked animals. Ecological "
        "Monographs 62: 67–118."
    ),
    "Pledger et al. 2003": (
        "Open capture–recapture models with heterogeneity: I. Cormack–Jolly–Seber model. "
        "Biometrics 59: 786–794."
    ),
    "Pradel 2005": (
        "Multievent: an extension of multistate capture–recapture models to uncertain states. "
        "Biometrics 61: 442–447."
    ),
    "Pradel and Sanz-Aguilar 2012": (
        "Modeling trap-awareness and related phenomena in capture–recapture studies. PLoS ONE 7: "
        "e32666."
    ),
    "Pradel et al. 2003": (
        "A proposal for a goodness-of-fit test to the Arnason–Schwarz multisite capture–recapture "
        "model. Biometrics 59: 43–53."
    ),
    "Schwarz et al. 1993": (
        "Estimating migration rates using tag-recovery data. Biometrics 49: 177–193."
    ),
    "Skalski et al. 1993": (
        "Testing the significance of individual- and cohort-level covariates in animal survival "
        "studies. In Marked Individuals in the Study of Bird Population, 9–28. Birkhäuser."
    ),
    "Vehtari et al. 2017": (
        "Practical Bayesian model evaluation using leave-one-out cross-validation and WAIC. "
        "Statistics and Computing 27: 1413–1432."
    ),
}
_MODELS_OF_DEATHS = {
    "known_fate": "with staggered entry",
    "recoveries": "in Seber's form",
    "live_dead": "Burnham 1993",
    "biographies": "with late entry and censoring",
}
_OF_DEATHS = "parametric bootstrap of the Freeman–Tukey statistic of the deaths"
_TESTS = {
    "recaptures": "The contingency tests of Pradel et al. 2003",
    "known_fate": f"A {_OF_DEATHS}",
    "recoveries": "Pearson's test of the recovery matrix",
    "live_dead": f"The contingency tests of Pradel et al. 2003, with a {_OF_DEATHS},",
    "biographies": f"A {_OF_DEATHS}",
    "closed": "A parametric bootstrap of the capture frequencies",
    "robust": "The tests of Pradel et al. 2003, with a bootstrap of the capture frequencies,",
}
_COVARIATE_TESTS = "Yearly covariates were tested by analysis of deviance (Skalski et al. 1993)."


def methods(results: Results) -> str:
    sentences = [*_of_histories(results), *_of_other_fits(results)]
    sentences += results.numbers.methods() if results.numbers else ()
    for projection in results.projections.values():
        sentences += _of_population(projection)
    sentences += _of_posteriors(results)
    if results.assumptions:
        sentences += ["The analysis assumes the following.", *(a.text for a in results.assumptions)]
    programs = listed((f"{name} {number}" for name, number in versions(results).items()), 20)
    sentences.append(f"The seed was {results.seed}, and the programs were {programs}.")
    return results.names.in_text(" ".join(dict.fromkeys(sentences)))


def references(text: str) -> list[str]:
    return [f"{cited}. {rest}" for cited, rest in _REFERENCES.items() if cited in text]


def versions(results: Results) -> dict[str, str]:
    packages = ["numpy", "scipy", "pandas", "numba"]
    if results.rainfall:
        packages.append("statsmodels")
    if results.bayes or (results.numbers and results.numbers.integrated):
        packages += ["pymc", "arviz"]
    installed = {name: version(name) for name in packages}
    return {"estim": __version__, "Python": platform.python_version(), **installed}


def _of_histories(results: Results) -> Iterator[str]:
    if not (models := results.models):
        return
    histories, records = models.setting.histories, models.setting.records
    kind, cited = "multistate Arnason–Schwarz model", "Schwarz et al. 1993"
    if len(models.setting.cycle.stages) == 1:
        kind, cited = "Cormack–Jolly–Seber model", "Lebreton et al. 1992"
    span = f"{histories.occasions} occasions"
    if histories.about.has_sessions:
        kind, cited = histories.about.model, "Huggins 1989"
        span = f"{len(histories.sessions.session)} occasions"
    if histories.about.has_deaths:
        kind, cited = histories.about.model, _MODELS_OF_DEATHS[histories.kind]
        span = counted(histories.occasions - 1, "interval")
        if histories.biographies:
            span = f"{histories.releases:,} years at risk"
    yield (
        f"We fitted {counted(len(models), kind)} ({cited}) by maximum likelihood, with logit links "
        f"and several starts, to the histories of {counted(histories.animals, 'animal')} over "
        f"{span}."
    )
    if models.criterion.endswith("c"):
        yield f"The sample size was {counted(models.sample_size, histories.about.sample_unit)}."
    if any(fit.model.random for fit in models):
        yield (
            "Random effects of years were integrated out by Laplace's approximation, and their "
            "SDs have profile-likelihood intervals."
        )
    hidden = set().union(*(fit.model.hidden for fit in models))
    causes = {
        "transients among the newly marked": records.transients,
        "a trap response (Pradel and Sanz-Aguilar 2012)": "seen_before" in hidden,
        f"{records.classes} hidden classes (Pledger et al. 2003)": "class" in hidden,
        "memory of the state before (Brownie et al. 1993)": "previous" in hidden,
    }
    if allowed := _those_used(causes):
        yield f"The models allowed for {allowed}, as hidden states (Pradel 2005)."
    if len(records.outcomes) > len(records.cycle.stages):
        how = "estimated" if records.estimated.any() else "given"
        yield (
            f"Sightings in uncertain states had {how} assignment probabilities (Fujiwara and "
            "Caswell 2002)."
        )
    if (tests := models.goodness_of_fit) and tests.testable:
        yield (
            f"{_TESTS[histories.kind]} gave χ² = {tests.chi2:.1f} on "
            f"{tests.effective_df:g} effective degrees of freedom (p = {tests.effective_p:.2g})."
        )
        if tests.explained:
            yield f"That leaves out {listed(tests.explained)}, which the models explain."
    if models.c_hat > 1:
        yield f"Variances were multiplied by ĉ = {models.c_hat:.3g}."
    if len(models) > 1:
        yield (
            f"Models were ranked by {models.criterion}, and rates averaged by weight over the "
            f"{len(models.supported())} within {models.cut_off:g} of the best (Burnham and "
            "Anderson 2002)."
        )
    if len(models.covariate_tests):
        yield _COVARIATE_TESTS
    kinds = set(models.rates["interval"].dropna()) | set(models.best.rates["interval"].dropna())
    if "profile" in kinds and models.best.profile:
        yield "Rates had profile-likelihood intervals."
    elif "profile" in kinds:
        yield (
            "Rates had profile-likelihood intervals where they were near 0 or 1 or depended on "
            "such a rate, and otherwise normal ones on the logit scale."
        )
    elif kinds:
        yield "Each model's intervals were normal on the logit scale."


def _of_other_fits(results: Results) -> Iterator[str]:
    if births := results.births:
        yield (
            f"The young of {counted(len(births.births.young), 'record')} were fitted by "
            f"{counted(len(births), 'generalised linear model')}, with any random years integrated "
            f"out by Laplace's approximation; the lowest AIC was that of {births.best.name}."
        )
        if len(births.covariate_tests):
            yield _COVARIATE_TESTS
    if results.rainfall and results.rainfall[0].status != "failed":
        rain = results.rainfall
        yield (
            f"The log of {len(rain.rainfall.years)} years of rain was fitted by "
            f"{counted(len(rain), 'ARIMA model')} "
            f"with the exact likelihood; order ({rain.best.order}) had the lowest {rain.criterion}."
        )
    if results.troops:
        yield (
            "Truncated Poisson and negative binomial laws were fitted to "
            f"{counted(results.troops.troops.groups, 'troop')}, "
            "with jackknife errors (Cohen 1969) and bootstrap tests of fit."
        )
    if results.bide:
        how = "given, or derived from the sizes"
        if results.bide.record:
            how = "estimated from the troops' gains and losses"
        yield f"The rates of the troop model of Cohen 1969 were {how}."
    if results.regulation:
        yield (
            f"Shepherd's curve was fitted to {len(results.regulation.series.density)} years of "
            "density and births by quasi-likelihood."
        )


def _of_population(projection: Projection) -> Iterator[str]:
    forecast, parts = projection.forecast, projection.parts
    population, effects = forecast.population, forecast.population.effects
    model = f"a matrix model of {counted(len(population.cycle.stages), 'stage')} (Caswell 2001)"
    if population.cycle.is_expanded:
        model += ", whose results were summed back to the declared stages"
    if isinstance(population.typed, DelayedRecruitment):
        model = "the delayed-recruitment model of Dobson and Lyles 1989"
    elif isinstance(population.typed, AgeSchedule):
        model = f"a Leslie model with classes of {population.step:g} years (Caswell 2001)"
    if not len(forecast.draws):
        intervals = "the rates taken as exact"
    elif population.uncertainty == "bootstrap":
        intervals = f"95% intervals from {len(forecast.draws):,} simulated and refitted studies"
    else:
        intervals = f"95% intervals from {len(forecast.draws):,} draws of the rates"
    yield f"Growth was computed from {model}, with {intervals}."
    if population.environment.year_series and population.uncertainty != "posterior":
        yield (
            "For the forecast, each model had normal year effects on its logits in place of any "
            "effect of time, integrated out by Laplace's approximation, and the models were "
            "weighted afresh."
        )
    if forecast.stochastic and forecast.stochastic.defined:
        environment = population.environment
        sources = {
            "simulated rain (Lawler et al. 2009)": environment.rain,
            "random year effects": environment.year_series or environment.independent_series,
            "years drawn at random": len(environment.chances) > 1,
            "lognormal variation in the rates": effects.vary,
        }
        yield f"Stochastic growth was simulated under {_those_used(sources)}."
    if effects.density_dependent:
        causes = {
            "crowding": effects.find(Crowding),
            "the chance of mating": effects.find(MateShortage),
        }
        yield f"Births depended on {_those_used(causes)} (Dobson and Lyles 1989)."
    if "hunting" in parts:
        yield "The limits of hunting were those of a constant share taken (Dobson 1988)."
    if risk := parts.get("risk"):
        kind = "whole animals" if risk.settings.whole else "expected numbers"
        yield (
            f"Risks came from {risk.settings.runs:,} simulated futures of {kind} over "
            f"{risk.settings.span(population)}."
        )
    if quota := parts.get("quota"):
        yield (
            "Extending Crockett et al. 1996, the safe quota was that at which "
            f"{100 * quota.risk:g}% of futures declined. {quota.meaning_of_decline}"
        )


def _those_used(phrases: Mapping[str, object]) -> str:
    return " and ".join(phrase for phrase, used in phrases.items() if used)


def _of_posteriors(results: Results) -> Iterator[str]:
    if not (results.bayes and results.bayes.sampled):
        return
    bayes = results.bayes
    chains, draws = bayes.sampled[0].shape
    yield (
        "Posteriors were sampled by NUTS (Hoffman and Gelman 2014) in PyMC (Abril-Pla et al. "
        f"2023), in {chains} chains of {draws:,} draws, with R-hat at most "
        f"{bayes.max_r_hat:.3f} and {counted(bayes.divergences, 'divergence')}."
    )
    if bayes.posteriors:
        first = bayes.posteriors[0]
        priors = "Priors were uniform on mean rates and standard normal on standardised effects"
        if first.priors:
            priors += f", but for {counted(len(first.priors), 'prior')} given in the study file"
        yield priors + "."
        if varying := " and ".join(first.years.rates):
            yield f"There were normal year effects on the logit of {varying}."
        if len(bayes.posteriors) > 1:
            yield (
                f"{len(bayes.posteriors)} posteriors were stacked by leave-one-out "
                "cross-validation (Vehtari et al. 2017)."
            )
