"""Which parts of a penalised term other terms hold already.

In `g + s(u):g` both terms could fit a level's mean, and only the penalties would decide between
them. So the smooth gives up its constant, and the coefficients of `g` mean what they seem to.
Likewise `fn(X):s(z)` beside `s(z)` gives up the mean curve's part, which is a function of z alone.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..design.design import Component
from ..frames.encoding import Encoding, Variable, compact
from ..frames.tables import as_table
from ..terms.term import Term
from .recipe import Recipe, WrittenTerm

Product = frozenset[Variable]
CONSTANT: Product = frozenset()
# A multiplier keeps its origin if zero is within this fraction of its range beyond that range, as
# for a dummy or a dose. The main term is then the effect at zero, which the data can show.
NEAR_ZERO = 0.1


def identified(recipe: Recipe) -> list[Component]:
    """The recipe's components, each flagged with what it leaves to other terms."""
    if not recipe.terms:
        return []
    others, found = _products(recipe), []
    smooths = [
        product | _any_function_of(written.term)
        for written in recipe.terms
        if written.term.varies_with and not written.term.has_slope
        for product in _multipliers(written)
    ]
    for written in recipe.terms:
        term = written.term
        for component, product in zip(written.components, _multipliers(written), strict=True):
            centred = _is_held(product, others)
            if term.has_slope and term.varies_with:
                centred = _is_held(product | _any_function_of(term), others + smooths)
            line = product | {Variable(compact(term.line or ""), False)}
            detrended = centred and term.line is not None and _is_held(line, others)
            is_slope = written.by and term.has_slope and not term.varies_with
            absorbers = _columns_of(product, recipe) if is_slope else ()
            found.append(
                component._replace(centred=centred, detrended=detrended, absorbers=absorbers)
            )
    return found


def _columns_of(product: Product, recipe: Recipe) -> tuple[int, ...]:
    """The positions of the scalars that are a term of their own for this multiplier."""
    scalars = recipe.scalars
    encoded = scalars.encoding.products if scalars.encoding else {}
    return tuple(
        j
        for j, term in enumerate(scalars.terms)
        if encoded.get(term, {Variable(compact(term), False)}) == product
    )


def movable_multipliers(recipe: Recipe) -> list[Encoding]:
    """The numeric `by` of each term that is also in the model without it."""
    identities = Counter(each.term.identity for each in recipe.terms)
    return [
        each.by
        for each in recipe.terms
        if each.by and identities[each.term.identity] > 1 and not each.term.random_effect
        if each.by.has_code or set(each.by.kinds) <= {"number", "integer"}
    ]


def with_origins(recipe: Recipe, raws: list[pd.DataFrame], counts: Array) -> Recipe:
    """The recipe with each multiplier centred that lies far from zero, beside its main term.

    In `s(u) + s(u):z`, a shift of z moves a multiple of the second function into the first. Each
    has its own penalty, so with z far from zero both must be large, and are shrunk away.
    `raws` has the training rows of each of the recipe's encodings.
    """
    by_encoding = dict(zip(recipe.encodings, raws, strict=True))
    movable = movable_multipliers(recipe)
    main = {each.term.identity for each in recipe.terms if not each.by or each.by.has_dummies}

    def centred(written: WrittenTerm) -> WrittenTerm:
        by = written.by
        if not by or by not in movable or len(by.names) != 1 or written.term.identity not in main:
            return written
        raw = by_encoding[by]
        values = by.apply(raw, np.ones(len(raw), bool), as_table(raw))[:, 0]
        known = ~np.isnan(values)
        width = np.ptp(values[known]) if known.any() else 0.0
        if not width or max(values[known].min(), -values[known].max()) <= NEAR_ZERO * width:
            return written
        return replace(written, by_origin=float(np.average(values[known], weights=counts[known])))

    return replace(recipe, terms=list(map(centred, recipe.terms)))


def origin_notes(recipe: Recipe) -> Iterator[str]:
    """What the summary says of centred multipliers."""
    for written in recipe.terms:
        if written.by and written.by_origin:
            label, name = written.term.label(written.term.name), written.by.names[0]
            yield (
                f"{label} is the effect where {name} is at its mean, {written.by_origin:.6g}, and "
                f"{label}:{name} multiplies the difference from that."
            )


def _is_held(product: Product, others: list[Product]) -> bool:
    # Dummies add up to one, so an interaction with them spans the term without them.
    return any(
        product <= other and all(variable.labels for variable in other - product)
        for other in others
    )


def _multipliers(written: WrittenTerm) -> list[Product]:
    """That of each component."""
    by = written.by
    return [by.products[term] for term in by.terms] if by else [CONSTANT]


def _any_function_of(term: Term) -> Product:
    """A smooth of a column spans what dummies for its values would."""
    return frozenset(Variable(compact(text), True) for text in term.varies_with)


def _products(recipe: Recipe) -> list[Product]:
    """The intercept, the scalar terms and the random intercepts."""
    # Only a term with a multiplier or a line of its own can share it with a plain column.
    plain = recipe.scalars.plain if any(each.by or each.term.line for each in recipe.terms) else []
    found = [frozenset({Variable(compact(name), False)}) for name in plain]
    found += recipe.scalars.encoding.products.values() if recipe.scalars.encoding else []
    if not recipe.intercept:  # Random effects average zero, so they cannot stand in for one.
        return found
    factors = [
        each.term.columns for each in recipe.terms if each.term.random_effect and not each.by
    ]
    random = [frozenset(Variable(compact(name), True) for name in names) for names in factors]
    return [CONSTANT, *found, *random]
