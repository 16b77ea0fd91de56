"""The process of years in PyMC, against its covariance written out. No chain is run."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit

import estim
from estim.adapters.posteriors import posterior_order
from estim.bayes.sampling import quiet
from estim.counts.joint import JointModel, JointOptions
from estim.forecast.environment.conditions import Calendar
from estim.forecast.environment.shocks import Shocks
from estim.glmm.years import AUTOCORRELATION
from tests.calibration import counts as worlds
from tests.forecast.test_continued_trend import fitted as with_a_drift
from tests.support import fit_sifaka, row

YEARS, SDS, SHARED, PHI = np.arange(2001, 2006), np.array([0.3, 0.5, 0.7]), [0.9, -0.6, 0.8], -0.55
KNOWN = np.array([1, 2, 4])


def covariance():
    """Of the effects, year by year."""
    within = np.outer(SHARED, SHARED) + np.diag(1 - np.square(SHARED))
    return np.kron(PHI ** np.abs(YEARS[:, None] - YEARS), within * np.outer(SDS, SDS))


def small_model(informed):
    """The first rate lacks an inner and an outer year. Returns its effects beside the second's."""
    import pymc as pm
    import pytensor.tensor as pt

    from estim.bayes.whitening import YearCurvature
    from estim.bayes.years import Cells, PymcYears

    rng, evidence = np.random.default_rng(0), [None, None]
    if informed:
        roots = [2 * rng.normal(size=(size, size - 1)) for size in (3, 10)]
        evidence = [YearCurvature(root @ root.T, root[:, 0] / 9, root.T) for root in roots]
    with pm.Model(coords={"one_series": ["a"], "two_series": ["b", "c"]}) as model:
        process = PymcYears(model, YEARS, share=True)
        process.add("one", SDS[:1], Cells.of_every(YEARS[KNOWN]), evidence[0])
        process.add("two", SDS[1:], Cells.of_every(YEARS, 2), evidence[1])
    return model, pt.concatenate([model["one_process_effect"], model["two_process_effect"]], axis=1)


@pytest.mark.ci
@pytest.mark.parametrize("informed", [False, True])
def test_the_effects_have_the_density_and_the_draws_of_the_process_whatever_the_evidence(informed):
    """They are linear in the sampled coordinates."""
    import pymc as pm
    import pytensor

    model, effects = small_model(informed)
    given = {model["year_autocorrelation"]: PHI, model["one_year_angle"]: np.arcsin(SHARED[:1])}
    given = given_as_constants(given | {model["two_year_angle"]: np.arcsin(SHARED[1:])})
    whitened = [rv for rv in model.free_RVs if rv not in given]
    outputs = [effects.ravel(), sum(pm.logp(rv, rv) for rv in whitened)]
    function = pytensor.function(whitened, outputs, givens=given, mode=interpreted())
    point = np.random.default_rng(1).normal(size=(3, 5))
    found, density = function(*point)
    slopes = [function(*point + step.reshape(3, 5))[0] - found for step in np.eye(15)]
    expected = stats.multivariate_normal.logpdf(found, cov=covariance())
    assert density == pytest.approx(expected + np.linalg.slogdet(slopes)[1])
    draws = pm.draw(outputs[0], 1500, random_seed=0, givens=given, mode=interpreted())
    distances = (draws @ np.linalg.inv(covariance()) * draws).sum(axis=1)
    assert stats.kstest(distances, stats.chi2(15).cdf).pvalue > 0.01


@pytest.mark.ci
@pytest.mark.parametrize("years", [1, 2, 6])
def test_whitening_has_the_gradient_of_differences(years):
    from pytensor.gradient import verify_grad

    from estim.bayes.whitening import Whitening, YearCurvature

    rng = np.random.default_rng(years)
    root, (estimates, *point) = rng.normal(size=(years, years)), rng.normal(size=(3, years))
    whitening = Whitening(YearCurvature(9 * root @ root.T, estimates, root))
    verify_grad(whitening, [*point, 0.4, PHI], rng=rng, mode=interpreted())


