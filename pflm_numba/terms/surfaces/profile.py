"""A surface's basis at the points where it is shown, worked out for a few at a time."""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ..basis import Profile
from .basis import SurfaceBasis


class SurfaceProfile(NamedTuple):
    """A point's scores are first x (second - by_point) - common."""

    basis: SurfaceBasis
    codes: Array  # (2, point): the position of each along the next two
    first: Array  # (position, factor), as are the next two
    second: Array
    by_point: Array  # along the first direction
    common: Array  # (i, j)
    kernels: tuple[Array, Array]  # each direction's, between a position and itself

    @classmethod
    def of(cls, basis: SurfaceBasis, down: Array, across: Array, codes: Array) -> "SurfaceProfile":
        """At some pairs of the points `down` the first direction and `across` the second."""
        (first, own), (second, other) = basis.first.at(down), basis.second.at(across)
        by_point, common = basis.shown_means(down)
        by_point = np.broadcast_to(by_point, (len(down), len(basis.second)))
        common = np.broadcast_to(common, basis.shape)
        return cls(basis, codes, first, second, by_point, common, (own, other))

    def take(self, places: Array) -> Profile:
        basis, (i, j) = self.basis, self.codes[:, places]
        first, second, means = self.first[i], self.second[j], self.by_point[i]
        values = basis.of_products(first, second - means) - basis.of_scores(self.common)
        whole = self.kernels[0][i] * (self.kernels[1][j] + np.vecdot(means, means - 2 * second))
        whole += np.square(self.common).sum() - 2 * np.vecdot(first @ self.common, second - means)
        return Profile(places, values.T, None, (whole - np.vecdot(values, values)).clip(0))

    def times(self, coef: Array) -> Array:
        scores = self.basis.as_scores(coef)
        along = self.first @ scores
        surface = along @ self.second.T - np.vecdot(along, self.by_point)[..., None]
        return np.asarray(surface[..., *self.codes] - np.tensordot(scores, self.common)[..., None])
