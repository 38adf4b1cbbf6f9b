"""A family: a loss, and the few small parts around it."""

from dataclasses import dataclass, replace

import numpy as np

from ..common.arrays import Array
from ..engine.loss import Loss
from .distribution import Distribution
from .reading import Reading
from .wording import Wording


@dataclass(frozen=True, eq=False)
class Family:
    """A kind of response, with whatever its distribution has learned from the training rows."""

    name: str
    reading: Reading
    distribution: Distribution
    wording: Wording

    @property
    def loss(self) -> Loss:
        return self.distribution.loss

    @property
    def axes(self) -> tuple[int, ...]:
        """Empty with one linear predictor, and else their number."""
        return self.loss.axes

    @property
    def contrasts(self) -> Array:
        """(class, linear predictor): the loss's `by_class` as a matrix."""
        return self.loss.by_class(np.eye(self.loss.n_eta))

    def by_predictor(self, values: Array) -> Array:
        """The inverse of the loss's `by_class`."""
        return np.asarray(self.contrasts.T @ values) if self.axes else values

    def having(self, distribution: Distribution) -> "Family":
        return replace(self, distribution=distribution)
