"""The error of a ridge regression on rows that it has not seen, at every mu in closed form."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, blocks, rows_by_label
from ..engine.splits import Split
from ..engine.whitening import whitener

# Added to one less a leverage, which is zero for a row that has a dummy to itself.
LEAST_REST = 1e-9


class Held(NamedTuple):
    """The rest of the model, which is fitted anew along with the term."""

    columns: Array  # (column, row)
    ridge: Array


class Partialled:
    """A weighted least-squares problem, with the held columns regressed out.

    `response` has a row for each linear predictor. Their errors are added up.
    """

    def __init__(self, response: Array, weights: Array, held: Held, folds: list[Split]) -> None:
        self.response, self.weights, self.held, self.folds = response, weights, held, folds
        self.root = np.sqrt(weights)
        scaled = held.columns * self.root
        self.white = whitener(scaled @ scaled.T, held.ridge)
        self.rows = self.white @ scaled  # the held columns' hat matrix is rows' rows

    def rest(self, scaled: Array) -> Array:
        return np.asarray(scaled - scaled @ self.rows.T @ self.rows)

    @cached_property
    def by_fold(self) -> list[tuple[Array, Array, "Partialled"]]:
        """Each fold's training rows, its test rows, and the problem of the first."""
        found = []
        for train, test, _ in self.folds:
            rows = np.delete(np.arange(len(self.root)), test) if train is None else train
            held = Held(self.held.columns[:, rows], self.held.ridge)
            found.append(
                (rows, test, Partialled(self.response[:, rows], self.weights[rows], held, []))
            )
        return found


class RidgePath:
    """Its fits on some features too, in the directions that make every mu a sum of scalars."""

    def __init__(self, problem: Partialled, features: Array) -> None:
        self.problem, self.features = problem, features
        scaled = features * problem.root
        shares = scaled @ problem.rows.T
        rest = scaled - shares @ problem.rows
        # As sums of squares, which keep the digits of what the held columns leave.
        shrunk = shares @ problem.white * np.sqrt(problem.held.ridge)
        values, self.turn = np.linalg.eigh(rest @ rest.T + shrunk @ shrunk.T)
        self.eigenvalues, self.directions = values.clip(0), self.turn.T @ rest
        self.scores = (problem.response * problem.root) @ self.directions.T

    def _gains(self, mus: Array) -> Array:
        return np.asarray(1 / (self.eigenvalues + mus[:, None] ** 2))

    def edf(self, mus: Array) -> Array:
        return np.asarray(self._gains(mus) @ self.eigenvalues)

    def norm(self, mu: float) -> float:
        return float(np.linalg.norm(self.scores * self._gains(np.array([mu]))))

    def errors(self, groups: Array | None, mus: Array) -> Array:
        """At each mu, the weighted squared error of leaving out each row, or each group."""
        problem, gains = self.problem, self._gains(mus)
        residuals = problem.rest(problem.response * problem.root)
        fitted = np.tensordot(self.scores * gains[:, None], self.directions, 1)
        residuals = (residuals - fitted).mT  # (mu, row, response)
        singles, total = np.arange(residuals.shape[1])[:, None], np.zeros(len(mus))
        for rows in [singles] if groups is None else _alike_in_size(groups, len(self.turn)):
            held, own = problem.rows.T[rows], self.directions.T[rows]  # (group, member, column)
            leverages = np.tensordot(gains, own[:, :, None] * own[:, None], (1, 3))
            rest = (1 + LEAST_REST) * np.eye(rows.shape[1]) - held @ held.mT - leverages
            seen = residuals[:, rows]
            unseen = seen / rest if rows.shape[1] == 1 else np.linalg.solve(rest, seen)
            total += np.square(unseen).sum(axis=(1, 2, 3))
        return total

    def fold_errors(self, mus: Array) -> Array:
        """The same for the problem's folds, on the scale of all rows."""
        problem, total, tested = self.problem, np.zeros(len(mus)), 0.0
        for rows, test, part in problem.by_fold:
            path = RidgePath(part, self.features[:, rows])
            coefs = np.vstack(path.scores * path._gains(mus)[:, None]) @ path.turn.T
            left = (np.tile(part.response, (len(mus), 1)) - coefs @ path.features) * part.root
            held = left @ part.rows.T @ part.white @ problem.held.columns[:, test]
            fitted = (coefs @ self.features[:, test] + held).reshape(len(mus), -1, len(test))
            total += (
                np.square(problem.response[:, test] - fitted).sum(axis=1) @ problem.weights[test]
            )
            tested += problem.weights[test].sum()
        return np.asarray(total * problem.weights.sum() / tested)


def _alike_in_size(groups: Array, width: int) -> Iterator[Array]:
    """The rows as (group, member), a few groups of one size at a time."""
    members = rows_by_label(groups)
    for size in sorted(set(map(len, members))):
        rows = np.array([member for member in members if len(member) == size])
        yield from (rows[part] for part in blocks(len(rows), size * size * width))
