"""Scanning a recipe's classes and levels for any that differ only by rounding error."""

from collections.abc import Iterator, Sequence

from ..frames.known_labels import rounding_warning
from ..terms.random_effect import RandomEffect
from .recipe import Recipe


def rounding_warnings(recipe: Recipe) -> list[str]:
    """A warning for each response, factor, random effect or stratum with such a pair of levels."""
    messages = (rounding_warning(labels, name) for name, labels in _labels(recipe))
    return list(dict.fromkeys(filter(None, messages)))


def _labels(recipe: Recipe) -> Iterator[tuple[str, Sequence[object]]]:
    response = recipe.response
    yield response.name, response.classes or []
    if response.strata:
        yield from zip(response.strata.columns, response.strata.labels, strict=True)
    for encoding in recipe.encodings:
        yield from ((encoding.readable(expr), levels) for expr, levels in encoding.levels.items())
    for term in (written.term for written in recipe.terms):
        if isinstance(term, RandomEffect):
            yield from zip(term.columns, term.labels, strict=True)
