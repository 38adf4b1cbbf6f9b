"""Training rows as the solver sees them: a loss that can be evaluated at any coefficients.

A solver is a `Task`: a generator that yields each `Query` and is sent the loss there. So rows that
are elsewhere can answer the queries of many tasks in one pass.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Hashable, Sequence
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from ..common.arrays import Array
from ..common.caching import cached_property
from .columns import Block, Columns
from .derivatives import Derivatives
from .loss import Loss
from .moments import CONSTANT, Moments
from .prior import RandomEffects
from .products import CrossProducts, FoldSums

Result = TypeVar("Result")

ALL = -1  # in place of a fold, for the fit to all rows


class Point(NamedTuple):
    coef: Array  # (column, n_eta), the intercept first
    effects: Array  # (random effect, n_eta)

    def towards(self, goal: "Point", length: float) -> "Point":
        return (
            goal
            if length == 1
            else Point(*(a + length * (b - a) for a, b in zip(self, goal, strict=True)))
        )

    def minus(self, other: "Point") -> "Point":
        return Point(self.coef - other.coef, self.effects - other.effects)

    def dot(self, other: "Point") -> float:
        return float(np.vdot(self.coef, other.coef) + np.vdot(self.effects, other.effects))


# Maps X, Z and the loss's derivatives to a term that is added to the weighted residuals.
Correction: TypeAlias = Callable[[Columns, Columns, Derivatives], Array]


class Query(NamedTuple):
    point: Point
    fold: int = ALL
    # True for Fisher's information at this very point, as smoothing selection and inference need. A
    # Newton step tolerates a nearby Hessian, and converges faster with the observed one.
    exact: bool = False
    correction: Correction | None = None


class Spread(NamedTuple):
    """The means and standard deviations of the design columns, under the observation weights."""

    means: Array
    deviations: Array

    @classmethod
    def of(cls, means: Array, squares: Array) -> "Spread":
        variances = squares - means**2
        return cls(means, np.sqrt(np.where(variances > CONSTANT * squares, variances, 0.0)))


class Quadratic(ABC):
    """The quadratic approximation of a fold's training loss, with weights that sum to 1."""

    rows: "Rows"
    query: Query
    deviance: float
    rounding: float  # a bound on the deviance's rounding error
    score: Point  # minus half the deviance's gradient
    products: CrossProducts
    pearson: float  # the mean square of the working residuals
    information: float  # the summed traces of the rows' Hessians, times the loss's `unit` squared
    held_out: float  # the mean deviance of the fold's test rows

    is_at_point = True  # False where IRLS starts from the data, and not from any coefficients

    @property
    def point(self) -> Point:
        return self.query.point

    def moments(self, ranef: RandomEffects) -> Moments:
        if ranef not in self._moments:
            self._moments[ranef] = Moments(self.products, ranef, self.rows.intercept)
        return self._moments[ranef]

    @cached_property
    def _moments(self) -> dict[RandomEffects, Moments]:
        return {}

    def products_of(self, blocks: Sequence[Block]) -> CrossProducts:
        """The cross-products of some combinations of the columns, the intercept first."""
        return self.products.restricted(blocks)

    def shared(self, key: Hashable, build: Callable[[], Result]) -> Result:
        """Cache `build()` for all approximations that have the same `products`."""
        return build()

    @abstractmethod
    def fold_sums(self, blocks: Sequence[Block], folds: Sequence[int]) -> FoldSums:
        """The cross-products of some blocks, on the scale on which all rows' weights sum to 1."""


Task: TypeAlias = Generator[Query, Quadratic, Result]


def evaluated(query: Query) -> Task[Quadratic]:
    return (yield query)


class Null(NamedTuple):
    """The fit with nothing but the intercept and the offset."""

    point: Point
    deviance: float


class Rows(ABC):
    loss: Loss
    intercept: bool  # whether the column of ones has a coefficient
    by_passes = False  # whether each evaluation is a pass, which gives a Hessian too
    fold_count: int
    spread: Spread

    @abstractmethod
    def run(self, tasks: Sequence[Task[Result]]) -> list[Result]: ...

    def evaluate(self, query: Query) -> Quadratic:
        return self.run([evaluated(query)])[0]

    @abstractmethod
    def start(self) -> Quadratic:
        """The approximation from which IRLS starts. Its `point` is only a placeholder."""

    @abstractmethod
    def test_weight(self, fold: int) -> float:
        """The fraction of the total weight that is in the fold's test rows."""

    @property
    def tested(self) -> float:
        """That of all the folds together. It is 1 if they test every row once."""
        return sum(map(self.test_weight, range(self.fold_count)))

    @abstractmethod
    def null(self, fold: int = ALL) -> Null: ...

    @abstractmethod
    def with_loss(self, loss: Loss) -> Self:
        """The same rows under the loss with another shape parameter."""

    @abstractmethod
    def restricted(self, blocks: Sequence[Block]) -> Self:
        """The rows with a design matrix of just these blocks, the intercept first."""

    @abstractmethod
    def total(self, function: Callable[[Any], Result]) -> Result:
        """Add up a function of `MemoryRows` over all blocks of rows."""
