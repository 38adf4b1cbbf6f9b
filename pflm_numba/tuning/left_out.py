"""What a ridge regression predicts for rows that it has not seen, at every mu in closed form."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Array, blocks, rows_by_label
from ..design import Split
from ..problem.ridge import whitener

# Added to one less a leverage, which is zero for a row that has a dummy to itself.
LEAST_REST = 1e-9


class Held(NamedTuple):
    """The rest of the model, which is fitted anew along with the term."""

    columns: Array  # (column, row)
    ridge: Array


class Partialled:
    """A weighted least-squares problem, with the held columns regressed out."""

    def __init__(self, response: Array, weights: Array, held: Held) -> None:
        self.response, self.weights, self.held = response, weights, held
        self.root = np.sqrt(weights)
        scaled = held.columns * self.root
        self.white = whitener(scaled @ scaled.T, held.ridge)
        self.rows = self.white @ scaled  # the held columns' hat matrix is rows' rows

    def rest(self, scaled: Array) -> Array:
        return np.asarray(scaled - scaled @ self.rows.T @ self.rows)

    def take(self, rows: Array) -> "Partialled":
        held = Held(self.held.columns[:, rows], self.held.ridge)
        return Partialled(self.response[rows], self.weights[rows], held)


class RidgePath:
    """Its fits on some features too, in the directions that make every mu a sum of scalars."""

    def __init__(self, problem: Partialled, features: Array) -> None:
        self.problem, self.features = problem, features
        scaled = features * problem.root
        rest = problem.rest(scaled)
        # One side alone would lose the digits of what the held columns leave.
        shrunk = (scaled @ problem.rows.T @ problem.white) * np.sqrt(problem.held.ridge)
        values, self.turn = np.linalg.eigh(rest @ rest.T + shrunk @ shrunk.T)
        self.eigenvalues, self.directions = values.clip(0), self.turn.T @ rest
        self.scores = self.directions @ (problem.response * problem.root)

    def _gains(self, mus: Array) -> Array:
        return np.asarray(1 / (self.eigenvalues + mus[:, None] ** 2))

    def edf(self, mus: Array) -> Array:
        return np.asarray(self._gains(mus) @ self.eigenvalues)

    def norm(self, mu: float) -> float:
        return float(np.linalg.norm(self.scores * self._gains(np.array([mu]))))

    def _residuals(self, mus: Array) -> Array:
        """(mu, row), times the weights' roots."""
        problem = self.problem
        taken = (self.scores * self._gains(mus)) @ self.directions
        return np.asarray(problem.rest(problem.response * problem.root) - taken)

    def fitted(self, mu: float) -> Array:
        residuals = self._residuals(np.array([mu]))[0]
        return np.asarray(self.problem.response - residuals / self.problem.root)

    def leaving_out(self, groups: Array | None, mus: Array) -> Array:
        """(mu, row): each row's prediction from all other rows, or from all other groups."""
        problem, gains, residuals = self.problem, self._gains(mus), self._residuals(mus)
        members = np.arange(residuals.shape[1])[:, None]
        for rows in [members] if groups is None else _alike_in_size(groups, len(self.scores)):
            held, own = problem.rows.T[rows], self.directions.T[rows]  # (group, member, column)
            leverages = np.moveaxis(
                np.tensordot(own[:, :, None] * own[:, None], gains, (3, 1)), 3, 0
            )
            rest = (1 + LEAST_REST) * np.eye(rows.shape[1]) - held @ held.mT - leverages
            if rows.shape[1] == 1:
                residuals[:, rows] /= rest[..., 0]
            else:
                residuals[:, rows] = np.linalg.solve(rest, residuals[:, rows, None])[..., 0]
        return np.asarray(problem.response - residuals / problem.root)

    def by_folds(self, folds: list[Split], mus: Array) -> Iterator[tuple[Array, Array]]:
        """For each fold, its test rows, and their predictions as (mu, row)."""
        for train, test in folds:
            rows = np.delete(np.arange(len(self.problem.root)), test) if train is None else train
            part = self.problem.take(rows)
            path = RidgePath(part, self.features[:, rows])
            coefs = (path.scores * path._gains(mus)) @ path.turn.T
            left = (part.response - coefs @ path.features) * part.root
            held = left @ part.rows.T @ part.white @ self.problem.held.columns[:, test]
            yield test, coefs @ self.features[:, test] + held


def _alike_in_size(groups: Array, width: int) -> Iterator[Array]:
    """The rows as (group, member), a few groups of one size at a time."""
    members = rows_by_label(groups)
    for size in sorted(set(map(len, members))):
        rows = np.array([member for member in members if len(member) == size])
        yield from (rows[part] for part in blocks(len(rows), size * size * width))
