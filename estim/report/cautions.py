"""The cautions of a study as its reader gets them: one for each cause, the most serious first.

Both tables go by the codes of notes. A caution that is in neither stands alone, among the doubts.
"""

from collections.abc import Iterable, Mapping, Sequence

from estim.notes import Caution, Note, joined

# The codes of the cautions that have one cause. Their findings are told in this order, and the
# advice is that of the last code that has any, since it knows most.
CAUSES = {
    "lack of fit": "misfit_not_allowed_for structural_misfit test_fails predictions_fail "
    "remedy_fits_no_better remedy_fits_better",
    "counts against rates": "counts_disagree sources_conflict",
    "forecast against table": "winner_changed rates_moved uneven_last_season",
    "few years": "few_years few_birth_years",
    "covariates": "covariate_unsupported",
    "failed fits": "not_converged",
    "doubtful rain": "rain_model_at_edge best_rain_model_unused doubtful_rain_model",
    "no rain model": "rain_order_failed no_rain_model",
    "regulation": "regulation_series_short regulation_not_shown capacity_extrapolated "
    "regulation_unbounded",
    "troop growth": "bide_unsettled bide_draws_unsettled",
}

# From the most serious down. Within a row, too, the earlier code comes first.
SERIOUSNESS = {
    "there is no sound answer": "posterior_not_converged not_projected function_broke no_loop "
    "lambda_is_survival undying_stage survival_over_one no_stochastic_growth",
    "the data may be misread": "finding mark_summary sheet_chosen zeros_and_blanks "
    "occasions_not_sampled corner_counted_as_births",
    "the answer is probably biased": "first_year_twice first_year_not_counted "
    "fitted_births_not_used males_projected sex_as_number counts_disagree sources_conflict "
    "remedy_fits_better remedy_fits_no_better test_fails structural_misfit predictions_fail "
    "realised_growth_differs steady_entries hindcast_missed counts_taken_as_mature "
    "unsustainable_quota enough_without_quota yield_too_high "
    "mothers_without_births fitted_births_with_by "
    "brood_for_every_animal arbitrary_split rate_borrowed stage_never_seen models_left_out "
    "abundance_unbounded start_leaves_out abundance_leaves_out "
    "typed_replaces_fitted survival_trend trend_not_projected",
    "other doubts": "start_after_die_off uneven_last_season winner_changed rates_moved",
    "the intervals are too narrow": "misfit_not_allowed_for births_overdispersed "
    "births_vary_by_year no_dates_for_years random_terms_left_out quota_of_exact_rates "
    "counts_too_smooth few_years few_birth_years few_matrices few_releases bootstrap_at_boundary "
    "draws_follow_profile mostly_prior vague_c_hat",
    "only a side result is in doubt": "not_converged not_ranked identical_models approximate_p "
    "loo_unreliable predictions_extrapolated extrapolated_scenarios not_linear "
    "plan_not_projected rain_series_short rain_differenced_unweighted "
    "hindcast_not_converged hindcast_movers "
    "hindcast_of_given_rates curve_falls_to_zero no_superpopulation",
}

# Remarks which say that a check was not made, so that its silence is no comfort.
UNCHECKED = ("fit_not_tested", "not_testable")


def merged(notes: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    """The notes of each section, with one caution for each cause.

    It has the code and the place of the caution whose advice it gives. The others stay where they
    were, as remarks that prescribe nothing.
    """
    every = dict.fromkeys(note for some in notes.values() for note in some)
    cautions = [note for note in every if isinstance(note, Caution)]
    replaced: dict[str, str] = {}
    for codes in map(str.split, CAUSES.values()):
        members = [note for code in codes for note in cautions if note.code == code]
        if len(members) < 2:
            continue
        advising = [note for note in members if note.advice] or members
        chosen = next(note for note in advising if note.code == advising[-1].code)
        for note in members:
            replaced[note] = Note(note.code, "{finding}", finding=note.finding)
        template = "{findings} {advice}" if chosen.advice else "{findings}"
        findings = joined(note.finding for note in members)
        codes = [note.code for note in members]
        replaced[chosen] = Caution(
            chosen.code, template, findings=findings, advice=chosen.advice, codes=codes
        )
    return {name: [replaced.get(note, note) for note in some] for name, some in notes.items()}


def findings_of(caution: Caution) -> list[str]:
    """The finding of each caution that was merged into this one, or else its own."""
    if "codes" in caution.fields:
        return list(caution.fields["findings"].fields.values())
    return [caution.finding]


def most_serious_first(notes: Iterable[str]) -> list[Caution]:
    """The distinct cautions among some notes."""
    return sorted(dict.fromkeys(n for n in notes if isinstance(n, Caution)), key=seriousness)


def seriousness(note: Note) -> tuple[int, int]:
    """A key that sorts the most serious caution first, and remarks last. A merged caution is as
    serious as the worst of its `codes`."""
    if not isinstance(note, Caution):
        return len(SERIOUSNESS), 0
    return min(_PLACES.get(code, _OTHER) for code in note.fields.get("codes", [note.code]))


_PLACES = {
    code: (row, column)
    for row, codes in enumerate(SERIOUSNESS.values())
    for column, code in enumerate(codes.split())
}
_OTHER = list(SERIOUSNESS).index("other doubts"), 0
