"""Drawing predictions against what was observed, on axes that are given."""

from typing import TYPE_CHECKING

import numpy as np

from ..common.arrays import Array
from ..engine.table_rows import TableRows
from ..fitting.fitted_values import FittedValues
from ..recipe.response import Response
from ..terms.drawing import legend_beside, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_POINTS = 5000
RISK_GROUPS = 10


def draw_predictions(ax: "Axes", response: Response, values: FittedValues, rows: TableRows) -> None:
    """The out-of-fold predictions if there are any, else the fitted values."""
    family, fitted = response.family, values.fitted.to_numpy()
    held_out = values.cv_fitted(family)
    predicted = fitted if held_out is None else held_out
    tested = np.isfinite(predicted).reshape(len(predicted), -1).all(axis=1)
    predicted, weights = predicted[tested], rows.weights[tested]
    measured = (fitted + values.resid.to_numpy())[tested]
    ax.set(title="Fitted" if held_out is None else "Cross-validated")
    if response.classes:
        curves = zip(np.atleast_2d(measured.T), np.atleast_2d(predicted.T), strict=True)
        texts = [f"AUC {_draw_roc(ax, events, scores, weights):.3f}" for events, scores in curves]
        if family.axes:
            texts = [
                f"{label}\n{text}" for label, text in zip(response.classes, texts, strict=True)
            ]
        legend_beside(ax, list(ax.lines)[-len(texts) :], texts)
        ax.plot([0, 1], [0, 1], color="0.6", linewidth=0.8)
        ax.set(xlabel="false positive rate", ylabel="true positive rate")
    elif family.loss.has_level:
        _draw_agreement(ax, measured, predicted)
        name = literal(response.name)
        ax.set(xlabel=f"measured {name}", ylabel=f"predicted {name}")
    else:  # Only relative hazards are predicted.
        events = family.reading.outcome(rows.y[tested])
        expected = events - family.distribution.raw_residuals(
            rows.y[tested], np.log(predicted), weights
        )
        counts = np.array([events, expected]) * weights / weights.mean()
        _draw_agreement(ax, *_by_risk_group(counts, predicted))
        ax.set(xlabel="observed events, by risk group", ylabel="expected events")


def _draw_agreement(ax: "Axes", measured: Array, predicted: Array) -> None:
    step, start = -(-len(measured) // MOST_POINTS), float(measured.mean())
    ax.axline((start, start), slope=1, color="0.6", linewidth=0.8)
    size = 10 if len(measured) > RISK_GROUPS else 30
    ax.scatter(measured[::step], predicted[::step], s=size, alpha=0.6, linewidths=0)


def _draw_roc(ax: "Axes", events: Array, scores: Array, weights: Array) -> float:
    """Draw the curve, and return the area under it. `events` are 0 or 1, or shares of trials."""
    _, ranks = np.unique(-scores, return_inverse=True)
    false, true = (np.bincount(ranks, weights * each).cumsum() for each in (1 - events, events))
    false, true = (np.append(0, each) / (each[-1] or np.nan) for each in (false, true))
    ax.plot(false, true)
    return float(np.trapezoid(true, false))


def _by_risk_group(values: Array, risks: Array) -> Array:
    """The sums of each row of `values` over equal groups, from the lowest risks to the highest."""
    groups = np.array_split(np.argsort(risks), min(RISK_GROUPS, len(risks)))
    return np.array([values[:, rows].sum(axis=1) for rows in groups]).T
