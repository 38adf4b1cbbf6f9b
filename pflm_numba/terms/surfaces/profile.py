"""A surface's basis at the points where it is shown, computed for a few points at a time."""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ..basis import Profile
from .basis import SurfaceBasis


class SurfaceProfile(NamedTuple):
    """A point's scores are first x (second - by_point) - common."""

    basis: SurfaceBasis
    codes: Array  # (2, point): each point's row in `first` and in `second`
    first: Array  # (position, factor), as are the next two
    second: Array
    by_point: Array  # along the first direction
    common: Array  # (i, j)
    kernels: tuple[Array, Array]  # K(t, t) at each direction's positions
    sheared: bool  # whether each point has a position of its own along the second direction

    @classmethod
    def of(cls, basis: SurfaceBasis, down: Array, across: Array, codes: Array) -> "SurfaceProfile":
        """At some pairs of the points `down` the first direction and `across` the second."""
        if (shear := basis.shear(down)) is not None:
            across = across[codes[1]] - shear[codes[0]]
            codes = np.array([codes[0], np.arange(len(across))])
        (first, first_variances), (second, second_variances) = (
            basis.first.at(down),
            basis.second.at(across),
        )
        by_point, common = basis.shown_means(down)
        by_point = np.broadcast_to(by_point, (len(down), len(basis.second)))
        common = np.broadcast_to(common, basis.shape)
        return cls(
            basis,
            codes,
            first,
            second,
            by_point,
            common,
            (first_variances, second_variances),
            shear is not None,
        )

    def _values(self, scores: Array, codes: Array) -> Array:
        """The values (..., point) of the functions with the scores (..., i, j)."""
        down, places = np.unique(codes[0], return_inverse=True)
        along = self.first[down] @ scores
        if self.sheared:
            values = np.empty((*along.shape[:-2], len(places)))
            for k in range(len(down)):
                values[..., places == k] = along[..., k, :] @ self.second[codes[1, places == k]].T
        else:
            values = (along @ self.second.T)[..., places, codes[1]]
        means = np.vecdot(along, self.by_point[down])[..., places]
        return np.asarray(values - means - np.tensordot(scores, self.common)[..., None])

    def take(self, places: Array) -> Profile:
        codes, (i, j) = self.codes[:, places], self.basis.pairs
        first, means = self.first[codes[0]], self.by_point[codes[0]]
        second = self.second[codes[1]] - means
        products = first[:, i] * second[:, j] - self.common[i, j]
        values = np.vstack([products.T, self._values(self.basis.mixtures, codes)])
        # The total prior variance at each point, after centring.
        across = self.kernels[1][codes[1]] - np.vecdot(means, means + 2 * second)
        whole = self.kernels[0][codes[0]] * across + np.square(self.common).sum()
        whole -= 2 * np.vecdot(first @ self.common, second)
        return Profile(places, values, None, (whole - np.square(values).sum(axis=0)).clip(0))

    def times(self, coef: Array) -> Array:
        return self._values(self.basis.as_scores(coef), self.codes)
