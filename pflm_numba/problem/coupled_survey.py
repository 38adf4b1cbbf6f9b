"""The pilot's view of a coupled family, whose folds are judged by refits rather than by sums."""

from dataclasses import dataclass

import numpy as np

from ..design import Split
from .coupled_moments import CoupledMoments
from .survey import MOST_BEND, NO_STEP, Block, Fits, Sums, Survey

MOST_HALVINGS = 30


@dataclass(frozen=True, eq=False)
class CoupledSurvey(Survey):
    """Its layout is stacked, and its points are the moments there."""

    folds: list[Split]

    def start(self) -> list[CoupledMoments]:
        assert isinstance(self.data.moments, CoupledMoments)
        return [self.data.moments]

    def moments(self, points: list[CoupledMoments]) -> CoupledMoments:
        return points[0]

    def sums(self, blocks: list[Block], points: list[CoupledMoments], *, by_fold: bool) -> Sums:
        joined = Block.joined(blocks)
        sums = points[0].block(joined.columns, joined.columns)
        if any(block.mix is not None for block in blocks):
            sums = joined.matrix.T @ sums @ joined.matrix
        train = np.pad(sums, (1, 0))[None]  # The intercepts are regressed out already.
        return Sums(train, train[:0])

    def moved(self, points: list[CoupledMoments], fits: Fits) -> list[CoupledMoments] | None:
        (here,), rows, layout = points, self.data.rows, self.data.layout
        assert rows
        step = here.predictor(fits.columns, fits.coefs[0]) - here.eta
        slope, bend = np.vdot(step, here.loss.residual), np.vdot(step, here.loss.times(step))
        if bend <= NO_STEP**2 * here.loss.curvature.sum():
            return None
        for length in 0.5 ** np.arange(MOST_HALVINGS):
            there = CoupledMoments(
                layout, here.plain, rows.y, here.eta + length * step, rows.offset
            )
            excess = there.loss.deviance - here.loss.deviance + 2 * length * slope
            if excess <= MOST_BEND * length * bend:
                break
        return [there]
