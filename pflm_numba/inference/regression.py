"""The ridge regression on the terms and some scalars that all inference starts from."""

from dataclasses import dataclass, replace

import numpy as np

from ..common.arrays import Array
from ..common.caching import cached_property
from ..engine.cholesky import Cholesky
from ..engine.dense import row_products
from ..engine.least_squares import PenalizedLeastSquares
from ..engine.memory_rows import MemoryRows
from ..engine.moments import RESPONSE, Moments
from ..engine.prior import Prior
from ..engine.products import ONES, RowProducts
from ..engine.rows import Point, Quadratic, Query
from ..lasso.row_span import WIDER
from ..training.observed import Solution, TrainingData
from .covariance import Covariance
from .fewer_features import RowSpan, weak_features
from .refit import refit, towards_laplace
from .row_values import RowValues
from .sandwich import FULL_LEVERAGE, ROUGHLY_FULL, Sandwich

# With fewer events than this for each coefficient, maximum likelihood exaggerates effects.
EVENTS_EACH = 10
MANY = 400  # With more coefficients, refits and null models do without the weakest features.


@dataclass(frozen=True, eq=False)
class Regression:
    """A ridge regression of the response on some `columns` of a stacked layout."""

    data: TrainingData
    approx: Quadratic | None  # where the loss is linearised; None for least squares from sums alone
    moments: Moments
    columns: Array
    ridge: Array  # one for each of `columns`
    firth: bool = False  # whether a GLM's moments include Firth's correction
    one_step: bool = False  # whether they are to stay those of another fit
    is_observed: bool = False  # whether they have the rows' own curvatures in place of a pooled one
    bends: Array | None = None  # (direction, column): the root of a further prior precision

    @classmethod
    def of_fit(cls, solution: Solution) -> "Regression":
        """Linearised at the solution, with a column for each coefficient."""
        plain = solution.data.layout
        active = plain.penalized[plain.sizes(solution.coef)[plain.penalized] != 0]
        data = replace(solution.data, layout=plain.stacked())
        ridge = data.layout.ridge(solution.mus)
        terms = cls(data, solution.approx, solution.moments, 1 + np.arange(len(ridge)), ridge)
        return terms.with_controls(data.layout.copies_of(active))

    @classmethod
    def as_shrunk(cls, solution: Solution) -> "Regression":
        """The same with the curvature of the scalars' penalty, for what the fit itself spends."""
        plain, shrinkage = cls.of_fit(solution), solution.shrinkage
        if shrinkage is None:
            return plain
        bends = shrinkage.root[:, plain.columns].toarray() if shrinkage.root.nnz else None
        return replace(plain, ridge=plain.ridge + shrinkage.ridge[plain.columns], bends=bends)

    def with_controls(self, controls: Array) -> "Regression":
        """With some later columns too, which get no penalty."""
        ridge = np.append(self.ridge, np.zeros(len(controls)))
        return replace(self, columns=np.append(self.columns, controls), ridge=ridge)

    def without(self, columns: Array) -> "Regression":
        keep = ~np.isin(self.columns, columns)
        return replace(self, columns=self.columns[keep], ridge=self.ridge[keep])

    def without_effect(self, effect: int) -> "Regression":
        """Without one of the random effects, by its place among those."""
        old = self.moments
        return replace(
            self, moments=Moments(old.products, old.ranef.without(effect), old.intercept)
        )

    @property
    def is_wide(self) -> bool:
        """Whether its features far outnumber the rows, so that the n x n form is the smaller."""
        return (
            self.data.in_memory is not None
            and self.bends is None
            and int(np.count_nonzero(self.ridge)) > WIDER * self.data.rank
        )

    def in_row_span(self, beside: Array = ONES[:0]) -> tuple["Regression", RowSpan]:
        """The same regression on another table, whose last columns are those `beside` it."""
        span = RowSpan(self.approx, self.data.layout, self.columns, self.ridge, beside)
        narrow = replace(
            self,
            approx=span.approx,
            moments=span.approx.moments(self.moments.ranef),
            columns=1 + np.arange(len(span.ridge)),
            ridge=span.ridge,
        )
        return narrow, span

    @cached_property
    def in_exact_span(self) -> tuple["Regression", RowSpan]:
        """With all its own columns beside it."""
        return self.in_row_span(self.columns)

    @cached_property
    def strong(self) -> "Regression":
        """Without the terms' weakest features, where they would cost much."""
        rows, own = self.data.in_memory, self.approx and self.approx.rows
        is_on_table = not own or (rows and isinstance(own, MemoryRows) and own.X is rows.X)
        if len(self.columns) <= MANY or self.is_wide or not is_on_table:
            return self
        terms = (np.isin(self.columns, term) for term in self.data.layout.terms)
        weak = [
            weak_features(self.moments, self.columns[own], self.ridge[own])
            for own in terms
            if own.any()
        ]
        return self.without(np.concatenate(weak)) if weak else self

    @property
    def events(self) -> float:
        """The total count, or that of the rarer class."""
        rows = self.data.in_memory
        assert rows is not None
        rate = self.data.layout.family.distribution.event_rate(rows.y, rows.weights)
        return self.data.effective_size * rate

    @cached_property
    def point(self) -> Point:
        """Its solution, on the table. Unless the loss is least squares, that is a Newton step."""
        return Point(*self.moments.with_rest(self.columns, self.coef))

    @cached_property
    def quadratic_form(self) -> float:
        """The weighted mean square of the step to its solution, from where it is linearised."""
        assert self.approx
        move = self.point.less(self.approx.point)
        return max(self.approx.products.quadratic_form(*move), 0.0)

    def refitted(self) -> "Regression":
        """For a GLM, the same regression linearised at its own solution.

        That is the maximum likelihood's where it exists and events are plenty, else Firth's.
        With random effects, its coefficients are one Newton step on, towards Laplace's.
        """
        data, ranef, n_eta = self.data, self.moments.ranef, self.moments.n_eta
        if data.layout.family.loss.quadratic or self.one_step:
            return self
        if self.is_wide:
            narrow, span = self.in_row_span()
            narrow = narrow.refitted()
            assert narrow.approx
            approx = span.on_whole_table(narrow.approx)
            return replace(self, approx=approx, moments=approx.moments(ranef), firth=narrow.firth)
        assert self.approx
        strong = self.strong
        ridge = strong.ridge.reshape(-1, n_eta).mean(axis=1)
        prior = Prior(data.layout.sources(strong.columns), ridge, ranef)
        # Where every coefficient has a prior, none needs Jeffreys's.
        firth = self.firth or (
            data.in_memory is not None
            and not ridge.all()
            and self.events < EVENTS_EACH * strong.edf.sum()
        )
        approx, firth = refit(self.approx, prior, data.effective_size, strong.point, firth=firth)
        if ranef:
            approx = towards_laplace(
                approx, approx.moments(ranef), self.dispersion / data.effective_size
            )
        # On rows that are elsewhere, tests then start from these moments too, which saves passes.
        return replace(
            self,
            approx=approx,
            moments=approx.moments(ranef),
            firth=firth,
            one_step=not data.in_memory,
        )

    @cached_property
    def white(self) -> Cholesky:
        if self.bends is None:
            return self.moments.cholesky(self.columns, self.ridge)
        moments = self.moments.block(self.columns, self.columns)
        return Cholesky(moments + row_products(self.bends.T), self.ridge)

    @cached_property
    def _white_prior(self) -> Array:
        """The whitened root of the prior's precision."""
        root = self.white.root[:, self.ridge > 0] * np.sqrt(self.ridge[self.ridge > 0])
        return root if self.bends is None else np.hstack([root, self.white.root @ self.bends.T])

    @cached_property
    def aliases(self) -> tuple[Array, Array]:
        """The places of the columns that others determine, and (column, place) by what sums."""
        dropped = np.flatnonzero(~self.white.kept)
        return dropped, self.white.solve(self.moments.block(self.columns, self.columns[dropped]))

    def projections(self, columns: Array) -> Array:
        """Other columns' coordinates on the regression's whitened columns. See `inverse_root`."""
        return self.white.forward(self.moments.block(self.columns, columns))

    def leftover(self, columns: Array) -> Array:
        """The moments of the residuals of some columns, each regressed as the response is."""
        shares = self.projections(columns)
        return np.asarray(self.moments.block(columns, columns) - shares.T @ shares)

    @cached_property
    def coef(self) -> Array:
        return self.white.backward(self.projections(RESPONSE)[:, 0])

    @cached_property
    def edf(self) -> Array:
        """Each column's effective degrees of freedom."""
        if self.is_wide:
            narrow, span = self.in_exact_span
            return span.edf(narrow.white)
        taken = self.white.variances * self.ridge if self.ridge.any() else 0.0
        if self.bends is not None:  # Only a group's sum means anything, and no part is cut off.
            own = np.vecdot(self.white.solve(self.bends.T), self.bends.T)
            return np.asarray(self.white.kept - taken - own)
        return np.asarray(self.white.kept - taken).clip(0)

    @cached_property
    def ranef_edf(self) -> dict[int, float]:
        """The effective degrees of freedom of each random effect, by its place in the model."""
        moments, ranef = self.moments, self.moments.ranef
        if not ranef:
            return {}
        working = PenalizedLeastSquares(moments, self.columns, self.ridge)
        vars(working)["chol"] = self.white
        edf = working.ranef_edf.diagonal()
        return dict(zip(ranef.components, edf.clip(0).tolist(), strict=True))

    @property
    def random_edf(self) -> float:
        return sum(self.ranef_edf.values())

    @property
    def total_edf(self) -> float:
        layout = self.data.layout
        intercepts = layout.family.loss.level_count * layout.intercept
        return float(self.edf.sum() + self.random_edf + intercepts)

    @cached_property
    def residual_df(self) -> float:
        """The residual's degrees of freedom: the trace of (I - H)^2.

        Random effects leave a bias in the residual too, and so count as the trace of H.
        """
        used = self.white.kept.sum() - np.square(row_products(self._white_prior.T)).sum()
        return float(self.data.observations - used - self.random_edf - self.data.layout.intercept)

    @property
    def contrasts(self) -> float:
        """The number of observations, less the rank of the intercept and unpenalised columns."""
        fixed = np.sum((self.ridge == 0) & self.white.kept) + self.data.layout.intercept
        return float(self.data.observations - fixed)

    @cached_property
    def dispersion(self) -> float:
        """The noise variance, or the factor on a GLM's variance."""
        distribution = self.data.layout.family.distribution
        if (known := distribution.dispersion(0.0)) == distribution.dispersion(np.inf):
            return known
        explained = np.square(self.projections(RESPONSE)).sum() + self.ridge @ self.coef**2
        explained += 0.0 if self.bends is None else np.square(self.bends @ self.coef).sum()
        explained += self.moments.ranef.penalty(self.point.effects)
        loss = max(self.moments.squares(RESPONSE)[0] - explained, 0.0)
        estimate = (
            loss * self.data.effective_size / self.residual_df if self.residual_df > 0.5 else np.nan
        )
        return distribution.dispersion(float(estimate))

    @property
    def groups(self) -> Array | None:
        return None if self.data.in_memory is None else self.data.in_memory.groups

    @property
    def reference_df(self) -> float:
        """Degrees of freedom of the t distribution for an estimate over its error."""
        residual = self.residual_df if self.data.layout.family.distribution.free_scale else np.inf
        return max(
            residual if self.sandwich is None else min(residual, self.sandwich.count - 1.0), 1.0
        )

    @cached_property
    def rows(self) -> RowValues:
        assert self.approx and isinstance(self.approx.products, RowProducts)
        return RowValues(self.moments, self.approx.products)

    @cached_property
    def whitened_rows(self) -> Array:
        return self.white.forward(self.rows.centred(self.columns))

    def residualised(self, columns: Array) -> Array:
        """The residuals of some columns, each regressed as the response is: (column, row)."""
        return np.asarray(
            self.rows.centred(columns) - self.projections(columns).T @ self.whitened_rows
        )

    def smoothed(self, values: Array) -> Array:
        """The fitted values of another response, about its mean, for one linear predictor."""
        products, moments = self.rows.products, self.moments
        mean = np.average(values, weights=products.derivatives.curvatures[0])
        weighted = products.derivatives.times((values - mean)[None])[0]
        scores, absorbed = products.X.sums(weighted), moments.projections(self.columns)
        first = moments.project(products.Z.sums(weighted), scores[:1])
        coef = self.white.solve(scores[self.columns] - first @ absorbed)
        effects, intercept = moments.regression(first - absorbed @ coef)
        coef = np.bincount(np.append(0, self.columns), np.append(intercept, coef), len(scores))
        return np.asarray(mean + products.X.times(coef) + products.Z.times(effects))

    @property
    def weighted_residuals(self) -> Array:
        """(linear predictor, row)."""
        products, (coef, effects) = self.rows.products, self.point
        move = products.X.times(coef.T) + products.Z.times(effects.T) - products.linear
        return np.asarray(products.residual - products.derivatives.times(move))

    @property
    def trusts_rows(self) -> bool:
        """Whether the model's own variances hold for rows that are independent."""
        data = self.data
        return (
            data.weighting.kind != "sampling" and not data.layout.family.distribution.needs_sandwich
        )

    @property
    def needs_sandwich(self) -> bool:
        return self.groups is not None or not self.trusts_rows

    @property
    def is_pooled(self) -> bool:
        """Whether all rows are given one curvature, so that only the scores can be trusted."""
        return self.data.layout.family.loss.pools_curvature and not self.is_observed

    def as_observed(self) -> "Regression":
        """With each row's own curvature, which errors need where the noise varies.

        Its solution is one Newton step on, which takes out the bias of smoothing the loss.
        """
        if not self.is_pooled:
            return self
        assert self.approx
        rows = self.data.in_memory
        assert rows
        eta = rows.linear(*(each.T for each in self.approx.point)) + rows.offset
        bias = rows.loss.bias_correction(rows.y, eta, rows.weights)
        query = Query(self.approx.point, exact=True, correction=lambda *_: bias)
        approx = rows.with_loss(rows.loss.unpooled).evaluate(query)
        moments = approx.moments(self.moments.ranef)
        return replace(self, approx=approx, moments=moments, one_step=True, is_observed=True)

    @cached_property
    def sandwich(self) -> Sandwich | None:
        if not self.needs_sandwich:
            return None
        groups = np.arange(self.data.nobs) if self.groups is None else self.groups
        level = self.moments.intercept_root @ self.rows.ones
        design, weights = np.vstack([self.whitened_rows, level]), self.rows.weights
        full = ROUGHLY_FULL if len(weights) > len(groups) else FULL_LEVERAGE
        by_part = np.tile(groups, len(weights) // len(groups))
        residuals, copies = self.residualised(RESPONSE)[0], np.ones(1)
        if self.groups is None and self.data.weighting.kind == "frequency":
            assert self.data.in_memory
            copies = (self.data.in_memory.weights * self.data.weighting.total).clip(1)
        if self.groups is None and self.is_pooled:
            # Where a quantile is right, its scores have one variance, however the noise varies.
            residuals = np.full(len(weights), np.average(residuals**2, weights=weights) ** 0.5)
            design = np.zeros((1, len(weights)))
        return Sandwich.of(by_part, weights, design, residuals, full, copies)

    @property
    def unit_variance(self) -> float:
        """The variance of a coefficient whose column has a mean square of 1."""
        if self.sandwich is not None and self.sandwich.count < 2:
            return np.nan  # One group says nothing of how groups vary.
        return self.dispersion / self.data.effective_size

    def sandwich_covariance(self, influences: Array) -> Array:
        """The covariance of `influences @ weighted residuals`, estimated from the groups.

        Along a direction that only one group determines, it is the model's own.
        """
        assert self.sandwich is not None
        scores, unseen = self.sandwich.scores(influences), self.sandwich.unseen(influences)
        return np.asarray(scores @ scores.T + self.unit_variance * unseen @ unseen.T)

    @cached_property
    def covariance(self) -> Covariance:
        """The posterior's: the sampling covariance, plus the squared bias under the prior."""
        white, unit = self.white, self.unit_variance
        if self.sandwich is not None:
            bias = white.root.T @ self._white_prior
            sampling = self.sandwich_covariance(white.backward(self.whitened_rows))
            return Covariance(unit * row_products(bias) + sampling)
        if not len(white.lone):
            return Covariance(unit * row_products(white.root.T))
        alone = np.bincount(white.lone, white.scales**2, len(self.columns))
        return Covariance(unit * np.eye(len(white.root)), white.root, unit * alone)

    @property
    def level_covariance(self) -> Array:
        """That of the linear predictors at the columns' means, given the coefficients."""
        white = self.moments.intercept_root
        inverse = white.T @ white
        if self.sandwich is None:
            return np.asarray(self.unit_variance * inverse)
        return self.sandwich_covariance(inverse @ self.rows.ones)
