"""Drawing a surface: as a heat map that fades away from the data, or as slices with their bands."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...common.arrays import Array
from ...errors import InputError
from ..drawing import draw_effect, drawn, legend_beside, literal
from ..term import Effect
from .axes import Direction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The map fades between these distances from the data, as fractions of its sides. mgcv stops at 0.1.
NEAR, FAR = 0.02, 0.1
MOST_SLICES = 10  # matplotlib has so many colours
NO_DATA = "0.85"  # the grey that it fades to, since white stands for no effect


def _opacity(seen: Array, shape: tuple[int, ...]) -> Array:
    """The opacity of each cell of a map, from flags for the lattice's places that have data."""
    from scipy.ndimage import distance_transform_edt

    distances = distance_transform_edt(~seen, [1 / (size - 1) for size in seen.shape])
    nearest = [
        np.linspace(0, size - 1, count).round().astype(np.int64)
        for size, count in zip(seen.shape, shape, strict=True)
    ]
    return np.asarray(np.interp(distances[np.ix_(*nearest)], [NEAR, FAR], [1, 0]) * seen.any())


def _borders(kinds: Array, corners: Any) -> list[Array]:
    """The edges between cells of different kinds, each as its two ends. Outside, the kind is 0."""
    padded, ends = np.pad(kinds, 1), np.asarray(corners)
    i, j = np.nonzero(np.diff(padded[:, 1:-1], axis=0))
    level = np.stack([ends[i, j], ends[i, j + 1]], axis=1)
    i, j = np.nonzero(np.diff(padded[1:-1], axis=1))
    return [*level, *np.stack([ends[i, j], ends[i + 1, j]], axis=1)]


def draw_heat_map(
    ax: "Axes",
    effect: Effect,
    seen: Array,
    directions: tuple[Direction, Direction],
    heading: tuple[str, str],
) -> None:
    """The first direction runs across, but an image's rows run down.

    A line surrounds the parts where the band does not hold zero.
    """
    from matplotlib.collections import LineCollection

    table = effect.table()
    is_picture = all(direction.grid is not None for direction in directions)
    x, y = (1, 0) if is_picture else (0, 1)
    points = [drawn(table.index.levels[side]) for side in (x, y)]
    values, lower, upper = maps = np.full((3, len(points[1]), len(points[0])), np.nan)
    maps[:, table.index.codes[y], table.index.codes[x]] = table[["estimate", "lower", "upper"]].T
    opacity = _opacity(seen.transpose(y, x), values.shape) * ~np.isnan(values)
    reach = np.nanmax(np.abs(values[opacity >= opacity.max()])) or 1.0  # where there is data
    style: dict[str, Any] = {"cmap": "RdBu_r", "alpha": opacity, "rasterized": True}
    mesh = ax.pcolormesh(*points, values, vmin=-reach, vmax=reach, **style)
    ax.figure.colorbar(mesh, ax=ax, label=heading[1])
    signs = (1 * (lower > 0) - (upper < 0)) * (opacity > 0)
    borders, label = _borders(signs, mesh.get_coordinates()), f"{effect.band_label} leaves zero"
    ax.add_collection(LineCollection(borders, colors="0.2", linewidths=0.6, label=label))
    ax.set(title=literal(heading[0]), facecolor=NO_DATA)
    ax.set(xlabel=literal(directions[x].label), ylabel=literal(directions[y].label))
    if isinstance(points[0], pd.DatetimeIndex):
        ax.tick_params(axis="x", labelrotation=30)
    if is_picture:
        ax.invert_yaxis()


def draw_slices(
    ax: "Axes", effect: Effect, directions: tuple[Direction, Direction], heading: tuple[str, str]
) -> None:
    """One line with its band for each point of the direction that has fewer."""
    table, band_label = effect.table(), effect.band_label
    levels = table.index.levels
    cut = int(len(levels[1]) <= len(levels[0]))
    along, lines = levels[1 - cut], []
    if len(levels[cut]) > MOST_SLICES:
        raise InputError(
            f"grid makes {len(levels[cut])} slices; at most {MOST_SLICES} can be told apart."
        )
    whole = table.reindex(pd.MultiIndex.from_product(levels))  # with gaps for a mask
    for k, point in enumerate(levels[cut]):
        section = whole.xs(point, level=cut).set_axis(drawn(along))
        draw_effect(ax, section, "" if k else band_label)
        lines.append(ax.lines[-1])
    names = [f"{each:.4g}" if isinstance(each, float) else str(each) for each in drawn(levels[cut])]
    legend_beside(ax, lines, [f"{directions[cut].name} = {name}" for name in names])
    title = literal(f"{heading[0]}, with {band_label}s")
    ax.set(title=title, xlabel=literal(directions[1 - cut].label), ylabel=heading[1])
