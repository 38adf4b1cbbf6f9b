"""Contrasts between rows, integrals of a slope, and the covariance of the scalars."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..common.arrays import Array, blocks, check_allocation
from ..compiled.threads import managed_threads
from ..errors import InputError, counted, shown, warn
from ..fitting.fitted_terms import FittedTerm
from ..fitting.record import Record
from ..frames.columns import levels
from ..frames.tables import Table, as_table
from ..inference.contrasts import debiased_contrasts
from ..inference.differences import Differences
from ..inference.intervals import critical_value, two_sided_pvalues
from ..inference.uncertainty import AnyUncertainty
from ..terms.fn import Slope
from .effects import coefficients
from .prediction import ScorableRows


def _wald_columns(
    estimate: Array, error: Array, level: float, residual_df: float
) -> dict[str, Array]:
    half_width = critical_value(level, residual_df) * error
    pvalues = two_sided_pvalues(estimate, error, residual_df)
    bounds = {"lower": estimate - half_width, "upper": estimate + half_width}
    return {"estimate": estimate, "se": error, **bounds, "pvalue": pvalues}


def _debiased(
    record: Record, uncertainty: AnyUncertainty, fitted: Array, differences: Differences
) -> Array:
    """The debiased contrasts and their standard errors, each with the shape of `fitted`."""
    params, directions = np.atleast_2d(record.model.params), record.family.contrasts
    results = debiased_contrasts(
        differences, np.atleast_2d(fitted), params, uncertainty, record.bases, directions
    )
    return results.reshape(2, *fitted.shape)


def _labels_differ(columns: list[str], data: Table, reference: Table) -> Array:
    """Flag the rows whose label differs from their reference's in any column that both have."""
    flags = np.zeros(len(data), bool)
    for name in (name for name in columns if name in data and name in reference):
        labels, reference_labels = (
            levels(table.column(name)).astype(object).map(str) for table in (data, reference)
        )
        flags |= labels.to_numpy() != reference_labels.to_numpy()
    return flags


@managed_threads()
def contrast(
    record: Record,
    uncertainty: AnyUncertainty,
    data: Any,
    reference: Any,
    scope: Mapping[str, Any],
    level: float,
) -> pd.DataFrame:
    def scorable(table: Table) -> ScorableRows:
        offset = np.zeros(len(table)) if record.recipe.offset_option is True else None
        return ScorableRows.of(record.recipe, table, scope, offset, record.ranges)

    tables, posterior = (as_table(data), as_table(reference)), uncertainty.adjusted
    rows, references = map(scorable, tables)
    if len(references.index) not in (1, len(rows.index)):
        raise InputError(
            f"reference has {counted(len(references.index), 'row')}, but the data has "
            f"{len(rows.index):,}. Give one row, or one for each."
        )
    if len(references.index) == 1 and not len(references.positions):
        raise InputError("reference lacks a value that the model needs. Fill it in.")
    rows, others = rows.paired_with(references)
    strata = record.recipe.response.strata
    if strata and _labels_differ(strata.columns, *tables)[rows.positions].any():
        raise InputError(
            "Each stratum has its own baseline hazard, so rows of different strata have no hazard "
            "ratio. Give the reference the same stratum, or compare predict_survival."
        )
    ranef_terms = [each.term for each in record.recipe.components if each.term.random_effect]
    level_differs = np.zeros((len(others), len(ranef_terms)), bool)
    for term, out in zip(ranef_terms, level_differs.T, strict=True):
        out[:] = _labels_differ(term.columns, *tables)[rows.positions]
    offsets, positions = rows.predictors.offset - others.offset, np.arange(len(others))
    fitted = record.model.linear(rows.predictors) - record.model.linear(others) - offsets
    estimate, error = results = np.empty((2, *fitted.shape))
    for block in blocks(len(positions), len(posterior.coef) // 4, multiple=256):
        pair = rows.predictors.take(positions[block]), others.take(positions[block])
        differences = Differences.of(posterior, *pair, level_differs[block])
        results[..., block] = _debiased(record, uncertainty, fitted[..., block], differences)
    if len(aliased := rows.positions[np.isnan(np.atleast_2d(estimate)).any(axis=0)]):
        warn(
            f"The contrast is not estimable in {counted(len(aliased), 'row')}, such as row "
            f"{shown(rows.index[aliased[0]])}. It changes a scalar that is constant in training, "
            "that others determine, or that rests on one group: see the dashes in the summary."
        )
    return rows.frame(
        record, _wald_columns(estimate + offsets, error, level, posterior.residual_df)
    )


@managed_threads()
def integral(
    record: Record,
    uncertainty: AnyUncertainty,
    term: FittedTerm,
    ends: tuple[Any, Any],
    level: float,
) -> pd.Series | pd.DataFrame:
    assert isinstance(term._term, Slope)
    curve = term._term.raised_between(*ends)[None]
    estimate = term._coef @ term._basis.evaluate(curve)
    differences = Differences.in_one_term(record.terms.index(term), curve, len(record.unpenalized))
    _, error = _debiased(record, uncertainty, estimate, differences)
    columns = _wald_columns(
        estimate[..., 0], error[..., 0], level, uncertainty.adjusted.residual_df
    )
    if record.class_index is None:
        return pd.Series(columns, dtype=float, name=term.name)
    return pd.DataFrame(columns, record.class_index).T


@managed_threads()
def scalar_covariance(record: Record, uncertainty: AnyUncertainty) -> pd.DataFrame:
    """Combine the intervals' standard errors with the correlations among the controls."""
    posterior = uncertainty.adjusted
    contrasts = record.family.contrasts
    labels = coefficients(record).index
    classes, n_eta = contrasts.shape
    size, advice = len(labels) * classes, "Read conf_int() instead."
    check_allocation((2, size, size), "The scalars' covariance", advice)
    scalar_coefs = np.arange(
        len(posterior.coef) - len(posterior.scalars) * n_eta, len(posterior.coef)
    )
    shape = (len(posterior.scalars), n_eta) * 2
    controls = posterior.covariance.take(scalar_coefs).dense().reshape(shape)
    controls = np.einsum("ka,iajb,lb->ikjl", contrasts, controls, contrasts, optimize=True)
    positions = np.add.outer(posterior.scalars * classes, np.arange(classes)).ravel()
    controls = controls.reshape(len(positions), len(positions))
    sds = np.sqrt(np.where(controls.diagonal() > 0, controls.diagonal(), np.nan))
    matrix = np.full((size, size), np.nan)
    matrix[np.ix_(positions, positions)] = controls / sds / sds[:, None]
    np.fill_diagonal(matrix, 1.0)
    errors = uncertainty.scalars(np.arange(len(labels)))[:, 1].ravel()
    if record.class_index is not None:
        labels = pd.MultiIndex.from_product([labels, record.class_index])
    return pd.DataFrame(matrix * errors * errors[:, None], labels, labels)
