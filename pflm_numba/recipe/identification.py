"""Identifiability constraints: the parts of a penalised term that other terms already span.

In `g + s(u):g` both terms can fit a level's mean, and only the penalties would decide between them.
So the smooth is centred, and the coefficients of `g` keep their usual interpretation. Likewise
`fn(X):s(z)` beside `s(z)` loses the mean curve's contribution, which is a function of z alone.

A *multiplier* is a term's `by` variable. A `Product` is a term as the set of its factors.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..design.design import Component
from ..frames.encoding import Encoding, TermFactor, compact
from ..frames.tables import as_table
from ..terms.term import Term
from .recipe import Recipe, WrittenTerm

Product = frozenset[TermFactor]
CONSTANT: Product = frozenset()
# A multiplier is not centred if zero lies within this fraction of its range from that range, as for
# a dummy or a dose. The main effect is then the effect at zero, which the data can estimate.
NEAR_ZERO = 0.1


def identified_components(recipe: Recipe) -> list[Component]:
    """The recipe's components, each with its identifiability constraints set."""
    if not recipe.terms:
        return []
    parametric, components = _parametric_terms(recipe), []
    smooths = [
        product | _as_categorical(written.term)
        for written in recipe.terms
        if written.term.varies_with and not written.term.has_slope
        for product in _multipliers(written)
    ]
    for written in recipe.terms:
        term = written.term
        for component, product in zip(written.components, _multipliers(written), strict=True):
            centred = _is_spanned(product, parametric)
            if term.has_slope and term.varies_with:
                centred = _is_spanned(product | _as_categorical(term), parametric + smooths)
            line = product | {TermFactor(compact(term.line or ""), False)}
            detrended = centred and term.line is not None and _is_spanned(line, parametric)
            is_slope = written.by and term.has_slope and not term.varies_with
            absorbers = _columns_of(product, recipe) if is_slope else ()
            components.append(
                component._replace(centred=centred, detrended=detrended, absorbers=absorbers)
            )
    return components


def _columns_of(product: Product, recipe: Recipe) -> tuple[int, ...]:
    """The indices of the scalar columns that form the main effect of this multiplier."""
    scalars = recipe.scalars
    encoded = scalars.encoding.products if scalars.encoding else {}
    return tuple(
        j
        for j, term in enumerate(scalars.terms)
        if encoded.get(term, {TermFactor(compact(term), False)}) == product
    )


def movable_multipliers(recipe: Recipe) -> list[Encoding]:
    """The numeric `by` of each term that appears more than once, which may need centring."""
    identities = Counter(written.term.identity for written in recipe.terms)
    return [
        written.by
        for written in recipe.terms
        if written.by and identities[written.term.identity] > 1 and not written.term.random_effect
        if written.by.has_code or set(written.by.kinds) <= {"number", "integer"}
    ]


def with_centred_multipliers(recipe: Recipe, raws: list[pd.DataFrame], counts: Array) -> Recipe:
    """The recipe with each multiplier centred that is far from zero and has a main term.

    In `s(u) + s(u):z`, a shift of z moves a multiple of the second function into the first. Each
    has its own penalty, so with z far from zero both must be large, and are shrunk away. `raws`
    holds the training model frame of each of the recipe's encodings.
    """
    by_encoding = dict(zip(recipe.encodings, raws, strict=True))
    movable = movable_multipliers(recipe)
    main = {other.term.identity for other in recipe.terms if not other.by or other.by.has_dummies}

    def centred(written: WrittenTerm) -> WrittenTerm:
        by = written.by
        if not by or by not in movable or len(by.names) != 1 or written.term.identity not in main:
            return written
        raw = by_encoding[by]
        values = by.apply(raw, np.ones(len(raw), bool), as_table(raw))[:, 0]
        observed = ~np.isnan(values)
        width = np.ptp(values[observed]) if observed.any() else 0.0
        if not width or max(values[observed].min(), -values[observed].max()) <= NEAR_ZERO * width:
            return written
        return replace(
            written, by_origin=float(np.average(values[observed], weights=counts[observed]))
        )

    return replace(recipe, terms=list(map(centred, recipe.terms)))


def origin_notes(recipe: Recipe) -> Iterator[str]:
    """The summary's notes on centred multipliers."""
    for written in recipe.terms:
        if written.by and written.by_origin:
            label, name = written.term.label(written.term.name), written.by.names[0]
            yield (
                f"{label} is the effect where {name} is at its mean, {written.by_origin:.6g}, and "
                f"{label}:{name} multiplies the difference from that."
            )


def _is_spanned(product: Product, others: list[Product]) -> bool:
    # Dummies sum to one, so an interaction with a factor spans the term without that factor.
    return any(
        product <= other and all(variable.labels for variable in other - product)
        for other in others
    )


def _multipliers(written: WrittenTerm) -> list[Product]:
    """The multiplier of each of the term's components."""
    by = written.by
    return [by.products[term] for term in by.terms] if by else [CONSTANT]


def _as_categorical(term: Term) -> Product:
    """The term's variables as factors, since a smooth spans what dummies for its values would."""
    return frozenset(TermFactor(compact(text), True) for text in term.varies_with)


def _parametric_terms(recipe: Recipe) -> list[Product]:
    """The intercept, the scalar terms and the random intercepts, as products."""
    # Only a term with a multiplier or a linear part can overlap with a plain column.
    plain = (
        recipe.scalars.plain
        if any(written.by or written.term.line for written in recipe.terms)
        else []
    )
    products = [frozenset({TermFactor(compact(name), False)}) for name in plain]
    products += recipe.scalars.encoding.products.values() if recipe.scalars.encoding else []
    if not recipe.intercept:  # Random effects have mean zero, so they cannot replace an intercept.
        return products
    factors = [
        written.term.columns
        for written in recipe.terms
        if written.term.random_effect and not written.by
    ]
    random = [frozenset(TermFactor(compact(name), True) for name in names) for names in factors]
    return [CONSTANT, *products, *random]
