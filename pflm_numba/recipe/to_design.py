"""The training model frame, with weights, groups and folds aligned to its rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..design.design import Design, Predictors
from ..design.options import Options
from ..errors import InputError
from ..frames.columns import finite_numbers, levels
from ..frames.missing import Tally
from ..frames.tables import Table
from ..terms.term import Totals
from .identification import identified_components
from .learning import CompleteCases
from .mean_filling import gap_totals
from .no_data import no_data_warnings
from .recipe import ModelFrame, Recipe
from .response import is_missing_response
from .scalar_penalties import scalar_penalties
from .user_folds import is_fold_labels


@dataclass(frozen=True, eq=False)
class TrainingFrame:
    """All training rows, or one partition. `stages.prepare` shows the order of the steps."""

    reading: ModelFrame
    response: pd.DataFrame
    weights: Array
    groups: pd.Series | None
    folds: pd.Series | None
    strata: Array

    @classmethod
    def read(
        cls, recipe: Recipe, data: Table, scope: Mapping[str, Any], options: Options
    ) -> "TrainingFrame":
        weights_name, weights = read_weights(data, options.weights)
        response = recipe.response.read(data.without_checks(~(weights > 0)))
        strata = np.zeros(len(data))
        no_response = response.isna().to_numpy().any(axis=1)
        dropped = no_response | ~(weights > 0)
        reading = recipe.read(data.without_checks(dropped), scope, options.offset)
        reading.missing.note(recipe.response.name, no_response)
        if recipe.response.strata:
            strata = recipe.response.strata.read(data)
            reading.missing.note(recipe.response.strata.name, np.isnan(strata))
        reading.missing.note(weights_name, np.isnan(weights))

        def labels(value: object, option: str) -> pd.Series | None:
            if value is None:
                return None
            factor = levels(data.per_row(value, option))
            reading.missing.note(str(factor.name), factor.isna())
            return factor

        folds = labels(options.cv, "cv") if is_fold_labels(options.cv) else None
        return cls(reading, response, weights, labels(options.groups, "groups"), folds, strata)

    @property
    def usable(self) -> Array:
        """Mask of the complete cases with positive weight."""
        return np.asarray(self.reading.complete & (self.weights > 0))

    def _counts(self, options: Options) -> Array:
        """The frequency of each usable row: its frequency weight, or else one."""
        usable = self.usable
        return np.asarray((self.weights if options.weight_kind == "frequency" else usable)[usable])

    def complete_cases(self, options: Options) -> CompleteCases:
        usable, counts = self.usable, self._counts(options)
        if usable.all():
            return CompleteCases(self.response, self.reading.raw, counts)
        return CompleteCases(
            self.response[usable], [raw[usable] for raw in self.reading.raw], counts
        )

    def totals(self, recipe: Recipe, options: Options) -> list[Totals]:
        """The sufficient statistics of the usable rows, for each term that still needs them."""
        terms = [written.term for written in recipe.terms]
        rows = self.usable, self.weights[self.usable], self._counts(options)
        return [
            term.totals(values, *rows) if term.needs_totals else Totals()
            for term, values in zip(terms, self.reading.terms, strict=True)
        ]

    def gap_totals(self, recipe: Recipe) -> Totals:
        """The sufficient statistics for mean imputation."""
        return gap_totals(recipe.fillable(self.reading), self.usable, self.weights)

    def tally(self, recipe: Recipe) -> Tally:
        tally = Tally()
        # A row of weight 0 is excluded anyway, so it does not count as dropped.
        among = self.weights != 0
        tally.count_dropped(self.reading.missing, among, self.reading.data, recipe.missing)
        tally.mean_imputation_helps = bool(tally.reasons) and recipe.could_fill(tally.reasons)
        recipe.count_gaps(self.reading.terms, self.usable, self.reading.data, tally)
        return tally

    def no_data_warnings(self, recipe: Recipe) -> list[str]:
        return no_data_warnings(recipe, self.reading, self.response, self.usable)

    def design(self, recipe: Recipe, options: Options) -> tuple[Design, Array]:
        """Encode and assemble a partition with a recipe that is already learned."""
        return self.assemble(recipe, *self.encode(recipe), options)

    def encode(self, recipe: Recipe) -> tuple[Array, Predictors]:
        """The response and predictors of all rows. Rows that evaluate to NaN become unusable."""
        usable = self.usable
        predictors = recipe.predictors(self.reading, usable)
        y = recipe.response.apply(self.response, usable, self.strata, self.reading.data)
        self.reading.missing.note(recipe.response.name, is_missing_response(y) & usable)
        return y, predictors

    def assemble(
        self, recipe: Recipe, y: Array, predictors: Predictors, options: Options
    ) -> tuple[Design, Array]:
        """The design of the usable rows, without folds, and the indices of those rows."""
        family, weights, kind = recipe.response.family, self.weights, options.weight_kind
        if (trials := family.reading.trials(y)) is not None:
            weights, kind = weights * trials, "frequency" if kind == "auto" else kind
        rows = np.flatnonzero(self.usable & (weights > 0))
        counts = weights[rows] if kind == "frequency" else None
        factors, groups = scalar_penalties(recipe.scalars, options)
        design = Design(
            y=family.reading.arranged(y[rows], counts) if len(rows) else np.zeros(0),
            family=family,
            components=identified_components(recipe),
            predictors=predictors.take(rows),
            weights=weights[rows],
            weight_kind=kind,
            trials=None if trials is None else trials[rows],
            unpenalized=factors == 0,
            penalty_factors=factors,
            scalar_groups=list(groups.values()),
            intercept=recipe.intercept,
        )
        return design, rows


def read_weights(data: Table, option: object) -> tuple[str, Array]:
    """The name of the weights, for messages, and their values with NaN where missing."""
    if option is None:
        return "weights", np.ones(len(data))
    column = data.per_row(option, "weights")
    weights = finite_numbers(column, data)
    for i in np.flatnonzero(weights < 0)[:1]:
        raise InputError(
            f"weights must not be negative, but {column.name!r} is {weights[i]} in {data.row(i)}."
        )
    return str(column.name), weights
