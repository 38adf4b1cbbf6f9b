"""A small quadratic programme, by Lawson and Hanson's least-distance form."""

import numpy as np

from ..common.arrays import Array


def least_within(gradient: Array, hessian: Array, normals: Array, floors: Array) -> Array:
    """The x that minimises gradient @ x + x @ hessian @ x / 2, where normals @ x >= floors.

    The Hessian is positive definite, and zero is allowed.
    """
    scales = hessian.diagonal() ** -0.5
    root = np.linalg.inv(np.linalg.cholesky(hessian * scales * scales[:, None])) * scales
    free = -root @ gradient @ root
    lacking = floors - normals @ free
    if lacking.max() <= 0:
        return np.asarray(free)
    from scipy.optimize import nnls

    # In whitened units, the nearest allowed point to the free minimum. It is no further than zero.
    white, distance = normals @ root.T, np.linalg.norm(root @ gradient)
    columns = np.vstack([white.T, lacking / distance]) / np.linalg.norm(white, axis=1).clip(1e-300)
    columns = columns[:, columns[-1] > -2]
    target = np.eye(len(columns))[-1]
    residual = columns @ nnls(columns, target, maxiter=100 * len(normals))[0] - target
    return np.asarray(free - distance * residual[:-1] / residual[-1] @ root)
