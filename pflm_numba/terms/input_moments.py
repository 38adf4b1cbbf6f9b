"""The means and variances of a term's inputs, gathered over blocks of rows."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .training import TrainingRows


class InputMoments(NamedTuple):
    """The weighted mean and variance of each input over the training rows."""

    means: Array
    variances: Array

    @classmethod
    def of(cls, rows: TrainingRows) -> "InputMoments":
        totals, means, squares = np.swapaxes(rows.gather(_block_moments), 0, 1)
        mean = means[0] + np.average(means - means[0], axis=0, weights=totals)
        return cls(mean, (squares + totals * (means - mean) ** 2).sum(axis=0) / totals.sum(axis=0))


def _block_moments(values: Array, weights: Array) -> Array:
    """(total weight, mean, sum of squares about it), for each column."""
    shifted = values - values[0]  # so that a constant's variance is exactly zero
    mean = weights @ shifted / weights.sum()
    squares = weights @ np.square(shifted - mean)
    return np.array([np.full(len(mean), weights.sum()), mean + values[0], squares])
