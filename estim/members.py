"""The public members of each result, which are those that the Tab key offers.

The manual names the same ones. The others still work, but are internal.
"""

# By the name of a class. It also has those of its bases.
_PUBLIC = {
    "Quantity": "estimate se low high reason",
    "LifeCycle": "stages moves durations",
    "Example": "study folder source histories rainfall troops rates life_cycle",
    # Data
    "Histories": "animals occasions states times groups kind m_array kaplan_meier life_table",
    "Rainfall": "years mm",
    "Yearly": "years names",
    "Births": "years young mothers",
    "Counts": "years totals",
    "TroopSizes": "groups mean_size minimum",
    "VitalRates": "",
    "DelayedRecruitment": "from_annual from_counts",
    # Fits
    "HasCoefficients": "coefficients covariance contrast propagate",
    "Ranked": "table best",
    "Fit": """survival transition resighting assignment transience class_share recovery fidelity
        emigration entry initial_stage jolly_seber neg2loglik parameters aic aicc qaic qaicc c_hat
        converged rates design year_effects process_variance brownie_f predict probability
        most_likely_path simulate likelihood_ratio_test bootstrap_c_hat""",
    "ModelSet": """criterion sample_size cut_off c_hat goodness_of_fit rates effects covariate_tests
        likelihood_ratio_tests analysis_of_deviance process_variance predict with_c_hat
        jolly_seber""",
    "GoodnessOfFit": "table by_occasion chi2 df p effective_df effective_p c_hat explained",
    "Bootstrap": "c_hat p",
    "BirthFit": """formula distribution neg2loglik parameters aic dispersion rates design
        year_effects""",
    "BirthModels": "rates covariate_tests share_of_daughters",
    "Arma": "order mean intercept ar ma variance aic residuals simulate statsmodels",
    "TroopFits": "table expected tests ratios by bide",
    "Bide": "birth loss immigration mean_size r p stationary simulate chance_below",
    "RegulationFit": "fecundity capacity strength p",
    "CountTrend": "growth process_sd counting_sd chance_of_decline table predict hindcast compare",
    "Hindcast": "table coverage score last_year",
    "Agreement": "counted implied p agree",
    # Posteriors
    "BasePosterior": "converged max_r_hat min_effective_draws divergences diagnostics arviz",
    "Posterior": "rates coefficients loo log_likelihood predictive_check",
    "BirthPosterior": "rates coefficients predictive_p",
    "RainPosterior": "table model",
    "TroopPosterior": "table m r p",
    "IntegratedPosterior": """rates yearly_rates numbers immigration counting_cv contributions
        conflicts""",
    "Loo": "table",
    # Forecasts
    "Growth": """lambda_ net_reproductive_rate generation_time damping_ratio stages sensitivities
        cells matrix fundamental_matrix draws chance_of_decline period rates_used time_unit
        lambda_from life_table_response""",
    "Forecast": """intrinsic_rate at verdict lambda_in_study_years year_effects sources models
        birth_models fitted_rates stochastic log_stochastic_lambda variance_growth_rate to_xarray
        arviz risk red_list continued_trend persistence hunting quota census propagate response
        by_year scenarios enough variance_response variance_split study_plans equilibrium sites
        adult_sex_ratio male_rates""",
    "Equilibrium": "growth_when_rare size totals dynamics chances table",
    "StochasticGrowth": """log_stochastic_lambda variance_growth_rate monte_carlo_error heyde_cohen
        tuljapurkar chance_of_decline sensitivities cells draws by_model""",
    "Risk": """decline quasi_extinction expected_minimum inertia table totals stages transient
        trajectories occupancy to_xarray""",
    "ContinuedTrend": "slopes p baseline",
    "RedList": "table category generation_length reduction mature_animals",
    "Enough": "size out_of_reach table",
    "Persistence": """threshold equilibrium critical_survival critical_hunting dynamics chances
        largest_root table runs thresholds dynamics_map isoclines""",
    "Hunting": """critical_hunting maximum_yield best_hunting best_equilibrium quota_equilibrium
        quota_threshold table""",
    "Quota": """sustainable_harvest safe_quota safe_quota_males safe_quota_total planned_risk table
        futures""",
    # Tables, and studies
    "TableResult": "table",
    "Scenarios": "futures best",
    "Census": "confusion counts",
    "Curve": "by_model",
    "Propagated": "draws",
    "Jackknife": "pseudo_values",
    "Results": "histories models births rainfall troops population populations tables",
}
_PUBLIC["SavedStudy"] = _PUBLIC["Results"]
_OF_ALL = {"summary", "notes", "plot"}


def public_members(kind: type) -> set[str] | None:
    """None for a class that is not listed, or that is the user's own."""
    rows = [_PUBLIC[base.__name__] for base in kind.__mro__ if base.__name__ in _PUBLIC]
    if not rows or not kind.__module__.startswith("estim."):
        return None
    return _OF_ALL.union(*(row.split() for row in rows))


class OffersMembers:
    """An object whose `dir`, and so the Tab key, leaves out its internal members."""

    def __dir__(self) -> list[str]:
        names, public = list(super().__dir__()), public_members(type(self))
        if public is None:
            return names
        return [name for name in names if name in public or name.startswith("_")]
