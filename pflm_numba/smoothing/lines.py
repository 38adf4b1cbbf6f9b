"""Both criteria along a line of settings, on which the mu of some terms grow by one factor."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..compiled.threads import map_threads
from ..engine.columns import Block
from ..engine.prior import RandomEffects
from ..engine.products import FoldSums, joined
from ..engine.ranef_cholesky import RanefCholesky
from ..engine.rows import Quadratic, Query, evaluated
from .laplace import Laplace
from .left_out import RowsLeftOut
from .menu import each_eigenproblem
from .ridge_path import RidgePath
from .spectrum import MOST_EDF
from .spherical import Setting, row_span
from .working_model import WorkingModel

REACH = 10.0  # A line in closed form goes down to a mu this many times smaller.


class Leaving(NamedTuple):
    """What is left out: each fold in turn, or else each row or group."""

    folds: bool
    groups: Array | None = None
    most_weight: float = np.inf  # of one row at a time


class Line(NamedTuple):
    factors: Array
    likelihood: Array  # minus twice its log, at each factor
    errors: Array  # (fold, factor): the deviance of the rows left out. It adds up to their mean.


def _blocks(
    model: WorkingModel, approx: Quadratic, setting: Setting, varied: list[int]
) -> tuple[list[Block], Array]:
    """Spherical, with the varied terms last; and the ridge of the entries before those."""
    linearised = model.linearised(approx, setting.scaled(varied, 1 / REACH))
    fixed, *terms = linearised.blocks
    terms = [Block(columns, by / mu) for (columns, by), mu in zip(terms, setting.mus, strict=True)]
    held = [each for k, each in enumerate(terms) if k not in varied]
    own = [terms[k] for k in varied]
    if linearised.is_wide and len(own) > 1:
        columns, by = joined(own)
        span = row_span(approx.products.restricted(own), np.full(by.shape[1], REACH))
        own = [Block(columns, by @ span)]
    ridge = np.append(linearised.fixed_ridge, np.ones(sum(each.width for each in held)))
    return [fixed, *held, *own], ridge.repeat(model.n_eta)


def in_closed_form(
    model: WorkingModel,
    approx: Quadratic,
    setting: Setting,
    varied: list[int],
    leaving: Leaving | None,
) -> Line:
    """From no effect downwards, at one linearisation. It is exact for least squares."""
    blocks, ridge = _blocks(model, approx, setting, varied)
    folds = range(model.rows.fold_count if leaving and leaving.folds else 0)
    train, test = _without_levels(approx.fold_sums(blocks, folds), model.ranef, setting.root)
    paths = each_eigenproblem(lambda k: RidgePath(train[k, 1:, 1:], ridge), list(map(len, train)))
    spectrum = paths[0].spectrum(train[0, 0, 1:], train[0, 0, 0], model.noise)
    factors = spectrum.range()
    # However many observations a row counts as, it has only one degree of freedom to give.
    is_within = (factors >= 1 / REACH) & (
        spectrum.edf(factors) <= MOST_EDF * model.distinct * model.n_eta
    )
    factors = factors[: max(np.count_nonzero(is_within), 1)]
    errors = np.zeros((len(folds), len(factors)))
    for path, trained, tested, out in zip(paths[1:], train[1:], test, errors, strict=True):
        coefs = path.coefs(trained[0, 1:], factors)
        out[:] = tested[0, 0] + np.vecdot(coefs @ tested[1:, 1:] - 2 * tested[0, 1:], coefs)
    if leaving and not leaving.folds:
        directions, gains = paths[0].directions, paths[0].gains(factors)
        by_column = directions.reshape(-1, model.n_eta, directions.shape[1])
        left_out = RowsLeftOut(
            approx.query,
            blocks,
            by_column,
            gains,
            train[0, 0, 1:] @ directions,
            leaving.groups,
            leaving.most_weight,
        )
        errors = model.rows.total(left_out)[None]
    elif len(folds) and not model.rows.loss.quadratic:
        errors += (approx.deviance - approx.pearson) / len(folds)
    return Line(factors, spectrum.criterion(factors), errors)


def _without_levels(found: FoldSums, ranef: RandomEffects, root: Array) -> tuple[Array, Array]:
    """The sums with the random effects regressed out, by each training set's own regression."""
    train, width = np.array([each.matrix for each in found.train]), len(found.train[0].matrix)
    test = np.reshape([each.matrix for each in found.test], (-1, width, width))
    for k, sums in enumerate(found.train if ranef else ()):
        factor = RanefCholesky.of(sums.ranef_gram, ranef.with_root(root))
        shares = factor.forward(ranef.times(root.T, sums.with_ranef))
        train[k] -= shares.T @ shares
        if k:
            effects = ranef.times(root, factor.backward(shares))
            test[k - 1] = found.test[k - 1].quadratic(np.eye(width), -effects)
    return train, test


def errors_at(fit: Laplace, leaving: Leaving) -> Array:
    """As in `Line`, for one converged fit."""
    approx = fit.approx
    if not leaving.folds:
        directions = fit.white.root.T.reshape(-1, fit.n_eta, len(fit.shares))
        given = (
            directions,
            np.ones((1, len(fit.shares))),
            fit.shares,
            leaving.groups,
            leaving.most_weight,
        )
        return approx.rows.total(RowsLeftOut(approx.query, fit.spherical.blocks, *given))
    folds = range(approx.rows.fold_count)
    points = map_threads(
        lambda sums: Laplace(fit.spherical, sums).point,
        approx.fold_sums(fit.spherical.blocks, folds).train[1:],
    )
    tested = approx.rows.run([evaluated(Query(point, fold)) for fold, point in enumerate(points)])
    return np.array(
        [each.held_out * approx.rows.test_weight(fold) for fold, each in enumerate(tested)]
    )
