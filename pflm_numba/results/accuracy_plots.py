"""Plots of predicted against observed values, drawn on given axes."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..engine.memory_rows import MemoryRows
from ..families.class_scores import area_under, roc_curve
from ..families.distribution import Scored
from ..fitting.fitted_values import FittedValues
from ..recipe.response import Response
from ..terms.drawing import legend_beside, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_POINTS = 5000
# A thinned scatter plot keeps this many extremes of each quantity, and one point from each occupied
# cell of a raster with this side. That leaves over half of MAX_POINTS for a random sample, which
# shows the density.
EXTREME_POINTS, RASTER_SIDE = 100, 40
RISK_GROUPS = 10
MAX_LABELLED_CLASSES = 16  # With more, a confusion matrix's numbers and labels do not fit.
FIGURE_LABELS = {"rmse": "RMSE", "r_squared": "R²", "sep": "SEP", "rpd": "RPD", "rpiq": "RPIQ"}


class Predictions(NamedTuple):
    """Predicted and observed values. Those of classes are (row, class)."""

    y: Array
    predicted: Array
    measured: Array
    weights: Array
    kind: str

    @classmethod
    def of(cls, values: FittedValues, rows: MemoryRows, tuned: bool) -> "Predictions":
        """The training rows', out of fold if the fit was `tuned`."""
        fitted, held_out = values.fitted.to_numpy(), values.cv_fitted() if tuned else None
        predicted, kind = (fitted, "Fitted") if held_out is None else (held_out, "Cross-validated")
        tested = np.flatnonzero(np.isfinite(predicted).reshape(len(predicted), -1).all(axis=1))
        measured = fitted + values.resid.to_numpy()
        return cls(rows.y[tested], predicted[tested], measured[tested], rows.weights[tested], kind)

    @classmethod
    def of_new_rows(cls, response: Response, rows: Scored) -> "Predictions":
        y, predicted = rows.y, rows.predictions.mean
        residuals = response.family.distribution.raw_residuals(
            y, rows.predictions.eta, rows.weights
        )
        return cls(y, predicted.T, (predicted + residuals).T, rows.weights, "New rows")


def draw_predictions(
    ax: "Axes", response: Response, compared: Predictions, figures: pd.Series | None
) -> None:
    """`figures` are those of `Fit.score`, if there are any for these predictions."""
    (y, predicted, measured, weights, kind), family = compared, response.family
    ax.set(title=kind)
    if response.classes:
        curves = zip(np.atleast_2d(measured.T), np.atleast_2d(predicted.T), strict=True)
        texts = [f"AUC {_draw_roc(ax, events, scores, weights):.3f}" for events, scores in curves]
        if predicted.ndim > 1:
            texts = [
                f"{label}: {text}" for label, text in zip(response.classes, texts, strict=True)
            ]
        legend_beside(ax, list(ax.lines)[-len(texts) :], texts)
        ax.plot([0, 1], [0, 1], color="0.6", linewidth=0.8)
        ax.set(xlabel="false positive rate", ylabel="true positive rate", aspect="equal")
    elif family.loss.has_level:
        _draw_agreement(ax, measured, predicted)
        name = literal(response.name)
        level = family.distribution.quantile
        predicts = f"predicted {level:g} quantile of" if level else "predicted"
        ax.set(xlabel=f"measured {name}", ylabel=f"{predicts} {name}")
    else:  # Only relative hazards are predicted.
        events = family.reading.outcome(y)
        expected = events - family.distribution.raw_residuals(y, np.log(predicted), weights)
        counts = np.array([events, expected]) * weights / weights.mean()
        _draw_agreement(ax, *_by_risk_group(counts, predicted))
        ax.set(xlim=(0, None), ylim=(0, None))
        ax.set(xlabel="observed events, by risk group", ylabel="expected events")
    if figures is not None:
        shown = figures.drop("auc", errors="ignore").items()  # The legend has it.
        text = "\n".join(
            f"{FIGURE_LABELS.get(name, name.replace('_', ' '))} {value:.3g}"
            for name, value in shown
        )
        ax.text(
            1.04, 0, text, transform=ax.transAxes, va="bottom", fontsize="small", linespacing=1.4
        )


def thin_points(x: Array, y: Array, *others: Array) -> Array:
    """The positions of the points to draw, including isolated ones and each argument's extremes."""
    if len(x) <= MAX_POINTS:
        return np.arange(len(x))
    shuffled = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(x + y)))
    keys = np.array([x, y, *others])[:, shuffled]
    is_kept = np.zeros(len(shuffled), bool)
    for order in np.argsort(keys):
        is_kept[order[:EXTREME_POINTS]] = is_kept[order[-EXTREME_POINTS:]] = True
    x_bin, y_bin = (
        np.digitize(key, np.histogram_bin_edges(key, RASTER_SIDE)[1:-1]) for key in keys[:2]
    )
    is_kept[np.unique(x_bin * RASTER_SIDE + y_bin, return_index=True)[1]] = True
    return np.sort(np.append(shuffled[is_kept], shuffled[~is_kept])[:MAX_POINTS])


