"""Absorbing a factor: its random effects are solved for level by level, and need no dummies.

With Z the dummies times each effect's multiplier, W the weights and D the effects' mu squared,
the other columns see the weights M = W - W Z (Z'W Z + D)^-1 Z'W. No two levels share a row, so
the inverse is one small block for each level.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..design import Design

# Up to this many levels, dummies cost less.
MOST_DUMMIES = 50


@dataclass(frozen=True, eq=False)
class Levels:
    """The random effects of one factor. Arrays of their values are (..., level, effect)."""

    components: list[int]  # for each effect, its place among the design's
    codes: Array  # each row's level
    multipliers: Array  # (effect, row): ones for an intercept
    mus: Array
    count: int  # a level may have lost all its rows

    @classmethod
    def to_absorb(cls, design: Design) -> "Levels | None":
        """The factor with the most levels, each effect at first as large as the noise."""
        factors = design.factors()
        # A coupled family ties the levels together, so that they cannot be solved one by one.
        if not factors or design.family.coupled:
            return None
        codes, components = factors[0]
        # Errors by group need the rows decorrelated, which dummies would not do.
        if codes.max() < MOST_DUMMIES and design.groups is None:
            return None
        multipliers = np.array([design.predictors.inputs[j].multipliers for j in components])
        sizes = np.sqrt(np.square(multipliers).mean(axis=1) / len(codes))
        count = design.components[components[0]].term.level_count
        return cls(components, codes, multipliers, np.where(sizes > 0, sizes, 1.0), count)

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, len(self.components)

    def without(self, effect: int) -> "Levels | None":
        keep = [k for k in range(len(self.components)) if k != effect]
        if not keep:
            return None
        components = [self.components[k] for k in keep]
        return Levels(components, self.codes, self.multipliers[keep], self.mus[keep], self.count)

    @cached_property
    def _scales(self) -> list[Array | None]:
        return [None if (by == 1).all() else by for by in self.multipliers]

    def sums(self, values: Array, weights: Array | None = None) -> Array:
        """Z'W times each row of `values`, or times the one vector."""
        table = np.atleast_2d(values)
        result = np.empty((len(table), *self.shape))
        for k, by in enumerate(self._scales):
            scale = by if weights is None else weights if by is None else by * weights
            for row, out in zip(table, result, strict=True):
                out[:, k] = np.bincount(self.codes, row if scale is None else row * scale, len(out))
        return result.reshape(*values.shape[:-1], *self.shape)

    def spread(self, effects: Array) -> Array:
        """Z times effects: what they add to each row."""
        total = None
        for k, by in enumerate(self._scales):
            part = np.ascontiguousarray(effects[..., k]).take(self.codes, axis=-1)
            part = part if by is None else np.multiply(part, by, out=part)
            total = part if total is None else np.add(total, part, out=total)
        return np.asarray(total)

    def penalty(self, effects: Array) -> Array:
        return np.asarray(np.square(effects).sum(axis=-2) @ self.mus**2)

    def under(self, weights: Array) -> "Absorber":
        return Absorber(self, weights, self.sums(self.multipliers, weights).swapaxes(0, 1))


@dataclass(frozen=True, eq=False)
class Absorber:
    """The weighted ridge regression of any values, as (..., row), on the levels."""

    levels: Levels
    weights: Array
    gram: Array  # (level, effect, effect): Z'W Z

    def at(self, mus: Array) -> "Absorber":
        return replace(self, levels=replace(self.levels, mus=mus))

    @cached_property
    def inverse(self) -> Array:
        matrices = self.gram + np.diag(self.levels.mus**2)
        return np.asarray(1 / matrices if matrices.shape[1] == 1 else np.linalg.inv(matrices))

    @property
    def _root(self) -> Array:
        """For each level, R with R'R its `inverse`."""
        single = self.inverse.shape[1] == 1
        return np.asarray(np.sqrt(self.inverse) if single else np.linalg.cholesky(self.inverse).mT)

    def solved(self, sums: Array) -> Array:
        return _times(self.inverse, sums)

    def effects(self, values: Array) -> Array:
        return self.solved(self.levels.sums(values, self.weights))

    def residuals(self, values: Array) -> Array:
        """Times the weights, these are M times the values."""
        taken = self.levels.spread(self.effects(values))
        return np.asarray(np.subtract(values, taken, out=taken))

    def taken(self, sums: Array) -> Array:
        """What the levels take from the products of some columns, given `Levels.sums` of those."""
        shares = _times(self._root, sums).reshape(len(sums), -1)
        return np.asarray(shares @ shares.T)

    def decorrelated(self, values: Array) -> Array:
        """Values whose products under W are those of the given ones under M."""
        root = np.linalg.cholesky(self.gram + np.diag(self.levels.mus**2))
        mix = np.linalg.inv(root @ (root + np.diag(self.levels.mus)).mT)
        taken = _times(mix, self.levels.sums(values, self.weights))
        return np.asarray(values - self.levels.spread(taken))

    @property
    def log_determinant(self) -> float:
        """Of I + Z'W Z / D: the effects' part of the marginal likelihood."""
        scaled = self.gram / np.outer(self.levels.mus, self.levels.mus)
        if scaled.shape[1] == 1:
            return float(np.log1p(scaled).sum())
        return float(np.linalg.slogdet(scaled + np.eye(scaled.shape[1]))[1].sum())


def _times(matrices: Array, vectors: Array) -> Array:
    """Each level's matrix times its vector."""
    return np.asarray(
        sum(matrices[..., k] * vectors[..., k, None] for k in range(vectors.shape[-1]))
    )
