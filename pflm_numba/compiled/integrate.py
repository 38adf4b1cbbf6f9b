"""Trapezoidal integrals of curves against a kernel: out[i, s] = sum_t K(s, t) w[t] x[i, t]."""

import numpy as np

from ..common.arrays import Array
from .jit import loop

POLYNOMIAL_RANK = 5


@loop
def integrate_polynomial(
    worker: int,
    n_workers: int,
    curves: Array,
    weights: Array,
    left: Array,
    right: Array,
    out: Array,
) -> None:
    """A semiseparable kernel, K(s, t) = left[s] . right[t] for t <= s, in O(T) per curve.

    It takes cumulative sums from both ends of the grid of T points.
    """
    points = len(weights)
    for i in range(worker, len(curves), n_workers):
        s0 = s1 = s2 = s3 = s4 = 0.0
        for t in range(points):
            v = weights[t] * curves[i, t]
            s0, s1, s2 = s0 + right[t, 0] * v, s1 + right[t, 1] * v, s2 + right[t, 2] * v
            s3, s4 = s3 + right[t, 3] * v, s4 + right[t, 4] * v
            partial = left[t, 0] * s0 + left[t, 1] * s1 + left[t, 2] * s2
            out[i, t] = partial + left[t, 3] * s3 + left[t, 4] * s4
        s0 = s1 = s2 = s3 = s4 = 0.0
        for t in range(points - 1, -1, -1):
            partial = right[t, 0] * s0 + right[t, 1] * s1 + right[t, 2] * s2
            out[i, t] += partial + right[t, 3] * s3 + right[t, 4] * s4
            v = weights[t] * curves[i, t]
            s0, s1, s2 = s0 + left[t, 0] * v, s1 + left[t, 1] * v, s2 + left[t, 2] * v
            s3, s4 = s3 + left[t, 3] * v, s4 + left[t, 4] * v


@loop
def integrate_exponential(
    worker: int,
    n_workers: int,
    curves: Array,
    weights: Array,
    gaps: Array,
    decays: Array,
    shape: Array,
    out: Array,
) -> None:
    """A Matern kernel, K = (shape . [1, d, d^2]) exp(-d), by recursion in O(T) per curve.

    d is the scaled distance. `gaps` and `decays` have d and exp(-d) for each interval of the grid.
    """
    points = len(weights)
    for i in range(worker, len(curves), n_workers):
        for t in range(points):
            out[i, t] = shape[0] * weights[t] * curves[i, t]
        for backward in range(2):
            # m_k sums d^k exp(-d) w x over the points already passed, d being their distance.
            m0 = m1 = m2 = 0.0
            for k in range(points - 1):
                gap = points - 2 - k if backward else k
                d, decay = gaps[gap], decays[gap]
                m0 += weights[gap + backward] * curves[i, gap + backward]
                m0, m1, m2 = decay * m0, decay * (m1 + d * m0), decay * (m2 + d * (2 * m1 + d * m0))
                out[i, gap + 1 - backward] += shape[0] * m0 + shape[1] * m1 + shape[2] * m2


@loop
def integrate_dense(
    worker: int, n_workers: int, curves: Array, weighted_kernel: Array, out: Array
) -> None:
    """Any kernel, given some columns of w[t] K(t, s), by BLAS in O(T^2) per curve."""
    start, stop = len(curves) * worker // n_workers, len(curves) * (worker + 1) // n_workers
    np.dot(curves[start:stop], weighted_kernel, out[start:stop])
