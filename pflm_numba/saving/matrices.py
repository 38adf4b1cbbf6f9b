"""Sparse matrices and the engine's `Columns`, as plain arrays."""

import numpy as np
from scipy import sparse

from ..common.arrays import Matrix
from ..common.fields import Saved
from ..engine.columns import Columns, Combined, Dense, Sparse, pieces, side_by_side
from ..engine.tensor import Cells, Tensor
from .schema import TENSOR


def save_sparse(matrix: Matrix) -> Saved:
    rows = sparse.csr_array(matrix)
    indptr, indices = (array.astype(np.int64) for array in (rows.indptr, rows.indices))
    return {"width": int(rows.shape[1]), "starts": indptr, "places": indices, "values": rows.data}


def load_sparse(saved: Saved) -> sparse.csr_array:
    """The CSR matrix. Raises ValueError if an index is out of range."""
    entries = saved["values"], saved["places"], saved["starts"]
    matrix = sparse.csr_array(entries, (len(saved["starts"]) - 1, saved["width"]))
    matrix.check_format(full_check=True)
    return matrix


def save_columns(columns: Columns) -> list[Saved]:
    def piece(part: Columns) -> Saved:
        if isinstance(part, Tensor):
            fields = vars(part) | vars(part.cells)
            return {"tensor": {name: fields[name] for name in TENSOR}}
        if isinstance(part, Combined):
            return piece(part.inner) | {"matrix": part.matrix}
        return {"dense": part.dense()} if part.arrays else {"sparse": save_sparse(part.sparse())}

    return list(map(piece, pieces(columns)))


def load_columns(saved: list[Saved]) -> Columns:
    def piece(part: Saved) -> Columns:
        inner: Columns
        if "tensor" in part:
            lefts, fractions, by, first, second, pairs, shift = map(part["tensor"].get, TENSOR)
            cells = Cells(lefts, fractions, by, (first.shape[1], second.shape[1]))
            inner = Tensor(cells, first, second, pairs, shift)
        else:
            inner = Dense(part["dense"]) if "dense" in part else Sparse(load_sparse(part["sparse"]))
        return inner.combined(part["matrix"]) if "matrix" in part else inner

    return side_by_side(list(map(piece, saved)))
