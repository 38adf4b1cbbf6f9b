"""Drawing an effect with its band, on axes that are given."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MOST_LABELS = 20
STRIP, RUG = 0.12, 0.03  # their heights, as fractions of the axes' height
# Legends stand outside the axes, where they cover nothing.
_STYLE: dict[str, Any] = {"frameon": False, "fontsize": "small", "borderaxespad": 0}
ABOVE: dict[str, Any] = _STYLE | {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
BESIDE: dict[str, Any] = _STYLE | {
    "loc": "upper left",
    "bbox_to_anchor": (1.02, 1),
    "handlelength": 1,
}


def literal(name: str) -> str:
    """Escape a name, so that matplotlib does not read it as mathematics."""
    return name.replace("$", r"\$")


def legend_beside(ax: "Axes", lines: list[Any], names: list[str]) -> None:
    # The names go in afterwards: matplotlib 3.9 drops one that starts with an underscore.
    legend = ax.legend(lines, ["name"] * len(lines), **BESIDE)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(literal(name))


def drawn(index: pd.Index) -> pd.Index:
    """Points as matplotlib takes them: durations in hours."""
    return index / pd.Timedelta(hours=1) if isinstance(index, pd.TimedeltaIndex) else index


def draw_effect(ax: "Axes", effect: pd.DataFrame, band_label: str) -> None:
    """Draw the columns estimate, lower and upper against the index."""
    x = drawn(effect.index)
    estimate, lower, upper = effect[["estimate", "lower", "upper"]].to_numpy().T
    ax.axhline(0, color="0.6", linewidth=0.8)
    (line,) = ax.plot(x, estimate)
    ax.fill_between(
        x, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0, label=band_label
    )
    if isinstance(x, pd.DatetimeIndex):
        ax.tick_params(axis="x", labelrotation=30)
    ax.margins(x=0)


def _make_room_below(ax: "Axes", fraction: float) -> None:
    low, high = ax.get_ylim()
    ax.set_ylim(low - (high - low) * fraction / (1 - fraction), high)


def draw_spread(ax: "Axes", spread: pd.Series) -> None:
    """Draw the curves' standard deviation along the bottom, scaled to its maximum."""
    _make_room_below(ax, STRIP)
    heights = STRIP * spread.to_numpy() / (spread.max() or 1.0)
    style: dict[str, Any] = {"color": "0.8", "linewidth": 0, "transform": ax.get_xaxis_transform()}
    ax.fill_between(spread.index, 0, heights, label="the curves' spread", **style)


def draw_rug(ax: "Axes", values: pd.Index) -> None:
    _make_room_below(ax, RUG)
    ax.vlines(drawn(values), 0, RUG, color="0.3", linewidth=0.5, transform=ax.get_xaxis_transform())


def draw_separate_effects(ax: "Axes", effect: pd.DataFrame, band_label: str) -> None:
    """Draw a point and an interval for each row, with its label if the rows are few."""
    x, few = np.arange(len(effect)), len(effect) <= MOST_LABELS
    ax.axhline(0, color="0.6", linewidth=0.8)
    (dots,) = ax.plot(x, effect["estimate"], "o", markersize=4 if few else 1.5)
    lower, upper, alpha = effect["lower"], effect["upper"], 0.5 if few else 0.15
    ax.vlines(x, lower, upper, color=dots.get_color(), alpha=alpha, linewidth=1, label=band_label)
    if few:
        ax.set_xticks(
            x,
            [literal(str(label)) for label in effect.index],
            rotation=90,
            fontsize="x-small" if len(effect) > 10 else None,
        )
        ax.set_xlim(-0.5, len(effect) - 0.5)
