"""Drawing a surface: as a heat map that fades away from the data, or as slices with their bands."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...common.arrays import Array
from ...errors import InputError
from ..drawing import draw_effect, legend_beside, literal
from .axes import Direction
from .basis import SurfaceBasis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The map fades between these distances from the data, as shares of its sides. mgcv stops at 0.1.
NEAR, FAR = 0.02, 0.1
MOST_SLICES = 10  # matplotlib has so many colours
NO_DATA = "0.85"  # the grey that it fades to, since white stands for no effect


def _drawn(index: pd.Index) -> pd.Index:
    return index / pd.Timedelta(hours=1) if isinstance(index, pd.TimedeltaIndex) else index


def _opacity(basis: SurfaceBasis, shown: list[pd.Index]) -> Array:
    from scipy.ndimage import distance_transform_edt

    if not basis.seen.any():
        return np.zeros([len(each) for each in shown])
    distances = distance_transform_edt(~basis.seen, [1 / (size - 1) for size in basis.seen.shape])
    nearest = [
        np.linspace(0, size - 1, len(each)).round().astype(np.int64)
        for size, each in zip(basis.seen.shape, shown, strict=True)
    ]
    return np.asarray(np.interp(distances[np.ix_(*nearest)], [NEAR, FAR], [1, 0]))


def draw_heat_map(
    ax: "Axes",
    surface: pd.Series,
    basis: SurfaceBasis,
    directions: tuple[Direction, Direction],
    heading: tuple[str, str],
) -> None:
    """The first direction runs across, but an image's rows run down."""
    levels = list(surface.index.levels)
    values = np.full([len(each) for each in levels], np.nan)
    values[*surface.index.codes] = surface
    opacity = _opacity(basis, levels) * ~np.isnan(values)
    # Colours are spent where there is data.
    reach = np.abs(values[opacity >= opacity.max()]).max() or 1.0
    is_picture = all(direction.grid is not None for direction in directions)
    x, y = (1, 0) if is_picture else (0, 1)
    style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach, "rasterized": True}
    style["alpha"] = opacity.transpose(y, x)
    mesh = ax.pcolormesh(_drawn(levels[x]), _drawn(levels[y]), values.transpose(y, x), **style)
    ax.figure.colorbar(mesh, ax=ax, label=heading[1])
    ax.set(title=literal(heading[0]), facecolor=NO_DATA)
    ax.set(xlabel=literal(directions[x].label), ylabel=literal(directions[y].label))
    if is_picture:
        ax.invert_yaxis()


def draw_slices(
    ax: "Axes",
    effect: pd.DataFrame,
    directions: tuple[Direction, Direction],
    heading: tuple[str, str],
    band_label: str,
) -> None:
    """One line with its band for each point of the direction that has fewer."""
    levels = effect.index.levels
    cut = int(len(levels[1]) <= len(levels[0]))
    along, lines = levels[1 - cut], []
    if len(levels[cut]) > MOST_SLICES:
        raise InputError(
            f"grid makes {len(levels[cut])} slices; at most {MOST_SLICES} can be told apart."
        )
    whole = effect.reindex(pd.MultiIndex.from_product(levels))  # with gaps for a mask
    for k, point in enumerate(levels[cut]):
        own = whole.xs(point, level=cut).set_axis(_drawn(along))
        draw_effect(ax, own, "" if k else band_label)
        lines.append(ax.lines[-1])
    names = [
        f"{each:.4g}" if isinstance(each, float) else str(each) for each in _drawn(levels[cut])
    ]
    legend_beside(ax, lines, [f"{directions[cut].name} = {name}" for name in names])
    title = literal(f"{heading[0]}, with {band_label}s")
    ax.set(title=title, xlabel=literal(directions[1 - cut].label), ylabel=heading[1])
