"""The public calls that fit rates. Each takes checked data, or anything that its reader takes.

Fitters open no files, so the joining happens here. Each imports its fitter when it is called:
a study of troop sizes should not wait for the likelihood compiler.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from estim.arguments import checked
from estim.data.births import Births
from estim.data.counts import Counts
from estim.data.histories import Histories
from estim.data.troop_sizes import TroopSizes
from estim.data.yearly import Rainfall, Yearly, with_density
from estim.inference.criteria import DEFAULT_CUT_OFF
from estim.inference.estimates import DEFAULT_SEED
from estim.inference.inputs import exact
from estim.inference.parallel import Workers
from estim.lifecycle import LifeCycle
from estim.messages import InputError, choices
from estim.notes import announce
from estim.readers.births import read_births
from estim.readers.counts import read_counts
from estim.readers.histories.read import read_histories
from estim.readers.tables.grid import Sheets
from estim.readers.tables.sources import Sources, TableOptions
from estim.readers.tables.table import Columns
from estim.readers.troops import TroopSource, read_troops
from estim.readers.weather.rainfall import read_rainfall
from estim.readers.weather.yearly import read_yearly
from estim.recapture.model.rates import RATES
from estim.recapture.model.records import Uncertain
from estim.recording import read_once, recorded

if TYPE_CHECKING:
    from estim.births.model_set import BirthModels
    from estim.life_history.regulation import RegulationFit
    from estim.rainfall.arma import ArmaSet
    from estim.recapture.goodness.result import GoodnessOfFit
    from estim.recapture.selection.model_set import ModelSet
    from estim.troops.bide import Bide
    from estim.troops.result import TroopFits

Formulas = str | Sequence[str] | None
RainSource = Rainfall | Sources | pd.Series


@checked
def fit_models(
    histories: Histories | Sources,
    *,
    life_cycle: LifeCycle | None = None,
    rainfall: RainSource | None = None,
    yearly: Yearly | Sources | None = None,
    counts: Counts | Sources | None = None,
    survival: Formulas = None,
    transition: Formulas = None,
    resighting: Formulas = None,
    assignment: Formulas = None,
    transients: bool = False,
    transience: Formulas = None,
    classes: int = 1,
    class_share: Formulas = None,
    recovery: Formulas = None,
    fidelity: Formulas = None,
    emigration: Formulas = None,
    entry: Formulas = None,
    initial_stage: Formulas = None,
    fixed: Iterable[Mapping[str, Any]] = (),
    uncertain: Uncertain | None = None,
    unobservable: Sequence[Any] = (),
    criterion: str = "AIC",
    c_hat: float | str | None = None,
    cut_off: float = DEFAULT_CUT_OFF,
    goodness_of_fit: bool | Sequence[str] = True,
    profile: bool = False,
    seed: int = DEFAULT_SEED,
    workers: Workers = None,
) -> "ModelSet":
    """Fit every combination of the formulas by maximum likelihood, and rank them.

    The likelihood is that of Arnason and Schwarz, conditional on first capture; with one state it
    is the Cormack–Jolly–Seber model. Survival and transition from t to t + 1 are labelled t and
    see the covariates of t, as does resighting at t.

    Parameters
    ----------
    life_cycle
        Its moves are the only transitions allowed. By default every move is.
    rainfall, yearly
        Needed by formulas that use `rain` or other yearly covariates, or their lags.
    counts
        Yearly counts, which formulas name as `density`. A forecast puts its own numbers there.
    survival, transition, resighting, assignment
        A formula or a list of them. The defaults are "~ state", "~ move", "~ state" and "~ move".
        The term `(1 | time)` adds random years, and `(state | time)` a series for each state.
        `seen_before` in resighting is a trap response, and `previous` is the state one step before.
    transients, transience
        Whether some newly marked animals are only passing through, and formulas for their share,
        by default "~ state". Survival is then that of the residents.
    classes, class_share
        The number of hidden classes, which formulas name as `class`, and formulas for the share of
        newly marked animals in each, by default "~ class".
    recovery, fidelity
        For histories with recoveries: formulas for the chance that a dead animal is reported, which
        is Seber's r; and with live sightings too, for that of staying in the study area. Both are
        "~ state" by default.
    emigration
        For a robust design, formulas for the chance of being away during the next session: "~ 1"
        (the default) if that is random, and "~ away" if it depends on having been away.
    entry, initial_stage
        Formulas for `entry` make the models Jolly–Seber's, which explain the first captures too:
        see `jolly_seber` of the result. They are for the log of the animals that enter in an
        interval, for each that was there at the start. With several stages, `initial_stage` is for
        the shares of the stages on the first occasion, by default the same in every group.
    fixed
        Rows of `rate` and `value`, narrowed by `state`, `to`, `time` and `group`.
    uncertain
        The codes that mean "seen, but in which state is not sure". With a list of states, as in
        `{"U": ["4", "5"]}`, the chance that each gets the code is estimated by the `assignment`
        formula. `{"U": {"4": 0.5, "5": 0.5}}` gives the assignment probabilities instead, as in
        Fujiwara and Caswell (2002).
    unobservable
        The states in which an animal cannot be seen.
    criterion
        "AIC", "AICc", "QAIC" or "QAICc".
    c_hat
        The overdispersion: a number, or "tests" or "bootstrap" to estimate it. It turns the
        criterion into its Q form, and widens errors, intervals and draws. By default no allowance
        is made, unless the criterion has a Q; then it comes from the tests.
    cut_off
        Models this far or further behind the best are left out of averages.
    goodness_of_fit
        False skips the fit tests, and a list names the groups that split them.
    profile
        Give every rate a profile-likelihood interval, not only those at or near 0 or 1.
    seed
        Seeds the random starts of the optimiser, and the bootstrap.
    workers
        How many cores to use, by default all; or a Dask client or its scheduler's address. The
        results do not depend on it.

    Examples
    --------
    >>> import estim
    >>> example = estim.datasets.load("sifaka")
    >>> models = estim.fit_models(
    ...     example.histories,
    ...     life_cycle=example.life_cycle,
    ...     rainfall=example.rainfall,
    ...     survival=["~ state", "~ state + lag(rain)"],
    ... )
    >>> models.best.survival
    '~ state + lag(rain)'
    """
    from estim.recapture.kinds.table import model_data
    from estim.recapture.selection.candidates import check_model_count, say_if_slow
    from estim.recapture.selection.model_set import SelectionOptions, fit_model_set

    arguments = dict(locals())
    selection = SelectionOptions.checked(criterion, c_hat, cut_off, seed, workers)
    rain = None if rainfall is None else _rain(rainfall)
    data, formulas = _histories(histories), {rate: arguments[rate] for rate in RATES}
    yearly = _covariates(yearly, counts, formulas.values(), [trait.name for trait in data.traits])
    states: dict[str, Any] = {"fixed": fixed, "uncertain": uncertain, "unobservable": unobservable}
    states |= {"transients": transients, "classes": classes, "with_entry": entry is not None}
    setting = model_data(data, life_cycle, rainfall=rain, yearly=yearly, **states)
    check_model_count(formulas)
    say_if_slow(setting)
    models = fit_model_set(setting, formulas, selection, goodness_of_fit, profile)
    announce([*models.notes, *(models.goodness_of_fit.notes if models.goodness_of_fit else ())])
    return models


@checked
@recorded
def goodness_of_fit(
    histories: Histories | Sources,
    *,
    by: Sequence[str] | None = None,
    uncertain: Iterable[Any] = (),
) -> "GoodnessOfFit":
    """Test whether the most general model fits, with the contingency tables of U-CARE.

    One state gets the tests 3.SR, 3.SM, 2.CT and 2.CL. Several get 3G.SR, 3G.SM, WBWA, M.ITEC and
    M.LTEC (Pradel, Wintrebert and Gimenez 2003). The result is the same on every run.

    Parameters
    ----------
    by
        The groups to test apart; `[]` pools them. By default all, if they make 12 or fewer.
    uncertain
        The codes of sightings whose state is not sure. The tests take them as no sighting.

    Examples
    --------
    >>> import estim
    >>> estim.goodness_of_fit(estim.datasets.load("warbler").histories).p < 0.05
    True
    """
    from estim.recapture.goodness.result import ContingencyTests, GoodnessOfFit, choose_groups

    histories = _histories(histories)
    histories.about.require("contingency_tests")
    codes = [uncertain] if isinstance(uncertain, str) else [str(code) for code in uncertain]
    for code in codes:
        if code not in histories.states:
            raise InputError(
                f'The uncertain code "{code}" is not in {histories.source}. '
                + choices(code, histories.states)
            )
    tests = GoodnessOfFit(ContingencyTests(histories, choose_groups(histories, by), codes))
    announce(tests.notes)
    return tests


@checked
def fit_births(
    births: Births | Histories | Sources,
    *,
    formulas: Formulas = None,
    distribution: str | Sequence[str] | None = None,
    rainfall: RainSource | None = None,
    yearly: Yearly | Sources | None = None,
    counts: Counts | Sources | None = None,
    share_of_daughters: Any = None,
) -> "BirthModels":
    """Fit models to counts of young, and rank them by AIC.

    Parameters
    ----------
    births
        Or histories that hold births: sightings with `bred`, or biographies that name mothers.
    formulas
        These are as for survival. They may use `state`, `time`, `trend`, `rain`, `density`, yearly
        covariates and their lags, the other columns of the table, and `(1 | time)`.
    distribution
        One or several of "binomial", "poisson" and "negative_binomial"; or, for broods that always
        have young, of "truncated_poisson" and "truncated_negative_binomial". Each is fitted with
        each formula. By default it is binomial for rows of yes and no, and otherwise Poisson.
    share_of_daughters
        A number, or an `estimate` with its `se`. By default it comes from the sexed young, or else
        is a half.

    Examples
    --------
    >>> import estim
    >>> nests = estim.datasets.load("warbler").folder / "simulated_nests.csv"
    >>> models = estim.fit_births(nests, formulas=["~ 1", "~ trend"])
    >>> models.best.distribution
    'poisson'
    """
    from estim.births.design import Covariates
    from estim.births.model_set import fit_birth_models

    data = births_in(births)
    yearly = _covariates(yearly, counts, [formulas], data.traits)
    covariates = Covariates(data, None if rainfall is None else _rain(rainfall), yearly)
    models = fit_birth_models(covariates, formulas, distribution, share_of_daughters)
    announce(models.notes)
    return models


@checked
def fit_arma(
    rainfall: RainSource, *, orders: Iterable[Sequence[int]] | None = None, criterion: str = "AIC"
) -> "ArmaSet":
    """Fit ARIMA models to the log of annual rain by exact maximum likelihood, and rank them.

    `orders` lists (p, d, q) with d of 0 or 1; by default every p and q up to 2, with d = 0.
    `criterion` is "AIC" or "AICc". Missing years stay as gaps.

    Examples
    --------
    >>> import estim
    >>> rain = estim.datasets.load("sifaka").rainfall
    >>> round(estim.fit_arma(rain, orders=[[0, 0, 0], [1, 0, 0]]).best.mean, 1)
    6.4
    """
    from estim.rainfall.arma import fit_orders

    models = fit_orders(_rain(rainfall), orders, criterion)
    announce(models.notes)
    return models


@checked
def fit_troops(troops: TroopSizes | TroopSource, *, seed: int = DEFAULT_SEED) -> "TroopFits":
    """Fit truncated Poisson and negative binomial distributions to troop sizes (Cohen 1969).

    Both are fitted by maximum likelihood, truncated at the `minimum` and `maximum` given to
    `read_troops`. Without a maximum, Brass's estimator is added for a minimum of 1, and
    Subrahmaniam's for a minimum of 2. Every estimate has a jackknife standard error. `seed` seeds
    the bootstrap test and the draws.

    Examples
    --------
    >>> import estim
    >>> fits = estim.fit_troops(estim.datasets.load("reintroduction").troops)
    >>> sorted(set(fits.table["distribution"]))
    ['negative_binomial', 'poisson']
    """
    from estim.troops.result import TroopFits

    fits = TroopFits(troops if isinstance(troops, TroopSizes) else read_troops(troops), seed)
    announce(fits.notes)
    return fits


@checked
def fit_bide(
    record: Sources,
    *,
    columns: Columns | None = None,
    where: Mapping[str, Any] | None = None,
    leave_out: Mapping[str, Any] | None = None,
    sheet: Sheets = None,
    separator: str | None = None,
    encoding: str | None = None,
    accept: Sequence[str] | None = None,
    seed: int = DEFAULT_SEED,
) -> "Bide":
    """Estimate the rates of birth, loss and immigration from a troop's record (Cohen 1969).

    The record has a row for each period, with its `size` at the start, `births`, `arrivals`, and
    `losses` (or `deaths` and `emigrants`). `duration`, in years, and `troop` are optional. The
    jackknife leaves out one period at a time, or one troop if there are five or more.

    Examples
    --------
    >>> import pandas as pd
    >>> import estim
    >>> record = pd.DataFrame(
    ...     {"size": [9, 10, 8], "births": [2, 1, 3], "arrivals": [0, 1, 0], "losses": [1, 4, 2]}
    ... )
    >>> round(estim.fit_bide(record).loss, 2)
    0.26
    """
    from estim.readers.records import read_record
    from estim.troops.bide import fit_record

    options = TableOptions(columns, where, leave_out, sheet, separator, encoding, accept)
    model = fit_record(read_record(record, options), seed)
    announce(model.notes)
    return model


@checked
def fit_regulation(
    series: Sources,
    *,
    columns: Columns | None = None,
    where: Mapping[str, Any] | None = None,
    leave_out: Mapping[str, Any] | None = None,
    sheet: Sheets = None,
    separator: str | None = None,
    encoding: str | None = None,
    accept: Sequence[str] | None = None,
    birth_interval: float = 1,
    seed: int = DEFAULT_SEED,
) -> "RegulationFit":
    """Fit the capacity K and strength b of Shepherd's (1982) curve by quasi-likelihood.

    The series has a row for each year, with the `density`, and either `births` or a `birth_rate`.
    `mothers` gives the females that could have bred. `birth_interval`, in years, serves only to
    judge whether the series is long enough.

    Examples
    --------
    >>> import pandas as pd
    >>> import estim
    >>> series = pd.DataFrame(
    ...     {"density": [10, 20, 30, 40, 50, 60, 70, 80], "births": [10, 19, 23, 20, 15, 10, 7, 5]}
    ... )
    >>> round(estim.fit_regulation(series).capacity)
    40
    """
    from estim.life_history.regulation import RegulationFit
    from estim.readers.records import read_density_series

    interval = exact(birth_interval, "birth_interval", "positive")
    options = TableOptions(columns, where, leave_out, sheet, separator, encoding, accept)
    fit = RegulationFit(read_density_series(series, options), interval, seed)
    announce(fit.notes)
    return fit


def births_in(births: Births | Histories | Sources) -> Births:
    """The births that some data hold."""
    if not isinstance(births, Histories):
        return births if isinstance(births, Births) else read_births(births)
    if births.births is None:
        raise InputError(
            f"{births.source} holds no births. Name the column bred, or for biographies mother; or "
            "give a table of births."
        )
    return births.births


def _covariates(
    yearly: Yearly | Sources | None,
    counts: Counts | Sources | None,
    formulas: Iterable[Formulas],
    traits: Collection[str],
) -> Yearly | None:
    if yearly is not None and not isinstance(yearly, Yearly):
        yearly = read_yearly(yearly)
    if counts is not None and not isinstance(counts, Counts):
        counts = read_counts(counts)
    return with_density(yearly, counts, formulas, traits)


def _histories(histories: Histories | Sources) -> Histories:
    return read_once(read_histories, histories, Histories)


def _rain(rainfall: RainSource) -> Rainfall:
    return rainfall if isinstance(rainfall, Rainfall) else read_rainfall(rainfall)
