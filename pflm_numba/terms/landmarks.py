"""The kernel of gp() between some training rows, called landmarks, and any others."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, blocks, dense
from ..compiled.distances import add_matern
from ..compiled.threads import launch
from ..curves.trapezoid import trapezoid_weights
from .kernels import evaluate
from .views import Blend, View

CELLS_PER_THREAD = 2**16


@dataclass(frozen=True, eq=False)
class Arguments:
    """How a row of inputs divides into the term's arguments."""

    points: Array  # for each input, on [0, 1]; so each argument starts at a zero
    _roots: dict[tuple[View, int], Array] = field(default_factory=dict)

    def seen(self, values: Array, view: View) -> list[Array]:
        """Each argument's coordinates under a view."""
        starts = np.flatnonzero(self.points == 0).tolist()
        spans = [slice(*ends) for ends in pairwise([*starts, len(self.points)])]
        return [self._one(values[:, span], span, view) for span in spans]

    def _one(self, values: Array, span: slice, view: View) -> Array:
        points = self.points[span]
        if len(points) == 1:
            return values
        if view.kernel is None:
            return view.coordinates(values, points)
        if (view, span.start) not in self._roots:
            # The symmetric root, which unlike a factor is the same wherever a fit is loaded.
            sizes, vectors = np.linalg.eigh(evaluate(view.kernel, points[:, None], points))
            root = vectors * np.sqrt(sizes.clip(0)) @ vectors.T
            self._roots[view, span.start] = trapezoid_weights(points)[:, None] * root
        return np.asarray(values @ self._roots[view, span.start])


class Scaling(NamedTuple):
    """Centres a view's coordinates, and scales the arguments to equal variances that sum to 1."""

    centre: Array
    factors: Array

    @classmethod
    def of(cls, arguments: list[Array], weights: Array) -> "Scaling":
        fractions, centres, factors = weights / weights.sum(), [], []
        for values in arguments:
            centre = values[0] + fractions @ (values - values[0])
            variance = fractions @ np.square(values - centre).sum(axis=1)
            varies = variance > 1e-24 * (centre @ centre)
            centres.append(centre)
            factors.append(np.full(len(centre), 1 / math.sqrt(variance) if varies else 0.0))
        used = max(sum(each.any() for each in factors), 1)
        return cls(np.concatenate(centres), np.concatenate(factors) / math.sqrt(used))


@dataclass(frozen=True, eq=False)
class Landmarks:
    """The kernel between some training rows and any others."""

    blend: Blend
    arguments: Arguments
    scalings: dict[View, Scaling]
    values: Array  # (landmark, input)

    def _coordinates(self, values: Array) -> dict[View, Array]:
        return {
            view: (np.hstack(self.arguments.seen(values, view)) - centre) * factors
            for view, (centre, factors) in self.scalings.items()
        }

    @cached_property
    def _own(self) -> dict[View, Array]:
        return self._coordinates(self.values)

    def block(self, values: Array, height: int = 0) -> Array:
        """The kernel matrix as (landmark, row), padded with zero rows to `height`."""
        result = np.zeros((max(height, len(self.values)), len(values)))
        out = result[: len(self.values)]
        for view, rows in self._coordinates(values).items():
            landmarks = self._own[view]
            products = dense(landmarks @ rows.T)
            norms = (np.vecdot(landmarks, landmarks), np.vecdot(rows, rows))
            for _, length, weight in (part for part in self.blend.parts if part.view == view):
                if length == math.inf:
                    out += weight * products
                else:
                    tasks = out.size // CELLS_PER_THREAD
                    launch(add_matern, tasks, products, *norms, float(length), float(weight), out)
        return result

    def variances(self, values: Array) -> Array:
        """The kernel between each row and itself."""
        coordinates, result = self._coordinates(values), np.zeros(len(values))
        for view, length, weight in self.blend.parts:
            result += weight * (
                np.vecdot(coordinates[view], coordinates[view]) if length == math.inf else 1.0
            )
        return result

    def blocks(self, count: int) -> list[slice]:
        return blocks(count, len(self.values) // 2, multiple=64)
