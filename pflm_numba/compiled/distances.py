"""Blocks of a kernel matrix between rows, from the inner products of their coordinates."""

import math

from ..common.arrays import Array
from .jit import loop


@loop
def add_matern(
    worker: int,
    n_workers: int,
    products: Array,
    left: Array,
    right: Array,
    length: float,
    weight: float,
    out: Array,
) -> None:
    """Add `weight` times the Matern 5/2 kernel. `left` and `right` are the squared norms.

    The kernel is (1 + d + d^2 / 3) exp(-d), where d is sqrt(5) times the distance over `length`.
    """
    scale = 5 / length**2
    for i in range(len(left) * worker // n_workers, len(left) * (worker + 1) // n_workers):
        source, target = products[i], out[i]
        for j in range(len(right)):
            square = scale * max(left[i] + right[j] - 2 * source[j], 0.0)
            distance = math.sqrt(square)
            target[j] += weight * (1 + distance + square / 3) * math.exp(-distance)
