"""Cross-products of a few mixtures of a table's columns, for all rows and for each fold."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, block_diagonal
from ..design import Split
from .levels import Absorber, Levels
from .moments import Moments, RowMoments, cross_sums, fold_sums, training_sums
from .observed import Observed, Rows
from .ridge import whitener

# A row that a fold predicts badly has almost no curvature, and its linearised loss would promise
# gains without end. Its working response is kept within this distance of its linear predictor.
REACH = 4.0
# A Newton step moves no row's linear predictor further than the first. Under the second, its
# root mean square counts as no move.
LONGEST_STEP, NO_STEP = 5.0, 0.03
# Or it is shortened until the loss rises above its tangent by at most this many times that share
# of what the model expects of the whole step. Below 2, that makes the objective fall.
MOST_BEND = 1.5


class Block(NamedTuple):
    """Some columns of a table, or of `Sums`, times a matrix."""

    columns: Array
    mix: Array | None = None  # (column, mixture); None leaves them as they are

    @property
    def matrix(self) -> Array:
        return np.eye(len(self.columns)) if self.mix is None else self.mix

    @classmethod
    def joined(cls, blocks: list["Block"]) -> "Block":
        columns = np.concatenate([block.columns for block in blocks])
        return cls(columns, block_diagonal([block.matrix for block in blocks]))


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
            if held.mix is not None:
                inner, cross = held.mix.T @ inner @ held.mix, held.mix.T @ cross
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


class Fits(NamedTuple):
    """The least squares' solution for all rows, and perhaps for each fold."""

    intercepts: Array
    coefs: Array  # (fit, column)
    columns: Array  # of the table


@dataclass(frozen=True, eq=False)
class Survey(ABC):
    """The training data under one layout, as the pilot reads it.

    A loss other than least squares is linearised at `points`: one for all, or one for the whole
    and one for each fold. Only the survey that made a point looks into it.
    """

    data: Observed

    def start(self) -> list[Any]:
        """The point at which nothing has been fitted. Least squares has none."""
        return []

    def moved(self, points: list[Any], fits: Fits) -> list[Any] | None:
        """The points after a Newton step towards the `fits`; None if they are there already."""
        return None

    def moments(self, points: list[Any]) -> Moments:
        """Those of all rows."""
        return self.data.moments

    @abstractmethod
    def sums(self, blocks: list[Block], points: list[Any], *, by_fold: bool) -> Sums:
        """The sums of a column of ones and the blocks, the first of which has the response."""


def _mixtures(moments: RowMoments, blocks: list[Block]) -> Array:
    """The blocks' values one below another. They may be large, so each is made in its place."""
    ends = np.cumsum(
        [0, *(len(columns) if mix is None else mix.shape[1] for columns, mix in blocks)]
    )
    table = np.empty((ends[-1], len(moments.weights)))
    for (columns, mix), (start, stop) in zip(blocks, pairwise(ends), strict=True):
        if mix is None or np.array_equal(mix, np.eye(len(mix))):
            table[start:stop] = moments.values(columns)
        else:
            np.matmul(mix.T, moments.values(columns), out=table[start:stop])
    return table


