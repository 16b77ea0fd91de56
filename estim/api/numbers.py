"""The public calls for the number of animals."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from estim.arguments import checked
from estim.data.counts import Counts
from estim.display import TableResult
from estim.inference.estimates import DEFAULT_SEED
from estim.inference.parallel import Workers
from estim.messages import InputError, whole_number
from estim.notes import announce
from estim.readers.counts import read_counts
from estim.readers.tables.sources import Sources
from estim.recording import read_once, recorded

if TYPE_CHECKING:
    from estim.bayes.posterior import Posterior
    from estim.births.model_set import BirthModels
    from estim.counts.posterior import IntegratedPosterior
    from estim.counts.trend import CountTrend
    from estim.recapture.fit import Fit
    from estim.recapture.selection.model_set import ModelSet


@checked
@recorded
def estimate_abundance(
    fitted: "ModelSet | Fit | Posterior",
    *,
    by: Sequence[str] | None = None,
    draws: int = 4000,
    seed: int = DEFAULT_SEED,
) -> TableResult:
    """The number of animals by occasion, group and stage (Horvitz and Thompson 1952).

    It holds only if unmarked animals are found as readily as marked ones. The intervals carry the
    uncertainty of resighting and its variation between years, the choice of model, and the chance
    in who was seen.

    Parameters
    ----------
    fitted
        A set of models, which are averaged; one fit; or a posterior.
    by
        The groups to count apart. By default all, if they make 12 or fewer.

    Examples
    --------
    >>> import estim
    >>> histories = estim.datasets.load("warbler").histories
    >>> table = estim.estimate_abundance(estim.fit_models(histories), draws=200).table
    """
    from estim.adapters.posteriors import Sampling
    from estim.recapture.abundance import abundance
    from estim.recapture.fit import Fit
    from estim.recapture.selection.model_set import ModelSet
    from estim.recapture.selection.year_refit import draws_for_abundance

    models: list[tuple[Fit, float, Any]]
    if isinstance(fitted, ModelSet | Fit):
        supported = fitted.supported() if isinstance(fitted, ModelSet) else [(fitted, 1.0)]
        models = [(fit, weight, partial(draws_for_abundance, fit)) for fit, weight in supported]
    elif isinstance(fitted, Sampling):
        models = [(sample.fit, weight, sample.rates) for sample, weight in fitted.samples()]
    else:
        raise InputError(f"A {type(fitted).__name__} gives no abundance. Give fitted histories.")
    result = abundance(models, by, whole_number(draws, "draws", 100, 100_000), seed)
    announce(result.notes)
    return result


@checked
@recorded
def fit_counts(counts: Counts | Sources, *, seed: int = DEFAULT_SEED) -> "CountTrend":
    """Fit a state-space trend to yearly counts, with process and counting error apart.

    Examples
    --------
    >>> import pandas as pd
    >>> import estim
    >>> totals = [84, 96, 91, 105, 99, 118, 110, 127, 135, 128, 149, 141, 160, 171, 158]
    >>> counts = pd.DataFrame({"year": range(2001, 2016), "count": totals})
    >>> round(estim.fit_counts(counts).growth, 2)
    1.05
    """
    from estim.counts.trend import CountTrend

    trend = CountTrend(read_once(read_counts, counts, Counts), seed)
    announce(trend.notes)
    return trend


@checked
def fit_integrated(
    models: "ModelSet | Fit",
    counts: Counts | Sources,
    *,
    births: "BirthModels | None" = None,
    stages: Sequence[str] | None = None,
    immigration: str | None = None,
    unknown: Mapping[str, Any] | None = None,
    group: str | None = None,
    survival: Mapping[Any, Any] | None = None,
    priors: Iterable[Mapping[str, Any]] = (),
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    target_accept: float = 0.9,
    seed: int = DEFAULT_SEED,
    workers: Workers = None,
) -> "IntegratedPosterior":
    """Sample an integrated population model, which is built from the life cycle.

    Survival and births get random years, and the numbers by stage have demographic chance.

    Parameters
    ----------
    models, births
        The results of `fit_models` and `fit_births`. The best model of each is used.
    counts, stages
        The counts, and the stages that they count; by default all.
    immigration
        The stage that immigrants join. Their number is in proportion to the counted animals.
    unknown
        In place of immigration, one rate that only the counts inform, as in
        `{"rate": "survival", "state": "young"}`. The rate can also be "births".
    group, survival
        As for `project`.
    target_accept
        NUTS aims halfway between this and 1, since runs of years need short steps.
    priors, draws, tune, chains, seed, workers
        As for `fit_posterior`.

    Examples
    --------
    >>> import pandas as pd
    >>> import estim
    >>> table = {"ch": ["11111", "11010", "10000", "01101", "00110"], "freq": [9, 8, 14, 11, 12]}
    >>> histories = estim.read_histories(pd.DataFrame(table), first_occasion=2001)
    >>> cycle = {"births": [{"by": "1", "into": "1", "daughters": 0.3}]}
    >>> models = estim.fit_models(histories, life_cycle=cycle)
    >>> counts = pd.DataFrame({"year": range(2001, 2006), "count": [40, 44, 39, 46, 47]})
    >>> posterior = estim.fit_integrated(models, counts, draws=100, tune=100, chains=2)
    >>> sorted(set(posterior.numbers["time"]))
    [2001, 2002, 2003, 2004, 2005]
    """
    from estim.bayes.priors import checked_rows
    from estim.bayes.sampling import Chains, quiet, sample
    from estim.counts.joint import JointModel, JointOptions
    from estim.counts.posterior import IntegratedPosterior
    from estim.recapture.fit import Fit
    from estim.recapture.selection.model_set import ModelSet

    plan = Chains(draws, tune, chains, target_accept, seed, workers).checked()
    plan = plan._replace(target_accept=(1 + target_accept) / 2)
    if not isinstance(models, ModelSet | Fit):
        raise InputError(f"models is a {type(models).__name__}. Give the result of fit_models.")
    options = JointOptions(stages, immigration, unknown, group, survival, checked_rows(priors))
    data = counts if isinstance(counts, Counts) else read_counts(counts)
    joint = JointModel(
        models.best if isinstance(models, ModelSet) else models, births, data, options
    )
    with quiet():
        from estim.counts.pymc_model import integrated_model

    posterior = IntegratedPosterior(joint, sample(integrated_model(joint), plan))
    announce(posterior.notes)
    return posterior
