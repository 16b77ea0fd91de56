"""What one animal can expect of its life (Caswell 2001; Lawler et al. 2009, equations 9–11)."""

import numpy as np

from estim.arrays import Floats
from estim.matrix.growth import Asymptotics
from estim.matrix.structure import pattern_of, reaches, spectra

_CERTAIN = 1 - 1e-12


def fundamental_matrix(survivors: Floats) -> Floats:
    """N = (I − U)⁻¹: the steps that an animal now in stage j will spend in stage i, the present
    one included. Its column sums are life expectancies. Infinite where animals never die."""
    undying = np.zeros(survivors.shape[:2], dtype=bool)
    if (survivors.sum(axis=1) >= _CERTAIN).any():
        undying = spectra(survivors)[1] >= _CERTAIN
    visits = np.linalg.inv(np.eye(survivors.shape[1]) - survivors * ~undying[:, None, :])
    reachable = reaches(pattern_of(survivors))
    if undying.any():
        visits[(reachable * undying[:, None, :]) @ reachable] = np.inf
    return np.where(reachable, visits, 0.0)


def net_reproductive_rate(fertility: Floats, visits: Floats) -> Floats:
    """R0, the dominant eigenvalue of FN. Infinite if animals that never die keep breeding."""
    born = np.flatnonzero(pattern_of(fertility).any(axis=1))
    if not born.size:
        return np.zeros(len(fertility))
    # Only the stages that animals are born into matter, which makes the problem small.
    births, visits = fertility[:, born], visits[:, :, born]
    endless = np.isinf(visits)
    young = births @ np.where(endless, 0, visits)
    rate = young[:, 0, 0] if len(born) == 1 else np.linalg.eigvals(young).real.max(axis=1)
    return np.where(((births > 0) @ endless).any(axis=(1, 2)), np.inf, rate)


def generation_time(fertility: Floats, net_rate: Floats, long_run: Asymptotics) -> Floats:
    """ln R0 / ln λ, and at λ = 1 its limit vᵀw / vᵀFw.

    NaN when λ belongs to stages that do not breed, since R0 then says nothing about it.
    """
    growth, right, left = long_run.growth, long_run.stable, long_run.reproductive
    renewal = np.einsum("di,dij,dj->d", left, fertility, right)
    with np.errstate(divide="ignore", invalid="ignore"):
        limit = np.einsum("di,di->d", left, right) / renewal
        ratio = np.log(net_rate) / np.log(growth)
    time = np.where(np.abs(growth - 1) < 1e-8, limit, ratio)
    return np.where((renewal > 0) & np.isfinite(net_rate), time, np.nan)


def cohort_generation_length(survivors: Floats, fertility: Floats) -> Floats:
    """The mean age of the mothers in a cohort, Σ x lₓ mₓ / Σ lₓ mₓ, in steps (Caswell 2001, 5.3).

    An animal that joins the life cycle in the stages b has F Uˣ⁻¹ b daughters that join it x steps
    later. So the mean of x is 1ᵀF N² b / 1ᵀF N b, with the fundamental matrix N. The mix b is that
    which the generations settle to. NaN if no daughter is ever born, or some animals never die.
    """
    born = np.flatnonzero(pattern_of(fertility).any(axis=1))
    if not born.size:
        return np.full(len(fertility), np.nan)
    visits = fundamental_matrix(survivors)
    visits = np.where(np.isfinite(visits).all(axis=(1, 2), keepdims=True), visits, 0)
    lifetime_births = fertility[:, born] @ visits
    values, vectors = np.linalg.eig(lifetime_births[:, :, born])
    mix = np.abs(vectors[np.arange(len(values)), :, values.real.argmax(axis=1)])
    daughters = (lifetime_births[:, :, born].sum(axis=1) * mix).sum(axis=1)
    by_age = ((lifetime_births @ visits[:, :, born]).sum(axis=1) * mix).sum(axis=1)
    return by_age / np.where(daughters > 0, daughters, np.nan)
