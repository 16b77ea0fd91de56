"""A user's program, written against docs/python.md of commit 27a25ce. Its data are simulated.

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
CYCLE = estim.LifeCycle(
    moves={"A": ["A", "B"], "B": ["B"]}, births=[{"by": "B", "into": "A", "daughters": 0.5}]
)
SURVIVAL = {"A": 0.7, "B": 0.85}
TRANSITION = {"A": {"B": 0.4}}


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
    """Every result, by a name that starts with its kind in `snapshots.MEMBERS`."""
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
