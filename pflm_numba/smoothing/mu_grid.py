"""The values of mu that cross-validation searches."""

from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array

MU_STEP = 10**0.25
MU_REACH = 5  # steps to each side of the marginal likelihood's choice


@dataclass(eq=False)
class MuGrid:
    """The values of mu for one term, largest first.

    A grid with `limits` was not given by the user, and may be extended within them. All such grids
    are searched in step.
    """

    values: Array
    start: float
    limits: tuple[float, float] | None = None

    @classmethod
    def at(cls, mu: float) -> "MuGrid":
        return cls(np.array([mu]), mu)

    @classmethod
    def around(cls, mu: float, limits: tuple[float, float], below: int = MU_REACH) -> "MuGrid":
        return cls(mu * MU_STEP ** -np.arange(-MU_REACH, below + 1.0), mu, limits)
