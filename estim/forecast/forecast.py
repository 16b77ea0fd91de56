"""What `estim.project` returns: growth under mean conditions, and the questions beyond it."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from estim.arguments import checked
from estim.display import Shown, TableResult
from estim.forecast import variance_split as split
from estim.forecast.continued_trend import ContinuedTrend
from estim.forecast.effects.actions import Rows
from estim.forecast.effects.effect import Limit
from estim.forecast.effects.males import Males
from estim.forecast.growth.mean import HEADLINES, Growth, mean_rates
from estim.forecast.growth.propagation import Draw, propagate
from estim.forecast.growth.response import (
    Curve,
    Response,
    along_rain,
    by_year,
    in_study_years,
    rates_at,
)
from estim.forecast.growth.stochastic import StochasticGrowth
from estim.forecast.management.census import Census, Future, census
from estim.forecast.management.enough import Enough
from estim.forecast.management.equilibrium import Equilibrium, growth_when_rare
from estim.forecast.management.futures import DEFAULT_RUNS, DEFAULT_YEARS, FutureSettings, Threshold
from estim.forecast.management.hunting import Hunting
from estim.forecast.management.initial import Initial
from estim.forecast.management.persistence import Persistence
from estim.forecast.management.quota import DEFAULT_RISK, Quota
from estim.forecast.management.red_list import LONGEST_HORIZON, RedList
from estim.forecast.management.risk import Risk
from estim.forecast.management.scenarios import (
    DEFAULT_FACTORS,
    Scenarios,
    variance_response,
)
from estim.forecast.reconciliation import Reconciliation, mean_rate_table, rate_table
from estim.forecast.simulator import Simulator
from estim.forecast.sites import sources_and_sinks
from estim.inference.estimates import Quantity, first_and_rest, quantity, quantity_table
from estim.inference.inputs import exact
from estim.inference.propagation import Propagated
from estim.life_history.ages import AgeSchedule
from estim.messages import EstimWarning, InputError
from estim.notes import announce
from estim.recording import call_of, recorded, repeat

if TYPE_CHECKING:
    import xarray as xr

_RATE_COLUMNS = ["rate", "state", "to", "estimate", "se", "low", "high"]
_SD_COLUMNS = _RATE_COLUMNS + [f"autocorrelation{part}" for part in ("", "_se", "_low", "_high")]
_MODEL_COLUMNS = ["model", "weight", "table_weight", "table_ranks"]
AS_PROJECTED = "as projected"
Result = TypeVar("Result", bound=Shown)
# Study plans refit the histories, which a forecast cannot do, so `project` hands it the function.
Planner = Callable[[Simulator, Sequence[Mapping[str, float]] | None], TableResult]


class Forecast(Growth):
    """The result of `estim.project`: the `Growth` of mean conditions, and what follows from the
    same draws in a varying world. Nothing is simulated until it is asked for."""

    def __init__(self, simulator: Simulator, planner: Planner) -> None:
        self.simulator, self._planner = simulator, planner
        self.population = simulator.population
        super().__init__(simulator, mean_rates(self.population))
        self._limit = self.population.effects.find(Limit)
        self._reconciliation = Reconciliation(self.population)
        self.notes += tuple(self._reconciliation.cautions())

    @cached_property
    @recorded
    def stochastic(self) -> StochasticGrowth | None:
        """Long-run growth in the varying environment; None if the rates do not vary."""
        if not self.population.varies:
            return None
        return _announced(StochasticGrowth(self.simulator))

    @property
    def log_stochastic_lambda(self) -> Quantity | None:
        return self.stochastic.log_stochastic_lambda if self.stochastic else None

    @property
    def intrinsic_rate(self) -> Quantity:
        """r, which is ln λ for one year."""
        if self.population.time.step_years is None:
            return Quantity(np.nan, reason="The length of a step in years is not known.")
        with np.errstate(divide="ignore"):
            growth = np.append(self.lambda_.estimate, self.draws["lambda"])
            rates = np.log(growth) / self.population.time.step_years
        return first_and_rest(rates, "λ is 0." if np.isinf(rates[0]) else None)

    @property
    def year_effects(self) -> pd.DataFrame:
        """The SD between years of each rate's logit, beyond what its covariates explain. Beside
        it are the `autocorrelation` from one year to the next, and any `correlation_with_births`.
        """
        return _or_empty(self.population.provenance.year_sds, _SD_COLUMNS)

    @property
    def models(self) -> pd.DataFrame:
        """The models of the histories that the forecast uses, heaviest first, with their formulas.

        `weight` is a model's share of the forecast. It stands for the models with the `table_ranks`
        in the table of the fits, and `table_weight` is their summed weight there.
        """
        return _or_empty(self.population.provenance.models, _MODEL_COLUMNS)

    @property
    def birth_models(self) -> pd.DataFrame:
        """The same as `models`, for fitted births."""
        return _or_empty(self.population.provenance.birth_models, _MODEL_COLUMNS)

    @property
    def fitted_rates(self) -> pd.DataFrame:
        """Each fitted rate as the table of rates has it (`table_estimate`, `table_se`), beside the
        rate behind λ (`estimate`, `se`), with the `reason` for their `difference`. `table_basis`
        says how the table's rates were reduced to one, if there were several."""
        return self._reconciliation.table(self.sources)

    @cached_property
    def sources(self) -> pd.DataFrame:
        """Each vital rate with its interval, and the `source` that it came from."""
        population = self.population.undisturbed()
        column = population.provenance.source_column(population.cycle.declared)
        return mean_rate_table(population).assign(source=column)

    @cached_property
    def lambda_in_study_years(self) -> Quantity:
        """The growth per step during the study, under the years that it happened to have."""
        return in_study_years(self.simulator) if self.population.time.years else self.lambda_

    @property
    def variance_growth_rate(self) -> Quantity | None:
        return self.stochastic.variance_growth_rate if self.stochastic else None

    def summary(self) -> pd.DataFrame:
        """λ, R0, generation time and damping ratio; log λs and its variance too, if rates vary;
        and r for a life table."""
        parts = [super().summary()]
        is_life_table = isinstance(self.population.provenance.evidence, AgeSchedule)
        if self.population.time.step != 1 or is_life_table:
            parts.append(quantity_table({"intrinsic_rate": self.intrinsic_rate}))
        if self.stochastic:
            parts.append(self.stochastic.summary())
        return pd.concat(parts, ignore_index=True)

    @property
    def long_run_growth(self) -> tuple[Quantity, float]:
        """The factor by which the typical future changes in a step, and the chance that it is below
        1. That is λs where rates vary by year, and otherwise λ. With `density` in a formula it is
        the growth when rare."""
        if self._limit and self._limit.is_in_mean_rates:
            return growth_when_rare(self.simulator)
        if not (self.stochastic and self.stochastic.defined):
            return self.lambda_, self.chance_of_decline
        log = self.stochastic.log_stochastic_lambda
        estimate, low, high = np.exp([log.estimate, log.low, log.high]).tolist()
        if math.isnan(low) and not math.isnan(high):  # in many draws the population dies out
            low = 0.0
        return Quantity(estimate, low=low, high=high), self.stochastic.chance_of_decline

    def verdict(self) -> str:
        """Whether the population grows in the long run, in plain words.

        Examples
        --------
        >>> import estim
        >>> forecast = estim.project(estim.datasets.load("tinjil").rates, draws=100)
        >>> forecast.verdict()[:4]
        'Yes.'
        """
        growth, varies = self.long_run_growth[0], self.stochastic and self.stochastic.defined
        setting = "With good and bad years it typically" if varies else "At these rates it"
        if self._limit:
            setting = f"{self._limit.growth_holds}, it"
        estimate = f"{setting} {self.change(growth.estimate)}"
        if growth.low < 1 < growth.high:
            return (
                f"Cannot tell. {estimate}, but the 95% interval runs from a fall of "
                f"{1 - growth.low:.1%} to a rise of {growth.high - 1:.1%}."
            )
        if growth.estimate <= 1.0005:
            return f"No. {estimate}."
        return f"{'That depends on its size' if self._limit else 'Yes'}. {estimate}."

    def headline(self) -> str:
        if self._limit and self._limit.is_in_mean_rates:
            rare = f"λ when rare = {self.equilibrium.growth_when_rare} per {self.time_unit}"
            return f"{rare}. {self.equilibrium.headline()}. {self.rates_used}."
        return f"{super().headline()} Is the population growing? {self.verdict()}"

    @checked
    @recorded
    def at(self, *, rain: float | None = None, year: Any = None) -> Growth:
        """Growth under this much rain in every year, or if one study year or matrix went on.

        Examples
        --------
        >>> import estim
        >>> example = estim.datasets.load("sifaka")
        >>> models = estim.fit_models(
        ...     example.histories,
        ...     life_cycle=example.life_cycle,
        ...     rainfall=example.rainfall,
        ...     survival="~ state + lag(rain)",
        ... )
        >>> forecast = estim.project(models, year_effects="none", draws=100)
        >>> forecast.at(rain=400).lambda_.estimate < forecast.at(rain=800).lambda_.estimate
        True
        """
        if (rain is None) == (year is None) or np.ndim(year if rain is None else rain):
            raise InputError("Give at either one amount of rain or one year.")
        return _announced(Growth(self.simulator, rates_at(self.population, rain, year)))

    @checked
    @recorded
    def response(self, rain: Sequence[float] | None = None) -> Response:
        """Rates, λ, life expectancy and sensitivities under each constant amount of rain, in mm.

        By default the amounts span those fitted and 95% of the rainfall model's years.

        Examples
        --------
        >>> import estim
        >>> example = estim.datasets.load("sifaka")
        >>> models = estim.fit_models(
        ...     example.histories,
        ...     life_cycle=example.life_cycle,
        ...     rainfall=example.rainfall,
        ...     survival="~ state + lag(rain)",
        ... )
        >>> forecast = estim.project(models, year_effects="none", draws=100)
        >>> ax = forecast.response([400, 600, 800]).plot(by_model=True)
        """
        return _announced(along_rain(self.simulator, rain))

    @recorded
    def by_year(self) -> Response:
        """The same figures for each study year, or each given matrix.

        Examples
        --------
        >>> import estim
        >>> example = estim.datasets.load("sifaka")
        >>> models = estim.fit_models(
        ...     example.histories,
        ...     life_cycle=example.life_cycle,
        ...     rainfall=example.rainfall,
        ...     survival="~ state + lag(rain)",
        ... )
        >>> forecast = estim.project(models, year_effects="none", draws=100)
        >>> len(forecast.by_year().summary())
        16
        """
        return _announced(by_year(self.simulator))

    def to_xarray(self) -> "xr.Dataset":
        """The draws under mean conditions, as a dataset with the dimension `draw`.

        It has `lambda` and the other columns of `draws`; `survival` by `stage`; `transition`, from
        `stage` to `to`; `births` by `birth`; and the `matrix`, with rows `to` and columns `stage`.
        Each draw of a posterior comes once, in its order and with its `chain`. An average names
        each draw's `model`, and males add the `adult_sex_ratio`. Exact rates make one draw.

        Examples
        --------
        >>> import estim
        >>> forecast = estim.project(estim.datasets.load("tinjil").rates, draws=100)
        >>> draws = forecast.to_xarray()
        >>> draws["survival"].sel(stage=["0", "2"]).prod("stage").dims
        ('draw',)
        """
        from estim.forecast.growth.labelled import draws_dataset  # This loads xarray.

        chains, call = self.population.provenance.chains, call_of(self)
        if chains and call and len(chains.order) < chains.size:
            with warnings.catch_warnings(action="ignore", category=EstimWarning):
                whole = repeat(call._replace(arguments=call.arguments | {"draws": chains.size}))
            return whole.to_xarray()
        estimates = {name: [self.quantity(name).estimate] for name in HEADLINES}
        figures = self.draws if len(self.draws) else pd.DataFrame(estimates)
        return draws_dataset(self.population, figures)

    @cached_property
    def arviz(self) -> Any:
        """The draws of `to_xarray` as a posterior group, for ArviZ's summaries and plots. They have
        their chains if they came from a posterior, and otherwise make one chain. A figure that is
        undefined in some draw is left out.

        Examples
        --------
        >>> import estim
        >>> forecast = estim.project(estim.datasets.load("tinjil").rates, draws=100)
        >>> forecast.arviz.posterior["lambda"].shape
        (1, 100)
        """
        from estim.forecast.growth.labelled import as_posterior

        return as_posterior(self.to_xarray())

    @checked
    def propagate(self, function: Callable[[Draw], Any], *, draws: int | None = None) -> Propagated:
        """The interval of your own function, which takes one draw and returns numbers.

        A draw has `stages`; the arrays `survival`, `transition` and `matrix`, for mean conditions;
        `matrix_at(rain)`; and `matrices(years)` and `rain(years)` for its own simulated weather.
        For a yes or a no, the estimate is the chance of a yes.

        Examples
        --------
        >>> import estim
        >>> forecast = estim.project(estim.datasets.load("tinjil").rates, draws=100)
        >>> result = forecast.propagate(lambda draw: {"reach age 4": draw.survival[:2].prod()})
        >>> round(result.table["estimate"].item(), 2)
        0.79
        """
        return _announced(propagate(self.simulator, function, draws))

    @checked
    @recorded
    def risk(
        self,
        initial: Initial,
        *,
        years: int = DEFAULT_YEARS,
        threshold: Threshold = 1,
        runs: int = DEFAULT_RUNS,
        offspring: str = "poisson",
        start: int | None = None,
        parameter_draws: bool = True,
        harvest: Mapping[str, Any] | None = None,
        releases: Rows | None = None,
        removals: Rows | None = None,
        habitat: Mapping[Any, float] | None = None,
        **effects: Any,
    ) -> Risk:
        """Simulate whole animals, for the chances of decline and of quasi-extinction.

        Parameters
        ----------
        initial
            The animals by stage, or their total, which is spread by the stable shares. Each
            number may be an `estimate` with its `se`, or an array of draws. "estimated" starts each
            future from its own draw of the abundance.
        threshold
            Falling below this many animals is quasi-extinction. A dict gives "all" the animals,
            and each of the `totals` of `project`, its own.
        offspring
            "poisson", or "single" if a parent has at most one daughter when the mean is below 1.
            "expected" follows expected numbers, without chance in each animal's life.
        start
            The year of the initial count; by default that of the last occasion. Recorded rain is
            used as far as it goes.
        parameter_draws
            False holds the rates and the rainfall model at their estimates.
        harvest
            A yearly `quota`, the `stage` or `age` (one or a list) it is taken from, and the year of
            its `start`.
        releases, removals
            Rows of `year`, `stage` or `age`, and `animals`; `until` repeats a row every year.
        habitat
            The capacity of the regulation from each given year on, as in `{28: 12}`.
        **effects
            Any other key of a scenario, such as `changes`, `catastrophes` or `future_rain`. It
            replaces what `project` was given.

        Examples
        --------
        >>> import estim
        >>> forecast = estim.project(estim.datasets.load("tinjil").rates, draws=100)
        >>> risk = forecast.risk(8, years=20, threshold=5, runs=500)
        >>> risk.quasi_extinction.estimate < 0.5
        True
        """
        if initial is None:
            raise InputError("risk needs initial: the number of animals, in all or by stage.")
        effects |= {"harvest": harvest, "releases": releases, "removals": removals}
        simulation = years, threshold, runs, offspring, start, parameter_draws
        settings = FutureSettings.checked(
            self.simulator, initial, *simulation, habitat=habitat, **effects
        )
        return _announced(Risk(self.simulator, settings))

    @checked
    @recorded
    def red_list(
        self, initial: Initial, *, generation_length: Any = None, **settings: Any
    ) -> RedList:
        """Evidence on the Red List's criteria A3, C1, D and E, from 100 years of futures.

        `generation_length` is in years, and by default follows from the rates. The other arguments
        are those of `risk`. `project` takes the `mature` stages, and any `step_years`.

        Examples
        --------
        >>> import estim
        >>> forecast = estim.project(estim.datasets.load("tinjil").rates, draws=100)
        >>> table = forecast.red_list(200, runs=200).table
        """
        if initial is None:
            raise InputError("red_list needs initial: the number of animals, in all or by stage.")
        if self.population.time.step_years is None:
            raise InputError(
                "red_list counts in years, and the length of a step is not known. Add step_years, "
                "as in step_years = 1."
            )
        settings["years"] = max(settings.get("years") or 0, LONGEST_HORIZON)
        try:
            future_settings = FutureSettings.checked(self.simulator, initial, **settings)
        except InputError as error:
            raise InputError(f"red_list looks {settings['years']} years ahead. {error}") from None
        return _announced(RedList(self.simulator, future_settings, generation_length))

    @checked
    @recorded
    def continued_trend(
        self, initial: Initial | None = None, **settings: Any
    ) -> ContinuedTrend | None:
        """The futures in which a trend in fitted survival goes on from the end of the study. None
        unless the years support one, which the forecast's notes then say. For counts alone, it is
        their fitted trend that goes on.

        The arguments are those of `risk`. Without `initial`, sizes are expected ones from 100.

        Examples
        --------
        >>> import estim
        >>> forecast = estim.project(estim.datasets.load("tinjil").rates, draws=100)
        >>> forecast.continued_trend(100) is None  # A life table has no trend.
        True
        """
        if self.population.survival_trend is None:
            return None
        return _announced(ContinuedTrend(self.simulator, initial, **settings))

    @cached_property
    @recorded
    def persistence(self) -> Persistence:
        """The threshold, the equilibrium, the dynamics, and critical survival and hunting."""
        return _announced(Persistence(self.simulator))

    @cached_property
    @recorded
    def equilibrium(self) -> Equilibrium:
        """The growth when rare, and the size at which numbers settle, under limits of any kind.

        Examples
        --------
        >>> import estim
        >>> rates = estim.datasets.load("tinjil").rates
        >>> round(estim.project(rates, ceiling=500, draws=100).equilibrium.size)
        500
        """
        return _announced(Equilibrium(self.simulator))

    @cached_property
    @recorded
    def sites(self) -> TableResult:
        """Which sites are sources and which are sinks. They are among the `totals` of `project`.

        Examples
        --------
        >>> import estim
        >>> sites = ["north", "south"]
        >>> rates = estim.VitalRates(
        ...     {"births": [{"by": site, "into": site, "daughters": 0.3} for site in sites]},
        ...     survival={"north": 0.8, "south": 0.6},
        ...     transition={"north": {"south": 0.1}, "south": {"north": 0.1}},
        ... )
        >>> len(estim.project(rates, totals={site: [site] for site in sites}).sites.table)
        2
        """
        return sources_and_sinks(self.simulator)

    @property
    def male_rates(self) -> pd.DataFrame:
        """The mean survival and moves of any males, after their hunting and any lasting changes."""
        if not self.population.effects.find(Males):
            return _or_empty(None, _RATE_COLUMNS)
        table = rate_table(self.population.rates_of_males, self.simulator.simulated_draws)
        return table[table["rate"] != "births"]

    @cached_property
    def adult_sex_ratio(self) -> Quantity:
        """The males' share of the mature animals, once it is stable at mean rates.

        Examples
        --------
        >>> import estim
        >>> rates = estim.VitalRates(
        ...     {"births": [{"by": "adult", "into": "young", "daughters": 0.5}]},
        ...     survival={"young": 0.5, "adult": 0.8},
        ...     transition={"young": {"adult": 1}},
        ... )
        >>> males = {"survival": {"young": 0.5, "adult": 0.9}}
        >>> round(estim.project(rates, males=males).adult_sex_ratio, 2)
        0.63
        """
        population, count = self.population, self.simulator.simulated_draws
        if not population.effects.find(Males):
            return Quantity(math.nan, reason="The forecast has no males.")
        draws = population.adult_sex_ratio(np.arange(count)) if count else None
        return quantity(population.adult_sex_ratio(None)[0], draws)

    @checked
    @recorded
    def hunting(self, stages: Any = None, *, quota: float | None = None) -> Hunting:
        """λ, the equilibrium and the yield as effort rises, and the maximum sustainable yield.

        `stages` are those hunted; by default those of `project`. `quota` is a constant yield.

        Examples
        --------
        >>> import estim
        >>> forecast = estim.project(estim.datasets.load("tinjil").rates, draws=100)
        >>> round(forecast.hunting([2]).critical_hunting, 2)
        0.56
        """
        return _announced(Hunting(self.simulator, stages, quota))

    @checked
    @recorded
    def quota(
        self,
        initial: Initial,
        *,
        harvest: Mapping[str, Any] | None = None,
        risk: float = DEFAULT_RISK,
        males_per_female: float = 1,
        **settings: Any,
    ) -> Quota:
        """The yearly harvest that mean rates bear, and the largest whose risk of decline is `risk`.

        `harvest` names the `stage` or `age` taken, and the year of its `start`. `males_per_female`
        is the ratio in the catch. The other arguments are those of `risk`.

        Examples
        --------
        >>> import estim
        >>> forecast = estim.project(estim.datasets.load("tinjil").rates, draws=100)
        >>> quota = forecast.quota(400, harvest={"age": 2}, years=10, runs=200)
        >>> quota.safe_quota.estimate > 0
        True
        """
        if initial is None:
            raise InputError("A quota needs initial: the number of animals, in all or by stage.")
        future_settings = FutureSettings.checked(
            self.simulator, initial, harvest=harvest or {}, **settings
        )
        return _announced(Quota(self.simulator, future_settings, risk, males_per_female))

    @checked
    @recorded
    def census(
        self,
        alternatives: Mapping[Any, "Forecast | Mapping[str, Any]"],
        *,
        initial: Initial,
        year: float,
        error: float,
        **settings: Any,
    ) -> Census:
        """How well a count in `year`, with the CV `error`, would tell this future from others.

        Each alternative is another forecast, or the changes of a scenario. All start from the same
        animals. The other arguments are those of `risk`.

        Examples
        --------
        >>> import estim
        >>> forecast = estim.project(estim.datasets.load("tinjil").rates, draws=100)
        >>> storms = {"catastrophe_chance": 0.3, "catastrophe_survival": 0.5}
        >>> census = forecast.census({"storms": storms}, initial=90, year=6, error=0.1, runs=200)
        >>> census.confusion.shape
        (2, 2)
        """
        if (
            not isinstance(alternatives, Mapping)
            or not alternatives
            or AS_PROJECTED in alternatives
        ):
            raise InputError(
                f'A census needs alternatives, each named other than "{AS_PROJECTED}".'
            )
        if initial is None or not 0.001 <= exact(error, "The census error", "positive") <= 3:
            raise InputError("A census needs initial animals, and its error as a CV: 0.15 for 15%.")
        futures: dict[str, Future] = {}
        for name, future in {AS_PROJECTED: self, **alternatives}.items():
            futures[str(name)] = future.simulator if isinstance(future, Forecast) else future
        return census(self.simulator, futures, year, error, {"initial": initial, **settings})

    @checked
    @recorded
    def scenarios(
        self,
        changes: Mapping[Any, Mapping[str, Any]],
        *,
        initial: Initial | None = None,
        **settings: Any,
    ) -> Scenarios:
        """Compare named futures with the unchanged one, as in `{"drier": {"mean_factor": 0.8}}`.

        Parameters
        ----------
        changes
            The keys of each scenario, which replace those of the baseline: `changes`,
            `catastrophes` and `hunting`, as in `project`; `harvest`, `releases`, `removals` and
            `habitat`, as in `risk`; and `future_rain`, a table of years with a column of mm for
            each run of a climate model. The rainfall model is changed by `mean_factor`,
            `variance_factor`, `trend` (a proportion each year), `autocorrelation`, and
            `drought_chance` with `drought_factor`. `catastrophe_chance` adds one catastrophe, with
            the factors `catastrophe_survival` or `catastrophe_births`.
        initial, **settings
            The baseline, as in `risk`. Without `initial`, sizes are expected ones.

        Examples
        --------
        >>> import estim
        >>> forecast = estim.project(estim.datasets.load("tinjil").rates, draws=100)
        >>> guards = {"changes": [{"rate": "survival", "stage": 0, "deaths_factor": 0.5}]}
        >>> forecast.scenarios({"guards": guards}, initial=90, years=10, runs=200).best
        'guards'
        """
        future_settings = FutureSettings.checked(self.simulator, initial, **settings)
        return _announced(Scenarios(self.simulator, changes, future_settings))

    @checked
    @recorded
    def enough(
        self,
        scenario: Mapping[str, Any],
        *,
        risk: float | None = None,
        initial: Initial | None = None,
        **settings: Any,
    ) -> Enough:
        """The size of one change that stops the decline, or that holds quasi-extinction to `risk`.

        `scenario` is a row of `changes`, as in `{"rate": "survival", "add": 0.05}`, or a scenario
        that has one. The size that it gives plays no part. The other arguments are those of `risk`.

        Examples
        --------
        >>> import estim
        >>> example = estim.datasets.load("sifaka")
        >>> models = estim.fit_models(example.histories, life_cycle=example.life_cycle)
        >>> forecast = estim.project(models, year_effects="none", draws=100)
        >>> round(forecast.enough({"rate": "survival", "add": 0.05}).size, 2)
        0.04
        """
        future_settings = FutureSettings.checked(self.simulator, initial, **settings)
        return _announced(Enough(self.simulator, scenario, future_settings, risk))

    @checked
    @recorded
    def variance_response(self, factors: Sequence[float] = DEFAULT_FACTORS) -> Curve:
        """log λs with the innovation variance of rain multiplied by each factor.

        Examples
        --------
        >>> import estim
        >>> example = estim.datasets.load("sifaka")
        >>> models = estim.fit_models(
        ...     example.histories,
        ...     life_cycle=example.life_cycle,
        ...     rainfall=example.rainfall,
        ...     survival="~ state + lag(rain)",
        ... )
        >>> rain = estim.RainfallModel(mean=6.4, variance=0.1)
        >>> forecast = estim.project(models, rainfall=rain, year_effects="none", draws=100)
        >>> forecast.variance_response([0, 1, 2]).table["variance"].tolist()
        [0.0, 0.1, 0.2]
        """
        return _announced(variance_response(self.simulator, factors))

    @recorded
    def variance_split(self, *, initial: Initial | None = None, **settings: Any) -> TableResult:
        """Split the variance of log N, `years` ahead, into each rate's coefficients, model choice,
        rainfall parameters, weather, year effects and demographic chance. Arguments are those of
        `risk`.

        Examples
        --------
        >>> import estim
        >>> forecast = estim.project(estim.datasets.load("tinjil").rates, draws=100)
        >>> table = forecast.variance_split(initial=90, years=10, runs=200).table
        """
        settings = {"runs": split.DEFAULT_RUNS} | settings
        future_settings = FutureSettings.checked(self.simulator, initial, **settings)
        return _announced(split.variance_split(self.simulator, future_settings))

    @checked
    @recorded
    def study_plans(self, plans: Sequence[Mapping[str, float]] | None = None) -> TableResult:
        """The expected precision of λ if the study had `more_years`, a `resighting` rate of at
        least so much, or so many times the `animals`, as in `[{"more_years": 5}]`.

        Examples
        --------
        >>> import estim
        >>> example = estim.datasets.load("sifaka")
        >>> models = estim.fit_models(
        ...     example.histories,
        ...     life_cycle=example.life_cycle,
        ...     rainfall=example.rainfall,
        ...     survival="~ state + lag(rain)",
        ... )
        >>> forecast = estim.project(models, year_effects="none", draws=100)
        >>> table = forecast.study_plans([{"more_years": 5}]).table
        """
        return _announced(self._planner(self.simulator, plans))


def _or_empty(table: pd.DataFrame | None, columns: list[str]) -> pd.DataFrame:
    return pd.DataFrame(columns=pd.Index(columns)) if table is None else table.copy()


def _announced(result: Result) -> Result:
    announce(result.notes, depth=1)
    return result
