"""The warm start of Newton's method in every fold and in the final fit, and its Hessians."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..engine.columns import Block
from ..engine.memory_rows import MemoryQuadratic, MemoryRows
from ..engine.model import PenalizedModel
from ..engine.newton import no_worse_than
from ..engine.prior import Prior
from ..engine.proximal_step import SharedHessian
from ..engine.rows import Point, Quadratic, Query

# Folds' fits differ by about this fraction of the null deviance, so their start need be no closer.
START_TOLERANCE = 1e-2


class Start(NamedTuple):
    point: Point  # without the penalised scalars
    # Of all rows: near the fit with the scalars, if they are few, and then near the one without.
    hessians: list[SharedHessian]


class WarmStart:
    """A rough fit of the ridge block and the random effects to all rows, by penalised IRLS."""

    def __init__(self, rows: MemoryRows, eta: Array | None) -> None:
        """From the linear predictor `eta` of an earlier fit, one IRLS step is enough."""
        self.rows, self.eta = rows, eta
        self.last: dict[bytes, Start] = {}  # by the bytes of its ridge

    def at(self, prior: Prior, *, with_scalars: bool) -> Start:
        """`with_scalars` says whether its Hessians are to cover the penalised scalars."""
        if (key := prior.ridge.tobytes()) not in self.last:
            self.last = {key: self._fit(prior, len(self.rows.X) if with_scalars else 0)}
        return self.last[key]

    def _fit(self, prior: Prior, width: int) -> Start:
        scalars = np.arange(1 + len(prior.columns), width)
        rows = self.rows.restricted([Block(np.arange(1 + len(prior.columns) + len(scalars)))])
        null = rows.null()
        if self.eta is None:
            approx: Quadratic = rows.evaluate(Query(null.point))
            # The scalars get the prior of a unit-information ridge, which keeps them finite.
            vague = rows.spread.deviations[scalars] ** 2 / len(rows.y) if len(scalars) else []
            whole = _model(approx, np.append(prior.ridge, vague), prior)
            approx = whole.pirls(START_TOLERANCE * null.deviance).quadratic
        else:
            approx = MemoryQuadratic(rows, Query(rows.zero), self.eta - rows.offset)
        model = _model(approx, prior.ridge, prior)
        hessians = [SharedHessian(approx, prior, scalars)]
        vars(model)["chol"] = hessians[0].factor.chol
        start = rows.finish(no_worse_than(null, Query(model.point)))
        hessians += [SharedHessian(start, prior, scalars)] * bool(len(scalars))
        coef, effects = start.point
        return Start(Point(coef[: 1 + len(prior.columns)], effects), hessians)


def _model(approx: Quadratic, ridge: Array, prior: Prior) -> PenalizedModel:
    """Of the first columns, one for each entry of `ridge`."""
    ridge = ridge.repeat(approx.rows.loss.n_eta)
    return PenalizedModel(approx.moments(prior.ranef), 1 + np.arange(len(ridge)), ridge, approx)
