"""Steps towards the likeliest mu of every term and covariance of every random effect, together.

A parameter adds x E to the spherical prior's covariance. E is the identity on a term's components,
or has one entry of a level's covariance, in the effects' principal directions. With b the fit and
C its posterior covariance, minus twice the log likelihood has the gradient

    t - u,    t = trace(E (I - C)),    u = n b'E b / dispersion.

Fellner and Schall multiply each variance by u / t (Wood and Fasiolo, 2017). That crawls where
effects are weak, or where terms compete. So the step is divided by the average information,
n b'E (I - C) E b / dispersion (Gilmour, Thompson and Cullis, 1995), scaled by t / u so that
strong and independent effects still get Fellner and Schall's step.
"""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .covariances import LEAST_EDF, LEAST_REST, principal_directions, with_variances
from .laplace import Laplace
from .quadratic_programme import least_within
from .spectrum import MOST_EDF
from .spherical import Setting

# Information is local, so one step multiplies a variance by a factor within these.
LEAST_FACTOR, MOST_FACTOR = 1e-2, 1e3
# Parameters whose information is all but collinear cannot be told apart, and so move alike.
COLLINEAR = 1e-3
MOST_STEPS, MOST_CUTS = 100, 100


class Bounds(NamedTuple):
    lowest: Array  # each term's mu, as is the next
    highest: Array
    variances: dict[int, float]  # of the random effects whose mu is given