@pytest.mark.ci
def test_well_known_births_are_nearly_standard_normal_once_whitened():
    from tests.bayes.test_models import compiled
    from tests.births.test_fits import by_stage

    models = estim.fit_births(by_stage([0.4], years=8, mothers=3000))
    model = estim.pymc_model(models, random_years="births")
    name, point = "births_series_1_whitened", model.initial_point()
    point["births_direction_in_study"] = models.best.mode.point[:1]
    density = compiled(model, [model.logp()])
    rng = np.random.default_rng(0)
    for log_sd in (-3.0, 0.0):
        point["births_year_sd_log__"] = np.array([log_sd])
        for u in rng.normal(size=(3, 8)):
            ends = [density(point | {name: sign * u})[0] for sign in (1, -1, 0)]
            assert ends[0] + ends[1] - 2 * ends[2] == pytest.approx(-u @ u, rel=0.15)


def test_levels_keep_their_beta_priors_whatever_the_shift():
    import pymc as pm

    from estim.bayes.years import logits_of_levels

    weights, shifts, logits = np.array([[1.0, 6], [1, 2]]), np.array([0.7, -0.4]), np.array([-1, 2])
    with pm.Model(coords={"of": ["a", "b"]}) as model:
        logits_of_levels("one", weights, shifts, "of")
    found = pm.logp(model["one_logit_in_study"], logits + shifts).eval(mode=interpreted())
    jacobian = np.log(expit(logits) * expit(-logits))
    assert found == pytest.approx(stats.beta.logpdf(expit(logits), *weights) + jacobian)
    draws = pm.draw(model["one_level"], 1000, random_seed=0, mode=interpreted())
    assert draws.mean(axis=0) == pytest.approx([0.5, 0.75], abs=0.02)


def given_as_constants(given):
    import pytensor.tensor as pt

    return {variable: pt.constant(value, dtype="float64") for variable, value in given.items()}


def interpreted():
    from pytensor.compile.mode import Mode

    return Mode(linker="py", optimizer="fast_compile")


