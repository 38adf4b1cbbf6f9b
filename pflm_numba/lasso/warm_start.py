"""Where Newton's method starts, for all the folds and for the final fit."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..engine.columns import Block
from ..engine.memory_rows import MemoryQuadratic, MemoryRows
from ..engine.newton import Finish, Newton, no_worse_than
from ..engine.prior import Prior
from ..engine.proximal_step import Factor
from ..engine.rows import Point, Query
from ..engine.sparse_penalty import SparsePenalty

# Folds' fits differ by about this share of the null deviance, so a start for all need be no better.
ROUGHLY = 1e-2


class Start(NamedTuple):
    prior: Prior
    point: Point  # whose coefficients end with the ridge block's
    factor: Factor | None


class WarmStart:
    """A rough fit of the ridge block and the random effects, to all rows."""

    def __init__(self, rows: MemoryRows, near: Array | None) -> None:
        """`near` is the linear predictor of an earlier fit, such as the pilot's."""
        self.rows, self.near, self.is_near = rows, near, near is not None
        self._last: Start | None = None

    def at(self, prior: Prior) -> Start:
        if not self._last or not np.array_equal(prior.ridge, self._last.prior.ridge):
            self._last = self._found(prior)
        return self._last

    def factor_for(self, prior: Prior) -> Factor | None:
        """The one that found the last start, if it has this prior."""
        is_same = self._last and np.array_equal(prior.ridge, self._last.prior.ridge)
        return self._last.factor if self._last and is_same else None

    def _found(self, prior: Prior) -> Start:
        rows = self.rows.restricted([Block(np.arange(1 + len(prior.columns)))])
        null = rows.null()
        if self.near is None:
            newton, here = Newton(prior), rows.evaluate(Query(null.point))
            task = newton.minimise(
                here, SparsePenalty.none(), ROUGHLY * null.deviance, Finish.CHECKED
            )
            return Start(prior, rows.finish(task).point, newton.factor)
        here = MemoryQuadratic(rows, Query(rows.zero), self.near - rows.offset)
        factor = Factor(
            here.moments(prior.ranef), prior, SparsePenalty.none().columns, by_rows=False
        )
        there = rows.finish(no_worse_than(null, Query(factor.working_regression())))
        return Start(prior, there.point, factor)
