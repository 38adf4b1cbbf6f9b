"""Checking that what a file held is a fit: the type of each field, its choices and its shapes."""

import dataclasses
import types
import typing
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..curves.source import CurveSource
from ..frames.variable_kinds import KINDS
from ..inference.uncertainty import SettledUncertainty
from ..options import PENALTIES, SOLVERS
from ..recipe.recipe import Recipe
from ..terms.kernels import check_kernel
from .record import Record, Term

Facts = Iterator[tuple[str, Any]]  # a part of the fit, and whether it is sound


def check_fit(record: Record, uncertainty: SettledUncertainty) -> None:
    """Raise a ValueError that names the first thing wrong."""
    _check_type(record, Record, "record")
    _check_type(uncertainty, SettledUncertainty, "uncertainty")
    for what, sound in _facts(record, uncertainty):
        if not sound:
            raise ValueError(f"{what} is not as a fit would have it")


def _check_type(value: Any, hint: Any, path: str) -> None:
    if not _is_of(value, hint):
        raise ValueError(f"{path} has the wrong type")
    if dataclasses.is_dataclass(value):
        for name, own in typing.get_type_hints(type(value)).items():
            _check_type(getattr(value, name), own, f"{path}.{name}")
    elif isinstance(value, list) and typing.get_origin(hint) is list:
        # The items' own types are checked above; this looks inside those that have fields.
        for k, item in enumerate(filter(dataclasses.is_dataclass, value)):
            _check_type(item, typing.get_args(hint)[0], f"{path}[{k}]")


def _is_of(value: Any, hint: Any) -> bool:
    origin, arguments = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return any(_is_of(value, own) for own in arguments)
    if origin in (int, float):
        return isinstance(value, (int, origin)) and not isinstance(value, bool)
    if origin is Any:
        return True
    if origin is Callable:
        return callable(value)
    if origin is list:
        return isinstance(value, list) and all(_is_of(own, arguments[0]) for own in value)
    if isinstance(origin, type) and origin is not np.ndarray:
        return isinstance(value, origin)
    return isinstance(value, np.ndarray) and value.dtype.kind in "fiub"


def _facts(record: Record, uncertainty: SettledUncertainty) -> Facts:
    yield from _recipe_facts(record.recipe)
    model, path, count = record.model, record.path, len(record.recipe.scalars.order)
    yield "the penalty", record.settings["penalty"] in PENALTIES and record.lam >= 0
    yield "the solver", record.settings["solver"] in SOLVERS
    yield "a count", record.nobs >= 2 and record.dropped >= 0 and record.edf >= 0
    yield "the coefficients", model.params.shape == record.unpenalized.shape == (count,)
    yield (
        "a coefficient",
        np.isfinite(np.hstack([model.intercept, model.params, *model.slopes])).all(),
    )
    yield "the path", path.coefs.shape == (len(path.lams), len(path.scalars))
    yield "the path's scalars", (path.scalars < count).all()
    sources = [(name, own.source) for own in record.recipe.curves for name in own.names]
    for (name, source), term, slope in zip(sources, record.terms, model.slopes, strict=True):
        yield f"the term {name}", term.name == name and slope.shape == (len(source.grid),)
        yield from _term_facts(term, source)
    if found := record.validation:
        shape = (len(found.mus), len(found.lams))
        yield "the search", found.errors.shape == found.standard_errors.shape == shape
        yield "its choice", all(0 <= k < size for k, size in zip(found.chosen, shape, strict=True))
    yield "the intervals", uncertainty.table.shape == (count, 2) and uncertainty.freedom > 0
    yield "the curves' tests", len(uncertainty.pvalues) == len(record.terms)
    for posterior in (uncertainty.adjusted, uncertainty.selected):
        size = sum(map(len, record.bases)) + len(posterior.scalars)
        yield "a covariance", posterior.covariance.shape == (size, size)
        yield "a posterior's mean", posterior.coef.shape == posterior.centre.shape == (size,)
        yield "a posterior's scalars", (posterior.scalars < count).all()
        yield "a prior", len(posterior.prior_variances) == len(record.terms)
        yield "what is omitted", posterior.omitted is None or posterior.omitted.shape == (2, count)


def _recipe_facts(recipe: Recipe) -> Facts:
    response, scalars = recipe.response, recipe.scalars
    yield "the classes", len(response.classes or ()) == response.family.class_count
    yield "the option missing", recipe.missing in ("warn", "ignore", "raise")
    for encoding in recipe.all_encodings:
        yield "a variable", len(encoding.kinds) == len(encoding.variables)
        yield "a variable's kind", set(encoding.kinds) <= set(KINDS)
        yield "a term", len(encoding.names) == len(encoding.terms)
    count = len(scalars.plain) + len(scalars.encoding.names if scalars.encoding else ())
    yield "the scalars' order", np.array_equal(np.sort(scalars.order), np.arange(count))


def _term_facts(term: Term, source: CurveSource) -> Facts:
    grid, basis = source.sorted_grid, term._basis
    yield "mu", term.mu > 0 and term.criterion in ("given", "cv", "reml")
    yield "a grid", np.array_equal(grid.values, term._grid.values) and np.diff(grid.values).all()
    yield "a grid's kind", grid.kind == term._grid.kind in ("number", "date", "duration")
    yield "a grid's time zone", grid.index().equals(term._grid.index())
    yield "a curve's columns", source.columns is None or len(source.columns) == len(grid)
    yield "a basis", basis.values.shape == basis.generators.shape == (len(term._coef), len(grid))
    yield "a basis's points", basis.points.shape == basis.typical.shape == (len(grid),)
    yield "a kernel", term.kernel != "auto"
    if isinstance(term.kernel, str):
        check_kernel(term.kernel)
