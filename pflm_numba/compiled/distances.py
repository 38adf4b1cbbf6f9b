"""Blocks of a kernel between rows, from their coordinates' inner products."""

import math

from ..common.arrays import Array
from .jit import loop


@loop
def add_matern(
    part: int,
    parts: int,
    products: Array,
    left: Array,
    right: Array,
    length: float,
    weight: float,
    out: Array,
) -> None:
    """Add `weight` times the Matern 5/2 kernel. `left` and `right` are the squared norms."""
    scale = 5 / length**2
    for i in range(len(left) * part // parts, len(left) * (part + 1) // parts):
        source, target = products[i], out[i]
        for j in range(len(right)):
            square = scale * max(left[i] + right[j] - 2 * source[j], 0.0)
            distance = math.sqrt(square)
            target[j] += weight * (1 + distance + square / 3) * math.exp(-distance)
