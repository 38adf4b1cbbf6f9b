"""Pictures of a fit. matplotlib is imported only when one is drawn."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..curves.gaps import removed_bands
from ..errors import InputError

if TYPE_CHECKING:
    from .fit import Fit

LABELLED_PATHS = 6
MOST_POINTS = 5000


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib, which the extra 'plot' installs.") from error
    return pyplot


def _axes(ax: Any) -> Any:
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _literal(name: str) -> str:
    """A name as matplotlib must get it, not to read mathematics into it."""
    return name.replace("$", r"\$")


class Plots:
    """``fit.plot``: call it for all panels, or call one of its methods for a single one."""

    def __init__(self, fit: "Fit") -> None:
        self._fit, self._record = fit, fit._record

    def __call__(self) -> Any:
        """Draw every panel that the fit has, and return the matplotlib figure."""
        fit, validation = self._fit, self._record.validation
        panels: list[Callable[..., Any]] = [partial(self.slope, name) for name in fit.terms]
        panels += [self.path] * (
            len(self._record.path.lams) > 1 and not self._record.unpenalized.all()
        )
        panels += [self.cv] * (validation is not None and validation.errors.size > 1)
        panels += [self.residuals] * (
            fit._training is not None and isinstance(fit.fitted, pd.Series)
        )
        if not panels:
            raise InputError("The fit has no curve, search or training rows to draw.")
        columns = min(len(panels), 2)
        rows = -(-len(panels) // columns)
        figure = _pyplot().figure(figsize=(5 * columns, 3.4 * rows), layout="constrained")
        for k, panel in enumerate(panels):
            panel(ax=figure.add_subplot(rows, columns, k + 1))
        return figure

    def slope(
        self,
        term: str | None = None,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        ax: Any = None,
    ) -> Any:
        """Draw a slope with its band, as `Fit.slope_band` gives it. Returns the axes."""
        slope, band = self._fit.slope(term), self._fit.slope_band(term, level, simultaneous)
        timed, ax = isinstance(slope.index, pd.TimedeltaIndex), _axes(ax)
        x = slope.index / pd.Timedelta(hours=1) if timed else slope.index
        label = f"{100 * level:g}% {'simultaneous' if simultaneous else 'pointwise'} band"
        # A repeated point with no value lifts the pen across a band that was removed.
        ends = removed_bands(self._fit.terms[slope.name]._grid.values)
        if any(
            own.source.own_times and slope.name in own.names for own in self._record.recipe.curves
        ):
            ends = ends[:0]  # Subjects' own times are uneven by chance.
        x = x.take(np.insert(np.arange(len(x)), ends + 1, ends))
        values, lower, upper = np.insert([slope, band.lower, band.upper], ends + 1, np.nan, axis=1)
        ax.axhline(0, color="0.6", linewidth=0.8)
        (line,) = ax.plot(x, values)
        ax.fill_between(
            x, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0, label=label
        )
        ax.set(
            title=_literal(f"Slope of {slope.name}"),
            xlabel="hours" if timed else "grid",
            ylabel="slope",
        )
        if isinstance(x, pd.DatetimeIndex):
            ax.tick_params(axis="x", labelrotation=30)
        ax.margins(x=0)
        ax.legend(frameon=False, fontsize="small")
        return ax

    def path(self, *, ax: Any = None) -> Any:
        """Draw the scalars' standardised coefficients against lam. Returns the axes."""
        path, names = self._record.path, self._record.recipe.scalars.names
        if len(path.lams) < 2:
            raise InputError("There is no path to draw: lam was not searched.")
        ax, coefs = _axes(ax), path.coefs * path.deviations
        order = np.argsort(-np.abs(self._record.model.params[path.scalars] * path.deviations))
        if len(order) > LABELLED_PATHS:
            ax.plot(path.lams, coefs[:, order[LABELLED_PATHS:]], color="0.75", linewidth=0.6)
        lines = [ax.plot(path.lams, coefs[:, k])[0] for k in order[:LABELLED_PATHS]]
        if lines:
            # The names go in afterwards: matplotlib 3.9 drops one that starts with an underscore.
            legend = ax.legend(lines, ["name"] * len(lines), frameon=False, fontsize="small")
            for text, k in zip(legend.get_texts(), order, strict=False):
                text.set_text(_literal(names[path.scalars[k]]))
        ax.axvline(self._fit.lam, color="0.3", linestyle=":")
        ax.set(title="Coefficient path", xscale="log", xlabel="lam", ylabel="coefficient times sd")
        if path.lams[0] < 30 * path.lams[-1]:  # The default labels of a short log axis overlap.
            from matplotlib.ticker import LogLocator, NullFormatter

            ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
            ax.xaxis.set_major_formatter("{x:g}")
        return ax

    def cv(self, *, ax: Any = None) -> Any:
        """Draw the cross-validated error: a surface over mu and lam, or a curve. Returns the axes.

        With several curves, mu is that of the first one searched, the others at their choice.
        """
        found = self._record.validation
        if found is None or found.errors.size < 2:
            raise InputError("There is no search to draw: one mu and one lam were tried.")
        ax, (row, column) = _axes(ax), found.chosen
        label = self._record.family.error_label
        rows, mus, name = np.array([row]), np.ones(1), "mu"
        for j in np.flatnonzero(np.ptp(found.mus, axis=0))[:1]:
            rows = np.flatnonzero(np.delete(found.mus == found.mus[row], j, axis=1).all(axis=1))
            mus, name = found.mus[rows, j], _literal(f"mu of {self._record.terms[j].name}")
        at, errors = int(np.flatnonzero(rows == row)[0]), found.errors[rows]
        if min(errors.shape) > 1:
            # Colours are spent near the minimum, where the choice is made.
            top = errors.min() + 4 * found.standard_errors[row, column]
            surface = ax.pcolormesh(
                _edges(found.lams), _edges(mus), errors, vmax=top, cmap="viridis_r"
            )
            ax.figure.colorbar(surface, ax=ax, label=label, extend="max")
            ax.plot(found.lams[column], mus[at], "r+", markersize=10)
            ax.set(xlabel="lam", ylabel=name, yscale="log")
        else:
            x, at, name = (mus, at, name) if len(rows) > 1 else (found.lams, column, "lam")
            errors, spread = errors.ravel(), found.standard_errors[rows].ravel()
            ax.plot(x, errors)
            ax.fill_between(x, errors - spread, errors + spread, alpha=0.2, linewidth=0)
            ax.axvline(x[at], color="0.3", linestyle=":")
            ax.set(xlabel=name, ylabel=label)
        ax.set(title="Cross-validation", xscale="log")
        return ax

    def residuals(self, *, ax: Any = None) -> Any:
        """Draw residuals (Pearson's in a GLM) against fitted values. Returns the axes."""
        fitted, resid = self._fit.fitted, self._fit.resid
        if not isinstance(fitted, pd.Series):
            raise InputError("The residuals are lazy. Sample fit.resid and plot that.")
        ax, step = _axes(ax), -(-len(fitted) // MOST_POINTS)
        x = fitted.to_numpy()[::step]
        spread = np.sqrt(np.maximum(self._record.family.variance(x), 1e-12))
        ax.axhline(0, color="0.6", linewidth=0.8)
        ax.scatter(x, resid.to_numpy()[::step] / spread, s=10, alpha=0.6, linewidths=0)
        kind = self._record.family.residual_label
        ax.set(title="Residuals", xlabel=_literal(f"fitted {fitted.name}"), ylabel=kind)
        return ax


def _edges(values: Any) -> Any:
    """Cell edges around descending values on a log axis; a zero is drawn as the smallest cell."""
    logs = np.log(np.maximum(values, values[values > 0].min() / 2))
    middles = (logs[1:] + logs[:-1]) / 2
    return np.exp([2 * logs[0] - middles[0], *middles, 2 * logs[-1] - middles[-1]])
