"""Prediction for new rows, from frames or arrays, in memory or lazily."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..common.arrays import Array, check_allocation, dense_column
from ..common.checks import check_choice
from ..curves.curve import Curve
from ..curves.grids import given_grid
from ..design.design import Predictors
from ..design.model import Model
from ..errors import InputError
from ..families.distribution import Forecast, SurvivalDistribution
from ..fitting.record import Means, Record, lacking
from ..frames.containers import converted
from ..frames.missing import Tally
from ..frames.scalars import Scalars
from ..frames.tables import as_table, from_entries, is_lazy
from ..inference.by_class import log_odds
from ..inference.intervals import critical_value
from ..inference.novelty import curve_places
from ..inference.ranges import Ranges
from ..inference.thresholds import class_log_odds
from ..inference.uncertainty import AnyUncertainty
from ..recipe import from_arrays
from ..recipe.learning import row_dependence_warning
from ..recipe.recipe import Recipe
from ..terms.image import Image
from ..terms.term import Term
from .effects import by_column


@dataclass(frozen=True, eq=False)
class ScorableRows:
    """The rows of new data that have all the values needed for a prediction."""

    predictors: Predictors
    positions: Array
    index: pd.Index

    @classmethod
    def of(
        cls,
        recipe: Recipe,
        data: Any,
        scope: Mapping[str, Any],
        offset: object,
        ranges: Ranges | None,
    ) -> "ScorableRows":
        table = as_table(data)
        predictors, positions = recipe.replay(table, scope, offset)
        if ranges:
            labels, names = table.frame.index[positions], recipe.scalars.names
            ranges.warn_of_far_rows(predictors, labels, recipe.components, names)
        return cls(predictors, positions, table.frame.index)

    def paired_with(self, references: "ScorableRows") -> tuple["ScorableRows", Predictors]:
        """The rows whose reference is scorable too, and those references: one, or one per row."""
        if len(references.index) == 1:
            return self, references.predictors.repeated(len(self.positions))
        both, in_self, in_references = np.intersect1d(
            self.positions, references.positions, return_indices=True
        )
        rows = replace(self, predictors=self.predictors.take(in_self), positions=both)
        return rows, references.predictors.take(in_references)

    def spread(self, values: Array) -> Array:
        """Expand the last axis from the scorable rows to all rows, with NaN for the others."""
        full = np.full((*values.shape[:-1], len(self.index)), np.nan)
        full[..., self.positions] = values
        return full

    def frame(self, record: Record, columns: Mapping[str, Array]) -> pd.DataFrame:
        expanded = {name: self.spread(values) for name, values in columns.items()}
        return by_column(record, expanded, self.index)


@dataclass(frozen=True, eq=False)
class Predictor:
    """The part of a fit that prediction needs, which is small enough to send to workers."""

    recipe: Recipe
    model: Model
    ranges: Ranges | None
    scale: str

    @classmethod
    def of(cls, record: Record, scale: str) -> "Predictor":
        return cls(record.recipe, record.model, record.ranges, scale)

    def for_population(self) -> "Predictor":
        """The population-level predictor, without the random effects."""
        fixed = [j for j, each in enumerate(self.recipe.components) if not each.term.random_effect]
        terms = [each for each in self.recipe.terms if not each.term.random_effect]
        model = replace(self.model, functions=[self.model.functions[j] for j in fixed])
        ranges = self.ranges and replace(self.ranges, terms=[self.ranges.terms[j] for j in fixed])
        return Predictor(replace(self.recipe, terms=terms), model, ranges, self.scale)

    def __post_init__(self) -> None:
        check_choice("scale", self.scale, ["response", "link"])

    def _on_scale(self, eta: Array) -> Array:
        return eta if self.scale == "link" else self.recipe.response.family.distribution.mean(eta)

    def _score(self, rows: ScorableRows) -> pd.Series | pd.DataFrame:
        values = self._on_scale(self.model.linear(rows.predictors))
        return self.recipe.response.labelled(rows.spread(values), rows.index)

    @property
    def _no_rows(self) -> Array:
        return self._on_scale(self.model.params[..., :0])

    def _check_lazy(self, offset: object) -> None:
        """Raise now for what a partition would get wrong, or would reject only at compute time."""
        self.recipe.check_offset(offset)
        if message := row_dependence_warning(self.recipe.encodings):
            raise InputError(message)

    def on_data(self, data: Any, scope: Mapping[str, Any], offset: object) -> Any:
        if not is_lazy(data):
            return self._score(ScorableRows.of(self.recipe, data, scope, offset, self.ranges))
        if not hasattr(data, "map_partitions") or not isinstance(offset, str | None):
            raise InputError(
                "Lazy prediction takes a Dask frame, with any offset as a column's name."
            )
        self._check_lazy(offset)
        response = self.recipe.response
        meta = (
            response.labelled(self._no_rows, pd.Index([]))
            if self._no_rows.ndim > 1
            else (response.name, float)
        )
        return data.map_partitions(lambda part: self.on_data(part, {}, offset), meta=meta)

    def on_arrays(self, X: Any, Z: Any, grid: Any, offset: object) -> Any:
        recipe = self.recipe
        names = list(
            dict.fromkeys(name for each in recipe.terms for name in each.term.signal_names)
        )
        curves, Z, offset = from_arrays.curve_entries(X, names), converted(Z), converted(offset)
        if any(map(is_lazy, [*curves.values(), Z, offset])):
            from ..distributed.lazy_tables import map_row_blocks

            self._check_lazy(offset)

            def score(scalars: Any, entries: dict[str, Any]) -> Any:
                block = {name: entries[name] for name in curves}
                return self.on_arrays(block, scalars, grid, entries["(offset)"])

            return map_row_blocks(
                score, Z, {"(offset)": offset, **curves}, self._no_rows.shape[:-1]
            )
        scalars = recipe.scalars.names
        if Z is None and scalars:
            raise InputError(f"The model has {len(scalars)} scalars, so Z is needed.")
        curves, Z = from_arrays.as_rows(curves, Z, recipe.scalars.columns)
        if not hasattr(Z, "columns"):
            recipe = replace(recipe, scalars=Scalars.of_plain(scalars))
        # An image's grid is a pair, which must not be read as the grids of two curves.
        is_image = len(names) == 1 and any(isinstance(each.term, Image) for each in recipe.terms)
        is_pair = is_image and isinstance(grid, tuple | list) and len(grid) == 2
        recipe = _with_grids(recipe, from_arrays.grid_entries([grid] if is_pair else grid, names))
        data = from_entries(curves, from_arrays.scalar_frame(Z, scalars), Z)
        rows = ScorableRows.of(recipe, data, {}, offset, self.ranges)
        return self._score(rows).to_numpy(copy=True)


def _with_grids(recipe: Recipe, grids: dict[str, object]) -> Recipe:
    """The recipe for unlabelled arrays of curves on other `grids`, keyed by curve name."""

    def regrid_curve(curve: Curve) -> Curve:
        name = curve.source.name
        if grids.get(name) is None:
            return curve
        return replace(curve, array_grid=given_grid(grids[name], repr(name)))

    def regrid_term(term: Term) -> Term:
        if isinstance(term, Image) and (grid := grids.get(term.source.name)) is not None:
            return replace(term, source=term.source.on_grid(grid))
        return term.with_curves(regrid_curve)

    return recipe.map_terms(regrid_term)


def novelty(record: Record, data: Any, scope: Mapping[str, Any]) -> pd.DataFrame:
    """Hotelling's T^2 and the Q residual of each row. Only the terms with curves are read."""
    if not (curves := curve_places(record.recipe.components)):
        raise InputError("novelty compares curves with those of training, and the model has none.")
    if not (reference := record.novelty):
        raise lacking("novelty")
    table = as_table(data)
    read = {term: term.read(table, scope) for term in dict.fromkeys(p.term for p in curves)}
    tally = Tally()
    usable = ~np.any([reading.lacking for reading in read.values()], axis=0)
    record.recipe.count_gaps(read.values(), usable, table, tally)
    tally.issue_warnings(record.recipe.missing)
    leverage, residual, flagged = reference.scores(
        [read[term].values[:, at] for _, term, at in curves]
    )
    columns = {"leverage": leverage, "residual": residual, "flagged": flagged}
    return pd.DataFrame(columns, table.frame.index)


