"""Which parts of a penalised term other terms hold already.

In `g + s(u):g` both terms could fit a level's mean, and only the penalties would decide between
them. So the smooth gives up its constant, and the coefficients of `g` mean what they seem to.
"""

from ..design.design import Component
from ..frames.encoding import Variable, compact
from .recipe import Recipe

Product = frozenset[Variable]
CONSTANT: Product = frozenset()


def identified(recipe: Recipe) -> list[Component]:
    """The recipe's components, each flagged with what it leaves to other terms."""
    if not recipe.terms:
        return []
    others, found = _products(recipe), []

    def is_held(product: Product) -> bool:
        # Dummies add up to one, so an interaction with them spans the term without them.
        return any(
            product <= other and all(variable.labels for variable in other - product)
            for other in others
        )

    for written in recipe.terms:
        by, line = written.by, written.term.line
        products = [by.products[term] for term in by.terms] if by else [CONSTANT]
        for component, product in zip(written.components, products, strict=True):
            centred = is_held(product)
            sloped = line is not None and is_held(product | {Variable(compact(line), False)})
            found.append(component._replace(centred=centred, detrended=centred and sloped))
    return found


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
