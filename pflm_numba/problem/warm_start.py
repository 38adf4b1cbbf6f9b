"""Where Newton's method starts, for all the folds and for the final fit."""

import numpy as np

from ..common.arrays import Array
from ..engine.columns import Block
from ..engine.newton import no_worse_than, ridge_minimum, working_regression
from ..engine.prior import Prior
from ..engine.rows import Point, Query
from ..engine.table_rows import TableLocal, TableRows

# Folds' fits differ by about this share of the null deviance, so a start for all need be no better.
ROUGHLY = 1e-2


class WarmStart:
    """A rough fit of the ridge block and the random effects, to all rows."""

    def __init__(self, rows: TableRows, near: Array | None) -> None:
        """`near` is the linear predictor of an earlier fit, such as the pilot's."""
        self.rows, self.near, self.is_near = rows, near, near is not None
        self._ridge, self._point = np.full(1, np.nan), rows.zero

    def at(self, prior: Prior) -> Point:
        """Its coefficients end with the ridge block's."""
        if not np.array_equal(prior.ridge, self._ridge):
            self._ridge, self._point = prior.ridge, self._found(prior)
        return self._point

    def _found(self, prior: Prior) -> Point:
        rows = self.rows.restricted([Block(np.arange(1 + len(prior.columns)))])
        null = rows.null()
        if self.near is None:
            task = ridge_minimum(prior, Query(null.point), ROUGHLY * null.deviance)
            return rows.finish(task).point
        linearised = TableLocal(rows, Query(rows.zero), self.near - rows.offset)
        goal = working_regression(linearised, prior)
        return rows.finish(no_worse_than(null, Query(goal))).point
