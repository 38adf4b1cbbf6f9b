"""Ordinal rows as a generalised linear model, in which the thresholds are coefficients.

`OrdinalLoss` profiles the thresholds out of the conditional likelihood. With random effects they
must maximise Laplace's approximation instead, as in R's ordinal::clmm. A row's loss is a logistic
one in eta - t for each threshold t beside its class, plus -log(1 - exp(-gap)) for the gap between
the two. Each of those terms becomes a row here, and each threshold a column.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..common.arrays import Array
from ..engine.columns import Columns, Dense, Sparse, pieces, side_by_side
from ..engine.laplace import ExplicitThresholds
from ..engine.memory_rows import MemoryQuadratic, MemoryRows
from ..engine.prior import Prior
from ..engine.rows import Point, Query
from .binomial import LogisticLoss

GAP = -1.0  # the response of a gap's row


class _ThresholdLoss(LogisticLoss):
    @staticmethod
    def value(y: Any, eta: Any, shape: Any) -> Any:
        with np.errstate(divide="ignore"):  # Thresholds out of order have an infinite loss.
            by_gap = -np.log(-np.expm1(-np.maximum(eta, 0)))
        return np.where(y == GAP, by_gap, LogisticLoss.value(y, eta, shape))

    @staticmethod
    def score(y: Any, eta: Any, shape: Any) -> Any:
        by_gap = 1 / np.expm1(np.clip(eta, 1e-12, 700))
        return np.where(y == GAP, by_gap, LogisticLoss.score(y, eta, shape))

    @staticmethod
    def curvature(y: Any, eta: Any, shape: Any) -> Any:
        by_gap = 1 / np.expm1(np.clip(eta, 1e-12, 700))
        return np.where(y == GAP, by_gap * (1 + by_gap), LogisticLoss.curvature(y, eta, shape))


def _repeated(columns: Columns, selection: sparse.csr_array) -> list[Columns]:
    return [
        Dense(np.ascontiguousarray((selection.T @ part.dense().T).T))
        if part.arrays
        else Sparse(sparse.csr_array(part.sparse() @ selection))
        for part in pieces(columns)
    ]


class ThresholdRows(ExplicitThresholds):
    def __init__(
        self, rows: MemoryRows, prior: Prior, start: Point, fitted: Array, codes: Array
    ) -> None:
        """`fitted` has the thresholds at the `start`, and `codes` each row's class among those."""
        count, self.width = len(fitted), len(rows.X)
        self.original = rows
        above, below = np.flatnonzero(codes > 0), np.flatnonzero(codes < count)
        sources = np.append(above, below)
        places, size = np.arange(len(sources)), len(sources) + count - 1
        # (row, expanded row). The gaps come last, one for each inner class.
        self.selection = sparse.csr_array(
            (np.ones(len(sources)), (sources, places)), (len(rows.y), size)
        )
        thresholds = np.zeros((count, size))
        thresholds[np.append(codes[above] - 1, codes[below]), places] = -1.0
        thresholds[:, len(sources) :] = np.diff(np.eye(count), axis=1)
        self.rows = replace(
            rows.with_loss(_ThresholdLoss()),
            X=side_by_side([*_repeated(rows.X, self.selection), Dense(thresholds)]),
            Z=_repeated(rows.Z, self.selection)[0],
            y=np.repeat([1.0, 0.0, GAP], [len(above), len(below), count - 1]),
            weights=np.append(rows.weights[sources], np.bincount(codes, rows.weights)[1:-1]),
            offset=rows.offset @ self.selection,
        )
        columns = np.append(prior.columns, self.width + np.arange(count))
        self.prior = Prior(columns, np.append(prior.ridge, np.zeros(count)), prior.ranef)
        self.start = Point(np.vstack([start.coef, fitted[:, None]]), start.effects)

    def correction(self, expanded: MemoryQuadratic, correction: Array, shift: Array) -> Array:
        """From a `LaplaceCorrection` of the expanded rows to that of the original ones.

        Both leave the same residual once the random effects have moved by `shift`.
        """
        residual = expanded.residual + correction
        residual -= expanded.derivatives.times(expanded.rows.Z.times(shift.T))
        point = Point(expanded.point.coef[: self.width], expanded.point.effects)
        derivatives = self.original.evaluate(Query(point, exact=True)).derivatives
        moved = derivatives.times(self.original.Z.times(shift.T))
        return np.asarray((self.selection @ residual.T).T + moved - derivatives.residual)
