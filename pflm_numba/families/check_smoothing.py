"""Choosing the check loss's width and level from the residuals of a fit.

A fit draws its own rows towards it. So all is judged on the residuals that they would have if they
were left out, which at an average leverage are u + reach * score(u) (El Karoui and others, 2013).
Each residual is first divided by its row's scale.

- The width minimises the coefficients' asymptotic mean squared error, as in Fasiolo and others
  (2021), for a normal density that matches the residuals near the quantile.
- The level then puts the stated share of those residuals below the fit. That undoes both the bias
  of smoothing, which is outwards, and that of fitting, which is inwards.
"""

import math
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .check_loss import REACH, CheckLoss, calibration_weights

NORMAL = NormalDist()
# Ties, such as many zeros, make the spread at the quantile vanish, and so does a perfect fit. It is
# held above these shares of the untied rows' spread and of the response's own. A narrower loss
# would be slow to solve, and would take the noise for none.
LEAST_OF_RESIDUALS, LEAST_OF_RESPONSE = 0.25, 1e-3
MOST_SPENT = 0.8  # of the rows' degrees of freedom. Beyond, leverages say nothing of new rows.
FULL_MOVES = 6  # Each narrows the loss up to tenfold, so these reach the least width.
POINTS = 1024  # quantiles of the residuals, which stand for more of them


class FittedRows(NamedTuple):
    y: Array
    residuals: Array
    scales: Array  # of their bandwidths in that fit
    counts: Array  # of the observations that each stands for


class Smoothing(NamedTuple):
    loss: CheckLoss
    dispersion: float  # the scores' variance over the curvature, as in a quasi-likelihood
    rounds: int = 0  # of fits that have led to it

    def followed_by(self, new: "Smoothing") -> "Smoothing":
        """Among ties, fit and smoothing can chase each other. So later moves are ever shorter."""
        share = 1 / max(self.rounds + 2 - FULL_MOVES, 1)

        def between(old: float, goal: float) -> float:
            return float(old * (goal / old) ** share)

        moved = {
            name: between(getattr(self.loss, name), getattr(new.loss, name))
            for name in ("level", "width", "density", "unit")
        }
        dispersion = between(self.dispersion, new.dispersion)
        return Smoothing(replace(new.loss, **moved), dispersion, self.rounds + 1)


