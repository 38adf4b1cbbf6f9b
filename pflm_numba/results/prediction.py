"""Prediction for new rows, from frames or arrays, in memory or lazily."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..common.arrays import Array, dense_column, evenly_spaced
from ..common.checks import check_choice
from ..design.design import Predictors
from ..design.model import Model
from ..errors import InputError, warn
from ..families.distribution import Forecast
from ..fitting.record import Means, Record, lacking
from ..frames.containers import converted
from ..frames.tables import is_lazy
from ..inference.by_class import log_odds
from ..inference.intervals import critical_value
from ..inference.novelty import LEAST_NOVEL, SCREENED_ROWS, CurveSample, Novelty, curve_places
from ..inference.ranges import Ranges
from ..inference.thresholds import class_log_odds
from ..inference.uncertainty import AnyUncertainty
from ..recipe import from_arrays
from ..recipe.learning import row_dependence_warning
from ..recipe.recipe import Recipe
from .new_rows import NewData, ScorableRows, as_arrays, curve_names


@dataclass(frozen=True, eq=False)
class Predictor:
    """The part of a fit that prediction needs, which is small enough to send to workers."""

    recipe: Recipe
    model: Model
    ranges: Ranges | None
    scale: str
    novelty: Novelty | CurveSample | None = None  # Workers get none.

    @classmethod
    def of(cls, record: Record, scale: str) -> "Predictor":
        return cls(record.recipe, record.model, record.ranges, scale, record.novelty_source)

    def rows(self, new: NewData, scope: Mapping[str, Any], offset: object) -> ScorableRows:
        """The rows that can be predicted. It warns if they are unlike the training rows."""
        rows = new.rows(scope, offset, self.ranges)
        if self.novelty and len(rows.positions) >= LEAST_NOVEL:
            inputs, some = rows.predictors.inputs, evenly_spaced(len(rows.positions), SCREENED_ROWS)
            places = curve_places(self.recipe.components)
            curves = [inputs[j].block(some)[:, at] for j, _, at in places]
            if fraction := self.novelty.mostly_novel(curves):
                warn(
                    f"{fraction:.0%} of these rows have curves unlike those of training, so their "
                    "predictions and intervals may be far off. Another instrument or other "
                    "preprocessing does this. novelty(data) shows the rows."
                )
        return rows

    def for_population(self) -> "Predictor":
        """The population-level predictor, without the random effects."""
        fixed = [j for j, each in enumerate(self.recipe.components) if not each.term.random_effect]
        terms = [each for each in self.recipe.terms if not each.term.random_effect]
        model = replace(self.model, functions=[self.model.functions[j] for j in fixed])
        ranges = self.ranges and replace(self.ranges, terms=[self.ranges.terms[j] for j in fixed])
        return replace(self, recipe=replace(self.recipe, terms=terms), model=model, ranges=ranges)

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

    def _for_workers(self, offset: object) -> "Predictor":
        """It raises now for what a partition would get wrong, or reject only when computed."""
        self.recipe.check_offset(offset)
        if message := row_dependence_warning(self.recipe.encodings):
            raise InputError(message)
        return replace(self, novelty=None)

    def on_data(self, data: Any, scope: Mapping[str, Any], offset: object) -> Any:
        if (arrays := as_arrays(self.recipe, data)) and any(map(is_lazy, arrays)):
            return self.on_arrays(*arrays, None, offset)
        if not is_lazy(data):
            return self._score(self.rows(NewData.of(self.recipe, data), scope, offset))
        if not hasattr(data, "map_partitions") or not isinstance(offset, str | None):
            raise InputError(
                "Lazy prediction takes a Dask frame, with any offset as a column's name."
            )
        light, response = self._for_workers(offset), self.recipe.response
        meta = (
            response.labelled(self._no_rows, pd.Index([]))
            if self._no_rows.ndim > 1
            else (response.name, float)
        )
        return data.map_partitions(lambda part: light.on_data(part, {}, offset), meta=meta)

    def on_arrays(self, X: Any, Z: Any, grid: Any, offset: object) -> Any:
        curves = from_arrays.curve_entries(X, curve_names(self.recipe))
        Z, offset = converted(Z), converted(offset)
        if not any(map(is_lazy, [*curves.values(), Z, offset])):
            new = NewData.of_arrays(self.recipe, curves, Z, grid)
            return self._score(self.rows(new, {}, offset)).to_numpy(copy=True)
        from ..distributed.lazy_tables import map_row_blocks

        light, names = self._for_workers(offset), list(curves)

        def score(scalars: Any, entries: dict[str, Any]) -> Any:
            block = {name: entries[name] for name in names}
            return light.on_arrays(block, scalars, grid, entries["(offset)"])

        return map_row_blocks(score, Z, {"(offset)": offset, **curves}, self._no_rows.shape[:-1])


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
    eta, scale = record.model.linear(predictors), uncertainty.noise_scale
    forecast = Forecast(
        eta=eta,
        variance=variance,
        noise=np.fmax(record.variance, floor)
        * (scale.at(eta) if scale else np.ones(len(eta))) ** 2,
        dispersion=posterior.dispersion,
        level=level,
        reach=critical_value(level, posterior.residual_df),
    )
    return record.family.distribution.observation_interval(forecast)
