"""Sizing each term's basis by its statistical dimension.

Let e be the eigenvalues of a term's kernel matrix under the working weights. The term has
edf = sum e / (e + mu^2), and the directions that a truncated basis omits would add at most
sum e / mu^2 to that. So a `Budget`, which limits their sum of e, limits the omitted edf.

Cross-validation and inference need only that this be a small fraction of the edf: the `rough`
budget. The final fit's duality gap needs far more, which `fitting/estimate.py` obtains from a few
extra features. Where each of those would cost a pass over a Dask frame, the basis is instead large
enough from the start: the `allowance`.
"""

import numpy as np

from ..design.design import Design
from ..design.options import Options
from ..engine.loss import RowLoss
from ..smoothing.plan import TermPlan
from ..terms.basis import Basis
from ..terms.training import Budget
from ..training.layout import Layout
from ..training.sources import Source
from .problem import Problem
from .search import Mus

# A basis is sized for the expected mu divided by this. Its certificate then seldom fails, and it
# serves inference, which undersmooths.
MARGIN = 2.0
# `tol` is relative to the null deviance, so a term that explains much of that may omit more, by at
# most this factor.
MAX_SIGNAL = 30.0
# Duplicate rows add to the allowance as rows do, until intervals would lose a degree of freedom.
MAX_COUNTED_ROWS = 10_000
# At the default `tol`, a rough basis omits at most this fraction of the edf at mu / MARGIN. That is
# under 2% of the edf at mu itself. A finer `tol` reduces it in proportion.
OMITTED_FRACTION = 0.05
# Or, as where the edf is unknown, it may omit this multiple of the allowance, up to so many edf.
ROUGH_FACTOR, MAX_ROUGH_EDF = 400.0, 4.0
# So many features in all cost less than a second final fit. A term's test needs a few in any case.
CHEAP_FEATURES, MIN_FEATURES = 160, 16
# A basis for several responses omits this many times less than the first needs. It then also serves
# those whose mu is half as large.
SHARING_FACTOR = 4.0


def _mean_working_weight(design: Design) -> float:
    """Before any fit, and at least the family's usual value. It is 1 for least squares."""
    loss, weights = design.family.loss, design.weights / design.weights.sum()
    if loss.quadratic or not isinstance(loss, RowLoss):
        return 1.0
    curvatures = loss.initial_working_data(design.y, design.predictors.offset, weights)[1]
    return max(float(curvatures.sum()), 1 / loss.unit)


class SizedBases:
    """The terms' bases and their `problem`, which are rebuilt when a smaller mu needs more.

    The allowance is `tol * n` edf in all, which changes the deviance by a fraction of about `tol`.
    """

    def __init__(self, source: Source, plans: list[TermPlan], tol: float, with_folds: bool) -> None:
        self.source, self.plans, self.tol, self.with_folds = source, plans, tol, with_folds
        self.working_weight = _mean_working_weight(source.head) if plans else 1.0
        self.least_mus = [min(plan.grid.values[-1], plan.grid.start / MARGIN) for plan in plans]
        self.bases = [self._basis(j) for j in range(len(plans))]
        self.problem = self._problem(self.bases, with_folds)

    def problem_at(self, mus: Mus) -> Problem:
        """The problem, with bases large enough for these values of mu."""
        sizes = list(map(len, self.bases))
        for j, mu in enumerate(mus):
            if mu < self.least_mus[j] and self.bases[j].truncated:
                self.least_mus[j] = mu
                self.bases[j] = max(self.bases[j], self._basis(j), key=len)
        if sizes != list(map(len, self.bases)):
            self.problem = self._problem(self.bases, self.with_folds)
        return self.problem

    def final(self) -> tuple[Problem, list[Basis]]:
        """The problem and bases of the final fit, which has no sketch that was only for folds."""
        if not self.with_folds or not any(plan.sketch_for_folds for plan in self.plans):
            return self.problem, self.bases
        bases = [
            self._basis(j, final=True) if self.plans[j].sketch_for_folds else basis
            for j, basis in enumerate(self.bases)
        ]
        return self._problem(bases, with_folds=False), bases

    @property
    def plausible_gap(self) -> float:
        """A generous limit on the relative truncation gap, if only noise lies outside the bases.

        Noise gives about 1 / n for each omitted edf.
        """
        omitted = sum(map(self._rough_edf, range(len(self.plans))))
        return max(ROUGH_FACTOR * self.tol, 2 * omitted / self.source.nobs)

    def _edf(self, j: int) -> float:
        """At the term's least mu. It is zero if it is unknown, or is not to set the size."""
        eigenvalues, term = self.plans[j].eigenvalues, self.source.head.components[j].term
        edf = np.sum(eigenvalues / (eigenvalues + self.least_mus[j] ** 2))
        return float(edf) if term.sized_by_edf else 0.0

    def _allowed_edf(self, j: int) -> float:
        nobs, weighting = self.source.nobs, self.source.weighting
        count = max(nobs, min(weighting.observations(nobs), MAX_COUNTED_ROWS))
        return self.tol * count * min(self.plans[j].signal, MAX_SIGNAL) / len(self.plans)

    def _rough_edf(self, j: int) -> float:
        if len(self.source.head) < self.source.nobs:
            return 0.0
        return max(
            OMITTED_FRACTION * min(self.tol / Options.tol, 1) * self._edf(j),
            min(ROUGH_FACTOR * self._allowed_edf(j), MAX_ROUGH_EDF / len(self.plans)),
        )

    def _basis(self, j: int, *, final: bool = False) -> Basis:
        source, plan, ridge = self.source, self.plans[j], self.least_mus[j] ** 2
        sketch = plan.sketch or (plan.sketch_for_folds if self.with_folds and not final else None)
        allowance, rough = ridge * self._allowed_edf(j), ridge * self._rough_edf(j)
        least = int((plan.eigenvalues[::-1].cumsum() > allowance).sum())

        def learn() -> tuple[float, float, Basis]:
            factor = SHARING_FACTOR if source.shared.keeps else 1.0
            scale = 1 / (factor * self.working_weight)
            budget = Budget(scale * allowance, sketch, scale * rough, least)
            if self._edf(j):
                cheap = max(CHEAP_FEATURES // len(self.plans), MIN_FEATURES)
                budget = budget._replace(rough_from=min(budget.rough_from, cheap))
            term = source.head.components[j].term
            basis = term.learn(plan.kernel, source.training_rows[j], budget)
            return budget.allowance, budget.rough, basis.as_chosen() if plan.is_chosen else basis

        def suffices(cached: tuple[float, float, Basis]) -> bool:
            return bool(np.all(np.multiply(cached[:2], self.working_weight) <= [allowance, rough]))

        key = "basis", j, plan.kernel, sketch and (sketch.size, sketch is plan.sketch)
        return source.shared.once(key, learn, suffices)[2]

    def _problem(self, bases: list[Basis], with_folds: bool) -> Problem:
        layout = Layout.of(self.source.head, list(bases))
        return Problem.of(self.source, layout, with_folds=with_folds)
