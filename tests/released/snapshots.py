"""What users can see of estim, as plain values. It describes both the release and this copy."""

import csv
import inspect
import json
from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd
import typer

import estim
from estim.cli import app
from estim.study.file import Study
from tests.released.program import FIXTURES, project_as_released

QUANTITY = ["estimate", "se", "low", "high", "reason"]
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


def released(name):
    return json.loads((FIXTURES / f"{name}.json").read_bytes())


def members(name, result):
    return {member: getattr(result, member) for member in MEMBERS[name.split(".")[0]].split()}


def is_quantity(value):
    return all(hasattr(value, field) for field in QUANTITY)


def parameters(function):
    """Describe each parameter by its kind, its default and, if it matters, its position."""
    described = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        name, words = parameter.name, [parameter.kind.description]
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            words.append(f"position {position}")
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            name = parameter.kind.description
        elif parameter.default is parameter.empty:
            words.append("required")
        else:
            words.append(f"default {parameter.default!r}")
        described[name] = ", ".join(words)
    return described


def calls():
    """The parameters of each public function and class."""
    public = {name: getattr(estim, name) for name in estim.__all__}
    for name in ("available", "load", "copy"):
        public[f"datasets.{name}"] = getattr(estim.datasets, name)
    for name in ("from_annual", "from_counts"):
        public[f"DelayedRecruitment.{name}"] = getattr(estim.DelayedRecruitment, name)
    for name in ("datasets", "InputError", "EstimWarning"):
        del public[name]
    return {name: parameters(function) for name, function in public.items()}


def shape(value):
    """What a program can rely on in a member, whatever its numbers."""
    if inspect.isroutine(value):
        return {"parameters": parameters(value)}
    if isinstance(value, pd.DataFrame):
        return {"columns": [str(column) for column in value.columns]}
    if is_quantity(value):
        return "quantity"
    kinds = {"number": Real, "text": str, "mapping": Mapping, "array": np.ndarray | pd.Series}
    for name, kind in kinds.items():
        if isinstance(value, kind):
            return name
    return "sequence" if isinstance(value, list | tuple) else None


def shapes(name, result):
    return {member: shape(value) for member, value in members(name, result).items()}


def commands():
    """The arguments and flags of each command, with those of `estim` itself under ""."""
    main = typer.main.get_command(app)
    described = {}
    for name, command in {"": main, **main.commands}.items():
        described[name] = {}
        for position, parameter in enumerate(command.params):
            flags = [flag for flag in parameter.opts if flag.startswith("-")]
            need = "required" if parameter.required else f"default {parameter.default}"
            for flag in flags or [f"argument {position}"]:
                described[name][flag] = need
    return described


def study_keys():
    """Every key of the study file, as in "population.harvest.quota"."""
    schema = Study.model_json_schema()

    def keys(node, prefix):
        if "$ref" in node:
            node = schema["$defs"][node["$ref"].split("/")[-1]]
        for key, child in node.get("properties", {}).items():
            yield prefix + key
            yield from keys(child, f"{prefix}{key}.")
        for word in ("anyOf", "oneOf", "allOf"):
            for child in node.get(word, []):
                yield from keys(child, prefix)
        if "items" in node:
            yield from keys(node["items"], prefix)

    return sorted(set(keys(schema, "")))


def plain(value):
    """A table, a quantity, an array or a scalar as JSON values. Anything else is None."""
    if isinstance(value, pd.DataFrame):
        return {str(column): plain(value[column].tolist()) for column in value.columns}
    if is_quantity(value):
        return {field: plain(getattr(value, field)) for field in QUANTITY}
    if isinstance(value, np.ndarray | np.generic | pd.Series):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.10g}") if np.isfinite(value) else str(value)
    return value if isinstance(value, str | int) else None


def numbers(name, result):
    """The tables and numbers of a saved result, and the mean projection of fitted rates."""
    values = members(name, result)
    values.pop("notes", None)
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
    return {member: plain(value) for member, value in values.items()}


def json_keys(value, prefix=""):
    """The path of every key in a JSON document, with the rows of a list taken together."""
    if isinstance(value, list):
        for row in value:
            yield from json_keys(row, prefix)
    elif isinstance(value, dict):
        for key, child in value.items():
            yield prefix + key
            yield from json_keys(child, f"{prefix}{key}.")


def outputs(folder):
    """The files that a run wrote, the columns of its tables and the keys of its results.json."""
    document = json.loads((folder / "results.json").read_bytes())
    del document["versions"]
    columns = {}
    for path in sorted(folder.glob("*.csv")):
        with path.open(encoding="utf-8", newline="") as stream:
            columns[path.name] = next(csv.reader(stream))
    return {
        "files": sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*.*")),
        "columns": columns,
        "keys": sorted(set(json_keys(document))),
    }
