"""Design matrices, stored dense, sparse or as a product, whichever is cheapest to multiply.

All are stored transposed, as (column, row). Only `dense` makes a sparse matrix dense.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from itertools import groupby, pairwise
from operator import iadd
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..common.arrays import Array, blocks, dense
from ..common.caching import cached_property
from ..common.shared import NO_CACHE, ResultCache
from ..compiled.sparse import Entries, add_dense_products, add_outer_products
from ..compiled.threads import map_threads, run_here, sum_threads
from .dense import product, row_products

# A product with fewer vectors than this is bound by memory bandwidth.
THIN = 32
FEW = 4  # Fewer dense columns than this gain nothing from a loop of their own.
# A Gram matrix of at least this many columns is split among threads by columns, else by rows.
WIDE = 512


class Block(NamedTuple):
    """Linear combinations of some columns of the design matrix: X[:, columns] @ matrix."""

    columns: Array
    matrix: Array | None = None  # (column, combination); None leaves them as they are

    @property
    def width(self) -> int:
        return len(self.columns) if self.matrix is None else int(self.matrix.shape[1])


class Columns(ABC):
    shape: tuple[int, int]
    shared: ResultCache = (
        NO_CACHE  # where its cross-products are kept, if other responses need them
    )

    def __len__(self) -> int:
        return self.shape[0]

    @abstractmethod
    def times(self, coefs: Array) -> Array:
        """X b, from coefficients (..., column) to (..., row)."""

    @abstractmethod
    def sums(self, values: Array) -> Array:
        """X'v, from values (..., row) to (..., column)."""

    @abstractmethod
    def squares(self, weights: Array) -> Array:
        """The diagonal of X'WX, for each vector of weights."""

    @abstractmethod
    def take(self, columns: Array) -> "Columns": ...

    @abstractmethod
    def at(self, rows: Array | slice) -> "Columns": ...

    @abstractmethod
    def dense(self) -> Array:
        """The values as one array, which may be a view and must not be written to."""

    @property
    def arrays(self) -> list[Array] | None:
        """The underlying arrays, or None unless all parts are dense."""
        return None

    def sparse(self) -> sparse.csr_array:
        return sparse.csr_array(self.dense())

    def combined(self, matrix: Array) -> "Columns":
        return Combined(self, matrix)

    def restricted(self, chosen: Sequence[Block]) -> "Columns":
        parts: list[Columns] = []
        for is_plain, run in groupby(chosen, lambda block: block.matrix is None):
            matrices = [
                self.take(at) if by is None else self.take(at).combined(by) for at, by in run
            ]
            # Combinations are copies anyway, and one array needs far fewer BLAS calls.
            is_packed = (
                not is_plain and len(matrices) > 1 and all(matrix.arrays for matrix in matrices)
            )
            parts += [Dense(side_by_side(matrices).dense())] if is_packed else matrices
        return side_by_side(parts)

    def gram(self, weights: Array, other: "Columns | None" = None) -> Array:
        """X'W `other`, or the Gram matrix X'WX."""
        if other is None and (arrays := self.arrays):
            rows = None if weights.all() else np.flatnonzero(weights)  # as in a fold
            return np.asarray(cross_sums(arrays, weights, [rows])[0])
        return cross_gram(self, self if other is None else other, weights)

    def factored_gram(self, other: "Columns", weights: Array) -> Array:
        """`gram`, for a kind that is stored as a product of others."""
        raise NotImplementedError


def as_slice(positions: Array) -> Array | slice:
    """Consecutive positions as a slice, which indexes without a copy; any others unchanged."""
    is_run = len(positions) and positions[-1] - positions[0] == len(positions) - 1
    is_run = is_run and (positions[1:] > positions[:-1]).all()
    return slice(positions[0], positions[-1] + 1) if is_run else positions


