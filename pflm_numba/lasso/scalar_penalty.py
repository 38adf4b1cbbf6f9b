"""Each fold's penalty on the scalars, at any lam.

A scalar or a group with the size u and the weight w adds

    lam w (l1_ratio u + (1 - l1_ratio) u^2 / 2).

A scalar's size is its coefficient times its standard deviation, and its weight is its penalty
factor. A group's size is the standard deviation of its contribution, and its weight also has
the square root of its rank (Yuan and Lin, 2006; Simon and Tibshirani, 2012).
"""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..compiled.groups import Groups
from ..compiled.path import Penalty
from ..design.options import Options
from ..engine.groups import singles, stacked, taken
from .fold_solver import FoldSolver


class FirstStage(NamedTuple):
    """What an adaptive or relaxed penalty takes from the lasso."""

    norms: Array  # (fold, mu, lam, slot)
    is_relaxed: bool


class ScalarPenalty:
    def __init__(self, folds: FoldSolver, options: Options) -> None:
        layout, self.l1_ratio = folds.layout, float(options.l1_ratio[0])
        self.groups: list[Groups] | None = None  # for each fold, of all penalised scalars
        # (fold, scalar), as are the next two. A group's norm is in standard deviations already.
        self.deviations = folds.deviations
        self.units = self.deviations if options.standardize else np.ones_like(self.deviations)
        self.weights = np.broadcast_to(layout.penalty_factors, self.units.shape)
        if folds.grouping:
            self.groups, ranks = folds.grouping
            self.deviations = np.where(ranks < 0, self.deviations, ranks > 0)
            self.units = np.where(ranks < 0, self.units, 1.0)
            self.weights = self.weights * np.sqrt(np.abs(ranks).clip(1))
        self.factors = self.weights * self.units
        self.is_plain = self.l1_ratio == 1 and not self.groups
        self._last: tuple[Array, Groups] | None = None  # a working set, and its groups

    @property
    def relative_weights(self) -> Array:
        """(fold, scalar): the penalty on a standard deviation, as a fraction of the heaviest."""
        relative_weights = self.factors / np.where(self.deviations > 0, self.deviations, np.inf)
        return np.asarray(relative_weights / (relative_weights.max(initial=0) or 1))

    @property
    def halving_lam(self) -> float:
        """The lam at which an elastic net's ridge equals a typical scalar's variance."""
        ridges = (1 - self.l1_ratio) / 2 * self.weights * self.units**2
        varies = self.deviations > 0
        return (
            float(np.median(self.deviations[varies] ** 2 / ridges[varies])) if varies.any() else 1.0
        )

    def on(self, working: Array, lams: Array, first: FirstStage | None = None) -> Penalty:
        """The penalty on each fold's `working` set.

        A second stage keeps out all that the lasso left at zero. The adaptive lasso (Zou, 2006)
        divides each threshold by the scalar's first size, in units of that threshold. The relaxed
        lasso (Meinshausen, 2007) here leaves the others unpenalised.
        """
        weights, units = (
            np.take_along_axis(each, working, axis=1)[:, None, None]
            for each in (self.weights, self.units)
        )
        halves = lams[:, None] / 2 * weights
        thresholds, l2 = halves * (self.l1_ratio * units), halves * ((1 - self.l1_ratio) * units**2)
        if first:
            numerators = (self.l1_ratio * halves) ** 2 * (units > 0) * (not first.is_relaxed)
            thresholds, l2 = np.full(first.norms.shape, np.inf), l2 * (not first.is_relaxed)
            np.divide(numerators, first.norms, out=thresholds, where=first.norms > 0)
        if self._last is None or not np.array_equal(self._last[0], working):
            groups = singles(*working.shape[::-1])
            if self.groups:
                groups = stacked(list(map(taken, self.groups, working)))
            self._last = working.copy(), groups
        thresholds, l2 = np.ascontiguousarray(thresholds), np.ascontiguousarray(l2[:, 0])
        return Penalty(thresholds, l2, self._last[1])
