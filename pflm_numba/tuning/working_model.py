"""The least squares that the pilot tunes on: fixed and random effects, and a linearised loss."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, block_diagonal
from ..design.options import Options
from ..engine.columns import Block
from ..engine.leverage import Leverage, directions
from ..engine.loss import FURTHEST, RowLoss
from ..engine.moments import RESPONSE, Moments, entries_of
from ..engine.newton import line_search, no_worse_than
from ..engine.prior import Prior
from ..engine.products import FoldSums, Summed, for_each_class, joined
from ..engine.rows import ALL, Local, Point, Query, Rows, Task
from ..engine.table_rows import TableRows
from ..engine.whitening import whitener
from ..problem.observed import Observed
from .forward_selection import forward_selection
from .reml import Noise, dispersion_range
from .sums import Sums, without_levels
from .variances import Likelihood, likeliest_levels

# All scalars are fixed effects if there are this many rows for each.
ROWS_EACH = 10
# Otherwise some are selected: first among all, and later among this many runners-up.
RECONSIDERED = 300
# The prior precision that keeps a standardised fixed effect finite, should it separate outcomes.
VAGUE = 1e-3
# A row that a fold predicts badly has almost no curvature, and its linearised loss would promise
# gains without end. Its working response is kept within this distance of its linear predictor.
REACH = 4.0
# A Newton step whose root mean square is under this counts as no move. Variances are results in
# themselves, and so beside random effects a step must be smaller still.
NO_STEP, NO_STEP_FOR_VARIANCES = 0.03, 0.002


class Terms(NamedTuple):
    """All terms as chosen so far."""

    directions: list[Block]  # of the table
    roots: list[Array]  # (direction, feature)
    ridge: Array  # for each feature

    @property
    def features(self) -> list[Block]:
        pairs = zip(self.directions, self.roots, strict=True)
        return [Block(columns, root if by is None else by @ root) for (columns, by), root in pairs]


class Tabulated(NamedTuple):
    """The sums of the response, the ones, the fixed effects and the terms' directions."""

    found: FoldSums
    sums: Sums  # with the random effects regressed out
    regressions: list[Array]  # on those


