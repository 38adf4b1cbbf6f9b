"""What is common to the terms that take curves, with their transforms."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from ..common.checks import check_choice
from ..common.fields import Saved
from ..curves.column_checks import check_overlap, warn_of_left_out
from ..curves.curve import Curve
from ..frames.tables import Table
from .cycles import seam_of, warn_of_long_seam
from .term import ColumnUses, Term, TermValues

ONE_GRID = "With Dask, curves must be columns of the data on one common grid."


def read_curve(curve: Curve, data: Table, scope: Mapping[str, Any]) -> TermValues:
    reading, values = curve.read(data, scope)
    gaps = {curve.source.name: reading.gaps} if reading.gaps else {}
    refusal = ONE_GRID if reading.regridded else None
    return TermValues(values, reading.empty, gaps, {curve: reading}, refusal)


def check_curve(curve: Curve, uses: ColumnUses) -> None:
    """Refuse, or warn of, a curve that takes too many columns or too few."""
    explained = uses.terms | uses.named | uses.response
    warn_of_left_out(curve.source.name, [name for name in curve.left_out if name not in explained])
    check_overlap(curve.source, uses.terms, uses.response, uses.named | uses.scalars)


def is_summed(integration: object) -> bool:
    """Whether the option `integration` asks for a sum over the points."""
    if integration is not None:
        check_choice("integration", integration, ["trapezoid", "sum"])
    return integration == "sum"


def lazy_refusal(curves: list[Curve]) -> str | None:
    uneven = any(curve.source.own_times or curve.source.fingerprints for curve in curves)
    return ONE_GRID if uneven else None


@dataclass(frozen=True, eq=False)
class OfCurve(Term):
    """A term that integrates along one curve, whose values on the ascending grid come first."""

    identifies_rows = True

    curve: Curve
    period: float | None = None  # in the grid's unit
    summed: bool = False  # whether the points are added up, rather than integrated
    closed: bool = True  # False in fits saved by 0.3.0, whose integrals stop at the last point

    @property
    def seam(self) -> float | None:
        """The step from the last point round to the first, if the integral runs round a circle."""
        return seam_of(self.curve.grid, self.period) if self.period and self.closed else None

    @property
    def saved_seam(self) -> Saved:
        return {"closed": True} if self.period and self.closed else {}

    def check_columns(self, uses: ColumnUses) -> None:
        check_curve(self.curve, uses)
        if self.seam and not self.summed:
            warn_of_long_seam(self.curve.grid, self.seam, self.label(self.name))

    @property
    def identity(self) -> tuple[str, ...]:
        return (self.kind, *self.curve.identity)

    @property
    def width(self) -> int:
        return self.curve.width

    def read(self, data: Table, scope: Mapping[str, Any]) -> TermValues:
        return read_curve(self.curve, data, scope)

    @property
    def curves(self) -> list[Curve]:
        return [self.curve]

    @property
    def curve_spans(self) -> list[slice]:
        return [slice(0, self.curve.width)]

    def input_name(self, position: int) -> str:
        return self.curve.input_name(position)

    def with_curves(self, change: Callable[[Curve], Curve]) -> Self:
        return replace(self, curve=change(self.curve))

    @property
    def lazy_refusal(self) -> str | None:
        return lazy_refusal(self.curves)
