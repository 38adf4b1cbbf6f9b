"""Fellner-Schall steps towards the REML estimates of each mu and the random effects' covariance.

A parameter adds x E to the spherical prior's covariance. E is the identity on a term's components,
or has one entry of a level's covariance, in the effects' principal directions. With b the fit and
C its posterior covariance, minus twice the log likelihood has the gradient

    t - u,    t = trace(E (I - C)),    u = n b'E b / dispersion.

Fellner and Schall multiply each variance by u / t (Wood and Fasiolo, 2017). That is slow where
effects are weak, or where terms compete. So the step is divided by the average information,
n b'E (I - C) E b / dispersion (Gilmour, Thompson and Cullis, 1995), scaled by t / u so that
strong and independent effects still get Fellner and Schall's step.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..engine.least_squares import Vectors
from ..engine.leverage import Leverage
from ..engine.model import PenalizedModel
from ..engine.moments import Moments
from ..engine.noise import Noise
from ..engine.prior import RandomEffects
from ..engine.rows import Point
from .covariances import LEAST_EDF, MIN_RESIDUAL_DF, principal_directions, with_variances
from .quadratic_programme import solve_qp
from .spectrum import MOST_EDF

# Information is local, so one step multiplies a variance by a factor within these.
MIN_FACTOR, MAX_FACTOR = 1e-2, 1e3
# Parameters whose information is all but collinear cannot be told apart, and so move alike.
COLLINEAR = 1e-3
# The working weights' part of the gradient is about a row's leverage. Below this it is not worth a
# pass over the rows.
LEAST_LEVERAGE = 0.01
MOST_STEPS, MAX_CUTS = 100, 100


class Bounds(NamedTuple):
    lowest: Array  # the bounds on each term's mu
    highest: Array
    variances: dict[int, float]  # of the random effects whose mu is given
    grids: list[Array | None]  # for each random effect: the values that its mu may take, if given


class Reml(NamedTuple):
    """The restricted likelihood near one fit, as a function of its penalty."""

    owners: Array  # for each entry: its term, or -1
    noise: Noise
    # Half the gradient of log det H in the coefficients, through the working weights. It is on the
    # model's columns and on the random effects themselves; None where it is negligible.
    drift: Point | None

    def value(self, model: PenalizedModel) -> float:
        moved = 2 * self.drift.dot(model.unscaled(model.solution)) if self.drift else 0.0
        return float(self.noise.deviance(model.prss)) + model.log_determinant + moved

    def term_edf(self, model: PenalizedModel) -> Array:
        return np.bincount(1 + self.owners, model.edf, 1)[1:]

    def mus(self, model: PenalizedModel) -> Array:
        terms, first = np.unique(self.owners, return_index=True)
        return np.asarray(np.sqrt(model.ridge[first[terms >= 0]]))


def _with_root(model: PenalizedModel, root: Array) -> PenalizedModel:
    old = model.moments
    if not old.ranef:
        return model
    return replace(model, moments=Moments(old.products, old.ranef.with_root(root), old.intercept))


class Step:
    """One step in the terms' variances, and the principal directions' variances and covariances."""

    def __init__(self, model: PenalizedModel, reml: Reml, bounds: Bounds) -> None:
        self.model, self.reml, self.bounds = model, reml, bounds
        self.ranef = ranef = model.moments.ranef
        self.terms, effects = len(bounds.lowest), len(ranef.counts)
        self.rotation = principal_directions(ranef, model.ranef_edf)
        self.pairs = [(a, b) for members in ranef.joint for a in members for b in members if a > b]
        # (parameter, direction, direction): the E of those that belong to random effects.
        self.units = np.zeros((effects + len(self.pairs), effects, effects))
        for k, (a, b) in enumerate([*((k, k) for k in range(effects)), *self.pairs]):
            self.units[k, a, b] = self.units[k, b, a] = 1.0
        gradient, information, edf = self._derivatives()
        # Far below the least edf, a direction is aliased with the fixed effects.
        self.level_edf = edf[self.terms :] / np.multiply(ranef.counts, model.moments.n_eta)
        self.is_identified = self.level_edf > LEAST_EDF / 100
        gradient[self.terms :] *= ~self.units[:, ~self.is_identified].any(axis=(1, 2))
        self.moves = self._constrained_step(gradient, information, edf)
        self.gain = float(-self.moves @ (gradient + information @ self.moves / 2))

    def _derivatives(self) -> tuple[Array, Array, Array]:
        """The gradient t - u, the information, and the t (the edf) of the variance parameters."""
        model, (owners, noise, drift) = self.model, self.reml
        count, n_eta = self.terms + len(self.units), model.moments.n_eta
        precision = noise.nobs / noise.design_effect / float(noise.dispersion(model.prss))
        (coef, spherical), ridge = model.solution, np.append(np.zeros(n_eta), model.ridge)
        in_term = np.append(np.full(n_eta, -1), owners)[:, None] == np.arange(count)
        penalized = Vectors(
            (ridge * coef)[:, None] * in_term, np.zeros((len(spherical), count))
        )  # S E b
        t = np.append(self.reml.term_edf(model), np.zeros(len(self.units)))
        for k, unit in enumerate(self.rotation @ self.units @ self.rotation.T, self.terms):
            penalized.spherical[:, k] = self.ranef.times(unit, spherical)
            t[k] = np.vdot(unit, model.ranef_edf)
        u = precision * (coef @ penalized.coef + spherical @ penalized.spherical)
        solved, gradient = model.solve(penalized), t - u
        if drift:
            moves = zip(drift, model.unscaled(solved), strict=True)
            gradient += 2 * sum(
                np.tensordot(gradient_part, move, 2) for gradient_part, move in moves
            )
        average = penalized.coef.T @ (coef[:, None] * in_term - solved.coef)
        average = precision * (
            average + penalized.spherical.T @ (penalized.spherical - solved.spherical)
        )
        variances = slice(count - len(self.pairs))
        edf = t[variances].clip(1e-100)
        return gradient, self._information(average[variances, variances], edf, u[variances]), edf

    def _information(self, average: Array, t: Array, u: Array) -> Array:
        """The scaled average information. Within a set of correlated effects it is diagonal."""
        (owners, noise, _), sizes = self.reml, np.sqrt(average.diagonal().clip(1e-300))
        correlations = (average / sizes / sizes[:, None]).clip(-1, 1)
        for members in self.ranef.joint:
            correlations[np.ix_(*[np.add(members, self.terms)] * 2)] = 0.0
        np.fill_diagonal(correlations, 1.0)
        # The mean shrinkage lies between that of equal effects and that of a single one.
        levels = np.multiply(self.ranef.counts, self.model.moments.n_eta)
        counts = np.append(np.bincount(1 + owners, minlength=1)[1:], levels)
        scales = np.sqrt(t * np.clip(sizes**2 / u.clip(1e-300), t / counts, np.minimum(t, 1)))
        if float(noise.dispersion(self.model.prss)) not in noise.dispersions:  # It is profiled out.
            correlations -= (
                np.outer(t / scales, t / scales) * noise.design_effect / noise.residual_df
            )
        values, vectors = np.linalg.eigh(correlations)
        root = vectors * scales[:, None] * np.sqrt(np.maximum(np.abs(values), COLLINEAR))
        by_pair = [2 * scales[self.terms + a] * scales[self.terms + b] for a, b in self.pairs]
        information = np.diag(np.append(t, by_pair))
        information[: len(t), : len(t)] = root @ root.T
        return information

    def _factor_limits(self, edf: Array) -> tuple[Array, Array]:
        """Bounds on each variance's multiplier. One with a tiny edf may grow further."""
        mus, level_edf = self.reml.mus(self.model), self.level_edf
        lowest = np.append((mus / self.bounds.highest) ** 2, LEAST_EDF / level_edf)
        highest = np.append(
            (mus / self.bounds.lowest) ** 2, (1 - level_edf) / MIN_RESIDUAL_DF * self.is_identified
        )
        max_growth = np.maximum(1 / np.append(edf[: self.terms], level_edf), MAX_FACTOR)
        return lowest.clip(MIN_FACTOR, 1), highest.clip(1, max_growth)

    def _constrained_step(self, gradient: Array, information: Array, edf: Array) -> Array:
        """Minimise the quadratic model, keeping each covariance above its lower bound.

        That is a semidefinite constraint, imposed by cutting planes: each round adds a linear
        constraint along the most violated eigenvector.
        """
        (lowest, highest), eye = self._factor_limits(edf), np.eye(len(edf), len(gradient))
        rows = (self.ranef.root @ self.rotation)[list(self.bounds.variances)]
        fixed = np.pad(
            np.einsum("ea,pab,eb->ep", rows, self.units, rows), ((0, 0), (self.terms, 0))
        )
        normals = np.vstack([eye, -eye, fixed, -fixed])
        floors = np.concatenate([lowest - 1, 1 - highest, np.zeros(2 * len(fixed))])
        sizes, slack = np.sqrt(edf[self.terms :].clip(LEAST_EDF)), np.diag(1 - lowest[self.terms :])
        for _ in range(MAX_CUTS):
            moves = solve_qp(gradient, information, normals, floors)
            moves[: len(edf)] = moves[: len(edf)].clip(lowest - 1, highest - 1)
            if not self.pairs:
                return moves
            excess = (
                (slack + np.tensordot(moves[self.terms :], self.units, 1)) * sizes * sizes[:, None]
            )
            values, vectors = np.linalg.eigh(excess)
            if values[0] > -LEAST_EDF:
                break
            direction = vectors[:, 0] * sizes
            normals = np.vstack(
                [normals, np.append(np.zeros(self.terms), direction @ self.units @ direction)]
            )
            floors = np.append(floors, -direction @ slack @ direction)
        deficit = vectors * np.maximum(-values, 0) @ vectors.T / sizes / sizes[:, None]
        moves[self.terms :] += np.tensordot(self.units, deficit, 2) / self.units.sum(axis=(1, 2))
        return moves

    def taken(self, length: float) -> PenalizedModel:
        """The model after that fraction of the step."""
        moves, eye = length * self.moves, np.eye(len(self.rotation))
        factor = np.linalg.cholesky(eye + np.tensordot(moves[self.terms :], self.units, 1))
        root = with_variances(self.ranef.root @ self.rotation @ factor, self.bounds.variances)
        ridge = self.model.ridge / np.append(1 + moves[: self.terms], 1.0)[self.reml.owners]
        return _with_root(replace(self.model, ridge=ridge), root)


