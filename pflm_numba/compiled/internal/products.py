"""The BLAS and LAPACK routines behind Numba's own `np.dot` and `np.linalg.eigh`.

Called directly, they work on submatrices in place, and take seconds less to compile.
"""

import numpy as np
from numba import types

from ...common.arrays import Array
from ..jit import subroutine

_NUMBERS, _SIZE = types.CPointer(types.float64), types.intp
_MATRIX = (_NUMBERS, _SIZE)  # a pointer to the first entry, and the leading dimension
# (kind, transpose a, transpose b, m, n, k, alpha, a, b, beta, c), for Fortran's order, in which
# each of our matrices is its own transpose. It sets c = alpha a b + beta c.
_gemm = types.ExternalFunction(
    "numba_xxgemm",
    types.intc(*[types.char] * 3, *[_SIZE] * 3, _NUMBERS, *_MATRIX, *_MATRIX, _NUMBERS, *_MATRIX),
)
# (kind, whether to find vectors, triangle, n, a, eigenvalues). It overwrites a with the vectors.
_syevd = types.ExternalFunction(
    "numba_ez_xxxevd", types.intc(*[types.char] * 3, _SIZE, *_MATRIX, _NUMBERS)
)
_DOUBLE, _PLAIN, _TRANSPOSED, _VECTORS, _LOWER = b"dntVL"
_BLOCK_ROWS = 32  # rows of the lower triangle per product
_ZERO, _ONE, _MINUS_ONE = np.zeros(1), np.ones(1), -np.ones(1)


@subroutine
def add_gram(out: Array, rows: Array) -> None:
    (size, k), a, one = rows.shape, rows.ctypes, _ONE.ctypes
    for start in range(0, size, _BLOCK_ROWS):
        stop, b, c = min(start + _BLOCK_ROWS, size), rows[start].ctypes, out[start].ctypes
        _gemm(_DOUBLE, _TRANSPOSED, _PLAIN, stop, stop - start, k, one, a, k, b, k, one, c, size)


@subroutine
def subtract_above(factor: Array, start: int, stop: int) -> None:
    a, c, width = factor[0, start:].ctypes, factor[start, start:].ctypes, factor.shape[1]
    m, n, minus, one = width - start, stop - start, _MINUS_ONE.ctypes, _ONE.ctypes
    _gemm(_DOUBLE, _PLAIN, _TRANSPOSED, m, n, start, minus, a, width, a, width, one, c, width)


@subroutine
def combine_columns(out: Array, coefs: Array, columns: Array) -> None:
    (n_eta, n), a, b, one, zero = out.shape, columns.ctypes, coefs.ctypes, _ONE.ctypes, _ZERO.ctypes
    k = len(coefs) // n_eta
    _gemm(_DOUBLE, _PLAIN, _TRANSPOSED, n, n_eta, k, one, a, n, b, n_eta, zero, out.ctypes, n)


@subroutine
def column_products(out: Array, rows: Array, columns: Array) -> None:
    (n_eta, n), a, b, one, zero = rows.shape, rows.ctypes, columns.ctypes, _ONE.ctypes, _ZERO.ctypes
    k = len(out) // n_eta
    _gemm(_DOUBLE, _TRANSPOSED, _PLAIN, n_eta, k, n, one, a, n, b, n, zero, out.ctypes, n_eta)


@subroutine
def diagonalise(matrix: Array, eigenvalues: Array) -> None:
    size = len(matrix)
    if _syevd(_DOUBLE, _VECTORS, _LOWER, size, matrix.ctypes, size, eigenvalues.ctypes):
        raise np.linalg.LinAlgError("The eigenvalues did not converge.")
