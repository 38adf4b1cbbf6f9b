"""Tensor products of piecewise linear functions of two covariates, which are never evaluated.

Column (i, j) is A_i(u) B_j(v). In a row, A_i(u) A_k(u) is a quadratic form in the two values at the
knots beside u. So it is P[i, k] . p(u), where p has three nonzeros: the squares of the two
interpolation weights, and their product. With Q and q the same for v, the Gram matrix is

    sum over rows of w A_i B_j A_k B_l = P[i, k]' M Q[j, l],    M = sum over rows of w p q'.

Only M takes a pass over the rows, as in the discretised GAMs of Wood et al. (2017).
"""

from dataclasses import dataclass, replace

import numpy as np

from ..common.arrays import Array, dense
from ..common.caching import cached_property
from ..compiled.sparse import add_tensor_products, pair_products
from ..compiled.threads import run_here
from .columns import Columns, Dense, Sparse, cross_gram
from .dense import product


@dataclass(frozen=True, eq=False)
class Cells:
    """Where the rows lie on the lattice of two sets of knots."""

    lefts: Array  # (2, row): the knot before each value
    fractions: Array  # (2, row): of the way to the next knot
    by: Array  # what each row is multiplied by
    knots: tuple[int, int]

    def at(self, rows: Array | slice) -> "Cells":
        return Cells(self.lefts[:, rows], self.fractions[:, rows], self.by[rows], self.knots)

    @cached_property
    def masses(self) -> Sparse:
        """The bilinear weights on the lattice, times `by`."""
        (u, v), (f, g), across = self.lefts, self.fractions, self.knots[1]
        corners = np.add.outer(u * across + v, [0, 1, across, across + 1])
        weights = np.column_stack([(1 - f) * (1 - g), (1 - f) * g, f * (1 - g), f * g])
        return Sparse.of_codes(corners, weights * self.by[:, None], self.knots[0] * across)

    @cached_property
    def _squared(self) -> list[Sparse]:
        """p and q. Each has an entry for each knot, and then one for each interval."""
        return [
            Sparse.of_codes(
                np.add.outer(left, [0, 1, count]),
                np.column_stack([(1 - f) ** 2, f**2, f * (1 - f)]),
                2 * count - 1,
            )
            for left, f, count in zip(self.lefts, self.fractions, self.knots, strict=True)
        ]

    def moments(self, weights: Array) -> Array:
        """M."""
        p, q = self._squared
        return cross_gram(p, q, weights * self.by**2)


def _quadratic_forms(a: Array, b: Array) -> Array:
    """P, for functions that are (..., knot) and broadcast against each other."""
    return np.concatenate([a * b, a[..., 1:] * b[..., :-1] + a[..., :-1] * b[..., 1:]], axis=-1)