class Dense(Columns):
    def __init__(self, values: Array) -> None:
        self.values, self.shape = values, (len(values), values.shape[1])

    def _blocks(self, others: int = 1) -> list[slice]:
        return blocks(len(self), 2 * max(self.shape[1], others), multiple=64)

    def times(self, coefs: Array) -> Array:
        flat, values = _flat(coefs), self.values
        if values.size > 2**16 and 3 * len(used := np.flatnonzero(flat.any(axis=0))) < len(self):
            flat, values = flat[:, used], values[used]
        # BLAS is slow where the inner size is 1.
        eta = flat * values if len(values) == 1 else product(flat, values)
        return np.asarray(eta).reshape(*coefs.shape[:-1], self.shape[1])

    def sums(self, values: Array) -> Array:
        flat = _flat(values)
        if len(flat) < THIN and len(parts := self._blocks(len(flat))) > 1:
            products = np.hstack(map_threads(lambda part: flat @ self.values[part].T, parts))
        else:
            products = product(flat, self.values.T)
        return products.reshape(*values.shape[:-1], len(self))

    def squares(self, weights: Array) -> Array:
        parts = blocks(len(self), 4 * self.shape[1]) or [slice(0)]
        sums = map_threads(lambda part: weights @ np.square(self.values[part]).T, parts)
        return np.concatenate(sums, axis=-1)

    def take(self, columns: Array) -> "Dense":
        return Dense(self.values[as_slice(columns)])

    def at(self, rows: Array | slice) -> "Dense":
        return Dense(self.values[:, rows] if isinstance(rows, slice) else self.values.take(rows, 1))

    def dense(self) -> Array:
        return self.values

    @property
    def arrays(self) -> list[Array]:
        return [self.values]

    def combined(self, matrix: Array) -> "Dense":
        return Dense(product(matrix.T, self.values))


class Sparse(Columns):
    """Sparse covariates, a factor's indicators, or a smooth's weights on its knots."""

    def __init__(self, matrix: sparse.csr_array | sparse.csc_array) -> None:
        self.matrix, self.shape = matrix, matrix.shape

    @classmethod
    def of_codes(cls, codes: Array, values: Array, count: int) -> "Sparse":
        """Row i has `values[i]` in the columns `codes[i]`, of `count` columns."""
        starts = np.arange(0, codes.size + 1, codes.shape[1])
        matrix = sparse.csc_array((values.ravel(), codes.ravel(), starts), (count, len(codes)))
        if np.count_nonzero(values) >= len(codes):
            return cls(matrix)
        # Most rows are empty, as in one level's part of a term. Products by column skip those.
        matrix = matrix.tocsr()
        matrix.eliminate_zeros()
        return cls(matrix)

    @cached_property
    def _transposed(self) -> sparse.csr_array | sparse.csc_array:
        return self.matrix.T

    @cached_property
    def _by_column(self) -> sparse.csr_array:
        return self.matrix.tocsr()

    @cached_property
    def by_row(self) -> sparse.csc_array:
        return self.matrix.tocsc()

    @cached_property
    def entries(self) -> Entries:
        return compressed(self.by_row)

    @cached_property
    def is_filled(self) -> Array:
        """Flags the rows that have an entry."""
        return np.asarray(np.diff(self.by_row.indptr) > 0)

    def times(self, coefs: Array) -> Array:
        return np.asarray((self._transposed @ _flat(coefs).T).T).reshape(
            *coefs.shape[:-1], self.shape[1]
        )

    def sums(self, values: Array) -> Array:
        return np.asarray((self.matrix @ _flat(values).T).T).reshape(*values.shape[:-1], len(self))

    def squares(self, weights: Array) -> Array:
        return Sparse(self.matrix.power(2)).sums(weights)

    def take(self, columns: Array) -> "Sparse":
        whole = len(columns) == len(self) and isinstance(as_slice(columns), slice)
        return self if whole else Sparse(self._by_column[as_slice(columns)])

    def at(self, rows: Array | slice) -> "Sparse":
        return Sparse(self.by_row[:, rows])

    def dense(self) -> Array:
        return np.asarray(self.matrix.toarray(order="C"))

    def sparse(self) -> sparse.csr_array:
        return self._by_column


