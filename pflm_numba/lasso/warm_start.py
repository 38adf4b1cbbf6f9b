"""The warm start that Newton's method takes in every fold, and in the final fit."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..engine.columns import Block
from ..engine.memory_rows import MemoryQuadratic, MemoryRows
from ..engine.model import PenalizedModel
from ..engine.newton import no_worse_than
from ..engine.prior import Prior
from ..engine.proximal_step import FactoredHessian
from ..engine.rows import Point, Query

# Folds' fits differ by about this fraction of the null deviance, so their start need be no closer.
START_TOLERANCE = 1e-2


class Start(NamedTuple):
    point: Point  # without the penalised scalars
    factor: FactoredHessian  # of the Hessian near it, which can precondition the folds' steps


class WarmStart:
    """A rough fit of the ridge block and the random effects to all rows, by penalised IRLS."""

    def __init__(self, rows: MemoryRows, eta: Array | None) -> None:
        """From the linear predictor `eta` of an earlier fit, one IRLS step is enough."""
        self.rows, self.eta = rows, eta
        self.last: dict[bytes, Start] = {}  # by the bytes of its ridge

    def at(self, prior: Prior) -> Start:
        if (key := prior.ridge.tobytes()) not in self.last:
            self.last = {key: self._fit(prior)}
        return self.last[key]

    def _fit(self, prior: Prior) -> Start:
        rows = self.rows.restricted([Block(np.arange(1 + len(prior.columns)))])
        null, ridge = rows.null(), prior.ridge.repeat(rows.loss.n_eta)
        if self.eta is None:
            approx = rows.evaluate(Query(null.point))
        else:
            approx = MemoryQuadratic(rows, Query(rows.zero), self.eta - rows.offset)
        model = PenalizedModel(
            approx.moments(prior.ranef), 1 + np.arange(len(ridge)), ridge, approx
        )
        if self.eta is None:
            model = model.pirls(START_TOLERANCE * null.deviance)
        factor = FactoredHessian(model.moments, prior, prior.columns[:0], by_rows=False)
        vars(model)["chol"] = factor.chol
        return Start(rows.finish(no_worse_than(null, Query(model.point))).point, factor)
