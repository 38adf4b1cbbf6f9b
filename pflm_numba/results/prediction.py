"""Scoring new rows, from data or arrays, in memory or lazily."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..checks import check_choice
from ..curves.grids import Grid, given_grid
from ..design import Predictors
from ..errors import InputError
from ..frames.scalars import Scalars
from ..frames.tables import as_table, from_entries, is_lazy
from ..model import Model
from ..recipe import from_arrays
from ..recipe.learning import across_rows
from ..recipe.recipe import Recipe


@dataclass(frozen=True, eq=False)
class ScorableRows:
    """The rows of some data that can be scored."""

    predictors: Predictors
    positions: Array
    index: pd.Index

    @classmethod
    def of(
        cls,
        recipe: Recipe,
        data: Any,
        scope: Mapping[str, Any],
        offset: Any,
        grids: Mapping[str, Grid] = {},
    ) -> "ScorableRows":
        table = as_table(data)
        return cls(*recipe.replay(table, scope, offset, grids), table.frame.index)

    def frame(self, values: Array, columns: list[str]) -> pd.DataFrame:
        """Values of the scored rows, spread over all rows."""
        full = np.full((len(self.index), len(columns)), np.nan)
        full[self.positions] = values
        return pd.DataFrame(full, self.index, columns)


@dataclass(frozen=True, eq=False)
class Predictor:
    """Just enough of a fit to predict with, light enough to send to workers."""

    recipe: Recipe
    model: Model
    scale: str

    def __post_init__(self) -> None:
        check_choice("scale", self.scale, ["response", "link"])

    def _score(self, rows: ScorableRows) -> pd.Series:
        values, response = self.model.linear(rows.predictors), self.recipe.response
        if self.scale == "response":
            values = response.family.mean(values)
        return rows.frame(values[:, None], [response.name])[response.name]

    def _check_lazy(self, offset: Any) -> None:
        """Refuse now what each partition would get wrong, or refuse only when it is computed."""
        self.recipe.check_offset(offset)
        if message := across_rows(self.recipe.encodings):
            raise InputError(message)

    def on_data(self, data: Any, scope: Mapping[str, Any], offset: Any) -> Any:
        if not is_lazy(data):
            return self._score(ScorableRows.of(self.recipe, data, scope, offset))
        if not hasattr(data, "map_partitions") or not isinstance(offset, str | None):
            raise InputError(
                "Lazy prediction takes a Dask frame, with any offset as a column's name."
            )
        self._check_lazy(offset)
        meta = (self.recipe.response.name, float)
        return data.map_partitions(lambda part: self.on_data(part, {}, offset), meta=meta)

    def on_arrays(self, X: Any, Z: Any, grid: Any, offset: Any) -> Any:
        recipe = self.recipe
        names = list(dict.fromkeys(term.source.name for term in recipe.curves))
        curves = from_arrays.curve_entries(X, names)
        if any(map(is_lazy, [*curves.values(), Z, offset])):
            from ..distributed.lazy_tables import map_row_blocks

            self._check_lazy(offset)

            def score(parts: list[Any]) -> Any:
                return self.on_arrays(
                    dict(zip(curves, parts[2:], strict=True)), parts[0], grid, parts[1]
                )

            return map_row_blocks(score, [Z, offset, *curves.values()])
        scalars = recipe.scalars.names
        if Z is None and scalars:
            raise InputError(f"The model has {len(scalars)} scalars, so Z is needed.")
        curves, Z = from_arrays.as_rows(curves, Z, recipe.scalars.columns)
        if not hasattr(Z, "columns"):
            recipe = replace(recipe, scalars=Scalars(scalars, None, [], np.arange(len(scalars))))
        given = from_arrays.grid_entries(grid, names).items()
        grids = {name: given_grid(own, repr(name)) for name, own in given if own is not None}
        data = from_entries(curves, from_arrays.scalar_frame(Z, scalars))
        return self._score(ScorableRows.of(recipe, data, {}, offset, grids)).to_numpy(copy=True)
