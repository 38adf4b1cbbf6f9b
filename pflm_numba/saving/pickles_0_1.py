"""Support for the pickles of release 0.1.0.

They name that release's internal classes and hold their attributes. `provide_old_names` makes each
name importable, and `migrate` converts the attributes to the current state of a pickled fit. The
package imports this file at start-up, so it imports the rest of `saving` only when a pickle is
loaded.
"""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..common.fields import Saved
from ..curves.grids import Grid
from ..design.model import Model
from ..design.options import FitOptions, Options
from ..fitting.fitted_terms import FittedTerm, FittedTerms
from ..frames.tables import Table, from_entries
from ..recipe.from_arrays import scalar_frame
from ..smoothing.complexity import Complexity
from ..terms.basis import Features
from ..terms.curve_basis import Integrals
from ..terms.fn import Slope
from ..terms.kernels import Gaussian, Kernel, Matern, Periodic, Tabulated

# By module, the old classes that only carry attributes. One that still exists serves as it is,
# whatever its fields are now, since unpickling calls no __init__.
_STUB_CLASSES = {
    "estimate": "Estimate ScalarPath",
    "features.basis": "Basis",
    "frames.curves": "CurveSource",
    "frames.encoding": "Encoding",
    "frames.grids": "Grid",
    "frames.recipe": "CurveTerm Recipe",
    "frames.response": "Response",
    "frames.scalars": "Scalars",
    "inference.posterior": "Posterior",
    "inference.regression": "Regression",
    "inference.uncertainty": "SettledUncertainty Uncertainty",
    "model": "Model",
    "options": "Options",
    "problem.moments": "RowMoments SummedMoments",
    "problem.source": "Observed Rows",
    "problem.table": "Layout",
    "results.record": "Record",
    "tuning.plan": "TermPlan",
    "tuning.search": "MuGrid Validation",
}


class Term:
    """A value of `fit.terms`, which may have been pickled apart from its fit."""

    _grid: Any
    _basis: Any

    @property
    def grid(self) -> Array | pd.Index:
        grid = Grid(self._grid.values, self._grid.kind, self._grid.zone)
        return grid.values.copy() if grid.kind == "number" else grid.index()

    @property
    def kernel(self) -> Kernel:
        kernel: Kernel = self._basis.kernel
        return kernel


# The Dask graph behind a fit's `fitted` and `resid` calls the next three.


class Task:
    call: Callable[..., object]

    def __call__(self, *args: object) -> object:
        return self.call(*args)


class _Reader:
    recipe: object
    options: Any

    def fitted(self, model: Any, residual: bool, part: pd.DataFrame | Table) -> pd.Series:
        from ..distributed.fitted import partition_values
        from .from_document import load_recipe
        from .version1 import migrate_recipe

        recipe = load_recipe(migrate_recipe(_fields(self.recipe)))
        functions: list[Features] = []
        for component, slope in zip(recipe.components, model.slopes, strict=True):
            assert isinstance(component.term, Slope)
            functions.append(Integrals(component.term.curve.points, slope[None]))
        model = Model(model.intercept, model.params, functions)
        options = Options(
            weights=self.options.weights, offset=self.options.offset, cv=self.options.cv
        )
        return partition_values(recipe, model, options, "resid" if residual else "fitted", part)


def _join(columns: list[str], curves: list[str], block: list[Any]) -> Table:
    y, scalars, *arrays = block
    entries = dict(zip(columns + curves, arrays, strict=True))
    return from_entries({"y": np.ravel(y), **entries}, scalar_frame(scalars))


_ALIASES: dict[str, list[Any]] = {
    "distributed.partitions": [Task, _join],
    "distributed.source": [_Reader],
    "fitted_terms": [FittedTerm, FittedTerms],  # of 0.2.0, where `fit.terms` was pickled by itself
    "options": [FitOptions],
    "features.complexity": [Complexity],
    "tuning.complexity": [Complexity],  # of 0.2.0 and 0.3.0
    "kernels": [Gaussian, Matern, Periodic, Tabulated],
    "results.record": [Term],
}


def provide_old_names() -> None:
    for path, names in _STUB_CLASSES.items():
        module = _module(f"pflm_numba.{path}")
        for name in names.split():
            if not hasattr(module, name):
                setattr(module, name, type(name, (), {"__module__": module.__name__}))
    for path, values in _ALIASES.items():
        vars(_module(f"pflm_numba.{path}")).update({value.__name__: value for value in values})


def _module(name: str) -> ModuleType:
    """The module of that name, or an empty one in its place."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        _module(name.rpartition(".")[0])
        return sys.modules.setdefault(name, ModuleType(name, "A name that old pickles use."))


def _fields(value: Any) -> Any:
    """Convert this package's objects to dicts of their fields, the form that `version1` takes."""
    if isinstance(value, list):
        return list(map(_fields, value))
    if not type(value).__module__.startswith("pflm_numba"):
        return value
    fields = {name.lstrip("_"): _fields(field) for name, field in vars(value).items()}
    return {"tag": type(value).__name__.lower()} | fields


def migrate(state: dict[str, Any]) -> dict[str, Any]:
    """Convert the attributes of a 0.1.0 `Fit` to the pickled state of format version 2."""
    from .version1 import migrate_record, migrate_uncertainty

    document = migrate_record(_fields(state["_record"]))
    document |= {"uncertainty": None, "features": None, "in_sample": None}
    uncertainty = state["_uncertainty"]
    if hasattr(uncertainty, "estimate"):
        document["features"] = _features(_fields(uncertainty.estimate), uncertainty.progress)
    else:
        document["uncertainty"] = migrate_uncertainty(_fields(uncertainty))
    if state["_training"] is not None:
        fitted, resid = state["_training"]
        document["in_sample"] = {"kind": "values", "fitted": fitted, "resid": resid}
    parts = ("_record", "_uncertainty", "_training", "terms")
    attributes = {name: value for name, value in state.items() if name not in parts}
    return {"version": 2, "fit": document, "attributes": attributes}


def _features(estimate: Saved, progress: bool | str) -> Saved:
    data, rows, moments = estimate["data"], estimate["data"]["rows"], estimate["data"]["moments"]
    features = {
        "shift": data["layout"]["shift"],
        "coef": estimate["coef"],
        "total_weight": data["weighting"]["total"] if "weighting" in data else data["nobs"],
        "rows": None,
        "moments": None,
        "progress": progress,
    }
    if rows:
        # The matrix's first column was y. Least squares shifted it, but does not use `y`.
        features["rows"] = {name: rows[name] for name in ("table", "weights", "offset", "groups")}
        features["rows"] |= {"y": rows["table"][0], "eta": estimate["eta"]}
    if "matrix" in moments:
        features["moments"] = {name: moments[name] for name in ("mean", "matrix", "deviations")}
    return features
