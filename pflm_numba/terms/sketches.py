"""Randomized sketches: the slope is restricted to the span of the curves S X, X centred."""

from typing import Any

import numpy as np

from ..arrays import Array, blocks, check_allocation, dense
from ..compiled import hadamard
from ..compiled.threads import launch, sum_threads, thread_count
from ..design import Curves, Design
from ..errors import InputError, InputTypeError
from .curve_basis import Basis, orthonormal, span
from .kernels import Kernel

# m = factor * d + extra for a statistical dimension d. The theory's log^4 n for ROS exceeds n at
# ordinary sizes, and is not needed in practice. Sampled rows mix nothing, so more are taken.
AUTO_SIZES = {"gaussian": (2, 8), "ros": (2, 8), "subsample": (4, 16)}


def cube_root(n: int) -> int:
    root: int = round(n ** (1 / 3))
    return root - (root**3 > n)


def sketch_size(sketch: Any, size: Any, curves: Curves, dimension: int | None) -> int:
    if not isinstance(sketch, str):
        return len(sketch)
    if dimension is not None:
        size = AUTO_SIZES[sketch][0] * dimension + AUTO_SIZES[sketch][1]
    elif size == "cube-root":
        size = cube_root(len(curves))
    return int(min(size, len(curves), len(curves.grid)))


def sketched_basis(
    kernel: Kernel, curves: Curves, design: Design, sketch: Any, size: int, seed: Any
) -> Basis:
    rng = np.random.default_rng(seed)
    check_allocation((size, len(curves.grid)), "The sketch", "Lower sketch_size.")
    shares = design.weights / design.weights.sum()
    if not isinstance(sketch, str):
        both, totals = curves.combine(np.vstack([sketch, shares])), sketch.sum(axis=1)
    elif sketch == "subsample":
        rows = rng.choice(len(curves), size, replace=False)
        both, totals = np.vstack([curves.block(rows), curves.combine(shares)]), np.ones(size)
    else:
        both, totals = (_gaussian if sketch == "gaussian" else _ros)(curves, size, shares, rng)
    mean = both[-1] * design.intercept
    spanning = orthonormal(both[:-1] - np.outer(totals, mean), curves.weights)
    return span(kernel, spanning, curves, mean)


def _gaussian(
    curves: Curves, size: int, shares: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """S X with the mean curve below it, and S 1. S is drawn in blocks, and never held whole."""

    def sketch_block(job: tuple[slice, np.random.Generator]) -> Array:
        values = curves.block(job[0])
        matrix = np.empty((size + 1, len(values)))
        job[1].standard_normal(out=matrix[:-1])
        matrix[-1] = shares[job[0]]
        return np.column_stack([matrix @ values, matrix.sum(axis=1)])

    parts = curves.blocks()
    both = sum_threads(sketch_block, list(zip(parts, rng.spawn(len(parts)), strict=True)))
    return both[:, :-1], both[:-1, -1]


def _ros(curves: Curves, size: int, shares: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The same for `size` rows of H D, with X padded by zeros to a power of two."""
    count, points = len(curves), len(curves.grid)
    signs = np.zeros(1 << (count - 1).bit_length())
    signs[:count] = 1 - 2 * rng.integers(2, size=count)
    # The first n rows of H are independent on the first n columns, so m = n has full rank.
    kept = rng.choice(count, size, replace=False)
    height = min(len(signs), 64 if size > 16 else 8)
    sums = np.zeros((thread_count(), size + 1, points))
    for part in blocks(-(-count // height), height * points // 4):
        values = dense(curves.block(slice(part.start * height, part.stop * height)))
        work = (values, part.start * height, signs, shares, kept, height, sums)
        launch(hadamard.add_kept_rows, min(len(sums), values.size // 2**16), *work)
    return sums.sum(axis=0), fwht(signs)[kept]


def fwht(a: Array, axis: int = -1) -> Array:
    """Apply the Walsh-Hadamard transform in place: unnormalised, in natural order.

    Parameters
    ----------
    a : ndarray of float64 or float32
        Writable, with a power of two as its length along `axis`.
    axis : int
        The axis to transform.

    Returns
    -------
    ndarray
        `a` itself.

    Examples
    --------
    >>> fwht(np.array([1.0, 0.0, 1.0, 0.0]))
    array([2., 2., 0., 0.])
    """
    if not isinstance(a, np.ndarray) or a.dtype not in (np.float64, np.float32):
        raise InputTypeError("fwht works in place on a NumPy array of float64 or float32.")
    if not a.flags.writeable:
        raise InputError("fwht works in place, but the array is read-only. Pass a copy.")
    if not isinstance(axis, int | np.integer) or not -a.ndim <= axis < a.ndim:
        raise InputError(f"axis={axis!r} is not an axis of an array of shape {a.shape}.")
    length = a.shape[axis]
    if length < 1 or length & (length - 1):
        raise InputError(f"axis {axis} has length {length}; pad it with zeros to a power of two.")
    view, axis = (a.T, a.ndim - 1 - axis % a.ndim) if a.flags.fnc else (a, axis % a.ndim)
    work = np.require(view, requirements=["C", "A", "E"])
    if work.size:
        hadamard.transform(work.reshape(-1), length, int(np.prod(work.shape[axis + 1 :])))
    if not np.may_share_memory(work, view):
        view[...] = work
    return a
