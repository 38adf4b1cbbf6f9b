"""Learning the basis of gp(), exactly or under one of the sketches."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from ..common.arrays import Array, check_allocation
from ..compiled.threads import map_threads
from ..errors import InputError
from .gp_basis import Hadamard, RowBasis, sketched_block
from .landmarks import Arguments, Landmarks, Scaling
from .training import Sketch, TrainingRows, random_rows
from .views import Blend

# The most rows of an exact fit. Arguments are centred and scaled on as many.
EXACT_ROWS = 3000
# A Gaussian or ROS sketch mixes this many rows, or twice its size: each costs a kernel value in
# every row that is fitted or predicted.
MIXED_ROWS = 4096
# A direction with less than this share of the kernel's variance is mostly rounding.
ROUNDING = 1e-14


def _sample(rows: TrainingRows, count: int, seed: int) -> tuple[Array, Array]:
    inputs, weights = rows.take(random_rows(rows.nobs, count, seed))
    return np.array(inputs.block(slice(None))), weights


def row_basis(
    blend: Blend, arguments: Arguments, rows: TrainingRows, sketch: Sketch | None
) -> RowBasis:
    """The basis that spans the kernel at all training rows, or at a sketch of them."""
    values, weights = rows.once(_sample, min(EXACT_ROWS, rows.nobs), 0)
    if not np.ptp(values, axis=0).any():
        raise InputError(f"{rows.name} needs rows that differ, but all are alike. Remove it.")
    views = dict.fromkeys(part.view for part in blend.parts)
    scalings = {view: Scaling.of(arguments.seen(values, view), weights) for view in views}

    def landmarks(count: int, seed: int = 0) -> tuple[Landmarks, Array]:
        picked, weights = rows.once(_sample, min(count, rows.nobs), seed)
        return Landmarks(blend, arguments, scalings, picked), weights / weights.sum()

    basis = _picked(*landmarks(rows.nobs)) if sketch is None else _sketched(landmarks, sketch)
    size = sketch.size if sketch else None
    return replace(basis, means=basis.means * rows.centred, sketch_size=size)


def _sketched(landmarks: Callable[[int, int], tuple[Landmarks, Array]], sketch: Sketch) -> RowBasis:
    """`landmarks` draws so many rows with a seed, and gives each one's share of their weight."""
    method, size, seed = sketch
    check_allocation((2 * size, size), "The sketch", "Lower sketch_size.")
    if not isinstance(method, str):
        return _mixed(*landmarks(method.shape[1], 0), method)
    if method == "subsample":
        return _picked(*landmarks(size, seed))
    (marks, shares), rng = landmarks(max(MIXED_ROWS, 2 * size), seed), np.random.default_rng(seed)
    if method == "ros":
        return _transformed(marks, shares, size, rng)
    return _mixed(marks, shares, rng.standard_normal((size, len(marks.values))))


def _whitened(products: Array) -> tuple[Array, Array]:
    """Which functions with these inner products to keep, and what makes those orthonormal."""
    floor = ROUNDING * products.diagonal().max()
    if not floor > 0:
        return np.zeros(1, np.int64), np.zeros((1, 1))
    factor, pivots, rank, _ = lapack.dpstrf(products.T, tol=floor, lower=True, overwrite_a=True)
    return pivots[:rank] - 1, np.tril(lapack.dtrtri(factor[:rank, :rank], lower=True)[0])


def _picked(marks: Landmarks, shares: Array) -> RowBasis:
    products = marks.block(marks.values)
    means = products @ shares
    kept, white = _whitened(products)
    return RowBasis(
        replace(marks, values=marks.values[kept]), white, white @ means[kept], marks.blend
    )


def _mixed(marks: Landmarks, shares: Array, sketch: Array) -> RowBasis:
    """From S K, which is made a block at a time, so that K is never held."""
    parts = marks.blocks(len(marks.values))
    sketched = np.hstack(map_threads(lambda part: sketch @ marks.block(marks.values[part]), parts))
    kept, white = _whitened(sketched @ sketch.T)
    return RowBasis(marks, white @ sketch[kept], white @ sketched[kept] @ shares, marks.blend)


def _transformed(marks: Landmarks, shares: Array, size: int, rng: np.random.Generator) -> RowBasis:
    """The same where S is `size` rows of H D."""
    count = len(marks.values)
    signs = 1.0 - 2 * rng.integers(2, size=1 << (count - 1).bit_length())
    ros = Hadamard(signs, rng.choice(count, size, replace=False))
    parts = marks.blocks(count)
    sketched = map_threads(lambda part: sketched_block(marks, ros, marks.values[part]), parts)
    padded = np.vstack([np.hstack(sketched).T, np.zeros((len(signs) - count, size))])
    means = shares @ padded[:count]
    kept, white = _whitened(ros.apply(padded))
    return RowBasis(marks, white, white @ means[kept], marks.blend, Hadamard(signs, ros.kept[kept]))
