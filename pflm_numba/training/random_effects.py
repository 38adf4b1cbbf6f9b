"""A design's random effects: their matrix Z, and starting values for their covariance."""

from collections.abc import Sequence

import numpy as np

from ..common.arrays import Array
from ..design.design import Component, Design
from ..engine.columns import Columns, Dense, Sparse
from ..engine.prior import RandomEffects
from ..terms.inputs import Inputs


def initial_ranef(design: Design, observations: float) -> RandomEffects:
    """Uncorrelated effects, each with the residual variance."""
    random = [j for j, component in enumerate(design.components) if component.term.random_effect]
    multipliers = (design.predictors.inputs[j].multipliers for j in random)
    squares = np.array(
        [np.average(np.square(each), weights=design.weights) for each in multipliers]
    )
    mus = np.sqrt(np.where(squares > 0, squares, 1.0) / observations)
    return ranef_of(design.components, mus, np.eye(len(random)))


def ranef_of(components: Sequence[Component], mus: Array, correlations: Array) -> RandomEffects:
    random = [j for j, component in enumerate(components) if component.term.random_effect]
    joint: dict[object, list[int]] = {}
    for effect, j in enumerate(random):
        joint.setdefault(components[j].joint or j, []).append(effect)
    counts = [components[j].term.level_count for j in random]
    return RandomEffects(random, counts, list(joint.values()), mus, correlations)


def ranef_columns(inputs: Sequence[Inputs], counts: Sequence[int], rows: int) -> Columns:
    """Z: for each effect and level, the multiplier in that level's rows. New levels get 0."""
    if not inputs:
        return Dense(np.zeros((0, rows)))
    codes = np.column_stack([each.codes for each in inputs])
    values = np.column_stack([each.multipliers for each in inputs]) * (codes >= 0)
    return Sparse.of_codes(codes.clip(0) + np.cumsum([0, *counts[:-1]]), values, sum(counts))
