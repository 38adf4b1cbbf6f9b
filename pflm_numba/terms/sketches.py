"""Randomised sketches: the slope is restricted to the representers of the m curves S X.

X holds the n centred curves, and S is m x n. The three kinds are those of Yang, Pilanci and
Wainwright (2017), Randomized sketches for kernels:

    gaussian    independent standard normal entries
    ros         m random rows of H D, for a Hadamard matrix H and a diagonal D of random signs
    subsample   m random rows of the identity

Only the row span of S matters, so none is scaled.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, blocks, check_allocation, dense
from ..compiled import hadamard
from ..compiled.threads import launch, sum_threads, thread_count
from ..curves.trapezoid import trapezoid_weights
from .curve_basis import CurveBasis, orthonormal, span
from .hadamard import fwht
from .inputs import Inputs
from .kernels import Kernel
from .training import Sketch, TrainingRows


class Sketched(NamedTuple):
    """What one pass over the curves X gives, for a sketch S."""

    curves: Array  # S X
    totals: Array  # S 1
    mean: Array  # the weighted mean curve


def sketched_rows(curves: Inputs, rows: TrainingRows, sketch: Sketch) -> tuple[Array, Array]:
    """S X, where X is `curves` centred, with one for each training row; and their mean."""
    method, rng = sketch.method, np.random.default_rng(sketch.seed)
    size = min(sketch.size, curves.width) if isinstance(method, str) else sketch.size
    check_allocation((size, curves.width), "The sketch", "Lower sketch_size.")
    weights = rows.weights / rows.weights.sum()
    if isinstance(method, str):
        sketched = _METHODS[method](curves, size, weights, rng)
    else:
        sums = curves.combine(np.vstack([method, weights]))
        sketched = Sketched(curves=sums[:-1], totals=method.sum(axis=1), mean=sums[-1])
    mean = sketched.mean * rows.intercept
    return sketched.curves - np.outer(sketched.totals, mean), mean


def sketched_basis(kernel: Kernel, points: Array, rows: TrainingRows, sketch: Sketch) -> CurveBasis:
    curves, mean = sketched_rows(rows.inputs, rows, sketch)
    spanning = orthonormal(curves, trapezoid_weights(points))
    return replace(span(kernel, spanning, points, mean), sketch_size=len(curves))


def _subsample(curves: Inputs, size: int, weights: Array, rng: np.random.Generator) -> Sketched:
    rows = rng.choice(len(curves), size, replace=False)
    return Sketched(curves.scaled(rows), np.ones(size), curves.combine(weights))


def _gaussian(curves: Inputs, size: int, weights: Array, rng: np.random.Generator) -> Sketched:
    """S has Gaussian entries. It is drawn in blocks, and never held whole."""

    def sketch_block(job: tuple[slice, np.random.Generator]) -> Array:
        part, generator = job
        values = curves.scaled(part)
        matrix = np.empty((size + 1, len(values)))
        generator.standard_normal(out=matrix[:-1])
        matrix[-1] = weights[part]
        return np.column_stack([matrix @ values, matrix.sum(axis=1)])

    parts = curves.blocks()
    sums = sum_threads(sketch_block, list(zip(parts, rng.spawn(len(parts)), strict=True)))
    return Sketched(curves=sums[:-1, :-1], totals=sums[:-1, -1], mean=sums[-1, :-1])


def _ros(curves: Inputs, size: int, weights: Array, rng: np.random.Generator) -> Sketched:
    """The randomised orthogonal system. X is padded with zero rows to a power of two."""
    count, points = len(curves), curves.width
    signs = np.zeros(1 << (count - 1).bit_length())
    signs[:count] = 1 - 2 * rng.integers(2, size=count)
    # The first n rows of H are independent on the first n columns, so m = n has full rank.
    kept = rng.choice(count, size, replace=False)
    height = min(len(signs), 64 if size > 16 else 8)
    sums = np.zeros((thread_count(), size + 1, points))
    for part in blocks(-(-count // height), height * points // 4):
        values = dense(curves.scaled(slice(part.start * height, part.stop * height)))
        work = (values, part.start * height, signs, weights, kept, height, sums)
        launch(hadamard.add_kept_rows, min(len(sums), values.size // 2**16), *work)
    total = sums.sum(axis=0)
    return Sketched(curves=total[:-1], totals=fwht(signs)[kept], mean=total[-1])


_METHODS = {"gaussian": _gaussian, "ros": _ros, "subsample": _subsample}
