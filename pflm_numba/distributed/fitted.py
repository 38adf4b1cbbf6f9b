"""The fitted values and residuals of training rows that are in Dask."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..frames.tables import as_table
from ..model import Model
from ..options import Options
from ..recipe.recipe import Recipe
from ..recipe.to_design import TrainingData
from .lazy_tables import Part, Partitions, Task, as_array


@dataclass(frozen=True, eq=False)
class LazyRows:
    """A fit keeps the data rather than its lazy results, whose graph would name our functions."""

    parts: Partitions
    counts: list[int]  # of each partition's usable rows

    def values(self, recipe: Recipe, model: Model, *, residual: bool) -> Any:
        """A Dask Series if the data was a frame, and else a Dask array."""
        parts = self.parts
        task = Task(partition_values, recipe, model, parts.options, residual)
        if parts.frame is not None:
            return parts.frame.map_partitions(task, meta=(recipe.response.name, float))
        return as_array([task.later(part).to_numpy() for part in parts.lazy], self.counts)


def partition_values(
    recipe: Recipe, model: Model, options: Options, residual: bool, part: Part
) -> pd.Series:
    """The fitted values, or the residuals, of one partition's usable rows."""
    data = as_table(part)
    design, rows = TrainingData.read(recipe, data, {}, options).design(recipe, options)
    fitted = design.family.mean(model.linear(design.predictors))
    values = design.family.observed(design.y) - fitted if residual else fitted
    return pd.Series(values, data.frame.index[rows], name=recipe.response.name)
