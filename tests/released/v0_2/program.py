"""A user's program, written against docs/python.md of 0.2.0 (27a25ce). Its data are simulated.

It stands for programs that we cannot edit, so a failure here is to be mended in the package.
"""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd

import estim

FIXTURES = Path(__file__).parent / "fixtures"
STUDIES = FIXTURES / "studies"
SAVED = FIXTURES / "saved"
OUTPUT_STUDY = "bide"
CYCLE = estim.LifeCycle(
    moves={"A": ["A", "B"], "B": ["B"]}, births=[{"by": "B", "into": "A", "daughters": 0.5}]
)
SURVIVAL = {"A": 0.7, "B": 0.85}
TRANSITION = {"A": {"B": 0.4}}

SHOWN = "summary notes plot"
GROWTH = f"""lambda_ net_reproductive_rate generation_time damping_ratio stages
    sensitivities cells matrix fundamental_matrix draws chance_of_decline period rates_used
    time_unit lambda_from life_table_response {SHOWN}"""
CHAINS = "converged max_r_hat min_effective_draws divergences diagnostics arviz"
# These are the members that the release's docs/python.md gives for each kind of result.
MEMBERS = {
    "histories": f"animals occasions states times groups m_array {SHOWN}",
    "rainfall": f"years mm {SHOWN}",
    "yearly": f"years names {SHOWN}",
    "troops": f"groups mean_size minimum {SHOWN}",
    "life_cycle": "stages moves",
    "goodness_of_fit": f"table by_occasion chi2 df p effective_df effective_p c_hat {SHOWN}",
    "models": f"""best criterion sample_size cut_off c_hat goodness_of_fit table rates effects
        likelihood_ratio_tests analysis_of_deviance process_variance predict with_c_hat {SHOWN}""",
    "fit": f"""survival transition resighting assignment neg2loglik parameters aic aicc qaic qaicc
        c_hat converged rates coefficients process_variance predict probability most_likely_path
        simulate likelihood_ratio_test bootstrap_c_hat {SHOWN}""",
    "likelihood_ratio_test": "chi2 df p",
    "bootstrap_c_hat": "c_hat p",
    "rain_models": f"table best {SHOWN}",
    "rain_model": "order mean intercept ar ma variance aic residuals simulate",
    "troop_fits": f"table expected tests ratios by bide {SHOWN}",
    "bide": f"birth loss immigration mean_size r p stationary simulate chance_below {SHOWN}",
    "regulation": f"fecundity capacity strength p {SHOWN}",
    "jackknife": "table pseudo_values",
    "posterior": f"{CHAINS} rates coefficients loo log_likelihood predictive_check",
    "rain_posterior": f"{CHAINS} table model",
    "troop_posterior": f"{CHAINS} table m r p",
    "posteriors": "table best",
    "growth": GROWTH,
    "forecast": f"""{GROWTH} at stochastic log_stochastic_lambda variance_growth_rate risk hunting
        quota census propagate response by_year scenarios variance_response variance_split
        study_plans intrinsic_rate""",
    "stochastic": """log_stochastic_lambda variance_growth_rate monte_carlo_error heyde_cohen
        tuljapurkar sensitivities cells draws by_model""",
    "risk": "decline quasi_extinction expected_minimum inertia table transient trajectories",
    "persistence": """threshold equilibrium critical_survival critical_hunting dynamics chances
        largest_root table runs thresholds dynamics_map isoclines""",
    "hunting": """critical_hunting maximum_yield best_hunting best_equilibrium quota_equilibrium
        quota_threshold table""",
    "quota": "sustainable_harvest safe_quota safe_quota_males safe_quota_total table futures",
    "census": "table confusion counts",
    "propagated": "table draws",
    "table": "table",
    "example": "study folder source histories rainfall troops rates life_cycle",
    "study": "histories models rainfall troops population populations tables",
}


def project_as_released(fitted, **options):
    """Project a maximum-likelihood fit with the options that give the release's numbers."""
    if "year_effects" in inspect.signature(estim.project).parameters:
        options["year_effects"] = "none"
    return estim.project(fitted, draws=100, run_length=1000, workers=1, **options)


