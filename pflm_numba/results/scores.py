"""The figures of merit of a fit's predictions, and the comparison of several fits by them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..compiled.threads import managed_threads
from ..errors import InputError
from ..families.distribution import HeldOut, Scored
from ..fitting.fitted_values import CrossValidation
from ..fitting.record import Record, lacking
from ..recipe.new_response import new_response
from ..recipe.response import is_missing_response
from .in_sample import InSample, in_memory
from .new_rows import NewData
from .prediction import Predictor


def cross_validation(in_sample: InSample, what: str) -> CrossValidation:
    validation = in_memory(in_sample, what).validation
    if not isinstance(validation, CrossValidation):
        raise lacking("cross-validation on demand", "a release up to 0.3.0")
    return validation


def _held_out_rows(in_sample: InSample) -> Scored:
    """The training rows, as their folds predict them."""
    validation = cross_validation(in_sample, "Without data, score")
    (predictions, weights, deviances), rows = (
        validation.out_of_fold(),
        validation.folds.data.in_memory,
    )
    assert rows
    count = weights.sum() * validation.plan.copies.sum()
    weights = weights / weights.sum()
    return Scored(rows.y[predictions.rows], predictions, weights, count, weights @ deviances)


def _new_rows(
    record: Record, data: Any, y: Any, scope: Mapping[str, Any], offset: object, weights: object
) -> Scored:
    """The rows of `data`, whose response is `y` or else its own."""
    new, family = NewData.of(record.recipe, data), record.family
    rows = Predictor.of(record, "link").rows(new, scope, offset)
    usable = np.isin(np.arange(len(new.table)), rows.positions)
    observed = new_response(record.recipe.response, new.table, y, usable)
    trials = family.reading.trials(observed)
    usable &= ~is_missing_response(observed) & (trials is None or trials > 0)
    kept, given = new.averaged(np.flatnonzero(usable), weights)
    counts = given if record.settings.weight_kind == "frequency" and weights is not None else None
    count = len(kept) if counts is None else counts.sum()
    given = given if trials is None else given * trials[kept]
    observed, given = family.reading.arranged(observed[kept], counts), given / given.sum()
    scores = record.model.linear(rows.at(kept).predictors)
    eta, distribution = family.by_predictor(scores), family.distribution
    predictions = HeldOut(kept, np.zeros(len(kept), np.int64), eta, distribution.mean(scores))
    return Scored(
        observed, predictions, given, count, distribution.new_deviance(observed, eta, given)
    )


@managed_threads()
def scored(
    record: Record,
    in_sample: InSample,
    given: tuple[Any, Any],
    scope: Mapping[str, Any],
    offset: object,
    weights: object,
) -> Scored:
    """`given` is the data and its response. Without data, the rows are those of training."""
    data, y = given
    if data is not None:
        return _new_rows(record, data, y, scope, offset, weights)
    if not (y is None and offset is None and weights is None):
        raise InputError(
            "y=, weights= and offset= go with new data. The training rows have their own."
        )
    return _held_out_rows(in_sample)


def figures(record: Record, rows: Scored) -> pd.Series:
    response = record.recipe.response
    return pd.Series(response.family.distribution.scores(rows), dtype=float, name=response.name)
