"""Drawing predictions against what was observed, on axes that are given."""

from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_POINTS = 5000
RISK_GROUPS = 10


def draw_agreement(ax: "Axes", measured: Array, predicted: Array) -> None:
    step, start = -(-len(measured) // MOST_POINTS), float(measured.mean())
    ax.axline((start, start), slope=1, color="0.6", linewidth=0.8)
    size = 10 if len(measured) > RISK_GROUPS else 30
    ax.scatter(measured[::step], predicted[::step], s=size, alpha=0.6, linewidths=0)


def draw_roc(ax: "Axes", events: Array, scores: Array, weights: Array) -> float:
    """Draw the curve, and return the area under it. `events` are 0 or 1, or shares of trials."""
    _, ranks = np.unique(-scores, return_inverse=True)
    false, true = (np.bincount(ranks, weights * each).cumsum() for each in (1 - events, events))
    false, true = (np.append(0, each) / (each[-1] or np.nan) for each in (false, true))
    ax.plot(false, true)
    return float(np.trapezoid(true, false))


def by_risk_group(values: Array, risks: Array) -> Array:
    """The sums of each row of `values` over equal groups, from the lowest risks to the highest."""
    groups = np.array_split(np.argsort(risks), min(RISK_GROUPS, len(risks)))
    return np.array([values[:, rows].sum(axis=1) for rows in groups]).T