def prior_as_posterior(model, draws=200):
    import pymc as pm
    import xarray as xr

    mode = interpreted()
    with quiet(), model:
        prior = pm.sample_prior_predictive(draws, random_seed=1, compile_kwargs={"mode": mode})
    prior = prior["prior"].to_dataset() if isinstance(prior, xr.DataTree) else prior["prior"]
    halves = [prior.isel(draw=slice(n, None, 2)).drop_vars(["draw", "chain"]) for n in (0, 1)]
    chains = xr.concat(halves, "chain")
    of_sampler = xr.Dataset({"diverging": (("chain", "draw"), np.zeros((2, draws // 2), bool))})
    return {"posterior": chains, "prior": chains, "sample_stats": of_sampler}


def future_scores(forecast, runs):
    """The rates of two steps from the end of the study, by run."""
    simulator = forecast.simulator
    shocks = Shocks.drawn(runs, 2, np.random.default_rng(0))
    calendar = Calendar(forecast.population.time.last_year, 2, 1.0)
    return simulator.series(simulator.at_draws(np.zeros(runs, int), shocks), calendar=calendar)


@pytest.mark.filterwarnings("ignore::estim.EstimWarning")
@pytest.mark.slow
def test_a_posterior_hands_its_runs_to_the_forecast_and_is_saved_whole(tmp_path):
    from estim.bayes.posterior import Posterior
    from estim.bayes.priors import SampledModel

    fit, rates = fit_sifaka().best, ("survival", "transition", "resighting")
    groups = prior_as_posterior(estim.pymc_model(fit, random_years=rates))
    estim.save(Posterior(SampledModel(fit, rates), groups, []), tmp_path / "posterior.nc")
    posterior = estim.load(tmp_path / "posterior.nc")
    autocorrelation = posterior.flat("year_autocorrelation")
    limits = (np.array([-1, 1]) * AUTOCORRELATION.limit - AUTOCORRELATION.mean) / AUTOCORRELATION.sd
    law = stats.truncnorm(*limits, AUTOCORRELATION.mean, AUTOCORRELATION.sd)
    assert stats.kstest(autocorrelation, law.cdf).pvalue > 0.01
    shown = posterior.coefficients.query("term == 'year autocorrelation'")
    assert shown["rate"].tolist() == ["survival", "transition"]
    assert shown["estimate"].tolist() == pytest.approx([autocorrelation.mean()] * 2)
    assert posterior.coefficients["term"].str.startswith("year correlation").any()

    forecast = estim.project(posterior, draws=200, run_length=1000)
    assert forecast.year_effects["autocorrelation"][0] == pytest.approx(np.median(autocorrelation))
    draw = posterior_order(200, forecast.simulator.options)[0]
    first, second = logit(future_scores(forecast, 20_000).survival[..., -1]).T
    phi, sd = autocorrelation[draw], posterior.flat("survival_year_sd")[draw, 0]
    last = posterior.flat("survival_year_effect")[draw, -1, 0]
    assert first.std() == pytest.approx(sd * np.sqrt(1 - phi**2), rel=0.03)
    assert (second - first).mean() == pytest.approx((phi**2 - phi) * last, abs=0.03 * sd)


@pytest.mark.filterwarnings("ignore::estim.EstimWarning")
@pytest.mark.slow
def test_an_integrated_model_shares_its_years_with_births_and_immigrants():
    from estim.counts.posterior import IntegratedPosterior
    from estim.counts.pymc_model import integrated_model

    models, births, counts = worlds.population(np.random.default_rng(4), years=6)
    options = JointOptions(["adult"], immigration="adult")
    joint = JointModel(models.best, births, estim.read_counts(counts), options)
    groups = prior_as_posterior(integrated_model(joint))
    shared = {"survival": 0.9, "births": 0.8, "immigration": -0.7}
    variables = groups["posterior"]
    for rate, value in shared.items():  # Half the draws have the other sign of the factor.
        variables[f"{rate}_year_shared"][:] = value * np.array([1, -1])[:, None, None]
    variables["births_coefficient"][:] = births.best.coefficients["estimate"][0]
    posterior = IntegratedPosterior(joint, groups)

    years = posterior.births.read("posterior").years
    positions = np.unique(births.births.years) - years.first_year
    assert years.effects[:, positions, 0] == pytest.approx(posterior.flat("births_year_effect"))
    forecast = estim.project(posterior, immigrants=True, draws=200, run_length=1000)
    assert row(forecast.year_effects, rate="survival", state="adult")[
        "correlation_with_births"
    ] == pytest.approx(0.72)
    series = future_scores(forecast, 20_000)
    links = [logit(series.survival[:, 1, 1]), *np.log(series.daughters[:, 1, :2]).T]
    assert np.corrcoef(links)[0, 1:] == pytest.approx([0.72, -0.63], abs=0.02)


@pytest.mark.filterwarnings("ignore::estim.EstimWarning")
@pytest.mark.parametrize("formula", ["~ state", "~ state + trend"])
def test_a_posterior_carries_on_only_a_trend_that_it_has(formula):
    from estim.bayes.posterior import Posterior
    from estim.bayes.priors import SampledModel

    fit = with_a_drift(formula).best
    groups = prior_as_posterior(estim.pymc_model(fit, random_years="survival"))
    posterior = Posterior(SampledModel(fit, ("survival",)), groups, [])
    forecast = estim.project(posterior, draws=200, run_length=1000)
    (caution,) = (note for note in forecast.notes if note.code == "survival_trend")
    result = forecast.continued_trend(years=5, runs=100)
    if "trend" in formula:
        slope = row(posterior.coefficients, term="trend")
        assert result.slopes["se"].tolist() == pytest.approx([slope.se] * 2)
    else:
        assert result is None
        assert "cannot give the future" in caution