def _minimise_reml(
    model: PenalizedModel, reml: Reml, bounds: Bounds, tolerance: float
) -> PenalizedModel:
    """Steps until one would gain less than `tolerance`, each with a backtracking line search."""
    for _ in range(MOST_STEPS):
        step, length = Step(model, reml, bounds), 1.0
        max_edf = max(MOST_EDF * reml.noise.available_df, reml.term_edf(model).sum())
        while tolerance < length * step.gain < np.inf:
            trial = step.taken(length)
            if reml.value(trial) < reml.value(model) and reml.term_edf(trial).sum() <= max_edf:
                break
            length /= 3
        else:
            break
        model = trial
    return model


def _drift(model: PenalizedModel, noise: Noise) -> Point | None:
    """`Reml.drift` at this fit."""
    approx, moments = model.quadratic, model.moments
    is_material = moments.ranef or model.penalized_edf > LEAST_LEVERAGE * noise.residual_df
    if approx.rows.loss.quadratic or not is_material:
        return None
    factor = moments.factor if moments.ranef else None
    return Leverage(1.0, model.design, model.unscaled(model.hat_root), factor).score(approx)


def fellner_schall(
    start: PenalizedModel, owners: Array, noise: Noise, bounds: Bounds, tolerance: float
) -> tuple[Array, RandomEffects, float]:
    """The REML estimates of the terms' mu and the random effects, and the criterion's change.

    A random effect with a grid takes the best value in it, and the others are then re-estimated.
    """
    reml, bounds = (
        Reml(owners, noise, _drift(start, noise)),
        bounds._replace(variances=dict(bounds.variances)),
    )
    model = _minimise_reml(start, reml, bounds, tolerance)
    for effect, grid in enumerate(bounds.grids):
        if grid is not None and len(grid) > 1:
            roots = (with_variances(model.moments.ranef.root, {effect: mu**-2.0}) for mu in grid)
            tried = [_with_root(model, root) for root in roots]
            best = int(np.argmin(list(map(reml.value, tried))))
            bounds.variances[effect] = grid[best] ** -2.0
            model = _minimise_reml(tried[best], reml, bounds, tolerance)
    mus = reml.mus(model).clip(bounds.lowest, bounds.highest)
    return mus, model.moments.ranef, abs(reml.value(start) - reml.value(model))
