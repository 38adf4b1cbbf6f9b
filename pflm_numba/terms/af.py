"""af(X): the integral of F(t, X(t)), a surface over the points of a curve and its values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ..common.arrays import Array, Matrix
from ..common.fields import Extra, Fields, Maybe, Number, Saved
from ..curves.curve import Curve
from ..formula.term_calls import Syntax, TermCall, one_argument
from ..frames.tables import Table
from .arguments import OfCurve, is_summed
from .cycles import period_of
from .surfaces.axes import Direction, few_in_each_row
from .surfaces.basis import SurfaceBasis
from .surfaces.surface import Surface


class AdditiveBasis(SurfaceBasis):
    """At each point, a curve has its mass at the two knots beside its value."""

    def masses(self, values: Array) -> Matrix:
        places, shares = self.second.axis.beside(values.ravel())
        starts = np.arange(values.shape[1])[:, None] * len(self.second.axis)
        return few_in_each_row(places.reshape(*values.shape, 2) + starts, shares, self.typical.size)

    def against(self, values: Array, first: Array, second: Array) -> Array:
        at_values = self.second.axis.at(second, values.ravel())
        return np.asarray(first @ at_values.reshape(*values.shape, len(second)))

    def shown_means(self, points: Array) -> tuple[Array | float, Array | float]:
        """The rows cannot tell F from F plus a function of t, so it averages zero at each t."""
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
        cls, call: TermCall, data: Table, scope: Mapping[str, Any], spoken_for: set[str]
    ) -> Self:
        curve = Curve.of(call.arguments[0], call.options.get("grid"), data, scope, spoken_for)
        name, summed = f"af({curve.text})", is_summed(call.options.get("integration"))
        period = period_of(call.options.get("period"), name, curve.grid.kind)
        return cls(name, curve.columns, curve, period, summed)

    @property
    def directions(self) -> tuple[Direction, Direction]:
        values = Direction("value", self.curve.text, inputs=range(self.width))
        return Direction.along(self, "point"), values

    def save(self) -> Saved:
        return self.curve.save() | {"period": self.period, "summed": self.summed} | self.saved_seam

    @classmethod
    def load(cls, saved: Saved) -> Self:
        curve = Curve.load(saved)
        options = (saved["period"], saved["summed"], bool(saved.get("closed")))
        return cls(f"af({curve.text})", curve.columns, curve, *options)
