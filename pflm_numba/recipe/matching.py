"""Resolving the names in a formula to the columns of the data."""

from collections.abc import Mapping
from typing import Any

from ..common.checks import penalty_grid
from ..design.options import Options
from ..errors import InputError
from ..formula.parsing import Parsed, parse
from ..formula.term_calls import TermCall
from ..formula.tokens import Token
from ..frames.aliases import Aliaser
from ..frames.encoding import Encoding
from ..frames.scalars import Scalars
from ..frames.tables import Table, name_of
from ..terms import TERMS
from ..terms.kernels import Gaussian, Matern, Periodic
from ..terms.term import ColumnUses, Term
from .learning import SLOPE_LIMIT
from .recipe import Recipe, WrittenTerm
from .response import Response, family_of

# A term's options may use these without an import.
_KERNELS = {"Matern": Matern, "Gaussian": Gaussian, "Periodic": Periodic}


def parse_formula(formula: object, scope: Mapping[str, Any]) -> Parsed:
    # A user's function shadows a term of the same name, for formulas that predate the term.
    shadowed = {kind for kind in TERMS if kind != "fn" and callable(scope.get(kind))}
    syntaxes = {
        kind: term.syntax
        for kind, term in TERMS.items()
        if term.syntax and shadowed.isdisjoint(term.syntax.functions or [kind])
    }
    return parse(formula, {**_KERNELS, **scope}, syntaxes)


def match_formula(
    parsed: Parsed, data: Table, scope: Mapping[str, Any], options: Options
) -> Recipe:
    """A recipe with its columns resolved, and its levels and transforms not yet learned."""

    def encoding_of(tokens: list[Token]) -> Encoding:
        aliaser = Aliaser(data, scope)
        return Encoding.of(f"0 + {aliaser.rewrite(tokens)}", aliaser)

    def written_term(call: TermCall, term: Term) -> WrittenTerm:
        if (kernel := call.options.get("kernel")) is not None:
            term.check_kernel(kernel)
        mu = penalty_grid("mu", call.options.get("mu"))
        return WrittenTerm(term, encoding_of(call.by) if call.by else None, kernel, mu, call.joint)

    lhs = Aliaser(data, scope)
    response = Response.of(parsed, family_of(parsed, options), lhs)
    for token in parsed.responses:
        lhs.rewrite([token])
    # A loss with no intercept, such as Cox's, still centres columns and drops reference levels.
    intercept = parsed.intercept or not response.family.loss.has_level
    per_row = (options.weights, options.groups, options.cv, options.offset)
    used = {name_of(option) for option in per_row if isinstance(option, str)}
    used.update(parsed.strata)
    named = used | _columns_named(parsed, data, scope)
    calls_and_terms, taken = _find_terms(parsed.terms, data, scope, named | lhs.columns)
    SLOPE_LIMIT.check(len(calls_and_terms))
    terms = [written_term(call, term) for call, term in calls_and_terms]
    offsets = [encoding_of(tokens).of_numbers() for tokens in parsed.offsets]
    used.update(taken, lhs.columns, *(offset.variables for offset in offsets))
    scalars = Scalars.of(parsed.scalars, parsed.groups, intercept, data, scope, used)
    # An entry time, such as the age at entry, is known at baseline and may be a covariate.
    outcomes = [text.strip("`") for text in parsed.call.arguments[-2:]] if parsed.call else []
    outcomes += [token.text for token in parsed.responses]
    for name in {response.name, *outcomes}.intersection(scalars.columns):
        raise InputError(f"The response {name!r} is also a predictor. Remove it there.")
    if response.family.axes and (offsets or options.offset is not None):
        raise InputError("An offset adds the same to every class, which changes nothing. Drop it.")
    response_columns = lhs.columns - _start_columns(parsed, data, scope).difference(outcomes)
    uses = ColumnUses(
        response=response_columns, terms=taken, named=named, scalars=set(scalars.columns)
    )
    for term in dict.fromkeys(term for _, term in calls_and_terms):
        term.check_columns(uses)
    offset = options.offset if isinstance(options.offset, str) else options.offset is not None
    return Recipe(
        formula=parsed.formula,
        response=response,
        intercept=intercept,
        terms=terms,
        scalars=scalars,
        offsets=offsets,
        offset_option=offset,
        missing=options.missing,
    )


def _start_columns(parsed: Parsed, data: Table, scope: Mapping[str, Any]) -> set[str]:
    """The columns in the first argument of Surv(start, stop, event)."""
    aliaser = Aliaser(data, scope)
    for argument in parsed.call.arguments[:-2] if parsed.call else ():
        name = argument.strip("`").strip()
        aliaser.rewrite(
            [Token("name", name) if name in data else Token("python", f"I({argument})")]
        )
    return aliaser.columns


def _columns_named(parsed: Parsed, data: Table, scope: Mapping[str, Any]) -> set[str]:
    """The columns that the right-hand side names outside the penalised terms' calls."""
    parts = [piece.tokens for piece in parsed.scalars] + [call.by for call in parsed.terms]
    tokens = [token for part in parts + parsed.offsets for token in part]
    in_calls = Aliaser(data, scope)
    in_calls.rewrite([token for token in tokens if token.kind == "python"])
    return {text.strip() for kind, text in tokens if kind == "name"}.union(in_calls.columns)


def _find_terms(
    calls: list[TermCall], data: Table, scope: Mapping[str, Any], reserved_columns: set[str]
) -> tuple[list[tuple[TermCall, Term]], set[str]]:
    """The calls left after removals, with their terms; and the columns that any call uses.

    Calls that differ only in tuning options or in their `by` variable share one term, so its inputs
    are read once.
    """
    kept: dict[tuple[object, ...], tuple[TermCall, Term]] = {}
    by_inputs: dict[tuple[object, ...], Term] = {}
    for call in calls:
        others = {(k, id(value)) for k, value in call.options.items() if k not in ("kernel", "mu")}
        if (inputs := (call.kind, *call.arguments, frozenset(others))) not in by_inputs:
            by_inputs[inputs] = TERMS[call.kind].of(call, data, scope, reserved_columns)
        term = by_inputs[inputs]
        key = (call.kind, term.name, *call.by)
        if call.sign == "-":
            kept.pop(key, None)
        elif key in kept and (call.options or kept[key][0].options):
            label = term.label(term.name)
            raise InputError(f"{label} appears twice with options of its own. Keep one.")
        elif key in kept and (joint := _conflicting_block(call, kept[key][0])):
            raise InputError(
                f"An effect of {joint} appears in another term too. Write each once, "
                f"as in (x + z | g) or (x | g) + (0 + z | g)."
            )
        else:
            kept[key] = (call, term)
    return list(kept.values()), {name for term in by_inputs.values() for name in term.columns}


def _conflicting_block(*calls: TermCall) -> str | None:
    """The block of correlated effects that only one of two calls for an effect is in, if any."""
    names = [call.joint for call in calls if call.has_partners]
    return names[0] if names and calls[0].joint != calls[1].joint else None
