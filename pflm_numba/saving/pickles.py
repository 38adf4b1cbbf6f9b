"""The state of a pickled fit: a file's document, plus the training rows and the user's functions.

It names no class of this package, so internal classes are free to change.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..common.fields import Saved, check
from ..design.options import Options
from ..engine.derivatives import RanefGram
from ..engine.laplace import Marginal
from ..engine.memory_rows import MemoryRows
from ..engine.moments import Moments
from ..engine.products import Summed
from ..engine.rows import Spread
from ..fitting.fitted_values import CrossValidation, FittedValues
from ..fitting.record import Record
from ..inference.uncertainty import AnyUncertainty, Uncertainty
from ..training.layout import Layout
from ..training.observed import Solution, TrainingData
from ..training.random_effects import ranef_of
from ..training.shrinkage import Shrinkage
from ..training.weighting import Weighting
from . import earlier_forms, pickles_0_1
from .folds import load_folds, save_folds
from .from_document import load_record, load_uncertainty
from .matrices import load_columns, load_sparse, save_columns, save_sparse
from .schema import PICKLE, VERSION
from .to_document import save_record, save_uncertainty
from .versions import check_kinds, check_version

if TYPE_CHECKING:
    from ..distributed.fitted import LazyRows


class FitParts(NamedTuple):
    record: Record
    uncertainty: AnyUncertainty
    in_sample: "FittedValues | LazyRows | None"
    attributes: dict[str, Any]  # the fit's plain attributes, including any that the user added


def pickled_state(parts: FitParts) -> dict[str, Any]:
    document = save_record(parts.record) | {"uncertainty": None, "features": None}
    if isinstance(parts.uncertainty, Uncertainty):
        document["features"] = _save_features(parts.uncertainty)
    else:
        document["uncertainty"] = save_uncertainty(parts.uncertainty)
    document["in_sample"] = parts.in_sample and _save_in_sample(parts.in_sample)
    return {"version": VERSION, "fit": document, "attributes": parts.attributes}


def unpickled(state: dict[str, Any]) -> FitParts:
    state = pickles_0_1.migrate(state) if "_record" in state else state
    check_version(state["version"], "The pickled fit")
    document = state["fit"]
    check_kinds(document, "The pickled fit")
    check(document, PICKLE, "fit", {})
    record, in_sample = load_record(document), document["in_sample"]
    uncertainty: AnyUncertainty
    if document["features"]:
        uncertainty = _load_features(
            earlier_forms.migrate_features(document["features"], record), record
        )
    else:
        uncertainty = load_uncertainty(document["uncertainty"], record)
    in_sample = in_sample and _load_in_sample(in_sample, record, uncertainty)
    return FitParts(record, uncertainty, in_sample, state["attributes"])


def _save_features(uncertainty: Uncertainty) -> Saved:
    """The design matrix, or its cross-products, and the solution, which inference needs."""
    solution, data = uncertainty.solution, uncertainty.solution.data
    saved: Saved = {
        "shift": data.layout.shift,
        "coef": solution.coef,
        "total_weight": data.weighting.total,
        "rows": None,
        "spread": np.array(data.spread),
        "progress": uncertainty.progress,
    }
    if rows := data.in_memory:
        saved["rows"] = {
            "columns": save_columns(rows.X),
            "factors": save_columns(rows.Z),
            "y": rows.y,
            "weights": rows.weights,
            "offset": rows.offset,
            "groups": rows.groups,
            "eta": solution.eta,
        }
    if shrinkage := solution.shrinkage:
        saved["shrinkage"] = {"ridge": shrinkage.ridge, "root": save_sparse(shrinkage.root)}
    if solution.design_effect > 1:
        saved["design_effect"] = solution.design_effect
    if solution.marginal:
        saved["marginal"] = dict(vars(solution.marginal))
    if data.moments and isinstance(sums := data.moments.products, Summed):
        gram = save_sparse(sums.ranef_gram.matrix)
        saved["sums"] = {"matrix": sums.matrix, "with_levels": sums.with_ranef, "level_gram": gram}
    return saved


def _load_features(saved: Saved, record: Record) -> Uncertainty:
    family, intercept, rows, moments = record.family, record.recipe.intercept, None, None
    random = [term for term in record.terms if term._basis.random]
    correlations = np.eye(len(random)) if record.correlations is None else record.correlations
    ranef = ranef_of(record.recipe.components, np.array([term.mu for term in random]), correlations)
    if saved_rows := saved["rows"]:
        rows = MemoryRows(
            loss=family.loss,
            intercept=intercept and family.loss.has_level,
            X=load_columns(saved_rows["columns"]),
            Z=load_columns(saved_rows["factors"]),
            y=saved_rows["y"],
            weights=saved_rows["weights"],
            offset=saved_rows["offset"],
            groups=saved_rows["groups"],
        )
    if sums := saved.get("sums"):
        gram = RanefGram.of(load_sparse(sums["level_gram"]))
        moments = Moments(Summed(1, sums["matrix"], sums["with_levels"], gram), ranef, intercept)
    layout = Layout(record.bases, record.unpenalized, intercept, family, saved["shift"])
    layout = replace(layout, groups=list(record.scalar_groups.values()))
    if shrinkage := saved.get("shrinkage"):
        shrinkage = Shrinkage(shrinkage["ridge"], load_sparse(shrinkage["root"]))
    spread = Spread(*saved["spread"]) if "spread" in saved or not rows else rows.spread
    weighting = Weighting(record.settings.weight_kind, saved["total_weight"])
    by_class = np.hstack([family.contrasts[:, :0], *(np.atleast_2d(term._coef) for term in random)])
    solution = Solution(
        data=TrainingData(layout, record.nobs, spread, rows, ranef, weighting, moments),
        bases=record.bases,
        mus=tuple(term.mu for term in record.terms),
        criteria=[term.criterion for term in record.terms],
        lam=record.lam,
        coef=saved["coef"],
        effects=(family.contrasts.T @ by_class).reshape(*family.axes, len(ranef)),
        eta=saved_rows and saved_rows["eta"],
        shrinkage=shrinkage,
        marginal=Marginal(**saved["marginal"]) if saved.get("marginal") else None,
        design_effect=saved.get("design_effect") or 1.0,
    )
    return Uncertainty(solution, saved["progress"])


def _save_in_sample(rows: "FittedValues | LazyRows") -> Saved:
    if isinstance(rows, FittedValues):
        saved = {"kind": "values", "fitted": rows.fitted, "resid": rows.resid}
        saved |= {"copies": rows.copies, "trials": rows.trials}
        if isinstance(rows.validation, CrossValidation):
            return saved | {"folds": save_folds(rows.validation)}
        return saved | {"cv_fitted": rows.validation}
    parts, options, arrays = rows.parts, rows.parts.options, rows.parts.arrays
    return {
        "kind": "dask",
        "counts": rows.counts,
        "frame": parts.frame,
        "arrays": arrays
        and {"scalars": arrays.scalars, "entries": arrays.entries, "sizes": arrays.sizes},
        "response": parts.response,
        "weights": options.weights,
        "offset": options.offset,
        "folds": options.cv if isinstance(options.cv, str) else None,
    }


def _load_in_sample(
    saved: Saved, record: Record, uncertainty: AnyUncertainty
) -> "FittedValues | LazyRows":
    if saved["kind"] == "values":
        solution = uncertainty.solution if isinstance(uncertainty, Uncertainty) else None
        saved = saved if "copies" in saved else saved | earlier_forms.counts(record, solution)
        copies, validation = saved["copies"], saved.get("cv_fitted")
        if solution and saved.get("folds"):
            validation = load_folds(saved["folds"], solution, copies)
        return FittedValues(saved["fitted"], saved["resid"], copies, saved["trials"], validation)
    from ..distributed.fitted import LazyRows
    from ..distributed.lazy_tables import Partitions, RowBlocks

    # These are the only options that decide which rows were usable.
    options = Options(
        weights=saved["weights"], offset=saved["offset"], cv=saved["folds"] or Options.cv
    )
    if arrays := saved["arrays"]:
        arrays = RowBlocks(arrays["scalars"], arrays["entries"], arrays["sizes"])
    return LazyRows(Partitions(options, saved["frame"], arrays, saved["response"]), saved["counts"])
