"""The stages from a formula and in-memory data to a `Design`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..common.arrays import Array
from ..design.design import Design
from ..design.options import Options
from ..errors import InputError, warn
from ..formula.parsing import Parsed
from ..frames.missing import Tally
from ..frames.tables import Table
from .learning import learn, row_dependence_warning, text_frequency_tables
from .matching import match_formula
from .mean_filling import Fills
from .recipe import Recipe
from .scalar_penalties import warn_of_lone_columns
from .to_design import TrainingFrame
from .user_folds import codes, resolve_cv


class Prepared(NamedTuple):
    recipe: Recipe  # fully learned
    design: Design
    rows: Array  # the indices in the data of the design's rows
    tally: Tally
    data: Table
    training: TrainingFrame


def prepare(parsed: Parsed, data: Table, scope: Mapping[str, Any], options: Options) -> Prepared:
    """Run stages 2 to 6 on the training data. Stage 1 is parsing the formula."""
    # 2. Resolve names to columns, and reject text columns that are not plausible factors.
    recipe = match_formula(parsed, data, scope, options)
    _check_texts(recipe, data)

    # 3. Read the model frame, and find the complete cases.
    training = TrainingFrame.read(recipe, data, scope, options)
    training.tally(recipe).require_rows(int(training.usable.sum()))

    # 4. Learn the means for imputation, then the curves' transforms, and then the factor levels and
    # the scalars' transforms.
    recipe, training = _learn_means(recipe, training)
    recipe, training = _learn_curve_transforms(recipe, training, scope, options)
    recipe = learn(recipe, training.complete_cases(options))

    # 5. Encode. A transform that gives NaN drops further rows.
    y, predictors = training.encode(recipe)

    # 6. Assemble the design, with its groups and folds.
    design, rows = training.assemble(recipe, y, predictors, options)
    tally = training.tally(recipe)
    _check_design(recipe, training, design, tally)
    design = _with_folds(design, recipe, training, rows, options)
    return Prepared(recipe, design, rows, tally, data, training)


def _check_texts(recipe: Recipe, data: Table) -> None:
    for census in text_frequency_tables(recipe, data):
        if message := census.check():
            warn(message)


def _learn_means(recipe: Recipe, training: TrainingFrame) -> tuple[Recipe, TrainingFrame]:
    if not recipe.needs_means:
        return recipe, training
    recipe = replace(recipe, fills=Fills.of(recipe.fillable_names, training.gap_totals(recipe)))
    return recipe, replace(training, reading=recipe.with_gaps_filled(training.reading))


def _learn_curve_transforms(
    recipe: Recipe, training: TrainingFrame, scope: Mapping[str, Any], options: Options
) -> tuple[Recipe, TrainingFrame]:
    """Fit one transform of each curve per pass, since each needs the output of those inside it."""
    while recipe.needs_totals:
        fitted = recipe.with_totals(training.totals(recipe, options))
        reading = fitted.read_changed_terms(training.reading, recipe, scope)
        recipe, training = fitted, replace(training, reading=reading)
    return recipe, training


def _check_design(recipe: Recipe, training: TrainingFrame, design: Design, tally: Tally) -> None:
    """Raise if the design cannot be fitted, and issue the warnings about its data."""
    tally.require_rows(len(design))
    family, response = design.family, recipe.response
    if family.reading.is_degenerate(design.y):
        value = family.reading.observed(design.y)[0]
        raise InputError(f"The response {response.name!r} is {value:g} in every usable row.")
    warn_of_lone_columns(recipe.scalars)
    response_warnings = family.reading.doubts(
        design.y, design.copies, response.name, response.classes
    )
    for warning in [*response_warnings, *training.no_data_warnings(recipe)]:
        warn(warning)
    if message := row_dependence_warning(recipe.all_encodings):
        warn(message)


def _with_folds(
    design: Design, recipe: Recipe, training: TrainingFrame, rows: Array, options: Options
) -> Design:
    family = design.family
    groups, labels = codes(training.groups, rows), codes(training.folds, rows)
    outcome = (
        family.reading.observed(design.y)
        if family.loss.quadratic
        else family.reading.outcome(design.y)
    )
    cv = resolve_cv(options.cv, labels, outcome, groups, rows, len(training.weights))
    strata = training.strata[rows].astype(np.int64) if recipe.response.strata else None
    return replace(design, groups=groups, strata=strata, cv=cv)
