"""A fit in the terms of its own formulas: its coefficients, and the design matrices."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from estim.arrays import Floats
from estim.inference.coefficients import Coefficients
from estim.inference.parallel import one_thread
from estim.recapture.estimates.cases import Cases
from estim.recapture.estimates.prediction import Solution
from estim.recapture.model.design import Design, without_effects

# A flat direction matters to a coefficient if it makes up this share of it.
_FLAT_LOAD = 5e-3


@one_thread()
def coefficients_of(fit: Solution) -> Coefficients:
    """The coefficients of the fixed terms, in the units of the data.

    They are T β, where β is on the designs' own bases and T is block diagonal, with each `to_user`.
    """
    designs = [without_effects(design) for design in fit.model.designs.values()]
    fixed = np.concatenate([fit.model.part(each).start + np.arange(each.size) for each in designs])
    to_user = block_diag(*(design.basis.to_user for design in designs))
    from_user = block_diag(*(design.basis.from_user for design in designs))
    loose = np.hstack([fit.estimability.flat, fit.estimability.unidentified])[fixed]
    known = np.concatenate([design.basis.column_is_known for design in designs])
    known &= np.linalg.norm(to_user @ loose, axis=1) < _FLAT_LOAD * np.linalg.norm(to_user, axis=1)
    root = to_user @ fit.covariance_root[fixed]
    return Coefficients(
        fit.name,
        "logit",
        [column for design in designs for column in design.basis.described(design.rate.name)],
        to_user @ fit.estimates[fixed],
        root @ root.T,
        known,
        partial(_is_estimable, to_user, from_user, loose),
    )


def _is_estimable(to_user: Floats, from_user: Floats, loose: Floats, weights: Floats) -> bool:
    """Whether some weights are a combination of the design's rows (Searle 1971), and have no part
    along the `loose` directions, in which the likelihood is flat."""
    on_basis = weights @ to_user
    lengths = np.linalg.norm(from_user, axis=0).clip(min=1e-12)  # those of the formulas' columns
    outside = np.linalg.norm((weights - on_basis @ from_user) / lengths)
    in_span = outside < 1e-7 * np.linalg.norm(weights / lengths)
    return bool(
        in_span and np.linalg.norm(on_basis @ loose) < _FLAT_LOAD * np.linalg.norm(on_basis)
    )


def design_matrix(design: Design) -> pd.DataFrame:
    """A row for each distinct logit that the data inform, in the order of the table of rates."""
    design = without_effects(design)
    cases, frame = Cases.of(design), design.contexts.frame
    labels, context, pair = cases.labels(frame, relative=design.rate.relative)
    labels = labels.drop(columns="rate").assign(
        **{name: frame[name].to_numpy()[context] for name in cases.means}
    )
    is_informed = design.informed[pair]
    labels = labels[is_informed].dropna(axis=1, how="all")
    # The informed rows are built in the order of their pairs.
    rows = design.own_columns()[np.cumsum(design.informed)[pair[is_informed]] - 1]
    matrix = pd.DataFrame(rows, columns=pd.Index(design.basis.columns, name="term"))
    return matrix.set_index([pd.Index(labels[name]) for name in labels])
