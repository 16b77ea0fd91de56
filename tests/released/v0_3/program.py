"""A user's program, written against docs/python.md of 0.3.0 (dcd3e9a). Its data are simulated.

It stands for programs that we cannot edit, so a failure here is to be mended in the package. It
uses what 0.3.0 added to 0.2.0.
"""

from pathlib import Path

import estim
from tests.released.v0_2 import program as earlier

FIXTURES = Path(__file__).parent / "fixtures"
STUDIES = FIXTURES / "studies"
SAVED = FIXTURES / "saved"
OUTPUT_STUDY = "abundance"
MOVES = {"young": ["adult"], "adult": ["adult"]}
CYCLE = estim.LifeCycle(
    moves=MOVES, births=[{"on_entering": "adult", "into": "young", "daughters": "fitted"}]
)
SMALL = {"draws": 100, "run_length": 1000, "workers": 1}
RAIN = estim.RainfallModel(mean=6.4, variance=0.06)
OUTLOOK = {"years": 5, "runs": 200}

# These are the members that the release's docs/python.md gives for each kind of result.
SHOWN, CHAINS = earlier.SHOWN, earlier.CHAINS
ADDED = {
    "histories": "kind",
    "models": "covariate_tests",
    "fit": "transience class_share recovery fidelity emigration year_effects",
    "forecast": "verdict lambda_in_study_years year_effects sources",
    "stochastic": "chance_of_decline",
    "quota": "planned_risk",
    "rain_model": "statsmodels",
    "study": "births",
}
MEMBERS = {kind: f"{names} {ADDED.get(kind, '')}" for kind, names in earlier.MEMBERS.items()}
MEMBERS |= {
    "followed": f"{MEMBERS['histories']} kaplan_meier life_table",
    "recovery_fit": f"{MEMBERS['fit']} brownie_f",
    "tests_of_models": f"{MEMBERS['goodness_of_fit']} explained",
    "birth_data": "years young mothers summary notes",
    "count_data": "years totals summary notes",
    "births": f"table rates covariate_tests share_of_daughters best {SHOWN}",
    "birth_model": """formula distribution neg2loglik parameters aic dispersion rates coefficients
        year_effects""",
    "births_posterior": f"{CHAINS} rates coefficients predictive_p",
    "trend": f"growth process_sd counting_sd chance_of_decline table compare {SHOWN}",
    "comparison": "counted implied p agree",
    "integrated": f"""{CHAINS} rates yearly_rates numbers immigration counting_cv contributions
        conflicts""",
}
TYPES = {
    "histories": estim.Histories,
    "birth_data": estim.Births,
    "count_data": estim.Counts,
    "models": estim.ModelSet,
    "fit": estim.Fit,
    "tests_of_models": estim.GoodnessOfFit,
    "births": estim.BirthModels,
    "rain_model": estim.Arma,
    "trend": estim.CountTrend,
    "integrated": estim.IntegratedPosterior,
    "forecast": estim.Forecast,
    "study": estim.Results,
}


def read(kind, **options):
    return estim.read_histories(STUDIES / f"simulated_{kind}.csv", kind=kind, **options)


def fits():
    """A result for each kind of data, each remedy and random years, to be saved."""
    sightings = estim.read_histories(STUDIES / "simulated_sightings.csv")
    rainfall = estim.read_rainfall(STUDIES / "simulated_rain.csv")
    quick = {"goodness_of_fit": False, "workers": 1}
    common = {"life_cycle": CYCLE, **quick}
    lives = read("biographies", age_classes={"infant": 0, "juvenile": 1, "adult": 2})
    return {
        "models.random_years": estim.fit_models(
            sightings,
            life_cycle=CYCLE,
            rainfall=rainfall,
            survival=["~ state + rain", "~ state + (1 | time)"],
            resighting="~ 1",
            workers=1,
        ),
        "fit.transients": estim.fit_models(
            sightings, transients=True, resighting="~ 1", **common
        ).best,
        "fit.trap_response": estim.fit_models(sightings, resighting="~ seen_before", **common).best,
        "fit.memory": estim.fit_models(sightings, survival="~ previous", **common).best,
        "fit.classes": estim.fit_models(
            sightings, classes=2, survival="~ state + class", resighting="~ 1", **common
        ).best,
        "models.known_fate": estim.fit_models(
            read("known_fate"), survival=["~ 1", "~ trend"], **quick
        ),
        "recovery_fit": estim.fit_models(read("recoveries"), recovery="~ 1", **quick).best,
        "models.live_dead": estim.fit_models(read("live_dead"), fidelity="~ 1", **quick),
        "models.biographies": estim.fit_models(lives, survival=["~ 1", "~ state"], **quick),
        "models.closed": estim.fit_models(
            read("closed"), resighting=["~ 1", "~ caught_before"], **quick
        ),
        "models.robust": estim.fit_models(
            read("robust", intervals=[0, 1, 0, 1, 0, 1, 0]), emigration="~ 1", **quick
        ),
        "births": estim.fit_births(
            STUDIES / "simulated_broods.csv",
            formulas=["~ rain", "~ 1 + (1 | time)"],
            distribution=["poisson", "negative_binomial"],
            rainfall=rainfall,
        ),
        "births.biographies": estim.fit_births(lives, share_of_daughters=0.5),
    }


