"""The few rows that the driver reads a formula against, the same however rows are partitioned."""

import dask
import numpy as np
import pandas as pd

from ..common.arrays import HEAD_ROWS, Array
from ..errors import InputError
from ..frames.tables import Table, as_table, has_number_dtype
from ..recipe.response import Response
from .lazy_tables import Part, Partitions, Task


def preview(parts: Partitions) -> Table:
    """The first rows, and for each column that starts empty, a row with a value in it."""
    pieces: list[Table] = []
    for part in parts.lazy:
        if wanted := HEAD_ROWS - sum(map(len, pieces)):
            pieces.append(Task(_leading, wanted).later(part).compute())
    if not sum(map(len, pieces)):
        raise InputError("The data has no rows.")
    head = _joined(pieces)
    declared = head.dtypes if parts.frame is None else list(parts.frame.dtypes)
    unknown = [
        head.names[j]
        for j, dtype in enumerate(declared)
        if not has_number_dtype(dtype) and head.frame.iloc[:, j].isna().all()
    ]
    if not unknown:
        return head
    return _joined([head, *dask.compute(*map(Task(_first_values, unknown).later, parts.lazy))])


def check_labelling(response: Response, head: Table) -> None:
    """Refuse classes, such as those of pd.qcut, that each partition would make differently."""
    if (labelling := response.labelling) and not labelling.labels_are_row_wise(
        labelling.read(head)
    ):
        raise InputError(
            f"The response {response.name} depends on other rows, so it would come out differently "
            "in each partition. Give fixed bins, or add it as a column."
        )


def _rows(data: Table, rows: Array | list[int]) -> Table:
    """A copy, so that the rest of the partition is not sent with it."""
    blocks = {name: block.take(rows, axis=0) for name, block in data.blocks.items()}
    return Table(data.frame.take(rows), blocks)


def _leading(count: int, part: Part) -> Table:
    data = as_table(part)
    return _rows(data, np.arange(min(count, len(data))))


def _first_values(names: list[str], part: Part) -> Table:
    data = as_table(part)
    present = data.frame.iloc[:, np.isin(data.names, names)].notna().to_numpy()
    return _rows(data, np.unique(present.argmax(axis=0)[present.any(axis=0)]) if len(data) else [])


def _joined(pieces: list[Table]) -> Table:
    first, *rest = [piece for piece in pieces if len(piece)]
    if not rest:
        return first
    frame = pd.concat([piece.frame for piece in (first, *rest)])
    for j, dtype in enumerate(first.dtypes):
        if isinstance(dtype, pd.CategoricalDtype):  # Joining unlike categories makes them text.
            frame.isetitem(j, frame.iloc[:, j].astype("category"))
    blocks = {
        name: (pd.concat if isinstance(block, pd.DataFrame) else np.concatenate)(
            [piece.blocks[name] for piece in (first, *rest)]
        )
        for name, block in first.blocks.items()
    }
    return Table(frame, blocks)