def contributions(record: Record, rows: ScorableRows, centered: bool) -> pd.DataFrame:
    """Each term's contribution to the linear predictor, optionally less its training mean."""
    recipe, model, predictors = record.recipe, record.model, rows.predictors
    zero_means = Means(np.zeros(len(record.terms)), np.zeros(len(record.unpenalized)))
    if (means := record.means if centered else zero_means) is None:
        raise lacking("centered=True")
    intercept = model.intercept + means.terms.sum(axis=-1) + model.params @ means.scalars
    parts = [("Intercept", np.multiply.outer(intercept, np.ones(len(predictors))))]
    for j, (term, part) in enumerate(zip(record.terms, model.term_parts(predictors), strict=True)):
        parts.append((term.label, part - means.terms[..., j, None]))
    by_term: dict[str, Array] = {}
    terms = recipe.scalars.terms
    for j in np.flatnonzero(model.sizes).tolist():
        column = dense_column(predictors.scalars, j) - means.scalars[j]
        part = np.multiply.outer(model.params[..., j], column)
        by_term[terms[j]] = by_term.get(terms[j], 0) + part
    parts += by_term.items()
    parts += [("offset", predictors.offset)] * bool(recipe.offsets or recipe.offset_option)
    # A scalar may be named Intercept or offset too.
    return pd.concat([rows.frame(record, {name: part}) for name, part in parts], axis=1)


