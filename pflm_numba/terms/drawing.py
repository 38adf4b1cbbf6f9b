"""Drawing an effect with its band, on axes that are given."""

from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def literal(name: str) -> str:
    """A name as matplotlib must get it, not to read mathematics into it."""
    return name.replace("$", r"\$")


def draw_effect(ax: "Axes", effect: pd.DataFrame, band_label: str) -> None:
    """Draw the columns estimate, lower and upper against the index."""
    x = effect.index
    estimate, lower, upper = effect[["estimate", "lower", "upper"]].to_numpy().T
    ax.axhline(0, color="0.6", linewidth=0.8)
    (line,) = ax.plot(x, estimate)
    ax.fill_between(
        x, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0, label=band_label
    )
    if isinstance(x, pd.DatetimeIndex):
        ax.tick_params(axis="x", labelrotation=30)
    ax.margins(x=0)
    ax.legend(frameon=False, fontsize="small")
