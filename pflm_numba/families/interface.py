"""A family: how its response is read, its distribution and loss, and its wording in reports."""

from dataclasses import dataclass, replace

import numpy as np

from ..common.arrays import Array
from ..engine.loss import Loss
from .distribution import Distribution
from .reading import Reading
from .wording import Wording


@dataclass(frozen=True, eq=False)
class Family:
    """A kind of response, with any parameters that its distribution has estimated."""

    name: str
    reading: Reading
    distribution: Distribution
    wording: Wording

    @property
    def loss(self) -> Loss:
        return self.distribution.loss

    @property
    def axes(self) -> tuple[int, ...]:
        """The leading shape of eta: () with one linear predictor, and otherwise (n_eta,)."""
        return self.loss.axes

    @property
    def contrasts(self) -> Array:
        """The contrast matrix, (class, linear predictor), which the loss's `by_class` applies."""
        return self.loss.by_class(np.eye(self.loss.n_eta))

    def by_predictor(self, values: Array) -> Array:
        """Map values for each class to the linear predictors: the inverse of `by_class`."""
        return np.asarray(self.contrasts.T @ values) if self.axes else values

    def having(self, distribution: Distribution) -> "Family":
        return replace(self, distribution=distribution)
