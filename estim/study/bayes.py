"""The `[bayes]` section: the posteriors of what the study fitted."""

from typing import Any

from estim.bayes.calls import compare_posteriors, fit_posterior
from estim.report.bayes import Bayes
from estim.report.results import Results
from estim.study.file import BayesSection


def sample_study(section: BayesSection, results: Results, rain_used: bool, workers: Any) -> Bayes:
    """Rain is sampled if a forecast uses its model, or if there are no histories."""
    chains = section.given("draws", "tune", "chains", "target_accept")
    chains |= {"seed": results.seed, "workers": workers}
    found = Bayes()
    if results.models:
        fits = [fit for fit in results.models if fit.converged][: section.models]
        own = section.given("random_years", "priors")
        found.posteriors = [fit_posterior(fit, **own, **chains) for fit in fits]
        found.check = found.posteriors[0].predictive_check(seed=results.seed)
        found.stacked = compare_posteriors(found.posteriors)
    if results.rainfall and (rain_used or not results.models):
        usable = [model for model, _ in results.rainfall.weighted()[:1] if model.position]
        found.rainfall = fit_posterior(usable[0], **chains) if usable else None
    if results.troops:
        found.troops = fit_posterior(results.troops, **chains)
    return found
