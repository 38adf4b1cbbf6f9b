"""The few rows against which the driver parses a formula. They do not depend on partitioning."""

import dask
import numpy as np
import pandas as pd

from ..common.arrays import HEAD_ROWS, Array
from ..errors import InputError
from ..frames.tables import Table, as_table, has_number_dtype
from ..recipe.response import Response
from .lazy_tables import Part, Partitions, Task


def preview(parts: Partitions) -> Table:
    """The first rows, plus rows with a value for each non-numeric column missing in those."""
    pieces: list[Table] = []
    for part in parts.lazy:
        if n_needed := HEAD_ROWS - sum(map(len, pieces)):
            pieces.append(Task(_leading_rows, n_needed).later(part).compute())
    if not sum(map(len, pieces)):
        raise InputError("The data has no rows.")
    head = _concatenate(pieces)
    declared = head.dtypes if parts.frame is None else list(parts.frame.dtypes)
    unknown = [
        head.names[j]
        for j, dtype in enumerate(declared)
        if not has_number_dtype(dtype) and head.frame.iloc[:, j].isna().all()
    ]
    if not unknown:
        return head
    return _concatenate(
        [head, *dask.compute(*map(Task(_first_nonmissing_rows, unknown).later, parts.lazy))]
    )


def check_labelling(response: Response, head: Table) -> None:
    """Reject a response, such as pd.qcut(y), whose classes would differ between partitions."""
    if (labelling := response.labelling) and not labelling.labels_are_row_wise(
        labelling.read(head)
    ):
        raise InputError(
            f"The response {response.name} depends on other rows, so it would come out differently "
            "in each partition. Give fixed bins, or add it as a column."
        )


def _copy_rows(data: Table, rows: Array | list[int]) -> Table:
    """Copy the rows, since a view would send the whole partition to the driver."""
    blocks = {name: block.take(rows, axis=0) for name, block in data.blocks.items()}
    return Table(data.frame.take(rows), blocks)


def _leading_rows(count: int, part: Part) -> Table:
    data = as_table(part)
    return _copy_rows(data, np.arange(min(count, len(data))))


def _first_nonmissing_rows(names: list[str], part: Part) -> Table:
    data = as_table(part)
    present = data.frame.iloc[:, np.isin(data.names, names)].notna().to_numpy()
    return _copy_rows(
        data, np.unique(present.argmax(axis=0)[present.any(axis=0)]) if len(data) else []
    )


def _concatenate(pieces: list[Table]) -> Table:
    first, *others = [piece for piece in pieces if len(piece)]
    if not others:
        return first
    frame = pd.concat([piece.frame for piece in (first, *others)])
    for j, dtype in enumerate(first.dtypes):
        # Concatenating unequal categories loses the dtype.
        if isinstance(dtype, pd.CategoricalDtype):
            frame.isetitem(j, frame.iloc[:, j].astype("category"))
    blocks = {
        name: (pd.concat if isinstance(block, pd.DataFrame) else np.concatenate)(
            [piece.blocks[name] for piece in (first, *others)]
        )
        for name, block in first.blocks.items()
    }
    return Table(frame, blocks)
