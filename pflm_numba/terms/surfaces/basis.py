"""The basis of a surface F, stored on the lattice of its two axes.

A row puts masses M on the lattice, and its term is sum_ij M_ij F_ij. If the factors A and B are
orthonormal in their directions' kernels, the tensor products A[i] x B[j] are orthonormal in the
product kernel (Aronszajn, 1950). A row's scores on all of them are the matrix A M B', so the
Kronecker product of the two kernel matrices is never formed.

The features are some of those products, followed by any mixtures (linear combinations) of the
others.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from ...common.arrays import Array, Matrix, blocks
from ...common.fields import Count, Extra, Fields, Flags, Floats, Integers, Maybe, Saved
from ...compiled.threads import map_threads, sum_threads
from ...engine.dense import orthonormal_columns
from ..auto_kernels import Prices
from ..basis import Basis, Features, Rival
from ..inputs import Inputs
from ..kernels import Kernel
from .factors import Factors
from .kernels import RIVAL_STEPS, Product, for_tests, neighbours, price


@dataclass(frozen=True, eq=False)
class SurfaceBasis(Basis):
    """Each kind of surface maps its rows to the lattice, in `masses` and `against`."""

    saved: ClassVar[Fields] = {
        "first": Factors.saved,
        "second": Factors.saved,
        "pairs": Integers(2, "pair"),
        "mixtures": Floats("mixture", "down", "across", finite=True),
        "typical": Floats("along", "over", finite=True),
        "seen": Flags("along", "over"),
        "centred": bool,
        "sketch_size": Maybe(Count(1)),
        "truncated": bool,
        "tailored": Count(0),
        "is_chosen": bool,
        "origin": Extra(Floats("along", finite=True)),
    }

    first: Factors
    second: Factors
    pairs: Array  # (2, feature): the factors i and j of each product
    mixtures: Array  # (feature, i, j), orthonormal, and zero at the pairs
    typical: Array  # the training rows' mean masses
    seen: Array  # flags the places where any training row has mass
    centred: bool = False  # whether the typical masses are subtracted from each row's
    sketch_size: int | None = None
    truncated: bool = False
    tailored: int = 0
    is_chosen: bool = False
    origin: Array | None = None  # the mean training curve, if each row is centred on it

    def from_origin(self, curves: Array) -> Array:
        return curves if self.origin is None else curves - self.origin

    def shear(self, points: Array) -> Array | None:
        """What is subtracted from the second direction's values, at points of the first."""
        return None

    @abstractmethod
    def masses(self, values: Array) -> Matrix:
        """From (row, input) to (row, place), along the second axis first, without its `weights`."""

    @abstractmethod
    def against(self, values: Array, first: Array, second: Array) -> Array:
        """(row, i, j): A M B' for each row's `masses`, and any functions A and B."""

    def shown_means(self, points: Array) -> tuple[Array | float, Array | float]:
        """The scores that are subtracted to centre the surface for display.

        The first part is (point, j), for these points of the first axis. The second is (i, j).
        """
        return 0.0, 0.0

    def __len__(self) -> int:
        return len(self.pairs.T) + len(self.mixtures)

    @property
    def kernel(self) -> Kernel:  # type: ignore[override]
        return Product(self.first.kernel, self.second.kernel)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a row's scores: the number of factors in each direction."""
        return len(self.first), len(self.second)

    def having(self, pairs: Array | None = None, mixtures: Array | None = None) -> Self:
        """A copy with these products and mixtures as its features."""
        return replace(
            self,
            pairs=np.zeros((2, 0), np.int64) if pairs is None else pairs,
            mixtures=np.zeros((0, *self.shape)) if mixtures is None else mixtures,
        )

    # From rows to features

    def scores(self, values: Array, shape: tuple[int, int]) -> Array:
        """The rows' uncentred scores on the leading factors, as (row, i, j)."""
        return self.against(
            values, self.first.weighted[: shape[0]], self.second.weighted[: shape[1]]
        )

    def scores_of(self, masses: Array) -> Array:
        return np.asarray(self.first.weighted @ masses @ self.second.weighted.T)

    @cached_property
    def typical_scores(self) -> Array:
        return self.scores_of(self.typical)

    def of_scores(self, scores: Array) -> Array:
        """Project scores (..., i, j) onto the features, as (..., feature)."""
        mixed = np.tensordot(scores, self.mixtures, ((-2, -1), (1, 2)))
        return np.concatenate([scores[..., *self.pairs], mixed], axis=-1)

    def of_products(self, first: Array, second: Array) -> Array:
        """`of_scores` for the outer products first[k] x second[k], without forming them."""
        mixed = [np.vecdot(first @ mixture, second) for mixture in self.mixtures]
        return np.column_stack([first[:, self.pairs[0]] * second[:, self.pairs[1]], *mixed])

    def as_scores(self, coef: Array) -> Array:
        """From (..., feature) to the same function's (..., i, j)."""
        direct, mixed = np.split(coef, [self.pairs.shape[1]], axis=-1)
        scores = np.tensordot(mixed, self.mixtures, 1)
        scores[..., *self.pairs] += direct
        return scores

    @cached_property
    def _on_lattice(self) -> Array:
        """The mixtures' weighted values, as (place, mixture)."""
        surfaces = self.first.weighted.T @ self.mixtures @ self.second.weighted
        return np.ascontiguousarray(surfaces.reshape(len(surfaces), -1).T)

    def _products(self, values: Array) -> Array:
        """The rows' scores on the `pairs`, as (pair, row)."""
        down, across = self.pairs.max(axis=1) + 1
        scores = self.scores(values, (down, across)).reshape(len(values), -1)
        return np.asarray(scores.take(self.pairs[0] * across + self.pairs[1], axis=1).T)

    @property
    def _cells(self) -> int:
        """About how many numbers a row takes in `_products` or in `masses`."""
        return 4 * len(self.first.axis) * int(self.pairs[1].max(initial=0) + 1)

    def evaluate(self, values: Array) -> Array:
        result, count = np.empty((len(self), len(values))), len(self.pairs.T)
        for part in blocks(len(values), max(self._cells, values.shape[1])):
            if count:
                result[:count, part] = self._products(values[part])
            if len(self.mixtures):
                result[count:, part] = (self.masses(values[part]) @ self._on_lattice).T
        if self.centred:
            result -= self.of_scores(self.typical_scores)[:, None]
        return result

    def combined(self, coef: Array) -> Features:
        return self.reduced_to(coef[None])

    def reduced_to(self, coefs: Array) -> Self:
        return replace(self.having(mixtures=self.as_scores(coefs)), tailored=0)

    @property
    def typical_features(self) -> Array:
        return self.of_scores(self.typical_scores) * (not self.centred)

    # What the features leave out

    def _outside(self, scores: Array) -> Array:
        """Subtract from scores (..., i, j) their projection on the span, in place."""
        scores[..., *self.pairs] = 0.0
        if len(self.mixtures):
            mixed = np.tensordot(scores, self.mixtures, ((-2, -1), (1, 2)))
            scores -= np.tensordot(mixed, self.mixtures, 1)
        return scores

    def _centred_scores(self, inputs: Inputs, part: slice) -> Array:
        scores = self.scores(inputs.block(part), self.shape)
        if self.centred:
            scores -= self.typical_scores
        return scores if inputs.by is None else scores * inputs.by[part, None, None]

    def _unspanned(self, inputs: Inputs, reference: Inputs | None) -> Array:
        def variances(part: slice) -> Array:
            scores = self._centred_scores(inputs, part)
            if reference is not None:
                scores -= self._centred_scores(reference, part)
            elif not self.centred:
                scores -= self.typical_scores
            residuals = self._outside(scores).reshape(len(scores), -1)
            return np.asarray(np.vecdot(residuals, residuals))

        parts = blocks(len(inputs), 4 * self.typical.size)
        return np.asarray(np.concatenate([np.zeros(0), *map_threads(variances, parts)]))

    def unspanned_variance(self, inputs: Inputs) -> Array:
        return self._unspanned(inputs, None)

    def unspanned_difference(self, inputs: Inputs, reference: Inputs) -> Array:
        return self._unspanned(inputs, reference)

    def score(self, inputs: Inputs, residuals: Array) -> Array:
        amounts = residuals * inputs.multipliers
        total = sum_threads(
            lambda part: amounts[part] @ self.masses(inputs.block(part)), inputs.blocks(4)
        ).reshape(self.typical.shape)
        return np.asarray(total - float(amounts.sum()) * self.typical if self.centred else total)

    def unspanned_score(self, score: Array) -> float:
        scores, beyond = self.scores_of(score), 0.0
        if scores.shape != score.shape:  # A long axis has fewer factors than places.
            for axis in (self.first.axis, self.second.axis):
                score = (score.T if axis.weights is None else score.T * axis.weights).copy()
            whole = float(np.vdot(score.T, self.first.smoothed(self.second.smoothed(score).T)))
            beyond = max(whole - float(np.vdot(scores, scores)), 0.0)
        return float(np.square(self._outside(scores)).sum() + beyond)

    def extended(self, score: Array) -> Self:
        scores = self.scores_of(score)
        # Reorthogonalise, to remove the rounding of the first projection.
        residual = self._outside(self._outside(scores.copy()))
        if (size := np.linalg.norm(residual)) <= 1e-14 * np.linalg.norm(scores):
            return self
        mixtures = np.concatenate([self.mixtures, residual[None] / size])
        return replace(self, mixtures=mixtures, tailored=self.tailored + 1)

    # For inference

    def _mapped(self, first: Array, second: Array, onto: "SurfaceBasis") -> Array:
        """The map C -> first' C second of scores, as (feature, feature of `onto`)."""
        direct = onto.of_products(first[self.pairs[0]], second[self.pairs[1]])
        return np.vstack([direct, onto.of_scores(first.T @ self.mixtures @ second)])

    def as_chosen(self) -> Self:
        return replace(self, is_chosen=True)

    def _rival(self, kernel: Product) -> Rival:
        prices = Prices(band=price(kernel), wary=price(kernel))
        if kernel == self.kernel:
            return Rival(self, np.eye(len(self)), prices)
        first, down = self.first.under(kernel.first)
        second, across = self.second.under(kernel.second)
        basis = replace(self, first=first, second=second).having(self.pairs)
        basis = basis.spanning(down.T @ self.mixtures @ across)
        return Rival(basis, self._mapped(down, across, basis), prices)

    def rivals(self) -> list[Rival]:
        """Only the neighbouring kernels, since distant ones would have little weight."""
        if not self.is_chosen:
            return super().rivals()
        return list(map(self._rival, neighbours(self.kernel, RIVAL_STEPS)))

    def tested_combinations(self, count: int) -> Array:
        """In a fixed kernel's norm.

        The chosen one puts first the direction that fits the noise best, and so a 5% test would
        reject 9% of idle surfaces.
        """
        if not self.is_chosen:
            return super().tested_combinations(count)
        return self._rival(for_tests(self.kernel)).root[:count, :count]

    def spanning(self, scores: Array) -> Self:
        """A copy whose mixtures, with its pairs, span some scores (row, i, j)."""
        count, down, across = scores.shape
        is_free = np.zeros(self.shape, bool)
        is_free[:down, :across], is_free[*self.pairs] = True, False
        directions = orthonormal_columns(scores[:, is_free[:down, :across]].T).T
        mixtures = np.zeros((min(count, len(directions)), *self.shape))
        mixtures[:, is_free] = directions
        return self.having(self.pairs, mixtures)

    # Saving it

    def without_code(self) -> Self:
        return replace(self, first=self.first.without_code(), second=self.second.without_code())

    def save(self) -> Saved:
        saved = super().save() | {"first": self.first.save(), "second": self.second.save()}
        if self.origin is None:
            del saved["origin"]
        return saved

    @classmethod
    def load(cls, saved: Saved) -> Self:
        factors = {name: Factors.load(saved[name]) for name in ("first", "second")}
        return super().load(saved | factors)


class RankOneBasis(SurfaceBasis):
    """A row's masses are an outer product of one vector for each axis, as are its scores."""

    @abstractmethod
    def along_each(self, values: Array, first: Array, second: Array) -> tuple[Array, Array]:
        """(row, i) and (row, j), whose products are what `against` gives."""

    def against(self, values: Array, first: Array, second: Array) -> Array:
        return np.asarray(np.einsum("ki,kj->kij", *self.along_each(values, first, second)))

    def _products(self, values: Array) -> Array:
        (i, j), (down, across) = self.pairs, self.pairs.max(axis=1) + 1
        first, second = self.along_each(
            values, self.first.weighted[:down], self.second.weighted[:across]
        )
        products = np.ascontiguousarray(first.T)[i]
        products *= np.ascontiguousarray(second.T)[j]
        return np.asarray(products)

    @property
    def _cells(self) -> int:
        return 2 * len(self)