class WorkingModel:
    def __init__(self, data: Observed, options: Options) -> None:
        assert data.rows
        self.data, self.rows, self.layout, self.levels = data, data.rows, data.layout, data.levels
        self.depth, scalars = data.rows.loss.depth, self.layout.penalized
        no_lasso = options.lam is not None and not options.lam.any()
        room = min(data.observations / ROWS_EACH, data.rank / 2)
        self.selects = not no_lasso and len(scalars) * self.depth > room
        self.controls = scalars[:0] if self.selects else scalars
        self.candidates = scalars
        self.restart()

    def restart(self) -> None:
        """Linearise the loss as if nothing had been fitted: near the data, or at the null model."""
        self.is_at_point, self.has_stepped = not isinstance(self.rows.loss, RowLoss), False
        # For all rows' fit, then for each fold's once they have their own.
        self.locals = [
            self.rows.evaluate(Query(self.rows.null().point, exact=True))
            if self.is_at_point
            else self.rows.start()
        ]

    @property
    def fixed(self) -> Array:
        """The columns of the table that are held as fixed effects, after the ones."""
        return np.concatenate([np.arange(1 + self.layout.free), self.controls])

    @property
    def noise(self) -> Noise:
        fixed = self.layout.intercept + (len(self.fixed) - 1) * self.depth
        return Noise(
            self.data.effective_size,
            max(self.data.observations - fixed, 1),
            dispersion_range(self.data),
        )

    def _unpenalised(self) -> Array:
        """The entries of the sums that hold the intercept and the fixed effects."""
        return np.arange(
            1 + self.depth * (not self.rows.intercept), 1 + self.depth * len(self.fixed)
        )

    def tabulate(self, terms: list[Block], *, by_fold: bool) -> Tabulated:
        chosen, (whole, *folds) = [Block(self.fixed), *terms], self.locals
        found = whole.fold_sums(chosen, range(self.rows.fold_count * (by_fold and not folds)))
        for fold, local in enumerate(folds):
            train, test = local.fold_sums(chosen, [fold])
            found = FoldSums([*found.train, train[1]], [*found.test, *test])
        return Tabulated(found, *without_levels(found, self.levels))

    def without_fixed(self, sums: Sums, terms: list[Block]) -> Sums:
        """The sums of [response, terms], with the fixed effects partialled out."""
        entries, held = (
            np.arange(1 + self.depth * len(self.fixed), sums.train.shape[1]),
            self._unpenalised(),
        )
        left = sums.residuals(np.append(RESPONSE, entries), Block(held), np.zeros(len(held)))
        start, squares = 0, sums.train[0].diagonal()[entries]
        for columns, by in terms:
            shift = self.layout.shift[columns] if by is None else self.layout.shift[columns] @ by
            own = np.arange(start, start := start + len(shift) * self.depth)
            _silence_rounding(left, 1 + own, squares[own].sum(), float(shift @ shift))
        return left

    def update(self, table: Tabulated, terms: Terms, *, select: bool) -> bool:
        """Take a Newton step, and `select` the controls anew. Returns whether anything changed."""
        before = self.locals[0]  # where the sums were linearised
        moved = not self.rows.loss.quadratic and self._newton_step(table, terms)
        return (self._select(before, terms) if select and self.selects else False) or moved

    def _select(self, local: Local, terms: Terms) -> bool:
        free, depth = self.layout.free, self.depth
        chosen = [Block(np.arange(1 + free)), *terms.features, Block(self.candidates)]
        moments = Moments(local.products.restricted(chosen), self.levels, self.rows.intercept)
        ridge = np.append(np.zeros(free), terms.ridge).repeat(depth)
        head, scalars = np.split(np.arange(1, moments.width), [len(ridge)])
        shares = moments.whitening(head, ridge).times(
            moments.block(head, np.append(RESPONSE, scalars))
        )
        found = forward_selection(moments, scalars, shares, self.data)
        kept, ranked = (self.candidates[(each - 1 - len(ridge)) // depth] for each in found)
        kept, before = np.unique(kept), self.controls
        self.controls, self.candidates = kept, np.union1d(kept, ranked[: RECONSIDERED * depth])
        return not np.array_equal(kept, before)

    def on_features(self, terms: Terms) -> tuple[Rows, Prior]:
        """The model with its own loss: the fixed effects, and then the terms' features."""
        vague = VAGUE * self.data.spread.deviations[self.fixed[1:]] ** 2 / self.data.effective_size
        ridge = np.append(vague, terms.ridge)
        rows = self.rows.restricted([Block(self.fixed), *terms.features])
        return rows, Prior(1 + np.arange(len(ridge)), ridge, self.levels)

    def tune_levels(
        self, table: Tabulated, terms: Terms, allowed: Sequence[Array | None]
    ) -> Tabulated:
        """Move the random effects' covariances to the likeliest. Returns the sums under those."""
        ends = np.cumsum([len(self.fixed), *map(len, terms.roots)])
        features = [Block(np.arange(*ends[k : k + 2]), root) for k, root in enumerate(terms.roots)]
        sums = table.found.train[0].restricted([Block(np.arange(ends[0])), *features])
        ridge = np.append(np.zeros(ends[0]), terms.ridge).repeat(self.depth)
        used = (np.arange(len(ridge)) >= self.depth) | self.rows.intercept
        dispersion = self.layout.family.distribution.dispersion
        noise = self.noise._replace(dispersions=(dispersion(0.0), dispersion(np.inf)))
        drift = self._drift(sums, ridge, terms) if self.has_stepped else None
        self.levels = likeliest_levels(
            Likelihood(sums, ridge, used, noise, drift), sums, self.levels, allowed
        )
        return Tabulated(table.found, *without_levels(table.found, self.levels))

    def _drift(self, sums: Summed, ridge: Array, terms: Terms) -> Array:
        moments, columns = (
            Moments(sums, self.levels, self.rows.intercept),
            np.arange(1, len(ridge) // self.depth),
        )
        white = moments.whitening(entries_of(columns, self.depth), ridge[self.depth :])
        chosen = [Block(self.fixed), *terms.features]
        leverage = Leverage(1.0, chosen, directions(moments, columns, white), moments.factor)
        return self.rows.total(partial(_leverage_sums, self.locals[0].query, leverage))

    def _fit(self, sums: Array, regression: Array, terms: Terms) -> Point:
        """The least squares' solution, from one training set's sums."""
        depth, held = self.depth, self._unpenalised()
        root = for_each_class(block_diagonal(terms.roots), depth)
        entries, by = joined(
            [Block(held), Block(np.arange(len(sums) - len(root), len(sums)), root)]
        )
        white = whitener(
            by.T @ sums[np.ix_(entries, entries)] @ by,
            np.append(0 * held, terms.ridge.repeat(depth)),
        )
        coef = np.zeros(len(sums))
        coef[entries] = by @ (white.T @ (white @ (by.T @ sums[entries, 0])))
        columns, on_table = joined([Block(self.fixed), *terms.directions])
        point = Point(
            np.zeros((len(self.layout.shift), depth)),
            (regression[:, 0] - regression @ coef).reshape(-1, depth),
        )
        point.coef[columns] = on_table @ coef[1:].reshape(-1, depth)
        return point

    def _newton_step(self, table: Tabulated, terms: Terms) -> bool:
        """Move each set of training rows' linearisation to its fit, unless all are there."""
        goals = [
            self._fit(*pair, terms)
            for pair in zip(table.sums.train, table.regressions, strict=True)
        ]
        known, self.has_stepped = self.locals if self.is_at_point else [], True
        bends = [
            here.products.bend(*goal.less(here.point))
            for here, goal in zip(known, goals, strict=False)
        ]
        least = (NO_STEP_FOR_VARIANCES if self.levels else NO_STEP) ** 2 * self.locals[
            0
        ].information
        if len(bends) == len(goals) and max(bends) <= least:
            return False
        tasks = list(map(_towards, known, goals, bends))
        for k in range(len(known), len(goals)):
            query = Query(goals[k], k - 1 if k else ALL, exact=True, reach=REACH if k else FURTHEST)
            tasks.append(no_worse_than(self.rows.null(), query))
        self.locals, self.is_at_point = self.rows.run(tasks), True
        return True


def _towards(here: Local, goal: Point, bend: float) -> Task[Local]:
    """The penalty has changed since `here` was found, but the step shows its slope on the way."""
    rate = 2 * (here.score.dot(goal.less(here.point)) - bend)
    ceiling = here.deviance + here.rounding
    return (
        yield from line_search(here.query, goal, ceiling, 2 * bend, lambda share: share * rate)
    ) or here


def _leverage_sums(query: Query, leverage: Leverage, rows: TableRows) -> Array:
    gradient = leverage(rows.table, rows.factors, rows.evaluate(query).expansion)
    return np.append(
        rows.table.restricted(leverage.blocks).sums(gradient).T, rows.factors.sums(gradient).T
    )


def _silence_rounding(left: Sums, own: Array, spread: float, centre: float) -> None:
    """Where the columns `own` vary by rounding alone, make them noise that explains nothing.

    `spread` and `centre` are sums of squares: theirs before any partialling, and their shifts'.
    """
    if left.train[0, own, own].sum() <= 1e-13 * spread + 1e-24 * centre:
        for sums in left:
            sums[:, own] = sums[:, :, own] = 0.0
            sums[:, own, own] = spread + centre
