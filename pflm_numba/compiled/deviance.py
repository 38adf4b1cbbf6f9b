"""The penalised binomial or Poisson deviance at a point, and its duality gap."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .cholesky import append, solve_lower, solve_upper
from .jit import allocating_step, inlined, integer, keep_apart, step
from .lasso import DEPENDENT
from .vectors import add_scaled, dot

BINOMIAL, POISSON = range(2)


class Glm(NamedTuple):
    family: int
    columns: Array  # (column, row)
    y: Array
    weights: Array
    offset: Array
    ridge: Array  # by column, as are the next three
    threshold: Array
    coef: Array
    pull: Array  # minus half the deviance's gradient
    eta: Array  # by row, as are the rest
    mean: Array
    residual: Array  # weighted


@step
def variance(family: int, mean: float) -> float:
    return mean * (1 - mean) if family == BINOMIAL else mean


@step
def _entropy(x: float) -> float:
    return x * math.log(x) if x > 0 else 0.0


@step
def saturated(glm: Glm) -> float:
    """The part of the deviance that depends on y alone."""
    total = 0.0
    if glm.family == POISSON:
        for i in range(len(glm.y)):
            total += 2 * glm.weights[i] * (_entropy(glm.y[i]) - glm.y[i])
    return total


@step
def evaluate(glm: Glm) -> float:
    """Update `eta`, `mean` and `residual`; return the objective less its saturated part."""
    keep_apart()
    rows, total = len(glm.y), 0.0
    for i in range(rows):
        glm.eta[i] = glm.offset[i]
    for j in range(len(glm.coef)):
        if glm.coef[j] != 0:
            add_scaled(glm.eta, glm.coef[j], glm.columns[j], rows)
            total += glm.ridge[j] * glm.coef[j] ** 2 + 2 * glm.threshold[j] * abs(glm.coef[j])
    for i in range(rows):
        if glm.weights[i] > 0:
            eta = glm.eta[i]
            if glm.family == BINOMIAL:
                odds = math.exp(-abs(eta))
                glm.mean[i] = (1.0 if eta > 0 else odds) / (1 + odds)
                cumulant = max(eta, 0.0) + math.log(1 + odds)
            else:
                glm.mean[i] = cumulant = math.exp(eta)
            glm.residual[i] = glm.weights[i] * (glm.y[i] - glm.mean[i])
            total += 2 * glm.weights[i] * (cumulant - glm.y[i] * eta)
    return total


@step
def correlate(glm: Glm, residual: Array, out: Array) -> None:
    keep_apart()
    for j in range(len(out)):
        out[j] = dot(glm.columns[j], residual, len(residual))


@step
def penalty_gap(glm: Glm, pull: Array) -> tuple[float, float]:
    """The penalties' share of the gap at a dual point, and the factor that makes it feasible."""
    keep_apart()
    shrink, gap = 1.0, 0.0
    for j in range(len(pull)):
        if glm.threshold[j] > 0 and abs(pull[j]) * shrink > glm.threshold[j]:
            shrink = glm.threshold[j] / abs(pull[j])
    for j in range(len(pull)):
        if glm.ridge[j] > 0:
            gap += (shrink * pull[j] - glm.ridge[j] * glm.coef[j]) ** 2 / glm.ridge[j]
        elif glm.threshold[j] > 0 and glm.coef[j] != 0:
            gap += 2 * (glm.threshold[j] * abs(glm.coef[j]) - shrink * pull[j] * glm.coef[j])
    return gap, shrink


@inlined
def _balanced_residual(glm: Glm) -> Array:
    """The residual after a Newton step on the unpenalised columns, to which it is orthogonal."""
    rows, count = len(glm.y), integer(0)
    free = np.zeros(len(glm.coef), np.int64)
    for j in range(len(free)):
        if glm.ridge[j] == 0 and glm.threshold[j] == 0:
            free[count], count = j, count + 1
    bent, factor = np.zeros((count, rows)), np.zeros((count, count))
    move, residual = np.zeros(count), np.zeros(rows)
    for a in range(count):
        column = glm.columns[free[a]]
        for i in range(rows):
            bent[a, i] = glm.weights[i] * variance(glm.family, glm.mean[i]) * column[i]
        for b in range(a):
            move[b] = dot(bent[b], column, rows)
        own = dot(bent[a], column, rows)
        append(factor, a, move, own, DEPENDENT * own)
    for a in range(count):
        move[a] = glm.pull[free[a]]
    solve_lower(factor, count, move)
    solve_upper(factor, count, move)
    add_scaled(residual, 1.0, glm.residual, rows)
    for a in range(count):
        add_scaled(residual, -move[a], bent[a], rows)
    return residual


@allocating_step
def duality_gap(glm: Glm) -> float:
    """The gap at the balanced residual, scaled until it is feasible; infinite if none is."""
    keep_apart()
    residual, pull = _balanced_residual(glm), np.zeros(len(glm.coef))
    correlate(glm, residual, pull)
    gap, shrink = penalty_gap(glm, pull)
    for i in range(len(glm.y)):
        if glm.weights[i] > 0:
            # The loss's share is the deviance between the dual point's mean and the primal's.
            dual, eta = glm.y[i] - shrink * residual[i] / glm.weights[i], glm.eta[i]
            if dual < -1e-12 or (glm.family == BINOMIAL and dual > 1 + 1e-12):
                return math.inf
            if glm.family == BINOMIAL:
                cumulant = max(eta, 0.0) - math.log(max(glm.mean[i], 1 - glm.mean[i]))
                share = _entropy(dual) + _entropy(1 - dual) + cumulant - dual * eta
            else:
                share = _entropy(dual) - dual + glm.mean[i] - dual * eta
            gap += 2 * glm.weights[i] * share
    return max(gap, 0.0)
