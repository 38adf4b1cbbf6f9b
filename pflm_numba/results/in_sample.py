"""The training rows' fitted values and residuals, in memory or in Dask."""

from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import pandas as pd

from ..errors import InputError
from ..fitting.fitted_values import FittedValues
from ..fitting.record import Record, lacking
from ..inference.uncertainty import AnyUncertainty, Uncertainty

if TYPE_CHECKING:
    from ..distributed.fitted import LazyRows

InSample: TypeAlias = "FittedValues | LazyRows | None"  # None in a fit that was loaded


_NO_ROWS = "A saved fit holds no training rows. Call predict on the data."


def _without_rows(what: str) -> InputError:
    return InputError(
        f"{what} needs the training rows, which a loaded file and a fit to Dask data do not hold. "
        "Call it on a fit in memory, or on a pickle of one."
    )


def in_memory(rows: InSample, what: str) -> FittedValues:
    """The training rows' values, or an error that says that `what` needs them."""
    if not isinstance(rows, FittedValues) or not isinstance(rows.fitted, pd.Series | pd.DataFrame):
        raise _without_rows(what)
    return rows


def with_rows(uncertainty: AnyUncertainty, what: str) -> Uncertainty:
    """The uncertainty with its training rows, or an error that says that `what` needs them."""
    if not isinstance(uncertainty, Uncertainty) or not uncertainty.solution.data.in_memory:
        raise _without_rows(what)
    return uncertainty


def in_sample_values(record: Record, rows: InSample, kind: Literal["fitted", "resid"]) -> Any:
    """A copy of the fitted values or residuals, or a lazy Series if the data was in Dask."""
    if rows is None:
        raise InputError(_NO_ROWS)
    if isinstance(rows, FittedValues):
        return (rows.resid if kind == "resid" else rows.fitted).copy()
    return rows.values(record.recipe, record.model, kind)


def in_sample_link(record: Record, rows: InSample, uncertainty: AnyUncertainty) -> Any:
    """The training rows' linear predictor."""
    if rows is not None and not isinstance(rows, FittedValues):
        return rows.values(record.recipe, record.model, "link")
    eta = uncertainty.solution.eta if isinstance(uncertainty, Uncertainty) else None
    if rows is None or eta is None:
        raise InputError(_NO_ROWS)
    return record.recipe.response.labelled(
        record.family.loss.by_class(eta).copy(), rows.fitted.index
    )


def in_sample_population(
    record: Record, rows: InSample, uncertainty: AnyUncertainty, scale: str
) -> Any:
    """The training rows' population-level predictions, which leave out the random effects."""
    solution = uncertainty.solution if isinstance(uncertainty, Uncertainty) else None
    if (
        not isinstance(rows, FittedValues)
        or not solution
        or not (memory := solution.data.in_memory)
    ):
        raise InputError("The training rows are not in memory. Pass them to predict.")
    family = record.family
    eta = family.loss.by_class(memory.X.times(solution.coef) + memory.offset)
    values = eta if scale == "link" else family.distribution.mean(eta)
    return record.recipe.response.labelled(values, rows.fitted.index)


def cv_fitted(record: Record, rows: InSample) -> pd.Series | pd.DataFrame | None:
    """The out-of-fold predictions, or None if nothing was cross-validated."""
    if record.validation is None:
        return None
    if rows is None:
        raise InputError("A saved fit holds no training rows, and so no cv_fitted.")
    if not isinstance(rows, FittedValues) or not isinstance(rows.fitted, pd.Series | pd.DataFrame):
        raise InputError("With Dask there is no cv_fitted: the folds are known only by their sums.")
    if (values := rows.cv_fitted()) is None:
        raise lacking("cv_fitted")
    return record.recipe.response.labelled(values.T.copy(), rows.fitted.index)
