"""Results survive `pickle`, before and after their lazy parts were read. The data are simulated."""

import pickle

import pytest

import estim
from tests.released import snapshots
from tests.released.v0_2 import program as v0_2
from tests.released.v0_3 import program as v0_3
from tests.support import in_ci


def saved(name, release=v0_3):
    return lambda: estim.load(release.SAVED / name)


def fitted_models():
    return estim.fit_models(
        v0_3.STUDIES / "simulated_sightings.csv",
        life_cycle=v0_3.CYCLE,
        rainfall=v0_3.STUDIES / "simulated_rain.csv",
        survival=["~ state + rain", "~ state + (1 | time)"],
        resighting="~ 1",
        workers=1,
    )


def rain_models():
    return estim.fit_arma(v0_3.STUDIES / "simulated_rain.csv", orders=[[0, 0, 0], [1, 0, 0]])


def forecast():
    births = saved("births.json")()
    return estim.project(fitted_models(), births=births, rainfall=rain_models(), **v0_3.SMALL)


def managed_forecast():
    rates = estim.VitalRates(v0_2.CYCLE, survival=v0_2.SURVIVAL, transition=v0_2.TRANSITION)
    pressures = {"hunting": {"B": 0.05}, "regulation": {"capacity": 50, "strength": 2}}
    return estim.project(rates, variation={"births": 0.1}, run_length=1000, **pressures)


# The first word of a name is the kind of result, which says what its members are.
RESULTS = {
    "fit": lambda: fitted_models().best,
    "models": fitted_models,
    "models.live_dead": saved("models.live_dead.json"),
    "models.robust": saved("models.robust.json"),
    "models.biographies": saved("models.biographies.json"),
    "fit.classes": saved("fit.classes.json"),
    "births": saved("births.json"),
    "rain_models": rain_models,
    "rain_model": lambda: rain_models().best,
    "troop_fits": saved("troop_fits.json", v0_2),
    "bide": saved("bide.json", v0_2),
    "regulation": saved("regulation.json", v0_2),
    "trend": lambda: estim.fit_counts(v0_3.STUDIES / "simulated_counts.csv"),
    "posterior": saved("posterior.nc", v0_2),
    "rain_posterior": saved("rain_posterior.nc", v0_2),
    "integrated": saved("integrated.nc"),
    "forecast": forecast,
    "forecast.managed": managed_forecast,
    "forecast.posterior": lambda: estim.project(RESULTS["posterior"](), **v0_3.SMALL),
    "forecast.integrated": lambda: estim.project(RESULTS["integrated"](), **v0_3.SMALL),
    "risk": lambda: forecast().risk(50, **v0_3.OUTLOOK),
}


HEAVY = [
    "troop_fits",
    "posterior",
    "integrated",
    "forecast.posterior",
    "forecast.integrated",
    "risk",
]


def contents(name, result):
    """Read every public member, and with that every lazy one."""
    members = snapshots.members(v0_3, name, result)
    if name.startswith("forecast"):
        members["risk"] = result.risk(50, **v0_3.OUTLOOK).table
    return {member: snapshots.plain(value) for member, value in members.items()}


@pytest.mark.parametrize("name", [*sorted(RESULTS.keys() - HEAVY), *in_ci(*HEAVY)])
def test_a_result_is_the_same_after_a_round_trip(name):
    result = RESULTS[name]()
    unread = pickle.dumps(result)
    expected = contents(name, result)
    for pickled in (unread, pickle.dumps(result)):
        assert contents(name, pickle.loads(pickled)) == expected
