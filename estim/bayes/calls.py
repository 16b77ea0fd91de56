"""The public calls of the Bayesian route."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from estim.arguments import checked
from estim.bayes.base import BasePosterior
from estim.bayes.births import BirthPosterior, fit_to_sample
from estim.bayes.comparison import PosteriorSet
from estim.bayes.posterior import Posterior
from estim.bayes.priors import Rows, SampledModel, checked_rows
from estim.bayes.rain_and_troops import RainPosterior, TroopPosterior
from estim.bayes.sampling import Chains, Groups, quiet, sample
from estim.births.model_set import BirthModels
from estim.inference.estimates import DEFAULT_SEED
from estim.inference.parallel import Workers
from estim.messages import InputError
from estim.notes import announce
from estim.rainfall.arma import ArmaSet
from estim.rainfall.likelihood import ArmaLikelihood
from estim.rainfall.model import Arma
from estim.recapture.fit import Fit
from estim.recapture.selection.model_set import ModelSet
from estim.troops.result import TroopFits

FitResult = ModelSet | Fit | BirthModels | ArmaSet | Arma | TroopFits


@checked
def pymc_model(
    fitted: FitResult, *, random_years: str | Sequence[str] = (), priors: Rows = ()
) -> Any:
    """The `pymc.Model` that `fit_posterior` would sample, to inspect or to extend.

    A rate has the variables `<rate>_level` (probabilities), `<rate>_coefficient` (logits, in the
    units of the data) and, with random years, `<rate>_year_sd` and `<rate>_year_effect`. The years
    of all vital rates have one `year_autocorrelation`.

    Examples
    --------
    >>> import pandas as pd
    >>> import estim
    >>> histories = pd.DataFrame({"ch": ["111", "110", "101", "100"], "freq": [16, 24, 16, 44]})
    >>> fit = estim.fit_models(histories).best
    >>> "survival_level" in estim.pymc_model(fit).named_vars
    True
    """
    return _prepare(fitted, random_years, priors)[0]


@checked
def fit_posterior(
    fitted: FitResult,
    *,
    random_years: str | Sequence[str] = (),
    priors: Rows = (),
    model: Any = None,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    target_accept: float | None = None,
    seed: int = DEFAULT_SEED,
    workers: Workers = None,
) -> Any:
    """Sample the posterior of a fitted model by NUTS, with the fitter's own likelihood.

    Parameters
    ----------
    fitted
        A fit, or a set of models, whose best is taken; likewise a result of `fit_births` or
        `fit_arma`; or one of `fit_troops`, for its better law.
    random_years
        The rates that get a normal effect of each year, on the scale of their link. A rate whose
        formula has a random term, such as `(1 | time)`, gets them in any case.
    priors
        Rows of `rate`, narrowed by `state` and `to`, with an `estimate` and its `se`, or `low` and
        `high`; or of `rate` with `effect_sd` or `year_sd`.
    model
        The result of `pymc_model` for the same arguments, which you have extended.
    draws, tune, chains, target_accept
        As in PyMC. `target_accept` is 0.8, or 0.95 with random years.
    seed, workers
        The draws depend on the seed, and not on the number of cores.

    Examples
    --------
    >>> import pandas as pd
    >>> import estim
    >>> histories = pd.DataFrame({"ch": ["111", "110", "101", "100"], "freq": [16, 24, 16, 44]})
    >>> fit = estim.fit_models(histories).best
    >>> posterior = estim.fit_posterior(fit, draws=200, tune=200, chains=2)
    >>> round(posterior.rates["estimate"][0].item(), 1)
    0.8
    """
    if target_accept is None:
        target_accept = 0.95 if random_years or _has_random_term(fitted) else 0.8
    plan = Chains(draws, tune, chains, target_accept, seed, workers).checked()
    built, finish = _prepare(fitted, random_years, priors)
    if model is not None and not built.named_vars.keys() <= getattr(model, "named_vars", {}).keys():
        raise InputError(
            "model lacks variables of this fit. Make it with pymc_model, from the same arguments."
        )
    posterior = finish(sample(model or built, plan))
    announce(posterior.notes)
    return posterior


@checked
def compare_posteriors(posteriors: Sequence[Posterior]) -> PosteriorSet:
    """Rank the posteriors of multistate models by LOO, and give them stacking weights.

    Examples
    --------
    >>> import pandas as pd
    >>> import estim
    >>> histories = pd.DataFrame({"ch": ["111", "110", "101", "100"], "freq": [16, 24, 16, 44]})
    >>> models = estim.fit_models(histories, survival=["~ 1", "~ time"])
    >>> posteriors = [estim.fit_posterior(fit, draws=200, tune=200, chains=2) for fit in models]
    >>> len(estim.compare_posteriors(posteriors).table)
    2
    """
    ranked = PosteriorSet(list(posteriors))
    announce(ranked.notes)
    return ranked


def _has_random_term(fitted: FitResult) -> bool:
    if isinstance(fitted, BirthModels):
        return bool(fitted.best.birth_design.formula.random)
    best = fitted.best if isinstance(fitted, ModelSet) else fitted
    return isinstance(best, Fit) and bool(best.model.random)


def _prepare(
    fitted: Any, random_years: str | Sequence[str], priors: Rows
) -> tuple[Any, Callable[[Groups], BasePosterior]]:
    """The PyMC model, and the call that makes a posterior of its draws."""
    rates = (random_years,) if isinstance(random_years, str) else tuple(dict.fromkeys(random_years))
    rows = checked_rows(priors)
    if not isinstance(fitted, FitResult):
        raise InputError(
            f"Cannot sample a {type(fitted).__name__}. Give the result of fit_models, "
            "fit_births, fit_arma or fit_troops."
        )
    with quiet():
        from estim.bayes import models

    if isinstance(fitted, ModelSet | Fit):
        years = SampledModel(fitted.best if isinstance(fitted, ModelSet) else fitted, rates)
        years.check_priors(rows)
        return models.multistate_model(years, rows), partial(Posterior, years, priors=rows)
    if isinstance(fitted, BirthModels):
        if rows or set(rates) - {"births"}:
            raise InputError('Births take no priors, and only random_years = ["births"].')
        fit = fit_to_sample(fitted, bool(rates))
        return models.births_model(fit), partial(BirthPosterior, fitted, fit)
    if rates or rows:
        raise InputError("random_years and priors apply to multistate models only. Remove them.")
    if isinstance(fitted, TroopFits):
        troops = fitted.troops
        return models.troop_model(troops, fitted.best.distribution), partial(TroopPosterior, troops)
    if isinstance(fitted, ArmaSet):
        fitted = next((model for model, _ in fitted.weighted()), fitted.best)
    if not fitted.position:
        raise InputError(
            f"The rainfall model ({fitted.order}) has no fitted coefficient to sample."
        )
    likelihood = ArmaLikelihood.of(fitted.observed, fitted.order)
    return models.rainfall_model(likelihood), partial(RainPosterior, fitted)