def survival(
    record: Record, data: Any, scope: Mapping[str, Any], times: object, offset: object
) -> pd.DataFrame:
    """The survival probabilities, as (row, time)."""
    table = as_table(data)
    distribution = record.family.distribution
    strata = record.recipe.response.strata
    if not isinstance(distribution, SurvivalDistribution):
        name = record.family.name
        raise InputError(f"A {name} model has no survival curves. Fit Surv(time, event) ~ ...")
    rows = ScorableRows.of(record.recipe, table, scope, offset, record.ranges)
    codes = strata.read(table)[rows.positions] if strata else np.zeros(len(rows.positions))
    usable = np.flatnonzero(codes == codes)
    for k in usable[~distribution.has_stratum(codes[usable])][:1]:
        assert strata
        raise strata.unknown(table, rows.positions[k])
    curves = distribution.survival(
        record.model.linear(rows.predictors)[..., usable], codes[usable], times
    )
    curves.index = rows.positions[usable]
    if len(usable) < len(table):
        check_allocation((len(table), curves.shape[1]), "The table of survival", "Pass fewer rows.")
        curves = curves.reindex(range(len(table)))
    curves.index = rows.index
    return curves


def mean_interval(
    record: Record, uncertainty: AnyUncertainty, predictors: Predictors, level: float
) -> tuple[Array, Array]:
    """The confidence interval of each row's mean response."""
    from scipy.special import expit

    posterior, family, mean = uncertainty.adjusted, record.family, record.family.distribution.mean
    if family.axes:
        mean = expit
        eta, variance = log_odds(posterior, family.contrasts, predictors, record.bases)
    elif posterior.thresholds:
        mean, (eta, variance) = expit, class_log_odds(posterior, predictors, record.bases)
    else:
        eta, variance = posterior.predict(predictors, record.bases)
    half_width = critical_value(level, posterior.residual_df) * np.sqrt(variance)
    return mean(eta - half_width), mean(eta + half_width)


def observation_interval(
    record: Record, uncertainty: AnyUncertainty, predictors: Predictors, level: float
) -> tuple[Array, Array]:
    """The prediction interval of a new response in each row."""
    if record.family.distribution.no_interval:
        raise InputError(record.family.distribution.no_interval)
    posterior = uncertainty.selected
    _, variance = posterior.predict(predictors, record.bases)
    # Selection biases the residual variance down, so the cross-validated error is a lower bound.
    # With random effects that error is for new levels, whose variance is counted already.
    mixed = any(term.sd is not None for term in record.terms)
    floor = 0.0 if mixed else (record.cv_error or 0) * record.residual_fraction
    forecast = Forecast(
        eta=record.model.linear(predictors),
        variance=variance,
        noise=np.fmax(record.variance, floor),
        dispersion=posterior.dispersion,
        level=level,
        reach=critical_value(level, posterior.residual_df),
    )
    return record.family.distribution.observation_interval(forecast)
