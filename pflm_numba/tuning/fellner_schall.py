"""Steps towards the likeliest mu of every term and covariance of every random effect, together.

A parameter adds x E to the spherical prior's covariance. E is the identity on a term's components,
or on one principal direction of a level's effects; or it turns one such direction towards another.
With b the fit and C its posterior covariance, minus twice the log likelihood has the gradient

    t - u,    t = trace(E (I - C)),    u = n b'E b / dispersion.

Fellner and Schall multiply each variance by u / t (Wood and Fasiolo, 2017). That crawls where
effects are weak, or where terms compete. So the step is divided by the average information,
n b'E (I - C) E b / dispersion (Gilmour, Thompson and Cullis, 1995), scaled by t / u so that
strong and independent effects still get Fellner and Schall's step.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..engine.prior import Levels
from .laplace import Laplace
from .spectrum import MOST_EDF
from .spherical import Setting

# One step multiplies a variance by a factor within these. Information is local.
LEAST_FACTOR, MOST_FACTOR = 1e-2, 1e3
# A level's edf stays this far from 0, so that its gradient is clear of rounding, and it can come
# back. It stays this far from 1 where there is no noise at all.
LEAST_EDF, LEAST_REST = 1e-8, 1e-11
# Parameters whose information is all but collinear cannot be told apart, and so move alike.
COLLINEAR = 1e-4
MOST_STEPS, MOST_HALVINGS = 50, 6


class Bounds(NamedTuple):
    lowest: Array  # each term's mu, as is the next
    highest: Array
    variances: dict[int, float]  # of the random effects whose mu is given


class _Turn(NamedTuple):
    """The parameter of a covariance at (`row`, `column`), among its principal directions."""

    row: int
    column: int


def with_variances(root: Array, variances: dict[int, float]) -> Array:
    """The root with the same correlations, and with the variances that are given."""
    root = root.copy()
    for effect, variance in variances.items():
        root[effect] *= np.sqrt(variance / (root[effect] @ root[effect]))
    return root


def principal_directions(levels: Levels, edf: Array) -> Array:
    """A rotation of each set of spherical effects, to those that the data determine best first."""
    rotation = np.eye(len(edf))
    for members in (np.ix_(each, each) for each in levels.joint if len(each) > 1):
        rotation[members] = np.linalg.eigh(edf[members])[1][:, ::-1]
    return rotation


class Step:
    def __init__(self, laplace: Laplace, bounds: Bounds) -> None:
        self.laplace, self.bounds, levels = laplace, bounds, laplace.levels
        self.terms = len(laplace.setting.mus)
        self.rotation = principal_directions(levels, laplace.level_edf)
        self.turns = [
            _Turn(a, b) for members in levels.joint for a in members for b in members if a >= b
        ]
        gradient, information, edf = self._derivatives()
        self.moves = _bounded_newton(gradient, information, *self._limits(edf), self._constraints())
        self.gain = float(-self.moves @ (gradient + information @ self.moves / 2))

    def _matrices(self) -> Iterator[Array]:
        """Each turn's E."""
        for row, column in self.turns:
            outer = np.outer(self.rotation[:, row], self.rotation[:, column])
            yield outer if row == column else outer + outer.T

    def _derivatives(self) -> tuple[Array, Array, Array]:
        """The gradient, the information and t."""
        laplace, count = self.laplace, self.terms + len(self.turns)
        (coef, effects), precision = laplace.solution, laplace.noise.nobs / laplace.dispersion
        owned = laplace.linearised.owners[:, None, None] == np.arange(count)
        moved = laplace.spherical.by_entry(laplace.spherical.by_component(coef)[:, :, None] * owned)
        by_level, t = np.zeros((len(effects), count)), np.zeros(count)
        t[: self.terms] = laplace.term_edf
        for k, matrix in enumerate(self._matrices(), self.terms):
            by_level[:, k] = laplace.levels.times(matrix, effects)
            t[k] = np.vdot(matrix, laplace.level_edf)
        u = precision * (coef @ moved + effects @ by_level)
        solved, level_solved = laplace.solve(moved, by_level)
        information = moved.T @ (moved - solved) + by_level.T @ (by_level - level_solved)
        gradient = t - u
        if laplace.linearised.drift:
            drift, level_drift = laplace.spherical.gradient(laplace.linearised.drift)
            gradient += 2 * (drift @ solved + level_drift @ level_solved)

        # A turn takes its scale from the two directions, and costs what the weaker one does.
        places = {turn: k for k, turn in enumerate(self.turns, self.terms)}
        ends = [(k, k) for k in range(self.terms)]
        ends += [(places[_Turn(a, a)], places[_Turn(b, b)]) for a, b in self.turns]
        weaker, stronger = np.transpose(ends)
        ratios = t.clip(1e-300) / np.maximum(u, 1e-12 * t.clip(1e-288))
        scales = (ratios[weaker] * ratios[stronger]) ** 0.25
        information *= precision * scales * scales[:, None]
        information += np.diag(2 * gradient[weaker].clip(0) * (weaker != stronger))
        if (
            np.ptp(laplace.noise.dispersions)
            and laplace.dispersion not in laplace.noise.dispersions
        ):
            information -= np.outer(t, t) / laplace.noise.freedom  # which the dispersion takes
        return gradient, _positive_definite(information, t), t

    def _limits(self, edf: Array) -> tuple[Array, Array]:
        laplace, mus = self.laplace, self.laplace.setting.mus
        lower, upper = np.full(len(edf), -np.inf), np.full(len(edf), np.inf)
        lower[: self.terms] = np.maximum((mus / self.bounds.highest) ** 2, LEAST_FACTOR)
        upper[: self.terms] = np.minimum((mus / self.bounds.lowest) ** 2, MOST_FACTOR)
        for k, (row, column) in enumerate(self.turns, self.terms):
            if row == column:
                share = edf[k] / laplace.levels.counts[row] / laplace.depth
                lower[k] = max(LEAST_EDF / max(share, 1e-300), LEAST_FACTOR)
                # With far less than that, the fixed effects leave the levels nothing.
                upper[k] = min((1 - share) / LEAST_REST, MOST_FACTOR) * (share > LEAST_EDF / 100)
        return np.minimum(lower - 1, 0), np.maximum(upper - 1, 0)

    def _constraints(self) -> Array:
        """Each row has the changes in a variance that is given."""
        rows = self.laplace.setting.root[list(self.bounds.variances)]
        found = np.zeros((len(rows), self.terms + len(self.turns)))
        for k, matrix in enumerate(self._matrices() if len(rows) else (), self.terms):
            found[:, k] = np.vecdot(rows @ matrix, rows) / np.vecdot(rows, rows)
        return found

    def setting(self, share: float) -> Setting:
        """After that share of the step."""
        (kernels, mus, root), moves = self.laplace.setting, share * self.moves
        factors = np.sqrt(np.maximum(1 + moves, 0))
        turned, sizes = np.eye(len(root)), np.ones(len(root))
        for k, (row, column) in enumerate(self.turns, self.terms):
            if row == column:
                sizes[row] = factors[k]
            else:
                turned[row, column] = moves[k]
        root = with_variances(root @ self.rotation @ turned * sizes, self.bounds.variances)
        return Setting(kernels, mus / factors[: self.terms], root)