class Combined(Columns):
    """The product `inner @ matrix`, left unevaluated, as for a smooth's features on its knots."""

    def __init__(self, inner: Columns, matrix: Array) -> None:
        self.inner, self.matrix, self.shape = inner, matrix, (matrix.shape[1], inner.shape[1])

    def times(self, coefs: Array) -> Array:
        return self.inner.times(coefs @ self.matrix.T)

    def sums(self, values: Array) -> Array:
        return np.asarray(self.inner.sums(values) @ self.matrix)

    def squares(self, weights: Array) -> Array:
        diagonals = [
            np.vecdot(self.matrix.T @ self.inner.gram(w), self.matrix.T) for w in _flat(weights)
        ]
        return np.reshape(diagonals, (*weights.shape[:-1], len(self)))

    def take(self, columns: Array) -> "Combined":
        return Combined(self.inner, self.matrix[:, columns])

    def at(self, rows: Array | slice) -> "Combined":
        return Combined(self.inner.at(rows), self.matrix)

    def dense(self) -> Array:
        return dense(self.inner.times(self.matrix.T))

    def combined(self, matrix: Array) -> "Combined":
        return Combined(self.inner, self.matrix @ matrix)

    def factored_gram(self, other: Columns, weights: Array) -> Array:
        if not isinstance(other, Combined):
            return product(self.matrix.T, cross_gram(self.inner, other, weights))
        left, right = self.inner, other.inner
        are_sparse = isinstance(left, Sparse) and isinstance(right, Sparse)
        if are_sparse and not (left.is_filled & right.is_filled).any():  # type: ignore[attr-defined]
            return np.zeros((len(self), len(other)))
        return np.asarray(self.matrix.T @ cross_gram(left, right, weights) @ other.matrix)


class SideBySide(Columns):
    def __init__(self, parts: Sequence[Columns]) -> None:
        self.parts, self.ends = parts, np.cumsum([0, *map(len, parts)])
        self.spans = [slice(*ends) for ends in pairwise(self.ends)]
        self.shape = (int(self.ends[-1]), parts[0].shape[1])

    def times(self, coefs: Array) -> Array:
        pairs = zip(self.parts, self.spans, strict=True)
        return reduce(iadd, (part.times(coefs[..., span]) for part, span in pairs))

    def sums(self, values: Array) -> Array:
        return np.concatenate([part.sums(values) for part in self.parts], axis=-1)

    def squares(self, weights: Array) -> Array:
        return np.concatenate([part.squares(weights) for part in self.parts], axis=-1)

    def take(self, columns: Array) -> Columns:
        if not len(columns):
            return Dense(np.zeros((0, self.shape[1])))
        owners = np.searchsorted(self.ends, columns, side="right") - 1
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        runs = zip(owners[starts], np.split(columns, starts[1:]), strict=True)
        return side_by_side([self.parts[k].take(run - self.ends[k]) for k, run in runs])

    def at(self, rows: Array | slice) -> "SideBySide":
        return SideBySide([part.at(rows) for part in self.parts])

    def dense(self) -> Array:
        return np.vstack([part.dense() for part in self.parts])

    @property
    def arrays(self) -> list[Array] | None:
        arrays = [part.values for part in self.parts if isinstance(part, Dense)]
        return arrays if len(arrays) == len(self.parts) else None

    def sparse(self) -> sparse.csr_array:
        return sparse.vstack([part.sparse() for part in self.parts], "csr")


def pieces(columns: Columns) -> Sequence[Columns]:
    return columns.parts if isinstance(columns, SideBySide) else [columns]


def side_by_side(parts: Sequence[Columns]) -> Columns:
    kept = [piece for part in parts for piece in pieces(part) if len(piece)] or parts[:1]
    return kept[0] if len(kept) == 1 else SideBySide(kept)


def compressed(matrix: sparse.csr_array | sparse.csc_array) -> Entries:
    starts, places = matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32)
    return Entries(starts, places, dense(matrix.data))


def _flat(values: Array) -> Array:
    return (
        values
        if values.ndim == 2
        else values.reshape(np.prod(values.shape[:-1], dtype=int), values.shape[-1])
    )


