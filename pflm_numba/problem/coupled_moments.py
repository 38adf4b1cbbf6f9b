"""The moments of the least squares that approximate a coupled family's loss."""

from functools import cached_property

import numpy as np

from ..arrays import Array, blocks, check_allocation
from ..compiled.threads import map_threads
from ..families.interface import CoupledFamily
from .layout import Layout
from .moments import CONSTANT, RowMoments
from .ridge import whitener


class CoupledMoments:
    """They are of a stacked layout's columns, with the intercepts regressed out.

    The working response is known only by its moments. What is left of it at the point of
    linearisation is put at its expected value, since the dispersion is known.
    """

    def __init__(
        self,
        layout: Layout,
        plain: RowMoments,
        y: Array,
        eta: Array,
        offset: Array,
        correction: Array | float = 0.0,
    ) -> None:
        """`plain` are the rows' own moments. `correction` is added to the weighted residuals."""
        assert isinstance(layout.family, CoupledFamily)
        self.layout, self.plain, self.eta, self.offset = layout, plain, eta, offset
        self.loss, depth = layout.family.expansion(y, eta, plain.weights), layout.copies
        residual, linear = self.loss.residual + correction, eta - offset
        self._target = (self.loss.times(linear) + residual).reshape(depth, -1)
        self._energy = np.vdot(linear, self._target.reshape(eta.shape) + residual) + depth
        self._ones = np.full((1, len(offset)), float(layout.intercept and layout.family.has_level))
        self.level_white = whitener(self.loss.gram(self._ones), np.zeros(depth))

    def _repeated(self, by_source: Array) -> Array:
        return np.append(0.0, by_source[1:].repeat(self.layout.copies))

    @cached_property
    def mean(self) -> Array:
        return self._repeated(self.plain.mean)

    @cached_property
    def deviations(self) -> Array:
        return self._repeated(self.plain.deviations)

    def _own_moments(self, sources: Array) -> Array:
        """(moment, column): each column's square, its product with the response, and its shares."""
        values = self.plain.centred(sources)
        shares = self.level_white @ self.loss.gram(self._ones, values)
        return np.array([self.loss.squares(values), (values @ self._target.T).ravel(), *shares])

    @cached_property
    def _by_column(self) -> Array:
        sources = self.layout.sources(np.arange(1, len(self.layout.shift)))
        parts = [sources[part] for part in blocks(len(sources), len(self.offset))]
        shares = self.level_white @ self._target.sum(axis=1)
        response = np.append([self._energy, self._energy], shares)
        return np.hstack([response[:, None], *map_threads(self._own_moments, parts)])

    @cached_property
    def diagonal(self) -> Array:
        squares = self._by_column[0]
        left = squares - np.square(self._by_column[2:]).sum(axis=0)
        return np.where(left > CONSTANT * squares, left, 0.0)

    def loadings(self, columns: Array) -> Array:
        """(predictor, column): the intercepts of each centred column's regression on them."""
        return np.asarray(self.level_white.T @ self._by_column[2:, columns])

    def _places(self, columns: Array) -> tuple[Array, Array]:
        """The table's columns behind these, and where each of these is among all their copies."""
        sources = self.layout.sources(columns[columns > 0])
        return sources, np.searchsorted(self.layout.copies_of(sources), columns[columns > 0])

    def block(self, left: Array, right: Array, mix: Array | None = None) -> Array:
        (first, rows), (second, columns) = self._places(left), self._places(right)
        moments, values = np.empty((len(left), len(right))), self.plain.centred(first)
        if len(first) and len(second):
            if np.array_equal(first, second):
                products = self.loss.gram(values)
            else:
                parts = blocks(len(second), len(self.offset) // 8, multiple=64)
                others = (self.plain.centred(second[part]) for part in parts)
                products = np.hstack([self.loss.gram(values, other) for other in others])
            moments[np.ix_(left > 0, right > 0)] = products[np.ix_(rows, columns)]
        pulls, shares = self._by_column[1], self._by_column[2:]
        moments[left == 0], moments[:, right == 0] = pulls[right], pulls[left, None]
        moments -= shares[:, left].T @ shares[:, right]
        moments[self.diagonal[left] == 0] = moments[:, self.diagonal[right] == 0] = 0.0
        return np.asarray(moments if mix is None else mix.T @ moments)

    def predictor(self, columns: Array, coef: Array) -> Array:
        """The linear predictor of these coefficients, with the intercepts that fit best."""
        sources, places = self._places(columns)
        full = np.bincount(places, coef, len(sources) * self.layout.copies)
        levels = self.loadings(np.append(0, columns)) @ np.append(1.0, -coef)
        linear = full.reshape(-1, self.layout.copies).T @ self.plain.centred(sources)
        return np.asarray((linear + levels[:, None]).reshape(self.eta.shape) + self.offset)

    # For sandwich errors, each row is a few parts, which stand one part after another.

    @cached_property
    def weights(self) -> Array:
        return self.loss.parts[0].ravel()

    def _in_parts(self, values: Array) -> Array:
        depth, count = self.layout.copies, len(values) * self.layout.copies
        check_allocation((2 * count, len(self.weights)), "The rows' scores", "Use fewer terms.")
        etas = values[:, None, None] * np.eye(depth)[:, :, None]
        return self.loss.in_parts(etas.reshape(count, *self.eta.shape)).reshape(count, -1)

    @cached_property
    def ones(self) -> Array:
        return self._in_parts(self._ones)

    def centred(self, columns: Array) -> Array:
        (sources, places), values = (
            self._places(columns),
            np.empty((len(columns), len(self.weights))),
        )
        if len(sources):
            values[columns > 0] = self._in_parts(self.plain.centred(sources))[places]
        linear = self.loss.in_parts(self.eta - self.offset).ravel()
        values[columns == 0] = linear + self.loss.parts[1].ravel() / self.weights
        values -= self.loadings(columns).T @ self.ones
        return np.asarray(values * (self.diagonal[columns, None] > 0))

    def decorrelated(self, values: Array) -> Array:
        return values