def _positive_definite(information: Array, edf: Array) -> Array:
    scales = np.sqrt(np.maximum(information.diagonal(), 1e-6 * edf**2 + 1e-200))
    values, vectors = np.linalg.eigh(information / scales / scales[:, None])
    root = vectors * scales[:, None] * np.sqrt(np.maximum(np.abs(values), COLLINEAR))
    return np.asarray(root @ root.T)


def _bounded_newton(
    gradient: Array, information: Array, lower: Array, upper: Array, constraints: Array
) -> Array:
    """The minimum of a quadratic within limits that hold zero, by the active-set method."""
    scales = np.sqrt(information.diagonal())
    moves, held = (
        np.zeros(len(gradient)),
        (lower == 0) & (gradient > 0) | (upper == 0) & (gradient < 0),
    )
    while len(free := np.flatnonzero(~held)):  # Each round holds one more.
        basis = np.diag(1 / scales[free])
        if len(constraints):
            _, sizes, vectors = np.linalg.svd(constraints[:, free] @ basis)
            basis = basis @ vectors[np.count_nonzero(sizes > 1e-12 * sizes[0]) :].T
        slope, way = (gradient + information @ moves)[free], np.zeros(len(moves))
        way[free] = -basis @ np.linalg.solve(
            basis.T @ information[free][:, free] @ basis, slope @ basis
        )
        room = np.where(way > 0, upper, lower) - moves
        shares = np.divide(room, way, out=np.full(len(way), np.inf), where=way != 0)
        moves += min(shares.min(), 1) * way
        if shares.min() >= 1:
            break
        held[shares.argmin()] = True
    return moves


def climbed(laplace: Laplace, bounds: Bounds, tolerance: float) -> Laplace:
    """At the likeliest setting of this linearisation, once a step would gain too little."""
    room = MOST_EDF * laplace.noise.freedom
    for _ in range(MOST_STEPS if len(laplace.setting.mus) + len(laplace.levels) else 0):
        if not (step := Step(laplace, bounds)).gain > tolerance:
            break
        for halvings in range(MOST_HALVINGS):
            there = Laplace.of(laplace.linearised, step.setting(0.5**halvings))
            if there.rise_from(laplace) < 0 and there.term_edf.sum() <= max(
                room, laplace.term_edf.sum()
            ):
                break
        else:
            break
        laplace, gained = there, laplace.rise_from(there)
        if gained < tolerance:
            break
    return laplace