class Step:
    """Its parameters are the terms' variances, the directions' variances, and their covariances."""

    def __init__(self, laplace: Laplace, bounds: Bounds) -> None:
        self.laplace, self.bounds, ranef = laplace, bounds, laplace.ranef
        self.terms, effects = len(laplace.setting.mus), len(ranef.counts)
        self.rotation = principal_directions(ranef, laplace.ranef_edf)
        self.pairs = [(a, b) for members in ranef.joint for a in members for b in members if a > b]
        # (parameter, direction, direction): the E of those that belong to random effects.
        self.units = np.zeros((effects + len(self.pairs), effects, effects))
        for k, (a, b) in enumerate([*((k, k) for k in range(effects)), *self.pairs]):
            self.units[k, a, b] = self.units[k, b, a] = 1.0
        gradient, information, edf = self._derivatives()
        # With far less than the least edf, the fixed effects leave a direction nothing to learn.
        self.shares = edf[self.terms :] / np.multiply(ranef.counts, laplace.n_eta)
        self.is_seen = self.shares > LEAST_EDF / 100
        gradient[self.terms :] *= ~self.units[:, ~self.is_seen].any(axis=(1, 2))
        self.moves = self._best_moves(gradient, information, edf)
        self.gain = float(-self.moves @ (gradient + information @ self.moves / 2))

    def _derivatives(self) -> tuple[Array, Array, Array]:
        """The gradient and the information, and the variances' t."""
        laplace = self.laplace
        spherical = self.laplace.spherical
        count = self.terms + len(self.units)
        (coef, effects), precision = laplace.solution, laplace.noise.nobs / laplace.dispersion
        owned = laplace.linearised.owners[:, None, None] == np.arange(count)
        moved = spherical.by_entry(spherical.by_component(coef)[:, :, None] * owned)  # E b
        level_moved = np.zeros((len(effects), count))
        t = np.append(laplace.term_edf, np.zeros(len(self.units)))
        for k, unit in enumerate(self.rotation @ self.units @ self.rotation.T, self.terms):
            level_moved[:, k] = laplace.ranef.times(unit, effects)
            t[k] = np.vdot(unit, laplace.ranef_edf)
        u = precision * (coef @ moved + effects @ level_moved)
        solved, level_solved = laplace.solve(moved, level_moved)
        gradient = t - u
        if laplace.linearised.drift:
            drift, level_drift = spherical.gradient(laplace.linearised.drift)
            gradient += 2 * (drift @ solved + level_drift @ level_solved)
        average = precision * (
            moved.T @ (moved - solved) + level_moved.T @ (level_moved - level_solved)
        )
        own = slice(count - len(self.pairs))
        edf = t[own].clip(1e-100)
        return gradient, self._information(average[own, own], edf, u[own]), edf

    def _information(self, average: Array, t: Array, u: Array) -> Array:
        """From that of the variances. Within a set of effects it is diagonal, as expected."""
        laplace, sizes = self.laplace, np.sqrt(average.diagonal().clip(1e-300))
        correlations = (average / sizes / sizes[:, None]).clip(-1, 1)
        for members in laplace.ranef.joint:
            correlations[np.ix_(*[np.add(members, self.terms)] * 2)] = 0.0
        np.fill_diagonal(correlations, 1.0)
        # The mean shrinkage lies between that of equal effects and that of a single one.
        widths = np.bincount(laplace.linearised.owners, minlength=self.terms).clip(1)
        counts = laplace.n_eta * np.append(widths, laplace.ranef.counts)
        scales = np.sqrt(t * np.clip(sizes**2 / u.clip(1e-300), t / counts, np.minimum(t, 1)))
        if laplace.dispersion not in laplace.noise.dispersions:  # It is free, and takes its share.
            correlations -= np.outer(t / scales, t / scales) / laplace.noise.residual_df
        values, vectors = np.linalg.eigh(correlations)
        root = vectors * scales[:, None] * np.sqrt(np.maximum(np.abs(values), COLLINEAR))
        by_pair = [2 * scales[self.terms + a] * scales[self.terms + b] for a, b in self.pairs]
        information = np.diag(np.append(t, by_pair))
        information[: len(t), : len(t)] = root @ root.T
        return information

    def _factor_limits(self, edf: Array) -> tuple[Array, Array]:
        """What each variance may be multiplied by. One with next to no effect may grow further."""
        mus, shares = self.laplace.setting.mus, self.shares
        lowest = np.append((mus / self.bounds.highest) ** 2, LEAST_EDF / shares)
        highest = np.append(
            (mus / self.bounds.lowest) ** 2, (1 - shares) / LEAST_REST * self.is_seen
        )
        room = np.maximum(1 / np.append(edf[: self.terms], shares), MOST_FACTOR)
        return lowest.clip(LEAST_FACTOR, 1), highest.clip(1, room)

    def _best_moves(self, gradient: Array, information: Array, edf: Array) -> Array:
        """The quadratic's minimum, where each covariance stays above its lower limits.

        That holds along every direction. Those along which it fails are added one at a time.
        """
        (lowest, highest), eye = self._factor_limits(edf), np.eye(len(edf), len(gradient))
        rows = (self.laplace.setting.root @ self.rotation)[list(self.bounds.variances)]
        given = np.pad(
            np.einsum("ea,pab,eb->ep", rows, self.units, rows), ((0, 0), (self.terms, 0))
        )
        normals = np.vstack([eye, -eye, given, -given])
        floors = np.concatenate([lowest - 1, 1 - highest, np.zeros(2 * len(given))])
        sizes, spare = np.sqrt(edf[self.terms :].clip(LEAST_EDF)), np.diag(1 - lowest[self.terms :])
        for _ in range(MOST_CUTS):
            moves = least_within(gradient, information, normals, floors)
            moves[: len(edf)] = moves[: len(edf)].clip(lowest - 1, highest - 1)
            if not self.pairs:
                return moves
            excess = (
                (spare + np.tensordot(moves[self.terms :], self.units, 1)) * sizes * sizes[:, None]
            )
            values, vectors = np.linalg.eigh(excess)
            if values[0] > -LEAST_EDF:
                break
            way = vectors[:, 0] * sizes
            normals = np.vstack([normals, np.append(np.zeros(self.terms), way @ self.units @ way)])
            floors = np.append(floors, -way @ spare @ way)
        missing = vectors * np.maximum(-values, 0) @ vectors.T / sizes / sizes[:, None]
        moves[self.terms :] += np.tensordot(self.units, missing, 2) / self.units.sum(axis=(1, 2))
        return moves

    def setting(self, share: float) -> Setting:
        """After that share of the step."""
        (kernels, mus, root), moves = self.laplace.setting, share * self.moves
        factor = np.linalg.cholesky(
            np.eye(len(root)) + np.tensordot(moves[self.terms :], self.units, 1)
        )
        root = with_variances(root @ self.rotation @ factor, self.bounds.variances)
        return Setting(kernels, mus / np.sqrt(1 + moves[: self.terms]), root)


def climbed(laplace: Laplace, bounds: Bounds, tolerance: float) -> Laplace:
    """At the likeliest setting of this linearisation, once a step would gain too little."""
    for _ in range(MOST_STEPS if len(laplace.setting.mus) + len(laplace.ranef) else 0):
        step, share = Step(laplace, bounds), 1.0
        room = max(MOST_EDF * laplace.noise.residual_df, laplace.term_edf.sum())
        while tolerance < share * step.gain < np.inf:
            there = Laplace.of(laplace.linearised, step.setting(share))
            if there.rise_from(laplace) < 0 and there.term_edf.sum() <= room:
                break
            share /= 3
        else:
            break
        laplace = there
    return laplace
