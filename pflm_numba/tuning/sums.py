"""The cross-products that the pilot tunes on, for all rows and for each fold."""

from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..engine.columns import Block
from ..engine.level_factor import LevelFactor
from ..engine.prior import Levels
from ..engine.products import FoldSums
from ..engine.whitening import whitener


def _cut(matrices: Array, rows: Array, columns: Array) -> Array:
    """A copy of some rows and columns of each matrix. They come in a few runs, which copy fast."""

    def runs(positions: Array) -> list[tuple[slice, slice]]:
        starts = np.flatnonzero(np.diff(positions, prepend=-2) != 1).tolist()
        return [
            (slice(a, b), slice(positions[a], positions[a] + b - a))
            for a, b in pairwise([*starts, len(positions)])
        ]

    result = np.empty((len(matrices), len(rows), len(columns)))
    for (to_rows, from_rows), (to_columns, from_columns) in product(runs(rows), runs(columns)):
        result[:, to_rows, to_columns] = matrices[:, from_rows, from_columns]
    return result


class Sums(NamedTuple):
    """Weighted cross-products, on the scale on which the data's own weights add up to 1."""

    train: Array  # (1 + fold, column, column): all rows, then each fold's training rows
    test: Array  # (fold, column, column)

    def residuals(self, kept: Array, held: Block, ridge: Array) -> "Sums":
        """The sums of the columns `kept`, less their ridge regression on `held`.

        Each fold's regression is fitted to its training rows, and applied to its test rows too.
        """

        def split(sums: Array) -> tuple[Array, Array, Array]:
            inner, cross = _cut(sums, held.columns, held.columns), _cut(sums, held.columns, kept)
            if held.matrix is not None:
                inner, cross = held.matrix.T @ inner @ held.matrix, held.matrix.T @ cross
            return inner, cross, _cut(sums, kept, kept)

        gram, cross, train = split(self.train)
        white = np.zeros_like(gram)
        for fold, found in enumerate(whitener(matrix, ridge) for matrix in gram):
            white[fold, : len(found)] = found
        shares = white @ cross
        train -= shares.mT @ shares
        if not len(self.test):
            return Sums(train, train[:0])
        coefs = white[1:].mT @ shares[1:]
        gram, cross, test = split(self.test)
        taken = coefs.mT @ (cross - gram @ coefs / 2)
        return Sums(train, test - taken - taken.mT)


def without_levels(found: FoldSums, levels: Levels) -> tuple[Sums, list[Array]]:
    """The sums with the random effects regressed out; and for each training set, that regression.

    Each fold's is fitted to its training rows, and applied to its test rows too.
    """
    train, width = np.array([each.matrix for each in found.train]), len(found.train[0].matrix)
    test = np.reshape([each.matrix for each in found.test], (-1, width, width))
    if not levels:
        return Sums(train, test), [np.zeros((0, width))] * len(train)
    regressions = []
    for summed, out in zip(found.train, train, strict=True):
        factor = LevelFactor.of(summed.level_gram, levels)
        shares = factor.whiten(summed.with_levels)
        out -= shares.T @ shares
        regressions.append(factor.transposed(shares))
    for summed, effects, out in zip(found.test, regressions[1:], test, strict=True):
        out[:] = summed.quadratic(np.eye(width), -effects)
    return Sums(train, test), regressions
