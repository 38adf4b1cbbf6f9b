"""A regression without one of its terms, from the factor of the regression that has them all.

Let P take a column to its residual in the whole regression, X be the term's features and D their
ridge. By Woodbury's identity, the residuals without the term are those of

    P + P X (D - X'P X)^-1 X'P.

So each term of many costs a solve, where its own regression would cost a factor.
"""

import numpy as np

from ..common.arrays import Array
from ..common.caching import cached_property
from ..engine.cholesky import Cholesky
from ..engine.moments import RESPONSE
from .regression import Regression

# D - X'P X loses twice as many digits as the term's strength has: its variance over its ridge.
STRONGEST = 1e5
LARGEST_SHARE = 0.4  # of the columns. Without a larger term, the rest is as quick to factor.


def can_be_dropped(regression: Regression, term: Array) -> bool:
    if not 0 < len(term) <= LARGEST_SHARE * len(regression.columns):
        return False
    return bool(regression.moments.squares(term) @ (1 / regression.ridge[term - 1]) <= STRONGEST)


class Dropped:
    """Offers what a term's test asks of a `Regression`."""

    sandwich = None

    def __init__(self, regression: Regression, term: Array) -> None:
        self.whole = whole = regression.in_exact_span[0] if regression.is_wide else regression
        self.data, self.approx, self.moments = whole.data, whole.approx, whole.moments
        self.firth = whole.firth
        self.one_step = whole.one_step
        self.ridge = regression.ridge[term - 1]
        self.term = term + len(whole.columns) * regression.is_wide  # on the table of `whole`
        self.contrasts = whole.contrasts
        self._left = whole.leftover(np.append(RESPONSE, self.term))
        self._white = Cholesky(-self._left[1:, 1:], self.ridge)

    @cached_property
    def _all_leftover(self) -> Array:
        shares = self._white.forward(self._left[1:])
        return np.asarray(self._left + shares.T @ shares)

    def leftover(self, columns: Array) -> Array:
        """Of the response, and then of any of the term's first columns."""
        return self._all_leftover[: len(columns), : len(columns)].copy()

    @property
    def quadratic_form(self) -> float:
        """As `Regression.quadratic_form`, or a little more."""
        whole, amounts = self.whole, self._white.solve(self._left[1:, 0])
        # The fit falls by the residuals of X times those amounts, from their own regression.
        coef = whole.white.solve(whole.moments.block(whole.columns, self.term) @ amounts)
        own = amounts @ self._left[1:, 1:] @ amounts - whole.ridge @ coef**2
        return float((max(own, 0.0) ** 0.5 + whole.quadratic_form**0.5) ** 2)
