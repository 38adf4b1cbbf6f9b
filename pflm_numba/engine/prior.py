"""The Gaussian prior, which is the quadratic part of the penalty.

A term's features are independent, each with the precision mu^2. A factor's random effects are
independent between levels, but a level's intercept and slopes may be correlated. All are in units
of the variance of a mean over all rows.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..common.arrays import Array
from ..common.caching import cached_property


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """The random effects. Their values are (level, n_eta), one component after another."""

    components: list[int]  # each effect's index among the model's components
    counts: list[int]  # each effect's number of levels
    joint: list[list[int]]  # the sets of effects that may be correlated, by their positions here
    mus: Array  # infinite for an effect that is left out
    correlations: Array

    @classmethod
    def none(cls) -> "RandomEffects":
        return cls([], [], [], np.zeros(0), np.zeros((0, 0)))

    def __len__(self) -> int:
        return sum(self.counts)

    @cached_property
    def starts(self) -> Array:
        return np.cumsum([0, *self.counts])

    def span(self, effect: int, n_eta: int = 1) -> slice:
        return slice(self.starts[effect] * n_eta, self.starts[effect + 1] * n_eta)

    def with_root(self, root: Array) -> "RandomEffects":
        """The same random effects with the covariance `root @ root.T`."""
        covariance = root @ root.T
        mus = covariance.diagonal() ** -0.5
        ranef = replace(self, mus=mus, correlations=(covariance * mus * mus[:, None]).clip(-1, 1))
        if root.shape == covariance.shape:  # Keep the digits that a correlation near 1 loses.
            vars(ranef)["root"] = root
        return ranef

    def without(self, effect: int) -> "RandomEffects":
        others = np.arange(len(self.mus)) != effect
        correlations = np.where(np.outer(others, others), self.correlations, np.eye(len(others)))
        return replace(self, mus=np.where(others, self.mus, np.inf), correlations=correlations)

    @cached_property
    def _powers(self) -> tuple[Array, Array]:
        """The symmetric square root of the correlation matrix, and its pseudo-inverse."""
        root, inverse = np.eye(len(self.mus)), np.eye(len(self.mus))
        for members in (np.ix_(group, group) for group in self.joint if len(group) > 1):
            values, vectors = np.linalg.eigh(self.correlations[members])
            values, vectors = values[values > 1e-12], vectors[:, values > 1e-12]
            root[members] = vectors * np.sqrt(values) @ vectors.T
            inverse[members] = vectors / np.sqrt(values) @ vectors.T
        return root, inverse

    @cached_property
    def root(self) -> Array:
        """The relative covariance factor R: R R' is the covariance of a level's effects."""
        return np.asarray(self._powers[0] / self.mus[:, None])

    @property
    def covariance(self) -> Array:
        return np.asarray(self.correlations / self.mus / self.mus[:, None])

    @property
    def inverse_root(self) -> Array:
        """R^-1, or a generalised inverse if the covariance is singular."""
        return np.asarray(self._powers[1] * np.where(np.isfinite(self.mus), self.mus, 0.0))

    @cached_property
    def precision(self) -> Array:
        return np.asarray(self.inverse_root.T @ self.inverse_root)

    def times(self, matrix: Array, effects: Array) -> Array:
        """Multiply each level's effects, which may be flattened, by an (effect, effect) matrix."""
        result, n_eta = np.zeros(effects.shape), len(effects) // max(len(self), 1)
        for a, b in zip(*np.nonzero(matrix), strict=True):
            result[self.span(a, n_eta)] += matrix[a, b] * effects[self.span(b, n_eta)]
        return result

    def as_sparse(self, matrix: Array, n_eta: int) -> sparse.csr_array:
        """The sparse matrix that does what `times` does to flattened effects."""
        starts, places, values = [np.zeros(1, np.int64)], [], []
        for row, count in zip(matrix, self.counts, strict=True):
            others = np.flatnonzero(row)
            starts.append(np.full(count * n_eta, len(others)))
            places.append(
                np.add.outer(np.arange(count * n_eta), self.starts[others] * n_eta).ravel()
            )
            values.append(np.tile(row[others], count * n_eta))
        entries = np.concatenate(values), np.concatenate(places), np.concatenate(starts).cumsum()
        return sparse.csr_array(entries, (len(self) * n_eta,) * 2)

    def penalty(self, effects: Array) -> float:
        return float(np.square(self.times(self.inverse_root, effects)).sum())


class Prior(NamedTuple):
    """The quadratic penalty on all coefficients but the intercept and the lasso's."""

    columns: Array  # of the design matrix
    ridge: Array  # one per column; 0 if it is unpenalised
    ranef: RandomEffects

    def penalty(self, coef: Array, effects: Array) -> float:
        """`coef` is (column, n_eta), for the whole design matrix."""
        ridge = self.ridge @ np.square(coef[self.columns])
        return float(ridge.sum()) + self.ranef.penalty(effects)
