"""What the errors of the random effects' variances add to those of a mixed model's coefficients.

Outside the Gaussian family the coefficients scale with the variances, so this can be most of their
error. `smoothing.ml_variances` finds it.
"""

import numpy as np

from ..common.arrays import Array
from ..engine.laplace import Marginal


def coefficient_errors(marginal: Marginal, entries: Array) -> Array:
    """(k, entry): a root of what the variances' errors add to the covariance of some entries."""
    columns, n_eta, count = marginal.error_root.shape
    return np.asarray(marginal.error_root.reshape(columns * n_eta, count)[entries + n_eta - 1].T)


def level_errors(marginal: Marginal, entries: Array, centres: Array) -> Array:
    """(k, n_eta): the same for the linear predictors where each entry's column is at its centre."""
    n_eta = marginal.error_root.shape[1]
    by_predictor = np.eye(n_eta)[(entries - 1) % n_eta] * centres[entries, None]
    return np.asarray(
        marginal.error_root[0].T + coefficient_errors(marginal, entries) @ by_predictor
    )
