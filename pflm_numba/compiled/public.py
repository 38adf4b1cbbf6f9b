"""The primitives written with Numba's public interface alone. They also run uncompiled."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import TypeVar

import numpy as np
from numba.extending import overload

from ..common.arrays import Array
from .jit import LANES, allocating_subroutine, announce_compiling, subroutine

Record = TypeVar("Record")

announcing_compiles = nullcontext


def overloads_of(function: object) -> list[object]:
    """Return nothing: Numba has no public way to list a function's overloads."""
    return []


def start_numba() -> None:
    """Do nothing: Numba starts by itself."""


def by_reference(record: Record) -> Record:
    """Return the named tuple itself: the public interface passes it by value."""
    return record


overload(by_reference)(lambda record: lambda record: record)


def no_inline() -> None:
    """Do nothing: the public interface cannot control what LLVM inlines."""


def _typed_no_inline() -> Callable[[], None]:
    announce_compiling()  # Numba asks for this only when it compiles, and not when it loads.
    return lambda: None


overload(no_inline)(_typed_no_inline)


@subroutine
def dot(a: Array, b: Array, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@subroutine
def add_scaled(target: Array, scale: float, source: Array, count: int) -> None:
    for i in range(count):
        target[i] += scale * source[i]


@subroutine
def add_four(
    target: Array, scales: tuple[float, ...], sources: tuple[Array, ...], count: int
) -> None:
    (p, q, r, s), (a, b, c, d) = scales, sources
    for i in range(count):
        target[i] += p * a[i] + q * b[i] + r * c[i] + s * d[i]


@subroutine
def _butterfly(a: Array, start: int, stride: int, radix: int, lanes: int) -> None:
    for half in (1, 2, 4):
        for k in range(radix):
            if half < radix and not k & half:
                for lane in range(lanes):
                    low = start + k * stride + lane
                    high = low + half * stride
                    a[low], a[high] = a[low] + a[high], a[low] - a[high]


@allocating_subroutine
def add_gram(out: Array, rows: Array) -> None:
    out += np.dot(rows, rows.T)


@allocating_subroutine
def subtract_above(factor: Array, start: int, stop: int) -> None:
    corner, above = factor[:start, start:stop].copy(), factor[:start, start:].copy()
    factor[start:stop, start:] -= np.dot(corner.T, above)


@allocating_subroutine
def combine_columns(out: Array, coefs: Array, columns: Array) -> None:
    out[:] = np.dot(coefs.reshape(-1, len(out)).T, columns.reshape(-1, out.shape[1]))


@allocating_subroutine
def column_products(out: Array, rows: Array, columns: Array) -> None:
    out[:] = np.dot(columns.reshape(-1, rows.shape[1]), rows.T).ravel()


@allocating_subroutine
def diagonalise(matrix: Array, eigenvalues: Array) -> None:
    eigenvalues[:], vectors = np.linalg.eigh(matrix)
    matrix[:] = vectors.T


def butterfly(radix: int, lanes: int) -> Callable[[Array, int, int], None]:
    @subroutine
    def apply(a: Array, start: int, stride: int) -> None:
        _butterfly(a, start, stride, radix, lanes)

    return apply


@subroutine
def transform_64(a: Array, start: int, stride: int) -> None:
    for run in range(8):
        _butterfly(a, start + run * stride, 1, LANES, 1)
    _butterfly(a, start, stride, 8, LANES)
