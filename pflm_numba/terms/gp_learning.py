"""Learning the basis of gp(), exactly or under one of the sketches that `sketches` defines."""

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
# A pivot below this fraction of the largest variance is mostly rounding.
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
    """`landmarks(count, seed)` draws rows, and gives their normalised weights."""
    method, size, seed = sketch
    check_allocation((2 * size, size), "The sketch", "Lower sketch_size.")
    if not isinstance(method, str):
        return _mixed(*landmarks(method.shape[1], 0), method)
    if method == "subsample":
        return _picked(*landmarks(size, seed))
    (marks, weights), rng = landmarks(max(MIXED_ROWS, 2 * size), seed), np.random.default_rng(seed)
    if method == "ros":
        return _transformed(marks, weights, size, rng)
    return _mixed(marks, weights, rng.standard_normal((size, len(marks.values))))


def _whitened(gram: Array) -> tuple[Array, Array]:
    """The pivots of a Gram matrix's Cholesky factor L, up to its numerical rank; and L^-1."""
    floor = ROUNDING * gram.diagonal().max()
    if not floor > 0:
        return np.zeros(1, np.int64), np.zeros((1, 1))
    factor, pivots, rank, _ = lapack.dpstrf(gram.T, tol=floor, lower=True, overwrite_a=True)
    return pivots[:rank] - 1, np.tril(lapack.dtrtri(factor[:rank, :rank], lower=True)[0])


def _picked(marks: Landmarks, weights: Array) -> RowBasis:
    """The Nystrom basis, without the landmarks that the others make redundant."""
    gram = marks.block(marks.values)
    means = gram @ weights
    kept, whitener = _whitened(gram)
    return RowBasis(
        replace(marks, values=marks.values[kept]), whitener, whitener @ means[kept], marks.blend
    )


def _mixed(marks: Landmarks, weights: Array, sketch: Array) -> RowBasis:
    """The basis for a dense sketch S. S K is formed in blocks, so K is never stored."""
    parts = marks.blocks(len(marks.values))
    sketched = np.hstack(map_threads(lambda part: sketch @ marks.block(marks.values[part]), parts))
    kept, whitener = _whitened(sketched @ sketch.T)
    return RowBasis(
        marks, whitener @ sketch[kept], whitener @ sketched[kept] @ weights, marks.blend
    )


def _transformed(marks: Landmarks, weights: Array, size: int, rng: np.random.Generator) -> RowBasis:
    """The basis for a sketch of `size` rows of H D, by the fast Walsh-Hadamard transform."""
    count = len(marks.values)
    signs = 1.0 - 2 * rng.integers(2, size=1 << (count - 1).bit_length())
    ros = Hadamard(signs, rng.choice(count, size, replace=False))
    parts = marks.blocks(count)
    sketched = map_threads(lambda part: sketched_block(marks, ros, marks.values[part]), parts)
    padded = np.vstack([np.hstack(sketched).T, np.zeros((len(signs) - count, size))])
    means = weights @ padded[:count]
    kept, whitener = _whitened(ros.apply(padded))
    return RowBasis(
        marks, whitener, whitener @ means[kept], marks.blend, Hadamard(signs, ros.kept[kept])
    )
