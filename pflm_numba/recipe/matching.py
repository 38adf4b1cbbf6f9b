"""Matching a parsed formula to the columns of some data."""

from collections.abc import Mapping
from typing import Any

from ..checks import penalty_grid
from ..curves.grids import given_grid
from ..curves.locate import left_out
from ..curves.source import CurveSource
from ..errors import InputError, listed, warn
from ..families import FAMILIES
from ..formula.parsing import FnCall, Parsed, Token
from ..frames.aliases import Aliaser
from ..frames.column_names import split_name
from ..frames.encoding import Encoding
from ..frames.scalars import Scalars
from ..frames.tables import Table, name_of
from ..options import Options
from ..terms.kernels import check_kernel
from .learning import SLOPES
from .recipe import CurveTerm, Recipe
from .response import Response


def match_formula(
    formula: str, parsed: Parsed, data: Table, scope: Mapping[str, Any], options: Options
) -> tuple[Recipe, list[dict[str, Any]]]:
    """A recipe that has yet to learn its levels and transforms, and each `fn` term's options."""

    def encoding_of(tokens: list[Token]) -> Encoding:
        aliaser = Aliaser(data, scope)
        return Encoding.of(f"0 + {aliaser.rewrite(tokens)}", aliaser)

    left = Aliaser(data, scope)
    response = Response.of(parsed.response, FAMILIES[options.family], left)
    named = (options.weights, options.groups, options.cv, options.offset)
    used = {name_of(own) for own in named if isinstance(own, str)}
    spoken_for = used | _columns_named(parsed, data, scope)
    calls, taken = _locate_curves(parsed.curves, data, scope, spoken_for | left.columns)
    SLOPES.check(len(calls))
    curves = [CurveTerm(own, encoding_of(call.by) if call.by else None) for call, own in calls]
    offsets = [encoding_of(tokens) for tokens in parsed.offsets]
    used.update(taken, left.columns, *(own.variables for own in offsets))
    scalars = Scalars.of(parsed.scalars, parsed.intercept, data, scope, used)
    if response.name in scalars.columns:
        raise InputError(f"The response {response.name!r} is also a predictor. Remove it there.")
    for source in {id(own): own for _, own in calls}.values():
        _check_overlap(source, taken, left.columns, spoken_for.union(scalars.columns))
    offset = options.offset if isinstance(options.offset, str) else options.offset is not None
    terms = (parsed.intercept, curves, scalars, offsets, offset)
    recipe = Recipe(formula, response, *terms, options.missing)
    return recipe, [_own_options(call) for call, _ in calls]


def _columns_named(parsed: Parsed, data: Table, scope: Mapping[str, Any]) -> set[str]:
    """The columns that the right-hand side names outside `fn`."""
    parts = [own.tokens for own in parsed.scalars] + [own.by for own in parsed.curves]
    tokens = [token for part in parts + parsed.offsets for token in part]
    in_calls = Aliaser(data, scope)
    in_calls.rewrite([token for token in tokens if token[0] == "python"])
    return {text.strip() for kind, text in tokens if kind == "name"}.union(in_calls.columns)


def _check_overlap(
    source: CurveSource, taken: set[str], response: set[str], others: set[str]
) -> None:
    # Separate tables may both number their columns without sharing any.
    columns = [own for own in source.columns or [] if own in taken or not own.isdigit()]
    if both := [own for own in columns if own in response]:
        raise InputError(
            f"The response {both[0]!r} is also a column of a curve. Rename or drop it."
        )
    spelled_out = source.run and all(map(split_name, source.run))  # as a run between two numbers is
    if (both := [own for own in columns if own in others]) and not spelled_out:
        warn(
            f"fn({source.name}) takes in {listed(both)}, which the model also names apart from the "
            "curve. If it is no point of the curve, rename it; if it is, say so with a run: "
            "fn(`first`:`last`)."
        )


def _locate_curves(
    calls: list[FnCall], data: Table, scope: Mapping[str, Any], spoken_for: set[str]
) -> tuple[list[tuple[FnCall, CurveSource]], set[str]]:
    """The calls that remain after removals, with their sources; and all columns that any takes."""
    kept: dict[tuple[Any, ...], tuple[FnCall, CurveSource]] = {}
    sources: dict[tuple[str, int], CurveSource] = {}
    taken: set[str] = set()
    missed: dict[str, list[str]] = {}
    for call in calls:
        grid, term = call.options.get("grid"), (call.name, *call.by)
        if (place := (call.name, id(grid))) not in sources:
            given = None if grid is None else given_grid(grid, repr(call.name))
            sources[place], found = CurveSource.learn(
                call.name, call.run, given, data, scope, spoken_for
            )
            if found:
                taken.update(found.names)
                missed[call.name] = left_out(call.name, call.run, found, data)
        if call.sign == "-":
            kept.pop(term, None)
        elif term in kept and (call.options or kept[term][0].options):
            raise InputError(f"fn({call.name}) appears twice with options of its own. Keep one.")
        else:
            kept[term] = (call, sources[place])
    explained = taken | spoken_for
    for name in dict.fromkeys(call.name for call, _ in kept.values()):
        if names := [own for own in missed.get(name, []) if own not in explained]:
            warn(
                f"fn({name}) leaves out {listed(names)}: not named like its other columns. Rename "
                "what belongs to the curve, and drop what repeats a column."
            )
    return list(kept.values()), taken


def _own_options(call: FnCall) -> dict[str, Any]:
    if (kernel := call.options.get("kernel")) is not None:
        check_kernel(kernel)
    return {"kernel": kernel, "mu": penalty_grid("mu", call.options.get("mu"))}
