"""Multiple Gaussian responses, cbind(a, b, c): a formula and a design for each response.

Responses that are observed in the same rows share a design, except for `y`.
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
from ..frames.dummies import has_treatment_contrasts
from ..frames.encoding import Encoding
from ..frames.tables import Table
from .no_data import column_warnings
from .recipe import Recipe
from .response import DEFAULT_FAMILY, Response, is_missing_response
from .stages import Prepared


def single_responses(
    parsed: Parsed, options: Options, columns: Container[str]
) -> dict[str, Parsed]:
    """A formula for each response, or {} unless there are several. `columns` names the data's."""
    call = parsed.call
    if not call or call.function != FAMILIES[options.family or DEFAULT_FAMILY].reading.several:
        return {}

    def token(argument: str) -> Token:
        if (name := argument.strip("`").strip()) in columns:
            return Token("name", name)
        parts = tokens_of(argument)
        return parts[0] if len(parts) == 1 else Token("python", f"I({argument})")

    tokens = list(map(token, call.arguments))
    if duplicates := {response.text for response in tokens if tokens.count(response) > 1}:
        raise InputError(f"{call.function}() is given {listed(duplicates)} twice.")
    rhs = parsed.formula.partition("~")[2]
    common = replace(parsed, call=None, responses=tokens)
    return {
        response.text: replace(common, formula=f"{response.text} ~{rhs}", response=[response])
        for response in tokens
    }


def warn_of_counts(singles: list[Parsed], data: Table, options: Options) -> None:
    """Warn of two columns of counts, which were probably meant as successes and failures."""
    names = [single.response[0].text for single in singles]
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
    """Each response's recipe, with the levels seen only with other responses marked `unfitted`."""
    changed: dict[Encoding, Encoding] = {}
    for counterparts in zip(*(recipe.encodings for recipe in recipes), strict=True):
        distinct = dict.fromkeys(counterparts)
        for encoding in distinct if len(distinct) > 1 else ():
            unfitted = {}
            for expr, levels in encoding.levels.items():
                known = set(levels)
                all_levels = dict.fromkeys(
                    v for other in distinct for v in other.levels.get(expr, ())
                )
                if unseen := [level for level in all_levels if level not in known]:
                    unfitted[expr] = unseen
            if unfitted:
                changed[encoding] = replace(encoding, unfitted=unfitted)
    return [
        recipe.map_encodings(lambda encoding: changed.get(encoding, encoding))
        if changed.keys() & recipe.encodings
        else recipe
        for recipe in recipes
    ]


def warn_of_different_references(recipes: Sequence[Recipe]) -> None:
    """Warn if a factor's reference level differs between responses, as its contrasts then do."""
    references: dict[str, dict[object, str]] = {}
    for recipe in recipes:
        if encoding := recipe.scalars.encoding:
            for expr, levels in encoding.levels.items():
                if has_treatment_contrasts(expr) and "contr" not in expr:
                    responses = references.setdefault(encoding.readable(expr), {})
                    responses.setdefault(levels[0], recipe.response.name)
    for factor, by_level in references.items():
        if len(by_level) > 1:
            listing = " and ".join(
                f"{shown(level)} for {name!r}" for level, name in by_level.items()
            )
            warn(
                f"The responses' rows have different levels of {factor!r}, whose first is "
                f"{listing}. To compare coefficients, make a level that all have the reference."
            )


def reuse_for_response(
    first: Prepared, parsed: Parsed, scope: Mapping[str, Any]
) -> Prepared | None:
    """Reuse `first` for another response. Returns None unless the same rows are observed."""
    training, data, rows = first.training, first.data, first.rows
    response = Response.of(parsed, first.design.family, Aliaser(data, scope))
    raw = response.read(data.without_checks(~(training.weights > 0)))
    first_name, missing = first.recipe.response.name, training.reading.missing
    if not np.array_equal(raw.isna().to_numpy().any(axis=1), missing.flags(first_name)):
        return None
    response = response.learn(raw[training.usable])
    y = response.apply(raw, training.usable, training.strata, data)[rows]
    if is_missing_response(y).any():
        return None
    for message in column_warnings(raw, response.variables, training.usable, data):
        warn(message)
    reasons = {
        response.name if key == first_name else key: n for key, n in first.tally.reasons.items()
    }
    return first._replace(
        recipe=replace(first.recipe, formula=parsed.formula, response=response),
        design=replace(first.design, y=y),
        tally=replace(first.tally, reasons=reasons),
        training=replace(training, response=raw),
    )
