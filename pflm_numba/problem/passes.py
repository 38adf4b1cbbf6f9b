"""A loss that is a sum over rows, known only through passes over rows that are elsewhere."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ..arrays import Array, blocks
from ..design import Design
from ..model import Model
from .layout import Layout
from .moments import SummedMoments, cross_sums
from .observed import Rows


class Questions(NamedTuple):
    """What one pass is to find. Points are coefficients on the table, the intercept first."""

    points: Array  # (point, column): where the deviance and its gradient are wanted
    held_out: Array  # for each of those, the fold whose rows do not count; -1 for none
    # Where the loss is to be linearised: at a point, at a model, or near the data, whose mean is
    # given. None asks for the plain cross-products.
    anchors: list[Array | Model | float | None]
    reach: float = np.inf  # as for `Rows.working`


@dataclass(frozen=True, eq=False)
class Answers:
    """Sums over rows, which add up over the partitions of a frame."""

    deviances: Array  # (point, [counted rows, held-out rows])
    pulls: Array  # (point, column): minus half the gradient, over the counted rows
    sums: Array  # (anchor, fold, column, column): the `cross_sums` of each fold's own rows

    @classmethod
    def of(
        cls, asked: Questions, layout: Layout, design: Design, folds: Array, count: int
    ) -> "Answers":
        """`folds` are the rows' labels, of which there are `count` in all."""
        family, table, offset = layout.family, layout.tabulate(design), design.predictors.offset
        deviances, pulls = np.zeros((len(asked.points), 2)), np.zeros(asked.points.shape)
        table[0] = layout.intercept
        for part in blocks(len(design), 8 * len(asked.points)):
            eta = asked.points @ table[:, part] + offset[part]
            tested = design.weights[part] * (folds[part] == asked.held_out[:, None])
            y, trained = design.y[part], design.weights[part] - tested
            deviances += family.deviance(y, eta, np.array([trained, tested])).T
            pulls += family.residual(y, eta, trained) @ table[:, part].T
        rows, sums = Rows(table, design.y, design.weights, offset, None), []
        for anchor in asked.anchors:
            table[0], weights = 0.0, design.weights
            if anchor is not None:
                eta = _linear(anchor, design, table)
                table[0], weights = rows.working(layout, eta, reach=asked.reach)
            sums.append(
                cross_sums(table, weights, [np.flatnonzero(folds == k) for k in range(count)])
            )
        return cls(deviances, pulls, np.array(sums))

    def __add__(self, other: "Answers") -> "Answers":
        return Answers(
            self.deviances + other.deviances, self.pulls + other.pulls, self.sums + other.sums
        )

    def __truediv__(self, weight: float) -> "Answers":
        return Answers(self.deviances / weight, self.pulls / weight, self.sums / weight)


def _linear(anchor: Array | Model | float, design: Design, table: Array) -> Array:
    if isinstance(anchor, Model):
        return anchor.linear(design.predictors)
    if isinstance(anchor, float):
        return design.family.near(design.y, anchor)
    return np.asarray(anchor[0] + anchor[1:] @ table[1:] + design.predictors.offset)


# Makes one pass. Its answers are on the scale on which the weights of all rows add up to 1.
Pass: TypeAlias = Callable[[Questions], Answers]


def linearised_at(ask: Pass, points: Array, reach: float = np.inf) -> Answers:
    """The deviance of all rows at each point, and the sums of the loss linearised there."""
    return ask(Questions(points, np.full(len(points), -1), list(points), reach))


def working_moments(layout: Layout, sums: Array, deviations: Array) -> SummedMoments:
    """From one set of a linearised loss's `cross_sums`. `deviations` are the plain columns'."""
    unit, total = SummedMoments.of(sums, layout.intercept, np.empty(sums[1:, 1:].shape)), sums[0, 0]
    return SummedMoments(unit.mean, unit.matrix * total, deviations, total)


def hessian_of(layout: Layout, sums: Array) -> Array:
    """That of a point's coefficients, from the same sums."""
    columns = np.delete(np.arange(len(sums)), 1)
    hessian = sums[np.ix_(columns, columns)]
    hessian[0] = hessian[:, 0] = hessian[0] * layout.intercept
    return np.asarray(hessian)
