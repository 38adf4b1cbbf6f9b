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


def _columns(estimate: Array, error: Array, level: float, residual_df: float) -> dict[str, Array]:
    spread = critical_value(level, residual_df) * error
    pvalues = two_sided_pvalues(estimate, error, residual_df)
    bounds = {"lower": estimate - spread, "upper": estimate + spread}
    return {"estimate": estimate, "se": error, **bounds, "pvalue": pvalues}


def _debiased(
    record: Record, uncertainty: AnyUncertainty, fitted: Array, differences: Differences
) -> Array:
    """The estimates and their standard errors, each in the shape of the differences at the fit."""
    params, directions = np.atleast_2d(record.model.params), record.family.contrasts
    found = debiased_contrasts(
        differences, np.atleast_2d(fitted), params, uncertainty, record.bases, directions
    )
    return found.reshape(2, *fitted.shape)


def _differ(columns: list[str], data: Table, reference: Table) -> Array:
    """Flag the rows with another label than their reference's, in any column that both have."""
    flags = np.zeros(len(data), bool)
    for name in (name for name in columns if name in data and name in reference):
        own, other = (
            levels(table.column(name)).astype(object).map(str) for table in (data, reference)
        )
        flags |= own.to_numpy() != other.to_numpy()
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

    tables, joint = (as_table(data), as_table(reference)), uncertainty.adjusted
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
    if strata and _differ(strata.columns, *tables)[rows.positions].any():
        raise InputError(
            "Each stratum has its own baseline hazard, so rows of different strata have no hazard "
            "ratio. Give the reference the same stratum, or compare predict_survival."
        )
    effects = [each.term for each in record.recipe.components if each.term.random_effect]
    apart = np.zeros((len(others), len(effects)), bool)
    for term, out in zip(effects, apart.T, strict=True):
        out[:] = _differ(term.columns, *tables)[rows.positions]
    offsets, places = rows.predictors.offset - others.offset, np.arange(len(others))
    fitted = record.model.linear(rows.predictors) - record.model.linear(others) - offsets
    estimate, error = found = np.empty((2, *fitted.shape))
    for part in blocks(len(places), len(joint.coef) // 4, multiple=256):
        pair = rows.predictors.take(places[part]), others.take(places[part])
        differences = Differences.of(joint, *pair, apart[part])
        found[..., part] = _debiased(record, uncertainty, fitted[..., part], differences)
    if len(lacking := rows.positions[np.isnan(np.atleast_2d(estimate)).any(axis=0)]):
        warn(
            f"The contrast is not estimable in {counted(len(lacking), 'row')}, such as row "
            f"{shown(rows.index[lacking[0]])}. It changes a scalar that is constant in training, "
            "that others determine, or that rests on one group: see the dashes in the summary."
        )
    return rows.frame(record, _columns(estimate + offsets, error, level, joint.residual_df))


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
    raised = Differences.in_one_term(record.terms.index(term), curve, len(record.unpenalized))
    _, error = _debiased(record, uncertainty, estimate, raised)
    columns = _columns(estimate[..., 0], error[..., 0], level, uncertainty.adjusted.residual_df)
    if record.class_index is None:
        return pd.Series(columns, dtype=float, name=term.name)
    return pd.DataFrame(columns, record.class_index).T


@managed_threads()
def scalar_covariance(record: Record, uncertainty: AnyUncertainty) -> pd.DataFrame:
    """The errors are those of the intervals, and the correlations those among the controls."""
    joint = uncertainty.adjusted
    contrasts = record.family.contrasts
    labels = coefficients(record).index
    classes, n_eta = contrasts.shape
    size, mend = len(labels) * classes, "Read conf_int() instead."
    check_allocation((2, size, size), "The scalars' covariance", mend)
    last = np.arange(len(joint.coef) - len(joint.scalars) * n_eta, len(joint.coef))
    shape = (len(joint.scalars), n_eta) * 2
    among = joint.covariance.take(last).dense().reshape(shape)
    among = np.einsum("ka,iajb,lb->ikjl", contrasts, among, contrasts, optimize=True)
    places = np.add.outer(joint.scalars * classes, np.arange(classes)).ravel()
    among = among.reshape(len(places), len(places))
    spreads = np.sqrt(np.where(among.diagonal() > 0, among.diagonal(), np.nan))
    matrix = np.full((size, size), np.nan)
    matrix[np.ix_(places, places)] = among / spreads / spreads[:, None]
    np.fill_diagonal(matrix, 1.0)
    errors = uncertainty.scalars(np.arange(len(labels)))[:, 1].ravel()
    if record.class_index is not None:
        labels = pd.MultiIndex.from_product([labels, record.class_index])
    return pd.DataFrame(matrix * errors * errors[:, None], labels, labels)