def fits():
    """One result of each kind that `save` takes, other than posteriors."""
    rainfall = estim.read_rainfall(STUDIES / "simulated_rain.csv")
    common = {"life_cycle": CYCLE, "rainfall": rainfall, "workers": 1}
    models = estim.fit_models(
        STUDIES / "simulated_sightings.csv",
        survival=["~ state", "~ state + rain", "~ state + time"],
        resighting="~ 1",
        c_hat=1.2,
        **common,
    )
    detailed_models = estim.fit_models(
        estim.read_histories(STUDIES / "simulated_uncertain.csv", first_occasion=2001),
        yearly=STUDIES / "simulated_fruit.csv",
        survival=["~ state + sex + mass", "~ state + lag(fruit)"],
        fixed=[{"rate": "resighting", "state": "A", "value": 0.7}],
        uncertain={"U": ["A", "B"]},
        criterion="QAICc",
        **common,
    )
    rain_models = estim.fit_arma(rainfall, orders=[[0, 0, 0], [1, 0, 0], [1, 0, 1]])
    troops = estim.read_troops(STUDIES / "simulated_troops.csv", by=["site"])
    return {
        "models": models,
        "models.detailed": detailed_models,
        "fit": next(fit for fit in models if "rain" in fit.survival),
        "rain_models": rain_models,
        "rain_model": next(model for model in rain_models if model.order == "1,0,0"),
        "troop_fits": estim.fit_troops(troops, seed=2),
        "bide": estim.fit_bide(STUDIES / "simulated_record.csv"),
        "regulation": estim.fit_regulation(STUDIES / "simulated_density.csv", birth_interval=1),
    }


def data(folder):
    histories = estim.read_histories(STUDIES / "simulated_sightings.csv")
    estim.write_inp(histories, folder / "for_mark.inp")
    estim.datasets.available()
    estim.datasets.copy("cracid", folder / "cracid")
    return {
        "histories": histories,
        "rainfall": estim.read_rainfall(pd.Series([600.0, 750.0], index=[2001, 2002])),
        "yearly": estim.read_yearly(STUDIES / "simulated_fruit.csv"),
        "troops": estim.read_troops([1, 2, 2, 3, 5, 9]),
        "life_cycle": CYCLE,
        "goodness_of_fit": estim.goodness_of_fit(histories, by=[]),
        "jackknife": estim.jackknife([1.0, 2.0, 4.0, 8.0], np.mean, blocks=[1, 1, 2, 3]),
        "example": estim.datasets.load("sifaka"),
    }


def uses_of_fits(fitted, folder):
    models, fit = fitted["models"], fitted["fit"]
    estim.save(fit, folder / "fit.json")
    simplest = min(models, key=lambda model: model.parameters)
    models.with_c_hat(1.5).predict(rain=[500, 700])
    fit.probability("AA0B0000")
    fit.most_likely_path("AA0B0000")
    fitted["rain_model"].simulate(5)
    typed_bide = estim.Bide(birth=0.1, loss={"estimate": 0.2, "se": 0.02}, immigration=0.5)
    typed_bide.stationary([0, 1, 2])
    typed_bide.simulate(5, years=3, runs=10)
    typed_bide.chance_below(3, initial=8, years=5)
    return {
        "fit.loaded": estim.load(folder / "fit.json"),
        "histories.simulated": fit.simulate(seed=2),
        "likelihood_ratio_test": fit.likelihood_ratio_test(simplest),
        "bootstrap_c_hat": fit.bootstrap_c_hat(replicates=20, seed=2, workers=1),
        "bide.typed": typed_bide,
        "bide.of_troops": fitted["troop_fits"].bide(loss=0.12),
    }


