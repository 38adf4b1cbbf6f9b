"""Learning factor levels and stateful transforms from all partitions together."""

import operator
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import dask
import numpy as np
import pandas as pd

from ..design.options import Options
from ..errors import InputError, warn
from ..frames import columns
from ..frames.materializer import Limit
from ..frames.tables import Table, as_table
from ..frames.text_census import FrequencyTable
from ..recipe.identification import movable_multipliers
from ..recipe.learning import CompleteCases, learn, text_frequency_tables
from ..recipe.mean_filling import Fills
from ..recipe.recipe import Recipe
from ..recipe.to_design import TrainingFrame
from ..terms.term import Totals
from .lazy_tables import Part, Partitions, Task

NO_ROWS = "No row of the data is usable: each lacks some value."
SCALAR_LIMIT = Limit(
    1000,  # Each partition sends back the cross-products of all columns, for each fold.
    "With Dask the limit is {most} scalar columns, and the formula has at least {count}. Use "
    "fewer, or fit in memory.",
)


class _PartitionSummary(NamedTuple):
    complete_cases: CompleteCases
    text_frequency_tables: list[FrequencyTable]
    categorical: set[str]  # the columns whose order of levels is declared


def learn_recipe(recipe: Recipe, parts: Partitions) -> Recipe:
    """The recipe with its levels, imputed means and transforms learned from all rows."""
    SCALAR_LIMIT.check(len(recipe.scalars.plain))
    recipe = _with_all_labels(recipe, parts)
    if recipe.needs_means:
        gaps = dask.compute(*map(Task(_gap_totals, recipe, parts.options).later, parts.lazy))
        if not (total := reduce(operator.add, gaps)).rows:
            raise InputError(NO_ROWS)
        recipe = replace(recipe, fills=Fills.of(recipe.fillable_names, total))
    while recipe.needs_totals:  # Each pass completes one stage of every unfinished term.
        totals = dask.compute(*map(Task(_totals, recipe, parts.options).later, parts.lazy))
        term_totals = [reduce(operator.add, by_part) for by_part in zip(*totals, strict=True)]
        if not any(term_total.rows for term_total in term_totals):
            raise InputError(NO_ROWS)
        recipe = recipe.with_totals(term_totals)
    if recipe.all_encodings or recipe.response.family.reading.has_classes:
        summaries = [
            Task(_summarise_partition, recipe, parts.options).later(part) for part in parts.lazy
        ]
        recipe, warnings = Task(_learn, recipe).later(summaries).compute()
        for warning in filter(None, warnings):
            warn(warning)
    SCALAR_LIMIT.check(len(recipe.scalars.order))
    return recipe


def _with_all_labels(recipe: Recipe, parts: Partitions) -> Recipe:
    """Give the random effects the levels of all partitions. They have only the preview's so far."""
    terms = list(
        dict.fromkeys(written.term for written in recipe.terms if written.term.random_effect)
    )
    if not terms:
        return recipe
    by_partition = dask.compute(
        *map(Task(_distinct_labels, [term.columns for term in terms]).later, parts.lazy)
    )
    categorical = set().union(*(declared for _, declared in by_partition))
    updated = {}
    for k, term in enumerate(terms):
        labels = _concatenate([frames[k] for frames, _ in by_partition], term.columns, categorical)
        updated[term] = term.with_labels([labels[key] for key in labels])
    return recipe.map_terms(lambda term: updated.get(term, term))


def _distinct_labels(names: list[list[str]], part: Part) -> tuple[list[pd.DataFrame], set[str]]:
    data = as_table(part)
    by_term = (
        {k: columns.levels(data.column(name)).array for k, name in enumerate(group)}
        for group in names
    )
    return [
        pd.DataFrame(group).dropna().drop_duplicates() for group in by_term
    ], _categorical_columns(data)


def _categorical_columns(data: Table) -> set[str]:
    pairs = zip(data.names, data.dtypes, strict=True)
    return {name for name, dtype in pairs if isinstance(dtype, pd.CategoricalDtype)}


def _totals(recipe: Recipe, options: Options, part: Part) -> list[Totals]:
    return TrainingFrame.read(recipe, as_table(part), {}, options).totals(recipe, options)


def _gap_totals(recipe: Recipe, options: Options, part: Part) -> Totals:
    return TrainingFrame.read(recipe, as_table(part), {}, options).gap_totals(recipe)


def _summarise_partition(recipe: Recipe, options: Options, part: Part) -> _PartitionSummary:
    data = as_table(part)
    text_censuses = text_frequency_tables(recipe, data)
    all_rows = TrainingFrame.read(recipe, data, {}, options).complete_cases(options)
    needs_all_rows = [
        each.has_code or each in movable_multipliers(recipe) for each in recipe.encodings
    ]
    encoding = recipe.response.numeric_encoding
    complete_cases = CompleteCases(
        response=_informative_rows(all_rows.response, bool(encoding and encoding.has_code)),
        predictors=list(map(_informative_rows, all_rows.predictors, needs_all_rows)),
        counts=all_rows.counts[: None if any(needs_all_rows) else 0],
    )
    categorical, response = _categorical_columns(data), recipe.response
    if response.labelling and isinstance(response.column(data).dtype, pd.CategoricalDtype):
        categorical.add(response.name)
    return _PartitionSummary(complete_cases, text_censuses, categorical)


def _informative_rows(raw: pd.DataFrame, needs_all_rows: bool) -> pd.DataFrame:
    """All rows if a transform learns from them, and otherwise one per combination of levels."""
    if needs_all_rows:
        return raw
    labels = list(raw.select_dtypes("category"))
    return raw.drop_duplicates(labels) if labels else raw.iloc[:2].copy()


def _learn(recipe: Recipe, parts: list[_PartitionSummary]) -> tuple[Recipe, list[str | None]]:
    """The learned recipe, and the warnings for the driver to issue."""
    by_column: dict[str, list[FrequencyTable]] = {}
    for part in parts:
        for census in part.text_frequency_tables:
            by_column.setdefault(census.name, []).append(census)
    warnings = [
        reduce(operator.add, column_censuses).check() for column_censuses in by_column.values()
    ]
    categorical = set().union(*(part.categorical for part in parts))
    lessons = [part.complete_cases for part in parts]
    responses = [complete_cases.response for complete_cases in lessons]
    joined = CompleteCases(
        response=_concatenate(responses, recipe.response.variables, categorical),
        predictors=[
            _concatenate(
                [complete_cases.predictors[k] for complete_cases in lessons],
                encoding.variables,
                categorical,
            )
            for k, encoding in enumerate(recipe.encodings)
        ],
        counts=np.concatenate([complete_cases.counts for complete_cases in lessons]),
    )
    if not len(joined.response):
        raise InputError(NO_ROWS)
    return learn(recipe, joined, SCALAR_LIMIT), warnings


def _concatenate(
    frames: list[pd.DataFrame], variables: list[str], categorical: set[str]
) -> pd.DataFrame:
    """Concatenate the partitions' rows, with levels ordered as in the unpartitioned data."""
    raw = pd.concat([frame for frame in frames if len(frame)] or frames)
    for key, name in zip(raw, variables, strict=True):
        if not isinstance(frames[0][key].dtype, pd.CategoricalDtype):
            continue
        if name in categorical:
            distinct = dict.fromkeys(
                level for frame in frames for level in frame[key].cat.categories
            )
            categories = pd.Index(list(distinct), dtype=object)
            raw[key] = pd.Categorical.from_codes(
                categories.get_indexer(raw[key].astype(object)), categories
            )
        else:
            raw[key] = columns.levels(raw[key].astype(object))
    return raw
