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
from .cholesky import ArrowCholesky, Cholesky, inverse_root, log_determinant
from .dense import subtract_products
from .prior import RandomEffects
from .products import ONES, CrossProducts, KeptBlock, Summed, stacked
from .ranef_cholesky import RanefCholesky

RESPONSE = np.zeros(1, np.int64)  # its entry, as an index
# A variance below this share of the mean square is rounding.
CONSTANT = 1e-13
# Fewer columns are factored before it could be found out whether some are orthogonal.
LEAST_LONE = 200


def entries_of(columns: Array, n_eta: int) -> Array:
    """Those of some of the table's columns, of which none is the first."""
    return 1 + stacked(columns - 1, n_eta)


class Moments:
    """A column's `shares` are its whitened products with all that is regressed out.

    The moment of two columns is their cross-product, less the product of their shares.
    """

    def __init__(self, products: CrossProducts, ranef: RandomEffects, intercept: bool) -> None:
        self.products, self.ranef, self.intercept = products, ranef, intercept
        self.n_eta, self.factor = products.n_eta, RanefCholesky.of(products.ranef_gram, ranef)
        self._ones = self.factor.forward(products.by_ranef(ONES))
        self._plain_ones = products.with_ones[:, : self.n_eta] * intercept
        own = (self._plain_ones - self._ones.T @ self._ones) * intercept
        self.intercept_white = inverse_root(own, np.zeros(self.n_eta))
        self.rank = len(self._ones) + len(self.intercept_white)
        self.width = products.with_ones.shape[1] - self.n_eta + 1
        self._kept = KeptBlock(products.with_ones.shape[1] // self.n_eta)

    @property
    def log_determinant(self) -> float:
        """Of all that is regressed out, less that of the random effects' prior."""
        return self.factor.log_determinant + log_determinant(self.intercept_white)

    def whitened(self, by_ranef: Array, with_ones: Array) -> Array:
        """The shares of anything, from its products with the levels and with the intercepts."""
        if not len(by_ranef):
            return np.asarray(self.intercept_white @ with_ones)
        first = self.factor.forward(by_ranef)
        return np.concatenate([first, self.intercept_white @ (with_ones - self._ones.T @ first)])

    def regression(self, shares: Array) -> tuple[Array, Array]:
        """The effects and the intercepts that fit something best, from its shares."""
        intercepts = self.intercept_white.T @ shares[len(self._ones) :]
        return self.factor.backward(shares[: len(self._ones)] - self._ones @ intercepts), intercepts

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
        shares = self.whitened(self.products.by_ranef(columns), with_ones)
        self._kept = kept.or_larger(columns, shares)
        return shares

    @cached_property
    def _response_shares(self) -> Array:
        return self.whitened(self.products.ranef_response, self.products.response(ONES))

    @cached_property
    def _intercept_shares(self) -> Array:
        """Those of every entry but the response, where there are no levels."""
        return np.asarray(self.intercept_white @ self.products.with_ones[:, self.n_eta - 1 :])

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
        shares = self.intercept_white @ ones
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

    def cholesky(self, entries: Array, ridge: Array) -> Cholesky:
        """Of the entries' moments, plus a ridge."""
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
                if found.is_sound:
                    return found
                last = np.flatnonzero(lone)[-1]
                varies[last] = lone[last] = False
        return Cholesky(self.block(entries, entries), ridge)
