"""Choosing the smoothed check loss's bandwidth and level from the residuals of a fit.

In-sample residuals u are shrunk towards zero, so both are chosen from approximate leave-one-out
residuals, u + kappa psi(u) (El Karoui et al., 2013). Here psi is the loss's derivative, and a row's
leverage is kappa psi' / (1 + kappa psi'). Each residual is first divided by its row's scale.

- The bandwidth minimises the coefficients' asymptotic mean squared error (Fasiolo et al., 2021),
  for a normal density that matches the residuals near the quantile.
- The level then puts the nominal fraction of the leave-one-out residuals below zero. That corrects
  both the smoothing bias, away from the median, and the overfitting bias, towards it.
"""

import math
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .check_loss import SATURATION, CheckLoss, calibration_weights

NORMAL = NormalDist()
# Ties, such as many zeros, make the spread at the quantile vanish, and so does a perfect fit. It is
# bounded below by these fractions of the untied residuals' spread and of the response's. A smaller
# bandwidth would be slow to solve, and would treat the data as noiseless.
MIN_RESIDUAL_FRACTION, MIN_RESPONSE_FRACTION = 0.25, 1e-3
MAX_LEVERAGE = 0.8  # the cap on edf / n, beyond which the leave-one-out approximation fails
UNDAMPED_ROUNDS = 6  # Each shrinks the bandwidth up to tenfold, so these reach its minimum.
MAX_POINTS = 1024  # A larger sample of residuals is summarised by this many quantiles.


class FittedRows(NamedTuple):
    y: Array
    residuals: Array
    scales: Array  # the rows' relative bandwidths in that fit
    counts: Array  # frequency weights


class Smoothing(NamedTuple):
    loss: CheckLoss
    dispersion: float  # the scores' variance over the curvature, as in a quasi-likelihood
    rounds: int = 0  # the number of updates so far

    def damped_update(self, new: "Smoothing") -> "Smoothing":
        """Step towards `new`. Later steps are damped, since with ties the iteration can cycle."""
        step_length = 1 / max(self.rounds + 2 - UNDAMPED_ROUNDS, 1)

        def interpolate(old: float, target: float) -> float:
            return float(old * (target / old) ** step_length)

        updated = {
            name: interpolate(getattr(self.loss, name), getattr(new.loss, name))
            for name in ("level", "width", "density", "unit")
        }
        dispersion = interpolate(self.dispersion, new.dispersion)
        return Smoothing(replace(new.loss, **updated), dispersion, self.rounds + 1)


