"""The fraction of the curves' variance at each point that a term's contribution explains.

Regressing the curves on the contribution is the target projection of Kvalheim and Karstang (1989),
and the pattern of Haufe et al. (2014). The fraction is the squared correlation r^2 at each point,
and the selectivity ratio of chemometrics is r^2 / (1 - r^2).
"""

import numpy as np

from ..common.arrays import Array
from ..design.design import Component
from ..terms.basis import Features
from ..terms.inputs import Inputs
from ..terms.term import Term
from .novelty import CurveSample, curve_places


def has_selectivity(term: Term) -> bool:
    """Whether it is a function of one curve or image, and of nothing else."""
    return list(term.signals.values()) == [slice(0, term.width)]


def selectivity(function: Features, inputs: Inputs, weights: Array) -> Array:
    """(class, point). A point, or a contribution, that does not vary has 0."""
    weights = weights * inputs.multipliers**2
    if not weights.any():
        return np.zeros((len(function), inputs.width))
    weights, values = weights / weights.sum(), inputs.block(slice(None))
    first = np.argmax(weights)  # Subtracting a row first leaves a constant exactly zero.
    parts, curves = function.project(Inputs(values)).T, values
    parts, curves = (
        each - weights @ each for each in (parts - parts[first], curves - curves[first])
    )
    scales = np.outer(weights @ parts**2, weights @ curves**2)
    return np.asarray(np.square(parts.T * weights @ curves) / np.where(scales > 0, scales, np.inf))


def selectivity_in_sample(
    sample: CurveSample, components: list[Component], j: int, function: Features
) -> Array:
    """The `selectivity` of component `j`, in the sample of training rows that a fit keeps."""
    term, places = components[j].term, curve_places(components)
    (identity,) = term.signals
    k = next(
        k for k, place in enumerate(places) if place.term.signals.get(identity) == place.points
    )
    own, held = (1.0 if each.scales is None else each.scales for each in (term, places[k].term))
    inputs = Inputs(sample.curves[k] * (own / held), by=sample.multipliers[j])
    return selectivity(function, inputs, sample.weights)
