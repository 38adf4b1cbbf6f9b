"""Cross-products with the random effects and the intercepts regressed out.

With neither, these are moments about zero; with an intercept alone, covariances; and with random
effects, the moments of generalised least squares. Their first entry is the response. The table's
other columns follow, each `n_eta` times in a row. A constant column's moments are zero.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..common.arrays import Array, blocks
from ..common.caching import cached_property
from .cholesky import ArrowCholesky, Cholesky, RowSpanCholesky, inverse_root, log_determinant
from .columns import side_by_side
from .dense import subtract_products
from .prior import RandomEffects
from .products import ONES, CrossProducts, KeptBlock, RowProducts, Summed, stacked
from .ranef_cholesky import RanefCholesky
from .row_span import row_span

RESPONSE = np.zeros(1, np.int64)  # its entry, as an index
# A variance below this share of the mean square is rounding.
CONSTANT = 1e-13
# Fewer columns are factored before it could be found out whether some are orthogonal.
LEAST_LONE = 200
# Finding the rows' span takes about 6 p n^2 operations, and the dense factor and its inverse take
# p^3 / 1.5. They cost the same at this ratio of penalised columns to rows.
WIDE = 3.0


def entries_of(columns: Array, n_eta: int) -> Array:
    """Those of some of the table's columns, of which none is the first."""
    return 1 + stacked(columns - 1, n_eta)


