"""Cross-products with the random effects and the intercepts regressed out.

With neither, these are moments about zero; with an intercept alone, covariances; and with random
effects, the moments of generalised least squares. Their first entry is the response. The table's
other columns follow, each `depth` times in a row. A constant column's moments are zero.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..common.arrays import Array, blocks
from ..common.caching import cached_property
from .dense import subtract_products
from .level_factor import LevelFactor
from .prior import Levels
from .products import ONES, CrossProducts, KeptBlock, Summed, stacked
from .whitening import ArrowWhitening, Whitening, log_determinant, whitener

RESPONSE = np.zeros(1, np.int64)  # its entry, as an index
# A variance below this share of the mean square is rounding.
CONSTANT = 1e-13
# Fewer columns are factored before it could be found out whether some are orthogonal.
LEAST_LONE = 200


def entries_of(columns: Array, depth: int) -> Array:
    """Those of some of the table's columns, of which none is the first."""
    return 1 + stacked(columns - 1, depth)


class Moments:
    """A column's `shares` are its whitened products with all that is regressed out.

    The moment of two columns is their cross-product, less the product of their shares.
    """

    def __init__(self, products: CrossProducts, levels: Levels, intercept: bool) -> None:
        self.products, self.levels, self.intercept = products, levels, intercept
        self.depth, self.factor = products.depth, LevelFactor.of(products.level_gram, levels)
        self._ones = self.factor.whiten(products.by_level(ONES))
        self._plain_ones = products.with_ones[:, : self.depth] * intercept
        own = (self._plain_ones - self._ones.T @ self._ones) * intercept
        self.intercept_white = whitener(own, np.zeros(self.depth))
        self.rank = len(self._ones) + len(self.intercept_white)
        self.width = products.with_ones.shape[1] - self.depth + 1
        self._kept = KeptBlock(products.with_ones.shape[1] // self.depth)

    @property
    def log_determinant(self) -> float:
        """Of all that is regressed out, less that of the random effects' prior."""
        return self.factor.log_determinant + log_determinant(self.intercept_white)

    def whitened(self, by_level: Array, with_ones: Array) -> Array:
        """The shares of anything, from its products with the levels and with the intercepts."""
        if not len(by_level):
            return np.asarray(self.intercept_white @ with_ones)
        first = self.factor.whiten(by_level)
        return np.concatenate([first, self.intercept_white @ (with_ones - self._ones.T @ first)])

    def regression(self, shares: Array) -> tuple[Array, Array]:
        """The effects and the intercepts that fit something best, from its shares."""
        intercepts = self.intercept_white.T @ shares[len(self._ones) :]
        return self.factor.transposed(
            shares[: len(self._ones)] - self._ones @ intercepts
        ), intercepts

    def with_rest(self, entries: Array, coef: Array) -> tuple[Array, Array]:
        """All coefficients and effects that fit the response best, given those of some entries."""
        left = self.shares(RESPONSE)[:, 0] - self.shares(entries) @ coef
        effects, intercepts = self.regression(left)
        coef = np.append(intercepts, np.bincount(entries - 1, coef, self.width - 1))
        return coef.reshape(-1, self.depth), effects.reshape(-1, self.depth)

    def sources(self, entries: Array) -> tuple[Array, Array | slice]:
        """The table's columns behind some entries, and where those are among all of theirs."""
        entries = entries[entries > 0]
        if self.depth == 1:
            return entries, slice(None)
        columns = (entries[:: self.depth] - 1) // self.depth + 1
        if np.array_equal(entries_of(columns, self.depth), entries):
            return columns, slice(None)
        columns = np.unique((entries - 1) // self.depth + 1)
        return columns, np.searchsorted(entries_of(columns, self.depth), entries)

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
            return kept.values[:, kept.entries(columns, self.depth)]
        with_ones = self.products.with_ones[:, stacked(columns, self.depth)]
        shares = self.whitened(self.products.by_level(columns), with_ones)
        self._kept = kept.or_larger(columns, shares)
        return shares

    @cached_property
    def _response_shares(self) -> Array:
        return self.whitened(self.products.level_response, self.products.response(ONES))

    @cached_property
    def _intercept_shares(self) -> Array:
        """Those of every entry but the response, where there are no levels."""
        return np.asarray(self.intercept_white @ self.products.with_ones[:, self.depth - 1 :])

    def shares(self, entries: Array) -> Array:
        if not len(self._ones):
            found = self._intercept_shares.take(entries, axis=1)
            if not entries.all():
                found[:, entries == 0] = self._response_shares[:, None]
            return found
        return self.gathered(entries, self._column_shares, lambda: self._response_shares)

    def _share_blocks(self, count: int) -> list[slice]:
        return blocks(count, self.rank // 8, multiple=self.depth)

    @cached_property
    def _varies(self) -> Array:
        """Flags the entries that are not constant, but for the response's."""
        with_ones, squares = self.products.with_ones, self.products.squares
        taken = np.square(whitener(self._plain_ones, np.zeros(self.depth)) @ with_ones).sum(axis=0)
        return np.append(True, (squares - taken > CONSTANT * squares)[self.depth :])

    def squares(self, entries: Array) -> Array:
        """The diagonal of `block(entries, entries)`."""
        plain, energy = self.products.squares, lambda: np.array(self.products.energy)
        whole = self.gathered(entries, lambda columns: plain[stacked(columns, self.depth)], energy)
        left = whole.copy()
        for part in self._share_blocks(len(entries)):
            left[part] -= np.square(self.shares(entries[part])).sum(axis=0)
        return np.asarray(
            np.where(left > CONSTANT * whole * (not len(self.levels)), left, 0.0)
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
        if 2 * len(left) < len(first) * self.depth and left is right and left.all():
            return self.products.entry_gram(left - 1 + self.depth)
        second, columns = (first, rows) if left is right else self.sources(right)
        found = np.zeros((len(first) * self.depth, len(second) * self.depth))
        if found.size:
            found = self.products.gram(first, None if np.array_equal(first, second) else second)
        found = found[rows][:, columns]
        if found.shape == (len(left), len(right)):
            return found
        result, energy = np.empty((len(left), len(right))), lambda: np.array(self.products.energy)
        if left[1:].all() and right[1:].all():  # The response comes first, as it usually does.
            result[len(left) - len(found) :, len(right) - found.shape[1] :] = found
        else:
            result[np.ix_(left > 0, right > 0)] = found
        if not left.all():
            result[left == 0] = self.gathered(right, self.products.response, energy)
        if not right.all():
            result[:, right == 0] = self.gathered(left, self.products.response, energy)[:, None]
        return result

    def block(self, left: Array, right: Array) -> Array:
        moments, shares = self.plain_block(left, right), self.shares(left)
        if np.array_equal(left, right):
            subtract_products(moments, shares, shares)
        else:
            for part in self._share_blocks(len(right)):
                subtract_products(moments[:, part], shares, self.shares(right[part]))
        moments[~self._varies[left]] = moments[:, ~self._varies[right]] = 0.0
        return moments

    def quadratic(self, entries: Array, coef: Array) -> float:
        """`coef @ block(entries, entries) @ coef`, without the matrix."""
        whole = np.zeros(self.width - 1 + self.depth)
        effects = np.zeros((len(self.levels), self.depth))
        whole[entries - 1 + self.depth] = coef
        taken = np.square(self.shares(entries) @ coef).sum()
        return float(self.products.bend(whole.reshape(-1, self.depth), effects) - taken)

    def level_shares(self, effect: int) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
        """Of a random effect's own columns: their products, and their sparse and dense shares."""
        (matrix, coupling), span = self.products.level_gram, self.levels.span(effect, self.depth)
        columns = sparse.csr_array(matrix)[:, span]
        return columns[span], *self.factor.sparse_shares(columns, coupling, coupling[span])

    def level_block(self, effect: int, entries: Array) -> tuple[Array, Array]:
        """Of the same columns: their shares in the intercepts, and moments with some entries."""
        products, span = self.products, self.levels.span(effect, self.depth)
        sums = self.gathered(entries, products.by_level, lambda: products.level_response)
        sums = np.hstack([products.by_level(ONES), sums])
        ones, left = np.split(
            (sums - products.level_gram.times(self.factor.solve(sums)))[span].T, [self.depth]
        )
        shares = self.intercept_white @ ones
        left -= self.shares(entries)[len(self._ones) :].T @ shares
        return shares, left * self._varies[entries, None]

    def write_all(self, out: Array) -> None:
        """The whole matrix, for one linear predictor."""
        assert isinstance(self.products, Summed)
        matrix, shares = self.products.matrix, self.shares(np.arange(self.width))
        out[:] = matrix[1:, 1:]
        subtract_products(out, shares, shares)
        out[0] = out[:, 0] = np.delete(matrix[0], 1) - shares[:, 0] @ shares
        out[~self._varies] = out[:, ~self._varies] = 0.0

    def whitening(self, entries: Array, ridge: Array) -> Whitening:
        """Of the entries' moments, plus a ridge."""
        has_many = self.depth == 1 and np.count_nonzero(ridge == 0) > LEAST_LONE + 2 * self.rank
        if has_many and self._varies[entries[ridge > 0]].all():
            lone = self.products.orthogonal(entries) & (ridge == 0) & self._varies[entries]
            varies = self._varies[entries]
            # All of a factor's dummies would add up to the intercept, and then one is dropped.
            for _ in range(2 if 2 * lone.sum() > len(entries) + self.rank else 0):
                squares, others = self.products.squares[entries[lone]], ~lone & varies
                border = self.plain_block(entries[others], entries) * varies
                found = ArrowWhitening(
                    lone, others, squares, border, self.shares(entries) * varies, ridge
                )
                if found.is_sound:
                    return found
                last = np.flatnonzero(lone)[-1]
                varies[last] = lone[last] = False
        return Whitening(self.block(entries, entries), ridge)
