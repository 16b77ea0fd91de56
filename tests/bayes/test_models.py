"""What needs no sampler: the PyMC graphs, run by PyTensor's interpreter."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logit

import estim
from estim.bayes.priors import Prior
from tests.support import EXAMPLE, SIFAKA, fit_sifaka, histories, refused


@pytest.fixture(scope="module")
def fit():
    return fit_sifaka(survival="~ state * lag(rain)", transition="~ move + rain").best


def compiled(model, outputs):
    from pytensor.compile.mode import Mode

    mode = Mode(linker="py", optimizer="fast_compile")
    outputs = model.replace_rvs_by_values(outputs)
    return model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore", mode=mode)


def random_point(model, seed):
    rng, shapes = np.random.default_rng(seed), {}
    for rv in model.free_RVs:
        size = [len(model.coords[dim]) for dim in model.named_vars_to_dims.get(rv.name, ())]
        shapes[model.rvs_to_values[rv].name] = np.subtract(size, "_level_" in rv.name).astype(int)
    return {name: 0.5 * rng.standard_normal(tuple(shape)) for name, shape in shapes.items()}


def test_the_likelihood_and_gradient_are_the_fitters(fit):
    import pytensor

    model, fitter = estim.pymc_model(fit), fit.model
    names = [f"{rate}_coefficient" for rate in fit.formulas]
    total = model["log_likelihood"]
    slopes = pytensor.grad(total, [model["survival_effect"], model["transition_level"]])
    function = compiled(
        model, [total, *slopes, model["transition_level"], *map(model.__getitem__, names)]
    )
    for seed in range(3):
        value, of_effects, of_levels, levels, *terms = function(random_point(model, seed))
        point = np.concatenate(
            [
                d.basis.from_user @ values
                for d, values in zip(fitter.designs.values(), terms, strict=False)
            ]
        )
        deviance, gradient = fitter(point)
        survival, moves = (-gradient[fitter.part(design)] / 2 for design in fitter.projected)
        assert value == pytest.approx(-deviance / 2, rel=1e-10)
        assert of_effects == pytest.approx(
            survival @ Prior(fitter.designs["survival"], []).to_effects
        )
        assert of_levels * levels * (1 - levels) == pytest.approx(
            moves @ Prior(fitter.designs["transition"], []).to_levels
        )


def test_random_years_give_the_likelihood_of_fixed_yearly_rates():
    data = {"1100": 9, "1011": 4, "1110": 6, "0110": 5, "0101": 3, "0011": 7, "1000": 8}
    fit = estim.fit_models(histories(data), goodness_of_fit=False).best
    model = estim.pymc_model(fit, random_years="survival")
    names = ("log_likelihood", "survival_level", "survival_year_effect", "resighting_level")
    value, level, effects, seen = compiled(model, [model[n] for n in names])(random_point(model, 1))
    yearly = 1 / (1 + np.exp(-logit(level) - effects[:, 0]))
    fixed = [{"rate": "survival", "time": t, "value": x} for t, x in enumerate(yearly, 1)]
    fixed.append({"rate": "resighting", "value": seen[0]})
    same = estim.fit_models(histories(data), fixed=fixed, goodness_of_fit=False).best
    assert value == pytest.approx(-same.neg2loglik / 2)


def test_priors_do_not_depend_on_units_or_the_order_of_terms(fit):
    rain = estim.read_rainfall(EXAMPLE / "simulated_rainfall.csv").summary()
    other = estim.fit_models(
        EXAMPLE / "simulated_sightings.csv",
        life_cycle=SIFAKA,
        rainfall=rain.assign(mm=rain["mm"] / 1000 + 7),
        survival="~ lag(rain) * state",
        goodness_of_fit=False,
    ).best
    spreads = []
    for design in (each.model.designs["survival"] for each in (fit, other)):
        prior, rows = Prior(design, []), design.link.matrix[design.informed]
        spreads.append(
            [(rows @ basis) @ (rows @ basis).T for basis in (prior.to_levels, prior.to_effects)]
        )
    assert np.array(spreads[0]) == pytest.approx(np.array(spreads[1]), abs=1e-8)
    assert np.diag(spreads[0][1]).mean() == pytest.approx(2)  # two terms, each with a variance of 1


def test_a_replaced_prior_has_the_mean_and_error_given():
    rng = np.random.default_rng(1)
    data = histories(dict.fromkeys(("".join(rng.choice(list("ABC"), 3)) for _ in range(60)), 2))
    design = estim.fit_models(data, goodness_of_fit=False).best.model.designs["transition"]
    row = {"rate": "transition", "state": "B", "to": "C", "estimate": 0.2, "se": 0.05}
    first, second, _ = Prior(design, [row]).shares
    assert list(first.weights) == [1, 1, 1]
    law = stats.dirichlet(second.weights)
    assert [law.mean()[1], law.var()[1]] == pytest.approx([0.2, 0.05**2])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"random_years": "births"}, ["random_years", "births"]),
        ({"priors": [{"rate": "survival", "estimate": 0.9}]}, ["priors[1]", "se"]),
        ({"priors": [{"rate": "survival", "year_sd": 1}]}, ["no random years"]),
        (
            {"priors": [{"rate": "resighting", "state": 1, "estimate": 0.9, "se": 0.1}]},
            ["level of its own"],
        ),
        ({"priors": [{"rate": "survival", "estimate": 0.9, "se": 0.5}]}, ["no prior has"]),
    ],
)
def test_bad_options_are_refused(fit, options, words):
    with refused(*words):
        estim.pymc_model(fit, **options)