class Moments:
    """The Schur complement of the random effects and the intercepts, formed by blocks on demand.

    With L the Cholesky factor of their own block N'WN + S, a column a has the `projections`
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
        self._plain_ones = own = products.with_ones[:, :n_eta] * intercept
        self._ones = np.zeros((0, n_eta))  # the intercepts' projections on the random effects
        if ranef:
            self.spherical = spherical or RanefCholesky.of(products.ranef_gram, ranef)
            self._ones = self.spherical.forward(self._by_spherical(products.by_ranef(ONES)))
            own = (own - self._ones.T @ self._ones) * intercept
        self.intercept_root = inverse_root(own, np.zeros(n_eta))
        self.rank = len(self._ones) + len(self.intercept_root)
        self.column_count = products.with_ones.shape[1] // n_eta
        self.width = 1 + (self.column_count - 1) * n_eta
        self._kept = KeptBlock(self.column_count if ranef else 0)

    def on(self, products: CrossProducts) -> "Moments":
        """Those of other columns under the same weights."""
        return Moments(products, self.ranef, self.intercept, self.spherical if self.ranef else None)

    @cached_property
    def factor(self) -> RanefCholesky:
        """That of the random effects themselves, where there are any."""
        return self.spherical.unscaled(self.ranef)

    @property
    def log_determinant(self) -> float:
        """Of the block that is eliminated, with the random effects spherical."""
        logs = self.spherical.log_determinant if self.ranef else 0.0
        return logs + log_determinant(self.intercept_root)

    def _by_spherical(self, by_ranef: Array) -> Array:
        return self.ranef.times(self.ranef.root.T, by_ranef) if self.ranef else by_ranef

    def forward(self, by_spherical: Array, with_ones: Array) -> Array:
        """L^-1 times products with the spherical effects' columns and with the intercepts."""
        if not self.ranef:
            return np.asarray(self.intercept_root @ with_ones)
        first = self.spherical.forward(by_spherical)
        return np.concatenate([first, self.intercept_root @ (with_ones - self._ones.T @ first)])

    def backward(self, projections: Array) -> tuple[Array, Array]:
        """L^-T times the projections: spherical effects and intercepts."""
        first, rest = projections[: len(self._ones)], projections[len(self._ones) :]
        intercepts = self.intercept_root.T @ rest
        return self.spherical.backward(
            first - self._ones @ intercepts
        ) if self.ranef else first, intercepts

    def project(self, by_ranef: Array, with_ones: Array) -> Array:
        """The projections of any vectors, from their products with Z and with the intercepts."""
        return self.forward(self._by_spherical(by_ranef), with_ones)

    def regression(self, projections: Array) -> tuple[Array, Array]:
        """The random effects and the intercepts that fit some vectors, from their projections."""
        effects, intercepts = self.backward(projections)
        return self.ranef.times(self.ranef.root, effects) if self.ranef else effects, intercepts

    def with_rest(self, entries: Array, coef: Array) -> tuple[Array, Array]:
        """All coefficients and effects that fit the response best, given those of some entries."""
        left = self.projections(RESPONSE)[:, 0] - self.projections(entries) @ coef
        effects, intercepts = self.regression(left)
        coef = np.append(intercepts, np.bincount(entries - 1, coef, self.width - 1))
        return coef.reshape(-1, self.n_eta), effects.reshape(-1, self.n_eta)

    def sources(self, entries: Array) -> tuple[Array, Array | slice]:
        """The table's columns behind some entries, and where those are among all of theirs."""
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
        """(..., entry), from functions that give that for the table's columns and the response."""
        columns, places = self.sources(entries)
        found = of_columns(columns)[..., places]
        if found.shape[-1] == len(entries):
            return found
        result = np.empty((*found.shape[:-1], len(entries)))
        result[..., entries > 0], result[..., entries == 0] = found, of_response()[..., None]
        return result

    def _column_shares(self, columns: Array) -> Array:
        if (kept := self._kept).has(columns):
            return kept.values[:, kept.entries(columns, self.n_eta)]
        with_ones = self.products.with_ones[:, stacked(columns, self.n_eta)]
        shares = self.project(self.products.by_ranef(columns), with_ones)
        self._kept = kept.or_larger(columns, shares)
        return shares

    @cached_property
    def _response_shares(self) -> Array:
        return self.project(self.products.ranef_response, self.products.response(ONES))

    @cached_property
    def _intercept_shares(self) -> Array:
        """Those of every entry but the response, where there are no levels."""
        return np.asarray(self.intercept_root @ self.products.with_ones[:, self.n_eta - 1 :])

    def projections(self, entries: Array) -> Array:
        if not len(self._ones):
            found = self._intercept_shares.take(entries, axis=1)
            if not entries.all():
                found[:, entries == 0] = self._response_shares[:, None]
            return found
        return self.gathered(entries, self._column_shares, lambda: self._response_shares)

    def _share_blocks(self, count: int) -> list[slice]:
        return blocks(count, self.rank // 8, multiple=self.n_eta)

    @cached_property
    def _varies(self) -> Array:
        """Flags the entries that are not constant, but for the response's."""
        with_ones, squares = self.products.with_ones, self.products.squares
        taken = np.square(inverse_root(self._plain_ones, np.zeros(self.n_eta)) @ with_ones).sum(
            axis=0
        )
        return np.append(True, (squares - taken > CONSTANT * squares)[self.n_eta :])

    def squares(self, entries: Array) -> Array:
        """The diagonal of `block(entries, entries)`."""
        plain, ywy = self.products.squares, lambda: np.array(self.products.ywy)
        whole = self.gathered(entries, lambda columns: plain[stacked(columns, self.n_eta)], ywy)
        left = whole.copy()
        for part in self._share_blocks(len(entries)):
            left[part] -= np.square(self.projections(entries[part])).sum(axis=0)
        return np.asarray(
            np.where(left > CONSTANT * whole * (not len(self.ranef)), left, 0.0)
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
        found = np.zeros((len(first) * self.n_eta, len(second) * self.n_eta))
        if found.size:
            found = self.products.gram(first, None if np.array_equal(first, second) else second)
        found = found[rows][:, columns]
        if found.shape == (len(left), len(right)):
            return found
        result, ywy = np.empty((len(left), len(right))), lambda: np.array(self.products.ywy)
        if left[1:].all() and right[1:].all():  # The response comes first, as it usually does.
            result[len(left) - len(found) :, len(right) - found.shape[1] :] = found
        else:
            result[np.ix_(left > 0, right > 0)] = found
        if not left.all():
            result[left == 0] = self.gathered(right, self.products.response, ywy)
        if not right.all():
            result[:, right == 0] = self.gathered(left, self.products.response, ywy)[:, None]
        return result

    def block(self, left: Array, right: Array) -> Array:
        moments, shares = self.plain_block(left, right), self.projections(left)
        if np.array_equal(left, right):
            subtract_products(moments, shares, shares)
        else:
            for part in self._share_blocks(len(right)):
                subtract_products(moments[:, part], shares, self.projections(right[part]))
        moments[~self._varies[left]] = moments[:, ~self._varies[right]] = 0.0
        return moments

    def quadratic(self, entries: Array, coef: Array) -> float:
        """`coef @ block(entries, entries) @ coef`, without the matrix."""
        whole = np.zeros(self.width - 1 + self.n_eta)
        effects = np.zeros((len(self.ranef), self.n_eta))
        whole[entries - 1 + self.n_eta] = coef
        taken = np.square(self.projections(entries) @ coef).sum()
        return float(self.products.quadratic_form(whole.reshape(-1, self.n_eta), effects) - taken)

    def level_shares(self, effect: int) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
        """Of a random effect's own columns: their products, and their sparse and dense shares."""
        (matrix, coupling), span = self.products.ranef_gram, self.ranef.span(effect, self.n_eta)
        columns = sparse.csr_array(matrix)[:, span]
        return columns[span], *self.factor.sparse_shares(columns, coupling, coupling[span])

    def level_block(self, effect: int, entries: Array) -> tuple[Array, Array]:
        """Of the same columns: their shares in the intercepts, and moments with some entries."""
        products, span = self.products, self.ranef.span(effect, self.n_eta)
        sums = self.gathered(entries, products.by_ranef, lambda: products.ranef_response)
        sums = np.hstack([products.by_ranef(ONES), sums])
        ones, left = np.split(
            (sums - products.ranef_gram.times(self.factor.solve(sums)))[span].T, [self.n_eta]
        )
        shares = self.intercept_root @ ones
        left -= self.projections(entries)[len(self._ones) :].T @ shares
        return shares, left * self._varies[entries, None]

    def write_all(self, out: Array) -> None:
        """The whole matrix, for one linear predictor."""
        assert isinstance(self.products, Summed)
        matrix, shares = self.products.matrix, self.projections(np.arange(self.width))
        out[:] = matrix[1:, 1:]
        subtract_products(out, shares, shares)
        out[0] = out[:, 0] = np.delete(matrix[0], 1) - shares[:, 0] @ shares
        out[~self._varies] = out[:, ~self._varies] = 0.0

    def _is_wide(self, entries: Array, ridge: Array) -> bool:
        """Whether the n x n form is the faster, and each column has one ridge for all entries."""
        assert isinstance(self.products, RowProducts)
        if np.count_nonzero(ridge) <= WIDE * self.products.X.shape[1] * self.n_eta:
            return False
        is_whole = isinstance(self.sources(entries)[1], slice)
        return is_whole and not np.ptp(ridge.reshape(-1, self.n_eta), axis=1).any()

    def cholesky(self, entries: Array, ridge: Array) -> Cholesky:
        """Of the entries' moments plus a ridge, in the form that suits their structure."""
        if isinstance(products := self.products, RowProducts) and self._is_wide(entries, ridge):
            columns, ridges = self.sources(entries)[0], ridge[:: self.n_eta]
            span = row_span(products.X, columns[ridges > 0], ridges[ridges > 0])
            free = products.X.take(np.append(0, columns[ridges == 0]))
            narrow = self.on(products.on(side_by_side([free, span.X])))
            ones = np.repeat([0.0, 1.0], [np.sum(ridge == 0), len(span.X) * self.n_eta])
            return RowSpanCholesky(
                narrow.cholesky(np.arange(1, narrow.width), ones), span.basis, ridge
            )
        has_many = self.n_eta == 1 and np.count_nonzero(ridge == 0) > LEAST_LONE + 2 * self.rank
        if has_many and self._varies[entries[ridge > 0]].all():
            lone = self.products.orthogonal(entries) & (ridge == 0) & self._varies[entries]
            varies = self._varies[entries]
            # All of a factor's dummies would add up to the intercept, and then one is dropped.
            for _ in range(2 if 2 * lone.sum() > len(entries) + self.rank else 0):
                squares, others = self.products.squares[entries[lone]], ~lone & varies
                border = self.plain_block(entries[others], entries) * varies
                found = ArrowCholesky(
                    lone, others, squares, border, self.projections(entries) * varies, ridge
                )
                if found.is_regular:
                    return found
                last = np.flatnonzero(lone)[-1]
                varies[last] = lone[last] = False
        return Cholesky(self.block(entries, entries), ridge)
