"""Cross-products with the random effects and the intercepts regressed out.

With neither, these are moments about zero; with an intercept alone, covariances; and with random
effects, the moments of generalised least squares. A constant column's moments are zero.

An entry is an index into their matrix. Entry 0 is the working response. Entry 1 + (j - 1) n_eta + k
is the coefficient of column j >= 1 of the design matrix in linear predictor k.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..common.arrays import Array, blocks, check_memory
from ..common.caching import cached_property
from .cholesky import ArrowCholesky, Cholesky, RowSpanCholesky, inverse_root, log_determinant
from .columns import side_by_side
from .dense import subtract_products
from .prior import RandomEffects
from .products import ONES, ColumnCache, CrossProducts, RowProducts, Summed, stacked
from .ranef_cholesky import RanefCholesky
from .row_span import row_span

RESPONSE = np.zeros(1, np.int64)  # its entry, as an index
# A variance below this fraction of the mean square is rounding error.
CONSTANT = 1e-13
# With fewer columns, a dense factorisation is faster than the search for orthogonal ones.
LEAST_LONE = 200
# Finding the rows' span takes about 6 p n^2 operations. For k linear predictors, the dense factor
# and its inverse take (k p)^3 / 1.5. So the span pays from about p / n = 1 + WIDE / k.
WIDE = 2.0


def entries_of(columns: Array, n_eta: int) -> Array:
    """The entries of some columns of the design matrix, which exclude the intercept."""
    return 1 + stacked(columns - 1, n_eta)


class Moments:
    """The Schur complement of the random effects and the intercepts, formed by blocks on demand.

    With L the Cholesky factor of N'WN + S for their columns N, a column a has the `projections`
    L^-1 N'W a. The moment of two columns is their cross-product less that of their projections.
    """

    def __init__(
        self,
        products: CrossProducts,
        ranef: RandomEffects,
        intercept: bool,
        spherical: RanefCholesky | None = None,
    ) -> None:
        self.products, self.ranef, self.intercept = products, ranef, intercept
        self.n_eta = n_eta = products.n_eta
        self._intercept_gram = gram = products.with_ones[:, :n_eta] * intercept
        self._ones_on_ranef = np.zeros((0, n_eta))  # the intercepts' projections on Z
        if ranef:
            self.spherical = spherical or RanefCholesky.of(products.ranef_gram, ranef)
            self._ones_on_ranef = self.spherical.forward(
                self._by_spherical(products.by_ranef(ONES))
            )
            gram = (gram - self._ones_on_ranef.T @ self._ones_on_ranef) * intercept
        self.intercept_root = inverse_root(gram)
        self.rank = len(self._ones_on_ranef) + len(self.intercept_root)
        self.column_count = products.with_ones.shape[1] // n_eta
        self.width = 1 + (self.column_count - 1) * n_eta
        self._cache = ColumnCache(self.column_count if ranef else 0)

    def on(self, products: CrossProducts) -> "Moments":
        """The moments of other columns under the same working weights."""
        return Moments(products, self.ranef, self.intercept, self.spherical if self.ranef else None)

    @cached_property
    def factor(self) -> RanefCholesky:
        """The factor for the random effects on their own scale, not the spherical one."""
        return self.spherical.unscaled(self.ranef)

    @property
    def log_determinant(self) -> float:
        """log det (N'WN + S), with the random effects spherical."""
        logs = self.spherical.log_determinant if self.ranef else 0.0
        return logs + log_determinant(self.intercept_root)

    def _by_spherical(self, by_ranef: Array) -> Array:
        return self.ranef.times(self.ranef.root.T, by_ranef) if self.ranef else by_ranef

    def forward(self, by_spherical: Array, with_ones: Array) -> Array:
        """Forward substitution: L^-1 N'W a, from a's products with Z R and with the intercepts."""
        if not self.ranef:
            return np.asarray(self.intercept_root @ with_ones)
        on_ranef = self.spherical.forward(by_spherical)
        return np.concatenate(
            [on_ranef, self.intercept_root @ (with_ones - self._ones_on_ranef.T @ on_ranef)]
        )

    def backward(self, projections: Array) -> tuple[Array, Array]:
        """Back substitution: L^-T times the projections, as spherical effects and intercepts."""
        on_ranef, on_ones = (
            projections[: len(self._ones_on_ranef)],
            projections[len(self._ones_on_ranef) :],
        )
        intercepts = self.intercept_root.T @ on_ones
        return self.spherical.backward(
            on_ranef - self._ones_on_ranef @ intercepts
        ) if self.ranef else on_ranef, intercepts

    def project(self, by_ranef: Array, with_ones: Array) -> Array:
        """The projections of any vectors, from their products with Z and with the intercepts."""
        return self.forward(self._by_spherical(by_ranef), with_ones)

    def regression(self, projections: Array) -> tuple[Array, Array]:
        """The random effects and the intercepts that fit some vectors, from their projections."""
        effects, intercepts = self.backward(projections)
        return self.ranef.times(self.ranef.root, effects) if self.ranef else effects, intercepts

    def sources(self, entries: Array) -> tuple[Array, Array | slice]:
        """The design columns of `entries`, and the entries' positions among those columns'."""
        entries = entries[entries > 0]
        if self.n_eta == 1:
            return entries, slice(None)
        columns = (entries[:: self.n_eta] - 1) // self.n_eta + 1
        if np.array_equal(entries_of(columns, self.n_eta), entries):
            return columns, slice(None)
        columns = np.unique((entries - 1) // self.n_eta + 1)
        return columns, np.searchsorted(entries_of(columns, self.n_eta), entries)

    def gathered(
        self, entries: Array, of_columns: Callable[[Array], Array], of_response: Callable[[], Array]
    ) -> Array:
        """An array (..., entry), from functions for design columns and for the response."""
        columns, places = self.sources(entries)
        values = of_columns(columns)[..., places]
        if values.shape[-1] == len(entries):
            return values
        result = np.empty((*values.shape[:-1], len(entries)))
        result[..., entries > 0], result[..., entries == 0] = values, of_response()[..., None]
        return result

    def _column_projections(self, columns: Array) -> Array:
        if (cache := self._cache).has(columns):
            return cache.values[:, cache.entries(columns, self.n_eta)]
        with_ones = self.products.with_ones[:, stacked(columns, self.n_eta)]
        projections = self.project(self.products.by_ranef(columns), with_ones)
        self._cache = cache.or_larger(columns, projections)
        return projections

    @cached_property
    def _response_projections(self) -> Array:
        return self.project(self.products.ranef_response, self.products.response(ONES))

    @cached_property
    def _intercept_projections(self) -> Array:
        """The projections of all entries if there are no random effects. Entry 0's is a filler."""
        return np.asarray(self.intercept_root @ self.products.with_ones[:, self.n_eta - 1 :])

    def projections(self, entries: Array) -> Array:
        if not len(self._ones_on_ranef):
            values = self._intercept_projections.take(entries, axis=1)
            if not entries.all():
                values[:, entries == 0] = self._response_projections[:, None]
            return values
        return self.gathered(entries, self._column_projections, lambda: self._response_projections)

    def _projection_blocks(self, count: int) -> list[slice]:
        return blocks(count, self.rank // 8, multiple=self.n_eta)

    @cached_property
    def _varies(self) -> Array:
        """Flags the entries that are not constant. The response is always flagged."""
        with_ones, squares = self.products.with_ones, self.products.squares
        explained = np.square(inverse_root(self._intercept_gram) @ with_ones).sum(axis=0)
        return np.append(True, (squares - explained > CONSTANT * squares)[self.n_eta :])

    def squares(self, entries: Array) -> Array:
        """The diagonal of `block(entries, entries)`."""
        raw, ywy = self.products.squares, lambda: np.array(self.products.ywy)
        total = self.gathered(entries, lambda columns: raw[stacked(columns, self.n_eta)], ywy)
        residual = total.copy()
        for part in self._projection_blocks(len(entries)):
            residual[part] -= np.square(self.projections(entries[part])).sum(axis=0)
        return np.asarray(
            np.where(residual > CONSTANT * total * (not len(self.ranef)), residual, 0.0)
            * self._varies[entries]
        )

    @cached_property
    def diagonal(self) -> Array:
        return self.squares(np.arange(self.width))

    def varies(self, entries: Array) -> Array:
        return np.asarray(self._varies[entries])

    def plain_block(self, left: Array, right: Array) -> Array:
        """The cross-products, with nothing regressed out."""
        first, rows = self.sources(left)
        if 2 * len(left) < len(first) * self.n_eta and left is right and left.all():
            return self.products.entry_gram(left - 1 + self.n_eta)
        second, columns = (first, rows) if left is right else self.sources(right)
        gram = np.zeros((len(first) * self.n_eta, len(second) * self.n_eta))
        if gram.size:
            gram = self.products.gram(first, None if np.array_equal(first, second) else second)
        gram = gram[rows][:, columns]
        if gram.shape == (len(left), len(right)):
            return gram
        result, ywy = np.empty((len(left), len(right))), lambda: np.array(self.products.ywy)
        if left[1:].all() and right[1:].all():  # The response comes first, as it usually does.
            result[len(left) - len(gram) :, len(right) - gram.shape[1] :] = gram
        else:
            result[np.ix_(left > 0, right > 0)] = gram
        if not left.all():
            result[left == 0] = self.gathered(right, self.products.response, ywy)
        if not right.all():
            result[:, right == 0] = self.gathered(left, self.products.response, ywy)[:, None]
        return result

    def block(self, left: Array, right: Array) -> Array:
        # Beside it there will be a cached copy, and a factor.
        check_memory((3, len(left), len(right)), "The Gram matrix", "Use fewer terms or levels.")
        moments, projections = self.plain_block(left, right), self.projections(left)
        if np.array_equal(left, right):
            subtract_products(moments, projections, projections)
        else:
            for part in self._projection_blocks(len(right)):
                subtract_products(moments[:, part], projections, self.projections(right[part]))
        moments[~self._varies[left]] = moments[:, ~self._varies[right]] = 0.0
        return moments

    def quadratic(self, entries: Array, coef: Array) -> float:
        """`coef @ block(entries, entries) @ coef`, without the matrix."""
        padded = np.zeros(self.width - 1 + self.n_eta)
        effects = np.zeros((len(self.ranef), self.n_eta))
        padded[entries - 1 + self.n_eta] = coef
        explained = np.square(self.projections(entries) @ coef).sum()
        return float(
            self.products.quadratic_form(padded.reshape(-1, self.n_eta), effects) - explained
        )

    def ranef_projections(self, effect: int) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
        """One random effect's block of Z'WZ, and its projections on Z: sparse and dense parts."""
        (matrix, coupling), span = self.products.ranef_gram, self.ranef.span(effect, self.n_eta)
        columns = sparse.csr_array(matrix)[:, span]
        return columns[span], *self.factor.sparse_forward(columns, coupling, coupling[span])

    def ranef_moments(self, effect: int, entries: Array) -> tuple[Array, Array]:
        """One random effect's projections on the intercepts, and its moments with `entries`."""
        products, span = self.products, self.ranef.span(effect, self.n_eta)
        sums = self.gathered(entries, products.by_ranef, lambda: products.ranef_response)
        sums = np.hstack([products.by_ranef(ONES), sums])
        ones, moments = np.split(
            (sums - products.ranef_gram.times(self.factor.solve(sums)))[span].T, [self.n_eta]
        )
        projections = self.intercept_root @ ones
        moments -= self.projections(entries)[len(self._ones_on_ranef) :].T @ projections
        return projections, moments * self._varies[entries, None]

    def write_all(self, out: Array) -> None:
        """Write the moments of all entries to `out`. There must be one linear predictor."""
        assert isinstance(self.products, Summed)
        matrix, projections = self.products.matrix, self.projections(np.arange(self.width))
        out[:] = matrix[1:, 1:]
        subtract_products(out, projections, projections)
        out[0] = out[:, 0] = np.delete(matrix[0], 1) - projections[:, 0] @ projections
        out[~self._varies] = out[:, ~self._varies] = 0.0

    def _is_wide(self, entries: Array, ridge: Array) -> bool:
        """Whether the n x n form is the faster, and each column has one ridge for all entries."""
        assert isinstance(self.products, RowProducts)
        if np.count_nonzero(ridge) <= (self.n_eta + WIDE) * self.products.X.shape[1]:
            return False
        is_whole = isinstance(self.sources(entries)[1], slice)
        return is_whole and not np.ptp(ridge.reshape(-1, self.n_eta), axis=1).any()

    def in_row_span(
        self, entries: Array, ridge: Array, beside: Array = RESPONSE[:0]
    ) -> tuple["Moments", Array, Array]:
        """The moments of the unpenalised entries and the others' span; their ridge; and Q.

        The moments end with any columns that are asked for `beside` those.
        """
        products, columns, ridges = self.products, self.sources(entries)[0], ridge[:: self.n_eta]
        assert isinstance(products, RowProducts)
        span = row_span(products.X, columns[ridges > 0], ridges[ridges > 0])
        free = products.X.take(np.append(0, columns[ridges == 0]))
        ones = np.repeat([0.0, 1.0], [np.sum(ridge == 0), len(span.X) * self.n_eta])
        X = side_by_side([free, span.X, products.X.take(beside)])
        return self.on(products.on(X)), ones, span.basis

    def cholesky(self, entries: Array, ridge: Array) -> Cholesky:
        """The factor of the entries' moments plus diag(ridge): row-span, arrowhead or dense."""
        if isinstance(self.products, RowProducts) and self._is_wide(entries, ridge):
            narrow, ones, basis = self.in_row_span(entries, ridge)
            return RowSpanCholesky(narrow.cholesky(np.arange(1, narrow.width), ones), basis, ridge)
        has_many = self.n_eta == 1 and np.count_nonzero(ridge == 0) > LEAST_LONE + 2 * self.rank
        if has_many and self._varies[entries[ridge > 0]].all():
            diagonal = self.products.orthogonal(entries) & (ridge == 0) & self._varies[entries]
            varies = self._varies[entries]
            # A full set of dummies is collinear with the intercept, so retry without the last.
            for _ in range(2 if 2 * diagonal.sum() > len(entries) + self.rank else 0):
                squares, others = self.products.squares[entries[diagonal]], ~diagonal & varies
                border = self.plain_block(entries[others], entries) * varies
                arrow = ArrowCholesky(
                    diagonal, others, squares, border, self.projections(entries) * varies, ridge
                )
                if arrow.is_regular:
                    return arrow
                last = np.flatnonzero(diagonal)[-1]
                varies[last] = diagonal[last] = False
        return Cholesky(self.block(entries, entries), ridge)