class _WeightedSample:
    """A sample with frequency weights, whose quantiles are those of the repeated values."""

    def __init__(self, values: Array, counts: Array) -> None:
        order = np.argsort(values)
        self.values, self.size = values[order], float(counts.sum())
        self.cumulative_counts = counts[order].cumsum()

    def quantiles(self, probabilities: Array) -> Array:
        """Hazen's quantiles: the k-th of n order statistics is at probability (k - 1/2) / n."""
        positions = (np.asarray(probabilities) * self.size - 0.5).clip(0, max(self.size - 1, 0))
        before, after = (
            self.values[
                np.searchsorted(self.cumulative_counts, rank).clip(
                    0, len(self.cumulative_counts) - 1
                )
            ]
            for rank in (positions // 1 + 0.5, positions // 1 + 1.5)
        )
        return np.asarray(before + positions % 1 * (after - before))

    def spread(self, low: float, high: float) -> float:
        """The slope of the normal Q-Q plot between the normal scores `low` and `high`."""
        ends = self.quantiles(np.array([NORMAL.cdf(low), NORMAL.cdf(high)]))
        return float((ends[1] - ends[0]) / (high - low))

    @property
    def overall_spread(self) -> float:
        return self.spread(*(NORMAL.inv_cdf(p) for p in (0.25, 0.75)))

    def spread_at(self, quantile: float) -> float:
        """The Q-Q slope at a quantile, in a window whose width is of order n^(-1/5).

        The window lies on the side towards the median, which is the more robust to outliers.
        """
        z, half_window = NORMAL.inv_cdf(quantile), 1.5 * max(self.size, 1) ** -0.2
        outer = max(min(abs(z), NORMAL.inv_cdf(1 - 0.5 / max(self.size, 2))), half_window)
        return self.spread(
            *sorted(math.copysign(1, z) * end for end in (outer - 2 * half_window, outer))
        )

    @property
    def points(self) -> Array:
        count = min(max(round(self.size), 2), MAX_POINTS)
        return self.quantiles((np.arange(count) + 0.5) / count)


def _smooth_indicator(scaled: Array) -> Array:
    """The smoothed indicator that a residual, in units of the bandwidth, is negative."""
    return np.asarray(np.exp(-np.logaddexp(0, scaled)))


def _loo_factor(residuals: Array, counts: Array, loss: CheckLoss, edf: float) -> float:
    """The kappa at which the rows' leverages sum to `edf`."""
    from scipy.optimize import brentq

    curvatures = 2 * loss.curvature(residuals, 0.0, loss.shape)

    def excess(kappa: float) -> float:
        return float(counts @ (kappa * curvatures / (1 + kappa * curvatures)) - edf)

    upper = SATURATION * loss.unit
    return upper if excess(upper) <= 0 else float(brentq(excess, 0, upper, xtol=1e-9 * loss.width))


def _calibrated(loss: CheckLoss, loo_residuals: Array, kappa: float, leverage: float) -> Smoothing:
    """Calibrate the level, density and dispersion, given the leave-one-out residuals."""
    from scipy.optimize import brentq

    scaled = np.linspace(-SATURATION, SATURATION, 40 * int(SATURATION) + 1)
    indicators = _smooth_indicator(scaled)
    loo_grid = loss.width * scaled - kappa * indicators
    margin = 0.01 * min(loss.quantile, 1 - loss.quantile)

    def indicators_at(level: float) -> Array:
        return np.interp(loo_residuals - kappa * level, loo_grid, indicators)

    def excess(level: float) -> float:
        return min(max(float(indicators_at(level).mean()), margin), 1 - margin) - level

    level = float(brentq(excess, 0, 1))
    below = indicators_at(level)
    curvatures = below * (1 - below) / loss.width
    # If no residuals lie near zero, fall back on a fraction of the normal density.
    min_density = 0.1 * NORMAL.pdf(NORMAL.inv_cdf(loss.quantile)) / (loss.unit + kappa)
    density = max(float(np.mean(curvatures / (1 + kappa * curvatures))), min_density)
    variance = max(float(np.mean((level - below) ** 2)), 0.01 * margin)
    calibrated = replace(loss, level=level, density=density / (1 - leverage))
    return Smoothing(calibrated, variance / (2 * density))


def _untied_spread(residuals: Array, rows: FittedRows, weights: Array) -> float:
    """The residuals' spread, with the rows that share a response counted as one."""
    _, codes = np.unique(rows.y, return_inverse=True)
    return _WeightedSample(
        residuals, weights / np.bincount(codes, rows.counts)[codes]
    ).overall_spread


def initial_smoothing(quantile: float, rows: FittedRows) -> Smoothing:
    """Start with the response's spread as bandwidth: nearly least squares, so quick to solve."""
    y, residuals, _, counts = rows
    sample, untied = _WeightedSample(residuals, counts), _untied_spread(residuals, rows, counts)
    spread = max(sample.overall_spread, MIN_RESIDUAL_FRACTION * untied) or float(abs(y[0])) or 1.0
    loss = CheckLoss(quantile, quantile, spread, 0.0, spread, spread)
    return _calibrated(loss, sample.points - sample.quantiles(np.array(quantile)), 0.0, 0.0)


def optimal_smoothing(loss: CheckLoss, rows: FittedRows, edf: float, scales: Array) -> Smoothing:
    """The smoothing for rows of these `scales`, from a fit of `loss` with this `edf`."""
    residuals = rows.residuals / rows.scales
    leverage = min(max(edf, 1) / rows.counts.sum(), MAX_LEVERAGE)
    counts = rows.counts * calibration_weights(scales)
    kappa = _loo_factor(residuals, counts, loss, leverage * counts.sum())
    loo_residuals = residuals + 2 * kappa * loss.score(residuals, 0.0, loss.shape)
    loo_residuals *= rows.scales / scales
    min_unit = max(
        MIN_RESIDUAL_FRACTION * _untied_spread(loo_residuals, rows, counts),
        MIN_RESPONSE_FRACTION * loss.spread,
    )
    sample, z = _WeightedSample(loo_residuals, counts), NORMAL.inv_cdf(loss.quantile)
    unit = max(sample.spread_at(loss.quantile), min_unit)
    # As in Hall and Sheather (1988), 2 z^2 + 1 replaces 2 z^2, which vanishes at the median.
    width = unit * (18 / math.pi**4 * leverage / (2 * z**2 + 1) / NORMAL.pdf(z)) ** (1 / 3)
    centred = sample.points - sample.quantiles(np.array(loss.quantile))
    return _calibrated(replace(loss, width=float(width), unit=unit), centred, kappa, leverage)
