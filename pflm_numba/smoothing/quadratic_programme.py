"""A small quadratic programme, as least-distance programming (Lawson and Hanson, 1974, ch. 23)."""

import numpy as np

from ..common.arrays import Array


def solve_qp(gradient: Array, hessian: Array, normals: Array, floors: Array) -> Array:
    """The x that minimises gradient @ x + x @ hessian @ x / 2, subject to normals @ x >= floors.

    The Hessian must be positive definite, and x = 0 feasible.
    """
    scales = hessian.diagonal() ** -0.5
    root = np.linalg.inv(np.linalg.cholesky(hessian * scales * scales[:, None])) * scales
    unconstrained = -root @ gradient @ root
    violations = floors - normals @ unconstrained
    if violations.max() <= 0:
        return np.asarray(unconstrained)
    from scipy.optimize import nnls

    # In whitened coordinates, project the unconstrained minimum on the feasible set. Zero is
    # feasible, so the projection is within `distance`.
    whitened, distance = normals @ root.T, np.linalg.norm(root @ gradient)
    columns = np.vstack([whitened.T, violations / distance]) / np.linalg.norm(
        whitened, axis=1
    ).clip(1e-300)
    columns = columns[:, columns[-1] > -2]
    target = np.eye(len(columns))[-1]
    residual = columns @ nnls(columns, target, maxiter=100 * len(normals))[0] - target
    return np.asarray(unconstrained - distance * residual[:-1] / residual[-1] @ root)
