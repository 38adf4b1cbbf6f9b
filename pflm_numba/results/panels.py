"""Laying out the panels of a figure. matplotlib is imported only when one is drawn."""

import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from ..terms.drawing import ABOVE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Draws on the axes that it is given as `ax`.
Panel: TypeAlias = Callable[..., Any]

# In inches.
WIDTH, HEIGHT, SMALL_HEIGHT = 5.0, 3.4, 2.3


def pyplot() -> ModuleType:
    try:
        from matplotlib import pyplot as module
    except ImportError as error:
        raise ImportError("Plots need matplotlib, which the extra 'plot' installs.") from error
    return module


def axes(ax: "Axes | None") -> "Axes":
    return cast("Axes", pyplot().subplots(layout="constrained")[1]) if ax is None else ax


def _across(count: int) -> int:
    """How many of so many small panels stand in a row, so that the last row is fullest."""
    return count if count <= 3 else min((3, 4), key=lambda across: -count % across)


def figure_of(groups: Sequence[Sequence[Panel]]) -> "Figure":
    """A group of several panels has rows of its own, and one scale. The others follow in pairs."""
    singles = [group[0] for group in groups if len(group) == 1]
    several = [group for group in groups if len(group) > 1]
    heights = [SMALL_HEIGHT] * sum(-(-len(group) // _across(len(group))) for group in several)
    heights += [HEIGHT] * -(-len(singles) // 2)
    size = WIDTH * (2 if several or len(singles) > 1 else 1), sum(heights)
    figure: Figure = pyplot().figure(figsize=size, layout="constrained")
    # A grid for each row, so that one row's legends take no room from another's panels.
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    rows = (grid[k] for k in range(len(heights)))
    for group in several:
        across, drawn = _across(len(group)), list["Axes"]()
        for start in range(0, len(group), across):
            cells = next(rows).subgridspec(1, across)
            drawn += [figure.add_subplot(cells[k]) for k in range(len(group[start:][:across]))]
        _draw_alike(group, drawn, across)
    # Of an odd number, the first takes a whole row.
    first = len(singles) % 2
    pairs = [singles[:1]] * first + [singles[k : k + 2] for k in range(first, len(singles), 2)]
    for pair, row in zip(pairs, rows, strict=True):
        cells = row.subgridspec(1, len(pair))
        for k, panel in enumerate(pair):
            panel(ax=figure.add_subplot(cells[k]))
    return figure


def small_multiples(group: Sequence[Panel], titles: list[str], ax: "Axes | None") -> "Axes":
    """Draw the panels in a new figure, or else in the room of `ax` with these short titles.

    Returns the first panel's axes.
    """
    if ax is None:
        return figure_of([group]).axes[0]
    across = math.isqrt(len(group))
    down, room = -(-len(group) // across), ax.get_subplotspec()
    if room is None:
        box = ax.get_position()
        edges = {"left": box.x0, "right": box.x1, "bottom": box.y0, "top": box.y1}
        room = ax.figure.add_gridspec(1, 1, **edges)[0]
    grid = room.subgridspec(down, across)
    ax.set_subplotspec(grid[0])
    drawn = [ax, *(ax.figure.add_subplot(grid[k]) for k in range(1, len(group)))]
    _draw_alike(group, drawn, across)
    for k, (own, title) in enumerate(zip(drawn, titles, strict=True)):
        if legend := own.get_legend():
            legend.remove()
        own.set_title(title, fontsize="small", pad=2)
        own.tick_params(labelsize="x-small", labelbottom=k + across >= len(drawn))
        own.set_xlabel(own.get_xlabel(), fontsize="small")
        own.set_ylabel(own.get_ylabel(), fontsize="small")
    return ax


def _draw_alike(group: Sequence[Panel], drawn: list["Axes"], across: int) -> None:
    """On one scale, with the labels and the legend that they share shown once."""
    for panel, ax in zip(group, drawn, strict=True):
        panel(ax=ax)
    lows, highs = zip(*(ax.get_ylim() for ax in drawn), strict=True)
    maps = [each for ax in drawn for each in ax.collections if each.colorbar]
    reach = max((each.get_clim()[1] for each in maps), default=0)
    for each in maps:
        each.set_clim(-reach, reach)
    for k, ax in enumerate(drawn):
        ax.set_ylim(min(lows), max(highs))
        ax.set_title(
            ax.get_title(), fontsize="medium", pad=18 * (k < across and bool(ax.get_legend())) or 4
        )
        if k and (legend := ax.get_legend()):
            legend.remove()
        if k % across:
            ax.set_ylabel("")
            ax.tick_params(labelleft=False)
        if k + across < len(drawn):
            ax.set_xlabel("")


def legend_above(ax: "Axes") -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(ncols=2, **ABOVE)
        ax.set_title(ax.get_title(), pad=18)
