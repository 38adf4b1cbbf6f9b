"""From each term's plan to bases that are just large enough, and the problem that they pose."""

from ..design.design import Design
from ..design.options import Options
from ..engine.loss import RowLoss
from ..smoothing.plan import TermPlan
from ..terms.basis import Basis
from ..terms.training import Budget
from ..training.layout import Layout
from ..training.sources import Source
from .problem import Problem, problem_of
from .search import Mus

# A basis is sized for a mu this much below the likely one: its certificate then seldom fails,
# and it serves inference, which smooths less.
MARGIN = 2.0
# The most that a good fit may multiply its basis's allowance by.
MOST_SIGNAL = 30.0
# Rows' copies add to the allowance as rows do, until it would cost intervals a degree of freedom.
MOST_COPIES = 10_000
# Weak directions move held-out errors far less than the objective. So the folds may do without
# this many times more of them, up to so many degrees of freedom.
ROUGHER, MOST_ROUGH_FREEDOM = 400.0, 4.0
# A basis for several responses leaves out this many times less than the first needs. It then serves
# those whose mu is half as large too.
SPARE = 4.0


def _curvature(design: Design) -> float:
    """The loss's, over that of least squares. A large count knows its log mean all the better."""
    loss, weights = design.family.loss, design.weights / design.weights.sum()
    if loss.quadratic or not isinstance(loss, RowLoss):
        return 1.0
    curvatures = loss.rough_regression(design.y, design.predictors.offset, weights)[1]
    return max(float(curvatures.sum()), 1 / loss.unit)


class Problems:
    """Keeps one problem, and builds it anew when a smaller mu needs a larger basis.

    The directions that a truncated basis leaves out would take `slack * n` degrees of freedom
    between them, which moves the mean squared error by a share of about `slack`. Where the fit
    is good they may take more, since `tol` is a share of the null model's error.
    """

    def __init__(
        self,
        source: Source,
        plans: list[TermPlan],
        options: Options,
        slack: float,
        with_folds: bool,
    ) -> None:
        self.source, self.plans, self.options = source, plans, options
        self.slack, self.with_folds = slack, with_folds
        self.curvature = _curvature(source.head) if plans else 1.0
        self.floors = [min(plan.grid.values[-1], plan.grid.start / MARGIN) for plan in plans]
        self.bases = [self._basis(j) for j in range(len(plans))]
        self.problem = self._build()

    def at(self, mus: Mus) -> Problem:
        """The problem, with bases large enough for these values of mu."""
        sizes = list(map(len, self.bases))
        for j, mu in enumerate(mus):
            if mu < self.floors[j] and self.bases[j].truncated:
                self.floors[j] = mu
                larger = self._basis(j)
                self.bases[j] = larger if len(larger) > sizes[j] else self.bases[j]
        if sizes != list(map(len, self.bases)):
            self.problem = self._build()
        return self.problem

    def final(self) -> tuple[Problem, list[Basis]]:
        """The problem to fit all rows on, and its bases."""
        standing_in = [j for j, plan in enumerate(self.plans) if plan.sketch_for_folds]
        if not standing_in or not self.with_folds:
            return self.problem, self.bases
        bases = [
            self._basis(j, final=True) if j in standing_in else basis
            for j, basis in enumerate(self.bases)
        ]
        return problem_of(self.source, Layout.of(self.source.head, bases), with_folds=False), bases

    def _basis(self, j: int, *, final: bool = False) -> Basis:
        source, plan = self.source, self.plans[j]
        share, term = self.floors[j] ** 2 / len(self.plans), source.head.components[j].term
        count = max(source.nobs, min(source.weighting.observations(source.nobs), MOST_COPIES))
        freedom = self.slack * count * min(plan.signal, MOST_SIGNAL)
        # A second final fit is cheap only where the rows are at hand.
        rough = min(ROUGHER * freedom, MOST_ROUGH_FREEDOM) * (len(source.head) == source.nobs)
        sketch = (
            plan.sketch if final or not self.with_folds else plan.sketch or plan.sketch_for_folds
        )
        least = int((plan.eigenvalues[::-1].cumsum() > share * freedom).sum())
        budget = Budget(
            share * freedom / self.curvature, sketch, share * rough / self.curvature, least
        )

        def learn() -> tuple[Budget, Basis]:
            spare = SPARE if source.shared.keeps else 1.0
            own = budget._replace(allowance=budget.allowance / spare, rough=budget.rough / spare)
            basis = term.learn(plan.kernel, source.training_rows[j], own)
            return own, basis.as_chosen() if plan.is_chosen else basis

        def serves(known: tuple[Budget, Basis]) -> bool:
            return known[0].allowance <= budget.allowance and known[0].rough <= budget.rough

        key = "basis", j, plan.kernel, sketch and (sketch.size, sketch is plan.sketch)
        return source.shared.once(key, learn, serves)[1]

    def _build(self) -> Problem:
        layout = Layout.of(self.source.head, list(self.bases))
        return problem_of(self.source, layout, with_folds=self.with_folds)