class _Sample:
    """Weighted values, whose quantiles are those of as many repeated ones."""

    def __init__(self, values: Array, counts: Array) -> None:
        order = np.argsort(values)
        self.values, self.size = values[order], float(counts.sum())
        self.ends = counts[order].cumsum()

    def quantiles(self, shares: Array) -> Array:
        """Between the middles of single observations."""
        places = (np.asarray(shares) * self.size - 0.5).clip(0, max(self.size - 1, 0))
        before, after = (
            self.values[np.searchsorted(self.ends, each).clip(0, len(self.ends) - 1)]
            for each in (places // 1 + 0.5, places // 1 + 1.5)
        )
        return np.asarray(before + places % 1 * (after - before))

    def spread(self, low: float, high: float) -> float:
        """The slope of the normal quantile plot between two of its scores."""
        ends = self.quantiles(np.array([NORMAL.cdf(low), NORMAL.cdf(high)]))
        return float((ends[1] - ends[0]) / (high - low))

    @property
    def overall_spread(self) -> float:
        return self.spread(*(NORMAL.inv_cdf(share) for share in (0.25, 0.75)))

    def spread_at(self, quantile: float) -> float:
        """From its inner side, which outliers reach last. The window narrows at the usual rate."""
        score, half = NORMAL.inv_cdf(quantile), 1.5 * max(self.size, 1) ** -0.2
        outer = max(min(abs(score), NORMAL.inv_cdf(1 - 0.5 / max(self.size, 2))), half)
        return self.spread(
            *sorted(math.copysign(1, score) * each for each in (outer - 2 * half, outer))
        )

    @property
    def points(self) -> Array:
        count = min(max(round(self.size), 2), POINTS)
        return self.quantiles((np.arange(count) + 0.5) / count)


def _below(scaled: Array) -> Array:
    """The smoothed indicator that a residual, in widths, is negative."""
    return np.asarray(np.exp(-np.logaddexp(0, scaled)))


def _reach(residuals: Array, counts: Array, loss: CheckLoss, edf: float) -> float:
    """That at which the rows' leverages add up to the degrees of freedom."""
    from scipy.optimize import brentq

    bends = 2 * loss.curvature(residuals, 0.0, loss.shape)

    def excess(reach: float) -> float:
        return float(counts @ (reach * bends / (1 + reach * bends)) - edf)

    most = REACH * loss.unit
    return most if excess(most) <= 0 else float(brentq(excess, 0, most, xtol=1e-9 * loss.width))


def _calibrated(loss: CheckLoss, unseen: Array, reach: float, spent: float) -> Smoothing:
    """The level, density and dispersion of the fit whose left-out residuals are `unseen`."""
    from scipy.optimize import brentq

    scaled = np.linspace(-REACH, REACH, 40 * int(REACH) + 1)
    chances = _below(scaled)
    moved = loss.width * scaled - reach * chances
    edge = 0.01 * min(loss.quantile, 1 - loss.quantile)

    def below_at(level: float) -> Array:
        return np.interp(unseen - reach * level, moved, chances)

    def excess(level: float) -> float:
        return min(max(float(below_at(level).mean()), edge), 1 - edge) - level

    level = float(brentq(excess, 0, 1))
    below = below_at(level)
    bends = below * (1 - below) / loss.width
    # Without residuals near the fit, a normal density stands in.
    least = 0.1 * NORMAL.pdf(NORMAL.inv_cdf(loss.quantile)) / (loss.unit + reach)
    density = max(float(np.mean(bends / (1 + reach * bends))), least)
    variance = max(float(np.mean((level - below) ** 2)), 0.01 * edge)
    found = replace(loss, level=level, density=density / (1 - spent))
    return Smoothing(found, variance / (2 * density))


def _untied_spread(residuals: Array, rows: FittedRows, weights: Array) -> float:
    """With the rows that share a response counted as one."""
    _, codes = np.unique(rows.y, return_inverse=True)
    return _Sample(residuals, weights / np.bincount(codes, rows.counts)[codes]).overall_spread


def first_smoothing(quantile: float, rows: FittedRows) -> Smoothing:
    """As wide as the response, so that the first fit is nearly least squares, and is soon found."""
    y, residuals, _, counts = rows
    sample, untied = _Sample(residuals, counts), _untied_spread(residuals, rows, counts)
    spread = max(sample.overall_spread, LEAST_OF_RESIDUALS * untied) or float(abs(y[0])) or 1.0
    loss = CheckLoss(quantile, quantile, spread, 0.0, spread, spread)
    return _calibrated(loss, sample.points - sample.quantiles(np.array(quantile)), 0.0, 0.0)


def best_smoothing(loss: CheckLoss, rows: FittedRows, edf: float, scales: Array) -> Smoothing:
    """For these `scales`, from a fit under this loss with so many degrees of freedom."""
    residuals = rows.residuals / rows.scales
    spent = min(max(edf, 1) / rows.counts.sum(), MOST_SPENT)
    counts = rows.counts * calibration_weights(scales)
    reach = _reach(residuals, counts, loss, spent * counts.sum())
    unseen = residuals + 2 * reach * loss.score(residuals, 0.0, loss.shape)
    unseen *= rows.scales / scales
    least = max(
        LEAST_OF_RESIDUALS * _untied_spread(unseen, rows, counts), LEAST_OF_RESPONSE * loss.spread
    )
    sample, score = _Sample(unseen, counts), NORMAL.inv_cdf(loss.quantile)
    unit = max(sample.spread_at(loss.quantile), least)
    # Hall and Sheather's 2 z^2 + 1 stands for 2 z^2, which vanishes at the median.
    width = unit * (18 / math.pi**4 * spent / (2 * score**2 + 1) / NORMAL.pdf(score)) ** (1 / 3)
    centred = sample.points - sample.quantiles(np.array(loss.quantile))
    return _calibrated(replace(loss, width=float(width), unit=unit), centred, reach, spent)