def _draw_agreement(ax: "Axes", measured: Array, predicted: Array) -> None:
    drawn, start = thin_points(measured, predicted, measured - predicted), float(measured.mean())
    ax.axline((start, start), slope=1, color="0.6", linewidth=0.8)
    size = 10 if len(measured) > RISK_GROUPS else 30
    ax.scatter(measured[drawn], predicted[drawn], s=size, alpha=0.6, linewidths=0)
    ends = [*ax.get_xlim(), *ax.get_ylim()]
    ax.set(xlim=(min(ends), max(ends)), ylim=(min(ends), max(ends)), aspect="equal")
    ax.locator_params(nbins=5)


def draw_class_errors(ax: "Axes", response: Response, compared: Predictions) -> None:
    assert response.classes
    if compared.predicted.ndim > 1:
        _draw_confusion(ax, compared, [literal(str(label)) for label in response.classes])
    else:
        _draw_calibration(ax, compared)


def _draw_calibration(ax: "Axes", compared: Predictions) -> None:
    """A calibration plot: the observed proportion of events by decile of predicted probability."""
    _, predicted, measured, weights, kind = compared
    ax.plot([0, 1], [0, 1], color="0.6", linewidth=0.8)
    expected, top = _draw_proportions(ax, predicted, measured, weights)
    top = min(1.05 * max(top, expected.max()), 1.0)
    ax.set(title=f"{kind} calibration", xlim=(0, top), ylim=(0, top), aspect="equal")
    ax.set(xlabel="predicted probability", ylabel="observed share")


def draw_quantile_calibration(ax: "Axes", response: Response, compared: Predictions) -> None:
    """The fraction of rows below the predicted quantile, by decile of that prediction."""
    _, predicted, measured, weights, kind = compared
    _draw_proportions(ax, predicted, measured < predicted, weights)
    ax.axhline(response.family.distribution.quantile or 0, color="0.6", linewidth=0.8, zorder=1)
    ax.set(title=f"{kind} calibration", ylabel="share of rows below")
    ax.set(xlabel=f"predicted quantile of {literal(response.name)}")


def _draw_proportions(
    ax: "Axes", predicted: Array, events: Array, weights: Array
) -> tuple[Array, float]:
    """Draw proportions by decile, with Wilson's 95% intervals at Kish's effective sample size.

    Returns the deciles' mean predictions, and the highest upper limit.
    """
    sums = np.array([predicted * weights, events * weights, weights, weights**2])
    expected, events, totals, squares = _by_risk_group(sums, predicted)
    proportion, z2_over_n = (events / totals).clip(0, 1), 1.96**2 * squares / totals**2
    centre = (proportion + z2_over_n / 2) / (1 + z2_over_n)
    half_width = np.sqrt(z2_over_n * (proportion * (1 - proportion) + z2_over_n / 4)) / (
        1 + z2_over_n
    )
    (dots,) = ax.plot(expected / totals, proportion, "o", markersize=4, clip_on=False)
    ax.vlines(
        expected / totals,
        centre - half_width,
        centre + half_width,
        color=dots.get_color(),
        alpha=0.5,
    )
    return expected / totals, (centre + half_width).max()


def _draw_confusion(ax: "Axes", compared: Predictions, labels: list[str]) -> None:
    """The confusion matrix, in percent of each observed class."""
    _, predicted, measured, weights, kind = compared
    classes = np.arange(len(labels))
    table = (measured.round().T * weights) @ (predicted.argmax(axis=1)[:, None] == classes)
    table *= 100 / table.sum(axis=1, keepdims=True).clip(1e-300)
    ax.imshow(table, cmap="Blues", vmin=0, vmax=100)
    size = min(100 / len(labels), 9)
    for i, j in np.argwhere(table >= 0.5) if len(labels) <= MAX_LABELLED_CLASSES else ():
        colour = "white" if table[i, j] > 60 else "black"
        ax.text(j, i, f"{table[i, j]:.0f}", ha="center", va="center", color=colour, fontsize=size)
    step, is_long = -(-len(labels) // MAX_LABELLED_CLASSES), sum(map(len, labels)) > 20
    ax.set_xticks(classes[::step], labels[::step], rotation=90 * is_long, fontsize=size)
    ax.set_yticks(classes[::step], labels[::step], fontsize=size)
    ax.set(title=f"{kind} classes, in %", xlabel="predicted", ylabel="observed")


def _draw_roc(ax: "Axes", events: Array, scores: Array, weights: Array) -> float:
    """Draw the ROC curve, and return the area under it."""
    ax.plot(*(curve := roc_curve(events, scores, weights)))
    return area_under(*curve)


def _by_risk_group(values: Array, risks: Array) -> Array:
    """The sums of each row of `values` over groups of equal size, in ascending order of `risks`."""
    groups = np.array_split(np.argsort(risks), min(RISK_GROUPS, len(risks)))
    return np.array([values[:, rows].sum(axis=1) for rows in groups]).T
