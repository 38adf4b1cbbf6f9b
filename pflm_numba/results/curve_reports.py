"""What a fit says of curves: how novel new ones are, and which points carry the signal."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..compiled.threads import managed_threads
from ..errors import InputError
from ..fitting.record import Record, lacking
from ..frames.missing import Tally
from ..frames.scalars import Scalars
from ..inference import selectivity as target_projection
from ..inference.novelty import curve_places
from ..inference.uncertainty import AnyUncertainty, require_inference
from .effects import find_term, on_axis
from .new_rows import NewData


def _new_curves(record: Record, data: Any) -> NewData:
    """A bare array of curves needs no scalars beside it."""
    if isinstance(data, tuple):
        return NewData.of(record.recipe, data)
    return NewData.of(replace(record.recipe, scalars=Scalars.of_plain([])), data)


@managed_threads()
def novelty(
    record: Record, uncertainty: AnyUncertainty, data: Any, scope: Mapping[str, Any]
) -> pd.DataFrame:
    """Hotelling's T^2 and the Q residual of each row. Only the terms with curves are read."""
    if not curve_places(record.recipe.components):
        raise InputError("novelty compares curves with those of training, and the model has none.")
    require_inference(uncertainty)
    if not (reference := record.novelty):
        raise lacking("novelty")
    recipe, table = _new_curves(record, data)
    curves = curve_places(recipe.components)
    read = {term: term.read(table, scope) for term in dict.fromkeys(p.term for p in curves)}
    tally = Tally()
    usable = ~np.any([reading.lacking for reading in read.values()], axis=0)
    recipe.count_gaps(read.values(), usable, table, tally)
    tally.issue_warnings(recipe.missing)
    columns = reference.scores([read[place.term].values[:, place.points] for place in curves])
    return pd.DataFrame(columns, table.frame.index)


@managed_threads()
def selectivity(
    record: Record,
    uncertainty: AnyUncertainty,
    name: str | None,
    data: Any,
    scope: Mapping[str, Any],
) -> pd.Series | pd.DataFrame:
    if not any(target_projection.has_selectivity(term._term) for term in record.terms):
        raise InputError("selectivity is for a term of one curve or image, and the model has none.")
    term = find_term(record, name, target_projection.has_selectivity)
    j = record.terms.index(term)
    values: Array | None
    if data is not None:
        new = _new_curves(record, data)
        rows = new.rows(scope, new.no_offset, None)
        if len(weights := new.averaged(rows.positions, None)[1]) < 3:
            raise InputError("selectivity is a correlation across rows, so it needs at least 3.")
        values = target_projection.selectivity(
            record.model.functions[j], rows.predictors.inputs[j], weights
        )
    elif (values := record.selectivity(j)) is None:
        require_inference(uncertainty)
        raise lacking("selectivity without data", "a release up to 0.3.0")
    positions, axis = term._term.signal_axis
    return on_axis(
        record, term.name, values[:, positions].reshape(*term._coef.shape[:-1], -1), axis
    )
