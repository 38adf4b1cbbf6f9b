"""Dense linear algebra, shared among threads where it is large.

The work is cut by its shape alone, so that rounding does not depend on the number of threads.
"""

from itertools import pairwise

import numpy as np
from scipy.linalg import blas, lapack

from ..common.arrays import Array, blocks
from ..compiled.threads import interruptibly, map_threads, sum_threads

# A part has at least a millisecond's multiplications. More parts would each repack one operand.
PART_WORK, MAX_PARTS = 2**24, 8
FEW_ROWS = 32  # Up to this inner dimension, a product is bound by writing its result.
# One Cholesky QR step reaches rounding error if the Gram matrix is this close to the identity.
NEARLY_ORTHONORMAL = 0.01


def _parts(count: int, work: float) -> list[slice]:
    """Equal slices. Their number is a power of two, which most numbers of threads divide."""
    parts = 2 ** int(np.log2(min(max(work / PART_WORK, 1), MAX_PARTS, max(count // 64, 1))))
    return [slice(*ends) for ends in pairwise(count * k // parts for k in range(parts + 1))]


def product(left: Array, right: Array) -> Array:
    """`left @ right`, for two matrices."""
    if (work := left.size * right.shape[1]) < 2 * PART_WORK:
        return np.asarray(left @ right)
    result = np.empty((len(left), right.shape[1]))
    if len(left) > right.shape[1]:
        parts = _parts(len(left), work)
        map_threads(lambda part: np.matmul(left[part], right, out=result[part]), parts)
    else:
        parts = _parts(right.shape[1], work)
        map_threads(lambda part: np.matmul(left, right[:, part], out=result[:, part]), parts)
    return result


def row_products(rows: Array) -> Array:
    """`rows @ rows.T`, in half the operations of a general product, by symmetry."""
    if (work := rows.size * len(rows) / 2) < 4 * PART_WORK:
        return np.asarray(rows @ rows.T)
    parts, result = _parts(len(rows), min(work / 2, 4 * PART_WORK)), np.empty((len(rows),) * 2)

    def fill(pair: tuple[slice, slice]) -> None:
        a, b = pair
        np.matmul(rows[a], rows[b].T, out=result[a, b])
        if a != b:
            result[b, a] = result[a, b].T

    below = [(a, b) for k, a in enumerate(parts) for b in parts[:k]]
    map_threads(fill, below + [(a, a) for a in parts])
    return result


def grams(columns: Array, weights: Array) -> Array:
    """X'WX for each of many vectors of weights, which share the products of pairs of columns."""
    first, second = np.tril_indices(len(columns))

    def of_rows(rows: slice) -> Array:
        values = np.ascontiguousarray(columns[:, rows])
        pairs = np.empty((len(first), values.shape[1]))
        for k, column in enumerate(values):
            np.multiply(values[: k + 1], column, out=pairs[k * (k + 1) // 2 :][: k + 1])
        return np.asarray(weights[:, rows] @ pairs.T)

    result = np.empty((len(weights), len(columns), len(columns)))
    sums = sum_threads(of_rows, blocks(columns.shape[1], len(first), multiple=128))
    result[:, first, second] = result[:, second, first] = sums
    return result


def subtract_products(matrix: Array, left: Array, right: Array) -> None:
    """`matrix -= left.T @ right`, with no temporary where forming it would dominate."""
    if len(left) > FEW_ROWS or not matrix.flags.c_contiguous:
        matrix -= row_products(left.T) if left is right else product(left.T, right)
    elif left.size and right.size:
        blas.dgemm(-1.0, right.T, left.T, 1.0, matrix.T, trans_b=True, overwrite_c=True)


def eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Of a symmetric matrix, in ascending order."""
    return interruptibly(lambda: np.linalg.eigh(matrix), 5 * len(matrix) ** 3)


def orthonormal_columns(matrix: Array) -> Array:
    """The Q of a tall matrix's QR decomposition.

    CholeskyQR2 (Yamamoto et al., 2015) takes a third of the time of Householder's method, and is as
    accurate unless the columns are nearly dependent. Then Householder's is used.
    """
    basis = matrix
    for is_last in (False, True) if matrix.size else ():
        gram = row_products(basis.T)
        if is_last and np.abs(gram - np.eye(len(gram))).max() > NEARLY_ORTHONORMAL:
            break
        factor, failed = lapack.dpotrf(gram.T, overwrite_a=True)
        if failed:
            break
        basis = product(basis, lapack.dtrtri(factor, overwrite_c=True)[0])
        if is_last:
            return basis
    return np.asarray(np.linalg.qr(matrix)[0])