def forecasts(fitted):
    forecast = project_as_released(fitted["fit"], rainfall=fitted["rain_models"])
    forecast.lambda_from({"A": 10, "B": 5})
    dry, wet = forecast.at(rain=500), forecast.at(rain=800)
    outlook = {"years": 5, "runs": 200}
    rates = estim.VitalRates(CYCLE, survival=SURVIVAL, transition=TRANSITION)
    matrices = estim.project(estim.read_matrix(STUDIES / "*_year.csv", fertility=["A"]))
    rain = estim.RainfallModel(mean=6.4, variance=0.1, ar=[0.2], ma=[], observed=None)
    rain.simulate(5)
    return {
        "forecast": forecast,
        "forecast.typed": estim.project(rates),
        "growth": dry,
        "growth.of_year": matrices.at(year="good_year"),
        "stochastic": forecast.stochastic,
        "risk": forecast.risk(40, threshold=5, offspring="single", **outlook),
        "propagated": forecast.propagate(lambda draw: draw.matrix.sum(), draws=100),
        "table.life_table_response": dry.life_table_response(wet),
        "table.response": forecast.response([500, 800]),
        "table.by_year": matrices.by_year(),
        "table.scenarios": forecast.scenarios({"dry": {"mean_factor": 0.8}}, initial=40, **outlook),
        "table.variance_response": forecast.variance_response([0, 1]),
        "table.variance_split": forecast.variance_split(initial=40, **outlook),
        "table.study_plans": forecast.study_plans([{"more_years": 2}]),
        "table.design": estim.design_study(
            rates, animals=60, years=5, resighting=0.8, studies=20, workers=1
        ),
    }


def managed_populations():
    delayed = estim.DelayedRecruitment
    delayed.from_annual(adult_survival=0.95, birth_rate=0.5, first_birth=5, infant_survival=0.8)
    delayed.from_counts(female_years=240, deaths=17, births=120, infant_deaths=30, first_birth=6)
    birds = estim.project(
        delayed(survival=0.9, relative_infant_survival=0.6, fecundity=1, maturity=3),
        hunting=0.1,
        regulation={"capacity": 25, "strength": 5},
        mating={"troops": 2},
    )
    ages = estim.project(
        estim.read_life_table(STUDIES / "invented_ages.csv", census="as_given"),
        variation={"births": 0.1},
        run_length=1000,
    )
    outlook = {"years": 5, "runs": 200}
    fewer_births = {"bad years": {"catastrophe_chance": 0.3, "catastrophe_births": 0.5}}
    return {
        "persistence": birds.persistence,
        "hunting": birds.hunting(quota=0.5),
        "quota": ages.quota(100, harvest={"age": 1}, risk=0.2, **outlook),
        "census": ages.census(fewer_births, initial=100, year=3, error=0.1, **outlook),
    }


def posteriors():
    """Sampling is slow, so these are the posteriors that the release saved."""
    loaded = {path.stem: estim.load(path) for path in sorted(SAVED.glob("*.nc"))}
    posterior = loaded["posterior"]
    posterior.log_likelihood()
    posterior.predictive_check(replicates=20)
    return loaded | {
        "posteriors": estim.compare_posteriors([posterior]),
        "forecast.posterior": estim.project(
            posterior, rainfall=loaded["rain_posterior"], draws=100, run_length=1000, workers=1
        ),
    }


def run(folder):
    """Every result, by a name that starts with its kind in `MEMBERS`."""
    fitted = fits()
    return {
        **fitted,
        **data(folder),
        **uses_of_fits(fitted, folder),
        **forecasts(fitted),
        **managed_populations(),
        **posteriors(),
        "study": estim.run_study(STUDIES / "typed.toml", workers=1),
    }


def derived(name, result):
    """The predictions and the mean projection of a saved result."""
    values = {}
    forecast = None
    if name == "models.detailed":
        forecast = project_as_released(result, group="f")
        values["goodness_of_fit"] = result.goodness_of_fit.table
        values["coefficients"] = [fit.coefficients for fit in result]
    elif name in ("models", "fit"):
        forecast = project_as_released(result)
        values["predict"] = result.predict(rain=[500, 800])
    elif name == "posterior":
        forecast = estim.project(result, draws=100, run_length=1000, workers=1)
    if forecast is not None:
        values["projected lambda"] = forecast.lambda_.estimate
        values["projected matrix"] = forecast.matrix
    return values
