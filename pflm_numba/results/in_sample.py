"""The fitted values and residuals of the training rows, wherever those are."""

from typing import TYPE_CHECKING, Any, TypeAlias

from ..errors import InputError
from ..record import FittedValues, Record

if TYPE_CHECKING:
    from ..distributed.fitted import LazyRows

InSample: TypeAlias = "FittedValues | LazyRows | None"  # None in a fit that was loaded


def in_sample_values(record: Record, rows: InSample, *, residual: bool) -> Any:
    """A Series of the caller's own, or a lazy one if the data was in Dask."""
    if rows is None:
        raise InputError("A saved fit holds no training rows. Call predict on the data.")
    if isinstance(rows, FittedValues):
        return (rows.resid if residual else rows.fitted).copy()
    return rows.values(record.recipe, record.model, residual=residual)