@dataclass(frozen=True, eq=False)
class RowSurvey(Survey):
    """Its points are the rows' linear predictors."""

    folds: list[Split]

    @property
    def rows(self) -> Rows:
        assert self.data.rows
        return self.data.rows

    def start(self) -> list[Array]:
        family = self.data.layout.family
        return [] if family.least_squares else [family.start(self.rows.y, self.rows.weights)]

    def moved(self, etas: list[Array], fits: Fits) -> list[Array] | None:
        rows = self.rows
        fitted = fits.intercepts[:, None] + fits.coefs @ rows.table[fits.columns] + rows.offset
        if rows.levels:
            linearised = self.absorbing(etas, by_fold=len(fitted) > 1)
            for eta, (response, absorber, _) in zip(fitted, linearised, strict=True):
                eta += rows.levels.spread(absorber.effects(response + rows.offset - eta))
        steps, curvature = (
            fitted - etas,
            self.data.layout.family.curvature(rows.y, etas[0], rows.weights),
        )
        if len(steps) == len(etas) and (steps**2 @ curvature <= NO_STEP**2 * curvature.sum()).all():
            return None
        lengths = np.abs(steps).max(axis=1, keepdims=True)
        return list(etas + steps / np.maximum(lengths / LONGEST_STEP, 1))

    def moments(self, etas: list[Array]) -> Moments:
        return self.rows.linearised(self.data.layout, etas[0]) if etas else self.data.moments

    def sums(self, blocks: list[Block], etas: list[Array], *, by_fold: bool) -> Sums:
        rows, layout, moments = self.data.rows, self.data.layout, self.data.moments
        assert rows is not None and isinstance(moments, RowMoments)
        table, weights = _mixtures(moments, blocks), rows.weights
        if rows.levels:
            return self._absorbed_sums(table, etas, by_fold)
        if etas:
            table[0], weights = rows.working(layout, etas[0])
        if by_fold and len(etas) <= 1:
            return Sums(*fold_sums(table, weights, self.folds))
        trains = [cross_sums(table, weights, [np.arange(len(weights))])]
        tests = [trains[0][:0]]
        for eta, fold in zip(etas[1:], self.folds, strict=False):
            table[0], weights = rows.working(layout, eta, reach=REACH)
            train, test = fold_sums(table, weights, [fold])
            trains.append(train[1:])
            tests.append(test)
        return Sums(np.concatenate(trains), np.concatenate(tests))

    def absorbing(
        self, etas: list[Array], by_fold: bool
    ) -> Iterator[tuple[Array, Absorber, Array]]:
        """For all rows and then each fold: the response, the levels' fit, and the test weights."""
        rows, layout = self.data.rows, self.data.layout
        assert rows and rows.levels
        count = len(rows.weights)
        response, weights = rows.working(layout, etas[0]) if etas else (rows.table[0], rows.weights)
        yield response, rows.levels.under(weights), np.zeros(count)
        for k, fold in enumerate(self.folds if by_fold or len(etas) > 1 else []):
            if len(etas) > 1:
                response, weights = rows.working(layout, etas[1 + k], reach=REACH)
            trained, tested = fold.counts(count)
            yield response, rows.levels.under(weights * trained), weights * tested

    def _absorbed_sums(self, table: Array, etas: list[Array], by_fold: bool) -> Sums:
        table, trains, tests = np.vstack([np.ones(table.shape[1]), table]), [], []
        for table[1], absorber, tested in self.absorbing(etas, by_fold):
            sums, rows = absorber.levels.sums(table, absorber.weights), np.flatnonzero(tested)
            plain = cross_sums(table[1:], absorber.weights, [np.flatnonzero(absorber.weights)])[0]
            trains.append(plain - absorber.taken(sums))
            if len(rows):
                left = (table - absorber.levels.spread(absorber.solved(sums)))[:, rows]
                tests.append(left * tested[rows] @ left.T)
        return Sums(np.array(trains), np.reshape(tests, (-1, len(table), len(table))))

    def with_levels(self, levels: Levels) -> "RowSurvey":
        assert self.data.rows
        rows = replace(self.data.rows, levels=levels)
        moments = rows.moments(self.data.layout.intercept)
        return replace(self, data=replace(self.data, rows=rows, moments=moments))


@dataclass(frozen=True, eq=False)
class SummedSurvey(Survey):
    parts: Array  # the cross-products of folds that share out the rows, or of all rows as one

    def sums(self, blocks: list[Block], points: list[Any], *, by_fold: bool) -> Sums:
        ones = Block(np.array([-1]))
        joined = Block.joined([ones, *blocks])
        columns, mix = joined.columns + 1, joined.matrix
        test = mix.T @ self.parts[:, columns[:, None], columns] @ mix
        if by_fold:
            return Sums(training_sums(test), test)
        return Sums(test.sum(axis=0, keepdims=True), test[:0])
