"""Splitting a formula into its response, penalised terms, offsets and scalar terms."""

import re
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..errors import InputError, InputTypeError, outside_caller, shown
from .groups import WrittenGroup, read_group
from .random_effects import BAR, read_random_effects
from .responses import ResponseCall, is_special_call, response_call, strata_columns
from .term_calls import Syntax, TermCall, product_of, read_call
from .tokens import Piece, Token, split, tokens_of

_QUOTED = re.compile(r""""[^"]*"|'[^']*'|`[^`]*`""")


@dataclass
class Parsed:
    """A formula's parts, not yet matched to any data."""

    formula: str
    response: list[Token]
    intercept: bool = True
    terms: list[TermCall] = field(default_factory=list)
    offsets: list[list[Token]] = field(default_factory=list)
    scalars: list[Piece] = field(default_factory=list)
    call: ResponseCall | None = None  # Surv(...) or cbind(...), if the response is one
    responses: list[Token] = field(default_factory=list)  # all responses, if this is one of several
    strata: list[str] = field(default_factory=list)
    groups: list[WrittenGroup] = field(default_factory=list)  # their pieces are also in `scalars`


def callers_scope() -> Mapping[str, Any]:
    """The variables of the first caller outside this package."""
    frame = outside_caller()
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def _is_call(token: Token, name: str) -> bool:
    return token.kind == "python" and token.text.startswith(name + "(") and token.text.endswith(")")


def parse(formula: object, scope: Mapping[str, Any], syntaxes: Mapping[str, Syntax]) -> Parsed:
    """Parse a formula.

    `syntaxes` maps each kind of penalised term to its syntax. Options are evaluated in `scope`.
    """
    if not isinstance(formula, str):
        raise InputTypeError(f"The formula comes first, as text; got {type(formula).__name__}.")
    tokens = tokens_of(formula)
    sides = split(tokens, "~")
    if (
        tokens.count(Token("operator", "~")) != 1
        or len(sides) != 2
        or not sides[0].tokens
        or not sides[1].tokens
    ):
        raise InputError(f"A formula reads 'response ~ terms', unlike {shown(formula)}.")
    parsed, pieces = Parsed(formula, sides[0].tokens), split(sides[1].tokens, "+-")
    if not pieces[-1].tokens:
        raise InputError(f"The formula ends in {pieces[-1].sign!r}; a term is missing.")
    parsed.call, negated = response_call(parsed.response, scope), False
    for piece in pieces:
        negated ^= piece.sign == "-"
        if piece.tokens:
            _add_piece(Piece("-" if negated else "+", piece.tokens), parsed, scope, syntaxes)
            negated = False
    return parsed


def _add_piece(
    piece: Piece, parsed: Parsed, scope: Mapping[str, Any], syntaxes: Mapping[str, Syntax]
) -> None:
    """Classify one summand of the right-hand side, and add it to `parsed`."""
    tokens, first = piece.tokens, piece.tokens[0]
    if tokens in ([("value", "0")], [("value", "1")]):
        parsed.intercept = (first.text == "1") == (piece.sign == "+")
    elif len(tokens) == 1 and _is_call(first, "offset") and piece.sign == "+":
        parsed.offsets.append([Token("python", "I" + first.text.removeprefix("offset"))])
    elif len(tokens) == 1 and is_special_call(first, "strata", scope) and piece.sign == "+":
        parsed.strata += strata_columns(first, scope)
    elif len(tokens) == 1 and is_special_call(first, "group", scope):
        forbidden = (
            [*_term_functions(syntaxes), "offset", "strata"] if first.text.count("(") > 1 else []
        )
        if name := _first_called(tokens, forbidden):
            raise InputError(f"group() holds scalars, and {name}() is none. Write it outside.")
        parsed.groups.append(group := read_group(first, piece.sign))
        parsed.scalars += group.pieces
    elif BAR in tokens:
        parsed.terms += read_random_effects(piece, scope)
    elif _first_called(tokens, _term_functions(syntaxes)):
        _add_term(piece, parsed, scope, syntaxes)
    else:
        parsed.scalars.append(piece)


def _term_functions(syntaxes: Mapping[str, Syntax]) -> list[str]:
    """The kinds of term that are written as a call of their own name."""
    return [kind for kind, syntax in syntaxes.items() if not syntax.functions]


def _add_term(
    piece: Piece, parsed: Parsed, scope: Mapping[str, Any], syntaxes: Mapping[str, Syntax]
) -> None:
    """Add a penalised term: one call or a product of two, times at most one `by` variable."""
    names, parts = _term_functions(syntaxes), split(piece.tokens, ":*")
    name, is_crossed = _first_called(piece.tokens, names), [part.sign == "*" for part in parts]
    misplaced = InputError(
        f"{name}(X) stands alone, or as {name}(X):g or {name}(X)*g, outside brackets and calls. "
        "The one product of two terms is fn(X):s(z), which takes :g or *g in turn."
    )
    factors = [part.tokens[0] for part in parts if len(part.tokens) == 1]
    by = [factor for factor in factors if not _first_called([factor], names)]
    term_factors = [factor for factor in factors if any(_is_call(factor, other) for other in names)]
    if len(by) > 1 or len(term_factors) > 2 or len(by) + len(term_factors) != len(parts):
        raise misplaced
    calls = [read_call(factor.text, syntaxes, scope) for factor in term_factors]
    call = product_of(calls, syntaxes) if calls[1:] else calls[0]
    # Among three factors, only the `by` variable may be crossed with *.
    if call is None or (len(parts) == 3 and is_crossed[factors.index(term_factors[1])]):
        raise misplaced
    call = replace(call, sign=piece.sign)
    if any(is_crossed) and by:
        parsed.terms.append(call)
        parsed.scalars.append(Piece(piece.sign, by))
    elif any(is_crossed):  # The product already spans its first term.
        second = syntaxes[call.kind].functions[1]
        parsed.terms += [replace(other, sign=piece.sign) for other in calls if other.kind == second]
    parsed.terms.append(replace(call, by=by))


def _first_called(tokens: list[Token], names: Iterable[str]) -> str | None:
    """The first of `names` that is called anywhere in the tokens."""
    for token in tokens:
        for name in names if token.kind == "python" else ():
            if re.search(rf"(?<![\w.]){re.escape(name)}\(", _QUOTED.sub("", token.text)):
                return name
    return None
