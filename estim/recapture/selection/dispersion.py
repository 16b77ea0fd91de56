"""The overdispersion, ĉ, that a set of models allows for."""

from collections.abc import Sequence
from typing import NamedTuple

from estim.messages import Caution, InputError
from estim.recapture.fit import Fit
from estim.recapture.goodness.bootstrap import DEFAULT_REPLICATES, Bootstrap, bootstrap
from estim.recapture.goodness.result import GoodnessOfFit, goodness_for
from estim.recapture.selection.options import Selection

# Beyond this, misfit is seldom mere overdispersion (Lebreton et al. 1992).
_STRUCTURAL = 3.0


class Dispersion(NamedTuple):
    """`source` is "given", "tests", "bootstrap", or None if no allowance is made."""

    c_hat: float
    source: str | None
    bootstrap: Bootstrap | None
    notes: list[str]


def choose_c_hat(
    selection: Selection, fits: Sequence[Fit], tests: GoodnessOfFit | None
) -> Dispersion:
    choice, simulated = selection.c_hat, None
    if choice is None:
        return Dispersion(1.0, None, None, _unadjusted(tests))
    if not isinstance(choice, str):
        source, value, origin = "given", float(choice), "as given"
    elif choice == "bootstrap":
        general = max((f for f in fits if f.converged), key=lambda f: (f.parameters, -f.neg2loglik))
        model = general.model
        tests = tests or goodness_for(model.setting, list(model.designs.values()))
        options = (DEFAULT_REPLICATES, selection.seed, selection.workers)
        simulated = bootstrap(general, tests, *options)
        source, value, origin = choice, simulated.c_hat, "from the bootstrap"
    elif tests is None or not tests.testable:
        why = "switched off" if tests is None else "not possible with these data"
        raise InputError(f"ĉ cannot come from the fit tests, which are {why}. Give c_hat a number.")
    else:
        source, value, origin = choice, tests.c_hat, "from the fit tests"
    notes = [*(simulated.notes if simulated else ())]
    if value < 1:
        notes.append(f"ĉ {origin} is {value:.2f}. A value below 1 is taken as 1.")
    else:
        notes.append(
            f"ĉ = {value:.3g} ({origin}) enters the ranking, and multiplies every variance."
        )
    if value > _STRUCTURAL:
        notes.append(
            Caution(
                f"A ĉ above {_STRUCTURAL:g} usually means that the models lack something, and "
                "wider intervals do not remove the bias. See which fit tests fail."
            )
        )
    return Dispersion(max(value, 1.0), source, simulated, notes)


def _unadjusted(tests: GoodnessOfFit | None) -> list[str]:
    if tests is None or not tests.fails:
        return []
    return [
        Caution(
            f"The data fail the fit tests (ĉ = {tests.c_hat:.2f}), and no allowance is made, so "
            "the intervals are too narrow and the ranking favours large models. Model the cause, "
            'or set c_hat = "tests".'
        )
    ]
