"""cbind(a, b, c) with the Gaussian family: a formula for each response, and their designs.

Responses that the same rows have share a design, but for `y`.
"""

from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..design.options import Options
from ..errors import InputError, listed, shown, warn
from ..families import FAMILIES
from ..formula.parsing import Parsed
from ..formula.tokens import Token, tokens_of
from ..frames.aliases import Aliaser
from ..frames.columns import holds_numbers, numbers
from ..frames.dummies import gives_dummies
from ..frames.encoding import Encoding
from ..frames.tables import Table
from .no_data import column_warnings
from .recipe import Recipe
from .response import DEFAULT_FAMILY, Response, lacks_value
from .stages import Prepared


def single_responses(
    parsed: Parsed, options: Options, columns: Container[str]
) -> dict[str, Parsed]:
    """Empty unless the formula has several. `columns` holds the names of the data's."""
    call = parsed.call
    if not call or call.function != FAMILIES[options.family or DEFAULT_FAMILY].reading.several:
        return {}

    def token(argument: str) -> Token:
        if (name := argument.strip("`").strip()) in columns:
            return Token("name", name)
        found = tokens_of(argument)
        return found[0] if len(found) == 1 else Token("python", f"I({argument})")

    tokens = list(map(token, call.arguments))
    if twice := {each.text for each in tokens if tokens.count(each) > 1}:
        raise InputError(f"{call.function}() is given {listed(twice)} twice.")
    right = parsed.formula.partition("~")[2]
    common = replace(parsed, call=None, responses=tokens)
    return {
        each.text: replace(common, formula=f"{each.text} ~{right}", response=[each])
        for each in tokens
    }


def warn_of_counts(singles: list[Parsed], data: Table, options: Options) -> None:
    """Two columns of counts are more often successes and failures."""
    names = [each.response[0].text for each in singles]
    if options.family or len(names) != 2 or not all(name in data for name in names):
        return
    columns = list(map(data.column, names))
    if all(map(holds_numbers, columns)):
        values = np.array(list(map(numbers, columns)))
        if not ((values < 0) | (values != values.round()))[np.isfinite(values)].any():
            warn(
                f"{names[0]!r} and {names[1]!r} hold counts, and are fitted as two responses. For "
                'successes and failures, pass family="binomial"; to keep this, family="gaussian".'
            )


def with_unfitted_levels(recipes: Sequence[Recipe]) -> list[Recipe]:
    """Each response's recipe, told of any levels that only the others' training rows had."""
    changed: dict[Encoding, Encoding] = {}
    for alike in zip(*(recipe.encodings for recipe in recipes), strict=True):
        distinct = dict.fromkeys(alike)
        for own in distinct if len(distinct) > 1 else ():
            unfitted = {}
            for expr, levels in own.levels.items():
                known = set(levels)
                every = dict.fromkeys(v for each in distinct for v in each.levels.get(expr, ()))
                if lacking := [level for level in every if level not in known]:
                    unfitted[expr] = lacking
            if unfitted:
                changed[own] = replace(own, unfitted=unfitted)
    return [
        recipe.map_encodings(lambda own: changed.get(own, own))
        if changed.keys() & recipe.encodings
        else recipe
        for recipe in recipes
    ]


def warn_of_other_references(recipes: Sequence[Recipe]) -> None:
    """Coefficients of one name stand side by side, so say if they are different contrasts."""
    firsts: dict[str, dict[object, str]] = {}
    for recipe in recipes:
        if encoding := recipe.scalars.encoding:
            for expr, levels in encoding.levels.items():
                if gives_dummies(expr) and "contr" not in expr:
                    own = firsts.setdefault(encoding.readable(expr), {})
                    own.setdefault(levels[0], recipe.response.name)
    for factor, found in firsts.items():
        if len(found) > 1:
            told = " and ".join(f"{shown(level)} for {name!r}" for level, name in found.items())
            warn(
                f"The responses' rows have different levels of {factor!r}, whose first is {told}. "
                "To compare coefficients, make a level that all have the reference."
            )


def like(first: Prepared, parsed: Parsed, scope: Mapping[str, Any]) -> Prepared | None:
    """What was prepared for one response, with another. None unless the same rows have both."""
    training, data, rows = first.training, first.data, first.rows
    response = Response.of(parsed, first.design.family, Aliaser(data, scope))
    raw = response.read(data.without_checks(~(training.weights > 0)))
    before, missing = first.recipe.response.name, training.reading.missing
    if not np.array_equal(raw.isna().to_numpy().any(axis=1), missing.flags(before)):
        return None
    response = response.learn(raw[training.usable])
    y = response.apply(raw, training.usable, training.strata, data)[rows]
    if lacks_value(y).any():
        return None
    for doubt in column_warnings(raw, response.variables, training.usable, data):
        warn(doubt)
    reasons = {response.name if key == before else key: n for key, n in first.tally.reasons.items()}
    return first._replace(
        recipe=replace(first.recipe, formula=parsed.formula, response=response),
        design=replace(first.design, y=y),
        tally=replace(first.tally, reasons=reasons),
        training=replace(training, response=raw),
    )