def cross_gram(left: Columns, right: Columns, weights: Array) -> Array:
    if isinstance(left, SideBySide) or isinstance(right, SideBySide):
        return _blockwise_gram(
            SideBySide(pieces(left)), SideBySide(pieces(right)), weights, left is right
        )
    if _rank(right) > _rank(left):
        return cross_gram(right, left, weights).T
    if isinstance(left, Dense):  # Then so is `right`, which is no narrower.
        parts = blocks(len(left), len(weights) // 8, multiple=8) or [slice(0)]
        return np.vstack([right.sums(left.values[part] * weights) for part in parts])
    if not isinstance(left, Sparse):
        return left.factored_gram(right, weights)
    products = np.zeros((len(left), len(right)))
    if isinstance(right, Sparse):
        run_here(add_outer_products, left.entries, right.entries, dense(weights), products)
    elif len(right) < FEW:
        return left.sums(right.dense() * weights).T
    elif left.matrix.nnz < len(weights):  # Only the filled rows are worth transposing.
        rows = np.flatnonzero(left.is_filled)
        entries = left.entries._replace(starts=left.entries.starts[np.append(rows, -1)])
        run_here(
            add_dense_products, entries, dense(right.at(rows).dense()), weights[rows], products
        )
    else:
        run_here(add_dense_products, left.entries, dense(right.dense()), dense(weights), products)
    return products


def _rank(columns: Columns) -> tuple[int, int]:
    """Of two kinds, the one with the higher rank knows how to multiply by the other."""
    kinds = {Dense: (0, -len(columns)), Sparse: (1, 0), Combined: (3, 0)}
    return kinds.get(type(columns), (2, 0))


def _blockwise_gram(left: SideBySide, right: SideBySide, weights: Array, same: bool) -> Array:
    products = np.empty((len(left), len(right)))

    def fill(pair: tuple[int, ...]) -> None:
        (a, b), first = pair, left.parts[pair[0]]
        block = first.gram(weights, None if same and a == b else right.parts[b])
        products[left.spans[a], right.spans[b]] = block
        if same and a != b:
            products[left.spans[b], right.spans[a]] = block.T

    pairs = [(a, b) for a, b in np.ndindex(len(left.parts), len(right.parts)) if not same or a <= b]
    map_threads(fill, pairs, len(weights) * len(left) * len(right) / len(pairs) / 8)
    return products


def cross_sums(arrays: list[Array], weights: Array, row_sets: Sequence[Array | None]) -> Array:
    """X'WX for the stacked dense `arrays`, over each set of rows (None for all)."""
    width, root = sum(map(len, arrays)), np.sqrt(weights)
    if width * len(weights) < 2**16:
        whole = np.concatenate(arrays) * root
        sets = (whole if rows is None else whole.take(rows, axis=1) for rows in row_sets)
        return np.array([each @ each.T for each in sets])
    ends = np.cumsum([0, *map(len, arrays)])
    result = np.empty((len(row_sets), width, width))

    def scaled(rows: Array | slice) -> Array:
        chunk = np.empty((width, len(scales := root[rows])))
        for values, (start, stop) in zip(arrays, pairwise(ends), strict=True):
            if isinstance(rows, slice):
                np.multiply(values[:, rows], scales, out=chunk[start:stop])
            else:
                np.take(values, rows, axis=1, out=chunk[start:stop], mode="clip")
                chunk[start:stop] *= scales
        return chunk

    def summed(rows: Array | slice, out: Array | None = None) -> Array:
        chunk = scaled(rows)
        return np.asarray(np.matmul(chunk, chunk.T, out=out))

    def chunks(rows: Array | None) -> list[Array | slice]:
        # Each chunk yields a Gram matrix to add, which should not be much larger than the chunk.
        min_rows = 2048 if width >= WIDE else 512
        parts = blocks(len(weights if rows is None else rows), 4 * width, multiple=min_rows)
        return [part if rows is None else rows[part] for part in parts or [slice(0)]]

    def fill(k: int) -> None:
        first, *others = chunks(row_sets[k])
        summed(first, out=result[k])
        for rows in others:
            result[k] += summed(rows)

    if len(row_sets) == 1:
        parts = chunks(row_sets[0])
        if width < WIDE:
            return sum_threads(summed, parts)[None]
        return reduce(iadd, (row_products(scaled(rows)) for rows in parts))[None]
    map_threads(fill, range(len(result)))
    return result
