"""The rows that a fold trains on, and those that it tests."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array


class Split(NamedTuple):
    train: Array | None  # None for all that is not tested
    test: Array
    shares: Array | None = None  # of each tested row, if its other copies are trained on

    def counts(self, nobs: int) -> tuple[Array, Array]:
        """How often each row is trained on, and how often it is tested."""
        test = np.bincount(self.test, self.shares, nobs)
        return 1 - test if self.train is None else np.bincount(self.train, minlength=nobs), test
