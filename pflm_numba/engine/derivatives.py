"""The first and second derivatives of a loss in the linear predictor.

A row has `n_eta` linear predictors, so `eta` is (n_eta, row). A column has a coefficient in each,
and results list those together, column by column. Gradients and Hessians are those of half the
weighted deviance, so the Hessian holds the working weights of IRLS.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..common.arrays import BLOCK_CELLS, Array, check_allocation
from ..common.caching import cached_property
from ..compiled.threads import map_threads
from .columns import Columns, Sparse
from .dense import grams

# With up to this many effects, dense products take less time than setting up sparse ones does.
MOST_DENSE = 100


class RanefGram(NamedTuple):
    """The Hessian of the random effects: `matrix - coupling @ coupling.T`."""

    matrix: sparse.csr_array | Array
    coupling: Array

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "RanefGram":
        count = matrix.shape[0]
        return cls(matrix.toarray() if count <= MOST_DENSE else matrix, np.zeros((count, 0)))

    def times(self, effects: Array) -> Array:
        return np.asarray(self.matrix @ effects - self.coupling @ (self.coupling.T @ effects))

    def scaled(self, factor: float) -> "RanefGram":
        return RanefGram(self.matrix * factor, self.coupling * factor**0.5)

    def plus(self, other: "RanefGram") -> "RanefGram":
        return RanefGram(self.matrix + other.matrix, np.hstack([self.coupling, other.coupling]))


class Derivatives(ABC):
    """The Hessian of a row is a sum of `directions`' outer products, each times its curvature."""

    couples_rows = False  # if so, a subclass subtracts a term that links different rows
    parts_are_exact = True  # whether a row's `parts` give its Hessian, and not just its gradient

    deviance: float
    rounding: float  # a bound on the deviance's rounding error
    residual: Array  # minus the gradient
    directions: Array  # (direction, n_eta)
    curvatures: Array  # (direction, row), weighted

    @property
    def n_eta(self) -> int:
        return int(self.directions.shape[1])

    @property
    def with_observed_hessian(self) -> "Derivatives":
        """The derivatives with the observed Hessian, where these may have the expected one."""
        return self

    @property
    def diagonals(self) -> Array:
        """(..., row): the diagonal of each row's Hessian, in whichever basis costs least."""
        return self.curvatures

    @cached_property
    def _outer(self) -> Array:
        return np.asarray(self.directions[:, :, None] * self.directions[:, None])

    @cached_property
    def hessians(self) -> Array:
        """Each row's Hessian, as (n_eta, n_eta, row)."""
        flat = self._outer.reshape(len(self._outer), -1).T @ self.curvatures
        return np.asarray(flat.reshape(self.n_eta, self.n_eta, -1))

    @abstractmethod
    def times(self, eta: Array) -> Array:
        """The Hessian times some linear predictors, which are (..., n_eta, row)."""

    @cached_property
    def root(self) -> Array:
        """B with B'B the Hessian, by pivoted Cholesky factorisation. For one linear predictor."""
        rows = np.flatnonzero(self.curvatures[0])
        units = np.zeros((len(rows), *self.curvatures.shape))
        units[np.arange(len(rows)), 0, rows] = 1.0
        factor, pivots, rank, _ = lapack.dpstrf(self.times(units)[:, 0, rows])
        root = np.zeros((rank, units.shape[-1]))
        root[:, rows[pivots - 1]] = np.triu(factor[:rank])
        return root

    def gram(self, left: Columns, right: Columns | None = None) -> Array:
        """The Hessian between the coefficients of two sets of columns, or within one."""
        if self.n_eta == 1:
            return left.gram(self.hessians[0, 0], right)
        other = left if right is None else right
        n_eta, shape = self.n_eta, (len(left), len(other))
        remedy = "Merge classes, or use fewer terms or a sketch."
        check_allocation((3, *shape, n_eta, n_eta), "The classes' cross-products", remedy)
        if min(shape) * self.curvatures.size <= BLOCK_CELLS:
            # All directions then take one product.
            few, many = (left, other) if shape[0] <= shape[1] else (other, left)
            products = many.sums(self.curvatures[:, None] * few.dense())
            products = products if few is left else products.mT
        elif right is None and left.arrays and len(left) <= 2 * len(self.curvatures):
            products = grams(left.dense(), self.curvatures)
        else:
            products = np.array(
                map_threads(lambda weights: left.gram(weights, right), list(self.curvatures))
            )
        blocks = np.tensordot(products, self._outer, (0, 0))
        return blocks.transpose(0, 2, 1, 3).reshape(shape[0] * n_eta, shape[1] * n_eta)

    def squares(self, columns: Columns) -> Array:
        """The diagonal of `gram(columns)`."""
        return columns.squares(np.square(self.directions).T @ self.curvatures).T.ravel()

    def ranef_gram(self, Z: Columns) -> RanefGram:
        """`gram(Z)`, held sparse."""
        count = len(Z) * self.n_eta
        if not count:
            return RanefGram(np.zeros((0, 0)), np.zeros((0, 0)))
        codes, n_eta = Z.sparse(), self.n_eta
        by_row, blocks = Z.by_row.T if isinstance(Z, Sparse) else codes.T, []
        for weights in self.hessians.reshape(n_eta**2, -1):
            entries = codes.data * weights[codes.indices], codes.indices, codes.indptr
            blocks.append(sparse.csr_array(entries, codes.shape) @ by_row)
        matrix = blocks[0] if n_eta == 1 else _interleaved(blocks, n_eta)
        return RanefGram.of(matrix)

    @abstractmethod
    def pearson(self, residual: Array) -> float:
        """The weighted sum of squares of the working residuals."""

    @abstractmethod
    def curvature_gradient(self, covariances: Array) -> Array:
        """Half the gradient in `eta` of sum_i trace(W_i C_i), for the rows' Hessians W_i.

        If the C_i, as (n_eta, n_eta, row), are the covariances of the linear predictors, that is
        half the gradient of the log determinant in Firth's and Laplace's corrections.
        """

    def curvature_gradient_along(self, etas: Array) -> Array:
        """`curvature_gradient` for covariances that are the summed outer products of `etas`."""
        return self.curvature_gradient(np.einsum("kar,kbr->abr", etas, etas))

    @abstractmethod
    def parts(self, residual: Array) -> tuple[Array, Array]:
        """The weights and weighted residuals, (part, row), of each row's pseudo-observations.

        Least squares on these parts reproduces each row's contribution to the gradient exactly, and
        its contribution to the Hessian at least roughly.
        """

    @abstractmethod
    def in_parts(self, eta: Array) -> Array:
        """Map linear predictors, (..., n_eta, row), to those of the pseudo-observations."""

    @property
    def own_parts(self) -> Array:
        """(n_eta, part, row): `in_parts` of a unit in one row's linear predictor, at that row."""
        return self.in_parts(np.eye(self.n_eta)[:, :, None] * np.ones(self.residual.shape))

    def information_beyond_parts(self, etas: Array) -> Array:
        """What the parts lack of each row's Hessian, summed along some linear predictors."""
        return np.zeros(etas.shape[-1])


def _interleaved(blocks: list[sparse.csr_array], n_eta: int) -> sparse.csr_array:
    """From a block for each pair of linear predictors, to one matrix ordered by level."""
    pairs = zip(np.ndindex(n_eta, n_eta), (block.tocoo() for block in blocks), strict=True)
    entries = [(coo.data, coo.row * n_eta + a, coo.col * n_eta + b) for (a, b), coo in pairs]
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, columns)), (blocks[0].shape[0] * n_eta,) * 2)
