"""The training rows and test rows of a cross-validation fold."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array


class Split(NamedTuple):
    train: Array | None  # None for the complement of `test`
    test: Array
    fractions: Array | None = None  # the fraction of each test row's copies that is held out

    def counts(self, nobs: int) -> tuple[Array, Array]:
        """How often each row is trained on, and how often it is tested."""
        test = np.bincount(self.test, self.fractions, nobs)
        return 1 - test if self.train is None else np.bincount(self.train, minlength=nobs), test


def are_same(first: Sequence[Split], second: Sequence[Split], nobs: int) -> bool:
    return len(first) == len(second) and all(
        np.array_equal(one.counts(nobs), other.counts(nobs))
        for one, other in zip(first, second, strict=True)
    )
