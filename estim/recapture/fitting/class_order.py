"""A fixed order for hidden classes, whose labels the likelihood alone leaves arbitrary."""

import numpy as np

from estim.arrays import Floats, Ints
from estim.recapture.likelihood import Model
from estim.recapture.model.design import Design, without_effects


def class_means(model: Model) -> list[Floats]:
    """For each rate that differs by class, the matrix that turns the model's coefficients into
    each class's mean logit."""
    matrices = []
    for design in map(without_effects, model.designs.values()):
        if "class" in design.contexts.hidden and design.size:
            rows, informed = (_by_class(design, a) for a in (design.link.matrix, design.informed))
            means = np.zeros((rows.shape[1], model.size))
            totals = np.einsum("bkoc,bko->kc", rows, informed)
            means[:, model.part(design)][:, : design.size] = totals / informed[:, 0].sum()
            matrices.append(means)
    return matrices


def in_class_order(model: Model, coefficients: Floats) -> Floats:
    """The same fit, with the classes in rising order of the first rate that differs among them."""
    if not (means := class_means(model)):
        return coefficients
    order = np.argsort(means[0] @ coefficients, kind="stable")
    parts = [_relabelled(d, coefficients[model.part(d)], order) for d in model.designs.values()]
    ordered = np.concatenate(parts)
    # A formula for the shares of three or more classes need not treat them all alike.
    return ordered if model(ordered)[0] < model(coefficients)[0] + 1e-6 else coefficients


def _relabelled(design: Design, coefficients: Floats, order: Ints) -> Floats:
    logits = design.link.matrix @ coefficients
    if design.rate.outcome_variable == "class":
        shares = logits.reshape(-1, len(order))[:, order]
        return design.closest((shares - shares[:, :1]).ravel())
    if "class" in design.contexts.hidden:
        return design.closest(_by_class(design, logits)[:, order].ravel())
    return coefficients


def _by_class(design: Design, by_outcome: np.ndarray) -> np.ndarray:
    """The first axis, split into what varies more slowly than the class, the class and the rest."""
    classes, contexts = design.setting.records.classes, design.contexts
    return by_outcome.reshape(
        len(contexts) // contexts.variants, classes, -1, *by_outcome.shape[1:]
    )
