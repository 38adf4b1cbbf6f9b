"""Drawing predictions against what was observed, on axes that are given."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..common.arrays import Array
from ..engine.memory_rows import MemoryRows
from ..families.class_scores import area_under, roc_curve
from ..fitting.fitted_values import FittedValues
from ..recipe.response import Response
from ..terms.drawing import legend_beside, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_POINTS = 5000
# Of those, so many are the extremes of each quantity, and one is from each occupied cell of a
# raster with this side. That leaves over half for a random sample, which shows the density.
EXTREME_POINTS, RASTER_SIDE = 100, 40
RISK_GROUPS = 10
MOST_WRITTEN = 16  # classes, whose numbers and labels still fit


class _Compared(NamedTuple):
    """The out-of-fold predictions if there are any, else the fitted values."""

    tested: Array  # the rows that have one
    predicted: Array
    measured: Array
    weights: Array
    kind: str

    @classmethod
    def of(cls, values: FittedValues, rows: MemoryRows) -> "_Compared":
        fitted, held_out = values.fitted.to_numpy(), values.cv_fitted()
        predicted, kind = (fitted, "Fitted") if held_out is None else (held_out, "Cross-validated")
        tested = np.flatnonzero(np.isfinite(predicted).reshape(len(predicted), -1).all(axis=1))
        measured = fitted + values.resid.to_numpy()
        return cls(tested, predicted[tested], measured[tested], rows.weights[tested], kind)


def draw_predictions(
    ax: "Axes", response: Response, values: FittedValues, rows: MemoryRows
) -> None:
    tested, predicted, measured, weights, kind = _Compared.of(values, rows)
    family = response.family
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
        events = family.reading.outcome(rows.y[tested])
        expected = events - family.distribution.raw_residuals(
            rows.y[tested], np.log(predicted), weights
        )
        counts = np.array([events, expected]) * weights / weights.mean()
        _draw_agreement(ax, *_by_risk_group(counts, predicted))
        ax.set(xlim=(0, None), ylim=(0, None))
        ax.set(xlabel="observed events, by risk group", ylabel="expected events")


def thinned(x: Array, y: Array, *others: Array) -> Array:
    """The positions of the points to draw, with the isolated ones and each argument's extremes."""
    if len(x) <= MOST_POINTS:
        return np.arange(len(x))
    shuffled = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(x + y)))
    keys = np.array([x, y, *others])[:, shuffled]
    first = np.zeros(len(shuffled), bool)
    for order in np.argsort(keys):
        first[order[:EXTREME_POINTS]] = first[order[-EXTREME_POINTS:]] = True
    across, up = (
        np.digitize(key, np.histogram_bin_edges(key, RASTER_SIDE)[1:-1]) for key in keys[:2]
    )
    first[np.unique(across * RASTER_SIDE + up, return_index=True)[1]] = True
    return np.sort(np.append(shuffled[first], shuffled[~first])[:MOST_POINTS])


def _draw_agreement(ax: "Axes", measured: Array, predicted: Array) -> None:
    drawn, start = thinned(measured, predicted, measured - predicted), float(measured.mean())
    ax.axline((start, start), slope=1, color="0.6", linewidth=0.8)
    size = 10 if len(measured) > RISK_GROUPS else 30
    ax.scatter(measured[drawn], predicted[drawn], s=size, alpha=0.6, linewidths=0)
    ends = [*ax.get_xlim(), *ax.get_ylim()]
    ax.set(xlim=(min(ends), max(ends)), ylim=(min(ends), max(ends)), aspect="equal")
    ax.locator_params(nbins=5)


def draw_class_errors(
    ax: "Axes", response: Response, values: FittedValues, rows: MemoryRows
) -> None:
    compared = _Compared.of(values, rows)
    assert response.classes
    if compared.predicted.ndim > 1:
        _draw_confusion(ax, compared, [literal(str(label)) for label in response.classes])
    else:
        _draw_calibration(ax, compared)


def _draw_calibration(ax: "Axes", compared: _Compared) -> None:
    """The share of events among rows of like probability."""
    _, predicted, measured, weights, kind = compared
    ax.plot([0, 1], [0, 1], color="0.6", linewidth=0.8)
    expected, top = _draw_shares(ax, predicted, measured, weights)
    top = min(1.05 * max(top, expected.max()), 1.0)
    ax.set(title=f"{kind} calibration", xlim=(0, top), ylim=(0, top), aspect="equal")
    ax.set(xlabel="predicted probability", ylabel="observed share")


def draw_share_below(
    ax: "Axes", response: Response, values: FittedValues, rows: MemoryRows
) -> None:
    """How often rows lie below a fitted quantile, from its lowest values to its highest."""
    _, predicted, measured, weights, kind = _Compared.of(values, rows)
    _draw_shares(ax, predicted, measured < predicted, weights)
    ax.axhline(response.family.distribution.quantile or 0, color="0.6", linewidth=0.8, zorder=1)
    ax.set(title=f"{kind} calibration", ylabel="share of rows below")
    ax.set(xlabel=f"predicted quantile of {literal(response.name)}")


def _draw_shares(
    ax: "Axes", predicted: Array, events: Array, weights: Array
) -> tuple[Array, float]:
    """With Wilson's 95% intervals. Returns where they stand, and how high they reach."""
    sums = np.array([predicted * weights, events * weights, weights, weights**2])
    expected, events, totals, squares = _by_risk_group(sums, predicted)
    share, extra = (events / totals).clip(0, 1), 1.96**2 * squares / totals**2
    centre = (share + extra / 2) / (1 + extra)
    reach = np.sqrt(extra * (share * (1 - share) + extra / 4)) / (1 + extra)
    (dots,) = ax.plot(expected / totals, share, "o", markersize=4, clip_on=False)
    ax.vlines(expected / totals, centre - reach, centre + reach, color=dots.get_color(), alpha=0.5)
    return expected / totals, (centre + reach).max()


def _draw_confusion(ax: "Axes", compared: _Compared, labels: list[str]) -> None:
    """Each class's rows, by the class that is predicted for them, in percent."""
    _, predicted, measured, weights, kind = compared
    places = np.arange(len(labels))
    table = (measured.round().T * weights) @ (predicted.argmax(axis=1)[:, None] == places)
    table *= 100 / table.sum(axis=1, keepdims=True).clip(1e-300)
    ax.imshow(table, cmap="Blues", vmin=0, vmax=100)
    size = min(100 / len(labels), 9)
    for i, j in np.argwhere(table >= 0.5) if len(labels) <= MOST_WRITTEN else ():
        colour = "white" if table[i, j] > 60 else "black"
        ax.text(j, i, f"{table[i, j]:.0f}", ha="center", va="center", color=colour, fontsize=size)
    step, is_long = -(-len(labels) // MOST_WRITTEN), sum(map(len, labels)) > 20
    ax.set_xticks(places[::step], labels[::step], rotation=90 * is_long, fontsize=size)
    ax.set_yticks(places[::step], labels[::step], fontsize=size)
    ax.set(title=f"{kind} classes, in %", xlabel="predicted", ylabel="observed")


def _draw_roc(ax: "Axes", events: Array, scores: Array, weights: Array) -> float:
    """Draw the curve, and return the area under it."""
    ax.plot(*(curve := roc_curve(events, scores, weights)))
    return area_under(*curve)


def _by_risk_group(values: Array, risks: Array) -> Array:
    """The sums of each row of `values` over equal groups, from the lowest risks to the highest."""
    groups = np.array_split(np.argsort(risks), min(RISK_GROUPS, len(risks)))
    return np.array([values[:, rows].sum(axis=1) for rows in groups]).T
