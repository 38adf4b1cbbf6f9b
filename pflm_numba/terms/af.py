"""af(X): the integral of F(t, X(t)), a surface over the points of a curve and its values.

This is the functional generalised additive model of McLean et al. (2014).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ..common.arrays import Array, Matrix
from ..common.fields import Extra, Fields, Maybe, Number, Saved
from ..curves.curve import Curve
from ..curves.grids import nearest_positions
from ..formula.term_calls import Syntax, TermCall, one_argument
from ..frames.tables import Table
from .arguments import OfCurve, is_summed
from .cycles import period_of
from .input_moments import InputMoments
from .surfaces.axes import Axis, Direction, few_in_each_row
from .surfaces.basis import SurfaceBasis
from .surfaces.surface import Surface
from .training import TrainingRows

# Values are measured from the mean curve once its standard deviation along the grid is this many
# times that between curves. On simulated curves, that cuts the error by 2.2 there if the effect is
# of the distance from the mean, and raises it by 1.6 if it is of the value itself.
STEEP = 3.0
# The usual values of a sheared surface are this many to the width of its band, within a limit.
IN_BAND, MOST_SHOWN = 20, 401


class AdditiveBasis(SurfaceBasis):
    """At each point, a curve has its mass at the two knots beside its value.

    With an `origin` m, the surface that is held is G(t, u) = F(t, m(t) + u).
    """

    def shear(self, points: Array) -> Array | None:
        return None if self.origin is None else self.first.interpolated(self.origin, points)

    def masses(self, values: Array) -> Matrix:
        places, weights = self.second.axis.beside(self.from_origin(values).ravel())
        starts = np.arange(values.shape[1])[:, None] * len(self.second.axis)
        return few_in_each_row(
            places.reshape(*values.shape, 2) + starts, weights, self.typical.size
        )

    def against(self, values: Array, first: Array, second: Array) -> Array:
        at_values = self.second.axis.at(second, self.from_origin(values).ravel())
        return np.asarray(first @ at_values.reshape(*values.shape, len(second)))

    def shown_means(self, points: Array) -> tuple[Array | float, Array | float]:
        """F is identified only up to a function of t, so it is shown centred at each t."""
        means = (self.typical @ self.second.values.T).T
        return np.transpose([self.first.interpolated(each, points) for each in means]), 0.0


@dataclass(frozen=True, eq=False)
class Additive(OfCurve, Surface):
    kind = "af"
    syntax = Syntax(
        "af(X), af(`850`:`1050`) or af(X, integration='sum')",
        ("grid", "kernel", "mu", "period", "integration"),
        one_argument,
    )
    basis_class = AdditiveBasis
    saved: ClassVar[Fields] = {
        **Curve.saved,
        "period": Maybe(Number(0, finite=True)),
        "summed": bool,
        "closed": Extra(bool),
    }

    @classmethod
    def of(
        cls, call: TermCall, data: Table, scope: Mapping[str, Any], reserved_columns: set[str]
    ) -> Self:
        curve = Curve.of(call.arguments[0], call.options.get("grid"), data, scope, reserved_columns)
        name, summed = f"af({curve.text})", is_summed(call.options.get("integration"))
        period = period_of(call.options.get("period"), name, curve.grid)
        return cls(name, curve.columns, curve, period, summed)

    @property
    def directions(self) -> tuple[Direction, Direction]:
        values = Direction("value", self.curve.text, inputs=range(self.width))
        return Direction.along(self, "point"), values

    def origin(self, rows: TrainingRows) -> Array | None:
        """The mean curve, if it is so steep that the values at a point would span few knots."""
        means, variances = InputMoments.of(rows)
        return means if means.var() > STEEP**2 * variances.mean() > 0 else None

    def axes(self, rows: TrainingRows, origin: Array | None) -> list[Axis]:
        points, values = self.directions
        return [points.learn(rows), values.learn(rows, 0.0 if origin is None else origin)]

    def wanted(self, basis: SurfaceBasis, grid: object) -> list[Any]:
        points, values = super().wanted(basis, grid)
        return [points, _usual_values(basis) if values is None else values]

    def seen(self, basis: SurfaceBasis) -> Array:
        if basis.origin is None or (values := _usual_values(basis)) is None:
            return basis.seen
        places, seen = basis.second.axis.places, np.zeros((len(basis.origin), len(values)), bool)
        i, j = np.nonzero(basis.seen)
        seen[i, nearest_positions(basis.origin[i] + places[j], values)] = True
        return seen

    def save(self) -> Saved:
        return self.curve.save() | {"period": self.period, "summed": self.summed} | self.saved_seam

    @classmethod
    def load(cls, saved: Saved) -> Self:
        curve = Curve.load(saved)
        options = (saved["period"], saved["summed"], bool(saved.get("closed")))
        return cls(f"af({curve.text})", curve.columns, curve, *options)


def _usual_values(basis: SurfaceBasis) -> Array | None:
    """If the surface is sheared: even values, in the curve's own unit, over all that it takes."""
    if basis.origin is None:
        return None
    places = basis.second.axis.places
    low, high = basis.origin.min() + places[0], basis.origin.max() + places[-1]
    return np.linspace(low, high, int(min(IN_BAND * (high - low) / np.ptp(places), MOST_SHOWN)))