@dataclass(frozen=True, eq=False)
class Tensor(Columns):
    """The products `first[i] x second[j]` for some `pairs` (i, j), each less its `shift`."""

    cells: Cells
    first: Array  # (function, knot), as is `second`
    second: Array
    pairs: Array
    shift: Array

    @classmethod
    def of(cls, cells: Cells, first: Array, second: Array, pairs: Array, shift: Array) -> "Tensor":
        """Without the functions after the last that a pair uses."""
        down, across = pairs.max(axis=1, initial=0) + 1
        return cls(cells, first[:down], second[:across], np.ascontiguousarray(pairs), shift)

    @property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        return len(self.shift), len(self.cells.by)

    def times(self, coefs: Array) -> Array:
        scores = np.zeros((*coefs.shape[:-1], len(self.first), len(self.second)))
        np.add.at(scores.T, (self.pairs[1], self.pairs[0]), coefs.T)
        values = (self.first.T @ scores @ self.second).reshape(*coefs.shape[:-1], -1)
        return self.cells.masses.times(values - (coefs @ self.shift)[..., None])

    def _from_lattice(self, masses: Array, *, shifted: bool = True) -> Array:
        """From (..., place on the lattice) to (..., column)."""
        halves = masses.reshape(-1, self.cells.knots[1]) @ self.second.T
        halves = halves.reshape(*masses.shape[:-1], self.cells.knots[0], len(self.second))
        scores = (self.first @ halves)[..., *self.pairs]
        return np.asarray(
            scores - masses.sum(-1, keepdims=True) * self.shift if shifted else scores
        )

    def sums(self, values: Array) -> Array:
        return self._from_lattice(self.cells.masses.sums(values))

    def _means(self, weights: Array) -> Array:
        """What `shift` is multiplied by, and then subtracted twice, in the Gram matrix."""
        masses = self.cells.masses.sums(weights * self.cells.by)
        total = masses.sum(axis=-1, keepdims=True)
        return np.asarray(self._from_lattice(masses, shifted=False) - total * self.shift / 2)

    def squares(self, weights: Array) -> Array:
        first, second = (_quadratic_forms(each, each) for each in (self.first, self.second))
        moments = np.array(list(map(self.cells.moments, weights.reshape(-1, self.shape[1]))))
        squares = (first @ moments @ second.T)[:, *self.pairs].reshape(*weights.shape[:-1], -1)
        return np.asarray(squares - 2 * self.shift * self._means(weights))

    def take(self, columns: Array) -> "Tensor":
        fields = self.first, self.second, self.pairs[:, columns], self.shift[columns]
        return Tensor.of(self.cells, *fields)

    def at(self, rows: Array | slice) -> "Tensor":
        return replace(self, cells=self.cells.at(rows))

    def dense(self) -> Array:
        sides = zip((self.first, self.second), self.cells.lefts, self.cells.fractions, strict=True)
        first, second = (
            table.take(left, axis=1) * (1 - f) + table.take(left + 1, axis=1) * f
            for table, left, f in sides
        )
        values = np.empty(self.shape)
        for out, i, j, shift in zip(values, *self.pairs, self.shift, strict=True):
            np.multiply(first[i] * second[j] - shift, self.cells.by, out=out)
        return values

    def factored_gram(self, other: Columns, weights: Array) -> Array:
        if isinstance(other, Tensor) and other.cells is self.cells:
            return self._own_gram(other, weights)
        if isinstance(other, Tensor):
            narrow = min(self, other, key=len)
            a, b = (Dense(each.dense()) if each is narrow else each for each in (self, other))
            return cross_gram(a, b, weights)
        # A place on the lattice costs about as much as four products in a row.
        if np.prod(self.shape) > 4 * len(other) * len(self.cells.masses):
            return self._from_lattice(cross_gram(other, self.cells.masses, weights)).T
        if not isinstance(other, Sparse):
            return cross_gram(Dense(self.dense()), other, weights)
        cells, gram = self.cells, np.zeros((len(other), len(self)))
        places = np.ascontiguousarray(cells.lefts), dense(cells.fractions)
        tables, weights = (dense(self.first.T), dense(self.second.T)), weights * cells.by
        run_here(add_tensor_products, other.entries, *places, tables, self.pairs, weights, gram)
        return np.asarray(gram.T - np.outer(self.shift, other.sums(weights)))

    def _own_gram(self, other: "Tensor", weights: Array) -> Array:
        first = _quadratic_forms(self.first[:, None], other.first)
        second = _quadratic_forms(self.second[:, None], other.second)
        moved = product(second.reshape(-1, second.shape[-1]), self.cells.moments(weights).T)
        gram, moved = np.empty((len(self), len(other))), moved.reshape(*second.shape[:2], -1)
        run_here(pair_products, dense(first), moved, self.pairs, other.pairs, gram)
        if self.shift.any() or other.shift.any():
            means = np.vstack([self._means(weights), self.shift])
            gram -= means.T @ np.vstack([other.shift, other._means(weights)])
        return gram