def data():
    collared, lives = read("known_fate"), read("biographies")
    collared.kaplan_meier()
    lives.life_table()
    return {
        "histories": read("closed"),
        "followed.known_fate": collared,
        "followed.biographies": lives,
        "birth_data": estim.read_births(STUDIES / "simulated_broods.csv"),
        "count_data": estim.read_counts(STUDIES / "simulated_counts.csv"),
    }


def forecasts(fitted):
    models, births = fitted["models.random_years"], fitted["births"]
    forecast = estim.project(models, births=births, rainfall=RAIN, **SMALL)
    forecast.verdict()
    survival = {"young": {"estimate": 0.4, "se": 0.04, "sd_between_years": 0.05}}
    typed = estim.VitalRates(CYCLE, survival=survival | {"adult": 0.7})
    trend = estim.fit_counts(STUDIES / "simulated_counts.csv", seed=2)
    return {
        "forecast": forecast,
        "forecast.typed": estim.project(
            typed, births=births, rainfall=RAIN, year_effects="none", **SMALL
        ),
        "forecast.mixed": estim.project(
            fitted["fit.transients"], births=births, rainfall=RAIN, survival=survival, **SMALL
        ),
        "stochastic": forecast.stochastic,
        "risk": forecast.risk("estimated", threshold=5, **OUTLOOK),
        "quota": forecast.quota(100, harvest={"stage": "adult"}, **OUTLOOK),
        "trend": trend,
        "comparison": trend.compare(forecast),
        "table.abundance": estim.estimate_abundance(models, draws=200, seed=2),
    }


def posteriors():
    integrated = estim.load(SAVED / "integrated.nc")
    return {
        "births_posterior": estim.load(SAVED / "births_posterior.nc"),
        "integrated": integrated,
        "forecast.integrated": estim.project(integrated, immigrants=True, **SMALL),
    }


def run(folder):
    """Every result, by a name that starts with its kind in `MEMBERS`."""
    fitted = fits()
    estim.write_inp(read("live_dead"), folder / "for_mark.inp")
    estim.save(fitted["births"], folder / "births.json")
    results = {
        **fitted,
        **data(),
        **forecasts(fitted),
        **posteriors(),
        "births.loaded": estim.load(folder / "births.json"),
        "birth_model": fitted["births"].best,
        "tests_of_models": fitted["models.random_years"].goodness_of_fit,
        "rain_model": estim.fit_arma(STUDIES / "simulated_rain.csv", orders=[[1, 0, 0]]).best,
        "study": estim.run_study(STUDIES / "typed.toml", workers=1),
    }
    for name, result in results.items():
        assert isinstance(result, TYPES.get(name.split(".")[0], object)), name
    return results


def derived(name, result):
    """The coefficients, the curves and the mean projection of a saved result."""
    values = {}
    if name.startswith("models"):
        values["coefficients"] = [fit.coefficients for fit in result]
    if name in ("models.closed", "models.robust"):
        values["abundance"] = estim.estimate_abundance(result, draws=200).table["estimate"]
    forecast = None
    if name in ("models.random_years", "fit.transients", "fit.trap_response"):
        births = estim.load(SAVED / "births.json")
        forecast = estim.project(result, births=births, rainfall=RAIN, **SMALL)
    elif name == "models.biographies":
        births = estim.load(SAVED / "births.biographies.json")
        forecast = estim.project(result, births=births, year_effects="none", **SMALL)
    elif name == "integrated":
        forecast = estim.project(result, **SMALL)
    if forecast is not None:
        values["projected lambda"] = forecast.lambda_.estimate
        values["projected matrix"] = forecast.matrix
    return values
