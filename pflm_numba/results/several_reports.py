"""The summary and the plots of several responses."""

from collections.abc import Callable, Mapping
from functools import partial, partialmethod
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..errors import InputError, listed, shown
from ..recipe.new_response import response_columns
from ..terms.drawing import literal
from . import plots
from .panels import Panel, figure_of
from .summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Summaries:
    """Each response's `Summary`, with their tables stacked by response."""

    thresholds = None

    def __init__(self, parts: Mapping[str, Summary]) -> None:
        self._parts = parts
        self.overview = pd.DataFrame({name: summary.overview for name, summary in parts.items()})
        self.curves, self.scalars, self.scalar_groups = (
            pd.concat(
                {name: getattr(summary, table) for name, summary in parts.items()},
                names=["response"],
            )
            for table in ("curves", "scalars", "scalar_groups")
        )

    def __repr__(self) -> str:
        return "\n\n\n".join(
            summary._as_text(f"Response {name}") for name, summary in self._parts.items()
        )

    def _repr_html_(self) -> str:
        return "\n".join(
            summary._as_html(f"Response {name}") for name, summary in self._parts.items()
        )


class Plots:
    """``fit.plot`` for several responses. Each has its own panel, and so its own scale."""

    def __init__(self, parts: Mapping[str, plots.Plots]) -> None:
        self._parts = parts

    def __call__(self) -> "Figure":
        """Draw each response's terms and predictions, and return the matplotlib figure."""
        by_response = (
            [_titled(name, panel) for panel in part._main_panels()]
            for name, part in self._parts.items()
        )
        if not (panels := [[panel] for part in by_response for panel in part]):
            raise InputError("The fit has no curve or training rows to draw.")
        return figure_of(panels)

    def _draw(
        self,
        method: str,
        *arguments: Any,
        label: object = None,
        ax: "Axes | None" = None,
        own: Mapping[str, Mapping[str, Any]] = {},
        **options: Any,
    ) -> "Axes":
        """Call a plot `method` for each response, or the one in `label`. Returns the first axes.

        `own` has further options for each response.
        """
        if label is not None and label not in self._parts:
            raise InputError(f"label must be one of {listed(self._parts, 10)}, not {shown(label)}.")
        panels = [
            _titled(
                name, partial(getattr(part, method), *arguments, **options, **own.get(name, {}))
            )
            for name, part in self._parts.items()
            if label in (None, name)
        ]
        if ax is None:
            return figure_of([[panel] for panel in panels]).axes[0]
        if label is None:
            raise InputError(
                f"ax= has room for one response. Add label={next(iter(self._parts))!r}."
            )
        panels[0](ax=ax)
        return ax

    effect, slope = partialmethod(_draw, "effect"), partialmethod(_draw, "slope")
    slices, path = partialmethod(_draw, "slices"), partialmethod(_draw, "path")
    cv, residuals = partialmethod(_draw, "cv"), partialmethod(_draw, "residuals")
    qq, influence = partialmethod(_draw, "qq"), partialmethod(_draw, "influence")
    survival = partialmethod(_draw, "survival")

    def predicted(self, data: Any = None, y: Any = None, **options: Any) -> "Axes":
        columns = response_columns(y, list(self._parts))
        return self._draw(
            "predicted", data, own={name: {"y": y} for name, y in columns.items()}, **options
        )


def _titled(name: str, draw: Callable[..., object]) -> Panel:
    def panel(*, ax: "Axes") -> None:
        draw(ax=ax)
        ax.title.set_text(f"{literal(name)}: {ax.get_title()}")

    return panel
