"""The survival curves of new rows, and their intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..common.arrays import Array, check_allocation
from ..diagnostics.survival_errors import cumulative_hazards
from ..errors import InputError
from ..families.distribution import SurvivalDistribution
from ..fitting.record import Record
from ..inference.intervals import critical_value
from ..inference.uncertainty import AnyUncertainty
from .in_sample import with_rows
from .new_rows import NewData
from .prediction import Predictor


def survival_distribution(record: Record, what: str) -> SurvivalDistribution:
    if not isinstance(distribution := record.family.distribution, SurvivalDistribution):
        raise InputError(f"A {record.family.name} model has no {what}. Fit Surv(time, event) ~ ...")
    return distribution


def follow_up_ends(record: Record, data: Any) -> Array:
    """For each row, the last time that training observed in its stratum."""
    table, strata = NewData.of(record.recipe, data).table, record.recipe.response.strata
    codes = np.nan_to_num(strata.read(table)) if strata else np.zeros(len(table))
    return np.asarray(survival_distribution(record, "survival curves").ends[codes.astype(np.int64)])


def survival(
    record: Record,
    uncertainty: AnyUncertainty,
    data: Any,
    scope: Mapping[str, Any],
    times: object,
    offset: object,
    level: float | None,
) -> pd.DataFrame:
    """The survival probabilities, as (row, time), and at a `level` their intervals too."""
    distribution = survival_distribution(record, "survival curves")
    new, strata = NewData.of(record.recipe, data), record.recipe.response.strata
    rows, table = Predictor.of(record, "link").rows(new, scope, offset), new.table
    codes = strata.read(table) if strata else np.zeros(len(table))
    rows = rows.at(rows.positions[~np.isnan(codes[rows.positions])])
    codes = codes[rows.positions].astype(np.int64)
    for position in rows.positions[~distribution.has_stratum(codes)][:1]:
        assert strata
        raise strata.unknown(table, position)
    curves = distribution.survival(record.model.linear(rows.predictors), codes, times)
    if level is not None:
        live = with_rows(uncertainty, "An interval for survival, which level=None leaves out,")
        critical = critical_value(level, live.residual_df)
        check_allocation((8, *curves.shape), "The table of survival", "Pass a few times=.")
        hazards, errors = cumulative_hazards(
            live, distribution, rows.predictors, codes, curves.columns.to_numpy(float)
        )
        # After a lasso the interval's centre is debiased, and it is extended to hold the estimate.
        lower = np.minimum(np.exp(-hazards - critical * errors), curves)
        upper = np.maximum(np.exp(np.minimum(critical * errors - hazards, 0)), curves)
        curves = pd.concat({"estimate": curves, "lower": lower, "upper": upper}, axis=1)
    curves.index = rows.positions
    if len(curves) < len(table):
        check_allocation((len(table), curves.shape[1]), "The table of survival", "Pass fewer rows.")
        curves = curves.reindex(range(len(table)))
    curves.index = rows.index
    return curves
