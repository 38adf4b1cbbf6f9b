"""Matching a parsed formula to the columns of some data."""

from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from ..kernels import check_kernel
from ..options import Options, penalty_grid
from .aliases import Aliaser
from .curves import CurveSource
from .dataset import Dataset, name_of
from .encoding import Encoding
from .formula import FnCall, Parsed, Token
from .grids import given_grid
from .recipe import CurveTerm, Recipe
from .response import Response
from .scalars import Scalars


def outline(
    formula: str, parsed: Parsed, data: Dataset, scope: Mapping[str, Any], options: Options
) -> tuple[Recipe, list[dict[str, Any]]]:
    """A recipe that has yet to learn its levels and transforms, and each `fn` term's options."""

    def encoding_of(tokens: list[Token]) -> Encoding:
        aliaser = Aliaser(data, scope)
        return Encoding.of(f"0 + {aliaser.rewrite(tokens)}", aliaser)

    left = Aliaser(data, scope)
    response = Response.of(parsed.response, options.family, left)
    calls, used = _locate_curves(parsed.curves, data, scope)
    if both := sorted(used.intersection(left.columns)):
        raise InputError(f"The response {both[0]!r} is also a column of a curve. Rename it.")
    curves = [CurveTerm(own, encoding_of(call.by) if call.by else None) for call, own in calls]
    offsets = [encoding_of(tokens) for tokens in parsed.offsets]
    named = (options.weights, options.groups, options.cv, options.offset)
    used.update(name_of(own) for own in named if isinstance(own, str))
    used.update(left.columns, *(own.variables for own in offsets))
    scalars = Scalars.of(parsed.scalars, parsed.intercept, data, scope, used)
    if response.name in scalars.plain + (scalars.encoding.variables if scalars.encoding else []):
        raise InputError(f"The response {response.name!r} is also a predictor. Remove it there.")
    offset = options.offset if isinstance(options.offset, str) else options.offset is not None
    terms = (parsed.intercept, curves, scalars, offsets, offset)
    recipe = Recipe(formula, response, *terms, options.missing)
    return recipe, [_own_options(call) for call, _ in calls]


def _locate_curves(
    calls: list[FnCall], data: Dataset, scope: Mapping[str, Any]
) -> tuple[list[tuple[FnCall, CurveSource]], set[str]]:
    """The calls that remain after removals, with their sources; and all columns that any names."""
    kept: dict[tuple[Any, ...], tuple[FnCall, CurveSource]] = {}
    sources: dict[tuple[str, int], CurveSource] = {}
    used: set[str] = set()
    for call in calls:
        grid, term = call.options.get("grid"), (call.name, *call.by)
        if (place := (call.name, id(grid))) not in sources:
            given = None if grid is None else given_grid(grid, repr(call.name))
            sources[place], columns = CurveSource.learn(call.name, call.run, given, data, scope)
            used.update(columns)
        if call.sign == "-":
            kept.pop(term, None)
        elif term in kept and (call.options or kept[term][0].options):
            raise InputError(f"fn({call.name}) appears twice with options of its own. Keep one.")
        else:
            kept[term] = (call, sources[place])
    return list(kept.values()), used


def _own_options(call: FnCall) -> dict[str, Any]:
    if (kernel := call.options.get("kernel")) is not None:
        check_kernel(kernel)
    return {"kernel": kernel, "mu": penalty_grid("mu", call.options.get("mu"))}
