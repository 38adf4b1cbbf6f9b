"""The working least squares, in coordinates in which the prior's precision is 1.

A term's components are divided by its mu, and the random effects' columns are multiplied by a root
of their covariance, as lme4's spherical effects are. A fit lies in the span of the rows, whose
principal directions take the components' place where those are far more.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.caching import cached_property
from ..engine.columns import Block, Columns
from ..engine.memory_rows import MemoryRows
from ..engine.noise import Noise
from ..engine.prior import RandomEffects
from ..engine.products import CrossProducts, RowProducts, Summed, combinations, joined
from ..engine.rows import Point, Quadratic
from .menu import count_strong


class Setting(NamedTuple):
    """All that the prior depends on."""

    kernels: tuple[int, ...]  # for each menu, as are the values of mu
    mus: Array
    root: Array  # of the covariance of a level's random effects

    def scaled(self, terms: list[int], factor: float) -> "Setting":
        mus = self.mus.copy()
        mus[terms] *= factor
        return self._replace(mus=mus)

    def with_term(self, term: int, kernel: int, mu: float) -> "Setting":
        kernels, mus = list(self.kernels), self.mus.copy()
        kernels[term], mus[term] = kernel, mu
        return Setting(tuple(kernels), mus, self.root)


def row_span(products: CrossProducts, scales: Array) -> Array:
    """(column, direction): the strong principal directions of many columns, each times a scale."""
    assert isinstance(products, RowProducts)
    rows = products.X.dense() * scales[:, None]
    rows *= np.sqrt(np.trace(products.derivatives.hessians) / products.n_eta)
    strengths, vectors = np.linalg.eigh(rows.T @ rows)
    count = count_strong(strengths[::-1] * (strengths[::-1] > 1e-15 * strengths[-1]))
    return np.asarray(rows @ vectors[:, -count:] / np.sqrt(strengths[-count:].clip(1e-300)))


@dataclass(eq=False)
class Linearised:
    """The least squares that stand for the loss, on the fixed effects and the terms' components."""

    approx: Quadratic
    table_products: CrossProducts
    blocks: list[Block]  # of the table: the ones with the fixed effects, and then each term's
    fixed_ridge: Array  # for the first block
    ranef: RandomEffects
    noise: Noise
    columns: Columns | None = None  # the blocks', if they are at hand
    drift: Point | None = None  # half the gradient of the Hessian's log determinant, if known

    @cached_property
    def owners(self) -> Array:
        """Each component's term."""
        return np.arange(len(self.blocks) - 1).repeat([each.width for each in self.blocks[1:]])

    @property
    def is_wide(self) -> bool:
        """Whether the span saves more than it costs. Its eigenproblem costs 15 factors."""
        rows = self.approx.rows
        n_eta = rows.loss.n_eta
        return (
            isinstance(rows, MemoryRows)
            and (len(self.owners) * n_eta / len(rows.weights)) ** 3 > n_eta**3 + 15
        )

    @cached_property
    def products(self) -> CrossProducts:
        """Of the blocks. Where they are wide, those of the span are formed from the rows."""
        if self.columns is None:
            products = (self.approx.products if self.is_wide else self.table_products).restricted(
                self.blocks
            )
        else:
            assert isinstance(self.approx.products, RowProducts)
            products = self.approx.products.on(self.columns)
        return products if self.is_wide else products.summed()


class Spherical:
    """Its entries are the fixed effects and then the components or their span, `n_eta` times each.

    Values by entry or by effect may have a further axis.
    """

    def __init__(self, linearised: Linearised, setting: Setting) -> None:
        self.linearised, self.setting, self.span = linearised, setting, None
        self.n_eta, self.fixed = linearised.approx.rows.loss.n_eta, len(linearised.fixed_ridge)
        self.scales = 1 / setting.mus[linearised.owners]
        self.components = self.fixed + np.arange(len(self.scales))
        if linearised.is_wide:
            self.span = row_span(
                linearised.products.restricted([Block(self.components)]), self.scales
            )

    @property
    def blocks(self) -> list[Block]:
        """Those of the table whose coefficients are the entries."""
        fixed, *terms = self.linearised.blocks
        columns, by = joined(terms)
        by *= self.scales
        return [fixed, Block(columns, by if self.span is None else by @ self.span)]

    def sums(self) -> Summed:
        """The entries' cross-products. The random effects' columns stay as they are."""
        products = self.linearised.products
        if self.span is not None:
            spanned = Block(self.components, self.span * self.scales[:, None])
            return products.restricted([Block(np.arange(self.fixed)), spanned]).summed()
        sums = products.summed()
        scales = np.ones(len(sums.matrix))
        scales[1 + self.n_eta * self.fixed :] = self.scales.repeat(self.n_eta)
        matrix = sums.matrix * scales * scales[:, None]
        return Summed(self.n_eta, matrix, sums.with_ranef * scales, sums.ranef_gram)

    def by_component(self, coefs: Array) -> Array:
        """From entries to the components' own spherical coefficients, as (component, -1)."""
        own = coefs.reshape(len(coefs) // self.n_eta, -1)[self.fixed :]
        return own if self.span is None else np.asarray(self.span @ own)

    def by_entry(self, values: Array) -> Array:
        """Its transpose, from (component, depth, ...)."""
        flat = values.reshape(len(values), math.prod(values.shape[1:]))
        flat = flat if self.span is None else self.span.T @ flat
        return np.vstack([np.zeros((self.fixed, flat.shape[1])), flat]).reshape(
            -1, *values.shape[2:]
        )

    def on_blocks(self, coefs: Array, effects: Array) -> Point:
        """In the model's own units again, as (column of the blocks or level, depth, ...)."""
        fixed = coefs.reshape(len(coefs) // self.n_eta, -1)[: self.fixed]
        ranef = self.linearised.ranef
        found = np.concatenate([fixed, self.by_component(coefs) * self.scales[:, None]])
        shape = self.n_eta, *coefs.shape[1:]
        effects = ranef.times(self.setting.root, effects) if ranef else effects
        return Point(found.reshape(len(found), *shape), effects.reshape(len(ranef), *shape))

    def gradient(self, on_table: Point) -> tuple[Array, Array]:
        """A gradient by entry and by spherical effect, from that on the table."""
        on_blocks = combinations(self.linearised.blocks, on_table.coef)
        by_entry = self.by_entry(on_blocks[self.fixed :] * self.scales[:, None])
        by_entry[: self.fixed * self.n_eta] = on_blocks[: self.fixed].ravel()
        return by_entry, self.linearised.ranef.times(self.setting.root.T, on_table.effects.ravel())
