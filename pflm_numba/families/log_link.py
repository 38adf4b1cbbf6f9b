"""The base of the losses with a log link, whose mean is exp(eta)."""

import numpy as np

from ..common.arrays import Array
from ..engine.loss import RowLoss

# Held-out rows far from the training data must give a large error, not an overflow.
MAX_LOG_MEAN = 300.0


class LogLinkLoss(RowLoss):
    def link(self, mean: Array) -> Array:
        return np.asarray(np.log(mean))

    def mean(self, eta: Array) -> Array:
        return np.asarray(np.exp(np.minimum(eta, MAX_LOG_MEAN)))
