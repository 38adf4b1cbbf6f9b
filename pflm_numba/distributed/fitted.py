"""The fitted values and residuals of training rows that are in Dask."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..design.model import Model
from ..design.options import Options
from ..frames.tables import as_table
from ..recipe.recipe import Recipe
from ..recipe.to_design import TrainingFrame
from .lazy_tables import Part, Partitions, Task, as_array


@dataclass(frozen=True, eq=False)
class LazyRows:
    """The training data of a Dask fit, from which lazy fitted values and residuals are built.

    A fit keeps the data and not the lazy results, whose graph would put internal names in a pickle.
    """

    parts: Partitions
    counts: list[int]  # the number of usable rows in each partition

    def values(self, recipe: Recipe, model: Model, kind: str) -> Any:
        """A Dask Series or frame if the data was a frame, and otherwise a Dask array."""
        parts = self.parts
        task = Task(partition_values, recipe, model, parts.options, kind)
        response, shape = recipe.response, model.params.shape[:-1]
        if parts.frame is not None:
            meta = (
                response.labelled(np.zeros((*shape, 0)), pd.Index([]))
                if shape
                else (response.name, float)
            )
            return parts.frame.map_partitions(task, meta=meta)
        return as_array([task.later(part).to_numpy() for part in parts.lazy], self.counts, shape)


def partition_values(
    recipe: Recipe, model: Model, options: Options, kind: str, part: Part
) -> pd.Series | pd.DataFrame:
    """The "fitted", "resid" or "link" values of one partition's usable rows."""
    data = as_table(part)
    design, rows = TrainingFrame.read(recipe, data, {}, options).design(recipe, options)
    values = model.linear(design.predictors)
    if kind == "resid":
        eta = design.family.by_predictor(values)
        values = design.family.distribution.raw_residuals(design.y, eta, design.weights)
    elif kind == "fitted":
        values = design.family.distribution.mean(values)
    return recipe.response.labelled(values, data.frame.index[rows])
