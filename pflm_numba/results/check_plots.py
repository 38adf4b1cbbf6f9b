"""The plots by which a fit is checked, and its survival curves, drawn on given axes."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..terms.drawing import label_points, legend_beside
from .accuracy_plots import thin_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LABELLED_ROWS = 4
OUTLYING = 3.0  # a residual that one row in 370 exceeds by chance
COOKS_CONTOURS = 0.5, 1.0  # the usual marks of an influential row (Cook and Weisberg, 1982)
DOTS: dict[str, Any] = {"s": 10, "alpha": 0.6, "linewidths": 0}


def _largest(values: Array, count: int) -> Array:
    order = np.argsort(-np.nan_to_num(values, nan=-np.inf), kind="stable")[:count]
    return np.asarray(order[values[order] > 0])


def draw_qq(ax: "Axes", residuals: pd.Series, sd: float) -> None:
    """With the pointwise 95% band of the order statistics of a normal sample with this `sd`."""
    from scipy.special import betaincinv, ndtri

    residuals, count = residuals.sort_values(), len(residuals)
    ranks, values = np.arange(1, count + 1), residuals.to_numpy()
    expected = ndtri((ranks - 0.375) / (count + 0.25))  # Blom's plotting positions
    drawn = thin_points(expected, values)
    band = sd * ndtri(betaincinv(ranks[drawn], count + 1 - ranks[drawn], [[0.025], [0.975]]))
    ax.fill_between(expected[drawn], *band, color="0.88", linewidth=0)
    ax.axline((0, 0), slope=sd, color="0.6", linewidth=0.8)
    ax.scatter(expected[drawn], values[drawn], **DOTS, zorder=3)
    extreme = _largest(np.abs(values), LABELLED_ROWS)
    ax.set(title="Normal Q-Q", xlabel="normal quantile", ylabel="quantile residual")
    label_points(ax, expected[extreme], values[extreme], residuals.index[extreme])


def draw_influence(ax: "Axes", table: pd.DataFrame, edf: float) -> None:
    """The contours of Cook's distance are those of least squares, r^2 h / (edf (1 - h))."""
    leverage, studentized, distance = table.to_numpy().T
    drawn = thin_points(leverage, studentized, distance)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.scatter(leverage[drawn], studentized[drawn], **DOTS)
    ax.set_xlim(0, None)
    ax.set_ylim(ax.get_ylim())
    grid = np.linspace(0, min(ax.get_xlim()[1], 1), 200)[1:]
    for contour in COOKS_CONTOURS:
        bound = np.sqrt(contour * edf * (1 - grid) / grid)
        if bound[-1] < np.abs(ax.get_ylim()).max():
            style: dict[str, Any] = {
                "color": "0.6",
                "linewidth": 0.8,
                "linestyle": "--" if contour < 1 else ":",
            }
            lines = np.r_[grid, np.nan, grid], np.r_[bound, np.nan, -bound]
            ax.plot(*lines, **style, label=f"Cook's distance {contour:g}")
    outlying = _largest(np.abs(studentized) - OUTLYING, LABELLED_ROWS)
    extreme = np.union1d(_largest(distance, LABELLED_ROWS - len(outlying) // 2), outlying)
    ax.set(title="Influence", xlabel="leverage", ylabel="studentized residual")
    label_points(ax, leverage[extreme], studentized[extreme], table.index[extreme])


def draw_survival(ax: "Axes", curves: pd.DataFrame, ends: Array) -> None:
    """`curves` is as `Fit.predict_survival` gives it. Each stops where its follow-up `ends`."""
    names, lines = ["estimate", "lower", "upper"] if curves.columns.nlevels > 1 else [], []
    tables = np.array([curves[name] for name in names] or [curves])
    times = curves.columns.unique(-1).to_numpy(float)
    for k, end in enumerate(ends):
        steps = np.insert(tables[:, k, times <= end], 0, 1.0, axis=1)
        x, (estimate, *bounds) = np.r_[0, times[times <= end], end], np.c_[steps, steps[:, -1]]
        lines += ax.plot(x, estimate, drawstyle="steps-post")
        if bounds:
            style: dict[str, Any] = {"color": lines[-1].get_color(), "alpha": 0.15, "linewidth": 0}
            ax.fill_between(x, bounds[0], bounds[1], step="post", **style)
    if len(lines) > 1:
        legend_beside(ax, lines, list(map(str, curves.index)))
    ax.set(xlabel="time", ylabel="survival", ylim=(0, 1.02))
    ax.margins(x=0)
